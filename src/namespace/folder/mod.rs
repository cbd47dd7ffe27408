//! A real directory as the top tree of a mount, read-only. The namespace shows its archives as directories.
//!
//! Nothing is watched, and nothing but names is remembered: each call follows the [`route`] of its node
//! ([`nodes`]) and asks the disk. So a change shows as soon as the kernel's short-lived entries have expired.
//!
//! Invariants:
//!
//! - No symbolic link is followed, and no barred filesystem is entered. The mount's own is one of those.
//! - A node stands for one file. Once its name leads to another, it is `ESTALE` unless it is open.
//! - A descriptor is kept only for a file that a program has open, and for open [`archives`].
//! - The lock of the nodes is never held while the disk is asked.

mod archives;
mod nodes;
mod permissions;
mod route;

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use nix::unistd::Whence;
use parking_lot::Mutex;

use super::{Read, Take, Tree};
use crate::base::disk::Dir;
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::fs::{DOT_COOKIES, Filesystem, Ino, Space, Stat};
use crate::open::Opener;
use crate::source::FilePool;
use nodes::Nodes;
use route::{FileId, Handle, Route, Step};

/// How many descriptors the open archives may take together.
const ARCHIVE_DESCRIPTORS: usize = 128;
/// The extended attributes that pass through. The others may take rights that only the daemon has.
const USER_XATTRS: &[u8] = b"user.";

/// How a real directory is shown.
pub struct FolderOptions {
    /// The owner and the group that every file shows, in place of its own.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// The permission bits that no file shows.
    pub umask: u32,
    /// Whether other users are let in, so that modes have to keep them out.
    pub is_shared: bool,
    /// Whether the filesystem with this device number must not be entered. It shows as an empty directory.
    pub is_barred: Box<dyn Fn(u64) -> bool + Send + Sync>,
}

/// The tree of a real directory.
pub struct FolderTree {
    /// Its path, which only names things: the mount may cover it.
    path: PathBuf,
    /// The directory, as it was when it was mounted.
    root: Handle,
    nodes: Mutex<Nodes>,
    options: FolderOptions,
    opener: Opener,
    pool: Arc<FilePool>,
}

impl FolderTree {
    pub fn new(dir: &Dir, options: FolderOptions, opener: Opener) -> Result<Self> {
        let root = Handle::of(Arc::new(dir.as_fd().try_clone_to_owned()?.into()))?;
        let nodes = Mutex::new(Nodes::new(root.file.clone(), FileId::of(&root.metadata)));
        Ok(Self {
            path: dir.path().into(),
            root,
            nodes,
            options,
            opener,
            pool: FilePool::new(ARCHIVE_DESCRIPTORS),
        })
    }

    /// The file of a node, by its descriptor if it is open. `None` for a barred mount point.
    fn reach(&self, ino: Ino) -> Result<Option<Handle>> {
        let mut nodes = self.nodes.lock();
        let (open, route) = (nodes.get(ino)?.open.clone(), nodes.route(ino));
        drop(nodes);
        match open {
            Some((file, _)) => Handle::of(file).map(Some),
            None => route?.map(|route| route.follow()).transpose(),
        }
    }

    /// What `name` leads to in `directory`. `None` for a barred mount point.
    fn find(&self, directory: &Handle, name: &[u8]) -> Result<Option<Handle>> {
        let step = Step::take(&directory.file, name)?;
        let is_mount_point = step.is_mount_point.unwrap_or(step.device != directory.metadata.dev());
        if is_mount_point && (self.options.is_barred)(step.device) {
            return Ok(None);
        }
        match step.enter() {
            // It is another user's FUSE mount, or a dead one.
            Err(_) if is_mount_point => Ok(None),
            entered => entered.map(Some),
        }
    }

    /// Looks `name` up in the node `parent`, whose file is `directory`, and counts that.
    fn look_up_in(&self, parent: Ino, directory: &Handle, name: &[u8]) -> Result<Stat> {
        let found = self.find(directory, name).inspect_err(|error| {
            if error.errno() == libc::ENOENT {
                self.nodes.lock().remove(parent, name);
            }
        })?;
        let id = found.as_ref().map(|found| FileId::of(&found.metadata));
        let links = found.as_ref().map_or(1, |found| found.metadata.nlink());
        let ino = self.nodes.lock().look_up(parent, name, id, links)?;
        Ok(self.attributes(ino, found.as_ref()))
    }

    /// What a node shows, given its file. A barred mount point, which has none, looks like the root.
    fn attributes(&self, ino: Ino, file: Option<&Handle>) -> Stat {
        let FolderOptions { uid, gid, umask, is_shared, .. } = self.options;
        let real = &file.unwrap_or(&self.root).metadata;
        let mode = file.filter(|_| is_shared).map_or(real.mode(), permissions::safe_mode);
        let time = |seconds, nanos| Timestamp::new(seconds, nanos as u32);
        Stat {
            ino,
            mode: if real.is_symlink() { mode } else { mode & !umask },
            links: if file.is_some() { real.nlink() as u32 } else { 2 },
            uid: uid.unwrap_or(real.uid()),
            gid: gid.unwrap_or(real.gid()),
            device: real.rdev(),
            size: real.len(),
            allocated: real.blocks().saturating_mul(512),
            modified: time(real.mtime(), real.mtime_nsec()),
            accessed: time(real.atime(), real.atime_nsec()),
            changed: time(real.ctime(), real.ctime_nsec()),
        }
    }

    /// A descriptor for reading a regular file: the one that programs share, or else a new one.
    fn descriptor(&self, ino: Ino) -> Result<Arc<File>> {
        if let Some((file, _)) = &self.nodes.lock().get(ino)?.open {
            return Ok(file.clone());
        }
        Ok(Arc::new(self.route(ino)?.follow()?.open()?))
    }

    /// The way to a node that is no barred mount point.
    fn route(&self, ino: Ino) -> Result<Route> {
        self.nodes.lock().route(ino)?.ok_or_else(|| Error::os(libc::EISDIR))
    }

    fn seek(&self, ino: Ino, offset: u64, whence: Whence) -> Result<u64> {
        Ok(nix::unistd::lseek(&*self.descriptor(ino)?, offset as i64, whence)? as u64)
    }
}

/// The names in a directory, sorted.
fn names_in(directory: &Handle) -> Result<Vec<Vec<u8>>> {
    let names = std::fs::read_dir(directory.path())?.map(|entry| Ok(entry?.file_name().into_vec()));
    let mut names = names.collect::<Result<Vec<_>>>()?;
    names.sort_unstable();
    Ok(names)
}

/// Reads `len` bytes, or as many as there are. The kernel takes a short read for the end of the file.
fn read_up_to(file: &File, offset: u64, len: u64) -> Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; len as usize], 0);
    while filled < bytes.len() {
        match file.read_at(&mut bytes[filled..], offset + filled as u64) {
            Ok(0) => break,
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            count => filled += count?,
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

impl Tree for FolderTree {
    fn is_volatile(&self) -> bool {
        true
    }

    fn stat(&self, ino: Ino) -> Result<Stat> {
        Ok(self.attributes(ino, self.reach(ino)?.as_ref()))
    }

    fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat> {
        let handle = self.reach(directory)?.ok_or_else(|| Error::os(libc::ENOENT))?;
        self.look_up_in(directory, &handle, name)
    }

    fn forget(&self, ino: Ino, count: u64) {
        self.nodes.lock().forget(ino, count);
    }

    /// Reads the names when a listing starts, and looks at each only when its turn comes.
    fn list(&self, directory: Ino, cookie: u64, look_up: bool, take: &mut Take<'_>) -> Result<()> {
        let handle = self.reach(directory)?;
        if cookie < DOT_COOKIES {
            if let Some(handle) = &handle {
                let names = names_in(handle)?;
                self.nodes.lock().set_names(directory, &names)?;
            }
            let (own, parent) =
                (self.attributes(directory, handle.as_ref()), self.nodes.lock().get(directory)?.parent);
            if (cookie == 0 && !take(b".", 1, own)) || !take(b"..", DOT_COOKIES, self.stat(parent)?) {
                return Ok(());
            }
        }
        let Some(handle) = handle else { return Ok(()) };
        let mut position = cookie.saturating_sub(DOT_COOKIES);
        loop {
            let Some((name, next)) = self.nodes.lock().name_after(directory, position)? else {
                return Ok(());
            };
            position = next;
            let stat = match self.look_up_in(directory, &handle, &name) {
                Err(error) if error.errno() == libc::ENOENT => continue,
                stat => stat?,
            };
            let is_taken = take(&name, position + DOT_COOKIES, stat);
            if !is_taken || !look_up {
                self.forget(stat.ino, 1);
            }
            if !is_taken {
                return Ok(());
            }
        }
    }

    /// Goes by the name even if the file is open already, so that a replaced one is not opened again.
    fn open(&self, ino: Ino) -> Result<()> {
        let file = Arc::new(self.route(ino)?.follow()?.open()?);
        self.nodes.lock().get(ino)?.open.get_or_insert((file, 0)).1 += 1;
        Ok(())
    }

    fn release(&self, ino: Ino) {
        let closed = self.nodes.lock().get(ino).ok().and_then(|node| {
            node.open.take_if(|(_, count)| {
                *count -= 1;
                *count == 0
            })
        });
        drop(closed);
    }

    fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<Read> {
        let file = self.descriptor(ino)?;
        Ok(Read::Blocking(Box::new(move || read_up_to(&file, offset, len))))
    }

    fn begin_read_link(&self, ino: Ino) -> Result<Read> {
        let route = self.route(ino)?;
        let read = move || Ok(nix::fcntl::readlinkat(&*route.follow()?.file, "")?.into_vec());
        Ok(Read::Blocking(Box::new(read)))
    }

    fn open_archive(&self, directory: Ino, name: &[u8]) -> Result<Arc<Filesystem>> {
        self.open_with_volumes(directory, name)
    }

    fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        Some(self.route(ino).ok()?.path().into_os_string().into_vec())
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.seek(ino, offset, Whence::SeekData)
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.seek(ino, offset, Whence::SeekHole)
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let handle = if name.starts_with(USER_XATTRS) { self.reach(ino)? } else { None };
        let value = handle.map(|handle| xattr::get_deref(handle.path(), std::ffi::OsStr::from_bytes(name)));
        value.transpose()?.flatten().ok_or_else(|| Error::os(libc::ENODATA))
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        let Some(handle) = self.reach(ino)? else { return Ok(Vec::new()) };
        let names = xattr::list_deref(handle.path())?.filter(|name| name.as_bytes().starts_with(USER_XATTRS));
        Ok(names.flat_map(|name| name.into_vec().into_iter().chain([0])).collect())
    }

    /// What is used of the directory's disk. Nothing is free, as nothing can be written.
    fn space(&self) -> Space {
        let (used, files) = nix::sys::statvfs::fstatvfs(&*self.root.file).map_or((0, 0), |disk| {
            let blocks = disk.blocks().saturating_sub(disk.blocks_free());
            (blocks.saturating_mul(disk.fragment_size()), disk.files().saturating_sub(disk.files_free()))
        });
        Space { used, available: 0, files, files_available: 0 }
    }
}
