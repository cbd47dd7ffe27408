//! The LRU of decoded chunks, in front of the spill file.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::Stats;
use super::chunk::{CHUNK_SIZE, Chunk, Key, copy_range};
use super::spill::Spill;
use crate::base::memory::check_available;
use crate::base::text::full_size;

/// What a chunk costs besides its bytes; it matters for a zip of tiny files.
const CHUNK_OVERHEAD: u64 = 160;

/// However short memory is, the store may hold this much.
const MIN_LIMIT: u64 = 4 * CHUNK_SIZE;

/// The store asks whether memory is free each time that it has grown by this much.
const GROWTH_STEP: u64 = 8 << 20;

/// An archive that has stored no more chunks than this is forgotten without a search of the whole store.
const MAX_LISTED_CHUNKS: usize = 1024;

/// The decoded chunks of all of a cache's archives, in memory or spilled.
pub struct Store {
    memory: Mutex<Memory>,
    spill: Option<Spill>,
}

/// The chunks that are in memory, and their accounting in bytes.
struct Memory {
    /// Each chunk, with whether decoding it again would cost more than spilling it.
    chunks: LruCache<Key, (Chunk, bool)>,
    /// Evicted and on their way to the spill file, but still to be found.
    being_spilled: HashMap<Key, Chunk>,
    /// The chunks that each archive has stored, up to one more than [`MAX_LISTED_CHUNKS`].
    stored: HashMap<u64, Vec<Key>>,
    limit: u64,
    /// The higher limit that was asked for, until the user has been told that it does not fit.
    requested_limit: Option<u64>,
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
            && let Some(asked) = self.requested_limit.take()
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
                self.requested_limit = None;
            }
        }
    }
}

/// The bytes of memory that keeping a chunk takes.
fn cost(chunk: &Chunk) -> u64 {
    chunk.capacity() as u64 + CHUNK_OVERHEAD
}

impl Store {
    /// Holds `asked` bytes, or `available` if that is less.
    pub fn new(asked: u64, available: u64, spill: Option<Spill>) -> Self {
        let limit = asked.min(available.max(MIN_LIMIT));
        let memory = Memory {
            chunks: LruCache::unbounded(),
            being_spilled: HashMap::new(),
            stored: HashMap::new(),
            limit,
            requested_limit: (limit < asked).then_some(asked),
            granted: MIN_LIMIT,
            used: 0,
            hits: 0,
            misses: 0,
        };
        Self { memory: Mutex::new(memory), spill }
    }

    /// How many bytes the chunks in memory may take.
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

    /// Whether a chunk is in memory or spilled. This does not count as a use of it.
    pub fn contains(&self, key: Key) -> bool {
        let memory = self.memory.lock();
        memory.chunks.contains(&key)
            || memory.being_spilled.contains_key(&key)
            || self.spill.as_ref().is_some_and(|spill| spill.contains(key))
    }

    /// Looks a chunk up in memory, marks it as used, and counts the hit or miss.
    fn in_memory(&self, key: Key) -> Option<Chunk> {
        let mut memory = self.memory.lock();
        let found = memory.chunks.get(&key).map(|(chunk, _)| chunk.clone());
        let found = found.or_else(|| memory.being_spilled.get(&key).cloned());
        if found.is_some() {
            memory.hits += 1;
        } else {
            memory.misses += 1;
        }
        found
    }

    /// A whole chunk, from memory or the spill file.
    pub fn get(&self, key: Key) -> Option<Chunk> {
        self.in_memory(key).or_else(|| {
            let mut bytes = Vec::new();
            self.spill.as_ref()?.read(key, 0..usize::MAX, &mut bytes).map(|_| Arc::new(bytes))
        })
    }

    /// Appends what the chunk has of `within` to `out`, and returns the chunk's length.
    ///
    /// A spilled chunk does not come back to memory: the kernel caches the spill file.
    pub fn read(&self, key: Key, within: Range<usize>, out: &mut Vec<u8>) -> Option<usize> {
        match self.in_memory(key) {
            Some(chunk) => Some(copy_range(&chunk, within, out)),
            None => self.spill.as_ref()?.read(key, within, out),
        }
    }

    /// Makes a chunk the next to be evicted.
    pub fn demote(&self, key: Key) {
        self.memory.lock().chunks.demote(&key);
    }

    /// Lets a chunk be dropped when it is evicted, however costly it is.
    ///
    /// It keeps its place in the order. If it went at once, a read-ahead that starts late would decode it again.
    pub fn exempt_from_spill(&self, key: Key) {
        if let Some((_, is_costly)) = self.memory.lock().chunks.peek_mut(&key) {
            *is_costly = false;
        }
    }

    /// Adds a chunk, and evicts others to stay within the limit. Only one that `is_costly` is ever
    /// spilled.
    pub fn insert(&self, key: Key, chunk: Chunk, is_costly: bool) {
        let mut memory = self.memory.lock();
        let stored = memory.stored.entry(key.archive).or_default();
        if stored.len() <= MAX_LISTED_CHUNKS {
            stored.push(key);
        }
        memory.used += cost(&chunk);
        if let Some((replaced, _)) = memory.chunks.put(key, (chunk, is_costly)) {
            memory.used -= cost(&replaced);
        }
        memory.check_growth();
        let mut evicted = Vec::new();
        while memory.used > memory.limit
            && let Some((key, (chunk, is_costly))) = memory.chunks.pop_lru()
        {
            memory.used -= cost(&chunk);
            if is_costly && self.spill.as_ref().is_some_and(|spill| !spill.contains(key)) {
                memory.being_spilled.insert(key, chunk.clone());
                evicted.push((key, chunk));
            }
        }
        drop(memory);
        for (key, chunk) in evicted {
            if let Some(spill) = &self.spill {
                spill.put(key, &chunk);
            }
            self.memory.lock().being_spilled.remove(&key);
        }
    }

    /// Drops all the chunks of an archive.
    pub fn forget(&self, archive: u64) {
        let mut memory = self.memory.lock();
        let mut keys = memory.stored.remove(&archive).unwrap_or_default();
        let is_listed = keys.len() <= MAX_LISTED_CHUNKS;
        if !is_listed {
            keys = memory.chunks.iter().map(|(key, _)| *key).filter(|key| key.archive == archive).collect();
        }
        for key in &keys {
            memory.used -= memory.chunks.pop(key).map_or(0, |(chunk, _)| cost(&chunk));
        }
        drop(memory);
        if let Some(spill) = &self.spill {
            spill.forget(archive, is_listed.then_some(keys));
        }
    }

    /// The counters that the store keeps. The others are 0.
    pub fn stats(&self) -> Stats {
        let (spill_limit, spilled) = self.spill.as_ref().map_or((0, 0), Spill::stats);
        let Memory { limit, used, hits, misses, .. } = *self.memory.lock();
        Stats { limit, used, spill_limit, spilled, hits, misses, ..Stats::default() }
    }
}
