//! The range decoder (specification, "Range Decoder").
//!
//! Its speed is bound by mispredicted branches, and by the chain from each bit's `range` to the next one's.
//! So a flag, on which the caller branches anyway, is decoded with a branch, and other bits with none. It
//! normalizes before each bit rather than after, so that a flag's branch need not wait for that.

use crate::codec::lzma::symbols::model::{LiteralTrees, Probability};
use crate::codec::lzma::symbols::range_coder::{INIT_BYTES, NUM_BIT_MODEL_TOTAL_BITS, TOP_VALUE};

/// A probability of one.
const CERTAIN: Probability = 1 << NUM_BIT_MODEL_TOTAL_BITS;
/// A probability moves a 32nd of the way to each bit (`kNumMoveBits`).
const NUM_MOVE_BITS: u32 = 5;

/// Each number of five bits, reversed.
const REVERSED: [u8; 32] = {
    let (mut table, mut index) = ([0; 32], 0);
    while index < table.len() {
        table[index] = (index as u8).reverse_bits() >> 3;
        index += 1;
    }
    table
};

/// The buffer of packed bytes. Any `u16` is an index, which spares the bounds checks.
pub type Buffer = [u8; 1 << 16];

/// What a [`RangeDecoder`] carries from one buffer to the next. It is normalized.
#[derive(Clone, Copy)]
pub struct RangeState {
    pub range: u32,
    /// How far the stream's number lies above the start of the range.
    pub code: u32,
}

impl RangeState {
    /// Reads a stream's first bytes. `None` if the very first is not 0, as it must be.
    pub fn init(bytes: [u8; INIT_BYTES]) -> Option<Self> {
        let [first, code @ ..] = bytes;
        (first == 0).then_some(Self { range: u32::MAX, code: u32::from_be_bytes(code) })
    }

    /// Whether the stream may end here (`IsFinishedOK`).
    pub fn is_finished_ok(self) -> bool {
        self.code == 0
    }
}

/// Decodes bits from a buffer. It reads on past the valid bytes, so the caller checks `at` afterwards.
#[derive(Clone, Copy)]
pub struct RangeDecoder<'a> {
    range: u32,
    code: u32,
    input: &'a Buffer,
    /// The index of the next byte.
    pub at: usize,
}

impl<'a> RangeDecoder<'a> {
    pub fn new(RangeState { range, code }: RangeState, input: &'a Buffer, at: usize) -> Self {
        Self { range, code, input, at }
    }

    /// Its state, and the index of the first byte that has no part in that.
    pub fn suspend(mut self) -> (RangeState, usize) {
        self.normalize();
        (RangeState { range: self.range, code: self.code }, self.at)
    }

    #[inline(always)]
    fn normalize(&mut self) {
        if self.range < TOP_VALUE {
            self.range <<= 8;
            self.code = self.code << 8 | u32::from(self.input[usize::from(self.at as u16)]);
            self.at += 1;
        }
    }

    /// Reads a bit that the caller branches on, and adapts its probability.
    #[inline(always)]
    pub fn flag(&mut self, probability: &mut Probability) -> bool {
        self.normalize();
        let bound = (self.range >> NUM_BIT_MODEL_TOTAL_BITS) * u32::from(*probability);
        if self.code < bound {
            self.range = bound;
            *probability += (CERTAIN - *probability) >> NUM_MOVE_BITS;
            false
        } else {
            self.range -= bound;
            self.code -= bound;
            *probability -= *probability >> NUM_MOVE_BITS;
            true
        }
    }

    /// Reads a bit with no branch on its value, and appends it to `node`. Returns the adapted probability, and the
    /// one of `choices` that the bit picks.
    #[inline(always)]
    fn bit(&mut self, probability: u32, node: &mut usize, choices: [u32; 2]) -> (Probability, u32) {
        self.normalize();
        let bound = (self.range >> NUM_BIT_MODEL_TOTAL_BITS) * probability;
        // For a 0 the step is negative, and aiming 31 short rounds it toward zero, as the format asks.
        let steps = [probability.wrapping_sub(u32::from(CERTAIN) - 31), probability];
        let (step, choice) = self.split(bound, node, steps, choices);
        (probability.wrapping_sub(step >> NUM_MOVE_BITS) as Probability, choice)
    }

    /// Narrows the range to the side of `bound` that holds `code`, and appends that side's bit to `node`. Returns
    /// what the bit picks from each of two pairs.
    #[cfg(any(not(target_arch = "x86_64"), test))]
    #[inline(always)]
    fn split_portably(
        &mut self,
        bound: u32,
        node: &mut usize,
        first: [u32; 2],
        second: [u32; 2],
    ) -> (u32, u32) {
        let (code, is_zero) = self.code.overflowing_sub(bound);
        let pick = |[zero, one]: [u32; 2]| std::hint::select_unpredictable(is_zero, zero, one);
        self.range = pick([bound, self.range - bound]);
        self.code = pick([self.code, code]);
        *node = 2 * *node + usize::from(!is_zero);
        (pick(first), pick(second))
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    fn split(&mut self, bound: u32, node: &mut usize, first: [u32; 2], second: [u32; 2]) -> (u32, u32) {
        self.split_portably(bound, node, first, second)
    }

    /// `split_portably` with one subtraction for all its choices. The compiler compares again for several, and
    /// runs out of registers, which makes all of decoding 7% slower.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn split(
        &mut self,
        bound: u32,
        node: &mut usize,
        mut first: [u32; 2],
        mut second: [u32; 2],
    ) -> (u32, u32) {
        self.range -= bound;
        *node *= 2;
        // SAFETY: these instructions are in every x86-64, and touch only the registers named and the flags.
        unsafe {
            std::arch::asm!(
                "mov {old_code:e}, {code:e}",
                "sub {code:e}, {bound:e}",
                "cmovb {range:e}, {bound:e}",
                "cmovae {second_zero:e}, {second_one:e}",
                "cmovb {code:e}, {old_code:e}",
                "cmovae {first_zero:e}, {first_one:e}",
                "sbb {node}, -1",
                old_code = out(reg) _,
                code = inout(reg) self.code,
                range = inout(reg) self.range,
                bound = in(reg) bound,
                first_zero = inout(reg) first[0],
                first_one = in(reg) first[1],
                second_zero = inout(reg) second[0],
                second_one = in(reg) second[1],
                node = inout(reg) *node,
                options(pure, nomem, nostack),
            );
        }
        (first[0], second[0])
    }

    /// Reads `count` bits down a tree, the highest first.
    #[inline(always)]
    pub fn tree<const N: usize>(&mut self, tree: &mut [Probability; N], count: u32) -> u32 {
        let (mut node, mut probability) = (1, u32::from(tree[1]));
        for _ in 0..count {
            // Loading both children early takes the load off the path from bit to bit.
            let children = [tree[2 * node % N].into(), tree[(2 * node + 1) % N].into()];
            let parent = node % N;
            (tree[parent], probability) = self.bit(probability, &mut node, children);
        }
        node as u32 - (1 << count)
    }

    /// Reads up to five bits down a tree, the lowest first.
    #[inline(always)]
    pub fn reverse_tree(&mut self, tree: &mut [Probability; 32], count: u32) -> u32 {
        REVERSED[(self.tree(tree, count) << (5 - count)) as usize % REVERSED.len()].into()
    }

    /// Reads a literal that follows a match, against the byte at `rep0` (specification, "The Literal
    /// Decoding").
    #[inline(always)]
    pub fn matched_literal(&mut self, trees: &mut LiteralTrees, match_byte: u8) -> u8 {
        let trees = trees.as_flattened_mut();
        // `agrees` is 0x100 until a bit differs from the match byte's, and then 0.
        let (mut node, mut agrees, mut match_byte) = (1, 0x100, u32::from(match_byte));
        for _ in 0..8 {
            match_byte <<= 1;
            let match_bit = match_byte & agrees;
            let probability = &mut trees[(agrees + match_bit) as usize + node % 256];
            (*probability, agrees) =
                self.bit((*probability).into(), &mut node, [agrees ^ match_bit, match_bit]);
        }
        node as u8
    }

    /// Reads up to 26 bits that have no probabilities. Each halves the range.
    ///
    /// The bytes that normalizing would shift in are fetched beforehand, as 32 more bits of `code`. Halving
    /// rounds down only until the first of them, so the bits that it drops are kept apart.
    #[inline(always)]
    pub fn direct_bits(&mut self, count: u32) -> u32 {
        self.normalize();
        let next = self.input[usize::from(self.at as u16)..].first_chunk().copied().unwrap_or_default();
        let mut code = u64::from(self.code) << 32 | u64::from(u32::from_be_bytes(next));
        let until_normalizing = 8 - self.range.leading_zeros();
        let mut dropped = self.range & ((1 << until_normalizing) - 1);
        let (mut exact, mut range, mut value) = (u64::from(self.range - dropped) << 32, 0, 0);
        for _ in 0..count {
            exact >>= 1;
            dropped >>= 1;
            range = exact + (u64::from(dropped) << 32);
            value = 2 * value + u32::from(code >= range);
            code = code.min(code.wrapping_sub(range));
        }
        let shifted_in = (count + 7 - until_normalizing) / 8;
        self.at += shifted_in as usize;
        self.range = (range >> (32 - 8 * shifted_in)) as u32;
        self.code = (code >> (32 - 8 * shifted_in)) as u32;
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_processor_splits_alike() {
        let (mut rng, input) = (fastrand::Rng::with_seed(1), Box::new([0; _]));
        for _ in 0..1000 {
            let (range, code, bound) = (rng.u32(8..), rng.u32(..16), rng.u32(..8));
            let mut results = [RangeDecoder::split, RangeDecoder::split_portably].into_iter().map(|split| {
                let (mut rc, mut node) = (RangeDecoder::new(RangeState { range, code }, &input, 0), 5);
                (split(&mut rc, bound, &mut node, [1, 2], [3, 4]), rc.range, rc.code, node)
            });
            assert_eq!(results.next(), results.next());
        }
    }
}
