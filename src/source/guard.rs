//! Keeps a source from serving bytes that another program has written over the archive.
//!
//! Every read is followed by `fstat`. The kernel moves a file's times before it writes, so a read
//! that saw new bytes also sees a new [`Stamp`]. A new stamp proves nothing, as `chmod`, `touch`
//! and a rename give one too. It makes the guard compare the file with its [sums](super::sums), and that
//! verdict stands until the stamp changes again.
//!
//! At first only the ends of a large file have sums. Its middle counts as intact while the file's
//! [`History`] shows no write. After a write, the format's checksums decide, and a format with none is
//! overwritten. [`Source::learn_contents`] gives the middle sums too.

use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;

use super::history::{History, Stamp};
use super::sums::{Comparison, RangeSums, Sum};
use super::watch::Watcher;
use super::{Source, pread};
use crate::base::bytes::at_most;
use crate::base::error::{Cause, Error, Result};

/// What other programs have done to an archive's file since it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Integrity {
    Unchanged,
    /// It was written to, but the bytes before this offset seem to be the old ones.
    IntactBefore(u64),
    Overwritten,
}

/// How closely a file is guarded.
#[derive(Clone, Copy)]
pub struct Sampling {
    /// Whether the archive's own checksums would notice a change to its data.
    pub has_checksums: bool,
    /// How many bytes are summed at each end.
    pub sample_size: u64,
}

impl Sampling {
    /// The sampling for each of `count` volumes, which together read about as much as one file would.
    pub fn divided_among(self, count: usize) -> Self {
        const SECTOR_SIZE: u64 = 512;
        Self { sample_size: (self.sample_size / count.max(1) as u64).max(SECTOR_SIZE), ..self }
    }
}

/// Tells whether a file that has grown still lists all its old entries, each in its old place.
pub type KeepsEntries = Box<dyn Fn(&File) -> Result<bool> + Send + Sync>;

/// What a guard needs to tell an append from an overwrite.
pub struct Appending {
    /// Where the members end, and an appending program starts to write.
    pub offset: u64,
    pub keeps_entries: KeepsEntries,
    /// A private copy of the file from `offset` on.
    pub tail_copy: Option<File>,
}

/// The check that follows each read of a file.
pub struct Guard {
    /// The file's stamp when its sums were taken.
    opened_as: Stamp,
    has_checksums: bool,
    appending: Option<Appending>,
    state: Mutex<State>,
}

struct State {
    /// The sums of what lies before and behind the append offset.
    members: RangeSums,
    tail: RangeSums,
    history: History,
    /// The result of the last comparison.
    integrity: Integrity,
}

impl Guard {
    /// Sums the ends of `file`. If they are not all of it, `watcher` reports what is done to it.
    pub fn new(
        file: &File,
        sampling: Sampling,
        appending: Option<Appending>,
        watcher: Option<&Arc<Watcher>>,
    ) -> Result<Self> {
        let Sampling { has_checksums, sample_size } = sampling;
        let stamp = Stamp::of(file)?;
        let offset = appending.as_ref().map_or(stamp.len, |appending| appending.offset.min(stamp.len));
        let members = RangeSums::of_ends(file, 0..offset, sample_size)?;
        let tail = RangeSums::of_ends(file, offset..stamp.len, sample_size)?;
        let watcher = watcher.filter(|_| members.has_middle() || tail.has_middle());
        let history = History::new(stamp, watcher.and_then(|watcher| watcher.watch(file, !has_checksums)));
        let state = Mutex::new(State { members, tail, history, integrity: Integrity::Unchanged });
        Ok(Self { opened_as: stamp, has_checksums, appending, state })
    }

    /// What has been done to `file`. It is compared again only if there is a sign of a new change.
    pub(super) fn integrity(&self, file: &File) -> Result<Integrity> {
        if Stamp::of(file)?.equals(&self.opened_as) {
            return Ok(Integrity::Unchanged);
        }
        let mut state = self.state.lock();
        if state.history.update(file)? {
            // Should the comparison fail, nothing is served until the file changes again.
            state.integrity = Integrity::Overwritten;
            state.integrity = self.compare(&state, file)?;
            if state.integrity == Integrity::Unchanged {
                state.history.clear();
            }
            log::debug!("the archive's file has a new size or time: {:?}", state.integrity);
        }
        Ok(state.integrity)
    }

    /// Works out how much of `file` is still what it was when it was opened.
    fn compare(&self, state: &State, file: &File) -> Result<Integrity> {
        let old_len = self.opened_as.len;
        let may_be_written = state.history.may_be_written();
        let tail = state.tail.compare(file, may_be_written)?;
        let is_appended = tail == Comparison::Different || state.history.stamp().len != old_len;
        let members = state.members.compare(file, may_be_written || is_appended)?;
        if members == Comparison::Same && tail == Comparison::Same && !is_appended {
            return Ok(Integrity::Unchanged);
        }
        let has_old_members = match (members, &self.appending) {
            (Comparison::Same, _) => true,
            (Comparison::Unproven, _) if self.has_checksums => true,
            (Comparison::Unproven, Some(appending)) if is_appended => (appending.keeps_entries)(file)?,
            _ => false,
        };
        let has_old_tail = tail == Comparison::Same || (tail == Comparison::Unproven && self.has_checksums);
        Ok(match &self.appending {
            _ if !has_old_members => Integrity::Overwritten,
            Some(appending) if !has_old_tail => Integrity::IntactBefore(appending.offset),
            _ => Integrity::IntactBefore(old_len),
        })
    }

    /// Reads from the private tail or from `file`, and returns only bytes that are still the old ones.
    pub(super) fn read_at(&self, file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
        if let Some(Appending { offset: start, tail_copy: Some(copy), .. }) = &self.appending
            && offset >= *start
        {
            return pread(copy, buffer, offset - start);
        }
        let count = pread(file, buffer, offset)?;
        match self.integrity(file)? {
            Integrity::Unchanged => Ok(count),
            Integrity::IntactBefore(end) if offset < end => Ok(at_most(count, end - offset)),
            _ => Err(overwritten()),
        }
    }

    /// Sums all of `file`, and returns its CRC-64. `None` once it has changed, or that is not `wanted` any more.
    fn learn_contents(&self, file: &File, wanted: impl Fn() -> bool) -> Result<Option<u64>> {
        let state = self.state.lock();
        let ranges = [state.members.pieces(), state.tail.pieces()];
        drop(state);
        let mut digest = crc64fast::Digest::new();
        let mut sums = [Vec::new(), Vec::new()];
        for (pieces, sums) in ranges.into_iter().zip(&mut sums) {
            for piece in pieces {
                sums.push(Sum::of(file, piece, &mut |bytes| digest.write(bytes))?);
                if !wanted() || self.integrity(file)? != Integrity::Unchanged {
                    return Ok(None);
                }
            }
        }
        let [members, tail] = sums;
        let mut state = self.state.lock();
        state.members.set_whole(members);
        state.tail.set_whole(tail);
        Ok(Some(digest.sum64()))
    }
}

impl Source {
    /// Reads a guarded file through, so that any later change to it is judged by its bytes alone.
    ///
    /// Returns its CRC-64. `None` if it has no guard or has changed, or if its last clone was dropped meanwhile.
    pub fn learn_contents(&self) -> Result<Option<u64>> {
        match (self.0.guard.get(), self.only_file()) {
            (Some(guard), Some(file)) => guard.learn_contents(file, || Arc::strong_count(&self.0) > 1),
            _ => Ok(None),
        }
    }

    /// See [`Storage::guard_files`](super::Storage::guard_files).
    pub fn guard_files(&self, sampling: Sampling) -> Result<()> {
        self.0.storage.guard_files(sampling)
    }
}

/// The error for a read of bytes that another program has overwritten.
pub fn overwritten() -> Error {
    Error::new(
        Cause::Conflict,
        "conflict: another program has overwritten the archive, so the bytes that the mount shows are gone",
    )
}
