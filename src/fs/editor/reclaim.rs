//! Decides when to reclaim the journal's dead bytes: those that were overwritten, cut off or removed.
//!
//! The data file only grows, and reclaiming punches holes in it wherever no extent points. That takes a
//! walk of the tree and a sync, so it waits until enough is dead, the disk is full, or `statfs` asks.
//!
//! Extents are those of every edited filesystem of the mount, and those that inner archives are read from.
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
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Editor;
use crate::base::error::{About, Result};
use crate::base::text::rounded_size;
use crate::fs::nested::MemberBytes;
use crate::fs::tree::Tree;
use crate::fs::{Filesystem, Ino};
use crate::journal::DataFile;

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

/// The journal's data file, with those who read it by a copy of a file's extents.
pub(in crate::fs) struct JournalBytes {
    pub data: Arc<DataFile>,
    borrowers: Mutex<Vec<Weak<MemberBytes>>>,
}

impl JournalBytes {
    pub fn new(data: Arc<DataFile>) -> Self {
        Self { data, borrowers: Mutex::default() }
    }

    /// Keeps whatever `borrower` points to from being reclaimed. A tree or a pin must cover it until this returns.
    pub fn lend(&self, borrower: &Arc<MemberBytes>) {
        let mut borrowers = self.borrowers.lock();
        borrowers.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(borrower));
        borrowers.push(Arc::downgrade(borrower));
    }

    fn lent_ranges(&self) -> Vec<Range<u64>> {
        let borrowers = self.borrowers.lock().clone();
        borrowers.iter().filter_map(Weak::upgrade).flat_map(|borrower| borrower.journal_ranges()).collect()
    }
}

/// Keeps the journal pinned until it is dropped, and then reclaims what has died meanwhile.
pub(in crate::fs) struct Pin {
    fs: Arc<Filesystem>,
    /// Whether the journal stays pinned afterwards: as it was before, until a save's end decides.
    pub stays: bool,
}

impl Pin {
    /// Pins the journal of `fs`. It must not be dropped while the editor is locked.
    pub fn new(fs: &Filesystem, editor: &mut Editor) -> Self {
        Self { fs: fs.share(), stays: std::mem::replace(&mut editor.pinned, true) }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Ok(mut editor) = self.fs.editor_for_saving() {
            editor.pinned = self.stays;
            self.fs.reclaim_if_worthwhile(&mut editor, 1);
        }
    }
}

impl Editor {
    /// Remembers that `ino` has lost its last name, so that reclaiming can wait for it to be forgotten.
    pub(super) fn note_removal(&mut self, fs: &Filesystem, ino: Ino) {
        while self.removed.front().is_some_and(|(.., when)| when.elapsed() >= FORGET_TIMEOUT) {
            self.removed.pop_front();
        }
        self.removed.push_back((fs.this.clone(), ino, Instant::now()));
    }

    /// How many of the journal's bytes the trees use.
    fn live_bytes(&self) -> u64 {
        self.levels.iter().filter_map(Weak::upgrade).map(|level| level.state.read().tree.in_journal).sum()
    }

    /// Reclaims every byte outside `live`. The trees use `live_bytes` of them.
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
        if editor.stored_bytes.saturating_sub(editor.live_bytes()) >= PAGE_SIZE {
            self.reclaim(editor);
        }
    }

    /// Waits until the kernel has forgotten the files that were just removed, or has had the time to.
    fn wait_for_forgets(&self, editor: &mut Editor) {
        for (fs, ino, when) in editor.removed.drain(..) {
            let Some(fs) = fs.upgrade() else { continue };
            while when.elapsed() < FORGET_TIMEOUT && awaits_forget(&fs.state.read().tree, ino) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Reclaims if at least `min_dead` bytes are dead, and enough of the whole to pay for the walk.
    pub(in crate::fs) fn reclaim_if_worthwhile(&self, editor: &mut Editor, min_dead: u64) {
        if editor.stored_bytes < min_dead {
            return;
        }
        let live = editor.live_bytes();
        if editor.stored_bytes.saturating_sub(live) >= min_dead.max(live / 8) {
            self.reclaim(editor);
        }
    }

    /// Reclaims at once, unless the journal is pinned.
    pub(in crate::fs) fn reclaim(&self, editor: &mut Editor) {
        if !editor.pinned {
            let live_bytes = editor.live_bytes();
            let live = self.live_ranges(editor);
            editor.reclaim_all_but(&live, live_bytes);
        }
    }

    /// The ranges of the journal's data file that are in use, in order and disjoint.
    pub(super) fn live_ranges(&self, editor: &mut Editor) -> Vec<Range<u64>> {
        editor.levels.retain(|level| level.strong_count() > 0);
        let levels = editor.levels.iter().filter_map(Weak::upgrade);
        let mut live: Vec<_> = levels.flat_map(|level| level.state.read().tree.journal_ranges()).collect();
        // Borrowers come last, so that what one has just copied from a tree is seen in the one or the other.
        live.extend(self.journal_bytes.iter().flat_map(|bytes| bytes.lent_ranges()));
        live.sort_unstable_by_key(|range| range.start);
        live.dedup_by(|next, joined| {
            let touches = next.start <= joined.end;
            if touches {
                joined.end = joined.end.max(next.end);
            }
            touches
        });
        live
    }
}
