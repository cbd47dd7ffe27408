//! Tables of what lengths and distances cost. They lag a little behind the model.

use crate::codec::lzma::symbols::model::{
    ALIGN_BITS, FIRST_DIRECT_SLOT, MAX_MATCH, MIN_MATCH, Model, slot_of,
};
use crate::codec::lzma::symbols::price::{BIT, Bill};
use crate::codec::lzma::symbols::range::Bits;

/// Distances up to this one have probabilities for all their bits.
const NEAR: usize = 1 << (FIRST_DIRECT_SLOT / 2);
/// Matches of 2, 3, 4 and more bytes code their distances differently.
pub const CLASSES: usize = 4;

pub type ByLength = [u32; MAX_MATCH as usize + 1];

pub struct Tariff {
    longest: u32,
    /// For each phase: for new distances, and for repeats.
    lengths: Vec<[ByLength; 2]>,
    /// With the direct bits.
    slots: [[u32; CLASSES]; 64],
    /// The low bits of each near distance, then each value that those of a far one can have.
    low_bits: [u32; NEAR + (1 << ALIGN_BITS)],
}

impl Tariff {
    /// Lengths are priced up to `longest`.
    pub fn new(longest: u32) -> Self {
        Self { longest, lengths: Vec::new(), slots: [[0; CLASSES]; 64], low_bits: [0; _] }
    }

    pub fn update(&mut self, model: &mut Model) {
        self.lengths.resize(1 << model.lzma.pb, [[0; _]; 2]);
        for (kind, lengths) in [&mut model.match_lengths, &mut model.repeat_lengths].into_iter().enumerate() {
            for length in MIN_MATCH..=self.longest {
                let mut price = 0;
                for (phase, prices) in self.lengths.iter_mut().enumerate() {
                    // Only the sixteen shortest depend on the phase.
                    if phase == 0 || length < MIN_MATCH + 16 {
                        price = lengths.price(phase, length);
                    }
                    prices[kind][length as usize] = price;
                }
            }
        }
        for (slot, prices) in (0..).zip(&mut self.slots) {
            let direct = if slot < FIRST_DIRECT_SLOT { 0 } else { slot / 2 - 1 - ALIGN_BITS };
            *prices = model
                .slots
                .each_mut()
                .map(|tree| Bill::from(direct * BIT).with(|bill| bill.tree(tree, slot, 6)));
        }
        for (value, price) in (0..).zip(&mut self.low_bits) {
            *price = Bill::from(0).with(|bill| model.code_low_bits(bill, value));
        }
    }

    #[inline(always)]
    pub fn lengths(&self, phase: usize, is_repeat: bool) -> &ByLength {
        &self.lengths[phase][usize::from(is_repeat)]
    }

    #[inline(always)]
    pub fn distance(&self, distance: u32) -> [u32; CLASSES] {
        let value = distance as usize - 1;
        let low_bits = self.low_bits[value.min(NEAR + value % (1 << ALIGN_BITS))];
        self.slots[slot_of(value as u32).0 as usize % 64].map(|slot| slot + low_bits)
    }
}
