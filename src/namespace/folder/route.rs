//! The way from the mirrored directory to a file in it, one name at a time.
//!
//! Each step opens a name with `O_PATH | O_NOFOLLOW`, which follows no symbolic link and asks nothing of a
//! filesystem that is mounted there. Before the handle is used, its device is checked, again without asking.
//! So the daemon never makes a request of its own mount, wherever that is bound or moved.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use crate::base::error::{Cause, Error, Result};

/// What tells a file from all others, also from a later one with its inode number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device: u64,
    inode: u64,
    file_type: u32,
    /// Its time of birth, on a filesystem that keeps one.
    born: Option<SystemTime>,
}

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            inode: metadata.ino(),
            file_type: metadata.mode() & libc::S_IFMT,
            born: metadata.created().ok(),
        }
    }

    pub fn is_directory(&self) -> bool {
        self.file_type == libc::S_IFDIR
    }
}

/// A file of any type that is held, with its attributes at that moment.
pub struct Handle {
    pub file: Arc<File>,
    pub metadata: Metadata,
}

/// A name that has been opened, but whose filesystem has not been asked anything.
pub struct Step {
    file: File,
    pub device: u64,
    /// Whether something is mounted at the name. `None` before Linux 5.8.
    pub is_mount_point: Option<bool>,
}

impl Step {
    /// Opens `name` in `directory`.
    pub fn take(directory: &File, name: &[u8]) -> Result<Self> {
        // Names of volumes come from archives.
        if name.contains(&b'/') || matches!(name, b"." | b"..") {
            return Err(Error::os(libc::ENOENT));
        }
        let flags = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        let file = File::from(openat(directory, name, flags, Mode::empty())?);
        // SAFETY: zeros are a valid `statx`, and the path is a string that ends in a zero.
        let stat = unsafe {
            let mut stat: libc::statx = std::mem::zeroed();
            let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC;
            Errno::result(libc::statx(file.as_raw_fd(), c"".as_ptr(), flags, 0, &mut stat))?;
            stat
        };
        let mount_root = libc::STATX_ATTR_MOUNT_ROOT as u64;
        Ok(Self {
            file,
            device: libc::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            is_mount_point: (stat.stx_attributes_mask & mount_root != 0)
                .then_some(stat.stx_attributes & mount_root != 0),
        })
    }

    /// Asks the filesystem for the file's attributes.
    pub fn enter(self) -> Result<Handle> {
        Handle::of(Arc::new(self.file))
    }
}

impl Handle {
    pub fn of(file: Arc<File>) -> Result<Self> {
        Ok(Self { metadata: file.metadata()?, file })
    }

    /// A path that leads to this very file, for the calls that take no `O_PATH` descriptor.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }

    /// Opens a regular file for reading. It does not wait for another program's lease.
    pub fn open(&self) -> Result<File> {
        if !self.metadata.is_file() {
            return Err(Error::os(if self.metadata.is_dir() { libc::EISDIR } else { libc::EINVAL }));
        }
        Ok(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.path())?)
    }
}

/// The names from the mirrored directory to a file, each with the file that it led to.
#[derive(Clone)]
pub struct Route {
    pub root: Arc<File>,
    pub steps: Vec<(Box<[u8]>, FileId)>,
}

impl Route {
    /// Goes there. Fails with `ESTALE` if another file or none is there now, which has the kernel look the
    /// path up again.
    pub fn follow(&self) -> Result<Handle> {
        let mut file = self.root.clone();
        for (name, id) in &self.steps {
            file = match Step::take(&file, name) {
                Ok(step) if step.device == id.device => Arc::new(step.file),
                Err(error) if !matches!(error.cause, Cause::Os(libc::ENOENT | libc::ENOTDIR)) => {
                    return Err(error);
                }
                _ => return Err(Error::os(libc::ESTALE)),
            };
        }
        let handle = Handle::of(file)?;
        match self.steps.last() {
            Some((_, id)) if *id != FileId::of(&handle.metadata) => Err(Error::os(libc::ESTALE)),
            _ => Ok(handle),
        }
    }

    /// The route that goes on to `name`, where `found` is.
    pub fn join(&self, name: &[u8], found: &Handle) -> Self {
        let mut route = self.clone();
        route.steps.push((name.into(), FileId::of(&found.metadata)));
        route
    }

    /// Its names, as a relative path.
    pub fn path(&self) -> PathBuf {
        self.steps.iter().map(|(name, _)| OsStr::from_bytes(name)).collect()
    }
}
