//! bzip2: blocks that need nothing from each other, packed bit to bit in a stream.
//!
//! A stream is "BZh", a digit for the block size, the blocks, and an end-of-stream magic with a
//! combined CRC. To make a block, the encoder applies these steps, which the decoder undoes from the
//! last to the first:
//!
//! - Run-length encoding (RLE) of runs of 4 to 255 bytes; see `block`.
//! - The Burrows-Wheeler transform (BWT); see `bwt`.
//! - Move-to-front (MTF), RLE of the resulting zeros, and Huffman coding; see `entropy`.
//!
//! Decoding is done here, because restarts and threads need to know at which bit a block ends. The
//! `bzip2` crate encodes single blocks, and those are joined here.

mod bits;
mod block;
mod bwt;
mod decode;
mod encode;
mod entropy;
mod prefetch;
#[cfg(test)]
mod tests;

pub(super) use decode::decoder;
pub(super) use encode::encoder;

/// The start of a stream. A digit follows: the block size.
const STREAM_MAGIC: &[u8; 3] = b"BZh";
/// The start of a block, which may be at any bit.
const BLOCK_MAGIC: u64 = 0x3141_5926_5359;
/// The end-of-stream marker, which the combined CRC follows.
const END_OF_STREAM_MAGIC: u64 = 0x1772_4538_5090;
/// The length of [`BLOCK_MAGIC`] and [`END_OF_STREAM_MAGIC`].
const MAGIC_BITS: u32 = 48;

/// The bytes that each step of the block size stands for.
const BLOCK_UNIT: usize = 100_000;

/// The encoder's parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bzip2 {
    /// The block size in units of 100,000 bytes: 1..=9.
    pub block: u8,
    /// Rounds of trying a block split in two: 1..=10.
    pub passes: u8,
}

impl Default for Bzip2 {
    fn default() -> Self {
        Self { block: 9, passes: 1 }
    }
}

/// A stream's CRC, after one more block.
fn combine_crc(stream: u32, block: u32) -> u32 {
    stream.rotate_left(1) ^ block
}
