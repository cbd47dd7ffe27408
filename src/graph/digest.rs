//! Checksums over all of a block.

use std::io::{self, Read};

use sha2::Digest as _;
use sha2::digest::common::hazmat::SerializableState;

use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::codec::Input;

/// The checksum that a block's decoded bytes must have, of one of the kinds that xz's Check field has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Digest {
    Crc32(u32),
    Crc64(u64),
    Sha256([u8; 32]),
}

/// A [`Digest`] that is being computed.
#[derive(Clone)]
pub enum Hasher {
    Crc32(crc32fast::Hasher),
    Crc64(crc64fast::Digest),
    Sha256(sha2::Sha256),
}

impl Digest {
    /// Makes a hasher for digests of this kind.
    pub fn hasher(&self) -> Hasher {
        match self {
            Self::Crc32(_) => Hasher::Crc32(crc32fast::Hasher::new()),
            Self::Crc64(_) => Hasher::Crc64(crc64fast::Digest::new()),
            Self::Sha256(_) => Hasher::Sha256(sha2::Sha256::new()),
        }
    }

    /// Makes a hasher for digests of this kind from what [`Hasher::save`] has given.
    pub fn resume(&self, saved: &[u8]) -> Result<Hasher> {
        Ok(match self {
            Self::Crc32(_) => Hasher::Crc32(crc32fast::Hasher::new_with_initial(Bytes(saved).u32()?)),
            Self::Crc64(_) => Hasher::Crc64(crc64_from(Bytes(saved).u64()?)),
            Self::Sha256(_) => {
                let hasher = saved.try_into().ok().and_then(|state| sha2::Sha256::deserialize(state).ok());
                Hasher::Sha256(hasher.ok_or_else(|| Error::damaged("a saved hash is damaged"))?)
            }
        })
    }
}

/// A hasher whose CRC so far is `crc`. The crate has no such constructor, so this finds eight bytes that have
/// that CRC, by running the register backwards.
fn crc64_from(crc: u64) -> crc64fast::Digest {
    /// ECMA-182's, reflected.
    const POLYNOMIAL: u64 = 0xc96c_5795_d787_0f42;
    let mut register = !crc;
    for _ in 0..64 {
        register = if register >> 63 == 1 { (register ^ POLYNOMIAL) << 1 | 1 } else { register << 1 };
    }
    let mut hasher = crc64fast::Digest::new();
    hasher.write(&(!register).to_le_bytes());
    hasher
}

impl Hasher {
    /// Its state, for [`Digest::resume`].
    pub fn save(&self) -> Vec<u8> {
        match self {
            Self::Crc32(hasher) => hasher.clone().finalize().to_le_bytes().into(),
            Self::Crc64(hasher) => hasher.sum64().to_le_bytes().into(),
            Self::Sha256(hasher) => hasher.serialize().to_vec(),
        }
    }

    pub fn update(&mut self, data: &[u8]) {
        match self {
            Self::Crc32(hasher) => hasher.update(data),
            Self::Crc64(hasher) => hasher.write(data),
            Self::Sha256(hasher) => hasher.update(data),
        }
    }

    /// The digest of the bytes so far.
    pub fn digest(&self) -> Digest {
        match self.clone() {
            Self::Crc32(hasher) => Digest::Crc32(hasher.finalize()),
            Self::Crc64(hasher) => Digest::Crc64(hasher.sum64()),
            Self::Sha256(hasher) => Digest::Sha256(hasher.finalize().into()),
        }
    }
}

/// Fails the read after the last byte if the bytes do not have the `expected` digest.
pub fn verifying(decoder: Input, expected: &Digest) -> Input {
    Box::new(VerifyingReader { decoder, hasher: expected.hasher(), expected: expected.clone() })
}

/// The reader that [`verifying`] makes.
struct VerifyingReader {
    decoder: Input,
    hasher: Hasher,
    expected: Digest,
}

impl Read for VerifyingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        if count == 0 && !buffer.is_empty() && self.hasher.digest() != self.expected {
            return Err(Error::damaged("data fails its checksum").into());
        }
        Ok(count)
    }
}
