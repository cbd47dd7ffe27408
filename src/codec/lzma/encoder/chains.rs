//! The hc4 match finder: each position links to the last one with the same hash.

use std::ops::Range;

use super::heads::Heads;
use super::matches::{Found, Matches};
use super::noise::Density;
use crate::base::memory::zeroed_table;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::window::{common, word};

pub struct Chains {
    heads: Heads,
    links: Vec<u32>,
    fast_bytes: usize,
    depth: u32,
    found: Found,
}

impl Chains {
    pub fn new(lzma: &Lzma, heads: Heads) -> Self {
        let (links, found) = (zeroed_table(heads.ring), Found::default());
        Self { heads, links, fast_bytes: lzma.fast_bytes.into(), depth: lzma.search_depth(), found }
    }

    /// Nothing is searched until the parser asks.
    pub fn insert(&mut self, bytes: &[u8], batch: Range<usize>) {
        self.heads.insert(bytes, batch, &mut self.links, Density::Every);
        let (before, place) = (self.heads.before(), self.heads.place(0));
        let (to_end, wrapped) = before.split_at(before.len().min(self.heads.ring - place));
        self.links[place..][..to_end.len()].copy_from_slice(to_end);
        self.links[..wrapped.len()].copy_from_slice(wrapped);
    }
}

impl Matches for Chains {
    #[inline(always)]
    fn at(&mut self, bytes: &[u8], at: usize, offset: usize, to_beat: usize) -> &Found {
        let Self { heads, links, found, .. } = self;
        found.clear(to_beat);
        if to_beat < heads.longest_short() {
            heads.list_short(bytes, at, offset, found);
        }
        let (stamp, place) = (heads.stamp + offset as u32, heads.place(offset));
        let (limit, mut distance) = (self.fast_bytes.min(bytes.len() - at), stamp - links[place]);
        // A longer match must agree in the four bytes that end just past the longest so far.
        let mut probe = at + found.longest().max(3) - 3;
        for _ in 0..self.depth {
            if !heads.reaches(distance) {
                break;
            }
            if word(bytes, probe) as u32 == word(bytes, probe - distance as usize) as u32 {
                found.offer(common(bytes, at, distance, limit), distance);
                if found.longest() >= limit {
                    break;
                }
                probe = at + found.longest().max(3) - 3;
            }
            distance = stamp - links[heads.place_before(place, distance)];
        }
        found
    }
}
