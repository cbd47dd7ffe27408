//! Gives an image's data blocks and fragment blocks their addresses.
//!
//! A block gets the next free address when the walk first meets a file that uses it. So addresses follow
//! the order of the directories, whatever that of the image, and read-ahead decodes what is wanted next.
//! Duplicate files share their blocks, and so their addresses.
//!
//! Nothing records the decoded size of a fragment block. It gets the addresses of a full block, and ends
//! where the last file in it does.

use std::collections::HashMap;
use std::ops::Range;

use super::superblock::Superblock;
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_HEADER_SIZE};
use crate::base::memory::{out_of_memory, try_reserve};
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::codec::one_shot::{Algorithm, OneShot};
use crate::graph::Block;
use crate::source::Source;

/// The bit of a block's size that says it is stored as it is.
const UNCOMPRESSED: u32 = 1 << 24;

/// Where a block is in the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Packed {
    position: u64,
    /// Its length, with [`UNCOMPRESSED`].
    size_field: u32,
}

impl Packed {
    pub fn new(position: u64, size_field: u32) -> Self {
        Self { position, size_field }
    }

    pub fn range(self) -> Range<u64> {
        self.position..self.position.saturating_add((self.size_field & !UNCOMPRESSED).into())
    }

    /// Whether it is not stored at all, and stands for zeros.
    pub fn is_hole(self) -> bool {
        self.size_field & !UNCOMPRESSED == 0
    }
}

/// An image's blocks, in the order of their addresses.
pub struct SquashBlocks {
    source: Source,
    algorithm: Algorithm,
    block_size: u32,
    rows: Vec<Row>,
}

/// One block.
struct Row {
    packed: Packed,
    addresses: Range<u64>,
    /// How many decoded bytes files have in it.
    used: u32,
}

/// The blocks so far, and the means to find those that a file shares with an earlier one.
pub struct BlockAllocator {
    pub blocks: SquashBlocks,
    /// The index of each file's first block, and of each fragment block, by position.
    first_blocks: HashMap<u64, usize>,
    fragments: HashMap<u64, usize>,
}

impl BlockAllocator {
    pub fn new(source: &Source, superblock: &Superblock) -> Self {
        let &Superblock { algorithm, block_size, .. } = superblock;
        let blocks = SquashBlocks { source: source.clone(), algorithm, block_size, rows: Vec::new() };
        Self { blocks, first_blocks: HashMap::new(), fragments: HashMap::new() }
    }

    /// The index of a file's block that decodes to `len` bytes. `previous` is that of the file's block before.
    pub fn data_block(&mut self, packed: Packed, len: u32, previous: Option<usize>) -> Result<usize> {
        let known =
            previous.map(|index| index + 1).or_else(|| self.first_blocks.get(&packed.position).copied());
        let is_same = |row: &Row| row.packed == packed && row.used == len;
        if let Some(index) = known.filter(|index| self.blocks.rows.get(*index).is_some_and(is_same)) {
            return Ok(index);
        }
        let index = self.blocks.push(packed, len, len)?;
        if previous.is_none() {
            remember(&mut self.first_blocks, packed, index)?;
        }
        Ok(index)
    }

    /// The address of the `len` bytes that a file has at `offset` in a fragment block.
    pub fn fragment(&mut self, packed: Packed, offset: u32, len: u32) -> Result<u64> {
        let block_size = self.blocks.block_size;
        let end = offset.checked_add(len).filter(|end| *end <= block_size);
        let end = end.ok_or_else(|| Error::damaged("its end lies outside its fragment block"))?;
        let index = match self.fragments.get(&packed.position) {
            Some(index) => *index,
            None => {
                let index = self.blocks.push(packed, block_size, 0)?;
                remember(&mut self.fragments, packed, index)?;
                index
            }
        };
        let row = &mut self.blocks.rows[index];
        row.used = row.used.max(end);
        Ok(row.addresses.start + u64::from(offset))
    }
}

/// Adds a block's index to a table by position.
fn remember(table: &mut HashMap<u64, usize>, packed: Packed, index: usize) -> Result<()> {
    let needed = 2 * table.len() * size_of::<(u64, usize)>();
    table.try_reserve(1).map_err(|_| out_of_memory("the list of the image's blocks", needed as u64))?;
    table.insert(packed.position, index);
    Ok(())
}

impl SquashBlocks {
    /// Appends a block that takes `len` addresses, and returns its index.
    fn push(&mut self, packed: Packed, len: u32, used: u32) -> Result<usize> {
        let what = "the list of the image's blocks";
        limits::check_size(what, size_of_val(&self.rows[..]) as u64, MAX_HEADER_SIZE)?;
        try_reserve(what, &mut self.rows, 1)?;
        let start = self.rows.last().map_or(0, |row| row.addresses.end);
        self.rows.push(Row { packed, addresses: start..start + u64::from(len), used });
        Ok(self.rows.len() - 1)
    }
}

impl Blocks for SquashBlocks {
    fn count(&self) -> usize {
        self.rows.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        self.rows[block].addresses.clone()
    }

    fn block(&self, block: usize) -> Result<Block> {
        let Row { packed, used, .. } = self.rows[block];
        let coder = match packed.size_field & UNCOMPRESSED {
            0 => Coder::OneShot(OneShot { algorithm: self.algorithm, capacity: self.block_size }),
            _ => Coder::Copy,
        };
        Ok(Block::single(coder, self.source.clone(), packed.range(), used.into()))
    }

    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}
