//! The superblock, which starts an image and says where its tables are.

use crate::base::error::{Error, Result};
use crate::codec::one_shot::Algorithm;
use crate::format::image::fields::{u16_at, u32_at, u64_at};
use crate::format::signature;
use crate::source::Source;

const MAGIC: &[u8] = b"hsqs";
/// The magic of an image in the other byte order, which only versions before 4 have.
const BIG_ENDIAN_MAGIC: &[u8] = b"sqsh";
const SIZE: u64 = 96;
/// The position of a table that the image lacks.
const ABSENT: u64 = u64::MAX;

/// A valid superblock. Its positions count from the start of the file, not of the image.
pub struct Superblock {
    pub start: u64,
    pub end: u64,
    pub block_size: u32,
    pub algorithm: Algorithm,
    pub root_inode: u64,
    pub inode_table: u64,
    pub directory_table: u64,
    pub fragment_table: u64,
    pub fragment_count: u32,
    pub id_table: u64,
    pub id_count: u32,
    pub xattr_table: Option<u64>,
}

/// Whether `head` starts with the superblock of any version.
pub fn probe(head: &[u8]) -> bool {
    version(head).is_some()
}

/// The major version in a superblock, which all versions have in the same place.
fn version(head: &[u8]) -> Option<u16> {
    let major = match head.get(..MAGIC.len())? {
        MAGIC => u16_at(head, 28),
        BIG_ENDIAN_MAGIC => u16_at(head, 28).swap_bytes(),
        _ => return None,
    };
    (1..=4).contains(&major).then_some(major)
}

impl Superblock {
    /// Reads the superblock at the start of `source`, or else the first one behind a stub.
    pub fn find(source: &Source) -> Result<Self> {
        let head = source.bytes_up_to(0, SIZE)?;
        if !probe(&head)
            && let Some(found) = Self::search(source)?
        {
            return Ok(found);
        }
        Self::parse(&head, 0)
    }

    /// Finds the first valid superblock whose image is whole.
    ///
    /// A stub that mounts the image has the bare magic too. And a part of an image that another archive
    /// stores would seem to reach beyond that archive.
    pub fn search(source: &Source) -> Result<Option<Self>> {
        signature::search(source, 0, MAGIC, |start| {
            let found = Self::parse(&source.bytes_up_to(start, SIZE)?, start).ok();
            found.filter(|found| found.end <= source.len()).ok_or_else(invalid)
        })
    }

    /// Parses the superblock that starts `bytes`, which are at `start` in the file.
    fn parse(bytes: &[u8], start: u64) -> Result<Self> {
        match version(bytes).ok_or_else(invalid)? {
            4 if bytes.starts_with(MAGIC) => {}
            4 => {
                return Err(Error::unsupported(
                    "it is a big-endian squashfs 4, which is a vendor's own format",
                ));
            }
            old => {
                return Err(Error::unsupported(format!(
                    "it is squashfs {old}, and packfs reads only version 4"
                )));
            }
        }
        if (bytes.len() as u64) < SIZE {
            return Err(Error::truncated("the image is cut short"));
        }
        let (block_size, block_log, size) = (u32_at(bytes, 12), u16_at(bytes, 22), u64_at(bytes, 40));
        let (inode_table, directory_table) = (u64_at(bytes, 64), u64_at(bytes, 72));
        let is_valid = (12..=20).contains(&block_log)
            && block_size == 1 << block_log
            && [SIZE, inode_table, directory_table, size, 1 << 62].is_sorted();
        if !is_valid {
            return Err(invalid());
        }
        let algorithm = match u16_at(bytes, 20) {
            1 => Algorithm::Zlib,
            2 => Algorithm::Lzma,
            3 => Algorithm::Lzo,
            4 => Algorithm::Xz,
            5 => Algorithm::Lz4,
            6 => Algorithm::Zstd,
            other => {
                return Err(Error::unsupported(format!("packfs does not know squashfs compressor {other}")));
            }
        };
        let position = |offset| start.saturating_add(u64_at(bytes, offset));
        Ok(Self {
            start,
            end: start + size,
            block_size,
            algorithm,
            root_inode: u64_at(bytes, 32),
            inode_table: start + inode_table,
            directory_table: start + directory_table,
            fragment_table: position(80),
            fragment_count: u32_at(bytes, 16),
            id_table: position(48),
            id_count: u16_at(bytes, 26).into(),
            xattr_table: (u64_at(bytes, 56) != ABSENT).then(|| position(56)),
        })
    }
}

fn invalid() -> Error {
    Error::damaged("its squashfs superblock is invalid")
}
