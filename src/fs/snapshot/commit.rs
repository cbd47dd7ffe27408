//! Ends a save: replaces the archive, and drops from the journal the edits that it now has.
//!
//! At every step the journal can be replayed on whichever archive a crash would leave:
//!
//! 1. The log notes the new archive, and the point at which its edits resume. It now fits both.
//! 2. The caller renames the new archive into place, and syncs its directory.
//! 3. If that sync succeeded, the log restarts with only what the new archive lacks. If not, the log
//!    stays, and the journal stays pinned, as a replay on the old archive needs all of its bytes.
//! 4. The tree of every level is [rebased](super::rebase).

use super::strays::{Carried, CarriedLevel};
use super::{LevelSnapshot, Snapshot};
use crate::base::error::{About, Result};
use crate::format::Archive;
use crate::fs::View;
use crate::fs::editor::Editor;
use crate::journal::Base;

/// A new archive that has passed its checks.
pub struct Saved {
    pub archive: Archive,
    /// The tree that it shows as.
    pub view: View,
    /// How the journal refers to it.
    pub base: Base,
}

impl Snapshot {
    /// Has `replace` put the new archive in the old one's place, and moves the tree onto it.
    ///
    /// Edits wait meanwhile; reads do not. If `replace` fails, nothing has changed. If it returns
    /// false, the new archive is in place but a power cut could bring the old one back.
    pub fn commit(mut self, saved: Saved, replace: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let mut carried = Carried::default();
        let strays = self.level.carry_strays(&mut carried)?;
        let fs = self.level.fs.share();
        let mut editor = fs.editor_for_saving()?;
        editor.journal.prepare_save(self.mark, &saved.base, &carried.records).about("the journal")?;
        let is_durable = replace()?;
        // Until then the journal has to stay good for both archives.
        self.pin.stays = !is_durable;
        editor.journal.change_base(saved.base);
        if is_durable {
            editor.journal.finish_save(self.mark, &carried.records);
            self.recount_edits(&mut editor, &carried, &strays);
        }
        self.level.rebase(Some((saved.archive, saved.view)), strays, self.mark.data);
        Ok(is_durable)
    }

    /// Ends a save that found nothing to write. Edits that cancel out need no journal.
    ///
    /// The archive must be safely on disk.
    pub fn settle(mut self) -> Result<()> {
        self.pin.stays = false;
        // Only the edits themselves tell what became of the archive's file.
        if self.level.missing.is_some() || self.level.strays.iter().any(|stray| stray.content.uses_archive())
        {
            return Ok(());
        }
        let mut carried = Carried::default();
        let strays = self.level.carry_strays(&mut carried)?;
        let fs = self.level.fs.share();
        let mut editor = fs.editor_for_saving()?;
        if editor.journal.settle(self.mark, &carried.records).about("the journal")? {
            self.recount_edits(&mut editor, &carried, &strays);
            self.level.rebase(None, strays, self.mark.data);
        }
        Ok(())
    }

    /// Corrects the counts of edits, once `carried` has replaced the log up to the snapshot.
    fn recount_edits(&self, editor: &mut Editor, carried: &Carried, strays: &CarriedLevel) {
        editor.transient_edits = editor.transient_edits - self.transient_edits + carried.transient_edits;
        self.level.recount_inner_edits(strays);
    }
}

impl LevelSnapshot {
    fn recount_inner_edits(&self, strays: &CarriedLevel) {
        for (inner, strays) in self.inner.iter().zip(&strays.inner) {
            if let Some(nesting) = &inner.level.fs.nesting {
                nesting.recount_edits(inner.member.edits, strays.edits);
            }
            inner.level.recount_inner_edits(strays);
        }
    }
}
