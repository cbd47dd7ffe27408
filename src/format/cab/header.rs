//! The records at the start of a cabinet: `CFHEADER`, `CFFOLDER` and `CFFILE` (MS-CAB 2.1 to 2.3).

use std::ops::Range;

use jiff::tz::TimeZone;

use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::codec::cab::Extent;
use crate::format::dos::{self, NameForm};
use crate::format::{Data, Entry, Kind, Metadata, signature};
use crate::source::Source;

const MAGIC: &[u8] = b"MSCF";
/// `versionMinor` and `versionMajor`.
const VERSION: &[u8] = b"\x03\x01";
const VERSION_OFFSET: usize = 24;
/// The lengths of the fields that every header, folder and file has.
pub const HEADER_LEN: u64 = 36;
const FOLDER_LEN: u64 = 8;
const FILE_LEN: u64 = 16;
/// The most bytes of a name, with its terminator.
const MAX_NAME_LEN: u64 = 257;

// The header's flags.
const HAS_PREVIOUS: u16 = 0x1;
const HAS_NEXT: u16 = 0x2;
const HAS_RESERVE: u16 = 0x4;
// The values of `iFolder` for a file that is in several cabinets.
const FROM_PREVIOUS: u16 = 0xfffd;
const TO_NEXT: u16 = 0xfffe;
const FROM_PREVIOUS_TO_NEXT: u16 = 0xffff;
// A file's attributes, besides those of DOS.
const IS_EXECUTABLE: u16 = 0x40;
const HAS_UTF8_NAME: u16 = 0x80;

/// A `CFHEADER`. Offsets are those of the source.
pub struct Header {
    /// Where the cabinet lies. It ends past the source if it is cut short.
    pub range: Range<u64>,
    pub set_id: u16,
    /// Its place in the set, from 0.
    pub index: u16,
    /// The file names of its neighbours in the set.
    pub previous: Option<Vec<u8>>,
    pub next: Option<Vec<u8>>,
    /// Whether it has reserved bytes. In a signed cabinet they point to the signature, which follows it.
    pub has_reserve: bool,
    folders_start: u64,
    folder_count: u16,
    folder_reserve_len: u8,
    files_start: u64,
    file_count: u16,
    data_reserve_len: u8,
}

/// A `CFFOLDER`.
pub struct FolderRecord {
    pub compression: u16,
    pub extent: Extent,
}

/// A `CFFILE`.
pub struct FileRecord {
    /// Its path is still the stored name, and its data is empty.
    pub entry: Entry,
    pub name_form: NameForm,
    /// The index of its folder in this cabinet.
    pub folder: usize,
    /// Where its bytes lie in the folder.
    pub offsets: Range<u64>,
    /// Whether the previous cabinet has a part of it, and lists it too.
    pub is_from_previous: bool,
    pub goes_to_next: bool,
}

/// Whether `head` starts with the signature, and has either the usual version or a first reserved field of zero.
pub fn probe(head: &[u8]) -> bool {
    matches!(head.strip_prefix(MAGIC), Some([0, 0, 0, 0, ..]))
        || (head.starts_with(MAGIC)
            && head.get(VERSION_OFFSET..).is_some_and(|rest| rest.starts_with(VERSION)))
}

impl Header {
    /// Reads the header at `start`.
    pub fn read(source: &Source, start: u64) -> Result<Self> {
        let head = source.bytes_up_to(start, HEADER_LEN + 4)?;
        let mut fields = Bytes(&head);
        let (_, size) = (fields.take(8)?, u64::from(fields.u32()?));
        let (_, files_offset) = (fields.take(4)?, u64::from(fields.u32()?));
        let (_, folder_count, file_count) = (fields.take(6)?, fields.u16()?, fields.u16()?);
        let (flags, set_id, index) = (fields.u16()?, fields.u16()?, fields.u16()?);
        let (reserve_len, folder_reserve_len, data_reserve_len) =
            if flags & HAS_RESERVE == 0 { (0, 0, 0) } else { (fields.u16()?, fields.u8()?, fields.u8()?) };

        let names_start = start + (head.len() - fields.len()) as u64 + u64::from(reserve_len);
        let names = source.bytes_up_to(names_start, 4 * MAX_NAME_LEN)?;
        let mut fields = Bytes(&names);
        let mut neighbour = |flag: u16| -> Result<Option<Vec<u8>>> {
            if flags & flag == 0 {
                return Ok(None);
            }
            let (cabinet, _disk) = (string(&mut fields)?, string(&mut fields)?);
            Ok(Some(cabinet.into()))
        };
        let (previous, next) = (neighbour(HAS_PREVIOUS)?, neighbour(HAS_NEXT)?);
        let folders_start = names_start + (names.len() - fields.len()) as u64;
        let folders_end =
            folders_start + u64::from(folder_count) * (FOLDER_LEN + u64::from(folder_reserve_len));
        if !probe(&head) || start + files_offset < folders_end || files_offset > size {
            return Err(Error::damaged("the cabinet's header is damaged"));
        }
        Ok(Self {
            range: start..start + size,
            set_id,
            index,
            previous,
            next,
            has_reserve: reserve_len > 0,
            folders_start,
            folder_count,
            folder_reserve_len,
            files_start: start + files_offset,
            file_count,
            data_reserve_len,
        })
    }

    /// The header at `start`, if a sound one is there.
    pub fn at(source: &Source, start: u64) -> Result<Option<Self>> {
        match Self::read(source, start) {
            Err(error) if error.is_damage() => Ok(None),
            read => read.map(Some),
        }
    }

    /// The first sound header from `start` on.
    pub fn search(source: &Source, start: u64) -> Result<Option<Self>> {
        signature::search(source, start, MAGIC, |start| Self::read(source, start))
    }

    /// Reads the folders, whose data ends by `limit`.
    pub fn folders(&self, source: &Source, limit: u64) -> Result<Vec<FolderRecord>> {
        let record_len = FOLDER_LEN + u64::from(self.folder_reserve_len);
        let table = source.bytes(self.folders_start, u64::from(self.folder_count) * record_len)?;
        let parse = |mut fields: Bytes<'_>| {
            let (start, count) = (self.range.start + u64::from(fields.u32()?), fields.u16()?);
            let extent = Extent { start, limit, count, reserve_len: self.data_reserve_len };
            Ok(FolderRecord { compression: fields.u16()?, extent })
        };
        table.chunks(record_len as usize).map(Bytes).map(parse).collect()
    }

    /// Appends the files to `files`, up to the first that is damaged. `folders` are the cabinet's own.
    pub fn files(
        &self,
        source: &Source,
        folders: &[FolderRecord],
        files: &mut Vec<FileRecord>,
    ) -> Result<()> {
        // Nothing states the table's length, but it ends where data starts.
        let extents = folders.iter().map(|folder| folder.extent).filter(|extent| extent.count > 0);
        let behind =
            extents.map(|extent| extent.start.min(extent.limit)).filter(|start| *start > self.files_start);
        let room = behind.fold(self.range.end, u64::min) - self.files_start;
        let table = source.bytes_up_to(
            self.files_start,
            room.min(u64::from(self.file_count) * (FILE_LEN + MAX_NAME_LEN)),
        )?;
        let (mut fields, zone) = (Bytes(&table), TimeZone::system());
        for _ in 0..self.file_count {
            files.push(self.file(&mut fields, &zone)?);
        }
        Ok(())
    }

    fn file(&self, fields: &mut Bytes<'_>, zone: &TimeZone) -> Result<FileRecord> {
        // Zeros would pass for an empty file in the first folder.
        let is_blank = fields.0.iter().take(FILE_LEN as usize).all(|byte| *byte == 0);
        let (size, offset, stored_folder) =
            (u64::from(fields.u32()?), u64::from(fields.u32()?), fields.u16()?);
        let (date, time, attributes, name) = (fields.u16()?, fields.u16()?, fields.u16()?, string(fields)?);
        if is_blank || name.is_empty() {
            return Err(Error::damaged("a file's record is blank or has no name"));
        }
        let folder = match stored_folder {
            FROM_PREVIOUS | FROM_PREVIOUS_TO_NEXT => 0,
            TO_NEXT => self.folder_count.saturating_sub(1),
            index => index,
        };
        if folder >= self.folder_count {
            return Err(Error::damaged("a file is in a folder that the cabinet lacks"));
        }
        let mut mode = dos::mode(attributes.into(), &Kind::File);
        if attributes & IS_EXECUTABLE != 0 {
            mode = Some(mode.unwrap_or(0o644) | 0o111);
        }
        let metadata =
            Metadata { mode, modified: Timestamp::from_dos(date, time, zone), ..Metadata::default() };
        let is_utf8 = attributes & HAS_UTF8_NAME != 0 && str::from_utf8(name).is_ok();
        Ok(FileRecord {
            entry: Entry { path: name.into(), kind: Kind::File, metadata, data: Data::EMPTY },
            name_form: if is_utf8 { NameForm::Unicode } else { NameForm::Legacy },
            folder: folder.into(),
            offsets: offset..offset + size,
            is_from_previous: matches!(stored_folder, FROM_PREVIOUS | FROM_PREVIOUS_TO_NEXT),
            goes_to_next: matches!(stored_folder, TO_NEXT | FROM_PREVIOUS_TO_NEXT),
        })
    }
}

/// Consumes a string and the zero that ends it.
fn string<'a>(fields: &mut Bytes<'a>) -> Result<&'a [u8]> {
    let string = fields.take(fields.0.iter().position(|byte| *byte == 0).unwrap_or(fields.len()))?;
    fields.u8().map(|_| string)
}
