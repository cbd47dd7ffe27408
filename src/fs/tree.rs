//! The inodes and the names that join them. It keeps itself consistent, and knows no rules.
//!
//! Nothing here recurses, as an archive decides how deep the tree is.

use std::collections::HashMap;
use std::ops::{Index, IndexMut, Range};

use super::content::{Content, Origin};
use super::directory::{Directory, Slot};
use super::node::{Body, Flags, Node, Place};
use super::{Ino, ROOT};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::format::{EntryId, Xattrs};

/// Nodes come in pages, so that growing never holds two copies of them.
const PAGE: usize = 4096;

#[derive(Default)]
pub struct Tree {
    /// By inode number. A node that is gone has a mode of 0.
    pages: Vec<Vec<Node>>,
    free: Vec<Ino>,
    /// The names of hard-linked nodes besides their first.
    more_places: HashMap<Ino, Vec<Place>>,
    pub xattrs: HashMap<Ino, Xattrs>,
    /// During a save, the numbers freed since it began. It is going to look their nodes up, so
    /// they are not used again yet.
    held_back: Option<Vec<Ino>>,
    /// Bytes in all files, and how many of them are in the journal.
    pub filled: u64,
    pub in_journal: u64,
}

impl Index<Ino> for Tree {
    type Output = Node;

    fn index(&self, ino: Ino) -> &Node {
        &self.pages[ino as usize / PAGE][ino as usize % PAGE]
    }
}

impl IndexMut<Ino> for Tree {
    fn index_mut(&mut self, ino: Ino) -> &mut Node {
        &mut self.pages[ino as usize / PAGE][ino as usize % PAGE]
    }
}

fn gone() -> Node {
    Node::new(Body::Special(0), 0, Timestamp::default())
}

impl Tree {
    pub fn new(time: Timestamp) -> Self {
        let mut tree = Self::default();
        tree.add(gone());
        tree.add(Node { links: 2, ..Self::implied_directory(time) });
        tree[ROOT].place.directory = ROOT;
        tree
    }

    pub fn implied_directory(time: Timestamp) -> Node {
        Node {
            flags: Flags::IMPLIED,
            ..Node::new(Body::Directory(Box::default()), libc::S_IFDIR | 0o755, time)
        }
    }

    /// One past the highest number.
    pub fn end(&self) -> Ino {
        self.pages.last().map_or(0, |last| (self.pages.len() - 1) * PAGE + last.len()) as Ino
    }

    pub fn count(&self) -> usize {
        self.end() as usize - 1 - self.free.len() - self.held_back.as_ref().map_or(0, Vec::len)
    }

    /// The nodes besides the root.
    pub fn entry_count(&self) -> usize {
        self.count() - 1
    }

    pub fn get(&self, ino: Ino) -> Result<&Node> {
        (ino < self.end())
            .then(|| &self[ino])
            .filter(|node| node.mode != 0)
            .ok_or_else(|| Error::os(libc::ESTALE))
    }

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

    pub fn resolve(&self, path: &[u8]) -> Option<Ino> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(ROOT, |directory, name| self.child(directory, name))
    }

    /// `ino` and the directories above it, without the root.
    pub fn lineage(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        std::iter::successors(Some(ino), |&ino| Some(self[ino].place.directory))
            .take_while(|&ino| ino != ROOT)
    }

    /// The first name of a node that has one.
    pub fn name(&self, ino: Ino) -> Option<&[u8]> {
        let Place { directory, cookie } = self[ino].place;
        Some(&self[directory].directory()?.from(cookie).next()?.name)
    }

    /// `None` if it has no name left.
    pub fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        self.get(ino).ok().filter(|node| node.links > 0)?;
        let mut names = self.lineage(ino).map(|ino| self.name(ino)).collect::<Option<Vec<_>>>()?;
        names.reverse();
        Some(names.join(&b'/'))
    }

    /// Visits every name with its path: in listing order, each directory before what it holds.
    pub fn walk(&self, visit: impl FnMut(&[u8], &Slot)) {
        self.walk_below(ROOT, visit);
    }

    /// The same for what is in `top`, with paths that start there.
    pub fn walk_below(&self, top: Ino, mut visit: impl FnMut(&[u8], &Slot)) {
        let listing = |ino: Ino| self[ino].directory().map(|directory| directory.from(0));
        let mut path = Vec::new();
        let mut open: Vec<_> = listing(top).map(|slots| (slots, 0)).into_iter().collect();
        while let Some((slots, prefix)) = open.last_mut() {
            let Some(slot) = slots.next() else {
                open.pop();
                continue;
            };
            path.truncate(*prefix);
            path.extend_from_slice(&slot.name);
            visit(&path, slot);
            path.push(b'/');
            open.extend(listing(slot.ino).map(|slots| (slots, path.len())));
        }
    }

    /// Adds a node with no name yet.
    pub fn add(&mut self, node: Node) -> Ino {
        // An archive's claims can add up to anything, and only the differences have to be right.
        self.filled = self.filled.wrapping_add(node.content().map_or(0, Content::filled));
        if let Some(ino) = self.free.pop() {
            self[ino] = node;
            return ino;
        }
        match self.pages.last_mut().filter(|page| page.len() < PAGE) {
            Some(page) => page.push(node),
            None => self.pages.push(vec![node]),
        }
        self.end() - 1
    }

    pub fn change_content(&mut self, ino: Ino, change: impl FnOnce(&mut Content)) {
        let Body::Data(content) = &mut self[ino].body else { return };
        let before = (content.filled(), content.in_journal());
        change(content);
        let after = (content.filled(), content.in_journal());
        self.filled = self.filled.wrapping_sub(before.0).wrapping_add(after.0);
        self.in_journal = self.in_journal - before.1 + after.1;
    }

    /// Gives `ino` a name that `directory` lacks.
    pub fn link(&mut self, directory: Ino, name: &[u8], ino: Ino, entry: Option<EntryId>) {
        let cookie = self.directory_mut(directory).add(name, ino, entry);
        self.gain_place(ino, Place { directory, cookie });
    }

    /// Takes a name away. The node stays, even if that was its last.
    pub fn unlink(&mut self, directory: Ino, name: &[u8]) -> Option<Slot> {
        let slot = self.directory_mut(directory).remove(name)?;
        self.lose_place(slot.ino, Place { directory, cookie: slot.cookie });
        Some(slot)
    }

    /// Makes an existing name stand for `ino`, and returns what it stood for.
    pub fn repoint(
        &mut self,
        directory: Ino,
        name: &[u8],
        ino: Ino,
        entry: Option<EntryId>,
    ) -> Option<(Ino, Option<EntryId>)> {
        let slot = self.directory_mut(directory).get_mut(name)?;
        let old = (std::mem::replace(&mut slot.ino, ino), std::mem::replace(&mut slot.entry, entry));
        let place = Place { directory, cookie: slot.cookie };
        self.lose_place(old.0, place);
        self.gain_place(ino, place);
        Some(old)
    }

    pub fn rename_within(&mut self, directory: Ino, name: &[u8], new_name: &[u8]) {
        self.directory_mut(directory).rename(name, new_name);
    }

    /// A directory that is moved has two places for a moment, and counts as having the newer one.
    fn gain_place(&mut self, ino: Ino, place: Place) {
        if let Some(directory) = self[ino].directory() {
            let subdirectories =
                || directory.from(0).filter(|slot| self[slot.ino].directory().is_some()).count() as u32;
            let links = if self[ino].links == 0 { 2 + subdirectories() } else { self[ino].links };
            (self[ino].links, self[ino].place) = (links, place);
            self[place.directory].links += 1;
            return;
        }
        self[ino].links += 1;
        match self[ino].links {
            1 => self[ino].place = place,
            _ => self.more_places.entry(ino).or_default().push(place),
        }
    }

    fn lose_place(&mut self, ino: Ino, place: Place) {
        if self[ino].directory().is_some() {
            self[place.directory].links -= 1;
            if self[ino].place == place {
                self[ino].links = 0;
            }
            return;
        }
        self[ino].links -= 1;
        let Some(mut others) = self.more_places.remove(&ino) else { return };
        match others.iter().rposition(|other| *other == place) {
            Some(index) => drop(others.swap_remove(index)),
            None => self[ino].place = others.pop().unwrap_or_default(),
        }
        if !others.is_empty() {
            self.more_places.insert(ino, others);
        }
    }

    /// Frees a node that has no name and that the kernel does not know. Returns whether it did.
    pub fn release(&mut self, ino: Ino) -> bool {
        let unused = self.get(ino).is_ok_and(|node| !node.is_in_use());
        if unused {
            self.change_content(ino, |content| *content = Content::EMPTY);
            self[ino] = gone();
            self.xattrs.remove(&ino);
            self.held_back.as_mut().unwrap_or(&mut self.free).push(ino);
        }
        unused
    }

    pub fn hold_numbers_back(&mut self) {
        self.held_back.get_or_insert_default();
    }

    pub fn let_numbers_go(&mut self) {
        self.free.extend(self.held_back.take().into_iter().flatten());
    }

    /// Orders a directory's names by `keys`, one for each.
    pub fn sort(&mut self, directory: Ino, keys: &[u64]) {
        for (ino, old, cookie) in self.directory_mut(directory).sort(keys) {
            let (old, new) = (Place { directory, cookie: old }, Place { directory, cookie });
            if self[ino].place == old {
                self[ino].place = new;
            } else if let Some(place) =
                self.more_places.get_mut(&ino).and_then(|all| all.iter_mut().find(|place| **place == old))
            {
                *place = new;
            }
        }
    }

    /// The journal's bytes that files use, in order.
    pub fn journal_ranges(&self) -> Vec<Range<u64>> {
        let contents =
            self.pages.iter().flatten().filter_map(Node::content).filter(|content| content.in_journal() > 0);
        let ranges = contents.flat_map(Content::all_extents).filter_map(|extent| match extent.origin {
            Some(Origin::Journal(position)) => Some(position..position + extent.len),
            _ => None,
        });
        let mut ranges: Vec<_> = ranges.collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges
    }
}
