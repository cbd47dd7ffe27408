//! The inverse Burrows-Wheeler transform (BWT).
//!
//! Each row of the sorted matrix links to the row of the next byte, and following that chain misses the
//! cache at every step. So the chain is cut at every 1,024th row, and several spans between cuts are
//! followed at once, which lets their misses overlap. The spans are then joined in order.

use std::ops::Range;

/// The rows from one cut to the next.
const STRIDE: usize = 1024;
/// How many spans are followed at once.
const LANES: usize = 16;

/// A part of the chain, from one cut to the next that it meets.
#[derive(Clone, Default)]
struct Span {
    /// The lane that followed it, and whose buffer has its bytes.
    lane: usize,
    /// Where in that buffer they are.
    bytes: Range<usize>,
    /// The span that follows it in the text.
    next: usize,
}

/// Restores the text from `block`, the last column of the sorted matrix. `orig_ptr` (bzip2's `origPtr`)
/// is the row of the text itself, and must be less than the length.
pub fn inverse_bwt(mut block: Vec<u8>, orig_ptr: usize) -> Vec<u8> {
    let links = links(&block);
    let phase = orig_ptr % STRIDE;
    let mut spans = vec![Span::default(); (block.len() - phase).div_ceil(STRIDE)];
    let mut unstarted = 0..spans.len();
    let mut found: [Vec<u8>; LANES] = std::array::from_fn(|_| Vec::with_capacity(block.len() / (LANES - 2)));
    // Each busy lane with its span and its row. The links are a permutation, so each comes to a cut.
    let mut busy: Vec<_> =
        (0..LANES).zip(&mut unstarted).map(|(lane, span)| (lane, span, span * STRIDE + phase)).collect();
    while !busy.is_empty() {
        for index in (0..busy.len()).rev() {
            let (lane, span, row) = &mut busy[index];
            let link = links[*row];
            found[*lane].push(link as u8);
            *row = (link >> 8) as usize;
            if *row % STRIDE != phase {
                continue;
            }
            let (start, end) = (spans[*span].bytes.start, found[*lane].len());
            spans[*span] = Span { lane: *lane, bytes: start..end, next: *row / STRIDE };
            if let Some(next) = unstarted.next() {
                spans[next].bytes.start = end;
                (*span, *row) = (next, next * STRIDE + phase);
            } else {
                busy.swap_remove(index);
            }
        }
    }
    // A text that repeats itself has a short chain, which is followed round and round.
    block.clear();
    let mut span = &spans[orig_ptr / STRIDE];
    while block.len() < links.len() {
        let bytes = &found[span.lane][span.bytes.clone()];
        block.extend_from_slice(&bytes[..bytes.len().min(links.len() - block.len())]);
        span = &spans[span.next];
    }
    block
}

/// Builds the chain, by a counting sort. For each row, the next row times 256, plus the row's first
/// byte.
fn links(block: &[u8]) -> Vec<u32> {
    // Four counters for each byte, so that a run does not wait on one of them.
    let mut counts = [[0; 256]; 4];
    for (index, &byte) in block.iter().enumerate() {
        counts[index % 4][usize::from(byte)] += 1;
    }
    let mut total = 0;
    let mut rows: [usize; 256] = std::array::from_fn(|byte| {
        let first = total;
        total += counts.iter().map(|counts| counts[byte]).sum::<usize>();
        first
    });
    let mut links = vec![0; block.len()];
    for (index, &byte) in block.iter().enumerate() {
        let row = &mut rows[usize::from(byte)];
        links[*row] = (index as u32) << 8 | u32::from(byte);
        *row += 1;
    }
    links
}
