//! Turns a decoder that makes a whole block at a time into a reader.

use std::io::{self, Cursor, Read};

use super::Input;
use crate::base::error::Result;

/// A decoder that reads its own input, and cannot stop in the middle of a block.
pub trait BlockDecoder: Send + 'static {
    /// Decodes the next block, if any, into the empty `output`. Returns whether the stream has ended.
    ///
    /// Bytes that come with an error still count.
    fn decode_block(&mut self, output: &mut Vec<u8>) -> Result<bool>;
}

/// Makes a reader of what `decoder` decodes.
pub fn reader(decoder: impl BlockDecoder) -> Input {
    Box::new(BlockReader { decoder, block: Cursor::default(), ended: Ok(false) })
}

/// The reader that [`reader`] makes.
struct BlockReader<D> {
    decoder: D,
    block: Cursor<Vec<u8>>,
    /// Whether the stream ends behind `block`, or how it fails there.
    ended: Result<bool>,
}

impl<D: BlockDecoder> Read for BlockReader<D> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.block.read(output)?;
            if count > 0 || output.is_empty() || self.ended.clone()? {
                return Ok(count);
            }
            self.block.set_position(0);
            self.block.get_mut().clear();
            self.ended = self.decoder.decode_block(self.block.get_mut());
        }
    }
}
