//! The directory of a member that has turned out to be no archive: it holds that file, unchanged.
//!
//! By then the kernel has the name as a directory, which cannot become a file again. For a split archive
//! it holds all the volumes. The files can be read and removed, and nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::names::Name;
use super::submount::Submount;
use super::{Namespace, Node, Read, Take, Tree};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::fs::{Caller, Filesystem, Ino, ROOT, Space, Stat};
use crate::journal::NewNode;

/// The inode number of the first file. Each file's cookie is one more than its number.
const FIRST_FILE: Ino = ROOT + 1;

/// A file of the parent's tree that a fallback shows, and holds a lookup of.
pub(super) struct HeldFile {
    name: Name,
    pub ino: Ino,
    is_removed: AtomicBool,
}

/// Looks up an archive's `later` volumes and then its `first`, which `rm -r` has to come to last.
pub(super) fn hold(directory: &Node, later: &[Name], first: &[u8]) -> Result<Arc<[HeldFile]>> {
    let mut files: Vec<HeldFile> = Vec::new();
    for name in later.iter().map(|name| &**name).chain([first]) {
        let stat = directory.tree.lookup(directory.ino, name).inspect_err(|_| {
            for file in &files {
                directory.tree.forget(file.ino, 1);
            }
        })?;
        files.push(HeldFile { name: name.into(), ino: stat.ino, is_removed: AtomicBool::new(false) });
    }
    Ok(files.into())
}

/// A tree that is one directory with some files of another tree.
pub(super) struct Fallback {
    parent: Arc<dyn Tree>,
    files: Arc<[HeldFile]>,
}

impl Fallback {
    pub fn new(parent: Arc<dyn Tree>, files: Arc<[HeldFile]>) -> Self {
        Self { parent, files }
    }

    /// The number that a file has in the parent's tree.
    fn original(&self, ino: Ino) -> Result<Ino> {
        let file = ino.checked_sub(FIRST_FILE).and_then(|index| self.files.get(index as usize));
        file.map(|file| file.ino).ok_or_else(|| Error::os(libc::EISDIR))
    }

    /// The files that still have their names, each with its number here.
    fn present(&self) -> impl Iterator<Item = (Ino, &HeldFile)> {
        (FIRST_FILE..).zip(&*self.files).filter(|(_, file)| !file.is_removed.load(Relaxed))
    }
}

impl Tree for Fallback {
    fn stat(&self, ino: Ino) -> Result<Stat> {
        if ino == ROOT {
            return Ok(Stat { ino, mode: libc::S_IFDIR | 0o755, ..self.stat(FIRST_FILE)? });
        }
        Ok(Stat { ino, ..self.parent.stat(self.original(ino)?)? })
    }

    fn lookup(&self, _directory: Ino, name: &[u8]) -> Result<Stat> {
        let found = self.present().find(|(_, file)| *file.name == *name);
        self.stat(found.ok_or_else(|| Error::os(libc::ENOENT))?.0)
    }

    fn forget(&self, _ino: Ino, _count: u64) {}

    fn list(&self, _directory: Ino, cookie: u64, _look_up: bool, take: &mut Take<'_>) -> Result<()> {
        let files = self.present().map(|(ino, file)| (&*file.name, u64::from(ino) + 1, ino));
        for (name, own, ino) in [(&b"."[..], 1, ROOT), (b"..", 2, ROOT)].into_iter().chain(files) {
            if own > cookie && !take(name, own, self.stat(ino)?) {
                break;
            }
        }
        Ok(())
    }

    fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<Read> {
        self.parent.begin_read(self.original(ino)?, offset, len)
    }

    fn begin_read_link(&self, _ino: Ino) -> Result<Read> {
        Err(Error::os(libc::EINVAL))
    }

    fn open_archive(&self, _directory: Ino, _name: &[u8]) -> Result<Arc<Filesystem>> {
        Err(Error::unsupported("it is no archive"))
    }

    fn space(&self) -> Space {
        self.parent.space()
    }

    fn open(&self, ino: Ino) -> Result<()> {
        self.parent.open(self.original(ino)?)
    }

    fn release(&self, ino: Ino) {
        if let Ok(original) = self.original(ino) {
            self.parent.release(original);
        }
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.parent.xattr(self.original(ino)?, name)
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        self.parent.xattr_names(self.original(ino)?)
    }
}

impl Namespace {
    /// Removes the file that has `name` in a fallback from the archive around it.
    ///
    /// With the member gone, an empty directory takes its name, as that is what the mount then shows.
    pub(super) fn remove_held_file(
        &self,
        submount: &Submount,
        files: &[HeldFile],
        name: &[u8],
    ) -> Result<()> {
        let file = files.iter().find(|file| *file.name == *name && !file.is_removed.load(Relaxed));
        let (Some(file), Some(member)) = (file, &submount.member) else {
            return Err(Error::os(libc::ENOENT));
        };
        let parent = self.tree(&member.parent)?;
        let mut names = member.parent.names.lock();
        let place = submount.place();
        let directory = Node { submount: member.parent.clone(), tree: parent, ino: place.directory };
        let fs = self.editable(&directory)?;

        let known = self.scanned(&mut names, &directory);
        if let Some(later) = known.volumes.get_mut(&place.name).filter(|later| !later.is_empty()) {
            let is_file = |name: &Name| directory.stat_at(name).is_ok_and(|stat| stat.ino == file.ino);
            let Some(at) = later.iter().position(is_file) else {
                log::warn!("{}: remove the other volumes before {}", submount.path(), Escaped(name));
                return Err(Error::os(libc::EBUSY));
            };
            fs.remove(place.directory, &later[at], false)?;
            known.shown.remove(&later.remove(at));
            file.is_removed.store(true, Relaxed);
            return Ok(());
        }

        let root = submount.root_stat(fs.stat(member.ino)?);
        fs.remove(place.directory, &place.name, false)?;
        file.is_removed.store(true, Relaxed);
        names.remove(place.directory, &place.name);
        let node = NewNode { mode: root.mode, ..NewNode::default() };
        let made = fs.create(place.directory, &place.name, node, Caller { uid: root.uid, gid: root.gid });
        submount.state.lock().replacement = made.as_ref().ok().map(|stat| stat.ino);
        self.detach(submount);
        made.map(drop)
    }
}
