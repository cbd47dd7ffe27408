//! Signal dispositions, by libfuse's conventions.

use nix::sys::signal::{SigHandler, Signal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use crate::base::error::Result;

/// Calls `end` with each SIGHUP, SIGINT and SIGTERM, except for those that are ignored, as under `nohup`.
///
/// Rust's runtime ignores SIGPIPE already.
pub fn on_termination(end: impl Fn(i32) + Send + 'static) -> Result<()> {
    // Catching SIGXFSZ turns a file-size limit into an error of the write that meets it.
    let caught = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|signal| !is_ignored(*signal)).chain([SIGXFSZ]);
    let mut signals = signal_hook::iterator::Signals::new(caught)?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever() {
            if signal != SIGXFSZ {
                end(signal);
            }
        }
    })?;
    Ok(())
}

fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Undoes an inherited "ignore" of SIGCHLD, under which no child's exit status can be had.
pub fn allow_waiting_for_children() {
    // SAFETY: this installs no handler.
    let _ = unsafe { nix::sys::signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}
