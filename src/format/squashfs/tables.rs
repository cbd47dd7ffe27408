//! The tables that inodes index: owners, fragments and extended attributes.
//!
//! Each is an array of records in metadata blocks. The superblock points to the list of those blocks'
//! positions, which is not compressed.

use std::collections::HashMap;

use super::blocks::Packed;
use super::metadata::{BLOCK_SIZE, Cursor, MetadataReader};
use super::superblock::{Superblock, Version};
use super::v3;
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_LISTING_SIZE};
use crate::format::Xattrs;
use crate::format::image::fields::{u16_at, u32_at, u64_at};

/// The prefixes of extended attributes' names, by their type.
const XATTR_PREFIXES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// The bit of that type which says that the value is a reference to one stored elsewhere.
const OUT_OF_LINE: u16 = 0x100;
/// The size of the header in front of the list of the xattr table's blocks.
const XATTR_HEADER_SIZE: u64 = 16;
/// Linux's limits on the name and the value of an extended attribute.
const MAX_XATTR_NAME: u32 = 255;
const MAX_XATTR_VALUE: u32 = 64 << 10;
/// The most bytes of one inode's extended attributes.
const MAX_XATTRS_SIZE: u64 = 16 << 20;

/// An image's tables.
pub struct Tables {
    /// The position of the image in its file.
    start: u64,
    version: Version,
    ids: LookupTable,
    fragments: LookupTable,
    xattr_header: Option<u64>,
    /// Where the names and values start, and the table of their sets, once the header has been read.
    xattrs: Option<(u64, LookupTable)>,
    /// The bytes of all the attributes that have been read, those of damaged sets too.
    xattr_bytes: u64,
}

/// An array of records of one size.
struct LookupTable {
    /// The position of the list of its blocks.
    list: u64,
    count: u32,
    /// The entries of that list that have been read.
    blocks: HashMap<u64, u64>,
}

impl LookupTable {
    fn new(list: u64, count: u32) -> Self {
        Self { list, count, blocks: HashMap::new() }
    }

    /// Reads a record, in an image that begins at `start`.
    fn get<const N: usize>(
        &mut self,
        reader: &mut MetadataReader,
        start: u64,
        index: u32,
    ) -> Result<[u8; N]> {
        if index >= self.count {
            return Err(outside_table());
        }
        let per_block = (BLOCK_SIZE / N) as u32;
        let number = u64::from(index / per_block);
        let block = match self.blocks.get(&number) {
            Some(block) => *block,
            None => {
                let pointer = reader.source.bytes(self.list.saturating_add(8 * number), 8)?;
                *self.blocks.entry(number).or_insert(u64_at(&pointer, 0))
            }
        };
        reader.shared(|reader| reader.array(&mut Cursor::new(start, block, (index % per_block) as usize * N)))
    }
}

impl Tables {
    pub fn new(superblock: &Superblock) -> Self {
        Self {
            start: superblock.start,
            version: superblock.version,
            ids: LookupTable::new(superblock.id_table, superblock.id_count),
            fragments: LookupTable::new(superblock.fragment_table, superblock.fragment_count),
            xattr_header: superblock.xattr_table,
            xattrs: None,
            xattr_bytes: 0,
        }
    }

    /// The user and the group that have these indexes.
    pub fn owners(&mut self, reader: &mut MetadataReader, user: u16, group: u16) -> Result<(u32, u32)> {
        let Version::V3 { group_table, group_count } = self.version else {
            let mut id = |index: u16| self.ids.get(reader, self.start, index.into()).map(u32::from_le_bytes);
            return Ok((id(user)?, id(group)?));
        };
        let id = |table: u64, count: u32, index: u16| {
            if u32::from(index) >= count {
                return Err(outside_table());
            }
            Ok(u32_at(&reader.source.bytes(table.saturating_add(4 * u64::from(index)), 4)?, 0))
        };
        let uid = id(self.ids.list, self.ids.count, user)?;
        Ok((uid, if group == v3::SAME_AS_OWNER { uid } else { id(group_table, group_count, group)? }))
    }

    /// Where a fragment block is.
    pub fn fragment(&mut self, reader: &mut MetadataReader, index: u32) -> Result<Packed> {
        let record: [u8; 16] = self.fragments.get(reader, self.start, index)?;
        Ok(Packed::new(self.start.saturating_add(u64_at(&record, 0)), u32_at(&record, 8)))
    }

    /// A set of extended attributes. It is empty if the image was made without their table.
    pub fn xattrs(&mut self, reader: &mut MetadataReader, index: u32) -> Result<Xattrs> {
        let (pairs, sets) = match (&mut self.xattrs, self.xattr_header) {
            (_, None) => return Ok(Xattrs::new()),
            (Some(xattrs), _) => xattrs,
            (unread, Some(position)) => {
                let header = reader.source.bytes(position, XATTR_HEADER_SIZE)?;
                let sets = LookupTable::new(position + XATTR_HEADER_SIZE, u32_at(&header, 8));
                unread.insert((self.start.saturating_add(u64_at(&header, 0)), sets))
            }
        };
        let set: [u8; 16] = sets.get(reader, self.start, index)?;
        let mut size = 0;
        let xattrs =
            reader.shared(|reader| read_pairs(reader, *pairs, u64_at(&set, 0), u32_at(&set, 8), &mut size));
        self.xattr_bytes += size;
        limits::check_size("the list of its extended attributes", self.xattr_bytes, MAX_LISTING_SIZE as u64)?;
        xattrs
    }
}

fn outside_table() -> Error {
    Error::damaged("a squashfs inode points outside a table")
}

/// Reads `count` names with their values, from `reference` on in the table at `table`. Adds their bytes to `size`.
fn read_pairs(
    reader: &mut MetadataReader,
    table: u64,
    reference: u64,
    count: u32,
    size: &mut u64,
) -> Result<Xattrs> {
    let read_value = |reader: &mut MetadataReader, cursor: &mut Cursor| {
        let len = reader.u32(cursor)?;
        reader.bytes(cursor, len, MAX_XATTR_VALUE, "an extended attribute")
    };
    let (mut cursor, mut xattrs) = (Cursor::of_reference(table, reference), Xattrs::new());
    for _ in 0..count {
        let key: [u8; 4] = reader.array(&mut cursor)?;
        let (kind, name_len) = (u16_at(&key, 0), u16_at(&key, 2));
        let prefix = XATTR_PREFIXES.get(usize::from(kind & !OUT_OF_LINE));
        let prefix = prefix.ok_or_else(|| Error::damaged("an extended attribute is of no known type"))?;
        let name =
            reader.bytes(&mut cursor, name_len.into(), MAX_XATTR_NAME, "an extended attribute's name")?;
        let mut value = read_value(reader, &mut cursor)?;
        if kind & OUT_OF_LINE != 0 {
            value = read_value(reader, &mut Cursor::of_reference(table, u64_at(&value, 0)))?;
        }
        *size += (size_of::<(Vec<u8>, Vec<u8>)>() + name.len() + value.len()) as u64;
        limits::check_size("the list of a file's extended attributes", *size, MAX_XATTRS_SIZE)?;
        xattrs.push(([prefix, &name[..]].concat(), value));
    }
    Ok(xattrs)
}
