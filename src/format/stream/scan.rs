//! One pass over a stream, which fills the cache, runs its checksums and takes finer ones.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::index::IndexFile;
use crate::base::bytes::at_most;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::cache::{Blocks, Check, Decoded, OPEN_END};
use crate::graph::Block;
use crate::source::Source;

/// Reads a stream from front to back.
pub struct Scanner<'a> {
    source: &'a Source,
    /// `None` for a plain file, in which data is skipped without being read.
    decoding: Option<(&'a Decoded, &'a Progress)>,
    /// Where the next read starts. Moving it forward skips data; it must not move back.
    pub position: u64,
    chunk: (u64, Arc<Vec<u8>>),
    /// One for each chunk so far.
    checks: Vec<Check>,
    /// Where the next chunk starts, unless the stream has ended.
    next: Option<u64>,
}

impl<'a> Scanner<'a> {
    pub(super) fn plain(source: &'a Source) -> Self {
        Self {
            source,
            decoding: None,
            position: 0,
            chunk: Default::default(),
            checks: Vec::new(),
            next: Some(0),
        }
    }

    pub(super) fn decoding(decoded: &'a Decoded, source: &'a Source, progress: &'a Progress) -> Self {
        Self { decoding: Some((decoded, progress)), ..Self::plain(source) }
    }

    /// The next `len` bytes, or fewer where the stream ends or breaks.
    pub fn read(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < len && self.reach_position()? {
            let rest = &self.chunk.1[(self.position - self.chunk.0) as usize..];
            let part = &rest[..at_most(rest.len(), len - bytes.len() as u64)];
            bytes.extend_from_slice(part);
            self.position += part.len() as u64;
        }
        Ok(bytes)
    }

    /// Returns whether there is a byte at the position.
    fn reach_position(&mut self) -> Result<bool> {
        while self.position >= self.chunk.0 + self.chunk.1.len() as u64 {
            let advanced = match self.decoding {
                Some((decoded, progress)) => self.next_chunk(decoded, progress)?,
                None => {
                    self.chunk = (self.position, Arc::new(self.source.bytes_up_to(self.position, 8 << 10)?));
                    !self.chunk.1.is_empty()
                }
            };
            if !advanced {
                return Ok(false);
            }
        }
        Ok(self.position >= self.chunk.0)
    }

    fn next_chunk(&mut self, decoded: &Decoded, progress: &Progress) -> Result<bool> {
        let Some((address, block)) =
            self.next.and_then(|address| Some((address, decoded.block_at(address)?)))
        else {
            return Ok(false);
        };
        decoded.read_ahead(address..OPEN_END, u64::MAX);
        let bytes = match decoded.unverified_chunk(address) {
            Ok((start, bytes)) if start == address => bytes,
            Err(error) if !error.is_damage() => return Err(error),
            Err(error) if decoded.first_damage().is_none() && address == 0 => return Err(error),
            _ => Arc::default(),
        };
        progress.reach(self.source.furthest_streamed());
        let (end, block_end) = (address + bytes.len() as u64, decoded.blocks().range(block).end);
        // A block that breaks is passed over, as the ones behind it may be sound.
        self.next = if bytes.is_empty() { Some(block_end).filter(|end| *end != OPEN_END) } else { Some(end) };
        self.checks
            .extend((end > address).then(|| Check { range: address..end, crc: crc32fast::hash(&bytes) }));
        self.chunk = (address, bytes);
        Ok(true)
    }

    /// Decodes the rest.
    pub(super) fn finish(mut self) -> Result<Vec<Check>> {
        let (decoded, progress) = self.decoding.ok_or_else(|| Error::os(libc::EINVAL))?;
        while self.next_chunk(decoded, progress)? {}
        Ok(self.checks)
    }
}

/// Blocks with the checks from a scan.
///
/// A wrapper's own checksum covers so much that a later read cannot wait for it. These let every
/// chunk be verified before it is served, in this mount and in those that start from the index.
pub(super) struct Checked {
    blocks: Arc<dyn Blocks>,
    checks: OnceLock<Vec<Check>>,
    /// Removed at the first damage, which may be the index's own fault.
    index: Option<Arc<IndexFile>>,
}

impl Checked {
    pub fn new(blocks: Arc<dyn Blocks>, index: Option<Arc<IndexFile>>) -> Self {
        Self { blocks, checks: OnceLock::new(), index }
    }

    pub fn set(&self, checks: Vec<Check>) {
        self.checks.get_or_init(|| checks);
    }
}

impl Blocks for Checked {
    fn count(&self) -> usize {
        self.blocks.count()
    }

    fn range(&self, block: usize) -> Range<u64> {
        self.blocks.range(block)
    }

    fn block(&self, block: usize) -> Result<Block> {
        self.blocks.block(block)
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        self.blocks.extent(block)
    }

    fn note_damage(&self) {
        if let Some(index) = &self.index {
            index.remove();
        }
    }

    fn checks(&self, _: usize, range: Range<u64>) -> Vec<Check> {
        let checks = self.checks.get().map_or(&[][..], Vec::as_slice);
        let from_first = &checks[checks.partition_point(|check| check.range.end <= range.start)..];
        from_first.iter().take_while(|check| check.range.start < range.end).cloned().collect()
    }
}
