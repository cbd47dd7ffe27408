//! Light hash chains over the new stream's window, which suggest distances to the parser.
//!
//! They are filled only when asked, and far bytes only at every few positions, so a whole
//! dictionary is indexed in a fraction of the time that decoding it takes. An entry may be stale:
//! it is a hint, and the parser compares the bytes.

use crate::codec::lzma::symbols::window::Window;

/// Chains of the positions that begin with the same `GRAM` bytes, of every `STRIDE`th position.
struct Chains<const GRAM: usize, const STRIDE: usize> {
    reach: u32,
    depth: usize,
    /// The latest position for each hash. Positions wrap at 32 bits.
    heads: Vec<u32>,
    /// A ring: for each position, the one before it in its chain.
    links: Vec<u32>,
    /// The first position that is not indexed.
    next: u64,
}

impl<const GRAM: usize, const STRIDE: usize> Chains<GRAM, STRIDE> {
    fn new(reach: u32, depth: usize) -> Self {
        Self { reach, depth, heads: Vec::new(), links: Vec::new(), next: 0 }
    }

    fn ring(&self) -> usize {
        (self.reach as usize / STRIDE).next_power_of_two()
    }

    #[inline(always)]
    fn hash(gram: &[u8; GRAM]) -> usize {
        let mixed = gram.chunks(8).fold(0, |mixed: u64, part| {
            let mut word = [0; 8];
            word[..part.len()].copy_from_slice(part);
            (mixed.rotate_left(29) ^ u64::from_le_bytes(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        (mixed >> 42) as usize
    }

    /// Indexes what lies within reach before `position`.
    fn catch_up(&mut self, window: &Window, position: u64) {
        let ring = self.ring();
        if self.heads.is_empty() {
            self.heads = vec![0; (ring / 2).min(1 << 20)];
        }
        let used = ring.min((position / STRIDE as u64) as usize + 1);
        if self.links.len() < used {
            self.links.resize(used, 0);
        }
        let mut next =
            self.next.max(position.saturating_sub(self.reach.into()).next_multiple_of(STRIDE as u64));
        let (heads, links) = (&mut self.heads[..], &mut self.links[..]);
        while next < position
            && let Some(gram) = window.bytes[window.index(next)..].first_chunk()
        {
            let head = &mut heads[Self::hash(gram) & (heads.len() - 1)];
            links[(next as usize / STRIDE) & (ring - 1)] = std::mem::replace(head, next as u32);
            next += STRIDE as u64;
        }
        self.next = next;
    }

    fn suggest(&mut self, window: &Window, before: u64, position: u64, distances: &mut Vec<u32>) {
        self.catch_up(window, before);
        let Some(gram) = window.bytes[window.index(position)..].first_chunk() else { return };
        let mut source = self.heads[Self::hash(gram) & (self.heads.len() - 1)];
        let (mut nearer, reach) = (0, position.min(self.reach.into()) as u32);
        for _ in 0..self.depth {
            let distance = (position as u32).wrapping_sub(source);
            if distance <= nearer || distance > reach {
                break;
            }
            distances.push(distance);
            nearer = distance;
            source = self.links[((position - u64::from(distance)) as usize / STRIDE) & (self.ring() - 1)];
        }
    }
}

/// Short matches pay only nearby. Long ones need chains of their own, which common words do not fill.
pub struct Index {
    short: Chains<3, 1>,
    middle: Chains<6, 2>,
    long: Chains<16, { Index::STRIDE }>,
}

impl Index {
    /// A long match is suggested at one of this many positions in a row.
    pub const STRIDE: usize = 4;

    /// The most that an index grows to: the heads, and links whose capacity doubles.
    pub fn memory(dictionary: u32) -> u64 {
        let dictionary = u64::from(dictionary);
        (3 * dictionary).min(8 << 20) + 6 * dictionary
    }

    pub fn new(dictionary: u32) -> Self {
        Self {
            short: Chains::new(dictionary.min(32 << 10), 8),
            middle: Chains::new(dictionary, 12),
            long: Chains::new(dictionary, 8),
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
