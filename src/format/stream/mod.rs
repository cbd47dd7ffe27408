//! One stream of bytes, plain or inside a compressor, as addresses that an archive's entries point into.
//!
//! This module knows the compressors, and nothing of what they hold. A *sequential* format is one with a
//! header before each file and no central list, such as tar or cpio. Its [`Lister`] reads a stream through
//! a [`Scanner`] into a [`Catalog`]; for a read-only format, [`EntryLister`] is both. To save, a format
//! describes the new stream as a [`Layout`], which is then planned and encoded here.
//!
//! A compressed stream has to be decoded once before its size is known. That *scan* also runs its
//! checksums, takes a finer one for each chunk, and leaves all it has found in an [`index`]. A save of an
//! xz can [`carry`] that over, instead of scanning what it has written.

mod bgzf;
mod carry;
mod catalog;
mod compressor;
mod entry_list;
pub mod index;
mod layout;
mod listing;
mod lost_members;
pub mod record;
mod scan;
mod single_block;
mod sums;
mod xz;
mod zstd;

use std::ops::Range;
use std::sync::Arc;

pub use carry::{CarriedScan, Rescan};
pub use catalog::{Catalog, Lister};
pub use compressor::{COMPRESSORS, Compressor};
pub use entry_list::{EntryList, EntryLister, Rest};
pub use layout::{Layout, Part};
pub use listing::Listing;
pub use scan::Scanner;
pub use single_block::gzip_header;

use super::{Job, OpenOptions, Opened, Plan};
use crate::base::error::{Cause, Error, Result};
use crate::cache::{Blocks, Check, Decoded};
use crate::method::InheritedMethod;
use crate::source::Source;
use carry::Carrier;
use index::IndexFile;
use scan::CheckedBlocks;
use single_block::SingleBlock;
use xz::Xz;

/// The decoded bytes of a file.
pub struct Stream {
    wrapper: Wrapper,
    /// The wrapper's blocks as the cache sees them.
    blocks: Arc<CheckedBlocks>,
    /// `None` for a plain file.
    pub compressor: Option<&'static Compressor>,
    /// Reads the stream through the cache. An address is an offset in the decoded bytes.
    pub decoded: Decoded,
    /// How many bytes it decodes to, or would but for `defect`.
    pub size: u64,
    /// The damage that keeps part of it from being read.
    pub defect: Option<Error>,
    /// Why it is not to be saved, though it is sound. If that is data behind it, nothing else warns of that.
    pub obstacle: Option<String>,
}

/// How a stream's bytes are packed into its file.
enum Wrapper {
    /// In blocks that an index lists.
    Xz(Arc<Xz>),
    /// As one block.
    SingleBlock(Arc<SingleBlock>),
}

/// What a scan has found, besides the stream's size and defect.
pub struct Scanned {
    /// A CRC for each chunk.
    pub checks: Vec<Check>,
    /// The entries, if the scan had a [`Lister`].
    pub catalog: Option<Box<dyn Catalog>>,
}

impl Stream {
    /// A file with no compressor around it.
    pub fn plain(source: &Source, open_options: &OpenOptions) -> Self {
        let single_block = SingleBlock::new(source.clone(), None, Some(source.len()));
        Self {
            size: source.len(),
            ..Self::new(Wrapper::SingleBlock(Arc::new(single_block)), None, None, open_options)
        }
    }

    /// Lists and opens a sequential archive with no compressor around it. Only its headers are read.
    pub fn open_plain(source: &Source, lister: &dyn Lister, open_options: &OpenOptions) -> Result<Opened> {
        let mut stream = Self::plain(source, open_options);
        let (mut catalog, defect) = lister.scan(&mut Scanner::plain(source))?;
        stream.defect = defect;
        catalog.keep_sound(&mut stream)?;
        catalog.open(stream, open_options)
    }

    /// Finds the blocks of a compressed file, and decodes none. [`Self::scan`] or an index tells the rest.
    ///
    /// `size` is the decoded one, if an index has told it. `index` is removed at the first damage.
    pub fn compressed(
        source: &Source,
        compressor: &'static Compressor,
        size: Option<u64>,
        index: Option<Arc<IndexFile>>,
        open_options: &OpenOptions,
    ) -> Result<Self> {
        let single_block =
            || Wrapper::SingleBlock(Arc::new(SingleBlock::new(source.clone(), Some(compressor), size)));
        let (wrapper, defect) = match compressor.has_blocks().then(|| Xz::read(source)) {
            Some(Ok(xz)) => (Wrapper::Xz(Arc::new(xz)), None),
            Some(Err(error)) if !error.is_damage() => return Err(error),
            Some(Err(error)) => match Xz::salvage(source) {
                Ok(xz) => (Wrapper::Xz(Arc::new(xz)), Some(error)),
                Err(error) if error.errno() == libc::ENOMEM => return Err(error),
                // One whose blocks cannot all be found is decoded from the front, as far as that goes.
                Err(_) => (single_block(), None),
            },
            None => (single_block(), None),
        };
        Ok(Self { defect, ..Self::new(wrapper, Some(compressor), index, open_options) })
    }

    /// Attaches the wrapper's blocks to the cache. The size is left at zero.
    fn new(
        wrapper: Wrapper,
        compressor: Option<&'static Compressor>,
        index: Option<Arc<IndexFile>>,
        open_options: &OpenOptions,
    ) -> Self {
        let blocks: Arc<dyn Blocks> = match &wrapper {
            Wrapper::Xz(xz) => xz.clone(),
            Wrapper::SingleBlock(single_block) => single_block.clone(),
        };
        let blocks = Arc::new(CheckedBlocks::new(blocks, index));
        let decoded = open_options.cache.attach(blocks.clone());
        Self { wrapper, blocks, compressor, decoded, size: 0, defect: None, obstacle: None }
    }

    /// Finds a compressed stream's size and defect and, with a `lister`, its entries.
    ///
    /// It is decoded from end to end, unless it is an xz that need not be listed: then the result is `None`.
    pub fn scan(
        &mut self,
        source: &Source,
        lister: Option<&dyn Lister>,
        open_options: &OpenOptions,
    ) -> Result<Option<Scanned>> {
        if let (Wrapper::Xz(xz), None) = (&self.wrapper, lister) {
            self.size = xz.size();
            return Ok(None);
        }
        let carried = open_options.carried.as_ref().and_then(|carried| carried.scan.as_ref());
        if let Some((carried, lister)) = carried.zip(lister) {
            return carried.apply(self, lister, &open_options.progress).map(Some);
        }
        let mut scanner = Scanner::decoding(&self.decoded, source, &open_options.progress);
        if let Wrapper::Xz(_) = self.wrapper {
            scanner.take_crc64s();
        }
        open_options.progress.begin("scanning", source.len());
        let (mut catalog, content_defect) = match lister {
            Some(lister) => {
                let (catalog, defect) = lister.scan(&mut scanner)?;
                (Some(catalog), defect)
            }
            None => (None, None),
        };
        let (checks, crc64s) = scanner.finish()?;
        self.size = checks.last().map_or(0, |check| check.range.end);
        let framing_defect = match &self.wrapper {
            Wrapper::SingleBlock(single_block) => single_block.check_trailer(&self.decoded).err(),
            Wrapper::Xz(_) => self.defect.take(),
        };
        self.defect = match (self.decoded.first_damage(), content_defect) {
            // Nonsense before the cut shows that the decoder went astray, and that the end is no mere cut.
            (Some((_, cut)), Some(nonsense))
                if cut.cause == Cause::Truncated && nonsense.cause != Cause::Truncated =>
            {
                return Err(nonsense);
            }
            (damage, content_defect) => damage.map(|(_, error)| error).or(framing_defect).or(content_defect),
        };
        if let Some(catalog) = &mut catalog {
            catalog.keep_sound(self)?;
        }
        if self.defect.is_none() {
            self.blocks.set(checks.clone());
            self.blocks.set_crc64s(crc64s);
        }
        Ok(Some(Scanned { checks, catalog }))
    }

    /// The positions of the bytes behind the compressed data.
    pub fn trailer(&self) -> Result<Range<u64>> {
        match &self.wrapper {
            Wrapper::Xz(xz) => Ok(xz.trailer()),
            Wrapper::SingleBlock(single_block) => single_block.trailer(&self.decoded),
        }
    }

    /// The method that it is packed with.
    pub fn dominant_method(&self) -> Option<InheritedMethod> {
        match &self.wrapper {
            Wrapper::Xz(xz) => xz.dominant_method(),
            Wrapper::SingleBlock(single_block) => single_block.inherited_method(self.size),
        }
    }

    /// Why an archive in this stream cannot be saved, if it cannot.
    pub fn read_only_reason(&self) -> Option<String> {
        match &self.defect {
            Some(defect) if defect.cause == Cause::Truncated => {
                Some("it is cut short, so only what is whole can be read".into())
            }
            Some(defect) => Some(super::omission::describe_loss(defect)),
            None => self.obstacle.clone(),
        }
    }

    /// Decides how to write a new stream with these bytes, in this one's compressor.
    pub fn plan<'a>(&'a self, job: &'a Job<'a>, layout: Layout) -> Result<Box<dyn Plan + 'a>> {
        self.plan_with_catalog(job, layout, None)
    }

    /// [`Self::plan`] for an archive whose `catalog` can be carried over to the new stream.
    pub fn plan_with_catalog<'a>(
        &'a self,
        job: &'a Job<'a>,
        layout: Layout,
        catalog: Option<&'a dyn Rescan>,
    ) -> Result<Box<dyn Plan + 'a>> {
        Ok(match &self.wrapper {
            Wrapper::Xz(xz) => Box::new(xz::XzPlan::new(
                xz,
                job,
                &layout,
                Carrier { job, sums: self.blocks.sums(), catalog },
            )?),
            Wrapper::SingleBlock(single_block) => {
                Box::new(single_block::SingleBlockPlan::new(single_block, self.size, job, layout)?)
            }
        })
    }
}
