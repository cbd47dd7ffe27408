//! Starts the editor: replays the journal that an earlier mount left, or else begins a new one.
//!
//! Replay passes each record through the same [`rules`] as a live edit, so it rebuilds the same tree.
//!
//! The records of an inner archive are set aside until those of the archive around it are through. A member
//! that has been removed or overwritten by then takes them with it, and is never opened: its bytes may have
//! been reclaimed. Any other member still has the bytes that its records were made on.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Editor, JournalBytes};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::{Escaped, counted};
use crate::format::OpenOptions;
use crate::fs::transient::is_about_transient;
use crate::fs::{Filesystem, Ino, Settings, State, rules};
use crate::journal::{Base, Journal, JournalDir, Record, RecoveryScan, SaveSettings};

/// What a writable mount starts from.
pub struct Journaling {
    pub journal_dir: JournalDir,
    /// What earlier mounts left in that directory.
    pub recovery: RecoveryScan,
    /// The archive that is being mounted, for a new journal to start from.
    pub base: Base,
    /// What inner archives are opened with. If its keys include a password, a new journal is encrypted.
    pub open_options: OpenOptions,
    /// How saves write the archive, for a mount that recovers the journal.
    pub save_settings: SaveSettings,
}

/// The replay of one archive's records.
#[derive(Default)]
pub(in crate::fs) struct Replay {
    /// The records of inner archives, by their members.
    deferred: BTreeMap<Ino, Vec<Record>>,
    transient_edits: u64,
}

impl Replay {
    /// Applies `record`, whose `within` starts at the archive of `state`, or sets it aside.
    pub fn apply(&mut self, state: &mut State, record: Record) -> Result<()> {
        let misfit = || Error::new(Cause::Conflict, "an edit does not fit the archive");
        if let Some(inner) = record.within.first() {
            let member = state.tree.resolve(&inner.member).ok_or_else(misfit)?;
            self.deferred.entry(member).or_default().push(record);
            return Ok(());
        }
        let edit = record.edit.map_files(|path| state.tree.resolve(path)).ok_or_else(misfit)?;
        rules::check(&state.tree, &edit).map_err(|_| misfit())?;
        self.transient_edits += u64::from(is_about_transient(&state.tree, &edit));
        if let (_, Some(ended)) = state.apply(edit, record.time) {
            self.deferred.remove(&ended);
        }
        Ok(())
    }

    /// Opens the members of `fs` whose records were set aside, and replays those in them.
    pub fn finish(self, fs: &Filesystem, open_options: &OpenOptions) -> Result<()> {
        fs.editor_for_saving()?.transient_edits += self.transient_edits;
        for (member, records) in self.deferred {
            let about_member = |error: Error| {
                let path = fs.full_path(member);
                error.about(format_args!("the journal's edits inside {}", Escaped(&path)))
            };
            let inner = fs.reopen_inner(member, &records[0].within[0], open_options).map_err(about_member)?;
            let mut replay = Self::default();
            for mut record in records {
                record.within.remove(0);
                // Deeper records are counted where they are applied, and there for this level too.
                let count = record.within.is_empty().into();
                inner.count_edits(&mut *inner.editor_for_saving()?, count, record.time);
                let applied = replay.apply(&mut inner.state.write(), record);
                applied.map_err(about_member)?;
            }
            replay.finish(&inner, open_options)?;
        }
        Ok(())
    }
}

impl Filesystem {
    /// Removes obsolete journals, and replays on `state` the one that matches the archive, if any.
    pub(in crate::fs) fn with_journal(
        mut state: State,
        settings: Settings,
        journaling: Journaling,
    ) -> Result<Arc<Self>> {
        let Journaling { journal_dir, recovery, base, open_options, save_settings } = journaling;
        let (keys, mut replay) = (&open_options.cache.decoding().keys, Replay::default());
        recovery.remove_obsolete(&journal_dir)?;
        let has_waiting_edits = recovery.waiting.is_some();
        let (mut journal, mismatches) = match recovery.waiting {
            Some(waiting) => waiting.replay(journal_dir, keys, |record| replay.apply(&mut state, record))?,
            None => {
                let password = keys.known_password();
                (Journal::start(journal_dir, recovery.free_number, base, password.as_ref())?, Vec::new())
            }
        };
        journal.note_settings(save_settings);
        let bytes = Arc::new(JournalBytes::new(journal.data().clone()));
        let editor = Arc::new(Mutex::new(Editor::with_journal(journal)));
        let fs = Self::assemble(state, settings, Some((editor, bytes)), None);
        fs.editor_for_saving()?.levels.push(fs.this.clone());
        if has_waiting_edits {
            let advice = "copy the edited files out with packfs --rescue ARCHIVE";
            replay.finish(&fs, &open_options).map_err(|error| error.advise(advice))?;
            fs.tidy_after_replay(mismatches)?;
        }
        fs.note_archive();
        Ok(fs)
    }

    /// Reclaims what is dead, and makes unreadable what is alive of the writes that fail their checksums.
    fn tidy_after_replay(&self, mismatches: Vec<Range<u64>>) -> Result<()> {
        let mut editor = self.editor_for_saving()?;
        // A write that is partly dead may have been reclaimed. If all of it is live, the disk is at fault.
        let live = self.live_ranges(&mut editor);
        for write in mismatches {
            if is_wholly_live(&write, &live) {
                log::debug!(
                    "journal: {} at position {} fail their checksum",
                    counted(write.end - write.start, "byte"),
                    write.start
                );
                editor.journal.data().mark_corrupt(write);
            }
        }
        self.reclaim(&mut editor);
        Ok(())
    }
}

/// Whether the ranges of `live`, which are in order, cover all of `write`.
fn is_wholly_live(write: &Range<u64>, live: &[Range<u64>]) -> bool {
    let first = live.partition_point(|range| range.end <= write.start);
    let overlapping = live[first..].iter().take_while(|range| range.start < write.end);
    let covered: u64 = overlapping.map(|range| range.end.min(write.end) - range.start.max(write.start)).sum();
    covered == write.end - write.start
}
