//! Encodes one stream on several threads, by cutting it into segments and joining the results in order.
//!
//! Where the cuts fall depends on the data alone, so neither the sizes of writes nor the number of
//! cores changes the output. The calling thread encodes the last segment, so a short stream starts no
//! thread.

use std::io::{self, Write};

use super::{EncodeContext, Output, Sink};
use crate::base::error::Result;
use crate::base::parallel::Pipeline;

/// The input that one thread encodes.
pub struct Segment {
    /// The history, then the bytes to encode.
    pub bytes: Vec<u8>,
    /// How many of `bytes` belong to the segment before, and are there only for matches to refer to.
    pub history: usize,
    /// Whether this segment ends the stream. Only the last segment of an empty stream is empty.
    pub last: bool,
}

/// A format that can be encoded in segments. Only `encode` runs on other threads.
pub trait SegmentFormat: 'static {
    /// The parameters that each thread gets a copy of.
    type Settings: Copy + Send + 'static;
    /// An encoded segment.
    type Encoded: Send + 'static;

    /// How many of the bytes before it a segment needs to see.
    fn history(&self) -> usize {
        0
    }

    /// Returns how much of `data` goes into a segment that has `held` bytes. Zero ends the segment.
    fn accept(&mut self, held: usize, data: &[u8]) -> usize;

    fn encode(settings: Self::Settings, segment: &Segment) -> Result<Self::Encoded>;

    /// Appends an encoded segment to the stream. Segments come in order.
    fn join(&mut self, packed: Self::Encoded, output: &mut dyn Write) -> io::Result<()>;

    /// Writes what follows the last segment.
    fn end(&mut self, _output: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }
}

/// Makes an encoder that writes `format` to `output`.
pub fn segmented_encoder<'a, P: SegmentFormat>(
    format: P,
    settings: P::Settings,
    output: Output<'a>,
    encoding: EncodeContext<'_>,
) -> Output<'a> {
    let segment = Segment { bytes: Vec::new(), history: 0, last: false };
    Box::new(SegmentedEncoder { format, settings, segment, pipeline: Pipeline::new(encoding.cores), output })
}

/// The [`Sink`] that gathers segments and hands them to threads.
struct SegmentedEncoder<'a, P: SegmentFormat> {
    format: P,
    settings: P::Settings,
    /// The segment that is being filled.
    segment: Segment,
    pipeline: Pipeline<P::Encoded>,
    output: Output<'a>,
}

impl<P: SegmentFormat> SegmentedEncoder<'_, P> {
    /// Starts a thread on the full segment, begins the next, and writes the results that are ready.
    fn submit(&mut self) -> Result<()> {
        let full = &self.segment.bytes;
        let history = self.format.history().min(full.len());
        let mut bytes = Vec::with_capacity(full.len() + history);
        bytes.extend_from_slice(&full[full.len() - history..]);
        let segment = std::mem::replace(&mut self.segment, Segment { bytes, history, last: false });
        let settings = self.settings;
        self.pipeline.push(move |_| P::encode(settings, &segment))?;
        while let Some(packed) = self.pipeline.pop_ready()? {
            self.format.join(packed, &mut self.output)?;
        }
        Ok(())
    }
}

impl<P: SegmentFormat> Write for SegmentedEncoder<'_, P> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut rest = data;
        while !rest.is_empty() {
            match self.format.accept(self.segment.bytes.len() - self.segment.history, rest) {
                0 => self.submit()?,
                taken => {
                    self.segment.bytes.extend_from_slice(&rest[..taken]);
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

impl<P: SegmentFormat> Sink for SegmentedEncoder<'_, P> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        self.segment.last = true;
        let last = P::encode(self.settings, &self.segment)?;
        while let Some(packed) = self.pipeline.pop()? {
            self.format.join(packed, &mut self.output)?;
        }
        self.format.join(last, &mut self.output)?;
        self.format.end(&mut self.output)?;
        self.output.finish()
    }
}
