//! Divides a stream into *stretches*: those that edits reach, and those between, which are copied packed.
//!
//! Only the chunk headers are read. LZMA2 is cut at *resets*: boundaries from which the next LZMA chunk, if
//! there is one, starts with fresh probabilities. The chunks from a reset on depend on nothing but the window:
//!
//! - Their matches reach back one dictionary at most, and not past a dictionary reset.
//! - Their first literal is coded against the byte before, which is in the window too.
//! - Their position picks probabilities, through lp and pb. But as all are equal at the reset, a shift only
//!   makes each context take the place of another.
//!
//! So an edited stretch begins at the last reset before an edit, and ends at the first whose whole window is
//! behind the edit. Stretches that would overlap are one. No window holds an edit, so each stretch can be
//! spliced without waiting for another.

use std::ops::Range;

use super::edit_map::{EditMap, SplicePiece};
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::codec::lzma::decoder::{damaged, truncated};
use crate::codec::lzma::lzma2::{ChunkHeader, read_header};
use crate::codec::lzma::symbols::writer::Framing;
use crate::codec::lzma::{Lzma, MIN_DICTIONARY};
use crate::source::PackedReader;

/// Resets that are fewer packed bytes apart are passed over, so that their list is smaller than the stream.
const MIN_RESET_DISTANCE: u64 = 64;

/// A run of whole chunks of the old stream, and what becomes of it.
#[derive(Debug)]
pub struct Stretch {
    /// Its decoded bytes in the old stream.
    pub old: Range<u64>,
    /// Its decoded bytes in the new stream.
    pub new: Range<u64>,
    /// Its packed bytes in the old stream. They never include LZMA2's end byte.
    pub packed: Range<u64>,
    /// `None` if it is copied.
    pub edits: Option<Edits>,
}

/// What a [`super::Splice`] of one stretch needs.
#[derive(Debug)]
pub struct Edits {
    /// The old stream's decoded bytes that lie in front of the stretch, and within its reach.
    pub window: Range<u64>,
    /// The window and the new content, with positions that count from the start of the window.
    pub pieces: Vec<SplicePiece>,
}

/// A chunk boundary at which a stream can be cut.
#[derive(Clone, Copy, Default)]
struct Reset {
    decoded: u64,
    packed: u64,
    /// The decoded offset at which its window starts.
    window: u64,
}

/// Divides `packed`, which decodes to `old_size` bytes and is to become `pieces`. The stretches are in order,
/// and cover both streams.
pub fn divide(
    framing: Framing,
    old: &Lzma,
    packed: &PackedReader,
    old_size: u64,
    pieces: &[SplicePiece],
) -> Result<Vec<Stretch>> {
    let map = EditMap::new(pieces, old_size)?;
    if framing == Framing::Lzma || old_size == 0 {
        let end = Reset { decoded: old_size, packed: packed.len(), window: 0 };
        return Ok(vec![edited(&map, Reset::default()..end, 0..map.new_size)]);
    }
    let resets = find_resets(packed, old_size, old.dictionary.max(MIN_DICTIONARY).into())?;
    let (mut stretches, mut done, mut written) = (Vec::new(), resets[0], 0);
    for (cuts, new) in reached(&map, &resets) {
        stretches.extend(copied(done..resets[cuts.start], written));
        (done, written) = (resets[cuts.end], new.end);
        stretches.push(edited(&map, resets[cuts.start]..done, new));
    }
    stretches.extend(copied(done..resets[resets.len() - 1], written));
    Ok(stretches)
}

/// Lists the resets of an LZMA2 stream. The first is its start, and the last is its end.
fn find_resets(packed: &PackedReader, size: u64, dictionary: u64) -> Result<Vec<Reset>> {
    let (mut resets, mut at, mut dictionary_reset) = (Vec::<Reset>::new(), Reset::default(), None);
    // Stored chunks are listed in the hope that the next LZMA chunk resets the state. So many are certain.
    let mut certain = 0;
    while at.decoded < size {
        let rest = packed.skipping(at.packed);
        let is_cut = |error: &Error| error.is_damage() && rest.len() < ChunkHeader::len_of(u8::MAX).into();
        let header = read_header(&rest).map_err(|error| if is_cut(&error) { truncated() } else { error })?;
        let header = header.ok_or_else(truncated)?;
        if header.resets_dictionary() {
            dictionary_reset = Some(at.decoded);
        }
        at.window = dictionary_reset.ok_or_else(damaged)?.max(at.decoded.saturating_sub(dictionary));
        if resets.last().is_none_or(|last| at.packed - last.packed >= MIN_RESET_DISTANCE) {
            try_reserve("the resets of an LZMA2 stream", &mut resets, 1)?;
            resets.push(at);
        }
        if header.resets_dictionary() || header.props_byte.is_some() {
            certain = resets.len();
        } else if !header.is_stored() {
            resets.truncate(certain);
        }
        at.decoded += u64::from(header.decoded);
        at.packed += u64::from(header.len() + header.packed);
    }
    if at.decoded > size {
        return Err(damaged());
    } else if at.packed > packed.len() {
        return Err(truncated());
    }
    // Nothing follows the end, so it has no window.
    resets.push(Reset { window: size, ..at });
    Ok(resets)
}

/// The edits, each as the old bytes that it removes and the new ones that take their place.
///
/// One that removes a dictionary reset is cut in two at the last such. That keeps the reset, and spares decoding
/// what is removed before it.
fn replacements(map: &EditMap, resets: &[Reset]) -> Vec<(Range<u64>, Range<u64>)> {
    let old_size = resets[resets.len() - 1].decoded;
    let starts = [(0, 0)].into_iter().chain(map.spans.iter().map(|span| (span.old.end, span.new_end())));
    let ends =
        map.spans.iter().map(|span| (span.old.start, span.new_start)).chain([(old_size, map.new_size)]);
    let mut replacements = Vec::new();
    for ((old_start, new_start), (old_end, new_end)) in starts.zip(ends) {
        let up_to_end = resets[..resets.partition_point(|reset| reset.decoded <= old_end)].iter();
        let mut removed = up_to_end.rev().take_while(|reset| reset.decoded > old_start);
        let cut = removed.find(|reset| reset.window == reset.decoded).map_or(old_end, |reset| reset.decoded);
        replacements.extend([(old_start..cut, new_start..new_end), (cut..old_end, new_end..new_end)]);
    }
    replacements.retain(|(old, new)| !old.is_empty() || !new.is_empty());
    replacements
}

/// What the edits reach: the indexes of the resets around each such stretch, and its range in the new stream.
fn reached(map: &EditMap, resets: &[Reset]) -> Vec<(Range<usize>, Range<u64>)> {
    let mut reached: Vec<(Range<usize>, Range<u64>)> = Vec::new();
    for (old, new) in replacements(map, resets) {
        // Bytes that are inserted at a reset join those before it, and so need no reset of their own.
        let touched = if old.is_empty() { old.start.saturating_sub(1) } else { old.start };
        let first = resets.partition_point(|reset| reset.decoded <= touched) - 1;
        let last = resets.partition_point(|reset| reset.window < old.end);
        // If the reset is behind the next edit, that one joins the stretch and corrects this.
        let end = new.end + (resets[last].decoded - old.end);
        match reached.last_mut() {
            Some((cuts, joined)) if first < cuts.end => (cuts.end, joined.end) = (last, end),
            _ => reached.push((first..last, new.start - (old.start - resets[first].decoded)..end)),
        }
    }
    reached
}

/// The stretch that copies what lies between two resets to `new_start`, unless that is nothing.
fn copied(Range { start, end }: Range<Reset>, new_start: u64) -> Option<Stretch> {
    let len = end.decoded - start.decoded;
    let (old, packed) = (start.decoded..end.decoded, start.packed..end.packed);
    (len > 0).then_some(Stretch { old, new: new_start..new_start + len, packed, edits: None })
}

/// The stretch that makes `new` of what lies between two resets.
fn edited(map: &EditMap, Range { start, end }: Range<Reset>, new: Range<u64>) -> Stretch {
    let (mut pieces, mut written) = (vec![SplicePiece::Keep(0..start.decoded - start.window)], new.start);
    let from_first = &map.spans[map.spans.partition_point(|span| span.old.end <= start.decoded)..];
    for span in from_first.iter().take_while(|span| span.old.start < end.decoded) {
        let kept = span.old.start.max(start.decoded)..span.old.end.min(end.decoded);
        pieces.push(SplicePiece::New(span.new_position(kept.start) - written));
        pieces.push(SplicePiece::Keep(kept.start - start.window..kept.end - start.window));
        written = span.new_position(kept.end);
    }
    pieces.push(SplicePiece::New(new.end - written));
    let edits = Some(Edits { window: start.window..start.decoded, pieces });
    Stretch { old: start.decoded..end.decoded, new, packed: start.packed..end.packed, edits }
}
