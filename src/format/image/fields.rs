//! Fields at fixed offsets, as the specifications of images tabulate them.
//!
//! Numbers are little-endian. One that lies past the end of its record reads as 0.

use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::base::time::Timestamp;

fn array_at<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
    record.get(offset..).and_then(<[u8]>::first_chunk).map_or([0; N], |field| *field)
}

pub fn u8_at(record: &[u8], offset: usize) -> u8 {
    u8::from_le_bytes(array_at(record, offset))
}

pub fn u16_at(record: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes(array_at(record, offset))
}

pub fn u32_at(record: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(array_at(record, offset))
}

pub fn u64_at(record: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(array_at(record, offset))
}

/// Converts big-endian UTF-16 to UTF-8. An unpaired surrogate becomes U+FFFD.
pub fn from_utf16_be(bytes: &[u8]) -> Vec<u8> {
    let units = bytes.as_chunks().0.iter().map(|unit| u16::from_be_bytes(*unit));
    let text = char::decode_utf16(units).map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER));
    text.collect::<String>().into_bytes()
}

/// The time of a month, day, hour, minute and second in a zone that is `offset_minutes` east of
/// Greenwich. `None` if there is no such date, as in a field of zeros.
pub fn civil_time(year: i16, rest: [u8; 5], nanos: u32, offset_minutes: i32) -> Option<Timestamp> {
    let [month, day, hour, minute, second] = rest.map(u8::cast_signed);
    let local = DateTime::new(year, month, day, hour, minute, second.min(59), 0).ok()?;
    let offset = Offset::from_seconds(offset_minutes * 60).unwrap_or(Offset::UTC);
    Some(Timestamp::new(offset.to_timestamp(local).ok()?.as_second(), nanos))
}
