//! Reading files, and telling the cache what will be read next.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use super::content::{Content, Extent, Origin};
use super::{Filesystem, Ino};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::text::Escaped;
use crate::cache::{CHUNK, Decoded};
use crate::format::Archive;
use crate::journal::DataFile;

/// A read this near to the end of an earlier one goes on from it: programs skip files, and the
/// kernel's read-ahead arrives out of order. Much more, and shuffled reads would pass for runs.
const NEAR: u64 = 512 << 10;
const MOST_STREAKS: usize = 16;
/// After this many files in order, the reader is taken to want the next ones too.
const FILES_IN_A_RUN: u32 = 4;
/// After this many small files that are near no other, with no run between them, any file may be next.
const JUMPS_IN_A_SCATTER: u32 = 4;

/// A read whose place in the archive is settled, so that it can be finished with no lock held.
pub struct Read {
    ino: Ino,
    archive: Arc<Archive>,
    parts: Vec<Part>,
    /// Where the file's data ends, if it is all in one range.
    file_end: Option<u64>,
}

enum Part {
    Ready(Vec<u8>),
    Stored(Range<u64>),
}

/// Appends the bytes of `extent` to `out`.
pub(super) fn read_extent(
    extent: Extent,
    archive: &Decoded,
    journal: Option<&DataFile>,
    out: &mut Vec<u8>,
) -> Result<()> {
    match (extent.origin, journal) {
        (Some(Origin::Archive(address)), _) => archive.read(address..address + extent.len, out),
        (Some(Origin::Journal(position)), Some(journal)) => {
            journal.read(position..position + extent.len, out)
        }
        (Some(Origin::Journal(_)), None) => Err(Error::os(libc::EIO)),
        (None, _) => {
            out.resize(out.len() + extent.len as usize, 0);
            Ok(())
        }
    }
}

impl Read {
    fn stored(&self) -> impl Iterator<Item = &Range<u64>> {
        self.parts.iter().filter_map(|part| if let Part::Stored(range) = part { Some(range) } else { None })
    }

    /// Whether finishing it takes next to no time.
    pub fn is_quick(&self) -> bool {
        self.stored().all(|range| self.archive.decoded.is_at_hand(range.clone()))
    }
}

impl Filesystem {
    pub fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<Read> {
        let state = self.state.read();
        let content = state.tree.get(ino)?.content().ok_or_else(|| Error::os(libc::EISDIR))?;
        let archive = state.orphans.get(&ino).unwrap_or(&state.archive).clone();
        let mut parts = Vec::new();
        if let Content::Inline(bytes) = content {
            parts.push(Part::Ready(bytes.iter().copied().skip(offset as usize).take(len as usize).collect()));
        }
        for extent in content.extents(offset..offset.saturating_add(len)) {
            parts.push(match extent.origin {
                Some(Origin::Archive(address)) => Part::Stored(address..address + extent.len),
                // Once the lock is gone, the journal may give these bytes' space back.
                _ => {
                    let mut bytes = Vec::new();
                    read_extent(extent, &archive.decoded, self.journal_data.as_deref(), &mut bytes)?;
                    Part::Ready(bytes)
                }
            });
        }
        let file_end = if let Content::Whole { address, len } = content { Some(address + len) } else { None };
        Ok(Read { ino, archive, parts, file_end })
    }

    /// May decode for a long time. A failure is logged with the file's name.
    pub fn finish_read(&self, read: Read) -> Result<Vec<u8>> {
        let ino = read.ino;
        read.stored().for_each(|range| self.streaks.note(&read.archive.decoded, range, ino, read.file_end));
        read.finish().inspect_err(|error| {
            if self.streaks.is_news(ino) {
                log::error!("{}: {error}", Escaped(&self.state.read().tree.path(ino).unwrap_or_default()));
            }
        })
    }

    pub fn threads_reading_ahead(&self) -> usize {
        self.state.read().archive.decoded.threads_reading_ahead()
    }

    pub fn begin_read_link(&self, ino: Ino) -> Result<Read> {
        let stat = self.stat(ino)?;
        match (stat.mode & libc::S_IFMT, stat.size) {
            (libc::S_IFLNK, size) if size > limits::LINK_LENGTH as u64 => Err(Error::os(libc::ENAMETOOLONG)),
            (libc::S_IFLNK, size) => self.begin_read(ino, 0, size),
            _ => Err(Error::os(libc::EINVAL)),
        }
    }
}

impl Read {
    fn finish(self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        for part in self.parts {
            match part {
                Part::Ready(bytes) if out.is_empty() => out = bytes,
                Part::Ready(bytes) => out.extend_from_slice(&bytes),
                Part::Stored(range) => self.archive.decoded.read(range, &mut out)?,
            }
        }
        Ok(out)
    }
}

/// The runs of reads that are going on, the most recent last.
#[derive(Default)]
pub(super) struct Streaks {
    runs: Mutex<Vec<Streak>>,
    jumps: AtomicU32,
    last_failure: Mutex<Ino>,
}

#[derive(Default)]
struct Streak {
    end: u64,
    bytes: u64,
    file: Ino,
    files: u32,
}

impl Streaks {
    fn note(&self, decoded: &Decoded, range: &Range<u64>, file: Ino, file_end: Option<u64>) {
        let mut runs = self.runs.lock();
        let known = runs.iter().rposition(|streak| streak.end.abs_diff(range.start) <= NEAR);
        let mut streak = known.map(|index| runs.remove(index)).unwrap_or_default();
        let is_jump = known.is_none() && file_end.is_some_and(|end| end - range.start <= CHUNK);
        streak.files = streak.files.saturating_add((streak.file != file).into());
        streak.bytes += range.end - range.start;
        (streak.end, streak.file) = (range.end, file);
        // One file alone is decoded only up to its end, and a look at its start is no streak.
        let limit = if streak.files >= FILES_IN_A_RUN {
            self.jumps.store(0, Relaxed);
            Some(u64::MAX)
        } else {
            file_end.filter(|_| streak.bytes >= CHUNK)
        };
        let bytes = streak.bytes;
        if runs.len() == MOST_STREAKS {
            runs.remove(0);
        }
        runs.push(streak);
        drop(runs);
        if is_jump && self.jumps.fetch_add(1, Relaxed) >= JUMPS_IN_A_SCATTER {
            decoded.read_around();
        }
        limit.into_iter().for_each(|limit| decoded.read_ahead(range.end..limit, bytes));
    }

    /// The kernel retries a failed read page by page, and one line in the log is enough.
    fn is_news(&self, ino: Ino) -> bool {
        std::mem::replace(&mut *self.last_failure.lock(), ino) != ino
    }
}
