//! Reads a folder's `CFDATA` records, verifies them, and joins one that is split between cabinets.

use super::Extent;
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::source::Source;

/// The most bytes that a record decodes to.
const MAX_RECORD_SIZE: usize = 32 << 10;
/// The most packed bytes of a record, which is all that its field can count.
const MAX_PACKED_SIZE: usize = u16::MAX as usize;
/// `csum`, `cbData` and `cbUncomp`.
const HEADER_LEN: u64 = 8;

/// A whole record.
pub struct Record {
    pub packed: Vec<u8>,
    /// What it decodes to: 1 to [`MAX_RECORD_SIZE`] bytes.
    pub size: usize,
}

/// The records of a folder that are yet to be read.
pub struct Records {
    source: Source,
    /// The last first. Each shrinks as it is read.
    extents: Vec<Extent>,
}

impl Records {
    pub fn new(source: Source, extents: &[Extent]) -> Self {
        Self { source, extents: extents.iter().rev().copied().collect() }
    }

    /// Reads the next record, and fails if there is none.
    pub fn next_record(&mut self) -> Result<Record> {
        let mut packed = Vec::new();
        loop {
            let part = self.next_part()?;
            packed.extend(part.packed);
            if part.size > MAX_RECORD_SIZE || packed.len() > MAX_PACKED_SIZE {
                return Err(Error::damaged("a block of the cabinet is too long"));
            }
            // Only the last part of a split record has a size.
            if part.size > 0 {
                return Ok(Record { packed, size: part.size });
            }
        }
    }

    /// Reads the next `CFDATA` as it is stored.
    fn next_part(&mut self) -> Result<Record> {
        while self.extents.pop_if(|extent| extent.count == 0).is_some() {}
        let Some(extent) = self.extents.last_mut() else {
            return Err(Error::truncated("the data goes on in a cabinet that is missing, or is cut short"));
        };
        extent.count -= 1;
        let header_len = HEADER_LEN + u64::from(extent.reserve_len);
        let mut take = |len: u64| {
            extent.start += len;
            if extent.start > extent.limit {
                return Err(Error::truncated("the archive is cut short"));
            }
            self.source.bytes(extent.start - len, len)
        };
        let header = take(header_len)?;
        let mut fields = Bytes(&header);
        let expected = fields.u32()?;
        let with_reserve = fields.0;
        let (packed_size, size) = (fields.u16()?, fields.u16()?);
        let packed = take(packed_size.into())?;
        // Zero means that there is no checksum. Writers differ on whether it covers the reserved bytes.
        let of_header = expected ^ checksum(&packed);
        if expected != 0 && of_header != checksum(&with_reserve[..4]) && of_header != checksum(with_reserve) {
            return Err(Error::damaged("data fails its checksum"));
        }
        Ok(Record { packed, size: size.into() })
    }
}

/// The XOR of all little-endian words, and of the remaining bytes as a big-endian number (MS-CAB 3.1).
fn checksum(bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks();
    let rest = rest.iter().fold(0, |number, byte| number << 8 | u32::from(*byte));
    words.iter().fold(rest, |sum, word| sum ^ u32::from_le_bytes(*word))
}
