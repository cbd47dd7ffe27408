//! Checks the mount options against the archive, once its format is known.

use super::Config;
use crate::base::error::{Cause, Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::format::Archive;
use crate::method::{Container, Method, ZipCipher};

/// In bytes. WinZip's specification sets no limit, but 7-Zip does.
const MAX_ZIP_AES_PASSWORD: usize = 99;

pub fn method(config: &Config, archive: &Archive, is_writable: bool) -> Result<Method> {
    let kind = archive.kind;
    if let Some(asked) = config.format.filter(|asked| *asked != kind) {
        return Err(Error::usage(format!("it is a {kind} archive, but format= says {asked}")));
    }
    let method = match kind.methods() {
        Some(methods) => Method::new(&config.method, methods, archive.reader.dominant_method())?,
        None if config.method.is_empty() => Method::new(&[], Container::Tar, None)?,
        None => return Err(Error::usage(format!("{kind} is only read, so it takes no method options"))),
    };
    if is_writable && !config.method.is_empty() {
        // What cannot be decoded cannot be read back, and so not be saved.
        let least = method.graph_for_new(None)?.coders().iter().map(|coder| coder.decoder_memory(1)).sum();
        check_decoder_memory(least, config.memory_limit).map_err(|error| error.with_cause(Cause::Usage))?;
    }
    if config.charset.is_some() && !kind.capabilities().legacy_names {
        log::warn!("only zip and tar have legacy names, so charset= is not used");
    }
    Ok(method)
}

/// A new 7z has no header until it is saved, and only that can tell a later mount to encrypt.
pub fn lacks_its_header(config: &Config, method: &Method, archive: &Archive) -> Result<bool> {
    Ok(config.create
        && method.options.encrypt_header == Some(true)
        && archive.source.len() == archive.kind.empty()?.len() as u64)
}

/// Also asks for the password, if this is the first need of it.
pub fn should_encrypt(
    config: &Config,
    method: &Method,
    archive: &Archive,
    edits_are_secret: bool,
) -> Result<bool> {
    let (options, kind) = (&method.options, archive.kind);
    let asked = config.encrypt || options.encrypt_header == Some(true) || options.zip_cipher.is_some();
    if asked && !kind.capabilities().encryption {
        return Err(Error::usage(format!("{kind} has no encryption; only 7z and zip have")));
    }
    if archive.reader.is_encrypted() {
        return Ok(true);
    }
    if asked {
        let password = config.keys.choose_password()?;
        let is_zip_aes = options.zip_cipher.is_some_and(|cipher| cipher != ZipCipher::ZipCrypto);
        if is_zip_aes && password.bytes().len() > MAX_ZIP_AES_PASSWORD {
            let (len, limit) = (password.bytes().len(), MAX_ZIP_AES_PASSWORD);
            let reason =
                format!("the password has {len} bytes, and 7-Zip opens no AES zip with one of over {limit}");
            return Err(Error::new(Cause::Password, reason).advise("choose a shorter one, or a 7z"));
        }
        if kind.methods() == Some(Container::Zip)
            && options.zip_cipher.is_none_or(|cipher| cipher == ZipCipher::ZipCrypto)
        {
            log::warn!("ZipCrypto is weak; mem=AES256 is the better cipher");
        }
    } else if config.has_password_file && !edits_are_secret {
        log::warn!(
            "the archive is not encrypted, so passfile= is not used; to encrypt what is added, add -o encrypt"
        );
    }
    Ok(asked || edits_are_secret)
}
