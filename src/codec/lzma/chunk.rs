//! The chunk headers of LZMA2.
//!
//! An LZMA2 stream is a series of chunks. Each is stored as it is, or is one range-coded run of LZMA
//! symbols. The range coder starts afresh in every chunk; the dictionary, the state and the probabilities
//! carry on unless the control byte resets them.
//!
//! | Control byte | Chunk | Rest of the header |
//! | --- | --- | --- |
//! | `0x00` | End of the stream | |
//! | `0x01` | Stored; resets the dictionary | size |
//! | `0x02` | Stored | size |
//! | `0x80..=0x9f` | LZMA | decoded size, packed size |
//! | `0xa0..=0xbf` | LZMA; resets the state | decoded size, packed size |
//! | `0xc0..=0xdf` | LZMA; resets the state, with new properties | both sizes, properties byte |
//! | `0xe0..=0xff` | The same, and resets the dictionary | both sizes, properties byte |
//!
//! A size is written less one, in 16 big-endian bits. The low five bits of an LZMA chunk's control byte are
//! bits 16 to 20 of its decoded size.

use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};

/// The control byte that ends a stream.
pub const END_OF_STREAM: u8 = 0;

/// The most packed bytes in a chunk, and so the most bytes in a stored one.
pub const MAX_CHUNK_PACKED: usize = 64 << 10;
/// The most bytes that an LZMA chunk decodes to.
pub const MAX_CHUNK_DECODED: usize = 2 << 20;

/// The start of a stream that holds `bytes` in stored chunks. It fills a decoder's dictionary with them.
pub fn stored_chunks(bytes: &[u8]) -> Vec<u8> {
    let mut chunks = Vec::with_capacity(bytes.len() + 3 * bytes.len().div_ceil(MAX_CHUNK_PACKED));
    for part in bytes.chunks(MAX_CHUNK_PACKED) {
        ChunkHeader::stored(part.len() as u32, chunks.is_empty()).write(&mut chunks);
        chunks.extend_from_slice(part);
    }
    chunks
}

/// The header of one LZMA2 chunk.
#[derive(Clone, Copy, Debug)]
pub struct ChunkHeader {
    /// The kind of chunk, and what it resets; see the table above.
    pub control: u8,
    /// How many bytes the chunk decodes to.
    pub decoded: u32,
    /// How many bytes follow the header.
    pub packed: u32,
    /// The properties byte (lc, lp and pb), if the chunk sets new ones.
    pub props_byte: Option<u8>,
}

impl ChunkHeader {
    /// Reads a header. `None` at the end of the stream.
    pub fn parse(bytes: &mut Bytes<'_>) -> Result<Option<Self>> {
        let control = bytes.u8()?;
        let mut size = || bytes.array().map(|size| u32::from(u16::from_be_bytes(size)) + 1);
        let (decoded, packed) = match control {
            END_OF_STREAM => return Ok(None),
            1 | 2 => size().map(|size| (size, size))?,
            0x80.. => ((u32::from(control & 0x1f) << 16) + size()?, size()?),
            _ => return Err(Error::damaged("an LZMA2 chunk header is damaged")),
        };
        let props_byte = if control >= 0xc0 { Some(bytes.u8()?) } else { None };
        Ok(Some(Self { control, decoded, packed, props_byte }))
    }

    /// The header of an uncompressed chunk.
    pub fn stored(size: u32, resets_dictionary: bool) -> Self {
        Self { control: if resets_dictionary { 1 } else { 2 }, decoded: size, packed: size, props_byte: None }
    }

    /// The header of an LZMA chunk. A properties byte resets the state, and a dictionary reset needs one.
    pub fn lzma(decoded: u32, packed: u32, props_byte: Option<u8>, resets_dictionary: bool) -> Self {
        let resets = if resets_dictionary { 0x60 } else { props_byte.map_or(0, |_| 0x40) };
        Self { control: 0x80 | resets | ((decoded - 1) >> 16) as u8, decoded, packed, props_byte }
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.control);
        bytes.extend(((self.decoded - 1) as u16).to_be_bytes());
        if !self.is_stored() {
            bytes.extend(((self.packed - 1) as u16).to_be_bytes());
        }
        bytes.extend(self.props_byte);
    }

    /// The length of the header itself.
    pub fn len(&self) -> u32 {
        Self::len_of(self.control)
    }

    /// The length of a header that starts with `control`.
    pub fn len_of(control: u8) -> u32 {
        match control {
            END_OF_STREAM => 1,
            1..0x80 => 3,
            0x80..0xc0 => 5,
            0xc0.. => 6,
        }
    }

    pub fn is_stored(&self) -> bool {
        self.control < 0x80
    }

    /// Whether the state, the rep distances and all probabilities start afresh.
    pub fn resets_state(&self) -> bool {
        self.control >= 0xa0
    }

    pub fn resets_dictionary(&self) -> bool {
        self.control == 1 || self.control >= 0xe0
    }
}
