//! Passwords, random bytes, and the cipher that covers packfs's own files.

use std::sync::Arc;

use aes::Aes256;
use aes::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use zeroize::Zeroizing;

use super::error::{Cause, Error, Result};

/// An AES-256 key, wiped when it is dropped.
pub type Key = Zeroizing<[u8; 32]>;

/// A password's bytes, wiped when the last clone goes.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Arc<Zeroizing<Vec<u8>>>);

impl Password {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Zeroizing::new(bytes)))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl std::fmt::Debug for Password {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Password")
    }
}

pub fn wrong_password() -> Error {
    Error::new(Cause::Password, "wrong password")
}

/// Random bytes from the operating system, fit for keys and salts.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| Error::os(error.raw_os_error().unwrap_or(libc::EIO)))?;
    Ok(bytes)
}

/// AES-256 in counter mode, addressed by position. With no key it changes nothing.
#[derive(Clone, Default)]
pub struct CtrCipher(Option<Key>);

impl CtrCipher {
    pub fn new(key: Key) -> Self {
        Self(Some(key))
    }

    /// Whether there is a key.
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Encrypts or decrypts. No two plaintexts may share a `nonce` and a `position`.
    pub fn apply(&self, nonce: u64, position: u64, data: &mut [u8]) {
        let Some(key) = &self.0 else { return };
        let counter = (u128::from(nonce) << 64).to_be_bytes();
        let mut cipher = ctr::Ctr64BE::<Aes256>::new((&**key).into(), (&counter).into());
        cipher.seek(position);
        cipher.apply_keystream(data);
    }
}
