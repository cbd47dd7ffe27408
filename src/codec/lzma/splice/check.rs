//! Decodes the new stream with liblzma, which shares no code with the splicer, unless lc + lp is over 4.

use std::io::Write;

use liblzma::stream::{Filters, Stream};

use super::request::Splice;
use crate::base::bytes::at_most;
use crate::base::error::Result;
use crate::codec::lzma::chunk::{END_OF_STREAM, stored_chunks};
use crate::codec::lzma::decoder::{PushedDecoder, damaged, truncated};
use crate::codec::lzma::liblzma_stream;
use crate::codec::lzma::symbols::writer::Framing;
use crate::codec::pump::BufferDecoder;

/// The last stage of a splice: it decodes the packed bytes as they are written.
pub struct Checker<'a> {
    framing: Framing,
    engine: Box<dyn BufferDecoder>,
    /// Where the decoded bytes go, for the caller to compare with its checksums.
    plain: &'a mut (dyn Write + Send),
    buffer: Vec<u8>,
    /// Decoded bytes still to come, and how many of those are the window's.
    left: u64,
    window_left: usize,
    /// LZMA2 only: whether the end of the stream has been decoded.
    ended: bool,
}

impl<'a> Checker<'a> {
    /// Creates a checker of a new stream that must decode to `size` bytes, with the window.
    pub fn new(splice: &Splice<'_>, size: u64, plain: &'a mut (dyn Write + Send)) -> Result<Self> {
        let old = splice.old;
        let liblzma = |filters: &Filters| Stream::new_raw_decoder(filters).map_err(liblzma_stream::explain);
        let options = liblzma_stream::options(&old.for_liblzma(), size);
        let engine: Box<dyn BufferDecoder> = match splice.framing {
            Framing::Lzma2 => Box::new(liblzma(Filters::new().lzma2(&options))?),
            Framing::Lzma if old.fits_liblzma() => Box::new(liblzma(Filters::new().lzma1(&options))?),
            Framing::Lzma => Box::new(PushedDecoder::new(&old, size)?),
        };
        let mut checker = Self {
            framing: splice.framing,
            engine,
            plain,
            buffer: vec![0; 128 << 10],
            left: size,
            window_left: splice.window.len(),
            ended: false,
        };
        if !splice.window.is_empty() {
            checker.feed(&stored_chunks(splice.window))?;
        }
        Ok(checker)
    }

    /// Decodes the next packed bytes. An empty slice says that there are no more.
    pub fn feed(&mut self, mut packed: &[u8]) -> Result<()> {
        if self.framing == Framing::Lzma {
            return self.feed_lzma(packed);
        }
        let is_end = packed.is_empty();
        if is_end {
            packed = &[END_OF_STREAM];
        }
        while !self.ended && (is_end || !packed.is_empty()) {
            let step = self.engine.decode_step(packed, &mut self.buffer);
            packed = &packed[step.consumed..];
            self.ended = step.ended.clone()?;
            self.left = self.left.checked_sub(step.produced as u64).ok_or_else(damaged)?;
            let skipped = self.window_left.min(step.produced);
            self.window_left -= skipped;
            self.plain.write_all(&self.buffer[skipped..step.produced])?;
            if !self.ended && step.is_stuck() {
                return Err(truncated());
            }
        }
        if !packed.is_empty() || is_end && self.left > 0 { Err(damaged()) } else { Ok(()) }
    }

    /// [`Self::feed`] for LZMA. That may have no end marker, so it is decoded as a 7z's reader does: up to
    /// its size.
    fn feed_lzma(&mut self, mut packed: &[u8]) -> Result<()> {
        let is_end = packed.is_empty();
        while self.left > 0 && (is_end || !packed.is_empty()) {
            let room = at_most(self.buffer.len(), self.left);
            let step = self.engine.decode_step(packed, &mut self.buffer[..room]);
            packed = &packed[step.consumed..];
            self.left -= step.produced as u64;
            self.plain.write_all(&self.buffer[..step.produced])?;
            if self.left > 0 && (step.is_stuck() || step.ended?) {
                return Err(truncated());
            }
        }
        Ok(())
    }
}
