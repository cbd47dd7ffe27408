//! An entry, as every format describes it.

use std::ops::Range;

use crate::base::time::Timestamp;

/// An entry's position in its archive, from 0.
pub type EntryId = u32;

/// Names with their values, in stored order.
pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug)]
pub struct Entry {
    /// Decoded from its code page, with `/` between names, and otherwise as stored: it may be
    /// empty, absolute or full of `..`. The tree makes it safe and unique.
    pub path: Vec<u8>,
    pub kind: Kind,
    pub metadata: Metadata,
    pub data: Data,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    /// Its data is its target.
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

/// `None` is what the archive does not record.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Data {
    /// A range of addresses; see [`crate::cache`].
    Stored(Range<u64>),
    /// Zeros, but for the spans, which are ordered, disjoint and within `size`.
    Sparse { size: u64, spans: Vec<Span> },
    /// A link's target that is part of a header.
    Inline(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Within the file.
    pub offset: u64,
    pub address: u64,
    pub len: u64,
}

impl Data {
    pub const EMPTY: Self = Self::Stored(0..0);

    pub fn size(&self) -> u64 {
        match self {
            Self::Stored(range) => range.end - range.start,
            Self::Sparse { size, .. } => *size,
            Self::Inline(bytes) => bytes.len() as u64,
        }
    }
}
