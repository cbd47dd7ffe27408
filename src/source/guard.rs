//! Keeps a source from serving bytes that another program has written over the archive.
//!
//! Every read is followed by `fstat`. The kernel moves a file's times before it writes, so a read
//! that saw new bytes also sees a new [`Stamp`]. A new stamp proves nothing, as `chmod`, `touch`
//! and a rename give one too. It makes the [`Inspector`] look at the file, and that verdict stands
//! until the stamp changes again.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use parking_lot::Mutex;

use super::pread;
use crate::base::bytes::at_most;
use crate::base::error::{Cause, Error, Result};

/// A file's size and times. Every write changes it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub len: u64,
    /// `st_mtime`, in seconds and nanoseconds.
    pub modified: (i64, i64),
    /// `st_ctime`, which no program can set back.
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(file: &File) -> Result<Self> {
        let file = file.metadata()?;
        Ok(Self {
            len: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        })
    }
}

/// What other programs have done to an archive's file since it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Integrity {
    Unchanged,
    /// It was written to, but the bytes before this offset seem to be the old ones.
    IntactBefore(u64),
    Overwritten,
}

/// Compares a file whose stamp has changed with what it remembers of it.
pub trait Inspector: Send {
    fn inspect(&mut self, file: &File) -> Result<Integrity>;

    /// Whether it has learnt of a write since the last inspection. A long write is reported only
    /// when it ends, well after it changed the stamp.
    fn has_news(&mut self) -> bool;
}

/// A private copy of an archive from `start` on: the part that an appending program overwrites.
pub struct Tail {
    pub start: u64,
    pub copy: File,
}

/// The check that follows each read of a source.
pub struct Guard {
    opened_as: Stamp,
    tail: Option<Tail>,
    verdict: Mutex<Verdict>,
}

struct Verdict {
    inspector: Box<dyn Inspector>,
    stamp: Stamp,
    integrity: Integrity,
}

impl Guard {
    /// `stamp` is that of the file when `inspector` and `tail` got to know it.
    pub fn new(stamp: Stamp, inspector: Box<dyn Inspector>, tail: Option<Tail>) -> Self {
        let verdict = Mutex::new(Verdict { inspector, stamp, integrity: Integrity::Unchanged });
        Self { opened_as: stamp, tail, verdict }
    }

    pub(super) fn integrity(&self, file: &File) -> Result<Integrity> {
        let stamp = Stamp::of(file)?;
        if stamp == self.opened_as {
            return Ok(Integrity::Unchanged);
        }
        let mut verdict = self.verdict.lock();
        if verdict.inspector.has_news() || stamp != verdict.stamp {
            verdict.integrity = verdict.inspector.inspect(file)?;
            verdict.stamp = stamp;
            log::debug!("the archive's file has a new size or time: {:?}", verdict.integrity);
        }
        Ok(verdict.integrity)
    }

    pub(super) fn read_at(&self, file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
        if let Some(tail) = self.tail.as_ref().filter(|tail| offset >= tail.start) {
            return pread(&tail.copy, buffer, offset - tail.start);
        }
        let count = pread(file, buffer, offset)?;
        match self.integrity(file)? {
            Integrity::Unchanged => Ok(count),
            Integrity::IntactBefore(end) if offset < end => Ok(at_most(count, end - offset)),
            _ => Err(overwritten()),
        }
    }
}

pub fn overwritten() -> Error {
    Error::new(
        Cause::Conflict,
        "conflict: another program has overwritten the archive, so the bytes that the mount shows are gone",
    )
}
