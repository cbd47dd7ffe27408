//! Ends a save: replaces the archive, and drops from the journal the edits that it now has.
//!
//! At every step the journal can be replayed on whichever archive a crash would leave:
//!
//! 1. The log notes the new archive, and the point at which its edits resume. It now fits both.
//! 2. The caller renames the new archive into place, and syncs its directory.
//! 3. If that sync succeeded, the log restarts with only what the new archive lacks. If not, the log
//!    stays, and the journal stays pinned, as a replay on the old archive needs all of its bytes.
//! 4. The tree is [rebased](super::rebase).

use super::Snapshot;
use super::strays::CarriedStrays;
use crate::base::error::{About, Result};
use crate::format::Archive;
use crate::fs::View;
use crate::fs::editor::Editor;
use crate::fs::savable::ProbeCache;
use crate::journal::Base;

/// A new archive that has passed its checks.
pub struct Saved {
    pub archive: Archive,
    /// The tree that it shows as.
    pub view: View,
    /// How the journal refers to it.
    pub base: Base,
}

impl Snapshot<'_> {
    /// Has `replace` put the new archive in the old one's place, and moves the tree onto it.
    ///
    /// Edits wait meanwhile; reads do not. If `replace` fails, nothing has changed. If it returns
    /// false, the new archive is in place but a power cut could bring the old one back.
    pub fn commit(mut self, saved: Saved, replace: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let carried = self.carry_strays()?;
        let mut editor = self.fs.editor_for_saving()?;
        editor.journal.prepare_save(self.mark, &saved.base, &carried.records).about("the journal")?;
        let is_durable = replace()?;
        // Until then the journal has to stay good for both archives.
        self.stays_pinned = !is_durable;
        editor.journal.change_base(saved.base);
        if is_durable {
            editor.journal.finish_save(self.mark, &carried.records);
            self.recount_transient_edits(&mut editor, &carried);
        }
        editor.probes = ProbeCache::default();
        self.rebase(&mut self.fs.state.write(), saved.archive, &saved.view, carried.contents);
        Ok(is_durable)
    }

    /// Ends a save that found nothing to write. Edits that cancel out need no journal.
    ///
    /// The archive must be safely on disk.
    pub fn settle(mut self) -> Result<()> {
        self.stays_pinned = false;
        // Only the edits themselves tell what became of the archive's file.
        if self.missing.is_some() || self.strays.iter().any(|stray| stray.content.uses_archive()) {
            return Ok(());
        }
        let carried = self.carry_strays()?;
        let mut editor = self.fs.editor_for_saving()?;
        if editor.journal.settle(self.mark, &carried.records).about("the journal")? {
            self.recount_transient_edits(&mut editor, &carried);
        }
        Ok(())
    }

    /// Corrects the count of transient edits, once `carried` has replaced the log up to the snapshot.
    fn recount_transient_edits(&self, editor: &mut Editor, carried: &CarriedStrays) {
        editor.transient_edits = editor.transient_edits - self.transient_edits + carried.transient_edits;
    }
}
