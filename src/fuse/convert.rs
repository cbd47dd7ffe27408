//! Between fuser's types and the filesystem's.

use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, TimeOrNow};

use crate::base::error::{Result, catch_panic};
use crate::base::time::Timestamp;
use crate::fs::{Ino, Stat};

/// Every change passes through the kernel, so what it has cached never goes stale.
pub const TTL: Duration = Duration::from_secs(24 * 60 * 60);
/// A number is used again only after the kernel has forgotten it.
pub const GENERATION: Generation = Generation(0);

pub fn ino(number: INodeNo) -> Ino {
    number.0.try_into().unwrap_or(0)
}

pub fn timestamp(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::now(),
    }
}

pub fn file_type(stat: &Stat) -> FileType {
    match stat.mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn attributes(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino.into()),
        size: stat.size,
        blocks: stat.filled.div_ceil(512),
        atime: stat.accessed.into(),
        mtime: stat.modified.into(),
        ctime: stat.changed.into(),
        crtime: stat.changed.into(),
        kind: file_type(stat),
        perm: (stat.mode & 0o7777) as u16,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: stat.device as u32,
        // Programs size their reads and writes by it, and each costs a round trip.
        blksize: 128 << 10,
        flags: 0,
    }
}

pub trait Reply {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ident),*) => {$(
        impl Reply for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectory,
    ReplyDirectoryPlus,
    ReplyEmpty,
    ReplyEntry,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyWrite,
    ReplyXattr
);

/// fuser does not replace a thread that panics, so no panic may leave `work`.
pub fn answer<R: Reply, T>(reply: R, work: impl FnOnce() -> Result<T>, succeed: impl FnOnce(R, T)) {
    match catch_panic(work) {
        Ok(value) => succeed(reply, value),
        Err(error) => reply.fail(Errno::from_i32(error.errno())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Reply for &mut Option<Errno> {
        fn fail(self, errno: Errno) {
            *self = Some(errno);
        }
    }

    #[test]
    fn a_panic_is_eio_for_its_request() {
        let mut reply = None;
        answer(&mut reply, || -> Result<()> { panic!("a bug") }, |_, ()| unreachable!());
        assert_eq!(reply, Some(Errno::EIO));
    }
}
