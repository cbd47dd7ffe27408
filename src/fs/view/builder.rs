//! Adds an archive's entries to a tree one by one, and settles which of them gets a contested name.

use std::borrow::Cow;
use std::collections::HashMap;

use super::names::{check_path_limits, safe_name, safe_names, with_suffix};
use super::order::list_in_reading_order;
use super::{Displaced, EntryDefaults, View, WORKING_BYTES};
use crate::base::error::Result;
use crate::base::limits;
use crate::base::memory::check_available;
use crate::base::text::grouped;
use crate::format::{Archive, Data, Entry, EntryId, Kind};
use crate::fs::node::{Body, Flags, Node, UNKNOWN_ID};
use crate::fs::tree::Tree;
use crate::fs::{Ino, ROOT};

/// How much the tree may grow between two checks of the free memory.
///
/// A few bytes can list millions of entries. The checks make that an error, before an allocation aborts or
/// the kernel has to kill something.
const MEMORY_CHECK_INTERVAL: usize = 4 << 20;
/// An upper bound on the memory that a node and its name take.
const NODE_BYTES: usize = 512;
/// What the tables that double as they grow may take at once, for each entry in them.
const GROWTH_BYTES: usize = 64;

/// A view in the making.
struct Builder<'a> {
    view: View,
    defaults: &'a EntryDefaults,
    /// Whether a later entry shadows an earlier one of its path, and does not clash with it.
    last_wins: bool,
    /// The entries whose name was taken. They get another at the end.
    clashing: Vec<Displaced>,
    /// The stored directory part of the last path, as most entries share it with the one before.
    last_directory: (Vec<u8>, Ino),
    /// How many entries have been added, which is the id of the next.
    count: EntryId,
    /// The total length of the implied directories' paths. It is limited, as a short path can imply
    /// thousands of directories, and a save holds the path of each.
    implied_bytes: usize,
    /// About how much the tree has grown since the last check of the free memory.
    unchecked_bytes: usize,
}

/// Builds the view of `archive`.
pub fn build(archive: &Archive, defaults: &EntryDefaults) -> Result<View> {
    let view = View { listing: archive.reader.hold_listing()?, ..View::empty(defaults) };
    let last_wins = archive.kind.capabilities().last_name_wins;
    let mut builder = Builder {
        view,
        defaults,
        last_wins,
        clashing: Vec::new(),
        last_directory: (Vec::new(), ROOT),
        count: 0,
        implied_bytes: 0,
        unchecked_bytes: 0,
    };
    archive.reader.entries(&mut |entry| {
        builder.add(entry)?;
        // Implied directories count too.
        limits::check_entries(builder.view.tree.entry_count() as u64)
    })?;
    builder.rename_clashing()?;
    list_in_reading_order(&mut builder.view.tree)?;
    Ok(builder.view)
}

impl Builder<'_> {
    /// Adds the archive's next entry.
    fn add(&mut self, mut entry: Entry) -> Result<()> {
        let id = self.count;
        self.count += 1;
        limits::check_entries(self.count.into())?;
        let path = std::mem::take(&mut entry.path);
        let nodes = self.view.tree.count();
        let (directory, name) = self.resolve_parent(&path)?;
        let implied = self.view.tree.count() - nodes;
        self.check_memory((1 + implied) * NODE_BYTES + path.len() + heap_size(&entry))?;
        if entry.kind == Kind::Directory {
            self.add_directory(directory, name.map(Cow::into_owned), entry, id);
            return Ok(());
        }
        let name = name.unwrap_or_else(|| self.defaults.nameless.clone().into());
        let target = self.link_target(&entry, id);
        if target.is_none() && matches!(entry.kind, Kind::HardLink(_)) {
            self.view.dangling.push(path.clone());
        }
        let ino = target.unwrap_or_else(|| self.add_node(entry, id));
        let tree = &mut self.view.tree;
        match tree.child(directory, &name) {
            None => tree.link(directory, &name, ino, Some(id)),
            Some(holder) if self.last_wins && tree[holder].directory().is_none() => {
                if let Some((ino, Some(entry))) = tree.relink(directory, &name, ino, Some(id)) {
                    self.view.shadowed.push(Displaced { entry, ino, directory, name: name.into() });
                }
            }
            Some(_) => self.clashing.push(Displaced { entry: id, ino, directory, name: name.into() }),
        }
        Ok(())
    }

    /// Notes that the tree grows by `bytes`, and makes sure now and then that there is memory to go on.
    fn check_memory(&mut self, bytes: usize) -> Result<()> {
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes < MEMORY_CHECK_INTERVAL {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        let entries = self.view.tree.count().max(self.count as usize);
        let needed = bytes + 2 * MEMORY_CHECK_INTERVAL + entries * GROWTH_BYTES;
        check_available(format_args!("more than {} entries", grouped(entries as u64)), needed as u64)
    }

    /// The directory that a stored path leads into, made if need be, and the name in it.
    fn resolve_parent<'p>(&mut self, path: &'p [u8]) -> Result<(Ino, Option<Cow<'p, [u8]>>)> {
        let split = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
        let (above, last) = path.split_at(split);
        let is_plain = !matches!(last, b"" | b"." | b"..") && path.len() <= limits::MAX_PATH_LENGTH;
        if is_plain && above == self.last_directory.0 {
            return Ok((self.last_directory.1, Some(safe_name(last))));
        }
        let mut names = safe_names(path);
        let name = names.pop();
        check_path_limits(path, names.len())?;
        let first_new = self.view.tree.end();
        let mut directory = ROOT;
        let mut length = 0;
        for name in &names {
            directory = self.ensure_directory(directory, name, false);
            length += name.len() + 1;
            if directory >= first_new {
                self.implied_bytes += length;
            }
        }
        limits::check_size(
            "the list of the paths of its folders",
            self.implied_bytes as u64,
            limits::MAX_LISTING_SIZE as u64,
        )?;
        if is_plain {
            self.last_directory = (above.into(), directory);
        }
        Ok((directory, name))
    }

    /// The directory `name` in `directory`, which is made if need be. `is_entry` is false if it is implied.
    ///
    /// It displaces a file of that name, since the paths of others depend on it.
    fn ensure_directory(&mut self, directory: Ino, name: &[u8], is_entry: bool) -> Ino {
        let tree = &mut self.view.tree;
        if let Some(ino) = tree.child(directory, name).filter(|ino| tree[*ino].directory().is_some()) {
            return ino;
        }
        if let Some(dirent) = tree.unlink(directory, name)
            && let Some(entry) = dirent.entry
        {
            let displaced = Displaced { entry, ino: dirent.ino, directory, name: name.into() };
            if self.last_wins && is_entry {
                self.view.shadowed.push(displaced);
            } else {
                self.clashing.push(displaced);
            }
        }
        let ino = tree.add(Tree::implied_directory(self.defaults.time));
        tree.link(directory, name, ino, None);
        ino
    }

    /// Adds a directory's entry, which shadows any earlier one. With no `name`, it is the root's.
    fn add_directory(&mut self, directory: Ino, name: Option<Vec<u8>>, entry: Entry, id: EntryId) {
        let ino = name.as_ref().map_or(ROOT, |name| self.ensure_directory(directory, name, true));
        if let Some(earlier) = self.view.tree[ino].entry {
            self.view.shadowed.push(Displaced {
                entry: earlier,
                ino,
                directory,
                name: name.unwrap_or_default(),
            });
        }
        self.view.tree[ino].flags.remove(Flags::IMPLIED);
        self.set_metadata(ino, entry, id, libc::S_IFDIR, 0o755);
    }

    /// The node that `entry` names, if it is a hard link to a file that came before it.
    fn link_target(&mut self, entry: &Entry, id: EntryId) -> Option<Ino> {
        let Kind::HardLink(target) = &entry.kind else { return None };
        let tree = &self.view.tree;
        let mut names = safe_names(target);
        let name = names.pop()?;
        let directory = names.iter().try_fold(ROOT, |directory, name| tree.child(directory, name))?;
        let dirent = tree[directory]
            .directory()?
            .get(&name)
            .filter(|dirent| tree[dirent.ino].directory().is_none())?;
        self.view.link_targets.insert(id, dirent.entry?);
        Some(dirent.ino)
    }

    /// Makes the node of an entry that is not a directory, with no name yet.
    fn add_node(&mut self, mut entry: Entry, id: EntryId) -> Ino {
        let data = Body::Data(std::mem::replace(&mut entry.data, Data::EMPTY).into());
        let (body, file_type, default_mode) = match entry.kind {
            Kind::Symlink => (data, libc::S_IFLNK, 0o777),
            Kind::Fifo => (Body::Special(0), libc::S_IFIFO, 0o644),
            Kind::Socket => (Body::Special(0), libc::S_IFSOCK, 0o644),
            Kind::CharDevice { major, minor } => {
                (Body::Special(libc::makedev(major, minor)), libc::S_IFCHR, 0o644)
            }
            Kind::BlockDevice { major, minor } => {
                (Body::Special(libc::makedev(major, minor)), libc::S_IFBLK, 0o644)
            }
            Kind::File | Kind::HardLink(_) | Kind::Directory => (data, libc::S_IFREG, 0o644),
        };
        let ino = self.view.tree.add(Node::new(body, file_type, self.defaults.time));
        self.set_metadata(ino, entry, id, file_type, default_mode);
        ino
    }

    /// Gives the node `ino` the metadata of `entry`, or defaults where that has none.
    fn set_metadata(&mut self, ino: Ino, entry: Entry, id: EntryId, file_type: u32, default_mode: u32) {
        let node = &mut self.view.tree[ino];
        let metadata = entry.metadata;
        node.entry = Some(id);
        node.mode = (file_type | metadata.mode.unwrap_or(default_mode) & 0o7777) as u16;
        node.uid = metadata.uid.unwrap_or(UNKNOWN_ID);
        node.gid = metadata.gid.unwrap_or(UNKNOWN_ID);
        node.modified = metadata.modified.unwrap_or(self.defaults.time);
        node.accessed = metadata.accessed.unwrap_or(node.modified);
        node.changed = node.modified;
        if !metadata.xattrs.is_empty() {
            self.view.tree.xattrs.insert(ino, metadata.xattrs);
        }
    }

    /// Gives each clashing entry a free name, with a number before its extension.
    ///
    /// This comes last, so that a made-up name never takes a stored one.
    fn rename_clashing(&mut self) -> Result<()> {
        let needed: usize = self.clashing.iter().map(|clash| WORKING_BYTES + 2 * clash.name.len()).sum();
        check_available("the entries that share a name", needed as u64)?;
        let mut tried: HashMap<(Ino, Vec<u8>), (EntryId, u32)> = HashMap::new();
        self.clashing.sort_by_key(|clash| clash.entry);
        for Displaced { entry, ino, directory, name } in self.clashing.drain(..) {
            let (first, number) = tried.entry((directory, name.clone())).or_insert((entry, 0));
            let unique = loop {
                *number += 1;
                let candidate = with_suffix(&name, format!(" ({number})").as_bytes());
                if self.view.tree.child(directory, &candidate).is_none() {
                    break candidate;
                }
            };
            self.view.tree.link(directory, &unique, ino, Some(entry));
            self.view.renamed.insert(entry, *first);
        }
        Ok(())
    }
}

/// An upper bound on the memory that the tree keeps for an entry outside its node.
fn heap_size(entry: &Entry) -> usize {
    let data = match &entry.data {
        Data::Stored(_) => 0,
        Data::Sparse { spans, .. } => spans.len() * GROWTH_BYTES,
        Data::Inline(bytes) => bytes.len(),
    };
    let xattrs = entry.metadata.xattrs.iter().map(|(name, value)| WORKING_BYTES + name.len() + value.len());
    data + xattrs.sum::<usize>()
}
