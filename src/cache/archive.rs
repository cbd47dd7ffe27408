//! What the cache keeps for one archive, and the way from an address to its block and chunk.

use std::collections::HashMap;
use std::ops::{Deref, Range};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::CHUNK_SIZE;
use super::checkpoints::{CheckpointStore, Keeping, Spacing};
use super::chunk::Chunk;
use super::context::Context;
use super::open_block::{Need, OpenBlock, ParkedDecoder};
use super::parking::Parking;
use crate::base::error::Result;
use crate::source::Source;

/// An archive that is attached to a cache: its [`Context`], to which it dereferences, and its open blocks.
///
/// Dropping it frees its chunks and decoders.
pub(super) struct CachedArchive {
    context: Arc<Context>,
    parking: Arc<Parking<ParkedDecoder>>,
    /// Whether its one prefetch has been started.
    pub is_prefetched: AtomicBool,
    /// The blocks' source, once one has been opened.
    source: OnceLock<Source>,
    /// Set once its long LZMA streams are to have checkpoints.
    keeping: OnceLock<Keeping>,
    /// The blocks that have been read, by index. Those of one chunk are here only while they are
    /// decoded.
    open: Mutex<HashMap<usize, Arc<OpenBlock>>>,
}

/// The part of a range of addresses that lies in one chunk.
pub(super) struct ChunkSlice {
    pub block: usize,
    pub block_range: Range<u64>,
    /// The address at which the chunk starts.
    pub chunk: u64,
    pub range: Range<u64>,
}

impl ChunkSlice {
    /// Whether the block has only this chunk.
    pub fn is_in_small_block(&self) -> bool {
        self.block_range.end - self.block_range.start <= CHUNK_SIZE
    }
}

impl CachedArchive {
    pub fn new(context: Context, parking: Arc<Parking<ParkedDecoder>>) -> Self {
        Self {
            context: Arc::new(context),
            parking,
            is_prefetched: false.into(),
            source: OnceLock::new(),
            keeping: OnceLock::new(),
            open: Mutex::default(),
        }
    }

    /// The same blocks as another archive of the same cache, with no chunks, checkpoints or known damage.
    pub fn afresh(&self) -> Self {
        let context = Context::new(self.cache.clone(), self.decoding.clone(), self.blocks.clone());
        Self::new(context, self.parking.clone())
    }

    /// Whether the blocks' source is known to be cheap to read.
    ///
    /// The first block that is opened tells. Until then it is not, as asking a block may read the source.
    pub fn has_cheap_source(&self) -> bool {
        self.source.get().is_some_and(Source::is_cheap)
    }

    /// Whether a block's packed bytes are known to be cheap to read, as they are once an outer archive has them.
    pub fn has_cheap_bytes(&self, block: usize) -> bool {
        self.source.get().is_some_and(|source| {
            source.is_cheap()
                || self.blocks.extent(block).is_some_and(|extent| source.is_cheap_to_read(extent))
        })
    }

    /// The address at which the last block ends.
    pub fn end(&self) -> u64 {
        self.blocks.count().checked_sub(1).map_or(0, |last| self.blocks.range(last).end)
    }

    /// The block that holds `address`, by binary search.
    pub fn block_at(&self, address: u64) -> Option<usize> {
        let (mut low, mut high) = (0, self.blocks.count());
        while low < high {
            let middle = low + (high - low) / 2;
            if self.blocks.range(middle).end <= address { low = middle + 1 } else { high = middle }
        }
        (low < self.blocks.count()).then_some(low)
    }

    /// Cuts `range` at chunk boundaries. It stops where the addresses end.
    pub fn slices(&self, mut range: Range<u64>) -> impl Iterator<Item = ChunkSlice> {
        std::iter::from_fn(move || {
            if range.is_empty() {
                return None;
            }
            let block = self.block_at(range.start)?;
            let block_range = self.blocks.range(block);
            let chunk = block_range.start + (range.start - block_range.start) / CHUNK_SIZE * CHUNK_SIZE;
            let within = range.start..range.end.min(block_range.end).min(chunk + CHUNK_SIZE);
            range.start = within.end;
            Some(ChunkSlice { block, block_range, chunk, range: within })
        })
    }

    /// The state of a block, if it is open already.
    pub fn if_open(&self, index: usize) -> Option<Arc<OpenBlock>> {
        self.open.lock().get(&index).cloned()
    }

    /// The state of a block. The first call opens it, which may read the source.
    pub fn open_block(&self, index: usize) -> Result<Arc<OpenBlock>> {
        if let Some(open) = self.if_open(index) {
            return Ok(open);
        }
        let opened = Arc::new(OpenBlock::new(index, self.context.clone(), self.parking.clone())?);
        self.source.get_or_init(|| opened.block.source.clone());
        if let Some(keeping) = self.keeping.get() {
            opened.keep_checkpoints(keeping);
        }
        Ok(self.open.lock().entry(index).or_insert(opened).clone())
    }

    /// The blocks that are long enough for checkpoints.
    pub fn long_blocks(&self) -> impl Iterator<Item = usize> {
        (0..self.blocks.count()).filter(|&block| {
            let range = self.blocks.range(block);
            Spacing::is_long(range.end - range.start)
        })
    }

    /// See [`super::Decoded::keep_checkpoints`].
    pub fn keep_checkpoints(&self, store: Option<Arc<dyn CheckpointStore>>) {
        // In memory they would be of no use to an archive that is never decoded twice.
        if store.is_none()
            && self.end() <= self.cache.store.limit().saturating_add(self.cache.store.spill_room())
        {
            return;
        }
        let keeping = self.keeping.get_or_init(|| Keeping { store, cache: self.cache.clone() });
        let open: Vec<_> = self.open.lock().values().cloned().collect();
        for block in open {
            block.keep_checkpoints(keeping);
        }
    }

    /// The slice's chunk, from the store or else from a decoder.
    pub fn chunk(&self, slice: &ChunkSlice) -> Result<Chunk> {
        self.cache.store.get(self.key(slice.chunk)).map_or_else(|| self.decode(slice, Need::Always), Ok)
    }

    /// Decodes the slice's chunk, which was not in the store a moment ago.
    pub fn decode(&self, slice: &ChunkSlice, need: Need<'_>) -> Result<Chunk> {
        let chunk = self.open_block(slice.block)?.chunk(slice.chunk - slice.block_range.start, need);
        // A block of one chunk has nothing worth remembering, and a zip may have millions.
        if slice.is_in_small_block() {
            self.open.lock().remove(&slice.block);
        }
        chunk
    }
}

impl Deref for CachedArchive {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}
