//! Turns a buffer-to-buffer decoder, as C libraries have them, into a reader.

use std::io::{self, BufRead, BufReader, Read};

use super::Input;
use crate::base::error::{Error, Result};

/// What one call of an [`BufferDecoder`] did. An error may come with bytes, and those still count.
pub struct StepResult {
    pub consumed: usize,
    pub produced: usize,
    /// Whether the stream has ended.
    pub ended: Result<bool>,
}

impl StepResult {
    /// Whether the step made no progress.
    pub fn is_stuck(&self) -> bool {
        self.consumed == 0 && self.produced == 0
    }
}

/// A decoder that is called with an input and an output buffer, like zlib's `inflate`.
pub trait BufferDecoder: Send + 'static {
    /// Decodes some of `input` into `output`. `input` is empty only when there is no more, and `output`
    /// never is.
    ///
    /// A step that neither consumes, produces nor ends the stream is taken to mean that it is cut
    /// short.
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult;
}

/// Makes a reader of what `decoder` decodes from `input`.
pub fn pump(input: Input, decoder: impl BufferDecoder) -> Input {
    Box::new(Pump { input: BufReader::with_capacity(32 << 10, input), decoder, ended: Ok(false) })
}

/// The reader that [`pump`] makes.
struct Pump<E> {
    input: BufReader<Input>,
    decoder: E,
    /// Whether the stream has ended, or how it failed. An error waits here until the bytes before it
    /// are delivered: they may be whole files.
    ended: Result<bool>,
}

impl<E: BufferDecoder> Read for Pump<E> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while !output.is_empty() && !self.ended.clone()? {
            // The engine may hold output that needs no more input, so it runs even on a failure.
            let (input, failure) = match self.input.fill_buf() {
                Ok(input) => (input, None),
                Err(error) => (&[][..], Some(Error::from(error))),
            };
            let step = self.decoder.decode_step(input, output);
            self.input.consume(step.consumed);
            let stuck = step.is_stuck();
            self.ended = match (step.ended, failure) {
                (_, Some(failure)) if stuck => Err(failure),
                (Ok(false), None) if stuck => Err(Error::truncated("compressed data ends too early")),
                (ended, _) => ended,
            };
            if step.produced > 0 {
                return Ok(step.produced);
            }
        }
        Ok(0)
    }
}
