//! Decodes LZMA to symbols, and to the bytes that they stand for.
//!
//! Any input is safe: each distance is checked against the window, and each call has a limit.

use std::hint::select_unpredictable as select;

use crate::base::error::{Error, Result};
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{
    ALIGN_BITS, FIRST_DIRECT_SLOT, Lengths, LiteralTrees, MAX_MATCH, MIN_MATCH, Model, Symbol,
};
use crate::codec::lzma::symbols::range::{Interval, OVERHEAD, RangeDecoder, SYMBOL_BYTES};
use crate::codec::lzma::symbols::window::Window;

/// Matches are copied this many bytes at a time, and may spill as far past their end.
const STRIDE: usize = 32;

pub fn damaged() -> Error {
    Error::damaged("LZMA data is damaged")
}

pub fn truncated() -> Error {
    Error::truncated("compressed data ends too early")
}

pub struct Decoder {
    pub model: Box<Model>,
    pub window: Window,
    dictionary: u32,
    /// `None` before a range-coded stream's first bytes.
    interval: Option<Interval>,
}

/// What one call of [`Decoder::decode`] did.
pub struct Decoded {
    pub consumed: usize,
    pub produced: usize,
    pub met_end_marker: bool,
}

impl Decoder {
    pub fn new(lzma: &Lzma, dictionary: u32) -> Self {
        Self { model: Model::new(lzma), window: Window::default(), dictionary, interval: None }
    }

    /// Ends one range-coded stream so that another can follow. Tells whether it could end here.
    pub fn close(&mut self) -> bool {
        self.interval.take().is_some_and(Interval::is_closed)
    }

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
    ) -> Result<Decoded> {
        let margin = if last { 0 } else { OVERHEAD + SYMBOL_BYTES };
        let Some(safe) = input.len().checked_sub(margin) else {
            return Ok(Decoded { consumed: 0, produced: 0, met_end_marker: false });
        };
        let mut range = match self.interval {
            Some(interval) => RangeDecoder::new(interval, input),
            None => {
                let interval = Interval::open(*input.first_chunk().ok_or_else(truncated)?);
                let mut range = RangeDecoder::new(interval.ok_or_else(damaged)?, input);
                range.consumed = OVERHEAD;
                range
            }
        };
        self.window.slide(self.window.end(), self.dictionary);
        let start = self.window.bytes.len();
        self.window.bytes.resize(start + wanted + MAX_MATCH as usize + STRIDE, 0);
        let (end, stray) = self.run(&mut range, safe, start, start + wanted, symbols);
        self.window.bytes.truncate(end);
        self.interval = Some(range.interval());
        match stray {
            _ if range.consumed > input.len() => Err(truncated()),
            Some(1..) => Err(damaged()),
            _ => Ok(Decoded {
                consumed: range.consumed,
                produced: end - start,
                met_end_marker: stray.is_some(),
            }),
        }
    }

    /// Returns where it stopped, and the distance that led out of the window, if one did.
    /// The end marker's distance wraps to 0.
    fn run(
        &mut self,
        shared: &mut RangeDecoder<'_>,
        safe: usize,
        mut at: usize,
        end: usize,
        symbols: &mut Vec<Symbol>,
    ) -> (usize, Option<u32>) {
        // Copies, so that they can stay in registers.
        let (mut range, mut history) = (*shared, self.model.history);
        let (model, bytes) = (&mut *self.model, &mut self.window.bytes[..]);
        let (mut literals_start, mut stray) = (at, None);
        while at < end && range.consumed <= safe {
            let (state, phase) = (history.state(), model.phase(at));
            if !range.bit(&mut model.is_match[state][phase]) {
                let trees = model.literal_trees(at, bytes.get(at.wrapping_sub(1)).copied().unwrap_or(0));
                bytes[at] = if history.follows_match() {
                    matched_literal(&mut range, trees, bytes[at - history.repeats[0] as usize])
                } else {
                    range.tree(&mut trees[0], 8) as u8
                };
                history.note_literal();
                at += 1;
                continue;
            }
            let (length, repeat) = if !range.bit(&mut model.is_repeat[state]) {
                let length = length(&mut range, &mut model.match_lengths, phase);
                history.note_match(distance(&mut range, model, length));
                (length, None)
            } else if range.bit(&mut model.is_older[state][0]) {
                let [_, second, third] = &mut model.is_older[state];
                let index = if range.bit(second) { 2 + u8::from(range.bit(third)) } else { 1 };
                history.note_repeat(index);
                (length(&mut range, &mut model.repeat_lengths, phase), Some(index))
            } else if range.bit(&mut model.is_long[state][phase]) {
                history.note_repeat(0);
                (length(&mut range, &mut model.repeat_lengths, phase), Some(0))
            } else {
                history.note_short_repeat();
                (1, Some(0))
            };
            let distance = history.repeats[0];
            if distance.wrapping_sub(1) as usize >= at.min(self.dictionary as usize) {
                stray = Some(distance);
                break;
            }
            if literals_start < at {
                symbols.push(Symbol::literals((at - literals_start) as u32));
            }
            symbols.push(Symbol { length, distance, repeat });
            copy_match(bytes, at, distance as usize, length as usize);
            at += length as usize;
            literals_start = at;
        }
        if literals_start < at {
            symbols.push(Symbol::literals((at - literals_start) as u32));
        }
        (*shared, model.history) = (range, history);
        (at, stray)
    }
}

#[inline(always)]
fn matched_literal(range: &mut RangeDecoder<'_>, trees: &mut LiteralTrees, match_byte: u8) -> u8 {
    let (mut node, mut agrees) = (1, true);
    for shift in (0..8).rev() {
        let expected = match_byte >> shift & 1;
        let tree = select(agrees, 1 + usize::from(expected), 0);
        let bit = range.bit(&mut trees[tree][node & 255]);
        agrees &= u8::from(bit) == expected;
        node = 2 * node + usize::from(bit);
    }
    node as u8
}

#[inline(always)]
fn length(range: &mut RangeDecoder<'_>, lengths: &mut Lengths, phase: usize) -> u32 {
    if !range.bit(&mut lengths.choice[0]) {
        MIN_MATCH + range.tree(&mut lengths.low[phase], 3)
    } else if !range.bit(&mut lengths.choice[1]) {
        MIN_MATCH + 8 + range.tree(&mut lengths.middle[phase], 3)
    } else {
        MIN_MATCH + 16 + range.tree(&mut lengths.high, 8)
    }
}

#[inline(always)]
fn distance(range: &mut RangeDecoder<'_>, model: &mut Model, length: u32) -> u32 {
    let slot = range.tree(model.slot_tree(length), 6);
    if slot < 4 {
        return slot + 1;
    }
    let count = slot / 2 - 1;
    let tree = model.low_bits_tree(slot);
    let rest = if slot < FIRST_DIRECT_SLOT {
        range.tree(tree, count).reverse_bits() >> (32 - count)
    } else {
        let middle = range.direct(count - ALIGN_BITS);
        middle << ALIGN_BITS | range.tree(tree, ALIGN_BITS).reverse_bits() >> (32 - ALIGN_BITS)
    };
    ((2 | slot & 1) << count | rest).wrapping_add(1)
}

#[inline(always)]
fn copy_match(bytes: &mut [u8], at: usize, distance: usize, length: usize) {
    if distance >= length.min(STRIDE) {
        for to in (at..at + length).step_by(STRIDE) {
            bytes.copy_within(to - distance..to - distance + STRIDE, to);
        }
    } else {
        for to in at..at + length {
            bytes[to] = bytes[to - distance];
        }
    }
}
