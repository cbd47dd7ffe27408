//! Tells when the data is compressed already, so that a thorough search would find nothing.
//!
//! Only a sample of such positions is entered in the trees. Their bytes choose it, so a second copy
//! has the same sample, and is still found a few bytes in.

use super::matches::Found;

/// Noise has shorter matches by chance.
const TELLING_MATCH: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Density {
    Every,
    Sample,
}

impl Density {
    #[inline(always)]
    pub fn includes(self, hash: usize) -> bool {
        self == Self::Every || hash.is_multiple_of(8)
    }
}

/// Whether two of these bytes are equal hardly more often than by chance.
pub fn is_flat(bytes: &[u8]) -> bool {
    let mut counts = [0_u64; 256];
    bytes.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    let equal_pairs: u64 = counts.iter().map(|count| count * count).sum();
    equal_pairs * 240 < (bytes.len() as u64).pow(2)
}

/// Whether hardly a position has a match.
pub fn is_barren(found: &[Found], fast_bytes: usize) -> bool {
    found.iter().filter(|found| found.longest() >= TELLING_MATCH.min(fast_bytes)).count() < found.len() / 1024
}
