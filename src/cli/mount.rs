//! Mounting, for `packfs` and for the mount helper.

use std::ffi::{CString, OsString};
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use nix::unistd::{self, User};

use super::background::{self, Background, Fork};
use super::{desktop, options, password, progress};
use crate::base::error::{About, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::{Escaped, shown};
use crate::daemon;

pub struct Request {
    pub archive: PathBuf,
    pub point: Option<PathBuf>,
    /// Each `-o` as it was given.
    pub options: Vec<OsString>,
    pub foreground: bool,
    pub desktop: bool,
    /// Whether to pass over unknown options, as `mount -s` asks.
    pub sloppy: bool,
}

/// Returns the exit code: in the daemon, once the mount has ended.
pub fn mount(request: &Request, code_for: fn(&Error) -> u8) -> Result<u8> {
    let background = match (!request.foreground).then(background::fork).transpose()? {
        Some(Fork::Parent(code)) => return Ok(code),
        Some(Fork::Child(background)) => Some(background),
        None => None,
    };
    let result = serve(request, background).inspect_err(|error| {
        if request.desktop {
            desktop::notify(error);
        }
    });
    Ok(super::conclude(result.map(|()| 0), code_for))
}

fn serve(request: &Request, background: Option<Background>) -> Result<()> {
    if let Some(user) = options::user_to_become(request)? {
        become_user(&user).about(format_args!("setuid={}", Escaped(user.name.as_bytes())))?;
    }
    let config = options::parse(request)?;
    if let Some(mount) = request.desktop.then(|| daemon::mount_of(&request.archive)).flatten() {
        desktop::open_directory(&mount.point);
        return Ok(());
    }
    let progress = Arc::new(Progress::default());
    let running = progress::watching(&progress, || daemon::start(&config, &progress));
    let running = running.map_err(|error| password::explain(error, &config.keys))?;
    drop(config);
    // Its working directory may be on a filesystem that somebody wants to unmount.
    let _ = std::env::set_current_dir("/");
    if request.point.is_none() {
        // A script needs the very bytes; a terminal must not be steered by them.
        let escaped = shown(running.point()).to_string();
        let point = if std::io::stdout().is_terminal() {
            escaped.as_bytes()
        } else {
            running.point().as_os_str().as_bytes()
        };
        let _ = super::print(&[point, b"\n"].concat());
    }
    background.into_iter().for_each(Background::detach);
    if request.desktop {
        desktop::open_directory(running.point());
    }
    let ending = running.wait();
    progress::watching(&progress, || ending.finish())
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
