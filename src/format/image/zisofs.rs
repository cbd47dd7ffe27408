//! zisofs, which compresses single files of an ISO 9660 image, after libisofs's "Description of the
//! zisofs2 Format".
//!
//! Such a file has a header, a table of where each block starts and the last one ends, and the blocks.
//! Each is a zlib stream, or is empty and stands for zeros.

use std::ops::Range;

use super::fields::{u8_at, u32_at, u64_at};
use crate::base::error::{Error, Result};
use crate::codec::Coder;
use crate::codec::one_shot::{Algorithm, OneShot};
use crate::graph::Block;
use crate::source::Source;

/// A compressed file's parameters, from its `ZF` or `Z2` entry.
#[derive(Clone, Copy)]
pub struct Zisofs {
    /// `pz` in version 1. In version 2, `PZ` is the same algorithm.
    algorithm: [u8; 2],
    header_size: u64,
    block_size_log2: u8,
    /// The size of a pointer in the table.
    pointer_size: u64,
    /// The size of the file, decoded.
    pub size: u64,
}

impl Zisofs {
    /// Parses a whole System Use entry.
    pub fn parse(entry: &[u8]) -> Self {
        let algorithm = [u8_at(entry, 4), u8_at(entry, 5)];
        let (pointer_size, size) =
            if algorithm == *b"pz" { (4, u32_at(entry, 8).into()) } else { (8, u64_at(entry, 8)) };
        let header_size = 4 * u64::from(u8_at(entry, 6));
        Self { algorithm, header_size, block_size_log2: u8_at(entry, 7), pointer_size, size }
    }

    /// Whether the block size is valid, and the table fits in `stored_size` bytes. The methods below rely on it.
    pub(super) fn fits(&self, stored_size: u64) -> bool {
        (15..=20).contains(&self.block_size_log2) && self.table_end() <= stored_size
    }

    pub(super) fn block_count(&self) -> u64 {
        self.size.div_ceil(1 << self.block_size_log2)
    }

    fn table_end(&self) -> u64 {
        self.header_size + (self.block_count() + 1) * self.pointer_size
    }

    /// The offsets in the decoded file that a block has.
    pub(super) fn range(&self, block: u64) -> Range<u64> {
        block << self.block_size_log2..self.size.min((block + 1) << self.block_size_log2)
    }

    /// Looks a block up in the table of the file that is `stored`.
    pub(super) fn block(&self, stored: Source, block: u64) -> Result<Block> {
        let pointers = stored.bytes(self.header_size + block * self.pointer_size, 2 * self.pointer_size)?;
        let packed = match self.pointer_size {
            4 => u32_at(&pointers, 0).into()..u32_at(&pointers, 4).into(),
            _ => u64_at(&pointers, 0)..u64_at(&pointers, 8),
        };
        if !(self.table_end()..=packed.end).contains(&packed.start) || packed.end > stored.len() {
            return Err(Error::damaged("a zisofs block pointer is invalid"));
        }
        let Range { start, end } = self.range(block);
        let size = end - start;
        if packed.is_empty() {
            return Ok(Block::single(Coder::Copy, Source::new(vec![0; size as usize]), 0..size, size));
        }
        let coder = match &self.algorithm {
            b"pz" | b"PZ" => {
                Coder::OneShot(OneShot { algorithm: Algorithm::Zlib, capacity: 1 << self.block_size_log2 })
            }
            other => {
                Coder::Unknown { name: format!("zisofs algorithm {}", other.escape_ascii()), streams: 1 }
            }
        };
        Ok(Block::single(coder, stored, packed, size))
    }
}
