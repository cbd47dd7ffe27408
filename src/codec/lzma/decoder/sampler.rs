//! Takes checkpoints of an LZMA2 stream that is being written, without decoding all of it.
//!
//! The writer has the plain bytes, and at a state reset a decoder needs nothing else. So a [`Sampler`] only copies
//! most chunks' plain bytes into its ring. Every few dictionaries it starts decoding at a reset, and goes on for the
//! one dictionary that a [`Capture`] takes.
//!
//! It does not judge the stream. If it fails, or decodes other bytes than it was given, there are no samples.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checkpoint::Capture;
use super::ring::MAX_STEP;
use super::state::State;
use super::stream::{Stream, Watcher, damaged};
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::ChunkHeader;
use crate::codec::lzma::symbols::writer::Framing;
use crate::codec::{EncodeContext, Restart};

/// Samples are at least this many dictionaries apart, and this many bytes.
const DICTIONARIES_APART: u64 = 4;
const MIN_DISTANCE: u64 = 4 << 20;
/// They wait in memory for the end of a save, so a stream gets at most so many, and about so many bytes of them.
const MAX_COUNT: u64 = 64;
const MAX_BYTES: usize = 32 << 20;

/// A checkpoint at the start of an LZMA2 chunk, whose packed offset is not known yet.
#[derive(Clone)]
pub struct Sample {
    /// The decoded offsets of the chunks that may use its window. It lies at their start.
    pub decoded: Range<u64>,
    pub state: Arc<[u8]>,
}

/// Follows the plain and the packed bytes of a stream. Either may be ahead, and each may come from its own thread.
///
/// The default one takes no samples.
#[derive(Default)]
pub struct Sampler {
    /// The packed bytes that wait for their plain ones. `None` if there is no use for them.
    packed: Mutex<Option<VecDeque<u8>>>,
    follower: Mutex<Option<Follower>>,
}

/// What a [`Sampler`] has made of the chunks so far.
struct Follower {
    stream: Stream,
    /// The plain bytes that wait for their chunk.
    plain: VecDeque<u8>,
    distance: u64,
    /// The decoded offset from which the next sample is taken.
    due: u64,
    capture: Option<Capture>,
    samples: Vec<Sample>,
}

impl Sampler {
    /// Samples the chunks that decode to `range` of a stream of `size` bytes.
    pub fn new(lzma: &Lzma, range: Range<u64>, size: u64) -> Self {
        match Follower::new(lzma, range, size) {
            Some(follower) => Self { packed: Some(VecDeque::new()).into(), follower: Some(follower).into() },
            None => Self::default(),
        }
    }

    /// Samples what an encoder writes, unless that resets its dictionary anyway.
    pub fn of_encoder(lzma: &Lzma, encoding: EncodeContext<'_>) -> Self {
        if lzma.is_chunked(encoding) {
            Self::default()
        } else {
            Self::new(lzma, 0..encoding.size, encoding.size)
        }
    }

    /// Takes the packed bytes. It never fails.
    pub fn packed(&self) -> impl Write + Send {
        Feed(|bytes: &[u8]| {
            if let Some(packed) = &mut *self.packed.lock() {
                packed.extend(bytes);
            }
        })
    }

    /// Takes the plain bytes, and does the work. It never fails.
    pub fn plain(&self) -> impl Write + Send {
        Feed(|bytes: &[u8]| self.follow(bytes))
    }

    pub fn finish(self) -> Vec<Sample> {
        self.follow(&[]);
        self.follower.into_inner().map(|follower| follower.samples).unwrap_or_default()
    }

    /// Adds `plain`, and passes each chunk that is then complete on both sides.
    fn follow(&self, plain: &[u8]) {
        let mut guard = self.follower.lock();
        let Some(follower) = &mut *guard else { return };
        follower.plain.extend(plain);
        while let Some((header, chunk)) = self.take_chunk(follower.plain.len()) {
            if let Err(error) = follower.pass(header, chunk) {
                log::info!("a new stream gets no restart points: {error}");
                *guard = None;
                *self.packed.lock() = None;
                return;
            }
        }
    }

    /// Takes the next chunk with its header, if it is whole and decodes to at most `available` bytes.
    fn take_chunk(&self, available: usize) -> Option<(ChunkHeader, Vec<u8>)> {
        let mut guard = self.packed.lock();
        let packed = guard.as_mut()?;
        let front: Vec<u8> = packed.iter().take(ChunkHeader::len_of(u8::MAX) as usize).copied().collect();
        let header = ChunkHeader::parse(&mut Bytes(&front)).ok()??;
        let len = (header.len() + header.packed) as usize;
        if packed.len() < len || available < header.decoded as usize {
            return None;
        }
        let mut chunk = vec![0; len];
        packed.read_exact(&mut chunk).ok()?;
        Some((header, chunk))
    }
}

impl Follower {
    /// `None` if `range` is too short for a sample, or there is no memory.
    fn new(lzma: &Lzma, range: Range<u64>, size: u64) -> Option<Self> {
        // A window has to be as long as a reader's, which knows only the rounded size.
        let lzma = Lzma::from_lzma2_property(lzma.lzma2_property()).ok()?;
        let dictionary = u64::from(lzma.dictionary);
        let distance = (DICTIONARIES_APART * dictionary).max(MIN_DISTANCE).max(size / MAX_COUNT);
        let due = range.start + distance;
        if due + dictionary >= range.end {
            return None;
        }
        let from = Restart { decoded: range.start, ..Restart::default() };
        let stream = Stream::new(Framing::Lzma2, &lzma, Box::new(io::empty()), size, &from).ok()?;
        Some(Self { stream, plain: VecDeque::new(), distance, due, capture: None, samples: Vec::new() })
    }

    /// Moves past one chunk, and decodes it if a sample needs that.
    fn pass(&mut self, header: ChunkHeader, chunk: Vec<u8>) -> Result<()> {
        let (stream, mut plain) = (&mut self.stream, vec![0; header.decoded as usize]);
        self.plain.read_exact(&mut plain)?;
        if header.resets_dictionary() {
            stream.reset_dictionary();
            self.capture = None;
            self.due = stream.decoded + self.distance;
        } else if header.props_byte.is_some()
            && stream.decoded >= self.due
            && self.samples.iter().map(|sample| sample.state.len()).sum::<usize>() < MAX_BYTES
        {
            stream.state = State::default();
            self.capture = Some(Capture::begin(stream.place(), &stream.state, &stream.ring)?);
            self.due = stream.decoded + self.distance;
        }
        let Some(mut capture) = self.capture.take() else {
            stream.append(&plain);
            return Ok(());
        };
        stream.begin_chunk(chunk)?;
        let (mut expected, mut is_complete) = (&plain[..], false);
        while !expected.is_empty() {
            let decoded = stream.decode(MAX_STEP, Watcher::Capture(&mut capture))?;
            expected = expected.strip_prefix(stream.ring.behind(decoded)).ok_or_else(damaged)?;
            is_complete = capture.follow(&stream.ring)?;
        }
        if is_complete {
            let Restart { decoded, state, .. } = capture.finish(&stream.ring)?;
            self.samples.push(Sample { decoded: decoded..stream.decoded, state });
        } else {
            self.capture = Some(capture);
        }
        Ok(())
    }
}

/// A writer that hands all its bytes to a function.
struct Feed<F>(F);

impl<F: Fn(&[u8])> Write for Feed<F> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
