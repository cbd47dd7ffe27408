//! The image of an optical disc, while one of its trees is being listed.
//!
//! A file's data is stored as it is, so its address is simply its offset in the image.

use std::io::BufReader;
use std::ops::Range;
use std::sync::Arc;

use super::blocks::DiscBlocks;
use super::{Listing, Node, ReadBudget, Zisofs, data_of, push_span};
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::format::{Data, Kind, Metadata, OpenOptions, Opened, Span};
use crate::source::{PackedReader, Source};

/// An address that no block has, nor any behind it. Data that a cut image lacks is put there, so that
/// reading it fails.
pub(super) const NOWHERE: u64 = 1 << 62;

/// How much of a long header is read at once.
const READ_SIZE: u64 = 64 << 10;

/// Reads a disc's headers, and collects where its files lie.
pub struct Disc {
    pub source: Source,
    pub budget: ReadBudget,
    blocks: DiscBlocks,
    /// The offset and the stored size of each file that has data. Two trees that have a file in
    /// common agree on these.
    pub stored_files: Vec<(u64, u64)>,
}

/// One of a disc's trees, listed.
pub struct ListedDisc {
    pub listing: Listing,
    pub disc: Disc,
}

impl ListedDisc {
    pub fn open(self, open_options: &OpenOptions) -> Result<Opened> {
        self.listing.open(open_options.cache.attach(Arc::new(self.disc.blocks)), open_options)
    }
}

impl Disc {
    pub fn new(source: &Source) -> Self {
        let mut budget = ReadBudget::default();
        budget.grant(source.len());
        Self { source: source.clone(), budget, blocks: DiscBlocks::new(source), stored_files: Vec::new() }
    }

    /// Reads `len` bytes of headers.
    pub fn read(&mut self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let bytes = self.source.bytes(offset, len)?;
        self.budget.charge(len)?;
        Ok(bytes)
    }

    /// Makes a reader of headers that may be too long to hold, such as a directory.
    pub fn reader(&self, range: Range<u64>) -> BufReader<PackedReader> {
        BufReader::with_capacity(READ_SIZE.min(range.end - range.start) as usize, self.source.stream(range))
    }

    /// Appends a span to a file's, and charges it as a header: a few bytes can describe millions.
    pub fn push_span(&mut self, spans: &mut Vec<Span>, span: Span) -> Result<()> {
        self.budget.charge(size_of::<Span>() as u64)?;
        push_span(spans, span)
    }

    /// The node of a file of `size` bytes that is stored in `spans`.
    pub fn stored_file<D>(&mut self, metadata: Metadata, size: u64, spans: Vec<Span>) -> Result<Node<D>> {
        let flaw = self.note_file(&spans)?;
        let spans = if flaw.is_some() { self.without_missing(spans) } else { spans };
        let data = data_of(size, spans);
        Ok(Node { flaw, ..Node::file(Kind::File, metadata, data) })
    }

    /// The node of a compressed file that is stored in `spans`.
    pub fn zisofs_file<D>(
        &mut self,
        metadata: Metadata,
        zisofs: Zisofs,
        spans: Vec<Span>,
    ) -> Result<Node<D>> {
        let flaw = self.note_file(&spans)?;
        let data = Data::Stored(self.blocks.add_zisofs(zisofs, spans)?);
        Ok(Node { flaw, ..Node::file(Kind::File, metadata, data) })
    }

    /// Adds a file to [`Self::stored_files`]. Returns the damage if the image lacks some of it.
    fn note_file(&mut self, spans: &[Span]) -> Result<Option<Error>> {
        if let Some(first) = spans.first() {
            try_reserve("the image's listing", &mut self.stored_files, 1)?;
            self.stored_files.push((first.address, spans.iter().map(|span| span.len).sum()));
        }
        let is_cut = spans.iter().any(|span| span.address + span.len > self.source.len());
        Ok(is_cut.then(|| Error::truncated("the image is cut short")))
    }

    /// Moves what lies past the end of the image to [`NOWHERE`].
    fn without_missing(&self, spans: Vec<Span>) -> Vec<Span> {
        let split = |span: Span| {
            let present = span.len.min(self.source.len().saturating_sub(span.address));
            let missing = Span { offset: span.offset + present, address: NOWHERE, len: span.len - present };
            [Span { len: present, ..span }, missing]
        };
        spans.into_iter().flat_map(split).filter(|span| span.len > 0).collect()
    }
}
