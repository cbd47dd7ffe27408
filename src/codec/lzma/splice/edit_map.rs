//! Maps positions in the old decoded stream to positions in the new one.
//!
//! Kept ranges that are adjacent in both streams are joined, so there is an edit between any two spans.

use std::ops::Range;

use crate::base::error::{Error, Result};

/// A part of the new stream's content: old bytes that are kept, or new ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SplicePiece {
    /// A range of the old decoded stream. These are ascending and disjoint.
    Keep(Range<u64>),
    /// This many new bytes.
    New(u64),
}

impl SplicePiece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Keep(range) => range.end.saturating_sub(range.start),
            Self::New(count) => *count,
        }
    }
}

/// A range of the old stream that is kept with no edit inside, and where it starts in the new one.
pub struct Span {
    pub old: Range<u64>,
    pub new_start: u64,
}

/// The kept spans, in order. New bytes fill the gaps between them in the new stream.
pub struct EditMap {
    pub spans: Vec<Span>,
    pub new_size: u64,
}

impl Span {
    pub fn new_end(&self) -> u64 {
        self.new_position(self.old.end)
    }

    /// Where the span's old `position` lies in the new stream.
    pub fn new_position(&self, position: u64) -> u64 {
        self.new_start + (position - self.old.start)
    }
}

impl EditMap {
    /// Builds the map. It fails if the kept ranges overlap, are out of order or pass `old_size`.
    pub fn new(pieces: &[SplicePiece], old_size: u64) -> Result<Self> {
        let mut map = Self { spans: Vec::new(), new_size: 0 };
        for piece in pieces {
            let new_start = map.new_size;
            map.new_size = new_start
                .checked_add(piece.len())
                .ok_or_else(|| Error::unsupported("the spliced stream would be too long"))?;
            let SplicePiece::Keep(old) = piece else { continue };
            if old.is_empty() {
                continue;
            }
            if old.start < map.kept_end() || old.end > old_size {
                return Err(Error::usage("the ranges to keep are out of order or past the end"));
            }
            match map.spans.last_mut() {
                Some(last) if last.old.end == old.start && last.new_end() == new_start => {
                    last.old.end = old.end
                }
                _ => map.spans.push(Span { old: old.clone(), new_start }),
            }
        }
        Ok(map)
    }

    /// The end of the last old byte that is kept.
    pub fn kept_end(&self) -> u64 {
        self.spans.last().map_or(0, |span| span.old.end)
    }

    /// Where `old` starts in the new stream, if it is there in one piece.
    pub fn locate(&self, old: Range<u64>) -> Option<u64> {
        let span = self.spans.get(self.spans.partition_point(|span| span.old.end < old.end))?;
        (span.old.start <= old.start).then(|| span.new_position(old.start))
    }
}
