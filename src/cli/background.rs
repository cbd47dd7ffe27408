//! Becoming a daemon.
//!
//! The fork comes first, while there is one thread. The child keeps the terminal for prompts and
//! errors until the mount is usable, and only then lets the parent return.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::os::fd::RawFd;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::base::error::{Error, Result};

/// Which side of [`fork`] this process is.
pub enum Fork {
    /// The parent, with the code to exit with.
    Parent(u8),
    Child(Background),
}

/// The child's ties to whoever started it, until [`Self::detach`] cuts them.
pub struct Background {
    /// The pipe on which the parent waits for one byte.
    ready: PipeWriter,
    /// The descriptors above 2 that the process was started with. Whoever passed them on may be waiting for
    /// them to close, as `$(...)` does.
    inherited: Vec<RawFd>,
}

/// Forks the daemon. In the parent, it returns only when the child has detached or exited.
pub fn fork() -> Result<Fork> {
    let inherited = open_descriptors();
    let (mut waiting, ready) = std::io::pipe()?;
    // SAFETY: no other thread has been started, so the child may do anything.
    let ForkResult::Parent { child } = (unsafe { unistd::fork() })? else {
        return Ok(Fork::Child(Background { ready, inherited }));
    };
    drop(ready);
    if waiting.read_exact(&mut [0]).is_ok() {
        return Ok(Fork::Parent(0));
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, code) => Ok(Fork::Parent(code as u8)),
        _ => Err(Error::os(libc::ECHILD).about("the daemon was killed before it had mounted")),
    }
}

/// Lists this process's open descriptors, apart from the three standard ones.
fn open_descriptors() -> Vec<RawFd> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let listed: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    // The listing had a descriptor of its own, which is closed by now.
    listed
        .into_iter()
        .filter(|fd| *fd > 2 && std::fs::read_link(format!("/proc/self/fd/{fd}")).is_ok())
        .collect()
}

impl Background {
    /// Leaves the terminal and lets the parent exit. Nothing here may stop a mount that is already in use,
    /// so failures are ignored.
    pub fn detach(mut self) {
        let _ = unistd::setsid();
        super::logging::switch_to_syslog();
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null), unistd::dup2_stderr(&null));
        }
        for descriptor in self.inherited {
            // SAFETY: it was open before any of ours, so nothing in this process owns it.
            unsafe { libc::close(descriptor) };
        }
        let _ = self.ready.write_all(&[0]);
    }
}
