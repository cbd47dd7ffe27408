//! The requests that open, read and write files.

use fuser::{Errno, FileHandle, FopenFlags, ReplyData, ReplyEmpty, ReplyLseek, ReplyOpen, ReplyWrite};

use super::{Handler, User, empty};
use crate::base::error::{Result, catch_panic};
use crate::fs::Allocation;
use crate::fuse::convert::answer;
use crate::namespace::{NodeId, Read};

/// The handle of every open file. Files need no state of their own while open: the kernel holds on to
/// their inode.
pub const HANDLE: FileHandle = FileHandle(0);

impl Handler {
    /// How the kernel is to treat the pages that it has of a file that is being opened.
    ///
    /// Unless its tree is volatile, every change passes through the kernel, so they are always right. But a
    /// page that was changed through `mmap` seems to lie in a hole until it is written back, which dropping
    /// it brings about.
    fn cache_flags(&self, file: NodeId) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        let is_being_written = self.open_files.contains(file);
        let may_hide_data =
            is_being_written && self.namespace.stat(file).is_ok_and(|stat| stat.allocated < stat.size);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, !may_hide_data && !self.namespace.is_volatile(file.tree()));
        flags
    }

    /// Notes the open that has created `file`, and returns the flags for its reply.
    pub(super) fn created(&self, file: NodeId, flags: i32) -> FopenFlags {
        self.open_files.opened(file, flags);
        self.pusher.disable(file);
        self.cache_flags(file)
    }

    /// Has the kernel ask for a file's attributes again.
    fn expire_attributes(&self, file: NodeId) {
        if let Some(notifier) = self.notifier.get() {
            // With an offset of 0 or more, the call would wait for locked pages, even after SIGKILL.
            let _ = notifier.inval_inode(fuser::INodeNo(file.0), -1, 0);
        }
    }

    pub fn open(&self, user: User, file: NodeId, flags: i32, reply: ReplyOpen) {
        let only_reads = flags & libc::O_ACCMODE == libc::O_RDONLY;
        let pushes = only_reads && !self.namespace.is_volatile(file.tree());
        let open = || {
            if only_reads {
                self.namespace.open(file)?;
                if pushes {
                    self.pusher.push(&self.namespace, file);
                } else {
                    // A stale size would cut new bytes short.
                    self.expire_attributes(file);
                }
                return Ok(self.cache_flags(file) | FopenFlags::FOPEN_NOFLUSH);
            }
            self.pusher.disable(file);
            self.namespace.check_writable(file)?;
            self.check_access(user, file, libc::W_OK)?;
            self.namespace.open(file)?;
            let cache_flags = self.cache_flags(file);
            self.open_files.opened(file, flags);
            Ok(cache_flags)
        };
        answer(reply, open, |reply, flags| reply.opened(HANDLE, flags));
        if pushes {
            self.pusher.push_next(&self.namespace, file);
        }
    }

    pub fn release(&self, file: NodeId, flags: i32, reply: ReplyEmpty) {
        self.open_files.released(file, flags);
        empty(reply, || {
            self.namespace.release(file);
            Ok(())
        });
    }

    /// Begins a read, and finishes it on this thread if that is cheap, or else in the pool.
    fn serve_read(&self, reply: ReplyData, begin: impl FnOnce() -> Result<Read>) {
        let begun = catch_panic(|| begin().map(|read| (read.is_cheap(), read)));
        let is_slow = matches!(begun, Ok((false, _)));
        let finish = move || answer(reply, || begun?.1.finish(), |reply, bytes| reply.data(&bytes));
        if is_slow { self.slow_reads.execute(finish) } else { finish() }
    }

    /// `is_direct` tells a read that bypasses the page cache from one that fills it.
    pub fn read(&self, file: NodeId, offset: u64, len: u64, is_direct: bool, reply: ReplyData) {
        if !is_direct {
            self.open_files.note_page_read(file, offset..offset.saturating_add(len));
        }
        self.serve_read(reply, || self.namespace.begin_read(file, offset, len));
    }

    pub fn readlink(&self, link: NodeId, reply: ReplyData) {
        self.serve_read(reply, || self.namespace.begin_read_link(link));
    }

    /// `write(2)`.
    pub fn write(&self, file: NodeId, offset: u64, data: &[u8], reply: ReplyWrite) {
        self.open_files.note_time(file, false);
        let write = || self.namespace.write(file, offset, data);
        answer(reply, write, |reply, ()| reply.written(data.len() as u32));
    }

    /// Takes pages that were changed through `mmap`.
    pub fn write_back(&self, file: NodeId, offset: u64, pages: &[u8], reply: ReplyWrite) {
        let keeps_time =
            self.open_files.note_write_back(file, offset..offset.saturating_add(pages.len() as u64));
        let write = || {
            if keeps_time {
                self.namespace.write_keeping_time(file, offset, pages)
            } else {
                self.namespace.write(file, offset, pages)
            }
        };
        answer(reply, write, |reply, ()| reply.written(pages.len() as u32));
    }

    pub fn fallocate(&self, file: NodeId, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve,
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        empty(reply, || self.namespace.allocate(file, offset..offset.saturating_add(len), how, keep_size));
    }

    pub fn lseek(&self, file: NodeId, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let succeed = |reply: ReplyLseek, found: u64| reply.offset(found as i64);
        match whence {
            libc::SEEK_HOLE => answer(reply, || self.namespace.seek_hole(file, offset), succeed),
            libc::SEEK_DATA => answer(reply, || self.namespace.seek_data(file, offset), succeed),
            _ => reply.error(Errno::EINVAL),
        }
    }
}
