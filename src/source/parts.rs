//! Ranges of other sources, laid end to end: a package's payload, or packed data that headers interrupt.

use super::{PackedReader, Sampling, Source, Storage};
use crate::base::bytes::at_most;
use crate::base::error::Result;

/// The parts in order, each with the offset at which it ends.
struct Parts(Vec<(u64, PackedReader)>);

impl Source {
    /// Joins what is unread of each of `parts`. One that reaches past its source fails when it is read there.
    pub fn of_parts(parts: impl IntoIterator<Item = PackedReader>) -> Self {
        let mut end: u64 = 0;
        let with_end = |part: PackedReader| {
            end = end.saturating_add(part.len());
            (end, part)
        };
        Self::new(Parts(parts.into_iter().map(with_end).collect()))
    }
}

impl Storage for Parts {
    fn len(&self) -> u64 {
        self.0.last().map_or(0, |(end, _)| *end)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let Some((end, part)) = self.0.get(self.0.partition_point(|(end, _)| *end <= offset)) else {
            return Ok(0);
        };
        let left = end - offset;
        let len = at_most(buffer.len(), left);
        part.source.read_at(&mut buffer[..len], part.range.end - left)
    }

    fn is_cheap(&self) -> bool {
        self.0.first().is_none_or(|(_, part)| part.source.is_cheap())
    }

    fn guard_files(&self, sampling: Sampling) -> Result<()> {
        let sampling = sampling.divided_among(self.0.len());
        self.0.iter().try_for_each(|(_, part)| part.source.guard_files(sampling))
    }
}
