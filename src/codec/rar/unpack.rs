//! Takes the members of a run through the decoder of their method, and charges its memory first.

use std::io::{self, BufRead, Read, Write};

use rars::codec::rar13::Unpack15;
use rars::codec::rar20::Unpack20;
use rars::codec::rar29::Unpack29;
use rars::codec::rar50::{DecodeMode, DecodedChunk, StreamDecodeError, Unpack50Decoder};

use super::checksum::{Verifier, VerifyingWriter};
use super::packed::PackedMember;
use super::streamed::{self, StreamedRar29};
use super::{MAX_BUFFERED_SIZE, Member, Method, Run};
use crate::base::bytes::at_most;
use crate::base::error::{Cause, Error, Result};
use crate::codec::blockwise::BlockDecoder;
use crate::codec::budget::Charge;
use crate::source::PackedReader;

/// The largest window before RAR 5.
const OLD_WINDOW_SIZE: u64 = 4 << 20;
/// A RAR 2.9 run with a larger member than this goes to [`StreamedRar29`].
const MAX_HELD_RAR29_SIZE: u64 = 32 << 20;

/// The decoder of a run, between two of its members.
pub(super) struct Unpacker {
    run: Run,
    /// The packed bytes of the whole run.
    packed: PackedReader,
    /// The index of the next member, and its offset in `packed`.
    next: (usize, u64),
    /// `None` until a member has had data.
    state: Option<State>,
    /// How far back a match may reach. It is no more than the run's size.
    window: u64,
    /// Whether RAR 2.9 is decoded by [`StreamedRar29`].
    pub is_streamed: bool,
    /// The size of the largest PPMd model that a member has begun with.
    ppmd_memory: u64,
    charge: Charge,
}

/// What a solid member inherits.
enum State {
    Store,
    Rar15(Box<Unpack15>),
    Rar20(Box<Unpack20>),
    Rar29(Box<Unpack29>),
    StreamedRar29(Box<StreamedRar29>),
    Rar50(Box<Unpack50Decoder>),
}

impl Unpacker {
    pub fn new(run: Run, packed: PackedReader, charge: Charge) -> Self {
        let dictionaries = run.members.iter().map(|member| match member.method {
            Method::Rar50 { dictionary, .. } => dictionary,
            _ => OLD_WINDOW_SIZE,
        });
        let window = dictionaries.max().unwrap_or(0).min(run.whole_members_within(u64::MAX)).max(1);
        let is_streamed = run.largest_size() > MAX_HELD_RAR29_SIZE;
        Self { run, packed, next: (0, 0), state: None, window, is_streamed, ppmd_memory: 0, charge }
    }

    /// Decodes the whole run. If [`StreamedRar29`] gives up, `rars` starts over, and what has been written is skipped.
    pub fn unpack_all(&mut self, out: &mut impl Write) -> Result<()> {
        let mut out = SkippingWriter { out, position: 0, written: 0 };
        let error = match self.unpack_rest(&mut out) {
            Err(error) if matches!(self.state, Some(State::StreamedRar29(_))) => error,
            result => return result,
        };
        if !error.is_damage() && error.cause != Cause::Unsupported {
            return Err(error);
        }
        log::debug!("{error}, so its decoder starts over and holds a member at a time");
        self.is_streamed = false;
        self.state = None;
        self.next = (0, 0);
        out.position = 0;
        // Damage is the better reason than that a second opinion takes too much memory.
        self.unpack_rest(&mut out)
            .map_err(|second| if error.is_damage() && !second.is_damage() { error } else { second })
    }

    fn unpack_rest(&mut self, out: &mut impl Write) -> Result<()> {
        while self.unpack_next(out)? {}
        Ok(())
    }

    /// Decodes the next member, or returns `false` if there is none.
    fn unpack_next(&mut self, out: &mut impl Write) -> Result<bool> {
        let (index, offset) = self.next;
        let Some(&member) = self.run.members.get(index) else { return Ok(false) };
        self.next = (index + 1, offset + member.packed_size);
        if member.packed_size == 0 {
            return if member.size == 0 {
                Ok(true)
            } else {
                Err(Error::truncated("the archive is cut short"))
            };
        }
        let decryptor = match member.cipher.map(|cipher| cipher.decryptor(&self.run.keys)).transpose() {
            // Trying again cannot help, and the members before it are sound.
            Err(error) if error.cause == Cause::Password => return Err(error.with_cause(Cause::Damaged)),
            decryptor => decryptor?,
        };
        let start = self.packed.range.start + offset;
        let mut input =
            PackedMember::new(self.packed.source.stream(start..start + member.packed_size), decryptor);
        if member.method == Method::Rar29 {
            self.ppmd_memory = self.ppmd_memory.max(ppmd_model_size(input.fill_buf()?));
        }
        self.charge.raise_to(self.memory(&member))?;
        let verifier = Verifier::new(member.checksum, member.size, &self.run.keys);
        let result = self.unpack(&member, &mut input, &mut VerifyingWriter { verifier, out });
        input.failure.map_or(result, Err).map(|()| true)
    }

    /// Whether a RAR 5 member is decoded into a buffer. Streaming one ends with moving the whole window.
    fn is_buffered(&self, member: &Member) -> bool {
        member.size <= MAX_BUFFERED_SIZE.max(self.window / 8)
    }

    /// The most memory that decoding `member` takes.
    fn memory(&self, member: &Member) -> u64 {
        let held = match member.method {
            Method::Store | Method::Unknown(_) => 0,
            Method::Rar15 => member.packed_size,
            Method::Rar29 if self.is_streamed => streamed::MEMORY,
            // RAR 2.9 holds output only while a filter covers it, but the stream chooses that length.
            Method::Rar20 | Method::Rar29 => member.packed_size.saturating_add(member.size),
            // The output, and its copy from before the filters.
            Method::Rar50 { .. } if self.is_buffered(member) => member.size.saturating_mul(2),
            Method::Rar50 { .. } => 2 * MAX_BUFFERED_SIZE,
        };
        // A window is copied as it grows.
        held.saturating_add(self.window.saturating_mul(2)).saturating_add(self.ppmd_memory)
    }

    fn unpack(&mut self, member: &Member, input: &mut PackedMember, out: &mut impl Write) -> Result<()> {
        let (is_solid, is_buffered) = (self.state.is_some(), self.is_buffered(member));
        let state = match self.state.take() {
            Some(state) => state,
            None => self.new_state(member.method)?,
        };
        let size = usize::try_from(member.size).map_err(|_| Error::os(libc::EOVERFLOW))?;
        match self.state.insert(state) {
            State::Store if io::copy(&mut input.take(member.size), out)? == member.size => Ok(()),
            State::Store => Err(Error::truncated("the archive is cut short")),
            State::Rar15(decoder) => {
                decoder.decode_member_from_reader(input, size, is_solid, out).map_err(damage)
            }
            State::Rar20(decoder) => decoder.decode_member_from_reader(input, size, out).map_err(damage),
            State::Rar29(decoder) => decoder.decode_member_from_reader(input, size, out).map_err(damage),
            State::StreamedRar29(decoder) => decoder.unpack(input, member.size, out),
            State::Rar50(decoder) => {
                let version = u8::from(matches!(member.method, Method::Rar50 { version: 1, .. }));
                let window = at_most(usize::MAX, self.window);
                if is_buffered {
                    let mode = DecodeMode::Lz;
                    let bytes = decoder.decode_member_from_reader_with_dictionary(
                        input, version, size, window, is_solid, mode,
                    );
                    return Ok(out.write_all(&bytes.map_err(damage)?)?);
                }
                let sink = |chunk: DecodedChunk<'_>| match chunk {
                    DecodedChunk::Bytes(bytes) => out.write_all(bytes),
                    DecodedChunk::Repeated { byte, len } => out.write_all(&vec![byte; len]),
                };
                decoder
                    .decode_member_from_reader_with_dictionary_to_sink(
                        input, version, size, window, is_solid, sink,
                    )
                    .map_err(|error| match error {
                        StreamDecodeError::Decode(error) => damage(error),
                        StreamDecodeError::FilteredMember => {
                            Error::damaged("a filter in the RAR data is invalid")
                        }
                        StreamDecodeError::Sink(error) => error.into(),
                    })
            }
        }
    }

    fn new_state(&self, method: Method) -> Result<State> {
        Ok(match method {
            Method::Store => State::Store,
            Method::Rar15 => State::Rar15(Box::default()),
            Method::Rar20 => State::Rar20(Box::default()),
            Method::Rar29 if self.is_streamed => {
                State::StreamedRar29(Box::new(StreamedRar29::new(self.run.members.len() > 1)))
            }
            Method::Rar29 => State::Rar29(Box::default()),
            Method::Rar50 { .. } => State::Rar50(Box::default()),
            Method::Unknown(version) => {
                return Err(Error::unsupported(format!(
                    "packfs cannot decode version {version} of RAR's method"
                )));
            }
        })
    }
}

impl BlockDecoder for Unpacker {
    fn decode_block(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        self.unpack_next(out).map(|has_more| !has_more)
    }
}

/// The memory that the first block of a RAR 2.9 member asks for, if it starts a PPMd model.
fn ppmd_model_size(packed: &[u8]) -> u64 {
    const STARTS_PPMD_MODEL: u8 = 0xa0;
    match packed {
        [flags, mebibytes, ..] if flags & STARTS_PPMD_MODEL == STARTS_PPMD_MODEL => {
            (u64::from(*mebibytes) + 1) << 20
        }
        _ => 0,
    }
}

fn damage(error: rars::codec::Error) -> Error {
    Error::damaged(format!("RAR data is damaged: {error}"))
}

/// Passes on only what lies beyond the bytes that it has passed on already.
struct SkippingWriter<W> {
    out: W,
    /// The offset of the next byte that comes in.
    position: u64,
    written: u64,
}

impl<W: Write> Write for SkippingWriter<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = match self.written - self.position {
            0 => self.out.write(data)?,
            repeated => at_most(data.len(), repeated),
        };
        self.position += count as u64;
        self.written = self.written.max(self.position);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
