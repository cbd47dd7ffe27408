//! One pass over a stream, which fills the cache, runs its checksums and takes finer ones.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::index::IndexFile;
use crate::base::bytes::at_most;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::cache::{Blocks, Check, Decoded, UNKNOWN_END};
use crate::graph::Block;
use crate::source::Source;

/// Reads a stream's decoded bytes from front to back, for a [`super::Lister`] to find its entries.
///
/// A lister calls [`Self::read`] for each header, and skips the file's data by adding to
/// [`Self::position`]. The positions before and after the data are its addresses, which go into
/// [`crate::format::Data::Stored`]. [`super::EntryLister`] has an example.
///
/// The lister need not know whether the stream is compressed. Skipping is free in a plain file; a
/// compressed one is decoded all the same, up to its end, even if the lister stops early. There is no
/// way to go back, but for [`Self::peek`], or to ask for the size, which a compressed stream does not have until the scan is over.
pub struct Scanner<'a> {
    /// The file, which is compressed if there is a `decoding`.
    source: &'a Source,
    /// The decoded bytes, and the progress to advance. `None` for a plain file, in which data is skipped
    /// without being read.
    decoding: Option<(&'a Decoded, &'a Progress)>,
    /// The offset in the decoded stream at which the next read starts, which is also that byte's address.
    ///
    /// Add to it to skip data, with a checked or saturating sum, as sizes come from the archive. It may
    /// pass the end, where reads give nothing. It must not move back.
    pub position: u64,
    /// The bytes that were fetched last, and their address.
    chunk: (u64, Arc<Vec<u8>>),
    /// A CRC for each chunk so far.
    checks: Vec<Check>,
    /// Where the next chunk starts, unless the stream has ended.
    next: Option<u64>,
}

impl<'a> Scanner<'a> {
    /// Reads a file that is not compressed.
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

    /// Reads `decoded`, which is what `source` decodes to.
    pub(super) fn decoding(decoded: &'a Decoded, source: &'a Source, progress: &'a Progress) -> Self {
        Self { decoding: Some((decoded, progress)), ..Self::plain(source) }
    }

    /// Reads the next `len` bytes, and moves [`Self::position`] behind them.
    ///
    /// It returns fewer where the stream ends or is damaged, which is no error here. An error is one of
    /// I/O, memory or the like, and is to be passed on. All that it returns is held in memory, so put a
    /// limit on a `len` that comes from a header.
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

    /// Like [`Self::read`], but the position stays.
    pub fn peek(&mut self, len: u64) -> Result<Vec<u8>> {
        let start = self.position;
        let bytes = self.read(len)?;
        if start < self.chunk.0 && !bytes.is_empty() {
            // The read went on to another chunk, so what it passed is put back in front of that.
            let kept = match bytes.get(..(self.chunk.0 - start) as usize) {
                Some(passed) => [passed, &self.chunk.1].concat(),
                // A damaged block lies in between.
                None => bytes.clone(),
            };
            self.chunk = (start, Arc::new(kept));
        }
        self.position = start;
        Ok(bytes)
    }

    /// Fetches chunks up to the one at the position, and returns whether there is a byte there.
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

    /// Decodes one more chunk and notes its CRC. Returns false at the end of the stream.
    fn next_chunk(&mut self, decoded: &Decoded, progress: &Progress) -> Result<bool> {
        progress.check()?;
        let Some(address) = self.next else { return Ok(false) };
        let Some(block) = decoded.block_at(address) else { return Ok(false) };
        decoded.read_ahead(address..UNKNOWN_END, u64::MAX);
        let bytes = match decoded.unverified_chunk(address) {
            Ok((start, bytes)) if start == address => bytes,
            Err(error) if !error.is_damage() => return Err(error),
            Err(error) if decoded.first_damage().is_none() && address == 0 => return Err(error),
            _ => Arc::default(),
        };
        progress.reach(self.source.furthest_streamed());
        let (end, block_end) = (address + bytes.len() as u64, decoded.blocks().range(block).end);
        // A block that breaks is passed over, as the ones behind it may be sound.
        self.next =
            if bytes.is_empty() { Some(block_end).filter(|end| *end != UNKNOWN_END) } else { Some(end) };
        if end > address {
            self.checks.push(Check { range: address..end, crc: crc32fast::hash(&bytes) });
        }
        self.chunk = (address, bytes);
        Ok(true)
    }

    /// Decodes the rest of the stream, and returns the CRCs of all chunks.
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
pub(super) struct CheckedBlocks {
    blocks: Arc<dyn Blocks>,
    checks: OnceLock<Vec<Check>>,
    /// The stream's index. It is removed at the first damage, which may be its own fault.
    index: Option<Arc<IndexFile>>,
}

impl CheckedBlocks {
    pub fn new(blocks: Arc<dyn Blocks>, index: Option<Arc<IndexFile>>) -> Self {
        Self { blocks, checks: OnceLock::new(), index }
    }

    /// Supplies the checks, from a scan or an index. Only the first call counts.
    pub fn set(&self, checks: Vec<Check>) {
        self.checks.get_or_init(|| checks);
    }
}

impl Blocks for CheckedBlocks {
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
