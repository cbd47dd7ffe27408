//! Where journals live: one private directory for each archive path, under the state directory.
//!
//! A directory usually has one journal. It has more when some no longer match their archive.

use std::fs::{self, DirBuilder, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use sha2::{Digest, Sha256};

use super::recovery::LogScan;
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Error, Result};
use crate::base::text::{hex, shown};

/// The name under which a new log is written, until it is on disk.
pub(super) const DRAFT_NAME: &str = "draft";

pub(super) fn log_name(number: u32) -> String {
    format!("{number}.log")
}

pub(super) fn data_name(number: u32) -> String {
    format!("{number}.data")
}

/// The directory of one archive's journals, locked against other processes.
pub struct JournalDir {
    archive: PathBuf,
    dir: Dir,
    /// The directories above, nearest first, whose entries may not be on disk yet.
    above: Vec<Dir>,
    /// The directory, opened again to hold its `flock`.
    lock: File,
    released: AtomicBool,
}

impl JournalDir {
    /// Where the journals of `archive` are, whose path is absolute and has no link in it.
    pub fn path_for(state: &Path, archive: &Path) -> PathBuf {
        state.join(hex(&Sha256::digest(archive.as_os_str().as_bytes())[..16]))
    }

    /// Makes the directory if need be, and locks it. `None` if another process has it.
    pub fn claim(state: &Path, archive: &Path, observer: &Observer) -> Result<Option<Self>> {
        let path = Self::path_for(state, archive);
        let missing = state.ancestors().take_while(|directory| !directory.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path).about(shown(state))?;
        let opened = Dir::open(&path, observer).and_then(|dir| Ok((dir.reopen()?, dir)));
        let (lock, dir) = match opened {
            // Its last holder was just removing it.
            Err(error) if error.errno() == libc::ENOENT => return Ok(None),
            opened => opened?,
        };
        let metadata = lock.metadata()?;
        if metadata.uid() != nix::unistd::geteuid().as_raw() {
            return Err(Error::os(libc::EACCES).about(shown(&path)).advise("it belongs to another user"));
        }
        if metadata.mode() & 0o077 != 0 {
            lock.set_permissions(fs::Permissions::from_mode(0o700)).about(shown(&path))?;
        }
        if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) || lock.metadata()?.nlink() == 0 {
            return Ok(None);
        }
        let above = state
            .ancestors()
            .take(missing + 1)
            .map(|directory| Dir::open(directory, observer))
            .collect::<Result<_>>()?;
        Ok(Some(Self { archive: archive.into(), dir, above, lock, released: AtomicBool::new(false) }))
    }

    pub fn dir(&self) -> &Dir {
        &self.dir
    }

    /// The path of the archive that the journals are for.
    pub fn archive(&self) -> &Path {
        &self.archive
    }

    /// Syncs the directory, and those above that lead to it.
    pub(super) fn sync(&self) -> Result<()> {
        std::iter::once(&self.dir).chain(&self.above).try_for_each(Dir::sync)
    }

    /// Deletes one journal.
    pub(super) fn remove(&self, number: u32) -> Result<()> {
        // A log that came back after a power cut must still find its bytes.
        if self.dir.stat(data_name(number))?.is_some_and(|data| data.st_size > 0) {
            self.dir.remove(log_name(number))?;
            self.dir.sync()?;
        }
        [log_name(number), data_name(number), DRAFT_NAME.into()]
            .iter()
            .try_for_each(|name| self.dir.remove(name))
    }

    /// Deletes every journal of the archive, and returns how many there were.
    pub fn discard(&self) -> Result<usize> {
        let numbers = numbers_in(self.dir.path());
        numbers.iter().try_for_each(|number| self.remove(*number))?;
        Ok(numbers.len())
    }

    /// Removes the directory if it is empty, and lets the next mount have it.
    pub fn release(&self) {
        // By the second call, the name may be another mount's.
        if self.released.swap(true, Ordering::Relaxed) {
            return;
        }
        if let (Some(state), Some(name)) = (self.above.first(), self.dir.path().file_name()) {
            let _ = nix::unistd::unlinkat(state, name, nix::unistd::UnlinkatFlags::RemoveDir);
        }
        let _ = self.lock.unlock();
    }
}

impl Drop for JournalDir {
    fn drop(&mut self) {
        self.release();
    }
}

/// The numbers of the journals in an archive's directory, lowest first.
pub(super) fn numbers_in(directory: &Path) -> Vec<u32> {
    let names = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let mut numbers: Vec<u32> =
        names.filter_map(|name| name.to_str()?.strip_suffix(".log")?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

/// The paths of the logs in an archive's directory.
pub fn logs_in(directory: &Path) -> Vec<PathBuf> {
    numbers_in(directory).into_iter().map(|number| directory.join(log_name(number))).collect()
}

/// A journal that no mount is using.
pub struct Leftover {
    pub log: PathBuf,
    /// Its archive and how many edits it has, or why it cannot be read.
    pub contents: Result<(PathBuf, u64)>,
}

/// The journals of all archives under `state`, but for those that a mount has locked.
pub fn leftovers(state: &Path) -> Vec<Leftover> {
    let mut directories: Vec<PathBuf> =
        fs::read_dir(state).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    directories.sort();
    directories.retain(|directory| {
        directory.is_dir() && File::open(directory).is_ok_and(|directory| directory.try_lock_shared().is_ok())
    });
    let logs = directories.iter().flat_map(|directory| logs_in(directory));
    let contents = |log: &Path| LogScan::of(log).map(|scan| (scan.header.archive.clone(), scan.max_edits()));
    logs.map(|log| Leftover { contents: contents(&log), log }).collect()
}
