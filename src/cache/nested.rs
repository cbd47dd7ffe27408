//! Decoded bytes as the source of another archive.

use std::ops::Range;

use super::Decoded;
use crate::base::error::Result;
use crate::source::{Source, Storage};

/// A range of an outer archive's addresses, as the storage of an inner one.
struct DecodedRange {
    decoded: Decoded,
    range: Range<u64>,
}

impl Decoded {
    /// Lets an archive that lies at these addresses be opened as a file would.
    pub fn as_source(&self, range: Range<u64>) -> Source {
        Source::new(DecodedRange { decoded: self.clone(), range })
    }
}

impl Storage for DecodedRange {
    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let start = self.range.start + offset;
        let mut bytes = Vec::with_capacity(buffer.len());
        self.decoded.read(start..start + buffer.len() as u64, &mut bytes)?;
        buffer.copy_from_slice(&bytes);
        Ok(bytes.len())
    }

    fn verify(&self, range: Range<u64>) -> Result<()> {
        self.decoded.verify(self.range.start + range.start..self.range.start + range.end)
    }

    fn is_cheap(&self) -> bool {
        false
    }
}
