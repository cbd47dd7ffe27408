//! Another process, such as a daemon, as `/proc` and a pidfd show it.

use std::fmt;
use std::fs;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Another process. Nothing can be told of one in a PID namespace that the caller cannot see.
pub struct Process {
    pid: Option<i32>,
    /// See `pidfd_open(2)`. `ESRCH` says that the process was gone already.
    pidfd: Result<OwnedFd, Errno>,
}

impl Process {
    pub fn new(pid: Option<i32>) -> Self {
        let open = |pid: i32| {
            // SAFETY: the call takes no pointer.
            let descriptor = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
            // SAFETY: the descriptor has just been opened, and nothing else knows of it.
            Ok(unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) })
        };
        Self { pid, pidfd: pid.map_or(Err(Errno::EINVAL), open) }
    }

    /// The `status` file of its main thread.
    fn status(&self) -> Option<ThreadStatus> {
        ThreadStatus::read(format!("/proc/{}", self.pid?).as_ref())
    }

    /// Whether a signal, such as that of Ctrl-Z, has stopped it.
    pub fn is_stopped(&self) -> bool {
        self.status().is_some_and(|status| status.state() == Some('T'))
    }

    /// Whether any of its threads runs, or waits only for a processor.
    pub fn is_runnable(&self) -> bool {
        let threads = self.pid.and_then(|pid| fs::read_dir(format!("/proc/{pid}/task")).ok());
        let mut statuses =
            threads.into_iter().flatten().flatten().filter_map(|thread| ThreadStatus::read(&thread.path()));
        statuses.any(|status| status.state() == Some('R'))
    }

    /// Whether it will never run its own code again.
    ///
    /// Its sockets and its FUSE connection may be open all the same, since a thread that waits
    /// uninterruptibly outlives SIGKILL, and holds every descriptor.
    pub fn is_dead(&self) -> bool {
        self.wait(Duration::ZERO) == Some(true) || self.status().is_some_and(|status| status.is_dead())
    }

    /// Waits up to `timeout` for its last thread to exit, and returns whether it has. `None`, at once, if it
    /// cannot be watched.
    pub fn wait(&self, timeout: Duration) -> Option<bool> {
        let pidfd = match &self.pidfd {
            Ok(pidfd) => pidfd,
            Err(Errno::ESRCH) => return Some(true),
            Err(_) => return None,
        };
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], timeout).ok().map(|ready| ready > 0)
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

/// The text of a thread's `status` file. See `proc_pid_status(5)`.
struct ThreadStatus(String);

impl ThreadStatus {
    fn read(directory: &Path) -> Option<Self> {
        // The thread's name need not be UTF-8.
        Some(Self(String::from_utf8_lossy(&fs::read(directory.join("status")).ok()?).into()))
    }

    fn field(&self, label: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(label)).map(str::trim)
    }

    /// The letter that `ps` shows.
    fn state(&self) -> Option<char> {
        self.field("State:")?.chars().next()
    }

    /// Whether the thread has exited, or is bound to. A daemon's main thread never exits alone.
    fn is_dead(&self) -> bool {
        let has_sigkill = |label: &str| {
            let pending = self.field(label).and_then(|mask| u128::from_str_radix(mask, 16).ok());
            pending.is_some_and(|signals| signals & (1 << (libc::SIGKILL - 1)) != 0)
        };
        matches!(self.state(), Some('Z' | 'X')) || has_sigkill("SigPnd:") || has_sigkill("ShdPnd:")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zombie_and_a_thread_with_sigkill_pending_are_dead() {
        for (state, own, shared, is_dead) in [
            ("S (sleeping)", 0, 0, false),
            ("D (disk sleep)", 0x4000, 0x4000, false),
            ("T (stopped)", 0, 0x200, false),
            ("Z (zombie)", 0, 0, true),
            ("D (disk sleep)", 0x100, 0, true),
            ("D (disk sleep)", 0, 0x4100, true),
        ] {
            let text =
                format!("Name:\tpackfs\nState:\t{state}\nSigPnd:\t{own:016x}\nShdPnd:\t{shared:016x}\n");
            assert_eq!(ThreadStatus(text.clone()).is_dead(), is_dead, "{text}");
        }
    }
}
