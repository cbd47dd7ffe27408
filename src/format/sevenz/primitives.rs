//! The building blocks of a 7z header: property ids, numbers, bit vectors and optional values.

use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::limits::check_entries;

/// "Property IDs" in 7zFormat.txt.
pub mod id {
    pub const END: u64 = 0x00;
    pub const HEADER: u64 = 0x01;
    pub const ARCHIVE_PROPERTIES: u64 = 0x02;
    pub const ADDITIONAL_STREAMS_INFO: u64 = 0x03;
    pub const MAIN_STREAMS_INFO: u64 = 0x04;
    pub const FILES_INFO: u64 = 0x05;
    pub const PACK_INFO: u64 = 0x06;
    pub const UNPACK_INFO: u64 = 0x07;
    pub const SUBSTREAMS_INFO: u64 = 0x08;
    pub const SIZE: u64 = 0x09;
    pub const CRC: u64 = 0x0a;
    pub const FOLDER: u64 = 0x0b;
    pub const CODERS_UNPACK_SIZE: u64 = 0x0c;
    pub const NUM_UNPACK_STREAM: u64 = 0x0d;
    pub const EMPTY_STREAM: u64 = 0x0e;
    pub const EMPTY_FILE: u64 = 0x0f;
    pub const ANTI: u64 = 0x10;
    pub const NAME: u64 = 0x11;
    pub const CTIME: u64 = 0x12;
    pub const ATIME: u64 = 0x13;
    pub const MTIME: u64 = 0x14;
    pub const WIN_ATTRIBUTES: u64 = 0x15;
    pub const COMMENT: u64 = 0x16;
    pub const ENCODED_HEADER: u64 = 0x17;
    pub const START_POS: u64 = 0x18;
    pub const DUMMY: u64 = 0x19;
}

/// The error for a damaged header.
pub fn malformed(what: &str) -> Error {
    Error::damaged(format!("the 7z header is damaged: {what}"))
}

/// Reads a `UINT64`, which takes one to nine bytes. Each leading one of the first byte announces one more
/// byte; its other bits are the value's top ones.
pub fn number(bytes: &mut Bytes<'_>) -> Result<u64> {
    let first = bytes.u8()?;
    let more = first.leading_ones() as usize;
    let mut low = [0; 8];
    low[..more].copy_from_slice(bytes.take(more)?);
    let top = if more < 7 { u64::from(first & 0x7f >> more) << (8 * more) } else { 0 };
    Ok(top | u64::from_le_bytes(low))
}

/// Appends a `UINT64` in its shortest form; see [`number`].
pub fn put_number(out: &mut Vec<u8>, value: u64) {
    let more = (0..8).find(|more| value < 1 << (7 * (more + 1))).unwrap_or(8);
    let top = if more < 8 { (value >> (8 * more)) as u8 } else { 0 };
    out.put_u8(!(0xff_u16 >> more) as u8 | top).put(&value.to_le_bytes()[..more]);
}

/// Reads a number of things, of which there cannot be more than `max`.
pub fn count(bytes: &mut Bytes<'_>, max: usize) -> Result<usize> {
    let count = number(bytes)?;
    if count > max as u64 {
        return Err(malformed("it counts more than it holds"));
    }
    check_entries(count)?;
    Ok(count as usize)
}

/// Takes the property `id`, and fails if another comes next.
pub fn expect(bytes: &mut Bytes<'_>, id: u64) -> Result<()> {
    if number(bytes)? == id { Ok(()) } else { Err(malformed("a part is out of place")) }
}

/// Takes `id` if it comes next.
pub fn accept(bytes: &mut Bytes<'_>, id: u64) -> bool {
    let mut rest = *bytes;
    let is_next = number(&mut rest).is_ok_and(|next| next == id);
    if is_next {
        *bytes = rest;
    }
    is_next
}

/// Reads a size, and then that many bytes.
pub fn sized<'a>(bytes: &mut Bytes<'a>) -> Result<&'a [u8]> {
    let size = number(bytes)?;
    bytes.take(size)
}

/// Reads an `External` byte, and fails unless it says that the data follows. No writer puts it in a stream
/// of its own.
pub fn expect_inline(bytes: &mut Bytes<'_>) -> Result<()> {
    if bytes.u8()? == 0 { Ok(()) } else { Err(external()) }
}

/// The error for a header that uses `AdditionalStreamsInfo`.
pub fn external() -> Error {
    Error::unsupported("the 7z header keeps parts of itself in extra streams, which packfs does not read")
}

/// A list of flags, the first in the top bit of the first byte.
#[derive(Clone, Copy)]
pub enum BitVector<'a> {
    All(bool),
    Listed(&'a [u8]),
}

impl<'a> BitVector<'a> {
    pub fn read(bytes: &mut Bytes<'a>, count: usize) -> Result<Self> {
        bytes.take(count.div_ceil(8)).map(Self::Listed)
    }

    /// Reads which of `count` values are there: an `AllAreDefined` byte and, if that is zero, a bit for
    /// each.
    pub fn read_defined(bytes: &mut Bytes<'a>, count: usize) -> Result<Self> {
        if bytes.u8()? == 0 { Self::read(bytes, count) } else { Ok(Self::All(true)) }
    }

    /// The flag at `index`, which is false beyond the end of a list.
    pub fn get(self, index: usize) -> bool {
        match self {
            Self::All(value) => value,
            Self::Listed(bytes) => bytes.get(index / 8).is_some_and(|byte| byte << (index % 8) & 0x80 != 0),
        }
    }
}

/// Appends flags as a [`BitVector`].
pub fn put_bits(out: &mut Vec<u8>, bits: &[bool]) {
    let byte =
        |bits: &[bool]| bits.iter().enumerate().map(|(index, &bit)| u8::from(bit) << (7 - index)).sum::<u8>();
    out.extend(bits.chunks(8).map(byte));
}

/// Appends which of `values` are there; see [`BitVector::read_defined`].
pub fn put_defined<T>(out: &mut Vec<u8>, values: &[Option<T>]) {
    let defined: Vec<bool> = values.iter().map(Option::is_some).collect();
    out.put_u8((!defined.contains(&false)).into());
    if defined.contains(&false) {
        put_bits(out, &defined);
    }
}

/// Appends `kCRC` and a `Digests` record, or nothing if there is no CRC.
pub fn put_digests(out: &mut Vec<u8>, digests: &[Option<u32>]) {
    if digests.iter().any(Option::is_some) {
        put_number(out, id::CRC);
        put_defined(out, digests);
        out.extend(digests.iter().flatten().flat_map(|crc| crc.to_le_bytes()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_match_the_specification_at_every_length() {
        let encoded = |value| {
            let mut bytes = Vec::new();
            put_number(&mut bytes, value);
            bytes
        };
        assert_eq!(encoded(0x7f), [0x7f]);
        assert_eq!(encoded(0x3f12), [0xbf, 0x12]);
        assert_eq!(encoded(0x4012), [0xc0, 0x12, 0x40]);
        assert_eq!(encoded(u64::MAX), [0xff; 9]);
        for value in (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit]) {
            assert_eq!(number(&mut Bytes(&encoded(value))).unwrap(), value);
        }
    }
}
