//! Bounds the decoders that wait, with their dictionaries, for a next read.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::decoded::Inner;
use super::open_block::OpenBlock;

const MOST_DECODERS: usize = 20;
const MOST_MEMORY: u64 = 288 << 20;
/// However large they are, so that comparing two files does not restart both for each read.
const ALWAYS_KEPT: usize = 2;

pub struct Parked {
    pub archive: Weak<Inner>,
    pub block: Weak<OpenBlock>,
    pub cursor: u64,
    pub memory: u64,
}

impl Parked {
    fn is(&self, block: &Arc<OpenBlock>, cursor: u64) -> bool {
        self.cursor == cursor && std::ptr::eq(self.block.as_ptr(), &**block)
    }
}

/// Longest parked first.
pub struct Parking {
    lot: Mutex<VecDeque<Parked>>,
    memory_limit: u64,
}

impl Parking {
    /// `available` lowers the limit on the decoders' memory.
    pub fn new(available: u64) -> Self {
        Self { lot: Mutex::default(), memory_limit: MOST_MEMORY.min(available) }
    }

    /// Drops every decoder, to make room for one that is needed now. Returns whether there were any.
    pub fn clear(&self) -> bool {
        let lot = std::mem::take(&mut *self.lot.lock());
        for parked in &lot {
            if let (Some(archive), Some(block)) = (parked.archive.upgrade(), parked.block.upgrade()) {
                block.drop_cursor(&archive, parked.cursor);
            }
        }
        !lot.is_empty()
    }

    pub fn count(&self) -> usize {
        self.lot.lock().iter().filter(|parked| parked.block.strong_count() > 0).count()
    }

    /// Returns the decoders that have to make room.
    pub fn park(&self, newcomer: Parked) -> Vec<Parked> {
        let mut lot = self.lot.lock();
        lot.retain(|parked| parked.block.strong_count() > 0);
        lot.push_back(newcomer);
        let mut evicted = Vec::new();
        while lot.len() > MOST_DECODERS
            || (lot.len() > ALWAYS_KEPT
                && lot.iter().map(|parked| parked.memory).sum::<u64>() > self.memory_limit)
        {
            evicted.extend(lot.pop_front());
        }
        evicted
    }

    pub fn leave(&self, block: &Arc<OpenBlock>, cursor: u64) {
        self.lot.lock().retain(|parked| !parked.is(block, cursor));
    }
}
