//! The tree at one instant, for a save to write while edits go on.
//!
//! Taking a snapshot copies each name's metadata and extents, but no bytes, and edits wait only for that. It
//! covers the mounted archive and every changed archive inside it, each as a [`level`], at one point of the
//! journal. Three things keep the copy valid until it is dropped:
//!
//! - It holds the old archives open.
//! - It pins the journal, so that bytes which are overwritten meanwhile are not reclaimed.
//! - It keeps freed inode numbers out of use, so that each of its numbers means the same node or none.
//!
//! Inner levels are written first, into the journal, and each result is its member's content in the level
//! around it ([`repack`]). The save reads files through [`contents`], and ends in [`commit`], which has
//! [`rebase`] move every level's tree. [`strays`] carries over what an archive cannot hold. Dropping a snapshot
//! instead abandons the save.

mod capture;
mod commit;
mod contents;
mod level;
mod rebase;
mod repack;
mod salvage;
mod strays;

pub(super) use capture::Capture;
pub use commit::Saved;
pub use level::LevelSnapshot;
pub use repack::{InnerSnapshot, Repack, Repacked};

use super::Filesystem;
use super::editor::Pin;
use crate::base::error::Result;
use crate::journal::Mark;

/// The least space that a save is taken to need. With less than twice this free, a disk counts as full
/// however small the archive is.
const MIN_SAVE_SPACE: u64 = 64 << 20;

/// What a save is to write, and what it needs to put the result in place.
pub struct Snapshot {
    /// The mounted archive's level, which has those inside it.
    pub level: LevelSnapshot,
    /// The end of the journal when the snapshot was taken. The edits before it are included.
    mark: Mark,
    /// How many of the edits up to `mark` are about transient files.
    transient_edits: u64,
    /// It is dropped last, so that it reclaims what the levels have held on to.
    pin: Pin,
}

impl Filesystem {
    /// Takes a snapshot, has `repack` write the changed inner archives, and compares the result with the archive.
    ///
    /// There may be only one at a time.
    pub fn snapshot(&self, repack: &Repack<'_>) -> Result<Snapshot> {
        let mut editor = self.editor_for_saving()?;
        // Reclaiming costs a sync of the journal, so it is left undone where there is plenty.
        let upper_bound = self.archive().source.len().saturating_add(self.state.read().tree.allocated);
        if self.available_space().is_none_or(|free| free / 2 < upper_bound.max(MIN_SAVE_SPACE)) {
            self.reclaim_all(&mut editor);
        }
        let capture = Capture::of(self)?;
        let (mark, transient_edits) = (editor.journal.mark(), editor.transient_edits);
        let pin = Pin::new(self, &mut editor);
        drop(editor);
        Ok(Snapshot { level: LevelSnapshot::new(capture, repack)?, mark, transient_edits, pin })
    }
}
