//! Bit strings in bzip2's order: the high bit of a byte comes first.

use std::ops::Range;

use super::{END_OF_STREAM_MAGIC, MAGIC_BITS, STREAM_MAGIC};

/// Reads bits from a slice. Past the end it reads zeros, so that callers need to ask
/// [`BitReader::overran`] only now and then.
pub struct BitReader<'a> {
    pub bytes: &'a [u8],
    /// The offset of the next bit.
    pub position: usize,
}

impl BitReader<'_> {
    /// The next `count` bits, of 1 to 56.
    #[inline]
    pub fn peek(&self, count: u32) -> u64 {
        let rest = self.bytes.get(self.position / 8..).unwrap_or_default();
        let word = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 8];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        u64::from_be_bytes(word) << (self.position % 8) >> (64 - count)
    }

    pub fn take(&mut self, count: u32) -> u64 {
        let bits = self.peek(count);
        self.position += count as usize;
        bits
    }

    pub fn flag(&mut self) -> bool {
        self.take(1) == 1
    }

    /// Whether bits past the end have been taken.
    pub fn overran(&self) -> bool {
        self.position > 8 * self.bytes.len()
    }
}

/// Builds a stream from blocks that are already encoded.
pub struct BitWriter {
    /// The bytes that are complete.
    pub bytes: Vec<u8>,
    /// Holds in its low `count` bits those that do not fill a byte yet.
    pending: u64,
    count: u32,
}

impl BitWriter {
    /// Begins with the stream's header.
    pub fn start_stream(block_size: u8) -> Self {
        Self { bytes: [&STREAM_MAGIC[..], &[b'0' + block_size]].concat(), pending: 0, count: 0 }
    }

    /// Adds up to 56 bits.
    fn put(&mut self, bits: u64, count: u32) {
        self.pending = self.pending << count | bits;
        self.count += count;
        while self.count >= 8 {
            self.count -= 8;
            self.bytes.push((self.pending >> self.count) as u8);
        }
    }

    /// Appends the range `bits` of `bytes`.
    pub fn copy(&mut self, bytes: &[u8], bits: Range<usize>) {
        let mut reader = BitReader { bytes, position: bits.start };
        while reader.position < bits.end {
            let count = (bits.end - reader.position).min(56) as u32;
            self.put(reader.take(count), count);
        }
    }

    /// Appends the end-of-stream marker and the combined `crc`, and pads to a whole byte.
    pub fn end_stream(&mut self, crc: u32) {
        self.put(END_OF_STREAM_MAGIC, MAGIC_BITS);
        self.put(crc.into(), 32);
        self.put(0, (8 - self.count) % 8);
    }
}
