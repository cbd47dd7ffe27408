//! Encodes blocks side by side, and joins them into one stream: some unzips read no second one.

use std::io::{self, Write};
use std::ops::Range;

use bzip2::{Action, Compress, Compression, Status};

use super::bits::{BitReader, BitWriter};
use super::{BLOCK_UNIT, Bzip2, END_OF_STREAM_MAGIC, MAGIC_BITS, combine_crc};
use crate::base::error::{Error, Result};
use crate::codec::segments::{Segment, SegmentFormat, segmented_encoder};
use crate::codec::{EncodeContext, Output};

/// The bytes to leave free in a block, as the crate starts a second a little before the first is full.
const SLACK: usize = 32;

/// The most plain bytes of a block, however many of them are in runs.
const MAX_SEGMENT_LEN: usize = 8 << 20;

/// The smallest half that a block is split into. Less cannot pay for its own Huffman tables.
const MIN_HALF_LEN: usize = 2048;

pub fn encoder<'a>(bzip2: &Bzip2, output: Output<'a>, encoding: EncodeContext<'_>) -> Output<'a> {
    let bzip2 = Bzip2 { block: bzip2.block.clamp(1, 9), ..*bzip2 };
    let capacity = usize::from(bzip2.block) * BLOCK_UNIT - SLACK;
    let stream =
        Stream { capacity, runs: RleCounter::default(), bits: BitWriter::start_stream(bzip2.block), crc: 0 };
    segmented_encoder(stream, bzip2, output, encoding)
}

/// Counts the size of bytes after the initial run-length encoding, in which a run of 4 to 255 takes
/// five. That size is what fills a block.
#[derive(Default)]
struct RleCounter {
    size: usize,
    byte: u8,
    len: u8,
}

impl RleCounter {
    fn push(&mut self, byte: u8) {
        self.len = if byte == self.byte && self.len < 255 { self.len + 1 } else { 1 };
        self.byte = byte;
        self.size += usize::from(self.len <= 4) + usize::from(self.len == 4);
    }
}

/// The state that spans segments. Each segment is one block, unless [`split`] divides it.
struct Stream {
    /// The most that a block holds, as [`RleCounter`] counts.
    capacity: usize,
    runs: RleCounter,
    bits: BitWriter,
    /// The combined CRC of the blocks so far.
    crc: u32,
}

impl SegmentFormat for Stream {
    type Settings = Bzip2;
    type Encoded = Vec<EncodedBlock>;

    fn accept(&mut self, held: usize, data: &[u8]) -> usize {
        if held == 0 {
            self.runs = RleCounter::default();
        }
        let (max_len, mut taken) = (data.len().min(MAX_SEGMENT_LEN - held), 0);
        while taken < max_len && self.runs.size < self.capacity {
            self.runs.push(data[taken]);
            taken += 1;
        }
        taken
    }

    fn encode(bzip2: Bzip2, segment: &Segment) -> Result<Vec<EncodedBlock>> {
        if segment.bytes.is_empty() {
            return Ok(Vec::new());
        }
        split(&segment.bytes, EncodedBlock::new(&segment.bytes, bzip2.block)?, bzip2)
    }

    fn join(&mut self, blocks: Vec<EncodedBlock>, output: &mut dyn Write) -> io::Result<()> {
        for block in blocks {
            self.bits.copy(&block.stream, block.bits);
            self.crc = combine_crc(self.crc, block.crc);
        }
        output.write_all(&std::mem::take(&mut self.bits.bytes))
    }

    fn end(&mut self, output: &mut dyn Write) -> io::Result<()> {
        self.bits.end_stream(self.crc);
        output.write_all(&self.bits.bytes)
    }
}

/// Returns `whole`, which is `plain` as one block, or blocks for its halves if they come out smaller.
/// Each pass halves once more.
fn split(plain: &[u8], whole: EncodedBlock, bzip2: Bzip2) -> Result<Vec<EncodedBlock>> {
    if bzip2.passes <= 1 || plain.len() < 2 * MIN_HALF_LEN {
        return Ok(vec![whole]);
    }
    let (left, right) = plain.split_at(plain.len() / 2);
    let mut blocks = vec![EncodedBlock::new(left, bzip2.block)?, EncodedBlock::new(right, bzip2.block)?];
    let size = |blocks: &[EncodedBlock]| blocks.iter().map(|block| block.bits.len()).sum::<usize>();
    // Halves that lose by a lot have too much in common for their own halves to win.
    if size(&blocks) < whole.bits.len() + whole.bits.len() / 32 {
        let deeper = Bzip2 { passes: bzip2.passes - 1, ..bzip2 };
        for (plain, half) in [left, right].into_iter().zip(std::mem::take(&mut blocks)) {
            blocks.extend(split(plain, half, deeper)?);
        }
    }
    Ok(if size(&blocks) < whole.bits.len() { blocks } else { vec![whole] })
}

/// One block, still inside the stream that the crate wrote for it.
struct EncodedBlock {
    stream: Vec<u8>,
    /// Where the block lies in `stream`, without the stream's header and end.
    bits: Range<usize>,
    crc: u32,
}

impl EncodedBlock {
    /// Has the crate encode `plain`, which must fit in one block.
    fn new(plain: &[u8], block_size: u8) -> Result<Self> {
        let failed = || Error::os(libc::EIO).about("the bzip2 encoder failed");
        // The crate clears memory for a full block, so a small input asks for a small one.
        let max_bwt_len = plain.len() + plain.len() / 4 + SLACK;
        let level = max_bwt_len.div_ceil(BLOCK_UNIT).min(block_size.into());
        let mut compress = Compress::new(Compression::new(level as u32), 0);
        let mut stream = Vec::with_capacity(plain.len().min(level * BLOCK_UNIT) / 2 + 1024);
        while compress
            .compress_vec(&plain[compress.total_in() as usize..], &mut stream, Action::Finish)
            .map_err(|_| failed())?
            != Status::StreamEnd
        {
            stream.reserve(stream.len());
        }
        let peek = |position, count| BitReader { bytes: &stream, position }.peek(count);
        let unpadded = 8 * stream.len() - 32 - MAGIC_BITS as usize;
        let end = (unpadded - 7..=unpadded)
            .find(|&end| peek(end, MAGIC_BITS) == END_OF_STREAM_MAGIC)
            .ok_or_else(failed)?;
        let crc = peek(32 + MAGIC_BITS as usize, 32);
        // Only a stream of one block has that block's CRC as its own.
        if crc != peek(end + MAGIC_BITS as usize, 32) {
            return Err(failed());
        }
        Ok(Self { stream, bits: 32..end, crc: crc as u32 })
    }
}
