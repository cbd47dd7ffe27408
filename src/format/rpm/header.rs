//! The header structure, in which a package has its signature and its header: an index of tags, and a store
//! with their values. All numbers are big-endian.

use sha1::Sha1;
use sha2::{Digest, Sha256};

use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::memory::check_available;
use crate::base::text::hex;
use crate::source::Source;

pub const MAGIC: &[u8] = b"\x8e\xad\xe8\x01";

/// The size of what precedes the index, and of each of its entries.
const RECORD_SIZE: usize = 16;

/// The most bytes that rpm itself takes for a header.
const MAX_SIZE: u64 = 256 << 20;

/// The tags that are read, named as in the manual's "RPM Tags".
pub mod tag {
    pub const SHA1_HEADER: u32 = 269;
    pub const SHA256_HEADER: u32 = 273;
    pub const OLD_FILE_NAMES: u32 = 1027;
    pub const FILE_SIZES: u32 = 1028;
    pub const FILE_MODES: u32 = 1030;
    pub const FILE_RDEVS: u32 = 1033;
    pub const FILE_MTIMES: u32 = 1034;
    pub const FILE_DIGESTS: u32 = 1035;
    pub const FILE_LINK_TOS: u32 = 1036;
    pub const FILE_FLAGS: u32 = 1037;
    pub const REQUIRE_NAME: u32 = 1049;
    pub const FILE_DEVICES: u32 = 1095;
    pub const FILE_INODES: u32 = 1096;
    pub const DIR_INDEXES: u32 = 1116;
    pub const BASE_NAMES: u32 = 1117;
    pub const DIR_NAMES: u32 = 1118;
    pub const PAYLOAD_FORMAT: u32 = 1124;
    pub const PAYLOAD_COMPRESSOR: u32 = 1125;
    pub const LONG_FILE_SIZES: u32 = 5008;
    pub const FILE_DIGEST_ALGO: u32 = 5011;
}

/// One header structure, as it is stored.
pub struct Header {
    bytes: Vec<u8>,
    /// Where the store begins in `bytes`.
    store: usize,
}

/// What an index entry points to.
struct Value<'a> {
    /// Its type's number.
    kind: u64,
    count: usize,
    /// The store from its first byte on.
    bytes: &'a [u8],
}

impl Header {
    /// Reads the structure at `offset`.
    pub fn read(source: &Source, offset: u64) -> Result<Self> {
        let intro = source.bytes(offset, RECORD_SIZE as u64)?;
        let store = (1 + big_endian(&intro[8..12])) * RECORD_SIZE as u64;
        let size = store + big_endian(&intro[12..]);
        if !intro.starts_with(MAGIC) || size > MAX_SIZE {
            return Err(damaged());
        }
        Ok(Self { bytes: source.bytes(offset, size)?, store: store as usize })
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// Checks it against the best digest that `signature` has of it. The oldest packages have none.
    pub fn verify(&self, signature: &Self) -> Result<()> {
        let matches = match (signature.string(tag::SHA256_HEADER), signature.string(tag::SHA1_HEADER)) {
            (Some(digest), _) => digest.eq_ignore_ascii_case(hex(&Sha256::digest(&self.bytes)).as_bytes()),
            (None, Some(digest)) => digest.eq_ignore_ascii_case(hex(&Sha1::digest(&self.bytes)).as_bytes()),
            (None, None) => true,
        };
        if matches { Ok(()) } else { Err(Error::damaged("the package's header fails its checksum")) }
    }

    /// The value of a tag that is one string.
    pub fn string(&self, tag: u32) -> Option<&[u8]> {
        self.value(tag)?.bytes.split(|byte| *byte == 0).next()
    }

    /// The values of a tag that is an array of strings. There are none if it is absent.
    pub fn strings(&self, tag: u32) -> Result<Vec<&[u8]>> {
        let Some(Value { count, bytes, .. }) = self.value(tag) else { return Ok(Vec::new()) };
        check_count(count, bytes.len(), size_of::<&[u8]>())?;
        let strings: Vec<_> = bytes.split(|byte| *byte == 0).take(count).collect();
        if strings.len() == count { Ok(strings) } else { Err(damaged()) }
    }

    /// The values of a tag that is an array of integers, of any width. There are none if it is absent.
    pub fn numbers(&self, tag: u32) -> Result<Vec<u64>> {
        let Some(Value { kind, count, bytes }) = self.value(tag) else { return Ok(Vec::new()) };
        // The types INT8 to INT64.
        let width = if (2..=5).contains(&kind) { 1 << (kind - 2) } else { return Err(damaged()) };
        check_count(count, bytes.len() / width, size_of::<u64>())?;
        Ok(bytes.chunks_exact(width).take(count).map(big_endian).collect())
    }

    fn value(&self, tag: u32) -> Option<Value<'_>> {
        let (index, store) = self.bytes.split_at(self.store);
        let entry =
            index.chunks_exact(RECORD_SIZE).skip(1).find(|entry| entry.starts_with(&tag.to_be_bytes()))?;
        let [kind, offset, count] = [4, 8, 12].map(|at| big_endian(&entry[at..][..4]));
        Some(Value { kind, count: count as usize, bytes: store.get(offset as usize..).unwrap_or_default() })
    }
}

/// Fails unless the store has `room` for `count` values, and the memory for them at `size` bytes each.
fn check_count(count: usize, room: usize, size: usize) -> Result<()> {
    if count > room {
        return Err(damaged());
    }
    limits::check_entries(count as u64)?;
    check_available("the package's header", 2 * (count * size) as u64)
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub fn damaged() -> Error {
    Error::damaged("the package's header is damaged")
}
