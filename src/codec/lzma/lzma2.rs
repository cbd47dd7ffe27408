//! LZMA2's decoder, encoder and restart points. [`super::chunk`] has the format of its chunks.
//!
//! What follows a dictionary reset needs nothing before it. So the encoder can cut its input into
//! *segments* (7-Zip's "chunks", set by `c`), encode each on its own thread as a whole stream, and join the
//! streams in order without their end bytes. The same resets are the restart points at which a reader can
//! begin to decode.

use std::io::{self, Write};

use liblzma::stream::{Filters, Stream};

pub use super::chunk::{ChunkHeader, END_OF_STREAM};
use super::symbols::writer::Framing;
use super::{Lzma, liblzma_stream};
use crate::base::bytes::{Bytes, at_most};
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::base::parallel::{Cores, Pipeline};
use crate::codec::{EncodeContext, Input, Output, Restart, Restarts, Sink, sink};
use crate::source::PackedReader;

impl Lzma {
    /// Reads LZMA2's one property byte, the dictionary size (xz format, 5.3.1). lc, lp and pb are in the
    /// chunk headers.
    pub fn from_lzma2_property(property: u8) -> Result<Self> {
        let dictionary = dictionary_size(property)
            .ok_or_else(|| Error::damaged("the LZMA2 dictionary size is out of range"))?;
        Ok(Self { dictionary, ..Self::default() })
    }

    /// The smallest property whose dictionary is large enough.
    pub fn lzma2_property(&self) -> u8 {
        (0..40).find(|&property| dictionary_size(property) >= Some(self.dictionary)).unwrap_or(40)
    }

    /// Takes lc, lp and pb from the first chunk of `packed`, if it has them.
    pub fn with_props_of(self, packed: &PackedReader) -> Self {
        let props_byte = read_header(packed).ok().flatten().and_then(|header| header.props_byte);
        let adopted = props_byte.and_then(|props_byte| self.with_props_byte(props_byte).ok());
        adopted.filter(Self::fits_liblzma).unwrap_or(self)
    }

    /// The size of a segment. Below a mebibyte, resets cost too much.
    pub fn chunk_size(&self) -> u64 {
        self.chunk.unwrap_or((4 * u64::from(self.dictionary)).max(1 << 20))
    }

    /// Whether the encoder cuts its input into segments.
    pub(in crate::codec) fn is_chunked(&self, encoding: EncodeContext<'_>) -> bool {
        (self.chunk.is_some() || encoding.cores.count() > 1) && encoding.size > self.chunk_size()
    }

    /// The memory of one segment's input and output, or 0 if `size` bytes make only one segment.
    pub(in crate::codec) fn chunk_memory(&self, size: u64) -> u64 {
        if size > self.chunk_size() { 2 * self.chunk_size() } else { 0 }
    }
}

/// The dictionary size that a property byte stands for: one bit of mantissa, and an exponent.
fn dictionary_size(property: u8) -> Option<u32> {
    match property {
        0..40 => Some((2 | u32::from(property & 1)) << (property / 2 + 11)),
        40 => Some(u32::MAX),
        _ => None,
    }
}

/// Reads the chunk header at the start of `packed`. `None` at the end of the stream.
pub(super) fn read_header(packed: &PackedReader) -> Result<Option<ChunkHeader>> {
    ChunkHeader::parse(&mut Bytes(&packed.source.bytes(packed.range.start, packed.len().min(6))?))
}

/// Each chunk's place and header. It reads only the headers, and stops at a damaged one.
pub fn chunks(packed: PackedReader) -> impl Iterator<Item = (Restart, ChunkHeader)> {
    let mut next = Restart::default();
    std::iter::from_fn(move || {
        let (start, header) = (next.clone(), read_header(&packed.skipping(next.packed)).ok()??);
        next.decoded += u64::from(header.decoded);
        next.packed += u64::from(header.len() + header.packed);
        Some((start, header))
    })
}

/// Adds every dictionary reset to `restarts`.
pub(in crate::codec) fn find_restarts(packed: &PackedReader, restarts: &Restarts) {
    for (start, header) in chunks(packed.clone()) {
        if header.resets_dictionary() && start.decoded > 0 {
            restarts.add(start);
        }
    }
}

/// Opens a decoder of a raw LZMA2 stream. `size` only bounds the dictionary that is allocated.
pub fn decoder(lzma: &Lzma, input: Input, size: u64) -> Result<Input> {
    liblzma_stream::reader(
        Stream::new_raw_decoder(Filters::new().lzma2(&liblzma_stream::options(lzma, size))),
        input,
    )
}

/// Opens an encoder of a raw LZMA2 stream, in segments if [`Lzma::is_chunked`] says so.
pub(in crate::codec) fn encoder<'a>(
    lzma: &Lzma,
    output: Output<'a>,
    encoding: EncodeContext<'_>,
) -> Result<Output<'a>> {
    if lzma.is_chunked(encoding) {
        let (pipeline, cores) = (Pipeline::new(encoding.cores), encoding.cores.clone());
        return Ok(Box::new(ParallelEncoder { lzma: *lzma, segment: Vec::new(), pipeline, cores, output }));
    }
    Ok(super::encoder::new(Framing::Lzma2, lzma, output, encoding.size, encoding.cores))
}

/// Encodes each segment as a stream of its own, and joins the streams by dropping their end bytes.
struct ParallelEncoder<'a> {
    lzma: Lzma,
    /// The input of the segment that is being filled.
    segment: Vec<u8>,
    /// Runs the segments' encoders, and returns their output in order.
    pipeline: Pipeline<Vec<u8>>,
    cores: Cores,
    output: Output<'a>,
}

impl ParallelEncoder<'_> {
    /// Starts to encode the segment, and writes out those that have finished.
    fn submit(&mut self) -> Result<()> {
        let (lzma, cores, plain) = (self.lzma, self.cores.clone(), std::mem::take(&mut self.segment));
        self.pipeline.push(move |demand| {
            let mut packed = Vec::new();
            let mut encoder =
                super::encoder::new(Framing::Lzma2, &lzma, sink(&mut packed), plain.len() as u64, &cores);
            for input in plain.chunks(1 << 20) {
                demand.check()?;
                encoder.write_all(input)?;
            }
            encoder.finish()?;
            packed.pop();
            Ok(packed)
        })?;
        while let Some(packed) = self.pipeline.pop_ready()? {
            self.output.write_all(&packed)?;
        }
        Ok(())
    }
}

impl Write for ParallelEncoder<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let room = self.lzma.chunk_size() - self.segment.len() as u64;
        let taken = at_most(data.len(), room);
        try_reserve("an LZMA2 chunk", &mut self.segment, taken)?;
        self.segment.extend_from_slice(&data[..taken]);
        if taken as u64 == room {
            self.submit()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for ParallelEncoder<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        if !self.segment.is_empty() {
            self.submit()?;
        }
        while let Some(packed) = self.pipeline.pop()? {
            self.output.write_all(&packed)?;
        }
        self.output.write_all(&[END_OF_STREAM])?;
        self.output.finish()
    }
}
