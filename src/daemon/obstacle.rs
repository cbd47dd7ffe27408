//! What can be known at mount time about replacing the archive: whether a save can, and what it would change.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::Mode;
use nix::unistd::{AccessFlags, Gid, faccessat, getegid, geteuid, getgroups};

use super::mounts::{FilesystemType, filesystem_of};
use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::secret::random;
use crate::base::text::{hex, rounded_size};

/// Why a save could not rename a new file over `name`. See the errors of `rename(2)`.
pub fn obstacle(dir: &Dir, name: &OsStr) -> Option<String> {
    let can_write = |name: &OsStr| faccessat(dir, name, AccessFlags::W_OK, AtFlags::AT_EACCESS);
    let (file, directory) = (dir.stat(name).ok()??, dir.stat(".").ok()??);
    let is_sticky = directory.st_mode & libc::S_ISVTX != 0 && directory.st_uid != geteuid().as_raw();
    // Only its owner, or whoever may act as that, can open a file without updating its access time.
    let flags = OFlag::O_RDONLY | OFlag::O_NOATIME | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let is_theirs = || openat(dir, name, flags, Mode::empty()).err() == Some(Errno::EPERM);
    let reason = if let Err(errno) = can_write(name) {
        format!("it cannot be written ({})", errno.desc())
    } else if let Err(errno) = can_write(".".as_ref()) {
        format!("its folder cannot be written ({})", errno.desc())
    } else if has_attribute(dir, name, libc::STATX_ATTR_APPEND) {
        "it is append-only (chattr +a)".into()
    } else if has_attribute(dir, ".".as_ref(), libc::STATX_ATTR_APPEND) {
        "its folder is append-only (chattr +a)".into()
    } else if has_attribute(dir, name, libc::STATX_ATTR_MOUNT_ROOT) {
        "it is a mount point itself, such as a file that is bound into a container".into()
    } else if is_sticky && is_theirs() {
        "it is another user's, in a sticky folder".into()
    } else if let Some(limit) = file_size_limit().filter(|limit| file.st_size as u64 > *limit) {
        format!("it is larger than the {} that this process may write (ulimit -f)", rounded_size(limit))
    } else {
        format!("no file can be made and renamed beside it ({})", try_replacing(dir).err()?)
    };
    Some(reason)
}

/// Whether `statx(2)` reports an attribute.
fn has_attribute(dir: &Dir, name: &OsStr, attribute: libc::c_int) -> bool {
    let Ok(name) = CString::new(name.as_bytes()) else { return false };
    // SAFETY: zeros are a valid `statx`, and the name ends in a zero and outlives the call.
    let (result, stat) = unsafe {
        let mut stat: libc::statx = std::mem::zeroed();
        (libc::statx(dir.as_fd().as_raw_fd(), name.as_ptr(), libc::AT_SYMLINK_NOFOLLOW, 0, &mut stat), stat)
    };
    result == 0 && stat.stx_attributes & attribute as u64 != 0
}

fn file_size_limit() -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call fills in `limit`.
    let result = unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    (result == 0 && limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur)
}

/// A nameless file, which leaves no trace in the directory. Not every filesystem has them.
fn nameless_file(dir: &Dir) -> nix::Result<File> {
    openat(dir, ".", OFlag::O_RDWR | OFlag::O_TMPFILE | OFlag::O_CLOEXEC, Mode::S_IRUSR).map(File::from)
}

/// Finds the refusals that no mode tells of: those of a security module, or of a FUSE daemon.
///
/// A full disk is none, as it can be mended before the save.
fn try_replacing(dir: &Dir) -> Result<()> {
    match nameless_file(dir) {
        Err(errno @ (Errno::EACCES | Errno::EPERM | Errno::EROFS)) => return Err(errno.into()),
        Err(Errno::EOPNOTSUPP) if filesystem_of(dir) == FilesystemType::OtherFuse => {}
        _ => return Ok(()),
    }
    let (from, to) =
        (format!(".packfs-{}", hex(&random::<8>()?)), format!(".packfs-{}", hex(&random::<8>()?)));
    let replaced = dir.create(&from).and(dir.create(&to)).map(drop).and_then(|()| dir.rename(&from, &to));
    let _ = (dir.remove(&from), dir.remove(&to));
    match replaced {
        Err(error) if matches!(error.errno(), libc::ENOSPC | libc::EDQUOT) => Ok(()),
        replaced => replaced,
    }
}

/// What the user should know before editing `file`, which a save will replace with a new file in `dir`.
pub fn caveats(dir: &Dir, file: &File) -> Result<Vec<String>> {
    let (old, mut caveats) = (file.metadata()?, Vec::new());
    if let links @ 2.. = old.nlink() {
        caveats.push(format!("it has {links} hard links, and a save will change only this one"));
    }
    let (uid, gid) = owners_after_save(dir, old.uid(), old.gid())?;
    if uid != old.uid() {
        caveats.push(format!("a save will change its owner from user {} to {uid}", old.uid()));
    }
    if gid != old.gid() {
        caveats.push(format!("a save will change its group from {} to {gid}", old.gid()));
    }
    Ok(caveats)
}

/// The owner and group that a new file in `dir` can be given, if these are wanted.
fn owners_after_save(dir: &Dir, uid: u32, gid: u32) -> Result<(u32, u32)> {
    if let Ok(new) = nameless_file(dir) {
        let _ = (fchown(&new, None, Some(gid)), fchown(&new, Some(uid), None));
        return Ok(new.metadata().map(|new| (new.uid(), new.gid()))?);
    }
    if geteuid().is_root() || filesystem_of(dir) == FilesystemType::Packfs {
        return Ok((uid, gid));
    }
    let set_group = dir.stat(".")?.filter(|directory| directory.st_mode & libc::S_ISGID != 0);
    let usual_gid = set_group.map_or(getegid().as_raw(), |directory| directory.st_gid);
    let is_member = getgroups()?.into_iter().chain([getegid()]).any(|group| group == Gid::from_raw(gid));
    Ok((geteuid().as_raw(), if is_member { gid } else { usual_gid }))
}
