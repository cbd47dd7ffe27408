//! One pass over a stream, which fills the cache, runs its checksums and takes finer ones.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::index::IndexFile;
use super::sums::{ChunkSum, crc64};
use crate::base::bytes::at_most;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::cache::{Blocks, Check, Decoded, UNKNOWN_END};
use crate::graph::Block;
use crate::source::Source;

/// How much is fetched at a time from a stream that can be read at any offset.
const FETCH_SIZE: u64 = 8 << 10;

/// A stream that a save has laid out, of old bytes and new ones.
pub(super) trait LaidOut {
    /// Up to `len` bytes at `offset`. There are none only at the end.
    fn bytes_up_to(&self, offset: u64, len: u64) -> Result<Vec<u8>>;

    /// See [`Scanner::origin`].
    fn origin(&self, offset: u64) -> Option<Range<u64>>;
}

/// What a [`Scanner`] reads.
#[derive(Clone, Copy)]
enum Input<'a> {
    /// A file with no compressor, in which data is skipped without being read.
    Plain(&'a Source),
    /// What a file decodes to, and the progress to advance.
    Compressed(&'a Decoded, &'a Source, &'a Progress),
    LaidOut(&'a dyn LaidOut),
}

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
    input: Input<'a>,
    /// The offset in the decoded stream at which the next read starts, which is also that byte's address.
    ///
    /// Add to it to skip data, with a checked or saturating sum, as sizes come from the archive. It may
    /// pass the end, where reads give nothing. It must not move back.
    pub position: u64,
    /// The bytes that were fetched last, and their address.
    chunk: (u64, Arc<Vec<u8>>),
    /// A CRC for each chunk so far.
    checks: Vec<Check>,
    /// A CRC64 for each, if they are wanted.
    crc64s: Option<Vec<u64>>,
    /// Where the next chunk starts, unless the stream has ended.
    next: Option<u64>,
}

impl<'a> Scanner<'a> {
    fn new(input: Input<'a>) -> Self {
        Self {
            input,
            position: 0,
            chunk: Default::default(),
            checks: Vec::new(),
            crc64s: None,
            next: Some(0),
        }
    }

    /// Reads a file that is not compressed.
    pub(super) fn plain(source: &'a Source) -> Self {
        Self::new(Input::Plain(source))
    }

    /// Reads `decoded`, which is what `source` decodes to.
    pub(super) fn decoding(decoded: &'a Decoded, source: &'a Source, progress: &'a Progress) -> Self {
        Self::new(Input::Compressed(decoded, source, progress))
    }

    /// Reads what a save has laid out.
    pub(super) fn laid_out(stream: &'a dyn LaidOut) -> Self {
        Self::new(Input::LaidOut(stream))
    }

    /// Has it take a CRC64 of each chunk too.
    pub(super) fn take_crc64s(&mut self) {
        self.crc64s = Some(Vec::new());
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

    /// While a save lists what it has written: the old addresses that the next bytes are a copy of, if any.
    pub fn origin(&self) -> Option<Range<u64>> {
        match self.input {
            Input::LaidOut(stream) => stream.origin(self.position),
            _ => None,
        }
    }

    /// Fetches chunks up to the one at the position, and returns whether there is a byte there.
    fn reach_position(&mut self) -> Result<bool> {
        while self.position >= self.chunk.0 + self.chunk.1.len() as u64 {
            let advanced = match self.input {
                Input::Compressed(decoded, source, progress) => self.next_chunk(decoded, source, progress)?,
                Input::Plain(source) => self.hold(source.bytes_up_to(self.position, FETCH_SIZE)?),
                Input::LaidOut(stream) => self.hold(stream.bytes_up_to(self.position, FETCH_SIZE)?),
            };
            if !advanced {
                return Ok(false);
            }
        }
        Ok(self.position >= self.chunk.0)
    }

    /// Keeps `bytes` as those at the position, and returns whether there are any.
    fn hold(&mut self, bytes: Vec<u8>) -> bool {
        self.chunk = (self.position, Arc::new(bytes));
        !self.chunk.1.is_empty()
    }

    /// Decodes one more chunk and notes its CRC. Returns false at the end of the stream.
    fn next_chunk(&mut self, decoded: &Decoded, source: &Source, progress: &Progress) -> Result<bool> {
        progress.check()?;
        let Some(address) = self.next else { return Ok(false) };
        let Some(block) = decoded.block_at(address) else { return Ok(false) };
        decoded.read_ahead(address..UNKNOWN_END, u64::MAX);
        let bytes = match decoded.unverified_chunk(address) {
            Ok((start, bytes)) if start == address => bytes,
            Err(error) if !error.is_damage() => return Err(error),
            Err(error) if decoded.first_damage().is_none() && address == 0 => return Err(error),
            Err(error) => {
                // A block that lies wholly in one file's data would otherwise be missed by all.
                decoded.note_failure(block, &error);
                Arc::default()
            }
            Ok(_) => Arc::default(),
        };
        progress.reach(source.furthest_streamed());
        let (end, block_end) = (address + bytes.len() as u64, decoded.blocks().range(block).end);
        // A block that breaks is passed over, as the ones behind it may be sound.
        self.next =
            if bytes.is_empty() { Some(block_end).filter(|end| *end != UNKNOWN_END) } else { Some(end) };
        if end > address {
            self.checks.push(Check { range: address..end, crc: crc32fast::hash(&bytes) });
            if let Some(crc64s) = &mut self.crc64s {
                crc64s.push(crc64(&bytes));
            }
        }
        self.chunk = (address, bytes);
        Ok(true)
    }

    /// Decodes the rest of the stream, and returns the CRC-32s of all chunks, and any CRC64s.
    pub(super) fn finish(mut self) -> Result<(Vec<Check>, Vec<u64>)> {
        let Input::Compressed(decoded, source, progress) = self.input else {
            return Err(Error::os(libc::EINVAL));
        };
        while self.next_chunk(decoded, source, progress)? {}
        Ok((self.checks, self.crc64s.unwrap_or_default()))
    }
}

/// Blocks with the checks from a scan.
///
/// A wrapper's own checksum covers so much that a later read cannot wait for it. These let every
/// chunk be verified before it is served, in this mount and in those that start from the index.
pub(super) struct CheckedBlocks {
    blocks: Arc<dyn Blocks>,
    checks: OnceLock<Vec<Check>>,
    /// In an xz, a CRC64 for each check. From those a splice gets its block's, with no decoding.
    crc64s: OnceLock<Vec<u64>>,
    /// The stream's index. It is removed at the first damage, which may be its own fault.
    index: Option<Arc<IndexFile>>,
}

impl CheckedBlocks {
    pub fn new(blocks: Arc<dyn Blocks>, index: Option<Arc<IndexFile>>) -> Self {
        Self { blocks, checks: OnceLock::new(), crc64s: OnceLock::new(), index }
    }

    /// Supplies the checks, from a scan or an index. Only the first call counts.
    pub fn set(&self, checks: Vec<Check>) {
        self.checks.get_or_init(|| checks);
    }

    /// Supplies a CRC64 for each check, or none at all. Only the first call counts.
    pub fn set_crc64s(&self, crc64s: Vec<u64>) {
        self.crc64s.get_or_init(|| crc64s);
    }

    pub fn crc64s(&self) -> &[u64] {
        self.crc64s.get().map_or(&[], Vec::as_slice)
    }

    /// Both CRCs of each chunk, if they are known.
    pub fn sums(&self) -> Vec<ChunkSum> {
        let checks = self.checks.get().filter(|checks| checks.len() == self.crc64s().len());
        let sum =
            |(check, &crc64): (&Check, _)| ChunkSum { range: check.range.clone(), crc32: check.crc, crc64 };
        checks.into_iter().flatten().zip(self.crc64s()).map(sum).collect()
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
