//! The places in a block at which a decoder can start.

use std::sync::{Arc, OnceLock};

use super::CHUNK_SIZE;
use super::checkpoints::Checkpoints;
use crate::codec::{Restart, Restarts};
use crate::graph::Block;

/// A block's restart points of every kind. Offsets count decoded bytes from the start of the block.
pub struct Starts {
    /// The points that the stream itself offers, or that its decoder keeps in memory.
    pub restarts: Restarts,
    /// Set for a long LZMA stream, once its archive keeps checkpoints.
    pub checkpoints: OnceLock<Arc<Checkpoints>>,
    /// Whether the block is stored uncompressed, so that a decoder can start anywhere.
    pub is_seekable: bool,
    size: u64,
}

/// Where a new decoder starts.
pub enum Start {
    Restart(Restart),
    /// At the checkpoint with this offset, which has yet to be loaded.
    Checkpoint(u64),
}

impl Start {
    pub fn offset(&self) -> u64 {
        match self {
            Self::Restart(restart) => restart.decoded,
            Self::Checkpoint(offset) => *offset,
        }
    }
}

impl Starts {
    /// Finds the restart points that take no decoding, in a block of `size` bytes.
    pub fn new(block: &Block, size: u64) -> Self {
        let restarts = Restarts::default();
        if size > CHUNK_SIZE {
            block.find_restarts(&restarts);
        }
        Self { restarts, checkpoints: OnceLock::new(), is_seekable: block.is_seekable(), size }
    }

    /// The last start at or before `offset`.
    pub fn at_or_before(&self, offset: u64) -> Start {
        if self.is_seekable {
            return Start::Restart(Restart { decoded: offset, packed: offset, ..Restart::default() });
        }
        let restart = self.restarts.at_or_before(offset).unwrap_or_default();
        match self.checkpoints.get().and_then(|checkpoints| checkpoints.at_or_before(offset)) {
            Some(checkpoint) if checkpoint > restart.decoded => Start::Checkpoint(checkpoint),
            _ => Start::Restart(restart),
        }
    }

    /// Where the interval of `offset` ends, rounded up to a chunk boundary. The chunks from there on can come
    /// from another decoder.
    pub fn interval_end(&self, offset: u64) -> u64 {
        let restart = if self.is_seekable { Some(offset + 1) } else { self.restarts.next_after(offset) };
        let checkpoint = self.checkpoints.get().and_then(|checkpoints| checkpoints.next_after(offset));
        let next = restart.into_iter().chain(checkpoint).min();
        next.map_or(self.size, |next| next.next_multiple_of(CHUNK_SIZE).min(self.size))
    }
}
