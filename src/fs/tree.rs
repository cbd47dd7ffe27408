//! The nodes and the names that join them. It keeps link counts, back references and totals consistent, and
//! leaves what POSIX allows to [`super::rules`].
//!
//! Nothing here recurses, as an archive decides how deep the tree is.

use std::collections::HashMap;
use std::ops::{Index, IndexMut, Range};

use super::content::Content;
use super::directory::{DirEntry, Directory};
use super::node::{BackRef, Body, Flags, Node};
use super::{Ino, ROOT};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::format::{EntryId, Xattrs};

/// Nodes are allocated in slabs of this many, so that growing never holds two copies of them.
const SLAB_LEN: usize = 4096;

/// The inode table. Indexing it skips the check that [`Tree::get`] makes.
#[derive(Default)]
pub struct Tree {
    /// The nodes by inode number. One that is free has a mode of 0.
    slabs: Vec<Vec<Node>>,
    /// The inode numbers that can be used again.
    free: Vec<Ino>,
    /// The back references of hard-linked nodes besides their first.
    extra_backrefs: HashMap<Ino, Vec<BackRef>>,
    /// The extended attributes of the few nodes that have any.
    pub xattrs: HashMap<Ino, Xattrs>,
    /// During a save, the numbers freed since it began. It is going to look their nodes up, so
    /// they are not used again yet.
    deferred_free: Option<Vec<Ino>>,
    /// The bytes in all files, without holes.
    pub allocated: u64,
    /// How many of those are in the journal.
    pub in_journal: u64,
}

impl Index<Ino> for Tree {
    type Output = Node;

    fn index(&self, ino: Ino) -> &Node {
        &self.slabs[ino as usize / SLAB_LEN][ino as usize % SLAB_LEN]
    }
}

impl IndexMut<Ino> for Tree {
    fn index_mut(&mut self, ino: Ino) -> &mut Node {
        &mut self.slabs[ino as usize / SLAB_LEN][ino as usize % SLAB_LEN]
    }
}

/// What fills the table at an inode number that is not in use.
fn free_node() -> Node {
    Node::new(Body::Special(0), 0, Timestamp::default())
}

impl Tree {
    /// A tree with only the root, whose times are `time`.
    pub fn new(time: Timestamp) -> Self {
        let mut tree = Self::default();
        tree.add(free_node());
        tree.add(Node { links: 2, ..Self::implied_directory(time) });
        tree[ROOT].backref.directory = ROOT;
        tree
    }

    /// A directory that has no entry in the archive, and exists for the paths below it.
    pub fn implied_directory(time: Timestamp) -> Node {
        Node {
            flags: Flags::IMPLIED,
            ..Node::new(Body::Directory(Box::default()), libc::S_IFDIR | 0o755, time)
        }
    }

    /// One past the highest inode number.
    pub fn end(&self) -> Ino {
        self.slabs.last().map_or(0, |last| (self.slabs.len() - 1) * SLAB_LEN + last.len()) as Ino
    }

    /// How many nodes there are, with the root.
    pub fn count(&self) -> usize {
        self.end() as usize - 1 - self.free.len() - self.deferred_free.as_ref().map_or(0, Vec::len)
    }

    /// How many nodes there are besides the root, which is what the limit on entries counts.
    pub fn entry_count(&self) -> usize {
        self.count() - 1
    }

    /// The node `ino`, or `ESTALE` if there is none.
    pub fn get(&self, ino: Ino) -> Result<&Node> {
        if ino < self.end() && self[ino].mode != 0 { Ok(&self[ino]) } else { Err(Error::os(libc::ESTALE)) }
    }

    /// The directory `ino`, or `ENOTDIR` if it is another kind of node.
    pub fn directory(&self, ino: Ino) -> Result<&Directory> {
        self.get(ino)?.directory().ok_or_else(|| Error::os(libc::ENOTDIR))
    }

    fn directory_mut(&mut self, ino: Ino) -> &mut Directory {
        match &mut self[ino].body {
            Body::Directory(directory) => directory,
            _ => unreachable!("inode {ino} was checked to be a folder"),
        }
    }

    pub fn child(&self, directory: Ino, name: &[u8]) -> Option<Ino> {
        Some(self[directory].directory()?.get(name)?.ino)
    }

    /// The node at `path` from the root. It follows no symbolic link.
    pub fn resolve(&self, path: &[u8]) -> Option<Ino> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(ROOT, |directory, name| self.child(directory, name))
    }

    /// `ino` and the directories above it, without the root.
    pub fn ancestors(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        std::iter::successors(Some(ino), |&ino| Some(self[ino].backref.directory))
            .take_while(|&ino| ino != ROOT)
    }

    /// The first name of a node that has one.
    pub fn name(&self, ino: Ino) -> Option<&[u8]> {
        let BackRef { directory, cookie } = self[ino].backref;
        Some(&self[directory].directory()?.iter_from(cookie).next()?.name)
    }

    /// The path of a node's first name from the root, or `None` if it has no name left.
    pub fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        if self.get(ino).ok()?.links == 0 {
            return None;
        }
        let mut names = self.ancestors(ino).map(|ino| self.name(ino)).collect::<Option<Vec<_>>>()?;
        names.reverse();
        Some(names.join(&b'/'))
    }

    /// Visits every name with its path: in listing order, each directory before what it holds.
    pub fn walk(&self, visit: impl FnMut(&[u8], &DirEntry)) {
        self.walk_below(ROOT, visit);
    }

    /// As [`Self::walk`] for what is in `top`, with paths that start there.
    pub fn walk_below(&self, top: Ino, mut visit: impl FnMut(&[u8], &DirEntry)) {
        let listing = |ino: Ino| self[ino].directory().map(|directory| directory.iter_from(0));
        let mut path = Vec::new();
        let mut open: Vec<_> = listing(top).map(|dirents| (dirents, 0)).into_iter().collect();
        while let Some((dirents, prefix)) = open.last_mut() {
            let Some(dirent) = dirents.next() else {
                open.pop();
                continue;
            };
            path.truncate(*prefix);
            path.extend_from_slice(&dirent.name);
            visit(&path, dirent);
            path.push(b'/');
            if let Some(dirents) = listing(dirent.ino) {
                open.push((dirents, path.len()));
            }
        }
    }

    /// Adds a node with no name yet.
    pub fn add(&mut self, node: Node) -> Ino {
        // An archive's claims can add up to anything, and only the differences have to be right.
        self.allocated = self.allocated.wrapping_add(node.content().map_or(0, Content::allocated));
        if let Some(ino) = self.free.pop() {
            self[ino] = node;
            return ino;
        }
        match self.slabs.last_mut().filter(|slab| slab.len() < SLAB_LEN) {
            Some(slab) => slab.push(node),
            None => self.slabs.push(vec![node]),
        }
        self.end() - 1
    }

    /// Runs `change` on the content of `ino`, if it has any, and keeps the tree's totals right.
    pub fn change_content(&mut self, ino: Ino, change: impl FnOnce(&mut Content)) {
        let Body::Data(content) = &mut self[ino].body else { return };
        let before = (content.allocated(), content.in_journal());
        change(content);
        let after = (content.allocated(), content.in_journal());
        self.allocated = self.allocated.wrapping_sub(before.0).wrapping_add(after.0);
        self.in_journal = self.in_journal - before.1 + after.1;
    }

    /// Gives `ino` a name that `directory` lacks.
    pub fn link(&mut self, directory: Ino, name: &[u8], ino: Ino, entry: Option<EntryId>) {
        let cookie = self.directory_mut(directory).add(name, ino, entry);
        self.add_backref(ino, BackRef { directory, cookie });
    }

    /// Takes a name away. The node stays, even if that was its last.
    pub fn unlink(&mut self, directory: Ino, name: &[u8]) -> Option<DirEntry> {
        let dirent = self.directory_mut(directory).remove(name)?;
        self.remove_backref(dirent.ino, BackRef { directory, cookie: dirent.cookie });
        Some(dirent)
    }

    /// Makes an existing name lead to `ino`, and returns the node and the entry that it had.
    pub fn relink(
        &mut self,
        directory: Ino,
        name: &[u8],
        ino: Ino,
        entry: Option<EntryId>,
    ) -> Option<(Ino, Option<EntryId>)> {
        let dirent = self.directory_mut(directory).get_mut(name)?;
        let old = (std::mem::replace(&mut dirent.ino, ino), std::mem::replace(&mut dirent.entry, entry));
        let backref = BackRef { directory, cookie: dirent.cookie };
        self.remove_backref(old.0, backref);
        self.add_backref(ino, backref);
        Some(old)
    }

    /// Changes a name to one that its directory lacks.
    pub fn rename_within(&mut self, directory: Ino, name: &[u8], new_name: &[u8]) {
        self.directory_mut(directory).rename(name, new_name);
    }

    /// Counts a new name of `ino`.
    ///
    /// A directory that is moved has two names for a moment, and counts as having the newer one.
    fn add_backref(&mut self, ino: Ino, backref: BackRef) {
        if let Some(directory) = self[ino].directory() {
            let subdirectories = || {
                directory.iter_from(0).filter(|dirent| self[dirent.ino].directory().is_some()).count() as u32
            };
            let links = if self[ino].links == 0 { 2 + subdirectories() } else { self[ino].links };
            self[ino].links = links;
            self[ino].backref = backref;
            self[backref.directory].links += 1;
            return;
        }
        self[ino].links += 1;
        match self[ino].links {
            1 => self[ino].backref = backref,
            _ => self.extra_backrefs.entry(ino).or_default().push(backref),
        }
    }

    /// Stops counting a name of `ino`. If that was its first, another takes its place.
    fn remove_backref(&mut self, ino: Ino, backref: BackRef) {
        if self[ino].directory().is_some() {
            self[backref.directory].links -= 1;
            if self[ino].backref == backref {
                self[ino].links = 0;
            }
            return;
        }
        self[ino].links -= 1;
        let Some(mut others) = self.extra_backrefs.remove(&ino) else { return };
        match others.iter().rposition(|other| *other == backref) {
            Some(index) => drop(others.swap_remove(index)),
            None => self[ino].backref = others.pop().unwrap_or_default(),
        }
        if !others.is_empty() {
            self.extra_backrefs.insert(ino, others);
        }
    }

    /// Frees a node that has no name and that the kernel does not know. Returns whether it did.
    pub fn release(&mut self, ino: Ino) -> bool {
        let unused = self.get(ino).is_ok_and(|node| !node.is_in_use());
        if unused {
            self.change_content(ino, |content| *content = Content::EMPTY);
            self[ino] = free_node();
            self.xattrs.remove(&ino);
            self.deferred_free.as_mut().unwrap_or(&mut self.free).push(ino);
        }
        unused
    }

    /// Keeps the inode numbers that are freed from now on out of use, until [`Self::resume_ino_reuse`].
    pub fn suspend_ino_reuse(&mut self) {
        self.deferred_free.get_or_insert_default();
    }

    /// Lets new nodes have the numbers that [`Self::suspend_ino_reuse`] kept out of use.
    pub fn resume_ino_reuse(&mut self) {
        self.free.extend(self.deferred_free.take().into_iter().flatten());
    }

    /// Orders a directory's names by `keys`, one for each.
    pub fn sort(&mut self, directory: Ino, keys: &[u64]) {
        for (ino, old, cookie) in self.directory_mut(directory).sort(keys) {
            let (old, new) = (BackRef { directory, cookie: old }, BackRef { directory, cookie });
            if self[ino].backref == old {
                self[ino].backref = new;
            } else if let Some(backref) = self
                .extra_backrefs
                .get_mut(&ino)
                .and_then(|all| all.iter_mut().find(|backref| **backref == old))
            {
                *backref = new;
            }
        }
    }

    /// The live ranges of the journal's data file, which files still use.
    pub fn journal_ranges(&self) -> Vec<Range<u64>> {
        let contents =
            self.slabs.iter().flatten().filter_map(Node::content).filter(|content| content.in_journal() > 0);
        contents.flat_map(Content::journal_ranges).collect()
    }
}
