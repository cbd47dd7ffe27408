//! Hash tables that tell where a position's first bytes were last seen.
//!
//! Tables hold *stamps*, which count positions in 32 bits. The first is a dictionary away from 0,
//! so that an empty entry is just another that is out of reach.

use std::hint::select_unpredictable as select;
use std::ops::Range;

use super::matches::{BATCH, Found};
use super::noise::Density;
use super::stretches::{Stretch, divide};
use crate::base::memory::{prefetch, zeroed_table};
use crate::codec::lzma::symbols::window::word;
use crate::codec::lzma::{Lzma, MatchFinder};

/// How many positions ahead a large table is fetched.
const LOOKAHEAD: usize = 24;

pub struct Heads {
    /// For matches that are shorter than a prefix, of which only the latest counts.
    short: Vec<Table>,
    prefixes: Table,
    dictionary: u32,
    fast_bytes: usize,
    /// The stamp of the batch's first position.
    pub stamp: u32,
    /// Where that position is in a ring of `ring` places.
    place: usize,
    /// It holds a batch more than the dictionary, so that a batch overwrites nothing that it can reach.
    pub ring: usize,
}

struct Table {
    width: u32,
    stamps: Vec<u32>,
    /// For each position of the batch, the stamp that it replaced, or 0 if it was left out.
    replaced: Vec<u32>,
}

impl Table {
    fn new(width: u32, bits: u32) -> Self {
        Self { width, stamps: zeroed_table(1 << bits.min(8 * width)), replaced: Vec::new() }
    }

    /// Adds `positions`, which come next in the batch whose first stamp is `stamp`.
    #[inline(always)]
    fn insert(&mut self, bytes: &[u8], positions: Range<usize>, stamp: u32, density: Density) {
        let Self { stamps, replaced, .. } = self;
        // Multiplying also shifts out the bytes beyond the width.
        let (factor, shift) = (0x9e37_79b9_7f4a_7c15_u64 << (64 - 8 * self.width), 64 - stamps.len().ilog2());
        let hash = |at: usize| (word(bytes, at).wrapping_mul(factor) >> shift) as usize;
        let is_large = stamps.len() > 1 << 16;
        let (stamps, known) = (&mut stamps[..], replaced.len());
        replaced.resize(known + positions.len(), 0);
        for ((at, stamp), replaced) in positions.zip(stamp + known as u32..).zip(&mut replaced[known..]) {
            if is_large && density.includes(hash(at + LOOKAHEAD)) {
                prefetch(stamps, hash(at + LOOKAHEAD));
            }
            if density.includes(hash(at)) {
                *replaced = std::mem::replace(&mut stamps[hash(at)], stamp);
            }
        }
    }
}

impl Heads {
    pub fn new(lzma: &Lzma) -> Self {
        // Giving four bytes a table of their own finds the same matches in fewer steps.
        let (short, prefix): (&[u32], u32) = match lzma.match_finder {
            MatchFinder::Bt2 => (&[], 2),
            MatchFinder::Bt3 => (&[2], 3),
            MatchFinder::Hc4 if !lzma.optimal => (&[3], 5),
            MatchFinder::Bt4 | MatchFinder::Hc4 => (&[2, 3, 4], 5),
        };
        let (dictionary, bits) = (lzma.dictionary, lzma.dictionary.ilog2());
        Self {
            short: short.iter().map(|&width| Table::new(width, bits.min(4 + 4 * width))).collect(),
            prefixes: Table::new(prefix, (bits - 2).clamp(bits.min(16), 24)),
            dictionary,
            fast_bytes: lzma.fast_bytes.into(),
            stamp: dictionary + 1,
            place: 0,
            ring: dictionary as usize + BATCH,
        }
    }

    /// Moves on to `batch`, and divides it. `links` are the finder's own stamps, in case all have to be lowered.
    pub fn insert(
        &mut self,
        bytes: &[u8],
        batch: Range<usize>,
        links: &mut [u32],
        density: Density,
    ) -> Vec<Stretch> {
        let passed = self.before().len();
        (self.stamp, self.place) = (self.stamp + passed as u32, self.place(passed));
        if self.stamp > u32::MAX - 2 * BATCH as u32 {
            self.restamp(links);
        }
        self.prefixes.replaced.clear();
        self.prefixes.insert(bytes, batch.clone(), self.stamp, density);
        let head = |offset: usize| {
            Some(self.stamp + offset as u32 - self.before()[offset])
                .filter(|&distance| self.reaches(distance))
        };
        let stretches = divide(bytes, batch.clone(), self.fast_bytes, head);
        for table in &mut self.short {
            table.replaced.clear();
            for Stretch { offsets, echo } in &stretches {
                if echo.is_none() && density == Density::Every {
                    let positions = batch.start + offsets.start..batch.start + offsets.end;
                    table.insert(bytes, positions, self.stamp, Density::Every);
                }
                table.replaced.resize(offsets.end, 0);
            }
        }
        stretches
    }

    fn restamp(&mut self, links: &mut [u32]) {
        let excess = self.stamp - (self.dictionary + 1);
        let tables = self.short.iter_mut().chain([&mut self.prefixes]);
        for stamps in tables.map(|table| &mut table.stamps[..]).chain([links]) {
            stamps.iter_mut().for_each(|stamp| *stamp = stamp.saturating_sub(excess));
        }
        self.stamp -= excess;
    }

    /// For each position of the batch, the stamp of the last one whose prefix hashed alike.
    #[inline(always)]
    pub fn before(&self) -> &[u32] {
        &self.prefixes.replaced
    }

    #[inline(always)]
    pub fn reaches(&self, distance: u32) -> bool {
        distance <= self.dictionary
    }

    /// Where the ring has the batch's `offset`.
    #[inline(always)]
    pub fn place(&self, offset: usize) -> usize {
        let place = self.place + offset;
        if place < self.ring { place } else { place - self.ring }
    }

    #[inline(always)]
    pub fn place_before(&self, place: usize, distance: u32) -> usize {
        let (earlier, wraps) = place.overflowing_sub(distance as usize);
        select(wraps, earlier.wrapping_add(self.ring), earlier)
    }

    /// The longest match that [`Self::list_short`] can offer.
    #[inline(always)]
    pub fn longest_short(&self) -> usize {
        self.prefixes.width as usize - 1
    }

    /// Starts to fetch what [`Self::list_short`] will compare a little later.
    #[inline(always)]
    pub fn prefetch_short(&self, bytes: &[u8], at: usize, offset: usize) {
        if let Some(stamp) = self.short.last().and_then(|widest| widest.replaced.get(offset + LOOKAHEAD)) {
            let distance = self.stamp + (offset + LOOKAHEAD) as u32 - stamp;
            prefetch(bytes, (at + LOOKAHEAD).wrapping_sub(distance as usize));
        }
    }

    /// Offers the matches that are shorter than a prefix.
    #[inline(always)]
    pub fn list_short(&self, bytes: &[u8], at: usize, offset: usize, found: &mut Found) {
        let (here, left) = (word(bytes, at), bytes.len() - at);
        for table in &self.short {
            let distance = self.stamp + offset as u32 - table.replaced[offset];
            let source = at - select(self.reaches(distance), distance as usize, 0);
            let length = (here ^ word(bytes, source)).trailing_zeros() / 8;
            found.offer(select(length < self.prefixes.width, left.min(length as usize), 0), distance);
        }
    }
}
