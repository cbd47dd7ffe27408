//! Walks streams from block to block.
//!
//! The end of every block is a restart point. Its state is the bit within the byte, the stream's
//! block size and the stream's CRC so far, so a resumed decoder checks all that a first one does.

use std::io::{self, Read};

use super::bits::BitReader;
use super::block::{Block, damaged};
use super::prefetch::Prefetcher;
use super::{BLOCK_MAGIC, BLOCK_UNIT, END_OF_STREAM_MAGIC, MAGIC_BITS, STREAM_MAGIC, combine_crc};
use crate::base::bytes::Put;
use crate::base::error::{Error, Result};
use crate::codec::restart::RestartTracker;
use crate::codec::{Input, Restart, Restarts};

/// Decodes the streams from the restart point `from` on, at which `input` starts.
pub fn decoder(input: Input, from: &Restart, restarts: &Restarts) -> Result<Input> {
    let (position, stream) = match from.state[..] {
        [] => (0, None),
        [bit @ 0..8, block_size @ 1..=9, a, b, c, d] => {
            (bit.into(), Some(Stream { block_size, crc: u32::from_le_bytes([a, b, c, d]) }))
        }
        _ => return Err(Restart::damaged()),
    };
    Ok(Box::new(Decoder {
        prefetcher: Prefetcher::new(input),
        skipped: from.packed,
        position,
        stream,
        block: Block::default(),
        tracker: RestartTracker::new(from, restarts),
        ended: Ok(false),
    }))
}

/// What the decoder must know of the stream that it is in.
#[derive(Clone, Copy)]
struct Stream {
    block_size: u8,
    /// The combined CRC of the blocks so far.
    crc: u32,
}

/// Reads the blocks of concatenated streams in order.
struct Decoder {
    prefetcher: Prefetcher,
    /// Packed bytes before the input.
    skipped: u64,
    /// The bit of the input that follows `block`.
    position: u64,
    /// `None` between streams.
    stream: Option<Stream>,
    /// The block that is being read.
    block: Block,
    tracker: RestartTracker,
    /// Whether the data has ended, or how it failed.
    ended: Result<bool>,
}

impl Decoder {
    /// Moves on to the next block, and returns whether the data has ended instead.
    fn advance(&mut self) -> Result<bool> {
        if let Some(stream) = self.stream {
            self.tracker.packed = self.skipped.saturating_add(self.position / 8);
            self.tracker.verified(vec![(self.position % 8) as u8, stream.block_size].put_u32(stream.crc));
        }
        loop {
            if self.stream.is_none() {
                self.stream = self.start_stream()?;
            }
            let Some(stream) = self.stream else { return Ok(true) };
            match self.magic_and_crc()? {
                (BLOCK_MAGIC, _) => return self.next_block(stream).map(|()| false),
                (END_OF_STREAM_MAGIC, crc) if crc == stream.crc => {
                    self.position = (self.position + u64::from(MAGIC_BITS) + 32).next_multiple_of(8);
                    self.stream = None;
                }
                (END_OF_STREAM_MAGIC, _) => return Err(Error::damaged("a bzip2 stream fails its checksum")),
                _ => return Err(damaged()),
            }
        }
    }

    /// Reads a stream's header. `None` if what follows the last stream is not another.
    fn start_stream(&mut self) -> Result<Option<Stream>> {
        let is_first = self.position == 0;
        match *self.prefetcher.bytes(self.position, 4) {
            [a, b, c, digit @ b'1'..=b'9'] if [a, b, c] == *STREAM_MAGIC => {
                self.position += 32;
                Ok(Some(Stream { block_size: digit - b'0', crc: 0 }))
            }
            [] if !is_first => self.prefetcher.check_end().map(|()| None),
            ref start if STREAM_MAGIC.starts_with(start) => Err(self.prefetcher.cut_short()),
            ref start if start.starts_with(STREAM_MAGIC) => Err(damaged()),
            _ if is_first => Err(Error::damaged("this is not bzip2 data")),
            _ => {
                self.tracker.trailer_at(self.skipped.saturating_add(self.position / 8));
                Ok(None)
            }
        }
    }

    /// Peeks at the next magic and the CRC behind it, which both a block and the end of a stream have.
    fn magic_and_crc(&mut self) -> Result<(u64, u32)> {
        let position = (self.position % 8) as usize;
        let mut bits = BitReader { bytes: self.prefetcher.bytes(self.position, 11), position };
        let found = (bits.take(MAGIC_BITS), bits.take(32) as u32);
        if bits.overran() { Err(self.prefetcher.cut_short()) } else { Ok(found) }
    }

    /// Makes the block at `position` the current one, and adds its CRC to the stream's.
    fn next_block(&mut self, stream: Stream) -> Result<()> {
        self.tracker.keep_verified_if_far();
        let block = self.prefetcher.block(self.position)?;
        if block.bwt_len > usize::from(stream.block_size) * BLOCK_UNIT {
            return Err(damaged());
        }
        self.position += block.packed_bits as u64;
        self.stream = Some(Stream { crc: combine_crc(stream.crc, block.crc), ..stream });
        self.block = block;
        Ok(())
    }
}

impl Read for Decoder {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while !output.is_empty() && !self.ended.clone()? {
            if let count @ 1.. = self.block.read(output) {
                self.tracker.decoded = self.tracker.decoded.saturating_add(count as u64);
                return Ok(count);
            }
            self.ended = self.advance().inspect_err(|_| self.tracker.keep_verified());
        }
        Ok(0)
    }
}
