//! What stays in memory of each member: enough to serve it as a block, or to copy it.

use std::io::Read;
use std::ops::Range;

use super::coding::{self, Coding, STREAM_HEAD_LEN};
use super::extra;
use super::header::{
    CentralDirectoryHeader, DESCRIPTOR_SIGNATURE, GeneralPurposeFlags, IN_ZIP64, LocalFileHeader,
    MAX_DESCRIPTOR_LEN, narrowed,
};
use crate::base::bytes::{Bytes, Checksum, checked_sum};
use crate::base::error::{Cause, Error, Result};
use crate::base::{limits, memory};
use crate::cache::{Blocks, Check};
use crate::graph::{Block, DecodeContext, Graph};
use crate::source::Source;

/// What stays in memory of one member. The rest is read from its headers when needed.
pub struct ZipMember {
    /// Its positions in the source, from its local header up to whatever is next.
    pub span: Range<u64>,
    /// The compressed size according to the central directory. It includes what a cipher adds.
    pub compressed_size: u64,
    /// The address behind its decoded bytes, which start where those of the member before it end.
    end_address: u64,
    pub crc: u32,
    /// Where its header is in the central directory.
    pub header_offset: u32,
    pub coding: Coding,
}

/// An archive's members, in the order of the central directory. The cache reads each as one block.
pub struct MemberTable {
    pub list: Vec<ZipMember>,
    pub source: Source,
    pub decoding: DecodeContext,
}

impl MemberTable {
    /// Adds the member whose header is at `header_offset` in the central directory.
    pub fn push(
        &mut self,
        header: &CentralDirectoryHeader,
        header_offset: u64,
        span: Range<u64>,
    ) -> Result<()> {
        limits::check_entries(self.list.len() as u64 + 1)?;
        memory::try_reserve("the central directory", &mut self.list, 1)?;
        let sizes_and_offset = header.sizes_and_offset();
        // An empty file is never read. One whose CRC or local header says otherwise gets a byte, so
        // that it fails.
        let coding = Coding::of(&header.common);
        let lost_its_size = if coding.has_crc {
            header.common.crc != 0 && sizes_and_offset.compressed_size > 0
        } else {
            sizes_and_offset.uncompressed_size == 0
                && self.local_size(span.start, sizes_and_offset.compressed_size).is_ok_and(|size| size > 0)
        };
        let size = sizes_and_offset.uncompressed_size.max(lost_its_size.into());
        self.list.push(ZipMember {
            span,
            compressed_size: sizes_and_offset.compressed_size,
            end_address: checked_sum(self.list.last().map_or(0, |last| last.end_address), size)?,
            crc: header.common.crc,
            header_offset: header_offset as u32,
            coding,
        });
        Ok(())
    }

    /// Changes uncompressed sizes, given as pairs of index and size, and moves later addresses to match.
    pub fn resize(&mut self, mut sizes: Vec<(usize, u64)>) -> Result<()> {
        if sizes.is_empty() {
            return Ok(());
        }
        sizes.sort_unstable();
        let mut sizes = sizes.into_iter().peekable();
        let (mut old_start, mut start) = (0, 0);
        for (index, member) in self.list.iter_mut().enumerate() {
            let size =
                sizes.next_if(|new| new.0 == index).map_or(member.end_address - old_start, |new| new.1);
            old_start = member.end_address;
            start = checked_sum(start, size)?;
            member.end_address = start;
        }
        Ok(())
    }

    /// Removes the members with these indexes, which are sorted.
    pub fn remove(&mut self, indexes: &[usize]) -> Result<()> {
        self.resize(indexes.iter().map(|index| (*index, 0)).collect())?;
        let mut next = 0;
        self.list.retain(|_| {
            next += 1;
            indexes.binary_search(&(next - 1)).is_err()
        });
        Ok(())
    }

    /// A member's uncompressed size.
    pub fn size(&self, index: usize) -> u64 {
        let range = self.range(index);
        range.end - range.start
    }

    pub fn crc(&self, index: usize) -> Option<u32> {
        self.list[index].coding.has_crc.then_some(self.list[index].crc)
    }

    /// A member's local header, and the positions of its packed bytes, which lie within its span.
    pub fn local_header(&self, index: usize) -> Result<(LocalFileHeader, Range<u64>)> {
        let member = &self.list[index];
        let header = LocalFileHeader::read(&self.source, member.span.start)?;
        let start = member.span.start + header.len();
        let overrun = || Error::damaged("a member runs into what follows it");
        let room = member.span.end.checked_sub(start).ok_or_else(overrun)?;
        // Where the central directory overstates the packed size, the checksum judges what there is.
        let compressed_size = if member.compressed_size <= room {
            member.compressed_size
        } else if member.coding.is_stored() {
            self.size(index) + member.coding.overhead()
        } else if (1..=room).contains(&header.compressed_size()) {
            header.compressed_size()
        } else {
            room
        };
        if compressed_size > room { Err(overrun()) } else { Ok((header, start..start + compressed_size)) }
    }

    /// The decoded size that the member at `start` has in its local header or its data descriptor.
    fn local_size(&self, start: u64, compressed_size: u64) -> Result<u64> {
        let header = LocalFileHeader::read(&self.source, start)?;
        if !header.0.flags.contains(GeneralPurposeFlags::DATA_DESCRIPTOR) {
            return Ok(header.uncompressed_size());
        }
        let mut descriptor = self
            .source
            .bytes_up_to(checked_sum(start + header.len(), compressed_size)?, MAX_DESCRIPTOR_LEN)?;
        descriptor.resize(MAX_DESCRIPTOR_LEN as usize, 0);
        let mut fields = Bytes(descriptor.strip_prefix(&DESCRIPTOR_SIGNATURE).unwrap_or(&descriptor));
        let (_crc, first, second) = (fields.u32()?, fields.u64()?, fields.u64()?);
        // Writers differ in when they use 8 bytes a size. The packed size, which is known, tells.
        let is_wide =
            first == compressed_size && (header.0.extra.get(extra::ZIP64).is_some() || !is_record(second));
        Ok(if is_wide { second } else { first >> 32 })
    }

    /// Where a member really ends, which may be before the end of its span.
    pub fn end_of(&self, index: usize) -> Result<u64> {
        let (LocalFileHeader(header), data) = self.local_header(index)?;
        let span_end = self.list[index].span.end;
        if !header.flags.contains(GeneralPurposeFlags::DATA_DESCRIPTOR) {
            return Ok(data.end);
        } else if span_end - data.end <= MAX_DESCRIPTOR_LEN {
            return Ok(span_end);
        }
        let is_signed = self.source.bytes(data.end, 4)? == DESCRIPTOR_SIGNATURE;
        let is_wide = header.extra.get(extra::ZIP64).is_some()
            || narrowed(self.size(index).max(data.end - data.start)) == IN_ZIP64;
        Ok(data.end + if is_signed { 8 } else { 4 } + if is_wide { 16 } else { 8 })
    }

    /// Fails if the member's cipher can tell from its header that the password is not its own.
    pub fn try_password(&self, index: usize, decoding: &DecodeContext) -> Result<()> {
        match self.list[index].coding.cipher {
            Some(_) => self.block_with_head(index, None)?.decoder_of(1, decoding).map(drop),
            None => Ok(()),
        }
    }

    /// Whether a member decodes to its checksum, or at least to `enough`
    /// bytes.
    pub fn decodes(&self, index: usize, decoding: &DecodeContext, enough: u64) -> Result<bool> {
        let wanted = if self.size(index) <= enough { u64::MAX } else { enough };
        let decoder = self.block_with_keys(index, decoding).and_then(|block| block.decoder(decoding));
        match decoder.and_then(|decoder| Checksum::of(decoder.take(wanted))) {
            Ok(crc) => {
                Ok(wanted < u64::MAX || self.crc(index).is_none_or(|expected| expected == crc.value()))
            }
            Err(error) if matches!(error.cause, Cause::Os(_)) => Err(error),
            Err(_) => Ok(false),
        }
    }

    /// A member's block, with the coder's parameters read from its stream by the keys of `decoding`.
    fn block_with_keys(&self, index: usize, decoding: &DecodeContext) -> Result<Block> {
        let block = self.block_with_head(index, None)?;
        if !self.list[index].coding.has_crc {
            self.check_agreement(index, &block)?;
        }
        if !self.list[index].coding.has_head() {
            return Ok(block);
        }
        // Whatever keeps the head from being read, the decoder will run into it and report it.
        self.block_with_head(index, self.head_of(&block, decoding).ok())
    }

    /// A member's block, with the coder's parameters taken from `head` if that is given. The coders are
    /// the compressor and then the cipher, if there is one.
    pub fn block_with_head(&self, index: usize, head: Option<[u8; STREAM_HEAD_LEN]>) -> Result<Block> {
        let ZipMember { coding, crc, .. } = self.list[index];
        let (LocalFileHeader(header), data) = self.local_header(index)?;
        let (mut coders, mut sizes) = (vec![coding.coder(head)], vec![self.size(index)]);
        if let Some(cipher) = coding.cipher {
            let check = if coding::checks_by_time(&header) {
                header.time.to_be_bytes()[0]
            } else {
                crc.to_be_bytes()[0]
            };
            let too_short = || Error::damaged("a member is too short to be encrypted");
            coders.push(cipher.coder(check));
            sizes.push((data.end - data.start).checked_sub(cipher.overhead()).ok_or_else(too_short)?);
        }
        let (graph, source) = (Graph::chain(coders)?, self.source.clone());
        Ok(Block { graph, source, packed: vec![data], sizes, digest: None })
    }

    /// Fails if the two headers of a member that has no CRC disagree on its method or size. Its
    /// authentication code covers the packed bytes, but not what the headers say of them.
    fn check_agreement(&self, index: usize, block: &Block) -> Result<()> {
        let ZipMember { coding, ref span, .. } = self.list[index];
        let (LocalFileHeader(header), data) = self.local_header(index)?;
        let agree = Coding::of(&header).method == coding.method
            && (!coding.is_stored() || block.sizes.first() == block.sizes.last())
            && self.local_size(span.start, data.end - data.start)? == self.size(index);
        if agree { Ok(()) } else { Err(Error::damaged("a member's headers disagree")) }
    }

    /// The first bytes of a member's compressed stream, decrypted.
    fn head_of(&self, block: &Block, decoding: &DecodeContext) -> Result<[u8; STREAM_HEAD_LEN]> {
        let mut head = [0; STREAM_HEAD_LEN];
        if block.graph.is_encrypted() {
            block.decoder_of(1, decoding)?.read_exact(&mut head)?;
        } else {
            self.source.read_exact_at(&mut head, block.packed[0].start)?;
        }
        Ok(head)
    }
}

/// Whether these bytes start a local or a central header.
fn is_record(bytes: u64) -> bool {
    matches!(bytes.to_le_bytes(), [b'P', b'K', 3, 4, ..] | [b'P', b'K', 1, 2, ..])
}

impl Blocks for MemberTable {
    fn count(&self) -> usize {
        self.list.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        block.checked_sub(1).map_or(0, |before| self.list[before].end_address)..self.list[block].end_address
    }

    fn block(&self, index: usize) -> Result<Block> {
        self.block_with_keys(index, &self.decoding)
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        Some(self.list[block].span.clone())
    }

    fn checks(&self, block: usize, _: Range<u64>) -> Vec<Check> {
        self.crc(block).map(|crc| Check { range: self.range(block), crc }).into_iter().collect()
    }
}
