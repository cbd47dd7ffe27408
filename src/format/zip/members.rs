//! What stays in memory of each member: enough to serve it as a block, or to copy it.
//!
//! Members never overlap, so a small archive cannot pass for a huge one by sharing its bytes.

use std::io::Read;
use std::ops::Range;

use super::coding::{self, Coding, HEAD};
use super::end::End;
use super::extra;
use super::header::{CentralHeader, Flags, IN_ZIP64, LocalHeader, narrowed};
use crate::base::bytes::{Bytes, checked_sum};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::source::Source;
use crate::cache::{Blocks, Check};
use crate::graph::{Block, Decoding, Graph};

/// The data descriptor (APPNOTE 4.3.9), whose signature is optional.
const DESCRIPTOR_SIGNATURE: [u8; 4] = *b"PK\x07\x08";
const LONGEST_DESCRIPTOR: u64 = 24;

pub struct Member {
    /// Its positions in the source, from its local header up to whatever is next.
    pub span: Range<u64>,
    pub packed: u64,
    end_address: u64,
    crc: u32,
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
    pub fn push(&mut self, header: &CentralHeader, record: u64, end: &End) -> Result<()> {
        if self.list.len() == limits::ENTRIES {
            return Err(Error::unsupported(format!("there are over {} entries", limits::ENTRIES)));
        }
        let placement = header.placement();
        let start = end.position_of(&placement, &self.source);
        // An empty file is never read. One whose CRC or local header says otherwise gets a byte, so
        // that it fails.
        let coding = Coding::of(&header.common);
        let lost_its_size = if coding.has_crc {
            header.common.crc != 0 && placement.packed > 0
        } else {
            placement.size == 0 && self.local_size(start, placement.packed).is_ok_and(|size| size > 0)
        };
        let size = placement.size.max(lost_its_size.into());
        self.list.push(Member {
            span: start.min(end.directory.start)..end.directory.start,
            packed: placement.packed,
            end_address: checked_sum(self.list.last().map_or(0, |last| last.end_address), size)?,
            crc: header.common.crc,
            record: record as u32,
            coding,
        });
        Ok(())
    }

    /// Ends each span where the next one starts. Returns whether all members lie before the directory.
    pub fn delimit(&mut self) -> Result<bool> {
        self.list.shrink_to_fit();
        let least_end =
            |member: &Member| (member.span.start + LocalHeader::FIXED).saturating_add(member.packed);
        // One that runs into the directory is damaged, and says nothing of the others.
        let mut order: Vec<u32> = (0..self.list.len() as u32).collect();
        order.retain(|index| least_end(&self.list[*index as usize]) <= self.list[*index as usize].span.end);
        order.sort_by_key(|index| self.list[*index as usize].span.start);
        for pair in order.windows(2) {
            let next = self.list[pair[1] as usize].span.start;
            let member = &mut self.list[pair[0] as usize];
            if least_end(member) > next {
                return Err(Error::damaged("members overlap, as they do in a zip bomb"));
            }
            member.span.end = next;
        }
        Ok(order.len() == self.list.len())
    }

    pub fn size(&self, index: usize) -> u64 {
        let range = self.range(index);
        range.end - range.start
    }

    pub fn crc(&self, index: usize) -> Option<u32> {
        self.list[index].coding.has_crc.then_some(self.list[index].crc)
    }

    /// A member's local header, and the positions of its packed bytes.
    pub fn local_header(&self, index: usize) -> Result<(LocalHeader, Range<u64>)> {
        let member = &self.list[index];
        let header = LocalHeader::read(&self.source, member.span.start)?;
        let start = member.span.start + header.len();
        let end = start.checked_add(member.packed).filter(|end| *end <= member.span.end);
        Ok((header, start..end.ok_or_else(|| Error::damaged("a member runs into what follows it"))?))
    }

    /// The decoded size that the member at `start` has in its local header or its data descriptor.
    fn local_size(&self, start: u64, packed: u64) -> Result<u64> {
        let header = LocalHeader::read(&self.source, start)?;
        if !header.0.flags.contains(Flags::DATA_DESCRIPTOR) {
            return Ok(header.size());
        }
        let descriptor = self.source.bytes(checked_sum(start + header.len(), packed)?, LONGEST_DESCRIPTOR)?;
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
        } else if span_end - data.end <= LONGEST_DESCRIPTOR {
            return Ok(span_end);
        }
        let is_signed = self.source.bytes(data.end, 4)? == DESCRIPTOR_SIGNATURE;
        let is_wide = header.extra.get(extra::ZIP64).is_some()
            || narrowed(self.size(index).max(data.end - data.start)) == IN_ZIP64;
        Ok(data.end + if is_signed { 8 } else { 4 } + if is_wide { 16 } else { 8 })
    }

    /// Fails if the member's cipher can tell from its header that the password is not its own.
    pub fn try_password(&self, index: usize) -> Result<()> {
        match self.list[index].coding.cipher {
            Some(_) => self.block_with(index, None)?.decoder_of(1, &self.decoding).map(drop),
            None => Ok(()),
        }
    }

    /// The coders are the compressor and then the cipher, if there is one.
    fn block_with(&self, index: usize, head: Option<[u8; HEAD]>) -> Result<Block> {
        let Member { coding, crc, packed, .. } = self.list[index];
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
            sizes.push(packed.checked_sub(cipher.overhead()).ok_or_else(too_short)?);
        }
        let (graph, source) = (Graph::chain(coders)?, self.source.clone());
        Ok(Block { graph, source, packed: vec![data], sizes, digest: None })
    }

    /// An authentication code covers the packed bytes, but not what the headers say of them.
    fn check_agreement(&self, index: usize, block: &Block) -> Result<()> {
        let Member { coding, packed, ref span, .. } = self.list[index];
        let agree = Coding::of(&self.local_header(index)?.0.0).method == coding.method
            && (!coding.is_stored() || block.sizes.first() == block.sizes.last())
            && self.local_size(span.start, packed)? == self.size(index);
        if agree { Ok(()) } else { Err(Error::damaged("a member's headers disagree")) }
    }

    fn head_of(&self, block: &Block) -> Result<[u8; HEAD]> {
        let mut head = [0; HEAD];
        if block.graph.is_encrypted() {
            block.decoder_of(1, &self.decoding)?.read_exact(&mut head)?;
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
        let block = self.block_with(index, None)?;
        if !self.list[index].coding.has_crc {
            self.check_agreement(index, &block)?;
        }
        if !self.list[index].coding.has_head() {
            return Ok(block);
        }
        // Whatever keeps the head from being read, the decoder will run into it and report it.
        self.block_with(index, self.head_of(&block).ok())
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        Some(self.list[block].span.clone())
    }

    fn checks(&self, block: usize, _: Range<u64>) -> Vec<Check> {
        self.crc(block).map(|crc| Check { range: self.range(block), crc }).into_iter().collect()
    }
}
