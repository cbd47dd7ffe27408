//! The calls that only look: at attributes, names and free space. None of them waits for a decoder.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::node::{Body, Flags, NOBODY, Node, Place};
use super::{Caller, Filesystem, Ino, rules};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::time::Timestamp;

/// Cookies below this belong to `.` and `..`.
const DOTS: u64 = 2;
/// `statfs` does not wait longer than this for an edit or a sync to end.
const EDITOR_TIMEOUT: Duration = Duration::from_secs(1);

/// Whose the files appear to be.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    /// The user who mounted.
    pub mounter: u32,
    pub uid: u32,
    pub gid: u32,
    pub umask: u32,
    /// Whether the archive's own owners show, where it has them.
    pub stored: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub ino: Ino,
    /// The type and the permissions.
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u64,
    pub size: u64,
    /// The size without holes.
    pub filled: u64,
    pub modified: Timestamp,
    pub accessed: Timestamp,
    pub changed: Timestamp,
}

pub struct Space {
    pub used: u64,
    pub available: u64,
    pub files: u64,
    pub files_available: u64,
}

impl Ownership {
    pub(super) fn owner_of_new(&self, caller: Caller) -> (u32, u32) {
        if caller.uid == self.mounter && self.uid != self.mounter {
            (self.uid, self.gid)
        } else if caller.uid == self.mounter && caller.gid == nix::unistd::getegid().as_raw() {
            (caller.uid, self.gid)
        } else {
            (caller.uid, caller.gid)
        }
    }

    pub(super) fn stat(&self, ino: Ino, node: &Node) -> Stat {
        let shown = |id: u32, flag: Flags, usual: u32| {
            if id != NOBODY && (self.stored || node.flags.contains(flag)) { id } else { usual }
        };
        let (size, filled, device) = match &node.body {
            Body::Data(content) => (content.size(), content.filled(), 0),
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
            filled,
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

    /// The size of the regular file at `path`, if none of its bytes come from the archive.
    pub fn is_wholly_in_journal(&self, path: &[u8]) -> Option<u64> {
        let tree = &self.state.read().tree;
        let node = &tree[tree.resolve(path)?];
        let content = node.content()?;
        (node.file_type() == libc::S_IFREG && content.in_journal() == content.filled())
            .then(|| content.size())
    }

    /// The node stays, even with no name, until it is forgotten as often as it was looked up.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat> {
        let tree = &self.state.read().tree;
        let ino = rules::existing(tree, directory, name)?;
        tree[ino].lookups.fetch_add(1, Relaxed);
        Ok(self.settings.ownership.stat(ino, &tree[ino]))
    }

    /// The regular file that is listed right after `ino`, if the kernel knows it. This counts as a
    /// lookup, so that its number cannot pass to another file.
    pub fn look_up_next_file(&self, ino: Ino) -> Option<Ino> {
        let tree = &self.state.read().tree;
        let Place { directory, cookie } = tree.get(ino).ok().filter(|node| node.links > 0)?.place;
        let next = tree[directory].directory()?.from(cookie + 1).next()?.ino;
        let is_known = tree[next].file_type() == libc::S_IFREG && tree[next].lookups.load(Relaxed) > 0;
        is_known.then(|| tree[next].lookups.fetch_add(1, Relaxed)).map(|_| next)
    }

    /// Offers `take` the names after `cookie`, each with its own, until it returns false.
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
        let parent = if tree[directory].links > 0 { tree[directory].place.directory } else { directory };
        for (name, own, ino) in [(&b"."[..], 1, directory), (b"..", DOTS, parent)] {
            if own > cookie && !take(name, own, stat(ino)) {
                return Ok(());
            }
        }
        for slot in listing.from(cookie.saturating_sub(DOTS) + 1) {
            if !take(&slot.name, slot.cookie + DOTS, stat(slot.ino)) {
                break;
            }
            tree[slot.ino].lookups.fetch_add(look_up.into(), Relaxed);
        }
        Ok(())
    }

    /// `access(2)` for a mount that only its owner can enter, where the kernel checks nothing.
    ///
    /// Everything can be read, so that no stored mode puts an entry out of reach. To change a file's
    /// bytes or a directory's names takes its owner's write bit.
    pub fn check_access(&self, ino: Ino, mask: i32, is_root: bool) -> Result<()> {
        let mode = self.stat(ino)?.mode;
        let is_file = mode & libc::S_IFMT == libc::S_IFREG;
        if mask & libc::W_OK != 0 && !self.is_writable() {
            return Err(Error::os(libc::EROFS));
        }
        let cannot_write = mask & libc::W_OK != 0 && mode & 0o200 == 0 && !is_root;
        let cannot_run = mask & libc::X_OK != 0 && mode & 0o111 == 0;
        if cannot_write || (is_file && cannot_run) { Err(Error::os(libc::EACCES)) } else { Ok(()) }
    }

    /// What [`Self::check_access`] asks of a rename by a user who is not root.
    pub fn check_rename_access(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), exchange: bool) -> Result<()> {
        let mut changed = vec![from.0, to.0];
        if from.0 != to.0 {
            // A directory that moves to another gets a new `..`.
            let tree = &self.state.read().tree;
            for (directory, name) in [Some(from), exchange.then_some(to)].into_iter().flatten() {
                let moved = rules::existing(tree, directory, name)?;
                if tree[moved].directory().is_some() {
                    changed.push(moved);
                }
            }
        }
        changed.into_iter().try_for_each(|directory| self.check_access(directory, libc::W_OK, false))
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let state = self.state.read();
        let found = state.tree.xattrs.get(&ino).and_then(|all| all.iter().find(|xattr| xattr.0 == name));
        found.map(|xattr| xattr.1.clone()).ok_or_else(|| Error::os(libc::ENODATA))
    }

    /// The names, each ending in a zero byte.
    pub fn xattr_names(&self, ino: Ino) -> Vec<u8> {
        let state = self.state.read();
        let names = state.tree.xattrs.get(&ino).into_iter().flatten().map(|xattr| &xattr.0);
        names
            .filter(|name| (1..=255).contains(&name.len()) && !name.contains(&0))
            .flat_map(|name| name.iter().copied().chain([0]))
            .collect()
    }

    /// The free bytes of the fullest disk that an edit needs, if any disk says.
    pub(super) fn room(&self) -> Option<u64> {
        self.settings.disks.iter().filter_map(|disk| disk.available_space().ok()).min()
    }

    /// First gives back what removals and truncations have freed, so that it counts.
    pub fn space(&self) -> Space {
        if let Some(mut editor) = self.editor.as_ref().and_then(|editor| editor.try_lock_for(EDITOR_TIMEOUT))
        {
            self.reclaim(&mut editor);
        }
        let room = self.room();
        let tree = &self.state.read().tree;
        let files_available =
            if self.is_writable() { limits::ENTRIES.saturating_sub(tree.entry_count()) } else { 0 };
        Space {
            used: tree.filled,
            available: room.unwrap_or(0),
            files: tree.count() as u64,
            files_available: files_available as u64,
        }
    }
}
