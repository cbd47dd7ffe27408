//! Range-codes symbols as an LZMA stream, or as LZMA2 chunks.
//!
//! Each call takes the window that holds the symbols' bytes. It must reach back a dictionary,
//! and at least [`CHUNK_PACKED`] bytes, from `position`.

use std::ops::Range;

use super::model::{MAX_MATCH, MIN_MATCH, Model, Symbol};
use super::range::{Burst, RangeEncoder, SYMBOL_BYTES};
use super::window::Window;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::lzma2::{ChunkHeader, END};

/// The most that an LZMA2 chunk holds.
pub const CHUNK_PACKED: usize = 64 << 10;
pub const CHUNK_DECODED: usize = 2 << 20;

/// Its distance, counted from 0, wraps to the largest there is.
const END_MARKER: Symbol = Symbol { length: MIN_MATCH, distance: 0, repeat: None };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// One range-coded stream, with or without an end marker.
    Lzma,
    Lzma2,
}

pub struct Writer {
    framing: Framing,
    pub model: Box<Model>,
    /// Bytes coded since the dictionary was reset.
    pub position: u64,
    range: RangeEncoder,
    /// The open chunk's start, and the model to go back to if the chunk is better stored.
    chunk: Option<(u64, Box<Model>)>,
    /// Whether no chunk has yet told the decoder of this model.
    model_is_new: bool,
    chunks: Vec<u8>,
}

impl Writer {
    pub fn new(framing: Framing, lzma: &Lzma) -> Self {
        let (model, range) = (Model::new(lzma), RangeEncoder::new());
        Self { framing, model, position: 0, range, chunk: None, model_is_new: true, chunks: Vec::new() }
    }

    /// Takes the packed bytes that are final.
    pub fn take_packed(&mut self) -> Vec<u8> {
        std::mem::take(match self.framing {
            Framing::Lzma => &mut self.range.packed,
            Framing::Lzma2 => &mut self.chunks,
        })
    }

    pub fn encode(&mut self, window: &Window, symbols: &[Symbol]) {
        let mut rest = Rest { symbols, literals: 0 };
        while !rest.symbols.is_empty() || rest.literals > 0 {
            let (mut packed_room, mut decoded_room) = (CHUNK_PACKED, CHUNK_DECODED);
            if self.framing == Framing::Lzma2 {
                let (start, _) = self.chunk.get_or_insert_with(|| (self.position, self.model.clone()));
                packed_room -= self.range.len();
                decoded_room -= (self.position - *start) as usize;
            }
            if packed_room <= SYMBOL_BYTES || decoded_room <= MAX_MATCH as usize {
                self.close_chunk(window);
                continue;
            }
            let at = window.index(self.position);
            let limit = at + decoded_room - MAX_MATCH as usize;
            let model = &mut *self.model;
            let end =
                self.range.burst(packed_room, |burst| rest.code(burst, model, &window.bytes, at..limit));
            self.position += (end - at) as u64;
        }
    }

    /// LZMA2 only: writes the next `count` bytes as they are. The model carries on after them.
    pub fn store(&mut self, window: &Window, count: u64) {
        self.close_chunk(window);
        for bytes in window.slice(self.position, self.position + count).chunks(CHUNK_PACKED) {
            ChunkHeader::stored(bytes.len() as u32, self.position == 0).write(&mut self.chunks);
            self.chunks.extend_from_slice(bytes);
            self.position += bytes.len() as u64;
        }
    }

    /// LZMA2 only: adds a finished chunk of `count` bytes, which leaves the decoder with `model`.
    /// All chunks since the dictionary was reset must have come this way.
    pub fn copy(&mut self, packed: &[u8], count: u64, model: Option<Box<Model>>) {
        self.chunks.extend_from_slice(packed);
        self.position += count;
        if let Some(model) = model {
            (self.model, self.model_is_new) = (model, false);
        }
    }

    /// LZMA2 only: starts afresh with the lc, lp and pb of `lzma`.
    pub fn reset_model(&mut self, window: &Window, lzma: Lzma) {
        self.close_chunk(window);
        (self.model, self.model_is_new) = (Model::new(&lzma), true);
    }

    /// LZMA2 only.
    pub fn reset_dictionary(&mut self, window: &mut Window) {
        self.reset_model(window, self.model.lzma);
        window.reset();
        self.position = 0;
    }

    /// Ends the stream. Only LZMA has a choice of `end_marker`: LZMA2 always ends with its own.
    pub fn finish(&mut self, window: &Window, end_marker: bool) {
        if self.framing == Framing::Lzma2 {
            self.close_chunk(window);
            return self.chunks.push(END);
        }
        if end_marker {
            let (at, mut history) = (window.index(self.position), self.model.history);
            self.range
                .burst(CHUNK_PACKED, |burst| self.model.code_match(burst, &mut history, at, END_MARKER));
        }
        self.range.finish();
    }

    fn close_chunk(&mut self, window: &Window) {
        let Some((start, model_before)) = self.chunk.take() else { return };
        self.range.finish();
        let (decoded, packed) = ((self.position - start) as u32, self.range.packed.len() as u32);
        if packed < decoded {
            let model = std::mem::take(&mut self.model_is_new).then(|| self.model.lzma.model());
            ChunkHeader::coded(decoded, packed, model, start == 0).write(&mut self.chunks);
            self.chunks.extend_from_slice(&self.range.packed);
        } else {
            (self.position, self.model) = (start, model_before);
            self.store(window, decoded.into());
        }
        self.range.packed.clear();
    }
}

/// What is still to be coded. A run of literals may outlast a burst, or a chunk.
struct Rest<'a> {
    literals: u32,
    symbols: &'a [Symbol],
}

impl Rest<'_> {
    /// Codes symbols that start in `starts` until the burst is full, and returns where they end.
    #[inline(always)]
    fn code(
        &mut self,
        burst: &mut Burst<'_>,
        model: &mut Model,
        bytes: &[u8],
        starts: Range<usize>,
    ) -> usize {
        let (mut at, mut history) = (starts.start, model.history);
        let (mut literals, mut symbols) = (self.literals, self.symbols.iter());
        while at < starts.end && !burst.is_full() {
            let mut distance = 0;
            if literals == 0 {
                let Some(&symbol) = symbols.next() else { break };
                if symbol.length >= MIN_MATCH && !symbol.is_literals() {
                    model.code_match(burst, &mut history, at, symbol);
                    at += symbol.length as usize;
                    continue;
                }
                (literals, distance) = (symbol.length, symbol.distance);
            }
            model.code_byte(burst, &mut history, bytes, at, distance);
            literals -= 1;
            at += 1;
        }
        (self.literals, self.symbols, model.history) = (literals, symbols.as_slice(), history);
        at
    }
}
