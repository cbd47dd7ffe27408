//! Finds the insides of long matches in a batch, where there is nothing to search for.
//!
//! If a position's first candidate matches for all of `fast_bytes`, a search would stop there. In a long
//! match that holds for position after position, at one distance, and a single comparison shows it for them
//! all.

use std::ops::Range;

use crate::codec::lzma::symbols::window::match_len;

/// The fewest positions of a long match that are worth a region of their own.
const MIN_REGION_LEN: usize = 64;

/// A range of a batch that is all inside one long match, or is searched as usual.
pub struct Region {
    pub offsets: Range<usize>,
    /// The long match's distance: each position's prefix was last seen this far back, and `fast_bytes`
    /// match there.
    pub long_match: Option<u32>,
}

/// Splits `batch` into regions. `head` tells how far back an offset's prefix was last seen, if in reach.
pub fn split_at_long_matches(
    bytes: &[u8],
    batch: Range<usize>,
    fast_bytes: usize,
    head: impl Fn(usize) -> Option<u32>,
) -> Vec<Region> {
    let (mut regions, mut split_to, mut offset) = (Vec::new(), 0, 0);
    while offset + MIN_REGION_LEN <= batch.len() {
        let first = head(offset);
        let len = (offset..batch.len()).take_while(|&offset| head(offset) == first).count();
        if let (Some(distance), MIN_REGION_LEN..) = (first, len) {
            let matched = match_len(bytes, batch.start + offset, distance, len - 1 + fast_bytes);
            if matched + 1 >= MIN_REGION_LEN + fast_bytes {
                regions.push(Region { offsets: split_to..offset, long_match: None });
                split_to = offset + matched + 1 - fast_bytes;
                regions.push(Region { offsets: offset..split_to, long_match: Some(distance) });
            }
        }
        offset += len.max(MIN_REGION_LEN / 2);
    }
    regions.push(Region { offsets: split_to..batch.len(), long_match: None });
    regions
}
