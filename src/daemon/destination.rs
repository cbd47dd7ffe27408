//! The new file of `--save --to`, on the client's side: it appears whole or not at all, and replaces nothing.
//!
//! The client makes a draft in the file's directory, so that it has the caller's rights and umask. The
//! draft has no name (`O_TMPFILE`), or else a hidden one. The daemon writes and verifies it through its
//! descriptor, and only then does it get its name, by a call that fails if that name is taken.
//!
//! Volumes are cut from the draft's tail, which is truncated as they grow, until what is left is the
//! first. They wait under hidden names, so that few files are open at a time. The first is named last.
//!
//! Every name that has been made is *provisional* until the directory is synced: a failure or a
//! terminating signal removes it.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::NixPath;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, openat};
use nix::sys::stat::Mode;
use nix::unistd::linkat;
use parking_lot::Mutex;

use super::mounts::{FilesystemType, filesystem_of};
use super::protocol::Description;
use super::{directories, mounts, signals};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::secret::random;
use crate::base::text::{Escaped, counted, grouped, hex, shown};
use crate::format::index::finish_save;
use crate::source::Source;

/// How the name of a draft or of a waiting volume begins.
pub(super) const HIDDEN_PREFIX: &str = ".packfs-new-";
/// How much is moved into a volume between two truncations, and so the extra disk that cutting takes.
const MOVE_SIZE: u64 = 1 << 20;
/// The most volumes that are written. More are taken for a size that lacks its unit.
const MAX_VOLUMES: u64 = 100_000;
/// The volumes whose names must be free before the work begins, when their number is not yet known.
const VOLUMES_CHECKED_EARLY: u64 = 999;
/// The mode of a new file, before the umask.
const FILE_MODE: Mode = Mode::from_bits_truncate(0o666);

/// A file, or a series of volumes, that is about to be made.
pub struct Destination {
    /// The path as the user gave it.
    path: PathBuf,
    name: OsString,
    volume_size: Option<u64>,
    names: Arc<ProvisionalNames>,
    draft: File,
    /// The draft's name, on a filesystem that has no nameless files.
    draft_name: Option<OsString>,
}

impl Destination {
    /// Makes the draft for `path`, which `source` is to write. Fails if a name that it needs is taken.
    pub fn create(path: &Path, volume_size: Option<u64>, source: &Description) -> Result<Self> {
        let name = file_name(path)?;
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let dir = Dir::open(parent.unwrap_or(".".as_ref()), &Observer::default())?;
        let device = dir.stat(".")?.map(|stat| mounts::device_name(stat.st_dev));
        if source.is_connected && device.as_ref() == Some(&source.device) {
            return Err(
                Error::usage("it lies in the mount that is to be saved").advise("choose a place outside it")
            );
        }
        match volume_size {
            Some(_) => (1..=VOLUMES_CHECKED_EARLY)
                .try_for_each(|number| check_free(&dir, &volume_name(name, number)))?,
            None => check_free(&dir, name)?,
        }

        let names = Arc::new(ProvisionalNames { dir, made: Mutex::default() });
        let watched = names.clone();
        signals::on_termination(move |signal| watched.remove_and_die(signal))?;
        let flags = OFlag::O_RDWR | OFlag::O_TMPFILE | OFlag::O_CLOEXEC;
        let (draft, draft_name) = match openat(&names.dir, ".", flags, FILE_MODE) {
            Ok(draft) => (draft.into(), None),
            Err(_) => names.create_hidden().map(|(draft, name)| (draft, Some(name)))?,
        };
        Ok(Self { path: path.into(), name: name.into(), volume_size, names, draft, draft_name })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn dir(&self) -> &Dir {
        &self.names.dir
    }

    pub(super) fn draft(&self) -> &File {
        &self.draft
    }

    pub(super) fn draft_name(&self) -> Option<&OsStr> {
        self.draft_name.as_deref()
    }

    /// Gives the finished draft its name, or cuts it into volumes. Returns what to call the result.
    pub fn publish(self, progress: &Progress) -> Result<String> {
        let published = self.publish_all(progress);
        // The daemon may have left the draft of an index, which fits only a file that is whole.
        if let Some((indexes, path)) = directories::indexes().zip(indexed_path(self.dir(), &self.name)) {
            let is_whole = published.is_ok() && self.volume_size.is_none();
            let source = self.draft.try_clone().ok().and_then(|file| Source::of_file(file).ok());
            finish_save(&indexes, &path, source.as_ref().filter(|_| is_whole));
        }
        published
    }

    fn publish_all(&self, progress: &Progress) -> Result<String> {
        let label = match self.volume_size {
            Some(size) => {
                let count = self.publish_later_volumes(size, progress)?;
                self.publish_draft(&volume_name(&self.name, 1))?;
                format!("{}.001 ({})", shown(&self.path), counted(count, "volume"))
            }
            None => {
                self.publish_draft(&self.name)?;
                shown(&self.path).to_string()
            }
        };
        self.dir().sync().about("its folder cannot be synced")?;
        self.names.keep();
        Ok(label)
    }

    /// Cuts off and names every volume but the first. Returns how many there are in all.
    fn publish_later_volumes(&self, size: u64, progress: &Progress) -> Result<u64> {
        let len = self.draft.metadata()?.len();
        let count = len.div_ceil(size).max(1);
        if count > MAX_VOLUMES {
            let reason = format!("it would take {} volumes", grouped(count));
            return Err(Error::usage(reason).advise("choose a larger volume=, such as 100m"));
        }
        // A reader would take a file with the next number for a part of the archive.
        (1..=count + 1).try_for_each(|number| check_free(self.dir(), &volume_name(&self.name, number)))?;
        progress.begin("cutting", len.saturating_sub(size));
        let mut waiting = Vec::new();
        for number in (2..=count).rev() {
            waiting.push((self.move_tail((number - 1) * size, progress)?, number));
        }
        self.draft.sync_all()?;
        for (hidden, number) in waiting {
            self.names.rename(&hidden, &volume_name(&self.name, number))?;
        }
        Ok(count)
    }

    /// Moves the draft's bytes from `start` on into a new hidden file, and returns that file's name.
    fn move_tail(&self, start: u64, progress: &Progress) -> Result<OsString> {
        let (file, name) = self.names.create_hidden()?;
        let mut left = self.draft.metadata()?.len().saturating_sub(start);
        let mut buffer = vec![0; left.min(MOVE_SIZE) as usize];
        while left > 0 {
            let offset = (left - 1) / MOVE_SIZE * MOVE_SIZE;
            let piece = &mut buffer[..(left - offset) as usize];
            self.draft.read_exact_at(piece, start + offset)?;
            self.draft.set_len(start + offset)?;
            file.write_all_at(piece, offset)?;
            progress.advance(left - offset);
            left = offset;
        }
        file.sync_all()?;
        Ok(name)
    }

    fn publish_draft(&self, name: &OsStr) -> Result<()> {
        if let Some(hidden) = &self.draft_name {
            return self.names.rename(hidden, name);
        }
        match self.names.link(&self.draft, name) {
            // The filesystem has nameless files, but no hard links.
            Err(error) if matches!(error.cause, Cause::Os(errno) if lacks_call(Errno::from_raw(errno))) => {
                self.names.rename(&self.move_tail(0, &Progress::default())?, name)
            }
            linked => linked,
        }
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        self.names.remove(&mut self.names.made.lock());
    }
}

/// The last component of `path`, which must name neither a directory nor standard output.
pub fn file_name(path: &Path) -> Result<&OsStr> {
    if path.as_os_str() == "-" {
        return Err(
            Error::usage("an archive is read back, so it cannot go to standard output").advise("name a file")
        );
    }
    let name = path.file_name().filter(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes()));
    name.ok_or_else(|| Error::usage("it names a folder").advise("give --to the new archive's own name"))
}

/// The path by which an index knows the file `name` in `dir`. `None` in a packfs mount, where archives have none.
pub(super) fn indexed_path(dir: &Dir, name: &OsStr) -> Option<PathBuf> {
    let real = std::fs::read_link(format!("/proc/self/fd/{}", dir.as_fd().as_raw_fd())).ok()?;
    (filesystem_of(dir) != FilesystemType::Packfs).then(|| real.join(name))
}

/// The name of a volume, counted from 1, as 7-Zip has it.
fn volume_name(name: &OsStr, number: u64) -> OsString {
    let mut name = name.to_owned();
    name.push(format!(".{number:03}"));
    name
}

/// Fails if anything has this name, even a dangling link.
fn check_free(dir: &Dir, name: &OsStr) -> Result<()> {
    dir.stat(name)?.map_or(Ok(()), |_| Err(taken(name)))
}

fn taken(name: &OsStr) -> Error {
    Error::usage(format!("{} exists already", Escaped(name.as_bytes())))
        .advise("remove it, or choose another name")
}

/// The error of a call that was to make `name`.
fn naming_error(errno: Errno, name: &OsStr) -> Error {
    if errno == Errno::EEXIST { taken(name) } else { errno.into() }
}

/// Whether `errno` is how a filesystem says that it lacks hard links, or a flag of `renameat2`.
fn lacks_call(errno: Errno) -> bool {
    matches!(errno, Errno::EINVAL | Errno::ENOSYS | Errno::EOPNOTSUPP | Errno::EPERM)
}

/// `renameat2` with `RENAME_NOREPLACE`, for which not every C library has a wrapper.
fn rename_noreplace(dir: &Dir, from: &OsStr, to: &OsStr) -> nix::Result<()> {
    let dir = dir.as_fd().as_raw_fd();
    from.with_nix_path(|from| {
        to.with_nix_path(|to| {
            // SAFETY: both names end in a zero, and outlive the call.
            let result = unsafe {
                libc::syscall(
                    libc::SYS_renameat2,
                    dir,
                    from.as_ptr(),
                    dir,
                    to.as_ptr(),
                    libc::RENAME_NOREPLACE,
                )
            };
            Errno::result(result).map(drop)
        })
    })??
}

/// The names that this process has made in a directory, and must remove unless all goes well.
///
/// Each is made and noted under one lock, so that a signal misses none.
struct ProvisionalNames {
    dir: Dir,
    made: Mutex<HashSet<OsString>>,
}

impl ProvisionalNames {
    /// Makes an empty file, unless the name is taken.
    fn create(&self, name: &OsStr) -> Result<File> {
        let mut made = self.made.lock();
        let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        let file = openat(&self.dir, name, flags, FILE_MODE).map_err(|errno| naming_error(errno, name))?;
        made.insert(name.into());
        Ok(file.into())
    }

    fn create_hidden(&self) -> Result<(File, OsString)> {
        let name = OsString::from(format!("{HIDDEN_PREFIX}{}", hex(&random::<8>()?)));
        Ok((self.create(&name)?, name))
    }

    /// Gives a nameless file a name, unless that is taken. See `O_TMPFILE` in `open(2)`.
    fn link(&self, file: &File, name: &OsStr) -> Result<()> {
        let mut made = self.made.lock();
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        linkat(AT_FDCWD, source.as_str(), &self.dir, name, AtFlags::AT_SYMLINK_FOLLOW)
            .map_err(|errno| naming_error(errno, name))?;
        made.insert(name.into());
        Ok(())
    }

    /// Renames a file, unless `to` is taken, by the best means that the filesystem has.
    fn rename(&self, from: &OsStr, to: &OsStr) -> Result<()> {
        let mut made = self.made.lock();
        let named = match rename_noreplace(&self.dir, from, to) {
            Err(errno) if lacks_call(errno) => linkat(&self.dir, from, &self.dir, to, AtFlags::empty()),
            renamed => renamed,
        };
        match named {
            Ok(()) => {
                made.insert(to.into());
                self.dir.remove(from)?;
                made.remove(from);
                Ok(())
            }
            // With neither call, only an empty file can claim the name, for the moment until it is replaced.
            Err(errno) if lacks_call(errno) => {
                drop(made);
                self.create(to)?;
                let _no_signal_meanwhile = self.made.lock();
                self.dir.rename(from, to)
            }
            Err(errno) => Err(naming_error(errno, to)),
        }
    }

    /// Makes every name permanent.
    fn keep(&self) {
        self.made.lock().clear();
    }

    fn remove(&self, made: &mut HashSet<OsString>) {
        for name in made.drain() {
            if let Err(error) = self.dir.remove(&name) {
                log::warn!("cannot remove {}: {error}", shown(&self.dir.path().join(name)));
            }
        }
    }

    /// Removes every name, and ends the process as `signal` would have.
    fn remove_and_die(&self, signal: i32) {
        let mut made = self.made.lock();
        self.remove(&mut made);
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
}
