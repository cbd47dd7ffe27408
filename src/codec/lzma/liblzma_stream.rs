//! Adapts liblzma's streams to packfs's readers and writers.

use std::io::{self, Write};

use liblzma::stream::{self, Action, LzmaOptions, Mode, Status, Stream};

use super::{Lzma, MatchFinder};
use crate::base::error::{Error, Result};
use crate::codec::pump::{BufferDecoder, StepResult, pump};
use crate::codec::{Input, Output, Sink};

/// Translates `lzma` into liblzma's options, for a stream of `size` bytes.
pub fn options(lzma: &Lzma, size: u64) -> LzmaOptions {
    let mut options = LzmaOptions::new();
    options
        .dict_size(lzma.useful_dictionary(size))
        .literal_context_bits(lzma.lc.into())
        .literal_position_bits(lzma.lp.into())
        .position_bits(lzma.pb.into())
        .mode(if lzma.optimal { Mode::Normal } else { Mode::Fast })
        .nice_len(lzma.fast_bytes.into())
        .depth(lzma.search_depth())
        .match_finder(match lzma.match_finder {
            MatchFinder::Bt2 => stream::MatchFinder::BinaryTree2,
            MatchFinder::Bt3 => stream::MatchFinder::BinaryTree3,
            MatchFinder::Bt4 => stream::MatchFinder::BinaryTree4,
            MatchFinder::Hc4 => stream::MatchFinder::HashChain4,
        });
    options
}

/// Decodes `input` with a newly created `stream`, or reports why that could not be created.
pub fn reader(stream: Result<Stream, stream::Error>, input: Input) -> Result<Input> {
    Ok(pump(input, stream.map_err(explain)?))
}

/// Encodes into `output` with a newly created `stream`, or reports why that could not be created.
pub fn writer(stream: Result<Stream, stream::Error>, output: Output<'_>) -> Result<Output<'_>> {
    Ok(Box::new(Writer { stream: stream.map_err(explain)?, output, buffer: vec![0; 64 << 10] }))
}

/// Calls `lzma_code` once, and tells how far it got.
fn process(stream: &mut Stream, input: &[u8], output: &mut [u8], action: Action) -> StepResult {
    let (read, written) = (stream.total_in(), stream.total_out());
    let status = stream.process(input, output, action);
    StepResult {
        consumed: (stream.total_in() - read) as usize,
        produced: (stream.total_out() - written) as usize,
        ended: status.map(|status| status == Status::StreamEnd).map_err(explain),
    }
}

impl BufferDecoder for Stream {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        process(self, input, output, if input.is_empty() { Action::Finish } else { Action::Run })
    }
}

/// A liblzma encoder that writes to `output`.
struct Writer<'a> {
    stream: Stream,
    output: Output<'a>,
    buffer: Vec<u8>,
}

impl Writer<'_> {
    /// Runs the encoder once. Returns how much input it took, and whether the stream has ended.
    fn encode(&mut self, input: &[u8], action: Action) -> Result<(usize, bool)> {
        let step = process(&mut self.stream, input, &mut self.buffer, action);
        self.output.write_all(&self.buffer[..step.produced])?;
        Ok((step.consumed, step.ended?))
    }
}

impl Write for Writer<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut taken = 0;
        while taken < data.len() {
            taken += self.encode(&data[taken..], Action::Run)?.0;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Writer<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        while !self.encode(&[], Action::Finish)?.1 {}
        self.output.finish()
    }
}

/// Translates liblzma's error into packfs's.
pub fn explain(error: stream::Error) -> Error {
    match error {
        stream::Error::Mem => Error::os(libc::ENOMEM),
        stream::Error::MemLimit => {
            Error::unsupported("decoding needs more memory than allowed; raise memlimit=")
        }
        stream::Error::Options => Error::unsupported("the LZMA parameters are not supported"),
        _ => Error::damaged("LZMA data is damaged"),
    }
}
