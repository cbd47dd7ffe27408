//! What can be done with the journals of an archive that is not mounted: discard them, or rescue their files.

use std::path::{Path, PathBuf};

use super::{directories, lock, rescue};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::shown;
use crate::codec::cipher::Keyring;
use crate::journal::{self, JournalDir};
use crate::open;

/// Deletes the journals that wait for an archive, and returns how many there were.
///
/// `None` if no mount of it has left anything in these state directories.
pub fn discard_journals(archive: &Path, state: Option<&Path>) -> Result<Option<usize>> {
    let journal_dirs = claim_journal_dirs(archive, state).about(shown(archive))?;
    let count = journal_dirs.iter().map(JournalDir::discard).sum::<Result<usize>>().about(shown(archive))?;
    Ok((!journal_dirs.is_empty()).then_some(count))
}

/// Copies the edited files of each of an archive's journals into a new directory in `parent`, by default
/// the archive's. The journals stay. Returns what to tell the user of each.
pub fn rescue_journals(
    archive: &Path,
    parent: Option<&Path>,
    state: Option<&Path>,
    keys: &Keyring,
) -> Result<Vec<String>> {
    let rescue = || {
        let journal_dirs = claim_journal_dirs(archive, state)?;
        let logs: Vec<_> =
            journal_dirs.iter().flat_map(|journal_dir| journal::logs_in(journal_dir.dir().path())).collect();
        if logs.is_empty() {
            return Err(Error::usage("it has no journal").advise("packfs --status lists them"));
        }
        let path = open::resolve_loosely(archive)?;
        let parent = Dir::open(parent.or(path.parent()).unwrap_or(&path), &Observer::default())?;
        let name = path.file_name().unwrap_or_default();
        logs.iter().map(|log| rescue::into_new_directory(log, &parent, name, keys, &|_| false)).collect()
    };
    rescue().about(shown(archive))
}

/// Locks each directory that has journals of `archive`, which need not exist any more.
fn claim_journal_dirs(archive: &Path, state: Option<&Path>) -> Result<Vec<JournalDir>> {
    let path = open::resolve_loosely(archive)?;
    if let (Some(directory), Some(name), true) = (path.parent(), path.file_name(), path.exists()) {
        // A daemon that is still saving has not left its journal yet.
        lock::open_to_read(&Dir::open(directory, &Observer::default())?, name)?;
    }
    let claim = |directory: &PathBuf| {
        JournalDir::claim(directory, &path, &Observer::default())?.ok_or_else(still_mounted)
    };
    let directories = directories::state_directories(state);
    directories
        .iter()
        .filter(|directory| JournalDir::path_for(directory, &path).exists())
        .map(claim)
        .collect()
}

/// The error for acting on the journals of an archive that is mounted.
pub fn still_mounted() -> Error {
    Error::new(Cause::Busy, "it is mounted; give the mount point to act on that mount's edits")
}
