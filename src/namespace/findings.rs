//! What a mount has found out about its archives so far: damaged files, and what the archives do not show.
//!
//! Gathering it opens no archive and reads nothing, and does not count as a use that keeps an archive open.

use std::collections::HashMap;
use std::sync::Arc;

use super::submount::Submount;
use super::{Namespace, Tree};
use crate::base::error::Error;
use crate::format::Omission;
use crate::fs::Ino;

/// The most damaged files of one closed archive whose paths are kept.
const MAX_REMEMBERED_PATHS: usize = DamagedFiles::MAX_LISTED;

/// The damaged files of a mount.
#[derive(Default)]
pub struct DamagedFiles {
    /// The first few, each with its path from the mount's root and the reason.
    pub listed: Vec<(Vec<u8>, Error)>,
    /// How many others there are.
    pub more: u64,
}

impl DamagedFiles {
    const MAX_LISTED: usize = 100;

    /// Lists a file if there is room and `path` finds it, and otherwise counts it.
    fn add(&mut self, path: impl FnOnce() -> Option<Vec<u8>>, reason: &Error) {
        let has_room = self.listed.len() < Self::MAX_LISTED;
        match has_room.then(path).flatten() {
            Some(path) => self.listed.push((path, reason.clone())),
            None => self.more += 1,
        }
    }
}

/// The damage that an archive had met when it was closed.
#[derive(Default)]
pub(super) struct RememberedDamage {
    files: Vec<(Ino, Error)>,
    /// The paths of the first few of `files`, from the archive's root.
    paths: Vec<Option<Vec<u8>>>,
}

impl RememberedDamage {
    pub fn of(tree: &dyn Tree) -> Self {
        let files = tree.damaged_files();
        let paths = files.iter().take(MAX_REMEMBERED_PATHS).map(|(ino, _)| tree.path(*ino)).collect();
        Self { files, paths }
    }

    /// Hands the damage to the archive's new `tree`, whose files have the numbers that they had.
    pub fn restore(&self, tree: &dyn Tree) {
        let Some(fs) = tree.filesystem() else { return };
        for (ino, reason) in &self.files {
            fs.note_damage(*ino, reason);
        }
    }
}

impl Namespace {
    /// The files that are known to be damaged, at any depth.
    pub fn damaged_files(&self) -> DamagedFiles {
        let mut damaged = DamagedFiles::default();
        for submount in [self.top.clone()].into_iter().chain(self.opened_submounts()) {
            let state = submount.state.lock();
            let tree = state.open.as_ref().map(|open| open.tree.clone());
            let remembered = state.damage.clone();
            drop(state);
            let damage = tree.map_or(remembered, |tree| Arc::new(RememberedDamage::of(&*tree)));
            for (index, (_, reason)) in damage.files.iter().enumerate() {
                let path = || Some(submount.full_path_of(damage.paths.get(index)?.as_ref()?));
                damaged.add(path, reason);
            }
        }
        damaged
    }

    /// What the mount has warned of in the archives that show as directories, each with its path from the root.
    pub fn inner_omissions(&self) -> Vec<(Vec<u8>, Omission)> {
        let damaged: HashMap<_, _> = self.damaged_files().listed.into_iter().collect();
        let mut all = Vec::new();
        for submount in self.opened_submounts() {
            let path = submount.full_path();
            let mut omissions = submount.state.lock().omissions.clone();
            // Its member may have failed its checksum only after it was opened.
            if !omissions.iter().any(|omission| omission.is_damage) {
                omissions.extend(damaged.get(&path).map(Omission::damaged_member));
            }
            all.extend(omissions.into_iter().map(|omission| (path.clone(), omission)));
        }
        all.sort_by(|(one, _), (other, _)| one.cmp(other));
        all.extend(self.first_too_deep.get().cloned());
        all
    }

    /// The submounts that have been opened at some time and still have their names, the oldest first.
    fn opened_submounts(&self) -> Vec<Arc<Submount>> {
        let mut submounts: Vec<_> = self.submounts.read().values().cloned().collect();
        submounts.retain(|submount| submount.kind.get().is_some() && submount.is_in_view());
        submounts.sort_unstable_by_key(|submount| submount.id);
        submounts
    }
}
