//! Encodes symbols as bits: the mirror of the specification's decoder. The writer range-codes these bits,
//! and the parsers price them.
//!
//! The [`LzState`] is passed apart from the model, so that a parser can try many.

use std::hint::select_unpredictable as select;

use super::model::{
    END_POS_MODEL_INDEX, LenCoder, LzState, MIN_MATCH_LEN, Model, NUM_ALIGN_BITS, Symbol, pos_slot_of,
};
use super::range_coder::BitEncoder;

impl Model {
    /// Encodes `bytes[at]` as a short rep if `distance` is `rep0`, and otherwise as a literal
    /// (specification, "The Literal Decoding"). `distance` is 0, or one at which the byte also occurs.
    #[inline(always)]
    pub fn encode_byte(
        &mut self,
        encoder: &mut impl BitEncoder,
        lz_state: &mut LzState,
        bytes: &[u8],
        at: usize,
        distance: u32,
    ) {
        let (state, pos_state) = (lz_state.state(), self.pos_state(at));
        if distance == lz_state.reps[0] {
            encoder.encode_bit(&mut self.is_match[state][pos_state], true);
            encoder.encode_bit(&mut self.is_rep[state], true);
            encoder.encode_bit(&mut self.rep_index[state].is_rep_g0, false);
            encoder.encode_bit(&mut self.is_rep0_long[state][pos_state], false);
            return lz_state.update_short_rep();
        }
        encoder.encode_bit(&mut self.is_match[state][pos_state], false);
        let trees = self.literal_trees(at, bytes.get(at.wrapping_sub(1)).copied().unwrap_or(0));
        let byte = usize::from(bytes[at]);
        if lz_state.follows_match() {
            let match_byte = usize::from(bytes[at - lz_state.reps[0] as usize]);
            for shift in (0..8).rev() {
                let tree = select((byte ^ match_byte) >> (shift + 1) == 0, 1 + (match_byte >> shift & 1), 0);
                encoder.encode_bit(&mut trees[tree][(byte | 256) >> (shift + 1)], byte >> shift & 1 != 0);
            }
        } else {
            encoder.encode_bit_tree(&mut trees[0], byte as u32, 8);
        }
        lz_state.update_literal();
    }

    /// Encodes a simple or rep match of two bytes or more.
    #[inline(always)]
    pub fn encode_match(
        &mut self,
        encoder: &mut impl BitEncoder,
        lz_state: &mut LzState,
        at: usize,
        symbol: Symbol,
    ) {
        let pos_state = self.pos_state(at);
        if self.encode_match_flags(encoder, lz_state, pos_state, symbol) {
            self.rep_len_coder.encode(encoder, pos_state, symbol.length);
        } else {
            self.len_coder.encode(encoder, pos_state, symbol.length);
            self.encode_distance(encoder, symbol.distance, symbol.length);
        }
    }

    /// Encodes the flags before a match's length, updates `lz_state`, and tells whether it is a rep match.
    #[inline(always)]
    pub fn encode_match_flags(
        &mut self,
        encoder: &mut impl BitEncoder,
        lz_state: &mut LzState,
        pos_state: usize,
        symbol: Symbol,
    ) -> bool {
        let rep = lz_state.rep_for(symbol);
        match rep {
            Some(index) => self.encode_rep_flags(encoder, lz_state, pos_state, index),
            None => {
                self.encode_simple_match_flags(encoder, lz_state, pos_state);
                lz_state.update_match(symbol.distance);
            }
        }
        rep.is_some()
    }

    /// Encodes the flags of a simple match. The caller updates `lz_state`.
    #[inline(always)]
    pub fn encode_simple_match_flags(
        &mut self,
        encoder: &mut impl BitEncoder,
        lz_state: &LzState,
        pos_state: usize,
    ) {
        encoder.encode_bit(&mut self.is_match[lz_state.state()][pos_state], true);
        encoder.encode_bit(&mut self.is_rep[lz_state.state()], false);
    }

    /// Encodes the flags of a rep match of two bytes or more, and updates `lz_state`. `index` picks among
    /// `rep0` to `rep3`.
    #[inline(always)]
    pub fn encode_rep_flags(
        &mut self,
        encoder: &mut impl BitEncoder,
        lz_state: &mut LzState,
        pos_state: usize,
        index: u8,
    ) {
        let state = lz_state.state();
        encoder.encode_bit(&mut self.is_match[state][pos_state], true);
        encoder.encode_bit(&mut self.is_rep[state], true);
        encoder.encode_bit(&mut self.rep_index[state].is_rep_g0, index > 0);
        if index == 0 {
            encoder.encode_bit(&mut self.is_rep0_long[state][pos_state], true);
        } else {
            encoder.encode_bit(&mut self.rep_index[state].is_rep_g1, index > 1);
            if index > 1 {
                encoder.encode_bit(&mut self.rep_index[state].is_rep_g2, index > 2);
            }
        }
        lz_state.update_rep(index);
    }

    /// Encodes a simple match's distance: its `pos_slot`, any direct bits, and the low bits (specification,
    /// "The match distance decoding").
    #[inline(always)]
    pub fn encode_distance(&mut self, encoder: &mut impl BitEncoder, distance: u32, length: u32) {
        let value = distance.wrapping_sub(1);
        let (pos_slot, footer_bits) = pos_slot_of(value);
        encoder.encode_bit_tree(self.pos_slot_tree(length), pos_slot, 6);
        if pos_slot >= END_POS_MODEL_INDEX {
            encoder.encode_direct_bits(value >> NUM_ALIGN_BITS, footer_bits - NUM_ALIGN_BITS);
        }
        self.encode_reverse_bits(encoder, value);
    }

    /// Encodes the low bits of a distance that counts from 0, the lowest first: all the footer bits of a
    /// near distance, or the align bits of a far one.
    #[inline(always)]
    pub fn encode_reverse_bits(&mut self, encoder: &mut impl BitEncoder, value: u32) {
        let (pos_slot, footer_bits) = pos_slot_of(value);
        let tree = self.reverse_tree(pos_slot);
        if pos_slot >= END_POS_MODEL_INDEX {
            encoder.encode_bit_tree(tree, value.reverse_bits() >> (32 - NUM_ALIGN_BITS), NUM_ALIGN_BITS);
        } else if footer_bits > 0 {
            encoder.encode_bit_tree(tree, value.reverse_bits() >> (32 - footer_bits), footer_bits);
        }
    }
}

impl LenCoder {
    /// Encodes a match length (specification, "The match length decoding").
    #[inline(always)]
    pub fn encode(&mut self, encoder: &mut impl BitEncoder, pos_state: usize, length: u32) {
        let value = length - MIN_MATCH_LEN;
        encoder.encode_bit(&mut self.choice[0], value >= 8);
        if value < 8 {
            return encoder.encode_bit_tree(&mut self.low[pos_state], value, 3);
        }
        encoder.encode_bit(&mut self.choice[1], value >= 16);
        if value < 16 {
            encoder.encode_bit_tree(&mut self.mid[pos_state], value - 8, 3);
        } else {
            encoder.encode_bit_tree(&mut self.high, value - 16, 8);
        }
    }
}
