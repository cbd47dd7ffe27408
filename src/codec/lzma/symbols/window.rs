//! The sliding window: the recent bytes of a decoded stream, contiguous in memory.
//!
//! A *position* counts from the last dictionary reset; an *index* (often `at`) counts from the start of the
//! buffer. The window grows only as bytes arrive, and starts at a multiple of 16, so an index has the same
//! low bits as its position, which lp and pb ask for.

use crate::base::memory::prefer_huge_pages;

/// The bytes of a stream from some position on. Its owner appends to `bytes`.
#[derive(Default)]
pub struct Window {
    pub bytes: Vec<u8>,
    /// The position of `bytes[0]`.
    start: u64,
}

impl Window {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        prefer_huge_pages(&mut bytes);
        Self { bytes, start: 0 }
    }

    /// The position after the last byte.
    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    /// Where `position` is in `bytes`.
    pub fn index(&self, position: u64) -> usize {
        (position - self.start) as usize
    }

    /// The bytes between two positions.
    pub fn slice(&self, start: u64, end: u64) -> &[u8] {
        &self.bytes[self.index(start)..self.index(end)]
    }

    /// Follows a dictionary reset: forgets all bytes, and counts positions from 0 again.
    pub fn reset(&mut self) {
        self.bytes.clear();
        self.start = 0;
    }

    /// Drops what lies more than `keep` bytes before `position`, once that is worth moving the rest.
    pub fn slide(&mut self, position: u64, keep: u32) {
        let excess = self.index(position).saturating_sub(keep as usize) & !15;
        if excess > keep as usize / 2 {
            self.bytes.drain(..excess);
            self.start += excess as u64;
        }
    }
}

/// How many bytes from `at` on, up to `limit`, also occur `distance` earlier.
#[inline(always)]
pub fn match_len(bytes: &[u8], at: usize, distance: u32, limit: usize) -> usize {
    let Some(source) = at.checked_sub(distance as usize) else { return 0 };
    let load = |at: usize| bytes.get(at..)?.first_chunk().copied().map(u128::from_le_bytes);
    let mut length = 0;
    while let (Some(here), Some(there)) = (load(at + length), load(source + length)) {
        length += (here ^ there).trailing_zeros() as usize / 8;
        if here != there || length >= limit {
            return length.min(limit);
        }
    }
    match_len_at_end(bytes, at, source, limit)
}

/// [`match_len`] byte by byte, for where a wide load would pass the end.
#[cold]
fn match_len_at_end(bytes: &[u8], at: usize, source: usize, limit: usize) -> usize {
    bytes[at..].iter().zip(&bytes[source..]).take(limit).take_while(|(here, there)| here == there).count()
}

/// The eight bytes at `at`, the first lowest, with zeros for any that are missing.
#[inline(always)]
pub fn load_u64(bytes: &[u8], at: usize) -> u64 {
    match bytes.get(at..at.wrapping_add(8)).and_then(|eight| eight.try_into().ok()) {
        Some(eight) => u64::from_le_bytes(eight),
        None => load_u64_at_end(bytes, at),
    }
}

#[cold]
fn load_u64_at_end(bytes: &[u8], at: usize) -> u64 {
    bytes.iter().skip(at).rfold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// Whether the two bytes at `at` also occur `distance` earlier.
#[inline(always)]
pub fn has_match(bytes: &[u8], at: usize, distance: u32) -> bool {
    let pair = |at: usize| bytes.get(at..)?.first_chunk::<2>();
    pair(at).is_some_and(|here| pair(at.wrapping_sub(distance as usize)) == Some(here))
}
