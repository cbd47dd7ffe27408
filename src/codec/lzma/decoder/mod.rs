//! An LZMA and LZMA2 decoder that can take *checkpoints*, and go on from one.
//!
//! A checkpoint is a restart point that holds the decoder's state and window. No library exports those. At
//! regular places the decoder asks its [`Recorder`] whether one is wanted there.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`range`], [`symbols`] | The range decoder, and the inner loop |
//! | [`ring`], [`input`] | The window, and the packed bytes |
//! | [`state`], [`stream`] | The rest of a decoder's state, and the steps that advance it |
//! | [`checkpoint`] | Taking a checkpoint, and restoring one |
//! | [`pushed`] | The same decoder, from buffer to buffer |
//! | [`sampler`] | Checkpoints of a stream that is being written |
//!
//! Checkpoints come back from disk, so no bytes in one make the decoder panic or hang. Whether they make it
//! decode the right data is for the caller to check.

mod checkpoint;
mod input;
mod pushed;
mod range;
mod ring;
mod sampler;
mod state;
mod stream;
mod symbols;
#[cfg(test)]
mod tests;

use std::io::{self, Read};
use std::sync::Arc;

use super::Lzma;
use super::symbols::writer::Framing;
use crate::base::bytes::at_most;
use crate::base::error::Result;
use crate::codec::budget::Charge;
use crate::codec::{Budget, Input, Recorder, Restart};
use checkpoint::Capture;
pub use input::truncated;
pub use pushed::PushedDecoder;
pub use sampler::{Sample, Sampler};
use stream::Next;
pub use stream::{Stream, Watcher, damaged};

/// A checkpoint lies a little before a multiple of this many decoded bytes.
pub const CHECKPOINT_GRID: u64 = 256 << 10;

/// How much before. It leaves room for the last match, and for a branch filter to find its step.
const LEAD: u64 = 4096;

/// After a checkpoint that came to nothing, the next attempt waits for this many dictionaries, and this many bytes.
const BACKOFF_DICTIONARIES: u64 = 4;
const MIN_BACKOFF: u64 = 16 << 20;

/// Reads what an LZMA or LZMA2 stream decodes to.
pub struct Decoder {
    stream: Stream,
    /// The stream's decoded size, or `u64::MAX`.
    size: u64,
    ending: Option<Ending>,
    recording: Option<Recording>,
    /// How many of the ring's last bytes have yet to be delivered.
    unread: usize,
    /// Whether the stream has ended, or how it failed. An error waits until the bytes before it are delivered.
    ended: Result<bool>,
}

/// Where a stream has to end.
#[derive(Clone, Copy)]
pub struct Ending {
    pub packed: u64,
    pub decoded: Option<u64>,
}

/// What a decoder needs to take checkpoints.
struct Recording {
    recorder: Arc<dyn Recorder>,
    charge: Charge,
    /// The decoded offset at which the recorder is asked next.
    next_offer: u64,
    /// The checkpoint that is under way, and the most bytes that it may have.
    capture: Option<(Capture, u64)>,
}

impl Decoder {
    /// Decodes a stream of `size` bytes from `from`, where `input` begins.
    pub fn new(framing: Framing, lzma: &Lzma, input: Input, size: u64, from: &Restart) -> Result<Self> {
        let stream = Stream::new(framing, lzma, input, size, from)?;
        Ok(Self { stream, size, ending: None, recording: None, unread: 0, ended: Ok(false) })
    }

    /// Has it fail unless the stream ends just there.
    pub fn ending_at(self, ending: Option<Ending>) -> Self {
        Self { ending, ..self }
    }

    /// Has it take the checkpoints that `recorder` wants, as far as `budget` has the memory.
    pub fn recording(self, recorder: Arc<dyn Recorder>, budget: Budget) -> Self {
        let (charge, next_offer) = (Charge::new(budget, self.size), offer_after(self.stream.decoded));
        Self { recording: Some(Recording { recorder, charge, next_offer, capture: None }), ..self }
    }

    /// Decodes about `wanted` bytes. Returns whether the stream has ended.
    fn step(&mut self, wanted: usize) -> Result<bool> {
        let next = self.stream.next()?;
        if let Some(recording) = &mut self.recording
            && next != Next::Data
        {
            recording.finish(&self.stream);
        }
        match next {
            Next::Data => {}
            Next::DictionaryReset => self.stream.reset_dictionary(),
            Next::End => return self.check_ending().map(|()| true),
        }
        let Some(recording) = &mut self.recording else {
            return self.stream.decode(wanted, Watcher::Nobody).map(|_| false);
        };
        let wanted = at_most(wanted, recording.next_offer - self.stream.decoded);
        let watcher =
            recording.capture.as_mut().map_or(Watcher::Nobody, |(capture, _)| Watcher::Capture(capture));
        self.stream.decode(wanted, watcher)?;
        recording.follow(&self.stream);
        // Nobody need read on to the end of a stream whose size is known.
        if self.stream.decoded == self.size {
            recording.finish(&self.stream);
        }
        Ok(false)
    }

    fn check_ending(&self) -> Result<()> {
        let Some(Ending { packed, decoded }) = self.ending else { return Ok(()) };
        let place = self.stream.place();
        let is_right = place.packed == packed
            && decoded.is_none_or(|decoded| decoded == place.decoded)
            && (self.size == u64::MAX || self.size == place.decoded)
            && self.stream.state.range.is_some_and(|range| range.is_finished_ok());
        if is_right { Ok(()) } else { Err(damaged()) }
    }
}

impl Read for Decoder {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while self.unread == 0 && !output.is_empty() && !self.ended.clone()? {
            let before = self.stream.decoded;
            self.ended = self.step(output.len());
            self.unread = (self.stream.decoded - before) as usize;
        }
        let len = self.unread.min(output.len());
        output[..len].copy_from_slice(&self.stream.ring.behind(self.unread)[..len]);
        self.unread -= len;
        Ok(len)
    }
}

impl Recording {
    /// Carries the checkpoint along after a step, and begins one if it is time.
    fn follow(&mut self, stream: &Stream) {
        if let Some((capture, room)) = &mut self.capture {
            match capture.follow(&stream.ring) {
                Ok(true) => self.finish(stream),
                Ok(false) if capture.len() as u64 <= *room => {}
                _ => self.give_up(stream),
            }
        }
        if stream.decoded < self.next_offer {
            return;
        }
        self.next_offer = offer_after(stream.decoded);
        let (place, dictionary) = (stream.place(), stream.ring.dictionary());
        if self.capture.is_none()
            && let Some(room) = self.recorder.room_at(&place)
        {
            let charged = self.charge.raise_to(Capture::memory(dictionary));
            match charged.and_then(|()| Capture::begin(place, &stream.state, &stream.ring)) {
                Ok(capture) => self.capture = Some((capture, room)),
                Err(_) => self.give_up(stream),
            }
        }
    }

    /// Hands the checkpoint over, if there is one. No later match may use its window.
    fn finish(&mut self, stream: &Stream) {
        let Some((capture, room)) = self.capture.take() else { return };
        match capture.finish(&stream.ring) {
            Ok(point) if point.state.len() as u64 <= room => self.recorder.record(point, stream.place()),
            _ => self.give_up(stream),
        }
    }

    fn give_up(&mut self, stream: &Stream) {
        self.capture = None;
        let backoff = MIN_BACKOFF.max(BACKOFF_DICTIONARIES * stream.ring.dictionary() as u64);
        self.next_offer = offer_after(stream.decoded + backoff);
    }
}

/// The first place for a checkpoint behind `decoded`.
fn offer_after(decoded: u64) -> u64 {
    (decoded + LEAD + 1).next_multiple_of(CHECKPOINT_GRID) - LEAD
}
