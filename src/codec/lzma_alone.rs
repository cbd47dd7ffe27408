//! The `.lzma` file (the LZMA specification, "lzma file format"): properties, a size and one stream. It is
//! only read.

use std::io::{Cursor, Read};

use liblzma::stream::Stream;

use super::budget::Charge;
use super::lzma::{self, Lzma};
use super::pump::{BufferDecoder, StepResult, pump};
use super::{Input, Restarts};
use crate::base::bytes::{Bytes, fill};
use crate::base::error::{Error, Result};

/// The size of the properties and the decoded size.
pub(super) const HEADER_SIZE: usize = 13;

/// The decoded size of a stream that has an end marker instead.
const UNKNOWN_SIZE: u64 = u64::MAX;

/// Whether `head` starts as nearly all such files do, there being no magic.
///
/// That is with the default properties, a dictionary of whole 256 bytes, a size that is unknown or under
/// 1 TiB, and the zero that starts a range coder.
pub fn probe(head: &[u8]) -> bool {
    let Some([0x5d, 0, _, _, _, size @ .., 0]) = head.first_chunk::<{ HEADER_SIZE + 1 }>() else {
        return false;
    };
    matches!(u64::from_le_bytes(*size), UNKNOWN_SIZE | ..0x100_0000_0000)
}

/// Decodes a whole file, and notes in `restarts` where other data follows it.
pub(super) fn decoder(mut input: Input, restarts: &Restarts, mut charge: Charge) -> Result<Input> {
    let mut head = [0; HEADER_SIZE + 1];
    if fill(&mut input, &mut head)? < head.len() {
        return Err(Error::truncated("compressed data ends too early"));
    }
    let (Ok(lzma), size, 0) = (Lzma::from_properties(&head), Bytes(&head[5..]).u64()?, head[HEADER_SIZE])
    else {
        return Err(Error::damaged("this is not LZMA data"));
    };
    charge.raise_to(lzma.decoder_memory(size))?;
    if lzma.lc + lzma.lp > 4 {
        // liblzma refuses these, and the other decoder does not tell where the stream ends.
        return lzma::decoder(&lzma, Box::new(Cursor::new([0]).chain(input)), size);
    }
    // liblzma allocates all that the header asks for.
    head[..5].copy_from_slice(&Lzma { dictionary: lzma.useful_dictionary(size), ..lzma }.properties());
    let stream = Stream::new_lzma_decoder(u64::MAX).map_err(|_| charge.budget.out_of_memory_error())?;
    let decoder = Alone { stream, has_ended: false, restarts: restarts.clone() };
    Ok(pump(Box::new(Cursor::new(head).chain(input)), decoder))
}

/// liblzma's decoder, and one more step that looks behind its stream.
struct Alone {
    stream: Stream,
    has_ended: bool,
    restarts: Restarts,
}

impl BufferDecoder for Alone {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        if !self.has_ended {
            let step = self.stream.decode_step(input, output);
            self.has_ended = matches!(step.ended, Ok(true));
            if !(self.has_ended && step.is_stuck()) {
                return StepResult { ended: step.ended.map(|_| false), ..step };
            }
        }
        if !input.is_empty() {
            self.restarts.set_trailer(self.stream.total_in());
        }
        StepResult { consumed: 0, produced: 0, ended: Ok(true) }
    }
}
