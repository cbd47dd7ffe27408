//! Brotli (RFC 7932), in a file or a 7z. It is only read.
//!
//! A file is one bare stream, and so is what py7zr writes, which may lack a last meta-block. 7-Zip ZS and
//! brotli-mt write a run of streams, each behind a skippable frame that gives its sizes.
//!
//! There is no checksum, and damage can end a stream early. So nothing but zeros may follow a bare one.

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
pub(super) fn decoder(mut input: Input, size: u64, charge: Charge) -> Result<Input> {
    let mut head = Vec::new();
    input.by_ref().take(FRAME_LEN as u64).read_to_end(&mut head)?;
    let is_framed = is_frame(&head);
    let frame = is_framed.then(Vec::new);
    let decoder = Brotli { state: new_state(), fed: 0, is_framed, frame, has_ended: false, size, charge };
    Ok(pump(Box::new(Cursor::new(head).chain(input)), decoder))
}

/// Whether `bytes` start with the skippable frame of a Brotli stream.
pub fn is_frame(bytes: &[u8]) -> bool {
    bytes.len() >= FRAME_LEN && bytes.starts_with(FRAME_START) && bytes[12..14] == *b"BR"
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
    /// Whether a bare stream is over.
    has_ended: bool,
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
            BrotliResult::ResultSuccess => {
                self.has_ended = true;
                Ok(false)
            }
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
            None if self.has_ended => skip_padding(input),
            None => match self.decode(input, output) {
                // A stream may end on bits that an earlier step took.
                step if step.is_stuck() && (self.frame.is_some() || self.has_ended) => {
                    self.decode_step(input, output)
                }
                step => step,
            },
        }
    }
}

/// Consumes what follows a bare stream.
fn skip_padding(input: &[u8]) -> StepResult {
    let ended = if input.iter().all(|byte| *byte == 0) { Ok(input.is_empty()) } else { Err(damaged()) };
    StepResult { consumed: input.len(), produced: 0, ended }
}

fn damaged() -> Error {
    Error::damaged("Brotli data is damaged")
}
