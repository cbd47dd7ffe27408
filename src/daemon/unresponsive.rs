//! Keeps commands from hanging on the mount of a daemon that does not answer, and clears a dead one's.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use nix::unistd::geteuid;

use super::client::{Client, Patience, is_unanswered};
use super::find::side_by_side;
use super::mounts::{self, MountEntry};
use super::process::Process;
use super::protocol::{self, Socket};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;
use crate::fuse::Unmount;
use crate::open;

/// How long following a path may take before the mounts are suspected.
const PATH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a dead daemon gets for its last thread to exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// Fails if following `path` hangs while a packfs mount does not answer. A slow disk is waited for.
///
/// The path of a mount point is never followed into its mount.
pub fn check_reachable(path: &Path) -> Result<()> {
    let (sender, followed) = mpsc::channel();
    let owned = path.to_owned();
    std::thread::Builder::new().name("follow".into()).spawn(move || {
        if mounts::mount_at(&owned).is_none() {
            follow(&owned);
        }
        let _ = sender.send(());
    })?;
    while followed.recv_timeout(PATH_TIMEOUT) == Err(RecvTimeoutError::Timeout) {
        let problems = side_by_side(mounts::packfs_mounts(), |mount| check_answers(&mount).err());
        if let Some(problem) = problems.into_iter().flatten().next()
            && followed.try_recv().is_err()
        {
            return Err(problem.about(format_args!("cannot reach {}", shown(path))));
        }
    }
    Ok(())
}

/// Makes the calls that a command makes to find an archive or its journals at `path`.
fn follow(path: &Path) {
    let resolved: PathBuf = open::resolve_loosely(path).unwrap_or_else(|_| path.into());
    for existing in [path, resolved.parent().unwrap_or(path)] {
        // The kernel may know a path by heart and still have to ask for what lies in it. It always asks this.
        let _ = nix::sys::statvfs::statvfs(existing);
    }
}

/// Fails if requests to `mount` hang, as its daemon is stopped, mute, or dead with its connection open.
pub(super) fn check_answers(mount: &MountEntry) -> Result<()> {
    match Client::connect(mount, Patience::Brief) {
        Err(error) if is_unanswered(&error) => Err(error),
        Ok(None) if has_dead_daemon(mount) => {
            let problem = Error::new(Cause::Os(libc::ETIMEDOUT), "its daemon has died");
            Err(problem.about(shown(&mount.point)).advise("clear that mount with packfs -u"))
        }
        _ => Ok(()),
    }
}

/// The daemons of `owner` or root that are dead, though a socket of theirs that `is_wanted` is still open.
fn dead_daemons(owner: u32, is_wanted: impl Fn(&Socket) -> bool) -> Vec<Process> {
    let channels = protocol::sockets().into_iter().filter(is_wanted).filter_map(|socket| socket.connect());
    let trusted = channels.filter(|channel| channel.is_trusted_by(owner));
    trusted.map(|channel| Process::new(channel.peer_pid())).filter(Process::is_dead).collect()
}

/// Whether a daemon that may be that of `mount` is dead, though its socket is still open.
pub(super) fn has_dead_daemon(mount: &MountEntry) -> bool {
    !dead_daemons(mount.owner, |socket| socket.may_serve(mount)).is_empty()
}

/// Whether this network namespace has a control socket that may be that of `mount`.
pub fn has_socket(mount: &MountEntry) -> bool {
    protocol::sockets().iter().any(|socket| socket.may_serve(mount))
}

/// Takes away a mount that no daemon serves, even if it is in use. Its journal stays.
///
/// Detaching would take the filesystems that are mounted inside it along, so with those it does as `how` says.
pub fn clear(mount: &MountEntry, how: Unmount) -> Result<()> {
    let dead = dead_daemons(mount.owner, |socket| socket.may_serve(mount));
    if !dead.is_empty() {
        // Programs wait for such a daemon, and its last thread may be waiting for one of their requests.
        mounts::abort_connection(mount);
    }
    mounts::unmount(mount, if mount.has_submounts() { how } else { Unmount::Detach })?;
    for daemon in dead {
        daemon.wait(EXIT_TIMEOUT);
    }
    Ok(())
}

/// Fails if a dead daemon of `archive` cannot exit, and so keeps the archive and its journal locked.
pub fn check_released(archive: &Path) -> Result<()> {
    let path = open::resolve_loosely(archive)?;
    let mut dead = dead_daemons(geteuid().as_raw(), |socket| socket.is_for(&path)).into_iter();
    let Some(stuck) = dead.find(|daemon| daemon.wait(EXIT_TIMEOUT) == Some(false)) else { return Ok(()) };
    let reason = format!("its daemon ({stuck}) has died, but waits in the kernel and cannot exit");
    Err(Error::new(Cause::Busy, reason).advise("any edits stay in its journal; try again once it is gone"))
}
