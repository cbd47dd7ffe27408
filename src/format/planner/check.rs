//! Compares what a spliced stretch decodes to with what it should hold.
//!
//! Wherever one of the new block's checksums lies wholly in the stretch, that decides. The rest, such as a file
//! that goes on in copied chunks, is compared byte for byte with the old stretch and the inserted bytes. Those
//! are read only as far as such a rest asks for.

use std::io::{self, Read, Write};
use std::ops::Range;

use crate::base::bytes::at_most;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::codec::lzma::splice::SplicePiece;
use crate::graph::{Digest, Hasher};

/// A checksum that some of a new block's bytes must have.
pub struct NewCheck {
    /// Offsets in the block.
    pub range: Range<u64>,
    pub digest: Digest,
}

fn mismatch() -> Error {
    Error::damaged("it does not decode to what it should")
}

/// Takes the decoded bytes of one stretch, and fails at the first that are wrong.
pub struct StretchCheck<'a> {
    /// The offsets in the new block that have yet to come.
    range: Range<u64>,
    /// The checks that start in `range`, and perhaps some that have been passed.
    checks: &'a [NewCheck],
    /// The check that is being computed.
    current: Option<(&'a NewCheck, Hasher)>,
    reference: Reference<'a>,
    progress: &'a Progress,
}

impl<'a> StretchCheck<'a> {
    /// Checks the bytes at `range`. `checks` are sorted by their start, and the first of several there counts.
    pub fn new(
        range: Range<u64>,
        checks: &'a [NewCheck],
        reference: Reference<'a>,
        progress: &'a Progress,
    ) -> Self {
        let before = |offset: u64| checks.partition_point(|check| check.range.start < offset);
        Self {
            checks: &checks[before(range.start)..before(range.end)],
            range,
            current: None,
            reference,
            progress,
        }
    }

    /// Fails unless all bytes have come.
    pub fn finish(self) -> Result<()> {
        if self.range.is_empty() { Ok(()) } else { Err(mismatch()) }
    }

    /// The next check that lies wholly in what is to come.
    fn next_check(&mut self) -> Option<&'a NewCheck> {
        while let [next @ NewCheck { range, .. }, later @ ..] = self.checks {
            if self.range.start <= range.start && range.end <= self.range.end && !range.is_empty() {
                return Some(next);
            }
            self.checks = later;
        }
        None
    }

    /// Checks the front of `data`, and returns how much.
    fn check(&mut self, data: &[u8]) -> Result<usize> {
        let Range { start, end } = self.range;
        let (check, mut hasher) = match (self.current.take(), self.next_check()) {
            (Some(current), _) => current,
            (None, Some(next)) if next.range.start == start => (next, next.digest.hasher()),
            (None, next) => {
                let len = at_most(data.len(), next.map_or(end, |next| next.range.start) - start);
                return self.reference.compare(end - start, &data[..len]);
            }
        };
        let len = at_most(data.len(), check.range.end - start);
        hasher.update(&data[..len]);
        if start + (len as u64) < check.range.end {
            self.current = Some((check, hasher));
        } else if hasher.digest() != check.digest {
            return Err(Error::damaged("part of it does not match its checksum"));
        }
        Ok(len)
    }
}

impl Write for StretchCheck<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.progress.check()?;
        let count = self.check(data)?;
        self.range.start += count as u64;
        self.progress.advance(count as u64);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What a stretch should hold, read from where it comes from.
pub struct Reference<'a> {
    /// The pieces that have not been passed, and their length.
    pieces: &'a [SplicePiece],
    len: u64,
    /// How many inserted bytes come before those pieces.
    inserted_before: u64,
    old: ForwardReader<'a>,
    inserted: ForwardReader<'a>,
    buffer: Vec<u8>,
}

impl<'a> Reference<'a> {
    /// The bytes of `pieces`. The kept ones are positions in `old`, and the new ones follow each other in `inserted`.
    pub fn new(
        pieces: &'a [SplicePiece],
        old: impl Read + Send + 'a,
        inserted: impl Read + Send + 'a,
    ) -> Self {
        Self {
            pieces,
            len: pieces.iter().map(SplicePiece::len).sum(),
            inserted_before: 0,
            old: ForwardReader { reader: Box::new(old), position: 0 },
            inserted: ForwardReader { reader: Box::new(inserted), position: 0 },
            buffer: Vec::new(),
        }
    }

    /// Compares the front of `data` with what lies `left` bytes before the end, and returns how much.
    fn compare(&mut self, left: u64, data: &[u8]) -> Result<usize> {
        let piece = loop {
            let (piece, later) = self.pieces.split_first().ok_or_else(mismatch)?;
            if self.len - piece.len() < left {
                break piece;
            }
            if let SplicePiece::New(count) = piece {
                self.inserted_before += count;
            }
            (self.pieces, self.len) = (later, self.len - piece.len());
        };
        let within = self.len - left;
        self.buffer.resize(at_most(data.len(), piece.len() - within), 0);
        match piece {
            SplicePiece::Keep(kept) => self.old.read_at(kept.start + within, &mut self.buffer)?,
            SplicePiece::New(_) => self.inserted.read_at(self.inserted_before + within, &mut self.buffer)?,
        }
        if data.starts_with(&self.buffer) { Ok(self.buffer.len()) } else { Err(mismatch()) }
    }
}

/// Reads at positions that only grow.
struct ForwardReader<'a> {
    reader: Box<dyn Read + Send + 'a>,
    position: u64,
}

impl ForwardReader<'_> {
    fn read_at(&mut self, position: u64, buffer: &mut [u8]) -> Result<()> {
        io::copy(&mut self.reader.by_ref().take(position - self.position), &mut io::sink())?;
        self.position = position + buffer.len() as u64;
        Ok(self.reader.read_exact(buffer)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_byte_is_caught_with_or_without_a_checksum_over_it() {
        let pieces = [SplicePiece::Keep(0..6), SplicePiece::New(3), SplicePiece::Keep(8..16)];
        // The window is "ab", and the stretch lies at 100 in its block.
        let (old, right) = (&b"abcdefghijklmnop"[..], b"cdefXYZijklmnop");
        let check = |range: Range<u64>, bytes: &[u8]| NewCheck {
            range,
            digest: Digest::Crc32(crc32fast::hash(bytes)),
        };
        let checks =
            [check(90..102, b"?"), check(102..105, b"efX"), check(108..111, b"jkl"), check(111..120, b"?")];
        let passes = |bytes: &[u8]| {
            let progress = Progress::default();
            let mut check =
                StretchCheck::new(100..115, &checks, Reference::new(&pieces, old, &b"XYZ"[..]), &progress);
            bytes.chunks(2).all(|part| check.write_all(part).is_ok()) && check.finish().is_ok()
        };
        assert!(passes(right));
        assert!(!passes(&right[..14]) && !passes(&[&right[..], b"q"].concat()));
        for at in 0..right.len() {
            let mut wrong = *right;
            wrong[at] ^= 1;
            assert!(!passes(&wrong), "{at}");
        }
    }
}
