//! Ranges of other sources, laid end to end: a package's payload, or packed data that headers interrupt.

use std::ops::Range;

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

    fn verify(&self, range: Range<u64>) -> Result<()> {
        let from_first = &self.0[self.0.partition_point(|(end, _)| *end <= range.start)..];
        for (end, part) in from_first.iter().take_while(|(end, part)| end - part.len() < range.end) {
            let in_source = |offset: u64| part.range.end - end.saturating_sub(offset).min(part.len());
            part.source.verify(in_source(range.start)..in_source(range.end))?;
        }
        Ok(())
    }

    fn is_cheap(&self) -> bool {
        self.0.first().is_none_or(|(_, part)| part.source.is_cheap())
    }

    fn guard_files(&self, sampling: Sampling) -> Result<()> {
        let sampling = sampling.divided_among(self.0.len());
        self.0.iter().try_for_each(|(_, part)| part.source.guard_files(sampling))
    }
}
