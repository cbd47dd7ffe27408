//! Reads the old stream as batches of symbols, and picks the LZMA2 chunks that can be copied.
//!
//! A chunk can be copied when one span holds all from the last dictionary reset to its end. It is still
//! decoded, as what follows needs its bytes and its probabilities. Batches stop at the last byte that is kept.
//! LZMA is then read on, only to look for an end marker.

use std::io::{self, BufReader, Read};
use std::ops::Range;

use super::edit_map::EditMap;
use super::request::Splice;
use crate::base::bytes::{Bytes, at_most};
use crate::base::error::Result;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::ChunkHeader;
use crate::codec::lzma::decoder::{Stream, Watcher, damaged, truncated};
use crate::codec::lzma::symbols::model::{MAX_MATCH_LEN, Model, Symbol};
use crate::codec::lzma::symbols::writer::Framing;
use crate::codec::{Input, Restart};

/// The decoded bytes at which a batch of plain LZMA ends.
const MAX_BATCH_DECODED: u64 = 256 << 10;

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
    /// LZMA2: the packed bytes, which the stream is given a chunk at a time.
    chunks: BufReader<Input>,
    framing: Framing,
    /// The old stream's decoded size.
    size: u64,
    edits: &'a EditMap,
    stream: Stream,
    /// LZMA: whether the end marker has been looked for.
    is_finished: bool,
}

impl<'a> SymbolReader<'a> {
    pub fn new(splice: &Splice<'_>, edits: &'a EditMap, packed: Input) -> Result<Self> {
        let (framing, size) = (splice.framing, splice.old_size);
        let (input, chunks): (Input, Input) = match framing {
            Framing::Lzma => (packed, Box::new(io::empty())),
            Framing::Lzma2 => (Box::new(io::empty()), packed),
        };
        let mut stream = Stream::new(framing, &splice.old, input, size, &Restart::default())?;
        stream.append(splice.window);
        if framing == Framing::Lzma {
            // An end marker lies behind the size.
            stream.state.chunk.decoded = u64::MAX;
        }
        Ok(Self { chunks: BufReader::new(chunks), framing, size, edits, stream, is_finished: false })
    }

    /// Decodes `len` bytes, or a symbol more. Returns their range, the bytes and their body.
    fn decode(&mut self, len: u64) -> Result<(Range<u64>, Vec<u8>, Body)> {
        let (start, stream) = (self.stream.decoded, &mut self.stream);
        let (mut plain, mut symbols) =
            (Vec::with_capacity((len + u64::from(MAX_MATCH_LEN)) as usize), Vec::new());
        while let Some(left @ 1..) = (len as usize).checked_sub(plain.len()) {
            if stream.state.chunk.decoded == 0 {
                return Err(truncated());
            }
            let decoded = stream.decode(left, Watcher::List(&mut symbols))?;
            plain.extend_from_slice(stream.ring.behind(decoded));
        }
        let body = match &stream.state.model {
            Some(model) if !stream.state.chunk.is_stored => Body::Symbols { symbols, lzma: model.lzma },
            _ => Body::Stored,
        };
        if stream.decoded > self.size { Err(damaged()) } else { Ok((start..stream.decoded, plain, body)) }
    }

    /// Skips the rest of an LZMA stream's bytes, and tells whether an end marker follows them.
    fn has_end_marker(&mut self) -> Result<bool> {
        while let Some(left) = self.size.checked_sub(self.stream.decoded) {
            self.stream.decode(at_most(usize::MAX, left.max(1)), Watcher::Nobody)?;
            if self.stream.state.chunk.decoded == 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn lzma_batch(&mut self) -> Result<SymbolBatch> {
        let (range, plain, body) =
            self.decode(MAX_BATCH_DECODED.min(self.edits.kept_end() - self.stream.decoded))?;
        Ok(SymbolBatch { range, resets_dictionary: false, plain, body, intact: None })
    }

    fn lzma2_batch(&mut self) -> Result<SymbolBatch> {
        let (header, packed) = self.read_chunk()?;
        self.stream.begin_chunk(packed.clone())?;
        let (range, plain, body) = self.decode(header.decoded.into())?;
        self.stream.end_chunk()?;
        let since_reset = range.end - self.stream.ring.position()..range.end;
        let intact = self
            .edits
            .locate(since_reset)
            .map(|_| IntactChunk { packed, model: self.stream.state.model.clone() });
        Ok(SymbolBatch { range, resets_dictionary: header.resets_dictionary(), plain, body, intact })
    }

    /// Reads the next LZMA2 chunk. The bytes include its header.
    fn read_chunk(&mut self) -> Result<(ChunkHeader, Vec<u8>)> {
        let mut packed = Vec::new();
        let mut fetch = |count: usize, packed: &mut Vec<u8>| -> Result<()> {
            packed.reserve(count);
            let fetched = self.chunks.by_ref().take(count as u64).read_to_end(packed)?;
            if fetched == count { Ok(()) } else { Err(truncated()) }
        };
        fetch(1, &mut packed)?;
        fetch(ChunkHeader::len_of(packed[0]) as usize - 1, &mut packed)?;
        let header = ChunkHeader::parse(&mut Bytes(&packed))?.ok_or_else(truncated)?;
        fetch(header.packed as usize, &mut packed)?;
        Ok((header, packed))
    }
}

impl Iterator for SymbolReader<'_> {
    type Item = Result<SymbolBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.stream.decoded < self.edits.kept_end() {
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
