//! The records of "The .xz File Format", with its section numbers.

use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::codec::Coder;
use crate::codec::filter::Branch;
use crate::codec::lzma::Lzma;
use crate::graph::{Digest, Graph};

/// Header Magic Bytes (2.1.1.1).
pub const MAGIC: &[u8; 6] = b"\xfd7zXZ\0";
/// Footer Magic Bytes (2.1.2.4).
pub const FOOTER_MAGIC: &[u8; 2] = b"YZ";
/// The size of a Stream Header, and also of a Stream Footer.
pub const STREAM_HEADER_SIZE: u64 = 12;

/// The Filter ID of Delta (5.3.3).
const DELTA: u64 = 0x03;
/// The Filter ID of LZMA2 (5.3.1).
const LZMA2: u64 = 0x21;
/// The Branch/Call/Jump filters (5.3.2), whose Filter IDs count up from 4.
const BRANCHES: [Branch; 8] = [
    Branch::X86,
    Branch::PowerPc,
    Branch::Ia64,
    Branch::Arm,
    Branch::ArmThumb,
    Branch::Sparc,
    Branch::Arm64,
    Branch::RiscV,
];

/// The error for damage to the record `what`.
pub fn malformed(what: &str) -> Error {
    Error::damaged(format!("the xz {what} is damaged"))
}

/// The type of Check that each block of a stream has, from the Stream Flags (2.1.1.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckType(u8);

impl CheckType {
    pub const CRC64: Self = Self(4);

    /// The size of the Check field in bytes, which is defined for reserved types too.
    pub fn size(self) -> u64 {
        if self.0 == 0 { 0 } else { 4 << ((self.0 - 1) / 3) }
    }

    /// Whether it is None, CRC32, CRC64 or SHA-256, rather than reserved.
    pub fn is_known(self) -> bool {
        matches!(self.0, 0 | 1 | 4 | 10)
    }

    /// Parses a Check field (3.4). `None` for no check, and for the types that are reserved.
    pub fn digest(self, bytes: &[u8]) -> Option<Digest> {
        let mut bytes = Bytes(bytes);
        match self.0 {
            1 => bytes.u32().ok().map(Digest::Crc32),
            4 => bytes.u64().ok().map(Digest::Crc64),
            10 => bytes.array().ok().map(Digest::Sha256),
            _ => None,
        }
    }

    /// The Stream Header (2.1.1) of a stream with this check.
    pub fn stream_header(self) -> Vec<u8> {
        [&MAGIC[..], &with_crc(vec![0, self.0])].concat()
    }

    /// Parses a Stream Header.
    pub fn from_header(header: &[u8]) -> Result<Self> {
        let kind = header.get(MAGIC.len() + 1).map(|kind| Self(kind & 15));
        kind.filter(|kind| kind.stream_header() == header).ok_or_else(|| malformed("header"))
    }

    /// The Stream Footer (2.1.2) of a stream with this check.
    pub fn stream_footer(self, index_size: u64) -> Vec<u8> {
        let mut fields = Vec::new();
        fields.put_u32((index_size / 4 - 1) as u32).put(&[0, self.0]);
        [&crc32fast::hash(&fields).to_le_bytes(), &fields[..], FOOTER_MAGIC].concat()
    }

    /// Parses a Stream Footer, and also returns the size of the Index.
    pub fn from_footer(footer: &[u8]) -> Result<(Self, u64)> {
        let mut fields = Bytes(footer.get(4..).unwrap_or_default());
        let (index_size, [_, kind]) = ((u64::from(fields.u32()?) + 1) * 4, fields.array()?);
        let kind = Self(kind & 15);
        if kind.stream_footer(index_size) == footer {
            Ok((kind, index_size))
        } else {
            Err(malformed("footer"))
        }
    }
}

/// A digest as a Check field (3.4).
pub fn digest_bytes(digest: Digest) -> Vec<u8> {
    match digest {
        Digest::Crc32(crc) => crc.to_le_bytes().into(),
        Digest::Crc64(crc) => crc.to_le_bytes().into(),
        Digest::Sha256(hash) => hash.into(),
    }
}

/// Appends the CRC32 of `bytes`.
fn with_crc(mut bytes: Vec<u8>) -> Vec<u8> {
    let crc = crc32fast::hash(&bytes);
    bytes.put_u32(crc);
    bytes
}

/// Appends zeros up to a multiple of four bytes.
fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Checks the CRC32 that ends the record `what`, and returns the bytes before it.
fn without_crc<'a>(bytes: &'a [u8], what: &str) -> Result<Bytes<'a>> {
    let checked = bytes.split_last_chunk().filter(|(body, crc)| crc32fast::hash(body).to_le_bytes() == **crc);
    checked.map(|(body, _)| Bytes(body)).ok_or_else(|| malformed(what))
}

/// One block's Record in the Index (4.3).
#[derive(Clone, Copy)]
pub struct IndexRecord {
    /// Unpadded Size (4.3.1): header, data and check, without the padding between the last two.
    pub unpadded_size: u64,
    /// Uncompressed Size (4.3.2).
    pub decoded: u64,
}

/// Parses a whole Index (4).
pub fn parse_index(index: &[u8]) -> Result<Vec<IndexRecord>> {
    let mut bytes = without_crc(index, "index")?;
    let count = if bytes.u8()? == 0 { bytes.varint()? } else { return Err(malformed("index")) };
    // A record takes at least two bytes.
    if count > bytes.len() as u64 / 2 {
        return Err(malformed("index"));
    }
    let mut records = Vec::new();
    try_reserve("the xz index", &mut records, count as usize)?;
    for _ in 0..count {
        records.push(IndexRecord { unpadded_size: bytes.varint()?, decoded: bytes.varint()? });
    }
    Ok(records)
}

/// Makes an Index (4).
pub fn encode_index(records: &[IndexRecord]) -> Vec<u8> {
    let mut index = vec![0];
    index.put_varint(records.len() as u64);
    for record in records {
        index.put_varint(record.unpadded_size).put_varint(record.decoded);
    }
    with_crc(padded(index))
}

/// Parses the Block Header (3.1) that `start` begins with, and returns the filters and the header's size.
/// The Index has the other sizes.
pub fn parse_block_header(start: &[u8]) -> Result<(Graph, u64)> {
    let size = (usize::from(Bytes(start).u8()?) + 1) * 4;
    let mut bytes = without_crc(start.get(..size).unwrap_or_default(), "block header")?;
    let [_, flags] = bytes.array()?;
    if flags & 0x3c != 0 {
        return Err(Error::unsupported("an xz block has flags that packfs does not know"));
    }
    // Compressed Size and Uncompressed Size are there if their flags are set.
    for _ in 0..(flags >> 6).count_ones() {
        bytes.varint()?;
    }
    let filter = |_| {
        let (id, mut properties) = (bytes.varint()?, Bytes(bytes.counted()?));
        Ok(match id {
            LZMA2 => Coder::Lzma2(Lzma::from_lzma2_property(properties.u8()?)?),
            DELTA => Coder::Delta { distance: u16::from(properties.u8()?) + 1 },
            4..12 => Coder::Branch { kind: BRANCHES[id as usize - 4], start: properties.u32().unwrap_or(0) },
            _ => Coder::Unknown { name: format!("the unknown xz filter {id:#x}"), streams: 1 },
        })
    };
    Ok((Graph::chain((0..=flags & 3).map(filter).collect::<Result<_>>()?)?, size as u64))
}

/// Makes a Block Header (3.1). It has both sizes, which lets `xz` decode blocks side by side.
pub fn encode_block_header(graph: &Graph, packed: u64, decoded: u64) -> Result<Vec<u8>> {
    let mut header = vec![0, 0xc0 | (graph.coders().len() as u8 - 1)];
    header.put_varint(packed).put_varint(decoded);
    for coder in graph.main_chain().map(|coder| &graph.coders()[coder]) {
        let branch =
            |kind| BRANCHES.iter().position(|known| known == kind).map(|at| (at as u64 + 4, Vec::new()));
        let filter = match coder {
            Coder::Lzma2(lzma) => Some((LZMA2, vec![lzma.lzma2_property()])),
            Coder::Delta { distance } => Some((DELTA, vec![(distance - 1) as u8])),
            Coder::Branch { kind, start: 0 } => branch(kind),
            _ => None,
        };
        let (id, properties) =
            filter.ok_or_else(|| Error::unsupported(format!("packfs cannot write {coder} to an xz")))?;
        header.put_varint(id).put_counted(&properties);
    }
    let mut header = padded(header);
    header[0] = (header.len() / 4) as u8;
    Ok(with_crc(header))
}
