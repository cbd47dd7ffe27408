//! Directory records (ECMA-119, 9.1), and the names and times in them.

use std::io::{BufReader, Read};

use super::volume::{Names, SECTOR_SIZE};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::format::image::Disc;
use crate::format::image::fields::{civil_time, from_utf16_be, u8_at, u32_at};
use crate::source::PackedReader;

/// The size of a record's fields before its name.
const FIXED_SIZE: usize = 33;

bitflags::bitflags! {
    /// The File Flags (9.1.6).
    #[derive(Clone, Copy)]
    pub struct Flags: u8 {
        const DIRECTORY = 1 << 1;
        /// It belongs to the file of the same name, as a Macintosh resource fork does.
        const ASSOCIATED = 1 << 2;
        /// The file goes on in the next record.
        const MULTI_EXTENT = 1 << 7;
    }
}

/// One record: a directory, or one section of a file.
pub struct Record<'a> {
    /// The block at which the data begins, behind any extended attribute record.
    pub first_block: u64,
    pub size: u64,
    pub recorded: Option<Timestamp>,
    pub flags: Flags,
    /// For an interleaved file, the blocks of each of its units, and of each gap between them.
    pub interleave: Option<(u64, u64)>,
    pub identifier: &'a [u8],
    pub system_use: &'a [u8],
}

impl<'a> Record<'a> {
    /// Parses the record that fills `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let invalid = || Error::damaged("a directory record is invalid");
        let (fixed, rest) = bytes.split_first_chunk::<FIXED_SIZE>().ok_or_else(invalid)?;
        let (identifier, rest) = rest.split_at_checked(fixed[32].into()).ok_or_else(invalid)?;
        if is_garbled(&fixed[2..10]) && is_garbled(&fixed[10..18]) {
            return Err(invalid());
        }
        let (unit, gap) = (u64::from(fixed[26]), u64::from(fixed[27]));
        Ok(Self {
            first_block: u64::from(u32_at(fixed, 2)) + u64::from(fixed[1]),
            size: u32_at(fixed, 10).into(),
            recorded: short_time(&fixed[18..25]),
            flags: Flags::from_bits_retain(fixed[25]),
            interleave: (unit > 0 && gap > 0).then_some((unit, gap)),
            identifier,
            // A name of even length has a byte of padding behind it.
            system_use: rest.get(1 - identifier.len() % 2..).unwrap_or_default(),
        })
    }

    /// Whether it is the record `.`, with which each directory begins.
    pub fn is_dot(&self) -> bool {
        matches!(self.identifier, [] | [0]) && self.flags.contains(Flags::DIRECTORY)
    }

    /// Whether it has lost its name to zeros, so that it looks like `.` without being a directory's record.
    pub fn is_nameless(&self) -> bool {
        self.identifier.iter().all(|byte| *byte == 0) && !self.is_dot()
    }

    /// Whether it is `.` or `..`.
    pub fn is_dot_or_dot_dot(&self) -> bool {
        matches!(self.identifier, [] | [0] | [1])
    }

    /// The identifier as a name: with no version, and no dot in front of a missing extension.
    pub fn name(&self, names: Names) -> Vec<u8> {
        let mut name =
            if names == Names::Joliet { from_utf16_be(self.identifier) } else { self.identifier.into() };
        while name.last() == Some(&0) {
            name.pop();
        }
        if self.flags.contains(Flags::DIRECTORY) || names == Names::Enhanced {
            return name;
        }
        let digits = name.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        // Joliet names need no version, and may have a semicolon of their own.
        let has_version = match names {
            Names::Joliet => name.ends_with(b";1"),
            _ => digits > 0 && name[..name.len() - digits].ends_with(b";"),
        };
        if has_version {
            name.truncate(name.len() - digits - 1);
        }
        if (has_version || names != Names::Joliet) && name.len() > 1 && name.ends_with(b".") {
            name.pop();
        }
        name
    }
}

/// Whether the halves of a number in both byte orders (7.3.3) disagree. Careless writers leave the second
/// half zero, or give it the order of the first.
fn is_garbled(field: &[u8]) -> bool {
    let (little, big) = field.split_at(4);
    !little.iter().eq(big.iter().rev()) && big != little && big != [0; 4]
}

/// Whether the `record` that ends at the offset `end` runs into a disk block of zeros, which has taken a part of
/// its name or of its Rock Ridge entries. Any records behind it in that block are lost too.
fn ends_in_blank_block(record: &[u8], end: u64) -> bool {
    const DISK_BLOCK_SIZE: u64 = 512;
    /// A sound record may end with a `PX` entry whose owner, group and serial number are zero, and with padding.
    const MAX_SOUND_ZEROS: usize = 26;
    /// A sound name may end with a NUL, in two bytes.
    const MAX_ZEROS_IN_NAME: usize = 2;
    let Some(block_start) = record.len().checked_sub((end % DISK_BLOCK_SIZE) as usize) else { return false };
    let in_block = &record[block_start..];
    let name_end = FIXED_SIZE + usize::from(u8_at(record, FIXED_SIZE - 1));
    let is_too_much =
        in_block.len() > MAX_SOUND_ZEROS || name_end > block_start.max(FIXED_SIZE) + MAX_ZEROS_IN_NAME;
    is_too_much && in_block.iter().all(|byte| *byte == 0)
}

/// Reads a directory record by record.
pub struct Records {
    reader: BufReader<PackedReader>,
    /// The offsets in the image of the next record, and of the directory's end.
    position: u64,
    end: u64,
    buffer: [u8; u8::MAX as usize],
    /// Whether zeros have been passed that stand where records should be.
    pub has_passed_hole: bool,
}

impl Records {
    pub fn new(disc: &Disc, start: u64, size: u64) -> Self {
        let end = start + size.next_multiple_of(SECTOR_SIZE).min(size + u64::from(u8::MAX));
        Self {
            reader: disc.reader(start..end),
            position: start,
            end: start + size,
            buffer: [0; _],
            has_passed_hole: false,
        }
    }

    /// The next record, unless the directory has ended.
    pub fn next(&mut self, disc: &mut Disc) -> Result<Option<Record<'_>>> {
        while self.position < self.end {
            self.reader.read_exact(&mut self.buffer[..1])?;
            let len = self.buffer[0];
            // Zeros fill a sector in which the next record has no room.
            let step = if len == 0 { SECTOR_SIZE - self.position % SECTOR_SIZE } else { len.into() };
            disc.budget.charge(step)?;
            self.position += step;
            if len > 0 {
                self.reader.read_exact(&mut self.buffer[1..len.into()])?;
                let bytes = &self.buffer[..len.into()];
                self.has_passed_hole |= ends_in_blank_block(bytes, self.position);
                return Record::parse(bytes).map(Some);
            }
            self.skip_rest_of_sector(step)?;
        }
        Ok(None)
    }

    /// Skips the last `len` bytes of a sector, but for the first, which has been read and is zero.
    fn skip_rest_of_sector(&mut self, len: u64) -> Result<()> {
        let start = self.position - len;
        let mut rest = Vec::new();
        self.reader.by_ref().take(len - 1).read_to_end(&mut rest)?;
        let has_more_records = rest.iter().take((self.end - start - 1) as usize).any(|byte| *byte != 0);
        // Only the last sector may end early, and each holds a record. A directory's length may also be exact.
        let is_last = self.position >= self.end;
        let had_room = len > self.buffer.len() as u64;
        let ends_early = had_room && (!is_last || len == SECTOR_SIZE);
        let is_counted = self.position > self.end && self.end - start > FIXED_SIZE as u64;
        self.has_passed_hole |= has_more_records || ends_early || is_counted;
        Ok(())
    }
}

/// Parses a time of 7 bytes (9.1.5).
pub fn short_time(field: &[u8]) -> Option<Timestamp> {
    let &[year, month, day, hour, minute, second, offset] = field else { return None };
    civil_time(1900 + i16::from(year), [month, day, hour, minute, second], 0, offset_minutes(offset))
}

/// Parses a time of 17 bytes, which are digits but for the last (8.4.26.1).
pub fn long_time(field: &[u8]) -> Option<Timestamp> {
    let (&offset, digits) = field.split_last()?;
    let digits = str::from_utf8(digits).ok()?;
    let pair = |at: usize| digits.get(at..at + 2)?.parse::<u8>().ok();
    let rest = [pair(4)?, pair(6)?, pair(8)?, pair(10)?, pair(12)?];
    civil_time(
        digits.get(..4)?.parse().ok()?,
        rest,
        u32::from(pair(14)?) * 10_000_000,
        offset_minutes(offset),
    )
}

/// A zone's offset, which is stored in quarters of an hour. One that no zone has counts as 0.
fn offset_minutes(stored: u8) -> i32 {
    match stored.cast_signed() {
        quarters @ -48..=56 => 15 * i32::from(quarters),
        _ => 0,
    }
}
