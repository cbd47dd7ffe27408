//! Checksums of a file's bytes, by which a [`Guard`](super::Guard) knows them again.
//!
//! They are CRC-64s. A CRC-32 would miss a change to stored data that ends in a CRC-32 of its own, such as
//! a PNG in a tar.

use std::fs::File;
use std::ops::Range;

use crc64fast::Digest;

use super::{Source, overwritten, pread};
use crate::base::bytes::at_most;
use crate::base::error::Result;

const BUFFER_SIZE: usize = 64 << 10;
/// A long range gets a sum for each piece of this size, so that a comparison ends at the first that differs.
const PIECE_SIZE: u64 = 16 << 20;

/// The CRC-64 of one range of a file.
pub(super) struct Sum {
    range: Range<u64>,
    crc: u64,
}

impl Sum {
    /// Sums `range`, and shows its bytes to `visit`. `None` if the file ends before the range does.
    fn read(file: &File, range: Range<u64>, visit: &mut dyn FnMut(&[u8])) -> Result<Option<Self>> {
        let mut buffer = vec![0; at_most(BUFFER_SIZE, range.end - range.start)];
        let mut digest = Digest::new();
        let mut offset = range.start;
        while offset < range.end {
            let len = at_most(buffer.len(), range.end - offset);
            let count = pread(file, &mut buffer[..len], offset)?;
            if count == 0 {
                return Ok(None);
            }
            digest.write(&buffer[..count]);
            visit(&buffer[..count]);
            offset += count as u64;
        }
        Ok(Some(Self { range, crc: digest.sum64() }))
    }

    /// Sums `range`, which the file had when it was opened, and shows its bytes to `visit`.
    pub fn of(file: &File, range: Range<u64>, visit: &mut dyn FnMut(&[u8])) -> Result<Self> {
        Self::read(file, range, visit)?.ok_or_else(overwritten)
    }

    /// Whether `file` still has the bytes of all `sums`.
    fn all_hold(sums: &[Self], file: &File) -> Result<bool> {
        for sum in sums {
            let now = Self::read(file, sum.range.clone(), &mut |_| {})?;
            if now.is_none_or(|now| now.crc != sum.crc) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// What a comparison has found of a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Comparison {
    Same,
    /// Its ends are the same. Its middle may have been written to, and has no sums.
    Unproven,
    Different,
}

/// What is known of one range of a file: its two ends, and later perhaps all of it.
pub(super) struct RangeSums {
    range: Range<u64>,
    ends: Vec<Sum>,
    has_middle: bool,
    /// The sums of all its [`pieces`](Self::pieces), once those have been read.
    whole: Option<Vec<Sum>>,
}

impl RangeSums {
    /// Sums `sample_size` bytes at each end of `range`.
    pub fn of_ends(file: &File, range: Range<u64>, sample_size: u64) -> Result<Self> {
        let head = range.start..range.end.min(range.start + sample_size);
        let tail = head.end.max(range.end.saturating_sub(sample_size))..range.end;
        let has_middle = head.end < tail.start;
        let ends = vec![Sum::of(file, head, &mut |_| {})?, Sum::of(file, tail, &mut |_| {})?];
        Ok(Self { range, ends, has_middle, whole: None })
    }

    /// Whether anything lies between the ends.
    pub fn has_middle(&self) -> bool {
        self.has_middle
    }

    /// The pieces whose sums [`Self::set_whole`] takes.
    pub fn pieces(&self) -> Vec<Range<u64>> {
        let starts = self.range.clone().step_by(PIECE_SIZE as usize);
        starts.map(|start| start..self.range.end.min(start + PIECE_SIZE)).collect()
    }

    pub fn set_whole(&mut self, sums: Vec<Sum>) {
        self.whole = Some(sums);
    }

    /// Compares the range with `file`. Its middle counts as the same unless the file `may_be_written`.
    pub fn compare(&self, file: &File, may_be_written: bool) -> Result<Comparison> {
        if !Sum::all_hold(&self.ends, file)? {
            return Ok(Comparison::Different);
        }
        if !(self.has_middle && may_be_written) {
            return Ok(Comparison::Same);
        }
        Ok(match &self.whole {
            None => Comparison::Unproven,
            Some(whole) if Sum::all_hold(whole, file)? => Comparison::Same,
            Some(_) => Comparison::Different,
        })
    }
}

impl Source {
    /// The CRC-64 of all its bytes.
    pub fn crc64(&self) -> Result<u64> {
        let mut digest = Digest::new();
        for offset in (0..self.len()).step_by(BUFFER_SIZE) {
            digest.write(&self.bytes_up_to(offset, BUFFER_SIZE as u64)?);
        }
        Ok(digest.sum64())
    }
}
