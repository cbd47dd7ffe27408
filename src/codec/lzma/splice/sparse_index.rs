//! Sparse hash chains over the new stream's window, which suggest distances to the run parser.
//!
//! They are filled only when asked, and far bytes only at every few positions, so a whole dictionary is
//! indexed in a fraction of the time that decoding it takes. An entry may be stale: it is a hint, and the
//! parser compares the bytes.

use crate::codec::lzma::symbols::window::Window;

/// Chains of the positions that begin with the same `PREFIX_LEN` bytes, of every `STRIDE`th position.
struct SparseChains<const PREFIX_LEN: usize, const STRIDE: usize> {
    /// How far back the chains go.
    max_distance: u32,
    /// The most distances that one lookup suggests.
    depth: usize,
    /// The latest position for each hash. Positions wrap at 32 bits.
    heads: Vec<u32>,
    /// A cyclic buffer: for each indexed position, the one before it in its chain.
    links: Vec<u32>,
    /// The first position that is not indexed.
    next: u64,
}

impl<const PREFIX_LEN: usize, const STRIDE: usize> SparseChains<PREFIX_LEN, STRIDE> {
    fn new(max_distance: u32, depth: usize) -> Self {
        Self { max_distance, depth, heads: Vec::new(), links: Vec::new(), next: 0 }
    }

    /// The size that `links` grows to.
    fn cyclic_size(&self) -> usize {
        (self.max_distance as usize / STRIDE).next_power_of_two()
    }

    #[inline(always)]
    fn hash(prefix: &[u8; PREFIX_LEN]) -> usize {
        let mixed = prefix.chunks(8).fold(0, |mixed: u64, bytes| {
            let mut word = [0; 8];
            word[..bytes.len()].copy_from_slice(bytes);
            (mixed.rotate_left(29) ^ u64::from_le_bytes(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        (mixed >> 42) as usize
    }

    /// Indexes what lies within reach before `position`.
    fn catch_up(&mut self, window: &Window, position: u64) {
        let cyclic_size = self.cyclic_size();
        if self.heads.is_empty() {
            self.heads = vec![0; (cyclic_size / 2).min(1 << 20)];
        }
        let used = cyclic_size.min((position / STRIDE as u64) as usize + 1);
        if self.links.len() < used {
            self.links.resize(used, 0);
        }
        let mut next =
            self.next.max(position.saturating_sub(self.max_distance.into()).next_multiple_of(STRIDE as u64));
        let (heads, links) = (&mut self.heads[..], &mut self.links[..]);
        while next < position
            && let Some(prefix) = window.bytes[window.index(next)..].first_chunk()
        {
            let head = &mut heads[Self::hash(prefix) & (heads.len() - 1)];
            links[(next as usize / STRIDE) & (cyclic_size - 1)] = std::mem::replace(head, next as u32);
            next += STRIDE as u64;
        }
        self.next = next;
    }

    /// Indexes up to `before`, and adds the distances in the chain of `position`, the nearest first.
    fn suggest(&mut self, window: &Window, before: u64, position: u64, distances: &mut Vec<u32>) {
        self.catch_up(window, before);
        let Some(prefix) = window.bytes[window.index(position)..].first_chunk() else { return };
        let mut source = self.heads[Self::hash(prefix) & (self.heads.len() - 1)];
        let (mut nearer, max_distance) = (0, position.min(self.max_distance.into()) as u32);
        for _ in 0..self.depth {
            let distance = (position as u32).wrapping_sub(source);
            if distance <= nearer || distance > max_distance {
                break;
            }
            distances.push(distance);
            nearer = distance;
            source =
                self.links[((position - u64::from(distance)) as usize / STRIDE) & (self.cyclic_size() - 1)];
        }
    }
}

/// Three sets of chains, for short, middling and long matches. Short matches pay only nearby. Long ones
/// need chains of their own, which common words do not fill.
pub struct SparseIndex {
    short: SparseChains<3, 1>,
    middle: SparseChains<6, 2>,
    long: SparseChains<16, { SparseIndex::STRIDE }>,
}

impl SparseIndex {
    /// A long match is suggested at one of this many positions in a row.
    pub const STRIDE: usize = 4;

    /// The most that an index grows to: the heads, and links whose capacity doubles.
    pub fn memory(dictionary: u32) -> u64 {
        let dictionary = u64::from(dictionary);
        (3 * dictionary).min(8 << 20) + 6 * dictionary
    }

    pub fn new(dictionary: u32) -> Self {
        Self {
            short: SparseChains::new(dictionary.min(32 << 10), 8),
            middle: SparseChains::new(dictionary, 12),
            long: SparseChains::new(dictionary, 8),
        }
    }

    /// Follows a dictionary reset, after which positions start again.
    pub fn reset(&mut self) {
        (self.short.next, self.middle.next, self.long.next) = (0, 0, 0);
    }

    /// Adds distances, all within the window and the dictionary, at which `position` may match.
    pub fn suggest(&mut self, window: &Window, position: u64, distances: &mut Vec<u32>) {
        self.short.suggest(window, position, position, distances);
        self.middle.suggest(window, position, position, distances);
        self.long.suggest(window, position, position, distances);
    }

    /// Like `suggest`, but only for long matches whose source is `before` an earlier position.
    pub fn suggest_before(&mut self, window: &Window, before: u64, position: u64, distances: &mut Vec<u32>) {
        self.long.suggest(window, before, position, distances);
    }
}
