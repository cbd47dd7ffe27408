//! Finds the paths of a whole archive in its view, one after the other.

use super::View;
use crate::base::error::{Error, Result};
use crate::format::{EntryId, Item, Kind};
use crate::fs::content::Content;
use crate::fs::node::Node;
use crate::fs::tree::Tree;
use crate::fs::{Ino, ROOT};

/// Looks paths up, and remembers the directory of the last, as the next one is most likely in it too.
pub struct Finder<'a> {
    tree: &'a Tree,
    /// The directory part of the last path, and its node if it has one.
    directory: (Vec<u8>, Option<Ino>),
}

/// What a path leads to.
#[derive(Clone, Copy)]
pub(in crate::fs) struct Found {
    pub ino: Ino,
    /// The entry that gave the name. It is not the node's own if it is a hard link.
    pub entry: Option<EntryId>,
}

impl<'a> Finder<'a> {
    pub(super) fn new(view: &'a View) -> Self {
        Self { tree: &view.tree, directory: (Vec::new(), Some(ROOT)) }
    }

    /// Looks up `path`, which is empty for the root.
    pub(in crate::fs) fn find(&mut self, path: &[u8]) -> Option<Found> {
        let (above, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
        if above != self.directory.0 {
            self.directory = (above.into(), self.tree.resolve(above));
        }
        let directory = self.directory.1?;
        if name.is_empty() {
            return Some(Found { ino: directory, entry: self.tree[directory].entry });
        }
        let dirent = self.tree[directory].directory()?.get(name)?;
        Some(Found { ino: dirent.ino, entry: dirent.entry.or(self.tree[dirent.ino].entry) })
    }

    /// The node at `path`.
    pub(in crate::fs) fn node(&mut self, path: &[u8]) -> Option<&'a Node> {
        Some(&self.tree[self.find(path)?.ino])
    }

    /// The entry that gives the file or directory at `path` its metadata.
    pub fn entry_at(&mut self, path: &[u8]) -> Option<EntryId> {
        self.node(path)?.entry
    }

    /// Finds `item`, which must be there as that kind of file. Returns its content, if it has its own.
    pub fn content_of(&mut self, item: &Item) -> Result<Option<&'a Content>> {
        let ino = self.find(&item.path).ok_or_else(|| Error::damaged("it is missing"))?.ino;
        match &item.kind {
            Kind::HardLink(target) if self.tree.resolve(target) == Some(ino) => Ok(None),
            kind if *kind == self.tree[ino].kind() => Ok(self.tree[ino].content()),
            _ => Err(Error::damaged("it is another kind of file")),
        }
    }
}
