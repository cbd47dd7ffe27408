//! Starts the editor: replays the journal that an earlier mount left, or else begins a new one.
//!
//! Replay passes each record through the same [`rules`] as a live edit, so it rebuilds the same tree.

use std::ops::Range;

use super::Editor;
use crate::base::error::{Cause, Error, Result};
use crate::base::text::counted;
use crate::codec::cipher::Keyring;
use crate::fs::rules;
use crate::fs::transient::is_about_transient;
use crate::fs::tree::Tree;
use crate::journal::{Base, Journal, JournalDir, Record, RecoveryScan};

/// What a writable mount starts from.
pub struct Journaling<'a> {
    pub journal_dir: JournalDir,
    /// What earlier mounts left in that directory.
    pub recovery: RecoveryScan,
    /// The archive that is being mounted, for a new journal to start from.
    pub base: Base,
    /// The archive's keys. If they include a password, a new journal is encrypted.
    pub keys: &'a Keyring,
}

impl Editor {
    /// Removes obsolete journals, and replays on `tree` the one that matches the archive, if any.
    pub fn new(journaling: Journaling<'_>, tree: &mut Tree) -> Result<Self> {
        let Journaling { journal_dir, recovery, base, keys } = journaling;
        recovery.remove_obsolete(&journal_dir)?;
        let Some(waiting) = recovery.waiting else {
            return Journal::start(journal_dir, recovery.free_number, base, keys.known_password().as_ref())
                .map(Self::with_journal);
        };
        let mut transient_edits = 0;
        let (journal, mismatches) = waiting.replay(journal_dir, keys, |Record { time, edit }| {
            let misfit = || Error::new(Cause::Conflict, "an edit does not fit the archive");
            let edit = edit.map_files(|path| tree.resolve(path)).ok_or_else(misfit)?;
            rules::check(tree, &edit).map_err(|_| misfit())?;
            transient_edits += u64::from(is_about_transient(tree, &edit));
            rules::apply(tree, edit, time);
            Ok(())
        })?;
        // A write that is partly dead may have been reclaimed. If all of it is live, the disk is at fault.
        let live = tree.journal_ranges();
        for write in mismatches {
            if is_wholly_live(&write, &live) {
                log::debug!(
                    "journal: {} at position {} fail their checksum",
                    counted(write.end - write.start, "byte"),
                    write.start
                );
                journal.data().mark_corrupt(write);
            }
        }
        let mut editor = Self { transient_edits, ..Self::with_journal(journal) };
        editor.reclaim(tree);
        Ok(editor)
    }
}

/// Whether the ranges of `live`, which are in order, cover all of `write`.
fn is_wholly_live(write: &Range<u64>, live: &[Range<u64>]) -> bool {
    let first = live.partition_point(|range| range.end <= write.start);
    let overlapping = live[first..].iter().take_while(|range| range.start < write.end);
    let covered: u64 = overlapping.map(|range| range.end.min(write.end) - range.start.max(write.start)).sum();
    covered == write.end - write.start
}
