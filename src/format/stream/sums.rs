//! The checksums of a stream's chunks, as a save computes and combines them.

use std::io::{self, Write};
use std::ops::Range;

use crate::base::bytes::at_most;
use crate::cache::CHUNK_SIZE;
use crate::format::planner::CrcKind;

/// Both CRCs of up to [`CHUNK_SIZE`] bytes of one block. Reads check the CRC-32, and either gives the block's own.
#[derive(Clone, Debug)]
pub struct ChunkSum {
    pub range: Range<u64>,
    pub crc32: u32,
    pub crc64: u64,
}

impl ChunkSum {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The same bytes at another place.
    pub fn moved_to(&self, start: u64) -> Self {
        Self { range: start..start + self.len(), ..*self }
    }
}

/// The CRC64 of `bytes`.
pub fn crc64(bytes: &[u8]) -> u64 {
    let mut digest = crc64fast::Digest::new();
    digest.write(bytes);
    digest.sum64()
}

/// The CRC of the chunks of `sums`, laid end to end.
pub fn combined(kind: CrcKind, sums: &[ChunkSum]) -> u64 {
    let crc = |sum: &ChunkSum| match kind {
        CrcKind::Crc32 => sum.crc32.into(),
        CrcKind::Crc64 => sum.crc64,
    };
    sums.iter().fold(0, |whole, sum| kind.shift(whole, sum.len().into()) ^ crc(sum))
}

/// Lists the sums of a block from front to back, from its bytes or from sums that are known.
#[derive(Default)]
pub struct Summer {
    sums: Vec<ChunkSum>,
    /// The bytes behind those of `sums`.
    pending: Vec<u8>,
}

impl Summer {
    /// Appends bytes whose sum is known.
    pub fn push(&mut self, sum: &ChunkSum) {
        self.end_chunk();
        self.sums.push(sum.moved_to(self.end()));
    }

    pub fn finish(mut self) -> Vec<ChunkSum> {
        self.end_chunk();
        self.sums
    }

    fn end(&self) -> u64 {
        self.sums.last().map_or(0, |last| last.range.end)
    }

    /// Sums the pending bytes, if there are any.
    fn end_chunk(&mut self) {
        if !self.pending.is_empty() {
            let range = self.end()..self.end() + self.pending.len() as u64;
            self.sums.push(ChunkSum {
                range,
                crc32: crc32fast::hash(&self.pending),
                crc64: crc64(&self.pending),
            });
            self.pending.clear();
        }
    }
}

impl Write for Summer {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.pending.len() as u64 == CHUNK_SIZE {
            self.end_chunk();
        }
        let count = at_most(data.len(), CHUNK_SIZE - self.pending.len() as u64);
        self.pending.extend_from_slice(&data[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
