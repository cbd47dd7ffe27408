//! The tree at one instant, for an export to write while edits go on.
//!
//! Like a [snapshot](super::snapshot), it holds the archive open and pins the journal. Unlike one, it can be
//! taken of a read-only mount, includes strays, and is never committed, so it changes nothing.

use std::sync::Arc;

use super::content::{Content, Extent};
use super::items::{self, NamedNode};
use super::read::read_extent;
use super::{Filesystem, Ownership, ROOT, View};
use crate::base::error::Result;
use crate::format::{Archive, Item, Kind};

/// What a mount shows: every name with its metadata and extents.
pub struct TreeCopy<'a> {
    fs: &'a Filesystem,
    /// The archive that origins and addresses refer to.
    pub archive: Arc<Archive>,
    old: View,
    names: Vec<NamedNode>,
    /// Whether the journal was pinned before.
    was_pinned: bool,
}

impl Filesystem {
    /// Copies the tree. It counts as a snapshot, of which there may be only one at a time.
    pub fn copy_tree(&self) -> Result<TreeCopy<'_>> {
        let archive = self.archive();
        let mut old = View::load(&archive, &self.settings.defaults)?;
        // The mount does not show them.
        old.shadowed.clear();

        let mut editor = self.editor_for_saving().ok();
        let state = self.state.read();
        let mut names = vec![NamedNode::of(&state.tree, &[], ROOT)];
        state.tree.walk(|path, dirent| names.push(NamedNode::of(&state.tree, path, dirent.ino)));
        let was_pinned = editor.as_mut().is_some_and(|editor| std::mem::replace(&mut editor.pinned, true));
        drop((state, editor));

        names.retain(|named| !named.is_transient);
        Ok(TreeCopy { fs: self, archive, old, names, was_pinned })
    }
}

impl TreeCopy<'_> {
    /// Every path but the root's, with its kind and size. None is a hard link yet.
    pub fn names(&self) -> impl Iterator<Item = (&[u8], &Kind, u64)> {
        self.names.iter().skip(1).map(|named| (&named.path[..], &named.kind, named.content.size()))
    }

    /// Leaves out the names for which `is_left_out` holds. They must not be directories.
    pub fn leave_out(&mut self, mut is_left_out: impl FnMut(&[u8], &Kind, u64) -> bool) {
        self.names.retain(|named| !is_left_out(&named.path, &named.kind, named.content.size()));
    }

    /// The items of an archive of these names, in the old one's order, each with where its bytes are.
    pub fn items(&self) -> Vec<(Item, Content)> {
        let list = items::list(self.names.clone(), &self.old, self.ownership());
        list.items.into_iter().zip(list.backings.into_iter().map(|backing| backing.content)).collect()
    }

    pub fn ownership(&self) -> &Ownership {
        &self.fs.settings.ownership
    }

    /// Appends the bytes of `extent` to `out`.
    pub fn read(&self, extent: Extent, out: &mut Vec<u8>) -> Result<()> {
        read_extent(extent, &self.archive.decoded, self.fs.journal_data.as_deref(), out)
    }
}

impl Drop for TreeCopy<'_> {
    fn drop(&mut self) {
        if let Ok(mut editor) = self.fs.editor_for_saving() {
            editor.pinned = self.was_pinned;
        }
    }
}
