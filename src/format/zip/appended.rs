//! Works out what a zip may have been before members were appended to it in place.
//!
//! Such an append writes the new members over the central directory, and then that directory again with
//! their headers behind the old ones. So the old directory is the front of the new one, and only the end
//! records have to be made anew.

use std::ops::Range;

use super::central_directory::CentralDirectory;
use super::eocd::EndOfCentralDirectory;
use crate::base::bytes::Put;
use crate::base::error::Result;
use crate::source::Source;

/// The length of the end of central directory record without its comment (4.3.16).
const EOCD_LEN: u64 = 22;
/// The length of the Zip64 end record and its locator (4.3.14, 4.3.15).
const ZIP64_RECORDS_LEN: u64 = 56 + 20;
/// The usual values of "version made by" in a Zip64 end record: 4.5 on no system, and 3.0 and 4.5 on Unix.
const ZIP64_MAKERS: [u16; 3] = [45, 0x031e, 0x032d];

/// A zip as it may have been: the first `kept` bytes of the present file, the bytes at `central_directory`
/// in that file, and `end_records`.
pub struct EarlierZip {
    pub kept: u64,
    pub central_directory: Range<u64>,
    pub end_records: Vec<u8>,
}

/// Where the central directory starts, if `source` is a zip with nothing before or behind it.
pub fn central_directory_start(source: &Source) -> Result<Option<u64>> {
    if source.bytes_up_to(0, 4)? != b"PK\x03\x04" {
        return Ok(None);
    }
    let is_whole_file = |eocd: &EndOfCentralDirectory| eocd.shift == 0 && eocd.comment.end == source.len();
    Ok(EndOfCentralDirectory::find(source)?.filter(is_whole_file).map(|eocd| eocd.central_directory.start))
}

/// The zips of `old_len` bytes from which an append may have made `source`. The caller has to check them.
pub fn before_append(source: &Source, old_len: u64) -> Result<Vec<EarlierZip>> {
    let Some(eocd) = EndOfCentralDirectory::find(source)? else { return Ok(Vec::new()) };
    let comment = source.bytes(eocd.comment.start, eocd.comment.end - eocd.comment.start)?;
    let mut directory = CentralDirectory::of(source, &eocd, None);
    let first_offset = directory.next_offset();
    let mut candidates = Vec::new();
    for count in 0.. {
        let size = directory.next_offset() - first_offset;
        let Some(header) = directory.next_header()? else { break };
        // If this is the first appended member, the old directory started where the member does.
        let kept = eocd.position_of(&header.sizes_and_offset(), source);
        let Some(end_len) = old_len.checked_sub(kept.saturating_add(size)) else { continue };
        let Some(offset) = eocd.shift.checked_neg().and_then(|back| kept.checked_add_signed(back)) else {
            continue;
        };
        let start = eocd.central_directory.start;
        for end_records in (EndFields { count, size, offset }).encodings(end_len, &comment) {
            candidates.push(EarlierZip { kept, central_directory: start..start + size, end_records });
        }
    }
    Ok(candidates)
}

/// What the end records say of the central directory.
struct EndFields {
    count: u64,
    size: u64,
    offset: u64,
}

impl EndFields {
    /// The ways in which programs write these fields in `len` bytes. Some drop the `comment` when they append,
    /// and that cannot be undone.
    fn encodings(&self, len: u64, comment: &[u8]) -> Vec<Vec<u8>> {
        let plain_len = EOCD_LEN + comment.len() as u64;
        if len == plain_len {
            return vec![self.eocd(self.offset, comment)];
        }
        if len != plain_len + ZIP64_RECORDS_LEN {
            return Vec::new();
        }
        // A writer that is told to use Zip64 may leave out an offset that would have fitted.
        let offsets = [self.offset, u64::MAX];
        let with_maker =
            |maker| offsets.map(|offset| [self.zip64_records(maker), self.eocd(offset, comment)].concat());
        ZIP64_MAKERS.into_iter().flat_map(with_maker).collect()
    }

    fn eocd(&self, offset: u64, comment: &[u8]) -> Vec<u8> {
        let count = u16::try_from(self.count).unwrap_or(u16::MAX);
        let narrow = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
        let mut bytes = Vec::new();
        bytes.put(b"PK\x05\x06").put_u16(0).put_u16(0).put_u16(count).put_u16(count);
        bytes.put_u32(narrow(self.size)).put_u32(narrow(offset)).put_u16(comment.len() as u16).put(comment);
        bytes
    }

    fn zip64_records(&self, maker: u16) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put(b"PK\x06\x06").put_u64(44).put_u16(maker).put_u16(45).put_u32(0).put_u32(0);
        bytes.put_u64(self.count).put_u64(self.count).put_u64(self.size).put_u64(self.offset);
        bytes.put(b"PK\x06\x07").put_u32(0).put_u64(self.offset.saturating_add(self.size)).put_u32(1);
        bytes
    }
}
