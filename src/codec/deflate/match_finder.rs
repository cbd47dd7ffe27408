//! The LZ77 match finder: finds earlier copies of the bytes at a position.
//!
//! Positions that share a hash of four bytes are linked, newest first: in a hash chain for lazy
//! matching, or in a binary tree for optimal parsing. One finder is used in only one of those ways.
//! Matches of three bytes pay only when near, so just the last position for each such hash is kept.

use super::symbols::{Dialect, MIN_MATCH, Token};

/// How many bytes the main hash covers.
const HASH_LEN: usize = 4;

/// Stands for no position: it is further back than any window reaches.
const NO_POSITION: u32 = 1 << 31;

/// The greatest distance at which lazy matching, which has no prices to go by, takes a match of three
/// bytes.
pub const MAX_SHORT_MATCH_DISTANCE: usize = 1024;

/// The hash tables and links over one segment and its history.
pub struct MatchFinder<'a> {
    data: &'a [u8],
    /// The newest position for each hash of three bytes.
    head3: Vec<u32>,
    /// The newest position for each hash of four bytes: the head of a chain, or the root of a tree.
    head4: Vec<u32>,
    hash_shift: u32,
    /// For each position in the window, the next in its chain, or its two subtrees.
    links: Vec<u32>,
    /// The window's size, a power of two. Distances are less than it, so no link is overwritten while
    /// in reach.
    window: usize,
    /// The first position that has not been inserted yet.
    next_to_insert: usize,
    /// The longest match that the dialect can code.
    max_match: usize,
    nice_len: usize,
    depth: usize,
}

impl<'a> MatchFinder<'a> {
    /// Makes a finder whose searches end at a match of `nice_len` bytes, or after `depth` tries.
    pub fn new(data: &'a [u8], dialect: Dialect, nice_len: usize, depth: usize) -> Self {
        // Tables are no larger than the data needs, since clearing them is what small files pay.
        let size = data.len().next_power_of_two().max(16);
        let (window, slots) = (size.min(dialect.window()), (2 * size).min(1 << 16));
        Self {
            data,
            head3: vec![NO_POSITION; slots / 2],
            head4: vec![NO_POSITION; slots],
            hash_shift: 32 - slots.ilog2(),
            links: vec![NO_POSITION; 2 * window],
            window,
            next_to_insert: 0,
            max_match: dialect.max_match(),
            nice_len,
            depth,
        }
    }

    /// Enters `position` in both hash tables, and returns the positions that it replaces, for three
    /// bytes and for four. `None` if fewer than four bytes are left.
    #[inline(always)]
    fn insert_hashes(&mut self, position: usize) -> Option<(u32, u32)> {
        let four = u32::from_le_bytes(*self.data[position..].first_chunk::<HASH_LEN>()?);
        let hash = |bytes: u32| (bytes.wrapping_mul(0x9e37_79b1) >> self.hash_shift) as usize;
        let (hash3, hash4) = (hash(four << 8) / 2, hash(four));
        Some((
            std::mem::replace(&mut self.head3[hash3], position as u32),
            std::mem::replace(&mut self.head4[hash4], position as u32),
        ))
    }

    /// How far back `earlier` is, if it is within reach.
    #[inline(always)]
    fn distance(&self, position: usize, earlier: u32) -> Option<usize> {
        Some((position as u32).wrapping_sub(earlier) as usize).filter(|&distance| distance < self.window)
    }

    /// The length of the match at `distance`, up to `max_len`, given that its first `len` bytes are known
    /// to agree.
    #[inline(always)]
    fn match_len(&self, position: usize, distance: usize, mut len: usize, max_len: usize) -> usize {
        while let Some(span) = self.data.get(position + len - distance..position + len + 8)
            && let (Some(there), Some(here)) = (span.first_chunk(), span.last_chunk())
        {
            let difference = u64::from_le_bytes(*here) ^ u64::from_le_bytes(*there);
            if difference != 0 {
                return max_len.min(len + difference.trailing_zeros() as usize / 8);
            }
            len += 8;
            if len >= max_len {
                return max_len;
            }
        }
        while len < max_len && self.data[position + len] == self.data[position + len - distance] {
            len += 1;
        }
        len
    }

    /// Searches a chain for the longest match of over `len_to_beat` bytes. Positions must increase.
    #[inline]
    pub fn longest(&mut self, position: usize, len_to_beat: usize) -> Option<Token> {
        let mut newest = (NO_POSITION, NO_POSITION);
        for position in std::mem::replace(&mut self.next_to_insert, position + 1)..=position {
            newest = self.insert_hashes(position)?;
            self.links[position & (self.window - 1)] = newest.1;
        }
        let max_len = self.max_match.min(self.data.len() - position);
        let (mut best, mut len, mut earlier) = (None, len_to_beat.max(MIN_MATCH), newest.1);
        let four = |at: usize| self.data[at..].first_chunk::<4>();
        for _ in 0..self.depth {
            let Some(distance) = self.distance(position, earlier).filter(|_| len < max_len) else { break };
            // A longer match agrees at the byte where the best one ends.
            if four(position + len - 3) == four(position + len - 3 - distance)
                && let longer = self.match_len(position, distance, 0, max_len)
                && longer > len
                && best.is_none_or(|best: Token| Token::matching(longer, distance).score() > best.score())
            {
                (best, len) = (Some(Token::matching(longer, distance)), longer);
                if len >= self.nice_len {
                    break;
                }
            }
            earlier = self.links[earlier as usize & (self.window - 1)];
        }
        best.or_else(|| {
            let distance =
                self.distance(position, newest.0).filter(|&distance| distance <= MAX_SHORT_MATCH_DISTANCE)?;
            let len = self.match_len(position, distance, 0, max_len);
            (len > len_to_beat.max(MIN_MATCH - 1)).then(|| Token::matching(len, distance))
        })
    }

    /// Searches a tree, and adds matches to `found`, each longer than the one before.
    pub fn all(&mut self, position: usize, found: &mut Vec<Token>) {
        for skipped in std::mem::replace(&mut self.next_to_insert, position + 1)..position {
            if let Some((_, root)) = self.insert_hashes(skipped) {
                self.insert_in_tree(skipped, root, |_, _| ());
            }
        }
        let Some((candidate3, root)) = self.insert_hashes(position) else { return };
        let (first, mut best) = (found.len(), MIN_MATCH - 1);
        let mut offer = |len: usize, distance: usize| {
            if len > best {
                best = len;
                found.push(Token::matching(len, distance));
            }
        };
        if let Some(distance) = self.distance(position, candidate3) {
            offer(self.match_len(position, distance, 0, MIN_MATCH), distance);
        }
        self.insert_in_tree(position, root, offer);
        if let Some(last) = found[first..].last_mut().filter(|_| best >= self.nice_len) {
            let max_len = self.max_match.min(self.data.len() - position);
            last.len = self.match_len(position, last.value.into(), best, max_len) as u16;
        }
    }

    /// Makes `position` the root of its tree, by splitting the old tree along the search path. `offer`
    /// gets the length and distance of the match at each node on the way.
    #[inline(always)]
    fn insert_in_tree(&mut self, position: usize, mut node: u32, mut offer: impl FnMut(usize, usize)) {
        let max_len = self.nice_len.max(HASH_LEN).min(self.data.len() - position);
        let mask = self.window - 1;
        let subtrees = |position: usize| 2 * (position & mask);
        // Where the next smaller and larger nodes will hang, and how much the last ones matched.
        let (mut smaller, mut larger) = ((subtrees(position), 0), (subtrees(position) + 1, 0));
        let mut rest = (NO_POSITION, NO_POSITION);
        for _ in 0..self.depth {
            let Some(distance) = self.distance(position, node) else { break };
            let len = self.match_len(position, distance, smaller.1.min(larger.1), max_len);
            offer(len, distance);
            let below = subtrees(node as usize);
            if len == max_len {
                rest = (self.links[below], self.links[below + 1]);
                break;
            }
            if self.data[position + len - distance] < self.data[position + len] {
                self.links[smaller.0] = node;
                smaller = (below + 1, len);
                node = self.links[below + 1];
            } else {
                self.links[larger.0] = node;
                larger = (below, len);
                node = self.links[below];
            }
        }
        (self.links[smaller.0], self.links[larger.0]) = rest;
    }
}
