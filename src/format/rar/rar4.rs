//! The headers of RAR 1.5 to 4, after RARLAB's `technote.txt`.

use jiff::tz::TimeZone;

use super::header::{FileHeader, Header, HeaderKind, MainHeader, bad_checksum};
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::codec::cipher::rar::Cipher;
use crate::codec::rar::{Checksum, Member, Method, Sum};
use crate::format::dos::{self, NameForm};
use crate::format::{Data, Entry, Kind, Metadata};

pub const SIGNATURE: &[u8] = b"Rar!\x1a\x07\0";
/// `HEAD_CRC`, `HEAD_TYPE`, `HEAD_FLAGS` and `HEAD_SIZE`.
pub const MIN_HEADER_LEN: usize = 7;
/// The length of a file header with a name of one byte.
pub const MIN_FILE_HEADER_LEN: u64 = 33;
/// The length of an end header with a CRC of the data, the volume's number and the space for recovery.
const MAX_END_HEADER_LEN: usize = 20;
/// The length of a main header without its comment.
const MAIN_HEADER_LEN: usize = 13;

// `HEAD_TYPE`.
const MAIN: u8 = 0x73;
const FILE: u8 = 0x74;
const OLD_COMMENT: u8 = 0x75;
const OLD_SIGNATURE: u8 = 0x79;
const SERVICE: u8 = 0x7a;
const END: u8 = 0x7b;

// `HEAD_FLAGS` of any header.
const HAS_DATA: u16 = 0x8000;
// Of the main header.
const IS_VOLUME: u16 = 0x0001;
const IS_SOLID_ARCHIVE: u16 = 0x0008;
const HAS_NEW_NAMES: u16 = 0x0010;
const HAS_ENCRYPTED_HEADERS: u16 = 0x0080;
// Of a file header.
const IS_SPLIT_BEFORE: u16 = 0x0001;
const IS_SPLIT_AFTER: u16 = 0x0002;
const IS_ENCRYPTED: u16 = 0x0004;
const HAS_COMMENT: u16 = 0x0008;
const IS_SOLID: u16 = 0x0010;
/// All three bits of the dictionary's size.
const IS_DIRECTORY: u16 = 0x00e0;
const HAS_LARGE_SIZES: u16 = 0x0100;
const HAS_UNICODE_NAME: u16 = 0x0200;
const HAS_SALT: u16 = 0x0400;
const HAS_EXTENDED_TIMES: u16 = 0x1000;
// Of the end header.
const HAS_NEXT_VOLUME: u16 = 0x0001;
/// Its last bytes are zeros in a volume that was rebuilt from recovery volumes, whatever its CRC says.
const HAS_RECOVERY_SPACE: u16 = 0x0004;

/// The values of `HOST_OS` whose attributes are an `st_mode`: Unix and BeOS.
const UNIX_HOSTS: [u8; 2] = [3, 5];
const DOS_DIRECTORY: u32 = 0x10;
const STORE: u8 = 0x30;

/// The length of the header that `start` begins.
pub fn header_len(start: &[u8]) -> Result<usize> {
    match Bytes(start.get(5..).unwrap_or_default()).u16()?.into() {
        ..MIN_HEADER_LEN => Err(Error::damaged("a header has an impossible size")),
        len => Ok(len),
    }
}

/// Parses a whole header. Its times are in `zone`.
pub fn parse(header: &[u8], zone: &TimeZone) -> Result<Header> {
    let mut fields = Bytes(header);
    let (crc, header_type, flags, _) = (fields.u16()?, fields.u8()?, fields.u16()?, fields.u16()?);
    let covers = |len: usize| header.get(2..len).is_some_and(|bytes| crc32fast::hash(bytes) as u16 == crc);
    let mut is_sound = covers(header.len());
    let mut data_size = if flags & HAS_DATA == 0 { 0 } else { Bytes(fields.0).u32()?.into() };
    let kind = match header_type {
        MAIN => {
            // Before RAR 3 a comment is part of the header, but not of its CRC.
            is_sound |= covers(MAIN_HEADER_LEN);
            HeaderKind::Main(MainHeader {
                is_volume: Some(flags & IS_VOLUME != 0),
                // There is a flag for the first volume, but RAR 3.00 sets it in all.
                volume_number: None,
                has_old_names: flags & HAS_NEW_NAMES == 0,
                is_solid: flags & IS_SOLID_ARCHIVE != 0,
                hides_names: flags & HAS_ENCRYPTED_HEADERS != 0,
            })
        }
        FILE | SERVICE => {
            let file = file_header(&mut fields, flags, zone)?;
            is_sound |= flags & HAS_COMMENT != 0 && covers(header.len() - fields.len());
            data_size = file.member.packed_size;
            if header_type == FILE { HeaderKind::File(Box::new(file)) } else { HeaderKind::Other }
        }
        END => {
            is_sound |= flags & HAS_RECOVERY_SPACE != 0 && header.len() <= MAX_END_HEADER_LEN;
            HeaderKind::End { has_next_volume: flags & HAS_NEXT_VOLUME != 0 }
        }
        _ => {
            // What the CRC of these covers differs with the type and the writer.
            is_sound |= (OLD_COMMENT..=OLD_SIGNATURE).contains(&header_type) && !is_file_header(header, crc);
            HeaderKind::Other
        }
    };
    if is_sound { Ok(Header { kind, data_size }) } else { Err(bad_checksum()) }
}

/// Whether `crc` is what `header` would have with the type of a file, so that only its type is damaged.
fn is_file_header(header: &[u8], crc: u16) -> bool {
    crc32fast::hash(&[&[FILE], &header[3..]].concat()) as u16 == crc
}

/// Parses the fields from `PACK_SIZE` on, and leaves those of a comment.
fn file_header(fields: &mut Bytes<'_>, flags: u16, zone: &TimeZone) -> Result<FileHeader> {
    let has = |flag: u16| flags & flag == flag;
    let (mut packed_size, mut size) = (u64::from(fields.u32()?), u64::from(fields.u32()?));
    let (host, crc, dos_time) = (fields.u8()?, fields.u32()?, fields.u32()?);
    let (version, method, name_len, attributes) = (fields.u8()?, fields.u8()?, fields.u16()?, fields.u32()?);
    let mut unknown_size = u64::from(u32::MAX);
    if has(HAS_LARGE_SIZES) {
        packed_size |= u64::from(fields.u32()?) << 32;
        size |= u64::from(fields.u32()?) << 32;
        unknown_size = u64::MAX;
    }
    let (path, name_form) = name(fields.take(name_len)?, has(HAS_UNICODE_NAME));
    let salt = if has(HAS_SALT) { Some(fields.array()?) } else { None };

    let is_unix = UNIX_HOSTS.contains(&host);
    let kind = if has(IS_DIRECTORY) || (version < 20 && !is_unix && attributes & DOS_DIRECTORY != 0) {
        Kind::Directory
    } else if is_unix && attributes & libc::S_IFMT == libc::S_IFLNK {
        Kind::Symlink
    } else {
        Kind::File
    };
    let mode = if is_unix { Some(attributes & 0o7777) } else { dos::mode(attributes, &kind) };
    let mut metadata = Metadata { mode, modified: from_dos(dos_time, zone), ..Metadata::default() };
    if has(HAS_EXTENDED_TIMES) {
        // Times that are cut short are no reason to lose the member.
        let _ = extended_times(fields, &mut metadata, zone);
    }
    let method = match version {
        _ if method == STORE => Method::Store,
        15 => Method::Rar15,
        20 | 26 => Method::Rar20,
        29 | 36 => Method::Rar29,
        _ => Method::Unknown(version),
    };
    let cipher = has(IS_ENCRYPTED).then_some(match version {
        ..20 => Cipher::Rar15,
        20..29 => Cipher::Rar20,
        29.. => Cipher::Rar3 { salt },
    });
    let checksum = Some(Checksum { sum: Sum::Crc32(crc), keyed_by: None });
    Ok(FileHeader {
        entry: Entry { path, kind, metadata, data: Data::EMPTY },
        name_form,
        is_copy: false,
        member: Member { method, packed_size, size, cipher, checksum },
        has_size: size != unknown_size,
        is_solid: has(IS_SOLID),
        is_split_before: has(IS_SPLIT_BEFORE),
        is_split_after: has(IS_SPLIT_AFTER),
        parts: Vec::new(),
        is_whole: true,
    })
}

fn from_dos(packed: u32, zone: &TimeZone) -> Option<Timestamp> {
    Timestamp::from_dos((packed >> 16) as u16, packed as u16, zone)
}

/// Reads `EXT_TIME`: four bits for each time, then its DOS time, and up to three high bytes of its fraction.
fn extended_times(fields: &mut Bytes<'_>, metadata: &mut Metadata, zone: &TimeZone) -> Result<()> {
    const IS_PRESENT: u16 = 8;
    const IS_ODD_SECOND: u16 = 4;
    let all_flags = fields.u16()?;
    let times = [&mut metadata.modified, &mut metadata.created, &mut metadata.accessed];
    for (index, time) in times.into_iter().enumerate() {
        let flags = all_flags >> (12 - 4 * index);
        if flags & IS_PRESENT == 0 {
            continue;
        }
        let even = if index == 0 { *time } else { from_dos(fields.u32()?, zone) };
        let ticks = fields.take(flags & 3)?.iter().fold(0, |ticks, byte| ticks >> 8 | u32::from(*byte) << 16);
        *time = even
            .map(|even| Timestamp::new(even.seconds() + i64::from(flags & IS_ODD_SECOND != 0), ticks * 100));
    }
    Ok(())
}

/// Reads `FILE_NAME`. A Unicode name is either UTF-8, or a legacy name, a zero and a packed UTF-16 one.
fn name(stored: &[u8], is_unicode: bool) -> (Vec<u8>, NameForm) {
    let Some(zero) = stored.iter().position(|byte| *byte == 0) else {
        let is_utf8 = is_unicode && str::from_utf8(stored).is_ok();
        return (stored.into(), if is_utf8 { NameForm::Unicode } else { NameForm::Legacy });
    };
    let legacy = &stored[..zero];
    match unpack_utf16(Bytes(&stored[zero + 1..]), legacy) {
        Some(name) if is_unicode && !name.is_empty() => (name.into_bytes(), NameForm::Unicode),
        _ => (legacy.into(), NameForm::Legacy),
    }
}

/// Unpacks a UTF-16 name: the commonest high byte, then groups of four codes behind a byte with their kinds.
fn unpack_utf16(mut packed: Bytes<'_>, legacy: &[u8]) -> Option<String> {
    let common = packed.u8().ok()?;
    let mut units: Vec<u16> = Vec::new();
    while let Ok(kinds) = packed.u8() {
        for shift in [6, 4, 2, 0] {
            let Ok(first) = packed.u8() else { break };
            match kinds >> shift & 3 {
                0 => units.push(first.into()),
                1 => units.push(u16::from_le_bytes([first, common])),
                2 => units.push(u16::from_le_bytes([first, packed.u8().ok()?])),
                // A run of the legacy name's bytes, as they are or moved into the commonest page.
                _ => {
                    let (offset, high) = if first & 0x80 == 0 { (0, 0) } else { (packed.u8().ok()?, common) };
                    let run = legacy.iter().skip(units.len()).take(usize::from(first & 0x7f) + 2);
                    units.extend(run.map(|byte| u16::from_le_bytes([byte.wrapping_add(offset), high])));
                }
            }
        }
    }
    String::from_utf16(units.split(|unit| *unit == 0).next()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packed_name_has_four_kinds_of_code() {
        // A run as it is, a byte, a byte of the commonest page, a whole unit, and a run in that page.
        let stored = b"ab???\xa0\xa1\0\x04\xc6\x00\xe9\x36\xac\x20\xc0\x80\x90";
        assert!(name(stored, true) == ("abéж€аб".into(), NameForm::Unicode));
        assert!(name(&stored[..stored.len() - 1], true) == (stored[..7].into(), NameForm::Legacy));
    }
}
