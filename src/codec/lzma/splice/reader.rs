//! Reads the old stream as batches of symbols, and picks the LZMA2 chunks that can be copied.
//!
//! A chunk can be copied when one span holds all from the last dictionary reset to its end.
//! Batches stop at the last byte that is kept. LZMA is then read on, only to look for an end marker.

use std::io::{BufReader, Read};
use std::ops::Range;

use super::decode::{Decoded, Decoder, damaged, truncated};
use super::plan::Plan;
use super::{Framing, Splice};
use crate::base::bytes::{Bytes, at_most};
use crate::base::error::Result;
use crate::codec::Input;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::lzma2::ChunkHeader;
use crate::codec::lzma::symbols::model::{Model, Symbol};

/// Decoded and packed bytes in a batch of plain LZMA, at most.
const BATCH: usize = 256 << 10;
const BATCH_INPUT: usize = 128 << 10;

pub struct Batch {
    /// Where it lies in the old decoded stream.
    pub range: Range<u64>,
    pub resets_dictionary: bool,
    /// Empty for a copied chunk that only copied chunks follow.
    pub plain: Vec<u8>,
    pub body: Body,
}

pub enum Body {
    Symbols {
        symbols: Vec<Symbol>,
        lzma: Lzma,
    },
    Stored,
    /// A whole chunk with its header, and the model that a chunk after it may go on with.
    Copied {
        packed: Vec<u8>,
        model: Option<Box<Model>>,
    },
    /// An LZMA stream's end marker. It is the last batch, and has no bytes.
    EndMarker,
}

pub struct Reader<'a> {
    input: BufReader<Input>,
    framing: Framing,
    size: u64,
    plan: &'a Plan,
    decoder: Decoder,
    position: u64,
    /// LZMA: packed bytes that are read but not decoded.
    unused: Vec<u8>,
    /// LZMA: whether the end marker has been looked for.
    is_finished: bool,
    /// LZMA2: where the dictionary was last reset, and whether a chunk has set the model since.
    last_reset: Option<u64>,
    has_model: bool,
}

impl<'a> Reader<'a> {
    pub fn new(splice: &Splice<'_>, plan: &'a Plan, input: Input) -> Self {
        Self {
            input: BufReader::new(input),
            framing: splice.framing,
            size: splice.old_size,
            plan,
            decoder: Decoder::new(&splice.old, splice.old.useful_dictionary(splice.old_size)),
            position: 0,
            unused: Vec::new(),
            is_finished: false,
            last_reset: None,
            has_model: false,
        }
    }

    /// Appends up to `count` packed bytes, and tells whether there were so many.
    fn fetch(input: &mut impl Read, count: usize, bytes: &mut Vec<u8>) -> Result<bool> {
        bytes.reserve(count);
        Ok(input.take(count as u64).read_to_end(bytes)? == count)
    }

    fn advance(&mut self, count: usize) -> Result<Range<u64>> {
        let start = self.position;
        self.position += count as u64;
        if self.position > self.size { Err(damaged()) } else { Ok(start..self.position) }
    }

    /// Decodes the next symbols of an LZMA stream, which are to make about `wanted` bytes.
    fn decode_lzma(&mut self, wanted: u64, symbols: &mut Vec<Symbol>) -> Result<Decoded> {
        let last = !Self::fetch(&mut self.input, BATCH_INPUT - self.unused.len(), &mut self.unused)?;
        let decoded = self.decoder.decode(&self.unused, last, at_most(BATCH, wanted), symbols)?;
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

    fn lzma_batch(&mut self) -> Result<Batch> {
        let mut symbols = Vec::new();
        let decoded = self.decode_lzma(self.plan.kept_end() - self.position, &mut symbols)?;
        if decoded.met_end_marker {
            return Err(truncated());
        }
        Ok(Batch {
            range: self.advance(decoded.produced)?,
            resets_dictionary: false,
            plain: self.decoder.latest(decoded.produced).to_vec(),
            body: Body::Symbols { symbols, lzma: self.decoder.model.lzma },
        })
    }

    fn lzma2_batch(&mut self) -> Result<Batch> {
        let (header, packed) = self.read_chunk()?;
        let range = self.advance(header.decoded as usize)?;
        let resets_dictionary = header.resets_dictionary();
        if resets_dictionary {
            (self.last_reset, self.has_model) = (Some(range.start), false);
            self.decoder.window.reset();
        }
        let last_reset = self.last_reset.ok_or_else(damaged)?;
        if self.plan.ends_with(last_reset..self.size) {
            let body = Body::Copied { packed, model: None };
            return Ok(Batch { range, resets_dictionary, plain: Vec::new(), body });
        }
        let mut body = self.decode_chunk(header, &packed[header.len() as usize..])?;
        if self.plan.locate(last_reset..range.end).is_some() {
            body = Body::Copied { packed, model: self.has_model.then(|| self.decoder.model.clone()) };
        }
        Ok(Batch {
            range,
            resets_dictionary,
            plain: self.decoder.latest(header.decoded as usize).to_vec(),
            body,
        })
    }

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

    fn decode_chunk(&mut self, header: ChunkHeader, packed: &[u8]) -> Result<Body> {
        if header.is_stored() {
            self.decoder.append(packed);
            return Ok(Body::Stored);
        }
        let mut lzma = self.decoder.model.lzma;
        if let Some(model) = header.model {
            lzma = lzma.with_model(model)?;
            self.has_model = lzma.suits_liblzma();
        }
        if !self.has_model {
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

/// It must not be used after an error.
impl Iterator for Reader<'_> {
    type Item = Result<Batch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.position < self.plan.kept_end() {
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
        Some(Ok(Batch { range, resets_dictionary: false, plain: Vec::new(), body: Body::EndMarker }))
    }
}
