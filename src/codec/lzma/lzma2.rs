//! LZMA2: LZMA in framed chunks, any of which may reset the dictionary.
//!
//! What follows a reset needs nothing before it. That lets threads encode a block side by side,
//! and gives readers restart points.

use std::io::{self, Write};

use liblzma::stream::{Filters, Stream};

use super::symbols::writer::Framing;
use super::{Lzma, engine};
use crate::base::bytes::{Bytes, at_most};
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::base::parallel::{Cores, Pipeline};
use crate::codec::{Encoding, Input, Output, Restart, Restarts, Sink, sink};
use crate::source::Packed;

pub(super) const END: u8 = 0;

impl Lzma {
    /// Reads LZMA2's one property byte. lc, lp and pb are in the stream.
    pub fn from_lzma2_property(property: u8) -> Result<Self> {
        let dictionary = dictionary_of(property)
            .ok_or_else(|| Error::damaged("the LZMA2 dictionary size is out of range"))?;
        Ok(Self { dictionary, ..Self::default() })
    }

    /// The smallest property whose dictionary is large enough.
    pub fn lzma2_property(&self) -> u8 {
        (0..40).find(|&property| dictionary_of(property) >= Some(self.dictionary)).unwrap_or(40)
    }

    /// Takes lc, lp and pb from the first chunk of `packed`, if it has them.
    pub fn with_model_of(self, packed: &Packed) -> Self {
        let model = ChunkHeader::read(packed).ok().flatten().and_then(|header| header.model);
        let adopted = model.and_then(|model| self.with_model(model).ok());
        adopted.filter(Self::suits_liblzma).unwrap_or(self)
    }

    /// The size of independent chunks for threads. Below a mebibyte, resets cost too much.
    pub fn chunk_size(&self) -> u64 {
        self.chunk.unwrap_or((4 * u64::from(self.dictionary)).max(1 << 20))
    }

    /// Whether the encoder cuts its input into independent chunks.
    pub(in crate::codec) fn is_chunked(&self, encoding: Encoding<'_>) -> bool {
        (self.chunk.is_some() || encoding.cores.count() > 1) && encoding.size > self.chunk_size()
    }

    pub(in crate::codec) fn chunk_memory(&self, size: u64) -> u64 {
        if size > self.chunk_size() { 2 * self.chunk_size() } else { 0 }
    }
}

fn dictionary_of(property: u8) -> Option<u32> {
    match property {
        0..40 => Some((2 | u32::from(property & 1)) << (property / 2 + 11)),
        40 => Some(u32::MAX),
        _ => None,
    }
}

/// What precedes each chunk.
#[derive(Clone, Copy, Debug)]
pub struct ChunkHeader {
    /// 1 and 2 are stored chunks. From 0x80 on, bits 5 and 6 say what an LZMA chunk resets.
    pub control: u8,
    pub decoded: u32,
    pub packed: u32,
    pub model: Option<u8>,
}

impl ChunkHeader {
    /// `None` at the end of the stream.
    pub fn parse(bytes: &mut Bytes<'_>) -> Result<Option<Self>> {
        let control = bytes.u8()?;
        let mut size = || bytes.array().map(|size| u32::from(u16::from_be_bytes(size)) + 1);
        let (decoded, packed) = match control {
            END => return Ok(None),
            1 | 2 => size().map(|size| (size, size))?,
            0x80.. => ((u32::from(control & 0x1f) << 16) + size()?, size()?),
            _ => return Err(Error::damaged("an LZMA2 chunk header is damaged")),
        };
        let model = (control >= 0xc0).then(|| bytes.u8()).transpose()?;
        Ok(Some(Self { control, decoded, packed, model }))
    }

    fn read(packed: &Packed) -> Result<Option<Self>> {
        Self::parse(&mut Bytes(&packed.source.bytes(packed.range.start, packed.len().min(6))?))
    }

    pub fn stored(size: u32, resets_dictionary: bool) -> Self {
        Self { control: if resets_dictionary { 1 } else { 2 }, decoded: size, packed: size, model: None }
    }

    /// A `model` resets the state. A dictionary reset needs one.
    pub fn coded(decoded: u32, packed: u32, model: Option<u8>, resets_dictionary: bool) -> Self {
        let resets = if resets_dictionary { 0x60 } else { model.map_or(0, |_| 0x40) };
        Self { control: 0x80 | resets | ((decoded - 1) >> 16) as u8, decoded, packed, model }
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.control);
        bytes.extend(((self.decoded - 1) as u16).to_be_bytes());
        if !self.is_stored() {
            bytes.extend(((self.packed - 1) as u16).to_be_bytes());
        }
        bytes.extend(self.model);
    }

    pub fn len(&self) -> u32 {
        Self::len_of(self.control)
    }

    /// The length of a header that starts with `control`.
    pub fn len_of(control: u8) -> u32 {
        match control {
            END => 1,
            1..0x80 => 3,
            0x80..0xc0 => 5,
            0xc0.. => 6,
        }
    }

    pub fn is_stored(&self) -> bool {
        self.control < 0x80
    }

    pub fn resets_state(&self) -> bool {
        self.control >= 0xa0
    }

    pub fn resets_dictionary(&self) -> bool {
        self.control == 1 || self.control >= 0xe0
    }
}

/// Walks the chunk headers, as far as they make sense.
pub(in crate::codec) fn find_restarts(packed: &Packed, restarts: &Restarts) {
    let mut point = Restart::default();
    while let Ok(Some(header)) = ChunkHeader::read(&packed.skipping(point.packed)) {
        if header.resets_dictionary() && point.decoded > 0 {
            restarts.add(point.clone());
        }
        point.decoded += u64::from(header.decoded);
        point.packed += u64::from(header.len() + header.packed);
    }
}

pub(in crate::codec) fn decoder(lzma: &Lzma, input: Input, size: u64) -> Result<Input> {
    engine::reader(Stream::new_raw_decoder(Filters::new().lzma2(&engine::options(lzma, size))), input)
}

pub(in crate::codec) fn encoder<'a>(
    lzma: &Lzma,
    output: Output<'a>,
    encoding: Encoding<'_>,
) -> Result<Output<'a>> {
    if lzma.is_chunked(encoding) {
        let (pipeline, cores) = (Pipeline::new(encoding.cores), encoding.cores.clone());
        return Ok(Box::new(Chunked { lzma: *lzma, gathered: Vec::new(), pipeline, cores, output }));
    }
    Ok(super::encoder::new(Framing::Lzma2, lzma, output, encoding.size, encoding.cores))
}

/// Encodes each chunk as a stream of its own, and joins the streams by dropping their ends.
struct Chunked<'a> {
    lzma: Lzma,
    gathered: Vec<u8>,
    pipeline: Pipeline<Vec<u8>>,
    cores: Cores,
    output: Output<'a>,
}

impl Chunked<'_> {
    fn submit(&mut self) -> Result<()> {
        let (lzma, cores, plain) = (self.lzma, self.cores.clone(), std::mem::take(&mut self.gathered));
        self.pipeline.push(move |demand| {
            let mut packed = Vec::new();
            let mut encoder =
                super::encoder::new(Framing::Lzma2, &lzma, sink(&mut packed), plain.len() as u64, &cores);
            for part in plain.chunks(1 << 20) {
                demand.check()?;
                encoder.write_all(part)?;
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

impl Write for Chunked<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let room = self.lzma.chunk_size() - self.gathered.len() as u64;
        let taken = at_most(data.len(), room);
        try_reserve("an LZMA2 chunk", &mut self.gathered, taken)?;
        self.gathered.extend_from_slice(&data[..taken]);
        if taken as u64 == room {
            self.submit()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Chunked<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        if !self.gathered.is_empty() {
            self.submit()?;
        }
        while let Some(packed) = self.pipeline.pop()? {
            self.output.write_all(&packed)?;
        }
        self.output.write_all(&[END])?;
        self.output.finish()
    }
}
