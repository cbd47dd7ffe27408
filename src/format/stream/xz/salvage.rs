//! Finds the blocks of an xz whose index or footer is damaged, by their LZMA2 chunk headers.

use super::records::{self, CheckType, IndexRecord, MAGIC, STREAM_HEADER_SIZE, malformed};
use super::{BlockLocation, Xz};
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::base::limits;
use crate::base::memory::try_reserve;
use crate::codec::lzma::lzma2::ChunkHeader;
use crate::source::Source;

/// The Index Indicator (4.1), which stands in the place of a Block Header Size where the Index begins.
const INDEX_INDICATOR: u8 = 0;

impl Xz {
    /// Finds the blocks from the front, for as long as streams follow. Fails unless each has all of its
    /// blocks.
    pub fn salvage(source: &Source) -> Result<Self> {
        let (mut blocks, mut offset, mut address) = (Vec::new(), 0, 0);
        while source.bytes_up_to(offset, MAGIC.len() as u64)? == MAGIC {
            let check = CheckType::from_header(&source.bytes(offset, STREAM_HEADER_SIZE)?)?;
            let mut index = Vec::new();
            offset += STREAM_HEADER_SIZE;
            while source.bytes(offset, 1)? != [INDEX_INDICATOR] && blocks.len() < limits::MAX_ENTRIES {
                let block = BlockLocation {
                    offset,
                    address,
                    record: rebuild_index_record(source, offset, check)?,
                    check,
                };
                offset = block.extent().end;
                address += block.record.decoded;
                try_reserve("the xz index", &mut index, 1)?;
                try_reserve("the xz blocks", &mut blocks, 1)?;
                index.push(block.record);
                blocks.push(block);
            }
            offset += records::encode_index(&index).len() as u64 + STREAM_HEADER_SIZE;
            while source.bytes_up_to(offset, 4)? == [0; 4] {
                offset += 4;
            }
        }
        if blocks.is_empty() {
            return Err(malformed("index"));
        }
        Ok(Self {
            source: source.clone(),
            blocks,
            check: CheckType::CRC64,
            trailer: offset.min(source.len()),
        })
    }
}

/// Works out the Record of the block at `offset`, by walking its LZMA2 chunks.
fn rebuild_index_record(source: &Source, offset: u64, check: CheckType) -> Result<IndexRecord> {
    let (_, mut len) = records::parse_block_header(&source.bytes_up_to(offset, 1024)?)?;
    let mut decoded = 0;
    while let Some(chunk) = ChunkHeader::parse(&mut Bytes(&source.bytes_up_to(offset + len, 6)?))? {
        len += u64::from(chunk.len() + chunk.packed);
        decoded += u64::from(chunk.decoded);
    }
    // One byte ends the chunks.
    Ok(IndexRecord { unpadded_size: len + 1 + check.size(), decoded })
}
