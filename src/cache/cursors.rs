//! The places of one block's decoders, and which of them a thread is to use.

use std::time::{Duration, Instant};

use super::chunk::next_boundary;
use super::decoder::Decoder;

/// A decoder is parked after every chunk, so the log tells of its resuming only after this long a wait.
const MIN_LOGGED_WAIT: Duration = Duration::from_secs(1);

/// The decoders of one block, whether parked or in use.
pub struct Cursors {
    /// The block's index, for the log.
    block: usize,
    cursors: Vec<Cursor>,
    last_id: u64,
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

/// A cursor that a thread has for one step, until it calls [`Cursors::give_back`].
pub struct Lease {
    pub id: u64,
    pub offset: u64,
    /// `None` if the cursor is new.
    pub decoder: Option<Decoder>,
}

impl Cursor {
    /// The offset that it will have when it is next free.
    fn next_offset(&self) -> u64 {
        if self.decoder.is_some() { self.offset } else { next_boundary(self.offset) }
    }
}

impl Cursors {
    pub fn new(block: usize) -> Self {
        Self { block, cursors: Vec::new(), last_id: 0 }
    }

    /// Takes the cursor that is nearest before `wanted`, or a new one at `start` if that is nearer.
    ///
    /// `None` if another thread is using that cursor.
    pub fn lease(&mut self, start: u64, wanted: u64) -> Option<Lease> {
        let usable =
            self.cursors.iter_mut().filter(|cursor| cursor.offset <= wanted && cursor.next_offset() >= start);
        let Some(Cursor { id, offset, decoder, parked_at }) = usable.max_by_key(|cursor| cursor.offset)
        else {
            self.last_id += 1;
            self.cursors.push(Cursor { id: self.last_id, offset: start, decoder: None, parked_at: None });
            return Some(Lease { id: self.last_id, offset: start, decoder: None });
        };
        let decoder = decoder.take()?;
        if parked_at.is_some_and(|since| since.elapsed() >= MIN_LOGGED_WAIT) {
            log::debug!("block {}: decoder {id} resumes at offset {offset}", self.block);
        }
        Some(Lease { id: *id, offset: *offset, decoder: Some(decoder) })
    }

    /// Ends a lease. The cursor moves on to the next chunk boundary, or goes if it has no decoder left.
    pub fn give_back(&mut self, id: u64, decoder: Option<Decoder>) {
        let (Some(cursor), Some(decoder)) = (self.cursors.iter_mut().find(|cursor| cursor.id == id), decoder)
        else {
            return self.cursors.retain(|cursor| cursor.id != id);
        };
        if cursor.parked_at.replace(Instant::now()).is_none() {
            let memory = decoder.memory();
            log::debug!("block {}: decoder {id} is parked between reads, with {memory} bytes", self.block);
        }
        cursor.offset = next_boundary(cursor.offset);
        cursor.decoder = Some(decoder);
    }

    pub fn offset(&self, id: u64) -> Option<u64> {
        self.cursors.iter().find(|cursor| cursor.id == id).map(|cursor| cursor.offset)
    }

    pub fn remove_if_parked(&mut self, id: u64) {
        self.cursors.retain(|cursor| cursor.id != id || cursor.decoder.is_none());
    }
}
