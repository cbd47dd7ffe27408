//! A disc's blocks: first the whole image, as it is, and then the blocks of each zisofs file.

use std::ops::Range;

use super::Zisofs;
use super::disc::NOWHERE;
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::format::Span;
use crate::graph::Block;
use crate::source::Source;

/// The blocks that a disc's entries point into.
pub struct DiscBlocks {
    source: Source,
    /// In the order of their addresses. None is empty.
    compressed: Vec<CompressedFile>,
}

/// A zisofs file. Its blocks follow from its size, so mounting need not read their table.
struct CompressedFile {
    first_block: usize,
    address: u64,
    zisofs: Zisofs,
    /// Where its header, table and packed blocks are in the image.
    spans: Vec<Span>,
}

impl DiscBlocks {
    pub(super) fn new(source: &Source) -> Self {
        Self { source: source.clone(), compressed: Vec::new() }
    }

    /// Adds the blocks of a zisofs file that is stored in `spans`, and returns their addresses.
    pub(super) fn add_zisofs(&mut self, zisofs: Zisofs, spans: Vec<Span>) -> Result<Range<u64>> {
        if zisofs.size == 0 {
            return Ok(0..0);
        }
        let (first_block, stored_size) = (self.count(), spans.iter().map(|span| span.len).sum());
        let address = self.range(first_block - 1).end;
        if zisofs.size >= NOWHERE - address || !zisofs.fits(stored_size) {
            return Err(Error::damaged("its zisofs parameters are invalid"));
        }
        try_reserve("the image's listing", &mut self.compressed, 1)?;
        self.compressed.push(CompressedFile { first_block, address, zisofs, spans });
        Ok(address..address + zisofs.size)
    }

    /// The zisofs file that has `block`, and the block's index in it. `None` for the image itself.
    fn file_of(&self, block: usize) -> Option<(&CompressedFile, u64)> {
        let file =
            self.compressed[..self.compressed.partition_point(|file| file.first_block <= block)].last()?;
        Some((file, (block - file.first_block) as u64))
    }
}

impl Blocks for DiscBlocks {
    fn count(&self) -> usize {
        self.compressed.last().map_or(1, |file| file.first_block + file.zisofs.block_count() as usize)
    }

    fn range(&self, block: usize) -> Range<u64> {
        let Some((file, index)) = self.file_of(block) else { return 0..self.source.len() };
        let range = file.zisofs.range(index);
        file.address + range.start..file.address + range.end
    }

    fn block(&self, block: usize) -> Result<Block> {
        let Some((file, index)) = self.file_of(block) else {
            return Ok(Block::single(
                Coder::Copy,
                self.source.clone(),
                0..self.source.len(),
                self.source.len(),
            ));
        };
        let parts = file.spans.iter().map(|span| self.source.stream(span.address..span.address + span.len));
        file.zisofs.block(Source::of_parts(parts), index)
    }

    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}
