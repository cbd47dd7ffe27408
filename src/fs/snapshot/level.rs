//! One archive's part of a snapshot: what its next version is to hold.

use std::collections::HashSet;
use std::sync::Arc;

use super::capture::{Capture, FrozenNumbers};
use super::repack::{InnerSnapshot, Repack};
use crate::base::error::Result;
use crate::base::text::Escaped;
use crate::format::{Archive, Changes, Item, Kind, Piece};
use crate::fs::items::{self, ItemList, NamedNode};
use crate::fs::{EntryDefaults, ROOT, View};
use crate::journal::InnerArchive;

/// The items of one new archive, and access to their bytes.
pub struct LevelSnapshot {
    pub(super) fs: FrozenNumbers,
    /// The old archive, which the items' origins and addresses refer to.
    pub archive: Arc<Archive>,
    /// The inner archives that lead to it.
    pub(super) within: Vec<InnerArchive>,
    pub(super) item_list: ItemList,
    /// The files that the archive cannot hold. They live on in the journal.
    pub(super) strays: Vec<NamedNode>,
    /// The name of the one file of a single-file archive, if that file is gone.
    pub missing: Option<Vec<u8>>,
    /// The changed levels in its members.
    pub(super) inner: Vec<InnerSnapshot>,
}

/// Has other threads decode a tar.xz up to the old headers of its first changed files, while the tree is compared.
///
/// The writer starts from those headers, and would have to wait for most of a block to get each.
fn decode_headers_ahead(archive: &Archive, names: &[NamedNode]) {
    const MAX_HEADERS: usize = 4;
    if archive.kind.is_sequential() && archive.kind.is_xz() {
        for address in names.iter().filter_map(NamedNode::address_if_changed).take(MAX_HEADERS) {
            archive.decoded.read_ahead(address.saturating_sub(1)..address, u64::MAX);
        }
    }
}

/// The path from the mount's root to the innermost of these archives.
fn member_path(within: &[InnerArchive]) -> Vec<u8> {
    within.iter().map(|inner| &inner.member[..]).collect::<Vec<_>>().join(&b'/')
}

impl LevelSnapshot {
    /// Has `repack` write the changed levels inside `capture`, and compares the result with the archive.
    pub(super) fn new(mut capture: Capture, repack: &Repack<'_>) -> Result<Self> {
        let inner = capture.repack_inner(repack)?;
        let Capture { fs, archive, mut names, within, .. } = capture;
        decode_headers_ahead(&archive, &names);
        let old = fs.reload_view(&archive).map_err(|error| match &within[..] {
            [] => error,
            within => error.about(Escaped(&member_path(within))),
        })?;
        let mut only_file = None;
        if archive.kind.capabilities().single_file {
            old.tree.walk(|path, _| only_file = Some(path.to_vec()));
        }
        let fits = |named: &NamedNode| match &only_file {
            Some(only) => named.ino == ROOT || (named.path == *only && named.kind == Kind::File),
            None => !named.is_transient,
        };
        let strays = names.extract_if(.., |named| !fits(named)).collect();
        let has_only_root = names.len() == 1;
        let missing = if has_only_root { only_file } else { None };
        let mut item_list = items::list(names, &old, &fs.settings.ownership);
        // A plan must not take the old bytes of a member, which stand in for the new, for ones that it can copy.
        let planned = inner.iter().filter(|inner| inner.is_changed && inner.repacked.is_none());
        let planned: HashSet<_> = planned.map(|inner| Some(inner.member.ino)).collect();
        for (item, backing) in item_list.items.iter_mut().zip(&item_list.backings) {
            if item.size > 0 && planned.contains(&backing.ino) {
                item.pieces = vec![Piece::New(item.size)];
            }
        }
        Ok(Self { fs, archive, within, item_list, strays, missing, inner })
    }

    /// The path of its member from the mount's root. It is empty for the mounted archive.
    pub fn path(&self) -> Vec<u8> {
        member_path(&self.within)
    }

    pub fn defaults(&self) -> &EntryDefaults {
        self.fs.defaults()
    }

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

    /// This level and all those inside it, each before those in its members.
    pub fn levels(&self) -> Vec<&Self> {
        std::iter::once(self).chain(self.inner.iter().flat_map(|inner| inner.level.levels())).collect()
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
