//! Builds the tree that an archive's entries show as: inside the mount, and each reachable.
//!
//! Journals name files by these paths, so the rules here are part of the journal's format.

use std::borrow::Cow;
use std::collections::HashMap;

use super::content::Content;
use super::node::{Body, Flags, NOBODY, Node};
use super::tree::Tree;
use super::{Ino, ROOT};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::memory::check_available;
use crate::base::text::{Escaped, grouped};
use crate::base::time::Timestamp;
use crate::format::{Archive, Data, Entry, EntryId, Item, Kind};

/// A few bytes can list millions of entries. Checking the free memory whenever the tree has grown by
/// this much makes that an error, before an allocation aborts or the kernel has to kill something.
const MEMORY_CHECK_INTERVAL: usize = 4 << 20;
/// More than a node and its name take.
const NODE_BYTES: usize = 512;
/// What the tables that double as they grow may take at once, for each entry in them.
const GROWTH_BYTES: usize = 64;
/// What sorting a directory or naming the clashing takes, for each name.
const WORKING_BYTES: usize = 192;

pub struct View {
    pub(super) tree: Tree,
    /// Entries that a later one of the same path hides.
    pub(super) shadowed: Vec<Displaced>,
    /// Entries whose name was taken, so that they show under another, each with the first that
    /// wanted the same name.
    pub(super) renamed: HashMap<EntryId, EntryId>,
    /// Hard links to no entry, which show as empty files.
    pub(super) dangling: Vec<Vec<u8>>,
    /// Hard links, each with the entry that it names.
    pub(super) link_targets: HashMap<EntryId, EntryId>,
}

/// An entry that did not get, or did not keep, `name` in `directory`.
pub struct Displaced {
    pub entry: EntryId,
    pub ino: Ino,
    pub directory: Ino,
    pub name: Vec<u8>,
}

struct Builder<'a> {
    view: View,
    defaults: &'a EntryDefaults,
    last_wins: bool,
    clashing: Vec<Displaced>,
    /// The stored directory part of the last path, as most entries share it with the one before.
    last_directory: (Vec<u8>, Ino),
    count: EntryId,
    /// A short path can imply thousands of directories, and a save holds the path of each.
    implied_bytes: usize,
    /// About how much the tree has grown since the last check of the free memory.
    unchecked_bytes: usize,
}

/// What stands in for the things that an entry does not say.
#[derive(Clone)]
pub struct EntryDefaults {
    pub nameless: Vec<u8>,
    pub time: Timestamp,
}

impl EntryDefaults {
    pub fn new(archive_name: &[u8], time: Timestamp) -> Self {
        let stem = split_extension(archive_name).0;
        Self {
            nameless: safe_name(if matches!(stem, b"" | b"." | b"..") { b"data" } else { stem }).into(),
            time,
        }
    }
}

impl View {
    pub fn load(archive: &Archive, defaults: &EntryDefaults) -> Result<Self> {
        let view = Self {
            tree: Tree::new(defaults.time),
            shadowed: Vec::new(),
            renamed: HashMap::new(),
            dangling: Vec::new(),
            link_targets: HashMap::new(),
        };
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
        builder.name_the_clashing()?;
        list_in_reading_order(&mut builder.view.tree)?;
        Ok(builder.view)
    }

    pub fn name_count(&self) -> usize {
        let mut count = 0;
        self.tree.walk(|_, _| count += 1);
        count
    }

    /// The entry that gives the file or directory at `path` its metadata.
    pub fn entry_at(&self, path: &[u8]) -> Option<EntryId> {
        self.tree[self.tree.resolve(path)?].entry
    }

    /// Finds `item`, which must be there as that kind of file. Returns its content, if it has its own.
    pub fn content_of(&self, item: &Item) -> Result<Option<&Content>> {
        let ino = self.tree.resolve(&item.path).ok_or_else(|| Error::damaged("it is missing"))?;
        match &item.kind {
            Kind::HardLink(target) if self.tree.resolve(target) == Some(ino) => Ok(None),
            kind if *kind == self.tree[ino].kind() => Ok(self.tree[ino].content()),
            _ => Err(Error::damaged("it is another kind of file")),
        }
    }
}

impl Builder<'_> {
    fn add(&mut self, mut entry: Entry) -> Result<()> {
        let id = self.count;
        self.count += 1;
        limits::check_entries(self.count.into())?;
        let path = std::mem::take(&mut entry.path);
        let nodes = self.view.tree.count();
        let (directory, name) = self.place_of(&path)?;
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
                if let Some((ino, Some(entry))) = tree.repoint(directory, &name, ino, Some(id)) {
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
    fn place_of<'p>(&mut self, path: &'p [u8]) -> Result<(Ino, Option<Cow<'p, [u8]>>)> {
        let split = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
        let (above, last) = path.split_at(split);
        let is_plain = !matches!(last, b"" | b"." | b"..") && path.len() <= limits::PATH_LENGTH;
        if is_plain && above == self.last_directory.0 {
            return Ok((self.last_directory.1, Some(safe_name(last))));
        }
        let mut names = safe_names(path);
        let name = names.pop();
        let subject = || format!("the path {}...", Escaped(&path[..path.len().min(60)]));
        if path.len() > limits::PATH_LENGTH {
            let (length, limit) = (grouped(path.len() as u64), grouped(limits::PATH_LENGTH as u64));
            return Err(Error::unsupported(format!(
                "{} has {length} bytes, over the limit of {limit}",
                subject()
            )));
        }
        if names.len() > limits::PATH_DEPTH {
            let (depth, limit) = (grouped(names.len() as u64), grouped(limits::PATH_DEPTH as u64));
            return Err(Error::unsupported(format!(
                "{} is below {depth} folders, over the limit of {limit}",
                subject()
            )));
        }
        let (mut directory, mut length, first_new) = (ROOT, 0, self.view.tree.end());
        for name in &names {
            (directory, length) = (self.directory_in(directory, name, false), length + name.len() + 1);
            self.implied_bytes += if directory >= first_new { length } else { 0 };
        }
        limits::check_size(
            "the list of the paths of its folders",
            self.implied_bytes as u64,
            limits::LISTING_SIZE as u64,
        )?;
        if is_plain {
            self.last_directory = (above.into(), directory);
        }
        Ok((directory, name))
    }

    /// A directory always gets its name, since the paths of others depend on it.
    fn directory_in(&mut self, directory: Ino, name: &[u8], is_entry: bool) -> Ino {
        let tree = &mut self.view.tree;
        if let Some(ino) = tree.child(directory, name).filter(|ino| tree[*ino].directory().is_some()) {
            return ino;
        }
        if let Some(slot) = tree.unlink(directory, name) {
            let displaced =
                slot.entry.map(|entry| Displaced { entry, ino: slot.ino, directory, name: name.into() });
            if self.last_wins && is_entry { &mut self.view.shadowed } else { &mut self.clashing }
                .extend(displaced);
        }
        let ino = tree.add(Tree::implied_directory(self.defaults.time));
        tree.link(directory, name, ino, None);
        ino
    }

    fn add_directory(&mut self, directory: Ino, name: Option<Vec<u8>>, entry: Entry, id: EntryId) {
        let ino = name.as_ref().map_or(ROOT, |name| self.directory_in(directory, name, true));
        if let Some(earlier) = self.view.tree[ino].entry {
            self.view.shadowed.push(Displaced {
                entry: earlier,
                ino,
                directory,
                name: name.unwrap_or_default(),
            });
        }
        self.view.tree[ino].flags.remove(Flags::IMPLIED);
        self.describe(ino, entry, id, libc::S_IFDIR, 0o755);
    }

    fn link_target(&mut self, entry: &Entry, id: EntryId) -> Option<Ino> {
        let Kind::HardLink(target) = &entry.kind else { return None };
        let tree = &self.view.tree;
        let mut names = safe_names(target);
        let name = names.pop()?;
        let directory = names.iter().try_fold(ROOT, |directory, name| tree.child(directory, name))?;
        let slot =
            tree[directory].directory()?.get(&name).filter(|slot| tree[slot.ino].directory().is_none())?;
        self.view.link_targets.insert(id, slot.entry?);
        Some(slot.ino)
    }

    fn add_node(&mut self, mut entry: Entry, id: EntryId) -> Ino {
        let data = Body::Data(std::mem::replace(&mut entry.data, Data::EMPTY).into());
        let (body, file_type, usual) = match entry.kind {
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
        self.describe(ino, entry, id, file_type, usual);
        ino
    }

    fn describe(&mut self, ino: Ino, entry: Entry, id: EntryId, file_type: u32, usual_mode: u32) {
        let (node, metadata) = (&mut self.view.tree[ino], entry.metadata);
        node.entry = Some(id);
        node.mode = (file_type | metadata.mode.unwrap_or(usual_mode) & 0o7777) as u16;
        (node.uid, node.gid) = (metadata.uid.unwrap_or(NOBODY), metadata.gid.unwrap_or(NOBODY));
        node.modified = metadata.modified.unwrap_or(self.defaults.time);
        (node.accessed, node.changed) = (metadata.accessed.unwrap_or(node.modified), node.modified);
        if !metadata.xattrs.is_empty() {
            self.view.tree.xattrs.insert(ino, metadata.xattrs);
        }
    }

    /// This comes last, so that a made-up name never takes a stored one.
    fn name_the_clashing(&mut self) -> Result<()> {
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

/// More than what the tree keeps of an entry outside its node.
fn heap_size(entry: &Entry) -> usize {
    let data = match &entry.data {
        Data::Stored(_) => 0,
        Data::Sparse { spans, .. } => spans.len() * GROWTH_BYTES,
        Data::Inline(bytes) => bytes.len(),
    };
    let xattrs = entry.metadata.xattrs.iter().map(|(name, value)| WORKING_BYTES + name.len() + value.len());
    data + xattrs.sum::<usize>()
}

/// The names along a stored path, with `..` going no higher than the root.
fn safe_names(path: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let mut names = Vec::new();
    for name in path.split(|byte| *byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop()),
            _ => names.push(safe_name(name)),
        }
    }
    names
}

/// The same for the same stored name, whatever else the archive holds.
fn safe_name(stored: &[u8]) -> Cow<'_, [u8]> {
    if stored.len() <= limits::NAME_LENGTH && !stored.contains(&0) {
        return stored.into();
    }
    let name: Vec<u8> = stored.iter().map(|&byte| if byte == 0 { b'_' } else { byte }).collect();
    if name.len() <= limits::NAME_LENGTH {
        name.into()
    } else {
        with_suffix(&name, format!("~{:08x}", crc32fast::hash(stored)).as_bytes()).into()
    }
}

fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    let dot = name.iter().rposition(|byte| *byte == b'.').filter(|&dot| dot > 0 && name.len() - dot <= 16);
    name.split_at(dot.unwrap_or(name.len()))
}

/// Puts `suffix` before the extension, and cuts the rest between two characters until it fits.
fn with_suffix(name: &[u8], suffix: &[u8]) -> Vec<u8> {
    let (stem, extension) = split_extension(name);
    let mut keep = stem.len().min(limits::NAME_LENGTH - suffix.len() - extension.len());
    while keep > 0 && stem.get(keep).is_some_and(|byte| byte & 0xc0 == 0x80) {
        keep -= 1;
    }
    [&stem[..keep], suffix, extension].concat()
}

/// Lists each directory where its data begins, so that `cp -r` reads the archive from front to back.
///
/// A 7z has all its directory entries first, which would put every directory before the files beside it.
fn list_in_reading_order(tree: &mut Tree) -> Result<()> {
    let mut starts: HashMap<Ino, u64> = HashMap::new();
    // A directory is made before those in it, so going backwards meets the innermost first.
    for ino in (ROOT..tree.end()).rev() {
        let Some(directory) = tree[ino].directory() else { continue };
        check_available("sorting a folder", (directory.len() * WORKING_BYTES) as u64)?;
        let start = |ino: Ino| match tree[ino].content() {
            Some(&Content::Whole { address, len: 1.. }) => Some(address),
            Some(_) => None,
            None => starts.get(&ino).copied(),
        };
        let own: Vec<Option<u64>> = directory.from(0).map(|slot| start(slot.ino)).collect();
        // A name with no data stays behind the one before it.
        let keys = own.iter().scan(0, |last, start| {
            *last = start.unwrap_or(*last);
            Some(*last)
        });
        tree.sort(ino, &keys.collect::<Vec<_>>());
        starts.extend(own.into_iter().flatten().min().map(|start| (ino, start)));
    }
    Ok(())
}
