//! LZ4 frames (LZ4 Frame Format 1.6), with legacy and skippable frames among them. They are only read.
//!
//! The frames are parsed here, and `lz4_flex` decodes their blocks. The run ends at the first bytes that
//! start no frame, such as a cipher's padding.
//!
//! The start of a frame is a restart point with no state. So is that of a block which refers to no other,
//! with its [`Frame`] as the state.

mod frame;
#[cfg(test)]
mod tests;
mod xxh32;

use std::io::{self, BufReader, Read};

use lz4_flex::block::{decompress_into, decompress_into_with_dict};

use super::blockwise::{self, BlockDecoder};
use super::budget::Charge;
use super::pump::StepResult;
use super::restart::RestartTracker;
use super::{Input, Restart, Restarts};
use crate::base::bytes::{Bytes, fill};
use crate::base::error::{Error, Result};
use frame::{Flags, Frame};
use xxh32::Xxh32;

pub const MAGIC: &[u8] = b"\x04\x22\x4d\x18";
pub const LEGACY_MAGIC: &[u8] = b"\x02\x21\x4c\x18";

/// The bit of a Block Size that says that the data is stored as it is.
const STORED: u32 = 1 << 31;

/// How far back a match reaches.
const WINDOW: usize = 64 << 10;

/// The most bytes that one packed byte decodes to.
const MAX_RATIO: usize = 255;

/// The most bytes between a frame's last data and its end: a Block Checksum, the EndMark and the Content
/// Checksum.
const MAX_FOOTER_SIZE: usize = 12;

/// Whether `bytes` start with the magic of a skippable frame, which zstd has too.
pub fn is_skippable(bytes: &[u8]) -> bool {
    matches!(bytes, [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..])
}

/// Decodes the frames from the restart point `from` on, at which `input` starts.
pub(super) fn decoder(input: Input, from: &Restart, restarts: &Restarts, charge: Charge) -> Result<Input> {
    let mut decoder = Decoder {
        input: BufReader::with_capacity(32 << 10, input),
        tracker: RestartTracker::new(from, restarts),
        charge,
        frame: None,
        packed: Vec::new(),
        window: Vec::new(),
    };
    if !from.state.is_empty() {
        decoder.begin(Frame::restore(&from.state).ok_or_else(Restart::damaged)?)?;
    }
    Ok(blockwise::reader(decoder))
}

/// Reads one frame after another as one stream.
struct Decoder {
    input: BufReader<Input>,
    tracker: RestartTracker,
    charge: Charge,
    /// `None` between frames.
    frame: Option<Frame>,
    /// The last block, as it is stored.
    packed: Vec<u8>,
    /// The end of the frame's content so far, if its blocks are linked.
    window: Vec<u8>,
}

impl BlockDecoder for Decoder {
    fn decode_block(&mut self, output: &mut Vec<u8>) -> Result<bool> {
        self.step(output).inspect_err(|_| self.tracker.keep_verified())
    }
}

impl Decoder {
    /// Reads four bytes, and the block or the frame's header that they start. Returns true at the end.
    fn step(&mut self, output: &mut Vec<u8>) -> Result<bool> {
        let mut word = [0; 4];
        let len = fill(&mut self.input, &mut word)?;
        let number = u32::from_le_bytes(word);
        // A legacy frame has no EndMark, and goes on for as long as sizes follow.
        let goes_on =
            |frame: &Frame| !frame.is_legacy() || (1..=frame.max_packed_size()).contains(&(number as usize));
        let Some(frame) = self.frame.take().filter(goes_on) else { return self.next_frame(&word[..len]) };
        if len < word.len() {
            return Err(cut_short());
        }
        if number == 0 {
            self.advance(len, 0);
            let checksum = self.checksum_if(frame.flags.contains(Flags::CONTENT_CHECKSUM))?;
            frame.finish(checksum)?;
            self.tracker.verified(&[]);
        } else {
            self.note_restart(&frame);
            self.advance(len, 0);
            self.block(frame, number, output)?;
        }
        Ok(false)
    }

    /// Begins or skips the frame that starts with `magic`. Returns true if there is none.
    fn next_frame(&mut self, magic: &[u8]) -> Result<bool> {
        let start = self.tracker.packed;
        let may_start = MAGIC.starts_with(magic) || LEGACY_MAGIC.starts_with(magic) || is_skippable(magic);
        if start == 0 && !may_start {
            return Err(Error::damaged("this is not LZ4 data"));
        } else if !may_start {
            self.tracker.trailer_at(start);
            return Ok(true);
        } else if start > 0 && magic.is_empty() {
            return Ok(true);
        }
        self.tracker.keep_verified_if_far();
        self.advance(magic.len(), 0);
        if magic == MAGIC {
            let mut descriptor = self.read(1)?;
            descriptor.extend(self.read(Frame::descriptor_size(descriptor[0]) - 1)?);
            self.begin(Frame::parse(&descriptor)?)?;
        } else if magic == LEGACY_MAGIC {
            self.begin(Frame::legacy())?;
        } else {
            let size = self.u32()?;
            if io::copy(&mut self.input.by_ref().take(size.into()), &mut io::sink())? < size.into() {
                return Err(cut_short());
            }
            self.advance(size as usize, 0);
        }
        Ok(false)
    }

    /// Charges a packed block, a decoded one and the window, and enters `frame`.
    fn begin(&mut self, frame: Frame) -> Result<()> {
        let window = if frame.flags.contains(Flags::INDEPENDENT_BLOCKS) { 0 } else { 2 * WINDOW };
        self.charge.raise_to((frame.max_packed_size() + frame.block_size + window) as u64)?;
        self.window.clear();
        self.frame = Some(frame);
        Ok(())
    }

    /// Keeps a restart point before a block of `frame`, if one is possible and due.
    fn note_restart(&mut self, frame: &Frame) {
        if frame.flags.contains(Flags::INDEPENDENT_BLOCKS | Flags::BLOCK_CHECKSUMS) {
            self.tracker.verified(&frame.save());
            self.tracker.keep_verified_if_far();
        } else if frame.flags.contains(Flags::INDEPENDENT_BLOCKS) && self.tracker.until_window() == 0 {
            self.tracker
                .keep_window(&StepResult { consumed: 0, produced: 0, ended: Ok(false) }, frame.save());
        }
    }

    /// Decodes the block that has this Block Size. Of one that is cut short, it decodes what is there.
    fn block(&mut self, mut frame: Frame, block_size: u32, output: &mut Vec<u8>) -> Result<()> {
        let (size, is_stored) = ((block_size & !STORED) as usize, block_size & STORED != 0);
        if size > frame.max_packed_size() {
            return Err(damaged("a block is too large"));
        }
        self.packed.resize(size, 0);
        let len = fill(&mut self.input, &mut self.packed)?;
        if len < size {
            // The size may be what is wrong, and then the frame's footer has been read as data.
            let usable = if is_stored {
                len.saturating_sub(MAX_FOOTER_SIZE)
            } else {
                last_literal(&self.packed[..len])
            };
            self.packed.truncate(usable);
            return self.unpack(&frame, is_stored || usable == 0, output).and(Err(cut_short()));
        }
        self.advance(size, 0);
        let checksum = self.checksum_if(frame.flags.contains(Flags::BLOCK_CHECKSUMS))?;
        if checksum.is_some_and(|checksum| checksum != Xxh32::of(&self.packed)) {
            return Err(damaged("a block fails its checksum"));
        }
        self.unpack(&frame, is_stored, output)?;
        self.advance(0, output.len());
        frame.add(output);
        if !frame.flags.contains(Flags::INDEPENDENT_BLOCKS) {
            self.window.extend_from_slice(&output[output.len().saturating_sub(WINDOW)..]);
            self.window.drain(..self.window.len().saturating_sub(WINDOW));
        }
        // A short block ends a legacy frame. What follows may look like a size, as gzip's magic does.
        if frame.is_legacy() && output.len() < frame.block_size {
            self.tracker.verified(&[]);
        } else {
            self.frame = Some(frame);
        }
        Ok(())
    }

    /// Decodes [`Self::packed`]. It leaves `output` empty if it fails.
    fn unpack(&self, frame: &Frame, is_stored: bool, output: &mut Vec<u8>) -> Result<()> {
        if is_stored {
            output.extend_from_slice(&self.packed);
            return Ok(());
        }
        output.resize(frame.block_size.min(self.packed.len() * MAX_RATIO), 0);
        let len = match &self.window[..] {
            [] => decompress_into(&self.packed, output),
            window => decompress_into_with_dict(&self.packed, output, window),
        };
        output.truncate(*len.as_ref().unwrap_or(&0));
        len.map(drop).map_err(|_| damaged("a block does not decode"))
    }

    /// Reads exactly `len` bytes.
    fn read(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        if fill(&mut self.input, &mut bytes)? < len {
            return Err(cut_short());
        }
        self.advance(len, 0);
        Ok(bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        Bytes(&self.read(4)?).u32()
    }

    fn checksum_if(&mut self, is_present: bool) -> Result<Option<u32>> {
        is_present.then(|| self.u32()).transpose()
    }

    fn advance(&mut self, consumed: usize, produced: usize) {
        self.tracker.advance(&StepResult { consumed, produced, ended: Ok(false) });
    }
}

/// Where the last whole run of literals ends in the front of a block. Up to there, it is a block itself.
fn last_literal(block: &[u8]) -> usize {
    // A length of 15 in a token goes on in bytes, up to the first that is not 255.
    let length = |nibble: u8, rest: &mut &[u8]| {
        if nibble < 15 {
            return Some(usize::from(nibble));
        }
        let full = rest.iter().position(|byte| *byte != 255)?;
        Some(15 + 255 * full + usize::from(rest.split_off(..=full)?[full]))
    };
    let (mut rest, mut end) = (block, 0);
    let mut sequence = || {
        let token = *rest.split_off_first()?;
        let literals = length(token >> 4, &mut rest)?;
        rest.split_off(..literals)?;
        end = block.len() - rest.len();
        // No match has the offset 0, so that is an EndMark.
        rest.split_off(..2).filter(|offset| *offset != [0, 0])?;
        length(token & 15, &mut rest)
    };
    while sequence().is_some() {}
    end
}

fn damaged(how: &str) -> Error {
    Error::damaged(format!("LZ4 data is damaged: {how}"))
}

fn cut_short() -> Error {
    Error::truncated("compressed data ends too early")
}
