//! Takes each FUSE request, and has the [`Handler`] answer it on a thread that can do so without waiting.
//!
//! That is the request thread, unless the request needs an archive that is closed. An open file keeps its
//! archive open, so requests that come with a handle never do.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::busy_poll::BusyPoller;
use super::convert::{node, timestamp};
use super::handler::{Handler, User};
use crate::base::error::catch_panic;
use crate::fs::Caller;
use crate::journal::{Attributes, NewNode};
use crate::namespace::{NodeId, TreeId};

/// The receiver of a mount's FUSE requests.
pub struct Requests {
    handler: Arc<Handler>,
    /// Whether the kernel cannot open directories by itself, or must not cache all their listings.
    needs_opendir: bool,
    poller: BusyPoller,
}

impl Requests {
    pub fn new(handler: Handler, poller: BusyPoller) -> Self {
        Self { handler: Arc::new(handler), needs_opendir: true, poller }
    }

    /// Runs `work` once `tree` is open: at once if it is, and otherwise on the thread that opens it.
    fn run(&self, tree: TreeId, work: impl FnOnce(&Handler) + Send + 'static) {
        if self.handler.namespace.is_open(tree) {
            return work(&self.handler);
        }
        let handler = self.handler.clone();
        self.handler.namespace.open_then(tree, move || work(&handler));
    }

    /// Runs `work`, which needs the names or the bytes of a node.
    fn on_contents(&self, number: INodeNo, work: impl FnOnce(&Handler, NodeId) + Send + 'static) {
        self.run(node(number).tree(), move |handler| work(handler, node(number)));
    }

    /// Runs `work`, which needs only the attributes of a node.
    fn on_attributes(&self, number: INodeNo, work: impl FnOnce(&Handler, NodeId) + Send + 'static) {
        let tree = self.handler.namespace.tree_of_attributes(node(number));
        self.run(tree, move |handler| work(handler, node(number)));
    }

    /// Runs `work`, which needs `name` in the directory `parent`.
    fn on_name(
        &self,
        parent: INodeNo,
        name: &OsStr,
        work: impl FnOnce(&Handler, (NodeId, &[u8])) + Send + 'static,
    ) {
        let name = name.as_bytes().to_vec();
        self.on_contents(parent, move |handler, parent| work(handler, (parent, &name)));
    }

    /// The tree that it takes to remove or replace `name` in `parent`. An archive has to be found empty.
    fn tree_to_replace(&self, parent: INodeNo, name: &OsStr) -> TreeId {
        self.handler.namespace.submount_root_at(node(parent), name.as_bytes()).unwrap_or(node(parent)).tree()
    }

    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new: NewNode,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (user, owner) = (user(request), caller(owner));
        self.on_name(parent, name, move |handler, at| handler.make(user, at, new, owner, reply));
    }

    /// Polls for the next request. It ends the handlers of the requests that a program makes for each
    /// of many files.
    fn busy_poll(&self, request: &Request) {
        self.poller.busy_poll(&self.handler.namespace, request.pid());
    }
}

fn user(request: &Request) -> User {
    User(request.uid())
}

fn caller(owner: Owner) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid }
}

#[rustfmt::skip]
impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let is_volatile = self.handler.namespace.has_volatile_tree();
        // There is no write-back cache: a write that has returned must be in the journal.
        let caching = if is_volatile { InitFlags::FUSE_AUTO_INVAL_DATA } else { InitFlags::FUSE_CACHE_SYMLINKS };
        let wanted = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_PARALLEL_DIROPS | caching;
        let _ = config.add_capabilities(wanted & config.capabilities());
        // Read-ahead that waits for a deep block must not use up the kernel's allowance.
        let _ = config.set_max_background(256);
        self.needs_opendir = is_volatile || !config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.on_name(parent, name, |handler, at| handler.lookup(at, reply));
        self.busy_poll(request);
    }

    fn forget(&self, _: &Request, number: INodeNo, count: u64) {
        let _ = catch_panic(|| {
            self.handler.namespace.forget(node(number), count);
            Ok(())
        });
    }

    fn getattr(&self, request: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.on_attributes(number, |handler, node| handler.getattr(node, reply));
        self.busy_poll(request);
    }

    fn setattr(
        &self, request: &Request, number: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        handle: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let (user, accessed, modified) = (user(request), atime.map(timestamp), mtime.map(timestamp));
        let changes = Attributes { size, mode, uid, gid, accessed, modified };
        self.on_attributes(number, move |handler, node| handler.setattr(user, node, changes, handle.is_some(), reply));
        self.busy_poll(request);
    }

    fn readlink(&self, _: &Request, link: INodeNo, reply: ReplyData) {
        self.on_contents(link, |handler, link| handler.readlink(link, reply));
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, rdev: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewNode { mode, device: rdev.into(), ..NewNode::default() };
        self.make(request, parent, name, new, owner, reply);
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewNode { mode: libc::S_IFDIR | mode & 0o7777, ..NewNode::default() };
        self.make(request, parent, name, new, owner, reply);
        self.busy_poll(request);
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes().into();
        let new = NewNode { mode: libc::S_IFLNK | 0o777, target, ..NewNode::default() };
        self.make(request, parent, name, new, owner, reply);
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let (user, owner) = (user(request), caller(owner));
        self.on_name(parent, name, move |handler, at| handler.create(user, at, mode, flags, owner, reply));
        self.busy_poll(request);
    }

    fn link(&self, request: &Request, file: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let user = user(request);
        self.on_name(parent, name, move |handler, at| handler.link(user, node(file), at, reply));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let user = user(request);
        self.on_name(parent, name, move |handler, at| handler.remove(user, at, false, reply));
        self.busy_poll(request);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (user, tree, name) = (user(request), self.tree_to_replace(parent, name), name.as_bytes().to_vec());
        self.run(tree, move |handler| handler.remove(user, (node(parent), &name), true, reply));
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let tree = if flags.is_empty() { self.tree_to_replace(new_parent, new_name) } else { node(parent).tree() };
        let (user, name, new_name) = (user(request), name.as_bytes().to_vec(), new_name.as_bytes().to_vec());
        self.run(tree, move |handler| {
            handler.rename(user, (node(parent), &name), (node(new_parent), &new_name), flags.bits(), reply);
        });
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let user = user(request);
        self.on_contents(file, move |handler, file| handler.open(user, file, flags.0, reply));
        self.busy_poll(request);
    }

    fn release(
        &self, request: &Request, file: INodeNo, _: FileHandle, flags: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        self.handler.release(node(file), flags.0, reply);
        self.busy_poll(request);
    }

    fn read(
        &self, _: &Request, file: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        lock_owner: Option<LockOwner>, reply: ReplyData,
    ) {
        // The page cache belongs to no process, so its reads name no owner.
        self.handler.read(node(file), offset, size.into(), lock_owner.is_some(), reply);
    }

    fn write(
        &self, request: &Request, file: INodeNo, _: FileHandle, offset: u64, data: &[u8], flags: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.handler.write_back(node(file), offset, data, reply);
        } else {
            self.handler.write(node(file), offset, data, reply);
        }
        self.busy_poll(request);
    }

    fn fallocate(
        &self, _: &Request, file: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty,
    ) {
        self.handler.fallocate(node(file), offset, len, mode, reply);
    }

    fn lseek(&self, _: &Request, file: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.handler.lseek(node(file), offset, whence, reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.handler.fsync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.handler.fsync(reply);
    }

    fn opendir(&self, _: &Request, directory: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // After `ENOSYS` the kernel opens directories by itself, and caches their listings.
        if self.needs_opendir { self.handler.opendir(node(directory), reply) } else { reply.error(Errno::ENOSYS) }
    }

    fn readdir(&self, _: &Request, directory: INodeNo, _: FileHandle, cookie: u64, reply: ReplyDirectory) {
        self.on_contents(directory, move |handler, directory| handler.readdir(directory, cookie, reply));
    }

    fn readdirplus(
        &self, request: &Request, directory: INodeNo, _: FileHandle, cookie: u64, reply: ReplyDirectoryPlus,
    ) {
        self.on_contents(directory, move |handler, directory| handler.readdirplus(directory, cookie, reply));
        self.busy_poll(request);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.handler.statfs(reply);
    }

    fn access(&self, request: &Request, number: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let user = user(request);
        self.on_attributes(number, move |handler, node| handler.access(user, node, mask.bits(), reply));
    }

    fn getxattr(&self, request: &Request, number: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.on_attributes(number, move |handler, node| handler.getxattr(node, &name, size, reply));
        self.busy_poll(request);
    }

    fn listxattr(&self, _: &Request, number: INodeNo, size: u32, reply: ReplyXattr) {
        self.on_attributes(number, move |handler, node| handler.listxattr(node, size, reply));
    }

    fn setxattr(
        &self, _: &Request, number: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        self.on_attributes(number, move |handler, node| handler.setxattr(node, &name, Some(&value), flags, reply));
    }

    fn removexattr(&self, _: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.on_attributes(number, move |handler, node| handler.setxattr(node, &name, None, libc::XATTR_REPLACE, reply));
    }
}
