//! A node of the tree: an inode. Every entry of an archive costs one, so it is kept small.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Ino;
use super::content::Content;
use super::directory::Directory;
use crate::base::time::Timestamp;
use crate::format::{Changes, EntryId, Kind};

/// The uid or gid of a node whose archive records none. `chown` reserves this number too.
pub const UNKNOWN_ID: u32 = u32::MAX;

/// What a node holds, by its type.
#[derive(Debug)]
pub enum Body {
    /// The bytes of a regular file, or the target of a symbolic link.
    Data(Content),
    Directory(Box<Directory>),
    /// A special file, with its `st_rdev`.
    Special(u64),
}

/// A back reference from a node to one of its names: the directory, and the name's cookie in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed(4))]
pub struct BackRef {
    pub cookie: u64,
    pub directory: Ino,
}

bitflags::bitflags! {
    /// Where a node and its attributes come from, as far as `stat` or a save depends on that.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// A directory that exists only because of the paths below it.
        const IMPLIED = 1;
        /// The user has set the uid, so it shows even without the `owners` option.
        const OWN_UID = 1 << 1;
        /// The same for the gid.
        const OWN_GID = 1 << 2;
        /// Its time was set by the user, and did not just follow from what it holds changing.
        const TIME_SET = 1 << 3;
    }
}

/// A file of any type. Its names are in the directories, and its extended attributes in the tree.
#[derive(Debug)]
pub struct Node {
    pub body: Body,
    /// As `st_mode`: the type and the permissions.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub modified: Timestamp,
    pub accessed: Timestamp,
    /// As `st_ctime`.
    pub changed: Timestamp,
    /// The back reference to its first name; the tree keeps any others.
    pub backref: BackRef,
    /// As `st_nlink`. With none left, the node lasts until the kernel forgets it.
    pub links: u32,
    /// FUSE's lookup count: how many references to it the kernel holds.
    pub lookups: AtomicU64,
    /// The entry of the current archive that it comes from, if any.
    pub entry: Option<EntryId>,
    /// How it differs from that entry.
    pub unsaved: Changes,
    /// The part of `unsaved` that has come since the last snapshot.
    pub recent: Changes,
    pub flags: Flags,
}

impl Node {
    /// A node with no name, owner or entry, whose times are all `time`.
    pub fn new(body: Body, mode: u32, time: Timestamp) -> Self {
        Self {
            body,
            mode: mode as u16,
            uid: UNKNOWN_ID,
            gid: UNKNOWN_ID,
            modified: time,
            accessed: time,
            changed: time,
            backref: BackRef::default(),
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

    /// Its type, as the formats name it.
    pub fn kind(&self) -> Kind {
        let device = if let Body::Special(device) = self.body { device } else { 0 };
        Kind::of_mode(self.mode.into(), device)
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

    /// Records `changes` for the next save, and sets the change time.
    pub fn mark_changed(&mut self, changes: Changes, time: Timestamp) {
        self.unsaved |= changes;
        self.recent |= changes;
        self.changed = time;
    }

    /// Records a change to a file's bytes or a directory's names, which also sets the modification time.
    pub fn touch(&mut self, changes: Changes, time: Timestamp) {
        self.modified = time;
        self.mark_changed(changes | Changes::MODIFIED, time);
    }
}
