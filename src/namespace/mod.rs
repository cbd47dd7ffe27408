//! What a mount shows: a top [`Tree`], and the archives in it that show as directories.
//!
//! Each tree numbers its own nodes with 32 bits and knows nothing of the others. A [`NodeId`] adds the
//! tree's number. The top tree is number 0, so a mount without nesting has its filesystem's own numbers.
//!
//! A file that is named like an archive ([`nesting`]) becomes a [`submount`], much as under an
//! automounter: the root of a tree of its own stands in its place. [`names`] keeps how each such name
//! shows. The root has the attributes of the file, its *member*, so listing it opens nothing. The first
//! look inside opens the archive ([`opening`]), or else a [`fallback`] that holds just the file.
//! [`closing`] closes idle archives again, and [`findings`] tells what has been found wrong in any of them.
//!
//! Invariants:
//!
//! - A name that has shown as a file or as a directory stays that, through renames and saves, as the
//!   kernel cannot have a node change its type. Only a volatile tree's files change by themselves.
//! - A tree's number is never used again. An archive that is opened again has the inode numbers and the
//!   lookup counts that it had, and one that has been edited is never closed.
//! - Any call opens what it needs, and so may take long. A thread that must not wait asks
//!   [`Namespace::is_open`] first.
//! - Locks are taken in this order: a submount's `opening`, that of its parent, a tree's names, the list of
//!   open archives, a submount's state, and whatever the tree has.

mod access;
mod closing;
mod edits;
mod fallback;
mod findings;
mod flatten;
mod folder;
mod merged;
mod names;
mod nesting;
mod opening;
mod rename;
mod submount;
mod tree;
mod view;

use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock, Weak};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

pub use folder::{FolderOptions, FolderTree};
pub use merged::MergedTree;
pub use nesting::{Nesting, Suffixes};
pub use tree::{ArchiveTree, Read, Take, Tree};

use crate::base::error::{Error, Result};
use crate::base::pool::{Fifo, Pool};
use crate::format::Omission;
use crate::fs::{Ino, ROOT, Stat};
use crate::open::Opener;
use closing::OpenArchives;
use submount::Submount;

/// The number of a tree in its namespace.
pub type TreeId = u32;

/// The number of the top tree.
const TOP: TreeId = 0;

/// A node's inode number as the kernel knows it: its tree's number, and then its number in that tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self::new(TOP, ROOT);

    const fn new(tree: TreeId, ino: Ino) -> Self {
        Self((tree as u64) << Ino::BITS | ino as u64)
    }

    /// The tree that has the node's names or bytes.
    pub fn tree(self) -> TreeId {
        (self.0 >> Ino::BITS) as TreeId
    }

    pub fn ino(self) -> Ino {
        self.0 as Ino
    }

    /// Whether it is the directory that an archive shows as.
    fn is_submount_root(self) -> bool {
        self.tree() != TOP && self.ino() == ROOT
    }
}

/// The trees of one mount, joined. Any thread may call it.
pub struct Namespace {
    /// For the threads that it starts.
    this: Weak<Self>,
    top: Arc<Submount>,
    /// See [`Tree::is_volatile`], of the top tree.
    is_volatile: bool,
    nesting: Nesting,
    opener: Opener,
    /// Every archive that shows as a directory, or did and is still known to the kernel.
    submounts: RwLock<HashMap<TreeId, Arc<Submount>>>,
    last_tree: AtomicU32,
    opening_threads: Pool<Fifo>,
    open_archives: Mutex<OpenArchives>,
    /// How many archives count against [`crate::base::limits::MAX_DEEP_ARCHIVES`].
    deep_archives: AtomicU32,
    has_logged_deep_limit: AtomicBool,
    has_logged_depth: AtomicBool,
    /// The path of the first archive that shows as a file because of its depth, with the warning.
    first_too_deep: OnceLock<(Vec<u8>, Omission)>,
}

/// A node in a tree that is open, and that stays so while this lives.
struct Node {
    submount: Arc<Submount>,
    tree: Arc<dyn Tree>,
    ino: Ino,
}

impl Namespace {
    pub fn new(top: Arc<dyn Tree>, nesting: Nesting, opener: Opener) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            is_volatile: top.is_volatile(),
            top: Arc::new(Submount::top(top)),
            nesting,
            opener,
            submounts: RwLock::default(),
            last_tree: AtomicU32::new(TOP),
            opening_threads: Pool::new("open", opening::THREADS),
            open_archives: Mutex::default(),
            deep_archives: AtomicU32::new(0),
            has_logged_deep_limit: AtomicBool::new(false),
            has_logged_depth: AtomicBool::new(false),
            first_too_deep: OnceLock::new(),
        })
    }

    /// Whether anything in the mount changes without the kernel's knowledge.
    pub fn has_volatile_tree(&self) -> bool {
        self.is_volatile
    }

    /// Whether the names, attributes and bytes of `tree` change without the kernel's knowledge.
    pub fn is_volatile(&self, tree: TreeId) -> bool {
        let holds_top_files =
            |submount: Arc<Submount>| submount.depth == 1 && submount.held_files().is_some();
        self.is_volatile && (tree == TOP || self.submount(tree).is_ok_and(holds_top_files))
    }

    /// The tree that has a node's attributes. Those of a submount's root are its member's.
    pub fn tree_of_attributes(&self, node: NodeId) -> TreeId {
        if node.is_submount_root()
            && let Ok(submount) = self.submount(node.tree())
            && let Some(member) = &submount.member
        {
            return member.parent.id;
        }
        node.tree()
    }

    fn submount(&self, tree: TreeId) -> Result<Arc<Submount>> {
        if tree == TOP {
            return Ok(self.top.clone());
        }
        self.submounts.read().get(&tree).cloned().ok_or_else(|| Error::os(libc::ESTALE))
    }

    /// The node `ino` of a submount, which is opened if need be.
    fn node(&self, submount: Arc<Submount>, ino: Ino) -> Result<Node> {
        Ok(Node { tree: self.tree(&submount)?, submount, ino })
    }

    /// The node that has the names or the bytes of `node`.
    fn contents(&self, node: NodeId) -> Result<Node> {
        let submount = self.submount(node.tree())?;
        if node.is_submount_root()
            && let Some(member) = &submount.member
            && let Some(directory) = submount.replacement()
        {
            return self.node(member.parent.clone(), directory);
        }
        self.node(submount, node.ino())
    }

    /// The node that has the attributes of `node`.
    fn attributes(&self, node: NodeId) -> Result<Node> {
        let submount = self.submount(node.tree())?;
        match &submount.member {
            Some(member) if node.ino() == ROOT => {
                self.node(member.parent.clone(), submount.replacement().unwrap_or(member.ino))
            }
            _ => self.node(submount, node.ino()),
        }
    }

    /// Whether the archives in a submount show as directories.
    fn nests_in(&self, submount: &Submount) -> bool {
        submount.depth < self.nesting.depth && submount.held_files().is_none()
    }
}

impl Node {
    /// The number of another node of the same tree.
    fn id_of(&self, ino: Ino) -> NodeId {
        NodeId::new(self.submount.id, ino)
    }

    /// The attributes of what has `name` in this directory. It counts no lookup.
    fn stat_at(&self, name: &[u8]) -> Result<Stat> {
        self.tree.lookup(self.ino, name).inspect(|stat| self.tree.forget(stat.ino, 1))
    }
}
