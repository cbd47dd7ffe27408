//! The bt2, bt3 and bt4 match finders: a binary search tree of earlier positions for each hash.
//!
//! A tree is sorted by the bytes at its positions, and every node is later than its children. A new
//! position becomes the root. The *walk* that inserts it goes down from the old root, and hangs each node
//! that it visits into the new root's lesser or greater subtree. That path leads to the closest matches, so
//! one walk both inserts and searches. It ends at the search depth, at the edge of the dictionary, or at a
//! match of `fast_bytes`.
//!
//! Each step of a walk misses the cache. But different trees share nothing, so several walks are
//! interleaved, and each has its next node prefetched while the others move. Positions of one tree enter it
//! one after another, in order, so the result is that of inserting all of them in order.

use std::hint::select_unpredictable as select;
use std::ops::Range;

use super::hash_tables::HashTables;
use super::incompressible::{Insertion, has_few_matches, has_uniform_bytes};
use super::long_match::Region;
use super::matches::MatchList;
use crate::base::memory::{prefetch, zeroed_table};
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::window::load_u64;

/// How many walks are interleaved.
const MAX_WALKS: usize = 16;

/// The binary tree match finder. The hash tables hold the roots.
pub struct BinaryTrees {
    hashes: HashTables,
    /// The nodes: for each `cyclic_pos`, the `pos` of the lesser child and of the greater.
    children: Vec<u32>,
    fast_bytes: usize,
    /// The most nodes that a walk visits.
    depth: u32,
    /// For each position in the region, the offset of the next that goes into the same tree, or 0.
    next_in_tree: Vec<u16>,
    /// The offsets that are the region's first in their tree.
    first_in_tree: Vec<u16>,
    /// Whether the last batch looked [incompressible](super::incompressible).
    was_incompressible: bool,
}

/// The insertion of one position, part of the way down its tree.
#[derive(Clone, Copy)]
struct Walk {
    /// The new position's offset in the batch.
    offset: u32,
    /// Its place in the cyclic buffer.
    cyclic_pos: u32,
    /// The most bytes to compare.
    limit: u32,
    steps_left: u32,
    /// The node that is next: how far back it is, and where its children are.
    distance: u32,
    node: u32,
    /// The last node that was lesser than the new position, and the last that was greater.
    bounds: [Bound; 2],
}

/// The last node that a walk found on one side of the new position.
#[derive(Clone, Copy)]
struct Bound {
    /// Where in `children` the next node of this side is to hang.
    link: u32,
    /// The bytes that it shares with the new position. Nodes between the bounds share the fewer.
    match_len: u32,
}

impl BinaryTrees {
    pub fn new(lzma: &Lzma, hashes: HashTables) -> Self {
        Self {
            children: zeroed_table(2 * hashes.cyclic_size),
            hashes,
            fast_bytes: lzma.fast_bytes.into(),
            depth: lzma.search_depth(),
            next_in_tree: Vec::new(),
            first_in_tree: Vec::new(),
            was_incompressible: false,
        }
    }

    /// Inserts the positions of `batch`, and leaves the matches at each in `found`.
    pub fn insert(&mut self, bytes: &[u8], batch: Range<usize>, found: &mut Vec<MatchList>) {
        found.resize(batch.len(), MatchList::default());
        let is_uniform = has_uniform_bytes(&bytes[batch.clone()]);
        let insertion =
            if is_uniform && self.was_incompressible { Insertion::Sampled } else { Insertion::All };
        for Region { offsets, long_match } in
            self.hashes.insert(bytes, batch.clone(), &mut self.children, insertion)
        {
            match long_match {
                Some(distance) => self.insert_long_match(offsets, distance, found),
                None => self.insert_by_walking(bytes, batch.start, offsets, found),
            }
        }
        self.was_incompressible = is_uniform && has_few_matches(found, self.fast_bytes);
    }

    /// Inserts positions inside a long match. Every walk would end at the root, so each new node just takes
    /// over the children of the one `distance` before it.
    fn insert_long_match(&mut self, offsets: Range<usize>, distance: u32, found: &mut [MatchList]) {
        let mut only = MatchList::default();
        only.offer(self.fast_bytes, distance);
        found[offsets.clone()].fill(only);
        let (nodes, _) = self.children.as_chunks_mut::<2>();
        for cyclic_pos in offsets.map(|offset| self.hashes.cyclic_pos(offset)) {
            nodes[cyclic_pos] = nodes[self.hashes.cyclic_pos_before(cyclic_pos, distance)];
        }
    }

    /// Inserts and searches `offsets` with interleaved walks. `start` is the batch's index in `bytes`.
    fn insert_by_walking(
        &mut self,
        bytes: &[u8],
        start: usize,
        offsets: Range<usize>,
        found: &mut [MatchList],
    ) {
        for (offset, found) in offsets.clone().zip(&mut found[offsets.clone()]) {
            self.hashes.prefetch_short(bytes, start + offset, offset);
            found.clear(1);
            self.hashes.find_short(bytes, start + offset, offset, found);
        }
        self.queue_by_tree(offsets.clone());
        let (fast_bytes, depth) = (self.fast_bytes, self.depth);
        let Self { hashes, children, next_in_tree, first_in_tree, .. } = self;
        let mut walker = Walker { hashes, children, bytes, start, fast_bytes, depth };
        let mut first_in_tree = first_in_tree.iter().copied();
        let mut walks: Vec<Walk> = Vec::with_capacity(MAX_WALKS);
        loop {
            while walks.len() < MAX_WALKS
                && let Some(first) = first_in_tree.next()
            {
                walks.push(walker.start_walk(first, found));
            }
            if walks.is_empty() {
                return;
            }
            // Walks end at random, so they are gathered without a branch.
            let mut ended = 0_u32;
            for (lane, walk) in walks.iter_mut().enumerate() {
                ended |= u32::from(!walker.step(walk, &mut found[walk.offset as usize])) << lane;
            }
            while ended != 0 {
                let lane = ended.ilog2() as usize;
                ended ^= 1 << lane;
                match next_in_tree[walks[lane].offset as usize - offsets.start] {
                    0 => drop(walks.swap_remove(lane)),
                    next => walks[lane] = walker.start_walk(next, found),
                }
            }
        }
    }

    /// Queues the positions of each tree, as they must enter it in order.
    fn queue_by_tree(&mut self, offsets: Range<usize>) {
        let (count, first) = (offsets.len(), self.hashes.pos + offsets.start as u32);
        self.next_in_tree.clear();
        self.next_in_tree.resize(count + 1, 0);
        self.first_in_tree.resize(count, 0);
        let mut trees = 0;
        for (offset, pos) in offsets.clone().zip(&self.hashes.candidates()[offsets]) {
            // A candidate outside the region goes to a spare last slot, which saves a branch.
            let before = (pos.wrapping_sub(first) as usize).min(count);
            self.next_in_tree[before] = offset as u16;
            self.first_in_tree[trees] = offset as u16;
            trees += usize::from(before == count);
        }
        self.first_in_tree.truncate(trees);
    }
}

/// The trees and the bytes, borrowed to advance the walks of a batch.
struct Walker<'a> {
    hashes: &'a HashTables,
    children: &'a mut [u32],
    bytes: &'a [u8],
    /// The batch's index in `bytes`.
    start: usize,
    fast_bytes: usize,
    depth: u32,
}

impl Walker<'_> {
    /// Starts the walk of the position at `offset`, at the root of its tree.
    #[inline(always)]
    fn start_walk(&self, offset: u16, found: &[MatchList]) -> Walk {
        let (index, offset) = (usize::from(offset), u32::from(offset));
        let cyclic_pos = self.hashes.cyclic_pos(index) as u32;
        let mut walk = Walk {
            offset,
            cyclic_pos,
            limit: self.fast_bytes.min(self.bytes.len() - self.start - index) as u32,
            steps_left: self.depth,
            distance: 0,
            node: 0,
            bounds: [0, 1].map(|side| Bound { link: 2 * cyclic_pos + side, match_len: 0 }),
        };
        prefetch(found, index);
        self.set_next_node(&mut walk, self.hashes.candidates()[index]);
        walk
    }

    /// Makes the node at `pos` the next to visit, and prefetches its children and its bytes.
    #[inline(always)]
    fn set_next_node(&self, walk: &mut Walk, pos: u32) {
        walk.distance = self.hashes.pos + walk.offset - pos;
        walk.node =
            (self.hashes.cyclic_pos_before(walk.cyclic_pos as usize, walk.distance) as u32).wrapping_mul(2);
        prefetch(self.children, walk.node as usize);
        prefetch(self.bytes, (self.start + walk.offset as usize + 8).wrapping_sub(walk.distance as usize));
    }

    /// Visits one node, and tells whether the walk goes on.
    #[inline(always)]
    fn step(&mut self, walk: &mut Walk, found: &mut MatchList) -> bool {
        let Walk { offset, distance, node, limit, bounds: [lesser, greater], .. } = *walk;
        if !self.hashes.is_in_dictionary(distance) || walk.steps_left == 0 {
            (self.children[lesser.link as usize], self.children[greater.link as usize]) = (0, 0);
            return false;
        }
        let (at, mut length) = (self.start + offset as usize, lesser.match_len.min(greater.match_len));
        let (here, there) = loop {
            let at = at + length as usize;
            let (here, there) = (load_u64(self.bytes, at), load_u64(self.bytes, at - distance as usize));
            length += (here ^ there).trailing_zeros() / 8;
            if here != there || length >= limit {
                break (here, there);
            }
        };
        found.offer(length.min(limit) as usize, distance);
        if length >= limit {
            // As far as the tree can tell the two are equal, so the new one takes over.
            self.children[lesser.link as usize] = self.children[node as usize];
            self.children[greater.link as usize] = self.children[node as usize + 1];
            return false;
        }
        let is_lesser = there.swap_bytes() < here.swap_bytes();
        let bound = Bound { link: node + u32::from(is_lesser), match_len: length };
        self.children[select(is_lesser, lesser.link, greater.link) as usize] =
            self.hashes.pos + offset - distance;
        walk.bounds[usize::from(!is_lesser)] = bound;
        walk.steps_left -= 1;
        self.set_next_node(walk, self.children[bound.link as usize]);
        true
    }
}
