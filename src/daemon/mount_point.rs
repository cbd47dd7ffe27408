//! The mount point: checking the given one, or making one.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::unistd::{UnlinkatFlags, geteuid, unlinkat};

use super::client::{Client, Patience};
use super::mounts::{self, FilesystemType, MountEntry};
use super::{Config, Kind, directories, unresponsive};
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
    /// Checks a mount point that the user has named.
    ///
    /// `None` if it is missing. [`Self::make`] comes later, so that an interrupted scan leaves nothing behind.
    pub fn existing(path: &Path) -> Result<Option<Self>> {
        let check = || {
            if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                return open_parent(path).map(|_| None);
            }
            let path = path.canonicalize()?;
            if path.metadata()?.is_dir() {
                Ok(Some(Self { path, made: None }))
            } else {
                Err(Error::os(libc::ENOTDIR)
                    .advise("to mount several, give a mount point after the archives"))
            }
        };
        check().map_err(|error| unusable(path, error))
    }

    /// Makes the directory that `config` names, or else one that is named after what is mounted.
    pub fn make(config: &Config) -> Result<Self> {
        let Some(path) = &config.point else { return Self::automatic(&config.open.archive, config.kind) };
        let made = open_parent(path).and_then(|(parent, name)| Self::make_in(parent, name));
        made.map_err(|error| unusable(path, error))
    }

    /// Makes a directory beside the archive or, where that will not do, among the user's temporary files.
    ///
    /// That of `a.zip` is `a`, and that of the folder `a` is `a.packfs`.
    fn automatic(archive: &Path, kind: Kind) -> Result<Self> {
        let archive =
            if kind == Kind::Folder { archive.canonicalize()? } else { std::path::absolute(archive)? };
        let name = archive.file_name().unwrap_or("root".as_ref()).as_bytes();
        let stem =
            &if kind == Kind::Folder { [name, b".packfs"].concat() } else { split_suffix(name).0.into() };
        let beside = Self::make_unique(archive.parent().unwrap_or(&archive), stem);
        beside
            .or_else(|error| {
                directories::runtime_directories()
                    .find_map(|directory| Self::make_unique(&directory, stem).ok())
                    .ok_or(error)
            })
            .map_err(|error| error.advise("give a mount point"))
    }

    /// Makes `stem` in `directory`, or `stem (2)` if that is taken.
    fn make_unique(directory: &Path, stem: &[u8]) -> Result<Self> {
        for attempt in 1..1000 {
            let parent = open_directory(directory).about(shown(directory))?;
            let number = if attempt == 1 { String::new() } else { format!(" ({attempt})") };
            let name = OsString::from_vec([stem, number.as_bytes()].concat());
            let path = parent.path().join(&name);
            match Self::make_in(parent, &name) {
                Err(error) if error.cause == Cause::Os(libc::EEXIST) => {}
                made => return made.about(shown(&path)),
            }
        }
        Err(Error::os(libc::EEXIST).about(shown(directory)))
    }

    fn make_in(parent: Dir, name: &OsStr) -> Result<Self> {
        let path = parent.path().join(name);
        std::fs::create_dir(&path)?;
        Ok(Self { made: Some((parent, Dir::open(&path, &Observer::default())?)), path })
    }
}

/// Takes away the mounts that killed daemons have left at `path`, which nothing can use or be mounted on.
pub fn clear_dead_mounts(path: &Path) {
    let is_dead = |mount: &MountEntry| {
        !mount.has_submounts() && matches!(Client::connect(mount, Patience::Brief), Ok(None))
    };
    while let Some(dead) = mounts::mount_at(path).filter(is_dead) {
        if unresponsive::clear(&dead, Unmount::IfUnused).is_err() {
            break;
        }
    }
}

/// Opens the directory in which `path` is to be made, and returns it with the name.
fn open_parent(path: &Path) -> Result<(Dir, &OsStr)> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(Error::os(libc::ENOENT));
    };
    Ok((open_directory(&Path::new(".").join(parent))?, name))
}

/// Opens a directory to make a mount point in, unless it is unfit for one.
fn open_directory(directory: &Path) -> Result<Dir> {
    let dir = Dir::open(&directory.canonicalize()?, &Observer::default())?;
    // It would be saved in an outer archive; and `fusermount3` cannot enter a user's FUSE mount.
    match mounts::filesystem_of(&dir) {
        FilesystemType::Other => Ok(dir),
        FilesystemType::OtherFuse if geteuid().is_root() => Ok(dir),
        _ => Err(Error::usage("no mount point can be made on a FUSE mount")),
    }
}

/// The usage error for a mount point that the user has named.
fn unusable(path: &Path, error: Error) -> Error {
    error.about(format_args!("the mount point {}", shown(path))).with_cause(Cause::Usage)
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        let (Some((parent, own)), Some(name)) = (&self.made, self.path.file_name()) else { return };
        // A mount that has had to stay is this daemon's own. SIGKILL would not end the wait for its answer.
        if mounts::packfs_mounts().iter().any(|mount| mount.point == self.path) {
            return;
        }
        let inode = |dir: &Dir, name: &OsStr| dir.stat(name).ok()?.map(|stat| (stat.st_dev, stat.st_ino));
        // After a lazy unmount, somebody may have put a directory of their own in its place.
        if inode(parent, name).is_some_and(|named| Some(named) == inode(own, ".".as_ref())) {
            let _ = unlinkat(parent, name, UnlinkatFlags::RemoveDir);
        }
    }
}
