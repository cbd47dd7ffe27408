//! The part of a snapshot that edits wait for: copying the names of every changed level.

use std::ops::Deref;
use std::sync::Arc;

use parking_lot::RwLockWriteGuard;

use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::format::{Archive, Changes};
use crate::fs::items::NamedNode;
use crate::fs::nested::MemberBytes;
use crate::fs::{Filesystem, Ino, ROOT};
use crate::journal::InnerArchive;

/// One level's names at one instant, with those of the changed levels inside it.
pub(in crate::fs) struct Capture {
    pub fs: FrozenNumbers,
    /// The archive that origins and addresses refer to.
    pub archive: Arc<Archive>,
    /// The root and then every other name, each directory before what it holds.
    pub names: Vec<NamedNode>,
    /// The inner archives that lead to it.
    pub within: Vec<InnerArchive>,
    pub(super) inner: Vec<(CapturedMember, Capture)>,
}

/// The member of a changed level, at the same instant.
pub(super) struct CapturedMember {
    pub ino: Ino,
    /// What the level's archive is read from.
    pub bytes: Arc<MemberBytes>,
    /// How many of the journal's edits lie in the level or below it, and the time of the last.
    pub edits: u64,
    pub last_edit: Timestamp,
}

/// A filesystem that uses no freed inode number again until this is dropped.
pub(in crate::fs) struct FrozenNumbers(Arc<Filesystem>);

impl Capture {
    /// Copies the names of `fs`. The caller has the editor, if there is one.
    pub fn of(fs: &Filesystem) -> Result<Self> {
        let mut state = fs.state.write();
        for ino in ROOT..state.tree.end() {
            state.tree[ino].recent = Changes::empty();
        }
        state.tree.suspend_ino_reuse();
        let state = RwLockWriteGuard::downgrade(state);
        let names = NamedNode::all(&state.tree);
        let archive = state.archive.clone();
        drop(state);

        let frozen = FrozenNumbers(fs.share());
        let within = fs.location()?.ok_or_else(stale)?;
        let members = fs.changed_members();
        let inner = members.iter().map(|(member, level)| CapturedMember::with_level(fs, *member, level));
        Ok(Self { fs: frozen, archive, names, within, inner: inner.collect::<Result<_>>()? })
    }
}

impl CapturedMember {
    /// Captures the member `ino` of `parent`, and the changed `level` in it.
    pub fn with_level(parent: &Filesystem, ino: Ino, level: &Filesystem) -> Result<(Self, Capture)> {
        let nesting = level.nesting.as_ref().ok_or_else(stale)?;
        let bytes = parent.state.read().members.bytes(ino).ok_or_else(stale)?;
        Ok((Self { ino, bytes, edits: nesting.edits(), last_edit: nesting.last_edit() }, Capture::of(level)?))
    }
}

fn stale() -> Error {
    Error::os(libc::ESTALE)
}

impl Deref for FrozenNumbers {
    type Target = Filesystem;

    fn deref(&self) -> &Filesystem {
        &self.0
    }
}

impl Drop for FrozenNumbers {
    fn drop(&mut self) {
        self.state.write().tree.resume_ino_reuse();
    }
}
