//! Archives inside archives: a *member* of one filesystem, opened as another. Each of them is a *level*.
//!
//! An inner archive is read from its member's extents ([`bytes`]), and opened by [`open`]. The writable levels
//! of a mount share one editor and one journal, so their edits are in one order, and one sync covers them. An
//! inner edit leaves the member's bytes as they are, until a save *repacks* them ([`super::snapshot`]).
//!
//! A level lives for as long as somebody holds it. From its first edit on its parent does, until the member is
//! removed or overwritten.
//!
//! # Invariants
//!
//! - A member's bytes do not change while its level has edits in the journal, so a replay finds them as the
//!   edits did.
//! - A level's edits count for every level around it too, so a level with none has none below it.
//! - Reading an inner archive takes no lock of a filesystem, so any thread may do it at any time.

mod bytes;
mod open;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(super) use bytes::MemberBytes;

use super::editor::Editor;
use super::{Filesystem, Ino, State};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::base::time::Timestamp;
use crate::format::OpenOptions;
use crate::journal::{Edit, Encryption, InnerArchive, NameMode};

/// Where an inner level lies, and how it was opened.
pub(super) struct Nesting {
    parent: Weak<Filesystem>,
    pub member: Ino,
    /// What its archive was opened with, and a repacked one will be.
    pub open_options: OpenOptions,
    names: NameMode,
    /// How what is added will be encrypted.
    pub encryption: Encryption,
    read_only_reason: Option<String>,
    status: Mutex<Status>,
}

/// What edits change about a [`Nesting`].
#[derive(Default)]
struct Status {
    member: MemberFate,
    /// How many of the journal's edits lie in this level or below it.
    edits: u64,
    /// The time of the last edit, once there has been one.
    last_edit: Option<Timestamp>,
}

/// What has become of a level's member.
#[derive(Clone, Copy, Default)]
enum MemberFate {
    #[default]
    InPlace,
    /// It has no name left. The level goes on as an unlinked file does.
    Removed,
    /// It has other bytes now. The level still shows the old ones, and takes no edit.
    Overwritten,
}

/// The files of a filesystem that inner archives are read from. Each has a name, and the bytes that it was opened with.
#[derive(Default)]
pub(super) struct Members(HashMap<Ino, Member>);

/// What has been made of one file.
#[derive(Default)]
struct Member {
    bytes: Weak<MemberBytes>,
    /// There is none for a later volume of a split archive.
    level: Weak<Filesystem>,
    /// The level, once it has been edited.
    edited: Option<Arc<Filesystem>>,
    /// See [`Filesystem::withhold_if_changed`].
    is_withheld: bool,
}

impl Nesting {
    pub fn parent(&self) -> Result<Arc<Filesystem>> {
        self.parent.upgrade().ok_or_else(|| Error::os(libc::ESTALE))
    }

    /// How many of the journal's edits lie in this level or below it.
    pub fn edits(&self) -> u64 {
        self.status.lock().edits
    }

    pub fn last_edit(&self) -> Timestamp {
        self.status.lock().last_edit.unwrap_or_default()
    }

    /// Corrects the count of edits, once `carried` ones have replaced `dropped` ones in the journal.
    pub fn recount_edits(&self, dropped: u64, carried: u64) {
        let mut status = self.status.lock();
        status.edits = status.edits - dropped + carried;
    }
}

impl Members {
    /// The level that is open on `member`.
    pub fn inner(&self, member: Ino) -> Option<Arc<Filesystem>> {
        self.0.get(&member)?.level.upgrade()
    }

    /// What the archive in `member` is read from.
    pub fn bytes(&self, member: Ino) -> Option<Arc<MemberBytes>> {
        self.0.get(&member)?.bytes.upgrade()
    }

    /// Fails with `EBUSY` if `edit` would change the bytes that an inner archive's unsaved edits apply to.
    pub fn check(&self, edit: &Edit<Ino>) -> Result<()> {
        let level = edit.overwritten_file().and_then(|file| self.0.get(file)?.edited.as_ref());
        if level.is_some_and(|level| level.inner_edits() > 0) { Err(Error::os(libc::EBUSY)) } else { Ok(()) }
    }

    pub fn note_removal(&mut self, file: Ino) {
        self.end(file, MemberFate::Removed);
    }

    pub fn note_overwrite(&mut self, file: Ino) {
        self.end(file, MemberFate::Overwritten);
    }

    fn end(&mut self, file: Ino, fate: MemberFate) {
        if let Some(member) = self.0.remove(&file)
            && let Some(level) = member.level.upgrade()
            && let Some(nesting) = &level.nesting
        {
            nesting.status.lock().member = fate;
        }
    }

    /// Notes that the level of `member` is read from `bytes` now, which are a save's result.
    pub fn note_repack(&mut self, member: Ino, bytes: &Arc<MemberBytes>) {
        if let Some(member) = self.0.get_mut(&member) {
            member.bytes = Arc::downgrade(bytes);
        }
    }
}

impl State {
    /// Has inner archives read their members from where those are now, so that the old archive can be closed.
    pub(super) fn repoint_members(&self) {
        for (&ino, member) in &self.members.0 {
            if let (Some(bytes), Some(content)) = (member.bytes.upgrade(), self.tree[ino].content()) {
                bytes.point_to(content.clone(), &self.archive);
            }
        }
    }
}

impl Filesystem {
    /// The filesystem that is open on `member`, if any.
    pub fn inner(&self, member: Ino) -> Option<Arc<Self>> {
        self.state.read().members.inner(member)
    }

    /// Keeps `member`, which is going to show as a file, from being opened if its bytes lack edits made inside it.
    ///
    /// A copy would lack them too, and `mv` to another disk would lose them. This outlasts the save that repacks
    /// it, as the kernel still has the old size.
    pub fn withhold_if_changed(&self, member: Ino) {
        if self.inner(member).is_some_and(|level| level.inner_edits() > 0)
            && let Some(member) = self.state.write().members.0.get_mut(&member)
        {
            member.is_withheld = true;
        }
    }

    /// Fails with `EBUSY` if `file` is [withheld](Self::withhold_if_changed).
    pub fn check_not_withheld(&self, file: Ino) -> Result<()> {
        if !self.state.read().members.0.get(&file).is_some_and(|member| member.is_withheld) {
            return Ok(());
        }
        let path = self.full_path(file);
        log::warn!(
            "{}: it would lack its recovered edits; unmount to save them, and mount again",
            Escaped(&path)
        );
        Err(Error::os(libc::EBUSY))
    }

    /// Why an inner archive takes no edits, as words that follow "read-only, as".
    pub fn read_only_reason(&self) -> Option<&str> {
        self.nesting.as_ref()?.read_only_reason.as_deref()
    }

    /// The inner archives, at any depth, that have unsaved edits in or below them: each path, with their number.
    pub fn changed_archives(&self) -> Vec<(Vec<u8>, u64)> {
        let mut changed = Vec::new();
        for (member, inner) in self.changed_members() {
            changed.push((self.full_path(member), inner.inner_edits()));
            changed.extend(inner.changed_archives());
        }
        changed.sort();
        changed
    }

    /// The members whose levels have edits in the journal, in the order of their numbers.
    pub(super) fn changed_members(&self) -> Vec<(Ino, Arc<Self>)> {
        let state = self.state.read();
        let edited = state.members.0.iter().filter_map(|(ino, member)| Some((*ino, member.edited.clone()?)));
        let mut changed: Vec<_> = edited.filter(|(_, level)| level.inner_edits() > 0).collect();
        changed.sort_unstable_by_key(|(member, _)| *member);
        changed
    }

    /// See [`Nesting::edits`]. It is 0 for the outermost.
    pub(super) fn inner_edits(&self) -> u64 {
        self.nesting.as_ref().map_or(0, Nesting::edits)
    }

    /// The path of `ino` from the root of the outermost level, for messages.
    pub(super) fn full_path(&self, ino: Ino) -> Vec<u8> {
        let own = self.state.read().tree.path(ino).unwrap_or_default();
        let within = self.location().ok().flatten().unwrap_or_default();
        let mut paths: Vec<_> = within.into_iter().map(|inner| inner.member).collect();
        paths.extend((!own.is_empty()).then_some(own));
        paths.join(&b'/')
    }

    /// The inner archives that lead to this level, as a record names them.
    ///
    /// `None` if one of them has been removed. Fails with `ESTALE` if one has been overwritten.
    pub(super) fn location(&self) -> Result<Option<Vec<InnerArchive>>> {
        let Some(nesting) = &self.nesting else { return Ok(Some(Vec::new())) };
        let fate = nesting.status.lock().member;
        let parent = match fate {
            MemberFate::InPlace => nesting.parent()?,
            MemberFate::Removed => return Ok(None),
            MemberFate::Overwritten => return Err(Error::os(libc::ESTALE)),
        };
        let member = parent.state.read().tree.path(nesting.member);
        let (Some(mut within), Some(member)) = (parent.location()?, member) else { return Ok(None) };
        let OpenOptions { file_name, ignore_zeros, .. } = &nesting.open_options;
        let (file_name, names) = (file_name.clone(), nesting.names.clone());
        within.push(InnerArchive {
            member,
            file_name,
            names,
            ignore_zeros: *ignore_zeros,
            encryption: nesting.encryption,
        });
        Ok(Some(within))
    }

    /// Notes an edit at `time` in this level, which has added `count` records to the journal.
    pub(super) fn count_edits(&self, editor: &mut Editor, count: u64, time: Timestamp) {
        let Some(nesting) = &self.nesting else { return };
        let mut status = nesting.status.lock();
        let (is_first, fate) = (status.last_edit.is_none(), status.member);
        status.edits += count;
        status.last_edit = status.last_edit.max(Some(time));
        drop(status);
        if is_first {
            editor.levels.push(self.this.clone());
        }
        let (MemberFate::InPlace, Ok(parent)) = (fate, nesting.parent()) else { return };
        if is_first {
            parent.state.write().members.0.entry(nesting.member).or_default().edited = Some(self.share());
        }
        parent.count_edits(editor, count, time);
    }
}
