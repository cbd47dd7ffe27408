//! The bt2, bt3 and bt4 match finders: a binary tree of earlier positions for each hash.
//!
//! A tree is sorted by the bytes at its positions, with the latest at the root. Putting a new root
//! on top splits the old tree along the path to the closest matches, so one walk does both jobs.
//!
//! Each step of a walk misses the cache. But different trees share nothing, so several walks take
//! turns, and each has its next node fetched while the others move.

use std::hint::select_unpredictable as select;
use std::ops::Range;

use super::heads::Heads;
use super::matches::Found;
use super::noise::{Density, is_barren, is_flat};
use super::stretches::Stretch;
use crate::base::memory::{prefetch, zeroed_table};
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::window::word;

const WALKS: usize = 16;

pub struct Trees {
    heads: Heads,
    /// For each place in the ring, the stamps of the lesser child and of the greater.
    children: Vec<u32>,
    fast_bytes: usize,
    depth: u32,
    /// For each position in the stretch, the offset of the next that goes into the same tree, or 0.
    followers: Vec<u16>,
    /// The offsets that follow no other.
    leaders: Vec<u16>,
    follows_noise: bool,
}

#[derive(Clone, Copy)]
struct Walk {
    offset: u32,
    place: u32,
    /// The most bytes to compare.
    limit: u32,
    steps_left: u32,
    /// The node that is next: how far back it is, and where its children are.
    distance: u32,
    node: u32,
    /// The last node that was lesser than the new position, and the last that was greater.
    bounds: [Bound; 2],
}

#[derive(Clone, Copy)]
struct Bound {
    /// Where in `children` the next node of this side is to hang.
    hook: u32,
    /// The bytes that it shares with the new position. Nodes between the bounds share the fewer.
    shared: u32,
}

impl Trees {
    pub fn new(lzma: &Lzma, heads: Heads) -> Self {
        Self {
            children: zeroed_table(2 * heads.ring),
            heads,
            fast_bytes: lzma.fast_bytes.into(),
            depth: lzma.search_depth(),
            followers: Vec::new(),
            leaders: Vec::new(),
            follows_noise: false,
        }
    }

    /// Leaves the matches at each position of `batch` in `found`.
    pub fn insert(&mut self, bytes: &[u8], batch: Range<usize>, found: &mut Vec<Found>) {
        found.resize(batch.len(), Found::default());
        let is_flat = is_flat(&bytes[batch.clone()]);
        let density = if is_flat && self.follows_noise { Density::Sample } else { Density::Every };
        for Stretch { offsets, echo } in self.heads.insert(bytes, batch.clone(), &mut self.children, density)
        {
            match echo {
                Some(distance) => self.take_over(offsets, distance, found),
                None => self.walk(bytes, batch.start, offsets, found),
            }
        }
        self.follows_noise = is_flat && is_barren(found, self.fast_bytes);
    }

    /// In an echo, every walk would end at the root.
    fn take_over(&mut self, offsets: Range<usize>, distance: u32, found: &mut [Found]) {
        let mut only = Found::default();
        only.offer(self.fast_bytes, distance);
        found[offsets.clone()].fill(only);
        let (nodes, _) = self.children.as_chunks_mut::<2>();
        for place in offsets.map(|offset| self.heads.place(offset)) {
            nodes[place] = nodes[self.heads.place_before(place, distance)];
        }
    }

    /// `start` is the batch's index in `bytes`.
    fn walk(&mut self, bytes: &[u8], start: usize, offsets: Range<usize>, found: &mut [Found]) {
        for (offset, found) in offsets.clone().zip(&mut found[offsets.clone()]) {
            self.heads.prefetch_short(bytes, start + offset, offset);
            found.clear(1);
            self.heads.list_short(bytes, start + offset, offset, found);
        }
        self.line_up(offsets.clone());
        let (fast_bytes, depth) = (self.fast_bytes, self.depth);
        let Self { heads, children, followers, leaders, .. } = self;
        let mut forest = Forest { heads, children, bytes, start, fast_bytes, depth };
        let mut leaders = leaders.iter().copied();
        let mut walks: Vec<Walk> = Vec::with_capacity(WALKS);
        loop {
            while walks.len() < WALKS
                && let Some(leader) = leaders.next()
            {
                walks.push(forest.begin(leader, found));
            }
            if walks.is_empty() {
                return;
            }
            // Walks end at random, so they are gathered without a branch.
            let mut ended = 0_u32;
            for (turn, walk) in walks.iter_mut().enumerate() {
                ended |= u32::from(!forest.step(walk, &mut found[walk.offset as usize])) << turn;
            }
            while ended != 0 {
                let turn = ended.ilog2() as usize;
                ended ^= 1 << turn;
                match followers[walks[turn].offset as usize - offsets.start] {
                    0 => drop(walks.swap_remove(turn)),
                    follower => walks[turn] = forest.begin(follower, found),
                }
            }
        }
    }

    /// Queues the positions of each tree, as they must enter it in order.
    fn line_up(&mut self, offsets: Range<usize>) {
        let (count, first) = (offsets.len(), self.heads.stamp + offsets.start as u32);
        self.followers.clear();
        self.followers.resize(count + 1, 0);
        self.leaders.resize(count, 0);
        let mut leaders = 0;
        for (offset, stamp) in offsets.clone().zip(&self.heads.before()[offsets]) {
            let before = (stamp.wrapping_sub(first) as usize).min(count);
            self.followers[before] = offset as u16;
            self.leaders[leaders] = offset as u16;
            leaders += usize::from(before == count);
        }
        self.leaders.truncate(leaders);
    }
}

/// The trees, while a batch goes in.
struct Forest<'a> {
    heads: &'a Heads,
    children: &'a mut [u32],
    bytes: &'a [u8],
    /// The batch's index in `bytes`.
    start: usize,
    fast_bytes: usize,
    depth: u32,
}

impl Forest<'_> {
    #[inline(always)]
    fn begin(&self, offset: u16, found: &[Found]) -> Walk {
        let (index, offset) = (usize::from(offset), u32::from(offset));
        let place = self.heads.place(index) as u32;
        let mut walk = Walk {
            offset,
            place,
            limit: self.fast_bytes.min(self.bytes.len() - self.start - index) as u32,
            steps_left: self.depth,
            distance: 0,
            node: 0,
            bounds: [0, 1].map(|side| Bound { hook: 2 * place + side, shared: 0 }),
        };
        prefetch(found, index);
        self.aim(&mut walk, self.heads.before()[index]);
        walk
    }

    /// Makes the node with this stamp the next, and starts to fetch it.
    #[inline(always)]
    fn aim(&self, walk: &mut Walk, stamp: u32) {
        walk.distance = self.heads.stamp + walk.offset - stamp;
        walk.node = (self.heads.place_before(walk.place as usize, walk.distance) as u32).wrapping_mul(2);
        prefetch(self.children, walk.node as usize);
        prefetch(self.bytes, (self.start + walk.offset as usize + 8).wrapping_sub(walk.distance as usize));
    }

    /// Visits one node, and tells whether the walk goes on.
    #[inline(always)]
    fn step(&mut self, walk: &mut Walk, found: &mut Found) -> bool {
        let Walk { offset, distance, node, limit, bounds: [lesser, greater], .. } = *walk;
        if !self.heads.reaches(distance) || walk.steps_left == 0 {
            (self.children[lesser.hook as usize], self.children[greater.hook as usize]) = (0, 0);
            return false;
        }
        let (at, mut length) = (self.start + offset as usize, lesser.shared.min(greater.shared));
        let (here, there) = loop {
            let at = at + length as usize;
            let (here, there) = (word(self.bytes, at), word(self.bytes, at - distance as usize));
            length += (here ^ there).trailing_zeros() / 8;
            if here != there || length >= limit {
                break (here, there);
            }
        };
        found.offer(length.min(limit) as usize, distance);
        if length >= limit {
            // As far as the tree can tell the two are equal, so the new one takes over.
            self.children[lesser.hook as usize] = self.children[node as usize];
            self.children[greater.hook as usize] = self.children[node as usize + 1];
            return false;
        }
        let is_lesser = there.swap_bytes() < here.swap_bytes();
        let bound = Bound { hook: node + u32::from(is_lesser), shared: length };
        self.children[select(is_lesser, lesser.hook, greater.hook) as usize] =
            self.heads.stamp + offset - distance;
        walk.bounds[usize::from(!is_lesser)] = bound;
        walk.steps_left -= 1;
        self.aim(walk, self.children[bound.hook as usize]);
        true
    }
}
