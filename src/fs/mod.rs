//! The filesystem, with no FUSE in it: an inode tree over an archive and a journal.
//!
//! [`view`] builds the [`tree`] from the archive's entries. A file's [`content`] is a list of extents that
//! point into the archive or the journal. A call that changes something ([`ops`], [`sparse`]) becomes an
//! edit, which the [`editor`] checks against the [`rules`], logs and applies. A save writes a [`snapshot`],
//! and the tree is then rebased onto the new archive.
//!
//! A file that is an archive itself can be opened as another filesystem, which shares the editor ([`nested`]).
//!
//! There are two locks, taken in this order: the editor, which puts edits and their journal records in one
//! sequence, and the state, which is never held while decoding or syncing, or beside another filesystem's.

mod changes;
mod content;
mod damage;
mod directory;
mod editor;
mod items;
mod lookups;
mod nested;
mod node;
mod ops;
mod read;
mod rules;
mod savable;
mod snapshot;
mod sparse;
mod stat;
#[cfg(test)]
mod tests;
mod transient;
mod tree;
mod tree_copy;
mod view;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

pub use changes::Change;
pub use content::{Content, Origin};
pub use directory::Directory;
pub use editor::Journaling;
pub use ops::{Caller, Replace};
pub use read::PendingRead;
pub use snapshot::{InnerSnapshot, LevelSnapshot, Repack, Repacked, Saved, Snapshot};
pub use sparse::Allocation;
pub use stat::{DOT_COOKIES, Ownership, Space, Stat};
pub use tree_copy::TreeCopy;
pub use view::{EntryDefaults, View};

use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::text::abbreviated_list;
use crate::format::{Archive, Omission};
use crate::journal::DataFile;
use crate::method::Options;
use editor::{Editor, JournalBytes};
use nested::{Members, Nesting};
use savable::ProbeCache;
use tree::Tree;

/// An inode number. It is used again once its node has no name and the kernel has forgotten it.
pub type Ino = u32;

pub const ROOT: Ino = 1;

/// One archive as a tree of files, with the edits that are not saved yet. Any thread may call it.
pub struct Filesystem {
    /// The `Arc` that it lives in.
    this: Weak<Self>,
    /// `None` if it is read-only.
    editor: Option<Arc<Mutex<Editor>>>,
    state: RwLock<State>,
    /// The journal's data file, so that reads need not take the editor's lock.
    journal_bytes: Option<Arc<JournalBytes>>,
    /// Where it lies, if that is inside another.
    nesting: Option<Nesting>,
    /// Locked only by whoever has the editor.
    probes: Mutex<ProbeCache>,
    read_history: read::ReadHistory,
    failed_files: damage::FailedFiles,
    settings: Settings,
}

/// What reads look at, and what edits and saves change.
struct State {
    tree: Tree,
    /// The archive that the tree's addresses refer to. Each save replaces it.
    archive: Arc<Archive>,
    /// Files that were open but nameless at a save, with the archive that still has their bytes.
    orphans: HashMap<Ino, Arc<Archive>>,
    /// The files that inner archives are read from.
    members: Members,
    /// See [`Filesystem::omissions`].
    omissions: Vec<Omission>,
}

impl State {
    /// Loads the tree of `archive`.
    fn new(archive: Archive, defaults: &EntryDefaults) -> Result<Self> {
        let View { tree, dangling, .. } = View::load(&archive, defaults)?;
        let mut omissions = archive.omissions.clone();
        if !dangling.is_empty() {
            let names = abbreviated_list(dangling.iter().map(Vec::as_slice));
            omissions.push(Omission::hidden(format!(
                "it lacks the targets of these hard links, so they show as empty files: {names}"
            )));
        }
        Ok(Self {
            tree,
            archive: Arc::new(archive),
            orphans: HashMap::new(),
            members: Members::default(),
            omissions,
        })
    }
}

/// The mount options that the filesystem needs.
pub struct Settings {
    pub ownership: Ownership,
    pub defaults: EntryDefaults,
    /// The compression options, which also decide which names a zip can store.
    pub method: Options,
    /// The directories whose disks must have room for an edit.
    pub disks: Vec<Arc<Dir>>,
}

impl Filesystem {
    /// Loads the archive's tree, and replays on it the edits that `journaling` has waiting.
    ///
    /// With no `journaling`, the filesystem is read-only.
    pub fn new(archive: Archive, settings: Settings, journaling: Option<Journaling>) -> Result<Arc<Self>> {
        let state = State::new(archive, &settings.defaults)?;
        match journaling {
            Some(journaling) => Self::with_journal(state, settings, journaling),
            None => Ok(Self::assemble(state, settings, None, None)),
        }
    }

    fn assemble(
        state: State,
        settings: Settings,
        journal: Option<(Arc<Mutex<Editor>>, Arc<JournalBytes>)>,
        nesting: Option<Nesting>,
    ) -> Arc<Self> {
        let (editor, journal_bytes) = journal.unzip();
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            editor,
            state: RwLock::new(state),
            journal_bytes,
            nesting,
            probes: Mutex::default(),
            read_history: read::ReadHistory::default(),
            failed_files: damage::FailedFiles::default(),
            settings,
        })
    }

    /// Another reference to this filesystem.
    fn share(&self) -> Arc<Self> {
        self.this.upgrade().expect("a filesystem is only ever borrowed from its Arc")
    }

    fn journal_data(&self) -> Option<&DataFile> {
        self.journal_bytes.as_ref().map(|bytes| &*bytes.data)
    }

    /// The archive as it was last opened or saved.
    pub fn archive(&self) -> Arc<Archive> {
        self.state.read().archive.clone()
    }

    pub fn is_writable(&self) -> bool {
        self.editor.is_some()
    }

    pub fn defaults(&self) -> &EntryDefaults {
        &self.settings.defaults
    }
}
