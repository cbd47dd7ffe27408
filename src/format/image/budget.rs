//! Bounds the work of listing an image.

use crate::base::error::{Error, Result};

/// How many more bytes of headers may be read.
///
/// A sound image has each header read about once. One whose headers overlap could list without end.
pub struct ReadBudget(u64);

impl Default for ReadBudget {
    fn default() -> Self {
        Self(1 << 20)
    }
}

impl ReadBudget {
    /// Allows for `len` more bytes that may hold headers.
    pub fn grant(&mut self, len: u64) {
        self.0 = self.0.saturating_add(len.saturating_mul(2));
    }

    /// Counts `len` bytes as read. Its error is no damage, so it ends the listing.
    pub fn charge(&mut self, len: u64) -> Result<()> {
        let overlap = || Error::unsupported("its headers overlap, and so list far more than it holds");
        self.0 = self.0.checked_sub(len).ok_or_else(overlap)?;
        Ok(())
    }
}
