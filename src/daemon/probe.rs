//! Finds out whether anything answers a mount's FUSE requests.
//!
//! A process of its own asks. Once a daemon has read a request, not even SIGKILL ends the wait for the
//! answer, so a thread that asked could keep the caller from exiting.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::process::Process;

/// The name by which packfs starts itself as the probe.
pub const PROBE: &str = "packfs-probe";

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How many times the probe must be found asleep before it is given up, which makes two seconds.
const MAX_POLLS: u32 = 200;

/// What a mount does with a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reaction {
    Answers,
    /// The kernel fails it, as the connection has ended.
    Fails,
    Hangs,
}

/// Sends a request to the mount at `point`, and waits a moment for what happens.
pub fn probe(point: &Path) -> std::io::Result<Reaction> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(PROBE).arg(point).current_dir("/");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let process = Process::new(Some(child.id() as i32));
    let mut polls = 0;
    while polls < MAX_POLLS {
        if let Some(status) = child.try_wait()? {
            return Ok(if status.success() { Reaction::Answers } else { Reaction::Fails });
        }
        // Time that the probe spends waiting for a processor says nothing about the mount.
        polls += u32::from(!process.is_runnable());
        std::thread::sleep(POLL_INTERVAL);
    }
    child.kill()?;
    // It keeps the mount busy for as long as it lives.
    process.wait(POLL_INTERVAL * MAX_POLLS / 4);
    child.try_wait()?;
    Ok(Reaction::Hangs)
}

/// The probe's whole life. Its argument is the mount point. Returns its exit code.
pub fn run_probe(arguments: &[OsString]) -> u8 {
    // SAFETY: nothing in this process owns a descriptor above 2 yet. Others may wait for them to close.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    // The kernel never answers `statfs` from a cache.
    let is_answered = arguments.iter().all(|point| nix::sys::statvfs::statvfs(point.as_os_str()).is_ok());
    u8::from(!is_answered)
}
