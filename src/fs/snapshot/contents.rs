//! Reads the bytes of a snapshot's files for a save, and verifies those that come from the old archive.

use std::io::{self, Read};
use std::ops::Range;

use super::LevelSnapshot;
use crate::base::error::{About, Result};
use crate::base::text::Escaped;
use crate::cache::CHUNK_SIZE;
use crate::format::Contents;
use crate::fs::content::{Content, Origin};
use crate::fs::read::read_extent;

impl LevelSnapshot {
    /// Reads the offsets `range` of `content`. Errors name `path`.
    pub(super) fn reader<'a>(
        &'a self,
        path: &'a [u8],
        content: &'a Content,
        range: Range<u64>,
    ) -> Reader<'a> {
        Reader {
            snapshot: self,
            path,
            content,
            range: range.start..range.end.min(content.size()),
            buffer: Vec::new(),
            taken: 0,
        }
    }
}

impl Contents for LevelSnapshot {
    fn read(&self, index: usize, range: Range<u64>) -> Box<dyn Read + Send + '_> {
        Box::new(self.reader(
            &self.item_list.items[index].path,
            &self.item_list.backings[index].content,
            range,
        ))
    }
}

/// Reads a range of one file, a chunk at a time.
pub(super) struct Reader<'a> {
    snapshot: &'a LevelSnapshot,
    path: &'a [u8],
    content: &'a Content,
    /// The offsets that have not been fetched yet.
    range: Range<u64>,
    /// The chunk that was fetched last.
    pub buffer: Vec<u8>,
    /// How much of `buffer` has been read.
    taken: usize,
}

impl Reader<'_> {
    /// Replaces `buffer` with the next chunk. Returns false at the end.
    pub fn refill(&mut self) -> Result<bool> {
        let part = self.range.start..self.range.end.min(self.range.start + CHUNK_SIZE);
        self.range.start = part.end;
        self.buffer.clear();
        self.taken = 0;
        self.fetch(part).about(Escaped(self.path))?;
        Ok(!self.buffer.is_empty())
    }

    /// Appends the bytes at the offsets `part` to `buffer`.
    fn fetch(&mut self, part: Range<u64>) -> Result<()> {
        if let Content::Inline(bytes) = self.content {
            self.buffer
                .extend_from_slice(bytes.get(part.start as usize..part.end as usize).unwrap_or_default());
        }
        let archive = &self.snapshot.archive.decoded;
        let journal = self.snapshot.fs.journal_data();
        for extent in self.content.extents(part) {
            read_extent(extent, archive, journal, &mut self.buffer)?;
            // A checksum may cover more than is read here, and reading on runs it only at its end.
            let goes_on = extent.end() < self.range.end
                && self.content.extents(extent.end() - 1..extent.end() + 1).len() == 1;
            if let Some(Origin::Archive(address)) = extent.origin
                && !goes_on
            {
                archive.verify(address..address + extent.len)?;
            }
        }
        Ok(())
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.taken == self.buffer.len() {
            self.refill()?;
        }
        let count = (&self.buffer[self.taken..]).read(out)?;
        self.taken += count;
        Ok(count)
    }
}
