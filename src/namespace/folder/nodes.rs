//! Inode numbers for real files.
//!
//! A name gets a node when it is first seen, and keeps it for as long as it leads to the same file. A node
//! lives while it has a name or the kernel knows it, and its number is never used again. Names of one
//! hard-linked file share a node, which is reached by the name that was seen last.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::sync::Arc;

use super::route::{FileId, Route};
use crate::base::error::{Error, Result};
use crate::fs::{Directory, Ino, ROOT};

/// The number of a name that has been listed, but not looked at yet. No node has it.
const UNSEEN: Ino = Ino::MAX;

/// The files that have been seen.
pub struct Nodes {
    root: Arc<File>,
    nodes: HashMap<Ino, Node>,
    /// The nodes of the files that have several names.
    hard_linked: HashMap<FileId, Ino>,
    last_ino: Ino,
}

/// One real file.
#[derive(Default)]
pub struct Node {
    pub parent: Ino,
    name: Box<[u8]>,
    /// `None` for the mount point of a filesystem that is not entered.
    pub id: Option<FileId>,
    /// How many entries of directories lead to it.
    names: u32,
    /// FUSE's lookup count.
    lookups: u64,
    /// While programs have it open: its descriptor, and how many they are.
    pub open: Option<(Arc<File>, u32)>,
    /// A directory's names, as they were last seen.
    entries: Option<Box<Directory>>,
}

impl Nodes {
    pub fn new(root: Arc<File>, id: FileId) -> Self {
        let node = Node { parent: ROOT, id: Some(id), names: 1, ..Node::default() };
        Self { root, nodes: HashMap::from([(ROOT, node)]), hard_linked: HashMap::new(), last_ino: ROOT }
    }

    pub fn get(&mut self, ino: Ino) -> Result<&mut Node> {
        self.nodes.get_mut(&ino).ok_or_else(|| Error::os(libc::ESTALE))
    }

    fn entries(&mut self, directory: Ino) -> Result<&mut Directory> {
        Ok(self.get(directory)?.entries.get_or_insert_default())
    }

    /// The way to a node. `None` for a mount point that is not entered.
    pub fn route(&mut self, mut ino: Ino) -> Result<Option<Route>> {
        let mut steps = Vec::new();
        while ino != ROOT {
            let node = self.get(ino)?;
            let Some(id) = node.id else { return Ok(None) };
            steps.push((node.name.clone(), id));
            ino = node.parent;
        }
        steps.reverse();
        Ok(Some(Route { root: self.root.clone(), steps }))
    }

    /// Notes that `name` leads to the file `id`, which has `links` names, and counts a lookup of its node.
    pub fn look_up(&mut self, directory: Ino, name: &[u8], id: Option<FileId>, links: u64) -> Result<Ino> {
        let old = self.entries(directory)?.get(name).map(|entry| entry.ino);
        let shared_id = id.filter(|id| links > 1 && !id.is_directory());
        let ino = match old.filter(|old| self.nodes.get(old).is_some_and(|node| node.id == id)) {
            Some(same) => same,
            None => {
                let ino = match shared_id.and_then(|id| self.hard_linked.get(&id)) {
                    Some(ino) => *ino,
                    None => self.add(id)?,
                };
                self.get(ino)?.names += 1;
                let entries = self.entries(directory)?;
                match entries.get_mut(name) {
                    Some(entry) => entry.ino = ino,
                    None => drop(entries.add(name, ino, None)),
                }
                self.unname(old);
                ino
            }
        };
        if let Some(id) = shared_id {
            self.hard_linked.entry(id).or_insert(ino);
        }
        let node = self.get(ino)?;
        node.lookups += 1;
        node.parent = directory;
        if *node.name != *name {
            node.name = name.into();
        }
        Ok(ino)
    }

    fn add(&mut self, id: Option<FileId>) -> Result<Ino> {
        if self.last_ino + 1 == UNSEEN {
            return Err(Error::os(libc::EOVERFLOW));
        }
        self.last_ino += 1;
        self.nodes.insert(self.last_ino, Node { id, ..Node::default() });
        Ok(self.last_ino)
    }

    pub fn forget(&mut self, ino: Ino, count: u64) {
        if let Ok(node) = self.get(ino) {
            node.lookups = node.lookups.saturating_sub(count);
            let orphans = self.drop_if_unused(ino);
            self.unname(orphans);
        }
    }

    /// Notes that `name` is gone.
    pub fn remove(&mut self, directory: Ino, name: &[u8]) {
        let removed = self.entries(directory).ok().and_then(|entries| entries.remove(name));
        self.unname(removed.map(|entry| entry.ino));
    }

    /// Notes that a directory now has exactly these names. Those that it had keep their cookies.
    pub fn set_names(&mut self, directory: Ino, names: &[Vec<u8>]) -> Result<()> {
        let entries = self.entries(directory)?;
        let present: HashSet<&[u8]> = names.iter().map(Vec::as_slice).collect();
        let gone = entries.iter_from(0).filter(|entry| !present.contains(&*entry.name));
        let gone: Vec<_> = gone.map(|entry| entry.name.clone()).collect();
        for name in names {
            if entries.get(name).is_none() {
                entries.add(name, UNSEEN, None);
            }
        }
        for name in gone {
            self.remove(directory, &name);
        }
        Ok(())
    }

    /// The first name of a directory behind `cookie`, with its own cookie.
    pub fn name_after(&mut self, directory: Ino, cookie: u64) -> Result<Option<(Box<[u8]>, u64)>> {
        let next = self.entries(directory)?.iter_from(cookie.saturating_add(1)).next();
        Ok(next.map(|entry| (entry.name.clone(), entry.cookie)))
    }

    /// Takes a name from each of these nodes, and drops all that are then out of use.
    fn unname(&mut self, nodes: impl IntoIterator<Item = Ino>) {
        let mut pending: Vec<Ino> = nodes.into_iter().collect();
        while let Some(ino) = pending.pop() {
            if let Ok(node) = self.get(ino) {
                node.names -= 1;
                pending.extend(self.drop_if_unused(ino));
            }
        }
    }

    /// Drops a node that has no name and that the kernel has forgotten. Returns those that it had names for.
    fn drop_if_unused(&mut self, ino: Ino) -> Vec<Ino> {
        let is_unused = self.nodes.get(&ino).is_some_and(|node| node.names == 0 && node.lookups == 0);
        let Some(node) = is_unused.then(|| self.nodes.remove(&ino)).flatten() else { return Vec::new() };
        if let Some(id) = node.id.filter(|id| self.hard_linked.get(id) == Some(&ino)) {
            self.hard_linked.remove(&id);
        }
        node.entries.iter().flat_map(|entries| entries.iter_from(0)).map(|entry| entry.ino).collect()
    }
}
