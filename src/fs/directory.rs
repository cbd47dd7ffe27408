//! A directory's names: in listing order, with a stable cookie for each, and found in constant time.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Ino;
use crate::format::EntryId;

/// The inode number of a removed directory entry. No node has it.
const TOMBSTONE: Ino = 0;

/// A directory entry: one name, and the node that it leads to.
#[derive(Debug)]
pub struct DirEntry {
    pub name: Box<[u8]>,
    /// Its `readdir` offset. Cookies grow along the listing, and stay when other names come and go.
    pub cookie: u64,
    pub ino: Ino,
    /// The archive's entry that gave this name. It is kept up only while an archive is being loaded.
    pub entry: Option<EntryId>,
}

/// The entries of one directory, as a list with a hash index by name.
#[derive(Debug, Default)]
pub struct Directory {
    /// The listing, sorted by cookie. A removed name leaves a tombstone, until half are tombstones.
    dirents: Vec<DirEntry>,
    /// The index into `dirents` of each name.
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// The highest cookie given out so far.
    last_cookie: u64,
}

impl Directory {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    fn position(&self, name: &[u8]) -> Option<usize> {
        let found =
            self.index.find(self.hasher.hash_one(name), |&at| *self.dirents[at as usize].name == *name);
        found.map(|&at| at as usize)
    }

    pub fn get(&self, name: &[u8]) -> Option<&DirEntry> {
        self.position(name).map(|at| &self.dirents[at])
    }

    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut DirEntry> {
        self.position(name).map(|at| &mut self.dirents[at])
    }

    /// The names from the one with this cookie on.
    pub fn iter_from(&self, cookie: u64) -> impl DoubleEndedIterator<Item = &DirEntry> {
        self.dirents[self.dirents.partition_point(|dirent| dirent.cookie < cookie)..]
            .iter()
            .filter(|dirent| dirent.ino != TOMBSTONE)
    }

    /// Adds a name that the directory lacks, and returns its cookie.
    pub fn add(&mut self, name: &[u8], ino: Ino, entry: Option<EntryId>) -> u64 {
        self.last_cookie += 1;
        self.dirents.push(DirEntry { name: name.into(), cookie: self.last_cookie, ino, entry });
        self.index_insert(self.dirents.len() - 1);
        self.last_cookie
    }

    /// Adds `dirents[at]` to the hash index.
    fn index_insert(&mut self, at: usize) {
        let hash = |at: &u32| self.hasher.hash_one(&*self.dirents[*at as usize].name);
        self.index.insert_unique(hash(&(at as u32)), at as u32, hash);
    }

    /// Takes `name` out of the hash index, and returns where it is in the listing.
    fn index_remove(&mut self, name: &[u8]) -> Option<usize> {
        let found =
            self.index.find_entry(self.hasher.hash_one(name), |&at| *self.dirents[at as usize].name == *name);
        Some(found.ok()?.remove().0 as usize)
    }

    /// Changes a name. It keeps its place in the listing, so that renaming while listing comes to an end.
    pub fn rename(&mut self, name: &[u8], new_name: &[u8]) {
        if let Some(at) = self.index_remove(name) {
            self.dirents[at].name = new_name.into();
            self.index_insert(at);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<DirEntry> {
        let at = self.index_remove(name)?;
        let gap =
            DirEntry { name: Box::default(), cookie: self.dirents[at].cookie, ino: TOMBSTONE, entry: None };
        let removed = std::mem::replace(&mut self.dirents[at], gap);
        if self.dirents.len() > 2 * self.len() {
            self.reindex();
        }
        Some(removed)
    }

    /// Drops the tombstones, and builds the hash index anew.
    fn reindex(&mut self) {
        self.dirents.retain(|dirent| dirent.ino != TOMBSTONE);
        self.index = HashTable::with_capacity(self.dirents.len());
        for at in 0..self.dirents.len() {
            self.index_insert(at);
        }
    }

    /// Puts the names in the order of `keys`, one for each. Returns each inode's old and new cookie.
    pub fn sort(&mut self, keys: &[u64]) -> Vec<(Ino, u64, u64)> {
        self.dirents.shrink_to_fit();
        if keys.is_sorted() {
            return Vec::new();
        }
        let mut keyed: Vec<_> =
            keys.iter().zip(self.dirents.drain(..).filter(|dirent| dirent.ino != TOMBSTONE)).collect();
        keyed.sort_by_key(|(key, _)| **key);
        let mut moves = Vec::new();
        for (_, dirent) in keyed {
            self.last_cookie += 1;
            moves.push((dirent.ino, dirent.cookie, self.last_cookie));
            self.dirents.push(DirEntry { cookie: self.last_cookie, ..dirent });
        }
        self.reindex();
        moves
    }
}
