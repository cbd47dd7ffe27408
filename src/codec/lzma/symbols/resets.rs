//! Decides where an LZMA2 stream resets its state, so that a later splice can copy what follows.
//!
//! After a state reset all probabilities are equal, so the packed chunks from there on mean the same at
//! any position. The price is that the probabilities are learnt again. That is estimated from the model,
//! and a reset is due once the packed bytes since the last one outweigh it.
//!
//! A splice drops the resets in what it codes again, and ends at one of the old stream's. So no reset is made
//! in the last interval: each round of edits would leave a sliver there, and resets would pile up.

use super::model::Model;

/// The packed bytes between resets, for each byte that a reset is estimated to cost. It is 0.04%.
pub const RESET_SPACING: u64 = 2500;

/// The least that a reset is taken to cost, in bytes.
const MIN_RESET_COST: u64 = 400;

/// Follows the chunks that are written, and tells when a reset is due.
pub struct ResetSchedule {
    /// See [`RESET_SPACING`].
    spacing: u64,
    /// The decoded bytes that are still to be written, roughly.
    left: u64,
    /// The sizes of the chunks since the last reset.
    decoded: u64,
    packed: u64,
}

impl ResetSchedule {
    /// The schedule for writing about `size` decoded bytes.
    pub fn new(spacing: u64, size: u64) -> Self {
        Self { spacing, left: size, decoded: 0, packed: 0 }
    }

    pub fn note_chunk(&mut self, decoded: u64, packed: u64) {
        self.left = self.left.saturating_sub(decoded);
        self.decoded += decoded;
        self.packed += packed;
    }

    pub fn note_reset(&mut self) {
        (self.decoded, self.packed) = (0, 0);
    }

    /// Whether the next chunk is to reset the state, and so lose `model`.
    pub fn is_due(&self, model: &mut Model) -> bool {
        let packed_left = u128::from(self.left) * u128::from(self.packed) / u128::from(self.decoded.max(1));
        let room = packed_left.min(self.packed.into()) as u64 / self.spacing;
        room >= MIN_RESET_COST && room >= model.learning_cost()
    }
}
