//! The hc4 match finder: hash chains, in which each position links to the last one with the same hash.
//!
//! A search follows the links from near to far, until the search depth, the edge of the dictionary or a
//! match of `fast_bytes`. Inserting needs no search, so the positions that the parser skips cost little.

use std::ops::Range;

use super::hash_tables::HashTables;
use super::incompressible::Insertion;
use super::matches::{MatchList, MatchSource};
use crate::base::memory::zeroed_table;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::window::{load_u64, match_len};

/// The hash chain match finder. The hash tables hold the chains' heads.
pub struct HashChains {
    hashes: HashTables,
    /// For each `cyclic_pos`, the `pos` of the one before it in its chain.
    links: Vec<u32>,
    fast_bytes: usize,
    /// The most links that a search follows.
    depth: u32,
    /// The result of the latest search.
    found: MatchList,
}

impl HashChains {
    pub fn new(lzma: &Lzma, hashes: HashTables) -> Self {
        let (links, found) = (zeroed_table(hashes.cyclic_size), MatchList::default());
        Self { hashes, links, fast_bytes: lzma.fast_bytes.into(), depth: lzma.search_depth(), found }
    }

    /// Links the positions of `batch` into their chains. Nothing is searched until the parser asks.
    pub fn insert(&mut self, bytes: &[u8], batch: Range<usize>) {
        self.hashes.insert(bytes, batch, &mut self.links, Insertion::All);
        let (before, cyclic_pos) = (self.hashes.candidates(), self.hashes.cyclic_pos(0));
        let (to_end, wrapped) = before.split_at(before.len().min(self.hashes.cyclic_size - cyclic_pos));
        self.links[cyclic_pos..][..to_end.len()].copy_from_slice(to_end);
        self.links[..wrapped.len()].copy_from_slice(wrapped);
    }
}

impl MatchSource for HashChains {
    #[inline(always)]
    fn at(&mut self, bytes: &[u8], at: usize, offset: usize, len_to_beat: usize) -> &MatchList {
        let Self { hashes, links, found, .. } = self;
        found.clear(len_to_beat);
        if len_to_beat < hashes.max_short_len() {
            hashes.find_short(bytes, at, offset, found);
        }
        let (pos, cyclic_pos) = (hashes.pos + offset as u32, hashes.cyclic_pos(offset));
        let (limit, mut distance) = (self.fast_bytes.min(bytes.len() - at), pos - links[cyclic_pos]);
        // A longer match must agree in the four bytes that end just past the longest so far.
        let mut probe = at + found.longest().max(3) - 3;
        for _ in 0..self.depth {
            if !hashes.is_in_dictionary(distance) {
                break;
            }
            if load_u64(bytes, probe) as u32 == load_u64(bytes, probe - distance as usize) as u32 {
                found.offer(match_len(bytes, at, distance, limit), distance);
                if found.longest() >= limit {
                    break;
                }
                probe = at + found.longest().max(3) - 3;
            }
            distance = pos - links[hashes.cyclic_pos_before(cyclic_pos, distance)];
        }
        found
    }
}
