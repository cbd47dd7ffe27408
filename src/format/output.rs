//! The new archive, written from front to back, with a record of how to check each part of it.
//!
//! A format appends either new bytes, through [`Write`], or ranges of the old archive, through
//! [`Output::copy`]. Both are delayed, so that neighbours merge into few system calls; at most one of the
//! two kinds is pending at a time. Every byte belongs to one [`Segment`], against which the save later
//! reads the file back.
//!
//! Where the filesystem can, a copy that keeps its place within the disk's blocks shares them with the old
//! archive. That takes no space, and leaves nothing to compare.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use crc32fast::Hasher;

use super::Carried;
use crate::base::bytes::at_most;
use crate::base::disk::DiskFile;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::cache::MAX_PROOF_LEN;
use crate::source::{Integrity, Source};

/// How much is read at a time where the kernel cannot copy.
const BUFFER_SIZE: usize = 1 << 20;
/// How much is copied at a time, so that progress shows.
const COPY_STEP: u64 = 32 << 20;
/// The shortest range that is worth sharing, as each one fragments the file.
const MIN_SHARED_LEN: u64 = 256 << 10;

/// A range of the new archive and what it must hold.
#[derive(Clone, Debug)]
pub enum Segment {
    /// The old archive's bytes from `from` on. The `shared` part of `range` has the very same disk blocks.
    ///
    /// New data may depend on a `proven` copy, so that has to match the old archive's proofs, shared or not.
    Copied { range: Range<u64>, from: u64, shared: Range<u64>, proven: bool },
    /// Up to [`MAX_PROOF_LEN`] new bytes, with their CRC. `proven` ones have passed an independent decoder already.
    Written { range: Range<u64>, crc: Hasher, proven: bool },
}

/// Where a new archive is written: a file, or the journal for an archive that lies inside another.
pub trait Sink: Sync {
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()>;

    /// The file that gets exactly these bytes, if there is one.
    fn disk_file(&self) -> Option<&DiskFile> {
        None
    }
}

impl Sink for DiskFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        DiskFile::write_at(self, bytes, offset)
    }

    fn disk_file(&self) -> Option<&DiskFile> {
        Some(self)
    }
}

/// The writer of a new archive's file.
pub struct Output<'a> {
    /// What the format passes on to the opening of the new archive.
    pub carried: Carried,
    file: &'a dyn Sink,
    /// The old archive, from which ranges are copied.
    old: &'a Source,
    progress: &'a Progress,
    /// See [`Self::shared_block_size`].
    shared_block_size: Option<u64>,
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
    /// Begins to write `file`, which is empty.
    pub fn new(file: &'a dyn Sink, old: &'a Source, progress: &'a Progress) -> Result<Self> {
        let shared_block_size = match (file.disk_file(), old.only_file()) {
            (Some(file), Some(old_file)) if old.len() >= MIN_SHARED_LEN => {
                file.shared_block_size(old_file)?
            }
            _ => None,
        };
        Ok(Self {
            carried: Carried::default(),
            file,
            old,
            progress,
            shared_block_size,
            segments: Vec::new(),
            buffer: Vec::new(),
            flushed: 0,
            position: 0,
            proving: false,
            reserved: 0,
        })
    }

    /// The size of the disk's blocks, if copies that keep their place within them cost nothing.
    pub fn shared_block_size(&self) -> Option<u64> {
        self.shared_block_size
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
            Some(Segment::Copied { range, from, proven, .. })
                if range.end == self.position
                    && *from + (range.end - range.start) == old.start
                    && *proven == self.proving =>
            {
                range.end = end;
            }
            _ => {
                self.flush_pending()?;
                let range = self.position..end;
                self.segments.push(Segment::Copied {
                    range,
                    from: old.start,
                    shared: end..end,
                    proven: self.proving,
                });
            }
        }
        self.position = end;
        Ok(())
    }

    /// Runs `write`, whose new bytes an independent decoder has checked, so that the save need not. The proofs of
    /// what it copies, if there are any, have been rechecked.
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
    pub fn flush_pending(&mut self) -> Result<()> {
        self.progress.check()?;
        if !self.buffer.is_empty() {
            self.file.write_at(&self.buffer, self.flushed)?;
            self.buffer.clear();
        } else if let Some(Segment::Copied { range, from, .. }) = self.segments.last() {
            let (start, from) = (self.flushed, from + (self.flushed - range.start));
            let blocks = self.share(from, start..self.position)?;
            self.copy_in_steps(from, start..blocks.start)?;
            self.copy_in_steps(from + (blocks.end - start), blocks.end..self.position)?;
            if let (Some(Segment::Copied { shared, .. }), false) =
                (self.segments.last_mut(), blocks.is_empty())
            {
                *shared = blocks;
            }
        }
        self.flushed = self.position;
        Ok(())
    }

    /// How many more new bytes the last segment takes. Its limit is also that of `buffer`.
    fn room_in_segment(&self) -> u64 {
        match self.segments.last() {
            Some(Segment::Written { range, proven, .. })
                if range.end == self.position && *proven == self.proving =>
            {
                MAX_PROOF_LEN.saturating_sub(range.end - range.start)
            }
            _ => 0,
        }
    }

    /// The old archive's file, if the kernel can copy from it: it is one file, and still what the source shows.
    fn old_file(&self) -> Result<Option<&'a File>> {
        Ok(if self.old.integrity()? == Integrity::Unchanged { self.old.only_file() } else { None })
    }

    /// Shares the whole blocks within `to` with the old archive, which has the bytes for `to` at `from`.
    ///
    /// Returns the range that is shared, which may be empty.
    fn share(&self, from: u64, to: Range<u64>) -> Result<Range<u64>> {
        if let Some(block_size) = self.shared_block_size
            && from % block_size == to.start % block_size
            && let blocks = (to.start.next_multiple_of(block_size)..to.end - to.end % block_size)
            && blocks.start + MIN_SHARED_LEN <= blocks.end
            && let Some(old) = self.old_file()?
            && let Some(file) = self.file.disk_file()
            && file.share(old, from + (blocks.start - to.start), blocks.start, blocks.end - blocks.start)
            // Nothing compares these blocks later, so a write to the old file has to be noticed now.
            && self.old_file()?.is_some()
        {
            self.progress.advance(blocks.end - blocks.start);
            return Ok(blocks);
        }
        Ok(to.end..to.end)
    }

    /// Fills `to` with the old archive's bytes from `from` on, and shows the progress.
    fn copy_in_steps(&self, from: u64, to: Range<u64>) -> Result<()> {
        for start in to.clone().step_by(COPY_STEP as usize) {
            self.progress.check()?;
            let len = COPY_STEP.min(to.end - start);
            self.copy_range(from + (start - to.start), start, len)?;
            self.progress.advance(len);
        }
        Ok(())
    }

    /// Copies `len` bytes from the old archive, within the kernel if possible.
    fn copy_range(&self, from: u64, to: u64, len: u64) -> Result<()> {
        if let (Some(file), Some(old)) = (self.file.disk_file(), self.old_file()?) {
            file.copy_from(old, from, to, len)?;
            if len >= BUFFER_SIZE as u64 {
                file.start_writeback(to, len);
            }
            return Ok(());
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
        if self.room_in_segment() == 0 {
            self.flush_pending()?;
            let range = self.position..self.position;
            self.segments.push(Segment::Written { range, crc: Hasher::new(), proven: self.proving });
        }
        let data = &data[..at_most(data.len(), self.room_in_segment())];
        self.position += data.len() as u64;
        if let Some(Segment::Written { range, crc, .. }) = self.segments.last_mut() {
            range.end = self.position;
            crc.update(data);
        }
        self.buffer.extend_from_slice(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
