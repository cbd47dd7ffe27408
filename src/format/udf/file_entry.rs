//! File Entries and Extended File Entries (4/14.9, 4/14.17), which are UDF's inodes.

use std::collections::HashSet;
use std::ops::Range;

use super::partitions::{Location, Partitions};
use super::tag;
use crate::base::bytes::checked_sum;
use crate::base::error::Result;
use crate::base::memory::try_zeroed;
use crate::base::time::Timestamp;
use crate::format::image::Disc;
use crate::format::image::fields::{civil_time, u8_at, u16_at, u32_at, u64_at};
use crate::format::{Metadata, Span};

/// The values of the ICB tag's File Type (4/14.6.6, UDF 2.3.5.2) that need telling from a regular file.
pub mod file_type {
    pub const UNSPECIFIED: u8 = 0;
    pub const DIRECTORY: u8 = 4;
    pub const BLOCK_DEVICE: u8 = 6;
    pub const CHAR_DEVICE: u8 = 7;
    pub const FIFO: u8 = 9;
    pub const SOCKET: u8 = 10;
    pub const SYMLINK: u8 = 12;
    pub const ALLOCATION_TABLE: u8 = 248;
}

/// The strategy of write-once media, in which the block behind an entry may point to a newer one (UDF 6.6).
const CHAINED_STRATEGY: u16 = 4096;

/// The kinds of allocation descriptors, in the low bits of the ICB tag's flags (4/14.6.8).
const SHORT: u16 = 0;
const LONG: u16 = 1;
const EXTENDED: u16 = 2;
/// The data itself takes their place.
const EMBEDDED: u16 = 3;

/// The types of extent, in the top bits of its length (4/14.14.1.1). The other two are holes.
const RECORDED: u32 = 0;
const MORE_DESCRIPTORS: u32 = 3;

/// The size of an Allocation Extent Descriptor (4/14.5), and of the header of extended attributes (4/14.10.1).
const HEADER_SIZE: usize = 24;
/// The type of the extended attribute that has a device's numbers (4/14.10.7).
const DEVICE_SPECIFICATION: u32 = 12;

/// A sound entry.
pub struct FileEntry {
    block: Vec<u8>,
    /// Its offset in the image.
    address: u64,
    /// The partition that short allocation descriptors count in.
    partition: u16,
    is_extended: bool,
    /// Where in `block` the extended attributes are, and the allocation descriptors.
    attributes: Range<usize>,
    descriptors: Range<usize>,
}

impl FileEntry {
    /// Reads the entry at `location`, or the newest that it leads to.
    pub fn read(disc: &mut Disc, partitions: &Partitions, mut location: Location) -> Result<Self> {
        let mut visited = HashSet::new();
        loop {
            let (block, address) = partitions.read_block(disc, location)?;
            let entry = Self::parse(block, address, location.partition)?;
            if u16_at(&entry.block, 20) != CHAINED_STRATEGY {
                return Ok(entry);
            }
            match partitions.read_block(disc, Location { block: location.block.wrapping_add(1), ..location })
            {
                Ok((next, _))
                    if tag::identifier(&next) == Some(tag::INDIRECT_ENTRY) && u32_at(&next, 36) > 0 =>
                {
                    location = Location::parse(&next, 40);
                }
                Err(error) if !error.is_damage() => return Err(error),
                _ => return Ok(entry),
            }
            if !visited.insert(location) {
                return Err(tag::damaged("indirect entry"));
            }
        }
    }

    fn parse(block: Vec<u8>, address: u64, partition: u16) -> Result<Self> {
        let (is_extended, fixed_size) = match tag::identifier(&block) {
            Some(tag::FILE_ENTRY) => (false, 176),
            Some(tag::EXTENDED_FILE_ENTRY) => (true, 216),
            _ => return Err(tag::damaged("file entry")),
        };
        let [attributes_len, descriptors_len] = [8, 4].map(|back| u32_at(&block, fixed_size - back) as usize);
        let attributes = fixed_size..fixed_size.saturating_add(attributes_len);
        let descriptors = attributes.end..attributes.end.saturating_add(descriptors_len);
        if descriptors.end > block.len() {
            return Err(tag::damaged("file entry"));
        }
        Ok(Self { block, address, partition, is_extended, attributes, descriptors })
    }

    pub fn file_type(&self) -> u8 {
        self.block[27]
    }

    fn flags(&self) -> u16 {
        u16_at(&self.block, 34)
    }

    /// The Information Length.
    pub fn size(&self) -> Result<u64> {
        checked_sum(u64_at(&self.block, 56), 0)
    }

    pub fn metadata(&self) -> Metadata {
        let id = |offset| Some(u32_at(&self.block, offset)).filter(|id| *id != u32::MAX);
        let time = |offset: usize| timestamp(&self.block[offset..]);
        let (accessed, modified, created) =
            if self.is_extended { (time(80), time(92), time(104)) } else { (time(72), time(84), None) };
        // Others, group and owner have five bits each, of which the low three are those of POSIX.
        let permissions = u32_at(&self.block, 44);
        let mut mode = (0..3).map(|class| (permissions >> (5 * class) & 7) << (3 * class)).sum::<u32>();
        for (flag, bit) in [(6, libc::S_ISUID), (7, libc::S_ISGID), (8, libc::S_ISVTX)] {
            if self.flags() >> flag & 1 != 0 {
                mode |= bit;
            }
        }
        // A system that has no owners may leave out bits without which nobody could use the file.
        let needed = if self.file_type() == file_type::DIRECTORY { 0o500 } else { 0o400 };
        let mode = (id(36).is_some() || mode & needed == needed).then_some(mode);
        Metadata { mode, uid: id(36), gid: id(40), modified, accessed, created, xattrs: Vec::new() }
    }

    /// A device's major and minor number.
    pub fn device(&self) -> (u32, u32) {
        let mut rest = self.block[self.attributes.clone()].get(HEADER_SIZE..).unwrap_or_default();
        while let len @ 1.. = u32_at(rest, 8) as usize {
            if u32_at(rest, 0) == DEVICE_SPECIFICATION {
                return (u32_at(rest, 16), u32_at(rest, 20));
            }
            rest = rest.get(len..).unwrap_or_default();
        }
        (0, 0)
    }

    /// Where its bytes are in the image, in order. What lies between the spans is zeros.
    pub fn spans(&self, disc: &mut Disc, partitions: &Partitions) -> Result<Vec<Span>> {
        let size = self.size()?;
        let (mut spans, mut descriptors) = (Vec::new(), self.block[self.descriptors.clone()].to_vec());
        let descriptor_size = match self.flags() & 7 {
            SHORT => 8,
            LONG => 16,
            EXTENDED => 20,
            EMBEDDED if size <= descriptors.len() as u64 => {
                let address = self.address + self.descriptors.start as u64;
                disc.push_span(&mut spans, Span { offset: 0, address, len: size })?;
                return Ok(spans);
            }
            _ => return Err(tag::damaged("file entry")),
        };
        let (mut offset, mut next, mut visited) = (0, 0, HashSet::new());
        while offset < size
            && let Some(descriptor) = descriptors.get(next..next + descriptor_size)
            && let (kind, len @ 1..) = (u32_at(descriptor, 0) >> 30, u32_at(descriptor, 0) & (u32::MAX >> 2))
        {
            let start = match self.flags() & 7 {
                SHORT => Location { block: u32_at(descriptor, 4), partition: self.partition },
                LONG => Location::parse(descriptor, 4),
                _ => Location::parse(descriptor, 12),
            };
            if kind == MORE_DESCRIPTORS {
                if !visited.insert(start) {
                    return Err(tag::damaged("allocation extent"));
                }
                descriptors = read_allocation_extent(disc, partitions, start)?;
                next = 0;
                continue;
            }
            let len = u64::from(len).min(size - offset);
            if kind == RECORDED {
                partitions.map(disc, start, len, offset, &mut spans)?;
            }
            offset += len;
            next += descriptor_size;
        }
        Ok(spans)
    }

    /// Reads all of its bytes, which are headers: a directory, a link's target or a table.
    pub fn content(&self, disc: &mut Disc, partitions: &Partitions) -> Result<Vec<u8>> {
        let size = self.size()?;
        if size > disc.source.len() {
            return Err(tag::damaged("file entry"));
        }
        disc.budget.charge(size)?;
        let mut content = try_zeroed("a directory", size)?;
        for Span { offset, address, len } in self.spans(disc, partitions)? {
            disc.source.read_exact_at(&mut content[offset as usize..][..len as usize], address)?;
        }
        Ok(content)
    }
}

/// Reads the allocation descriptors that go on at `location`.
fn read_allocation_extent(disc: &mut Disc, partitions: &Partitions, location: Location) -> Result<Vec<u8>> {
    let (block, _) = partitions.read_block(disc, location)?;
    tag::expect(&block, tag::ALLOCATION_EXTENT, "allocation extent")?;
    let descriptors = block[HEADER_SIZE..].get(..u32_at(&block, 20) as usize);
    descriptors.map(Vec::from).ok_or_else(|| tag::damaged("allocation extent"))
}

/// Parses the timestamp that starts `field` (1/7.3). One with no zone, whose offset is -2047, counts as UTC.
fn timestamp(field: &[u8]) -> Option<Timestamp> {
    let offset_minutes = i32::from(u16_at(field, 0).cast_signed() << 4 >> 4);
    let micros = (9..12).fold(0, |micros, at| micros * 100 + u32::from(u8_at(field, at)));
    let rest = *field.get(4..)?.first_chunk()?;
    let offset_minutes = if offset_minutes.abs() <= 1440 { offset_minutes } else { 0 };
    civil_time(u16_at(field, 2).cast_signed(), rest, micros * 1000, offset_minutes)
}
