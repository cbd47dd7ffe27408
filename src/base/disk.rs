//! Every change that the journal and a save make on disk.
//!
//! Directories are held open, so a mount that covers their path cannot hide them from the daemon.
//! Each change is announced as a [`Step`] first, which lets tests fail it or lose it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{self, AtFlags, FallocateFlags, OFlag};
use nix::sys::stat::{self, FileStat, Mode};
use nix::unistd::{self, UnlinkatFlags};

use super::error::{About, Cause, Result};
use super::text::shown;

/// One change on disk, as an [`Observer`] is told of it.
#[derive(Debug)]
#[cfg_attr(not(test), expect(dead_code, reason = "only the tests' observers read a step"))]
pub enum Step<'a> {
    Create { dir: &'a Path, name: &'a OsStr, file: &'a File },
    Rename { dir: &'a Path, from: &'a OsStr, to: &'a OsStr },
    Remove { dir: &'a Path, name: &'a OsStr },
    SyncDir { dir: &'a Path },
    Write { file: &'a File, offset: u64, data: &'a [u8] },
    Resize { file: &'a File, len: u64 },
    Punch { file: &'a File, offset: u64, len: u64 },
    Sync { file: &'a File },
}

/// A test's callback for each step. An error from it fails the step.
#[cfg(test)]
pub type Watch = std::sync::Arc<dyn Fn(Step<'_>) -> Result<()> + Send + Sync>;

/// The hook for fault injection: it is told of each step before it happens, and may fail it. Outside
/// tests it is empty.
#[derive(Clone, Default)]
pub struct Observer(#[cfg(test)] pub Option<Watch>);

impl Observer {
    #[cfg(test)]
    fn before(&self, step: Step<'_>) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |watch| watch(step))
    }

    #[cfg(not(test))]
    fn before(&self, _: Step<'_>) -> Result<()> {
        Ok(())
    }

    /// Whether nothing observes, so that bytes may bypass [`Step::Write`].
    fn is_absent(&self) -> bool {
        #[cfg(test)]
        return self.0.is_none();
        #[cfg(not(test))]
        true
    }
}

/// An open directory, in which files are reached by `openat` and its kin rather than by path.
pub struct Dir {
    handle: File,
    path: PathBuf,
    observer: Observer,
}

impl Dir {
    pub fn open(path: &Path, observer: &Observer) -> Result<Self> {
        // `O_PATH` needs no right to list the directory.
        let flags = libc::O_DIRECTORY | libc::O_PATH;
        let handle = File::options().read(true).custom_flags(flags).open(path).about(shown(path))?;
        Ok(Self { handle, path: path.into(), observer: observer.clone() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the directory for reading, which gives a handle that can be synced and locked.
    pub fn reopen(&self) -> Result<File> {
        self.open_with(".".as_ref(), OFlag::O_RDONLY | OFlag::O_DIRECTORY)
    }

    fn open_with(&self, name: &OsStr, flags: OFlag) -> Result<File> {
        let private = Mode::S_IRUSR | Mode::S_IWUSR;
        Ok(fcntl::openat(self, name, flags | OFlag::O_CLOEXEC, private)?.into())
    }

    pub fn open_to_read(&self, name: impl AsRef<OsStr>) -> Result<File> {
        // Without `O_NONBLOCK`, opening a FIFO would hang.
        self.open_with(name.as_ref(), OFlag::O_RDONLY | OFlag::O_NONBLOCK)
    }

    /// Opens an existing file for reading and writing. A symbolic link is refused.
    pub fn open_to_write(&self, name: impl AsRef<OsStr>) -> Result<DiskFile> {
        let file = self.open_with(name.as_ref(), OFlag::O_RDWR | OFlag::O_NOFOLLOW)?;
        Ok(DiskFile { file, observer: self.observer.clone() })
    }

    /// Makes a file that only its owner can read, in place of any leftover of that name.
    pub fn create(&self, name: impl AsRef<OsStr>) -> Result<DiskFile> {
        let name = name.as_ref();
        self.remove(name)?;
        let file = self.open_with(name, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL)?;
        self.observer.before(Step::Create { dir: &self.path, name, file: &file })?;
        Ok(DiskFile { file, observer: self.observer.clone() })
    }

    /// Makes a file with no name, which goes when it is closed.
    pub fn create_unnamed(&self) -> Result<File> {
        self.open_with(".".as_ref(), OFlag::O_RDWR | OFlag::O_TMPFILE).or_else(|_| self.create_and_unlink())
    }

    /// Makes a file with no name on a filesystem that lacks `O_TMPFILE`.
    fn create_and_unlink(&self) -> Result<File> {
        let name = OsString::from(format!(".packfs-{}", super::text::hex(&super::secret::random::<8>()?)));
        let file = self.open_with(&name, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL)?;
        unistd::unlinkat(self, name.as_os_str(), UnlinkatFlags::NoRemoveDir)?;
        Ok(file)
    }

    /// Looks up a name with `fstatat`. `None` if nothing has that name. Links are not followed.
    pub fn stat(&self, name: impl AsRef<OsStr>) -> Result<Option<FileStat>> {
        match stat::fstatat(self, name.as_ref(), AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    /// Whether `name` is a regular file, or a symbolic link that leads to one.
    pub fn has_regular_file(&self, name: impl AsRef<OsStr>) -> bool {
        stat::fstatat(self, name.as_ref(), AtFlags::empty())
            .is_ok_and(|found| found.st_mode & libc::S_IFMT == libc::S_IFREG)
    }

    pub fn rename(&self, from: impl AsRef<OsStr>, to: impl AsRef<OsStr>) -> Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        self.observer.before(Step::Rename { dir: &self.path, from, to })?;
        Ok(fcntl::renameat(self, from, self, to)?)
    }

    /// Unlinks a file, and succeeds if it is gone already.
    pub fn remove(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = name.as_ref();
        if self.stat(name)?.is_some() {
            self.observer.before(Step::Remove { dir: &self.path, name })?;
            unistd::unlinkat(self, name, UnlinkatFlags::NoRemoveDir)?;
        }
        Ok(())
    }

    /// Makes the directory's entries durable, with `fsync` or else `syncfs`.
    pub fn sync(&self) -> Result<()> {
        self.observer.before(Step::SyncDir { dir: &self.path })?;
        match self.reopen().and_then(|dir| Ok(dir.sync_all()?)) {
            // Some filesystems cannot sync a directory, and one that may not be listed cannot be opened.
            Err(error) if matches!(error.cause, Cause::Os(libc::EINVAL | libc::EACCES)) => {
                // Not `sync`, which would wait for this very mount.
                Ok(unistd::syncfs(self.reopen().or_else(|_| self.create_unnamed())?)?)
            }
            result => result,
        }
    }

    /// The bytes of the directory's filesystem that this user may still fill.
    pub fn available_space(&self) -> Result<u64> {
        let stats = nix::sys::statvfs::fstatvfs(self)?;
        Ok(stats.blocks_available().saturating_mul(stats.fragment_size()))
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

/// A file that is open for writing, and announces each change to its [`Observer`].
pub struct DiskFile {
    file: File,
    observer: Observer,
}

impl From<File> for DiskFile {
    fn from(file: File) -> Self {
        Self { file, observer: Observer::default() }
    }
}

impl DiskFile {
    /// The file itself, for reading, locking and setting attributes.
    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn len(&self) -> Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        self.observer.before(Step::Write { file: &self.file, offset, data })?;
        Ok(self.file.write_all_at(data, offset)?)
    }

    /// The size of the disk blocks that this file, which is still empty, can share with `source`.
    ///
    /// `None` if it can share none, which only trying tells.
    pub fn shared_block_size(&self, source: &File) -> Result<Option<u64>> {
        let block_size = nix::sys::statvfs::fstatvfs(&self.file).map_or(0, |stats| stats.block_size());
        if block_size == 0 || !self.share(source, 0, 0, block_size) {
            return Ok(None);
        }
        self.resize(0).map(|()| Some(block_size))
    }

    /// Has the `len` bytes at offset `to` share the disk blocks of those at offset `from` of `source`, with
    /// `FICLONERANGE`. All three are whole blocks. Returns whether the filesystem did it.
    pub fn share(&self, source: &File, from: u64, to: u64, len: u64) -> bool {
        let range = libc::file_clone_range {
            src_fd: source.as_raw_fd().into(),
            src_offset: from,
            src_length: len,
            dest_offset: to,
        };
        // To the kernel, a length of 0 means the rest of the file.
        if len == 0 || !self.observer.is_absent() {
            return false;
        }
        // SAFETY: the kernel only reads `range`, which has the type that this request takes.
        unsafe { libc::ioctl(self.file.as_raw_fd(), libc::FICLONERANGE, &raw const range) == 0 }
    }

    /// Copies `len` bytes from offset `from` of `source` to offset `to`, within the kernel if it can.
    pub fn copy_from(&self, source: &File, from: u64, to: u64, len: u64) -> Result<()> {
        let (mut read_at, mut write_at) = (from as i64, to as i64);
        let end = (from + len) as i64;
        while self.observer.is_absent() && read_at < end {
            let left = (end - read_at) as usize;
            let copied =
                fcntl::copy_file_range(source, Some(&mut read_at), &self.file, Some(&mut write_at), left);
            // Whatever stopped the kernel, the plain copy below overcomes it or reports it.
            if !matches!(copied, Ok(1..)) {
                break;
            }
        }
        let mut buffer = vec![0; (end - read_at).min(1 << 20) as usize];
        while read_at < end {
            let chunk = &mut buffer[..(end - read_at).min(1 << 20) as usize];
            source.read_exact_at(chunk, read_at as u64)?;
            self.write_at(chunk, write_at as u64)?;
            read_at += chunk.len() as i64;
            write_at += chunk.len() as i64;
        }
        Ok(())
    }

    /// Has the kernel begin to write a range to disk, so that [`Self::sync`] has less to wait for.
    ///
    /// It is only a hint. As it waits for no result, an error in writing is left for the sync to report.
    pub fn start_writeback(&self, offset: u64, len: u64) {
        // SAFETY: the call takes no pointer.
        unsafe {
            libc::sync_file_range(self.file.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE)
        };
    }

    pub fn resize(&self, len: u64) -> Result<()> {
        self.observer.before(Step::Resize { file: &self.file, len })?;
        Ok(self.file.set_len(len)?)
    }

    /// Punches a hole: gives a range's space back to the filesystem. It reads as zeros afterwards.
    pub fn punch(&self, offset: u64, len: u64) -> Result<()> {
        self.observer.before(Step::Punch { file: &self.file, offset, len })?;
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        Ok(fcntl::fallocate(&self.file, mode, offset as i64, len as i64)?)
    }

    /// Sets space aside for a range that is yet to be written, where the filesystem can.
    pub fn reserve(&self, offset: u64, len: u64) -> Result<()> {
        match fcntl::fallocate(&self.file, FallocateFlags::FALLOC_FL_KEEP_SIZE, offset as i64, len as i64) {
            Err(full @ (Errno::ENOSPC | Errno::EDQUOT)) => Err(full.into()),
            _ => Ok(()),
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.observer.before(Step::Sync { file: &self.file })?;
        Ok(self.file.sync_all()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unnamed_file_needs_no_o_tmpfile() {
        let temp = tempfile::tempdir().unwrap();
        let file = Dir::open(temp.path(), &Observer::default()).unwrap().create_and_unlink().unwrap();
        file.write_all_at(b"data", 0).unwrap();
        assert_eq!(file.metadata().unwrap().len(), 4);
        assert_eq!(std::fs::read_dir(temp.path()).unwrap().count(), 0);
    }
}
