//! Decodes a stream on a second core while it is being encoded.
//!
//! PPMd decodes as slowly as it encodes, so checking it afterwards would double a save's time.

use std::io::{self, Read, Write};

use super::{DecodeContext, Graph};
use crate::base::bytes::{Checksum, Tee};
use crate::base::error::{Error, Result};
use crate::codec::{Coder, EncodeContext};

impl Graph {
    /// Whether [`Self::encode_and_verify`] is faster than encoding now and verifying later.
    pub fn should_verify_while_encoding(&self, encoding: EncodeContext<'_>) -> bool {
        matches!(self.coders[..], [Coder::Ppmd(_)]) && encoding.cores.is_dominant_job(encoding.size)
    }

    /// Encodes with the graph's one coder. Fails unless the result decodes to the same bytes.
    ///
    /// `encoding.size` must be exact.
    pub fn encode_and_verify(
        &self,
        input: &mut dyn Read,
        stored: &mut impl Write,
        encoding: EncodeContext<'_>,
        decoding: &DecodeContext,
    ) -> Result<Vec<u64>> {
        let (packed, to_decoder) = io::pipe()?;
        let (mut given, mut decoded, mut sizes) = (Checksum::default(), Checksum::default(), Vec::new());
        let encode = || {
            sizes = self.encode(&mut Tee(input, &mut given), &mut [Tee(stored, to_decoder)], encoding)?;
            Ok(())
        };
        let decode = || {
            let mut rest = packed.try_clone()?;
            let decoder = self.coders[0].decoder(
                vec![Box::new(packed)],
                encoding.size,
                &decoding.keys,
                decoding.memory_limit,
            );
            let result =
                decoder.and_then(|decoder| Ok(io::copy(&mut decoder.take(encoding.size), &mut decoded)?));
            // The encoder must not find the pipe closed, whatever has become of the decoder.
            io::copy(&mut rest, &mut io::sink())?;
            result.map(drop)
        };
        encoding.cores.join(encode, decode)?;
        if given.value() != decoded.value() {
            return Err(Error::damaged("what was encoded does not decode to the same bytes"));
        }
        Ok(sizes)
    }
}
