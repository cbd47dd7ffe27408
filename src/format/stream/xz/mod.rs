//! xz, as "The .xz File Format" describes it; numbers in comments are its sections.
//!
//! A file is one or more Streams (2.1), each a header, Blocks (3), an Index (4) and a footer. It is read
//! from the end: a footer gives the size of its Index, and the Index that of each Block. So all Blocks are
//! found, and can be decoded apart, without decoding any.

mod plan;
mod records;
mod salvage;
mod write;

use std::ops::Range;

pub use plan::XzPlan;
pub use records::MAGIC;
pub use write::compress_small;

use crate::base::bytes::checked_sum;
use crate::base::error::Result;
use crate::base::limits;
use crate::base::memory::{try_reserve, try_zeroed};
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::graph::{Block, Graph};
use crate::method::InheritedMethod;
use crate::source::Source;
use records::{CheckType, FOOTER_MAGIC, IndexRecord, STREAM_HEADER_SIZE, malformed};

/// How much other data may follow the last stream.
const MAX_TRAILER_SIZE: u64 = 64 << 10;

/// The ratio above which an Index must be wrong. LZMA's cheapest symbol, a repeat of 273 bytes, takes 0.3
/// bits.
const MAX_COMPRESSION_RATIO: u64 = 8192;

/// The blocks of an xz file, of all its streams.
pub struct Xz {
    source: Source,
    blocks: Vec<BlockLocation>,
    /// The first stream's type of check, which new blocks get.
    check: CheckType,
    /// Where bytes begin that are no stream and no padding. It is the file's end if there are none.
    trailer: u64,
}

/// Where one block is, in the file and in the decoded bytes.
struct BlockLocation {
    /// The offset of its Block Header in the file.
    offset: u64,
    /// The address of its first decoded byte.
    address: u64,
    record: IndexRecord,
    check: CheckType,
}

impl BlockLocation {
    /// Its bytes in the file, from its header to its check.
    fn extent(&self) -> Range<u64> {
        self.offset..self.offset + self.record.unpadded_size.next_multiple_of(4)
    }
}

impl Xz {
    /// Finds all blocks by the streams' indexes.
    pub fn read(source: &Source) -> Result<Self> {
        let trailer = find_trailer(source)?;
        let mut xz = Self { source: source.clone(), blocks: Vec::new(), check: CheckType::CRC64, trailer };
        let mut end = trailer;
        while end > 0 {
            end = xz.read_stream(without_padding(source, end)?)?;
        }
        xz.blocks.reverse();
        let mut address = 0;
        for block in &mut xz.blocks {
            block.address = address;
            address = checked_sum(address, block.record.decoded)?;
        }
        Ok(xz)
    }

    /// Adds the blocks of the stream that ends at `end`, the last first. Returns where it starts.
    fn read_stream(&mut self, end: u64) -> Result<u64> {
        let back = |from: u64, by: u64| from.checked_sub(by).ok_or_else(|| malformed("index"));
        let footer = back(end, STREAM_HEADER_SIZE)?;
        let (check, index_size) = CheckType::from_footer(&self.source.bytes(footer, STREAM_HEADER_SIZE)?)?;
        let mut offset = back(footer, index_size)?;
        limits::check_size("the xz index", index_size, limits::MAX_HEADER_SIZE)?;
        let mut index = try_zeroed("the xz index", index_size)?;
        self.source.read_exact_at(&mut index, offset)?;
        let records = records::parse_index(&index)?;
        drop(index);
        try_reserve("the xz blocks", &mut self.blocks, records.len())?;
        for record in records.into_iter().rev() {
            offset = back(offset, checked_sum(record.unpadded_size, 3)? & !3)?;
            if record.unpadded_size <= 8 + check.size()
                || record.decoded / MAX_COMPRESSION_RATIO > record.unpadded_size
            {
                return Err(malformed("index"));
            }
            self.blocks.push(BlockLocation { offset, address: 0, record, check });
        }
        let start = back(offset, STREAM_HEADER_SIZE)?;
        if self.source.bytes(start, STREAM_HEADER_SIZE)? != check.stream_header() {
            return Err(malformed("header"));
        }
        self.check = if check.is_known() { check } else { CheckType::CRC64 };
        Ok(start)
    }

    /// The bytes behind the last stream and its padding.
    pub fn trailer(&self) -> Range<u64> {
        self.trailer..self.source.len()
    }

    /// The decoded size of all blocks together.
    pub fn size(&self) -> u64 {
        self.blocks.last().map_or(0, |last| last.address + last.record.decoded)
    }

    /// A block's filters, with lc, lp and pb, which are in its data rather than its header.
    fn inherited_method(&self, block: usize) -> Option<InheritedMethod> {
        let block = self.block(block).ok()?;
        let packed = self.source.stream(block.packed.first()?.clone());
        let refine = |coder: &Coder| {
            if let Coder::Lzma2(lzma) = coder {
                Coder::Lzma2(lzma.with_props_of(&packed))
            } else {
                coder.clone()
            }
        };
        Some(InheritedMethod {
            graph: Graph::chain(block.graph.coders().iter().map(refine).collect()).ok()?,
            size: block.size()?,
        })
    }

    /// The method of the largest block.
    pub fn dominant_method(&self) -> Option<InheritedMethod> {
        self.inherited_method((0..self.blocks.len()).max_by_key(|&block| self.blocks[block].record.decoded)?)
    }
}

/// Moves `end` back over Stream Padding (2.2): the zeros that may follow a stream, four at a time.
fn without_padding(source: &Source, mut end: u64) -> Result<u64> {
    loop {
        let len = end.min(4096);
        let zeros = source.bytes(end - len, len)?.rchunks_exact(4).take_while(|word| *word == [0; 4]).count();
        end -= 4 * zeros as u64;
        if zeros < 1024 {
            return Ok(end);
        }
    }
}

/// Finds where other data begins behind the last Stream Footer, or else gives the file's end.
fn find_trailer(source: &Source) -> Result<u64> {
    let end = without_padding(source, source.len())?;
    let start = end.saturating_sub(MAX_TRAILER_SIZE + STREAM_HEADER_SIZE);
    let tail = source.bytes(start, end - start)?;
    let is_footer = |bytes: &[u8]| bytes.ends_with(FOOTER_MAGIC) && CheckType::from_footer(bytes).is_ok();
    let footer =
        tail.windows(STREAM_HEADER_SIZE as usize).rposition(is_footer).ok_or_else(|| malformed("footer"))?;
    let trailer = &tail[footer + STREAM_HEADER_SIZE as usize..];
    match trailer.iter().position(|byte| *byte != 0) {
        None if trailer.is_empty() => Ok(source.len()),
        // That is no other data, but a further stream that has lost its end.
        Some(first) if trailer[first..].starts_with(&MAGIC[..MAGIC.len().min(trailer.len() - first)]) => {
            Err(malformed("footer"))
        }
        _ => Ok(end - trailer.len() as u64),
    }
}

impl Blocks for Xz {
    fn count(&self) -> usize {
        self.blocks.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        let BlockLocation { address, record, .. } = self.blocks[block];
        address..address + record.decoded
    }

    fn block(&self, block: usize) -> Result<Block> {
        let located @ &BlockLocation { offset, record, check, .. } = &self.blocks[block];
        let before_check = record.unpadded_size - check.size();
        let (graph, header_size) =
            records::parse_block_header(&self.source.bytes(offset, before_check.min(1024))?)?;
        let padding_len = located.extent().end - offset - record.unpadded_size;
        let end = self.source.bytes(offset + before_check, padding_len + check.size())?;
        let (padding, check_field) = end.split_at(padding_len as usize);
        // No checksum covers the Block Padding (3.3), but other programs stop if it is not zeros.
        if padding.iter().any(|byte| *byte != 0) {
            return Err(malformed("block padding"));
        }
        let digest = check.digest(check_field);
        let (packed, sizes) =
            (offset + header_size..offset + before_check, vec![record.decoded; graph.coders().len()]);
        Ok(Block { graph, source: self.source.clone(), packed: vec![packed], sizes, digest })
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        Some(self.blocks[block].extent())
    }

    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}
