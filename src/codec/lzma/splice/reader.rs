//! Reads the old stream as batches of symbols, and picks the LZMA2 chunks that can be copied.
//!
//! A chunk can be copied when one span holds all from the last dictionary reset to its end. It is still
//! decoded, as what follows needs its bytes and its probabilities. Batches stop at the last byte that is kept.
//! LZMA is then read on, only to look for an end marker.

use std::io::{BufReader, Read};
use std::ops::Range;

use super::decode::{Decoder, Progress, damaged, truncated};
use super::edit_map::EditMap;
use super::request::Splice;
use crate::base::bytes::{Bytes, at_most};
use crate::base::error::Result;
use crate::codec::Input;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::ChunkHeader;
use crate::codec::lzma::symbols::model::{Model, Symbol};
use crate::codec::lzma::symbols::writer::Framing;

/// The decoded bytes at which a batch of plain LZMA ends.
const MAX_BATCH_DECODED: usize = 256 << 10;
/// The most packed bytes in such a batch.
const MAX_BATCH_PACKED: usize = 128 << 10;

/// One LZMA2 chunk of the old stream, or a slice of an LZMA stream.
pub struct SymbolBatch {
    /// Where it lies in the old decoded stream.
    pub range: Range<u64>,
    pub resets_dictionary: bool,
    /// Its decoded bytes.
    pub plain: Vec<u8>,
    pub body: Body,
    /// The chunk as it is, if no edit reaches it.
    pub intact: Option<IntactChunk>,
}

/// An LZMA2 chunk that can be copied.
pub struct IntactChunk {
    /// Its header and data.
    pub packed: Vec<u8>,
    /// The model that a chunk after it may go on with.
    pub model: Option<Box<Model>>,
}

/// How a batch's bytes are coded.
pub enum Body {
    /// Its symbols, and the lc, lp and pb with which they were coded.
    Symbols { symbols: Vec<Symbol>, lzma: Lzma },
    /// An uncompressed LZMA2 chunk.
    Stored,
    /// An LZMA stream's end marker. It is the last batch, and has no bytes.
    EndMarker,
}

/// An iterator over the old stream's batches. It must not be used after an error.
pub struct SymbolReader<'a> {
    input: BufReader<Input>,
    framing: Framing,
    /// The old stream's decoded size.
    size: u64,
    edits: &'a EditMap,
    decoder: Decoder,
    /// How much of that has been read.
    position: u64,
    /// LZMA: packed bytes that are read but not decoded.
    unused: Vec<u8>,
    /// LZMA: whether the end marker has been looked for.
    is_finished: bool,
    /// LZMA2: where the dictionary was last reset, and whether a chunk has set lc, lp and pb since.
    last_reset: Option<u64>,
    has_props: bool,
}

impl<'a> SymbolReader<'a> {
    pub fn new(splice: &Splice<'_>, edits: &'a EditMap, input: Input) -> Self {
        let mut decoder = Decoder::new(&splice.old, splice.old.useful_dictionary(splice.old_size));
        decoder.append(splice.window);
        Self {
            input: BufReader::new(input),
            framing: splice.framing,
            size: splice.old_size,
            edits,
            decoder,
            position: splice.start(),
            unused: Vec::new(),
            is_finished: false,
            last_reset: (!splice.window.is_empty()).then_some(0),
            has_props: false,
        }
    }

    /// Appends up to `count` packed bytes, and tells whether there were so many.
    fn fetch(input: &mut impl Read, count: usize, bytes: &mut Vec<u8>) -> Result<bool> {
        bytes.reserve(count);
        Ok(input.take(count as u64).read_to_end(bytes)? == count)
    }

    /// Moves on by `count` decoded bytes, and returns their range. Passing the stream's size is damage.
    fn advance(&mut self, count: usize) -> Result<Range<u64>> {
        let start = self.position;
        self.position += count as u64;
        if self.position > self.size { Err(damaged()) } else { Ok(start..self.position) }
    }

    /// Decodes the next symbols of an LZMA stream, which are to make about `wanted` bytes.
    fn decode_lzma(&mut self, wanted: u64, symbols: &mut Vec<Symbol>) -> Result<Progress> {
        let last = !Self::fetch(&mut self.input, MAX_BATCH_PACKED - self.unused.len(), &mut self.unused)?;
        let decoded = self.decoder.decode(&self.unused, last, at_most(MAX_BATCH_DECODED, wanted), symbols)?;
        self.unused.drain(..decoded.consumed);
        Ok(decoded)
    }

    /// Skips the rest of an LZMA stream's bytes, and tells whether an end marker follows them.
    fn has_end_marker(&mut self) -> Result<bool> {
        let mut symbols = Vec::new();
        while self.position <= self.size {
            let decoded = self.decode_lzma((self.size - self.position).max(1), &mut symbols)?;
            if decoded.met_end_marker {
                return Ok(true);
            }
            self.position += decoded.produced as u64;
            symbols.clear();
        }
        Ok(false)
    }

    fn lzma_batch(&mut self) -> Result<SymbolBatch> {
        let mut symbols = Vec::new();
        let decoded = self.decode_lzma(self.edits.kept_end() - self.position, &mut symbols)?;
        if decoded.met_end_marker {
            return Err(truncated());
        }
        Ok(SymbolBatch {
            range: self.advance(decoded.produced)?,
            resets_dictionary: false,
            plain: self.decoder.latest(decoded.produced).to_vec(),
            body: Body::Symbols { symbols, lzma: self.decoder.model.lzma },
            intact: None,
        })
    }

    fn lzma2_batch(&mut self) -> Result<SymbolBatch> {
        let (header, packed) = self.read_chunk()?;
        let range = self.advance(header.decoded as usize)?;
        let resets_dictionary = header.resets_dictionary();
        if resets_dictionary {
            (self.last_reset, self.has_props) = (Some(range.start), false);
            self.decoder.window.reset();
        }
        let last_reset = self.last_reset.ok_or_else(damaged)?;
        let body = self.decode_chunk(header, &packed[header.len() as usize..])?;
        let intact = self
            .edits
            .locate(last_reset..range.end)
            .map(|_| IntactChunk { packed, model: self.has_props.then(|| self.decoder.model.clone()) });
        let plain = self.decoder.latest(header.decoded as usize).to_vec();
        Ok(SymbolBatch { range, resets_dictionary, plain, body, intact })
    }

    /// Reads the next LZMA2 chunk. The bytes include its header.
    fn read_chunk(&mut self) -> Result<(ChunkHeader, Vec<u8>)> {
        let mut packed = Vec::new();
        let mut fetch = |count, packed: &mut Vec<u8>| match Self::fetch(&mut self.input, count, packed)? {
            true => Ok(()),
            false => Err(truncated()),
        };
        fetch(1, &mut packed)?;
        fetch(ChunkHeader::len_of(packed[0]) as usize - 1, &mut packed)?;
        let header = ChunkHeader::parse(&mut Bytes(&packed))?.ok_or_else(truncated)?;
        fetch(header.packed as usize, &mut packed)?;
        Ok((header, packed))
    }

    /// Applies a chunk's state reset, and decodes its data into the window. It must match both sizes in the
    /// header.
    fn decode_chunk(&mut self, header: ChunkHeader, packed: &[u8]) -> Result<Body> {
        if header.is_stored() {
            self.decoder.append(packed);
            return Ok(Body::Stored);
        }
        let mut lzma = self.decoder.model.lzma;
        if let Some(props) = header.props_byte {
            lzma = lzma.with_props_byte(props)?;
            self.has_props = lzma.fits_liblzma();
        }
        if !self.has_props {
            return Err(damaged());
        }
        if header.resets_state() {
            self.decoder.model = Model::new(&lzma);
        }
        let (wanted, mut symbols) = (header.decoded as usize, Vec::with_capacity(packed.len() / 2));
        let decoded = self.decoder.decode(packed, true, wanted, &mut symbols).map_err(|_| damaged())?;
        if decoded.produced != wanted || decoded.consumed != packed.len() || !self.decoder.close() {
            return Err(damaged());
        }
        Ok(Body::Symbols { symbols, lzma })
    }
}

impl Iterator for SymbolReader<'_> {
    type Item = Result<SymbolBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.position < self.edits.kept_end() {
            return Some(match self.framing {
                Framing::Lzma => self.lzma_batch(),
                Framing::Lzma2 => self.lzma2_batch(),
            });
        }
        if self.framing == Framing::Lzma2 || self.is_finished {
            return None;
        }
        self.is_finished = true;
        // An error here is a stream that just stops, or damage in bytes that are being removed.
        if !self.has_end_marker().unwrap_or(false) {
            return None;
        }
        let range = self.size..self.size;
        Some(Ok(SymbolBatch {
            range,
            resets_dictionary: false,
            plain: Vec::new(),
            body: Body::EndMarker,
            intact: None,
        }))
    }
}
