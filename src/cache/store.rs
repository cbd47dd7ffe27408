//! The LRU of decoded chunks, in front of the spill file.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::spill::Spill;
use super::{CHUNK, Stats};
use crate::base::memory::check_available;
use crate::base::text::full_size;

/// What a chunk costs besides its bytes; it matters for a zip of tiny files.
const OVERHEAD: u64 = 160;

/// However short memory is, the store may hold this much.
const MIN_LIMIT: u64 = 4 * CHUNK;

/// The store asks whether memory is free each time that it has grown by this much.
const GROWTH_STEP: u64 = 8 << 20;

pub type Chunk = Arc<Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub archive: u64,
    pub address: u64,
}

pub struct Store {
    memory: Mutex<Memory>,
    spill: Option<Spill>,
}

struct Memory {
    /// With each chunk, whether decoding it again would cost more than spilling it.
    chunks: LruCache<Key, (Chunk, bool)>,
    /// Evicted and on their way to the spill file, but still to be found.
    leaving: HashMap<Key, Chunk>,
    limit: u64,
    /// The higher limit that was asked for, until the user has been told that it does not fit.
    cut_from: Option<u64>,
    /// How far `used` may grow before the free memory is looked at again.
    granted: u64,
    used: u64,
    hits: u64,
    misses: u64,
}

impl Memory {
    /// Lowers the limit if growing any further would use up the memory.
    fn check_growth(&mut self) {
        if self.used > self.limit
            && let Some(asked) = self.cut_from.take()
        {
            let (asked, limit) = (full_size(asked), full_size(self.limit));
            log::warn!("the cache is cut from {asked} to {limit}, half of the free memory");
        }
        if self.used <= self.granted || self.granted >= self.limit {
            return;
        }
        match check_available("the cache to grow", GROWTH_STEP) {
            Ok(()) => self.granted += GROWTH_STEP,
            Err(error) => {
                log::warn!("{error}");
                self.limit = self.granted;
                self.cut_from = None;
            }
        }
    }
}

fn cost(chunk: &Chunk) -> u64 {
    chunk.capacity() as u64 + OVERHEAD
}

/// Appends what `chunk` has of `part` to `out`, and returns the chunk's length.
pub fn copy_part(chunk: &[u8], part: Range<usize>, out: &mut Vec<u8>) -> usize {
    out.extend_from_slice(chunk.get(part.start..part.end.min(chunk.len())).unwrap_or_default());
    chunk.len()
}

impl Store {
    /// Holds `asked` bytes, or `available` if that is less.
    pub fn new(asked: u64, available: u64, spill: Option<Spill>) -> Self {
        let limit = asked.min(available.max(MIN_LIMIT));
        let memory = Memory {
            chunks: LruCache::unbounded(),
            leaving: HashMap::new(),
            limit,
            cut_from: (limit < asked).then_some(asked),
            granted: MIN_LIMIT,
            used: 0,
            hits: 0,
            misses: 0,
        };
        Self { memory: Mutex::new(memory), spill }
    }

    pub fn limit(&self) -> u64 {
        self.memory.lock().limit
    }

    /// How much more the spill file takes before it has to drop something.
    pub fn spill_room(&self) -> u64 {
        self.spill.as_ref().map_or(0, Spill::room)
    }

    pub fn encrypt_spill(&self) {
        if let Some(spill) = &self.spill {
            spill.encrypt();
        }
    }

    pub fn contains(&self, key: Key) -> bool {
        let memory = self.memory.lock();
        memory.chunks.contains(&key)
            || memory.leaving.contains_key(&key)
            || self.spill.as_ref().is_some_and(|spill| spill.contains(key))
    }

    fn in_memory(&self, key: Key) -> Option<Chunk> {
        let mut memory = self.memory.lock();
        let found = memory.chunks.get(&key).map(|(chunk, _)| chunk.clone());
        let found = found.or_else(|| memory.leaving.get(&key).cloned());
        *if found.is_some() { &mut memory.hits } else { &mut memory.misses } += 1;
        found
    }

    pub fn get(&self, key: Key) -> Option<Chunk> {
        self.in_memory(key).or_else(|| {
            let mut bytes = Vec::new();
            self.spill.as_ref()?.read(key, 0..usize::MAX, &mut bytes).map(|_| Arc::new(bytes))
        })
    }

    /// Appends what the chunk has of `part` to `out`, and returns the chunk's length.
    ///
    /// A spilled chunk does not come back to memory: the kernel caches the spill file.
    pub fn read(&self, key: Key, part: Range<usize>, out: &mut Vec<u8>) -> Option<usize> {
        match self.in_memory(key) {
            Some(chunk) => Some(copy_part(&chunk, part, out)),
            None => self.spill.as_ref()?.read(key, part, out),
        }
    }

    /// Makes a chunk the next to go.
    pub fn demote(&self, key: Key) {
        self.memory.lock().chunks.demote(&key);
    }

    pub fn insert(&self, key: Key, chunk: Chunk, costly: bool) {
        let mut memory = self.memory.lock();
        memory.used += cost(&chunk);
        if let Some((replaced, _)) = memory.chunks.put(key, (chunk, costly)) {
            memory.used -= cost(&replaced);
        }
        memory.check_growth();
        let mut evicted = Vec::new();
        while memory.used > memory.limit
            && let Some((key, (chunk, costly))) = memory.chunks.pop_lru()
        {
            memory.used -= cost(&chunk);
            if costly && self.spill.as_ref().is_some_and(|spill| !spill.contains(key)) {
                memory.leaving.insert(key, chunk.clone());
                evicted.push((key, chunk));
            }
        }
        drop(memory);
        for (key, chunk) in evicted {
            self.spill.iter().for_each(|spill| spill.put(key, &chunk));
            self.memory.lock().leaving.remove(&key);
        }
    }

    pub fn forget(&self, archive: u64) {
        let mut memory = self.memory.lock();
        let keys: Vec<Key> =
            memory.chunks.iter().map(|(key, _)| *key).filter(|key| key.archive == archive).collect();
        for key in keys {
            memory.used -= memory.chunks.pop(&key).map_or(0, |(chunk, _)| cost(&chunk));
        }
        drop(memory);
        self.spill.iter().for_each(|spill| spill.forget(archive));
    }

    pub fn stats(&self) -> Stats {
        let (spill_limit, spilled) = self.spill.as_ref().map_or((0, 0), Spill::stats);
        let Memory { limit, used, hits, misses, .. } = *self.memory.lock();
        Stats { limit, used, spill_limit, spilled, hits, misses, ..Stats::default() }
    }
}
