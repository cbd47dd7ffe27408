//! Keeps the chunks out of the spill file that a reader of everything has finished with.
//!
//! Such a reader knows beforehand which addresses it wants. A chunk whose wanted bytes have all been read is
//! dropped when it is evicted. So reading in order spills nothing, and any other order still costs one decode.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::{CHUNK_SIZE, Decoded};

/// One pass over some of an archive's addresses, by any number of threads.
pub struct SinglePass<'a> {
    decoded: &'a Decoded,
    /// The addresses that will be read, ordered and disjoint.
    wanted: Vec<Range<u64>>,
    /// How many wanted bytes are left in each chunk that has been partly read, by its address.
    unread: Mutex<HashMap<u64, u64>>,
}

impl<'a> SinglePass<'a> {
    /// Begins a pass over `wanted`, whose ranges are either equal or disjoint.
    pub fn new(decoded: &'a Decoded, mut wanted: Vec<Range<u64>>) -> Self {
        wanted.sort_unstable_by_key(|range| range.start);
        wanted.dedup();
        Self { decoded, wanted, unread: Mutex::default() }
    }

    /// Has other threads decode the front of `range`, but no more than stays in memory until it is read.
    pub fn read_ahead(&self, range: Range<u64>) {
        let room = self.decoded.0.cache.store.limit() / 3;
        self.decoded.read_ahead(range.start..range.end.min(range.start.saturating_add(room)), u64::MAX);
    }

    /// Notes that `range` has been read.
    pub fn note_read(&self, range: Range<u64>) {
        let archive = &self.decoded.0;
        for slice in archive.slices(range).filter(|slice| !slice.is_in_small_block()) {
            let chunk = slice.chunk..slice.block_range.end.min(slice.chunk + CHUNK_SIZE);
            let mut unread = self.unread.lock();
            let left = unread.entry(slice.chunk).or_insert_with(|| self.wanted_bytes(&chunk));
            *left = left.saturating_sub(slice.range.end - slice.range.start);
            if *left == 0 {
                unread.remove(&slice.chunk);
                archive.cache.store.exempt_from_spill(archive.key(slice.chunk));
            }
        }
    }

    /// How many of these addresses are wanted.
    fn wanted_bytes(&self, chunk: &Range<u64>) -> u64 {
        let from_first = &self.wanted[self.wanted.partition_point(|range| range.end <= chunk.start)..];
        let overlapping = from_first.iter().take_while(|range| range.start < chunk.end);
        overlapping.map(|range| range.end.min(chunk.end).saturating_sub(range.start.max(chunk.start))).sum()
    }
}
