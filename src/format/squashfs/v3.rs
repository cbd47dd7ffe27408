//! The inodes of squashfs 3, whose fields are narrower than those of version 4, and in another order.
//!
//! Fields that share a word are packed from its lowest bit up.

use super::inode::{self, Body, Directory, File, Inode};
use super::metadata::{Cursor, MetadataReader};
use crate::base::error::Result;
use crate::format::image::fields::{u16_at, u32_at, u64_at};

const EXTENDED_DIRECTORY: u16 = 8;
const EXTENDED_FILE: u16 = 9;

/// The index of a group that has the same number as the owner.
pub const SAME_AS_OWNER: u16 = 255;

pub fn read_inode(reader: &mut MetadataReader, mut cursor: Cursor) -> Result<Inode> {
    let cursor = &mut cursor;
    let header: [u8; 12] = reader.array(cursor)?;
    let (file_type, permissions) = (u16_at(&header, 0) & 0xf, u16_at(&header, 0) >> 4);
    if file_type != inode::FILE {
        let _link_count = reader.u32(cursor)?;
    }
    let body = match file_type {
        inode::DIRECTORY => directory(&reader.array::<8>(cursor)?, 19),
        EXTENDED_DIRECTORY => directory(&reader.array::<9>(cursor)?, 27),
        inode::FILE => file(&reader.array::<20>(cursor)?, *cursor)?,
        EXTENDED_FILE => file(&reader.array::<24>(cursor)?, *cursor)?,
        _ => inode::read_other(reader, cursor, file_type, |reader, cursor| {
            reader.array(cursor).map(|field| u16::from_le_bytes(field).into())
        })?,
    };
    let [uid, gid] = [header[2], header[3]].map(u16::from);
    Ok(Inode { permissions, uid, gid, modified: u32_at(&header, 4), xattrs: None, body })
}

/// Parses a directory's size of `size_bits`, its offset of 13 bits, and its block.
fn directory(fields: &[u8], size_bits: u32) -> Body {
    let packed = u64_at(fields, 0);
    let (size, offset) = (packed & ((1 << size_bits) - 1), packed >> size_bits & 0x1fff);
    Body::Directory(Directory::new(u32_at(fields, fields.len() - 4), offset as u16, size as u32))
}

/// Parses a file's start, its fragment, its offset in that, and its size of 32 or 64 bits.
fn file(fields: &[u8], block_sizes: Cursor) -> Result<Body> {
    let size = u64::from(u32_at(fields, 16)) | u64::from(u32_at(fields, 20)) << 32;
    File::new(u64_at(fields, 0), size, block_sizes, u32_at(fields, 8), u32_at(fields, 12)).map(Body::File)
}
