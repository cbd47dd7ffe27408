//! A block that is being read: its decoders, and the step that advances one by a chunk.
//!
//! Each decoder of a block has a [cursor](super::cursors), which says how far it has come. A thread that wants a
//! chunk takes the nearest decoder before it in the same interval, or starts one. It unlocks the block,
//! decodes one chunk, stores it and hands the decoder back, and repeats that until it has its own.
//! So readers of one interval share one decoder, whoever needs it next takes the next step, and a
//! reader never waits for more than it asked for.
//!
//! *Offsets* here count decoded bytes from the start of the block. The lock of the cursors is taken
//! before any other.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::checkpoints::{Checkpoints, Keeping};
use super::chunk::{Chunk, next_boundary};
use super::context::Context;
use super::cursors::{Cursors, Lease};
use super::decoder::{Decoder, Step};
use super::findings::Findings;
use super::parking::{Parked, Parking};
use super::starts::{Start, Starts};
use super::{Blocks, CHUNK_SIZE};
use crate::base::error::{Result, catch_panic};
use crate::graph::Block;

/// A block with its decoders, and what they have found out about it.
pub struct OpenBlock {
    /// Its index in the archive.
    pub id: usize,
    pub addresses: Range<u64>,
    pub block: Block,
    /// Whether its own archive has checksums of all of it.
    pub has_checksum: bool,
    pub starts: Starts,
    pub findings: Findings,
    pub context: Arc<Context>,
    parking: Arc<Parking<ParkedDecoder>>,
    cursors: Mutex<Cursors>,
    /// Signalled whenever a thread hands a decoder back.
    stepped: Condvar,
}

/// The parking list's handle on the decoder of a cursor.
pub struct ParkedDecoder {
    pub block: Weak<OpenBlock>,
    /// The cursor's id.
    pub cursor: u64,
    pub memory: u64,
}

impl Parked for ParkedDecoder {
    fn memory(&self) -> u64 {
        self.memory
    }

    fn is_alive(&self) -> bool {
        self.block.strong_count() > 0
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

/// What a step leaves: its chunk, and its decoder if that is of further use. With no chunk, the step came to
/// nothing because of a checkpoint, and the next decoder will do without that.
type Advance = (Option<Chunk>, Option<Decoder>);

/// Whether the format has checksums of all of a block, besides any in its packed bytes.
fn has_checksums(blocks: &dyn Blocks, block: usize) -> bool {
    let addresses = blocks.range(block);
    let checks = blocks.checks(block, addresses.clone());
    let covered: u64 = checks.iter().map(|check| check.range.end - check.range.start).sum();
    covered == addresses.end - addresses.start || blocks.has_checksum(block)
}

impl OpenBlock {
    /// Opens a block, which may read the source.
    pub fn new(id: usize, context: Arc<Context>, parking: Arc<Parking<ParkedDecoder>>) -> Result<Self> {
        let (addresses, block) = (context.blocks.range(id), context.blocks.block(id)?);
        log::debug!("block {id} is opened: {}, from address {}", block.graph, addresses.start);
        let starts = Starts::new(&block, addresses.end - addresses.start);
        let findings = Findings::new(context.clone(), id, addresses.clone());
        let has_checksum = block.has_checksum() || has_checksums(&*context.blocks, id);
        let cursors = Mutex::new(Cursors::new(id));
        let stepped = Condvar::new();
        Ok(Self { id, addresses, block, has_checksum, starts, findings, context, parking, cursors, stepped })
    }

    pub fn size(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    /// Has new decoders take and use checkpoints, if it is a long LZMA stream.
    pub fn keep_checkpoints(&self, keeping: &Keeping) {
        if self.starts.checkpoints.get().is_none()
            && let Some(new) = Checkpoints::of(&self.block, self.size(), &self.starts.restarts, keeping)
        {
            self.starts.checkpoints.get_or_init(|| Arc::new(new));
        }
    }

    /// Decodes up to the chunk at the offset `wanted`, a multiple of [`CHUNK_SIZE`], and returns that chunk.
    pub fn chunk(self: &Arc<Self>, wanted: u64, need: Need<'_>) -> Result<Chunk> {
        let address = self.addresses.start + wanted;
        // Parked decoders give way once to a reader whose own does not fit, but not to read-ahead.
        let mut may_make_room = matches!(need, Need::Always);
        loop {
            let mut cursors = self.cursors.lock();
            // Chunks are stored before their cursor moves on, so none is missed here.
            let is_stored = self.context.has_chunk(address);
            // Fetching a stored chunk would put it above unread ones in the LRU.
            if let Need::UnlessPassed(reader) = need
                && (is_stored || reader.load(Relaxed) >= address + CHUNK_SIZE)
            {
                return Ok(Chunk::default());
            }
            if is_stored {
                drop(cursors);
                match self.context.cache.store.get(self.context.key(address)) {
                    Some(chunk) => return Ok(chunk),
                    None => continue,
                }
            }
            let start = self.starts.at_or_before(wanted);
            if let Some(ended) = self.findings.end_within(start.offset()..wanted) {
                return ended.map(|()| Chunk::default());
            }
            let Some(Lease { id, offset, decoder }) = cursors.lease(start.offset(), wanted) else {
                self.stepped.wait(&mut cursors);
                continue;
            };
            if decoder.is_some() {
                self.unpark(id);
            }
            drop(cursors);
            let outcome = catch_panic(|| match decoder {
                Some(decoder) => self.advance(decoder, offset),
                None => self.start(id, start),
            });
            let (chunk, decoder) = match outcome {
                Ok((chunk, decoder)) => (Ok(chunk), decoder),
                Err(error) => (Err(error), None),
            };
            self.release_cursor(id, decoder);
            match chunk {
                Ok(Some(chunk)) if offset == wanted => return Ok(chunk),
                Ok(_) => {}
                Err(error)
                    if error.errno() == libc::ENOMEM && may_make_room && self.drop_parked_decoders() =>
                {
                    may_make_room = false;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Starts the decoder of a new cursor, and takes its first step.
    fn start(&self, cursor: u64, start: Start) -> Result<Advance> {
        let offset = start.offset();
        // In other blocks, a decoder lasts for only one chunk.
        if self.is_costly() {
            log::debug!("block {}: decoder {cursor} starts at offset {offset}", self.id);
        }
        let checkpoints = self.starts.checkpoints.get().filter(|checkpoints| checkpoints.is_trusted());
        let from = match start {
            Start::Restart(restart) => Some(restart),
            Start::Checkpoint(offset) => checkpoints.and_then(|checkpoints| checkpoints.load(offset)),
        };
        let Some(from) = from else { return Ok((None, None)) };
        match Decoder::start(self, &from, checkpoints) {
            Ok(decoder) => self.advance(decoder, offset),
            Err(error) if error.is_damage() => {
                let step = Step { bytes: Vec::new(), ended: Some(Err(error)) };
                Ok((self.take_in(step, offset, checkpoints.map(Arc::as_ref)), None))
            }
            Err(error) => Err(error),
        }
    }

    /// Whether getting a chunk again may take decoding others before it.
    fn is_costly(&self) -> bool {
        self.size() > CHUNK_SIZE && !self.starts.is_seekable
    }

    /// Decodes from `offset` to the next chunk boundary. Damage is recorded rather than returned.
    fn advance(&self, mut decoder: Decoder, offset: u64) -> Result<Advance> {
        let end = next_boundary(offset).min(self.size());
        let step = decoder.step(end - offset, end == self.size())?;
        let has_ended = step.ended.is_some();
        let chunk = self.take_in(step, offset, decoder.checkpoints.as_deref());
        // Past a restart point, a stored chunk means that another decoder has been there.
        let is_overtaken =
            || self.starts.interval_end(offset) == end && self.context.has_chunk(self.addresses.start + end);
        let needless = chunk.is_none() || has_ended || self.starts.is_seekable || is_overtaken();
        Ok((chunk, if needless { None } else { Some(decoder) }))
    }

    /// Verifies and stores what a decoder has given from `offset` on, unless its `checkpoints` reject that.
    fn take_in(&self, step: Step, offset: u64, checkpoints: Option<&Checkpoints>) -> Option<Chunk> {
        let Step { bytes, ended } = step;
        self.context.cache.decoded_bytes.fetch_add(bytes.len() as u64, Relaxed);
        // What lies between a restart point and the next boundary belongs to the chunk before.
        let is_chunk = offset.is_multiple_of(CHUNK_SIZE);
        let partials = if is_chunk { self.findings.hash(&bytes, offset) } else { Vec::new() };
        if checkpoints.is_some_and(|checkpoints| !checkpoints.accept(offset, &bytes, &ended, &partials)) {
            return None;
        }
        if let Some(ended) = ended {
            self.findings.note_end(offset + bytes.len() as u64, ended, &self.starts);
        }
        self.findings.verify(partials);
        let chunk = Arc::new(bytes);
        if is_chunk {
            let key = self.context.key(self.addresses.start + offset);
            self.context.cache.store.insert(key, chunk.clone(), self.is_costly());
        }
        Some(chunk)
    }

    /// Ends a thread's use of a cursor: parks its decoder, or removes the cursor if it has none left.
    fn release_cursor(self: &Arc<Self>, cursor: u64, decoder: Option<Decoder>) {
        let memory = decoder.as_ref().map(Decoder::memory);
        let mut cursors = self.cursors.lock();
        cursors.give_back(cursor, decoder);
        let evicted = match memory {
            Some(memory) => self.parking.park(ParkedDecoder { block: Arc::downgrade(self), cursor, memory }),
            None => Vec::new(),
        };
        drop(cursors);
        self.stepped.notify_all();
        for parked in evicted {
            self.parking.retire(parked);
        }
    }

    /// Takes a cursor's decoder off the parking list.
    fn unpark(&self, cursor: u64) {
        self.parking.remove(|parked| parked.cursor == cursor && std::ptr::eq(parked.block.as_ptr(), self));
    }

    /// The offsets that dropping a cursor would make harder to reach: from it to the end of its interval.
    pub fn rest_of_interval(&self, cursor: u64) -> Range<u64> {
        match self.cursors.lock().offset(cursor) {
            Some(offset) if offset - self.starts.at_or_before(offset).offset() >= CHUNK_SIZE => {
                offset..self.starts.interval_end(offset)
            }
            _ => 0..0,
        }
    }

    /// The addresses between the restart points around `address`, up to the next chunk boundary.
    pub fn interval(&self, address: u64) -> Range<u64> {
        let offset = (address - self.addresses.start) / CHUNK_SIZE * CHUNK_SIZE;
        let (start, end) = (self.starts.at_or_before(offset).offset(), self.starts.interval_end(offset));
        self.addresses.start + start..self.addresses.start + end
    }

    /// Drops a cursor, unless it is in use.
    pub fn drop_cursor(&self, cursor: u64) {
        let mut cursors = self.cursors.lock();
        cursors.remove_if_parked(cursor);
        self.unpark(cursor);
    }

    /// Drops every parked decoder, to make room for one that is needed now. Returns whether there were any.
    fn drop_parked_decoders(&self) -> bool {
        let evicted = self.parking.evict_all();
        log::debug!("a decoder lacks memory, so {} parked ones are dropped", evicted.len());
        for parked in &evicted {
            if let Some(block) = parked.block.upgrade() {
                block.drop_cursor(parked.cursor);
            }
        }
        !evicted.is_empty()
    }
}
