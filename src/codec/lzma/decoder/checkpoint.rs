//! Takes checkpoints that keep only those bytes of the window that later matches use.
//!
//! A [`Capture`] begins with the decoder's state, and follows it for one more dictionary of bytes, since no
//! match reaches back further. It marks in a bitmap what each match takes from the window. A byte's mark is
//! final when the byte goes out of reach, just before the ring overwrites it, and it is *harvested* then.
//! So the window is never copied whole. Of source code, about a tenth is used.
//!
//! The bytes of a checkpoint:
//!
//! | Field | Holds |
//! | --- | --- |
//! | Two varints | The bytes since the last dictionary reset, and the length of the window |
//! | A frame | The [`State`] |
//! | Three frames, any number of times | The gaps before runs of used bytes; their lengths; the bytes |
//!
//! A *frame* is a varint length and zstd data. Gaps and lengths are varints.

use super::ring::{MAX_STEP, Ring};
use super::state::State;
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::Result;
use crate::base::memory::try_reserve;
use crate::codec::Restart;

/// Runs are compressed once they have this many bytes.
const SECTION_SIZE: usize = 1 << 20;
/// The most that a frame decodes to. The largest model has 6 MiB.
const MAX_FRAME_SIZE: u64 = 8 << 20;
/// A gap of up to this many bytes costs less to keep than to describe.
const MAX_BRIDGED_GAP: usize = 3;
const ZSTD_LEVEL: i32 = 1;

/// A match that begins in a checkpoint's window: how far before the checkpoint, and its length.
pub type Use = (u32, u32);

/// A checkpoint whose decoder is still in reach of its window.
pub struct Capture {
    /// The checkpoint's offsets, without its state.
    place: Restart,
    /// Its position in the ring, and the length of its window.
    position: u64,
    history: usize,
    /// Room for the decoder to list the uses of one step.
    pub uses: Box<[Use; MAX_STEP]>,
    /// A bit for each byte of the window, which is set if that is used.
    marks: Vec<u64>,
    /// How much of the window has been harvested, and where the last run ended.
    harvested: usize,
    last_run_end: usize,
    /// The gaps, lengths and bytes that have yet to be compressed.
    section: [Vec<u8>; 3],
    bytes: Vec<u8>,
}

impl Capture {
    /// About how much memory a capture takes, besides its result.
    pub fn memory(dictionary: usize) -> u64 {
        (dictionary / 8 + 3 * SECTION_SIZE) as u64
    }

    /// Begins a checkpoint at `place`, where the decoder has `state` and `ring`.
    pub fn begin(place: Restart, state: &State, ring: &Ring) -> Result<Self> {
        let (position, history) = (ring.position(), ring.history());
        let (mut marks, mut bytes) = (Vec::new(), Vec::new());
        try_reserve("a restart point", &mut marks, history.div_ceil(64))?;
        marks.resize(history.div_ceil(64), 0);
        put_frame(bytes.put_varint(position).put_varint(history as u64), &state.encode())?;
        let uses = vec![(0, 0); MAX_STEP].try_into().map_err(|_| Restart::damaged())?;
        let section = Default::default();
        Ok(Self { place, position, history, uses, marks, harvested: 0, last_run_end: 0, section, bytes })
    }

    /// How many bytes the ring has gained since the checkpoint.
    pub fn distance(&self, ring: &Ring) -> usize {
        (ring.position() - self.position) as usize
    }

    /// The size of the checkpoint so far.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Marks the byte that lies `distance` before the ring's end, if the window has it.
    pub fn mark_byte(&mut self, ring: &Ring, distance: usize) {
        let before = distance.saturating_sub(self.distance(ring));
        if (1..=self.history).contains(&before) {
            set_bits(&mut self.marks, self.history - before, self.history - before + 1);
        }
    }

    /// Marks the first `count` of [`Self::uses`].
    pub fn mark_uses(&mut self, count: usize) {
        for &(before, length) in &self.uses[..count] {
            let start = self.history - before as usize;
            // A literal behind the match is coded against one byte more.
            set_bits(&mut self.marks, start, self.history.min(start + length as usize + 1));
        }
    }

    /// Harvests what the last step has put out of reach. Returns whether that was the last of the window.
    pub fn follow(&mut self, ring: &Ring) -> Result<bool> {
        let out_of_reach = (self.history + self.distance(ring)).saturating_sub(ring.dictionary());
        self.harvest(ring, out_of_reach.min(self.history))?;
        Ok(self.harvested == self.history)
    }

    /// Completes the checkpoint. No later match may use its window.
    pub fn finish(mut self, ring: &Ring) -> Result<Restart> {
        self.harvest(ring, self.history)?;
        self.compress_section()?;
        Ok(Restart { state: self.bytes.into(), ..self.place })
    }

    /// Takes the marked bytes up to the window's offset `limit` from the ring.
    fn harvest(&mut self, ring: &Ring, limit: usize) -> Result<()> {
        let window_start = self.history + self.distance(ring);
        let mut start = next_bit(&self.marks, self.harvested, limit, true);
        while start < limit {
            let available = ring.behind(window_start - start);
            let run_limit = limit.min(start + available.len().min(SECTION_SIZE));
            let (mut end, mut next) = (start, start);
            while next < run_limit && next - end <= MAX_BRIDGED_GAP {
                end = next_bit(&self.marks, next, run_limit, false);
                next = next_bit(&self.marks, end, limit, true);
            }
            let [gaps, lengths, bytes] = &mut self.section;
            gaps.put_varint((start - self.last_run_end) as u64);
            lengths.put_varint((end - start) as u64);
            bytes.put(&available[..end - start]);
            if bytes.len() >= SECTION_SIZE {
                self.compress_section()?;
            }
            self.last_run_end = end;
            start = next;
        }
        self.harvested = limit;
        Ok(())
    }

    fn compress_section(&mut self) -> Result<()> {
        for part in &mut self.section {
            put_frame(&mut self.bytes, part)?;
            part.clear();
        }
        Ok(())
    }
}

/// Puts a checkpoint's window into `ring`, with zeros for the unused bytes, and returns its state.
pub fn restore(checkpoint: &Restart, ring: &mut Ring) -> Result<State> {
    let mut bytes = Bytes(&checkpoint.state);
    let mut window = ring.reset_to(checked_sum(bytes.varint()?, 0)?);
    if bytes.varint()? != window.len() as u64 {
        return Err(Restart::damaged());
    }
    let state = State::parse(&take_frame(&mut bytes)?, window.len())?;
    while !bytes.is_empty() {
        let section = [take_frame(&mut bytes)?, take_frame(&mut bytes)?, take_frame(&mut bytes)?];
        let [mut gaps, mut lengths, mut used] = section.each_ref().map(|part| Bytes(part));
        while !gaps.is_empty() {
            let (gap, run) = (gaps.varint()? as usize, used.take(lengths.varint()?)?);
            window.split_off_mut(..gap).ok_or_else(Restart::damaged)?;
            window.split_off_mut(..run.len()).ok_or_else(Restart::damaged)?.copy_from_slice(run);
        }
    }
    Ok(state)
}

fn put_frame(out: &mut Vec<u8>, plain: &[u8]) -> Result<()> {
    out.put_counted(&zstd::bulk::compress(plain, ZSTD_LEVEL)?);
    Ok(())
}

fn take_frame(bytes: &mut Bytes<'_>) -> Result<Vec<u8>> {
    let frame = bytes.counted()?;
    match zstd::zstd_safe::get_frame_content_size(frame) {
        Ok(Some(size @ ..=MAX_FRAME_SIZE)) => Ok(zstd::bulk::decompress(frame, size as usize)?),
        _ => Err(Restart::damaged()),
    }
}

/// Sets the bits from `start` to `end`, of which there is at least one.
fn set_bits(words: &mut [u64], start: usize, end: usize) {
    let (first, last) = (start / 64, (end - 1) / 64);
    let (from_start, up_to_end) = (u64::MAX << (start % 64), u64::MAX >> (63 - (end - 1) % 64));
    if first == last {
        words[first] |= from_start & up_to_end;
    } else {
        words[first] |= from_start;
        words[first + 1..last].fill(u64::MAX);
        words[last] |= up_to_end;
    }
}

/// The first bit from `start` on that has `value`, or `limit` if none before that has.
fn next_bit(words: &[u64], mut start: usize, limit: usize, value: bool) -> usize {
    let flip = if value { 0 } else { u64::MAX };
    while start < limit {
        let rest = (words[start / 64] ^ flip) >> (start % 64);
        if rest != 0 {
            return limit.min(start + rest.trailing_zeros() as usize);
        }
        start = (start | 63) + 1;
    }
    limit
}
