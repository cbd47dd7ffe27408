//! Converts between fuser's types and the namespace's, and results to replies.

use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, TimeOrNow};

use crate::base::error::{Result, catch_panic};
use crate::base::time::Timestamp;
use crate::fs::Stat;
use crate::namespace::NodeId;

/// How long the kernel may cache names and attributes. Every change passes through the kernel, so they
/// never go stale.
pub const TTL: Duration = Duration::from_secs(24 * 60 * 60);
/// The same for a volatile tree, which changes by itself.
pub const VOLATILE_TTL: Duration = Duration::from_secs(1);
/// The generation of every inode. One is enough, as a number is used again only after the kernel has
/// forgotten it.
pub const GENERATION: Generation = Generation(0);

pub fn node(number: INodeNo) -> NodeId {
    NodeId(number.0)
}

pub fn timestamp(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::now(),
    }
}

pub fn file_type(stat: &Stat<NodeId>) -> FileType {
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

pub fn attributes(stat: &Stat<NodeId>) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino.0),
        size: stat.size,
        blocks: stat.allocated.div_ceil(512),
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

/// Any of fuser's reply types, which share no trait for sending an error.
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

/// Runs `work`, and replies through `succeed` or with the errno of its failure.
///
/// A panic becomes `EIO`, since fuser does not replace a thread that panics.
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
