//! Metadata blocks, of which all tables are made.
//!
//! Each has a header of two bytes, and decodes to at most 8 KiB. A record may begin in one and go on in
//! the next. They are decoded when first needed, and kept until the listing is done.

use std::collections::HashMap;

use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_HEADER_SIZE};
use crate::base::memory::check_available;
use crate::codec::one_shot::{Algorithm, OneShot};
use crate::format::image::ReadBudget;
use crate::format::image::fields::u16_at;
use crate::source::Source;

/// The most bytes that a block decodes to.
pub const BLOCK_SIZE: usize = 8192;
/// The bit of a block's header that says it is stored as it is. The others have its length.
const UNCOMPRESSED: u16 = 1 << 15;
/// More than the table takes for one block, besides its bytes.
const BLOCK_OVERHEAD: u64 = 128;
/// How much the blocks may grow between two checks of the free memory.
const MEMORY_CHECK_INTERVAL: u64 = 4 << 20;

/// A place in a table, which moves on as it is read.
#[derive(Clone, Copy)]
pub struct Cursor {
    /// The position of a block in the file.
    block: u64,
    /// An offset in that block, decoded.
    offset: usize,
}

impl Cursor {
    /// The place `offset` bytes into the block that is `block` bytes into the table at `table`.
    pub fn new(table: u64, block: u64, offset: usize) -> Self {
        Self { block: table.saturating_add(block), offset }
    }

    /// The place in the table at `table` that a reference names, which packs a block and an offset.
    pub fn of_reference(table: u64, reference: u64) -> Self {
        Self::new(table, reference >> 16, usize::from(reference as u16))
    }
}

/// Reads an image's metadata blocks.
pub struct MetadataReader {
    pub source: Source,
    coder: OneShot,
    /// Each block by its position, or the damage that it has.
    blocks: HashMap<u64, Result<DecodedBlock>>,
    /// About how much memory they take.
    held_bytes: u64,
    budget: ReadBudget,
    /// Whether reading is free of the budget; see [`Self::shared`].
    is_shared: bool,
}

struct DecodedBlock {
    bytes: Box<[u8]>,
    /// The position of the block behind it.
    next: u64,
}

impl MetadataReader {
    pub fn new(source: &Source, algorithm: Algorithm) -> Self {
        let coder = OneShot { algorithm, capacity: BLOCK_SIZE as u32 };
        Self {
            source: source.clone(),
            coder,
            blocks: HashMap::new(),
            held_bytes: 0,
            budget: ReadBudget::default(),
            is_shared: false,
        }
    }

    /// Reads a record of `N` bytes.
    pub fn array<const N: usize>(&mut self, cursor: &mut Cursor) -> Result<[u8; N]> {
        let mut array = [0; N];
        self.fill(cursor, &mut array)?;
        Ok(array)
    }

    pub fn u32(&mut self, cursor: &mut Cursor) -> Result<u32> {
        self.array(cursor).map(u32::from_le_bytes)
    }

    /// Reads `len` bytes, which are `what` and may be no more than `limit`.
    pub fn bytes(&mut self, cursor: &mut Cursor, len: u32, limit: u32, what: &str) -> Result<Vec<u8>> {
        if len > limit {
            return Err(Error::damaged(format!("{what} is impossibly long")));
        }
        let mut bytes = vec![0; len as usize];
        self.fill(cursor, &mut bytes)?;
        Ok(bytes)
    }

    /// Runs `read` on records that the format has many inodes share, and which so may be read any number of times.
    ///
    /// `read` has to bound its own work.
    pub fn shared<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let was_shared = std::mem::replace(&mut self.is_shared, true);
        let result = read(self);
        self.is_shared = was_shared;
        result
    }

    fn fill(&mut self, cursor: &mut Cursor, mut out: &mut [u8]) -> Result<()> {
        let len = out.len();
        while !out.is_empty() {
            let block = self.block(cursor.block)?;
            let rest = block.bytes.get(cursor.offset..).ok_or_else(invalid)?;
            let (front, back) = out.split_at_mut(rest.len().min(out.len()));
            front.copy_from_slice(&rest[..front.len()]);
            cursor.offset += front.len();
            if !back.is_empty() {
                *cursor = Cursor { block: block.next, offset: 0 };
            }
            out = back;
        }
        if self.is_shared { Ok(()) } else { self.budget.charge(len as u64) }
    }

    /// The block at `position`, which is decoded the first time.
    fn block(&mut self, position: u64) -> Result<&DecodedBlock> {
        if !self.blocks.contains_key(&position) {
            let block = self.decode(position);
            let len = block.as_ref().map_or(0, |block| block.bytes.len() as u64);
            self.budget.grant(len);
            self.hold(len + BLOCK_OVERHEAD)?;
            self.blocks.insert(position, block);
        }
        self.blocks[&position].as_ref().map_err(Error::clone)
    }

    fn decode(&self, position: u64) -> Result<DecodedBlock> {
        let header = u16_at(&self.source.bytes(position, 2)?, 0);
        let len = u64::from(header & !UNCOMPRESSED);
        let packed = self.source.bytes(position + 2, len)?;
        let bytes = if header & UNCOMPRESSED == 0 { self.coder.decode(&packed)? } else { packed };
        if !(1..=BLOCK_SIZE).contains(&bytes.len()) {
            return Err(invalid());
        }
        Ok(DecodedBlock { bytes: bytes.into(), next: position + 2 + len })
    }

    /// Counts `len` more bytes as held, and makes sure now and then that there is memory to go on.
    fn hold(&mut self, len: u64) -> Result<()> {
        let steps = self.held_bytes / MEMORY_CHECK_INTERVAL;
        self.held_bytes += len;
        limits::check_size("the squashfs metadata", self.held_bytes, MAX_HEADER_SIZE)?;
        if self.held_bytes / MEMORY_CHECK_INTERVAL == steps {
            return Ok(());
        }
        check_available(
            "the squashfs metadata",
            2 * MEMORY_CHECK_INTERVAL + self.blocks.len() as u64 * BLOCK_OVERHEAD,
        )
    }
}

fn invalid() -> Error {
    Error::damaged("a squashfs metadata block is invalid")
}
