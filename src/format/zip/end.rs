//! The records that end a zip and lead to its central directory (APPNOTE 4.3.14 to 4.3.16).
//!
//! Anything may stand before and behind an archive, and its offsets may or may not count what is
//! before it. So an end record is believed only if a directory is where it says.

use std::ops::Range;

use super::directory::CentralDirectory;
use super::header::{CentralHeader, IN_ZIP64, LocalHeader, Placement, ZIP64_VERSION, narrowed};
use super::walk::{Walk, first_local_header};
use super::wrap::WRAP;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::source::Source;

const SIGNATURE: [u8; 4] = *b"PK\x05\x06";
const ZIP64_SIGNATURE: [u8; 4] = *b"PK\x06\x06";
const LOCATOR_SIGNATURE: [u8; 4] = *b"PK\x06\x07";
const FIXED: u64 = 22;
const ZIP64_FIXED: u64 = 56;
/// The part of a Zip64 end record that its own size field does not count.
const ZIP64_HEAD: u64 = 12;
const LOCATOR: u64 = 20;

/// How far from the end of the file the record is with the longest comment, and with the most padding.
const REACHES: [u64; 2] = [FIXED + u16::MAX as u64, 8 << 20];

/// What the end of central directory record says, or its Zip64 form.
struct EndRecord {
    /// Where the first of the end records starts.
    start: u64,
    last_volume: u32,
    directory_volume: u32,
    count: u64,
    directory_size: u64,
    directory_offset: u64,
    zip64_extension: Option<Range<u64>>,
    comment: Range<u64>,
}

impl EndRecord {
    /// `record` is the rest of the file from `position` on.
    fn parse(source: &Source, position: u64, record: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(record);
        bytes.take(SIGNATURE.len())?;
        let (last_volume, directory_volume, _count_in_volume) = (bytes.u16()?, bytes.u16()?, bytes.u16()?);
        let end = Self {
            start: position,
            last_volume: last_volume.into(),
            directory_volume: directory_volume.into(),
            count: bytes.u16()?.into(),
            directory_size: bytes.u32()?.into(),
            directory_offset: bytes.u32()?.into(),
            zip64_extension: None,
            comment: position + FIXED..source.len().min(position + FIXED + u64::from(bytes.u16()?)),
        };
        Ok(end.widened(source)?.unwrap_or(end))
    }

    /// The Zip64 record in front of this one, if there is one.
    fn widened(&self, source: &Source) -> Result<Option<Self>> {
        let Some(locator_start) = self.start.checked_sub(LOCATOR) else { return Ok(None) };
        let locator = source.bytes(locator_start, LOCATOR)?;
        let mut locator = Bytes(&locator);
        if locator.array()? != LOCATOR_SIGNATURE {
            return Ok(None);
        }
        let (volume, offset) = (locator.u32()?, locator.u64()?);
        let stated = source.volume_start(volume as usize).and_then(|start| start.checked_add(offset));
        for start in stated.into_iter().chain(locator_start.checked_sub(ZIP64_FIXED)) {
            let Some(room) = locator_start.checked_sub(start.saturating_add(ZIP64_FIXED)) else { continue };
            let record = source.bytes(start, ZIP64_FIXED)?;
            let mut bytes = Bytes(&record);
            if bytes.array()? != ZIP64_SIGNATURE {
                continue;
            }
            let extension = bytes.u64()?.saturating_sub(ZIP64_FIXED - ZIP64_HEAD).min(room);
            let (_versions, last_volume, directory_volume) = (bytes.u32()?, bytes.u32()?, bytes.u32()?);
            let _count_in_volume = bytes.u64()?;
            return Ok(Some(Self {
                start,
                last_volume,
                directory_volume,
                count: bytes.u64()?,
                directory_size: bytes.u64()?,
                directory_offset: bytes.u64()?,
                zip64_extension: Some(start + ZIP64_FIXED..start + ZIP64_FIXED + extension),
                comment: self.comment.clone(),
            }));
        }
        Ok(None)
    }

    /// Finds the directory: just before this record, or else where this record says.
    fn locate(self, source: &Source) -> Result<Option<End>> {
        let volume_start = source.volume_start(self.directory_volume as usize);
        let stated = volume_start.and_then(|start| start.checked_add(self.directory_offset));
        let latest = self.start.checked_sub(self.directory_size);
        let (Some(stated), Some(latest)) = (stated, latest) else { return Ok(None) };
        // With -fd -fz, Info-ZIP points to Zip64 records that it then does not write.
        let is_lost = self.zip64_extension.is_none() && self.directory_offset == u64::from(IN_ZIP64);
        let stated = if is_lost { latest } else { stated };
        for start in [latest, stated.min(latest)] {
            let is_there = match self.directory_size {
                0 => self.count == 0 && stated <= start,
                _ => source.bytes(start, 4)? == CentralHeader::SIGNATURE,
            };
            if is_there && let Some(shift) = start.checked_signed_diff(stated) {
                let end = End {
                    may_wrap: self.zip64_extension.is_none() && self.last_volume == 0 && start >= WRAP,
                    has_wrapped: false,
                    directory: start..start + self.directory_size,
                    shift,
                    count: self.count,
                    zip64_extension: self.zip64_extension,
                    comment: self.comment,
                };
                return end.unwrapped(source).map(Some);
            }
        }
        Ok(None)
    }
}

/// Everything within `reach` of the end of the file that parses as an end record, the last first.
fn candidates(source: &Source, reach: u64) -> Result<impl Iterator<Item = Result<EndRecord>>> {
    let start = source.len().saturating_sub(reach);
    let tail = source.bytes_up_to(start, reach)?;
    let fits = |at: &usize| at + FIXED as usize <= tail.len();
    let places: Vec<usize> =
        (0..tail.len()).filter(|at| tail[*at..].starts_with(&SIGNATURE)).filter(fits).collect();
    Ok(places.into_iter().rev().map(move |at| EndRecord::parse(source, start + at as u64, &tail[at..])))
}

/// How many volumes come before `source`, if it is the last one of a split archive.
pub fn volumes_before(source: &Source) -> Result<u32> {
    // Padding behind a whole archive may hold anything, a record's signature included.
    if End::find(source)?.is_some_and(|end| end.comment.end < source.len()) {
        return Ok(0);
    }
    for record in candidates(source, REACHES[0])? {
        let record = record?;
        if record.comment.end == source.len() && record.directory_volume <= record.last_volume {
            return Ok(record.last_volume);
        }
    }
    Ok(0)
}

/// The end records, checked against the file. Ranges are positions in the source.
pub struct End {
    pub directory: Range<u64>,
    /// What to add to the archive's offsets: the length of a stub that they do not count.
    pub shift: i64,
    /// Whether the members may lie further apart than their offsets of 32 bits can say.
    pub may_wrap: bool,
    /// Whether the directory's own offset has wrapped around.
    pub has_wrapped: bool,
    /// Writers that know no Zip64 let this wrap around.
    pub count: u64,
    /// The extensible data sector, usually empty, if there are Zip64 end records.
    zip64_extension: Option<Range<u64>>,
    /// Whatever follows it is no part of the archive.
    pub comment: Range<u64>,
}

impl End {
    pub fn find(source: &Source) -> Result<Option<Self>> {
        let mut found: Option<Self> = None;
        for reach in REACHES {
            for record in candidates(source, reach)? {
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
            Some(end) if end.is_of_a_member(source)? => Ok(None),
            found => Ok(found),
        }
    }

    /// Stands in for the records of an archive that has none, and whose members end at `position`.
    pub fn missing(position: u64) -> Self {
        Self {
            directory: position..position,
            shift: 0,
            may_wrap: false,
            has_wrapped: false,
            count: 0,
            zip64_extension: None,
            comment: position..position,
        }
    }

    pub fn is_zip64(&self) -> bool {
        self.zip64_extension.is_some()
    }

    /// An offset that has wrapped around looks like a stub of 4 GiB, but no member is behind that.
    fn unwrapped(self, source: &Source) -> Result<Self> {
        if !self.may_wrap || self.shift < WRAP as i64 {
            return Ok(self);
        }
        let Ok(Some(first)) = CentralDirectory::new(source, &self.directory).next_header() else {
            return Ok(self);
        };
        let local = LocalHeader::read_if_there(source, self.position_of(&first.placement(), source))?;
        if local.is_some_and(|LocalHeader(local)| local.name == first.common.name) {
            return Ok(self);
        }
        Ok(Self { shift: self.shift % WRAP as i64, has_wrapped: true, ..self })
    }

    /// Where a member's local header is in `source`. `u64::MAX` stands for nowhere.
    pub fn position_of(&self, placement: &Placement, source: &Source) -> u64 {
        // Some writers put nonsense into the volume numbers of an archive that is not split.
        let volume = if source.only_file().is_some() { 0 } else { placement.volume };
        let start =
            source.volume_start(volume as usize).and_then(|start| start.checked_add(placement.offset));
        start.and_then(|start| start.checked_add_signed(self.shift)).unwrap_or(u64::MAX)
    }

    /// Whether this is a zip stored inside another, which is cut short and so has no end of its own.
    fn is_of_a_member(&self, source: &Source) -> Result<bool> {
        if self.shift <= 0 {
            return Ok(false);
        }
        let start = self.shift as u64;
        let Some(first) = first_local_header(source)?.filter(|first| *first < start) else {
            return Ok(false);
        };
        let mut walk = Walk::new(source, first);
        while walk.position < start
            && let Some(member) = walk.next_member()?
        {
            if member.data.start <= start && self.comment.end <= member.data.end {
                return Ok(true);
            }
        }
        // Behind damage there is no telling where members lie, but the outer archive would end the file.
        let is_lost = walk.position < start && !walk.is_at_directory()?;
        Ok(first == 0 && is_lost && self.comment.end < source.len())
    }

    /// The records for a new directory. `directory` is in the archive's offsets.
    pub fn to_bytes(
        &self,
        source: &Source,
        directory: Range<u64>,
        count: u64,
        comment: &[u8],
    ) -> Result<Vec<u8>> {
        let size = directory.end - directory.start;
        let needs_zip64 = count >= u16::MAX.into() || narrowed(size.max(directory.start)) == IN_ZIP64;
        let mut out = Vec::new();
        if let Some(extension) = self.zip64_extension.clone().or(needs_zip64.then_some(0..0)) {
            let extension = source.bytes(extension.start, extension.end - extension.start)?;
            out.put(&ZIP64_SIGNATURE).put_u64(ZIP64_FIXED - ZIP64_HEAD + extension.len() as u64);
            out.put_u16(ZIP64_VERSION).put_u16(ZIP64_VERSION).put_u32(0).put_u32(0);
            out.put_u64(count).put_u64(count).put_u64(size).put_u64(directory.start).put(&extension);
            out.put(&LOCATOR_SIGNATURE).put_u32(0).put_u64(directory.end).put_u32(1);
        }
        let count = count.try_into().unwrap_or(u16::MAX);
        out.put(&SIGNATURE).put_u16(0).put_u16(0).put_u16(count).put_u16(count);
        out.put_u32(narrowed(size)).put_u32(narrowed(directory.start));
        out.put_u16(comment.len() as u16).put(comment);
        Ok(out)
    }
}

/// An archive with no members.
pub fn empty() -> Vec<u8> {
    let mut record = SIGNATURE.to_vec();
    record.resize(FIXED as usize, 0);
    record
}
