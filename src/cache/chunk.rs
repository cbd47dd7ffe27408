//! The unit in which decoded bytes are kept.

use std::ops::Range;
use std::sync::Arc;

/// The size of a chunk. A file of up to this size is verified before any of it is served.
pub const CHUNK_SIZE: u64 = 256 << 10;

/// A block's decoded bytes from a multiple of [`CHUNK_SIZE`] on. It is short where the block ends or breaks.
pub type Chunk = Arc<Vec<u8>>;

/// Identifies a chunk among those of all the archives that share a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// The number that the archive got when it was attached.
    pub archive: u64,
    /// The address of the chunk's first byte.
    pub address: u64,
}

/// Appends what `chunk` has of the offsets `within` to `out`, and returns the chunk's length.
pub fn copy_range(chunk: &[u8], within: Range<usize>, out: &mut Vec<u8>) -> usize {
    out.extend_from_slice(chunk.get(within.start..within.end.min(chunk.len())).unwrap_or_default());
    chunk.len()
}

/// The first chunk boundary after `offset`.
pub fn next_boundary(offset: u64) -> u64 {
    (offset / CHUNK_SIZE + 1) * CHUNK_SIZE
}
