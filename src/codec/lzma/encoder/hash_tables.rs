//! The match finders' hash tables, which tell where a position's first bytes were last seen.
//!
//! The main table hashes a *prefix* of up to five bytes, and holds the heads of the hash chains or the
//! roots of the binary trees. Smaller tables hash fewer bytes, to find the latest match that is shorter
//! than a prefix. A whole batch is inserted at once, so that entries can be prefetched; what each position
//! displaced is kept as its first candidate.
//!
//! A position has four names:
//!
//! | Name | Counts from |
//! | --- | --- |
//! | `at` | The start of the window's buffer |
//! | `offset` | The start of the batch |
//! | `pos` | A dictionary before the first byte, in 32 bits |
//! | `cyclic_pos` | The start of the cyclic buffer that holds the links of the chains or trees |
//!
//! Tables hold `pos` values, so an empty entry (0) is just another that is out of reach. All are lowered
//! (*normalized*) before they would overflow.

use std::hint::select_unpredictable as select;
use std::ops::Range;

use super::incompressible::Insertion;
use super::long_match::{Region, split_at_long_matches};
use super::matches::{BATCH_LEN, MatchList};
use crate::base::memory::{prefetch, zeroed_table};
use crate::codec::lzma::symbols::window::load_u64;
use crate::codec::lzma::{Lzma, MatchFinder};

/// How many positions ahead a large table is prefetched.
const PREFETCH_DISTANCE: usize = 24;

/// The hash tables of a match finder, and the numbering of its positions.
pub struct HashTables {
    /// The tables for matches that are shorter than a prefix, the narrowest first.
    short: Vec<HashTable>,
    /// The main table.
    prefixes: HashTable,
    dictionary: u32,
    fast_bytes: usize,
    /// The `pos` of the batch's first position.
    pub pos: u32,
    /// Where that position is in the cyclic buffer.
    cyclic_pos: usize,
    /// The size of the cyclic buffer. It holds a batch more than the dictionary, so that a batch overwrites
    /// nothing that it can reach.
    pub cyclic_size: usize,
}

/// One hash table, of the first `width` bytes of positions.
struct HashTable {
    width: u32,
    /// The latest `pos` for each hash.
    entries: Vec<u32>,
    /// For each position of the batch, the entry that it replaced, or 0 if it was left out.
    replaced: Vec<u32>,
}

impl HashTable {
    fn new(width: u32, bits: u32) -> Self {
        Self { width, entries: zeroed_table(1 << bits.min(8 * width)), replaced: Vec::new() }
    }

    /// Adds `positions`, which come next in the batch that starts at `pos`.
    #[inline(always)]
    fn insert(&mut self, bytes: &[u8], positions: Range<usize>, pos: u32, insertion: Insertion) {
        let Self { entries, replaced, .. } = self;
        // Multiplying also shifts out the bytes beyond the width.
        let (factor, shift) =
            (0x9e37_79b9_7f4a_7c15_u64 << (64 - 8 * self.width), 64 - entries.len().ilog2());
        let hash = |at: usize| (load_u64(bytes, at).wrapping_mul(factor) >> shift) as usize;
        let is_large = entries.len() > 1 << 16;
        let (entries, inserted) = (&mut entries[..], replaced.len());
        replaced.resize(inserted + positions.len(), 0);
        for ((at, pos), replaced) in positions.zip(pos + inserted as u32..).zip(&mut replaced[inserted..]) {
            if is_large && insertion.includes(hash(at + PREFETCH_DISTANCE)) {
                prefetch(entries, hash(at + PREFETCH_DISTANCE));
            }
            if insertion.includes(hash(at)) {
                *replaced = std::mem::replace(&mut entries[hash(at)], pos);
            }
        }
    }
}

impl HashTables {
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
            short: short.iter().map(|&width| HashTable::new(width, bits.min(4 + 4 * width))).collect(),
            prefixes: HashTable::new(prefix, (bits - 2).clamp(bits.min(16), 24)),
            dictionary,
            fast_bytes: lzma.fast_bytes.into(),
            pos: dictionary + 1,
            cyclic_pos: 0,
            cyclic_size: dictionary as usize + BATCH_LEN,
        }
    }

    /// Moves on to `batch`, inserts it, and splits it at its long matches. `links` are the match finder's
    /// own `pos` values, in case all have to be normalized.
    pub fn insert(
        &mut self,
        bytes: &[u8],
        batch: Range<usize>,
        links: &mut [u32],
        insertion: Insertion,
    ) -> Vec<Region> {
        let passed = self.candidates().len();
        (self.pos, self.cyclic_pos) = (self.pos + passed as u32, self.cyclic_pos(passed));
        if self.pos > u32::MAX - 2 * BATCH_LEN as u32 {
            self.normalize(links);
        }
        self.prefixes.replaced.clear();
        self.prefixes.insert(bytes, batch.clone(), self.pos, insertion);
        let head = |offset: usize| {
            Some(self.pos + offset as u32 - self.candidates()[offset])
                .filter(|&distance| self.is_in_dictionary(distance))
        };
        let regions = split_at_long_matches(bytes, batch.clone(), self.fast_bytes, head);
        for table in &mut self.short {
            table.replaced.clear();
            for Region { offsets, long_match } in &regions {
                if long_match.is_none() && insertion == Insertion::All {
                    let positions = batch.start + offsets.start..batch.start + offsets.end;
                    table.insert(bytes, positions, self.pos, Insertion::All);
                }
                table.replaced.resize(offsets.end, 0);
            }
        }
        regions
    }

    /// Lowers every `pos` so that counting can go on in 32 bits. Those out of reach become 0.
    fn normalize(&mut self, links: &mut [u32]) {
        let excess = self.pos - (self.dictionary + 1);
        let tables = self.short.iter_mut().chain([&mut self.prefixes]);
        for entries in tables.map(|table| &mut table.entries[..]).chain([links]) {
            for pos in entries {
                *pos = pos.saturating_sub(excess);
            }
        }
        self.pos -= excess;
    }

    /// For each position of the batch, the `pos` of the last one whose prefix hashed alike.
    #[inline(always)]
    pub fn candidates(&self) -> &[u32] {
        &self.prefixes.replaced
    }

    #[inline(always)]
    pub fn is_in_dictionary(&self, distance: u32) -> bool {
        distance <= self.dictionary
    }

    /// Where the cyclic buffer has the batch's `offset`.
    #[inline(always)]
    pub fn cyclic_pos(&self, offset: usize) -> usize {
        let cyclic_pos = self.cyclic_pos + offset;
        if cyclic_pos < self.cyclic_size { cyclic_pos } else { cyclic_pos - self.cyclic_size }
    }

    /// The place `distance` before `cyclic_pos`. It means nothing if the distance is out of reach.
    #[inline(always)]
    pub fn cyclic_pos_before(&self, cyclic_pos: usize, distance: u32) -> usize {
        let (earlier, wraps) = cyclic_pos.overflowing_sub(distance as usize);
        select(wraps, earlier.wrapping_add(self.cyclic_size), earlier)
    }

    /// The longest match that [`Self::find_short`] can offer.
    #[inline(always)]
    pub fn max_short_len(&self) -> usize {
        self.prefixes.width as usize - 1
    }

    /// Starts to fetch what [`Self::find_short`] will compare a little later.
    #[inline(always)]
    pub fn prefetch_short(&self, bytes: &[u8], at: usize, offset: usize) {
        if let Some(pos) =
            self.short.last().and_then(|widest| widest.replaced.get(offset + PREFETCH_DISTANCE))
        {
            let distance = self.pos + (offset + PREFETCH_DISTANCE) as u32 - pos;
            prefetch(bytes, (at + PREFETCH_DISTANCE).wrapping_sub(distance as usize));
        }
    }

    /// Offers the matches that are shorter than a prefix.
    #[inline(always)]
    pub fn find_short(&self, bytes: &[u8], at: usize, offset: usize, found: &mut MatchList) {
        let (here, left) = (load_u64(bytes, at), bytes.len() - at);
        for table in &self.short {
            let distance = self.pos + offset as u32 - table.replaced[offset];
            let source = at - select(self.is_in_dictionary(distance), distance as usize, 0);
            let length = (here ^ load_u64(bytes, source)).trailing_zeros() / 8;
            found.offer(select(length < self.prefixes.width, left.min(length as usize), 0), distance);
        }
    }
}
