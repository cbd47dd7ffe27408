//! One writer for each archive, and waiting for one that is on its way out.
//!
//! The writer holds `flock` on the archive itself, so the rule holds across users and state
//! directories. While it is closing it also holds a byte-range lock, which tells newcomers to wait.

use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};

use super::mounts::{MountEntry, packfs_mounts};
use super::protocol;
use crate::base::disk::{Dir, Observer};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;
use crate::journal::JournalDir;

/// How long a daemon may take to notice that it has been unmounted.
const UNMOUNT_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The byte-range lock that marks an archive as closing. It is far past the end of any file, so that
/// it is in no other program's way.
fn closing_byte(kind: i32) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: i64::MAX - 1,
        l_len: 1,
        l_pid: 0,
    }
}

/// Sets or clears the mark that tells other mounts to wait for this one to end.
pub fn set_closing(archive: &File, closing: bool) {
    let _ = fcntl(
        archive,
        FcntlArg::F_OFD_SETLK(&closing_byte(if closing { libc::F_RDLCK } else { libc::F_UNLCK })),
    );
}

fn is_closing(archive: &File) -> bool {
    let mut probe = closing_byte(libc::F_WRLCK);
    fcntl(archive, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok() && i32::from(probe.l_type) != libc::F_UNLCK
}

/// Opens the archive once no daemon is saving it on the way out.
pub fn open_to_read(dir: &Dir, name: &OsStr) -> Result<File> {
    wait(dir, name, |file| {
        let is_free = !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        let _ = file.unlock();
        Ok(is_free.then_some(()))
    })
    .map(|(file, _)| file)
    .or_else(|error| if error.cause == Cause::Busy { dir.open_to_read(name) } else { Err(error) })
}

/// Opens the archive with the writer's lock on it, and claims its journal's directory.
pub fn open_to_write(dir: &Dir, name: &OsStr, state: &Path) -> Result<(File, JournalDir)> {
    wait(dir, name, |file| match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(None),
        _ => JournalDir::claim(state, &dir.path().join(name), &Observer::default()).map_err(|error| {
            error.about("cannot keep a journal").advise("choose a folder with state=, or mount with ro")
        }),
    })
}

/// Opens the archive again and again until `acquire` succeeds on it.
///
/// Fails with [`Cause::Busy`] if its writer is neither closing nor gone within [`UNMOUNT_TIMEOUT`].
fn wait<T>(dir: &Dir, name: &OsStr, acquire: impl Fn(&File) -> Result<Option<T>>) -> Result<(File, T)> {
    let path = dir.path().join(name);
    let (mut waiting_since, mut has_warned) = (Instant::now(), false);
    loop {
        let file = dir.open_to_read(name)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(Error::unsupported("not a regular file, so not an archive"));
        }
        if let Some(acquired) = acquire(&file)? {
            // A save may have replaced the file between opening and locking it.
            if dir.stat(name)?.is_some_and(|now| (now.st_dev, now.st_ino) == (metadata.dev(), metadata.ino()))
            {
                return Ok((file, acquired));
            }
        } else if is_closing(&file) {
            if !has_warned && waiting_since.elapsed() > Duration::from_secs(1) {
                log::warn!("{}: waiting for the last mount's save", shown(&path));
                has_warned = true;
            }
            waiting_since = if has_warned { Instant::now() } else { waiting_since };
        } else if let Some(mount) = writable_mount_of(&path) {
            // A save has just put another file there, which gets its closing lock a moment later.
            std::thread::sleep(10 * POLL_INTERVAL);
            if packfs_mounts().contains(&mount) && !is_closing(&dir.open_to_read(name)?) {
                let reason = format!("already mounted for writing at {}", shown(&mount.point));
                return Err(Error::new(Cause::Busy, reason).advise("unmount that first, or mount with ro"));
            }
        } else if waiting_since.elapsed() > UNMOUNT_TIMEOUT {
            if protocol::sockets().iter().any(|socket| socket.is_for(&path)) {
                let reason = "a mount of it is still in use, after a lazy unmount or in a sandbox";
                let advice = "give the archive to packfs -u to save and end that, or mount with ro";
                return Err(Error::new(Cause::Busy, reason).advise(advice));
            }
            return Err(
                Error::new(Cause::Busy, "another process has it locked").advise("end that, or mount with ro")
            );
        }
        drop(file);
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// The mount that is writing to `archive`, if it is in this mount namespace.
fn writable_mount_of(archive: &Path) -> Option<MountEntry> {
    let sockets = protocol::sockets();
    // Under `fsname=`, only its socket tells a mount's archive.
    let serves_it = |mount: &MountEntry| {
        !mount.archive.is_absolute()
            && sockets.iter().any(|socket| socket.is_for(archive) && socket.may_serve(mount))
    };
    packfs_mounts()
        .into_iter()
        .find(|mount| !mount.read_only && (mount.archive == archive || serves_it(mount)))
}
