//! A new stream's bytes, told by where each part comes from.

use std::io::{self, Read};
use std::ops::Range;

use crate::base::bytes::Chain;
use crate::base::error::Result;
use crate::cache::{CHUNK_SIZE, Decoded, SinglePass};
use crate::format::{Job, Piece};

/// A run of a new stream's bytes that all come from one place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// Addresses of the old stream.
    Old(Range<u64>),
    /// A range of the item with this index.
    Item(usize, Range<u64>),
    /// Bytes that the format has made, such as a header.
    Bytes(Vec<u8>),
    /// This many zeros.
    Zeros(u64),
}

impl Part {
    pub fn len(&self) -> u64 {
        match self {
            Self::Old(range) | Self::Item(_, range) => range.end - range.start,
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Zeros(len) => *len,
        }
    }

    /// Leaves the first `len` bytes, and returns the rest.
    pub fn split_off(&mut self, len: u64) -> Self {
        let cut = |range: &mut Range<u64>| {
            let rest = range.start + len..range.end;
            range.end = rest.start;
            rest
        };
        match self {
            Self::Old(range) => Self::Old(cut(range)),
            Self::Item(index, range) => Self::Item(*index, cut(range)),
            Self::Bytes(bytes) => Self::Bytes(bytes.split_off(len as usize)),
            Self::Zeros(total) => Self::Zeros(std::mem::replace(total, len) - len),
        }
    }

    fn reader<'a>(&'a self, job: &'a Job<'a>) -> Box<dyn Read + Send + 'a> {
        match self {
            Self::Old(range) => Box::new(OldRangeReader {
                decoded: &job.old.decoded,
                range: range.clone(),
                pass: job.is_export.then(|| SinglePass::new(&job.old.decoded, vec![range.clone()])),
                buffer: io::Cursor::default(),
            }),
            Self::Item(index, range) => job.contents.read(*index, range.clone()),
            Self::Bytes(bytes) => Box::new(&bytes[..]),
            Self::Zeros(len) => Box::new(io::repeat(0).take(*len)),
        }
    }
}

/// A new stream, or one block of it, as a list of parts. No part is empty, and old ranges that adjoin are
/// one.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub parts: Vec<Part>,
    /// The length of all parts together.
    pub len: u64,
}

impl Layout {
    /// Appends a part, merging it with the last if both are old and adjoin.
    pub fn push(&mut self, part: Part) {
        self.len = self.len.saturating_add(part.len());
        match (self.parts.last_mut(), part) {
            (_, part) if part.len() == 0 => {}
            (Some(Part::Old(last)), Part::Old(next)) if last.end == next.start => last.end = next.end,
            (_, part) => self.parts.push(part),
        }
    }

    /// Appends `ranges` of the item at `index`, which are in order. Its unchanged bytes become
    /// [`Part::Old`], so that their blocks can be copied or spliced.
    pub fn push_item(&mut self, job: &Job<'_>, index: usize, ranges: &[Range<u64>]) {
        let mut offset = 0;
        for piece in &job.items[index].pieces {
            let own = offset..offset + piece.len();
            offset = own.end;
            let overlapping = ranges[ranges.partition_point(|range| range.end <= own.start)..].iter();
            for range in overlapping.take_while(|range| range.start < own.end) {
                let (start, end) = (range.start.max(own.start), range.end.min(own.end));
                self.push(match piece {
                    Piece::Old(old) if job.items[index].origin.is_some() => {
                        Part::Old(old.start + (start - own.start)..old.start + (end - own.start))
                    }
                    Piece::Old(_) | Piece::New(_) => Part::Item(index, start..end),
                    Piece::Hole(_) => Part::Zeros(end - start),
                });
            }
        }
    }

    /// Whether it is exactly these old addresses.
    pub fn is_just(&self, old: Range<u64>) -> bool {
        if old.is_empty() { self.parts.is_empty() } else { self.parts == [Part::Old(old)] }
    }

    /// Cuts it into layouts of `size` bytes, the last of which may be shorter.
    pub fn cut(self, size: u64) -> Vec<Self> {
        let mut cuts = vec![Self::default()];
        for mut part in self.parts {
            while let Some(last) = cuts.last_mut() {
                let room = size - last.len;
                if part.len() <= room {
                    last.push(part);
                    break;
                }
                let rest = part.split_off(room);
                last.push(std::mem::replace(&mut part, rest));
                cuts.push(Self::default());
            }
        }
        cuts
    }
}

/// Reads `parts` one after the other.
pub fn read_parts<'a>(
    job: &'a Job<'a>,
    parts: impl IntoIterator<Item = &'a Part, IntoIter: Send + 'a>,
) -> impl Read + Send + 'a {
    Chain::new(parts.into_iter().map(|part| part.reader(job)))
}

/// Reads a range of the old stream through the cache, a chunk at a time.
struct OldRangeReader<'a> {
    decoded: &'a Decoded,
    /// The addresses that are not yet in `buffer`.
    range: Range<u64>,
    /// Keeps what an export has read out of the spill file. A save reads it again, to check.
    pass: Option<SinglePass<'a>>,
    buffer: io::Cursor<Vec<u8>>,
}

impl OldRangeReader<'_> {
    /// Fetches the next chunk. After the last, it waits for the checksum that covers it.
    fn refill(&mut self) -> Result<()> {
        let chunk = self.range.start..self.range.end.min(self.range.start + CHUNK_SIZE);
        self.range.start = chunk.end;
        self.buffer.set_position(0);
        self.buffer.get_mut().clear();
        self.decoded.read_ahead(self.range.clone(), CHUNK_SIZE);
        self.decoded.read(chunk.clone(), self.buffer.get_mut())?;
        if let Some(pass) = &self.pass {
            pass.note_read(chunk.clone());
        }
        if self.range.is_empty() { self.decoded.verify(chunk) } else { Ok(()) }
    }
}

impl Read for OldRangeReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.position() == self.buffer.get_ref().len() as u64 && !self.range.is_empty() {
            self.refill()?;
        }
        self.buffer.read(out)
    }
}
