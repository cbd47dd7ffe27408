//! `--save --to`: its options, and the steps from them to a new archive.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use super::actions;
use super::option_syntax::{Typed, for_each};
use super::option_table::{OPTIONS, SAVE_AS_OPTIONS};
use super::password::PasswordSource;
use super::progress::{self, Bar};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::{closest, shown};
use crate::daemon::{self, Description, Destination, EncryptionChoice, ExportRequest};
use crate::format::ArchiveType;
use crate::method::{self, Container, is_method_option};

/// The mount options that `--to` takes too, besides the `m...` ones.
const SHARED_OPTIONS: [&str; 6] = ["format", "charset", "recompress", "encrypt", "passfile", "askpass"];

/// The options as they were given, each valid by itself.
#[derive(Default)]
struct Options {
    format: Option<ArchiveType>,
    method: Vec<String>,
    charset: Option<String>,
    recompress: bool,
    encrypt: bool,
    noencrypt: bool,
    /// Where a new password comes from, if an option says.
    password: Option<PasswordSource>,
    skip_damaged: bool,
    volume_size: Option<u64>,
}

/// Writes what the mount of `target`, a mount point or an archive, shows into the new archive `to`.
pub fn run(target: &Path, to: &Path, options: &[OsString]) -> Result<()> {
    let mut parsed = Options::default();
    for_each(options, |option| parsed.apply(option))?;
    let options = parsed;
    let kind = options.kind(to).about(shown(to))?;
    let is_encryption_asked = options.check(kind)?;

    let (client, mount) = actions::connect(target)?;
    client.check_can_export()?;
    let cannot_save = |error: Error| {
        let cause = if matches!(error.cause, Cause::Os(_)) { Cause::Unsaved } else { error.cause };
        let error = if daemon::is_unanswered(&error) { error } else { error.with_cause(cause) };
        error.about(format_args!("cannot save {}", shown(to)))
    };
    let destination = Destination::create(to, options.volume_size, &client.daemon).map_err(cannot_save)?;
    let encryption = options.encryption(is_encryption_asked, &client.daemon);
    let password = match encryption {
        EncryptionChoice::New => Some(options.password.unwrap_or(PasswordSource::Input).ask(to, true)?),
        _ => None,
    };
    let request = ExportRequest {
        path: to.into(),
        draft_name: None,
        format: kind.to_string(),
        method: options.method,
        charset: options.charset,
        recompress: options.recompress,
        skip_damaged: options.skip_damaged,
        encryption,
    };

    let (start, mut bar) = (Instant::now(), Bar::default());
    let sizes =
        client.export(mount.as_ref(), request, &destination, password, &mut |reading| bar.show(reading));
    drop(bar);
    let sizes = sizes.map_err(cannot_save)?;
    let cutting = Progress::default();
    let label = progress::with_bar(&cutting, || destination.publish(&cutting)).map_err(cannot_save)?;
    progress::summarize(label, sizes, start);
    Ok(())
}

impl Options {
    /// Applies one option of any kind.
    fn apply(&mut self, option: &Typed<'_>) -> Result<()> {
        let name = &*option.name;
        let own = || OPTIONS.iter().filter(|row| SHARED_OPTIONS.contains(&row.name)).chain(SAVE_AS_OPTIONS);
        let own_names = || own().map(|row| row.name);
        if let Some(row) = own().find(|row| row.name == name) {
            option.check_value(row)?;
            return self.apply_own(option);
        }
        if OPTIONS.iter().any(|row| row.name == name) {
            return Err(Error::usage("it does not go with --to").advise("give it when mounting"));
        }
        if is_method_option(name) {
            self.method.push(option.to_method_option());
            return Ok(());
        }
        Err(Error::usage("unknown option").advise(match closest(name, own_names()) {
            Some(name) => format!("did you mean {name}?"),
            None => format!("--to takes the m... options, {}", own_names().collect::<Vec<_>>().join(", ")),
        }))
    }

    /// Applies an option that is no `m...` one.
    fn apply_own(&mut self, option: &Typed<'_>) -> Result<()> {
        match (&*option.name, &self.password) {
            ("format", _) => self.format = Some(option.format()?),
            ("charset", _) => self.charset = Some(option.charset()?),
            ("recompress", _) => self.recompress = true,
            ("encrypt", _) => self.encrypt = true,
            ("noencrypt", _) => self.noencrypt = true,
            ("passfile", Some(PasswordSource::Program(_))) | ("askpass", Some(PasswordSource::File(_))) => {
                return Err(contradiction("passfile=", "askpass="));
            }
            ("passfile" | "askpass", _) => self.password = Some(option.password_source()?),
            ("skip_damaged", _) => self.skip_damaged = true,
            ("volume", _) => {
                let size = option.size().ok().filter(|size| *size > 0);
                self.volume_size =
                    Some(size.ok_or_else(|| option.takes("a size above 0, such as 100m or 4GB"))?);
            }
            _ => return Err(Error::usage("unknown option")),
        }
        Ok(())
    }

    /// The kind of archive to write: that of `format=`, or else the one that the name tells.
    fn kind(&self, to: &Path) -> Result<ArchiveType> {
        let by_name = ArchiveType::of_file_name(daemon::file_name(to)?.as_bytes());
        if let (Some(asked), Some(named)) = (self.format, by_name)
            && asked != named
            && named.compressor.is_none_or(|compressor| asked.compressor != Some(compressor))
        {
            log::warn!("{}: its name says {named}, but it is written as {asked}, as format= says", shown(to));
        }
        self.format.or(by_name).ok_or_else(|| {
            Error::usage("its name does not tell a format that packfs writes")
                .advise(format_args!("add format= with one of {}", ArchiveType::choices()))
        })
    }

    /// Refuses options that contradict each other or `kind`. Returns whether any asks for encryption.
    fn check(&self, kind: ArchiveType) -> Result<bool> {
        let Some(container) = kind.methods() else {
            return Err(Error::usage(format!("packfs reads {kind}, but does not write it"))
                .advise(format_args!("choose one of {}", ArchiveType::choices())));
        };
        // Whether they suit the coders depends on what those inherit, which only the daemon knows.
        let switches = method::Options::parse(&self.method, container)?;
        if self.volume_size.is_some() && !matches!(container, Container::SevenZ | Container::Zip) {
            return Err(Error::usage(format!("volume= splits only 7z and zip, not {kind}"))
                .advise("choose one of those, or cut the file with split(1)"));
        }
        if self.charset.is_some() && !kind.capabilities().legacy_names {
            return Err(Error::usage(format!("{kind} has no legacy names, so it takes no charset="))
                .advise("for the names of the mounted archive, give it when mounting"));
        }
        let encrypting = [
            (self.encrypt, "encrypt"),
            (matches!(self.password, Some(PasswordSource::File(_))), "passfile="),
            (matches!(self.password, Some(PasswordSource::Program(_))), "askpass="),
            (switches.encrypt_header == Some(true), "mhe"),
            (switches.zip_cipher.is_some(), "mem="),
        ];
        match encrypting.into_iter().find(|(is_given, _)| *is_given) {
            None => Ok(false),
            Some((_, option)) if self.noencrypt => Err(contradiction(option, "noencrypt")),
            Some((_, option)) if !kind.capabilities().encryption => {
                Err(Error::usage(format!("{kind} has no encryption; only 7z and zip have")).about(option))
            }
            Some(_) => Ok(true),
        }
    }

    /// Which password the new archive gets. `is_asked` is the result of [`Self::check`].
    fn encryption(&self, is_asked: bool, source: &Description) -> EncryptionChoice {
        if self.noencrypt {
            EncryptionChoice::Off
        } else if !is_asked {
            EncryptionChoice::AsSource
        } else if self.password.is_none() && source.has_password {
            EncryptionChoice::Same
        } else {
            EncryptionChoice::New
        }
    }
}

fn contradiction(one: &str, other: &str) -> Error {
    Error::usage(format!("{one} and {other} contradict each other; choose one"))
}
