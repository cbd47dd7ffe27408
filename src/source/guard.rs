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

/// A file's size and times, as `fstat` gives them. Every write changes it.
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
    /// Works out how much of `file` is still what it was when it was opened.
    fn inspect(&mut self, file: &File) -> Result<Integrity>;

    /// Whether it has learnt of a write since the last inspection. A long write is reported only
    /// when it ends, well after it changed the stamp.
    fn has_seen_write(&mut self) -> bool;
}

/// A private copy of an archive from `start` on: the part that an appending program overwrites.
pub struct Tail {
    pub start: u64,
    pub copy: File,
}

/// The check that follows each read of a source.
pub struct Guard {
    /// The file's stamp when it was opened.
    opened_as: Stamp,
    tail: Option<Tail>,
    verdict: Mutex<Verdict>,
}

/// The result of the last inspection, and the stamp for which it holds.
struct Verdict {
    inspector: Box<dyn Inspector>,
    stamp: Stamp,
    integrity: Integrity,
}

impl Guard {
    /// Makes a guard. `stamp` is that of the file when `inspector` and `tail` were made from it.
    pub fn new(stamp: Stamp, inspector: Box<dyn Inspector>, tail: Option<Tail>) -> Self {
        let verdict = Mutex::new(Verdict { inspector, stamp, integrity: Integrity::Unchanged });
        Self { opened_as: stamp, tail, verdict }
    }

    /// What has been done to `file`. It is inspected again only if there is a sign of a new write.
    pub(super) fn integrity(&self, file: &File) -> Result<Integrity> {
        let stamp = Stamp::of(file)?;
        if stamp == self.opened_as {
            return Ok(Integrity::Unchanged);
        }
        let mut verdict = self.verdict.lock();
        if verdict.inspector.has_seen_write() || stamp != verdict.stamp {
            verdict.integrity = verdict.inspector.inspect(file)?;
            verdict.stamp = stamp;
            log::debug!("the archive's file has a new size or time: {:?}", verdict.integrity);
        }
        Ok(verdict.integrity)
    }

    /// Reads from the private tail or from `file`, and returns only bytes that are still the old ones.
    pub(super) fn read_at(&self, file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
        if let Some(tail) = &self.tail
            && offset >= tail.start
        {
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

/// The error for a read of bytes that another program has overwritten.
pub fn overwritten() -> Error {
    Error::new(
        Cause::Conflict,
        "conflict: another program has overwritten the archive, so the bytes that the mount shows are gone",
    )
}
