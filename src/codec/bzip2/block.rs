//! Decodes one block, and checks its CRC before any of it is given out.
//!
//! A block can stand for 46 MB, so its runs are expanded only as it is read.

use std::io::Read;

use super::bits::{BitReader, BitWriter};
use super::bwt::inverse_bwt;
use super::{MAGIC_BITS, entropy};
use crate::base::error::{Error, Result};

/// The most packed bytes that a block may have: more than 900,000 of the longest codes take.
pub const MAX_PACKED_LEN: usize = 3 << 20;

/// A decoded block, which is still in the initial run-length encoding.
#[derive(Default)]
pub struct Block {
    /// The CRC of the block's plain bytes.
    pub crc: u32,
    /// The block's packed length, from the start of its magic.
    pub packed_bits: usize,
    /// The length of the BWT's output, which is what the stream's block size limits.
    pub bwt_len: usize,
    /// The output of the inverse BWT.
    bytes: Vec<u8>,
    /// Where `bytes` has a count of further repeats of the byte before.
    counts: Vec<u32>,
    cursor: Cursor,
}

/// How far a [`Block`] has been read.
#[derive(Default)]
struct Cursor {
    /// The next index into `bytes`.
    byte: usize,
    /// The next index into `counts`.
    count: usize,
    /// How much of the run at `byte` has been read.
    repeated: usize,
}

impl Block {
    /// Decodes the block whose magic is at bit `start`.
    pub fn decode(packed: &[u8], start: usize) -> Result<Self> {
        let mut bits = BitReader { bytes: packed, position: start + MAGIC_BITS as usize };
        let crc = bits.take(32) as u32;
        let randomised = bits.flag();
        let orig_ptr = bits.take(24) as usize;
        let last_column = entropy::read(&mut bits);
        if bits.overran() && packed.len() < MAX_PACKED_LEN {
            return Err(cut_short());
        }
        let last_column = last_column
            .filter(|last_column| orig_ptr < last_column.len() && !bits.overran())
            .ok_or_else(damaged)?;
        let mut block =
            Self { crc, packed_bits: bits.position - start, bwt_len: last_column.len(), ..Self::default() };
        if randomised {
            // Only encoders of the 1990s and their ports write these. The crate has the table.
            let mut stream = BitWriter::start_stream(9);
            stream.copy(packed, start..bits.position);
            stream.end_stream(crc);
            let mut decoder = bzip2::bufread::BzDecoder::new(&stream.bytes[..]);
            decoder.read_to_end(&mut block.bytes).map_err(|_| damaged())?;
            return Ok(block);
        }
        block.bytes = inverse_bwt(last_column, orig_ptr);
        block.counts = find_counts(&block.bytes);
        if block.actual_crc() != crc {
            return Err(Error::damaged("bzip2 data fails its checksum"));
        }
        Ok(block)
    }

    /// Computes the CRC of the plain bytes. bzip2's is the usual CRC-32 with all bits in the opposite
    /// order.
    fn actual_crc(&mut self) -> u32 {
        let (mut hasher, mut buffer) = (crc32fast::Hasher::new(), [0; 4096]);
        while let count @ 1.. = self.read(&mut buffer) {
            for byte in &mut buffer[..count] {
                *byte = byte.reverse_bits();
            }
            hasher.update(&buffer[..count]);
        }
        self.cursor = Cursor::default();
        hasher.finalize().reverse_bits()
    }

    /// Expands the next bytes into `output`, and returns how many. That fills it, unless the block ends
    /// first.
    pub fn read(&mut self, output: &mut [u8]) -> usize {
        let (at, mut filled) = (&mut self.cursor, 0);
        while filled < output.len() && at.byte < self.bytes.len() {
            let room = &mut output[filled..];
            let next_count = self.counts.get(at.count).map_or(self.bytes.len(), |&index| index as usize);
            if at.byte < next_count {
                let len = room.len().min(next_count - at.byte);
                room[..len].copy_from_slice(&self.bytes[at.byte..][..len]);
                at.byte += len;
                filled += len;
                continue;
            }
            let left = usize::from(self.bytes[at.byte]) - at.repeated;
            let len = room.len().min(left);
            room[..len].fill(self.bytes[at.byte - 1]);
            at.repeated += len;
            filled += len;
            if len == left {
                *at = Cursor { byte: at.byte + 1, count: at.count + 1, repeated: 0 };
            }
        }
        filled
    }
}

/// Finds the repeat counts of the initial run-length encoding: one follows every four equal bytes.
fn find_counts(bytes: &[u8]) -> Vec<u32> {
    let (mut counts, mut index) = (Vec::new(), 0);
    while let Some(&[a, b, c, d, _]) = bytes[index..].first_chunk() {
        let four = u32::from_le_bytes([a, b, c, d]);
        if four == four.rotate_left(8) {
            counts.push(index as u32 + 4);
            index += 4;
        }
        index += 1;
    }
    counts
}

pub fn damaged() -> Error {
    Error::damaged("bzip2 data is damaged")
}

pub fn cut_short() -> Error {
    Error::truncated("compressed data ends too early")
}
