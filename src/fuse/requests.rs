//! One method for each FUSE request. An error, or a panic, fails that request and nothing else.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, FileType, FopenFlags, INodeNo, InitFlags, KernelConfig,
    LockOwner, Notifier, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow, WriteFlags,
};

use super::busy_poll::BusyPoller;
use super::convert::{GENERATION, TTL, answer, attributes, file_type, ino, timestamp};
use super::open_files::OpenFiles;
use super::push::Pusher;
use crate::base::error::{Error, Result, catch_panic};
use crate::base::limits::MAX_NAME_LENGTH;
use crate::base::pool::{Fifo, Pool, ThreadLimits};
use crate::fs::{Allocation, Caller, Filesystem, PendingRead, Replace, Stat};
use crate::journal::{Attributes, NewNode};

/// The unit in which `statfs` counts space.
const STATFS_BLOCK_SIZE: u64 = 4096;
/// The handle of every open file. Files need no state of their own while open: the kernel holds on to
/// their inode.
const HANDLE: FileHandle = FileHandle(0);

/// The threads for reads that wait for a decoder. Their number also bounds the decoders at work.
const SLOW_READ_THREADS: ThreadLimits = ThreadLimits { essential: 1, max: 24 };

/// The handler of a mount's FUSE requests.
pub struct Requests {
    fs: Arc<Filesystem>,
    /// Whether the mount has `default_permissions`. If not, access is checked here.
    kernel_checks_modes: bool,
    /// Whether the kernel lets in users whom the session has to turn away.
    filters_users: bool,
    /// Whether the kernel lacks `FUSE_NO_OPENDIR_SUPPORT`.
    needs_opendir: bool,
    /// Takes the reads that have to wait for a decoder, so that nothing else has to.
    slow_reads: Pool<Fifo>,
    pusher: Pusher,
    open_files: Arc<OpenFiles>,
    poller: BusyPoller,
}

impl Requests {
    pub fn new(
        fs: Arc<Filesystem>,
        kernel_checks_modes: bool,
        notifier: Arc<OnceLock<Notifier>>,
        poller: BusyPoller,
    ) -> Self {
        Self {
            fs,
            kernel_checks_modes,
            filters_users: false,
            needs_opendir: true,
            slow_reads: Pool::new("read", SLOW_READ_THREADS),
            pusher: Pusher::new(notifier),
            open_files: Arc::default(),
            poller,
        }
    }

    pub fn open_files(&self) -> Arc<OpenFiles> {
        self.open_files.clone()
    }

    /// How the kernel is to treat the pages that it has of a file that is being opened.
    ///
    /// Every change passes through the kernel, so they are always right. But a page that was changed
    /// through `mmap` seems to lie in a hole until it is written back, which dropping it brings about.
    fn cache_flags(&self, file: INodeNo) -> FopenFlags {
        let may_hide_data = self.open_files.contains(ino(file))
            && self.fs.stat(ino(file)).is_ok_and(|stat| stat.allocated < stat.size);
        if may_hide_data { FopenFlags::empty() } else { FopenFlags::FOPEN_KEEP_CACHE }
    }

    /// Sets whether the mount has `allow_root`.
    ///
    /// The kernel does not know that option: it lets everybody in, and the session refuses the requests
    /// of other users. So nothing may be reachable from the kernel's caches alone.
    pub fn filtering_users(self, filters_users: bool) -> Self {
        Self { filters_users, ..self }
    }

    /// How long the kernel may keep a node's attributes.
    ///
    /// It checks a directory's mode before it opens it or looks into it. If that mode has always expired,
    /// every such step takes a request in the caller's name, whichever directory the caller starts from.
    fn ttl(&self) -> impl Fn(&Stat) -> Duration + Send + use<> {
        let filters_users = self.filters_users;
        move |stat| if filters_users && file_type(stat) == FileType::Directory { Duration::ZERO } else { TTL }
    }

    /// Replies with the node that `work` finds or creates.
    fn entry(&self, reply: ReplyEntry, work: impl FnOnce() -> Result<Stat>) {
        answer(reply, work, |reply, stat| reply.entry(&self.ttl()(&stat), &attributes(&stat), GENERATION));
    }

    /// Creates a node of any type in `parent`, if the caller may write there.
    fn create_node(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        node: NewNode,
        owner: Owner,
    ) -> Result<Stat> {
        self.check_access(request, parent, libc::W_OK)?;
        self.fs.create(ino(parent), name.as_bytes(), node, Caller { uid: owner.uid, gid: owner.gid })
    }

    fn remove(&self, request: &Request, parent: INodeNo, name: &OsStr, is_directory: bool) -> Result<()> {
        self.check_access(request, parent, libc::W_OK)?;
        self.fs.remove(ino(parent), name.as_bytes(), is_directory)
    }

    /// Fails unless the caller has the `access(2)` rights in `mask`, or the kernel checks modes itself.
    fn check_access(&self, request: &Request, file: INodeNo, mask: i32) -> Result<()> {
        if self.kernel_checks_modes {
            Ok(())
        } else {
            self.fs.check_access(ino(file), mask, request.uid() == Some(0))
        }
    }

    /// Polls for the next request. It ends the handlers of the requests that a program makes for each
    /// of many files.
    fn busy_poll(&self, request: &Request) {
        self.poller.busy_poll(&self.fs, request.pid());
    }

    /// Begins a read, and finishes it on this thread if that is cheap, or else in the pool.
    fn serve_read(&self, reply: ReplyData, begin: impl FnOnce() -> Result<PendingRead>) {
        let begun = catch_panic(|| begin().map(|read| (read.is_cheap(), read)));
        let is_slow = matches!(begun, Ok((false, _)));
        let fs = self.fs.clone();
        let finish = move || answer(reply, || fs.finish_read(begun?.1), |reply, bytes| reply.data(&bytes));
        if is_slow { self.slow_reads.execute(finish) } else { finish() }
    }

    /// Replies to `getxattr` or `listxattr`, whose buffer has `size` bytes. A size of 0 asks for the
    /// length.
    fn serve_xattr(&self, reply: ReplyXattr, size: u32, get: impl FnOnce() -> Result<Vec<u8>>) {
        // After `ENOSYS` the kernel says `ENOTSUP` itself, and stops asking before every write.
        let get = || if self.fs.holds_unix_extras() { get() } else { Err(Error::os(libc::ENOSYS)) };
        answer(reply, get, |reply, bytes| match size as usize {
            0 => reply.size(bytes.len() as u32),
            size if size < bytes.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&bytes),
        });
    }
}

/// Replies to a request whose success carries no data.
fn empty(reply: ReplyEmpty, work: impl FnOnce() -> Result<()>) {
    answer(reply, work, |reply, ()| reply.ok());
}

impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // There is no write-back cache: a write that has returned must be in the journal.
        let wanted =
            InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_CACHE_SYMLINKS;
        let _ = config.add_capabilities(wanted & config.capabilities());
        // Read-ahead that waits for a deep block must not use up the kernel's allowance.
        let _ = config.set_max_background(256);
        self.needs_opendir = !config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = catch_panic(|| self.fs.lookup(ino(parent), name.as_bytes()));
        let file =
            found.as_ref().ok().filter(|stat| file_type(stat) == FileType::RegularFile).map(|stat| stat.ino);
        self.entry(reply, || found);
        if let Some(file) = file {
            self.pusher.prepare(&self.fs, file);
        }
        self.busy_poll(request);
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        let _ = catch_panic(|| {
            self.fs.forget(ino(file), count);
            Ok(())
        });
    }

    fn getattr(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer(
            reply,
            || self.fs.stat(ino(file)),
            |reply, stat| reply.attr(&self.ttl()(&stat), &attributes(&stat)),
        );
        self.busy_poll(request);
    }

    #[rustfmt::skip]
    fn setattr(
        &self, request: &Request, file: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        handle: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let (accessed, modified) = (atime.map(timestamp), mtime.map(timestamp));
        let set = || {
            if size.is_some() {
                // `ftruncate` comes with a handle, whose access was checked when it was opened.
                if handle.is_none() {
                    self.check_access(request, file, libc::W_OK)?;
                }
                self.pusher.disable(ino(file));
            }
            if size.is_some() || modified.is_some() {
                self.open_files.note_time(ino(file), size.is_none());
            }
            self.fs.set_attributes(ino(file), Attributes { size, mode, uid, gid, accessed, modified })
        };
        let ttl = self.ttl();
        answer(reply, set, |reply, stat| reply.attr(&ttl(&stat), &attributes(&stat)));
        self.busy_poll(request);
    }

    fn readlink(&self, _: &Request, link: INodeNo, reply: ReplyData) {
        self.serve_read(reply, || self.fs.begin_read_link(ino(link)));
    }

    #[rustfmt::skip]
    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, rdev: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewNode { mode, device: rdev.into(), ..NewNode::default() };
        self.entry(reply, || self.create_node(request, parent, name, node, owner));
    }

    #[rustfmt::skip]
    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewNode { mode: libc::S_IFDIR | mode & 0o7777, ..NewNode::default() };
        self.entry(reply, || self.create_node(request, parent, name, node, owner));
        self.busy_poll(request);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewNode {
            mode: libc::S_IFLNK | 0o777,
            target: target.as_os_str().as_bytes().into(),
            ..NewNode::default()
        };
        self.entry(reply, || self.create_node(request, parent, name, node, owner));
    }

    #[rustfmt::skip]
    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let node = NewNode { mode: libc::S_IFREG | mode & 0o7777, ..NewNode::default() };
        answer(reply, || self.create_node(request, parent, name, node, owner), |reply, stat| {
            self.open_files.opened(stat.ino, flags);
            self.pusher.disable(stat.ino);
            reply.created(&TTL, &attributes(&stat), GENERATION, HANDLE, FopenFlags::FOPEN_KEEP_CACHE);
        });
        self.busy_poll(request);
    }

    fn link(&self, request: &Request, file: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, || {
            self.check_access(request, parent, libc::W_OK)?;
            self.fs.link(ino(file), ino(parent), name.as_bytes())
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(reply, || self.remove(request, parent, name, false));
        self.busy_poll(request);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(reply, || self.remove(request, parent, name, true));
    }

    #[rustfmt::skip]
    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let replace = match flags.bits() {
            0 => Replace::IfThere,
            libc::RENAME_NOREPLACE => Replace::Never,
            libc::RENAME_EXCHANGE => Replace::Always,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((ino(parent), name.as_bytes()), (ino(new_parent), new_name.as_bytes()));
        empty(reply, || {
            if !self.kernel_checks_modes && request.uid() != Some(0) {
                self.fs.check_rename_access(from, to, replace == Replace::Always)?;
            }
            self.fs.rename(from, to, replace)
        });
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let only_reads = flags.0 & libc::O_ACCMODE == libc::O_RDONLY;
        let open = || {
            if only_reads {
                self.pusher.push(&self.fs, ino(file));
                return Ok(self.cache_flags(file) | FopenFlags::FOPEN_NOFLUSH);
            }
            self.pusher.disable(ino(file));
            self.check_access(request, file, libc::W_OK)?;
            let cache_flags = self.cache_flags(file);
            self.open_files.opened(ino(file), flags.0);
            Ok(cache_flags)
        };
        answer(reply, open, |reply, flags| reply.opened(HANDLE, flags));
        if only_reads {
            self.pusher.push_next(&self.fs, ino(file));
        }
        self.busy_poll(request);
    }

    #[rustfmt::skip]
    fn release(
        &self, request: &Request, file: INodeNo, _: FileHandle, flags: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        self.open_files.released(ino(file), flags.0);
        reply.ok();
        self.busy_poll(request);
    }

    #[rustfmt::skip]
    fn read(
        &self, _: &Request, file: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.open_files.note_read(ino(file), offset..offset.saturating_add(size.into()));
        self.serve_read(reply, || self.fs.begin_read(ino(file), offset, size.into()));
    }

    #[rustfmt::skip]
    fn write(
        &self, request: &Request, file: INodeNo, _: FileHandle, offset: u64, data: &[u8], flags: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let write = || {
            if !flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                self.open_files.note_time(ino(file), false);
            } else if self.open_files.note_write_back(ino(file), offset..offset.saturating_add(data.len() as u64)) {
                return self.fs.write_keeping_time(ino(file), offset, data);
            }
            self.fs.write(ino(file), offset, data)
        };
        answer(reply, write, |reply, ()| reply.written(data.len() as u32));
        self.busy_poll(request);
    }

    #[rustfmt::skip]
    fn fallocate(
        &self, _: &Request, file: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty,
    ) {
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve,
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        empty(reply, || self.fs.allocate(ino(file), offset..offset.saturating_add(len), how, keep_size));
    }

    fn lseek(&self, _: &Request, file: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let (fs, file) = (&self.fs, ino(file));
        let succeed = |reply: ReplyLseek, found: u64| reply.offset(found as i64);
        match whence {
            libc::SEEK_HOLE => answer(reply, || fs.seek_hole(file, offset), succeed),
            libc::SEEK_DATA => answer(reply, || fs.seek_data(file, offset), succeed),
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(reply, || self.fs.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(reply, || self.fs.sync());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // After `ENOSYS` the kernel opens directories by itself, and caches their listings.
        if self.needs_opendir {
            reply.opened(HANDLE, FopenFlags::empty())
        } else {
            reply.error(Errno::ENOSYS)
        }
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectory,
    ) {
        let add = |name: &[u8], cookie, stat: Stat| {
            !reply.add(INodeNo(stat.ino.into()), cookie, file_type(&stat), OsStr::from_bytes(name))
        };
        let listed = catch_panic(|| self.fs.list(ino(directory), cookie, false, add));
        answer(reply, || listed, |reply, ()| reply.ok());
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let add = |name: &[u8], cookie, stat: Stat| {
            !reply.add(
                INodeNo(stat.ino.into()),
                cookie,
                OsStr::from_bytes(name),
                &self.ttl()(&stat),
                &attributes(&stat),
                GENERATION,
            )
        };
        let listed = catch_panic(|| self.fs.list(ino(directory), cookie, true, add));
        answer(reply, || listed, |reply, ()| reply.ok());
        self.busy_poll(request);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer(
            reply,
            || Ok(self.fs.space()),
            |reply, space| {
                let (used, free) =
                    (space.used.div_ceil(STATFS_BLOCK_SIZE), space.available / STATFS_BLOCK_SIZE);
                let (files, block) = (space.files + space.files_available, STATFS_BLOCK_SIZE as u32);
                reply.statfs(
                    used + free,
                    free,
                    free,
                    files,
                    space.files_available,
                    block,
                    MAX_NAME_LENGTH as u32,
                    block,
                );
            },
        );
    }

    fn access(&self, request: &Request, file: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        empty(reply, || self.check_access(request, file, mask.bits()));
    }

    fn getxattr(&self, request: &Request, file: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.serve_xattr(reply, size, || self.fs.xattr(ino(file), name.as_bytes()));
        self.busy_poll(request);
    }

    fn listxattr(&self, _: &Request, file: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve_xattr(reply, size, || Ok(self.fs.xattr_names(ino(file))));
    }

    #[rustfmt::skip]
    fn setxattr(
        &self, _: &Request, file: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        let replace = match flags {
            libc::XATTR_CREATE => Replace::Never,
            libc::XATTR_REPLACE => Replace::Always,
            _ => Replace::IfThere,
        };
        empty(reply, || self.fs.set_xattr(ino(file), name.as_bytes(), Some(value), replace));
    }

    fn removexattr(&self, _: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(reply, || self.fs.set_xattr(ino(file), name.as_bytes(), None, Replace::Always));
    }
}
