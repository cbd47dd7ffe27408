//! Decodes on background threads what readers are about to want.
//!
//! There are three kinds of work. A free thread takes the first that there is:
//!
//! 1. **Draining.** A decoder that was evicted from [`super::parking`] runs to the end of its interval
//!    before it is dropped, so that the interval need not be decoded from its start again. A small
//!    one does that only for a scattered reader, which leaves one in nearly every interval.
//! 2. **Read-ahead.** Each sequential reader has a [`Window`] that moves and grows as it reads. The
//!    most recent reader is served first.
//! 3. **Prefetch.** For a scattered reader, as much of the archive as can be kept is decoded, once.
//!
//! [`super::pattern`] says which kind a reader is. Work is cut at restart points and block ends, so
//! that each thread gets a decoder of its own; a thread that takes a share wakes another for the rest.
//!
//! Results reach readers only through the store. Errors are dropped: a reader meets them again if it
//! gets that far. Waiting work holds its archive weakly, so it keeps no replaced archive alive.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::archive::CachedArchive;
use super::open_block::{Need, ParkedDecoder};
use super::{CHUNK_SIZE, pattern};
use crate::base::error::{Error, Result, catch_panic};
use crate::base::parallel::available_cores;
use crate::base::pool::{Pool, Queue, ThreadLimits};

const MAX_THREADS: usize = 8;
/// Fewer bytes than this are not worth waking a thread for.
const MIN_JOB_SIZE: u64 = 1 << 20;
/// A longer interval is not decoded beside the one that is being read, and is prefetched only this far.
const MAX_INTERVAL_LENGTH: u64 = 128 << 20;
/// An evicted decoder that takes less memory than this is drained only for a scattered reader.
const MIN_DRAINED_MEMORY: u64 = 4 << 20;
/// One that has more than this left of its interval is dropped without draining.
const MAX_DRAINED_BYTES: u64 = 64 << 20;
/// How many decoders may wait to be drained, whatever their size.
const MIN_DRAINING: usize = 4;
/// More may wait as long as they all have at most this much memory.
const MAX_DRAINING_MEMORY: u64 = 16 << 20;
/// How many readers are followed at a time.
const MAX_WINDOWS: usize = 16;

/// A cache's background threads.
pub struct ReadAhead {
    pool: Pool<Backlog>,
    /// How many there may be.
    threads: usize,
}

/// The work that waits for a thread.
#[derive(Default)]
struct Backlog {
    /// Decoders to run to the end of their interval and then drop.
    draining: VecDeque<ParkedDecoder>,
    /// The most recently used last.
    windows: VecDeque<Window>,
    /// The addresses that are left to prefetch.
    prefetch: Option<(Weak<CachedArchive>, Range<u64>)>,
}

/// The addresses that are decoded ahead of one sequential reader.
struct Window {
    archive: Weak<CachedArchive>,
    /// How far the reader has come. Threads watch it, to skip what it has passed.
    position: Arc<AtomicU64>,
    /// Threads have taken on everything before this address.
    claimed: u64,
    /// Where the window ends.
    goal: u64,
}

/// What a thread takes from the [`Backlog`].
enum Job {
    Drain(ParkedDecoder),
    /// Continues the window that is claimed up to this address.
    ReadAhead(Weak<CachedArchive>, u64),
    Prefetch(Weak<CachedArchive>, Range<u64>),
}

impl Window {
    /// Whether `address` lies in the window or just behind it.
    fn covers(&self, archive: &Arc<CachedArchive>, address: u64) -> bool {
        std::ptr::eq(self.archive.as_ptr(), &**archive)
            && (self.position.load(Relaxed).saturating_sub(MIN_JOB_SIZE)..=self.goal).contains(&address)
    }
}

impl ReadAhead {
    pub fn new() -> Self {
        let threads = available_cores().min(MAX_THREADS);
        Self { pool: Pool::new("read-ahead", ThreadLimits { essential: 0, max: threads }), threads }
    }

    /// Moves a reader's window to the front of `range`. The reader has read `run_length` bytes in order.
    pub fn request(&self, archive: &Arc<CachedArchive>, range: Range<u64>, run_length: u64) {
        let max_size = max_window_size(archive, range.start, self.threads);
        let size = pattern::read_ahead_window(run_length).min(max_size);
        let goal = range.end.min(range.start.saturating_add(size));
        if goal <= range.start {
            return;
        }
        let mut backlog = self.pool.lock();
        let known = backlog.windows.iter().position(|window| window.covers(archive, range.start));
        let mut window = known.and_then(|index| backlog.windows.remove(index)).unwrap_or_else(|| Window {
            archive: Arc::downgrade(archive),
            position: Arc::default(),
            claimed: range.start,
            goal: range.start,
        });
        window.position.fetch_max(range.start, Relaxed);
        window.claimed = window.claimed.max(range.start);
        // The end moves in steps that are worth a thread's waking, except for the last.
        let grows =
            goal >= window.goal + MIN_JOB_SIZE.min(max_size / 2) || (goal == range.end && goal > window.goal);
        if grows {
            window.goal = goal;
        }
        backlog.windows.push_back(window);
        if backlog.windows.len() > MAX_WINDOWS {
            backlog.windows.pop_front();
        }
        if grows {
            backlog.wake(1);
        }
        drop(backlog);
        if known.is_none() {
            log::debug!("read-ahead begins with addresses {:?}", range.start..goal);
        }
    }

    /// Decodes as much of the archive as can be kept, once, if reading so far justifies that.
    pub fn prefetch(&self, archive: &Arc<CachedArchive>) {
        archive.is_read_scattered.store(true, Relaxed);
        let store = &archive.cache.store;
        // Blocks of a single chunk are never spilled.
        let spills = archive.end() / archive.blocks.count().max(1) as u64 > CHUNK_SIZE;
        let spill_room = if spills { store.spill_room() / 2 } else { 0 };
        let end = archive.end().min(store.limit() / 4 * 3 + spill_room);
        if pattern::justifies_prefetch(archive.cache.decoded_bytes.load(Relaxed), end)
            && !archive.is_prefetched.swap(true, Relaxed)
        {
            log::debug!("reads are scattered, so addresses 0..{end} are prefetched");
            let mut backlog = self.pool.lock();
            backlog.prefetch = Some((Arc::downgrade(archive), 0..end));
            backlog.wake(1);
        }
    }

    /// How many threads are decoding.
    pub fn busy_threads(&self) -> usize {
        self.pool.busy_threads()
    }

    /// Disposes of an evicted decoder: drains it if that is worthwhile, and else drops it.
    pub fn retire(&self, parked: ParkedDecoder) {
        let Some(block) = parked.block.upgrade() else { return };
        let (cursor, context) = (parked.cursor, &block.context);
        let rest = block.rest_of_interval(cursor);
        let left = rest.end - rest.start;
        let is_worthwhile = (parked.memory >= MIN_DRAINED_MEMORY || context.is_read_scattered.load(Relaxed))
            && (1..=MAX_DRAINED_BYTES.min(context.cache.store.spill_room())).contains(&left);
        let mut backlog = self.pool.lock();
        let memory = parked.memory + backlog.draining.iter().map(|waiting| waiting.memory).sum::<u64>();
        if is_worthwhile && (backlog.draining.len() < MIN_DRAINING || memory <= MAX_DRAINING_MEMORY) {
            backlog.draining.push_back(parked);
            backlog.wake(1);
            drop(backlog);
            log::debug!("block {}: decoder {cursor} is evicted after {left} more bytes", block.id);
        } else {
            drop(backlog);
            log::debug!("block {}: decoder {cursor} is evicted", block.id);
            block.drop_cursor(cursor);
        }
    }
}

impl Queue for Backlog {
    type Job = Job;

    fn next_job(&mut self) -> Option<Job> {
        if let Some(parked) = self.draining.pop_front() {
            return Some(Job::Drain(parked));
        }
        if let Some(window) = self.windows.iter().rfind(|window| window.claimed < window.goal) {
            return Some(Job::ReadAhead(window.archive.clone(), window.claimed));
        }
        self.prefetch.take().map(|(archive, left)| Job::Prefetch(archive, left))
    }

    fn run(job: Job, pool: &Pool<Self>) {
        match job {
            Job::Drain(parked) => {
                if let Err(error) = catch_panic(|| drain(&parked)) {
                    log::debug!("draining an evicted decoder is given up: {error}");
                }
            }
            Job::ReadAhead(archive, start) => {
                if let Err(error) = catch_panic(|| fill_window(pool, &archive, start)) {
                    log::debug!("read-ahead from address {start} is given up: {error}");
                    pool.lock().windows.retain(|window| !Weak::ptr_eq(&window.archive, &archive));
                }
            }
            Job::Prefetch(archive, left) => {
                let start = left.start;
                if let Err(error) = catch_panic(|| prefetch_share(pool, archive, left)) {
                    log::debug!("prefetch from address {start} is given up: {error}");
                }
            }
        }
    }
}

/// Decodes the first share of `left`, and leaves the rest to the next thread that is free.
fn prefetch_share(pool: &Pool<Backlog>, weak: Weak<CachedArchive>, left: Range<u64>) -> Result<()> {
    let archive = weak.upgrade().ok_or_else(|| Error::os(libc::ESTALE))?;
    let end = share_end(&archive, left.start)?.min(left.end);
    if end < left.end {
        let mut backlog = pool.lock();
        backlog.prefetch = Some((weak, end..left.end));
        backlog.wake(1);
    }
    decode_missing(&archive, left.start..end.min(left.start + MAX_INTERVAL_LENGTH), Need::Always)
}

/// Claims the share at `start`, and decodes it for as long as its window reaches further.
fn fill_window(pool: &Pool<Backlog>, weak: &Weak<CachedArchive>, start: u64) -> Result<()> {
    let archive = weak.upgrade().ok_or_else(|| Error::os(libc::ESTALE))?;
    let share_end = share_end(&archive, start)?;
    let mut next = start;
    loop {
        let mut backlog = pool.lock();
        let window = backlog
            .windows
            .iter_mut()
            .rfind(|window| window.covers(&archive, next) && window.claimed == next);
        let Some(window) = window else { return Ok(()) };
        let end = window.goal.min(share_end);
        if end <= next {
            return Ok(());
        }
        window.claimed = end;
        let position = window.position.clone();
        if end < window.goal {
            backlog.wake(1);
        }
        drop(backlog);
        decode_missing(&archive, next..end, Need::UnlessPassed(&position))?;
        next = end;
    }
}

/// Runs an evicted decoder to the end of its interval, and drops it.
fn drain(parked: &ParkedDecoder) -> Result<()> {
    let Some(block) = parked.block.upgrade() else { return Ok(()) };
    let mut offsets = block.rest_of_interval(parked.cursor).step_by(CHUNK_SIZE as usize);
    let result = offsets.try_for_each(|offset| {
        // If the last holder is this thread, nobody is left to read.
        if Arc::strong_count(&block) > 1 && !block.context.has_chunk(block.addresses.start + offset) {
            block.chunk(offset, Need::Always)?;
        }
        Ok(())
    });
    block.drop_cursor(parked.cursor);
    result
}

/// How far ahead of a reader at `address` it pays to decode.
fn max_window_size(archive: &CachedArchive, address: u64, threads: usize) -> u64 {
    let store = &archive.cache.store;
    // Reading touches as many chunks as decoding adds, so more than a third could be evicted unread.
    let in_memory = store.limit() / 3;
    // Each further thread has work only if one more interval is in reach, which is worth some spilling.
    let interval = interval_length(archive, address).unwrap_or(0);
    if interval <= MAX_INTERVAL_LENGTH {
        (threads.max(2) as u64 * interval).clamp(in_memory, in_memory + store.spill_room() / 2)
    } else {
        in_memory
    }
}

/// The length of the interval at `address`, if its block has several chunks and is cheap to open.
fn interval_length(archive: &CachedArchive, address: u64) -> Option<u64> {
    let block = archive.block_at(address)?;
    let range = archive.blocks.range(block);
    if range.end - range.start <= CHUNK_SIZE {
        return None;
    }
    // This runs on the reader's thread, and opening a block reads its source.
    let open =
        if archive.has_cheap_source() { archive.open_block(block).ok() } else { archive.if_open(block) };
    let interval = open?.interval(address);
    Some(interval.end - interval.start)
}

/// Where one thread's share of the work ends: at a restart point or a block's end, but not too soon.
fn share_end(archive: &CachedArchive, start: u64) -> Result<u64> {
    let earliest = start + MIN_JOB_SIZE;
    let Some(block) = archive.block_at(earliest) else { return Ok(earliest) };
    let range = archive.blocks.range(block);
    Ok(match range.end - range.start {
        ..=CHUNK_SIZE => range.end,
        _ if range.start > start => range.start,
        _ => archive.open_block(block)?.interval(earliest).end,
    })
}

/// Decodes the chunks of `range` that the store lacks.
fn decode_missing(archive: &Arc<CachedArchive>, range: Range<u64>, need: Need<'_>) -> Result<()> {
    for slice in archive.slices(range) {
        // The last holder is this thread, so nobody is left to read.
        if Arc::strong_count(archive) == 1 {
            break;
        }
        if !archive.has_chunk(slice.chunk) {
            archive.decode(&slice, need)?;
        }
    }
    Ok(())
}
