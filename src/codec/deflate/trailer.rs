//! The trailer of a gzip member (RFC 1952, 2.3.1), which the encoder writes and the decoder checks.

use crc32fast::Hasher;

use crate::base::bytes::Bytes;
use crate::base::error::Result;

pub const TRAILER_LEN: usize = 8;

/// The CRC32 and ISIZE of a member's bytes so far.
#[derive(Default)]
pub struct Trailer {
    crc: Hasher,
    /// The size modulo 2^32.
    size: u32,
}

impl Trailer {
    /// Reads what [`Self::to_bytes`] wrote, so that more bytes can be added to it.
    pub fn parse(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self { crc: Hasher::new_with_initial(bytes.u32()?), size: bytes.u32()? })
    }

    pub fn update(&mut self, data: &[u8]) {
        self.crc.update(data);
        self.size = self.size.wrapping_add(data.len() as u32);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [self.crc.clone().finalize().to_le_bytes(), self.size.to_le_bytes()].concat()
    }
}
