//! The damage that a filesystem has met, by file. Listing it reads and decodes nothing.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::content::{Content, Origin};
use super::{Filesystem, Ino, ROOT, State, View};
use crate::base::error::{Error, Result};
use crate::format::{Archive, Omission};

/// The files that are known to be damaged, besides those whose addresses the cache has marked.
///
/// The cache marks only what a decoder or a checksum finds, and forgets it when the archive is closed. A read
/// can also fail before any decoder runs, as on a zip member with no local header.
#[derive(Default)]
pub(super) struct FailedFiles(Mutex<Failures>);

#[derive(Default)]
struct Failures {
    /// The archive that they were met in. After a save, an inode number may stand for other bytes.
    archive: Weak<Archive>,
    reasons: HashMap<Ino, Error>,
}

impl Failures {
    fn are_of(&self, archive: &Arc<Archive>) -> bool {
        self.archive.as_ptr() == Arc::as_ptr(archive)
    }
}

impl Filesystem {
    /// What its archive held and did not show when it was opened. A save keeps all that hidden, so this stays.
    pub fn omissions(&self) -> Vec<Omission> {
        self.state.read().omissions.clone()
    }

    /// Lists `archive` again, as a save or an export has to. Damage that has come since it was opened is noted.
    pub(super) fn reload_view(&self, archive: &Archive) -> Result<View> {
        View::load(archive, &self.settings.defaults).inspect_err(|error| {
            let omission =
                Omission::damage(format!("its list of files has gone bad since it was opened: {error}"));
            let omissions = &mut self.state.write().omissions;
            if error.is_damage() && !omissions.contains(&omission) {
                omissions.push(omission);
            }
        })
    }

    /// Notes that `file` cannot be read, if `error` says that damage is the cause.
    pub fn note_damage(&self, file: Ino, error: &Error) {
        if !error.is_damage() {
            return;
        }
        let archive = self.archive();
        let mut failures = self.failed_files.0.lock();
        if !failures.are_of(&archive) {
            *failures = Failures { archive: Arc::downgrade(&archive), reasons: HashMap::new() };
        }
        failures.reasons.insert(file, error.clone());
    }

    /// The files that have a name and are known to be damaged, each with the reason, in the order of their numbers.
    pub fn damaged_files(&self) -> Vec<(Ino, Error)> {
        let state = self.state.read();
        let failures = self.failed_files.0.lock();
        let failed = Some(&failures.reasons).filter(|_| failures.are_of(&state.archive));
        if failed.is_none() && state.archive.decoded.first_damage().is_none() {
            return Vec::new();
        }
        let damaged = |ino: Ino| {
            let content = state.tree.get(ino).ok().filter(|node| node.links > 0)?.content()?;
            // A file that has been overwritten has left its damage behind.
            let failure = || failed?.get(&ino).filter(|_| content.uses_archive()).cloned();
            Some((ino, state.marked_damage(content).or_else(failure)?))
        };
        (ROOT..state.tree.end()).filter_map(damaged).collect()
    }
}

impl State {
    /// The first damage that the cache has marked in the addresses of `content`.
    fn marked_damage(&self, content: &Content) -> Option<Error> {
        content.all_extents().into_iter().find_map(|extent| {
            let Some(Origin::Archive(address)) = extent.origin else { return None };
            self.archive.decoded.check_known_damage(&(address..address + extent.len)).err()
        })
    }
}
