//! The same binary as `mount.packfs` and `umount.packfs`, with mount(8)'s flags and exit codes.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::mount::Request;
use super::{actions, conclude, logging, options};
use crate::base::error::{Cause, Error, Result};
use crate::daemon::{self, Patience};
use crate::fuse::Unmount;

const INCORRECT_INVOCATION: u8 = 1;
const MOUNT_FAILURE: u8 = 32;

fn exit_code(error: &Error) -> u8 {
    if error.cause == Cause::Usage { INCORRECT_INVOCATION } else { MOUNT_FAILURE }
}

#[derive(Default)]
struct Call {
    paths: Vec<PathBuf>,
    options: Vec<OsString>,
    flags: Vec<u8>,
}

/// `known` are the flags that take no value.
fn parse(arguments: &[OsString], known: &[u8], usage: &str) -> Result<Call> {
    let usage = || Error::usage(format!("usage: {usage}"));
    let mut call = Call::default();
    let mut arguments = arguments.iter();
    while let Some(argument) = arguments.next() {
        match argument.as_bytes() {
            b"--" => call.paths.extend(arguments.by_ref().map(PathBuf::from)),
            b"-o" => call.options.push(arguments.next().ok_or_else(usage)?.clone()),
            b"-t" => drop(arguments.next().ok_or_else(usage)?),
            b"-N" => {
                return Err(Error::usage(
                    "mounts in another namespace are not supported; run this under nsenter",
                ));
            }
            [b'-', b'o', list @ ..] => call.options.push(std::ffi::OsStr::from_bytes(list).into()),
            [b'-', flags @ ..] if flags.iter().all(|flag| known.contains(flag)) => call.flags.extend(flags),
            [b'-', ..] => return Err(usage()),
            _ => call.paths.push(argument.into()),
        }
    }
    logging::start(call.flags.iter().filter(|flag| **flag == b'v').count() as u8);
    Ok(call)
}

pub fn mount(arguments: &[OsString]) -> u8 {
    const USAGE: &str = "mount.packfs ARCHIVE DIR [-sfnv] [-o OPTIONS] [-t TYPE]";
    let run = || {
        let Call { paths, options, flags } = parse(arguments, b"sfnv", USAGE)?;
        let [archive, point] =
            <[PathBuf; 2]>::try_from(paths).map_err(|_| Error::usage(format!("usage: {USAGE}")))?;
        let request = Request {
            archive,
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
    conclude(run(), exit_code)
}

pub fn umount(arguments: &[OsString]) -> u8 {
    const USAGE: &str = "umount.packfs DIR [-flnrv] [-t TYPE]";
    let run = || {
        let Call { paths, flags, .. } = parse(arguments, b"flnrv", USAGE)?;
        let [point] = &paths[..] else { return Err(Error::usage(format!("usage: {USAGE}"))) };
        let (is_lazy, is_forced) = (flags.contains(&b'l'), flags.contains(&b'f'));
        let how = if is_lazy { Unmount::Detach } else { Unmount::IfUnused };
        let patience = if is_lazy || is_forced { Patience::Brief } else { Patience::Unlimited };
        let mount = actions::mount_at(point)?;
        match actions::unmount_at(&mount, false, None, how, patience) {
            Err(error) if patience == Patience::Brief && daemon::is_unanswered(&error) => {
                // Forcing has cut the daemon off even if the mount is busy, so nothing is gained by leaving it.
                match daemon::unmount(&mount, if is_lazy { Unmount::Detach } else { Unmount::Force }) {
                    Err(_) if !mount.has_submounts() => daemon::unmount(&mount, Unmount::Detach)?,
                    unmounted => unmounted?,
                }
                let warning =
                    error.advise("unmounted; any edits are saved when it goes on, or wait in the journal");
                // A lazy unmount never promises that its work is done.
                if !is_lazy && !mount.read_only {
                    return Err(warning);
                }
                log::warn!("{warning}");
                Ok(0)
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
    conclude(run(), exit_code)
}
