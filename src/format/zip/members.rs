//! What stays in memory of each member: enough to serve it as a block, or to copy it.

use std::io::Read;
use std::ops::Range;

use super::coding::{self, Coding, HEAD};
use super::extra;
use super::header::{
    CentralHeader, DESCRIPTOR_SIGNATURE, Flags, IN_ZIP64, LocalHeader, MAX_DESCRIPTOR, narrowed,
};
use crate::base::bytes::{Bytes, Checksum, checked_sum};
use crate::base::error::{Cause, Error, Result};
use crate::base::{limits, memory};
use crate::cache::{Blocks, Check};
use crate::graph::{Block, Decoding, Graph};
use crate::source::Source;

pub struct Member {
    /// Its positions in the source, from its local header up to whatever is next.
    pub span: Range<u64>,
    pub packed: u64,
    end_address: u64,
    pub crc: u32,
    /// Where its header is in the central directory.
    pub record: u32,
    pub coding: Coding,
}

/// One block for each entry, in the order of the central directory.
pub struct Members {
    pub list: Vec<Member>,
    pub source: Source,
    pub decoding: Decoding,
}

impl Members {
    /// Adds the member whose header is at `record` in the directory.
    pub fn push(&mut self, header: &CentralHeader, record: u64, span: Range<u64>) -> Result<()> {
        limits::check_entries(self.list.len() as u64 + 1)?;
        memory::try_reserve("the central directory", &mut self.list, 1)?;
        let placement = header.placement();
        // An empty file is never read. One whose CRC or local header says otherwise gets a byte, so
        // that it fails.
        let coding = Coding::of(&header.common);
        let lost_its_size = if coding.has_crc {
            header.common.crc != 0 && placement.packed > 0
        } else {
            placement.size == 0 && self.local_size(span.start, placement.packed).is_ok_and(|size| size > 0)
        };
        let size = placement.size.max(lost_its_size.into());
        self.list.push(Member {
            span,
            packed: placement.packed,
            end_address: checked_sum(self.list.last().map_or(0, |last| last.end_address), size)?,
            crc: header.common.crc,
            record: record as u32,
            coding,
        });
        Ok(())
    }

    /// Gives members other sizes, each named by its index.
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

    pub fn size(&self, index: usize) -> u64 {
        let range = self.range(index);
        range.end - range.start
    }

    pub fn crc(&self, index: usize) -> Option<u32> {
        self.list[index].coding.has_crc.then_some(self.list[index].crc)
    }

    /// A member's local header, and the positions of its packed bytes, which lie within its span.
    pub fn local_header(&self, index: usize) -> Result<(LocalHeader, Range<u64>)> {
        let member = &self.list[index];
        let header = LocalHeader::read(&self.source, member.span.start)?;
        let start = member.span.start + header.len();
        let overrun = || Error::damaged("a member runs into what follows it");
        let room = member.span.end.checked_sub(start).ok_or_else(overrun)?;
        // Where the directory overstates the packed size, the checksum judges what there is.
        let packed = if member.packed <= room {
            member.packed
        } else if member.coding.is_stored() {
            self.size(index) + member.coding.overhead()
        } else if (1..=room).contains(&header.packed()) {
            header.packed()
        } else {
            room
        };
        if packed > room { Err(overrun()) } else { Ok((header, start..start + packed)) }
    }

    /// The decoded size that the member at `start` has in its local header or its data descriptor.
    fn local_size(&self, start: u64, packed: u64) -> Result<u64> {
        let header = LocalHeader::read(&self.source, start)?;
        if !header.0.flags.contains(Flags::DATA_DESCRIPTOR) {
            return Ok(header.size());
        }
        let mut descriptor =
            self.source.bytes_up_to(checked_sum(start + header.len(), packed)?, MAX_DESCRIPTOR)?;
        descriptor.resize(MAX_DESCRIPTOR as usize, 0);
        let mut fields = Bytes(descriptor.strip_prefix(&DESCRIPTOR_SIGNATURE).unwrap_or(&descriptor));
        let (_crc, first, second) = (fields.u32()?, fields.u64()?, fields.u64()?);
        // Writers differ in when they use 8 bytes a size. The packed size, which is known, tells.
        let is_wide = first == packed && (header.0.extra.get(extra::ZIP64).is_some() || !is_record(second));
        Ok(if is_wide { second } else { first >> 32 })
    }

    /// Where a member really ends, which may be before the end of its span.
    pub fn end_of(&self, index: usize) -> Result<u64> {
        let (LocalHeader(header), data) = self.local_header(index)?;
        let span_end = self.list[index].span.end;
        if !header.flags.contains(Flags::DATA_DESCRIPTOR) {
            return Ok(data.end);
        } else if span_end - data.end <= MAX_DESCRIPTOR {
            return Ok(span_end);
        }
        let is_signed = self.source.bytes(data.end, 4)? == DESCRIPTOR_SIGNATURE;
        let is_wide = header.extra.get(extra::ZIP64).is_some()
            || narrowed(self.size(index).max(data.end - data.start)) == IN_ZIP64;
        Ok(data.end + if is_signed { 8 } else { 4 } + if is_wide { 16 } else { 8 })
    }

    /// Fails if the member's cipher can tell from its header that the password is not its own.
    pub fn try_password(&self, index: usize, decoding: &Decoding) -> Result<()> {
        match self.list[index].coding.cipher {
            Some(_) => self.block_with(index, None)?.decoder_of(1, decoding).map(drop),
            None => Ok(()),
        }
    }

    /// Whether a member decodes to its checksum, or at least to `enough` bytes.
    pub fn decodes(&self, index: usize, decoding: &Decoding, enough: u64) -> Result<bool> {
        let wanted = if self.size(index) <= enough { u64::MAX } else { enough };
        let decoder = self.block_using(index, decoding).and_then(|block| block.decoder(decoding));
        match decoder.and_then(|decoder| Checksum::of(decoder.take(wanted))) {
            Ok(crc) => {
                Ok(wanted < u64::MAX || self.crc(index).is_none_or(|expected| expected == crc.value()))
            }
            Err(error) if matches!(error.cause, Cause::Os(_)) => Err(error),
            Err(_) => Ok(false),
        }
    }

    fn block_using(&self, index: usize, decoding: &Decoding) -> Result<Block> {
        let block = self.block_with(index, None)?;
        if !self.list[index].coding.has_crc {
            self.check_agreement(index, &block)?;
        }
        if !self.list[index].coding.has_head() {
            return Ok(block);
        }
        // Whatever keeps the head from being read, the decoder will run into it and report it.
        self.block_with(index, self.head_of(&block, decoding).ok())
    }

    /// The coders are the compressor and then the cipher, if there is one.
    pub fn block_with(&self, index: usize, head: Option<[u8; HEAD]>) -> Result<Block> {
        let Member { coding, crc, .. } = self.list[index];
        let (LocalHeader(header), data) = self.local_header(index)?;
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

    /// An authentication code covers the packed bytes, but not what the headers say of them.
    fn check_agreement(&self, index: usize, block: &Block) -> Result<()> {
        let Member { coding, ref span, .. } = self.list[index];
        let (LocalHeader(header), data) = self.local_header(index)?;
        let agree = Coding::of(&header).method == coding.method
            && (!coding.is_stored() || block.sizes.first() == block.sizes.last())
            && self.local_size(span.start, data.end - data.start)? == self.size(index);
        if agree { Ok(()) } else { Err(Error::damaged("a member's headers disagree")) }
    }

    fn head_of(&self, block: &Block, decoding: &Decoding) -> Result<[u8; HEAD]> {
        let mut head = [0; HEAD];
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

impl Blocks for Members {
    fn count(&self) -> usize {
        self.list.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        block.checked_sub(1).map_or(0, |before| self.list[before].end_address)..self.list[block].end_address
    }

    fn block(&self, index: usize) -> Result<Block> {
        self.block_using(index, &self.decoding)
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        Some(self.list[block].span.clone())
    }

    fn checks(&self, block: usize, _: Range<u64>) -> Vec<Check> {
        self.crc(block).map(|crc| Check { range: self.range(block), crc }).into_iter().collect()
    }
}
