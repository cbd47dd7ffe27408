//! `auto_unmount`: a second process that takes the mount away if the daemon is killed.
//!
//! It waits for the end of a pipe that only the daemon has open. `fusermount3` can do the same, but
//! goes by the path, at which there may be another mount by then.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::errno::Errno;

use super::mounts::{self, MountEntry};
use crate::base::error::Result;
use crate::fuse::Unmount;

/// The name by which packfs starts itself as the watcher.
pub const WATCHER: &str = "packfs-auto-unmount";

/// Starts the watcher, which acts once the result is dropped or the process ends.
pub fn start(mount: &MountEntry) -> Result<Child> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(WATCHER).arg(&mount.device).current_dir("/").process_group(0);
    Ok(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?)
}

/// The watcher's whole life. Its argument is the mount's device number.
pub fn watch(arguments: &[OsString]) -> Result<()> {
    // SAFETY: nothing in this process owns a descriptor above 2 yet. Others may wait for them to close.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    for mount in mounts::packfs_mounts().iter().filter(|mount| arguments == [mount.device.as_str()]) {
        let is_dead =
            matches!(nix::sys::statvfs::statvfs(&mount.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED));
        if is_dead && !mount.has_submounts() {
            mounts::unmount(mount, Unmount::Detach)?;
        }
    }
    Ok(())
}
