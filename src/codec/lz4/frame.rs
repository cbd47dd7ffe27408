//! What a decoder knows of the frame that it is in: its Frame Descriptor, and the content so far.

use super::damaged;
use super::xxh32::Xxh32;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};

/// The decoded size of every block of a legacy frame but the last.
const LEGACY_BLOCK_SIZE: usize = 8 << 20;

bitflags::bitflags! {
    /// The FLG byte.
    #[derive(Clone, Copy)]
    pub struct Flags: u8 {
        const DICTIONARY_ID = 0x01;
        const CONTENT_CHECKSUM = 0x04;
        const CONTENT_SIZE = 0x08;
        const BLOCK_CHECKSUMS = 0x10;
        /// No block refers to the one before.
        const INDEPENDENT_BLOCKS = 0x20;
        /// Every frame has it but a legacy one, which has no descriptor.
        const VERSION_1 = 0x40;
    }
}

/// A frame that has begun.
pub struct Frame {
    pub flags: Flags,
    /// The most that a block decodes to.
    pub block_size: usize,
    /// The Content Size, less what has been decoded. It means nothing without its flag.
    left: u64,
    content: Xxh32,
}

impl Frame {
    pub fn legacy() -> Self {
        Self {
            flags: Flags::INDEPENDENT_BLOCKS,
            block_size: LEGACY_BLOCK_SIZE,
            left: 0,
            content: Xxh32::new(),
        }
    }

    /// The size of the Frame Descriptor that starts with this FLG byte.
    pub fn descriptor_size(flags: u8) -> usize {
        let has = |flag| usize::from(Flags::from_bits_retain(flags).contains(flag));
        3 + 8 * has(Flags::CONTENT_SIZE) + 4 * has(Flags::DICTIONARY_ID)
    }

    /// Reads a Frame Descriptor.
    pub fn parse(descriptor: &[u8]) -> Result<Self> {
        let invalid = || damaged("a frame's header is invalid");
        let (checksum, fields) = descriptor.split_last().ok_or_else(invalid)?;
        let mut bytes = Bytes(fields);
        let flags = Flags::from_bits(bytes.u8()?).filter(|flags| flags.contains(Flags::VERSION_1));
        let (Some(flags), block_descriptor @ (0x40 | 0x50 | 0x60 | 0x70)) = (flags, bytes.u8()?) else {
            return Err(invalid());
        };
        if *checksum != (Xxh32::of(fields) >> 8) as u8 {
            return Err(invalid());
        }
        if flags.contains(Flags::DICTIONARY_ID) {
            return Err(Error::unsupported("the LZ4 data needs a dictionary that is not part of it"));
        }
        let left = if flags.contains(Flags::CONTENT_SIZE) { bytes.u64()? } else { 0 };
        Ok(Self { flags, block_size: 1 << (8 + 2 * (block_descriptor >> 4)), left, content: Xxh32::new() })
    }

    pub fn is_legacy(&self) -> bool {
        !self.flags.contains(Flags::VERSION_1)
    }

    /// The most packed bytes of a block. Only a legacy one can be larger than its data.
    pub fn max_packed_size(&self) -> usize {
        if self.is_legacy() { self.block_size + self.block_size / 255 + 16 } else { self.block_size }
    }

    /// Counts and hashes a decoded block.
    pub fn add(&mut self, block: &[u8]) {
        self.left = self.left.wrapping_sub(block.len() as u64);
        if self.flags.contains(Flags::CONTENT_CHECKSUM) {
            self.content.update(block);
        }
    }

    /// Checks the content at the EndMark. `checksum` is the Content Checksum, if the frame has one.
    pub fn finish(&self, checksum: Option<u32>) -> Result<()> {
        if self.flags.contains(Flags::CONTENT_SIZE) && self.left != 0 {
            Err(damaged("a frame is not of the size that it states"))
        } else if checksum.is_some_and(|checksum| checksum != self.content.finish()) {
            Err(damaged("a frame fails its checksum"))
        } else {
            Ok(())
        }
    }

    /// The state of a restart point between two blocks.
    pub fn save(&self) -> Vec<u8> {
        let mut state = Vec::new();
        state.put_u8(self.flags.bits()).put_u32(self.block_size as u32).put_u64(self.left);
        self.content.save(&mut state);
        state
    }

    /// Reads what [`Self::save`] wrote, or `None` if that cannot be it.
    pub fn restore(state: &[u8]) -> Option<Self> {
        let mut bytes = Bytes(state);
        let (flags, block_size) = (Flags::from_bits(bytes.u8().ok()?)?, bytes.u32().ok()? as usize);
        let (left, content) = (bytes.u64().ok()?, Xxh32::restore(&mut bytes).ok()?);
        (block_size <= LEGACY_BLOCK_SIZE).then_some(Self { flags, block_size, left, content })
    }
}
