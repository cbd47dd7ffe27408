//! Opens a file of cpio archives in a row, each plain or compressed, as Linux unpacks an initramfs.
//!
//! The file is taken apart into *segments*, which are by turns a run of plain archives, perhaps empty, and a
//! compressed stream. Where one ends shows only once it has been listed. Their entries make one list.
//!
//! The addresses are those of the whole file, so that plain data is read in place, and behind them the
//! decoded bytes of each stream. Those are read through the stream's own decoders and checks. A file with
//! nothing but one stream has that stream's addresses.

use std::ops::Range;
use std::sync::Arc;

use crate::base::bytes::checked_sum;
use crate::base::error::{Error, Result};
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::format::omission::describe_loss;
use crate::format::stream::{Compressor, EntryList, EntryLister, Listing, Scanner};
use crate::format::table::{self, CPIO};
use crate::format::{Archive, ArchiveType, OpenOptions};
use crate::graph::{Block, Graph};
use crate::source::Source;

/// The most compressed streams of one file that are shown.
const MAX_STREAMS: usize = 256;

/// Whether `source`, which `compressor` has made, decodes to a cpio.
pub fn is_inside(source: &Source, compressor: &Compressor, open_options: &OpenOptions) -> Result<bool> {
    let head = compressor.decode_head(source, open_options)?;
    Ok(table::probe(&head) == Some(&CPIO))
}

/// Opens the archives from `start` on. `first` is the compressor of the first, if it has one.
pub fn open(
    file: Source,
    start: u64,
    first: Option<&'static Compressor>,
    open_options: &OpenOptions,
) -> Result<Archive> {
    let mut segments = Segments { file: &file, open_options, listed: Vec::new(), streams: 0 };
    let failure = match segments.list_all(start, first) {
        Err(error) if !error.is_damage() || segments.listed.iter().all(|it| it.entries.is_empty()) => {
            return Err(error);
        }
        listed => listed.err().as_ref().map(describe_loss),
    };
    let listed = segments.listed;
    let defect = listed.iter().find_map(|segment| segment.stream.read_only_reason()).or(failure);
    let mut with_entries = listed.iter().filter(|segment| !segment.entries.is_empty());
    let only =
        with_entries.next().filter(|_| with_entries.next().is_none()).map(|it| it.stream.decoded.clone());

    let (mut entries, mut blocks) = (EntryList::default(), JoinedBlocks(vec![(0, file.clone())]));
    for Listing { stream, entries: more, .. } in listed {
        let is_in_place = only.is_some() || stream.compressor.is_none();
        let base = if is_in_place { 0 } else { blocks.push(stream.decoded.as_source(0..stream.size))? };
        entries.append(more, base)?;
    }
    let decoded = only.unwrap_or_else(|| open_options.cache.attach(Arc::new(blocks)));
    let opened = entries.into_opened(decoded, defect, open_options)?;
    Ok(Archive::new(ArchiveType { format: &CPIO, compressor: first }, file, opened))
}

/// The segments of a file, as far as they have been listed.
struct Segments<'a> {
    file: &'a Source,
    open_options: &'a OpenOptions,
    listed: Vec<Listing>,
    /// How many of them are compressed.
    streams: usize,
}

impl Segments<'_> {
    /// Lists segments up to the end of the file, or up to something that is no cpio.
    fn list_all(&mut self, mut position: u64, mut compressor: Option<&'static Compressor>) -> Result<()> {
        loop {
            if let Some(compressor) = compressor {
                position = self.list_stream(position, compressor)?;
            }
            let lister = EntryLister(|scanner: &mut Scanner<'_>, list: &mut EntryList| {
                scanner.position = position;
                super::list(scanner, list)
            });
            let mut plain = Listing::plain(self.file, &lister, self.open_options)?;
            let next =
                plain.entries.rest.as_ref().map(|rest| self.stream_at(rest.address)).transpose()?.flatten();
            if next.is_some() {
                plain.entries.rest = None;
            }
            self.listed.push(plain);
            let Some((start, found)) = next else { return Ok(()) };
            (position, compressor) = (start, Some(found));
        }
    }

    /// Lists the stream that starts at `start`, and returns where it ends. The first has the file's index.
    fn list_stream(&mut self, start: u64, compressor: &'static Compressor) -> Result<u64> {
        let (lister, index_as) = (EntryLister(super::list), (self.streams == 0).then_some(CPIO.name));
        let listing =
            Listing::compressed((self.file, start), compressor, &lister, index_as, self.open_options)?;
        let end = listing.end;
        self.streams += 1;
        self.listed.push(listing);
        Ok(end)
    }

    /// The start and the compressor of the stream at `offset`, if there is one that is to be listed.
    fn stream_at(&self, offset: u64) -> Result<Option<(u64, &'static Compressor)>> {
        let rest = Source::of_parts([self.file.stream(offset..self.file.len())]);
        let Some(compressor) = Compressor::of(&rest)? else { return Ok(None) };
        let is_listed = self.streams < MAX_STREAMS && is_inside(&rest, compressor, self.open_options)?;
        Ok(is_listed.then_some((offset, compressor)))
    }
}

/// Sources that are read as they are, one block each, with the address at which each starts.
struct JoinedBlocks(Vec<(u64, Source)>);

impl JoinedBlocks {
    /// Adds a block behind the others, and returns its address.
    fn push(&mut self, source: Source) -> Result<u64> {
        let address = self.range(self.0.len() - 1).end;
        checked_sum(address, source.len())?;
        self.0.push((address, source));
        Ok(address)
    }
}

impl Blocks for JoinedBlocks {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        let (address, source) = &self.0[block];
        *address..address + source.len()
    }

    fn block(&self, block: usize) -> Result<Block> {
        let (_, source) = self.0.get(block).ok_or_else(|| Error::os(libc::EINVAL))?;
        let (graph, packed) = (Graph::single(Coder::Copy), 0..source.len());
        Ok(Block {
            graph,
            source: source.clone(),
            packed: vec![packed],
            sizes: vec![source.len()],
            digest: None,
        })
    }

    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}
