//! Threads that decode what a reader is about to want.
//!
//! Work is cut at restart points and block ends, so that each thread gets a decoder of its own.
//! The threads start when there is work and end when there has been none for a while.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::CHUNK;
use super::decoded::Inner;
use super::open_block::Need;
use super::parking::Parked;
use crate::base::error::{Error, Result, catch_panic};
use crate::base::memory::has_room_for_thread;
use crate::base::parallel::available_cores;

/// Less than this is not worth waking a thread for.
const LEAST_WORK: u64 = 1 << 20;
/// A longer one is not decoded beside the one that is being read.
const LONGEST_STRETCH: u64 = 128 << 20;
/// A decoder that loses its parking place finishes its stretch first if no more than this is left.
const MOST_TO_FINISH: u64 = 64 << 20;
const MOST_FINISHING: usize = 4;
/// A scattered reader is taken to want everything once it has had this share decoded.
const SHARE_BEFORE_A_SWEEP: u64 = 8;
const MOST_READERS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Workers(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wanted: Condvar,
}

#[derive(Default)]
struct State {
    /// The most recent last.
    readers: VecDeque<Reader>,
    /// Decoders to run to the end of their stretch and then drop.
    finishing: VecDeque<Parked>,
    /// What is left to decode for a reader that keeps to no order, once nothing else is wanted.
    sweep: Option<(Weak<Inner>, Range<u64>)>,
    threads: usize,
    idle: usize,
}

/// What is decoded ahead of one reader: `position..claimed` is taken care of, up to `goal` is wanted.
struct Reader {
    archive: Weak<Inner>,
    position: Arc<AtomicU64>,
    claimed: u64,
    goal: u64,
}

impl Reader {
    fn is_at(&self, archive: &Arc<Inner>, address: u64) -> bool {
        std::ptr::eq(self.archive.as_ptr(), &**archive)
            && (self.position.load(Relaxed).saturating_sub(LEAST_WORK)..=self.goal).contains(&address)
    }
}

impl Workers {
    pub fn request(&self, archive: &Arc<Inner>, range: Range<u64>, streak: u64) {
        let room = room_ahead(archive, range.start);
        let goal = range
            .end
            .min(range.start.saturating_add(streak.saturating_mul(16).max(2 * LEAST_WORK).min(room)));
        if goal <= range.start {
            return;
        }
        let mut state = self.0.state.lock();
        let known = state.readers.iter().position(|reader| reader.is_at(archive, range.start));
        let mut reader = known.and_then(|index| state.readers.remove(index)).unwrap_or_else(|| Reader {
            archive: Arc::downgrade(archive),
            position: Arc::default(),
            claimed: range.start,
            goal: range.start,
        });
        reader.position.fetch_max(range.start, Relaxed);
        reader.claimed = reader.claimed.max(range.start);
        let grows =
            goal >= reader.goal + LEAST_WORK.min(room / 2) || (goal == range.end && goal > reader.goal);
        if grows {
            reader.goal = goal;
        }
        state.readers.push_back(reader);
        if state.readers.len() > MOST_READERS {
            state.readers.pop_front();
        }
        if grows {
            self.0.wake(&mut state);
        }
    }

    /// Decodes as much of the archive as can be kept, once, if reading so far justifies that.
    pub fn sweep(&self, archive: &Arc<Inner>) {
        let store = &archive.cache.store;
        let spills = archive.end() / archive.blocks.count().max(1) as u64 > CHUNK;
        let end = archive.end().min(store.limit() / 4 * 3 + if spills { store.spill_room() / 2 } else { 0 });
        if archive.cache.decoded_bytes.load(Relaxed) >= end / SHARE_BEFORE_A_SWEEP
            && !archive.is_swept.swap(true, Relaxed)
        {
            let mut state = self.0.state.lock();
            state.sweep = Some((Arc::downgrade(archive), 0..end));
            self.0.wake(&mut state);
        }
    }

    /// How many threads are at work.
    pub fn busy(&self) -> usize {
        let state = self.0.state.lock();
        state.threads - state.idle
    }

    /// Gets rid of a decoder, without losing its progress if that can be helped.
    pub fn retire(&self, parked: Parked) {
        let (Some(archive), Some(block)) = (parked.archive.upgrade(), parked.block.upgrade()) else { return };
        let left = block.ahead_of(parked.cursor).map_or(u64::MAX, |left| left.end - left.start);
        let worth_it = (4 * LEAST_WORK..).contains(&parked.memory)
            && left <= MOST_TO_FINISH.min(archive.cache.store.spill_room());
        let mut state = self.0.state.lock();
        if worth_it && state.finishing.len() < MOST_FINISHING {
            state.finishing.push_back(parked);
            self.0.wake(&mut state);
        } else {
            drop(state);
            block.drop_cursor(&archive, parked.cursor);
        }
    }
}

impl Shared {
    fn wake(self: &Arc<Self>, state: &mut State) {
        if state.idle > 0 {
            self.wanted.notify_one();
        } else if state.threads < available_cores().min(8) && has_room_for_thread() {
            let shared = self.clone();
            let spawned = std::thread::Builder::new().name("read-ahead".into()).spawn(move || shared.work());
            state.threads += usize::from(spawned.is_ok());
        }
    }

    /// Errors are dropped: the reader meets them again if it gets that far.
    fn work(self: Arc<Self>) {
        let mut state = self.state.lock();
        loop {
            if let Some(parked) = state.finishing.pop_front() {
                drop(state);
                let _ = catch_panic(|| finish(&parked));
                state = self.state.lock();
            } else if let Some(reader) = state.readers.iter().rfind(|reader| reader.claimed < reader.goal) {
                let (archive, start) = (reader.archive.clone(), reader.claimed);
                drop(state);
                if catch_panic(|| self.decode_next(&archive, start)).is_err() {
                    self.state.lock().readers.retain(|reader| !Weak::ptr_eq(&reader.archive, &archive));
                }
                state = self.state.lock();
            } else if let Some((archive, left)) = state.sweep.take() {
                drop(state);
                let _ = catch_panic(|| self.sweep_next(archive, left));
                state = self.state.lock();
            } else {
                state.idle += 1;
                let waited = self.wanted.wait_for(&mut state, PATIENCE);
                state.idle -= 1;
                if waited.timed_out() {
                    state.threads -= 1;
                    return;
                }
            }
        }
    }

    /// Decodes the first stretch of `left`, and leaves the rest to the next thread that is free.
    fn sweep_next(self: &Arc<Self>, weak: Weak<Inner>, left: Range<u64>) -> Result<()> {
        let archive = weak.upgrade().ok_or_else(|| Error::os(libc::ESTALE))?;
        let end = stretch_end(&archive, left.start)?.min(left.end);
        if end < left.end {
            let mut state = self.state.lock();
            state.sweep = Some((weak, end..left.end));
            self.wake(&mut state);
        }
        decode(&archive, left.start..end.min(left.start + LONGEST_STRETCH), Need::Anyway)
    }

    /// Claims the stretch at `start`, and decodes it for as long as its reader wants more.
    fn decode_next(self: &Arc<Self>, weak: &Weak<Inner>, start: u64) -> Result<()> {
        let archive = weak.upgrade().ok_or_else(|| Error::os(libc::ESTALE))?;
        let stretch_end = stretch_end(&archive, start)?;
        let mut next = start;
        loop {
            let mut state = self.state.lock();
            let reader = state
                .readers
                .iter_mut()
                .rfind(|reader| reader.is_at(&archive, next) && reader.claimed == next);
            let Some(reader) = reader.filter(|reader| next < reader.goal.min(stretch_end)) else {
                return Ok(());
            };
            reader.claimed = reader.goal.min(stretch_end);
            let (end, more, position) =
                (reader.claimed, reader.claimed < reader.goal, reader.position.clone());
            if more {
                self.wake(&mut state);
            }
            drop(state);
            decode(&archive, next..end, Need::Before(&position))?;
            next = end;
        }
    }
}

/// How far ahead of a reader at `address` it pays to decode.
fn room_ahead(archive: &Inner, address: u64) -> u64 {
    let store = &archive.cache.store;
    // Reading touches as many chunks as decoding adds, so more than a third could be evicted unread.
    let in_memory = store.limit() / 3;
    // A second thread has work only if the next stretch is in reach, which is worth some spilling.
    let is_large = |block: &usize| {
        let range = archive.blocks.range(*block);
        range.end - range.start > CHUNK
    };
    let block = archive.block_at(address).filter(is_large).and_then(|block| archive.open_block(block).ok());
    let stretch = block.map_or(0, |block| block.stretch_length(address));
    if stretch <= LONGEST_STRETCH {
        (2 * stretch).clamp(in_memory, in_memory + store.spill_room() / 2)
    } else {
        in_memory
    }
}

/// Where one thread's share ends: at a restart point or a block's end, but not too soon.
fn stretch_end(archive: &Inner, start: u64) -> Result<u64> {
    let least = start + LEAST_WORK;
    let Some(block) = archive.block_at(least) else { return Ok(least) };
    let range = archive.blocks.range(block);
    Ok(match range.end - range.start {
        ..=CHUNK => range.end,
        _ if range.start > start => range.start,
        _ => archive.open_block(block)?.stretch_end(least),
    })
}

fn decode(archive: &Arc<Inner>, range: Range<u64>, need: Need<'_>) -> Result<()> {
    for slice in archive.slices(range) {
        // The last holder is this thread, so nobody is left to read.
        if Arc::strong_count(archive) == 1 {
            break;
        }
        if !archive.cache.store.contains(archive.key(slice.chunk)) {
            archive.decode(&slice, need)?;
        }
    }
    Ok(())
}

fn finish(parked: &Parked) -> Result<()> {
    let (Some(archive), Some(block)) = (parked.archive.upgrade(), parked.block.upgrade()) else {
        return Ok(());
    };
    let result = block.ahead_of(parked.cursor).map_or(Ok(()), |left| decode(&archive, left, Need::Anyway));
    block.drop_cursor(&archive, parked.cursor);
    result
}
