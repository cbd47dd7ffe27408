//! The superblock, which starts an image and says where its tables are.

use crate::base::error::{Error, Result};
use crate::codec::one_shot::Algorithm;
use crate::format::image::fields::{u8_at, u16_at, u32_at, u64_at};
use crate::format::signature;
use crate::source::Source;

const MAGIC: &[u8] = b"hsqs";
/// The magic of an image in the other byte order, which only versions before 4 have.
const BIG_ENDIAN_MAGIC: &[u8] = b"sqsh";
/// The size of the superblock in version 4, and in version 3.
const SIZE: u64 = 96;
const V3_SIZE: u64 = 119;
/// The flag of version 3 for a marker in front of each metadata block.
const HAS_CHECK_DATA: u8 = 1 << 2;
/// The position of a table that the image lacks.
const ABSENT: u64 = u64::MAX;

/// The versions that are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    /// Its table of ids has only the users, and like that of the groups is a plain array.
    V3 {
        group_table: u64,
        group_count: u32,
    },
    V4,
}

/// A valid superblock. Its positions count from the start of the file, not of the image.
pub struct Superblock {
    pub version: Version,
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
        let head = source.bytes_up_to(0, V3_SIZE)?;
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
            let found = Self::parse(&source.bytes_up_to(start, V3_SIZE)?, start).ok();
            found.filter(|found| found.end <= source.len()).ok_or_else(invalid)
        })
    }

    /// Parses the superblock that starts `bytes`, which are at `start` in the file.
    fn parse(bytes: &[u8], start: u64) -> Result<Self> {
        let refusal = |what| Err(Error::unsupported(format!("it is {what}, which packfs does not read")));
        let (found, block_log) = match version(bytes).ok_or_else(invalid)? {
            old @ ..3 => return refusal(format!("squashfs {old}")),
            major if !bytes.starts_with(MAGIC) => return refusal(format!("a big-endian squashfs {major}")),
            _ if (bytes.len() as u64) < V3_SIZE => return Err(Error::truncated("the image is cut short")),
            3 if bytes[36] & HAS_CHECK_DATA != 0 => return refusal("a squashfs 3 with check data".into()),
            3 => (Self::parse_v3(bytes, start), u16_at(bytes, 34)),
            _ => (Self::parse_v4(bytes, start)?, u16_at(bytes, 22)),
        };
        let is_valid = (12..=20).contains(&block_log)
            && found.block_size == 1 << block_log
            && [start + SIZE, found.inode_table, found.directory_table, found.end, 1 << 62].is_sorted();
        if is_valid { Ok(found) } else { Err(invalid()) }
    }

    fn parse_v3(bytes: &[u8], start: u64) -> Self {
        let position = |offset| start.saturating_add(u64_at(bytes, offset));
        Self {
            version: Version::V3 { group_table: position(79), group_count: u8_at(bytes, 38).into() },
            start,
            end: position(63),
            block_size: u32_at(bytes, 51),
            algorithm: Algorithm::Zlib,
            root_inode: u64_at(bytes, 43),
            inode_table: position(87),
            directory_table: position(95),
            fragment_table: position(103),
            fragment_count: u32_at(bytes, 55),
            id_table: position(71),
            id_count: u8_at(bytes, 37).into(),
            xattr_table: None,
        }
    }

    fn parse_v4(bytes: &[u8], start: u64) -> Result<Self> {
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
            version: Version::V4,
            start,
            end: position(40),
            block_size: u32_at(bytes, 12),
            algorithm,
            root_inode: u64_at(bytes, 32),
            inode_table: position(64),
            directory_table: position(72),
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
