//! The new archive, written from front to back, with a record of how to check each part of it.
//!
//! A format appends either new bytes, through [`Write`], or ranges of the old archive, through
//! [`Output::copy`]. Both are delayed, so that neighbours merge into few system calls; at most one of the
//! two kinds is pending at a time. Every byte belongs to one [`Segment`], against which the save later
//! reads the file back.

use std::io::{self, Write};
use std::ops::Range;

use crc32fast::Hasher;

use crate::base::disk::DiskFile;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::source::{Integrity, Source};

/// How many new bytes are gathered before they are written.
const BUFFER_SIZE: usize = 1 << 20;
/// How much is copied at a time, so that progress shows.
const COPY_STEP: u64 = 32 << 20;

/// A range of the new archive and what it must hold.
#[derive(Clone, Debug)]
pub enum Segment {
    /// The old archive's bytes from `from` on.
    Copied { range: Range<u64>, from: u64 },
    /// New bytes, with their CRC. `proven` ones have passed an independent decoder already.
    Written { range: Range<u64>, crc: Hasher, proven: bool },
}

/// The writer of a new archive's file.
pub struct Output<'a> {
    file: &'a DiskFile,
    /// The old archive, from which ranges are copied.
    old: &'a Source,
    progress: &'a Progress,
    /// What has been appended so far. The last one may be unfinished: a copy not yet made, or bytes still
    /// in `buffer`.
    segments: Vec<Segment>,
    buffer: Vec<u8>,
    /// The offset up to which everything is in the file.
    flushed: u64,
    position: u64,
    /// Whether [`Self::proven`] is running.
    proving: bool,
    /// How many bytes [`Self::reserve`] has left out that [`Self::fill`] has not yet written.
    reserved: u64,
}

impl<'a> Output<'a> {
    pub fn new(file: &'a DiskFile, old: &'a Source, progress: &'a Progress) -> Self {
        Self {
            file,
            old,
            progress,
            segments: Vec::new(),
            buffer: Vec::new(),
            flushed: 0,
            position: 0,
            proving: false,
            reserved: 0,
        }
    }

    /// The offset at which the next byte goes.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Appends a range of the old archive. Neighbouring ranges become one copy, which counts as
    /// progress. A block that is all copied is not decoded for checking, so it may be damaged.
    pub fn copy(&mut self, old: Range<u64>) -> Result<()> {
        if old.is_empty() {
            return Ok(());
        }
        if old.end > self.old.len() {
            return Err(Error::truncated("the archive is cut short"));
        }
        let end = self.position + (old.end - old.start);
        match self.segments.last_mut() {
            Some(Segment::Copied { range, from })
                if range.end == self.position && *from + (range.end - range.start) == old.start =>
            {
                range.end = end;
            }
            _ => {
                self.flush_pending()?;
                self.segments.push(Segment::Copied { range: self.position..end, from: old.start });
            }
        }
        self.position = end;
        Ok(())
    }

    /// Runs `write`, whose bytes an independent decoder has checked, so the save need not.
    pub fn proven(&mut self, write: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.proving = true;
        let result = write(self);
        self.proving = false;
        result
    }

    /// Leaves room for `len` bytes that [`Self::fill`] writes later, and returns where.
    pub fn reserve(&mut self, len: u64) -> Result<u64> {
        self.flush_pending()?;
        self.reserved += len;
        self.position += len;
        self.flushed = self.position;
        Ok(self.position - len)
    }

    /// Writes `bytes` into the room that [`Self::reserve`] has left at `position`.
    pub fn fill(&mut self, position: u64, bytes: &[u8]) -> Result<()> {
        self.flush_pending()?;
        self.file.write_at(bytes, position)?;
        self.reserved -= bytes.len() as u64;
        let (range, mut crc) = (position..position + bytes.len() as u64, Hasher::new());
        crc.update(bytes);
        let index = self.segments.partition_point(|segment| segment.range().start < position);
        self.segments.insert(index, Segment::Written { range, crc, proven: false });
        Ok(())
    }

    /// Writes what is pending, and returns the segments, which are in order and cover the file.
    pub fn finish(mut self) -> Result<Vec<Segment>> {
        debug_assert_eq!(self.reserved, 0, "reserved room was not filled");
        self.flush_pending()?;
        Ok(self.segments)
    }

    /// Writes the buffered bytes, or makes the delayed copy.
    fn flush_pending(&mut self) -> Result<()> {
        self.progress.check()?;
        if !self.buffer.is_empty() {
            self.file.write_at(&self.buffer, self.flushed)?;
            self.buffer.clear();
        } else if let Some(Segment::Copied { range, from }) = self.segments.last() {
            for to in (self.flushed..self.position).step_by(COPY_STEP as usize) {
                self.progress.check()?;
                let len = COPY_STEP.min(self.position - to);
                self.copy_range(from + (to - range.start), to, len)?;
                self.progress.advance(len);
            }
        }
        self.flushed = self.position;
        Ok(())
    }

    /// Copies `len` bytes from the old archive, within the kernel if possible.
    ///
    /// The kernel can copy only from one file, and only while that is what the source shows.
    fn copy_range(&self, from: u64, to: u64, len: u64) -> Result<()> {
        if let (Some(old), Integrity::Unchanged) = (self.old.only_file(), self.old.integrity()?) {
            return self.file.copy_from(old, from, to, len);
        }
        for done in (0..len).step_by(BUFFER_SIZE) {
            self.file
                .write_at(&self.old.bytes(from + done, (len - done).min(BUFFER_SIZE as u64))?, to + done)?;
        }
        Ok(())
    }
}

impl Segment {
    pub fn range(&self) -> &Range<u64> {
        match self {
            Self::Copied { range, .. } | Self::Written { range, .. } => range,
        }
    }
}

impl Write for Output<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if data.is_empty() {
            return Ok(0);
        }
        let continues = matches!(self.segments.last(),
            Some(Segment::Written { range, proven, .. }) if range.end == self.position && *proven == self.proving);
        if !continues {
            self.flush_pending()?;
            let range = self.position..self.position;
            self.segments.push(Segment::Written { range, crc: Hasher::new(), proven: self.proving });
        }
        self.position += data.len() as u64;
        if let Some(Segment::Written { range, crc, .. }) = self.segments.last_mut() {
            range.end = self.position;
            crc.update(data);
        }
        self.buffer.extend_from_slice(data);
        if self.buffer.len() >= BUFFER_SIZE {
            self.flush_pending()?;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
