//! Parses mount options into a [`Config`].
//!
//! The `m...` ones are passed on as typed, since their meaning depends on the archive.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{Group, User};

use super::mount::MountRequest;
use super::option_syntax::{Typed, for_each, names, split};
use super::option_table::{FOR_ONE_ARCHIVE, GENERIC, GENERIC_FUSE, OPTIONS, REFUSED, SAVE_AS_OPTIONS};
use super::password::PasswordSource;
use crate::base::error::{Error, Result};
use crate::base::text::{Escaped, closest, parse_number, shown};
use crate::codec::cipher::Keyring;
use crate::daemon::{Config, Kind};
use crate::fuse::{Access, FLAGS, MountOptions};
use crate::method::is_method_option;
use crate::namespace::{Nesting, Suffixes};
use crate::open;

/// Parses the options of `-u` and `--status`, which take only `state=`.
pub fn only_state(lists: &[OsString]) -> Result<Option<PathBuf>> {
    let mut state = None;
    for_each(lists, |option| {
        match (&*option.name, option.value) {
            ("state", Some(_)) => state = Some(option.path()?),
            _ => return Err(Error::usage("only state= goes with this action")),
        }
        Ok(())
    })?;
    Ok(state)
}

/// Parses the options of `--rescue`: `state=`, and where the password of an encrypted journal comes from.
pub fn state_and_password(lists: &[OsString]) -> Result<(Option<PathBuf>, PasswordSource)> {
    let mut state = None;
    let mut password = PasswordSource::Input;
    for_each(lists, |option| {
        match (&*option.name, option.value) {
            ("state", Some(_)) => state = Some(option.path()?),
            ("passfile" | "askpass", Some(_)) => password = option.password_source()?,
            _ => return Err(Error::usage("only state=, passfile= and askpass= go with --rescue")),
        }
        Ok(())
    })?;
    Ok((state, password))
}

/// The user of `setuid=`. Other options' defaults depend on who mounts, so it is read before them.
pub fn user_to_become(request: &MountRequest) -> Result<Option<User>> {
    let options = split(&request.options);
    let Some(name) = options.iter().rev().find_map(|option| option.strip_prefix(b"setuid=")) else {
        return Ok(None);
    };
    let user = User::from_name(&String::from_utf8_lossy(name))?;
    user.map(Some).ok_or_else(|| Error::usage(format!("setuid={}: there is no such user", Escaped(name))))
}

/// Turns a request's options into the daemon's settings. It asks for no password yet.
pub fn parse(request: &MountRequest) -> Result<Config> {
    let archive = request.archives.first().cloned().unwrap_or_default();
    let names = names(&request.options);
    let is_given = |name: &str| names.iter().any(|given| given == name);
    let mut config = Config {
        kind: match request.archives.len() {
            1 if archive.is_dir() => Kind::Folder,
            // A pattern for several may match just one, which is to get its folder all the same.
            1 if !is_given("nomerge") => Kind::Archive,
            _ => Kind::Merged,
        },
        archives: request.archives.clone(),
        open: open::Options::new(archive.clone()),
        merge: true,
        has_uid: is_given("uid"),
        has_gid: is_given("gid"),
        nesting: Nesting::default(),
        point: request.point.clone(),
        autosave: None,
        auto_unmount: false,
        mount: MountOptions::default(),
    };
    let mut password = if request.desktop { PasswordSource::Desktop } else { PasswordSource::Input };
    for_each(&request.options, |option| apply(option, &mut config, &mut password, request.sloppy))?;
    check_kind(&config, is_given)?;
    check_consistency(&config)?;
    if config.nesting.depth > 0 {
        let nesting = config.nesting.clone();
        config.open.nested = Some(Arc::new(move |name, depth| nesting.shows(name, depth)));
    }
    config.open.has_password_file = matches!(password, PasswordSource::File(_));
    config.open.has_password_source =
        matches!(password, PasswordSource::File(_) | PasswordSource::Program(_));
    let subject = if request.archives.len() > 1 { "the archives".into() } else { archive };
    config.open.keys = Keyring::new(move |is_new| password.ask(&subject, is_new));
    Ok(config)
}

/// Refuses the options that have no meaning for what is being mounted.
fn check_kind(config: &Config, is_given: impl Fn(&str) -> bool) -> Result<()> {
    if config.kind != Kind::Folder && is_given("nested_types") && !is_given("nested") {
        return Err(Error::usage("nested_types= goes with nested, or with a folder"));
    }
    let what = match config.kind {
        Kind::Archive => return Ok(()),
        Kind::Folder if !config.merge => {
            return Err(Error::usage("nomerge goes with archives, not with a folder"));
        }
        Kind::Folder => "a folder",
        Kind::Merged if config.archives.len() == 1 => "archives under nomerge",
        Kind::Merged => "several archives",
    };
    let own = FOR_ONE_ARCHIVE.iter().copied().find(|name| is_given(name));
    if let Some(option) = own.or(config.open.method.first().map(String::as_str)) {
        let error = Error::usage(format!("it is for writing, and a mount of {what} is read-only"));
        return Err(error.about(Escaped(option.as_bytes())).advise("--save --to writes a new archive of it"));
    }
    // It cannot be refused, as mount(8) passes it unasked.
    if is_given("rw") && !config.open.read_only {
        log::warn!("{}: mounting read-only, as any mount of {what} is", shown(&config.open.archive));
    }
    Ok(())
}

/// Refuses options that contradict each other or the archive's path, and warns of useless ones.
fn check_consistency(config: &Config) -> Result<()> {
    // Once its daemon has died, the source is all that tells a mount's archive.
    let names_other_file = |name: &&OsString| {
        Path::new(name).is_absolute()
            && Path::new(name).is_file()
            && Path::new(name).canonicalize().ok() != config.open.archive.canonicalize().ok()
    };
    if let Some(name) = config.mount.fsname.as_ref().filter(names_other_file) {
        let error = Error::usage("it names another file, which would be taken for the archive");
        return Err(error.about(format_args!("fsname={}", Escaped(name.as_bytes()))));
    }
    if config.open.read_only && config.open.create {
        return Err(Error::usage("create and ro contradict each other; choose one"));
    }
    if config.open.read_only && (config.open.recompress || config.open.encrypt || config.autosave.is_some()) {
        log::warn!("a read-only mount saves nothing, so recompress, encrypt and autosave have no effect");
    }
    Ok(())
}

/// Applies one option of any kind. With `sloppy`, an unknown one is ignored.
fn apply(option: &Typed<'_>, config: &mut Config, password: &mut PasswordSource, sloppy: bool) -> Result<()> {
    let name = &*option.name;
    if let Some(row) = OPTIONS.iter().find(|row| row.name == name) {
        option.check_value(row)?;
        return apply_own(option, config, password);
    }
    let suggestion = closest(name, OPTIONS.iter().map(|row| row.name).chain(GENERIC.iter().copied()));
    if let Some((flag, ..)) = FLAGS.iter().find(|(on, off, _)| name == *on || name == *off) {
        config.mount.flags.retain(|other| other != flag);
        if name == *flag {
            config.mount.flags.push(flag);
        }
    } else if let Some((_, reason)) = REFUSED.iter().find(|row| row.0 == name) {
        return Err(Error::usage(*reason));
    } else if SAVE_AS_OPTIONS.iter().any(|row| row.name == name) {
        return Err(Error::usage("it goes with --save --to, not with a mount"));
    } else if GENERIC.contains(&name)
        || GENERIC_FUSE.contains(&name)
        || name.starts_with("x-")
        || name.starts_with("X-")
    {
        // Accepted, with no effect.
    } else if is_method_option(name) && suggestion != Some("memlimit") {
        config.open.method.push(option.to_method_option());
    } else if !sloppy {
        let hint =
            suggestion.map_or_else(|| "see packfs --help".into(), |name| format!("did you mean {name}?"));
        return Err(Error::usage("unknown option").advise(hint));
    }
    Ok(())
}

/// Applies an option of [`OPTIONS`].
fn apply_own(option: &Typed<'_>, config: &mut Config, password: &mut PasswordSource) -> Result<()> {
    let (name, text) = (&*option.name, &*option.text());
    let id = || parse_number(text).and_then(|id| u32::try_from(id).ok()).filter(|id| *id != u32::MAX);
    match name {
        "ro" | "rw" => config.open.read_only = name == "ro",
        "create" => config.open.create = true,
        "format" => config.open.format = Some(option.format()?),
        "recompress" => config.open.recompress = true,
        "encrypt" => config.open.encrypt = true,
        "passfile" | "askpass" => *password = option.password_source()?,
        "cache" => config.open.cache = option.size()?,
        "spill" => config.open.spill = Some(option.size()?),
        "memlimit" => config.open.memory_limit = option.size()?,
        "noindex" => config.open.index = false,
        "ignore_zeros" => config.open.ignore_zeros = true,
        "state" => config.open.state = Some(option.path()?),
        "autosave" => {
            let delay =
                parse_delay(text).ok_or_else(|| option.takes("a number of seconds, or a time such as 5m"))?;
            config.autosave = (!delay.is_zero()).then_some(delay);
        }
        "nested" if option.value.is_none() => config.nesting.depth = Nesting::DEFAULT_DEPTH,
        "nested" => {
            let depth = id().filter(|depth| *depth <= Nesting::MAX_DEPTH);
            let range = || option.takes(&format!("a depth from 0 to {}", Nesting::MAX_DEPTH));
            config.nesting.depth = depth.ok_or_else(range)?;
        }
        "nested_types" => config.nesting.types = Suffixes::parse(text)?,
        "nomerge" => config.merge = false,
        "charset" => config.open.charset = Some(option.charset()?),
        "uid" => {
            let by_name = || Some(User::from_name(text).ok()??.uid.as_raw());
            config.open.ownership.uid =
                id().or_else(by_name).ok_or_else(|| option.takes("a user's name or number"))?;
        }
        "gid" => {
            let by_name = || Some(Group::from_name(text).ok()??.gid.as_raw());
            config.open.ownership.gid =
                id().or_else(by_name).ok_or_else(|| option.takes("a group's name or number"))?;
        }
        "umask" => {
            let mask = u32::from_str_radix(text, 8).ok().filter(|mask| *mask <= 0o777);
            config.open.ownership.umask =
                mask.ok_or_else(|| option.takes("three octal digits, such as 022"))?;
        }
        "owners" => config.open.ownership.stored = true,
        "allow_other" => config.mount.access = Access::Everyone,
        "allow_root" => config.mount.access = Access::Root,
        "default_permissions" => config.mount.default_permissions = true,
        "auto_unmount" => config.auto_unmount = true,
        "fsname" => config.mount.fsname = Some(OsStr::from_bytes(option.bytes()).into()),
        "max_read" => config.mount.max_read = Some(id().ok_or_else(|| option.takes("a number of bytes"))?),
        // It has been acted on already; see `user_to_become`.
        "setuid" => {}
        _ => return Err(Error::usage("unknown option")),
    }
    Ok(())
}

/// Parses the value of `autosave=`: `off` for zero, seconds, or a time of at least a second such as `1h30m`.
fn parse_delay(text: &str) -> Option<Duration> {
    let delay = match parse_number(text) {
        Some(seconds) => Duration::from_secs(seconds),
        None if text == "off" => Duration::ZERO,
        None => text.parse::<jiff::SignedDuration>().ok()?.try_into().ok()?,
    };
    (delay.is_zero() || (1..=u32::MAX.into()).contains(&delay.as_secs())).then_some(delay)
}
