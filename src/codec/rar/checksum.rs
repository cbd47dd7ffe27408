//! A member's checksum: CRC-32 or BLAKE2sp, plain or keyed by the password.

use std::io::{self, Write};

use blake2s_simd::blake2sp;

use crate::base::error::{Error, Result};
use crate::codec::cipher::Keyring;
use crate::codec::cipher::rar::Rar5Kdf;

/// A checksum as a header has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sum {
    Crc32(u32),
    Blake2sp([u8; 32]),
}

/// What a member's bytes must sum to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum {
    pub sum: Sum,
    /// If set, `sum` is an HMAC of the real one.
    pub keyed_by: Option<Rar5Kdf>,
}

impl Checksum {
    /// The CRC-32 of the bytes, if that is what it is. Only such a checksum can the cache verify.
    pub fn plain_crc(&self) -> Option<u32> {
        match self {
            Self { sum: Sum::Crc32(crc), keyed_by: None } => Some(*crc),
            _ => None,
        }
    }
}

/// Takes in a member's bytes in order, and compares their checksum once it has the last.
pub(super) struct Verifier {
    expected: Checksum,
    hasher: Hasher,
    /// How many bytes are yet to come.
    left: u64,
    keys: Keyring,
}

/// A [`Sum`] that is being computed.
enum Hasher {
    Crc32(crc32fast::Hasher),
    Blake2sp(Box<blake2sp::State>),
}

impl Verifier {
    /// Makes the verifier for a member of `size` bytes. `None` if the cache verifies `expected`.
    pub fn new(expected: Option<Checksum>, size: u64, keys: &Keyring) -> Option<Self> {
        let expected = expected.filter(|expected| expected.plain_crc().is_none())?;
        let hasher = match expected.sum {
            Sum::Crc32(_) => Hasher::Crc32(crc32fast::Hasher::new()),
            Sum::Blake2sp(_) => Hasher::Blake2sp(Box::default()),
        };
        Some(Self { expected, hasher, left: size, keys: keys.clone() })
    }

    /// Takes in the next bytes. Fails if they complete the member, and it is damaged.
    pub fn update(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.hasher {
            Hasher::Crc32(hasher) => hasher.update(bytes),
            Hasher::Blake2sp(hasher) => _ = hasher.update(bytes),
        }
        self.left = self.left.saturating_sub(bytes.len() as u64);
        if self.left == 0 && self.sum()? != self.expected.sum {
            return Err(Error::damaged("data fails its checksum"));
        }
        Ok(())
    }

    /// The sum of the bytes so far, as a header would have it.
    fn sum(&self) -> Result<Sum> {
        Ok(match (&self.hasher, &self.expected.keyed_by) {
            (Hasher::Crc32(hasher), None) => Sum::Crc32(hasher.clone().finalize()),
            (Hasher::Blake2sp(hasher), None) => Sum::Blake2sp(*hasher.finalize().as_array()),
            (Hasher::Crc32(hasher), Some(kdf)) => {
                let mac = kdf.mac(&hasher.clone().finalize().to_le_bytes(), &self.keys)?;
                Sum::Crc32(mac.as_chunks().0.iter().fold(0, |crc, word| crc ^ u32::from_le_bytes(*word)))
            }
            (Hasher::Blake2sp(hasher), Some(kdf)) => {
                Sum::Blake2sp(kdf.mac(hasher.finalize().as_bytes(), &self.keys)?)
            }
        })
    }
}

/// Passes a member's bytes on, but not the last ones if they fail the verifier.
pub(super) struct VerifyingWriter<W> {
    pub verifier: Option<Verifier>,
    pub out: W,
}

impl<W: Write> Write for VerifyingWriter<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if let Some(verifier) = &mut self.verifier {
            verifier.update(data)?;
        }
        self.out.write_all(data).map(|()| data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
