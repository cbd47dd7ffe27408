//! The directory of indexes: their names, and when they go.
//!
//! An index holds an archive's names and some of its content, so it must not outlive what it
//! describes. A path has at most one index, in a file of each [`Kind`], and their drafts while a save is
//! under way.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::header::IndexHeader;
use super::mounts::Mounts;
use crate::base::disk::Dir;
use crate::base::error::{Cause, Error, Result};
use crate::base::text::hex;
use crate::source::Source;

/// The files that an index has.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// The results of a scan.
    Scan,
    Checkpoints,
    /// The CRCs of proved packed bytes.
    Proofs,
}

impl Kind {
    const ALL: [Self; 3] = [Self::Scan, Self::Checkpoints, Self::Proofs];

    fn suffix(self, is_draft: bool) -> &'static str {
        match (self, is_draft) {
            (Self::Scan, false) => ".index",
            (Self::Scan, true) => ".draft",
            (Self::Checkpoints, false) => ".points",
            (Self::Checkpoints, true) => ".points-draft",
            (Self::Proofs, false) => ".crcs",
            (Self::Proofs, true) => ".crcs-draft",
        }
    }
}

/// The most bytes that all indexes may take together.
pub(super) const MAX_TOTAL_SIZE: u64 = 512 << 20;
/// How long an unused index stays if its archive is out of reach.
const MAX_UNCHECKED_AGE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The name of a file of an archive's index: a hash of the archive's path, and a suffix.
///
/// The index of a save's new archive waits for the rename as a draft.
pub(super) fn name(archive: &Path, kind: Kind, is_draft: bool) -> String {
    hex(&Sha256::digest(archive.as_os_str().as_bytes())[..16]) + kind.suffix(is_draft)
}

/// Ends a save of `archive`, whose new bytes are `saved` if they have taken the old ones' place.
///
/// The old index then goes, and the one that reading back has left, if any, succeeds it.
pub fn finish_save(directory: &Dir, archive: &Path, saved: Option<&Source>) {
    for kind in Kind::ALL {
        let (index, draft) = (name(archive, kind, false), name(archive, kind, true));
        if let Some(saved) = saved {
            remove(directory, &index);
            if let Err(error) = adopt_draft(directory, &draft, &index, saved)
                && error.cause != Cause::Os(libc::ENOENT)
            {
                log::debug!("the new archive has no index: {error}");
            }
        }
        remove(directory, &draft);
    }
}

/// Renames a draft to `index`, and gives it the change time that the archive has from being renamed.
fn adopt_draft(directory: &Dir, name: &str, index: &str, saved: &Source) -> Result<()> {
    let draft = directory.open_to_write(name)?;
    let mut header = IndexHeader::read(draft.file())?;
    let file = saved.only_file().ok_or_else(|| Error::os(libc::EINVAL))?;
    let mut expected = header.stamp;
    header.stamp = header.stamp.refreshed(&file.metadata()?);
    expected.changed = header.stamp.changed;
    if header.stamp != expected {
        return Err(Error::damaged("it has changed since it was read back"));
    }
    draft.write_at(&header.to_bytes(), 0)?;
    directory.rename(name, index)
}

/// Removes the indexes whose archives are gone or changed, and those that cannot be read.
///
/// `mounted` is the archive that is being mounted, whose filesystem is known to answer.
pub fn prune(directory: &Dir, mounted: &Path) {
    let mounts = std::cell::LazyCell::new(Mounts::read);
    for name in list(directory).unwrap_or_default() {
        let Ok(index) = directory.open_to_read(&name) else { continue };
        let is_obsolete = match IndexHeader::read(&index) {
            Ok(header) if mounts.is_safe(&header.path, mounted) => match header.path.symlink_metadata() {
                Ok(archive) => header.stamp.refreshed(&archive) != header.stamp,
                Err(error) => matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
            },
            Ok(_) => {
                let used = index.metadata().and_then(|index| index.modified());
                used.is_ok_and(|used| used.elapsed().is_ok_and(|age| age > MAX_UNCHECKED_AGE))
            }
            Err(_) => true,
        };
        // A live save's draft goes too, which costs the next mount of that archive a scan.
        if is_obsolete {
            remove(directory, &name);
        }
    }
}

/// Deletes an index or draft. A failure is only logged.
pub(super) fn remove(directory: &Dir, name: &impl AsRef<OsStr>) {
    match directory.remove(name) {
        Err(error) if error.errno() != libc::ENOENT => log::warn!("an old index cannot be removed: {error}"),
        _ => {}
    }
}

/// The names of the indexes and drafts.
fn list(directory: &Dir) -> Result<Vec<OsString>> {
    // By its descriptor, since a mount may cover its path.
    let entries = std::fs::read_dir(format!("/proc/self/fd/{}", directory.as_fd().as_raw_fd()))?;
    let suffixes = Kind::ALL.map(|kind| [kind.suffix(false), kind.suffix(true)]);
    let is_ours =
        |name: &OsString| suffixes.as_flattened().iter().any(|end| name.as_bytes().ends_with(end.as_bytes()));
    Ok(entries.flatten().map(|entry| entry.file_name()).filter(is_ours).collect())
}

/// Removes the least recently used indexes until `needed` more bytes fit.
pub(super) fn make_room(directory: &Dir, needed: u64) -> Result<()> {
    let mut room = MAX_TOTAL_SIZE.checked_sub(needed).ok_or_else(|| Error::os(libc::EFBIG))?;
    let mut indexes: Vec<_> =
        list(directory)?.into_iter().filter_map(|name| Some((directory.stat(&name).ok()??, name))).collect();
    indexes.sort_by_key(|(file, _)| std::cmp::Reverse((file.st_mtime, file.st_mtime_nsec)));
    for (file, name) in indexes {
        match room.checked_sub(file.st_size as u64) {
            Some(left) => room = left,
            None => directory.remove(name)?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_make_room() {
        let temp = tempfile::tempdir().unwrap();
        for (name, time) in [("new.index", 3), ("old.index", 1), ("middle.index", 2), ("other", 0)] {
            let file = std::fs::File::create(temp.path().join(name)).unwrap();
            file.set_len(MAX_TOTAL_SIZE / 3).unwrap();
            file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(time)).unwrap();
        }
        make_room(&Dir::open(temp.path(), &Default::default()).unwrap(), 1000).unwrap();
        let left =
            ["new.index", "middle.index", "old.index", "other"].map(|name| temp.path().join(name).exists());
        assert_eq!(left, [true, true, false, true]);
    }
}
