//! Brotli (RFC 7932) as a 7z holds it. It is only read.
//!
//! py7zr writes one bare stream, which it may leave without a last meta-block. 7-Zip ZS writes a
//! run of streams, each behind a skippable frame that gives its sizes.

use std::io::{Cursor, Read};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};

use super::Input;
use super::budget::Charge;
use super::pump::{BufferDecoder, StepResult, pump};
use crate::base::error::{Error, Result};

/// The length of the skippable frame: its magic and length, the stream's packed size, "BR", and a hint
/// of the decoded size.
const FRAME_LEN: usize = 16;
/// The frame's magic, and the length of its payload.
const FRAME_START: &[u8] = b"\x50\x2a\x4d\x18\x08\0\0\0";

/// The bytes to feed before the window's size is known. WBITS (section 9.1) ends within them, even for
/// a large window, and no meta-block's header does.
const WINDOW_BITS_LEN: usize = 2;

/// The memory for the prefix codes of a meta-block that has 256 of each kind.
const MAX_TABLES: u64 = 3 << 20;

/// MLEN's limit (section 9.2). The window grows by whole meta-blocks.
const MAX_META_BLOCK: u64 = 16 << 20;

type State = BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>;

/// Decodes a bare stream or a run of framed ones. `size` only bounds the memory that is charged.
pub fn decoder(mut input: Input, size: u64, charge: Charge) -> Result<Input> {
    let mut head = Vec::new();
    input.by_ref().take(FRAME_LEN as u64).read_to_end(&mut head)?;
    let is_framed = is_frame(&head);
    let frame = is_framed.then(Vec::new);
    let decoder = Brotli { state: new_state(), fed: 0, is_framed, frame, size, charge };
    Ok(pump(Box::new(Cursor::new(head).chain(input)), decoder))
}

fn is_frame(bytes: &[u8]) -> bool {
    bytes.len() == FRAME_LEN && bytes.starts_with(FRAME_START) && bytes[12..14] == *b"BR"
}

fn new_state() -> Box<State> {
    Box::new(State::new(StandardAlloc::default(), StandardAlloc::default(), StandardAlloc::default()))
}

/// The decoder of the current stream, and the position among the frames.
struct Brotli {
    state: Box<State>,
    /// How many bytes of the current stream `state` has consumed.
    fed: usize,
    is_framed: bool,
    /// What has been read of the next skippable frame. `None` inside a stream.
    frame: Option<Vec<u8>>,
    /// The decoded size of all streams together.
    size: u64,
    charge: Charge,
}

impl Brotli {
    /// Consumes more of a skippable frame, of which `frame` has been read.
    fn skip_frame(&mut self, mut frame: Vec<u8>, input: &[u8]) -> StepResult {
        let consumed = input.len().min(FRAME_LEN - frame.len());
        frame.extend_from_slice(&input[..consumed]);
        let mut ended = Ok(frame.is_empty());
        if frame.len() < FRAME_LEN {
            self.frame = Some(frame);
        } else if !is_frame(&frame) {
            ended = Err(damaged());
        }
        StepResult { consumed, produced: 0, ended }
    }

    fn decode(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        // The window is charged once its size is known, and before it is allocated.
        let wants_window_bits = self.fed < WINDOW_BITS_LEN;
        let input = if wants_window_bits { &input[..input.len().min(1)] } else { input };
        let (mut consumed, mut produced) = (0, 0);
        let result = BrotliDecompressStream(
            &mut input.len(),
            &mut consumed,
            input,
            &mut output.len(),
            &mut produced,
            output,
            &mut 0,
            &mut self.state,
        );
        self.fed = self.fed.saturating_add(consumed);
        let ended = match result {
            BrotliResult::ResultFailure => Err(damaged()),
            BrotliResult::ResultSuccess if self.is_framed => {
                self.state = new_state();
                self.fed = 0;
                self.frame = Some(Vec::new());
                Ok(false)
            }
            BrotliResult::ResultSuccess => Ok(true),
            _ if wants_window_bits => self.charge.raise_to(self.memory()).map(|()| false),
            _ => Ok(false),
        };
        StepResult { consumed, produced, ended }
    }

    /// The most that the current stream's decoder allocates, once WBITS has been read.
    fn memory(&self) -> u64 {
        let window = 1 << self.state.window_bits.min(30);
        // The ring buffer jumps to the whole window once it has outgrown a quarter.
        let reach = self.size.saturating_add(MAX_META_BLOCK).saturating_mul(4);
        reach.min(window) + MAX_TABLES
    }
}

impl BufferDecoder for Brotli {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        match self.frame.take() {
            Some(frame) => self.skip_frame(frame, input),
            None => match self.decode(input, output) {
                // A stream may end on bits that an earlier step took.
                step if step.is_stuck() && self.frame.is_some() => self.decode_step(input, output),
                step => step,
            },
        }
    }
}

fn damaged() -> Error {
    Error::damaged("Brotli data is damaged")
}
