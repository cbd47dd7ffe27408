//! Encodes a stream in pieces, side by side, and joins them in order.
//!
//! Where the cuts fall depends on the data alone, so neither the sizes of writes nor the number of
//! cores changes the output. The last piece is encoded by the caller: one piece starts no thread.

use std::io::{self, Write};

use super::{Encoding, Output, Sink};
use crate::base::error::Result;
use crate::base::parallel::Pipeline;

pub struct Piece {
    /// The history, then the bytes to encode.
    pub bytes: Vec<u8>,
    pub history: usize,
    /// Only the last piece of an empty stream is empty.
    pub last: bool,
}

pub trait Piecewise: 'static {
    type Settings: Copy + Send + 'static;
    type Packed: Send + 'static;

    /// How many of the bytes before it a piece needs to see.
    fn history(&self) -> usize {
        0
    }

    /// Says how much of `data` goes into a piece that has `held` bytes. Zero ends the piece.
    fn admit(&mut self, held: usize, data: &[u8]) -> usize;

    fn encode(settings: Self::Settings, piece: &Piece) -> Result<Self::Packed>;

    fn join(&mut self, packed: Self::Packed, output: &mut dyn Write) -> io::Result<()>;

    /// Writes what follows the last piece.
    fn end(&mut self, _output: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }
}

pub fn in_pieces<'a, P: Piecewise>(
    format: P,
    settings: P::Settings,
    output: Output<'a>,
    encoding: Encoding<'_>,
) -> Output<'a> {
    let piece = Piece { bytes: Vec::new(), history: 0, last: false };
    Box::new(Pieces { format, settings, piece, pipeline: Pipeline::new(encoding.cores), output })
}

struct Pieces<'a, P: Piecewise> {
    format: P,
    settings: P::Settings,
    piece: Piece,
    pipeline: Pipeline<P::Packed>,
    output: Output<'a>,
}

impl<P: Piecewise> Pieces<'_, P> {
    fn submit(&mut self) -> Result<()> {
        let full = &self.piece.bytes;
        let history = self.format.history().min(full.len());
        let mut bytes = Vec::with_capacity(full.len() + history);
        bytes.extend_from_slice(&full[full.len() - history..]);
        let piece = std::mem::replace(&mut self.piece, Piece { bytes, history, last: false });
        let settings = self.settings;
        self.pipeline.push(move |_| P::encode(settings, &piece))?;
        while let Some(packed) = self.pipeline.pop_ready()? {
            self.format.join(packed, &mut self.output)?;
        }
        Ok(())
    }
}

impl<P: Piecewise> Write for Pieces<'_, P> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut rest = data;
        while !rest.is_empty() {
            match self.format.admit(self.piece.bytes.len() - self.piece.history, rest) {
                0 => self.submit()?,
                taken => {
                    self.piece.bytes.extend_from_slice(&rest[..taken]);
                    rest = &rest[taken..];
                }
            }
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<P: Piecewise> Sink for Pieces<'_, P> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        self.piece.last = true;
        let last = P::encode(self.settings, &self.piece)?;
        while let Some(packed) = self.pipeline.pop()? {
            self.format.join(packed, &mut self.output)?;
        }
        self.format.join(last, &mut self.output)?;
        self.format.end(&mut self.output)?;
        self.output.finish()
    }
}
