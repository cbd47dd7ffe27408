//! The signature header at the front of a 7z, and the header at its end that it points to.

use std::io::Read;
use std::ops::Range;

use super::files::FilesInfo;
use super::primitives::{accept, expect, external, id, malformed, number, sized};
use super::streams::{LocatedStreams, StreamsInfo};
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::{About, Error, Result};
use crate::base::limits::{MAX_HEADER_SIZE, check_decoder_memory, check_size};
use crate::base::memory::{check_available, prefer_huge_pages, try_reserve, try_zeroed};
use crate::base::secret::wrong_password;
use crate::cache::Blocks;
use crate::graph::{Block, DecodeContext};
use crate::source::Source;

/// `kSignature`.
pub const MAGIC: &[u8; 6] = b"7z\xbc\xaf\x27\x1c";
pub const SIGNATURE_HEADER_SIZE: u64 = 32;
/// How far in a self-extracting program may have its archive.
const MAX_STUB_SIZE: u64 = 8 << 20;
/// How many times a header is decoded in the search for a plain one. An encoded header may decode to
/// another, but no writer nests them.
const MAX_HEADER_NESTING: usize = 4;
/// The format version that 7-Zip writes is 0.4.
pub const MINOR_VERSION: u8 = 4;
/// What messages call the header.
const SUBJECT: &str = "the 7z header";

/// The specification's `SignatureHeader`, with its place in the file.
#[derive(Clone)]
pub struct SignatureHeader {
    /// Its offset in the file, which is the size of the stub before it.
    pub start: u64,
    /// Where the header is in the file, from `NextHeaderOffset` and `NextHeaderSize`.
    pub header: Range<u64>,
    pub minor_version: u8,
    /// `NextHeaderCRC`.
    crc: u32,
}

impl SignatureHeader {
    /// Parses `bytes`, which start with the magic and lie at the offset `start`.
    fn parse(bytes: &[u8], start: u64) -> Result<Self> {
        let mut bytes = Bytes(
            bytes
                .get(MAGIC.len()..SIGNATURE_HEADER_SIZE as usize)
                .ok_or_else(|| Error::truncated("the archive is cut short"))?,
        );
        let (major, minor, own_crc) = (bytes.u8()?, bytes.u8()?, bytes.u32()?);
        if major != 0 {
            return Err(Error::unsupported(format!(
                "it is a 7z of version {major}.{minor}, which packfs does not know"
            )));
        }
        if own_crc != crc32fast::hash(bytes.0) {
            let unfinished = bytes.0.iter().all(|byte| *byte == 0);
            return Err(if unfinished {
                Error::truncated("the archive was never finished")
            } else {
                malformed("its start fails its checksum")
            });
        }
        let header_start = checked_sum(start + SIGNATURE_HEADER_SIZE, bytes.u64()?)?;
        let header = header_start..checked_sum(header_start, bytes.u64()?)?;
        Ok(Self { start, header, minor_version: minor, crc: bytes.u32()? })
    }

    /// Reads the one at the start of `source`.
    pub fn at_start(source: &Source) -> Result<Self> {
        Self::parse(&source.bytes_up_to(0, SIGNATURE_HEADER_SIZE)?, 0)
    }

    /// Finds the first sound one within [`MAX_STUB_SIZE`] bytes.
    pub fn search(source: &Source) -> Result<Option<Self>> {
        let bytes = source.bytes_up_to(0, MAX_STUB_SIZE + SIGNATURE_HEADER_SIZE)?;
        let starts = bytes.windows(MAGIC.len()).enumerate().filter(|(_, window)| window == MAGIC);
        Ok(starts.filter_map(|(start, _)| Self::parse(&bytes[start..], start as u64).ok()).next())
    }

    /// The offset at which it ends. Offsets in the header count from there.
    pub fn base(&self) -> u64 {
        self.start + SIGNATURE_HEADER_SIZE
    }

    /// Makes the signature header for a `header` that starts `offset` bytes behind it.
    pub fn encode(minor_version: u8, offset: u64, header: &[u8]) -> Vec<u8> {
        let mut pointer = Vec::new();
        pointer.put_u64(offset).put_u64(header.len() as u64).put_u32(crc32fast::hash(header));
        let mut signature = MAGIC.to_vec();
        signature.put(&[0, minor_version]).put_u32(crc32fast::hash(&pointer)).put(&pointer);
        signature
    }
}

/// A header's plain bytes, and how they were stored.
#[derive(Default)]
pub struct RawHeader {
    pub bytes: Vec<u8>,
    pub is_compressed: bool,
    pub is_encrypted: bool,
    /// The block that they were decoded from, if any.
    pub block: Option<Block>,
}

/// The specification's `Header`, parsed. It borrows from a [`RawHeader`].
pub struct Header<'a> {
    /// The whole `ArchiveProperties` record, if there is one.
    pub properties: &'a [u8],
    pub streams: StreamsInfo,
    pub files: FilesInfo<'a>,
}

impl RawHeader {
    /// Reads the header that `signature` points to, and decodes it for as long as it is a `kEncodedHeader`.
    pub fn read(
        source: &Source,
        signature: &SignatureHeader,
        decoding: &DecodeContext,
        literal_escapes: bool,
    ) -> Result<Self> {
        let Range { start, end } = signature.header;
        if end > source.len() {
            return Err(Error::truncated("the archive is cut short"));
        }
        check_size(SUBJECT, end - start, MAX_HEADER_SIZE)?;
        let mut header = Self { bytes: try_zeroed(SUBJECT, end - start)?, ..Self::default() };
        source.read_exact_at(&mut header.bytes, start)?;
        if crc32fast::hash(&header.bytes) != signature.crc {
            return Err(malformed("it fails its checksum"));
        }
        for _ in 0..MAX_HEADER_NESTING {
            let mut bytes = Bytes(&header.bytes);
            if !accept(&mut bytes, id::ENCODED_HEADER) {
                return Ok(header);
            }
            let located = LocatedStreams {
                streams: StreamsInfo::read(&mut bytes)?,
                source: source.clone(),
                base: signature.base(),
                literal_escapes,
            };
            header.decode(&located, decoding).map_err(|error| header.or_wrong_password(error))?;
        }
        Err(malformed("it is encoded too many times"))
    }

    /// Replaces the bytes by what the first folder of `located` decodes to.
    fn decode(&mut self, located: &LocatedStreams, decoding: &DecodeContext) -> Result<()> {
        let folder = located.streams.folders.first().ok_or_else(|| malformed("its encoded form is empty"))?;
        let size = folder.unpacked.len();
        check_size(SUBJECT, size, MAX_HEADER_SIZE)?;
        let block = located.block(0)?;
        self.is_compressed |= block.graph.compressor().is_some();
        self.is_encrypted |= folder.coders.is_encrypted;
        if self.is_encrypted {
            decoding.keys.password()?;
        }
        self.bytes = Vec::new();
        check_decoder_memory(block.decoder_memory(), decoding.memory_limit).about(SUBJECT)?;
        check_available("the 7z header and its decoder", size + block.decoder_memory())?;
        try_reserve(SUBJECT, &mut self.bytes, size as usize)?;
        prefer_huge_pages(&mut self.bytes);
        block
            .decoder(decoding)
            .and_then(|mut decoder| Ok(decoder.read_to_end(&mut self.bytes)?))
            .about(SUBJECT)?;
        let crc = folder.unpacked.crc.or(located.streams.files.first().and_then(|file| file.crc));
        if crc.is_some_and(|crc| crc != crc32fast::hash(&self.bytes)) {
            return Err(malformed("it fails its checksum"));
        }
        self.block = Some(block);
        Ok(())
    }

    /// Turns damage in an encrypted header into a wrong password, whose only sign is that the bytes make no
    /// sense.
    fn or_wrong_password(&self, error: Error) -> Error {
        if self.is_encrypted && error.is_damage() { wrong_password() } else { error }
    }

    /// Parses the plain bytes. An empty header is that of an empty archive.
    pub fn parse(&self) -> Result<Header<'_>> {
        self.try_parse().map_err(|error| self.or_wrong_password(error))
    }

    fn try_parse(&self) -> Result<Header<'_>> {
        let mut header =
            Header { properties: &[], streams: StreamsInfo::default(), files: FilesInfo::default() };
        let bytes = &mut Bytes(&self.bytes);
        if bytes.is_empty() {
            return Ok(header);
        }
        expect(bytes, id::HEADER)?;
        let before = bytes.0;
        if accept(bytes, id::ARCHIVE_PROPERTIES) {
            while number(bytes)? != id::END {
                sized(bytes)?;
            }
            header.properties = &before[..before.len() - bytes.len()];
        }
        if accept(bytes, id::ADDITIONAL_STREAMS_INFO) {
            return Err(external());
        }
        if accept(bytes, id::MAIN_STREAMS_INFO) {
            header.streams = StreamsInfo::read(bytes)?;
        }
        if accept(bytes, id::FILES_INFO) {
            header.files = FilesInfo::read(bytes, header.streams.files.len())?;
        }
        expect(bytes, id::END)?;
        Ok(header)
    }
}
