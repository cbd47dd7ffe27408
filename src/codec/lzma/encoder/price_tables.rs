//! Price tables of match lengths and distances, for the optimal parser.
//!
//! The parser prices many lengths of every match, which would be slow bit by bit. The tables are rebuilt
//! only now and then, so they lag a little behind the model.

use crate::codec::lzma::symbols::model::{
    END_POS_MODEL_INDEX, MAX_MATCH_LEN, MIN_MATCH_LEN, Model, NUM_ALIGN_BITS, NUM_LEN_TO_POS_STATES,
    pos_slot_of,
};
use crate::codec::lzma::symbols::price::{BIT_PRICE, PriceCounter};
use crate::codec::lzma::symbols::range_coder::BitEncoder;

/// Distances up to this one have probabilities for all their bits (`kNumFullDistances`).
const NUM_FULL_DISTANCES: usize = 1 << (END_POS_MODEL_INDEX / 2);

/// A price for each match length.
pub type LenPrices = [u32; MAX_MATCH_LEN as usize + 1];

/// The prices of lengths and distances, as of the last [`Self::update`].
pub struct PriceTables {
    max_len: u32,
    /// For each `pos_state`: the length prices of simple matches, and of rep matches.
    lengths: Vec<[LenPrices; 2]>,
    /// The price of each `pos_slot` with its direct bits, for each `len_to_pos_state`.
    pos_slots: [[u32; NUM_LEN_TO_POS_STATES]; 64],
    /// The price of the footer bits of each near distance, then of each value of the align bits.
    low_bits: [u32; NUM_FULL_DISTANCES + (1 << NUM_ALIGN_BITS)],
}

impl PriceTables {
    /// Creates empty tables for lengths up to `max_len`.
    pub fn new(max_len: u32) -> Self {
        Self { max_len, lengths: Vec::new(), pos_slots: [[0; NUM_LEN_TO_POS_STATES]; 64], low_bits: [0; _] }
    }

    /// Rebuilds the tables from the probabilities of `model`, which does not change.
    pub fn update(&mut self, model: &mut Model) {
        self.lengths.resize(1 << model.lzma.pb, [[0; _]; 2]);
        for (kind, lengths) in [&mut model.len_coder, &mut model.rep_len_coder].into_iter().enumerate() {
            for length in MIN_MATCH_LEN..=self.max_len {
                let mut price = 0;
                for (pos_state, prices) in self.lengths.iter_mut().enumerate() {
                    // Only the sixteen shortest depend on `pos_state`.
                    if pos_state == 0 || length < MIN_MATCH_LEN + 16 {
                        price = lengths.price(pos_state, length);
                    }
                    prices[kind][length as usize] = price;
                }
            }
        }
        for (pos_slot, prices) in (0..).zip(&mut self.pos_slots) {
            let direct = if pos_slot < END_POS_MODEL_INDEX { 0 } else { pos_slot / 2 - 1 - NUM_ALIGN_BITS };
            *prices = model.pos_slots.each_mut().map(|tree| {
                PriceCounter::starting_at(direct * BIT_PRICE)
                    .with(|counter| counter.encode_bit_tree(tree, pos_slot, 6))
            });
        }
        for (value, price) in (0..).zip(&mut self.low_bits) {
            *price = PriceCounter::starting_at(0).with(|counter| model.encode_reverse_bits(counter, value));
        }
    }

    /// The length prices of simple or rep matches.
    #[inline(always)]
    pub fn lengths(&self, pos_state: usize, is_rep: bool) -> &LenPrices {
        &self.lengths[pos_state][usize::from(is_rep)]
    }

    /// The price of `distance` for each `len_to_pos_state`.
    #[inline(always)]
    pub fn distance(&self, distance: u32) -> [u32; NUM_LEN_TO_POS_STATES] {
        let value = distance as usize - 1;
        let low_bits = self.low_bits[value.min(NUM_FULL_DISTANCES + value % (1 << NUM_ALIGN_BITS))];
        self.pos_slots[pos_slot_of(value as u32).0 as usize % 64].map(|pos_slot| pos_slot + low_bits)
    }
}
