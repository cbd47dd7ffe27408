//! What the match finders hand to the parsers.

use std::hint::select_unpredictable as select;

/// The most positions that a finder takes in at once.
pub const BATCH_LEN: usize = 32 << 10;

/// The most matches that are kept for one position.
const MAX_MATCHES: usize = 10;

/// The matches at one position, each longer than the one before. It fills one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct MatchList {
    distances: [u32; MAX_MATCHES],
    lengths: [u16; MAX_MATCHES],
    /// How many matches were kept, including those since replaced in a full list.
    count: u16,
    longest: u16,
}

impl MatchList {
    /// Empties the list. From now on it takes only matches longer than `len_to_beat`.
    #[inline(always)]
    pub fn clear(&mut self, len_to_beat: usize) {
        (self.count, self.longest) = (0, len_to_beat as u16);
    }

    /// The length of the longest match, or the length to beat if there is none.
    #[inline(always)]
    pub fn longest(&self) -> usize {
        self.longest.into()
    }

    /// Keeps a match if it is the longest yet. In a full list it replaces the last.
    #[inline(always)]
    pub fn offer(&mut self, length: usize, distance: u32) {
        let (is_longer, next) = (length > self.longest(), usize::from(self.count).min(MAX_MATCHES - 1));
        self.distances[next] = select(is_longer, distance, self.distances[next]);
        self.lengths[next] = select(is_longer, length as u16, self.lengths[next]);
        self.count += u16::from(is_longer);
        self.longest = self.longest.max(length as u16);
    }

    /// Each match's length and distance, the shortest first.
    #[inline(always)]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (usize, u32)> {
        (0..usize::from(self.count).min(MAX_MATCHES))
            .map(|index| (self.lengths[index].into(), self.distances[index]))
    }
}

/// Gives a parser the matches of one batch. Their lengths stop at `fast_bytes`, though the bytes may go on
/// matching.
pub trait MatchSource {
    /// The matches at `bytes[at]`, which is at `offset` in the batch. Those up to `len_to_beat` may be left
    /// out.
    fn at(&mut self, bytes: &[u8], at: usize, offset: usize, len_to_beat: usize) -> &MatchList;
}

impl MatchSource for &[MatchList] {
    #[inline(always)]
    fn at(&mut self, _: &[u8], _: usize, offset: usize, _: usize) -> &MatchList {
        &self[offset]
    }
}
