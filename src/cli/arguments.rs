//! The arguments of `packfs` itself, resolved into one action.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgAction, ArgGroup, ArgMatches, CommandFactory, FromArgMatches, Parser, ValueHint};
use clap_complete::Shell;

use super::mount::MountRequest;
use super::{option_table, options, password};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;

const USAGE: &str = "packfs [-f] ARCHIVE [MOUNTPOINT] [-o OPTIONS] [-mSWITCH]
       packfs [-f] ARCHIVE ARCHIVE... MOUNTPOINT [-o OPTIONS]
       packfs [-f] FOLDER [MOUNTPOINT] [-o OPTIONS]
       packfs -u [--discard] MOUNTPOINT|ARCHIVE
       packfs --save MOUNTPOINT|ARCHIVE [--to FILE [-o OPTIONS] [-mSWITCH]]
       packfs --status [MOUNTPOINT|ARCHIVE] [-v] [--json]
       packfs --rescue ARCHIVE [FOLDER]";

const ABOUT: &str = "Mounts an archive as a folder, several as one, or a folder with its archives as folders.

Writable:  7z, zip, tar, and xz, gzip, bzip2 or zstd, alone or around a tar
Read-only: RAR, ISO 9660, UDF, squashfs, cab, cpio, ar, deb, rpm, and lz4, lzip, .lzma, .Z or brotli";

/// The command line of `packfs`.
#[derive(Parser)]
#[command(name = "packfs", version, about = ABOUT, long_about = None, override_usage = USAGE)]
#[command(group(ArgGroup::new("action").args(["unmount", "save", "status", "rescue", "open", "completions"])))]
pub(super) struct Arguments {
    /// The archive or folder to mount, or the mount point to act on
    #[arg(value_name = "ARCHIVE", value_hint = ValueHint::AnyPath)]
    first: Option<PathBuf>,

    /// Any more archives, and last where to mount, made if it is missing; by default, a new folder beside it
    #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::AnyPath, conflicts_with_all = ["unmount", "save", "status"])]
    rest: Vec<PathBuf>,

    /// Mount options, separated by commas; may repeat
    #[arg(short = 'o', value_name = "OPTIONS", conflicts_with = "completions")]
    options: Vec<OsString>,

    /// A method switch as 7-Zip takes it: -mx=9 means -o mx=9
    #[arg(short = 'm', value_name = "SWITCH", conflicts_with_all = ["unmount", "status", "rescue", "completions"])]
    switches: Vec<OsString>,

    /// Stay in the foreground and log to standard error
    #[arg(short, long, conflicts_with_all = ["unmount", "save", "status", "rescue"])]
    foreground: bool,

    /// Log more, twice for even more; with --status, list the changed paths
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,

    /// Save, unmount, and wait until the archive is on disk
    #[arg(short, long)]
    unmount: bool,

    /// With -u: drop the unsaved edits of a mount, or an archive's leftover journal
    #[arg(long)]
    discard: bool,

    /// Save and stay mounted
    #[arg(long)]
    save: bool,

    /// With --save: write what the mount shows into a new archive instead
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    to: Option<PathBuf>,

    /// Show mounts, unsaved changes and leftover journals
    #[arg(long)]
    status: bool,

    /// With --status: print JSON
    #[arg(long)]
    json: bool,

    /// Copy the edited files out of an archive's leftover journal, into a new folder
    #[arg(long)]
    rescue: bool,

    /// Mount for a desktop: open the folder, and report failures as notifications
    #[arg(long)]
    open: bool,

    /// Print the completion script for a shell
    #[arg(long, value_name = "SHELL")]
    completions: Option<Shell>,
}

/// Each flag's paragraph in the manual, by clap's id and in the manual's order.
///
/// `manual.rs` describes the markup. After a change, run `scripts/update-manual`.
#[cfg(test)]
#[rustfmt::skip]
pub(super) const FLAG_PARAGRAPHS: &[(&str, &str)] = &[
    ("unmount", "Save, unmount, save what changed in between, and wait. \
        Exit status 0 means that the archive is on disk. \
        The daemon has then exited, unless a bind mount still shows its files. \
        If the first save fails, the mount stays up with every edit."),
    ("discard", "With `-u`: drop the unsaved edits, for good. \
        Given an archive that is not mounted, drop those of a detached daemon and its leftover journals."),
    ("save", "{summary} On a terminal, every save ends with a line that gives the sizes and the time."),
    ("to", "With `--save`: write what the mount shows into a new archive, and leave the mounted one as it is; \
        see SAVING AS ANOTHER ARCHIVE."),
    ("status", "Show the mounts with their unsaved changes, the inner archives that have any, \
        the damage met so far, what archives do not show, what a save would do and why, \
        cache figures and the last save's result; then the leftover journals. \
        A daemon that lives on after its unmount is shown as detached."),
    ("rescue", "Copy the files that an archive's leftover journals have written into a new folder in *FOLDER*, \
        or beside the archive; see RECOVERY."),
    ("json", "With `--status`: print an object with the arrays `mounts` (archive, mountpoint, detached, problem, \
        pid, kind, archives, format, read_only, unsaved_changes, changed_archives, method, plan, saving, \
        saving_as, last_save, cache, damage, more_damage, not_shown, more_not_shown, \
        changes, changes_problem) \
        and `journals` (journal, archive, unsaved_changes, problem). \
        The `kind` is archive, merged or folder, and `archives` are those of a merged mount. \
        Each of `changed_archives` has a path and unsaved_changes. \
        Each of `changes` has a kind (added, changed, removed or renamed), a path and, if renamed, from. \
        It is null if they cannot be listed, as during a save."),
    ("foreground", "{summary} A daemon logs to syslog."),
    ("verbose", "Also log what each save does. \
        Twice, log every request, and what the cache, the journal and a save decide. \
        With `--status`, list the paths that were added, changed, removed or renamed."),
    ("open", "Mount for a desktop: ask for a password in a dialog, open the folder, \
        and report a failed mount or save as a notification."),
    ("completions", "Print the completion script for bash, zsh, fish, elvish or powershell."),
    ("options", "Mount options, separated by commas. It may repeat and stand anywhere. \
        Put a value that has a comma in double quotes, or a backslash before the comma. \
        `-u` and `--status` take only `state=`; `--rescue` also takes `passfile=` and `askpass=`."),
    ("switches", "A method option, written as on 7-Zip's command line: `-mx=9` means `-o mx=9`. \
        Of two that set the same thing, the later wins."),
    ("help", "{summary}"),
    ("version", "{summary}"),
];

/// What the command line asks for. A `state` is the directory of `state=`.
pub enum Action {
    Mount(MountRequest),
    Unmount {
        target: PathBuf,
        discard: bool,
        state: Option<PathBuf>,
    },
    Save {
        point: PathBuf,
    },
    SaveAs {
        target: PathBuf,
        to: PathBuf,
        options: Vec<OsString>,
    },
    Status {
        point: Option<PathBuf>,
        json: bool,
        verbose: bool,
        state: Option<PathBuf>,
    },
    Rescue {
        archive: PathBuf,
        directory: Option<PathBuf>,
        state: Option<PathBuf>,
        password: password::PasswordSource,
    },
    /// Print the help, the version or a completion script.
    Print(Vec<u8>),
}

/// Resolves the command line into an action, and how many times `-v` was given.
pub fn parse(arguments: &[OsString]) -> Result<(Action, u8)> {
    let reference =
        format!("{}\n{}\nSee packfs(1) for more.", option_table::help(), crate::method::help::help());
    let mut command = Arguments::command().after_help(reference);
    let parsed = command.try_get_matches_from_mut(arguments);
    let parsed = parsed.and_then(|matches| Ok((Arguments::from_arg_matches(&matches)?, matches)));
    let (arguments, matches) = match parsed {
        Ok(parsed) => parsed,
        Err(error) if !error.use_stderr() => return Ok((Action::Print(error.to_string().into()), 0)),
        Err(error) => return Err(usage(&one_line(&error.to_string()))),
    };
    let Arguments { first, mut rest, options, switches, foreground, verbose, discard, json, to, .. } =
        arguments;
    let options = merge_switches(&matches, options, switches);
    if discard && !arguments.unmount {
        return Err(usage("--discard goes with -u"));
    } else if json && !arguments.status {
        return Err(usage("--json goes with --status"));
    } else if to.is_some() && !arguments.save {
        return Err(usage("--to goes with --save"));
    } else if arguments.save && to.is_none() && !options.is_empty() {
        return Err(usage("--save takes options only with --to; otherwise the mount's apply"));
    } else if arguments.rescue && rest.len() > 1 {
        return Err(usage("--rescue takes one archive, and at most a folder"));
    }
    let last = rest.pop();
    let needed = |what: &str| first.clone().ok_or_else(|| usage(&format!("{what} is missing")));
    let action = if let Some(shell) = arguments.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "packfs", &mut script);
        Action::Print(script)
    } else if arguments.unmount {
        Action::Unmount { target: needed("the mount point")?, discard, state: options::only_state(&options)? }
    } else if let Some(to) = to {
        Action::SaveAs { target: needed("the mount point")?, to, options }
    } else if arguments.save {
        Action::Save { point: needed("the mount point")? }
    } else if arguments.status {
        Action::Status { point: first, json, verbose: verbose > 0, state: options::only_state(&options)? }
    } else if arguments.rescue {
        let (state, password) = options::state_and_password(&options)?;
        Action::Rescue { archive: needed("the archive")?, directory: last, state, password }
    } else {
        rest.insert(0, needed("the archive to mount")?);
        Action::Mount(MountRequest {
            archives: rest,
            point: last,
            options,
            foreground,
            desktop: arguments.open,
            sloppy: false,
        })
    };
    Ok((action, verbose))
}

/// Joins the `-o` lists and the `-m` switches, which become such lists, in the order of the command line.
fn merge_switches(matches: &ArgMatches, lists: Vec<OsString>, switches: Vec<OsString>) -> Vec<OsString> {
    let positions = |id: &str| matches.indices_of(id).into_iter().flatten();
    let mut merged: BTreeMap<usize, OsString> = positions("options").zip(lists).collect();
    for (position, switch) in positions("switches").zip(switches) {
        merged.insert(position, ["m".into(), switch].into_iter().collect());
    }
    merged.into_values().collect()
}

/// A usage error that points to `--help`.
fn usage(problem: &str) -> Error {
    Error::usage(problem).advise("see packfs --help")
}

/// Shortens clap's error message to its complaint and tip, on one line.
fn one_line(message: &str) -> String {
    let lines = message
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let line = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("; ");
    Escaped(line.trim_start_matches("error: ").as_bytes()).to_string()
}
