//! Finds the blocks of an xz whose index or footer is damaged, by their LZMA2 chunk headers.

use super::records::{self, CheckKind, END_SIZE, IndexRecord, MAGIC, malformed};
use super::{Located, Xz};
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::base::limits;
use crate::base::memory::try_reserve;
use crate::codec::lzma::lzma2::ChunkHeader;
use crate::source::Source;

/// What stands in the place of a block header's size where the index begins.
const INDEX_INDICATOR: u8 = 0;

impl Xz {
    /// Goes from the front for as long as streams follow. Fails unless each has all of its blocks.
    pub fn salvage(source: &Source) -> Result<Self> {
        let (mut blocks, mut offset, mut address) = (Vec::new(), 0, 0);
        while source.bytes_up_to(offset, MAGIC.len() as u64)? == MAGIC {
            let check = CheckKind::from_header(&source.bytes(offset, END_SIZE)?)?;
            let mut index = Vec::new();
            offset += END_SIZE;
            while source.bytes(offset, 1)? != [INDEX_INDICATOR] && blocks.len() < limits::ENTRIES {
                let block = Located { offset, address, record: measure(source, offset, check)?, check };
                (offset, address) = (block.extent().end, address + block.record.decoded);
                try_reserve("the xz index", &mut index, 1)?;
                try_reserve("the xz blocks", &mut blocks, 1)?;
                index.push(block.record);
                blocks.push(block);
            }
            offset += records::encode_index(&index).len() as u64 + END_SIZE;
            while source.bytes_up_to(offset, 4)? == [0; 4] {
                offset += 4;
            }
        }
        if blocks.is_empty() {
            return Err(malformed("index"));
        }
        Ok(Self { source: source.clone(), blocks, check: CheckKind::CRC64, trailer: source.len() })
    }
}

fn measure(source: &Source, offset: u64, check: CheckKind) -> Result<IndexRecord> {
    let (_, mut len) = records::parse_block_header(&source.bytes_up_to(offset, 1024)?)?;
    let mut decoded = 0;
    while let Some(chunk) = ChunkHeader::parse(&mut Bytes(&source.bytes_up_to(offset + len, 6)?))? {
        len += u64::from(chunk.len() + chunk.packed);
        decoded += u64::from(chunk.decoded);
    }
    // One byte ends the chunks.
    Ok(IndexRecord { unpadded: len + 1 + check.size(), decoded })
}
