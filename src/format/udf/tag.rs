//! The tag that starts each descriptor (3/7.2, 4/7.2), and holds its CRC.

use crate::base::error::{Error, Result};
use crate::format::image::fields::{u16_at, u32_at};

pub const SIZE: usize = 16;

pub const SPARING_TABLE: u16 = 0;
pub const ANCHOR: u16 = 2;
pub const VOLUME_DESCRIPTOR_POINTER: u16 = 3;
pub const PARTITION: u16 = 5;
pub const LOGICAL_VOLUME: u16 = 6;
pub const TERMINATOR: u16 = 8;
pub const FILE_SET: u16 = 256;
pub const FILE_IDENTIFIER: u16 = 257;
pub const ALLOCATION_EXTENT: u16 = 258;
pub const INDIRECT_ENTRY: u16 = 259;
pub const FILE_ENTRY: u16 = 261;
pub const EXTENDED_FILE_ENTRY: u16 = 266;

/// The remainders of CRC-ITU-T, whose polynomial is x^16 + x^12 + x^5 + 1, for each byte.
static CRC_TABLE: [u16; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < table.len() {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 8 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
            bit += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

fn crc(bytes: &[u8]) -> u16 {
    bytes.iter().fold(0, |crc, byte| crc << 8 ^ CRC_TABLE[usize::from((crc >> 8) as u8 ^ byte)])
}

/// The Tag Identifier of the descriptor that starts `bytes`, if its checksum and CRC hold.
pub fn identifier(bytes: &[u8]) -> Option<u16> {
    let (tag, body) = bytes.split_first_chunk::<SIZE>()?;
    let sum = tag[..4].iter().chain(&tag[5..]).fold(0, |sum: u8, byte| sum.wrapping_add(*byte));
    let covered = body.get(..u16_at(tag, 10).into())?;
    // The version tells it from a block of zeros.
    (sum == tag[4] && u16_at(tag, 2) != 0 && crc(covered) == u16_at(tag, 8)).then(|| u16_at(tag, 0))
}

/// Fails unless `bytes` start with a sound descriptor of this kind, which the error calls `what`.
pub fn expect(bytes: &[u8], kind: u16, what: &str) -> Result<()> {
    if identifier(bytes) == Some(kind) { Ok(()) } else { Err(damaged(what)) }
}

/// The error for a descriptor that is not what it should be.
pub fn damaged(what: &str) -> Error {
    Error::damaged(format!("a UDF {what} is damaged"))
}

/// The sector or block at which a descriptor says that it is.
pub fn location(bytes: &[u8]) -> u64 {
    u32_at(bytes, 12).into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_crc_is_that_of_the_example_in_the_standard() {
        assert_eq!(super::crc(&[0x70, 0x6a, 0x77]), 0x3299);
    }
}
