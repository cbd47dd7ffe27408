//! An inode. Every entry of an archive costs one, so it is kept small.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Ino;
use super::content::Content;
use super::directory::Directory;
use crate::base::time::Timestamp;
use crate::format::{Changes, EntryId, Kind};

/// In place of an owner that is not recorded. `chown` reserves this number too.
pub const NOBODY: u32 = u32::MAX;

#[derive(Debug)]
pub enum Body {
    Data(Content),
    Directory(Box<Directory>),
    /// A special file, with its `st_rdev`.
    Special(u64),
}

/// One name of a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed(4))]
pub struct Place {
    pub cookie: u64,
    pub directory: Ino,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// A directory that exists only because of the paths below it.
        const IMPLIED = 1;
        /// The user has set it, so it shows even without `owners`.
        const OWN_UID = 1 << 1;
        const OWN_GID = 1 << 2;
        /// A directory's time was set by the user, and did not just follow from its names changing.
        const TIME_SET = 1 << 3;
    }
}

#[derive(Debug)]
pub struct Node {
    pub body: Body,
    /// As `st_mode`: the type and the permissions.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub modified: Timestamp,
    pub accessed: Timestamp,
    pub changed: Timestamp,
    /// Its first name; the tree keeps any others.
    pub place: Place,
    /// As `st_nlink`. With none left, the node lasts until the kernel forgets it.
    pub links: u32,
    pub lookups: AtomicU64,
    /// The entry that it comes from, and how it differs from that.
    pub entry: Option<EntryId>,
    pub unsaved: Changes,
    /// The part of `unsaved` that has come since the last snapshot.
    pub recent: Changes,
    pub flags: Flags,
}

impl Node {
    pub fn new(body: Body, mode: u32, time: Timestamp) -> Self {
        Self {
            body,
            mode: mode as u16,
            uid: NOBODY,
            gid: NOBODY,
            modified: time,
            accessed: time,
            changed: time,
            place: Place::default(),
            links: 0,
            lookups: AtomicU64::new(0),
            entry: None,
            unsaved: Changes::empty(),
            recent: Changes::empty(),
            flags: Flags::empty(),
        }
    }

    /// One of the `S_IF` constants.
    pub fn file_type(&self) -> u32 {
        u32::from(self.mode) & libc::S_IFMT
    }

    pub fn permissions(&self) -> u32 {
        u32::from(self.mode) & 0o7777
    }

    pub fn kind(&self) -> Kind {
        let device = if let Body::Special(device) = self.body { device } else { 0 };
        let (major, minor) = (libc::major(device), libc::minor(device));
        match self.file_type() {
            libc::S_IFDIR => Kind::Directory,
            libc::S_IFLNK => Kind::Symlink,
            libc::S_IFIFO => Kind::Fifo,
            libc::S_IFSOCK => Kind::Socket,
            libc::S_IFCHR => Kind::CharDevice { major, minor },
            libc::S_IFBLK => Kind::BlockDevice { major, minor },
            _ => Kind::File,
        }
    }

    pub fn content(&self) -> Option<&Content> {
        if let Body::Data(content) = &self.body { Some(content) } else { None }
    }

    pub fn directory(&self) -> Option<&Directory> {
        if let Body::Directory(directory) = &self.body { Some(directory) } else { None }
    }

    /// Whether it has a name, or the kernel still knows it.
    pub fn is_in_use(&self) -> bool {
        self.links > 0 || self.lookups.load(Relaxed) > 0
    }

    pub fn note(&mut self, changes: Changes, time: Timestamp) {
        self.unsaved |= changes;
        self.recent |= changes;
        self.changed = time;
    }

    /// Its bytes or its names have changed.
    pub fn touch(&mut self, changes: Changes, time: Timestamp) {
        self.modified = time;
        self.note(changes | Changes::MODIFIED, time);
    }
}
