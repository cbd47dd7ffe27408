//! Mounting, for `packfs` and for the mount helper.

use std::ffi::{CString, OsString};
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::{self, User};

use super::background::{self, Background, Fork};
use super::{desktop, options, password, progress};
use crate::base::error::{About, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::{Escaped, shown};
use crate::daemon;

/// A mount as the command line asks for it, before its options are parsed.
pub struct MountRequest {
    /// One archive or several, or a folder. There is at least one.
    pub archives: Vec<PathBuf>,
    /// The mount point. With `None`, packfs makes one.
    pub point: Option<PathBuf>,
    /// Each `-o` as it was given.
    pub options: Vec<OsString>,
    pub foreground: bool,
    /// Whether `--open` was given, so that dialogs and notifications stand in for a terminal.
    pub desktop: bool,
    /// Whether to pass over unknown options, as `mount -s` asks.
    pub sloppy: bool,
}

/// Mounts the archive, and returns the exit code. The parent returns once the mount is usable, and the
/// daemon once it has ended. `code_for` gives the exit code of an error.
pub fn mount(request: &MountRequest, code_for: fn(&Error) -> u8) -> Result<u8> {
    let mut background = None;
    if !request.foreground {
        match background::fork()? {
            Fork::Parent(code) => return Ok(code),
            Fork::Child(child) => background = Some(child),
        }
    }
    let result = serve(request, background).inspect_err(|error| {
        if request.desktop {
            desktop::notify(error);
        }
    });
    Ok(super::report_error(result.map(|()| 0), code_for))
}

/// Runs a mount from its options to its last save. `background` is detached once the mount is usable.
fn serve(request: &MountRequest, background: Option<Background>) -> Result<()> {
    if let Some(user) = options::user_to_become(request)? {
        become_user(&user).about(format_args!("setuid={}", Escaped(user.name.as_bytes())))?;
    }
    // This comes first, as a folder may be its own mount point.
    if let Some(point) = &request.point {
        daemon::clear_dead_mounts(point);
    }
    let config = options::parse(request)?;
    if request.desktop
        && let [archive] = &request.archives[..]
        && let Some(mount) = daemon::mount_of(archive)
    {
        desktop::open_directory(&mount.point);
        return Ok(());
    }
    let progress = Arc::new(Progress::default());
    let running = progress::with_bar(&progress, || daemon::start(&config, &progress));
    let running = running.map_err(|error| password::add_hint(error, &config.open.keys))?;
    drop(config);
    // Its working directory may be on a filesystem that somebody wants to unmount.
    let _ = std::env::set_current_dir("/");
    if request.point.is_none() {
        print_mount_point(running.point());
    }
    if let Some(background) = background {
        background.detach();
    }
    if request.desktop {
        desktop::open_directory(running.point());
    }
    let ending = running.wait();
    progress::with_bar(&progress, || ending.finish())
}

/// Prints the path of a mount point that packfs chose.
fn print_mount_point(path: &Path) {
    // A script needs the very bytes; a terminal must not be steered by them.
    let escaped = shown(path).to_string();
    let bytes =
        if std::io::stdout().is_terminal() { escaped.as_bytes() } else { path.as_os_str().as_bytes() };
    let _ = super::print(&[bytes, b"\n"].concat());
}

/// Takes on a user's ids, groups and home, as mount.fuse3(8) does for `setuid=`.
fn become_user(user: &User) -> Result<()> {
    if user.uid == unistd::geteuid() {
        return Ok(());
    }
    unistd::initgroups(&CString::new(user.name.as_str()).unwrap_or_default(), user.gid)?;
    unistd::setgid(user.gid)?;
    unistd::setuid(user.uid)?;
    // A change of user has closed the process's own directory in /proc to it.
    nix::sys::prctl::set_dumpable(true)?;
    // SAFETY: no other thread has been started.
    unsafe {
        std::env::set_var("HOME", &user.dir);
        for name in ["XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_RUNTIME_DIR"] {
            std::env::remove_var(name);
        }
    }
    Ok(())
}
