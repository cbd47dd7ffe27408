//! Answers requests, on whichever thread. An error, or a panic, fails that request and nothing else.
//!
//! This file has the requests for attributes. [`directories`] has those for names, and [`files`] those for
//! bytes.

mod directories;
mod files;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{Errno, Notifier, ReplyAttr, ReplyEmpty, ReplyStatfs, ReplyXattr};

use super::convert::{TTL, VOLATILE_TTL, answer, attributes};
use super::open_files::OpenFiles;
use super::push::Pusher;
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_NAME_LENGTH;
use crate::base::pool::{Fifo, Pool, ThreadLimits};
use crate::fs::{Replace, Space, Stat};
use crate::journal::Attributes;
use crate::namespace::{Namespace, NodeId, TreeId};

/// The unit in which `statfs` counts space.
const STATFS_BLOCK_SIZE: u64 = 4096;

/// The threads for reads that wait for a decoder. Their number also bounds the decoders at work.
const SLOW_READ_THREADS: ThreadLimits = ThreadLimits { essential: 1, max: 24 };

/// The user who makes a request, if the kernel tells.
#[derive(Clone, Copy)]
pub struct User(pub Option<u32>);

impl User {
    fn is_root(self) -> bool {
        self.0 == Some(0)
    }
}

/// What answers a mount's requests.
pub struct Handler {
    pub namespace: Arc<Namespace>,
    /// Whether the mount has `default_permissions`. If not, access is checked here.
    kernel_checks_modes: bool,
    /// Whether the kernel lets in users whom the session has to turn away.
    filters_users: bool,
    /// Takes the reads that have to wait for a decoder, so that nothing else has to.
    slow_reads: Pool<Fifo>,
    pusher: Pusher,
    /// Set once the session exists.
    notifier: Arc<OnceLock<Notifier>>,
    open_files: Arc<OpenFiles>,
}

impl Handler {
    pub fn new(
        namespace: Arc<Namespace>,
        kernel_checks_modes: bool,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Self {
        Self {
            namespace,
            kernel_checks_modes,
            filters_users: false,
            slow_reads: Pool::new("read", SLOW_READ_THREADS),
            pusher: Pusher::new(notifier.clone()),
            notifier,
            open_files: Arc::default(),
        }
    }

    /// Sets whether the mount has `allow_root`.
    ///
    /// The kernel does not know that option: it lets everybody in, and the session refuses the requests
    /// of other users. So nothing may be reachable from the kernel's caches alone.
    pub fn filtering_users(self, filters_users: bool) -> Self {
        Self { filters_users, ..self }
    }

    pub fn open_files(&self) -> Arc<OpenFiles> {
        self.open_files.clone()
    }

    /// How long the kernel may keep the name and attributes of a node that has them in `tree`.
    ///
    /// It checks a directory's mode before it opens it or looks into it. If that mode has always expired,
    /// every such step takes a request in the caller's name, whichever directory the caller starts from.
    fn ttl(&self, tree: TreeId, stat: &Stat<NodeId>) -> Duration {
        if self.filters_users && stat.is_directory() {
            Duration::ZERO
        } else if self.namespace.is_volatile(tree) {
            VOLATILE_TTL
        } else {
            TTL
        }
    }

    /// Fails unless `user` has the `access(2)` rights in `mask`, as far as the kernel does not check them itself.
    fn check_access(&self, user: User, node: NodeId, mask: i32) -> Result<()> {
        if !self.kernel_checks_modes {
            self.namespace.check_access(node, mask, user.is_root())
        } else if mask & libc::W_OK != 0 && !user.is_root() {
            self.namespace.check_write_protection(node)
        } else {
            Ok(())
        }
    }

    pub fn access(&self, user: User, node: NodeId, mask: i32, reply: ReplyEmpty) {
        empty(reply, || self.check_access(user, node, mask));
    }

    /// Replies with the attributes that `work` gives.
    fn attr(&self, reply: ReplyAttr, work: impl FnOnce() -> Result<Stat<NodeId>>) {
        answer(reply, work, |reply, stat| {
            reply.attr(&self.ttl(self.namespace.tree_of_attributes(stat.ino), &stat), &attributes(&stat));
        });
    }

    pub fn getattr(&self, node: NodeId, reply: ReplyAttr) {
        self.attr(reply, || self.namespace.stat(node));
    }

    /// `is_open` tells `ftruncate`, whose access was checked when the file was opened.
    pub fn setattr(&self, user: User, node: NodeId, changes: Attributes, is_open: bool, reply: ReplyAttr) {
        self.attr(reply, || {
            if changes.size.is_some() {
                if !is_open {
                    self.namespace.check_writable(node)?;
                    self.check_access(user, node, libc::W_OK)?;
                }
                self.pusher.disable(node);
            }
            if changes.size.is_some() || changes.modified.is_some() {
                self.open_files.note_time(node, changes.size.is_none());
            }
            self.namespace.set_attributes(node, changes)
        });
    }

    pub fn getxattr(&self, node: NodeId, name: &[u8], size: u32, reply: ReplyXattr) {
        self.serve_xattr(reply, size, || self.namespace.xattr(node, name));
    }

    pub fn listxattr(&self, node: NodeId, size: u32, reply: ReplyXattr) {
        self.serve_xattr(reply, size, || self.namespace.xattr_names(node));
    }

    /// Replies to `getxattr` or `listxattr`, whose buffer has `size` bytes. A size of 0 asks for the
    /// length.
    fn serve_xattr(&self, reply: ReplyXattr, size: u32, get: impl FnOnce() -> Result<Vec<u8>>) {
        // After `ENOSYS` the kernel says `ENOTSUP` itself, for the whole mount, and stops asking before
        // every write.
        let get = || if self.namespace.may_have_xattrs() { get() } else { Err(Error::os(libc::ENOSYS)) };
        answer(reply, get, |reply, bytes| match size as usize {
            0 => reply.size(bytes.len() as u32),
            size if size < bytes.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&bytes),
        });
    }

    /// Sets an extended attribute or, with no value, removes it.
    pub fn setxattr(&self, node: NodeId, name: &[u8], value: Option<&[u8]>, flags: i32, reply: ReplyEmpty) {
        let replace = match flags {
            libc::XATTR_CREATE => Replace::Never,
            libc::XATTR_REPLACE => Replace::Always,
            _ => Replace::IfThere,
        };
        empty(reply, || self.namespace.set_xattr(node, name, value, replace));
    }

    pub fn statfs(&self, reply: ReplyStatfs) {
        let succeed = |reply: ReplyStatfs, space: Space| {
            let (used, free) = (space.used.div_ceil(STATFS_BLOCK_SIZE), space.available / STATFS_BLOCK_SIZE);
            let (files, block) = (space.files + space.files_available, STATFS_BLOCK_SIZE as u32);
            let name_length = MAX_NAME_LENGTH as u32;
            reply.statfs(used + free, free, free, files, space.files_available, block, name_length, block);
        };
        answer(reply, || self.namespace.space(), succeed);
    }

    pub fn fsync(&self, reply: ReplyEmpty) {
        empty(reply, || self.namespace.sync());
    }
}

/// Replies to a request whose success carries no data.
fn empty(reply: ReplyEmpty, work: impl FnOnce() -> Result<()>) {
    answer(reply, work, |reply, ()| reply.ok());
}
