//! The same binary as `mount.packfs` and `umount.packfs`, with mount(8)'s flags and exit codes.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::mount::MountRequest;
use super::{actions, logging, options, report_error};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;
use crate::daemon::{self, MountEntry, Patience};
use crate::fuse::Unmount;

const INCORRECT_INVOCATION: u8 = 1;
const MOUNT_FAILURE: u8 = 32;

fn exit_code(error: &Error) -> u8 {
    if error.cause == Cause::Usage { INCORRECT_INVOCATION } else { MOUNT_FAILURE }
}

/// The command line that mount(8) or umount(8) gives a helper.
#[derive(Default)]
struct HelperArguments {
    paths: Vec<PathBuf>,
    /// The value of each `-o`.
    options: Vec<OsString>,
    /// The letters of the flags that take no value.
    flags: Vec<u8>,
}

/// Parses a helper's arguments, and starts logging. `known` are the flags that take no value.
fn parse(arguments: &[OsString], known: &[u8], usage: &str) -> Result<HelperArguments> {
    let usage = || Error::usage(format!("usage: {usage}"));
    let mut parsed = HelperArguments::default();
    let mut arguments = arguments.iter();
    while let Some(argument) = arguments.next() {
        match argument.as_bytes() {
            b"--" => parsed.paths.extend(arguments.by_ref().map(PathBuf::from)),
            b"-o" => parsed.options.push(arguments.next().ok_or_else(usage)?.clone()),
            b"-t" => drop(arguments.next().ok_or_else(usage)?),
            b"-N" => {
                return Err(Error::usage(
                    "mounts in another namespace are not supported; run this under nsenter",
                ));
            }
            [b'-', b'o', list @ ..] => parsed.options.push(std::ffi::OsStr::from_bytes(list).into()),
            [b'-', flags @ ..] if flags.iter().all(|flag| known.contains(flag)) => parsed.flags.extend(flags),
            [b'-', ..] => return Err(usage()),
            _ => parsed.paths.push(argument.into()),
        }
    }
    logging::start(parsed.flags.iter().filter(|flag| **flag == b'v').count() as u8);
    Ok(parsed)
}

/// Runs as `mount.packfs`, and returns the exit code.
pub fn mount(arguments: &[OsString]) -> u8 {
    const USAGE: &str = "mount.packfs ARCHIVE|FOLDER DIR [-sfnv] [-o OPTIONS] [-t TYPE]";
    let run = || {
        let HelperArguments { paths, options, flags } = parse(arguments, b"sfnv", USAGE)?;
        let [archive, point] =
            <[PathBuf; 2]>::try_from(paths).map_err(|_| Error::usage(format!("usage: {USAGE}")))?;
        // `packfs` itself would make it. A dead mount gives another error, and is cleared away later.
        if !flags.contains(&b'f') && point.try_exists().is_ok_and(|exists| !exists) {
            let error = Error::os(libc::ENOENT).about(format_args!("the mount point {}", shown(&point)));
            return Err(error.with_cause(Cause::Usage));
        }
        let request = MountRequest {
            archives: vec![archive],
            point: Some(point),
            options,
            foreground: false,
            desktop: false,
            sloppy: flags.contains(&b's'),
        };
        // For mount(8), `-f` is "fake": do everything but mount.
        if flags.contains(&b'f') {
            options::parse(&request).map(|_| 0)
        } else {
            super::mount::mount(&request, exit_code)
        }
    };
    report_error(run(), exit_code)
}

/// Runs as `umount.packfs`, and returns the exit code.
pub fn umount(arguments: &[OsString]) -> u8 {
    const USAGE: &str = "umount.packfs DIR [-flnrv] [-t TYPE]";
    let run = || {
        let HelperArguments { paths, flags, .. } = parse(arguments, b"flnrv", USAGE)?;
        let [point] = &paths[..] else { return Err(Error::usage(format!("usage: {USAGE}"))) };
        let is_lazy = flags.contains(&b'l');
        let is_forced = flags.contains(&b'f');
        let how = if is_lazy { Unmount::Detach } else { Unmount::IfUnused };
        let patience = if is_lazy || is_forced { Patience::Brief } else { Patience::Unlimited };
        let mount = actions::mount_at(point)?;
        match actions::unmount_at(&mount, false, None, how, patience) {
            Err(error) if patience == Patience::Brief && daemon::is_unanswered(&error) => {
                unmount_unresponsive(&mount, is_lazy, error).map(|()| 0)
            }
            // `-f` is for getting rid of a mount that cannot be saved. Its edits stay in the journal.
            Err(error)
                if is_forced
                    && matches!(error.cause, Cause::Unsaved | Cause::Conflict)
                    && mount.current().is_some() =>
            {
                daemon::unmount(&mount, how)?;
                Err(Error::new(error.cause, "unmounted by force; unsaved edits wait in the journal"))
            }
            result => result.map(|()| 0),
        }
    };
    report_error(run(), exit_code)
}

/// Removes a mount whose daemon does not answer, for `umount -l` and `-f`. `timeout` is the error of asking it.
fn unmount_unresponsive(mount: &MountEntry, is_lazy: bool, timeout: Error) -> Result<()> {
    // Forcing has cut the daemon off even if the mount is busy, so nothing is gained by leaving it.
    match daemon::unmount(mount, if is_lazy { Unmount::Detach } else { Unmount::Force }) {
        Err(_) if !mount.has_submounts() => daemon::unmount(mount, Unmount::Detach)?,
        unmounted => unmounted?,
    }
    let warning = timeout.advise("unmounted; any edits are saved when it goes on, or wait in the journal");
    // A lazy unmount never promises that its work is done.
    if !is_lazy && !mount.read_only {
        return Err(warning);
    }
    log::warn!("{warning}");
    Ok(())
}
