//! What the match finders hand to the parsers.

use std::hint::select_unpredictable as select;

/// The most positions that a finder takes in at once.
pub const BATCH: usize = 32 << 10;

const MOST: usize = 10;

/// The matches at one position, each longer than the one before. It fills one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Found {
    distances: [u32; MOST],
    lengths: [u16; MOST],
    count: u16,
    longest: u16,
}

impl Found {
    #[inline(always)]
    pub fn clear(&mut self, to_beat: usize) {
        (self.count, self.longest) = (0, to_beat as u16);
    }

    /// The length to beat.
    #[inline(always)]
    pub fn longest(&self) -> usize {
        self.longest.into()
    }

    /// Keeps a match if it is the longest yet. In a full list it replaces the last.
    #[inline(always)]
    pub fn offer(&mut self, length: usize, distance: u32) {
        let (is_longer, next) = (length > self.longest(), usize::from(self.count).min(MOST - 1));
        self.distances[next] = select(is_longer, distance, self.distances[next]);
        self.lengths[next] = select(is_longer, length as u16, self.lengths[next]);
        self.count += u16::from(is_longer);
        self.longest = self.longest.max(length as u16);
    }

    /// Lengths and distances.
    #[inline(always)]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (usize, u32)> {
        (0..usize::from(self.count).min(MOST))
            .map(|index| (self.lengths[index].into(), self.distances[index]))
    }
}

/// The matches of one batch. None is longer than the fast bytes, though it may go on.
pub trait Matches {
    /// `bytes[at]` is the byte at `offset` in the batch. Matches up to `to_beat` may be left out.
    fn at(&mut self, bytes: &[u8], at: usize, offset: usize, to_beat: usize) -> &Found;
}

impl Matches for &[Found] {
    #[inline(always)]
    fn at(&mut self, _: &[u8], _: usize, offset: usize, _: usize) -> &Found {
        &self[offset]
    }
}
