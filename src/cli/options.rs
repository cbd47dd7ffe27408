//! Mount options. The `m...` ones are passed on as typed, since their meaning depends on the archive.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::{Group, User, getegid, geteuid};

use super::mount::Request;
use super::password::Source;
use crate::base::error::{About, Error, Result};
use crate::base::limits;
use crate::base::text::{Escaped, closest, parse_number, parse_size};
use crate::codec::cipher::Keyring;
use crate::daemon::Config;
use crate::format::ArchiveType;
use crate::format::charset::Charset;
use crate::fs::Ownership;
use crate::fuse::{Access, FLAGS, MountOptions};
use crate::method::is_method_option;

/// Name, value and help.
const OPTIONS: &[(&str, &str, &str)] = &[
    ("ro", "", "mount read-only"),
    ("rw", "", "mount for writing (the default)"),
    ("create", "", "start a new archive if there is none"),
    ("format", "NAME", "its format, if its name does not tell: 7z, zip, tar, tar.xz, gz, ..."),
    ("recompress", "", "encode every block anew at the next save"),
    ("encrypt", "", "encrypt what is added"),
    ("passfile", "FILE", "take the password from the first line of FILE"),
    ("askpass", "PROGRAM", "take the password from what PROGRAM prints"),
    ("cache", "SIZE", "decoded bytes kept in memory (128m)"),
    ("spill", "SIZE", "decoded bytes kept in a temporary file (a tenth of the free space)"),
    ("memlimit", "SIZE", "memory that one block's decoders may take (2560m)"),
    ("noindex", "", "neither use nor keep an index of a compressed tar"),
    ("ignore_zeros", "", "read on behind a tar's end marker, for tars joined with cat"),
    ("state", "DIR", "where journals are kept ($XDG_STATE_HOME/packfs)"),
    ("autosave", "SECONDS", "save after that long with no change (off)"),
    ("charset", "NAME", "code page of legacy zip and tar names (detected)"),
    ("uid", "USER", "the owner of every file (you)"),
    ("gid", "GROUP", "the group of every file (yours)"),
    ("umask", "OCTAL", "permissions that no file shows (0)"),
    ("owners", "", "show the owners that the archive stores"),
    ("allow_other", "", "let other users in, as file modes allow"),
    ("allow_root", "", "let root in"),
    ("default_permissions", "", "have the kernel check file modes, for the owner too"),
    ("auto_unmount", "", "unmount if the daemon is killed"),
    ("fsname", "NAME", "the source that the mount table shows (the archive's path)"),
    ("max_read", "BYTES", "the largest read request"),
    ("setuid", "USER", "for root: become that user before anything else"),
];

/// What mount(8) may pass on, and has dealt with itself or has no meaning here.
#[rustfmt::skip]
const GENERIC: &[&str] = &[
    "defaults", "auto", "noauto", "nofail", "_netdev", "comment", "helper", "uhelper",
    "user", "users", "nouser", "owner", "noowner", "group", "nogroup", "nousers",
    "dev", "nodev", "suid", "nosuid", "mand", "nomand", "silent", "loud", "iversion", "noiversion",
    "diratime", "nodiratime", "relatime", "norelatime", "strictatime", "nostrictatime",
    "lazytime", "nolazytime", "seclabel",
    "context", "fscontext", "defcontext", "rootcontext",
];

/// The options of mount.fuse3(8) and libfuse that mean nothing here: packfs sets them itself, or they
/// tune caches, which in a packfs mount never go stale.
#[rustfmt::skip]
const GENERIC_FUSE: &[&str] = &[
    "subtype", "nonempty", "rootmode", "user_id", "group_id", "fd", "blkdev", "blksize",
    "kernel_cache", "auto_cache", "noauto_cache", "direct_io", "noforget", "remember", "no_rofd_flush",
    "entry_timeout", "negative_timeout", "attr_timeout", "ac_attr_timeout",
    "use_ino", "readdir_ino", "hard_remove", "nopath", "intr", "intr_signal", "debug",
    "big_writes", "large_read", "max_write", "max_readahead", "max_background", "congestion_threshold",
    "async_read", "sync_read", "atomic_o_trunc", "clone_fd", "max_threads", "max_idle_threads",
    "no_remote_lock", "no_remote_flock", "no_remote_posix_lock",
    "splice_read", "splice_write", "splice_move", "no_splice_read", "no_splice_write", "no_splice_move",
];

/// Options of mount.fuse3(8) that would mislead if they were passed over, each with the reason.
const REFUSED: &[(&str, &str)] = &[
    ("remount", "options cannot change while mounted; unmount and mount again"),
    ("modules", "packfs has none of libfuse's modules; for legacy names, use charset="),
    ("drop_privileges", "a save needs the rights that the mount was made with; use setuid=USER"),
];

pub fn help() -> String {
    let line = |(name, value, help): &(&str, &str, &str)| {
        format!("  {:<34} {help}\n", format!("{name}{}{value}", if value.is_empty() { "" } else { "=" }))
    };
    format!("Mount options (defaults in brackets):\n{}", OPTIONS.iter().map(line).collect::<String>())
}

/// Splits at commas, except in double quotes or behind a backslash.
fn split(lists: &[OsString]) -> Vec<Vec<u8>> {
    let mut options = Vec::new();
    for list in lists {
        let (mut bytes, mut quoted) = (list.as_bytes().iter().copied().peekable(), false);
        let mut option = Vec::new();
        while let Some(byte) = bytes.next() {
            match byte {
                b'\\' => option.push(bytes.next_if(|next| b",\"\\".contains(next)).unwrap_or(byte)),
                b'"' => quoted = !quoted,
                b',' if !quoted => options.push(std::mem::take(&mut option)),
                _ => option.push(byte),
            }
        }
        options.push(option);
    }
    options.retain(|option| !option.is_empty());
    options
}

/// For the actions that do not mount, where the only thing to choose is where journals are.
pub fn only_state(lists: &[OsString]) -> Result<Option<PathBuf>> {
    let state = |option: &Vec<u8>| match option.strip_prefix(b"state=") {
        Some(directory) => path(directory),
        None => Err(Error::usage("only state= goes with this action").about(Escaped(option))),
    };
    split(lists).iter().map(state).try_fold(None, |_, directory| directory.map(Some))
}

/// For `--rescue`, which also needs the password of an encrypted journal.
pub fn state_and_password(lists: &[OsString]) -> Result<(Option<PathBuf>, Source)> {
    let (mut state, mut password) = (None, Source::Input);
    for option in split(lists) {
        match name_and_value(&option) {
            (b"state", Some(directory)) => state = Some(path(directory)?),
            (b"passfile", Some(file)) => password = Source::file(path(file)?).about(Escaped(&option))?,
            (b"askpass", Some(program)) => password = Source::Program(OsStr::from_bytes(program).into()),
            _ => {
                let error = Error::usage("only state=, passfile= and askpass= go with --rescue");
                return Err(error.about(Escaped(redacted(&option))));
            }
        }
    }
    Ok((state, password))
}

/// The user of `setuid=`. Other options' defaults depend on who mounts, so it is read before them.
pub fn user_to_become(request: &Request) -> Result<Option<User>> {
    let options = split(&request.options);
    let Some(name) = options.iter().rev().find_map(|option| option.strip_prefix(b"setuid=")) else {
        return Ok(None);
    };
    let user = User::from_name(&String::from_utf8_lossy(name))?;
    user.map(Some).ok_or_else(|| Error::usage(format!("setuid={}: there is no such user", Escaped(name))))
}

pub fn parse(request: &Request) -> Result<Config> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let mut config = Config {
        archive: request.archive.clone(),
        point: request.point.clone(),
        read_only: false,
        create: false,
        format: None,
        method: Vec::new(),
        recompress: false,
        encrypt: false,
        keys: Keyring::default(),
        has_password_file: false,
        cache: 128 << 20,
        spill: None,
        memory_limit: limits::DECODER_MEMORY,
        index: true,
        ignore_zeros: false,
        state: None,
        autosave: None,
        charset: None,
        ownership: Ownership { mounter: uid, uid, gid, umask: 0, stored: false },
        auto_unmount: false,
        mount: MountOptions::default(),
    };
    let mut password = if request.desktop { Source::Desktop } else { Source::Input };
    for option in split(&request.options) {
        take(&option, &mut config, &mut password, request.sloppy).about(Escaped(redacted(&option)))?;
    }
    // Once its daemon has died, the source is all that tells a mount's archive.
    let names_other_file = |name: &&OsString| {
        Path::new(name).is_absolute()
            && Path::new(name).is_file()
            && Path::new(name).canonicalize().ok() != config.archive.canonicalize().ok()
    };
    if let Some(name) = config.mount.fsname.as_ref().filter(names_other_file) {
        let error = Error::usage("it names another file, which would be taken for the archive");
        return Err(error.about(format_args!("fsname={}", Escaped(name.as_bytes()))));
    }
    if config.read_only && config.create {
        return Err(Error::usage("create and ro contradict each other; choose one"));
    }
    if config.read_only && (config.recompress || config.encrypt || config.autosave.is_some()) {
        log::warn!("a read-only mount saves nothing, so recompress, encrypt and autosave have no effect");
    }
    config.has_password_file = matches!(password, Source::File(_));
    let archive = request.archive.clone();
    config.keys = Keyring::new(move |is_new| password.ask(&archive, is_new));
    Ok(config)
}

fn is_password(name: &[u8]) -> bool {
    matches!(name, b"password" | b"passphrase" | b"pass" | b"passwd" | b"p")
}

fn name_and_value(option: &[u8]) -> (&[u8], Option<&[u8]>) {
    option
        .iter()
        .position(|byte| *byte == b'=')
        .map_or((option, None), |at| (&option[..at], Some(&option[at + 1..])))
}

/// Keeps a password that was typed as an option out of the log at least.
fn redacted(option: &[u8]) -> &[u8] {
    Some(name_and_value(option).0).filter(|name| is_password(name)).unwrap_or(option)
}

fn take(option: &[u8], config: &mut Config, password: &mut Source, sloppy: bool) -> Result<()> {
    let (name, value) = name_and_value(option);
    if is_password(name) {
        return Err(Error::usage(
            "a password on the command line would be public; use passfile= or askpass=",
        ));
    }
    let name = &*String::from_utf8_lossy(name);
    if let Some((_, expected, _)) = OPTIONS.iter().find(|row| row.0 == name) {
        return match (value, *expected) {
            (None, "") => take_own(name, &[], config, password),
            (Some(_), "") => Err(Error::usage(format!("{name} takes no value"))),
            (Some(value @ [_, ..]), _) => take_own(name, value, config, password),
            _ => Err(Error::usage(format!("it needs a value, as in {name}={expected}"))),
        };
    }
    let meant = closest(name, OPTIONS.iter().map(|row| row.0).chain(GENERIC.iter().copied()));
    if let Some((flag, ..)) = FLAGS.iter().find(|(on, off, _)| name == *on || name == *off) {
        config.mount.flags.retain(|other| other != flag);
        config.mount.flags.extend((name == *flag).then_some(flag));
    } else if let Some((_, reason)) = REFUSED.iter().find(|row| row.0 == name) {
        return Err(Error::usage(*reason));
    } else if GENERIC.contains(&name)
        || GENERIC_FUSE.contains(&name)
        || name.starts_with("x-")
        || name.starts_with("X-")
    {
    } else if is_method_option(name) && meant != Some("memlimit") {
        config.method.push(String::from_utf8_lossy(option).into());
    } else if !sloppy {
        let hint = meant.map_or_else(|| "see packfs --help".into(), |name| format!("did you mean {name}?"));
        return Err(Error::usage("unknown option").advise(hint));
    }
    Ok(())
}

fn take_own(name: &str, value: &[u8], config: &mut Config, password: &mut Source) -> Result<()> {
    let text = &*String::from_utf8_lossy(value);
    let takes = |what: &str| Error::usage(format!("{name} takes {what}"));
    let size = || parse_size(text).ok_or_else(|| takes("a size, such as 512k, 64m or 2g"));
    let id = || parse_number(text).and_then(|id| u32::try_from(id).ok()).filter(|id| *id != u32::MAX);
    match name {
        "ro" | "rw" => config.read_only = name == "ro",
        "create" => config.create = true,
        "format" => {
            config.format = Some(ArchiveType::named(value).ok_or_else(|| takes(&ArchiveType::choices()))?)
        }
        "recompress" => config.recompress = true,
        "encrypt" => config.encrypt = true,
        "passfile" => *password = Source::file(path(value)?)?,
        "askpass" => *password = Source::Program(OsStr::from_bytes(value).into()),
        "cache" => config.cache = size()?,
        "spill" => config.spill = Some(size()?),
        "memlimit" => config.memory_limit = size()?,
        "noindex" => config.index = false,
        "ignore_zeros" => config.ignore_zeros = true,
        "state" => config.state = Some(path(value)?),
        "autosave" => {
            let seconds =
                if text == "off" { Some(0) } else { id() }.ok_or_else(|| takes("a number of seconds"))?;
            config.autosave = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        }
        "charset" => config.charset = Some(Charset::named(text)?.name()),
        "uid" => {
            let by_name = || Some(User::from_name(text).ok()??.uid.as_raw());
            config.ownership.uid = id().or_else(by_name).ok_or_else(|| takes("a user's name or number"))?;
        }
        "gid" => {
            let by_name = || Some(Group::from_name(text).ok()??.gid.as_raw());
            config.ownership.gid = id().or_else(by_name).ok_or_else(|| takes("a group's name or number"))?;
        }
        "umask" => {
            let mask = u32::from_str_radix(text, 8).ok().filter(|mask| *mask <= 0o777);
            config.ownership.umask = mask.ok_or_else(|| takes("three octal digits, such as 022"))?;
        }
        "owners" => config.ownership.stored = true,
        "allow_other" => config.mount.access = Access::Everyone,
        "allow_root" => config.mount.access = Access::Root,
        "default_permissions" => config.mount.default_permissions = true,
        "auto_unmount" => config.auto_unmount = true,
        "fsname" => config.mount.fsname = Some(OsStr::from_bytes(value).into()),
        "max_read" => config.mount.max_read = Some(id().ok_or_else(|| takes("a number of bytes"))?),
        // It has been acted on already; see `user_to_become`.
        "setuid" => {}
        _ => return Err(Error::usage("unknown option")),
    }
    Ok(())
}

/// Absolute, as a daemon leaves its working directory.
fn path(value: &[u8]) -> Result<PathBuf> {
    std::path::absolute(OsStr::from_bytes(value)).map_err(|error| Error::usage(error.to_string()))
}
