//! Goes through a zip from the front, by its local headers, as a program that reads a pipe does.
//!
//! The scan steps over each member's data, so a zip that is stored inside is never entered. Where
//! the sizes follow the data (APPNOTE 4.3.9), the data ends at the first descriptor that gives its
//! own distance from the start of the data. That needs no decoder and no password.

use std::ops::Range;

use super::coding::Coding;
use super::extra;
use super::header::{
    CentralDirectoryHeader, DESCRIPTOR_SIGNATURE, GeneralPurposeFlags, LocalFileHeader, MAX_DESCRIPTOR_LEN,
};
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::source::Source;

/// How far into a file the first member is looked for.
const MAX_STUB: u64 = 8 << 20;
/// How many zeros a writer may put between two members.
const MAX_PADDING: u64 = 64 << 10;
/// How much a search reads at first. It doubles with each read, up to [`MAX_WINDOW`].
const MIN_WINDOW: u64 = 4 << 10;
const MAX_WINDOW: u64 = 1 << 20;
/// The latest version of the specification, times ten.
const MAX_VERSION: u16 = 63;

/// A member as its own records describe it.
pub struct ScannedMember {
    /// The position of its local header.
    pub start: u64,
    /// Its local header, with the CRC of its data descriptor if it has one.
    pub header: LocalFileHeader,
    /// The positions of its packed bytes. They reach past the end of the file if it is cut short.
    pub data: Range<u64>,
    /// The uncompressed size.
    pub size: u64,
}

/// A cursor that steps from one local file header to the next.
pub struct LocalHeaderScanner<'a> {
    source: &'a Source,
    /// Where the next record should start.
    pub position: u64,
}

impl<'a> LocalHeaderScanner<'a> {
    pub fn new(source: &'a Source, position: u64) -> Self {
        Self { source, position }
    }

    /// Reads the next member's records, and steps over it. `None` at whatever is no whole local header.
    pub fn next_member(&mut self) -> Result<Option<ScannedMember>> {
        self.skip_padding()?;
        let start = self.position;
        let Some(mut header) = LocalFileHeader::read_if_there(self.source, start)? else { return Ok(None) };
        let (data_start, mut size) = (start + header.len(), header.uncompressed_size());
        let mut data_end = data_start.saturating_add(header.compressed_size());
        self.position = data_end;
        // Some writers set the flag and write no descriptor.
        let lacks_descriptor =
            header.compressed_size() > 0 && is_header(&self.source.bytes_up_to(data_end, 4)?);
        if header.0.flags.contains(GeneralPurposeFlags::DATA_DESCRIPTOR) && !lacks_descriptor {
            if let Some((position, descriptor)) = self.find_descriptor(&header, data_start)? {
                header.0.crc = descriptor.crc;
                size = descriptor.size;
                data_end = position;
                self.position = position + descriptor.len;
            } else if header.compressed_size() == 0 || header.0.crc == 0 {
                // The file is cut short within this member.
                data_end = u64::MAX;
                self.position = u64::MAX;
            }
        }
        Ok(Some(ScannedMember { start, header, data: data_start..data_end, size }))
    }

    /// Whether the scan has come to the central directory.
    pub fn is_at_central_directory(&self) -> Result<bool> {
        Ok(self.source.bytes_up_to(self.position, 4)? == CentralDirectoryHeader::SIGNATURE)
    }

    /// Skips zeros, and then too few other bytes to be the damaged header of a member.
    fn skip_padding(&mut self) -> Result<()> {
        if is_header(&self.source.bytes_up_to(self.position, 4)?) {
            return Ok(());
        }
        let bytes = self.source.bytes_up_to(self.position, MAX_PADDING + LocalFileHeader::FIXED_LEN)?;
        let zeros = bytes.iter().take_while(|byte| **byte == 0).count();
        if let Some(others) =
            bytes[zeros..].windows(4).take(LocalFileHeader::FIXED_LEN as usize).position(is_header)
        {
            self.position += (zeros + others) as u64;
        }
        Ok(())
    }

    /// The descriptor of the data that starts at `start`, and its position.
    fn find_descriptor(&self, header: &LocalFileHeader, start: u64) -> Result<Option<(u64, DataDescriptor)>> {
        let (mut position, mut step) = (start, MIN_WINDOW);
        while position < self.source.len() {
            let window = self.source.bytes_up_to(position, step + MAX_DESCRIPTOR_LEN + 4)?;
            for (at, head) in window.windows(12).take(step as usize).enumerate() {
                let compressed_size = position - start + at as u64;
                let low_half = (compressed_size as u32).to_le_bytes();
                if (head[4..8] == low_half || head[8..] == low_half)
                    && let Some(descriptor) = DataDescriptor::parse(&window[at..], compressed_size, header)
                {
                    return Ok(Some((start + compressed_size, descriptor)));
                }
            }
            position += step;
            step = MAX_WINDOW.min(2 * step);
        }
        Ok(None)
    }
}

/// A data descriptor (4.3.9). Its signature is optional, and its sizes have 4 or 8 bytes.
struct DataDescriptor {
    crc: u32,
    /// The uncompressed size.
    size: u64,
    /// The length of the descriptor itself.
    len: u64,
}

impl DataDescriptor {
    /// The descriptor that `bytes` start with, if it can be that of `compressed_size` bytes behind `header`.
    fn parse(bytes: &[u8], compressed_size: u64, header: &LocalFileHeader) -> Option<Self> {
        let coding = Coding::of(&header.0);
        let signed = bytes.strip_prefix(&DESCRIPTOR_SIGNATURE);
        let read = |is_wide: bool| {
            let mut fields = Bytes(signed.unwrap_or(bytes));
            let crc = fields.u32().ok()?;
            let mut field = || if is_wide { fields.u64().ok() } else { fields.u32().ok().map(u64::from) };
            let (stated, size) = (field()?, field()?);
            let is_right = stated
                == if is_wide { compressed_size } else { u64::from(compressed_size as u32) }
                && (!coding.is_stored()
                    || size.wrapping_add(coding.overhead()) as u32 == compressed_size as u32)
                && (compressed_size > 0 || (crc, size) == (0, 0));
            is_right.then_some(Self { crc, size, len: (bytes.len() - fields.len()) as u64 })
        };
        // Writers differ in when they use 8 bytes a size. What follows the descriptor tells.
        let is_followed = |descriptor: &Self| match &bytes[descriptor.len as usize..] {
            [b'P', b'K', ..] | [b'P'] | [] => true,
            [..] => false,
        };
        let has_zip64 = header.0.extra.get(extra::ZIP64).is_some();
        let followed = [has_zip64, !has_zip64].into_iter().filter_map(read).find(is_followed);
        followed.or_else(|| signed.and(read(has_zip64)))
    }
}

/// Whether four bytes are the signature of a local or a central directory header.
fn is_header(signature: &[u8]) -> bool {
    signature == LocalFileHeader::SIGNATURE || signature == CentralDirectoryHeader::SIGNATURE
}

/// The position of the first member of a zip that has no central directory, at the start or behind a stub.
pub fn first_local_header(source: &Source) -> Result<Option<u64>> {
    if source.bytes_up_to(0, 4)? == LocalFileHeader::SIGNATURE {
        return Ok(Some(0));
    }
    for position in (0..source.len().min(MAX_STUB)).step_by(MAX_WINDOW as usize) {
        let window = source.bytes_up_to(position, MAX_WINDOW + 3)?;
        for (at, signature) in window.windows(4).enumerate() {
            if signature == LocalFileHeader::SIGNATURE
                && LocalFileHeader::read_if_there(source, position + at as u64)?.is_some_and(is_plausible)
            {
                return Ok(Some(position + at as u64));
            }
        }
    }
    Ok(None)
}

/// Whether a header that a search has found looks real. The code of a self-extractor holds the signature
/// too, followed by anything.
fn is_plausible(LocalFileHeader(header): LocalFileHeader) -> bool {
    header.version_needed & 0xff <= MAX_VERSION
        && Coding::of(&header).is_known()
        && !header.name.is_empty()
        && !header.name.iter().any(u8::is_ascii_control)
}
