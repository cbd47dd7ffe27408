//! Checks the options that say how an archive is written, for a mount and an export alike.

use crate::base::error::{Cause, Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::secret::Password;
use crate::format::ArchiveType;
use crate::method::{Container, Method, Options, ZipCipher};

/// The longest password of an AES zip, in bytes. WinZip's specification sets no limit, but 7-Zip does.
const MAX_ZIP_AES_PASSWORD: usize = 99;

/// Fails if what `method` encodes could not be decoded within `memory_limit`, and so not be read back.
pub fn check_readable(method: &Method, memory_limit: u64) -> Result<()> {
    let least = method.graph_for_new(None)?.coders().iter().map(|coder| coder.decoder_memory(1)).sum();
    check_decoder_memory(least, memory_limit).map_err(|error| error.with_cause(Cause::Usage))
}

/// Whether `encrypt`, `mhe` or `mem` asks for encryption. That is an error if `kind` has none.
pub fn asks_for_encryption(kind: ArchiveType, encrypt: bool, switches: &Options) -> Result<bool> {
    let asked = encrypt || switches.encrypt_header == Some(true) || switches.zip_cipher.is_some();
    if asked && !kind.capabilities().encryption {
        return Err(Error::usage(format!("{kind} has no encryption; only 7z and zip have")));
    }
    Ok(asked)
}

/// Whether other programs could open an AES zip with `password`.
pub fn fits_zip_aes(password: &Password) -> bool {
    password.bytes().len() <= MAX_ZIP_AES_PASSWORD
}

/// Fails if other programs could not open the archive with `password`. Returns a warning if its cipher is weak.
pub fn check_cipher(kind: ArchiveType, switches: &Options, password: &Password) -> Result<Option<String>> {
    let is_zip_aes = switches.zip_cipher.is_some_and(|cipher| cipher != ZipCipher::ZipCrypto);
    if is_zip_aes && !fits_zip_aes(password) {
        let (len, limit) = (password.bytes().len(), MAX_ZIP_AES_PASSWORD);
        let reason =
            format!("the password has {len} bytes, and 7-Zip opens no AES zip with one of over {limit}");
        return Err(Error::new(Cause::Password, reason).advise("choose a shorter one, or a 7z"));
    }
    let is_weak = kind.methods() == Some(Container::Zip) && !is_zip_aes;
    Ok(is_weak.then(|| "ZipCrypto is weak; mem=AES256 is the better cipher".into()))
}
