//! Takes each edit through its check, into the journal, and then into the tree.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::savable::Probes;
use super::transient::is_about_transient;
use super::tree::Tree;
use super::{Filesystem, Ino, rules};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::time::Timestamp;
use crate::codec::cipher::Keyring;
use crate::journal::{Attributes, Base, Edit, Journal, JournalDir, Record, RecoveryScan};

/// Fewer dead bytes than this are not worth a sync, unless there is one anyway.
const WORTH_A_SYNC: u64 = 8 << 20;
const WORTH_A_SWEEP: u64 = 256 << 10;
/// Only whole pages can be given back.
const PAGE: u64 = 4096;
/// A removed file's bytes are dead only once the kernel forgets it, a moment after `unlink` returns.
/// One that is not forgotten after this long is taken to be open.
const FORGET_DELAY: Duration = Duration::from_millis(250);

/// What a writable mount starts from.
pub struct Journaling<'a> {
    pub journal_dir: JournalDir,
    pub recovery: RecoveryScan,
    pub base: Base,
    /// If it holds a password, a new journal is encrypted.
    pub keys: &'a Keyring,
}

pub(super) struct Editor {
    pub journal: Journal,
    /// Bytes that take up space in the journal, in use or not.
    held: u64,
    /// While set, bytes that the tree has dropped may still be needed, so none are given back.
    pub pinned: bool,
    /// How many of the journal's edits only concern transient files, which no save writes.
    pub transient_edits: u64,
    pub probes: Probes,
    /// Files with data that have just lost their last name, and when; the oldest first.
    removed: VecDeque<(Ino, Instant)>,
    last_edit: Instant,
    closed: bool,
}

impl Editor {
    pub fn new(journaling: Journaling<'_>, tree: &mut Tree) -> Result<Self> {
        let Journaling { journal_dir, recovery, base, keys } = journaling;
        recovery.remove_obsolete(&journal_dir)?;
        let Some(waiting) = recovery.waiting else {
            return Journal::start(journal_dir, recovery.free_number, base, keys.known_password().as_ref())
                .map(Self::with);
        };
        let mut transient_edits = 0;
        let (journal, mismatches) = waiting.replay(journal_dir, keys, |Record { time, edit }| {
            let misfit = || Error::new(Cause::Conflict, "an edit does not fit the archive");
            let edit = edit.referring(|path| tree.resolve(path)).ok_or_else(misfit)?;
            rules::check(tree, &edit).map_err(|_| misfit())?;
            transient_edits += u64::from(is_about_transient(tree, &edit));
            rules::apply(tree, edit, time);
            Ok(())
        })?;
        // No part of these was swept away, so the disk has changed them.
        let live = tree.journal_ranges();
        for write in mismatches {
            let first = live.partition_point(|range| range.end <= write.start);
            let parts = live[first..].iter().take_while(|range| range.start < write.end);
            if parts.map(|range| range.end.min(write.end) - range.start.max(write.start)).sum::<u64>()
                == write.end - write.start
            {
                journal.data().mark_corrupt(write);
            }
        }
        let mut editor = Self { transient_edits, ..Self::with(journal) };
        editor.sweep(tree);
        Ok(editor)
    }

    fn with(journal: Journal) -> Self {
        Self {
            journal,
            held: 0,
            pinned: false,
            transient_edits: 0,
            probes: Probes::default(),
            removed: VecDeque::new(),
            last_edit: Instant::now(),
            closed: false,
        }
    }

    /// How many edits the archive lacks.
    pub fn unsaved(&self) -> u64 {
        self.journal.edits().saturating_sub(self.transient_edits)
    }

    fn note_removal(&mut self, ino: Ino) {
        while self.removed.front().is_some_and(|(_, when)| when.elapsed() >= FORGET_DELAY) {
            self.removed.pop_front();
        }
        self.removed.push_back((ino, Instant::now()));
    }

    pub fn store(&mut self, bytes: &[u8]) -> Result<u64> {
        self.held += bytes.len() as u64;
        self.journal.store(bytes)
    }

    fn sweep(&mut self, tree: &Tree) {
        self.sweep_all_but(&tree.journal_ranges(), tree.in_journal);
    }

    fn sweep_all_but(&mut self, live: &[Range<u64>], live_bytes: u64) {
        // A failure costs only space. Counting it as done keeps it from repeating at every edit.
        self.held = live_bytes;
        if let Err(error) = self.journal.sweep(live) {
            log::info!("the journal cannot give space back: {error}");
        }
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

/// Whether only the kernel's knowing of it keeps a file's data.
fn awaits_forget(tree: &Tree, ino: Ino) -> bool {
    tree[ino].links == 0 && tree[ino].content().is_some_and(|content| content.filled() > 0)
}

impl Filesystem {
    pub(super) fn editor(&self) -> Result<MutexGuard<'_, Editor>> {
        self.editor
            .as_ref()
            .map(|editor| editor.lock())
            .filter(|editor| !editor.closed)
            .ok_or_else(|| Error::os(libc::EROFS))
    }

    /// The editor, even after [`Self::stop_edits`].
    pub(super) fn editor_for_saving(&self) -> Result<MutexGuard<'_, Editor>> {
        self.editor.as_ref().map(|editor| editor.lock()).ok_or_else(|| Error::os(libc::EROFS))
    }

    /// Makes an edit, and returns the node that it made or was about.
    pub(super) fn commit(&self, editor: &mut Editor, edit: Edit<Ino>) -> Result<Ino> {
        let time = Timestamp::now();
        let state = self.state.read();
        rules::check(&state.tree, &edit)?;
        // A file with no name is gone after a crash, and so are the edits to it.
        let logged = edit.referring(|ino| state.tree.path(*ino));
        let (unlinked, is_transient) =
            (unlinked_by(&state.tree, &edit), is_about_transient(&state.tree, &edit));
        drop(state);
        if let Some(logged) = logged {
            self.check_savable(editor, &edit)?;
            let record = Record { time, edit: logged };
            self.with_room(editor, |editor| editor.journal.append(&record))?;
            editor.transient_edits += u64::from(is_transient);
        }
        editor.last_edit = Instant::now();
        let ino = rules::apply(&mut self.state.write().tree, edit, time);
        if let Some(unlinked) = unlinked
            && awaits_forget(&self.state.read().tree, unlinked)
        {
            editor.note_removal(unlinked);
        }
        self.give_back(editor, WORTH_A_SYNC);
        Ok(ino)
    }

    pub fn write(&self, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_with(&mut *self.editor()?, file, offset, bytes)
    }

    /// Writes bytes that were changed before the file's modification time was set, and so leaves that.
    pub fn write_keeping_time(&self, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut editor = self.editor()?;
        let attributes = Attributes { modified: Some(self.stat(file)?.modified), ..Attributes::default() };
        self.write_with(&mut editor, file, offset, bytes)?;
        self.commit(&mut editor, Edit::Set { file, attributes }).map(drop)
    }

    fn write_with(&self, editor: &mut Editor, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (len, crc) = (bytes.len() as u64, Some(crc32fast::hash(bytes)));
        let position = self.with_room(editor, |editor| editor.store(bytes))?;
        // The tree does not know these bytes yet, so a sweep would take them for dead.
        let pinned = std::mem::replace(&mut editor.pinned, true);
        let committed = self.commit(editor, Edit::Write { file, offset, position, len, crc });
        editor.pinned = pinned;
        self.give_back(editor, WORTH_A_SYNC);
        committed.map(drop)
    }

    /// On a full disk, gives back what can be, and tries once more.
    fn with_room<T>(&self, editor: &mut Editor, attempt: impl Fn(&mut Editor) -> Result<T>) -> Result<T> {
        let result = match attempt(editor) {
            Err(error) if matches!(error.errno(), libc::ENOSPC | libc::EDQUOT) && !editor.pinned => {
                self.wait_for_forgets(editor);
                self.sweep(editor);
                attempt(editor)
            }
            result => result,
        };
        result.about("the journal").inspect_err(|error| log::warn!("{error}"))
    }

    /// Gives back all the space that edits have freed, however little, unless a save still needs it.
    pub(super) fn reclaim(&self, editor: &mut Editor) {
        self.wait_for_forgets(editor);
        let live = self.state.read().tree.in_journal;
        if editor.held.saturating_sub(live) >= PAGE {
            self.sweep(editor);
        }
    }

    /// Waits until the kernel has forgotten the files that were just removed, or has had the time to.
    fn wait_for_forgets(&self, editor: &mut Editor) {
        for (ino, when) in editor.removed.drain(..) {
            while when.elapsed() < FORGET_DELAY && awaits_forget(&self.state.read().tree, ino) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Sweeps if at least `least` bytes are dead, and enough of the whole to pay for the walk.
    pub(super) fn give_back(&self, editor: &mut Editor, least: u64) {
        let live = self.state.read().tree.in_journal;
        if editor.held.saturating_sub(live) >= least.max(live / 8) {
            self.sweep(editor);
        }
    }

    pub(super) fn sweep(&self, editor: &mut Editor) {
        if !editor.pinned {
            let state = self.state.read();
            let (live, live_bytes) = (state.tree.journal_ranges(), state.tree.in_journal);
            drop(state);
            editor.sweep_all_but(&live, live_bytes);
        }
    }

    /// The kernel has dropped `count` of its references to a node.
    pub fn forget(&self, ino: Ino, count: u64) {
        let is_last = |tree: &Tree| {
            tree.get(ino).is_ok_and(|node| node.lookups.fetch_sub(count, Relaxed) == count && node.links == 0)
        };
        if !is_last(&self.state.read().tree) {
            return;
        }
        let mut state = self.state.write();
        let orphan = state.tree.release(ino).then(|| state.orphans.remove(&ino));
        drop(state);
        drop(orphan);
        // Whoever has the editor may be waiting for the next file to be forgotten.
        if let Some(mut editor) = self.editor.as_ref().and_then(Mutex::try_lock)
            && !editor.closed
        {
            self.give_back(&mut editor, WORTH_A_SYNC);
        }
    }

    /// Makes every edit so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        let Ok(mut editor) = self.editor_for_saving() else { return Ok(()) };
        editor.journal.sync().about("the journal").inspect_err(|error| log::warn!("{error}"))?;
        self.give_back(&mut editor, WORTH_A_SWEEP);
        Ok(())
    }

    /// How many edits the archive lacks, and when the last edit was.
    pub fn unsaved(&self) -> Option<(u64, Instant)> {
        let editor = self.editor_for_saving().ok()?;
        Some((editor.unsaved(), editor.last_edit)).filter(|(edits, _)| *edits > 0)
    }

    /// From now on every edit fails, so that the next save is the last one needed.
    pub fn stop_edits(&self) {
        self.editor.iter().for_each(|editor| editor.lock().closed = true);
    }

    /// Ends the journal: its edits wait on disk for the next mount, unless they are to be dropped.
    pub fn close(&self, discard: bool) -> Result<()> {
        let Ok(mut editor) = self.editor_for_saving() else { return Ok(()) };
        editor.closed = true;
        let closed =
            if discard { editor.journal.clear() } else { Ok(()) }.and_then(|()| editor.journal.close());
        editor.journal.journal_dir().release();
        closed.about("the journal")
    }
}
