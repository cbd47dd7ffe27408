//! One archive's decoded bytes, by address: what the layers above see of the cache.

use std::ops::Range;
use std::sync::Arc;

use super::archive::{CachedArchive, ChunkSlice};
use super::carry::{CopiedRange, Samples, carry};
use super::checkpoints::CheckpointStore;
use super::chunk::{Chunk, copy_range};
use super::open_block::Need;
use super::pattern::Prediction;
use super::read_ahead::ReadAhead;
use super::{Blocks, CHUNK_SIZE, Check, Proofs};
use crate::base::error::{Error, Result};
use crate::codec::Restarts;

/// Reads one archive's decoded bytes by address.
///
/// It is cheap to clone. When the last clone goes, so do its chunks and decoders.
#[derive(Clone)]
pub struct Decoded(pub(super) Arc<CachedArchive>, pub(super) Arc<ReadAhead>);

impl Decoded {
    pub fn blocks(&self) -> &dyn Blocks {
        &*self.0.blocks
    }

    /// Another reader of the same blocks, which has nothing cached and so reads the source as it is now.
    pub fn afresh(&self) -> Self {
        Self(Arc::new(self.0.afresh()), self.1.clone())
    }

    /// Whether any of its chunks is in memory or spilled.
    pub fn has_chunks(&self) -> bool {
        self.0.slices(0..self.end()).any(|slice| self.0.has_chunk(slice.chunk))
    }

    /// The address at which the last block ends.
    pub fn end(&self) -> u64 {
        self.0.end()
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
        self.check_known_damage(&range)?;
        let count = self.copy_out(&range, out)?;
        if self.waits_for_digest(&range) {
            self.verify(range.clone())?;
        }
        // Decoding may have found new damage.
        self.check_known_damage(&range)?;
        Ok(count)
    }

    /// Appends the bytes of `range` to `out` even if they fail their checksum, as long as they decode.
    ///
    /// This is for an inner archive. Its own checksums can tell which of its files the damage has hit.
    pub fn read_unverified(&self, range: Range<u64>, out: &mut Vec<u8>) -> Result<()> {
        if self.copy_out(&range, out)? < range.end - range.start {
            self.check_known_damage(&range)?;
            return Err(Error::truncated("the archive is cut short"));
        }
        Ok(())
    }

    /// Whether only a checksum of several files covers `range`, which reading one of them whole would not complete.
    fn waits_for_digest(&self, range: &Range<u64>) -> bool {
        let is_shared =
            self.block_at(range.start).is_some_and(|block| self.0.blocks.has_shared_checksum(block));
        is_shared && self.check_at(range.start).is_none()
    }

    /// Appends as much of `range` to `out` as decodes, and returns how much. Damage is recorded, but is no error.
    fn copy_out(&self, range: &Range<u64>, out: &mut Vec<u8>) -> Result<u64> {
        let before = out.len();
        // Going over all of a small file's chunks verifies it before any of it is served.
        for slice in self.0.slices(self.widen_to_small_files(range)) {
            let offset =
                |address: u64| (address.clamp(slice.range.start, slice.range.end) - slice.chunk) as usize;
            let within = offset(range.start)..offset(range.end);
            let len = match self.0.cache.store.read(self.0.key(slice.chunk), within.clone(), out) {
                Some(len) => len,
                None => copy_range(&self.decode_slice(&slice)?, within, out),
            };
            if slice.range == slice.block_range && *range == slice.range {
                // This read took a whole block of one chunk. The kernel caches it now, and it is quick
                // to decode again.
                self.0.cache.store.demote(self.0.key(slice.chunk));
            }
            if slice.chunk + (len as u64) < slice.range.end {
                break;
            }
        }
        Ok((out.len() - before) as u64)
    }

    /// Decodes the chunk of `slice` for a read.
    fn decode_slice(&self, slice: &ChunkSlice) -> Result<Chunk> {
        self.0.decode(slice, Need::Always).inspect_err(|error| self.note_failure(slice.block, error))
    }

    /// Records `block` as damaged if reading it has failed with `error` because it cannot even be opened.
    ///
    /// No decoder has run then, so nothing else records it.
    pub fn note_failure(&self, block: usize, error: &Error) {
        if error.is_damage() && self.0.blocks.block(block).is_err() {
            self.mark_damaged(self.0.blocks.range(block), error.clone());
        }
    }

    /// Extends `range` over the whole of a file of up to [`CHUNK_SIZE`] bytes at either of its ends.
    fn widen_to_small_files(&self, range: &Range<u64>) -> Range<u64> {
        let small_file_at = |address: u64| {
            self.check_at(address).filter(|check| check.range.end - check.range.start <= CHUNK_SIZE)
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

    /// Whether reading `range` takes next to no decoding: each chunk is stored, or is a whole block in
    /// a source that is cheap to read.
    pub fn is_cheap_to_read(&self, range: Range<u64>) -> bool {
        self.0.slices(self.widen_to_small_files(&range)).all(|slice| {
            (slice.is_in_small_block() && self.0.has_cheap_bytes(slice.block))
                || self.0.cache.store.contains(self.0.key(slice.chunk))
        })
    }

    /// Fails if `range` is known to be damaged. It decodes nothing.
    pub fn check_known_damage(&self, range: &Range<u64>) -> Result<()> {
        self.0.damage.read().check(range)
    }

    /// The parts of `range` that are known to be damaged, each with the reason.
    pub fn damage_within(&self, range: &Range<u64>) -> Vec<(Range<u64>, Error)> {
        self.0.damage.read().within(range)
    }

    /// Makes reads of `range` fail, for damage that was not found by decoding it here.
    pub fn mark_damaged(&self, range: Range<u64>, error: Error) {
        self.0.damage.write().add(range, error);
    }

    /// What is known to be sound of the packed bytes.
    pub fn proofs(&self) -> &Proofs {
        &self.0.proofs
    }

    /// The start and the bytes of the chunk that holds `address`, for a scan.
    ///
    /// The chunk is empty or short where the addresses end or the block breaks, and no checksum may
    /// have vouched for it yet.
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

    /// A block's shared list of restart points, to save them in an index or to add those of one.
    pub fn restarts(&self, block: usize) -> Result<Restarts> {
        Ok(self.0.open_block(block)?.starts.restarts.clone())
    }

    /// Whether any block is long enough for checkpoints. This reads nothing.
    pub fn has_long_blocks(&self) -> bool {
        self.0.long_blocks().next().is_some()
    }

    /// Whether any such block is an LZMA stream.
    pub fn has_long_lzma_blocks(&self) -> bool {
        let is_lzma =
            |block| self.0.blocks.block(block).is_ok_and(|block| block.checkpoint_dictionary().is_some());
        self.0.long_blocks().any(is_lzma)
    }

    /// Has long LZMA streams take checkpoints from now on, and use those of `store`. Before, liblzma decodes them.
    ///
    /// With no store they are kept in memory, and only if the cache cannot hold the whole archive.
    pub fn keep_checkpoints(&self, store: Option<Arc<dyn CheckpointStore>>) {
        self.0.keep_checkpoints(store);
    }

    /// Takes over the checkpoints of `old` that stay good, given what a save has copied from it, and the
    /// `samples` of what it has coded.
    pub fn inherit_checkpoints(&self, old: &Self, copies: Vec<CopiedRange>, samples: &Samples) {
        carry(&old.0, &self.0, copies, samples);
    }

    /// Has other threads decode the front of `range`.
    ///
    /// `run_length` is how many bytes the caller has read in order so far. The more, the further they go.
    pub fn read_ahead(&self, range: Range<u64>, run_length: u64) {
        self.1.request(&self.0, range.start..range.end.min(self.0.end()), run_length);
    }

    /// Has other threads decode what a reader is predicted to want.
    pub fn prepare_for(&self, prediction: Prediction) {
        if prediction.is_scattered {
            self.1.prefetch(&self.0);
        }
        if let Some(next) = prediction.next {
            self.read_ahead(next, prediction.run_length);
        }
    }
}
