//! Takes each edit through its check, into the journal, and then into the tree.
//!
//! The editor's lock is held throughout, so the log has the edits in the order in which they were applied.
//! Everything that can fail comes before the tree changes, so a failed edit leaves no trace, and the tree
//! is always what a replay of the log would give, but for files that have no name.
//!
//! [`replay`] starts the editor, and [`reclaim`] frees the journal's space and explains pinning.
//! [`notes`] tells the journal of the archive that the edits are for.

mod notes;
mod reclaim;
mod replay;

use std::collections::VecDeque;
use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::MutexGuard;

pub(super) use reclaim::{JournalBytes, Pin};
pub use replay::Journaling;
pub(super) use replay::Replay;

use super::transient::is_about_transient;
use super::tree::Tree;
use super::{Filesystem, Ino, State, rules};
use crate::base::error::{About, Error, Result};
use crate::base::time::Timestamp;
use crate::journal::{Attributes, Edit, Journal, Record};
use reclaim::{MIN_RECLAIM, MIN_RECLAIM_AFTER_SYNC, awaits_forget};

/// The journal of a writable mount and its bookkeeping. Whoever has its lock may edit.
pub(super) struct Editor {
    pub journal: Journal,
    /// How many bytes take up space in the journal's data file, live or dead.
    stored_bytes: u64,
    /// Whether bytes that the tree has dropped may still be needed, so that none may be reclaimed.
    pub pinned: bool,
    /// How many of the journal's edits only concern transient files, which no save writes.
    pub transient_edits: u64,
    /// The filesystems whose trees may point into the journal: the outermost, and those that have been edited.
    pub levels: Vec<Weak<Filesystem>>,
    /// Files with data that have just lost their last name, and when; the oldest first.
    removed: VecDeque<(Weak<Filesystem>, Ino, Instant)>,
    last_edit: Instant,
    /// Whether edits are refused, as the mount is ending.
    closed: bool,
}

impl Editor {
    /// An editor that has made no edit to `journal` yet.
    fn with_journal(journal: Journal) -> Self {
        Self {
            journal,
            stored_bytes: 0,
            pinned: false,
            transient_edits: 0,
            levels: Vec::new(),
            removed: VecDeque::new(),
            last_edit: Instant::now(),
            closed: false,
        }
    }

    /// How many edits the archive lacks, not counting those to transient files.
    pub fn unsaved(&self) -> u64 {
        self.journal.edits().saturating_sub(self.transient_edits)
    }

    /// Appends `bytes` to the journal's data file, and returns their position.
    pub fn store(&mut self, bytes: &[u8]) -> Result<u64> {
        self.stored_bytes += bytes.len() as u64;
        self.journal.store(bytes)
    }
}

/// The node that `edit` takes a name from.
fn unlinked_by(tree: &Tree, edit: &Edit<Ino>) -> Option<Ino> {
    match edit {
        Edit::Remove { directory, name } => tree.child(*directory, name),
        Edit::Rename { new_directory, new_name, exchange: false, .. } => tree.child(*new_directory, new_name),
        _ => None,
    }
}

impl State {
    /// Makes `edit`, which has passed its checks, and lets go of the inner archive that it ends, if any.
    ///
    /// Returns the node that it made or was about, and the file that has lost its bytes or its last name.
    fn apply(&mut self, edit: Edit<Ino>, time: Timestamp) -> (Ino, Option<Ino>) {
        let (overwritten, unlinked) = (edit.overwritten_file().copied(), unlinked_by(&self.tree, &edit));
        let ino = rules::apply(&mut self.tree, edit, time);
        if let Some(file) = overwritten {
            self.members.note_overwrite(file);
        }
        let removed = unlinked.filter(|file| self.tree[*file].links == 0);
        if let Some(file) = removed {
            self.members.note_removal(file);
        }
        (ino, overwritten.or(removed))
    }
}

impl Filesystem {
    /// Locks the editor. Fails with `EROFS` if the mount is read-only or takes no more edits.
    pub(super) fn editor(&self) -> Result<MutexGuard<'_, Editor>> {
        let editor = self.editor_for_saving()?;
        if editor.closed { Err(Error::os(libc::EROFS)) } else { Ok(editor) }
    }

    /// Locks the editor, even after [`Self::stop_edits`].
    pub(super) fn editor_for_saving(&self) -> Result<MutexGuard<'_, Editor>> {
        self.editor.as_ref().map(|editor| editor.lock()).ok_or_else(|| Error::os(libc::EROFS))
    }

    /// Checks, logs and applies an edit. Returns the node that it made or was about.
    pub(super) fn make_edit(&self, editor: &mut Editor, edit: Edit<Ino>) -> Result<Ino> {
        self.note_checksum(editor);
        let time = Timestamp::now();
        let within = self.location()?;
        let state = self.state.read();
        rules::check(&state.tree, &edit)?;
        state.members.check(&edit)?;
        // A file with no name is gone after a crash, and so are the edits to it, or inside it.
        let logged = within.zip(edit.map_files(|ino| state.tree.path(*ino)));
        let is_transient = is_about_transient(&state.tree, &edit);
        drop(state);
        let is_logged = logged.is_some();
        if let Some((within, logged)) = logged {
            self.check_savable(editor, &edit)?;
            let record = Record { time, within, edit: logged };
            self.retry_if_full(editor, |editor| editor.journal.append(&record))?;
            editor.transient_edits += u64::from(is_transient);
        }
        editor.last_edit = Instant::now();
        self.count_edits(editor, is_logged.into(), time);

        let mut state = self.state.write();
        let unlinked = unlinked_by(&state.tree, &edit);
        let (ino, _) = state.apply(edit, time);
        if let Some(removed) = unlinked.filter(|removed| awaits_forget(&state.tree, *removed)) {
            editor.note_removal(self, removed);
        }
        drop(state);
        self.reclaim_if_worthwhile(editor, MIN_RECLAIM);
        Ok(ino)
    }

    /// Writes `bytes` at `offset` of `file`. They go to the journal, and nothing is decoded for them.
    pub fn write(&self, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_with(&mut *self.editor()?, file, offset, bytes)
    }

    /// Writes bytes that were changed before the file's modification time was set, and so leaves that.
    pub fn write_keeping_time(&self, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut editor = self.editor()?;
        let attributes = Attributes { modified: Some(self.stat(file)?.modified), ..Attributes::default() };
        self.write_with(&mut editor, file, offset, bytes)?;
        self.make_edit(&mut editor, Edit::Set { file, attributes }).map(drop)
    }

    /// Stores `bytes` in the journal, and then makes the edit that points to them.
    fn write_with(&self, editor: &mut Editor, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        // Storing may create the log, which is best done with its notes.
        self.note_checksum(editor);
        let len = bytes.len() as u64;
        let crc = Some(crc32fast::hash(bytes));
        let position = self.retry_if_full(editor, |editor| editor.store(bytes))?;
        // The tree does not know these bytes yet, so reclaiming would take them for dead.
        let pinned = std::mem::replace(&mut editor.pinned, true);
        let committed = self.make_edit(editor, Edit::Write { file, offset, position, len, crc });
        editor.pinned = pinned;
        self.reclaim_if_worthwhile(editor, MIN_RECLAIM);
        committed.map(drop)
    }

    /// FUSE's `forget`: drops `count` of the kernel's references to a node, and frees it if it is unused.
    pub fn forget(&self, ino: Ino, count: u64) {
        let is_last = |tree: &Tree| {
            tree.get(ino).is_ok_and(|node| node.lookups.fetch_sub(count, Relaxed) == count && node.links == 0)
        };
        if !is_last(&self.state.read().tree) {
            return;
        }
        let mut state = self.state.write();
        let orphan = if state.tree.release(ino) { state.orphans.remove(&ino) } else { None };
        // This may close an old archive, which need not hold up readers.
        drop(state);
        drop(orphan);
        // Whoever has the editor may be waiting for the next file to be forgotten.
        if let Some(mut editor) = self.editor.as_ref().and_then(|editor| editor.try_lock())
            && !editor.closed
        {
            self.reclaim_if_worthwhile(&mut editor, MIN_RECLAIM);
        }
    }

    /// Makes every edit so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        let Ok(mut editor) = self.editor_for_saving() else { return Ok(()) };
        editor.journal.sync().about("the journal").inspect_err(|error| log::warn!("{error}"))?;
        self.reclaim_if_worthwhile(&mut editor, MIN_RECLAIM_AFTER_SYNC);
        Ok(())
    }

    /// How many edits the mounted archive lacks, at any depth, and when the last edit was, or `None` if it lacks none.
    pub fn unsaved(&self) -> Option<(u64, Instant)> {
        let editor = self.editor_for_saving().ok()?;
        let edits = editor.unsaved();
        (edits > 0).then_some((edits, editor.last_edit))
    }

    /// Makes every edit fail from now on, so that the next save is the last one needed.
    pub fn stop_edits(&self) {
        if let Some(editor) = &self.editor {
            editor.lock().closed = true;
        }
    }

    /// Ends the journal: its edits wait on disk for the next mount, unless they are to be dropped.
    pub fn close(&self, discard: bool) -> Result<()> {
        let Ok(mut editor) = self.editor_for_saving() else { return Ok(()) };
        editor.closed = true;
        let cleared = if discard { editor.journal.clear() } else { Ok(()) };
        let closed = cleared.and_then(|()| editor.journal.close());
        editor.journal.journal_dir().release();
        closed.about("the journal")
    }
}
