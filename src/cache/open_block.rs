//! A block that is being read: its decoders, and the step that advances one by a chunk.
//!
//! Readers of one stretch share one decoder. It is handed back after every chunk, so whoever
//! needs it next takes the next step, and a reader never waits for more than it asked for.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};

use super::checks::{Piece, Tally};
use super::decoded::Inner;
use super::parking::Parked;
use super::store::Chunk;
use super::{CHUNK, Check, OPEN_END};
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::codec::{Budget, Input, Restart, Restarts};
use crate::graph::Block;

pub struct OpenBlock {
    pub id: usize,
    pub addresses: Range<u64>,
    pub restarts: Restarts,
    block: Block,
    state: Mutex<State>,
    stepped: Condvar,
}

#[derive(Default)]
struct State {
    cursors: Vec<Cursor>,
    cursors_made: u64,
    tally: Tally,
    /// Whether a decoder has run the checks at the end of the stream.
    ended: bool,
    /// Offsets that no decoder gets past. No error means that a block of unknown size ends there.
    stops: Vec<(u64, Option<Error>)>,
}

struct Cursor {
    id: u64,
    offset: u64,
    /// `None` while a thread is using it.
    decoder: Option<Decoder>,
}

struct Decoder {
    input: Input,
    budget: Budget,
}

impl Cursor {
    /// Where it will be when it is free.
    fn next_offset(&self) -> u64 {
        if self.decoder.is_some() { self.offset } else { next_boundary(self.offset) }
    }
}

/// When a chunk is of use.
#[derive(Clone, Copy)]
pub enum Need<'a> {
    Anyway,
    /// For read-ahead: only if it is missing and the reader at this address has not passed it.
    /// Otherwise the chunk comes back empty, so that a late thread never starts the block over.
    Before(&'a AtomicU64),
}

/// What a step made: the bytes from its offset on, and how the stream ended, if it did.
struct Step {
    bytes: Vec<u8>,
    ended: Option<Result<()>>,
}

impl OpenBlock {
    pub fn new(id: usize, addresses: Range<u64>, block: Block) -> Self {
        let restarts = Restarts::default();
        if addresses.end - addresses.start > CHUNK {
            block.find_restarts(&restarts);
        }
        Self { id, addresses, restarts, block, state: Mutex::default(), stepped: Condvar::new() }
    }

    fn size(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    pub fn is_seekable(&self) -> bool {
        self.block.is_seekable()
    }

    pub fn has_tallied(&self, check: &Check) -> bool {
        self.state.lock().tally.is_complete(check)
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().ended
    }

    /// The chunk at `wanted`, a multiple of [`CHUNK`]. It is short where the block ends or breaks.
    pub fn chunk(self: &Arc<Self>, archive: &Arc<Inner>, wanted: u64, need: Need<'_>) -> Result<Chunk> {
        let key = archive.key(self.addresses.start + wanted);
        // Parked decoders give way once to a reader whose own does not fit, but not to read-ahead.
        let mut may_make_room = matches!(need, Need::Anyway);
        loop {
            let mut state = self.state.lock();
            // Chunks are stored before their cursor moves on, so none is missed here.
            let is_stored = archive.cache.store.contains(key);
            // Fetching a stored chunk would put it above unread ones in the LRU.
            if let Need::Before(reader) = need
                && (is_stored || reader.load(Relaxed) >= key.address + CHUNK)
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
                    archive.cache.parking.leave(self, cursor.id);
                    (cursor.id, cursor.offset, cursor.decoder.take())
                }
                None => {
                    state.cursors_made += 1;
                    let id = state.cursors_made;
                    state.cursors.push(Cursor { id, offset: restart.decoded, decoder: None });
                    (id, restart.decoded, None)
                }
            };
            drop(state);
            let open = || self.open(archive, &restart);
            let outcome = catch_panic(|| self.advance(archive, decoder.map_or_else(open, Ok), offset));
            let (chunk, decoder) =
                outcome.map_or_else(|error| (Err(error), None), |(chunk, decoder)| (Ok(chunk), decoder));
            self.hand_back(archive, id, decoder);
            if chunk.as_ref().is_err_and(|error| error.errno() == libc::ENOMEM)
                && may_make_room
                && archive.cache.parking.clear()
            {
                may_make_room = false;
                continue;
            }
            if offset == wanted || chunk.is_err() {
                return chunk;
            }
        }
    }

    fn open(&self, archive: &Inner, from: &Restart) -> Result<Decoder> {
        let decoding = &archive.cache.decoding;
        let budget = Budget::new(decoding.memory_limit, &archive.cache.promised);
        let input = self.block.decoder_from(from, &self.restarts, &decoding.keys, &budget)?;
        Ok(Decoder { input, budget })
    }

    fn restart_for(&self, offset: u64) -> Restart {
        if self.is_seekable() {
            return Restart { decoded: offset, packed: offset, ..Restart::default() };
        }
        self.restarts.at_or_before(offset).unwrap_or_default()
    }

    /// Decodes from `offset` to the next chunk boundary, and returns the decoder if it can go on.
    fn advance(
        &self,
        archive: &Inner,
        decoder: Result<Decoder>,
        offset: u64,
    ) -> Result<(Chunk, Option<Decoder>)> {
        let end = next_boundary(offset).min(self.size());
        let (Step { bytes, ended }, decoder) = match decoder {
            Ok(mut decoder) => (step(&mut decoder, end - offset, end == self.size()), Some(decoder)),
            Err(error) => (Step { bytes: Vec::new(), ended: Some(Err(error)) }, None),
        };
        if let Some(Err(error)) = &ended
            && !error.is_damage()
        {
            return Err(error.clone());
        }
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
        if offset.is_multiple_of(CHUNK) {
            let address = self.addresses.start + offset;
            self.verify(archive, &chunk, address);
            archive.cache.store.insert(
                archive.key(address),
                chunk.clone(),
                self.size() > CHUNK && !self.is_seekable(),
            );
        }
        let next_is_there = || archive.cache.store.contains(archive.key(self.addresses.start + end));
        let passed_restart = || self.restarts.next_after(offset).is_some_and(|restart| restart <= end);
        let needless = ended.is_some() || self.is_seekable() || (passed_restart() && next_is_there());
        Ok((chunk, decoder.filter(|_| !needless)))
    }

    fn verify(&self, archive: &Inner, chunk: &[u8], address: u64) {
        if chunk.is_empty() {
            return;
        }
        let checks = archive.blocks.checks(self.id, address..address + chunk.len() as u64);
        let pieces: Vec<Piece> = checks.into_iter().map(|check| Piece::of(check, chunk, address)).collect();
        let mut state = self.state.lock();
        for damaged in pieces.into_iter().filter_map(|piece| state.tally.add(piece)) {
            archive.damage.write().add(damaged, Error::damaged("data fails its checksum"));
            archive.blocks.note_damage();
        }
    }

    /// Records that decoding breaks at `offset`, and withdraws what no checksum vouches for.
    fn stop(&self, archive: &Inner, offset: u64, error: Error) {
        let address = self.addresses.start + offset;
        let last = address.min(self.addresses.end - 1);
        let from = match archive.blocks.checks(self.id, last..last + 1).first() {
            // The checks before speak for themselves, and so does one that is complete.
            Some(check) if address == check.range.end => address,
            Some(check) => check.range.start,
            None if self.addresses.end == OPEN_END && error.cause == Cause::Truncated => address,
            None => self.addresses.start + self.restarts.verified().min(offset),
        };
        let resumes = self.restarts.next_after(offset).map(|restart| restart.next_multiple_of(CHUNK));
        let to = self.addresses.start + resumes.unwrap_or(u64::MAX).min(self.size());
        archive.damage.write().add(from..to, error.clone());
        archive.blocks.note_damage();
        self.state.lock().stops.push((offset, Some(error)));
    }

    fn hand_back(self: &Arc<Self>, archive: &Arc<Inner>, id: u64, decoder: Option<Decoder>) {
        let mut state = self.state.lock();
        let mut evicted = Vec::new();
        match (state.cursors.iter_mut().find(|cursor| cursor.id == id), decoder) {
            (Some(cursor), Some(decoder)) => {
                let (block, memory) = (Arc::downgrade(self), decoder.budget.used());
                *cursor = Cursor { id, offset: next_boundary(cursor.offset), decoder: Some(decoder) };
                evicted = archive.cache.parking.park(Parked {
                    archive: Arc::downgrade(archive),
                    block,
                    cursor: id,
                    memory,
                });
            }
            _ => state.cursors.retain(|cursor| cursor.id != id),
        }
        drop(state);
        self.stepped.notify_all();
        evicted.into_iter().for_each(|parked| archive.cache.ahead.retire(parked));
    }

    /// The addresses that a cursor has before it, up to the next restart point.
    pub fn ahead_of(&self, cursor: u64) -> Option<Range<u64>> {
        let offset = self.state.lock().cursors.iter().find(|other| other.id == cursor)?.offset;
        Some(self.addresses.start + offset..self.stretch_end(self.addresses.start + offset))
    }

    /// Where the chunks begin that a decoder other than the one for `address` can make.
    pub fn stretch_end(&self, address: u64) -> u64 {
        let offset = (address - self.addresses.start) / CHUNK * CHUNK;
        let restart = if self.is_seekable() { Some(offset + 1) } else { self.restarts.next_after(offset) };
        self.addresses.start
            + restart.map_or(u64::MAX, |restart| restart.next_multiple_of(CHUNK)).min(self.size())
    }

    /// The distance between the restart points around `address`.
    pub fn stretch_length(&self, address: u64) -> u64 {
        let start = self.restart_for(address - self.addresses.start).decoded;
        (self.stretch_end(address) - self.addresses.start).saturating_sub(start)
    }

    /// Drops a cursor, unless it is in use.
    pub fn drop_cursor(self: &Arc<Self>, archive: &Inner, cursor: u64) {
        let mut state = self.state.lock();
        state.cursors.retain(|other| other.id != cursor || other.decoder.is_none());
        archive.cache.parking.leave(self, cursor);
    }
}

fn next_boundary(offset: u64) -> u64 {
    (offset / CHUNK + 1) * CHUNK
}

fn step(Decoder { input, budget }: &mut Decoder, len: u64, is_last: bool) -> Step {
    let mut bytes = vec![0; len as usize];
    let mut filled = 0;
    let mut fill = || -> io::Result<bool> {
        while filled < bytes.len() {
            match input.read(&mut bytes[filled..])? {
                0 => return Ok(true),
                count => filled += count,
            }
        }
        // The read after the last byte runs the checks that cover the whole stream.
        Ok(is_last && input.read(&mut [0])? == 0)
    };
    let ended = fill().map(|ended| ended.then_some(())).map_err(Error::from).transpose();
    bytes.truncate(filled);
    budget.note_output(filled as u64);
    Step { bytes, ended }
}
