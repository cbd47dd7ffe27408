//! Spells symbols out as bits. The writer codes these bits, and the parser prices them.
//!
//! The history is passed apart from the model, so that the parser can try many.

use std::hint::select_unpredictable as select;

use super::model::{ALIGN_BITS, FIRST_DIRECT_SLOT, History, Lengths, MIN_MATCH, Model, Symbol, slot_of};
use super::range::Bits;

impl Model {
    /// Codes `bytes[at]`: as a repeat if `distance`, at which it also occurs, is the latest.
    #[inline(always)]
    pub fn code_byte(
        &mut self,
        bits: &mut impl Bits,
        history: &mut History,
        bytes: &[u8],
        at: usize,
        distance: u32,
    ) {
        let (state, phase) = (history.state(), self.phase(at));
        if distance == history.repeats[0] {
            bits.bit(&mut self.is_match[state][phase], true);
            bits.bit(&mut self.is_repeat[state], true);
            bits.bit(&mut self.is_older[state][0], false);
            bits.bit(&mut self.is_long[state][phase], false);
            return history.note_short_repeat();
        }
        bits.bit(&mut self.is_match[state][phase], false);
        let trees = self.literal_trees(at, bytes.get(at.wrapping_sub(1)).copied().unwrap_or(0));
        let byte = usize::from(bytes[at]);
        if history.follows_match() {
            let match_byte = usize::from(bytes[at - history.repeats[0] as usize]);
            for shift in (0..8).rev() {
                let tree = select((byte ^ match_byte) >> (shift + 1) == 0, 1 + (match_byte >> shift & 1), 0);
                bits.bit(&mut trees[tree][(byte | 256) >> (shift + 1)], byte >> shift & 1 != 0);
            }
        } else {
            bits.tree(&mut trees[0], byte as u32, 8);
        }
        history.note_literal();
    }

    /// Codes a match of two bytes or more.
    #[inline(always)]
    pub fn code_match(&mut self, bits: &mut impl Bits, history: &mut History, at: usize, symbol: Symbol) {
        let phase = self.phase(at);
        if self.code_kind(bits, history, phase, symbol) {
            self.repeat_lengths.code(bits, phase, symbol.length);
        } else {
            self.match_lengths.code(bits, phase, symbol.length);
            self.code_distance(bits, symbol.distance, symbol.length);
        }
    }

    /// Codes what comes before a match's length, and tells whether the match is a repeat.
    #[inline(always)]
    pub fn code_kind(
        &mut self,
        bits: &mut impl Bits,
        history: &mut History,
        phase: usize,
        symbol: Symbol,
    ) -> bool {
        let repeat = history.repeat_for(symbol);
        match repeat {
            Some(index) => self.code_repeat(bits, history, phase, index),
            None => {
                self.code_new_distance(bits, history, phase);
                history.note_match(symbol.distance);
            }
        }
        repeat.is_some()
    }

    /// Announces a match that spells its distance out.
    #[inline(always)]
    pub fn code_new_distance(&mut self, bits: &mut impl Bits, history: &History, phase: usize) {
        bits.bit(&mut self.is_match[history.state()][phase], true);
        bits.bit(&mut self.is_repeat[history.state()], false);
    }

    /// Announces a match of two bytes or more at one of the last four distances.
    #[inline(always)]
    pub fn code_repeat(&mut self, bits: &mut impl Bits, history: &mut History, phase: usize, index: u8) {
        let state = history.state();
        bits.bit(&mut self.is_match[state][phase], true);
        bits.bit(&mut self.is_repeat[state], true);
        bits.bit(&mut self.is_older[state][0], index > 0);
        if index == 0 {
            bits.bit(&mut self.is_long[state][phase], true);
        } else {
            bits.bit(&mut self.is_older[state][1], index > 1);
            if index > 1 {
                bits.bit(&mut self.is_older[state][2], index > 2);
            }
        }
        history.note_repeat(index);
    }

    #[inline(always)]
    pub fn code_distance(&mut self, bits: &mut impl Bits, distance: u32, length: u32) {
        let value = distance.wrapping_sub(1);
        let (slot, count) = slot_of(value);
        bits.tree(self.slot_tree(length), slot, 6);
        if slot >= FIRST_DIRECT_SLOT {
            bits.direct(value >> ALIGN_BITS, count - ALIGN_BITS);
        }
        self.code_low_bits(bits, value);
    }

    /// Codes the last bits of a distance that counts from 0, which have probabilities again.
    #[inline(always)]
    pub fn code_low_bits(&mut self, bits: &mut impl Bits, value: u32) {
        let (slot, count) = slot_of(value);
        let tree = self.low_bits_tree(slot);
        if slot >= FIRST_DIRECT_SLOT {
            bits.tree(tree, value.reverse_bits() >> (32 - ALIGN_BITS), ALIGN_BITS);
        } else if count > 0 {
            bits.tree(tree, value.reverse_bits() >> (32 - count), count);
        }
    }
}

impl Lengths {
    #[inline(always)]
    pub fn code(&mut self, bits: &mut impl Bits, phase: usize, length: u32) {
        let value = length - MIN_MATCH;
        bits.bit(&mut self.choice[0], value >= 8);
        if value < 8 {
            return bits.tree(&mut self.low[phase], value, 3);
        }
        bits.bit(&mut self.choice[1], value >= 16);
        if value < 16 {
            bits.tree(&mut self.middle[phase], value - 8, 3);
        } else {
            bits.tree(&mut self.high, value - 16, 8);
        }
    }
}
