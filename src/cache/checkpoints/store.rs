//! Where checkpoints are kept: in a store that outlasts the mount, or else in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::error::Result;
use crate::cache::context::Resources;

/// The most bytes of checkpoints that a cache keeps in memory.
const MAX_MEMORY: u64 = 32 << 20;

/// Keeps the checkpoints of one archive for later mounts.
///
/// It holds records, each of a short *summary*, which is read when its block is opened, and a *state*, which
/// is read only when a decoder starts there. It gives back what it was given, or fails.
pub trait CheckpointStore: Send + Sync {
    /// About how many bytes it takes.
    fn capacity(&self) -> u64;

    /// The records of the block that `key` stands for.
    fn list(&self, key: u64) -> Vec<(Vec<u8>, Locator)>;

    fn append(&self, key: u64, summary: &[u8], state: &[u8]) -> Result<Locator>;

    fn read(&self, state: Locator) -> Result<Vec<u8>>;

    /// Deletes all records, and takes no more.
    fn discard(&self);
}

/// Where a [`CheckpointStore`] has a state, with the CRC-32 that it must have.
#[derive(Clone, Copy)]
pub struct Locator {
    pub offset: u64,
    pub len: u32,
    pub crc: u32,
}

/// Where one archive's checkpoints go.
#[derive(Clone)]
pub struct Keeping {
    pub store: Option<Arc<dyn CheckpointStore>>,
    pub cache: Arc<Resources>,
}

/// The state of a checkpoint.
#[derive(Clone)]
pub enum Kept {
    Stored(Locator),
    InMemory(Arc<Charged>),
}

/// Bytes that count against [`MAX_MEMORY`] for as long as they exist.
pub struct Charged {
    state: Arc<[u8]>,
    cache: Arc<Resources>,
}

impl Keeping {
    /// About how many bytes the archive's checkpoints may take.
    pub fn capacity(&self) -> u64 {
        self.store.as_ref().map_or(MAX_MEMORY, |store| store.capacity())
    }

    /// Keeps a state in memory, if there is room.
    pub fn hold(&self, state: Arc<[u8]>) -> Option<Kept> {
        let grown = |used: u64| Some(used + state.len() as u64).filter(|used| *used <= MAX_MEMORY);
        self.cache.checkpoint_bytes.try_update(Relaxed, Relaxed, grown).ok()?;
        Some(Kept::InMemory(Arc::new(Charged { state, cache: self.cache.clone() })))
    }

    /// Fetches a state. `None` if it is damaged or cannot be read.
    pub fn read(&self, kept: &Kept) -> Option<Arc<[u8]>> {
        match kept {
            Kept::InMemory(charged) => Some(charged.state.clone()),
            Kept::Stored(locator) => {
                let read = self.store.as_ref()?.read(*locator);
                read.inspect_err(|error| log::info!("a restart point is not used: {error}"))
                    .ok()
                    .map(Arc::from)
            }
        }
    }
}

impl Kept {
    pub fn len(&self) -> u64 {
        match self {
            Self::Stored(locator) => locator.len.into(),
            Self::InMemory(charged) => charged.state.len() as u64,
        }
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.cache.checkpoint_bytes.fetch_sub(self.state.len() as u64, Relaxed);
    }
}
