//! Judges what follows the first block of zeros where a header could be.
//!
//! Zeros end a tar, but they are also what a bad sector or an unfinished download leaves in a header's place.
//! A save keeps all that follows them and only moves it, so what is damage never depends on an offset.

use std::ops::Range;

use super::catalog::TarCatalog;
use super::header::BLOCK_SIZE;
use super::member::{CachedInput, TarInput};
use super::scan::MAX_TRAILING_ZEROS;
use super::trailer::stale_range;
use super::{RECORD_SIZE, starts_with_end_marker, starts_with_header};
use crate::base::error::Result;
use crate::base::text::counted;
use crate::format::stream::Stream;
use crate::format::{Omission, padding};

const END_MARKER_SIZE: u64 = 2 * BLOCK_SIZE;
/// The most bytes besides zeros that are taken for what a writer has left in its padding.
const MAX_STRAY_BYTES: usize = 64;

/// What the tail of a tar hides, if anything. With `ignore_zeros`, it is the tail of the last joined tar.
pub fn examine(stream: &Stream, catalog: &TarCatalog, ignore_zeros: bool) -> Result<Option<Omission>> {
    let first = Tail { stream, end: catalog.end, data: catalog.trailer };
    let tail = match &catalog.concatenated {
        None => first,
        Some(_) if !ignore_zeros => return first.judge_headers(),
        // That fault is reported by itself.
        Some(later) if later.fault.is_some() => return Ok(None),
        Some(later) => Tail { stream, end: later.end, data: first_data(stream, later.end)? },
    };
    match tail.data {
        // It is known as a tar only by its name or an option, and has no header that could be lost.
        _ if tail.end == 0 => Ok(tail.data.map(|start| other_data(start..stream.size))),
        Some(start) => tail.judge_data(start),
        None => Ok(tail.judge_zeros()),
    }
}

/// The bytes behind a tar's last member.
struct Tail<'a> {
    stream: &'a Stream,
    /// Where the last member ends.
    end: u64,
    /// The first block behind `end` that is not zeros.
    data: Option<u64>,
}

impl Tail<'_> {
    /// Judges a tail of nothing but zeros.
    fn judge_zeros(&self) -> Option<Omission> {
        let zeros = self.stream.size.saturating_sub(self.end);
        let padding = zeros.saturating_sub(END_MARKER_SIZE);
        let is_usual = padding <= RECORD_SIZE || padding::fills_block(padding, self.stream.size);
        (!is_usual).then(|| Omission::hidden(padding::describe_excess(zeros, "at its end")))
    }

    /// Judges a tail whose data starts with a header.
    fn judge_headers(&self) -> Result<Option<Omission>> {
        let Some(start) = self.data else { return Ok(None) };
        if self.repeats_record_before(&(start..self.stream.size))? {
            return Ok(None);
        }
        if start - self.end < END_MARKER_SIZE {
            let damage = zeroed_header(self.end);
            return Ok(Some(Omission::damage(format!(
                "{damage}; -o ignore_zeros shows the members behind it"
            ))));
        }
        Ok(Some(Omission::hidden(
            "another tar follows its end, which is kept but not shown; -o ignore_zeros shows it. \
             If no tars were joined, the zeros before it are damage",
        )))
    }

    /// Judges a tail that has data from `start` on, where there is no header.
    fn judge_data(&self, start: u64) -> Result<Option<Omission>> {
        let size = self.stream.size;
        let index = stale_range(&self.stream.decoded, start, &(self.end..size))?;
        let data = start..index.filter(|index| index.end == size).map_or(size, |index| index.start);
        if data.is_empty() {
            return Ok(None);
        }
        let has_marker = start - self.end >= END_MARKER_SIZE;
        let ends_like_tar = self.ends_like_tar(&data)?;
        if data.end - self.end > END_MARKER_SIZE + RECORD_SIZE {
            let is_damage = !has_marker || ends_like_tar;
            return Ok(Some(if is_damage { zeroed_header(self.end) } else { other_data(data) }));
        }

        // POSIX leaves the rest of the last record undefined. Old writers leave in it what their buffer held.
        if self.repeats_record_before(&data)? {
            return Ok(None);
        }
        let bytes = read(self.stream, data.clone())?;
        let has_header = bytes.chunks(BLOCK_SIZE as usize).any(starts_with_header);
        // A file's data starts with its block, so a few bytes further in are strays.
        let is_sparse = bytes.iter().filter(|byte| **byte != 0).count() <= MAX_STRAY_BYTES;
        let is_stray = is_sparse && bytes.first() == Some(&0) && data.end.is_multiple_of(BLOCK_SIZE);
        let is_undefined = has_marker && self.ends_last_record(&data) && !ends_like_tar;
        Ok(if has_header {
            Some(zeroed_header(self.end))
        } else if is_stray || is_undefined {
            None
        } else if has_marker {
            Some(other_data(data))
        } else {
            Some(zeroed_header(self.end))
        })
    }

    /// Whether `data` ends where the record ends that has the end marker.
    fn ends_last_record(&self, data: &Range<u64>) -> bool {
        data.end == (self.end + END_MARKER_SIZE).next_multiple_of(RECORD_SIZE)
    }

    /// Whether `data` ends with an end marker, which then is the tar's true one.
    fn ends_like_tar(&self, data: &Range<u64>) -> Result<bool> {
        if !data.end.is_multiple_of(BLOCK_SIZE) {
            return Ok(false);
        }
        Ok(starts_with_end_marker(&read(self.stream, data.end - END_MARKER_SIZE..data.end)?))
    }

    /// Whether `data` is the rest of the last record, and the same as in the record before.
    fn repeats_record_before(&self, data: &Range<u64>) -> Result<bool> {
        let start = data.start.checked_sub(RECORD_SIZE).filter(|_| self.ends_last_record(data));
        let Some(start) = start else { return Ok(false) };
        Ok(read(self.stream, start..data.end - RECORD_SIZE)? == read(self.stream, data.clone())?)
    }
}

/// The first block from `start` on that is not zeros, if there is one within reach.
fn first_data(stream: &Stream, start: u64) -> Result<Option<u64>> {
    let end = stream.size.min(start.saturating_add(MAX_TRAILING_ZEROS));
    for position in (start..end).step_by(RECORD_SIZE as usize) {
        let bytes = read(stream, position..end.min(position + RECORD_SIZE))?;
        if let Some(at) = bytes.iter().position(|byte| *byte != 0) {
            return Ok(Some(position + at as u64 / BLOCK_SIZE * BLOCK_SIZE));
        }
    }
    Ok(None)
}

fn read(stream: &Stream, range: Range<u64>) -> Result<Vec<u8>> {
    CachedInput { decoded: &stream.decoded, position: range.start }.read(range.end - range.start)
}

fn zeroed_header(address: u64) -> Omission {
    Omission::damage(format!(
        "it is damaged: the tar header at byte {address} is zeros, and what follows is not shown"
    ))
}

fn other_data(data: Range<u64>) -> Omission {
    let len = counted(data.end - data.start, "byte");
    Omission::hidden(format!(
        "other data ({len}) follows its end, and is kept but not shown; it may be a damaged part of the tar"
    ))
}
