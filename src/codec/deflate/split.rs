//! Decides where blocks end: small runs of tokens are merged for as long as that saves bits.

use super::block::Block;
use super::symbols::{Dialect, Histogram, Token, log2};

/// The estimated size of a dynamic header, apart from its symbols.
const HEADER_BITS: f32 = 110.0;
/// What each symbol in use adds to a dynamic header, on average.
const HEADER_BITS_PER_SYMBOL: f32 = 3.0;

/// Consecutive tokens that may become a block.
struct Run {
    tokens: usize,
    histogram: Histogram,
    /// Its estimated size as a dynamic block.
    bits: f32,
}

impl Run {
    fn new(tokens: usize, histogram: Histogram) -> Self {
        let bits = HEADER_BITS + histogram.alphabets().into_iter().map(estimate).sum::<f32>();
        Self { tokens, histogram, bits }
    }

    fn merged(&self, next: &Self) -> Self {
        Self::new(self.tokens + next.tokens, self.histogram.merged(&next.histogram))
    }
}

/// The entropy of an alphabet, and its share of the header. Extra bits are the same in any split.
fn estimate(counts: &[u32]) -> f32 {
    // Separate sums, since the compiler may not reorder a single one to vectorise it.
    let mut sums = [0.0; 8];
    for counts in counts.as_chunks::<8>().0 {
        for (sum, &count) in sums.iter_mut().zip(counts) {
            *sum += count as i32 as f32 * log2(count);
        }
    }
    let total: u32 = counts.iter().sum();
    let used: u32 = counts.iter().map(|&count| u32::from(count > 0)).sum();
    total as f32 * log2(total) - sums.iter().sum::<f32>() + HEADER_BITS_PER_SYMBOL * used as f32
}

/// Splits `tokens` into one block or more, by always merging the two neighbours that save the most.
/// Each block but the last has a multiple of `granularity` tokens.
pub fn split(tokens: &[Token], granularity: usize, dialect: Dialect) -> Vec<Block> {
    if tokens.len() <= granularity {
        return vec![Block::plan(tokens, Histogram::of(tokens, dialect), dialect)];
    }
    let mut runs: Vec<_> =
        tokens.chunks(granularity).map(|run| Run::new(run.len(), Histogram::of(run, dialect))).collect();
    // Runs are too large to move about, so this lists those that are left.
    let mut left: Vec<usize> = (0..runs.len()).collect();
    let saving = |first: &Run, second: &Run| first.bits + second.bits - first.merged(second).bits;
    let mut savings: Vec<f32> = runs.windows(2).map(|pair| saving(&pair[0], &pair[1])).collect();
    while let Some((best, 0.0..)) = savings.iter().copied().enumerate().max_by(|a, b| a.1.total_cmp(&b.1)) {
        let second = left.remove(best + 1);
        runs[left[best]] = runs[left[best]].merged(&runs[second]);
        savings.remove(best);
        for index in best.saturating_sub(1)..savings.len().min(best + 1) {
            savings[index] = saving(&runs[left[index]], &runs[left[index + 1]]);
        }
    }
    let plan = |index: usize| {
        let run = &runs[index];
        Block::plan(&tokens[index * granularity..][..run.tokens], run.histogram.clone(), dialect)
    };
    left.into_iter().map(plan).collect()
}
