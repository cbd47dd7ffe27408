//! Decides whether and how an export is encrypted. What was secret is written in the clear only on request.

use super::{Export, container};
use crate::base::error::{Cause, Error, Result};
use crate::base::secret::Password;
use crate::codec::cipher::Keyring;
use crate::format::Archive;
use crate::method::{Container, Options, ZipCipher};
use crate::save::settings::{asks_for_encryption, check_cipher};

/// What the user says of an export's encryption.
pub enum Encryption {
    /// Nothing: it is encrypted, with the mount's password, if the source is.
    AsSource,
    /// `noencrypt`.
    Off,
    /// `encrypt`, with the mount's password. That is an error with [`Cause::Password`] if it has none.
    Same,
    /// A password of its own.
    With(Password),
}

/// What makes a mount's files secret, besides its archive being encrypted.
pub struct Secrecy {
    /// The archive lies in the mount of an encrypted one.
    pub is_in_encrypted_mount: bool,
    /// The mount's saves encrypt.
    pub encrypts: bool,
    /// The mount's `m...` options, of which `mhe` and `mem` count.
    pub switches: Options,
}

/// How the new archive is encrypted.
pub(super) struct TargetEncryption {
    /// `None` if it is in the clear.
    pub password: Option<Password>,
    /// The export's `m...` options, with what `mhe` and `mem` take from the source.
    pub switches: Options,
    /// Whether the source's blocks are encrypted just so, and may be copied.
    pub is_as_source: bool,
    pub notices: Vec<String>,
}

impl Secrecy {
    /// Whether the files of `source` are secret.
    pub(super) fn hides(&self, source: &Archive) -> bool {
        source.reader.is_encrypted() || self.encrypts || self.is_in_encrypted_mount
    }

    /// Settles the encryption of `export`, whose options are `switches`. `keys` are the mount's.
    pub(super) fn settle(
        &self,
        source: &Archive,
        keys: &Keyring,
        export: &Export,
        mut switches: Options,
    ) -> Result<TargetEncryption> {
        let (kind, is_encrypted) = (export.kind, source.reader.is_encrypted());
        let is_secret = self.hides(source);
        let encrypt = matches!(export.encryption, Encryption::Same | Encryption::With(_));
        let asked = asks_for_encryption(kind, encrypt, &switches)?;
        let is_off = matches!(export.encryption, Encryption::Off);
        if asked && is_off {
            return Err(Error::usage("noencrypt contradicts mhe and mem"));
        }
        if is_off || !(asked || is_secret) {
            let notices = Vec::new();
            return Ok(TargetEncryption { password: None, switches, is_as_source: !is_encrypted, notices });
        }

        let why = if is_encrypted || self.encrypts { "is encrypted" } else { "lies in an encrypted archive" };
        if !kind.capabilities().encryption {
            return Err(Error::usage(format!("the source {why}, and {kind} has no encryption"))
                .advise("choose 7z or zip, or add -o noencrypt to write it in the clear"));
        }
        let password = match (&export.encryption, keys.known_password()) {
            (Encryption::With(password), _) => password.clone(),
            (_, Some(password)) => password,
            (_, None) if asked => {
                return Err(Error::new(Cause::Password, "the mount has no password to encrypt with")
                    .advise("give one with passfile= or askpass="));
            }
            (_, None) => {
                return Err(Error::new(Cause::Password, format!("the source {why}, but has no password"))
                    .advise("give one with passfile= or askpass=, or add -o noencrypt"));
            }
        };

        let source_ciphers = source.reader.zip_ciphers();
        let is_as_source = is_encrypted
            && source.kind == kind
            && keys.known_password().as_ref() == Some(&password)
            && switches.zip_cipher.is_none_or(|cipher| source_ciphers == [cipher])
            && (!(asked || self.is_in_encrypted_mount) || is_wholly_encrypted(source));
        let hides_names = self.switches.encrypt_header.unwrap_or(source.reader.hides_names());
        let mut notices = Vec::new();
        if container(kind) != Container::Zip {
            switches.encrypt_header.get_or_insert(hides_names || self.is_in_encrypted_mount);
        } else {
            let is_weak = match self.switches.zip_cipher {
                Some(cipher) => cipher == ZipCipher::ZipCrypto,
                None => source_ciphers == [ZipCipher::ZipCrypto],
            };
            let usual = if is_secret && !is_weak { ZipCipher::Aes256 } else { ZipCipher::ZipCrypto };
            switches.zip_cipher.get_or_insert(usual);
            if !is_as_source {
                notices.extend(check_cipher(kind, &switches, &password)?);
            }
            if hides_names {
                notices.push("zip cannot encrypt names, so they are in the clear".into());
            }
        }
        Ok(TargetEncryption { password: Some(password), switches, is_as_source, notices })
    }
}

/// Whether none of the data of `archive` is in the clear.
fn is_wholly_encrypted(archive: &Archive) -> bool {
    let blocks = archive.decoded.blocks();
    (0..blocks.count()).all(|block| {
        blocks.range(block).is_empty() || blocks.block(block).is_ok_and(|block| block.graph.is_encrypted())
    })
}
