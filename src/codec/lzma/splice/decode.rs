//! Decodes LZMA to symbols, and to the bytes that they stand for.
//!
//! This is the specification's decoder ("The main loop of decoder"), except that it also reports each
//! symbol and exposes its model, which liblzma cannot do. Any input is safe: each distance is checked
//! against the window, and each call has a limit.

use std::hint::select_unpredictable as select;

use crate::base::error::{Error, Result};
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{
    END_POS_MODEL_INDEX, LenCoder, LiteralTrees, MAX_MATCH_LEN, MIN_MATCH_LEN, Model, NUM_ALIGN_BITS,
    RepIndex, Symbol,
};
use crate::codec::lzma::symbols::range_coder::{
    INIT_BYTES, MAX_SYMBOL_BYTES, RangeDecoder, RangeDecoderState,
};
use crate::codec::lzma::symbols::window::Window;

/// Matches are copied this many bytes at a time, and may spill as far past their end.
const COPY_STEP: usize = 32;

/// The error for a stream that breaks the format's rules.
pub fn damaged() -> Error {
    Error::damaged("LZMA data is damaged")
}

/// The error for a stream that ends before its size.
pub fn truncated() -> Error {
    Error::truncated("compressed data ends too early")
}

/// An LZMA decoder that yields symbols. For LZMA2, the caller applies the chunks' resets to `model` and
/// `window`.
pub struct Decoder {
    pub model: Box<Model>,
    pub window: Window,
    dictionary: u32,
    /// The range decoder between calls. `None` before a range-coded stream's first bytes.
    range_state: Option<RangeDecoderState>,
}

/// What one call of [`Decoder::decode`] did.
pub struct Progress {
    pub consumed: usize,
    pub produced: usize,
    pub met_end_marker: bool,
}

impl Decoder {
    pub fn new(lzma: &Lzma, dictionary: u32) -> Self {
        Self { model: Model::new(lzma), window: Window::default(), dictionary, range_state: None }
    }

    /// Ends one range-coded stream so that another can follow. Tells whether it could end here.
    pub fn close(&mut self) -> bool {
        self.range_state.take().is_some_and(RangeDecoderState::is_finished_ok)
    }

    /// Adds the bytes of a stored chunk to the window.
    pub fn append(&mut self, bytes: &[u8]) {
        self.window.slide(self.window.end(), self.dictionary);
        self.window.bytes.extend_from_slice(bytes);
    }

    /// The last `count` bytes decoded.
    pub fn latest(&self, count: usize) -> &[u8] {
        &self.window.bytes[self.window.bytes.len() - count..]
    }

    /// Decodes whole symbols until they make `wanted` bytes or more.
    ///
    /// Unless `input` is the `last`, this stops early rather than risk running out of it.
    pub fn decode(
        &mut self,
        input: &[u8],
        last: bool,
        wanted: usize,
        symbols: &mut Vec<Symbol>,
    ) -> Result<Progress> {
        let margin = if last { 0 } else { INIT_BYTES + MAX_SYMBOL_BYTES };
        let Some(input_limit) = input.len().checked_sub(margin) else {
            return Ok(Progress { consumed: 0, produced: 0, met_end_marker: false });
        };
        let mut rc = match self.range_state {
            Some(range_state) => RangeDecoder::new(range_state, input),
            None => {
                let range_state = RangeDecoderState::init(*input.first_chunk().ok_or_else(truncated)?);
                let mut rc = RangeDecoder::new(range_state.ok_or_else(damaged)?, input);
                rc.consumed = INIT_BYTES;
                rc
            }
        };
        self.window.slide(self.window.end(), self.dictionary);
        let start = self.window.bytes.len();
        self.window.bytes.resize(start + wanted + MAX_MATCH_LEN as usize + COPY_STEP, 0);
        let (end, bad_distance) = self.decode_symbols(&mut rc, input_limit, start, start + wanted, symbols);
        self.window.bytes.truncate(end);
        self.range_state = Some(rc.state());
        match bad_distance {
            _ if rc.consumed > input.len() => Err(truncated()),
            Some(1..) => Err(damaged()),
            _ => Ok(Progress {
                consumed: rc.consumed,
                produced: end - start,
                met_end_marker: bad_distance.is_some(),
            }),
        }
    }

    /// Decodes from `at` until `end`, or until the input is read past `input_limit`.
    ///
    /// Returns where it stopped, and the distance that led out of the window, if one did. The end marker's
    /// distance wraps to 0.
    fn decode_symbols(
        &mut self,
        range_decoder: &mut RangeDecoder<'_>,
        input_limit: usize,
        mut at: usize,
        end: usize,
        symbols: &mut Vec<Symbol>,
    ) -> (usize, Option<u32>) {
        // Copies, so that they can stay in registers.
        let (mut rc, mut lz_state) = (*range_decoder, self.model.lz_state);
        let (model, bytes) = (&mut *self.model, &mut self.window.bytes[..]);
        let (mut literals_start, mut bad_distance) = (at, None);
        while at < end && rc.consumed <= input_limit {
            let (state, pos_state) = (lz_state.state(), model.pos_state(at));
            if !rc.decode_bit(&mut model.is_match[state][pos_state]) {
                let trees = model.literal_trees(at, bytes.get(at.wrapping_sub(1)).copied().unwrap_or(0));
                bytes[at] = if lz_state.follows_match() {
                    decode_matched_literal(&mut rc, trees, bytes[at - lz_state.reps[0] as usize])
                } else {
                    rc.decode_bit_tree(&mut trees[0], 8) as u8
                };
                lz_state.update_literal();
                at += 1;
                continue;
            }
            let (length, rep) = if !rc.decode_bit(&mut model.is_rep[state]) {
                let length = decode_length(&mut rc, &mut model.len_coder, pos_state);
                lz_state.update_match(decode_distance(&mut rc, model, length));
                (length, None)
            } else if rc.decode_bit(&mut model.rep_index[state].is_rep_g0) {
                let RepIndex { is_rep_g1, is_rep_g2, .. } = &mut model.rep_index[state];
                let index = if rc.decode_bit(is_rep_g1) { 2 + u8::from(rc.decode_bit(is_rep_g2)) } else { 1 };
                lz_state.update_rep(index);
                (decode_length(&mut rc, &mut model.rep_len_coder, pos_state), Some(index))
            } else if rc.decode_bit(&mut model.is_rep0_long[state][pos_state]) {
                lz_state.update_rep(0);
                (decode_length(&mut rc, &mut model.rep_len_coder, pos_state), Some(0))
            } else {
                lz_state.update_short_rep();
                (1, Some(0))
            };
            let distance = lz_state.reps[0];
            if distance.wrapping_sub(1) as usize >= at.min(self.dictionary as usize) {
                bad_distance = Some(distance);
                break;
            }
            if literals_start < at {
                symbols.push(Symbol::literals((at - literals_start) as u32));
            }
            symbols.push(Symbol { length, distance, rep });
            copy_match(bytes, at, distance as usize, length as usize);
            at += length as usize;
            literals_start = at;
        }
        if literals_start < at {
            symbols.push(Symbol::literals((at - literals_start) as u32));
        }
        (*range_decoder, model.lz_state) = (rc, lz_state);
        (at, bad_distance)
    }
}

/// Decodes a literal that follows a match, against the byte at `rep0` (specification, "The Literal
/// Decoding").
#[inline(always)]
fn decode_matched_literal(rc: &mut RangeDecoder<'_>, trees: &mut LiteralTrees, match_byte: u8) -> u8 {
    let (mut node, mut agrees) = (1, true);
    for shift in (0..8).rev() {
        let match_bit = match_byte >> shift & 1;
        let tree = select(agrees, 1 + usize::from(match_bit), 0);
        let bit = rc.decode_bit(&mut trees[tree][node & 255]);
        agrees &= u8::from(bit) == match_bit;
        node = 2 * node + usize::from(bit);
    }
    node as u8
}

/// Decodes a match length (specification, "The match length decoding").
#[inline(always)]
fn decode_length(rc: &mut RangeDecoder<'_>, lengths: &mut LenCoder, pos_state: usize) -> u32 {
    if !rc.decode_bit(&mut lengths.choice[0]) {
        MIN_MATCH_LEN + rc.decode_bit_tree(&mut lengths.low[pos_state], 3)
    } else if !rc.decode_bit(&mut lengths.choice[1]) {
        MIN_MATCH_LEN + 8 + rc.decode_bit_tree(&mut lengths.mid[pos_state], 3)
    } else {
        MIN_MATCH_LEN + 16 + rc.decode_bit_tree(&mut lengths.high, 8)
    }
}

/// Decodes a simple match's distance, counted from 1 (specification, "The match distance decoding").
#[inline(always)]
fn decode_distance(rc: &mut RangeDecoder<'_>, model: &mut Model, length: u32) -> u32 {
    let pos_slot = rc.decode_bit_tree(model.pos_slot_tree(length), 6);
    if pos_slot < 4 {
        return pos_slot + 1;
    }
    let footer_bits = pos_slot / 2 - 1;
    let tree = model.reverse_tree(pos_slot);
    let rest = if pos_slot < END_POS_MODEL_INDEX {
        rc.decode_bit_tree(tree, footer_bits).reverse_bits() >> (32 - footer_bits)
    } else {
        let direct_bits = rc.decode_direct_bits(footer_bits - NUM_ALIGN_BITS);
        direct_bits << NUM_ALIGN_BITS
            | rc.decode_bit_tree(tree, NUM_ALIGN_BITS).reverse_bits() >> (32 - NUM_ALIGN_BITS)
    };
    ((2 | pos_slot & 1) << footer_bits | rest).wrapping_add(1)
}

/// Copies a match's bytes to `at`. It may overwrite up to [`COPY_STEP`] bytes past their end.
#[inline(always)]
fn copy_match(bytes: &mut [u8], at: usize, distance: usize, length: usize) {
    if distance >= length.min(COPY_STEP) {
        for to in (at..at + length).step_by(COPY_STEP) {
            bytes.copy_within(to - distance..to - distance + COPY_STEP, to);
        }
    } else {
        for to in at..at + length {
            bytes[to] = bytes[to - distance];
        }
    }
}
