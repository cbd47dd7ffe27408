//! The mount point: checking the given one, or making one.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::unistd::{UnlinkatFlags, geteuid, unlinkat};

use super::client::{Client, Patience};
use super::directories;
use super::mounts::{self, FilesystemType};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::shown;
use crate::format::split_suffix;
use crate::fuse::Unmount;

/// The directory to mount on. One that packfs has made is removed when this is dropped.
pub struct MountPoint {
    /// Absolute.
    pub path: PathBuf,
    /// For one that packfs has made: its parent, and itself, open so that its inode number stays its own.
    made: Option<(Dir, Dir)>,
}

impl MountPoint {
    /// Checks a mount point that the user has named, and clears dead packfs mounts off it.
    pub fn given(path: &Path) -> Result<Self> {
        // A daemon that was killed leaves a mount which nothing can use or be mounted on.
        while let Some(dead) = mounts::mount_at(path).filter(|mount| {
            !mount.has_submounts() && matches!(Client::connect(mount, Patience::Brief), Ok(None))
        }) {
            if mounts::unmount(&dead, Unmount::Detach).is_err() {
                break;
            }
        }
        let check = || {
            let path = path.canonicalize()?;
            if path.metadata()?.is_dir() { Ok(path) } else { Err(Error::os(libc::ENOTDIR)) }
        };
        let path = check()
            .about(format_args!("the mount point {}", shown(path)))
            .map_err(|error| error.with_cause(Cause::Usage))?;
        Ok(Self { path, made: None })
    }

    /// Makes a directory beside the archive or, where that will not do, among the user's temporary files.
    pub fn automatic(archive: &Path) -> Result<Self> {
        let archive = std::path::absolute(archive)?;
        let stem = split_suffix(archive.file_name().unwrap_or_default().as_bytes()).0;
        let beside = Self::make(archive.parent().unwrap_or(&archive), stem);
        beside
            .or_else(|error| {
                directories::runtime_directories()
                    .find_map(|directory| Self::make(&directory, stem).ok())
                    .ok_or(error)
            })
            .map_err(|error| error.advise("give a mount point"))
    }

    /// Makes `stem` in `directory`, or `stem (2)` if that is taken.
    fn make(directory: &Path, stem: &[u8]) -> Result<Self> {
        let parent = Dir::open(&directory.canonicalize().about(shown(directory))?, &Observer::default())?;
        // It would be saved in an outer archive; and `fusermount3` cannot enter a user's FUSE mount.
        match mounts::filesystem_of(&parent) {
            FilesystemType::Other => {}
            FilesystemType::OtherFuse if geteuid().is_root() => {}
            _ => {
                return Err(
                    Error::usage("no mount point can be made on a FUSE mount").about(shown(directory))
                );
            }
        }
        for attempt in 1..1000 {
            let number = if attempt == 1 { String::new() } else { format!(" ({attempt})") };
            let path = parent.path().join(OsString::from_vec([stem, number.as_bytes()].concat()));
            match std::fs::create_dir(&path) {
                Ok(()) => {
                    return Ok(Self { made: Some((parent, Dir::open(&path, &Observer::default())?)), path });
                }
                Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {}
                Err(error) => return Err(Error::from(error).about(shown(&path))),
            }
        }
        Err(Error::os(libc::EEXIST).about(shown(directory)))
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        let (Some((parent, own)), Some(name)) = (&self.made, self.path.file_name()) else { return };
        let inode = |dir: &Dir, name: &OsStr| dir.stat(name).ok()?.map(|stat| (stat.st_dev, stat.st_ino));
        // After a lazy unmount, somebody may have put a directory of their own in its place.
        if inode(parent, name).is_some_and(|named| Some(named) == inode(own, ".".as_ref())) {
            let _ = unlinkat(parent, name, UnlinkatFlags::RemoveDir);
        }
    }
}
