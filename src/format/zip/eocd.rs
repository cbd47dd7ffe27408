//! The end of central directory record, or EOCD (APPNOTE 4.3.16), with its Zip64 form (4.3.14) and the
//! locator of that (4.3.15). Together these are the "end records".
//!
//! Anything may stand before and behind an archive, and its offsets may or may not count what is before
//! it. So the tail of the file is searched for the signature, and a record is believed only if a central
//! directory is where it says.

use std::ops::Range;

use super::central_directory::CentralDirectory;
use super::header::{
    CentralDirectoryHeader, IN_ZIP64, LocalFileHeader, SizesAndOffset, ZIP64_VERSION, narrowed,
};
use super::scan::{LocalHeaderScanner, first_local_header};
use super::wraparound::WRAP;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::source::Source;

const SIGNATURE: [u8; 4] = *b"PK\x05\x06";
const ZIP64_SIGNATURE: [u8; 4] = *b"PK\x06\x06";
const ZIP64_LOCATOR_SIGNATURE: [u8; 4] = *b"PK\x06\x07";
/// The length of the record without its comment.
const EOCD_LEN: u64 = 22;
/// The length of the Zip64 record without its extensible data sector.
const ZIP64_EOCD_LEN: u64 = 56;
/// The part of a Zip64 end record that its own size field does not count.
const ZIP64_UNCOUNTED_LEN: u64 = 12;
const ZIP64_LOCATOR_LEN: u64 = 20;

/// How far from the end of the file to search: first as far as the longest comment reaches, and then far
/// enough to get past padding.
const SEARCH_DISTANCES: [u64; 2] = [EOCD_LEN + u16::MAX as u64, 8 << 20];

/// The fields of an end of central directory record or its Zip64 form, not yet checked against the file.
struct EocdRecord {
    /// Where the first of the end records starts.
    start: u64,
    /// "Number of this disk" (4.4.19), which is the last one. A disk is a volume of a split archive.
    disk_number: u32,
    /// The disk on which the central directory starts (4.4.20).
    central_directory_disk: u32,
    /// The total number of entries (4.4.22).
    count: u64,
    central_directory_size: u64,
    /// Where the central directory starts within its disk (4.4.24).
    central_directory_offset: u64,
    /// The positions of the extensible data sector (4.4.27), if this is a Zip64 record.
    zip64_extensible_data: Option<Range<u64>>,
    /// The positions of the archive's comment (4.4.26).
    comment: Range<u64>,
}

impl EocdRecord {
    /// Parses the record at `position`, or the Zip64 record before it if there is one. `record` is the
    /// rest of the file from `position` on.
    fn parse(source: &Source, position: u64, record: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(record);
        bytes.take(SIGNATURE.len())?;
        let (disk_number, central_directory_disk, _entries_on_disk) =
            (bytes.u16()?, bytes.u16()?, bytes.u16()?);
        let eocd = Self {
            start: position,
            disk_number: disk_number.into(),
            central_directory_disk: central_directory_disk.into(),
            count: bytes.u16()?.into(),
            central_directory_size: bytes.u32()?.into(),
            central_directory_offset: bytes.u32()?.into(),
            zip64_extensible_data: None,
            comment: position + EOCD_LEN..source.len().min(position + EOCD_LEN + u64::from(bytes.u16()?)),
        };
        Ok(eocd.zip64_record(source)?.unwrap_or(eocd))
    }

    /// The Zip64 record in front of this one, if there is one.
    fn zip64_record(&self, source: &Source) -> Result<Option<Self>> {
        let Some(locator_start) = self.start.checked_sub(ZIP64_LOCATOR_LEN) else { return Ok(None) };
        let locator = source.bytes(locator_start, ZIP64_LOCATOR_LEN)?;
        let mut locator = Bytes(&locator);
        if locator.array()? != ZIP64_LOCATOR_SIGNATURE {
            return Ok(None);
        }
        let (volume, offset) = (locator.u32()?, locator.u64()?);
        let stated = source.volume_start(volume as usize).and_then(|start| start.checked_add(offset));
        for start in stated.into_iter().chain(locator_start.checked_sub(ZIP64_EOCD_LEN)) {
            let Some(room) = locator_start.checked_sub(start.saturating_add(ZIP64_EOCD_LEN)) else {
                continue;
            };
            let record = source.bytes(start, ZIP64_EOCD_LEN)?;
            let mut bytes = Bytes(&record);
            if bytes.array()? != ZIP64_SIGNATURE {
                continue;
            }
            let extensible_data = bytes.u64()?.saturating_sub(ZIP64_EOCD_LEN - ZIP64_UNCOUNTED_LEN).min(room);
            let (_versions, disk_number, central_directory_disk) = (bytes.u32()?, bytes.u32()?, bytes.u32()?);
            let _entries_on_disk = bytes.u64()?;
            return Ok(Some(Self {
                start,
                disk_number,
                central_directory_disk,
                count: bytes.u64()?,
                central_directory_size: bytes.u64()?,
                central_directory_offset: bytes.u64()?,
                zip64_extensible_data: Some(start + ZIP64_EOCD_LEN..start + ZIP64_EOCD_LEN + extensible_data),
                comment: self.comment.clone(),
            }));
        }
        Ok(None)
    }

    /// Finds the central directory: just before this record, or else where this record says.
    fn locate(self, source: &Source) -> Result<Option<EndOfCentralDirectory>> {
        let volume_start = source.volume_start(self.central_directory_disk as usize);
        let stated = volume_start.and_then(|start| start.checked_add(self.central_directory_offset));
        let latest = self.start.checked_sub(self.central_directory_size);
        let (Some(stated), Some(latest)) = (stated, latest) else { return Ok(None) };
        // With -fd -fz, Info-ZIP points to Zip64 records that it then does not write.
        let is_lost =
            self.zip64_extensible_data.is_none() && self.central_directory_offset == u64::from(IN_ZIP64);
        let stated = if is_lost { latest } else { stated };
        for start in [latest, stated.min(latest)] {
            let is_there = match self.central_directory_size {
                0 => self.count == 0 && stated <= start,
                _ => source.bytes(start, 4)? == CentralDirectoryHeader::SIGNATURE,
            };
            if is_there && let Some(shift) = start.checked_signed_diff(stated) {
                let eocd = EndOfCentralDirectory {
                    may_wrap: self.zip64_extensible_data.is_none() && self.disk_number == 0 && start >= WRAP,
                    has_wrapped: false,
                    central_directory: start..start + self.central_directory_size,
                    shift,
                    count: self.count,
                    zip64_extensible_data: self.zip64_extensible_data,
                    comment: self.comment,
                };
                return eocd.correct_wrapped_offset(source).map(Some);
            }
        }
        Ok(None)
    }
}

/// Everything within `distance` of the end of the file that parses as an end record, the last first.
fn candidates(source: &Source, distance: u64) -> Result<impl Iterator<Item = Result<EocdRecord>>> {
    let start = source.len().saturating_sub(distance);
    let tail = source.bytes_up_to(start, distance)?;
    let fits = |at: &usize| at + EOCD_LEN as usize <= tail.len();
    let places: Vec<usize> = memchr::memmem::find_iter(&tail, &SIGNATURE).filter(fits).collect();
    Ok(places.into_iter().rev().map(move |at| EocdRecord::parse(source, start + at as u64, &tail[at..])))
}

/// How many volumes come before `source`, if it is the last one of a split archive.
pub fn volumes_before(source: &Source) -> Result<u32> {
    // Padding behind a whole archive may hold anything, a record's signature included.
    if EndOfCentralDirectory::find(source)?.is_some_and(|eocd| eocd.comment.end < source.len()) {
        return Ok(0);
    }
    for record in candidates(source, SEARCH_DISTANCES[0])? {
        let record = record?;
        if record.comment.end == source.len() && record.central_directory_disk <= record.disk_number {
            return Ok(record.disk_number);
        }
    }
    Ok(0)
}

/// The end records, checked against the file. Ranges are positions in the source.
pub struct EndOfCentralDirectory {
    /// The positions of the central directory.
    pub central_directory: Range<u64>,
    /// What to add to the archive's offsets: the length of a stub that they do not count.
    pub shift: i64,
    /// Whether the members may lie further apart than their offsets of 32 bits can say.
    pub may_wrap: bool,
    /// Whether the central directory's own offset has wrapped around.
    pub has_wrapped: bool,
    /// The stated number of entries. Writers that know no Zip64 let it wrap around.
    pub count: u64,
    /// The extensible data sector, usually empty, if there are Zip64 end records.
    zip64_extensible_data: Option<Range<u64>>,
    /// The positions of the archive's comment. Whatever follows it is no part of the archive.
    pub comment: Range<u64>,
}

impl EndOfCentralDirectory {
    /// Finds the archive's end records. `None` if none leads to a central directory, or if they belong to
    /// a zip stored inside this one.
    pub fn find(source: &Source) -> Result<Option<Self>> {
        let mut found: Option<Self> = None;
        for distance in SEARCH_DISTANCES {
            for record in candidates(source, distance)? {
                let record = record?;
                // An earlier record wins only if the later one is part of its comment.
                if found.as_ref().is_none_or(|later| later.comment.end <= record.comment.end) {
                    found = record.locate(source)?.or(found);
                }
            }
            if found.is_some() {
                break;
            }
        }
        match found {
            Some(eocd) if eocd.belongs_to_nested_zip(source)? => Ok(None),
            found => Ok(found),
        }
    }

    /// Stands in for the records of an archive that has none, and whose members end at `position`.
    pub fn missing(position: u64) -> Self {
        Self {
            central_directory: position..position,
            shift: 0,
            may_wrap: false,
            has_wrapped: false,
            count: 0,
            zip64_extensible_data: None,
            comment: position..position,
        }
    }

    pub fn is_zip64(&self) -> bool {
        self.zip64_extensible_data.is_some()
    }

    /// Corrects `shift` if the central directory's offset has wrapped around. That looks like a stub of 4
    /// GiB, but no member is behind such a stub.
    fn correct_wrapped_offset(self, source: &Source) -> Result<Self> {
        if !self.may_wrap || self.shift < WRAP as i64 {
            return Ok(self);
        }
        let Ok(Some(first)) = CentralDirectory::new(source, &self.central_directory).next_header() else {
            return Ok(self);
        };
        let local =
            LocalFileHeader::read_if_there(source, self.position_of(&first.sizes_and_offset(), source))?;
        if local.is_some_and(|LocalFileHeader(local)| local.name == first.common.name) {
            return Ok(self);
        }
        Ok(Self { shift: self.shift % WRAP as i64, has_wrapped: true, ..self })
    }

    /// Where a member's local header is in `source`. `u64::MAX` stands for nowhere.
    pub fn position_of(&self, sizes_and_offset: &SizesAndOffset, source: &Source) -> u64 {
        // Some writers put nonsense into the volume numbers of an archive that is not split.
        let volume = if source.volume_start(1).is_none() { 0 } else { sizes_and_offset.disk_number_start };
        let start =
            source.volume_start(volume as usize).and_then(|start| start.checked_add(sizes_and_offset.offset));
        start.and_then(|start| start.checked_add_signed(self.shift)).unwrap_or(u64::MAX)
    }

    /// Whether this is a zip stored inside another, which is cut short and so has no end of its own.
    fn belongs_to_nested_zip(&self, source: &Source) -> Result<bool> {
        if self.shift <= 0 {
            return Ok(false);
        }
        let start = self.shift as u64;
        let Some(first) = first_local_header(source)?.filter(|first| *first < start) else {
            return Ok(false);
        };
        let mut scanner = LocalHeaderScanner::new(source, first);
        while scanner.position < start
            && let Some(member) = scanner.next_member()?
        {
            if member.data.start <= start && self.comment.end <= member.data.end {
                return Ok(true);
            }
        }
        // Behind damage there is no telling where members lie, but the outer archive would end the file.
        let is_lost = scanner.position < start && !scanner.is_at_central_directory()?;
        Ok(first == 0 && is_lost && self.comment.end < source.len())
    }

    /// Encodes the end records for a new central directory of `count` entries, whose range is given in
    /// the archive's offsets. An archive that had Zip64 records keeps them.
    pub fn to_bytes(
        &self,
        source: &Source,
        central_directory: Range<u64>,
        count: u64,
        comment: &[u8],
    ) -> Result<Vec<u8>> {
        let size = central_directory.end - central_directory.start;
        let needs_zip64 = count >= u16::MAX.into() || narrowed(size.max(central_directory.start)) == IN_ZIP64;
        let mut out = Vec::new();
        if let Some(extensible_data) = self.zip64_extensible_data.clone().or(needs_zip64.then_some(0..0)) {
            let extensible_data =
                source.bytes(extensible_data.start, extensible_data.end - extensible_data.start)?;
            out.put(&ZIP64_SIGNATURE)
                .put_u64(ZIP64_EOCD_LEN - ZIP64_UNCOUNTED_LEN + extensible_data.len() as u64);
            out.put_u16(ZIP64_VERSION).put_u16(ZIP64_VERSION).put_u32(0).put_u32(0);
            out.put_u64(count)
                .put_u64(count)
                .put_u64(size)
                .put_u64(central_directory.start)
                .put(&extensible_data);
            out.put(&ZIP64_LOCATOR_SIGNATURE).put_u32(0).put_u64(central_directory.end).put_u32(1);
        }
        let count = count.try_into().unwrap_or(u16::MAX);
        out.put(&SIGNATURE).put_u16(0).put_u16(0).put_u16(count).put_u16(count);
        out.put_u32(narrowed(size)).put_u32(narrowed(central_directory.start));
        out.put_u16(comment.len() as u16).put(comment);
        Ok(out)
    }
}

/// The bytes of an archive with no members.
pub fn empty() -> Vec<u8> {
    let mut record = SIGNATURE.to_vec();
    record.resize(EOCD_LEN as usize, 0);
    record
}
