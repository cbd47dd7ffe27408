//! A block that is being read: its decoders, and the step that advances one by a chunk.
//!
//! Each decoder of a block has a [`Cursor`], which says how far it has come. A thread that wants a
//! chunk takes the nearest decoder before it in the same interval, or starts one. It unlocks the block,
//! decodes one chunk, stores it and hands the decoder back, and repeats that until it has its own.
//! So readers of one interval share one decoder, whoever needs it next takes the next step, and a
//! reader never waits for more than it asked for.
//!
//! *Offsets* here count decoded bytes from the start of the block. The block's lock is taken before
//! those of the store, the parking list and the damage map.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::archive::CachedArchive;
use super::checks::{CrcCombiner, PartialCrc};
use super::chunk::Chunk;
use super::decoder::{Decoder, Step};
use super::parking::Parked;
use super::{CHUNK_SIZE, Check, UNKNOWN_END};
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::codec::{Restart, Restarts};
use crate::graph::Block;

/// A decoder is parked after every chunk, so the log tells of its resuming only after this long a wait.
const MIN_LOGGED_WAIT: Duration = Duration::from_secs(1);

/// A block with its decoders, and what they have found out about it.
pub struct OpenBlock {
    /// Its index in the archive.
    pub id: usize,
    pub addresses: Range<u64>,
    pub restarts: Restarts,
    block: Block,
    state: Mutex<State>,
    /// Signalled whenever a thread hands a decoder back.
    stepped: Condvar,
}

#[derive(Default)]
struct State {
    cursors: Vec<Cursor>,
    last_cursor_id: u64,
    crcs: CrcCombiner,
    /// Whether a decoder has run the checks at the end of the stream.
    ended: bool,
    /// Offsets that no decoder gets past, each with its damage. `None` means that a block of unknown
    /// size ends there.
    stops: Vec<(u64, Option<Error>)>,
}

/// A decoder's place in its block.
struct Cursor {
    id: u64,
    /// The offset of the next byte that it gives.
    offset: u64,
    /// `None` while a thread is using it.
    decoder: Option<Decoder>,
    /// When it was last parked, for the log.
    parked_at: Option<Instant>,
}

/// The parking list's handle on the decoder of a [`Cursor`].
pub struct ParkedDecoder {
    archive: Weak<CachedArchive>,
    block: Weak<OpenBlock>,
    /// The cursor's id.
    pub cursor: u64,
    pub memory: u64,
}

impl ParkedDecoder {
    /// Its archive and block, unless they have been dropped.
    pub fn upgrade(&self) -> Option<(Arc<CachedArchive>, Arc<OpenBlock>)> {
        Some((self.archive.upgrade()?, self.block.upgrade()?))
    }
}

impl Parked for ParkedDecoder {
    fn memory(&self) -> u64 {
        self.memory
    }

    fn is_alive(&self) -> bool {
        self.block.strong_count() > 0
    }
}

impl Cursor {
    /// The offset that it will have when it is next free.
    fn next_offset(&self) -> u64 {
        if self.decoder.is_some() { self.offset } else { next_boundary(self.offset) }
    }
}

/// The condition under which a caller still wants a chunk.
#[derive(Clone, Copy)]
pub enum Need<'a> {
    Always,
    /// For read-ahead: only if it is missing and the reader at this address has not passed it.
    /// Otherwise the chunk comes back empty, so that a late thread never starts the block over.
    UnlessPassed(&'a AtomicU64),
}

impl OpenBlock {
    /// Opens a block, and finds the restart points that take no decoding.
    pub fn new(id: usize, addresses: Range<u64>, block: Block) -> Self {
        let restarts = Restarts::default();
        if addresses.end - addresses.start > CHUNK_SIZE {
            block.find_restarts(&restarts);
        }
        Self { id, addresses, restarts, block, state: Mutex::default(), stepped: Condvar::new() }
    }

    fn size(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    /// Whether it is stored uncompressed, so that a decoder can start anywhere.
    pub fn is_seekable(&self) -> bool {
        self.block.is_seekable()
    }

    /// Whether all the chunks of a check that spans several have been decoded.
    pub fn is_fully_checked(&self, check: &Check) -> bool {
        self.state.lock().crcs.is_complete(check)
    }

    /// Whether the checks at the end of the stream have passed.
    pub fn has_ended(&self) -> bool {
        self.state.lock().ended
    }

    /// Decodes up to the chunk at the offset `wanted`, a multiple of [`CHUNK_SIZE`], and returns that chunk.
    pub fn chunk(
        self: &Arc<Self>,
        archive: &Arc<CachedArchive>,
        wanted: u64,
        need: Need<'_>,
    ) -> Result<Chunk> {
        let key = archive.key(self.addresses.start + wanted);
        // Parked decoders give way once to a reader whose own does not fit, but not to read-ahead.
        let mut may_make_room = matches!(need, Need::Always);
        loop {
            let mut state = self.state.lock();
            // Chunks are stored before their cursor moves on, so none is missed here.
            let is_stored = archive.cache.store.contains(key);
            // Fetching a stored chunk would put it above unread ones in the LRU.
            if let Need::UnlessPassed(reader) = need
                && (is_stored || reader.load(Relaxed) >= key.address + CHUNK_SIZE)
            {
                return Ok(Chunk::default());
            }
            if is_stored {
                drop(state);
                match archive.cache.store.get(key) {
                    Some(chunk) => return Ok(chunk),
                    None => continue,
                }
            }
            let restart = self.restart_for(wanted);
            let on_the_way = restart.decoded..wanted;
            if let Some((_, error)) = state.stops.iter().find(|(offset, _)| on_the_way.contains(offset)) {
                return error.clone().map_or(Ok(Chunk::default()), Err);
            }
            let usable = state
                .cursors
                .iter_mut()
                .filter(|cursor| cursor.offset <= wanted && cursor.next_offset() >= restart.decoded);
            let (id, offset, decoder) = match usable.max_by_key(|cursor| cursor.offset) {
                Some(Cursor { decoder: None, .. }) => {
                    self.stepped.wait(&mut state);
                    continue;
                }
                Some(cursor) => {
                    self.unpark(archive, cursor.id);
                    if cursor.parked_at.is_some_and(|since| since.elapsed() >= MIN_LOGGED_WAIT) {
                        log::debug!(
                            "block {}: decoder {} resumes at offset {}",
                            self.id,
                            cursor.id,
                            cursor.offset
                        );
                    }
                    (cursor.id, cursor.offset, cursor.decoder.take())
                }
                None => {
                    state.last_cursor_id += 1;
                    let id = state.last_cursor_id;
                    state.cursors.push(Cursor {
                        id,
                        offset: restart.decoded,
                        decoder: None,
                        parked_at: None,
                    });
                    (id, restart.decoded, None)
                }
            };
            drop(state);
            let outcome = catch_panic(|| {
                let decoder = decoder.map_or_else(|| self.start_decoder(archive, id, &restart), Ok);
                self.advance(archive, decoder, offset)
            });
            let (chunk, decoder) = match outcome {
                Ok((chunk, decoder)) => (Ok(chunk), decoder),
                Err(error) => (Err(error), None),
            };
            self.release_cursor(archive, id, decoder);
            if chunk.as_ref().is_err_and(|error| error.errno() == libc::ENOMEM)
                && may_make_room
                && drop_parked_decoders(archive)
            {
                may_make_room = false;
                continue;
            }
            if offset == wanted || chunk.is_err() {
                return chunk;
            }
        }
    }

    /// Starts the decoder of a new cursor.
    fn start_decoder(&self, archive: &CachedArchive, cursor: u64, from: &Restart) -> Result<Decoder> {
        // In other blocks, a decoder lasts for only one chunk.
        if self.is_costly() {
            log::debug!("block {}: decoder {cursor} starts at offset {}", self.id, from.decoded);
        }
        Decoder::start(&self.block, from, &self.restarts, &archive.decoding, &archive.cache.promised)
    }

    /// Whether getting a chunk again may take decoding others before it.
    fn is_costly(&self) -> bool {
        self.size() > CHUNK_SIZE && !self.is_seekable()
    }

    /// The last restart point at or before `offset`.
    fn restart_for(&self, offset: u64) -> Restart {
        if self.is_seekable() {
            return Restart { decoded: offset, packed: offset, ..Restart::default() };
        }
        self.restarts.at_or_before(offset).unwrap_or_default()
    }

    /// Decodes from `offset` to the next chunk boundary, and verifies and stores the result.
    ///
    /// Returns the chunk, and the decoder if it is of further use. Damage is recorded rather than
    /// returned.
    fn advance(
        &self,
        archive: &CachedArchive,
        decoder: Result<Decoder>,
        offset: u64,
    ) -> Result<(Chunk, Option<Decoder>)> {
        let end = next_boundary(offset).min(self.size());
        let (Step { bytes, ended }, decoder) = match decoder {
            Ok(mut decoder) => (decoder.step(end - offset, end == self.size())?, Some(decoder)),
            Err(error) if error.is_damage() => (Step { bytes: Vec::new(), ended: Some(Err(error)) }, None),
            Err(error) => return Err(error),
        };
        archive.cache.decoded_bytes.fetch_add(bytes.len() as u64, Relaxed);
        let reached = offset + bytes.len() as u64;
        match &ended {
            Some(Ok(())) if reached < self.size() => self.state.lock().stops.push((reached, None)),
            Some(Ok(())) => self.state.lock().ended = true,
            Some(Err(error)) => self.stop(archive, reached, error.clone()),
            None => {}
        }
        let chunk = Arc::new(bytes);
        // What lies between a restart point and the next boundary belongs to the chunk before.
        if offset.is_multiple_of(CHUNK_SIZE) {
            let address = self.addresses.start + offset;
            self.verify(archive, &chunk, address);
            archive.cache.store.insert(archive.key(address), chunk.clone(), self.is_costly());
        }
        // Past a restart point, a stored chunk means that another decoder has been there.
        let next_is_there = || archive.cache.store.contains(archive.key(self.addresses.start + end));
        let passed_restart = || self.restarts.next_after(offset).is_some_and(|restart| restart <= end);
        let needless = ended.is_some() || self.is_seekable() || (passed_restart() && next_is_there());
        Ok((chunk, if needless { None } else { decoder }))
    }

    /// Runs the checks that overlap a new chunk, which starts at `address`, and records those that
    /// fail.
    fn verify(&self, archive: &CachedArchive, chunk: &[u8], address: u64) {
        if chunk.is_empty() {
            return;
        }
        let checks = archive.blocks.checks(self.id, address..address + chunk.len() as u64);
        let partials: Vec<_> =
            checks.into_iter().map(|check| PartialCrc::of(check, chunk, address)).collect();
        let mut state = self.state.lock();
        for partial in partials {
            if let Some(damaged) = state.crcs.add(partial) {
                self.record_damage(archive, damaged, Error::damaged("data fails its checksum"));
            }
        }
    }

    fn record_damage(&self, archive: &CachedArchive, addresses: Range<u64>, error: Error) {
        log::debug!("block {}: addresses {addresses:?} are recorded as damaged: {error}", self.id);
        archive.damage.write().add(addresses, error);
        archive.blocks.note_damage();
    }

    /// Records that decoding breaks at `offset`, and marks as damaged what no checksum vouches for.
    fn stop(&self, archive: &CachedArchive, offset: u64, error: Error) {
        let address = self.addresses.start + offset;
        let last = address.min(self.addresses.end - 1);
        let from = match archive.blocks.checks(self.id, last..last + 1).first() {
            // The checks before speak for themselves, and so does one that is complete.
            Some(check) if address == check.range.end => address,
            Some(check) => check.range.start,
            None if self.addresses.end == UNKNOWN_END && error.cause == Cause::Truncated => address,
            None => self.addresses.start + self.restarts.verified().min(offset),
        };
        let resumes = self.restarts.next_after(offset).map(|restart| restart.next_multiple_of(CHUNK_SIZE));
        let to = self.addresses.start + resumes.unwrap_or(u64::MAX).min(self.size());
        self.record_damage(archive, from..to, error.clone());
        self.state.lock().stops.push((offset, Some(error)));
    }

    /// Ends a thread's use of a cursor: parks its decoder, or removes the cursor if it has none left.
    fn release_cursor(self: &Arc<Self>, archive: &Arc<CachedArchive>, id: u64, decoder: Option<Decoder>) {
        let mut state = self.state.lock();
        let mut evicted = Vec::new();
        match (state.cursors.iter_mut().find(|cursor| cursor.id == id), decoder) {
            (Some(cursor), Some(decoder)) => {
                let memory = decoder.memory();
                cursor.offset = next_boundary(cursor.offset);
                cursor.decoder = Some(decoder);
                if cursor.parked_at.replace(Instant::now()).is_none() {
                    log::debug!(
                        "block {}: decoder {id} is parked between reads, with {memory} bytes",
                        self.id
                    );
                }
                evicted = archive.cache.parking.park(ParkedDecoder {
                    archive: Arc::downgrade(archive),
                    block: Arc::downgrade(self),
                    cursor: id,
                    memory,
                });
            }
            _ => state.cursors.retain(|cursor| cursor.id != id),
        }
        drop(state);
        self.stepped.notify_all();
        for parked in evicted {
            archive.cache.read_ahead.retire(parked);
        }
    }

    /// Takes a cursor's decoder off the parking list.
    fn unpark(&self, archive: &CachedArchive, cursor: u64) {
        archive
            .cache
            .parking
            .remove(|parked| parked.cursor == cursor && std::ptr::eq(parked.block.as_ptr(), self));
    }

    /// The addresses from a cursor to the end of its interval.
    pub fn rest_of_interval(&self, cursor: u64) -> Option<Range<u64>> {
        let offset = self.state.lock().cursors.iter().find(|other| other.id == cursor)?.offset;
        Some(self.addresses.start + offset..self.interval_end(self.addresses.start + offset))
    }

    /// The address at which the interval of `address` ends, rounded up to a chunk boundary. The chunks
    /// from there on can come from another decoder.
    pub fn interval_end(&self, address: u64) -> u64 {
        let offset = (address - self.addresses.start) / CHUNK_SIZE * CHUNK_SIZE;
        let restart = if self.is_seekable() { Some(offset + 1) } else { self.restarts.next_after(offset) };
        self.addresses.start
            + restart.map_or(u64::MAX, |restart| restart.next_multiple_of(CHUNK_SIZE)).min(self.size())
    }

    /// The distance between the restart points around `address`.
    pub fn interval_length(&self, address: u64) -> u64 {
        let start = self.restart_for(address - self.addresses.start).decoded;
        (self.interval_end(address) - self.addresses.start).saturating_sub(start)
    }

    /// Drops a cursor, unless it is in use.
    pub fn drop_cursor(&self, archive: &CachedArchive, cursor: u64) {
        let mut state = self.state.lock();
        state.cursors.retain(|other| other.id != cursor || other.decoder.is_none());
        self.unpark(archive, cursor);
    }
}

/// The first chunk boundary after `offset`.
fn next_boundary(offset: u64) -> u64 {
    (offset / CHUNK_SIZE + 1) * CHUNK_SIZE
}

/// Drops every parked decoder, to make room for one that is needed now. Returns whether there were any.
fn drop_parked_decoders(archive: &CachedArchive) -> bool {
    let evicted = archive.cache.parking.evict_all();
    log::debug!("a decoder lacks memory, so {} parked ones are dropped", evicted.len());
    for parked in &evicted {
        if let Some((archive, block)) = parked.upgrade() {
            block.drop_cursor(&archive, parked.cursor);
        }
    }
    !evicted.is_empty()
}
