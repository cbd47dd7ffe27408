//! LZ4 frames (LZ4 Frame Format 1.6), with skippable frames among them. They are only read.
//!
//! The run ends at the first bytes that start neither kind, such as a cipher's padding.

use std::io::{self, BufReader, Chain, Cursor, Read};

use lz4_flex::frame::FrameDecoder;

use super::Input;
use super::budget::Charge;
use crate::base::bytes::{Bytes, fill};
use crate::base::error::{Error, Result};

const FRAME_MAGIC: u32 = 0x184d_2204;

/// The magic of a skippable frame, whose low four bits may have any value.
const SKIPPABLE_MAGIC: u32 = 0x184d_2a50;

/// The bytes that are read to tell what comes next. A skippable frame's header is this long, and no
/// other frame is shorter.
const HEAD_LEN: usize = 8;

/// The Block Independence flag of the FLG byte: no block refers to the one before.
const INDEPENDENT_BLOCKS: u8 = 0x20;

/// How far back a match reaches.
const WINDOW: u64 = 64 << 10;

/// The decoder of one frame, which reads the bytes that identified it and then the input.
type Frame = FrameDecoder<Chain<Cursor<[u8; HEAD_LEN]>, BufReader<Input>>>;

pub fn decoder(input: Input, charge: Charge) -> Input {
    Box::new(Frames { state: State::Between(BufReader::new(input)), charge })
}

/// Reads one frame after another as one stream.
struct Frames {
    state: State,
    charge: Charge,
}

/// Where the input stands. The state owns it, since a frame's decoder has to.
enum State {
    Between(BufReader<Input>),
    /// Within a frame. Each frame has a decoder of its own, as their block sizes may differ.
    Inside(Box<Frame>),
    Ended,
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            self.state = match std::mem::replace(&mut self.state, State::Ended) {
                State::Between(input) => next_frame(input, &mut self.charge)?,
                State::Inside(mut frame) => match frame.read(buffer).map_err(convert_error)? {
                    0 => State::Between(frame.into_inner().into_inner().1),
                    count => {
                        self.state = State::Inside(frame);
                        return Ok(count);
                    }
                },
                State::Ended => break,
            };
        }
        Ok(0)
    }
}

/// Passes over skippable frames, and charges and opens the next frame that has data.
fn next_frame(mut input: BufReader<Input>, charge: &mut Charge) -> Result<State> {
    let mut head = [0; HEAD_LEN];
    while fill(&mut input, &mut head)? == HEAD_LEN {
        let mut fields = Bytes(&head);
        match fields.u32()? {
            FRAME_MAGIC => {
                charge.raise_to(frame_memory(fields.u8()?, fields.u8()?))?;
                return Ok(State::Inside(Box::new(FrameDecoder::new(Cursor::new(head).chain(input)))));
            }
            magic if magic & !0xf == SKIPPABLE_MAGIC => {
                io::copy(&mut input.by_ref().take(fields.u32()?.into()), &mut io::sink())?;
            }
            _ => break,
        }
    }
    Ok(State::Ended)
}

/// The memory for a frame with these FLG and BD bytes: a packed block and one or two decoded ones.
fn frame_memory(flags: u8, block_descriptor: u8) -> u64 {
    let block = 1 << (8 + 2 * (block_descriptor >> 4 & 7));
    if flags & INDEPENDENT_BLOCKS != 0 { 2 * block } else { 3 * block + WINDOW }
}

/// Turns the crate's errors into damage. Errors of the input pass through as they are.
fn convert_error(error: io::Error) -> Error {
    match error.downcast::<lz4_flex::frame::Error>() {
        Ok(error) => Error::damaged(format!("LZ4 data is damaged ({error})")),
        Err(error) => error.into(),
    }
}
