//! WinZip AES (AE-1 and AE-2): AES in CTR mode with HMAC-SHA-1, keyed by PBKDF2 for each member.
//!
//! The packed stream is a salt, a password verification value, the data, and an authentication code;
//! see "Encrypted file storage format" in WinZip's AES specification. Members of version AE-2 have no
//! CRC, so the last bytes are withheld unless the code is right.

use std::io::{self, Read, Write};

use aes::cipher::{KeyIvInit, StreamCipher};
use aes::{Aes128, Aes192, Aes256};
use ctr::Ctr128LE;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use zeroize::Zeroizing;

use super::Keyring;
use crate::base::bytes::at_most;
use crate::base::error::{Error, Result};
use crate::base::secret::{random, wrong_password};
use crate::codec::{Input, Output, finishing};

/// PBKDF2's iteration count.
const PBKDF2_ITERATIONS: u32 = 1000;
/// The length of the password verification value.
const VERIFIER_LEN: usize = 2;
/// The length of the authentication code, which is the first 80 bits of the HMAC.
const AUTH_CODE_LEN: usize = 10;

/// The key size. The values are the encryption strengths of the extra field 0x9901.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WinZipAes {
    Aes128 = 1,
    Aes192 = 2,
    Aes256 = 3,
}

impl WinZipAes {
    pub fn of_strength(strength: u8) -> Option<Self> {
        [Self::Aes128, Self::Aes192, Self::Aes256].into_iter().find(|aes| *aes as u8 == strength)
    }

    pub fn key_len(self) -> usize {
        8 + 8 * self as usize
    }

    fn salt_len(self) -> usize {
        self.key_len() / 2
    }

    /// How much longer the packed stream is than the plain one.
    pub fn overhead(self) -> u64 {
        (self.salt_len() + VERIFIER_LEN + AUTH_CODE_LEN) as u64
    }

    /// Derives the encryption key, the authentication key and the password verification value, which
    /// PBKDF2 gives in that order.
    fn derive(self, salt: &[u8], keys: &Keyring) -> Result<(Keys, [u8; VERIFIER_LEN])> {
        let len = self.key_len();
        let mut derived = Zeroizing::new(vec![0; 2 * len + VERIFIER_LEN]);
        pbkdf2::pbkdf2_hmac::<Sha1>(keys.zip_password()?.bytes(), salt, PBKDF2_ITERATIONS, &mut derived);
        let cipher = match self {
            Self::Aes128 => keystream::<Ctr128LE<Aes128>>(&derived[..len]),
            Self::Aes192 => keystream::<Ctr128LE<Aes192>>(&derived[..len]),
            Self::Aes256 => keystream::<Ctr128LE<Aes256>>(&derived[..len]),
        };
        let mac = Hmac::new_from_slice(&derived[len..2 * len]).ok();
        let (cipher, mac) = cipher.zip(mac).ok_or_else(|| Error::os(libc::EINVAL))?;
        Ok((Keys { cipher, mac }, [derived[2 * len], derived[2 * len + 1]]))
    }

    /// Checks the password, and decrypts `size` bytes.
    pub(in crate::codec) fn decoder(self, mut input: Input, size: u64, keys: &Keyring) -> Result<Input> {
        let mut header = vec![0; self.salt_len() + VERIFIER_LEN];
        input.read_exact(&mut header)?;
        let (salt, stored_verifier) = header.split_at(self.salt_len());
        let (keys, verifier) = self.derive(salt, keys)?;
        if verifier != stored_verifier {
            return Err(wrong_password());
        }
        Ok(Box::new(Decrypter { keys, input, left: size, auth_result: None }))
    }

    /// Writes the salt and the password verification value, and encrypts what follows. Each stream gets
    /// a fresh salt, and so keys of its own.
    pub(in crate::codec) fn encoder<'a>(self, mut output: Output<'a>, keys: &Keyring) -> Result<Output<'a>> {
        let salt = &random::<16>()?[..self.salt_len()];
        let (keys, verifier) = self.derive(salt, keys)?;
        output.write_all(&[salt, &verifier].concat())?;
        Ok(finishing(Encrypter { keys, output }, |Encrypter { keys, mut output }| {
            output.write_all(&keys.mac.finalize().into_bytes()[..AUTH_CODE_LEN])?;
            output.finish()
        }))
    }
}

/// Encrypts or decrypts the next bytes in place, whatever the key size.
type Keystream = Box<dyn FnMut(&mut [u8]) + Send>;

/// Starts CTR mode as WinZip has it: a little-endian counter from 1, with no nonce.
fn keystream<C: KeyIvInit + StreamCipher + Send + 'static>(key: &[u8]) -> Option<Keystream> {
    let mut cipher = C::new_from_slices(key, &1u128.to_le_bytes()).ok()?;
    Some(Box::new(move |data| cipher.apply_keystream(data)))
}

/// The cipher and the HMAC of one member.
struct Keys {
    cipher: Keystream,
    /// The HMAC of the encrypted bytes so far.
    mac: Hmac<Sha1>,
}

/// Decrypts a member, and authenticates it in the read that reaches its end.
struct Decrypter {
    keys: Keys,
    input: Input,
    /// The bytes of data before the authentication code that are still unread.
    left: u64,
    /// The result of authenticating. It is kept, because a decoder that reads ahead may drop an error
    /// and ask again.
    auth_result: Option<Result<()>>,
}

impl Decrypter {
    /// Reads the authentication code, and compares it with the HMAC.
    fn authenticate(&mut self) -> Result<()> {
        let mut code = [0; AUTH_CODE_LEN];
        self.input.read_exact(&mut code)?;
        let auth_result = self.keys.mac.clone().verify_truncated_left(&code);
        auth_result.map_err(|_| Error::damaged("data fails its authentication code"))
    }
}

impl Read for Decrypter {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = at_most(buffer.len(), self.left);
        let count = self.input.read(&mut buffer[..len])?;
        self.keys.mac.update(&buffer[..count]);
        (self.keys.cipher)(&mut buffer[..count]);
        self.left -= count as u64;
        if self.left == 0 && self.auth_result.is_none() {
            self.auth_result = Some(self.authenticate());
        }
        if let Some(Err(error)) = &self.auth_result {
            return Err(error.clone().into());
        }
        Ok(count)
    }
}

/// Encrypts a member, and adds the result to its HMAC.
struct Encrypter<'a> {
    keys: Keys,
    output: Output<'a>,
}

impl Write for Encrypter<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut encrypted = data.to_vec();
        (self.keys.cipher)(&mut encrypted);
        self.keys.mac.update(&encrypted);
        self.output.write_all(&encrypted)?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
