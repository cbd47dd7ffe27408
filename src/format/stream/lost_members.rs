//! Looks behind a compressed stream for signs of members that a decoder cannot reach.
//!
//! A decoder stops at the first bytes that start no member. They may be padding or a note, but they may also
//! be a member whose header is damaged.

use super::Stream;
use crate::base::error::{Error, Result};
use crate::format::{Omission, OpenOptions, padding, signature};
use crate::source::Source;

/// How many bytes are read at a time in search of the last that is not zero.
const STEP_SIZE: u64 = 64 << 10;

impl Stream {
    /// The damage that has ended the stream early, if a sound member lies further on in `source`.
    pub fn find_lost_member(&self, source: &Source, open_options: &OpenOptions) -> Result<Option<Error>> {
        let trailer = self.trailer()?;
        let Some(compressor) = self.compressor.filter(|compressor| !compressor.magic.is_empty()) else {
            return Ok(None);
        };
        let decodes = |start: u64| {
            let member = Source::of_parts([source.stream(start..trailer.end)]);
            // Noise that has the magic by chance may decode to a few bytes, but hardly to a whole head.
            match compressor.decode_head(&member, open_options) {
                Ok(head) if head.len() as u64 >= super::compressor::HEAD_SIZE => Ok(()),
                _ => Err(Error::damaged("it is no member")),
            }
        };
        let found = signature::search(source, trailer.start, compressor.magic, decodes)?;
        Ok(found.map(|()| Error::damaged(format!("the member at byte {} is damaged", trailer.start))))
    }

    /// The warning for more zeros behind the stream than padding explains. Nothing else may follow the stream.
    pub fn check_padding(&self, source: &Source) -> Result<Option<Omission>> {
        let trailer = self.trailer()?;
        // An xz counts zeros as its own padding, so they are not in its trailer.
        let is_xz = self.compressor.is_some_and(|compressor| compressor.has_blocks());
        let start = if is_xz { start_of_last_zeros(source)? } else { trailer.start };
        let zeros = source.len() - start;
        let is_usual = padding::is_padding(zeros, source.len());
        Ok((!is_usual).then(|| Omission::hidden(padding::describe_excess(zeros, "at its end"))))
    }
}

/// Where the zeros begin that `source` ends with.
fn start_of_last_zeros(source: &Source) -> Result<u64> {
    let mut end = source.len();
    while end > 0 {
        let start = end.saturating_sub(STEP_SIZE);
        if let Some(last) = source.bytes(start, end - start)?.iter().rposition(|byte| *byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}
