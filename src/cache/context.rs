//! What the blocks of one archive share, and what all the archives of a cache do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use super::Blocks;
use super::checks::DamageMap;
use super::chunk::Key;
use super::proofs::Proofs;
use super::store::Store;
use crate::codec::Reservations;
use crate::graph::DecodeContext;

/// The memory and the counters that all the archives of a cache use.
pub struct Resources {
    pub store: Store,
    /// Memory that running decoders have been granted and have not touched yet.
    pub promised: Reservations,
    pub decoded_bytes: AtomicU64,
    /// The bytes of the checkpoints that are kept in memory.
    pub checkpoint_bytes: AtomicU64,
    pub next_archive_id: AtomicU64,
}

/// One archive's place in a cache. Dropping it frees the archive's chunks.
pub struct Context {
    pub cache: Arc<Resources>,
    pub decoding: DecodeContext,
    pub blocks: Arc<dyn Blocks>,
    pub damage: RwLock<DamageMap>,
    pub proofs: Proofs,
    /// Whether a reader has gone through its files in no order.
    pub is_read_scattered: AtomicBool,
    /// Sets its chunks apart from those of other archives in the store.
    pub id: u64,
}

impl Context {
    /// Makes a place for `blocks`, of which nothing is known yet.
    pub fn new(cache: Arc<Resources>, decoding: DecodeContext, blocks: Arc<dyn Blocks>) -> Self {
        Self {
            id: cache.next_archive_id.fetch_add(1, Relaxed),
            cache,
            decoding,
            blocks,
            damage: Default::default(),
            proofs: Proofs::default(),
            is_read_scattered: false.into(),
        }
    }

    /// The store's key for the chunk that starts at `address`.
    pub fn key(&self, address: u64) -> Key {
        Key { archive: self.id, address }
    }

    /// Whether the chunk that starts at `address` is in memory or spilled.
    pub fn has_chunk(&self, address: u64) -> bool {
        self.cache.store.contains(self.key(address))
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        self.cache.store.forget(self.id);
    }
}
