//! Checks the mount options against the archive, once its format is known.

use super::{Contents, Options, takeover};
use crate::base::error::{Error, Result};
use crate::format::Archive;
use crate::journal::{SaveSettings, WaitingJournal};
use crate::method::{Container, Method};
use crate::save::settings::{asks_for_encryption, check_cipher, check_readable};

/// How saves will encode.
pub struct Encoding {
    pub method: Method,
    /// Whether the first save writes every block anew.
    pub recompress: bool,
    /// The options that `method` comes from, and the others that a journal has to keep.
    pub settings: SaveSettings,
}

/// Settles the encoding. It asks for the password, if this is the first need of it.
pub fn encoding(options: &Options, contents: &Contents, is_writable: bool) -> Result<Encoding> {
    let archive = &contents.archive;
    let waiting = contents.recovery.waiting.as_ref().filter(|_| is_writable);
    let mut settings = takeover::settings(options, archive, waiting)?;
    let mut method = method(options, &settings.method, archive, is_writable)?;
    if !archive.reader.is_encrypted() && method.options.zip_cipher.is_none() {
        // A zip that was saved empty has no cipher left for new members to inherit.
        method.options.zip_cipher = settings.encryption.zip_cipher;
    }
    let may_be_new = options.create || waiting.is_some();
    let recompress = settings.recompress || (may_be_new && lacks_its_header(&method, archive)?);
    settings.encryption.is_on =
        is_writable && should_encrypt(options, settings.encryption.is_on, &method, archive, waiting)?;
    Ok(Encoding { method, recompress, settings })
}

/// Parses the `m...` options in `switches` for this archive's format.
fn method(options: &Options, switches: &[String], archive: &Archive, is_writable: bool) -> Result<Method> {
    let kind = archive.kind;
    if let Some(asked) = options.format.filter(|asked| *asked != kind) {
        return Err(Error::usage(format!("it is a {kind} archive, but format= says {asked}")));
    }
    let method = match kind.methods() {
        Some(methods) => Method::new(switches, methods, archive.reader.dominant_method())?,
        None if switches.is_empty() => Method::new(&[], Container::Tar, None)?,
        None => return Err(Error::usage(format!("{kind} is only read, so it takes no method options"))),
    };
    if is_writable && !switches.is_empty() {
        check_readable(&method, options.memory_limit)?;
    }
    if options.charset.is_some() && !kind.capabilities().legacy_names {
        log::warn!("{kind} has no legacy names, so charset= is not used");
    }
    Ok(method)
}

/// Whether this is an empty 7z whose header is to be encrypted.
///
/// It has no header until it is saved, and only that can tell a later mount to encrypt.
fn lacks_its_header(method: &Method, archive: &Archive) -> Result<bool> {
    Ok(method.options.encrypt_header == Some(true)
        && archive.source.len() == archive.kind.empty()?.len() as u64)
}

/// Whether new data is to be encrypted. It is if the archive is, or if `encrypt` or the method asks.
fn should_encrypt(
    options: &Options,
    encrypt: bool,
    method: &Method,
    archive: &Archive,
    waiting: Option<&WaitingJournal>,
) -> Result<bool> {
    let (switches, kind) = (&method.options, archive.kind);
    let asked = asks_for_encryption(kind, encrypt, switches)?;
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
    Ok(asked)
}
