//! Checks the mount options against the archive, once its format is known.

use super::{Contents, Options};
use crate::base::error::{Error, Result};
use crate::format::Archive;
use crate::journal::WaitingJournal;
use crate::method::{Container, Method};
use crate::save::settings::{asks_for_encryption, check_cipher, check_readable};

/// How saves will encode.
pub struct Encoding {
    pub method: Method,
    /// Whether the first save writes every block anew.
    pub recompress: bool,
    pub encrypt: bool,
}

/// Settles the encoding. It asks for the password, if this is the first need of it.
pub fn encoding(options: &Options, contents: &Contents, is_writable: bool) -> Result<Encoding> {
    let archive = &contents.archive;
    let method = method(options, archive, is_writable)?;
    let recompress = options.recompress || lacks_its_header(options, &method, archive)?;
    let waiting = contents.recovery.waiting.as_ref();
    let encrypt = is_writable && should_encrypt(options, &method, archive, waiting)?;
    Ok(Encoding { method, recompress, encrypt })
}

/// Parses the `m...` options for this archive's format.
fn method(options: &Options, archive: &Archive, is_writable: bool) -> Result<Method> {
    let kind = archive.kind;
    if let Some(asked) = options.format.filter(|asked| *asked != kind) {
        return Err(Error::usage(format!("it is a {kind} archive, but format= says {asked}")));
    }
    let method = match kind.methods() {
        Some(methods) => Method::new(&options.method, methods, archive.reader.dominant_method())?,
        None if options.method.is_empty() => Method::new(&[], Container::Tar, None)?,
        None => return Err(Error::usage(format!("{kind} is only read, so it takes no method options"))),
    };
    if is_writable && !options.method.is_empty() {
        check_readable(&method, options.memory_limit)?;
    }
    if options.charset.is_some() && !kind.capabilities().legacy_names {
        log::warn!("{kind} has no legacy names, so charset= is not used");
    }
    Ok(method)
}

/// Whether this is a new 7z whose header is to be encrypted.
///
/// It has no header until it is saved, and only that can tell a later mount to encrypt.
fn lacks_its_header(options: &Options, method: &Method, archive: &Archive) -> Result<bool> {
    Ok(options.create
        && method.options.encrypt_header == Some(true)
        && archive.source.len() == archive.kind.empty()?.len() as u64)
}

/// Whether new data is to be encrypted. It is if the archive or its waiting edits are, or the options ask.
fn should_encrypt(
    options: &Options,
    method: &Method,
    archive: &Archive,
    waiting: Option<&WaitingJournal>,
) -> Result<bool> {
    let (switches, kind) = (&method.options, archive.kind);
    let asked = asks_for_encryption(kind, options.encrypt, switches)?;
    if archive.reader.is_encrypted() {
        return Ok(true);
    }
    if asked {
        if let Some(warning) = check_cipher(kind, switches, &options.keys.choose_password()?)? {
            log::warn!("{warning}");
        }
    } else if options.has_password_file
        && options.nested.is_none()
        && !waiting.is_some_and(WaitingJournal::is_encrypted)
    {
        log::warn!(
            "the archive is not encrypted, so passfile= is not used; to encrypt what is added, add -o encrypt"
        );
    }
    Ok(asked || waiting.is_some_and(WaitingJournal::is_for_encrypted_archive))
}
