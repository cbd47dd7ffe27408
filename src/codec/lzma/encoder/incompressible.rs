//! Detects incompressible data, in which a thorough search would find nothing.
//!
//! A batch is taken to be incompressible if its bytes are uniform, and the batch before it was uniform too
//! and had hardly a match. Only a sample of its positions is then entered in the trees. Their hashes choose
//! the sample, so a second copy of the data has the same one, and is still found a few bytes in.

use super::matches::MatchList;

/// The shortest match that counts: random data has shorter ones by chance.
const MIN_SIGNIFICANT_LEN: usize = 6;

/// Which positions of a batch enter the match finder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Insertion {
    All,
    /// One in eight, chosen by hash.
    Sampled,
}

impl Insertion {
    /// Whether a position with this hash is inserted.
    #[inline(always)]
    pub fn includes(self, hash: usize) -> bool {
        self == Self::All || hash.is_multiple_of(8)
    }
}

/// Whether two of these bytes are equal hardly more often than by chance.
pub fn has_uniform_bytes(bytes: &[u8]) -> bool {
    let mut counts = [0_u64; 256];
    for &byte in bytes {
        counts[usize::from(byte)] += 1;
    }
    let equal_pairs: u64 = counts.iter().map(|count| count * count).sum();
    equal_pairs * 240 < (bytes.len() as u64).pow(2)
}

/// Whether hardly a position has a match.
pub fn has_few_matches(found: &[MatchList], fast_bytes: usize) -> bool {
    found.iter().filter(|found| found.longest() >= MIN_SIGNIFICANT_LEN.min(fast_bytes)).count()
        < found.len() / 1024
}
