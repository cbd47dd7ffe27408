//! The calls that only look: at attributes, names and free space. None of them waits for a decoder.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::node::{BackRef, Body, Flags, Node, UNKNOWN_ID};
use super::tree::Tree;
use super::{Caller, Filesystem, Ino, ROOT, rules};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::time::Timestamp;

/// How many `readdir` cookies `.` and `..` take. Those of the other names are shifted by this.
pub const DOT_COOKIES: u64 = 2;
/// `statfs` does not wait longer than this for an edit or a sync to end.
const EDITOR_TIMEOUT: Duration = Duration::from_secs(1);

/// The owners and permissions that files appear to have, from the mount options.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    /// The user who mounted.
    pub mounter: u32,
    /// The user that files show as belonging to, unless they have one of their own.
    pub uid: u32,
    pub gid: u32,
    /// The permission bits that no file shows.
    pub umask: u32,
    /// Whether the archive's own owners show, where it has them.
    pub stored: bool,
}

/// A node's attributes as the mount shows them, after `struct stat`. `I` is the type of its number.
#[derive(Clone, Copy, Debug)]
pub struct Stat<I = Ino> {
    pub ino: I,
    /// The type and the permissions.
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// As `st_rdev`.
    pub device: u64,
    pub size: u64,
    /// The size without holes, from which `st_blocks` comes.
    pub allocated: u64,
    pub modified: Timestamp,
    pub accessed: Timestamp,
    pub changed: Timestamp,
}

impl<I> Stat<I> {
    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFREG
    }

    pub fn is_directory(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFDIR
    }

    /// The same attributes under another number.
    pub fn renumbered<J>(self, ino: J) -> Stat<J> {
        let Self { ino: _, mode, links, uid, gid, device, size, allocated, modified, accessed, changed } =
            self;
        Stat { ino, mode, links, uid, gid, device, size, allocated, modified, accessed, changed }
    }
}

/// The figures of `statfs`, in bytes and in nodes.
pub struct Space {
    pub used: u64,
    pub available: u64,
    pub files: u64,
    pub files_available: u64,
}

impl Ownership {
    /// The uid and gid of a file that `caller` creates. The mounter's files look like the archive's.
    pub(super) fn owner_of_new(&self, caller: Caller) -> (u32, u32) {
        if caller.uid == self.mounter && self.uid != self.mounter {
            (self.uid, self.gid)
        } else if caller.uid == self.mounter && caller.gid == nix::unistd::getegid().as_raw() {
            (caller.uid, self.gid)
        } else {
            (caller.uid, caller.gid)
        }
    }

    /// The attributes that `node` shows.
    pub(super) fn stat(&self, ino: Ino, node: &Node) -> Stat {
        let shown = |id: u32, flag: Flags, usual: u32| {
            if id != UNKNOWN_ID && (self.stored || node.flags.contains(flag)) { id } else { usual }
        };
        let (size, allocated, device) = match &node.body {
            Body::Data(content) => (content.size(), content.allocated(), 0),
            Body::Directory(_) => (0, 0, 0),
            Body::Special(device) => (0, 0, *device),
        };
        Stat {
            ino,
            mode: if node.file_type() == libc::S_IFLNK {
                libc::S_IFLNK | 0o777
            } else {
                u32::from(node.mode) & !self.umask
            },
            links: node.links,
            uid: shown(node.uid, Flags::OWN_UID, self.uid),
            gid: shown(node.gid, Flags::OWN_GID, self.gid),
            device,
            size,
            allocated,
            modified: node.modified,
            accessed: node.accessed,
            changed: node.changed,
        }
    }
}

impl Filesystem {
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        Ok(self.settings.ownership.stat(ino, self.state.read().tree.get(ino)?))
    }

    /// One past the highest inode number.
    pub fn ino_limit(&self) -> Ino {
        self.state.read().tree.end()
    }

    /// Whether a directory has no entry in the archive, and exists only for the paths below it.
    pub fn is_implied(&self, ino: Ino) -> bool {
        self.state.read().tree.get(ino).is_ok_and(|node| node.flags.contains(Flags::IMPLIED))
    }

    /// The attributes that the root would have with no entry, and with nothing in it.
    pub fn implied_root(&self) -> Stat {
        self.settings.ownership.stat(ROOT, &Tree::implied_directory(self.settings.defaults.time))
    }

    /// The size of the regular file at `path`, if none of its bytes come from its archive.
    ///
    /// The path may lead through inner archives that have unsaved edits.
    pub fn size_if_wholly_in_journal(&self, path: &[u8]) -> Option<u64> {
        let state = self.state.read();
        let Some(ino) = state.tree.resolve(path) else {
            let mut slashes = (0..path.len()).filter(|at| path[*at] == b'/');
            let (inner, slash) =
                slashes.find_map(|at| Some((state.members.inner(state.tree.resolve(&path[..at])?)?, at)))?;
            drop(state);
            return inner.size_if_wholly_in_journal(&path[slash + 1..]);
        };
        let node = &state.tree[ino];
        let content = node.content()?;
        (node.file_type() == libc::S_IFREG && content.in_journal() == content.allocated())
            .then(|| content.size())
    }

    /// Finds `name` in `directory`, and counts a lookup.
    ///
    /// The node stays, even with no name, until it is forgotten as often as it was looked up.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat> {
        let tree = &self.state.read().tree;
        let ino = rules::lookup_existing(tree, directory, name)?;
        tree[ino].lookups.fetch_add(1, Relaxed);
        Ok(self.settings.ownership.stat(ino, &tree[ino]))
    }

    /// The regular file that is listed right after `ino`, if the kernel knows it. This counts as a
    /// lookup, so that its number cannot pass to another file.
    pub fn look_up_next_file(&self, ino: Ino) -> Option<Ino> {
        let tree = &self.state.read().tree;
        let BackRef { directory, cookie } = tree.get(ino).ok().filter(|node| node.links > 0)?.backref;
        let next = tree[directory].directory()?.iter_from(cookie + 1).next()?.ino;
        let is_known = tree[next].file_type() == libc::S_IFREG && tree[next].lookups.load(Relaxed) > 0;
        if !is_known {
            return None;
        }
        tree[next].lookups.fetch_add(1, Relaxed);
        Some(next)
    }

    /// `readdir`: offers `take` the names after `cookie`, each with its own cookie, until it returns false.
    ///
    /// With `look_up`, each name that is taken counts as a lookup, except `.` and `..`.
    pub fn list(
        &self,
        directory: Ino,
        cookie: u64,
        look_up: bool,
        mut take: impl FnMut(&[u8], u64, Stat) -> bool,
    ) -> Result<()> {
        let tree = &self.state.read().tree;
        let listing = tree.directory(directory)?;
        let stat = |ino: Ino| self.settings.ownership.stat(ino, &tree[ino]);
        let parent = if tree[directory].links > 0 { tree[directory].backref.directory } else { directory };
        for (name, own, ino) in [(&b"."[..], 1, directory), (b"..", DOT_COOKIES, parent)] {
            if own > cookie && !take(name, own, stat(ino)) {
                return Ok(());
            }
        }
        for dirent in listing.iter_from(cookie.saturating_sub(DOT_COOKIES) + 1) {
            if !take(&dirent.name, dirent.cookie + DOT_COOKIES, stat(dirent.ino)) {
                break;
            }
            tree[dirent.ino].lookups.fetch_add(look_up.into(), Relaxed);
        }
        Ok(())
    }

    /// The value of an extended attribute, or `ENODATA`.
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let state = self.state.read();
        let found = state.tree.xattrs.get(&ino).and_then(|all| all.iter().find(|xattr| xattr.0 == name));
        found.map(|xattr| xattr.1.clone()).ok_or_else(|| Error::os(libc::ENODATA))
    }

    /// `listxattr`: the names of a node's extended attributes, each ending in a zero byte.
    pub fn xattr_names(&self, ino: Ino) -> Vec<u8> {
        let state = self.state.read();
        let names = state.tree.xattrs.get(&ino).into_iter().flatten().map(|xattr| &xattr.0);
        names
            .filter(|name| (1..=255).contains(&name.len()) && !name.contains(&0))
            .flat_map(|name| name.iter().copied().chain([0]))
            .collect()
    }

    /// The free bytes of the fullest disk that an edit needs, if any disk says.
    pub(super) fn available_space(&self) -> Option<u64> {
        self.settings.disks.iter().filter_map(|disk| disk.available_space().ok()).min()
    }

    /// `statfs`. It first reclaims what removals and truncations have freed, so that this counts.
    pub fn space(&self) -> Space {
        if let Some(mut editor) = self.editor.as_ref().and_then(|editor| editor.try_lock_for(EDITOR_TIMEOUT))
        {
            self.reclaim_all(&mut editor);
        }
        let available_space = self.available_space();
        let tree = &self.state.read().tree;
        let files_available =
            if self.is_writable() { limits::MAX_ENTRIES.saturating_sub(tree.entry_count()) } else { 0 };
        Space {
            used: tree.allocated,
            available: available_space.unwrap_or(0),
            files: tree.count() as u64,
            files_available: files_available as u64,
        }
    }
}
