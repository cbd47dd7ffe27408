//! Positional reads of compressed blocks, decoding each byte once.
//!
//! An archive's blocks, decoded and laid end to end, form one range of *addresses*. A format
//! describes its blocks with [`Blocks`], and [`Cache::attach`] gives the [`Decoded`] that reads them.
//!
//! Blocks are decoded a *chunk* ([`CHUNK_SIZE`] bytes) at a time, and only as far as a read needs. A
//! decoder can start at the front of a block or at a *restart point*; the bytes from one such point
//! to the next are a *restart interval*.
//!
//! A read takes each of its chunks from the first of these that has it:
//!
//! 1. The LRU in memory ([`store`]).
//! 2. The file that takes evicted chunks ([`spill`]).
//! 3. A decoder that an earlier read has *parked* before that chunk in its interval ([`parking`]).
//! 4. A new decoder at the start of the interval ([`open_block`], [`starts`], [`checkpoints`]).
//!
//! Meanwhile [`pattern`] predicts the next reads, and [`read_ahead`] decodes for them.
//!
//! Invariants:
//!
//! - No lock is held while decoding.
//! - A chunk's checksums are run before it is stored ([`checks`], [`findings`]), and an address that is known to be
//!   damaged is never served.
//! - A block with no checksum of its own is decoded only from packed bytes that have passed those of the archives
//!   around it ([`decoder`], [`verify`]).
//! - Only damage is remembered. A read that failed for lack of memory, or because its source did
//!   ([`decoder`]), can be tried again.

mod archive;
mod carry;
mod checkpoints;
mod checks;
mod chunk;
mod context;
mod cursors;
mod decoded;
mod decoder;
mod findings;
mod nested;
mod open_block;
mod parking;
pub mod pattern;
mod proofs;
mod read_ahead;
mod single_pass;
mod spill;
mod starts;
mod store;
#[cfg(test)]
mod tests;
mod verify;

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use carry::{CopiedRange, Samples};
pub use checkpoints::{CheckpointStore, Locator};
pub use checks::Check;
pub use chunk::CHUNK_SIZE;
pub use decoded::Decoded;
pub use proofs::{MAX_PROOF_LEN, Proof, Proofs};
pub use single_pass::SinglePass;

use crate::base::error::Result;
use crate::base::memory::spare_memory;
use crate::codec::Reservations;
use crate::graph::{Block, DecodeContext};
use archive::CachedArchive;
use context::{Context, Resources};
use read_ahead::ReadAhead;

/// The end address of a last block whose size only decoding can tell.
pub const UNKNOWN_END: u64 = i64::MAX as u64;

/// An archive's blocks, as its format knows them.
pub trait Blocks: Send + Sync {
    fn count(&self) -> usize;

    /// The block's addresses. The first starts at 0, and each other where the one before ends.
    fn range(&self, block: usize) -> Range<u64>;

    /// The block's coders and packed ranges. This may read the archive, such as a zip's local header.
    fn block(&self, block: usize) -> Result<Block>;

    /// The block's offsets in the source, header and all, for formats in which [`Self::block`] can fail
    /// on it.
    fn extent(&self, _block: usize) -> Option<Range<u64>> {
        None
    }

    /// The checks that overlap `range`, which lies in `block`. They are ordered and disjoint.
    fn checks(&self, block: usize, range: Range<u64>) -> Vec<Check>;

    /// Whether reading all of the block runs a checksum that neither its checks nor its [`Block`] tell of.
    fn has_checksum(&self, _block: usize) -> bool {
        false
    }

    /// Whether the block's digest covers several files. A file with no check of its own has to wait for that.
    fn has_shared_checksum(&self, _block: usize) -> bool {
        false
    }

    /// Called when some of the data has failed to decode, or has failed a check.
    fn note_damage(&self) {}
}

/// One mount's memory, spill file and decoders, which all its archives share, with the keys of one of them.
#[derive(Clone)]
pub struct Cache(Arc<Shared>, DecodeContext);

/// What all the archives of a [`Cache`] use.
struct Shared {
    resources: Arc<Resources>,
    parking: Arc<parking::Parking<open_block::ParkedDecoder>>,
    read_ahead: Arc<ReadAhead>,
}

/// A cache's counters, as `--status` shows them. Sizes are in bytes.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Stats {
    /// How much memory the chunks may take.
    pub limit: u64,
    pub used: u64,
    pub spill_limit: u64,
    /// How much of the spill file is in use.
    pub spilled: u64,
    /// Lookups that found their chunk in memory.
    pub hits: u64,
    /// Lookups that had to go to the spill file or a decoder.
    pub misses: u64,
    /// All that decoders have produced. What was decoded twice counts twice.
    pub decoded_bytes: u64,
    pub parked_decoders: usize,
}

impl Cache {
    /// Keeps up to `limit` bytes in memory, and more in `spill`: an unlinked file and its limit.
    ///
    /// Chunks get at most half of the free memory, and parked decoders a quarter.
    pub fn new(limit: u64, spill: Option<(File, u64)>, decoding: DecodeContext) -> Self {
        let spare = spare_memory();
        let spill = spill.map(|(file, limit)| spill::Spill::new(file, limit, decoding.keys.clone()));
        let resources = Arc::new(Resources {
            store: store::Store::new(limit, spare / 2, spill),
            promised: Reservations::default(),
            decoded_bytes: AtomicU64::new(0),
            checkpoint_bytes: AtomicU64::new(0),
            next_archive_id: AtomicU64::new(0),
        });
        let read_ahead = Arc::new(ReadAhead::new());
        let threads = read_ahead.clone();
        let parking = Arc::new(parking::Parking::new(spare / 4, move |evicted| threads.retire(evicted)));
        let shared = Shared { resources, parking, read_ahead };
        Self(Arc::new(shared), decoding)
    }

    /// The same cache for another archive; see [`crate::codec::cipher::Keyring::for_another_archive`].
    pub fn for_another_archive(&self) -> Self {
        Self(self.0.clone(), DecodeContext { keys: self.1.keys.for_another_archive(), ..self.1 })
    }

    /// The keys and the memory limit that decoders get.
    pub fn decoding(&self) -> &DecodeContext {
        &self.1
    }

    /// Encrypts what is spilled from now on, as if the archive had a password.
    pub fn encrypt_spill(&self) {
        self.0.resources.store.encrypt_spill();
    }

    /// Makes an archive's blocks readable through this cache.
    pub fn attach(&self, blocks: Arc<dyn Blocks>) -> Decoded {
        let Shared { resources, parking, read_ahead } = &*self.0;
        let context = Context::new(resources.clone(), self.1.clone(), blocks);
        Decoded(Arc::new(CachedArchive::new(context, parking.clone())), read_ahead.clone())
    }

    /// How many background threads are decoding, for any of its archives.
    pub fn threads_reading_ahead(&self) -> usize {
        self.0.read_ahead.busy_threads()
    }

    pub fn stats(&self) -> Stats {
        Stats {
            decoded_bytes: self.0.resources.decoded_bytes.load(Relaxed),
            parked_decoders: self.0.parking.count(),
            ..self.0.resources.store.stats()
        }
    }
}
