//! The head of an index file, which says what archive it is of, and in which state.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use nix::sys::statfs::{self, FsType};
use sha2::{Digest, Sha256};

use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::format::OpenOptions;
use crate::source::Source;

/// What an index file starts with. The last byte is the version.
const MAGIC: &[u8; 9] = b"packfs\0I\x06";
/// How much is read to get a header: enough for one with a path of `PATH_MAX` bytes.
const MAX_HEADER_SIZE: usize = 8 << 10;

/// How much of each end is hashed where the change time vouches for the middle.
const SAMPLE_SIZE: u64 = 4096;
/// How much is read at a time where the whole archive is hashed.
const READ_SIZE: u64 = 1 << 20;

/// Filesystems on which every write moves a change time that no user can set.
const RELIABLE_CTIME: [FsType; 7] = [
    statfs::EXT4_SUPER_MAGIC,
    statfs::BTRFS_SUPER_MAGIC,
    statfs::F2FS_SUPER_MAGIC,
    statfs::TMPFS_MAGIC,
    statfs::OVERLAYFS_SUPER_MAGIC,
    FsType(0x5846_5342), // XFS
    FsType(0x2fc1_2fc1), // ZFS
];

/// What `stat` tells of a file's state. Times are seconds and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileStamp {
    pub changed: [u64; 2],
    modified: [u64; 2],
    size: u64,
    /// Device and inode number, or zeros where those do not last from mount to mount.
    inode: [u64; 2],
}

impl FileStamp {
    fn of(file: &Metadata, has_reliable_ctime: bool) -> Self {
        let (modified, size) = ([file.mtime() as u64, file.mtime_nsec() as u64], file.len());
        if has_reliable_ctime {
            let changed = [file.ctime() as u64, file.ctime_nsec() as u64];
            Self { changed, modified, size, inode: [file.dev(), file.ino()] }
        } else {
            Self { changed: [0; 2], modified, size, inode: [0; 2] }
        }
    }

    fn has_reliable_ctime(&self) -> bool {
        self.inode != [0; 2]
    }

    /// The same fields, as `file` has them now.
    pub fn refreshed(&self, file: &Metadata) -> Self {
        Self::of(file, self.has_reliable_ctime())
    }
}

/// How much of an archive is hashed where no change time vouches for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Whole,
    /// For a format whose directory, at its end, has a checksum of each file.
    Ends,
}

/// The path and state of the archive that an index describes.
#[derive(Debug, PartialEq, Eq)]
pub struct IndexHeader {
    pub stamp: FileStamp,
    /// A hash of the options that change a scan's result, and of the archive: its ends if the stamp has a
    /// change time, or else its [`Scope`].
    digest: [u8; 32],
    pub path: PathBuf,
}

impl IndexHeader {
    /// Describes the archive as it is now. A split one has no header, and so no index.
    pub fn of(source: &Source, open_options: &OpenOptions, scope: Scope) -> Option<Self> {
        let file = source.only_file()?;
        let (metadata, filesystem) = (file.metadata().ok()?, statfs::fstatfs(file).ok()?);
        // A clock of whole seconds misses a write that comes soon after another.
        let has_reliable_ctime =
            RELIABLE_CTIME.contains(&filesystem.filesystem_type()) && metadata.ctime_nsec() != 0;
        let mut digest = Sha256::new_with_prefix([u8::from(open_options.ignore_zeros)]);
        if has_reliable_ctime || scope == Scope::Ends {
            for offset in [0, source.len().saturating_sub(SAMPLE_SIZE)] {
                digest.update(source.bytes_up_to(offset, SAMPLE_SIZE).ok()?);
            }
        } else {
            for offset in (0..source.len()).step_by(READ_SIZE as usize) {
                digest.update(source.bytes_up_to(offset, READ_SIZE).ok()?);
            }
        }
        let stamp = FileStamp::of(&metadata, has_reliable_ctime);
        Some(Self { stamp, digest: digest.finalize().into(), path: open_options.path.clone() })
    }

    /// Reads the header of an index file, and nothing behind it.
    pub fn read(index: &File) -> Result<Self> {
        let mut head = vec![0; MAX_HEADER_SIZE];
        let len = index.read_at(&mut head, 0)?;
        let mut bytes = Bytes(&head[..len]);
        if bytes.take(MAGIC.len())? != MAGIC {
            return Err(Error::damaged("it is of another version"));
        }
        let stamp = FileStamp {
            changed: [bytes.u64()?, bytes.u64()?],
            modified: [bytes.u64()?, bytes.u64()?],
            size: bytes.u64()?,
            inode: [bytes.u64()?, bytes.u64()?],
        };
        Ok(Self { stamp, digest: bytes.array()?, path: OsStr::from_bytes(bytes.counted()?).into() })
    }

    /// The header as it is stored. Its length depends only on the path, so it can be overwritten with a
    /// newer one.
    pub fn to_bytes(&self) -> Vec<u8> {
        let FileStamp { changed, modified, size, inode } = self.stamp;
        let mut bytes = MAGIC.to_vec();
        for number in [&changed[..], &modified, &[size], &inode].concat() {
            bytes.put_u64(number);
        }
        bytes.put(&self.digest).put_counted(self.path.as_os_str().as_bytes());
        bytes
    }
}
