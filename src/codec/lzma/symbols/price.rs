//! What bits would cost at the model's present probabilities.

use std::sync::LazyLock;

use super::model::{Lengths, Probability};
use super::range::Bits;

/// Prices are in 32nds of a bit.
pub const BIT: u32 = 32;

static BY_CHANCE: LazyLock<[u32; 256]> = LazyLock::new(|| {
    std::array::from_fn(|chance| (-((chance as f32 + 0.5) / 256.0).log2() * BIT as f32).round() as u32)
});

/// Adds up what bits would cost, and leaves their probabilities alone.
#[derive(Clone, Copy)]
pub struct Bill {
    pub total: u32,
    by_chance: &'static [u32; 256],
}

impl Bill {
    #[inline(always)]
    pub fn from(total: u32) -> Self {
        Self { total, by_chance: &BY_CHANCE }
    }

    /// The total if `spell` were added.
    #[inline(always)]
    pub fn with(mut self, spell: impl FnOnce(&mut Self)) -> u32 {
        spell(&mut self);
        self.total
    }
}

impl Bits for Bill {
    #[inline(always)]
    fn bit(&mut self, probability: &mut Probability, bit: bool) {
        self.total += self.by_chance[usize::from((*probability >> 3) as u8 ^ u8::from(bit).wrapping_neg())];
    }

    #[inline(always)]
    fn direct(&mut self, _: u32, count: u32) {
        self.total += count * BIT;
    }
}

impl Lengths {
    pub fn price(&mut self, phase: usize, length: u32) -> u32 {
        Bill::from(0).with(|bill| self.code(bill, phase, length))
    }
}
