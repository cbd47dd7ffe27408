//! The tree at one instant, for a save to write while edits go on.
//!
//! Taking a snapshot copies each name's metadata and extents, but no bytes, and edits wait only for that.
//! Three things keep the copy valid until it is dropped:
//!
//! - It holds the old archive open.
//! - It pins the journal, so that bytes which are overwritten meanwhile are not reclaimed.
//! - It keeps freed inode numbers out of use, so that each of its numbers means the same node or none.
//!
//! The save reads files through [`contents`], and ends in [`commit`], which has [`rebase`] move the tree.
//! [`strays`] carries over what the archive cannot hold. Dropping a snapshot instead abandons the save.

mod commit;
mod contents;
mod rebase;
mod strays;

use std::collections::HashSet;
use std::sync::Arc;

pub use commit::Saved;

use super::items::{self, ItemList, NamedNode};
use super::view::View;
use super::{Filesystem, ROOT};
use crate::base::error::Result;
use crate::format::{Archive, Changes, Item, Kind};
use crate::journal::Mark;

/// The least space that a save is taken to need. With less than twice this free, a disk counts as full
/// however small the archive is.
const MIN_SAVE_SPACE: u64 = 64 << 20;

/// What a save is to write: the items of the new archive, and access to their bytes.
pub struct Snapshot<'a> {
    fs: &'a Filesystem,
    /// The old archive, which the items' origins and addresses refer to.
    pub archive: Arc<Archive>,
    item_list: ItemList,
    /// The files that the archive cannot hold. They live on in the journal.
    strays: Vec<NamedNode>,
    /// The name of the one file of a single-file archive, if that file is gone.
    pub missing: Option<Vec<u8>>,
    /// The end of the journal when the snapshot was taken. The edits before it are included.
    mark: Mark,
    /// How many of the edits up to `mark` are about transient files.
    transient_edits: u64,
    /// Whether the journal stays pinned once this is dropped: as it was before, until the save's end
    /// decides.
    stays_pinned: bool,
}

impl Filesystem {
    /// Takes a snapshot, and compares it with the archive. There may be only one at a time.
    pub fn snapshot(&self) -> Result<Snapshot<'_>> {
        let archive = self.archive();
        let old = View::load(&archive, &self.settings.defaults)?;

        let mut editor = self.editor_for_saving()?;
        // Reclaiming costs a sync of the journal, so it is left undone where there is plenty.
        let upper_bound = archive.source.len().saturating_add(self.state.read().tree.allocated);
        if self.available_space().is_none_or(|free| free / 2 < upper_bound.max(MIN_SAVE_SPACE)) {
            self.reclaim_all(&mut editor);
        }
        let mut state = self.state.write();
        for ino in ROOT..state.tree.end() {
            state.tree[ino].recent = Changes::empty();
        }
        state.tree.suspend_ino_reuse();
        let state = parking_lot::RwLockWriteGuard::downgrade(state);
        let mut names = vec![NamedNode::of(&state.tree, &[], ROOT)];
        state.tree.walk(|path, dirent| names.push(NamedNode::of(&state.tree, path, dirent.ino)));
        let mark = editor.journal.mark();
        let stays_pinned = std::mem::replace(&mut editor.pinned, true);
        let transient_edits = editor.transient_edits;
        drop((state, editor));

        let mut only_file = None;
        if archive.kind.capabilities().single_file {
            old.tree.walk(|path, _| only_file = Some(path.to_vec()));
        }
        let fits = |named: &NamedNode| match &only_file {
            Some(only) => named.ino == ROOT || (named.path == *only && named.kind == Kind::File),
            None => !named.is_transient,
        };
        let (names, strays): (Vec<_>, Vec<_>) = names.into_iter().partition(fits);
        let has_only_root = names.len() == 1;
        let missing = if has_only_root { only_file } else { None };
        let item_list = items::list(names, &old, &self.settings.ownership);
        Ok(Snapshot { fs: self, archive, item_list, strays, missing, mark, transient_edits, stays_pinned })
    }
}

impl Snapshot<'_> {
    /// The items of the new archive, in order.
    pub fn items(&self) -> &[Item] {
        &self.item_list.items
    }

    /// Whether there is anything to write.
    pub fn differs(&self) -> bool {
        self.item_list.differs
    }

    /// The paths of what the archive cannot hold and the user would miss.
    pub fn strays(&self) -> impl Iterator<Item = &[u8]> {
        self.strays.iter().filter(|stray| !stray.is_transient).map(|stray| &stray.path[..])
    }

    /// Stores the entries that share a name under the names they show. Returns whether any did.
    ///
    /// If `attempt` shows which names went wrong, the others stay as they are.
    pub fn rename_ambiguous(&mut self, attempt: Option<&View>) -> bool {
        let ItemList { items, ambiguous, .. } = &mut self.item_list;
        let is_missing =
            |index: usize| attempt.is_some_and(|view| view.tree.resolve(&items[index].path).is_none());
        let wrong: HashSet<_> =
            ambiguous.iter().filter(|(index, _)| is_missing(*index)).map(|(_, clash)| *clash).collect();
        let before = ambiguous.len();
        for (index, _) in ambiguous.extract_if(.., |(_, clash)| wrong.is_empty() || wrong.contains(clash)) {
            items[index].changes |= Changes::NAME;
        }
        ambiguous.len() < before
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        self.fs.state.write().tree.resume_ino_reuse();
        if let Ok(mut editor) = self.fs.editor_for_saving() {
            editor.pinned = self.stays_pinned;
            self.fs.reclaim_if_worthwhile(&mut editor, 1);
        }
    }
}
