//! Inodes. Each of the seven file types has a basic form, and an extended one with wider fields and
//! an index of extended attributes.

use super::metadata::{Cursor, MetadataReader};
use crate::base::bytes::checked_sum;
use crate::base::error::{Error, Result};
use crate::format::Kind;
use crate::format::image::fields::{u16_at, u32_at, u64_at};

pub const DIRECTORY: u16 = 1;
pub const FILE: u16 = 2;
const SYMLINK: u16 = 3;
const BLOCK_DEVICE: u16 = 4;
const CHAR_DEVICE: u16 = 5;
const FIFO: u16 = 6;
const SOCKET: u16 = 7;
/// What the type of an extended inode has more than that of the basic one.
const EXTENDED: u16 = 7;

/// The index of no fragment, or of no extended attributes.
const NONE: u32 = u32::MAX;
/// What a directory's size counts for `.` and `..`, which are not stored.
const IMPLIED_SIZE: u32 = 3;
/// The longest target that mksquashfs stores.
const MAX_TARGET_SIZE: u32 = 65_535;

pub struct Inode {
    pub permissions: u16,
    /// Indexes of the table of ids.
    pub uid: u16,
    pub gid: u16,
    pub modified: u32,
    pub xattrs: Option<u32>,
    pub body: Body,
}

/// What an inode has for its type.
pub enum Body {
    Directory(Directory),
    File(File),
    Symlink(Vec<u8>),
    Special(Kind),
}

/// Where in the directory table a directory's entries are.
pub struct Directory {
    pub block: u32,
    pub offset: u16,
    pub size: u32,
}

/// Where a regular file's data is.
pub struct File {
    pub size: u64,
    /// The position in the image of its first block. The others follow it.
    pub start: u64,
    /// The list of its blocks' packed sizes.
    pub block_sizes: Cursor,
    /// The fragment block that has what does not fill a block, and the offset in that.
    pub fragment: Option<(u32, u32)>,
}

impl Directory {
    /// Takes the size as it is stored.
    pub fn new(block: u32, offset: u16, size: u32) -> Self {
        Self { block, offset, size: size.saturating_sub(IMPLIED_SIZE) }
    }
}

impl File {
    /// Takes the index of the fragment as it is stored.
    pub fn new(start: u64, size: u64, block_sizes: Cursor, fragment: u32, offset: u32) -> Result<Self> {
        let fragment = (fragment != NONE).then_some((fragment, offset));
        Ok(Self { size: checked_sum(size, 0)?, start, block_sizes, fragment })
    }
}

impl Inode {
    /// Reads an inode of version 4.
    pub fn read(reader: &mut MetadataReader, mut cursor: Cursor) -> Result<Self> {
        let cursor = &mut cursor;
        let header: [u8; 16] = reader.array(cursor)?;
        let stored_type = u16_at(&header, 0);
        let is_extended = stored_type > EXTENDED;
        let file_type = if is_extended { stored_type - EXTENDED } else { stored_type };
        let (body, xattrs) = match file_type {
            DIRECTORY => read_directory(reader, cursor, is_extended)?,
            FILE => read_file(reader, cursor, is_extended)?,
            _ => {
                let _link_count = reader.u32(cursor)?;
                (
                    read_other(reader, cursor, file_type, MetadataReader::u32)?,
                    if is_extended { reader.u32(cursor)? } else { NONE },
                )
            }
        };
        Ok(Self {
            permissions: u16_at(&header, 2),
            uid: u16_at(&header, 4),
            gid: u16_at(&header, 6),
            modified: u32_at(&header, 8),
            xattrs: (xattrs != NONE).then_some(xattrs),
            body,
        })
    }
}

/// Reads the rest of a directory's inode. Returns the index of its extended attributes too.
fn read_directory(
    reader: &mut MetadataReader,
    cursor: &mut Cursor,
    is_extended: bool,
) -> Result<(Body, u32)> {
    let (block, offset, size, xattrs) = if is_extended {
        let fields: [u8; 24] = reader.array(cursor)?;
        (u32_at(&fields, 8), u16_at(&fields, 18), u32_at(&fields, 4), u32_at(&fields, 20))
    } else {
        let fields: [u8; 16] = reader.array(cursor)?;
        (u32_at(&fields, 0), u16_at(&fields, 10), u16_at(&fields, 8).into(), NONE)
    };
    Ok((Body::Directory(Directory::new(block, offset, size)), xattrs))
}

/// Reads a regular file's inode up to its list of blocks. Returns the index of its extended attributes too.
fn read_file(reader: &mut MetadataReader, cursor: &mut Cursor, is_extended: bool) -> Result<(Body, u32)> {
    let (start, size, fragment, offset, xattrs) = if is_extended {
        let fields: [u8; 40] = reader.array(cursor)?;
        (
            u64_at(&fields, 0),
            u64_at(&fields, 8),
            u32_at(&fields, 28),
            u32_at(&fields, 32),
            u32_at(&fields, 36),
        )
    } else {
        let fields: [u8; 16] = reader.array(cursor)?;
        (u32_at(&fields, 0).into(), u32_at(&fields, 12).into(), u32_at(&fields, 4), u32_at(&fields, 8), NONE)
    };
    Ok((Body::File(File::new(start, size, *cursor, fragment, offset)?), xattrs))
}

/// Reads what follows the link count in an inode that is no directory or regular file.
///
/// `read_number` reads a target's length or a device's number, whose width depends on the version.
pub fn read_other(
    reader: &mut MetadataReader,
    cursor: &mut Cursor,
    file_type: u16,
    read_number: fn(&mut MetadataReader, &mut Cursor) -> Result<u32>,
) -> Result<Body> {
    Ok(match file_type {
        SYMLINK => {
            let len = read_number(reader, cursor)?;
            Body::Symlink(reader.bytes(cursor, len, MAX_TARGET_SIZE, "its target")?)
        }
        BLOCK_DEVICE | CHAR_DEVICE => {
            let device = read_number(reader, cursor)?.into();
            let (major, minor) = (libc::major(device), libc::minor(device));
            Body::Special(match file_type {
                BLOCK_DEVICE => Kind::BlockDevice { major, minor },
                _ => Kind::CharDevice { major, minor },
            })
        }
        FIFO => Body::Special(Kind::Fifo),
        SOCKET => Body::Special(Kind::Socket),
        _ => return Err(Error::damaged("its squashfs inode is of no known type")),
    })
}
