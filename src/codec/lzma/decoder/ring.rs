//! The decoder's window, as a ring that no match has to wrap around in.
//!
//! When the ring is full, its last bytes are copied to its front and the next *lap* goes on behind them.
//! So a match that begins in the lap before also ends there. The buffer is touched only as bytes arrive.

use super::symbols::{MAX_OVERRUN, Target};
use crate::base::error::Result;
use crate::base::memory::{prefer_huge_pages, try_reserve};

/// The most bytes that are asked for at a time. The last symbol may add to them.
pub const MAX_STEP: usize = 32 << 10;

/// How many bytes a lap repeats of the one before, and so the index of a stream's first byte.
const OVERLAP: usize = MAX_OVERRUN.next_multiple_of(16);

/// What a lap has besides the dictionary, so that a step overwrites nothing that was in reach when it began.
const SLACK: usize = MAX_STEP + 2 * OVERLAP;

/// The recent bytes of a decoded stream.
pub struct Ring {
    bytes: Vec<u8>,
    /// The index of the next byte. It has the same low four bits as `position`.
    at: usize,
    /// How much higher a byte's index is in the lap before.
    lap: usize,
    dictionary: usize,
    /// The bytes that have been decoded since the last dictionary reset.
    position: u64,
}

impl Ring {
    pub fn new(dictionary: u32) -> Result<Self> {
        // liblzma rounds it up like this, so a stream that it reads may reach that far.
        let dictionary = (dictionary as usize).next_multiple_of(16);
        let mut bytes = Vec::new();
        try_reserve("an LZMA dictionary", &mut bytes, dictionary + SLACK + MAX_STEP + 2 * OVERLAP)?;
        prefer_huge_pages(&mut bytes);
        bytes.resize(OVERLAP, 0);
        Ok(Self { bytes, at: OVERLAP, lap: 0, dictionary, position: 0 })
    }

    pub fn dictionary(&self) -> usize {
        self.dictionary
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// How many bytes a match can reach back.
    pub fn history(&self) -> usize {
        self.position.min(self.dictionary as u64) as usize
    }

    /// Empties the ring and puts it at `position`. Returns its history, for the caller to fill in.
    pub fn reset_to(&mut self, position: u64) -> &mut [u8] {
        self.position = position;
        let history = self.history();
        self.at = OVERLAP + history + (position - history as u64) as usize % 16;
        self.bytes.clear();
        self.bytes.resize(self.at, 0);
        &mut self.bytes[self.at - history..]
    }

    /// Makes room for `len` more bytes, at most [`MAX_STEP`]. [`Self::advance`] says how many were written.
    pub fn target(&mut self, len: usize) -> Target<'_> {
        if self.at >= OVERLAP + self.dictionary + SLACK {
            let repeated = OVERLAP + self.at % 16;
            self.lap = self.at - repeated;
            self.bytes.copy_within(self.lap..self.at, 0);
            self.at = repeated;
        }
        let Self { at, lap, dictionary, .. } = *self;
        let history = self.history();
        if self.bytes.len() < at + len + MAX_OVERRUN {
            self.bytes.resize(at + len + MAX_OVERRUN, 0);
        }
        Target { bytes: &mut self.bytes, at, end: at + len, history, dictionary, lap }
    }

    pub fn advance(&mut self, len: usize) {
        self.at += len;
        self.position += len as u64;
    }

    /// The bytes from `distance` back, up to the end of their lap.
    ///
    /// `distance` may be as much as the history before the last step, and that step.
    pub fn behind(&self, distance: usize) -> &[u8] {
        match self.at.checked_sub(distance) {
            Some(start) => &self.bytes[start..self.at],
            None => &self.bytes[self.at + self.lap - distance..self.lap],
        }
    }
}
