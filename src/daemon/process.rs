//! A daemon's process, as its clients see it.

use std::fmt;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Another process. Nothing can be told of one in a PID namespace that the caller cannot see.
pub struct Process {
    pid: Option<i32>,
    /// See `pidfd_open(2)`.
    pidfd: Option<OwnedFd>,
}

impl Process {
    pub fn new(pid: Option<i32>) -> Self {
        let open = |pid: i32| {
            // SAFETY: the call takes no pointer.
            let descriptor = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
            // SAFETY: the descriptor has just been opened, and nothing else knows of it.
            (descriptor >= 0).then(|| unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) })
        };
        Self { pid, pidfd: pid.and_then(open) }
    }

    /// Whether a signal, such as that of Ctrl-Z, has stopped it. See `proc_pid_stat(5)`.
    pub fn is_stopped(&self) -> bool {
        let stat = self.pid.and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/stat")).ok());
        stat.is_some_and(|stat| stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('T')))
    }

    /// Waits until it has exited, or for `timeout`. Returns false at once if it cannot be watched.
    pub fn wait(&self, timeout: Duration) -> bool {
        let Some(pidfd) = &self.pidfd else { return false };
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], timeout).is_ok()
    }
}

impl fmt::Display for Process {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pid {
            Some(pid) => write!(out, "pid {pid}"),
            None => out.write_str("in another PID namespace"),
        }
    }
}
