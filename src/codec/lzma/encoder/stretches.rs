//! Finds the *echoes* in a batch: the insides of long repeats, where there is nothing to search for.

use std::ops::Range;

use crate::codec::lzma::symbols::window::common;

const SHORTEST_ECHO: usize = 64;

pub struct Stretch {
    pub offsets: Range<usize>,
    /// Set if each position's prefix was last seen this far back, and all the fast bytes match there.
    pub echo: Option<u32>,
}

/// Divides `batch` into stretches. `head` tells how far back an offset's prefix was last seen, if in reach.
pub fn divide(
    bytes: &[u8],
    batch: Range<usize>,
    fast_bytes: usize,
    head: impl Fn(usize) -> Option<u32>,
) -> Vec<Stretch> {
    let (mut stretches, mut divided, mut offset) = (Vec::new(), 0, 0);
    while offset + SHORTEST_ECHO <= batch.len() {
        let first = head(offset);
        let len = (offset..batch.len()).take_while(|&offset| head(offset) == first).count();
        if let (Some(distance), SHORTEST_ECHO..) = (first, len) {
            let matched = common(bytes, batch.start + offset, distance, len - 1 + fast_bytes);
            if matched + 1 >= SHORTEST_ECHO + fast_bytes {
                stretches.push(Stretch { offsets: divided..offset, echo: None });
                divided = offset + matched + 1 - fast_bytes;
                stretches.push(Stretch { offsets: offset..divided, echo: Some(distance) });
            }
        }
        offset += len.max(SHORTEST_ECHO / 2);
    }
    stretches.push(Stretch { offsets: divided..batch.len(), echo: None });
    stretches
}
