//! lzip files of version 0 and 1 (the lzip manual, "File format"). They are only read.
//!
//! liblzma decodes and checks each member, and readers restart between them.

use liblzma::stream::Stream;

use super::budget::Charge;
use super::members::{MemberDecoder, MultiMemberDecoder};
use super::pump::{BufferDecoder, StepResult, pump};
use super::restart::RestartTracker;
use super::{Input, Restart, Restarts};
use crate::base::error::{Error, Result};

pub const MAGIC: &[u8] = b"LZIP";

/// The size of a member's header: the magic, the version and the coded dictionary size.
pub(super) const HEADER_SIZE: usize = 6;

/// Decodes the members from the restart point `from` on, at which `input` starts.
pub(super) fn decoder(input: Input, from: &Restart, restarts: &Restarts, charge: Charge) -> Result<Input> {
    if !from.state.is_empty() {
        return Err(Restart::damaged());
    }
    Ok(pump(
        input,
        MultiMemberDecoder::new(Member { header: Vec::new(), stream: None, charge }, from, restarts),
    ))
}

/// The dictionary size that a header's last byte stands for: a power of two, less some sixteenths of that.
pub(super) fn dictionary_size(coded_size: u8) -> Result<u32> {
    match (coded_size & 0x1f, u32::from(coded_size >> 5)) {
        (log2 @ 12..=29, sixteenths) => Ok((16 - sixteenths) << (log2 - 4)),
        _ => Err(Error::damaged("an lzip member's dictionary size is invalid")),
    }
}

/// Decodes one member at a time.
struct Member {
    /// The part of the header that has come. It is held back until its dictionary is charged.
    header: Vec<u8>,
    /// `None` until the header is whole.
    stream: Option<Stream>,
    charge: Charge,
}

impl Member {
    /// Charges the dictionary, and passes the header to a new decoder, once that is whole.
    fn start(&mut self) -> Result<bool> {
        let [_, _, _, _, version, coded_size] = self.header[..] else { return Ok(false) };
        if version > 1 {
            return Err(Error::damaged(format!("an lzip member has the unknown version {version}")));
        }
        self.charge.raise_to(dictionary_size(coded_size)?.into())?;
        let stream =
            Stream::new_lzip_decoder(u64::MAX, 0).map_err(|_| self.charge.budget.out_of_memory_error())?;
        self.stream.insert(stream).decode_step(&self.header, &mut []).ended
    }
}

impl MemberDecoder for Member {
    const FORMAT: &str = "lzip";

    fn may_start(magic: &[u8]) -> bool {
        MAGIC.starts_with(magic)
    }

    fn begin(&mut self, magic: &[u8]) -> Result<()> {
        self.header = magic.to_vec();
        self.stream = None;
        Ok(())
    }

    fn decode_step(&mut self, input: &[u8], output: &mut [u8], _: &mut RestartTracker) -> StepResult {
        if let Some(stream) = &mut self.stream {
            return stream.decode_step(input, output);
        }
        let consumed = input.len().min(HEADER_SIZE - self.header.len());
        self.header.extend_from_slice(&input[..consumed]);
        StepResult { consumed, produced: 0, ended: self.start() }
    }
}
