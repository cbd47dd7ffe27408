//! The trait that a namespace joins trees by, and the tree of one archive.

use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::fs::{Filesystem, Ino, PendingRead, Space, Stat};
use crate::open::Opener;

/// What a listing offers each name to, with its cookie. It returns whether it has taken the name.
pub type Take<'a> = dyn FnMut(&[u8], u64, Stat) -> bool + 'a;

/// A tree of files with inode numbers of its own. Its calls mean what those of [`Filesystem`] mean.
///
/// An archive in it is a regular file like any other. It is the namespace that makes a directory of it.
pub trait Tree: Send + Sync {
    fn stat(&self, ino: Ino) -> Result<Stat>;

    /// Finds `name` in `directory`, and counts a lookup. A number stays while it has lookups.
    fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat>;

    fn forget(&self, ino: Ino, count: u64);

    /// See [`Filesystem::list`]. A listing is resumed after each archive, so that has to be cheap.
    fn list(&self, directory: Ino, cookie: u64, look_up: bool, take: &mut Take<'_>) -> Result<()>;

    fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<Read>;

    fn begin_read_link(&self, ino: Ino) -> Result<Read>;

    /// Opens the archive that has `name` in `directory`, with its other volumes. It may take long.
    fn open_archive(&self, directory: Ino, name: &[u8]) -> Result<Arc<Filesystem>>;

    fn space(&self) -> Space;

    /// The filesystem that takes its edits, if it is one archive.
    fn filesystem(&self) -> Option<&Filesystem> {
        None
    }

    /// Whether it changes by itself, as a real directory does, so that the kernel may cache little of it.
    fn is_volatile(&self) -> bool {
        false
    }

    /// Notes an `open(2)` of a file. If it succeeds, one [`Self::release`] follows.
    fn open(&self, _ino: Ino) -> Result<()> {
        Ok(())
    }

    fn release(&self, _ino: Ino) {}

    /// Whether a regular file has `name` in `directory`.
    fn has_file(&self, directory: Ino, name: &[u8]) -> bool {
        let found = self.lookup(directory, name).inspect(|stat| self.forget(stat.ino, 1));
        found.is_ok_and(|stat| stat.is_file())
    }

    /// A node's path from the root, for messages.
    fn path(&self, _ino: Ino) -> Option<Vec<u8>> {
        None
    }

    /// See [`Filesystem::damaged_files`]. Only the files that show count.
    fn damaged_files(&self) -> Vec<(Ino, Error)> {
        self.filesystem().map(Filesystem::damaged_files).unwrap_or_default()
    }

    fn xattr(&self, _ino: Ino, _name: &[u8]) -> Result<Vec<u8>> {
        Err(Error::os(libc::ENOTSUP))
    }

    fn xattr_names(&self, _ino: Ino) -> Result<Vec<u8>> {
        Err(Error::os(libc::ENOTSUP))
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        if offset < self.stat(ino)?.size { Ok(offset) } else { Err(Error::os(libc::ENXIO)) }
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let size = self.stat(ino)?.size;
        if offset < size { Ok(size) } else { Err(Error::os(libc::ENXIO)) }
    }

    /// See [`Filesystem::look_up_next_file`].
    fn look_up_next_file(&self, _ino: Ino) -> Option<Ino> {
        None
    }
}

/// A read that has been begun, and that any thread can finish.
pub enum Read {
    Archive(Arc<Filesystem>, PendingRead),
    /// One that may wait for a disk.
    Blocking(Box<dyn FnOnce() -> Result<Vec<u8>> + Send>),
}

impl Read {
    /// Whether finishing it takes next to no time.
    pub fn is_cheap(&self) -> bool {
        matches!(self, Self::Archive(_, read) if read.is_cheap())
    }

    pub fn finish(self) -> Result<Vec<u8>> {
        match self {
            Self::Archive(fs, read) => fs.finish_read(read),
            Self::Blocking(read) => read(),
        }
    }
}

/// One archive as a tree.
pub struct ArchiveTree {
    fs: Arc<Filesystem>,
    /// What opens the archives in it.
    opener: Opener,
}

impl ArchiveTree {
    pub fn new(fs: Arc<Filesystem>, opener: Opener) -> Self {
        Self { fs, opener }
    }

    fn require_xattrs(&self) -> Result<()> {
        if self.fs.holds_unix_extras() { Ok(()) } else { Err(Error::os(libc::ENOTSUP)) }
    }
}

impl Tree for ArchiveTree {
    fn stat(&self, ino: Ino) -> Result<Stat> {
        self.fs.stat(ino)
    }

    fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat> {
        self.fs.lookup(directory, name)
    }

    fn forget(&self, ino: Ino, count: u64) {
        self.fs.forget(ino, count);
    }

    fn list(&self, directory: Ino, cookie: u64, look_up: bool, take: &mut Take<'_>) -> Result<()> {
        self.fs.list(directory, cookie, look_up, take)
    }

    fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<Read> {
        Ok(Read::Archive(self.fs.clone(), self.fs.begin_read(ino, offset, len)?))
    }

    fn begin_read_link(&self, ino: Ino) -> Result<Read> {
        Ok(Read::Archive(self.fs.clone(), self.fs.begin_read_link(ino)?))
    }

    fn open_archive(&self, directory: Ino, name: &[u8]) -> Result<Arc<Filesystem>> {
        let member = self.fs.lookup(directory, name)?.ino;
        let opened = self.opener.open_member(&self.fs, member);
        self.fs.forget(member, 1);
        opened
    }

    fn space(&self) -> Space {
        self.fs.space()
    }

    fn filesystem(&self) -> Option<&Filesystem> {
        Some(&self.fs)
    }

    fn open(&self, ino: Ino) -> Result<()> {
        self.fs.check_not_withheld(ino)
    }

    fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        self.fs.path(ino)
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.require_xattrs()?;
        self.fs.xattr(ino, name)
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        self.require_xattrs()?;
        Ok(self.fs.xattr_names(ino))
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.fs.seek_data(ino, offset)
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.fs.seek_hole(ino, offset)
    }

    fn look_up_next_file(&self, ino: Ino) -> Option<Ino> {
        self.fs.look_up_next_file(ino)
    }
}
