//! Prices: what bits would cost at the model's present probabilities.
//!
//! A bit of probability p costs -log2(p) bits. [`PriceCounter`] takes the range encoder's place, so the
//! code that writes a symbol also prices it, and the two cannot disagree.

use std::sync::LazyLock;

use super::model::{LenCoder, Model, Probability};
use super::range_coder::BitEncoder;

/// The price of one whole bit: prices are in 32nds of a bit.
pub const BIT_PRICE: u32 = 32;

/// The price of a bit, by the top eight bits of its probability.
static PROB_PRICES: LazyLock<[u32; 256]> = LazyLock::new(|| {
    std::array::from_fn(|chance| (-((chance as f32 + 0.5) / 256.0).log2() * BIT_PRICE as f32).round() as u32)
});

/// Adds up what bits would cost, and leaves their probabilities alone.
#[derive(Clone, Copy)]
pub struct PriceCounter {
    pub total: u32,
    /// [`PROB_PRICES`], so that its lazy initialisation is checked once and not for every bit.
    prob_prices: &'static [u32; 256],
}

impl PriceCounter {
    #[inline(always)]
    pub fn starting_at(total: u32) -> Self {
        Self { total, prob_prices: &PROB_PRICES }
    }

    /// The total if the bits that `encode` writes were added.
    #[inline(always)]
    pub fn with(mut self, encode: impl FnOnce(&mut Self)) -> u32 {
        encode(&mut self);
        self.total
    }
}

impl BitEncoder for PriceCounter {
    #[inline(always)]
    fn encode_bit(&mut self, probability: &mut Probability, bit: bool) {
        self.total += self.prob_prices[usize::from((*probability >> 3) as u8 ^ u8::from(bit).wrapping_neg())];
    }

    #[inline(always)]
    fn encode_direct_bits(&mut self, _: u32, count: u32) {
        self.total += count * BIT_PRICE;
    }
}

impl Model {
    /// About how many bytes it would cost to learn the probabilities again, after a state reset.
    ///
    /// At one half, a bit costs one bit instead of its entropy. That excess dies away as the probability
    /// adapts, and adds up to about that of `LEARNING_BITS` bits.
    pub fn learning_cost(&mut self) -> u64 {
        const LEARNING_BITS: u64 = 24;
        let prices = &*PROB_PRICES;
        let excess = |probability: &mut Probability| {
            let chance = usize::from((*probability >> 3) as u8);
            let entropy = chance as u32 * prices[chance] + (255 - chance) as u32 * prices[255 - chance];
            u64::from((255 * BIT_PRICE).saturating_sub(entropy))
        };
        self.probabilities().map(excess).sum::<u64>() * LEARNING_BITS / u64::from(255 * BIT_PRICE * 8)
    }
}

impl LenCoder {
    /// The price of a match length.
    pub fn price(&mut self, pos_state: usize, length: u32) -> u32 {
        PriceCounter::starting_at(0).with(|counter| self.encode(counter, pos_state, length))
    }
}
