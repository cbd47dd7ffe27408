//! Decides when to reclaim the journal's dead bytes: those that were overwritten, cut off or removed.
//!
//! The data file only grows, and reclaiming punches holes in it wherever no extent points. That takes a
//! walk of the tree and a sync, so it waits until enough is dead, the disk is full, or `statfs` asks.
//!
//! # Pinning
//!
//! The tree is not always the only user of the journal's bytes. While it is not, [`Editor::pinned`] is
//! set, and nothing is reclaimed:
//!
//! - from storing a write's bytes until the tree has their extent;
//! - while a snapshot lives, as it reads files as they were;
//! - after a save whose rename could not be synced, as a power cut would bring back the old archive, and
//!   every edit would be replayed on it. A later save lifts this pin.
//!
//! Whoever pins restores the value that it found, so pins nest.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Editor;
use crate::base::error::{About, Result};
use crate::base::text::rounded_size;
use crate::fs::tree::Tree;
use crate::fs::{Filesystem, Ino};

/// The fewest dead bytes that are worth reclaiming, if that costs a sync of its own.
pub(super) const MIN_RECLAIM: u64 = 8 << 20;
/// The fewest dead bytes that are worth reclaiming when the journal has just been synced anyway.
pub(super) const MIN_RECLAIM_AFTER_SYNC: u64 = 256 << 10;
/// The unit in which holes can be punched.
const PAGE_SIZE: u64 = 4096;
/// How long to wait for the kernel to forget a removed file, before it is taken to be open.
///
/// Its bytes are dead only once it is forgotten, a moment after `unlink` returns.
const FORGET_TIMEOUT: Duration = Duration::from_millis(250);

impl Editor {
    /// Remembers that `ino` has lost its last name, so that reclaiming can wait for it to be forgotten.
    pub(super) fn note_removal(&mut self, ino: Ino) {
        while self.removed.front().is_some_and(|(_, when)| when.elapsed() >= FORGET_TIMEOUT) {
            self.removed.pop_front();
        }
        self.removed.push_back((ino, Instant::now()));
    }

    /// Reclaims every byte of the journal that `tree` does not use.
    pub(super) fn reclaim(&mut self, tree: &Tree) {
        self.reclaim_all_but(&tree.journal_ranges(), tree.in_journal);
    }

    /// Reclaims every byte outside `live`, whose ranges add up to `live_bytes`.
    fn reclaim_all_but(&mut self, live: &[Range<u64>], live_bytes: u64) {
        // A failure costs only space. Counting it as done keeps it from repeating at every edit.
        let dead = self.stored_bytes.saturating_sub(live_bytes);
        self.stored_bytes = live_bytes;
        match self.journal.reclaim(live) {
            Ok(()) if dead > 0 => log::debug!(
                "journal: reclaimed {}, and {} is still in use",
                rounded_size(dead),
                rounded_size(live_bytes)
            ),
            Ok(()) => {}
            Err(error) => log::info!("the journal cannot give space back: {error}"),
        }
    }
}

/// Whether `ino` has data and no name, so that only the kernel's reference keeps its bytes live.
pub(super) fn awaits_forget(tree: &Tree, ino: Ino) -> bool {
    tree[ino].links == 0 && tree[ino].content().is_some_and(|content| content.allocated() > 0)
}

impl Filesystem {
    /// Runs `attempt`, a write to the journal. On a full disk, reclaims what it can and tries once more.
    pub(super) fn retry_if_full<T>(
        &self,
        editor: &mut Editor,
        attempt: impl Fn(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        let result = match attempt(editor) {
            Err(error) if matches!(error.errno(), libc::ENOSPC | libc::EDQUOT) && !editor.pinned => {
                log::debug!("journal: its disk is full, so reclaiming space and trying again");
                self.wait_for_forgets(editor);
                self.reclaim(editor);
                attempt(editor)
            }
            result => result,
        };
        result.about("the journal").inspect_err(|error| log::warn!("{error}"))
    }

    /// Reclaims all the space that edits have freed, however little, unless the journal is pinned.
    pub(in crate::fs) fn reclaim_all(&self, editor: &mut Editor) {
        self.wait_for_forgets(editor);
        let live = self.state.read().tree.in_journal;
        if editor.stored_bytes.saturating_sub(live) >= PAGE_SIZE {
            self.reclaim(editor);
        }
    }

    /// Waits until the kernel has forgotten the files that were just removed, or has had the time to.
    fn wait_for_forgets(&self, editor: &mut Editor) {
        for (ino, when) in editor.removed.drain(..) {
            while when.elapsed() < FORGET_TIMEOUT && awaits_forget(&self.state.read().tree, ino) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Reclaims if at least `min_dead` bytes are dead, and enough of the whole to pay for the walk.
    pub(in crate::fs) fn reclaim_if_worthwhile(&self, editor: &mut Editor, min_dead: u64) {
        let live = self.state.read().tree.in_journal;
        if editor.stored_bytes.saturating_sub(live) >= min_dead.max(live / 8) {
            self.reclaim(editor);
        }
    }

    /// Reclaims at once, unless the journal is pinned.
    pub(in crate::fs) fn reclaim(&self, editor: &mut Editor) {
        if !editor.pinned {
            let state = self.state.read();
            let live = state.tree.journal_ranges();
            let live_bytes = state.tree.in_journal;
            drop(state);
            editor.reclaim_all_but(&live, live_bytes);
        }
    }
}
