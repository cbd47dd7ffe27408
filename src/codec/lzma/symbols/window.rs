//! The recent bytes of a decoded stream, in one piece.
//!
//! Positions count from the last dictionary reset. The window grows only as bytes arrive, and
//! starts at a multiple of 16, so an index into it has the low bits that lp and pb ask for.

use crate::base::memory::prefer_huge_pages;

#[derive(Default)]
pub struct Window {
    pub bytes: Vec<u8>,
    start: u64,
}

impl Window {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        prefer_huge_pages(&mut bytes);
        Self { bytes, start: 0 }
    }

    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    pub fn index(&self, position: u64) -> usize {
        (position - self.start) as usize
    }

    pub fn slice(&self, start: u64, end: u64) -> &[u8] {
        &self.bytes[self.index(start)..self.index(end)]
    }

    pub fn reset(&mut self) {
        self.bytes.clear();
        self.start = 0;
    }

    /// Lets go of what lies more than `reach` before `position`, once that is worth the move.
    pub fn slide(&mut self, position: u64, reach: u32) {
        let spare = self.index(position).saturating_sub(reach as usize) & !15;
        if spare > reach as usize / 2 {
            self.bytes.drain(..spare);
            self.start += spare as u64;
        }
    }
}

/// How many bytes from `at` on, up to `limit`, also occur `distance` earlier.
#[inline(always)]
pub fn common(bytes: &[u8], at: usize, distance: u32, limit: usize) -> usize {
    let Some(source) = at.checked_sub(distance as usize) else { return 0 };
    let word = |at: usize| bytes.get(at..)?.first_chunk().copied().map(u128::from_le_bytes);
    let mut length = 0;
    while let (Some(here), Some(there)) = (word(at + length), word(source + length)) {
        length += (here ^ there).trailing_zeros() as usize / 8;
        if here != there || length >= limit {
            return length.min(limit);
        }
    }
    common_at_end(bytes, at, source, limit)
}

#[cold]
fn common_at_end(bytes: &[u8], at: usize, source: usize, limit: usize) -> usize {
    bytes[at..].iter().zip(&bytes[source..]).take(limit).take_while(|(here, there)| here == there).count()
}

/// The eight bytes at `at`, the first lowest, with zeros for any that are missing.
#[inline(always)]
pub fn word(bytes: &[u8], at: usize) -> u64 {
    match bytes.get(at..at.wrapping_add(8)).and_then(|eight| eight.try_into().ok()) {
        Some(eight) => u64::from_le_bytes(eight),
        None => word_at_end(bytes, at),
    }
}

#[cold]
fn word_at_end(bytes: &[u8], at: usize) -> u64 {
    bytes.iter().skip(at).rfold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// Whether the two bytes at `at` also occur `distance` earlier.
#[inline(always)]
pub fn has_match(bytes: &[u8], at: usize, distance: u32) -> bool {
    let pair = |at: usize| bytes.get(at..)?.first_chunk::<2>();
    pair(at).is_some_and(|here| pair(at.wrapping_sub(distance as usize)) == Some(here))
}
