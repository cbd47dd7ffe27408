//! One archive's decoded bytes, by address.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, RwLock};

use super::checks::Damage;
use super::open_block::{Need, OpenBlock};
use super::store::{Chunk, Key, copy_part};
use super::{Blocks, CHUNK, Check, OPEN_END, Shared};
use crate::base::error::{Error, Result};
use crate::codec::Restarts;

/// Cheap to clone. When the last clone goes, so do its chunks and decoders.
#[derive(Clone)]
pub struct Decoded(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub cache: Arc<Shared>,
    pub blocks: Arc<dyn Blocks>,
    pub damage: RwLock<Damage>,
    pub is_swept: AtomicBool,
    id: u64,
    open: Mutex<HashMap<usize, Arc<OpenBlock>>>,
}

/// The part of a range of addresses that lies in one chunk.
pub(super) struct Slice {
    pub block: usize,
    pub block_range: Range<u64>,
    /// The address at which the chunk starts.
    pub chunk: u64,
    pub range: Range<u64>,
}

impl Decoded {
    pub(super) fn new(cache: Arc<Shared>, id: u64, blocks: Arc<dyn Blocks>) -> Self {
        Self(Arc::new(Inner {
            cache,
            blocks,
            damage: RwLock::default(),
            is_swept: false.into(),
            id,
            open: Mutex::default(),
        }))
    }

    pub fn blocks(&self) -> &dyn Blocks {
        &*self.0.blocks
    }

    /// The block that holds `address`.
    pub fn block_at(&self, address: u64) -> Option<usize> {
        self.0.block_at(address)
    }

    /// Appends the bytes of `range` to `out`, or fails.
    pub fn read(&self, range: Range<u64>, out: &mut Vec<u8>) -> Result<()> {
        if self.read_up_to(range.clone(), out)? < range.end - range.start {
            return Err(Error::truncated("the archive is cut short"));
        }
        Ok(())
    }

    /// Appends the bytes of `range` to `out`, fewer where the addresses end. Returns how many.
    pub fn read_up_to(&self, range: Range<u64>, out: &mut Vec<u8>) -> Result<u64> {
        self.0.damage.read().check(&range)?;
        let before = out.len();
        // Going over all of a small file's chunks verifies it before any of it is served.
        for slice in self.0.slices(self.with_small_files(&range)) {
            let within =
                |address: u64| (address.clamp(slice.range.start, slice.range.end) - slice.chunk) as usize;
            let part = within(range.start)..within(range.end);
            let len = match self.0.cache.store.read(self.0.key(slice.chunk), part.clone(), out) {
                Some(len) => len,
                None => copy_part(&self.0.decode(&slice, Need::Anyway)?, part, out),
            };
            if slice.range == slice.block_range && range == slice.range {
                // The kernel has all of it now, and it is quick to decode again.
                self.0.cache.store.demote(self.0.key(slice.chunk));
            }
            if slice.chunk + (len as u64) < slice.range.end {
                break;
            }
        }
        self.0.damage.read().check(&range)?;
        Ok((out.len() - before) as u64)
    }

    fn with_small_files(&self, range: &Range<u64>) -> Range<u64> {
        let small_file_at = |address: u64| {
            self.check_at(address).filter(|check| check.range.end - check.range.start <= CHUNK)
        };
        if range.is_empty() {
            return range.clone();
        }
        let first = small_file_at(range.start).map_or(range.start..range.start, |check| check.range);
        if range.end <= first.end {
            return first;
        }
        first.start..small_file_at(range.end - 1).map_or(range.end, |check| check.range.end)
    }

    /// The check that covers `address`.
    pub fn check_at(&self, address: u64) -> Option<Check> {
        self.0.blocks.checks(self.block_at(address)?, address..address + 1).pop()
    }

    /// Whether reading `range` takes next to no decoding.
    pub fn is_at_hand(&self, range: Range<u64>) -> bool {
        self.0.slices(self.with_small_files(&range)).all(|slice| {
            slice.block_range.end - slice.block_range.start <= CHUNK
                || self.0.cache.store.contains(self.0.key(slice.chunk))
        })
    }

    /// Fails if `range` is known to be damaged. It decodes nothing.
    pub fn check_known_damage(&self, range: &Range<u64>) -> Result<()> {
        self.0.damage.read().check(range)
    }

    /// Runs every checksum that `range` depends on, though they may cover far more.
    ///
    /// A save calls this for what it has read: it must not give damaged bytes a new checksum.
    pub fn verify(&self, range: Range<u64>) -> Result<()> {
        for address in
            [range.start, range.end.saturating_sub(1)].into_iter().filter(|address| range.contains(address))
        {
            let Some(block) = self.block_at(address) else { continue };
            let whole = self.0.blocks.range(block);
            let needed = match self.check_at(address) {
                // Reading has verified these already.
                _ if whole.end - whole.start <= CHUNK => continue,
                Some(check) if check.range.end - check.range.start <= CHUNK => continue,
                Some(check) if self.0.open_block(block)?.has_tallied(&check) => continue,
                Some(check) => check.range,
                // With no check of its own, it relies on one at the end of its block.
                None if whole.end == OPEN_END || self.0.open_block(block)?.has_ended() => continue,
                None => whole.end - 1..whole.end,
            };
            self.0.slices(needed).try_for_each(|slice| self.0.chunk(&slice).map(drop))?;
        }
        self.check_known_damage(&range)
    }

    /// For a scan: the chunk that holds `address`, and where it starts. It is empty or short
    /// where the addresses end or the block breaks, and no checksum may have vouched for it yet.
    pub fn unverified_chunk(&self, address: u64) -> Result<(u64, Arc<Vec<u8>>)> {
        let Some(slice) = self.0.slices(address..address + 1).next() else {
            return Ok((address, Chunk::default()));
        };
        self.0.chunk(&slice).map(|chunk| (slice.chunk, chunk))
    }

    /// The lowest address that is known to be damaged, and how.
    pub fn first_damage(&self) -> Option<(u64, Error)> {
        self.0.damage.read().first()
    }

    /// A block's restart points: to keep them, or to add those that were kept.
    pub fn restarts(&self, block: usize) -> Result<Restarts> {
        Ok(self.0.open_block(block)?.restarts.clone())
    }

    /// Has other threads decode the front of `range`, as far as the reader's `streak` justifies.
    ///
    /// `streak` is how many bytes the caller has read in order so far.
    pub fn read_ahead(&self, range: Range<u64>, streak: u64) {
        self.0.cache.ahead.request(&self.0, range.start..range.end.min(self.0.end()), streak);
    }

    pub fn threads_reading_ahead(&self) -> usize {
        self.0.cache.ahead.busy()
    }

    /// Notes that files are being read in no order, so that any of them may be next.
    pub fn read_around(&self) {
        self.0.cache.ahead.sweep(&self.0);
    }
}

impl Inner {
    pub fn key(&self, address: u64) -> Key {
        Key { archive: self.id, address }
    }

    pub fn end(&self) -> u64 {
        self.blocks.count().checked_sub(1).map_or(0, |last| self.blocks.range(last).end)
    }

    pub fn block_at(&self, address: u64) -> Option<usize> {
        let (mut low, mut high) = (0, self.blocks.count());
        while low < high {
            let middle = low + (high - low) / 2;
            if self.blocks.range(middle).end <= address { low = middle + 1 } else { high = middle }
        }
        (low < self.blocks.count()).then_some(low)
    }

    pub fn slices(&self, mut range: Range<u64>) -> impl Iterator<Item = Slice> {
        std::iter::from_fn(move || {
            let block = self.block_at(range.start).filter(|_| !range.is_empty())?;
            let block_range = self.blocks.range(block);
            let chunk = block_range.start + (range.start - block_range.start) / CHUNK * CHUNK;
            let part = range.start..range.end.min(block_range.end).min(chunk + CHUNK);
            range.start = part.end;
            Some(Slice { block, block_range, chunk, range: part })
        })
    }

    pub fn open_block(&self, block: usize) -> Result<Arc<OpenBlock>> {
        if let Some(open) = self.open.lock().get(&block) {
            return Ok(open.clone());
        }
        let opened = Arc::new(OpenBlock::new(block, self.blocks.range(block), self.blocks.block(block)?));
        Ok(self.open.lock().entry(block).or_insert(opened).clone())
    }

    fn chunk(self: &Arc<Self>, slice: &Slice) -> Result<Chunk> {
        self.cache.store.get(self.key(slice.chunk)).map_or_else(|| self.decode(slice, Need::Anyway), Ok)
    }

    /// For a chunk that was not in the store a moment ago.
    pub fn decode(self: &Arc<Self>, slice: &Slice, need: Need<'_>) -> Result<Chunk> {
        let chunk = self.open_block(slice.block)?.chunk(self, slice.chunk - slice.block_range.start, need);
        // A block of one chunk has nothing worth remembering, and a zip may have millions.
        if slice.block_range.end - slice.block_range.start <= CHUNK {
            self.open.lock().remove(&slice.block);
        }
        chunk
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.cache.store.forget(self.id);
    }
}
