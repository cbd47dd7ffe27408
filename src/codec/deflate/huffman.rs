//! Builds Huffman codes of limited length.
//!
//! Every code is complete and has at least two symbols, which is what the strictest decoders ask.

use super::symbols::FIRST_DISTANCE;

/// The most bits of a literal/length or distance code (RFC 1951, 3.2.7).
pub const MAX_CODE_LEN: usize = 15;

/// The size of the largest alphabet.
const MAX_SYMBOLS: usize = FIRST_DISTANCE;

/// Sets `lengths` to a code for `counts` in which no length is over `limit`.
pub fn build(counts: &[u32], limit: usize, lengths: &mut [u8]) {
    let key = |symbol: usize| counts[symbol] << 9 | symbol as u32;
    let mut used: Vec<u32> = (0..counts.len()).filter(|&symbol| counts[symbol] > 0).map(key).collect();
    let missing = 2usize.saturating_sub(used.len());
    used.extend((0..counts.len()).filter(|&symbol| counts[symbol] == 0).map(key).take(missing));
    used.sort_unstable();

    let mut of_length = count_depths(&used, limit);
    // Leaves that were too deep now crowd the last level. Each step makes room for one of them,
    // beside the deepest leaf that can still move down.
    let space: usize = (1..=limit).map(|len| of_length[len] << (limit - len)).sum();
    for _ in 1 << limit..space {
        if let Some(len) = (1..limit).rfind(|&len| of_length[len] > 0) {
            of_length[len] -= 1;
            of_length[len + 1] += 2;
            of_length[limit] -= 1;
        }
    }

    lengths.fill(0);
    let longest_first = (1..=limit).rev().flat_map(|len| std::iter::repeat_n(len, of_length[len]));
    for (key, len) in used.iter().zip(longest_first) {
        lengths[(key & 511) as usize] = len as u8;
    }
}

/// Builds a Huffman tree by the two-queue method. `sorted` holds each symbol's count above nine bits of
/// its number, in rising order.
///
/// Returns how many leaves of the Huffman tree are at each depth, counting deeper ones at `limit`.
fn count_depths(sorted: &[u32], limit: usize) -> [usize; MAX_CODE_LEN + 1] {
    // Leaves come first, then inner nodes, which are made in order of weight too.
    let (mut weights, mut parents) = ([0; 2 * MAX_SYMBOLS], [0u16; 2 * MAX_SYMBOLS]);
    for (weight, key) in weights.iter_mut().zip(sorted) {
        *weight = key >> 9;
    }
    let (leaves, root) = (sorted.len(), 2 * sorted.len() - 2);
    let (mut leaf, mut inner) = (0, leaves);
    for node in leaves..=root {
        for _ in 0..2 {
            let takes_leaf = leaf < leaves && (inner == node || weights[leaf] <= weights[inner]);
            let child = if takes_leaf { &mut leaf } else { &mut inner };
            weights[node] += weights[*child];
            parents[*child] = node as u16;
            *child += 1;
        }
    }
    let (mut depths, mut of_depth) = ([0u16; 2 * MAX_SYMBOLS], [0; _]);
    for node in (0..root).rev() {
        depths[node] = depths[usize::from(parents[node])] + 1;
    }
    for &depth in &depths[..leaves] {
        of_depth[limit.min(depth.into())] += 1;
    }
    of_depth
}

/// Sets `codes` to the canonical codes for `lengths`, with the first bit lowest (RFC 1951, 3.2.2).
pub fn assign(lengths: &[u8], codes: &mut [u16]) {
    let mut next = [0u32; MAX_CODE_LEN + 2];
    for &len in lengths.iter().filter(|&&len| len > 0) {
        next[usize::from(len) + 1] += 1;
    }
    for len in 1..=MAX_CODE_LEN {
        next[len] = (next[len - 1] + next[len]) << 1;
    }
    for (code, &len) in codes.iter_mut().zip(lengths).filter(|(_, len)| **len > 0) {
        *code = (next[usize::from(len)] as u16).reverse_bits() >> (16 - len);
        next[usize::from(len)] += 1;
    }
}
