//! Steps through an LZMA stream, or through the chunks of an LZMA2 stream.

use std::io::Cursor;

use super::checkpoint::{Capture, restore};
use super::input::Packed;
use super::range::{RangeDecoder, RangeState};
use super::ring::{MAX_STEP, Ring};
use super::state::{Remainder, State};
use super::symbols::{Stop, Target, decode_symbols};
use crate::base::bytes::{Bytes, at_most};
use crate::base::error::{Error, Result};
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::ChunkHeader;
use crate::codec::lzma::symbols::model::{Model, Symbol};
use crate::codec::lzma::symbols::range_coder::{INIT_BYTES, MAX_SYMBOL_BYTES};
use crate::codec::lzma::symbols::writer::Framing;
use crate::codec::{Input, Restart};

/// A stream that is being decoded into its ring.
pub struct Stream {
    framing: Framing,
    /// Its properties, of which an LZMA2 chunk may change lc, lp and pb.
    lzma: Lzma,
    packed: Packed,
    pub state: State,
    pub ring: Ring,
    /// How many bytes of the stream have been decoded. An error does not undo those before it.
    pub decoded: u64,
}

/// What comes next in a [`Stream`].
#[derive(PartialEq, Eq)]
pub enum Next {
    Data,
    /// Data that owes nothing to the ring, which [`Stream::reset_dictionary`] has to empty first.
    DictionaryReset,
    End,
}

/// Who is told of the symbols that a [`Stream`] decodes.
pub enum Watcher<'a> {
    Nobody,
    /// A checkpoint, of what they take from its window.
    Capture(&'a mut Capture),
    /// A list, to which they are added.
    List(&'a mut Vec<Symbol>),
}

/// The error for a stream that breaks the format's rules.
pub fn damaged() -> Error {
    Error::damaged("LZMA data is damaged")
}

impl Stream {
    /// Goes on from `from`, where `input` begins: the stream's start, a dictionary reset or a checkpoint.
    ///
    /// `size` is that of the whole stream, or `u64::MAX`.
    pub fn new(framing: Framing, lzma: &Lzma, input: Input, size: u64, from: &Restart) -> Result<Self> {
        let mut ring = Ring::new(lzma.useful_dictionary(size))?;
        let state = if !from.state.is_empty() {
            restore(from, &mut ring)?
        } else if framing == Framing::Lzma {
            let chunk = Remainder { decoded: size, packed: u64::MAX, is_stored: false };
            State { model: Some(Model::new(lzma)), range: None, chunk }
        } else {
            State::default()
        };
        let packed = Packed::new(input, from.packed);
        Ok(Self { framing, lzma: *lzma, packed, state, ring, decoded: from.decoded })
    }

    /// The offsets that it has come to.
    pub fn place(&self) -> Restart {
        Restart { decoded: self.decoded, packed: self.packed.offset, ..Restart::default() }
    }

    /// Moves on to the next chunk, if this one is over.
    pub fn next(&mut self) -> Result<Next> {
        if self.state.chunk.decoded > 0 {
            return Ok(Next::Data);
        }
        if self.framing == Framing::Lzma {
            return Ok(Next::End);
        }
        self.end_chunk()?;
        let Some(header) = self.read_chunk_header()? else { return Ok(Next::End) };
        if header.resets_dictionary() {
            self.state.model = None;
        } else if self.ring.position() == 0 {
            return Err(damaged());
        }
        if let Some(props_byte) = header.props_byte {
            let lzma = self.lzma.with_props_byte(props_byte)?;
            if !lzma.fits_liblzma() {
                return Err(damaged());
            }
            self.state.model = Some(Model::new(&lzma));
        } else if header.resets_state() {
            self.state.model = self.state.model.as_ref().map(|model| Model::new(&model.lzma));
        }
        let (decoded, packed) = (header.decoded.into(), header.packed.into());
        self.state.chunk = Remainder { decoded, packed, is_stored: header.is_stored() };
        Ok(if header.resets_dictionary() { Next::DictionaryReset } else { Next::Data })
    }

    /// Moves on to an LZMA2 chunk that the caller has read, with its header, in place of the input.
    pub fn begin_chunk(&mut self, chunk: Vec<u8>) -> Result<()> {
        self.packed.switch_to(Box::new(Cursor::new(chunk)));
        if self.next()? == Next::DictionaryReset {
            self.reset_dictionary();
        }
        Ok(())
    }

    /// Fails unless the packed bytes of an LZMA2 chunk have ended with its decoded ones.
    pub fn end_chunk(&mut self) -> Result<()> {
        let is_finished = self.state.range.take().is_none_or(RangeState::is_finished_ok);
        if is_finished && self.state.chunk.packed == 0 { Ok(()) } else { Err(damaged()) }
    }

    fn read_chunk_header(&mut self) -> Result<Option<ChunkHeader>> {
        let len = ChunkHeader::len_of(self.packed.peek(1).first().copied().unwrap_or(0)) as usize;
        let Some(bytes) = self.packed.peek(len).get(..len) else { return Err(self.packed.shortage()) };
        let header = ChunkHeader::parse(&mut Bytes(bytes))?;
        self.packed.consume(len);
        Ok(header)
    }

    pub fn reset_dictionary(&mut self) {
        self.ring.reset_to(0);
    }

    /// Takes decoded bytes that the caller has from elsewhere.
    pub fn append(&mut self, plain: &[u8]) {
        for part in plain.chunks(MAX_STEP) {
            let Target { bytes, at, end, .. } = self.ring.target(part.len());
            bytes[at..end].copy_from_slice(part);
            self.ring.advance(part.len());
        }
        self.decoded += plain.len() as u64;
    }

    /// Decodes about `wanted` bytes of the chunk: perhaps none, or a symbol more. Returns how many.
    pub fn decode(&mut self, wanted: usize, watcher: Watcher<'_>) -> Result<usize> {
        let (wanted, before) = (at_most(wanted.min(MAX_STEP), self.state.chunk.decoded), self.decoded);
        if self.state.chunk.is_stored {
            self.copy_stored(wanted)?;
        } else if let Some(range) = self.state.range {
            self.decode_range_coded(range, wanted, watcher)?;
        } else {
            let Some(&bytes) = self.packed.peek(INIT_BYTES).first_chunk() else {
                return Err(self.packed.shortage());
            };
            self.state.range = Some(RangeState::init(bytes).ok_or_else(damaged)?);
            self.consume(INIT_BYTES)?;
        }
        Ok((self.decoded - before) as usize)
    }

    fn copy_stored(&mut self, wanted: usize) -> Result<()> {
        let input = self.packed.peek(1);
        let len = input.len().min(wanted);
        if len == 0 {
            return Err(self.packed.shortage());
        }
        let Target { bytes, at, end, .. } = self.ring.target(len);
        bytes[at..end].copy_from_slice(&input[..len]);
        self.consume(len)?;
        self.produce(len);
        Ok(())
    }

    fn decode_range_coded(
        &mut self,
        range: RangeState,
        wanted: usize,
        mut watcher: Watcher<'_>,
    ) -> Result<()> {
        let model = self.state.model.as_deref_mut().ok_or_else(damaged)?;
        let mut distance = 0;
        if let Watcher::Capture(capture) = &mut watcher {
            // What a first literal is coded against.
            capture.mark_byte(&self.ring, 1);
            capture.mark_byte(&self.ring, model.lz_state.reps[0] as usize);
            distance = capture.distance(&self.ring);
        }
        let available = at_most(self.packed.peek(MAX_SYMBOL_BYTES).len(), self.state.chunk.packed);
        let (input, first) = self.packed.buffer();
        // Near the end of the input, symbols go one at a time, so that none that is cut short counts.
        let (wanted, input_limit) = match available.checked_sub(MAX_SYMBOL_BYTES) {
            Some(safe) => (wanted, first + safe),
            None => (1, first + available),
        };
        let (mut rc, target) = (RangeDecoder::new(range, input, first), self.ring.target(wanted));
        let start = target.at;
        let (end, stop) = match watcher {
            Watcher::Nobody => decode_plainly(model, &mut rc, input_limit, target),
            Watcher::Capture(capture) => {
                decode_noting_uses(model, &mut rc, input_limit, target, capture, distance)
            }
            Watcher::List(symbols) => decode_listing(model, &mut rc, input_limit, target, symbols),
        };
        let (range, next) = rc.suspend();
        let consumed = next - first;
        if consumed > available {
            let is_whole = available as u64 == self.state.chunk.packed;
            return Err(if is_whole { damaged() } else { self.packed.shortage() });
        }
        self.state.range = Some(range);
        self.consume(consumed)?;
        let len = at_most(end - start, self.state.chunk.decoded);
        self.produce(len);
        match (self.framing, stop) {
            // A size may cut an LZMA stream anywhere, but no match spans LZMA2's chunks.
            (Framing::Lzma, Stop::Limit) => {}
            (Framing::Lzma2, Stop::Limit) if len == end - start => {}
            (Framing::Lzma, Stop::EndMarker) if range.is_finished_ok() => self.state.chunk.decoded = 0,
            _ => return Err(damaged()),
        }
        Ok(())
    }

    fn consume(&mut self, len: usize) -> Result<()> {
        self.state.chunk.packed = self.state.chunk.packed.checked_sub(len as u64).ok_or_else(damaged)?;
        self.packed.consume(len);
        Ok(())
    }

    fn produce(&mut self, len: usize) {
        self.ring.advance(len);
        self.state.chunk.decoded -= len as u64;
        self.decoded += len as u64;
    }
}

/// [`decode_symbols`] in a function of its own, which leaves it all the registers.
#[inline(never)]
fn decode_plainly(
    model: &mut Model,
    rc: &mut RangeDecoder<'_>,
    limit: usize,
    target: Target<'_>,
) -> (usize, Stop) {
    decode_symbols(model, rc, limit, target, |_, _| {})
}

/// [`decode_symbols`] for a target that begins `distance` bytes behind the checkpoint of `capture`.
#[inline(never)]
fn decode_noting_uses(
    model: &mut Model,
    rc: &mut RangeDecoder<'_>,
    limit: usize,
    target: Target<'_>,
    capture: &mut Capture,
    distance: usize,
) -> (usize, Stop) {
    let (checkpoint, uses, mut count) = (target.at as i64 - distance as i64, &mut *capture.uses, 0);
    let result = decode_symbols(model, rc, limit, target, |at, symbol| {
        // Each match is written down and only some are counted, since a branch could not be predicted.
        let before = checkpoint - at as i64 + i64::from(symbol.distance);
        uses[count % MAX_STEP] = (before as u32, symbol.length);
        count += usize::from(before > 0);
    });
    capture.mark_uses(count);
    result
}

/// [`decode_symbols`] that adds them to `symbols`, with each run of literals as one.
#[inline(never)]
fn decode_listing(
    model: &mut Model,
    rc: &mut RangeDecoder<'_>,
    limit: usize,
    target: Target<'_>,
    symbols: &mut Vec<Symbol>,
) -> (usize, Stop) {
    // A run that the last step has begun may start in front of the ring.
    let begun = symbols.pop_if(|last| last.is_literals()).map_or(0, |run| run.length);
    let mut run_start = (target.at as u32).wrapping_sub(begun);
    let end_run = |symbols: &mut Vec<Symbol>, start: u32, end: usize| {
        if start != end as u32 {
            symbols.push(Symbol::literals((end as u32).wrapping_sub(start)));
        }
    };
    let (end, stop) = decode_symbols(model, rc, limit, target, |at, symbol| {
        end_run(symbols, run_start, at);
        symbols.push(symbol);
        run_start = (at as u32).wrapping_add(symbol.length);
    });
    end_run(symbols, run_start, end);
    (end, stop)
}
