//! An entry, as every format describes it.

use std::ops::Range;

use crate::base::time::Timestamp;

/// An entry's position in its archive, from 0.
pub type EntryId = u32;

/// Extended attributes: names with their values, in stored order.
pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// One file, directory, link or special file of an archive.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Its name, decoded from its code page, with `/` between components. Otherwise it is as stored: it may
    /// be empty, absolute or full of `..`. The tree makes it safe and unique.
    pub path: Vec<u8>,
    pub kind: Kind,
    pub metadata: Metadata,
    pub data: Data,
}

/// An entry's file type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    /// A symbolic link. Its data is its target.
    Symlink,
    /// Another name for the latest entry before it that has this path.
    HardLink(Vec<u8>),
    Fifo,
    Socket,
    CharDevice {
        major: u32,
        minor: u32,
    },
    BlockDevice {
        major: u32,
        minor: u32,
    },
}

impl Kind {
    /// The kind of a file with this `st_mode` and `st_rdev`.
    pub fn of_mode(mode: u32, device: u64) -> Self {
        let (major, minor) = (libc::major(device), libc::minor(device));
        match mode & libc::S_IFMT {
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFCHR => Self::CharDevice { major, minor },
            libc::S_IFBLK => Self::BlockDevice { major, minor },
            _ => Self::File,
        }
    }
}

/// What `stat` and `getxattr` tell of an entry. A field is `None` if the archive does not record it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    /// The twelve permission bits.
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub modified: Option<Timestamp>,
    pub accessed: Option<Timestamp>,
    pub created: Option<Timestamp>,
    pub xattrs: Xattrs,
}

/// Where an entry's bytes are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Data {
    /// A range of addresses; see [`crate::cache`].
    Stored(Range<u64>),
    /// A file with holes: zeros, but for the spans, which are ordered, disjoint and within `size`.
    Sparse { size: u64, spans: Vec<Span> },
    /// A link's target that is part of a header.
    Inline(Vec<u8>),
}

/// A run of a sparse file that has stored bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Where it starts within the file.
    pub offset: u64,
    /// Where its bytes are stored.
    pub address: u64,
    pub len: u64,
}

impl Data {
    /// The data of an entry that has none, such as a directory.
    pub const EMPTY: Self = Self::Stored(0..0);

    /// The entry's size in bytes, holes included.
    pub fn size(&self) -> u64 {
        match self {
            Self::Stored(range) => range.end - range.start,
            Self::Sparse { size, .. } => *size,
            Self::Inline(bytes) => bytes.len() as u64,
        }
    }
}
