//! RAR's four ciphers, and the derivation of their keys.
//!
//! RAR 1.5 and 2.0 have ciphers of their own, which come from `rars`. RAR 3 has AES-128 and RAR 5 has
//! AES-256, both in CBC mode, so that decrypting can start at any block.

use std::cell::OnceCell;

use aes::cipher::{Array, BlockModeDecrypt, KeyIvInit};
use aes::{Aes128, Aes256};
use hmac::{Hmac, KeyInit, Mac};
use rars::crypto::clamp_password;
use rars::crypto::rar15::Rar15Cipher;
use rars::crypto::rar20::Rar20Cipher;
use rars::crypto::rar50::Rar50Keys;
use sha1::Sha1;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::Keyring;
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_KEY_ROUNDS_LOG2;
use crate::base::secret::{Key, Password, wrong_password};

/// The block size of all but RAR 1.5's cipher, which is a stream cipher.
pub const BLOCK_LEN: usize = 16;
/// The rounds of RAR 3's key derivation.
const RAR3_ROUNDS: u32 = 1 << 18;
const SHA1_BLOCK_LEN: usize = 64;

/// The cipher of a member or of a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Rar15,
    Rar20,
    Rar3 { salt: Option<[u8; 8]> },
    Rar5 { kdf: Rar5Kdf, iv: [u8; BLOCK_LEN] },
}

/// The parameters of RAR 5's PBKDF2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rar5Kdf {
    pub salt: [u8; 16],
    pub rounds_log2: u8,
    /// What the right password derives, if the archive says.
    pub password_check: Option<[u8; 8]>,
}

/// What RAR 5 derives from a password.
#[derive(Clone, Copy)]
enum Rar5Secret {
    Key,
    ChecksumKey,
    PasswordCheck,
}

/// A cipher with its key and its place in a stream.
pub enum Decryptor {
    Rar15(Rar15Cipher),
    Rar20(Box<Rar20Cipher>),
    Aes128(Box<cbc::Decryptor<Aes128>>),
    Aes256(Box<cbc::Decryptor<Aes256>>),
}

impl Cipher {
    /// Whether the block before is all that decrypting a block takes.
    pub fn is_seekable(&self) -> bool {
        matches!(self, Self::Rar3 { .. } | Self::Rar5 { .. })
    }

    /// Whether [`Self::decryptor`] can tell a wrong password.
    pub fn checks_password(&self) -> bool {
        matches!(self, Self::Rar5 { kdf: Rar5Kdf { password_check: Some(_), .. }, .. })
    }

    /// Starts decrypting. A key is derived only once for each salt.
    pub fn decryptor(&self, keys: &Keyring) -> Result<Decryptor> {
        Ok(match self {
            Self::Rar15 => Decryptor::Rar15(Rar15Cipher::new(keys.password()?.bytes())),
            Self::Rar20 => Decryptor::Rar20(Box::new(Rar20Cipher::new(keys.password()?.bytes()))),
            Self::Rar3 { salt } => {
                let salt = salt.as_ref().map_or(&[][..], |salt| salt);
                let derived = keys.key(&[b"rar3", salt].concat(), |password| derive_rar3(password, salt))?;
                let (halves, _) = derived.as_chunks::<BLOCK_LEN>();
                Decryptor::Aes128(Box::new(cbc::Decryptor::new((&halves[0]).into(), (&halves[1]).into())))
            }
            Self::Rar5 { kdf, iv } => {
                let key = kdf.secret(Rar5Secret::Key, keys)?;
                Decryptor::Aes256(Box::new(cbc::Decryptor::new((&*key).into(), iv.into())))
            }
        })
    }
}

impl Decryptor {
    /// Decrypts the next bytes in place, and drops a last block that is incomplete.
    pub fn decrypt(&mut self, data: &mut Vec<u8>) -> Result<()> {
        if !matches!(self, Self::Rar15(_)) {
            data.truncate(data.len() / BLOCK_LEN * BLOCK_LEN);
        }
        match self {
            Self::Rar15(cipher) => cipher.crypt_in_place(data),
            Self::Rar20(cipher) => {
                cipher.decrypt_in_place(data).map_err(|error| Error::damaged(error.to_string()))?;
            }
            Self::Aes128(cipher) => cipher.decrypt_blocks(Array::slice_as_chunks_mut(data).0),
            Self::Aes256(cipher) => cipher.decrypt_blocks(Array::slice_as_chunks_mut(data).0),
        }
        Ok(())
    }
}

impl Rar5Kdf {
    /// The HMAC that stands in for a checksum, so that the checksum tells nothing of the data.
    pub fn mac(&self, checksum: &[u8], keys: &Keyring) -> Result<[u8; 32]> {
        let key = self.secret(Rar5Secret::ChecksumKey, keys)?;
        let mac = Hmac::<Sha256>::new_from_slice(&*key).expect("HMAC takes a key of any length");
        Ok(mac.chain_update(checksum).finalize().into_bytes().into())
    }

    /// Returns one of the secrets, unless the password fails its check. One derivation gives them all.
    fn secret(&self, wanted: Rar5Secret, keys: &Keyring) -> Result<Key> {
        if self.rounds_log2 > MAX_KEY_ROUNDS_LOG2 {
            return Err(Error::unsupported(format!(
                "the key takes 2^{} rounds to derive, over the limit of 2^{MAX_KEY_ROUNDS_LOG2}",
                self.rounds_log2
            )));
        }
        let derived = OnceCell::new();
        let secrets = [Rar5Secret::Key, Rar5Secret::ChecksumKey, Rar5Secret::PasswordCheck].map(|secret| {
            let kdf_params = [&b"rar5"[..], &[secret as u8, self.rounds_log2], &self.salt].concat();
            keys.key(&kdf_params, |password| {
                derived.get_or_init(|| self.derive(password))[secret as usize].clone()
            })
        });
        let derived_check = secrets[Rar5Secret::PasswordCheck as usize].clone()?;
        if self.password_check.is_some_and(|check| !derived_check.starts_with(&check)) {
            return Err(wrong_password());
        }
        secrets[wanted as usize].clone()
    }

    /// Derives each [`Rar5Secret`], in their order.
    fn derive(&self, password: &Password) -> [Key; 3] {
        let derived = Rar50Keys::derive(password.bytes(), self.salt, self.rounds_log2);
        let derived = derived.expect("the rounds are within their limit");
        let mut check = Key::default();
        check[..derived.password_check.len()].copy_from_slice(&derived.password_check);
        [Key::new(derived.key), Key::new(derived.hash_key), check]
    }
}

/// Derives RAR 3's key and, behind it, its IV. `rars` hands out neither, so no keyring could keep them.
///
/// One SHA-1 takes in all rounds, each of which is the password in UTF-16, the salt and the round's number.
fn derive_rar3(password: &Password, salt: &[u8]) -> Key {
    let password = clamp_password(password.bytes());
    // Room for everything from the start, as growing would leave a copy behind.
    let mut input = Zeroizing::new(Vec::with_capacity(2 * password.len() + salt.len()));
    for chunk in password.utf8_chunks() {
        let units = chunk.valid().encode_utf16().chain(chunk.invalid().iter().map(|byte| u16::from(*byte)));
        input.extend(units.flat_map(u16::to_le_bytes));
    }
    input.extend(salt);
    let (mut hash, mut derived) = (Sha1::new(), Key::default());
    let (key, iv) = derived.split_at_mut(BLOCK_LEN);
    for round in 0..RAR3_ROUNDS {
        hash.update(&*input);
        // RAR's SHA-1 uses each whole block but the first as scratch space, where it lies in the input.
        let first_block_len = SHA1_BLOCK_LEN - round as usize * (input.len() + 3) % SHA1_BLOCK_LEN;
        for block in input.get_mut(first_block_len..).unwrap_or_default().as_chunks_mut().0 {
            overwrite_with_schedule(block);
        }
        hash.update(&round.to_le_bytes()[..3]);
        let rounds_per_byte = RAR3_ROUNDS / BLOCK_LEN as u32;
        if round.is_multiple_of(rounds_per_byte) {
            iv[(round / rounds_per_byte) as usize] = hash.clone().finalize()[19];
        }
    }
    key.copy_from_slice(&hash.finalize()[..BLOCK_LEN]);
    for word in key.chunks_mut(4) {
        word.reverse();
    }
    derived
}

/// Replaces a block with the last 16 words of its SHA-1 message schedule (FIPS 180-4, 6.1.3), little-endian.
fn overwrite_with_schedule(block: &mut [u8; SHA1_BLOCK_LEN]) {
    let (stored, _) = block.as_chunks_mut::<4>();
    let mut words: [u32; 16] = std::array::from_fn(|index| u32::from_be_bytes(stored[index]));
    for t in 16..80 {
        let mixed = words[(t - 3) % 16] ^ words[(t - 8) % 16] ^ words[(t - 14) % 16] ^ words[t % 16];
        words[t % 16] = mixed.rotate_left(1);
    }
    stored.copy_from_slice(&words.map(u32::to_le_bytes));
}
