//! Repacking: writes a changed inner archive anew, as the next content of its member.
//!
//! The new archive goes to a [`Draft`] in the journal's data file, which is encrypted whenever any level is. No
//! record mentions those bytes, so a crash or a failed save leaves only space to reclaim.
//!
//! A mount that recovers edits inside a member, but is going to show that as a file, repacks it at once
//! ([`Filesystem::repack_unless`]).

use std::collections::HashMap;
use std::sync::Arc;

use super::capture::{Capture, CapturedMember};
use super::level::LevelSnapshot;
use super::strays::{Carried, edits_that_write};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::Escaped;
use crate::base::time::Timestamp;
use crate::format::{Archive, OpenOptions, Sink};
use crate::fs::editor::{Pin, Replay};
use crate::fs::nested::MemberBytes;
use crate::fs::{Filesystem, Ino, View};
use crate::journal::{Attributes, Edit, Encryption, Record};
use crate::source::Source;

/// Writes and verifies the new archive of an inner level. With `None` its member keeps the old bytes, as
/// for a plan.
pub type Repack<'a> = dyn Fn(&mut InnerSnapshot) -> Result<Option<Repacked>> + 'a;

/// A new inner archive that has passed its checks.
pub struct Repacked {
    /// The archive, as it was opened from `draft`.
    pub archive: Archive,
    /// The tree that it shows as.
    pub view: View,
    pub draft: Draft,
}

/// The bytes of a new inner archive, in the journal.
pub struct Draft {
    fs: Arc<Filesystem>,
    pub(super) bytes: Arc<MemberBytes>,
}

/// A changed level in a member of another.
pub struct InnerSnapshot {
    pub level: LevelSnapshot,
    pub(super) member: CapturedMember,
    /// Whether it needs a new archive.
    pub(super) is_changed: bool,
    /// That archive, unless it was only planned.
    pub(super) repacked: Option<Repacked>,
    /// The modification time that its member gets with that.
    pub(super) modified: Timestamp,
}

impl Draft {
    /// What has been written, which must be all.
    pub fn source(&self) -> Source {
        self.bytes.source()
    }
}

impl Sink for Draft {
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let mut editor = self.fs.editor_for_saving()?;
        if editor.journal.edits() == 0 {
            return Err(Error::new(Cause::Unsaved, "its edits have been discarded"));
        }
        let position = editor.store(bytes).about("the journal")?;
        self.bytes.write(offset, bytes.len() as u64, position);
        Ok(())
    }
}

impl InnerSnapshot {
    /// Snapshots the level of `member`, and has `repack` write it if it has changed.
    fn new(member: CapturedMember, capture: Capture, repack: &Repack<'_>) -> Result<Self> {
        let (level, modified) = (LevelSnapshot::new(capture, repack)?, member.last_edit);
        let is_changed = level.missing.is_none() && level.differs();
        let mut inner = Self { level, member, is_changed, repacked: None, modified };
        if is_changed {
            inner.repacked = repack(&mut inner).about(Escaped(&inner.level.path()))?;
        }
        Ok(inner)
    }

    /// What its new archive is to be opened with, and how new data in it is to be encrypted.
    pub fn settings(&self) -> Result<(OpenOptions, Encryption)> {
        let nesting = self.level.fs.nesting.as_ref().ok_or_else(|| Error::os(libc::EINVAL))?;
        Ok((nesting.open_options.clone(), nesting.encryption))
    }

    /// Whether its bytes may be the plaintext of an encrypted archive.
    pub fn is_secret(&self) -> bool {
        self.level.fs.editor_for_saving().is_ok_and(|editor| editor.journal.is_encrypted())
    }

    /// Runs the checksums that the archive around it has of its old bytes.
    pub fn verify_member(&self) -> Result<()> {
        self.member.bytes.verify_all()
    }

    /// Fails if the archive around it has found its old bytes to be damaged. This reads nothing.
    pub fn check_known_damage(&self) -> Result<()> {
        self.member.bytes.check_known_damage()
    }
}

impl LevelSnapshot {
    /// Begins a new archive for an inner level.
    pub fn new_draft(&self) -> Draft {
        let fs = self.fs.share();
        Draft { bytes: MemberBytes::new(fs.journal_bytes.clone()), fs }
    }
}

impl Capture {
    /// Has `repack` write the changed levels in this one, and gives their members the results.
    pub fn repack_inner(&mut self, repack: &Repack<'_>) -> Result<Vec<InnerSnapshot>> {
        let (mut all, mut changed) = (Vec::new(), HashMap::new());
        for (member, capture) in std::mem::take(&mut self.inner) {
            let inner = InnerSnapshot::new(member, capture, repack)?;
            if inner.is_changed {
                changed.insert(inner.member.ino, all.len());
            }
            all.push(inner);
        }
        for named in &mut self.names {
            let Some(inner) = changed.get(&named.ino).map(|index| &mut all[*index]) else { continue };
            // For a plan, the old bytes stand in for the new.
            let bytes = inner.repacked.as_ref().map_or(&inner.member.bytes, |repacked| &repacked.draft.bytes);
            inner.modified = named.repack(bytes.content(), inner.member.last_edit);
        }
        Ok(all)
    }
}

impl Filesystem {
    /// Packs the recovered edits inside each member into its bytes, unless it `is_shown` as a directory.
    ///
    /// That is asked of its name and its depth, from 1. Nothing else may use the filesystem meanwhile.
    /// Returns the errors of the members that keep their old bytes and their edits, and so cannot be opened.
    pub fn repack_unless(
        &self,
        is_shown: &dyn Fn(&[u8], usize) -> bool,
        repack: &Repack<'_>,
        open_options: &OpenOptions,
    ) -> Vec<Error> {
        let depth = self.location().ok().flatten().map_or(0, |within| within.len()) + 1;
        let mut errors = Vec::new();
        for (member, inner) in self.changed_members() {
            let name = self.state.read().tree.name(member).map(Vec::from).unwrap_or_default();
            if is_shown(&name, depth) {
                errors.extend(inner.repack_unless(is_shown, repack, open_options));
            } else if let Err(error) = self.repack_member(member, inner, repack, open_options) {
                self.withhold_if_changed(member);
                errors.push(error);
            }
        }
        errors
    }

    /// Replaces the edits of `inner` with ones that write its `member` anew, in one frame of the journal.
    fn repack_member(
        &self,
        member: Ino,
        inner: Arc<Self>,
        repack: &Repack<'_>,
        open_options: &OpenOptions,
    ) -> Result<()> {
        let _pin = Pin::new(self, &mut *self.editor_for_saving()?);
        let (captured, capture) = CapturedMember::with_level(self, member, &inner)?;
        let snapshot = InnerSnapshot::new(captured, capture, repack)?;
        let mut carried = Carried::default();
        snapshot.level.carry_strays(&mut carried)?;
        let (time, mut within) = (Timestamp::now(), snapshot.level.within.clone());
        let file = within.pop().map(|inner| inner.member).unwrap_or_default();
        let set = |size, modified| {
            let attributes = Attributes { size: Some(size), modified, ..Attributes::default() };
            Edit::Set { file: file.clone(), attributes }
        };
        let edits = match &snapshot.repacked {
            Some(Repacked { draft, .. }) => {
                let content = draft.bytes.content();
                let writes = edits_that_write(&file, &content);
                [vec![set(0, None)], writes, vec![set(content.size(), Some(snapshot.modified))]].concat()
            }
            // The edits cancel out. Setting the size that the member has ends them.
            None if carried.records.is_empty() => {
                let stat = self.stat(member)?;
                vec![set(stat.size, Some(stat.modified))]
            }
            None => return Ok(()),
        };
        let own = edits.len() as u64;
        let mut records: Vec<_> =
            edits.into_iter().map(|edit| Record { time, within: within.clone(), edit }).collect();
        records.extend(carried.records);

        let mut editor = self.editor_for_saving()?;
        editor
            .journal
            .append_atomically(&records)
            .about("the journal")
            .about(Escaped(&snapshot.level.path()))?;
        self.count_edits(&mut editor, own, time);
        drop(editor);
        let mut replay = Replay::default();
        for mut record in records {
            record.within.drain(..within.len());
            replay.apply(&mut self.state.write(), record)?;
        }
        replay.finish(self, open_options)
    }
}
