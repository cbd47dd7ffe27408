//! The headers of RAR 5 and later, after RARLAB's "RAR 5.0 archive format".

use sha2::{Digest, Sha256};

use super::header::{FileHeader, Header, HeaderKind, MainHeader, bad_checksum};
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::codec::cipher::rar::{Cipher, Rar5Kdf};
use crate::codec::rar::{Checksum, Member, Method, Sum};
use crate::format::dos::{self, NameForm};
use crate::format::{Data, Entry, Kind, Metadata};

pub const SIGNATURE: &[u8] = b"Rar!\x1a\x07\x01\0";
/// The most that the three bytes of a header's size can count.
const MAX_HEADER_SIZE: u64 = 2 << 20;

// Header types.
const MAIN: u64 = 1;
const FILE: u64 = 2;
const ENCRYPTION: u64 = 4;
const END: u64 = 5;

// Flags of any header.
const HAS_EXTRA_AREA: u64 = 0x01;
const HAS_DATA: u64 = 0x02;
const IS_SPLIT_BEFORE: u64 = 0x08;
const IS_SPLIT_AFTER: u64 = 0x10;
// Archive flags.
const IS_VOLUME: u64 = 0x01;
const HAS_VOLUME_NUMBER: u64 = 0x02;
const IS_SOLID_ARCHIVE: u64 = 0x04;
// End of archive flags.
const HAS_NEXT_VOLUME: u64 = 0x01;
// File flags.
const IS_DIRECTORY: u64 = 0x01;
const HAS_TIME: u64 = 0x02;
const HAS_CRC: u64 = 0x04;
const LACKS_SIZE: u64 = 0x08;
// Compression information.
const IS_SOLID: u64 = 0x40;
/// The dictionary's size is in the form of version 1, but the data is of version 0.
const IS_VERSION_0_DATA: u64 = 0x10_0000;
// Encryption flags.
const HAS_PASSWORD_CHECK: u64 = 0x01;
const HAS_KEYED_CHECKSUM: u64 = 0x02;

// Types of a file's extra records.
const ENCRYPTION_RECORD: u64 = 1;
const HASH_RECORD: u64 = 2;
const TIME_RECORD: u64 = 3;
const VERSION_RECORD: u64 = 4;
const REDIRECTION_RECORD: u64 = 5;
const OWNER_RECORD: u64 = 6;

const UNIX_HOST: u64 = 1;
const MIN_DICTIONARY_SIZE: u64 = 128 << 10;

/// The length of the header that `start` begins.
pub fn header_len(start: &[u8]) -> Result<usize> {
    let mut fields = Bytes(start);
    match fields.u32().and_then(|_| fields.varint())? {
        size @ 1..=MAX_HEADER_SIZE => Ok(start.len() - fields.len() + size as usize),
        _ => Err(Error::damaged("a header has an impossible size")),
    }
}

/// Parses a whole header.
pub fn parse(header: &[u8]) -> Result<Header> {
    let mut fields = Bytes(header);
    if fields.u32()? != crc32fast::hash(fields.0) {
        return Err(bad_checksum());
    }
    let (_, header_type, flags) = (fields.varint()?, fields.varint()?, fields.varint()?);
    let extra_size = if flags & HAS_EXTRA_AREA == 0 { 0 } else { fields.varint()? };
    let data_size = if flags & HAS_DATA == 0 { 0 } else { fields.varint()? };
    let mut own = Bytes(fields.take((fields.len() as u64).saturating_sub(extra_size))?);
    let kind = match header_type {
        MAIN => {
            let flags = own.varint()?;
            HeaderKind::Main(MainHeader {
                is_volume: Some(flags & IS_VOLUME != 0),
                volume_number: Some(if flags & HAS_VOLUME_NUMBER == 0 { 0 } else { own.varint()? }),
                is_solid: flags & IS_SOLID_ARCHIVE != 0,
                ..MainHeader::default()
            })
        }
        FILE => HeaderKind::File(Box::new(file_header(own, fields, flags, data_size)?)),
        ENCRYPTION => HeaderKind::Encryption(encryption::<0>(own)?.0),
        END => HeaderKind::End { has_next_volume: own.varint().unwrap_or(0) & HAS_NEXT_VOLUME != 0 },
        _ => HeaderKind::Other,
    };
    Ok(Header { kind, data_size })
}

/// Parses a file header's own `fields`, and the records of its `extra` area.
fn file_header(
    mut fields: Bytes<'_>,
    mut extra: Bytes<'_>,
    flags: u64,
    packed_size: u64,
) -> Result<FileHeader> {
    let (file_flags, size, attributes) = (fields.varint()?, fields.varint()?, fields.varint()? as u32);
    let mut optional = |flag: u64| (file_flags & flag != 0).then(|| fields.u32()).transpose();
    let modified = optional(HAS_TIME)?.map(|seconds| Timestamp::new(seconds.into(), 0));
    let mut sum = optional(HAS_CRC)?.map(Sum::Crc32);
    let (compression, is_unix) = (fields.varint()?, fields.varint()? == UNIX_HOST);
    let kind = if file_flags & IS_DIRECTORY == 0 { Kind::File } else { Kind::Directory };
    let metadata = Metadata { modified, ..Metadata::default() };
    let mut entry = Entry { path: name(fields.counted()?), kind, metadata, data: Data::EMPTY };

    let (mut cipher, mut keyed_by, mut is_copy) = (None, None, false);
    while let Ok(mut record) = extra.counted().map(Bytes) {
        match record.varint() {
            Ok(ENCRYPTION_RECORD) => {
                let (kdf, iv, flags) = encryption(record)?;
                cipher = Some(Cipher::Rar5 { kdf, iv });
                keyed_by = (flags & HAS_KEYED_CHECKSUM != 0).then_some(kdf);
            }
            Ok(REDIRECTION_RECORD) => is_copy = redirection(record, &mut entry)?,
            // The member can be read without the others, so one that is malformed is passed over.
            Ok(HASH_RECORD) if matches!(record.varint(), Ok(0)) => {
                sum = record.array().ok().map(Sum::Blake2sp).or(sum)
            }
            Ok(TIME_RECORD) => _ = times(record, &mut entry.metadata),
            Ok(OWNER_RECORD) => _ = owners(record, &mut entry.metadata),
            Ok(VERSION_RECORD) => {
                if let Ok(version @ 1..) = record.varint().and_then(|_flags| record.varint()) {
                    entry.path.extend(format!(";{version}").bytes());
                }
            }
            _ => {}
        }
    }
    entry.metadata.mode =
        if is_unix { Some(attributes & 0o7777) } else { dos::mode(attributes, &entry.kind) };
    // A link has the size of its target, but no data.
    let size = if entry.kind == Kind::File { size } else { 0 };
    let checksum = sum.map(|sum| Checksum { sum, keyed_by });
    Ok(FileHeader {
        entry,
        name_form: NameForm::Path,
        is_copy,
        member: Member { method: method(compression), packed_size, size, cipher, checksum },
        has_size: file_flags & LACKS_SIZE == 0,
        is_solid: compression & IS_SOLID != 0,
        is_split_before: flags & IS_SPLIT_BEFORE != 0,
        is_split_after: flags & IS_SPLIT_AFTER != 0,
        parts: Vec::new(),
        is_whole: true,
    })
}

/// Restores the bytes of a Unix name that was not UTF-8, which is stored in the private use area.
fn name(stored: &[u8]) -> Vec<u8> {
    rars::filename::decode_rar50(stored).into_owned()
}

/// Reads the compression information.
fn method(compression: u64) -> Method {
    let bits = |low: u32, count: u32| compression >> low & ((1 << count) - 1);
    match (bits(0, 6), bits(7, 3)) {
        (_, 0) => Method::Store,
        (0, _) => Method::Rar50 { version: 0, dictionary: MIN_DICTIONARY_SIZE << bits(10, 4) },
        (1, _) => Method::Rar50 {
            version: u8::from(compression & IS_VERSION_0_DATA == 0),
            dictionary: (MIN_DICTIONARY_SIZE << bits(10, 5)) / 32 * (32 + bits(15, 5)),
        },
        (version, _) => Method::Unknown(version as u8),
    }
}

/// Parses a file's encryption record, or the encryption header, which has no IV. The flags come last.
fn encryption<const IV_LEN: usize>(mut record: Bytes<'_>) -> Result<(Rar5Kdf, [u8; IV_LEN], u64)> {
    let (version, flags) = (record.varint()?, record.varint()?);
    if version != 0 {
        return Err(Error::unsupported(format!(
            "packfs does not know version {version} of RAR's encryption"
        )));
    }
    let (rounds_log2, salt, iv) = (record.u8()?, record.array()?, record.array()?);
    let mut password_check = None;
    if flags & HAS_PASSWORD_CHECK != 0 {
        let (check, checksum): ([u8; 8], [u8; 4]) = (record.array()?, record.array()?);
        // Up to version 5.21, RAR could leave it zero.
        password_check = (check != [0; 8] && Sha256::digest(check).starts_with(&checksum)).then_some(check);
    }
    Ok((Rar5Kdf { salt, rounds_log2, password_check }, iv, flags))
}

/// Makes `entry` the link that a file system redirection record describes. Returns whether it is a file copy.
fn redirection(mut record: Bytes<'_>, entry: &mut Entry) -> Result<bool> {
    const UNIX_SYMLINK: u64 = 1;
    const WINDOWS_SYMLINK: u64 = 2;
    const HARD_LINK: u64 = 4;
    const FILE_COPY: u64 = 5;
    let (link_type, _flags, mut target) = (record.varint()?, record.varint()?, name(record.counted()?));
    match link_type {
        UNIX_SYMLINK | WINDOWS_SYMLINK => {
            if link_type == WINDOWS_SYMLINK {
                dos::use_slashes(&mut target);
            }
            entry.kind = Kind::Symlink;
            entry.data = Data::Inline(target);
        }
        HARD_LINK | FILE_COPY => entry.kind = Kind::HardLink(target),
        // A junction stays an empty directory, as its target is a path on a Windows drive.
        _ => {}
    }
    Ok(link_type == FILE_COPY)
}

/// Reads a file time record: up to three times, as `FILETIME`s or in seconds, and then any nanoseconds.
fn times(mut record: Bytes<'_>, metadata: &mut Metadata) -> Result<()> {
    const IS_UNIX_TIME: u64 = 0x01;
    const HAS_NANOSECONDS: u64 = 0x10;
    let flags = record.varint()?;
    let all = [(0x02, &mut metadata.modified), (0x04, &mut metadata.created), (0x08, &mut metadata.accessed)];
    let mut stored = Vec::new();
    for (_, time) in all.into_iter().filter(|(flag, _)| flags & flag != 0) {
        stored.push(time.insert(match flags & IS_UNIX_TIME {
            0 => Timestamp::from_filetime(record.u64()?),
            _ => Timestamp::new(record.u32()?.into(), 0),
        }));
    }
    if flags & IS_UNIX_TIME != 0 && flags & HAS_NANOSECONDS != 0 {
        for time in stored {
            *time = Timestamp::new(time.seconds(), record.u32()?);
        }
    }
    Ok(())
}

/// Reads the numbers of a Unix owner record, which follow the names.
fn owners(mut record: Bytes<'_>, metadata: &mut Metadata) -> Result<()> {
    let flags = record.varint()?;
    for _name in [0x01, 0x02].into_iter().filter(|flag| flags & flag != 0) {
        record.counted()?;
    }
    for (flag, id) in [(0x04, &mut metadata.uid), (0x08, &mut metadata.gid)] {
        if flags & flag != 0 {
            *id = record.varint()?.try_into().ok();
        }
    }
    Ok(())
}
