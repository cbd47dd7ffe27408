//! Bounds the decoders that wait, with their dictionaries, for a next read.
//!
//! A parked decoder stays with its block. This is only the list of them all, across blocks and
//! archives, which says whom to evict: the one that has waited longest.

use std::collections::VecDeque;

use parking_lot::Mutex;

const MAX_DECODERS: usize = 20;
const MAX_MEMORY: u64 = 288 << 20;
/// This many stay however large they are, so that comparing two files does not restart both for each read.
const MIN_DECODERS: usize = 2;

/// A handle on a parked decoder.
pub trait Parked {
    /// The bytes of memory that the decoder holds.
    fn memory(&self) -> u64;

    /// Whether the decoder still exists. It is dropped with its block.
    fn is_alive(&self) -> bool;
}

/// The list of parked decoders, with limits on their number and memory.
pub struct Parking<P> {
    /// Longest parked first.
    parked: Mutex<VecDeque<P>>,
    memory_limit: u64,
    /// Disposes of an evicted decoder.
    retire: Box<dyn Fn(P) + Send + Sync>,
}

impl<P: Parked> Parking<P> {
    /// An empty list whose decoders may hold `available` bytes, but no more than [`MAX_MEMORY`].
    pub fn new(available: u64, retire: impl Fn(P) + Send + Sync + 'static) -> Self {
        Self { parked: Mutex::default(), memory_limit: MAX_MEMORY.min(available), retire: Box::new(retire) }
    }

    pub fn count(&self) -> usize {
        self.parked.lock().iter().filter(|parked| parked.is_alive()).count()
    }

    /// Adds a decoder, and returns those that are evicted to make room for it.
    pub fn park(&self, newcomer: P) -> Vec<P> {
        let mut parked = self.parked.lock();
        parked.retain(P::is_alive);
        parked.push_back(newcomer);
        let mut evicted = Vec::new();
        while parked.len() > MAX_DECODERS
            || (parked.len() > MIN_DECODERS && parked.iter().map(P::memory).sum::<u64>() > self.memory_limit)
        {
            evicted.extend(parked.pop_front());
        }
        evicted
    }

    /// Disposes of a decoder that [`Self::park`] has evicted. No block may be locked.
    pub fn retire(&self, evicted: P) {
        (self.retire)(evicted);
    }

    /// Takes a decoder off the list, because it is about to be used or dropped.
    pub fn remove(&self, is_it: impl Fn(&P) -> bool) {
        self.parked.lock().retain(|parked| !is_it(parked));
    }

    /// Empties the list, and returns what was on it.
    pub fn evict_all(&self) -> VecDeque<P> {
        std::mem::take(&mut *self.parked.lock())
    }
}
