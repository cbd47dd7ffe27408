//! Positional reads of blocks, decoding each byte once.
//!
//! An archive's blocks, laid end to end, form one range of *addresses*; [`Decoded`] reads it.
//! Blocks are decoded a chunk at a time, only as far as a read needs, and the decoder is parked
//! for the next read. No lock is held while decoding.

mod ahead;
mod checks;
mod decoded;
mod member;
mod open_block;
mod parking;
mod spill;
mod store;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use decoded::Decoded;

use crate::base::error::Result;
use crate::base::memory::spare_memory;
use crate::codec::Promised;
use crate::graph::{Block, Decoding};

/// The unit of caching. A file of up to this size is verified before any of it is served.
pub const CHUNK: u64 = 256 << 10;

/// Where the last block ends if only decoding can tell its size.
pub const OPEN_END: u64 = i64::MAX as u64;

/// The CRC-32 that an archive records for a range of addresses inside one block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Check {
    pub range: Range<u64>,
    pub crc: u32,
}

/// An archive's blocks, as its format knows them.
pub trait Blocks: Send + Sync {
    fn count(&self) -> usize;

    /// The block's addresses. The first starts at 0, and each other where the one before ends.
    fn range(&self, block: usize) -> Range<u64>;

    /// May read the archive, such as a zip's local header.
    fn block(&self, block: usize) -> Result<Block>;

    /// Where the block lies, header and all, for formats in which [`Self::block`] can fail on it.
    fn extent(&self, _block: usize) -> Option<Range<u64>> {
        None
    }

    /// The checks that overlap `range`, which lies in `block`. They are ordered and disjoint.
    fn checks(&self, block: usize, range: Range<u64>) -> Vec<Check>;

    /// Hears that some of the data has failed to decode, or has failed a check.
    fn note_damage(&self) {}
}

/// One mount's memory, spill file and decoders, shared by its archive before and after saves.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

struct Shared {
    store: store::Store,
    parking: parking::Parking,
    ahead: ahead::Workers,
    decoding: Decoding,
    promised: Promised,
    archives: AtomicU64,
    decoded_bytes: AtomicU64,
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Stats {
    pub limit: u64,
    pub used: u64,
    pub spill_limit: u64,
    pub spilled: u64,
    pub hits: u64,
    pub misses: u64,
    pub decoded_bytes: u64,
    pub parked_decoders: usize,
}

impl Cache {
    /// Keeps up to `limit` bytes in memory, and more in `spill`: an unlinked file and its limit.
    ///
    /// Chunks get at most half of the free memory, and parked decoders a quarter.
    pub fn new(limit: u64, spill: Option<(File, u64)>, decoding: Decoding) -> Self {
        let spare = spare_memory();
        let spill = spill.map(|(file, limit)| spill::Spill::new(file, limit, decoding.keys.clone()));
        Self(Arc::new(Shared {
            store: store::Store::new(limit, spare / 2, spill),
            parking: parking::Parking::new(spare / 4),
            ahead: ahead::Workers::default(),
            decoding,
            promised: Promised::default(),
            archives: AtomicU64::new(0),
            decoded_bytes: AtomicU64::new(0),
        }))
    }

    pub fn decoding(&self) -> &Decoding {
        &self.0.decoding
    }

    /// Encrypts what is spilled from now on, as if the archive had a password.
    pub fn encrypt_spill(&self) {
        self.0.store.encrypt_spill();
    }

    pub fn attach(&self, blocks: Arc<dyn Blocks>) -> Decoded {
        Decoded::new(self.0.clone(), self.0.archives.fetch_add(1, Relaxed), blocks)
    }

    pub fn stats(&self) -> Stats {
        let (decoded_bytes, parked_decoders) = (self.0.decoded_bytes.load(Relaxed), self.0.parking.count());
        Stats { decoded_bytes, parked_decoders, ..self.0.store.stats() }
    }
}
