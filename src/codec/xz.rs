//! Decodes whole xz streams, as a zip member holds them.

use liblzma::stream::{Action, CONCATENATED, Error as LzmaError, Status, Stream};

use super::Input;
use super::budget::Charge;
use super::pump::{BufferDecoder, StepResult, pump};
use crate::base::error::{Error, Result};

/// Decodes one stream or several concatenated ones, and charges each block's memory as it comes.
pub fn decoder(input: Input, charge: Charge) -> Result<Input> {
    // liblzma stops at each block that needs more than its limit, which is then raised to fit.
    let stream = Stream::new_stream_decoder(1, CONCATENATED).map_err(|_| Error::os(libc::ENOMEM))?;
    Ok(pump(input, Xz { stream, charge }))
}

/// liblzma's stream decoder, with the memory that has been charged for it.
struct Xz {
    stream: Stream,
    charge: Charge,
}

impl Xz {
    /// Raises liblzma's limit to what the next block needs, and charges that.
    ///
    /// The crate does not expose `lzma_memusage`, but it is the lowest limit that can be set.
    fn charge_block(&mut self) -> Result<()> {
        let (mut refused, mut accepted) = (self.stream.memlimit(), u64::MAX);
        while accepted - refused > 1 {
            let middle = refused.midpoint(accepted);
            match self.stream.set_memlimit(middle) {
                Ok(()) => accepted = middle,
                Err(_) => refused = middle,
            }
        }
        self.charge.raise_to(accepted)
    }
}

impl BufferDecoder for Xz {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        let (read, written) = (self.stream.total_in(), self.stream.total_out());
        let action = if input.is_empty() { Action::Finish } else { Action::Run };
        let ended = match self.stream.process(input, output, action) {
            Ok(status) => Ok(status == Status::StreamEnd),
            Err(LzmaError::MemLimit) => self.charge_block().map(|()| false),
            Err(LzmaError::Mem) => Err(self.charge.budget.out_of_memory_error()),
            Err(LzmaError::Options) => Err(Error::unsupported("the xz filters are not supported")),
            Err(_) => Err(Error::damaged("LZMA data is damaged")),
        };
        let consumed = (self.stream.total_in() - read) as usize;
        StepResult { consumed, produced: (self.stream.total_out() - written) as usize, ended }
    }
}
