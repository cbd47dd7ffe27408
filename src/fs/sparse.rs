//! `fallocate`, and finding holes with `lseek`.

use std::ops::Range;

use super::content::Content;
use super::{Filesystem, Ino};
use crate::base::error::{Error, Result};
use crate::journal::{Attributes, Edit};

/// The unit in which holes are reported, as a disk's are in whole blocks. GNU tar's sparse maps rely on
/// that.
const HOLE_GRANULARITY: u64 = 4096;

/// What `fallocate` does to a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allocation {
    /// Its bytes stay, and there must be room to fill its holes.
    Reserve,
    /// It becomes zeros, and there must be room to write it.
    Zero,
    /// It becomes a hole.
    Punch,
}

impl Filesystem {
    /// `fallocate`. The room is checked but not set aside, as every write takes new space in the journal.
    pub fn allocate(&self, file: Ino, range: Range<u64>, how: Allocation, keep_size: bool) -> Result<()> {
        let mut editor = self.editor()?;
        let (size, needed) = self.with_content(file, |content| {
            let allocated = content.data_from(range.start).take_while(|data| data.start < range.end);
            let allocated: u64 = allocated.map(|data| data.end.min(range.end) - data.start).sum();
            let needed = match how {
                Allocation::Reserve => range.end - range.start - allocated,
                Allocation::Zero => range.end - range.start,
                Allocation::Punch => 0,
            };
            (content.size(), needed)
        })?;
        let is_short = || self.available_space().is_some_and(|free| free < needed);
        if is_short() {
            self.reclaim_all(&mut editor);
            if is_short() {
                return Err(Error::os(libc::ENOSPC));
            }
        }
        if how != Allocation::Reserve && range.start < size {
            let len = range.end.min(size) - range.start;
            self.make_edit(&mut editor, Edit::Punch { file, offset: range.start, len })?;
        }
        if !keep_size && range.end > size {
            let attributes = Attributes { size: Some(range.end), ..Attributes::default() };
            self.make_edit(&mut editor, Edit::Set { file, attributes })?;
        }
        Ok(())
    }

    /// `SEEK_DATA`: the first offset from `offset` on whose block holds data.
    pub fn seek_data(&self, file: Ino, offset: u64) -> Result<u64> {
        let found = self.with_content(file, |content| {
            let data = content.data_from(offset / HOLE_GRANULARITY * HOLE_GRANULARITY).next()?;
            (offset < content.size()).then_some(offset.max(data.start / HOLE_GRANULARITY * HOLE_GRANULARITY))
        })?;
        found.ok_or_else(|| Error::os(libc::ENXIO))
    }

    /// `SEEK_HOLE`: the first offset from `offset` on whose block holds no data, or else the size.
    pub fn seek_hole(&self, file: Ino, offset: u64) -> Result<u64> {
        let found = self.with_content(file, |content| {
            let mut block = offset / HOLE_GRANULARITY * HOLE_GRANULARITY;
            for data in content.data_from(block) {
                if data.start >= block.saturating_add(HOLE_GRANULARITY) {
                    break;
                }
                block = data.end.checked_next_multiple_of(HOLE_GRANULARITY).unwrap_or(u64::MAX);
            }
            (offset < content.size()).then(|| block.clamp(offset, content.size()))
        })?;
        found.ok_or_else(|| Error::os(libc::ENXIO))
    }

    /// Runs `look` on the content of `file`, or fails with `EINVAL` if it has none.
    fn with_content<T>(&self, file: Ino, look: impl FnOnce(&Content) -> T) -> Result<T> {
        self.state.read().tree.get(file)?.content().map(look).ok_or_else(|| Error::os(libc::EINVAL))
    }
}
