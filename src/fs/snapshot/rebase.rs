//! Rebasing: moves the live tree from the old archive onto the one that a save has written.
//!
//! Extents hold addresses in the old archive, which mean nothing in the new one. The tree cannot just be
//! loaded again, as the kernel knows its inode numbers and edits have gone on during the save. So each
//! node is updated in place:
//!
//! - A saved node is found in the new archive by the path that it had at the snapshot. It takes that
//!   entry's content, except for what has been written since, which stays in the journal.
//! - A stray takes the copy of its bytes that was made in the journal.
//! - A node that had no name at the snapshot, but is still open, becomes an *orphan*: it keeps the old
//!   archive open, and reads from that.
//!
//! No inode number, name or byte that a program can see changes. Afterwards only orphans hold addresses
//! in an old archive, and `unsaved` of a saved node is what has changed since the snapshot.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Snapshot;
use crate::format::{Archive, Changes};
use crate::fs::content::Content;
use crate::fs::node::{Flags, Node};
use crate::fs::tree::Tree;
use crate::fs::{Ino, ROOT, State, View};

impl Snapshot<'_> {
    /// Moves `state` onto `archive`, which shows as `view`. `strays` has their copies in the journal.
    pub(super) fn rebase(
        &self,
        state: &mut State,
        archive: Archive,
        view: &View,
        strays: HashMap<Ino, Content>,
    ) {
        let old_archive = std::mem::replace(&mut state.archive, Arc::new(archive));
        let tree = &mut state.tree;
        let mut rebased = HashSet::new();
        for (item, backing) in self.item_list.items.iter().zip(&self.item_list.backings) {
            let Some(ino) = backing.ino else { continue };
            // The node may have been freed since, or have come up already under another name.
            if tree.get(ino).is_err() || !rebased.insert(ino) {
                continue;
            }
            if let Some(saved) = view.tree.resolve(&item.path) {
                self.rebase_node(tree, ino, &view.tree[saved]);
            }
        }
        for ino in (ROOT..tree.end()).filter(|ino| !rebased.contains(ino)) {
            tree[ino].entry = None;
            if !tree[ino].content().is_some_and(Content::uses_archive) {
                continue;
            }
            if let Some(copy) = strays.get(&ino) {
                tree.change_content(ino, |content| *content = content.rebased(copy, 0));
            } else if tree[ino].is_in_use() {
                // An orphan of an earlier save keeps the archive that it has.
                state.orphans.entry(ino).or_insert_with(|| old_archive.clone());
            }
        }
    }

    /// Moves one node onto `saved`, its counterpart in the new archive.
    fn rebase_node(&self, tree: &mut Tree, ino: Ino, saved: &Node) {
        let node = &mut tree[ino];
        node.entry = saved.entry;
        node.unsaved = node.recent;
        node.flags.remove(Flags::IMPLIED);
        if !node.recent.contains(Changes::MODIFIED) {
            node.flags.remove(Flags::TIME_SET);
        }
        let edited_since = node.recent.contains(Changes::DATA);
        if let Some(saved) = saved.content() {
            tree.change_content(ino, |content| {
                *content = if edited_since { content.rebased(saved, self.mark.data) } else { saved.clone() }
            });
        }
    }
}
