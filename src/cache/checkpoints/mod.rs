//! Restart points inside LZMA streams: when they are taken, and how they are checked.
//!
//! A *checkpoint* holds a decoder's state and window, which is too much to keep many in memory. A decoder
//! takes one as it passes a place that [`spacing`] allows. It goes to the archive's [`store`] at once, with
//! the [`evidence`] so far, and is read back only when a decoder is to start there.
//!
//! Invariants:
//!
//! - A checkpoint is kept only once the CRCs of all the chunks that use its window are known. Whatever a
//!   decoder gives is compared with those before it is served.
//! - An xz block's own check covers what is reached through a checkpoint too: see [`Evidence`].
//! - No damage is recorded on the word of a decoder that works with checkpoints. If it fails or disagrees,
//!   the block's checkpoints are *distrusted* and discarded, and liblzma decodes it again from its start.
//! - A checkpoint that cannot be read back is dropped by itself.

mod evidence;
mod spacing;
mod store;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

pub use spacing::Spacing;
pub use store::{CheckpointStore, Keeping, Locator};

use super::CHUNK_SIZE;
use super::checks::PartialCrc;
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::Result;
use crate::codec::lzma::CHECKPOINT_GRID;
use crate::codec::{Recorder, Restart, Restarts};
use crate::graph::Block;
use evidence::Evidence;
use store::Kept;

// So a decoder that starts at a checkpoint has little to throw away before its first chunk.
const _: () = assert!(CHECKPOINT_GRID == CHUNK_SIZE);

/// The checkpoints of one block.
pub struct Checkpoints {
    keeping: Keeping,
    /// Stands for the block in the store.
    key: u64,
    size: u64,
    /// The block's dictionary resets.
    restarts: Restarts,
    spacing: Spacing,
    /// `None` once they are distrusted.
    state: Mutex<Option<State>>,
}

struct State {
    /// By their decoded offset.
    points: BTreeMap<u64, Point>,
    /// Those that wait for the CRCs of their chunks, each with the place of the last use of its window.
    waiting: Vec<(Restart, Restart)>,
    evidence: Evidence,
    /// Set once there was no room for one, so that no more are taken in vain.
    is_full: bool,
}

/// A checkpoint that is kept.
#[derive(Clone)]
struct Point {
    place: Place,
    state: Kept,
}

/// Where a checkpoint is.
#[derive(Clone, Copy)]
pub struct Place {
    pub decoded: u64,
    pub packed: u64,
    /// The packed offset from which no match uses its window.
    pub reach: u64,
}

impl Checkpoints {
    /// Lists what the store has for a block of `size` bytes. `None` if the block is to have no checkpoints.
    pub fn of(block: &Block, size: u64, restarts: &Restarts, keeping: &Keeping) -> Option<Self> {
        let spacing = Spacing::of(block, size, restarts, keeping.capacity())?;
        let (digest, mut key) = (block.checkpoint_digest(), crc64fast::Digest::new());
        key.write(format!("{} {:?} {digest:?}", block.graph, block.packed).as_bytes());
        let evidence = Evidence::new(digest.as_ref());
        let (key, mut state) =
            (key.sum64(), State { points: BTreeMap::new(), waiting: Vec::new(), evidence, is_full: false });
        for (summary, locator) in keeping.store.as_ref().map(|store| store.list(key)).unwrap_or_default() {
            if let Err(error) = state.add_record(Bytes(&summary), locator, size) {
                log::info!("a restart point is not used: {error}");
            }
        }
        let (keeping, restarts) = (keeping.clone(), restarts.clone());
        Some(Self { keeping, key, size, restarts, spacing, state: Mutex::new(Some(state)) })
    }

    pub fn is_trusted(&self) -> bool {
        self.state.lock().is_some()
    }

    /// The offset of the last checkpoint at or before `offset`.
    pub fn at_or_before(&self, offset: u64) -> Option<u64> {
        self.state.lock().as_ref()?.points.range(..=offset).next_back().map(|(offset, _)| *offset)
    }

    /// The offset of the first checkpoint past `offset`.
    pub fn next_after(&self, offset: u64) -> Option<u64> {
        self.state.lock().as_ref()?.points.range(offset + 1..).next().map(|(offset, _)| *offset)
    }

    pub fn places(&self) -> Vec<Place> {
        self.state.lock().iter().flat_map(|state| state.points.values()).map(|point| point.place).collect()
    }

    /// Fetches the checkpoint at `offset`. If that fails, it is gone afterwards.
    pub fn load(&self, offset: u64) -> Option<Restart> {
        let Point { place, state } = self.state.lock().as_ref()?.points.get(&offset)?.clone();
        let Some(state) = self.keeping.read(&state).filter(|state| !state.is_empty()) else {
            self.state.lock().as_mut()?.points.remove(&offset);
            return None;
        };
        Some(Restart { decoded: offset, packed: place.packed, state, verified: false })
    }

    /// Judges what a decoder has given from `offset` on, and how it has `ended`, if it has. `partials` are
    /// the archive's own checks of that.
    ///
    /// If it returns false, the checkpoints are distrusted, and the decoder and its bytes must be dropped.
    pub fn accept(
        &self,
        offset: u64,
        bytes: &[u8],
        ended: &Option<Result<()>>,
        partials: &[PartialCrc],
    ) -> bool {
        let (end, mut guard) = (offset + bytes.len() as u64, self.state.lock());
        let Some(state) = guard.as_mut() else { return false };
        let has_checks = partials.iter().map(PartialCrc::len).sum::<u64>() == bytes.len() as u64;
        if matches!(ended, Some(Err(_)))
            || partials.iter().any(PartialCrc::fails_by_itself)
            || (offset.is_multiple_of(CHUNK_SIZE)
                && !state.evidence.admit(offset, bytes, ended.is_some(), has_checks))
        {
            *guard = None;
            drop(guard);
            log::info!(
                "data at offset {offset} fails a check, so its block is decoded again without restart points"
            );
            if let Some(store) = &self.keeping.store {
                store.discard();
            }
            return false;
        }
        let ready: Vec<_> = state.waiting.extract_if(.., |(_, reach)| reach.decoded <= end).collect();
        // Later mounts are to know that the digest has passed.
        let has_last_news = ended.is_some() && !state.points.is_empty() && state.evidence.has_news();
        drop(guard);
        if has_last_news && ready.is_empty() {
            self.append(None, &[]);
        }
        for (Restart { decoded, packed, state, .. }, reach) in ready {
            self.keep(Place { decoded, packed, reach: reach.packed }, state);
        }
        true
    }

    /// Takes over what is known of the chunks of `old`, a block with the same bytes.
    pub fn inherit_evidence(&self, old: &Self) {
        if let (Some(old), Some(new)) = (&*old.state.lock(), &mut *self.state.lock()) {
            new.evidence.inherit(&old.evidence);
        }
    }

    /// Keeps a checkpoint, in the store if that takes it, or else in memory.
    pub fn keep(&self, place: Place, state: Arc<[u8]>) {
        let len = state.len();
        let stored = self.append(Some(place), &state).map(Kept::Stored);
        let (kept, mut guard) = (stored.or_else(|| self.keeping.hold(state)), self.state.lock());
        let Some(state) = guard.as_mut() else { return };
        match kept {
            Some(kept) => {
                log::debug!("a restart point of {len} bytes is kept at offset {}", place.decoded);
                state.points.insert(place.decoded, Point { place, state: kept });
            }
            None => state.is_full = true,
        }
    }

    /// Adds a record to the store. Its summary is the new evidence, and then the place if there is one.
    fn append(&self, place: Option<Place>, state: &[u8]) -> Option<Locator> {
        let (store, mut summary) = (self.keeping.store.as_ref()?, Vec::new());
        self.state.lock().as_mut()?.evidence.encode_news(&mut summary);
        if let Some(Place { decoded, packed, reach }) = place {
            summary.put_varint(decoded).put_varint(packed).put_varint(reach);
        }
        let appended = store.append(self.key, &summary, state);
        appended.inspect_err(|error| log::debug!("a restart point is not in the index: {error}")).ok()
    }
}

impl State {
    /// Takes in what [`Checkpoints::append`] has written for a block of `size` bytes.
    fn add_record(&mut self, mut summary: Bytes<'_>, locator: Locator, size: u64) -> Result<()> {
        self.evidence.merge(&mut summary)?;
        if !summary.is_empty() {
            let mut offset = || checked_sum(summary.varint()?, 0);
            let place = Place { decoded: offset()?, packed: offset()?, reach: offset()? };
            if place.decoded < size {
                self.points.insert(place.decoded, Point { place, state: Kept::Stored(locator) });
            }
        }
        Ok(())
    }
}

impl Recorder for Checkpoints {
    fn room_at(&self, place: &Restart) -> Option<u64> {
        let (offset, guard) = (place.decoded, self.state.lock());
        let State { points, waiting, is_full, .. } = guard.as_ref()?;
        // One that waits nearby was finished in this very step.
        if *is_full || waiting.iter().any(|(_, reach)| reach.decoded.abs_diff(offset) <= CHUNK_SIZE) {
            return None;
        }
        let before = points.range(..=offset).next_back().map(|(_, point)| point);
        let last = self.restarts.at_or_before(offset).unwrap_or_default().decoded;
        let last = last.max(before.map_or(0, |point| point.place.decoded));
        let next = points.range(offset..).next().map_or(self.size, |(offset, _)| *offset);
        let next = next.min(self.restarts.next_after(offset).unwrap_or(u64::MAX));
        let is_paid_for = |point: &Point| {
            self.spacing.is_paid_for(point.state.len(), place.packed.saturating_sub(point.place.packed))
        };
        if !self.spacing.is_far(offset - last, next.saturating_sub(offset)) || !before.is_none_or(is_paid_for)
        {
            return None;
        }
        self.spacing.allowance.checked_sub(points.values().map(|point| point.state.len()).sum())
    }

    fn record(&self, point: Restart, reach: Restart) {
        if let Some(state) = self.state.lock().as_mut() {
            state.waiting.push((point, reach));
        }
    }
}
