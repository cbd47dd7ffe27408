//! The requests that find, list, make, remove and move names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{
    Errno, FopenFlags, INodeNo, ReplyCreate, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyOpen,
};

use super::files::HANDLE;
use super::{Handler, User, empty};
use crate::base::error::{Result, catch_panic};
use crate::fs::{Caller, Replace, Stat};
use crate::fuse::convert::{GENERATION, TTL, answer, attributes, file_type};
use crate::journal::NewNode;
use crate::namespace::NodeId;

/// A directory, and a name in it.
type Entry<'a> = (NodeId, &'a [u8]);

impl Handler {
    /// Replies with the node that `work` finds or creates in `parent`.
    fn entry(&self, parent: NodeId, reply: ReplyEntry, work: impl FnOnce() -> Result<Stat<NodeId>>) {
        answer(reply, work, |reply, stat| {
            reply.entry(&self.ttl(parent.tree(), &stat), &attributes(&stat), GENERATION);
        });
    }

    pub fn lookup(&self, (parent, name): Entry<'_>, reply: ReplyEntry) {
        let found = catch_panic(|| self.namespace.lookup(parent, name));
        let file = found.as_ref().ok().filter(|stat| stat.is_file()).map(|stat| stat.ino);
        self.entry(parent, reply, || found);
        if let Some(file) = file
            && !self.namespace.is_volatile(file.tree())
        {
            self.pusher.prepare(&self.namespace, file);
        }
    }

    /// Creates a node of any type, if the user may write in its directory.
    fn create_node(&self, user: User, at: Entry<'_>, node: NewNode, owner: Caller) -> Result<Stat<NodeId>> {
        self.check_access(user, at.0, libc::W_OK)?;
        self.namespace.create(at.0, at.1, node, owner)
    }

    /// `mknod`, `mkdir` and `symlink`.
    pub fn make(&self, user: User, at: Entry<'_>, node: NewNode, owner: Caller, reply: ReplyEntry) {
        self.entry(at.0, reply, || self.create_node(user, at, node, owner));
    }

    /// Makes a regular file, and opens it with these `open(2)` flags.
    pub fn create(
        &self,
        user: User,
        at: Entry<'_>,
        mode: u32,
        flags: i32,
        owner: Caller,
        reply: ReplyCreate,
    ) {
        let node = NewNode { mode: libc::S_IFREG | mode & 0o7777, ..NewNode::default() };
        let create = || {
            let stat = self.create_node(user, at, node, owner)?;
            self.namespace.open(stat.ino).map(|()| stat)
        };
        answer(reply, create, |reply, stat| {
            reply.created(&TTL, &attributes(&stat), GENERATION, HANDLE, self.created(stat.ino, flags));
        });
    }

    pub fn link(&self, user: User, file: NodeId, (parent, name): Entry<'_>, reply: ReplyEntry) {
        self.entry(parent, reply, || {
            self.check_access(user, parent, libc::W_OK)?;
            self.namespace.link(file, parent, name)
        });
    }

    /// `unlink`, or `rmdir` if `is_directory`.
    pub fn remove(&self, user: User, (parent, name): Entry<'_>, is_directory: bool, reply: ReplyEmpty) {
        empty(reply, || {
            self.check_access(user, parent, libc::W_OK)?;
            self.namespace.remove(parent, name, is_directory)
        });
    }

    pub fn rename(&self, user: User, from: Entry<'_>, to: Entry<'_>, flags: u32, reply: ReplyEmpty) {
        let replace = match flags {
            0 => Replace::IfThere,
            libc::RENAME_NOREPLACE => Replace::Never,
            libc::RENAME_EXCHANGE => Replace::Always,
            _ => return reply.error(Errno::EINVAL),
        };
        empty(reply, || {
            if self.kernel_checks_modes {
                self.check_access(user, from.0, libc::W_OK)?;
            } else if !user.is_root() {
                self.namespace.check_rename_access(from, to, replace == Replace::Always)?;
            }
            self.namespace.rename(from, to, replace)
        });
    }

    /// Opens a directory, for a mount on which the kernel cannot be left to do that by itself.
    pub fn opendir(&self, directory: NodeId, reply: ReplyOpen) {
        let flags = if self.namespace.is_volatile(directory.tree()) {
            FopenFlags::empty()
        } else {
            FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE
        };
        reply.opened(HANDLE, flags);
    }

    pub fn readdir(&self, directory: NodeId, cookie: u64, mut reply: ReplyDirectory) {
        let add = |name: &[u8], cookie, stat: Stat<NodeId>| {
            !reply.add(INodeNo(stat.ino.0), cookie, file_type(&stat), OsStr::from_bytes(name))
        };
        let listed = catch_panic(|| self.namespace.list(directory, cookie, false, add));
        answer(reply, || listed, |reply, ()| reply.ok());
    }

    pub fn readdirplus(&self, directory: NodeId, cookie: u64, mut reply: ReplyDirectoryPlus) {
        let mut is_empty = true;
        let add = |name: &[u8], cookie, stat: Stat<NodeId>| {
            let (name, ttl) = (OsStr::from_bytes(name), self.ttl(directory.tree(), &stat));
            is_empty = false;
            !reply.add(INodeNo(stat.ino.0), cookie, name, &ttl, &attributes(&stat), GENERATION)
        };
        let listed = catch_panic(|| self.namespace.list(directory, cookie, true, add));
        // The names so far have been counted as lookups. An error comes again with the next request.
        answer(reply, || if is_empty { listed } else { Ok(()) }, |reply, ()| reply.ok());
    }
}
