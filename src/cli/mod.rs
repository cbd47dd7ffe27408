//! The command line: what users type, what they are told, and the exit code.

mod actions;
mod arguments;
mod background;
mod desktop;
mod helper;
mod logging;
#[cfg(test)]
mod manual;
pub(crate) mod mount;
mod option_syntax;
mod option_table;
pub(crate) mod options;
mod password;
mod progress;
mod save_as;
mod status;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use crate::base::error::{Cause, Error, Result};
use crate::daemon;
use arguments::Action;

/// Runs `packfs`, or the mount helper whose name it was started by.
pub fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let name = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str()).unwrap_or_default();
    let rest = arguments.get(1..).unwrap_or_default();
    daemon::allow_waiting_for_children();
    ExitCode::from(match name {
        daemon::WATCHER => report_error(daemon::watch(rest).map(|()| 0), exit_code),
        daemon::PROBE => daemon::run_probe(rest),
        "mount.packfs" | "mount.fuse.packfs" => helper::mount(rest),
        "umount.packfs" | "umount.fuse.packfs" => helper::umount(rest),
        _ => report_error(run(&arguments), exit_code),
    })
}

/// Carries out the command line of `packfs` itself, and returns the exit code.
fn run(arguments: &[OsString]) -> Result<u8> {
    let (action, verbosity) = arguments::parse(arguments)?;
    logging::start(verbosity);
    match action {
        Action::Mount(request) => return mount::mount(&request, exit_code),
        Action::Unmount { target, discard, state } => actions::unmount(&target, discard, state.as_deref())?,
        Action::Save { point } => actions::save(&point)?,
        Action::SaveAs { target, to, options } => save_as::run(&target, &to, &options)?,
        Action::Rescue { archive, directory, state, password } => {
            print(actions::rescue(&archive, directory.as_deref(), state.as_deref(), password)?.as_bytes())?
        }
        Action::Status { point, json, verbose, state } => {
            actions::check_state_reachable(state.as_deref())?;
            print(status::report(point.as_deref(), json, verbose, state.as_deref())?.as_bytes())?
        }
        Action::Print(text) => print(&text)?,
    }
    Ok(0)
}

/// The exit code for an error, as the manual lists them under EXIT STATUS.
fn exit_code(error: &Error) -> u8 {
    match error.cause {
        _ if daemon::is_unanswered(error) => 5,
        Cause::Os(_) => 1,
        Cause::Usage => 2,
        Cause::Damaged | Cause::Truncated | Cause::Unsupported => 3,
        Cause::Password => 4,
        Cause::Busy => 5,
        Cause::Unsaved => 6,
        Cause::Conflict => 7,
    }
}

/// Logs the error if `result` is one, and returns the code to exit with.
fn report_error(result: Result<u8>, code_for: fn(&Error) -> u8) -> u8 {
    result.unwrap_or_else(|error| {
        logging::emit(log::Level::Error, &error.to_string());
        code_for(&error)
    })
}

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
fn print(text: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout();
    match stdout.write_all(text).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
