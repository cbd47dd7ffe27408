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
//! Inner levels come first, each onto its draft in the journal. Its member takes the draft as its content, and
//! is then rebased like any file. At last every inner archive, changed or not, is pointed to where its member is.
//!
//! No inode number, name or byte that a program can see changes, but for repacked members. Afterwards only orphans hold addresses
//! in an old archive, and `unsaved` of a saved node is what has changed since the snapshot.

use std::sync::Arc;
use std::thread;

use super::strays::CarriedLevel;
use super::{LevelSnapshot, Repacked};
use crate::base::memory::has_room_for_thread;
use crate::format::{Archive, Changes};
use crate::fs::content::Content;
use crate::fs::node::{Flags, Node};
use crate::fs::tree::Tree;
use crate::fs::{Ino, ROOT, State, View};

/// From so many items on, a thread is started to free them, so that the save need not wait for that.
const MANY_ITEMS: usize = 20_000;

impl LevelSnapshot {
    /// Moves this level onto `new`, an archive and the tree that it shows as, and those inside it onto theirs.
    ///
    /// With no `new` it stays on its archive. What is in the journal from `first_new` on came after the snapshot.
    pub(super) fn rebase(&mut self, new: Option<(Archive, View)>, strays: CarriedLevel, first_new: u64) {
        let mut drafts = Vec::new();
        for (inner, strays) in self.inner.iter_mut().zip(strays.inner) {
            let new = inner.repacked.take().map(|Repacked { archive, view, draft }| {
                drafts.push((inner.member.ino, draft, inner.modified));
                (archive, view)
            });
            inner.level.rebase(new, strays, first_new);
        }
        if new.is_some() {
            *self.fs.probes.lock() = Default::default();
        }

        let mut state = self.fs.state.write();
        let State { tree, members, .. } = &mut *state;
        for (ino, draft, modified) in drafts {
            // It may have been freed since.
            if tree.get(ino).is_ok() {
                tree.change_content(ino, |content| *content = draft.bytes.content());
                if !tree[ino].recent.contains(Changes::MODIFIED) {
                    tree[ino].modified = modified;
                }
                tree[ino].unsaved |= Changes::DATA | Changes::MODIFIED;
                members.note_repack(ino, &draft.bytes);
            }
        }
        for (ino, copy) in strays.contents {
            if tree[ino].content().is_some_and(Content::uses_archive) {
                tree.change_content(ino, |content| *content = content.rebased(&copy, 0));
            }
        }
        if let Some((archive, view)) = new {
            self.move_onto(&mut state, archive, &view, first_new);
            if self.item_list.items.len() >= MANY_ITEMS && has_room_for_thread() {
                let used = (std::mem::take(&mut self.item_list), view);
                // If there is no thread to be had, they are freed here.
                let _ = thread::Builder::new().name("free".into()).spawn(move || drop(used));
            }
        }
        state.repoint_members();
    }

    /// Moves `state` onto `archive`, which shows as `view`.
    fn move_onto(&self, state: &mut State, archive: Archive, view: &View, first_new: u64) {
        let old_archive = std::mem::replace(&mut state.archive, Arc::new(archive));
        let tree = &mut state.tree;
        let (mut finder, mut is_rebased) = (view.finder(), vec![false; tree.end() as usize]);
        for (item, backing) in self.item_list.items.iter().zip(&self.item_list.backings) {
            let Some(ino) = backing.ino else { continue };
            // The node may have been freed since, or have come up already under another name.
            if tree.get(ino).is_err() || std::mem::replace(&mut is_rebased[ino as usize], true) {
                continue;
            }
            if let Some(saved) = finder.node(&item.path) {
                rebase_node(tree, ino, saved, first_new);
            }
        }
        for ino in (ROOT..tree.end()).filter(|ino| !is_rebased[*ino as usize]) {
            tree[ino].entry = None;
            if tree[ino].is_in_use() && tree[ino].content().is_some_and(Content::uses_archive) {
                // An orphan of an earlier save keeps the archive that it has.
                state.orphans.entry(ino).or_insert_with(|| old_archive.clone());
            }
        }
    }
}

/// Moves one node onto `saved`, its counterpart in the new archive.
fn rebase_node(tree: &mut Tree, ino: Ino, saved: &Node, first_new: u64) {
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
            *content = if edited_since { content.rebased(saved, first_new) } else { saved.clone() }
        });
    }
}
