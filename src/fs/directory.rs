//! A directory's names: in listing order, with a stable cookie for each, and found in constant time.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Ino;
use crate::format::EntryId;

/// No inode has this number.
const GONE: Ino = 0;

#[derive(Debug)]
pub struct Slot {
    pub name: Box<[u8]>,
    /// Grows along the listing, and stays when other names come and go.
    pub cookie: u64,
    pub ino: Ino,
    /// The entry that gave this name. It is kept up only while an archive is being loaded.
    pub entry: Option<EntryId>,
}

#[derive(Debug, Default)]
pub struct Directory {
    /// A removed name leaves a gap, until half are gaps.
    slots: Vec<Slot>,
    /// Indexes into `slots`.
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    cookies: u64,
}

impl Directory {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    fn position(&self, name: &[u8]) -> Option<usize> {
        let found = self.index.find(self.hasher.hash_one(name), |&at| *self.slots[at as usize].name == *name);
        found.map(|&at| at as usize)
    }

    pub fn get(&self, name: &[u8]) -> Option<&Slot> {
        self.position(name).map(|at| &self.slots[at])
    }

    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut Slot> {
        self.position(name).map(|at| &mut self.slots[at])
    }

    /// The names from the one with this cookie on.
    pub fn from(&self, cookie: u64) -> impl DoubleEndedIterator<Item = &Slot> {
        self.slots[self.slots.partition_point(|slot| slot.cookie < cookie)..]
            .iter()
            .filter(|slot| slot.ino != GONE)
    }

    /// Adds a name that the directory lacks, and returns its cookie.
    pub fn add(&mut self, name: &[u8], ino: Ino, entry: Option<EntryId>) -> u64 {
        self.cookies += 1;
        self.slots.push(Slot { name: name.into(), cookie: self.cookies, ino, entry });
        self.enter(self.slots.len() - 1);
        self.cookies
    }

    fn enter(&mut self, at: usize) {
        let hash = |at: &u32| self.hasher.hash_one(&*self.slots[*at as usize].name);
        self.index.insert_unique(hash(&(at as u32)), at as u32, hash);
    }

    fn leave(&mut self, name: &[u8]) -> Option<usize> {
        let found =
            self.index.find_entry(self.hasher.hash_one(name), |&at| *self.slots[at as usize].name == *name);
        Some(found.ok()?.remove().0 as usize)
    }

    /// Keeps the place in the listing, so that renaming while listing comes to an end.
    pub fn rename(&mut self, name: &[u8], new_name: &[u8]) {
        if let Some(at) = self.leave(name) {
            self.slots[at].name = new_name.into();
            self.enter(at);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Slot> {
        let at = self.leave(name)?;
        let gap = Slot { name: Box::default(), cookie: self.slots[at].cookie, ino: GONE, entry: None };
        let removed = std::mem::replace(&mut self.slots[at], gap);
        if self.slots.len() > 2 * self.len() {
            self.reindex();
        }
        Some(removed)
    }

    fn reindex(&mut self) {
        self.slots.retain(|slot| slot.ino != GONE);
        self.index = HashTable::with_capacity(self.slots.len());
        (0..self.slots.len()).for_each(|at| self.enter(at));
    }

    /// Puts the names in the order of `keys`, one for each. Returns each inode's old and new cookie.
    pub fn sort(&mut self, keys: &[u64]) -> Vec<(Ino, u64, u64)> {
        self.slots.shrink_to_fit();
        if keys.is_sorted() {
            return Vec::new();
        }
        let mut keyed: Vec<_> =
            keys.iter().zip(self.slots.drain(..).filter(|slot| slot.ino != GONE)).collect();
        keyed.sort_by_key(|(key, _)| **key);
        let mut moves = Vec::new();
        for (_, slot) in keyed {
            self.cookies += 1;
            moves.push((slot.ino, slot.cookie, self.cookies));
            self.slots.push(Slot { cookie: self.cookies, ..slot });
        }
        self.reindex();
        moves
    }
}
