//! The LZW of compress(1), as in a `.Z` file. It is only read.
//!
//! Codes start at 9 bits and widen as the table fills. They are written in groups of eight, low bit first.
//! The rest of a group is padding once the width changes or the table is cleared, so a cleared table starts
//! on a byte, and is a restart point. Its state is the header's flags.
//!
//! There is no checksum and no end marker. A cut shows only if it leaves a whole byte of a code.

use std::io::BufReader;

use super::blockwise::{self, BlockDecoder};
use super::pump::StepResult;
use super::restart::RestartTracker;
use super::{Input, Restart, Restarts};
use crate::base::bytes::fill;
use crate::base::error::{Error, Result};

pub const MAGIC: &[u8] = b"\x1f\x9d";

/// The most that a decoder holds: the table, and the strings of a last group.
pub const MEMORY: u64 = 2 << 20;

/// The flag that makes [`CLEAR`] a code of its own.
const BLOCK_MODE: u8 = 0x80;
/// The code that empties the table.
const CLEAR: usize = 256;
const MIN_WIDTH: usize = 9;
const MAX_WIDTH: usize = 16;

/// About how much is decoded at a time.
const BATCH_SIZE: usize = 32 << 10;

/// Whether `head` starts with the magic, and with flags that give a valid width.
pub fn probe(head: &[u8]) -> bool {
    matches!(head.strip_prefix(MAGIC), Some([flags, ..]) if max_width(*flags).is_some())
}

/// The width at which the table stops growing.
fn max_width(flags: u8) -> Option<usize> {
    Some(usize::from(flags & !BLOCK_MODE)).filter(|width| (MIN_WIDTH..=MAX_WIDTH).contains(width))
}

/// Decodes from the restart point `from` on, at which `input` starts.
pub(super) fn decoder(input: Input, from: &Restart, restarts: &Restarts) -> Result<Input> {
    let mut input = BufReader::with_capacity(32 << 10, input);
    let mut tracker = RestartTracker::new(from, restarts);
    let flags = match *from.state {
        [] => {
            let mut header = [0; 3];
            let consumed = fill(&mut input, &mut header)?;
            if !probe(&header[..consumed]) {
                return Err(Error::damaged("this is not compress data"));
            }
            tracker.advance(&StepResult { consumed, produced: 0, ended: Ok(false) });
            header[2]
        }
        [flags] => flags,
        _ => return Err(Restart::damaged()),
    };
    let max_width = max_width(flags).ok_or_else(Restart::damaged)?;
    let table = (0..=u8::MAX).map(|last| Phrase { prefix: 0, len: 1, last }).collect();
    let mut decoder = Decoder { input, tracker, flags, max_width, width: MIN_WIDTH, table, previous: None };
    decoder.clear();
    Ok(blockwise::reader(decoder))
}

/// What a code stands for: the phrase of another code, and one more byte.
#[derive(Clone, Copy, Default)]
struct Phrase {
    prefix: u16,
    len: u16,
    last: u8,
}

struct Decoder {
    input: BufReader<Input>,
    tracker: RestartTracker,
    flags: u8,
    max_width: usize,
    /// The bits of the next code, and so the bytes of the next group.
    width: usize,
    /// The phrase of each code so far.
    table: Vec<Phrase>,
    /// The last code, and the first byte of its phrase. `None` while the table is new.
    previous: Option<(u16, u8)>,
}

impl BlockDecoder for Decoder {
    fn decode_block(&mut self, output: &mut Vec<u8>) -> Result<bool> {
        // Groups that only clear the table make no output, so their number is limited too.
        for _ in 0..BATCH_SIZE {
            if self.group(output)? {
                return Ok(true);
            } else if output.len() >= BATCH_SIZE {
                break;
            }
        }
        Ok(false)
    }
}

impl Decoder {
    fn has_clear_code(&self) -> bool {
        self.flags & BLOCK_MODE != 0
    }

    fn clear(&mut self) {
        self.table.resize(CLEAR + usize::from(self.has_clear_code()), Phrase::default());
        self.width = MIN_WIDTH;
        self.previous = None;
    }

    /// Decodes one group of codes. Returns whether it was the last.
    fn group(&mut self, output: &mut Vec<u8>) -> Result<bool> {
        let (width, start, mut bytes) = (self.width, output.len(), [0; MAX_WIDTH]);
        let consumed = fill(&mut self.input, &mut bytes[..width])?;
        let mut bits = u128::from_le_bytes(bytes);
        for _ in 0..8 * consumed / width {
            let code = bits as usize & ((1 << width) - 1);
            bits >>= width;
            if code == CLEAR && self.has_clear_code() {
                self.clear();
            } else {
                self.expand(code, output)?;
                // compress(1) widens its codes once even if the limit is 9 bits.
                if self.table.len() == 1 << width && (width < self.max_width || width == MIN_WIDTH) {
                    self.width += 1;
                }
            }
            if self.previous.is_none() || self.width != width {
                bits = 0;
                break;
            }
        }
        let step = StepResult { consumed, produced: output.len() - start, ended: Ok(false) };
        if self.previous.is_none() && self.tracker.until_window() <= step.produced as u64 {
            self.tracker.keep_window(&step, vec![self.flags]);
        }
        self.tracker.advance(&step);
        // Zeros may be the padding of a tape's last block.
        if 8 * consumed % width >= 8 && bits != 0 {
            return Err(Error::truncated("compressed data ends too early"));
        }
        Ok(consumed < width)
    }

    /// Appends the phrase of `code`, and gives the next code to the last phrase with this one's first byte.
    fn expand(&mut self, code: usize, output: &mut Vec<u8>) -> Result<()> {
        let next = self.table.len();
        if let Some((prefix, first)) = self.previous
            && next < 1 << self.max_width
        {
            // The byte is right if `code` is this very one, and otherwise is set below.
            self.table.push(Phrase { prefix, len: self.table[usize::from(prefix)].len + 1, last: first });
        }
        let mut phrase = *self.table.get(code).ok_or_else(|| Error::damaged("compress data is damaged"))?;
        let start = output.len();
        output.resize(start + usize::from(phrase.len), 0);
        for byte in output[start..].iter_mut().rev() {
            *byte = phrase.last;
            phrase = self.table[usize::from(phrase.prefix)];
        }
        if let Some(new) = self.table.get_mut(next) {
            new.last = output[start];
        }
        self.previous = Some((code as u16, output[start]));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use crate::base::error::Cause;
    use crate::codec::Coder;
    use crate::codec::testing::{
        assert_gives, check_restarts, decode, mixture, text, tool, with_bit_flipped,
    };

    #[test]
    fn every_width_decodes_and_restarts_where_the_table_is_cleared() {
        let rng = &mut Rng::with_seed(1);
        let plain = mixture(rng, 400_000);
        for width in 10..=16 {
            assert_gives(decode(&Coder::Lzw, &tool(&format!("compress -fb {width}"), &plain), 0), &plain);
        }
        let plain = plain.repeat(7);
        assert!(!check_restarts(&Coder::Lzw, &tool("compress -fb 12", &plain), &plain).is_empty());
    }

    /// No compress(1) of today writes these right, so each byte is written as a code of its own.
    #[test]
    fn nine_bits_and_no_block_mode_decode_as_in_gzip() {
        let plain = text(&mut Rng::with_seed(2), 700);
        for (flags, narrow) in [(0x89, 256), (0x09, 257), (0x10, 257)] {
            let mut packed = vec![0x1f, 0x9d, flags];
            for (codes, width) in [(&plain[..narrow], 9), (&plain[narrow..], 10)] {
                for group in codes.chunks(8) {
                    let bits = group.iter().rfold(0, |bits, code| bits << width | u128::from(*code));
                    let len = if width == 9 { width } else { (group.len() * width).div_ceil(8) };
                    packed.extend(&bits.to_le_bytes()[..len]);
                }
            }
            assert!(tool("gzip -d", &packed) == plain);
            assert_gives(decode(&Coder::Lzw, &packed, 0), &plain);
        }
    }

    #[test]
    fn damage_gives_no_panic_and_a_cut_in_a_code_shows() {
        let plain = text(&mut Rng::with_seed(3), 1000);
        let packed = tool("compress", &plain);
        let flipped =
            (0..8 * packed.len()).map(|bit| decode(&Coder::Lzw, &with_bit_flipped(&packed, bit), 0));
        assert!(flipped.filter_map(|(_, ended)| ended.err()).all(|error| error.is_damage()));
        assert_eq!(decode(&Coder::Lzw, &packed[..4], 0).1.unwrap_err().cause, Cause::Truncated);
    }
}
