//! Range-codes symbols as an LZMA stream, or as LZMA2 chunks.
//!
//! An LZMA2 chunk is closed when one more symbol might overflow its packed or its decoded size. If it has
//! not shrunk, its bytes are written as stored chunks instead. The decoder then never sees its symbols, so
//! the model goes back to the copy that was taken when the chunk opened. A chunk also resets the state when the
//! [`ResetSchedule`] says so.
//!
//! Each call takes the window that holds the symbols' bytes. It must reach back a dictionary, and at least
//! [`MAX_CHUNK_PACKED`] bytes, from the writer's position.

use std::ops::Range;

use super::model::{MAX_MATCH_LEN, MIN_MATCH_LEN, Model, Symbol};
use super::range_coder::{DeferredCarryEncoder, MAX_SYMBOL_BYTES, RangeEncoder};
use super::resets::ResetSchedule;
use super::window::Window;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::{ChunkHeader, END_OF_STREAM, MAX_CHUNK_DECODED, MAX_CHUNK_PACKED};

/// LZMA's end marker: a simple match whose distance, counted from 0, wraps to 0xffffffff.
const END_MARKER: Symbol = Symbol { length: MIN_MATCH_LEN, distance: 0, rep: None };

/// How a stream's symbols are framed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// One range-coded stream, with or without an end marker.
    Lzma,
    /// A series of chunks, and an end byte.
    Lzma2,
}

/// Turns symbols into the packed bytes of a stream.
pub struct SymbolWriter {
    framing: Framing,
    pub model: Box<Model>,
    /// Bytes coded since the dictionary was reset.
    pub position: u64,
    range_encoder: RangeEncoder,
    /// The open chunk's start, and the model to go back to if the chunk is better stored.
    open_chunk: Option<(u64, Box<Model>)>,
    /// Whether no chunk has yet told the decoder of this model.
    needs_props: bool,
    resets: ResetSchedule,
    /// LZMA2 only: the finished chunks that have not been taken.
    chunks: Vec<u8>,
}

impl SymbolWriter {
    pub fn new(framing: Framing, lzma: &Lzma, resets: ResetSchedule) -> Self {
        let (model, range_encoder) = (Model::new(lzma), RangeEncoder::new());
        Self {
            framing,
            model,
            position: 0,
            range_encoder,
            open_chunk: None,
            needs_props: true,
            resets,
            chunks: Vec::new(),
        }
    }

    /// Takes the packed bytes that are final.
    pub fn take_packed(&mut self) -> Vec<u8> {
        std::mem::take(match self.framing {
            Framing::Lzma => &mut self.range_encoder.packed,
            Framing::Lzma2 => &mut self.chunks,
        })
    }

    /// Encodes `symbols`, which cover the window's bytes from `position` on.
    pub fn encode(&mut self, window: &Window, symbols: &[Symbol]) {
        let mut pending = PendingSymbols { symbols, literals: 0 };
        while !pending.symbols.is_empty() || pending.literals > 0 {
            let (mut packed_room, mut decoded_room) = (MAX_CHUNK_PACKED, MAX_CHUNK_DECODED);
            if self.framing == Framing::Lzma2 {
                if self.open_chunk.is_none() && self.is_reset_due() {
                    self.reset_state(window, self.model.lzma);
                }
                let (start, _) = self.open_chunk.get_or_insert_with(|| (self.position, self.model.clone()));
                packed_room -= self.range_encoder.len();
                decoded_room -= (self.position - *start) as usize;
            }
            if packed_room <= MAX_SYMBOL_BYTES || decoded_room <= MAX_MATCH_LEN as usize {
                self.close_chunk(window);
                continue;
            }
            let at = window.index(self.position);
            let limit = at + decoded_room - MAX_MATCH_LEN as usize;
            let model = &mut *self.model;
            let end = self.range_encoder.with_deferred_carries(packed_room, |encoder| {
                pending.encode(encoder, model, &window.bytes, at..limit)
            });
            self.position += (end - at) as u64;
        }
    }

    /// LZMA2 only: writes the next `count` bytes as they are. The model carries on after them.
    pub fn store(&mut self, window: &Window, count: u64) {
        self.close_chunk(window);
        for bytes in window.slice(self.position, self.position + count).chunks(MAX_CHUNK_PACKED) {
            ChunkHeader::stored(bytes.len() as u32, self.position == 0).write(&mut self.chunks);
            self.chunks.extend_from_slice(bytes);
            self.position += bytes.len() as u64;
            self.resets.note_chunk(bytes.len() as u64, bytes.len() as u64);
        }
    }

    /// LZMA2 only: adds a finished chunk of `count` bytes, which leaves the decoder with `model`.
    /// All chunks since the dictionary was reset must have come this way.
    pub fn copy_chunk(&mut self, packed: &[u8], count: u64, model: Option<Box<Model>>) {
        self.chunks.extend_from_slice(packed);
        self.position += count;
        self.resets.note_chunk(count, packed.len() as u64);
        if let Some(model) = model {
            (self.model, self.needs_props) = (model, false);
        }
    }

    /// LZMA2 only: whether the next LZMA chunk is to reset the state.
    pub fn is_reset_due(&mut self) -> bool {
        self.resets.is_due(&mut self.model)
    }

    /// LZMA2 only: resets the state and the probabilities, with the lc, lp and pb of `lzma`.
    pub fn reset_state(&mut self, window: &Window, lzma: Lzma) {
        self.close_chunk(window);
        (self.model, self.needs_props) = (Model::new(&lzma), true);
        self.resets.note_reset();
    }

    /// LZMA2 only: resets the dictionary and the state, and empties `window`.
    pub fn reset_dictionary(&mut self, window: &mut Window) {
        self.reset_state(window, self.model.lzma);
        window.reset();
        self.position = 0;
    }

    /// Ends the stream. Only LZMA has a choice of `end_marker`: LZMA2 always ends with its own.
    pub fn finish(&mut self, window: &Window, end_marker: bool) {
        if self.framing == Framing::Lzma2 {
            self.close_chunk(window);
            return self.chunks.push(END_OF_STREAM);
        }
        if end_marker {
            let (at, mut lz_state) = (window.index(self.position), self.model.lz_state);
            self.range_encoder.with_deferred_carries(MAX_CHUNK_PACKED, |encoder| {
                self.model.encode_match(encoder, &mut lz_state, at, END_MARKER)
            });
        }
        self.range_encoder.finish();
    }

    /// Finishes the open chunk, if any, as an LZMA chunk or as stored ones.
    pub fn close_chunk(&mut self, window: &Window) {
        let Some((start, model_before)) = self.open_chunk.take() else { return };
        self.range_encoder.finish();
        let (decoded, packed) = ((self.position - start) as u32, self.range_encoder.packed.len() as u32);
        if packed < decoded {
            let model = std::mem::take(&mut self.needs_props).then(|| self.model.lzma.props_byte());
            ChunkHeader::lzma(decoded, packed, model, start == 0).write(&mut self.chunks);
            self.chunks.extend_from_slice(&self.range_encoder.packed);
            self.resets.note_chunk(decoded.into(), packed.into());
        } else {
            (self.position, self.model) = (start, model_before);
            self.store(window, decoded.into());
        }
        self.range_encoder.packed.clear();
    }
}

/// What is still to be encoded. A run of literals may outlast a [`DeferredCarryEncoder`], or a chunk.
struct PendingSymbols<'a> {
    /// What is left of a run of literals that has been begun.
    literals: u32,
    symbols: &'a [Symbol],
}

impl PendingSymbols<'_> {
    /// Encodes symbols that start in `starts` until `encoder` is full, and returns where they end.
    #[inline(always)]
    fn encode(
        &mut self,
        encoder: &mut DeferredCarryEncoder<'_>,
        model: &mut Model,
        bytes: &[u8],
        starts: Range<usize>,
    ) -> usize {
        let (mut at, mut lz_state) = (starts.start, model.lz_state);
        let (mut literals, mut symbols) = (self.literals, self.symbols.iter());
        while at < starts.end && !encoder.is_full() {
            let mut distance = 0;
            if literals == 0 {
                let Some(&symbol) = symbols.next() else { break };
                if symbol.length >= MIN_MATCH_LEN && !symbol.is_literals() {
                    model.encode_match(encoder, &mut lz_state, at, symbol);
                    at += symbol.length as usize;
                    continue;
                }
                (literals, distance) = (symbol.length, symbol.distance);
            }
            model.encode_byte(encoder, &mut lz_state, bytes, at, distance);
            literals -= 1;
            at += 1;
        }
        (self.literals, self.symbols, model.lz_state) = (literals, symbols.as_slice(), lz_state);
        at
    }
}
