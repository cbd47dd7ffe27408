//! One archive's decoded bytes, by address: what the layers above see of the cache.

use std::ops::Range;
use std::sync::Arc;

use super::archive::CachedArchive;
use super::carry::{CopiedRange, Samples, carry};
use super::checkpoints::CheckpointStore;
use super::chunk::{Chunk, copy_range};
use super::open_block::Need;
use super::pattern::Prediction;
use super::read_ahead::ReadAhead;
use super::{Blocks, CHUNK_SIZE, Check, UNKNOWN_END};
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
        for slice in self.0.slices(self.widen_to_small_files(&range)) {
            let offset =
                |address: u64| (address.clamp(slice.range.start, slice.range.end) - slice.chunk) as usize;
            let within = offset(range.start)..offset(range.end);
            let len = match self.0.cache.store.read(self.0.key(slice.chunk), within.clone(), out) {
                Some(len) => len,
                None => copy_range(&self.0.decode(&slice, Need::Always)?, within, out),
            };
            if slice.range == slice.block_range && range == slice.range {
                // This read took a whole block of one chunk. The kernel caches it now, and it is quick
                // to decode again.
                self.0.cache.store.demote(self.0.key(slice.chunk));
            }
            if slice.chunk + (len as u64) < slice.range.end {
                break;
            }
        }
        // Decoding may have found new damage.
        self.0.damage.read().check(&range)?;
        Ok((out.len() - before) as u64)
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

    /// Makes reads of `range` fail, for a format that has run a checksum of its own.
    pub fn mark_damaged(&self, range: Range<u64>, error: Error) {
        self.0.damage.write().add(range, error);
    }

    /// Runs every checksum that `range` depends on, though they may cover far more.
    ///
    /// A save calls this for what it has read: it must not give damaged bytes a new checksum.
    pub fn verify(&self, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        // The checks in between lie wholly in `range`, so reading it has run them.
        for address in [range.start, range.end - 1] {
            let Some(block) = self.block_at(address) else { continue };
            let whole = self.0.blocks.range(block);
            let needed = match self.check_at(address) {
                // Reading has verified these already.
                _ if whole.end - whole.start <= CHUNK_SIZE => continue,
                Some(check) if check.range.end - check.range.start <= CHUNK_SIZE => continue,
                Some(check) if self.0.open_block(block)?.findings.is_fully_checked(&check) => continue,
                Some(check) => check.range,
                // With no check of its own, it relies on one at the end of its block.
                None if whole.end == UNKNOWN_END || self.0.open_block(block)?.findings.has_ended() => {
                    continue;
                }
                None => whole.end - 1..whole.end,
            };
            for slice in self.0.slices(needed) {
                self.0.chunk(&slice)?;
            }
        }
        self.check_known_damage(&range)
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
