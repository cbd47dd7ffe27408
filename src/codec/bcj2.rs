//! BCJ2: x86 code split into its main bytes, call targets, jump targets and range-coded flags.

use lzma_rust2::filter::bcj2::{Bcj2Options, Bcj2Reader, Bcj2Writer};

use super::{Input, Output, finishing};
use crate::base::error::{Error, Result};

/// Merges the four streams, in the order above, into `size` bytes of code.
pub fn decoder(inputs: Vec<Input>, size: u64) -> Result<Input> {
    Ok(Box::new(Bcj2Reader::try_new(inputs, size)?))
}

/// Splits code into the four `outputs`, in the order above.
pub fn encoder(outputs: Vec<Output<'_>>) -> Result<Output<'_>> {
    let outputs = outputs.try_into().map_err(|_| Error::usage("BCJ2 has four outputs"))?;
    let writer = Bcj2Writer::new(outputs, &Bcj2Options::default())?;
    Ok(finishing(writer, |writer| {
        writer.finish()?.into_iter().try_for_each(|output: Output<'_>| output.finish())
    }))
}
