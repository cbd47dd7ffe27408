//! The tree at one instant, for an export to write while edits go on.
//!
//! Like a [snapshot](super::snapshot), it holds the archive open and pins the journal. Unlike one, it can be
//! taken of a read-only mount, includes strays, and is never committed, so it changes nothing.

use std::sync::Arc;

use super::content::{Content, Extent};
use super::editor::Pin;
use super::items::{self, NamedNode};
use super::read::read_extent;
use super::snapshot::Capture;
use super::{Filesystem, InnerSnapshot, LevelSnapshot, Ownership, Repack, View};
use crate::base::error::Result;
use crate::format::{Archive, Item, Kind};

/// What a mount shows: every name with its metadata and extents. An inner archive is one file, with its edits.
pub struct TreeCopy<'a> {
    fs: &'a Filesystem,
    /// The archive that origins and addresses refer to.
    pub archive: Arc<Archive>,
    /// Whether that still lists its entries. Damage may have come since it was opened.
    pub can_list_archive: bool,
    old: View,
    names: Vec<NamedNode>,
    inner: Vec<InnerSnapshot>,
    _pin: Option<Pin>,
}

impl Filesystem {
    /// Copies the tree, and has `repack` write the changed inner archives.
    ///
    /// It counts as a snapshot, of which there may be only one at a time.
    pub fn copy_tree(&self, repack: &Repack<'_>) -> Result<TreeCopy<'_>> {
        let (mut old, can_list_archive) = match self.reload_view(&self.archive()) {
            // The tree is then the only good listing, so an export is the last way to keep it.
            Err(error) if error.is_damage() => (View::empty(&self.settings.defaults), false),
            loaded => (loaded?, true),
        };
        // The mount does not show them.
        old.shadowed.clear();

        let mut editor = self.editor_for_saving().ok();
        let mut capture = Capture::of(self)?;
        let pin = editor.as_mut().map(|editor| Pin::new(self, editor));
        drop(editor);

        let inner = capture.repack_inner(repack)?;
        let Capture { archive, mut names, .. } = capture;
        names.retain(|named| !named.is_transient);
        Ok(TreeCopy { fs: self, archive, can_list_archive, old, names, inner, _pin: pin })
    }
}

impl TreeCopy<'_> {
    /// The inner archives that have edits, at any depth.
    pub fn inner_levels(&self) -> impl Iterator<Item = &LevelSnapshot> {
        self.inner.iter().flat_map(|inner| inner.level.levels())
    }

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
        read_extent(extent, &self.archive.decoded, self.fs.journal_data(), out)
    }
}
