//! A tree's place in the namespace, and what is kept of it while it is closed.
//!
//! A submount is made when its member's name is first seen, and holds a lookup of the member. It is
//! *detached* when that name goes, and dropped once the kernel has forgotten its root too.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fallback::HeldFile;
use super::findings::RememberedDamage;
use super::names::Names;
use super::{Namespace, Node, NodeId, TOP, Tree, TreeId};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::base::time::Timestamp;
use crate::format::Omission;
use crate::fs::{Ino, ROOT, Stat};

/// An archive that shows as a directory, or else the top tree.
pub(super) struct Submount {
    pub id: TreeId,
    /// How many trees lie around it.
    pub depth: u32,
    /// `None` for the top tree.
    pub member: Option<Member>,
    /// What the first open has found. Every later one has to give the same tree.
    pub kind: OnceLock<Kind>,
    /// Held by the thread that is opening it.
    pub opening: Mutex<()>,
    /// How the names in its tree show.
    pub names: Mutex<Names>,
    pub state: Mutex<State>,
}

/// The file that a submount stands for.
pub(super) struct Member {
    pub parent: Arc<Submount>,
    pub ino: Ino,
    /// In a volatile tree, a hash that changes with the file and its other volumes.
    pub version: u64,
    /// Whether the file has other names, whose directories could not follow an edit.
    pub is_hard_linked: bool,
}

impl Member {
    /// Whether it is still `file`, which has this `version`.
    pub fn is(&self, file: &Stat, version: u64) -> bool {
        (self.ino, self.version) == (file.ino, version)
    }
}

/// What a member has turned out to be.
pub(super) enum Kind {
    Archive,
    /// No archive that can be shown, so its directory holds these files.
    Fallback(Arc<[HeldFile]>),
}

/// Where a member is in its parent's tree. It changes only while the parent's names are locked.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub directory: Ino,
    pub name: Box<[u8]>,
    /// How often it has been renamed.
    pub moves: u64,
}

/// The part of a submount that changes.
#[derive(Default)]
pub(super) struct State {
    pub place: Place,
    pub open: Option<OpenTree>,
    /// While it is closed, the lookup counts of its nodes, in the order of their numbers.
    pub lookups: Vec<(Ino, u64)>,
    /// The jobs that wait for it to be opened.
    pub waiters: Vec<Box<dyn FnOnce() + Send>>,
    /// The kernel's references to its root, which its tree does not count.
    root_lookups: u64,
    is_detached: bool,
    /// The real directory that has taken the name of a fallback whose file was removed.
    pub replacement: Option<Ino>,
    /// When a name in its root last changed, unless a time has been set since.
    pub modified: Option<Timestamp>,
    /// Whether it or an archive in it has been edited, which keeps it open.
    pub is_edited: bool,
    pub has_logged_refusal: bool,
    /// The path of its member's directory in the parent's tree, for the time when that tree is closed.
    pub directory_path: Vec<u8>,
    /// What its first open has warned of.
    pub omissions: Vec<Omission>,
    /// While it is closed, the damage that it had met.
    pub damage: Arc<RememberedDamage>,
}

/// A submount's tree while it is open.
pub(super) struct OpenTree {
    /// Cloned only while the state is locked, so that a count of one proves that nobody is using it.
    pub tree: Arc<dyn Tree>,
    /// Keeps the tree around it open.
    pub _parent: Option<Arc<dyn Tree>>,
    /// How many of its files programs have open.
    pub open_files: u64,
    pub last_used: Instant,
    /// How long opening it took.
    pub cost: Duration,
}

impl OpenTree {
    pub fn new(tree: Arc<dyn Tree>, parent: Option<Arc<dyn Tree>>, cost: Duration) -> Self {
        Self { tree, _parent: parent, open_files: 0, last_used: Instant::now(), cost }
    }
}

impl Submount {
    fn new(id: TreeId, member: Option<Member>, state: State) -> Self {
        Self {
            id,
            depth: member.as_ref().map_or(0, |member| member.parent.depth + 1),
            member,
            kind: OnceLock::new(),
            opening: Mutex::default(),
            names: Mutex::default(),
            state: Mutex::new(state),
        }
    }

    pub fn top(tree: Arc<dyn Tree>) -> Self {
        let open = Some(OpenTree::new(tree, None, Duration::ZERO));
        Self::new(TOP, None, State { open, ..State::default() })
    }

    pub fn root(&self) -> NodeId {
        NodeId::new(self.id, ROOT)
    }

    /// It and the submounts around it, from the inside out.
    pub fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |submount| Some(&*submount.member.as_ref()?.parent))
    }

    /// Its tree, if it is open. That counts as a use.
    pub fn tree_if_open(&self) -> Option<Arc<dyn Tree>> {
        let mut state = self.state.lock();
        let open = state.open.as_mut()?;
        if self.id != TOP {
            open.last_used = Instant::now();
        }
        Some(open.tree.clone())
    }

    /// The files that it holds, if it is a fallback.
    pub fn held_files(&self) -> Option<&Arc<[HeldFile]>> {
        if let Some(Kind::Fallback(files)) = self.kind.get() { Some(files) } else { None }
    }

    pub fn place(&self) -> Place {
        self.state.lock().place.clone()
    }

    pub fn replacement(&self) -> Option<Ino> {
        self.state.lock().replacement
    }

    /// Counts a reference of the kernel's to its root. The parent's names must be locked.
    pub fn count_lookup(&self) {
        self.state.lock().root_lookups += 1;
    }

    /// Whether the kernel has a reference to its root.
    pub fn is_known(&self) -> bool {
        self.state.lock().root_lookups > 0
    }

    /// Drops `count` references to a node of its tree, without opening that.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut state = self.state.lock();
        if let Some(tree) = state.open.as_ref().map(|open| open.tree.clone()) {
            drop(state);
            tree.forget(ino, count);
        } else if let Ok(at) = state.lookups.binary_search_by_key(&ino, |(ino, _)| *ino) {
            state.lookups[at].1 = state.lookups[at].1.saturating_sub(count);
        }
    }

    /// The attributes of its root, from those of its member.
    ///
    /// Whoever may read the member may search the directory. A link count of 1 tells `find` that the
    /// number of subdirectories is unknown.
    pub fn root_stat(&self, member: Stat) -> Stat<NodeId> {
        let state = self.state.lock();
        let permissions = member.mode & 0o777;
        let search = if member.is_directory() { 0 } else { (permissions & 0o444) >> 2 };
        Stat {
            mode: libc::S_IFDIR | permissions | search,
            links: member.links.min(1),
            size: 0,
            allocated: 0,
            modified: state.modified.unwrap_or(member.modified),
            changed: state.modified.map_or(member.changed, |modified| modified.max(member.changed)),
            ..member.renumbered(self.root())
        }
    }

    /// Whether it and all the submounts around it still have their names.
    pub fn is_in_view(&self) -> bool {
        self.ancestors().all(|submount| !submount.state.lock().is_detached)
    }

    /// The path of a node from the root of its tree, if that is open. It does not count as a use.
    fn path_in_tree(&self, ino: Ino) -> Option<Vec<u8>> {
        let tree = self.state.lock().open.as_ref().map(|open| open.tree.clone());
        tree?.path(ino)
    }

    /// Its path from the mount's root.
    pub fn full_path(&self) -> Vec<u8> {
        let Some(Member { parent, .. }) = &self.member else { return Vec::new() };
        let Place { directory, name, .. } = self.place();
        // A tree that can be closed has had no edit, so its directories are where they were.
        let remembered = || self.state.lock().directory_path.clone();
        parent.full_path_of(&joined(&parent.path_in_tree(directory).unwrap_or_else(remembered), &name))
    }

    /// The path from the mount's root of what has `path` in its tree.
    pub fn full_path_of(&self, path: &[u8]) -> Vec<u8> {
        joined(&self.full_path(), path)
    }

    /// The path from the mount's root of `name` in a directory of its tree, which has to be open.
    pub fn full_path_in(&self, directory: Ino, name: &[u8]) -> Vec<u8> {
        self.full_path_of(&joined(&self.path_in_tree(directory).unwrap_or_default(), name))
    }

    /// [`Self::full_path_in`], for messages.
    pub fn path_of(&self, directory: Ino, name: &[u8]) -> String {
        Escaped(&self.full_path_in(directory, name)).to_string()
    }

    /// [`Self::full_path`], for messages.
    pub fn path(&self) -> String {
        Escaped(&self.full_path()).to_string()
    }
}

/// Joins two relative paths, of which either may be empty.
pub(super) fn joined(directory: &[u8], path: &[u8]) -> Vec<u8> {
    if directory.is_empty() || path.is_empty() {
        [directory, path].concat()
    } else {
        [directory, path].join(&b'/')
    }
}

impl Namespace {
    /// Makes the submount for `file`, which has `name` in `directory`. It takes over a lookup of the file.
    pub(super) fn add_submount(
        &self,
        directory: &Node,
        name: &[u8],
        file: &Stat,
        version: u64,
    ) -> Result<Arc<Submount>> {
        let Ok(last) = self.last_tree.try_update(Relaxed, Relaxed, |last| last.checked_add(1)) else {
            directory.tree.forget(file.ino, 1);
            return Err(Error::os(libc::EOVERFLOW));
        };
        let parent = directory.submount.clone();
        let member = Member { parent, ino: file.ino, version, is_hard_linked: file.links > 1 };
        let place = Place { directory: directory.ino, name: name.into(), moves: 0 };
        let submount = Arc::new(Submount::new(last + 1, Some(member), State { place, ..State::default() }));
        self.submounts.write().insert(submount.id, submount.clone());
        Ok(submount)
    }

    /// Notes that a submount's name has gone.
    pub(super) fn detach(&self, submount: &Submount) {
        submount.state.lock().is_detached = true;
        self.forget_root(submount, 0);
    }

    /// Drops `count` of the kernel's references to a submount's root.
    pub(super) fn forget_root(&self, submount: &Submount, count: u64) {
        let mut state = submount.state.lock();
        state.root_lookups = state.root_lookups.saturating_sub(count);
        let is_unused = state.is_detached && state.root_lookups == 0;
        drop(state);
        if is_unused {
            self.drop_submount(submount);
        }
    }

    /// Takes a submount and those in it out of the namespace, and gives back the lookups that they hold.
    fn drop_submount(&self, submount: &Submount) {
        let Some(member) = &submount.member else { return };
        if self.submounts.write().remove(&submount.id).is_none() {
            return;
        }
        let names = std::mem::take(&mut *submount.names.lock());
        for inner in names.submounts() {
            self.drop_submount(inner);
        }
        self.open_archives.lock().remove(submount);
        let mut state = submount.state.lock();
        let (open, replacement) = (state.open.take(), state.replacement);
        drop(state);
        drop(open);
        let held = submount.held_files().into_iter().flat_map(|files| files.iter().map(|file| file.ino));
        for ino in held.chain(replacement).chain([member.ino]) {
            member.parent.forget(ino, 1);
        }
    }
}
