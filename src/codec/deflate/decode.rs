//! Decodes Deflate and Deflate64.
//!
//! Deflate can restart between any two blocks, given the window and the bits left of the last
//! byte. A state is the count of those bits, the bits, and the window as a zstd frame.

use deflate64::InflaterManaged;

use super::inflater::{Inflater, WINDOW_SIZE};
use crate::base::bytes::Put;
use crate::base::error::{Error, Result};
use crate::codec::pump::{BufferDecoder, StepResult, pump};
use crate::codec::restart::RestartTracker;
use crate::codec::{Input, Restart, Restarts};

/// Decodes raw Deflate from the restart point `from`, at which `input` starts. With no `restarts`, no
/// windows are saved.
pub fn decoder(input: Input, from: &Restart, restarts: Option<&Restarts>) -> Result<Input> {
    let resumable = ResumableInflater::new(&from.state)?;
    Ok(match restarts {
        Some(restarts) => {
            pump(input, TrackingInflater { resumable, tracker: RestartTracker::new(from, restarts) })
        }
        None => pump(input, resumable.inflater),
    })
}

impl BufferDecoder for Inflater {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        self.run(input, output, false)
    }
}

/// An inflater that can stop between two blocks and save its state, when a restart point is due.
pub(super) struct ResumableInflater {
    pub inflater: Inflater,
    /// The last byte consumed, whose high bits may belong to the next block.
    last_byte: u8,
}

impl ResumableInflater {
    /// Resumes from a saved `state`. An empty one is the start of a stream.
    pub fn new(state: &[u8]) -> Result<Self> {
        let mut inflater = Inflater::new()?;
        if !state.is_empty() {
            let &[count @ 0..8, bits, ref frame @ ..] = state else { return Err(Restart::damaged()) };
            let mut window = Vec::with_capacity(WINDOW_SIZE);
            zstd::zstd_safe::decompress(&mut window, frame).map_err(|_| Restart::damaged())?;
            inflater.resume(&window, count, bits)?;
        }
        Ok(Self { inflater, last_byte: 0 })
    }

    /// Decodes as [`BufferDecoder::decode_step`] does. Also returns the state, if the step ends at a point to keep.
    pub fn decode_step(
        &mut self,
        input: &[u8],
        output: &mut [u8],
        tracker: &RestartTracker,
    ) -> (StepResult, Option<Vec<u8>>) {
        let due = tracker.until_window();
        let mut step = self.inflater.run(input, output, due <= output.len() as u64);
        if step.is_stuck() && matches!(step.ended, Ok(false)) {
            // A block may have ended in bits already taken, which would look like the end of input.
            step = self.inflater.run(input, output, false);
        }
        if let Some(&byte) = input[..step.consumed].last() {
            self.last_byte = byte;
        }
        let is_wanted = matches!(step.ended, Ok(false)) && step.produced as u64 >= due;
        let state = match self.inflater.between_blocks() {
            Some(count @ 0..8) if is_wanted => self.state(count),
            _ => None,
        };
        (step, state)
    }

    /// Saves the state between two blocks, where `count` bits of the last byte belong to the second.
    fn state(&self, count: u8) -> Option<Vec<u8>> {
        let mut state = vec![count, (u16::from(self.last_byte) >> (8 - count)) as u8];
        state.put(&zstd::bulk::compress(&self.inflater.window(), 1).ok()?);
        Some(state)
    }
}

/// A decoder of raw Deflate that records restart points.
struct TrackingInflater {
    resumable: ResumableInflater,
    tracker: RestartTracker,
}

impl BufferDecoder for TrackingInflater {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        let (step, state) = self.resumable.decode_step(input, output, &self.tracker);
        if let Some(state) = state {
            self.tracker.keep_window(&step, state);
        }
        self.tracker.advance(&step);
        step
    }
}

/// Decodes Deflate64, which has no restart points.
pub fn decoder64(input: Input) -> Input {
    pump(input, Box::new(InflaterManaged::new()))
}

impl BufferDecoder for Box<InflaterManaged> {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        let result = self.inflate(input, output);
        let ended = if result.data_error {
            Err(Error::damaged("Deflate64 data is damaged"))
        } else {
            Ok(self.finished())
        };
        StepResult { consumed: result.bytes_consumed, produced: result.bytes_written, ended }
    }
}
