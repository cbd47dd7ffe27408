//! Files that lie in no one archive, dressed as one, so that an export can take them for its source.
//!
//! Each file is a block that is stored as it is.

use std::ops::Range;
use std::sync::Arc;

use super::archive::NOT_WRITTEN;
use super::descriptor::{Access, Capabilities, Format};
use super::{Archive, ArchiveType, Data, Entry, Opened, Reader};
use crate::base::error::{Error, Result};
use crate::cache::{Blocks, Cache, Check, UNKNOWN_END};
use crate::codec::Coder;
use crate::graph::{Block, Graph};
use crate::source::Source;

/// It is not in the table of formats, as no file is in this one.
static LOOSE: Format = Format {
    name: "files",
    suffixes: &[],
    probe: |_| false,
    access: Access::Random { open: |_, _| Err(Error::unsupported("not an archive")), locator: None },
    capabilities: Capabilities { unix_extras: true, ..Capabilities::NONE },
    writing: None,
};

/// Entries, each with a source of its own.
#[derive(Default)]
pub struct LooseFiles {
    entries: Vec<Entry>,
    /// The files that are not empty, each with its first address.
    blocks: Vec<(u64, Source)>,
    /// Whether they are to be kept as secret as an encrypted archive's.
    pub is_encrypted: bool,
}

impl LooseFiles {
    pub fn push(&mut self, entry: Entry) {
        self.entries.push(entry);
    }

    /// Gives addresses to the bytes of a file, for an entry that is about to be pushed.
    pub fn store(&mut self, source: Source) -> Result<Data> {
        let start = self.size();
        let end = start.checked_add(source.len()).filter(|end| *end < UNKNOWN_END);
        let end = end.ok_or_else(|| Error::os(libc::EFBIG))?;
        if end > start {
            self.blocks.push((start, source));
        }
        Ok(Data::Stored(start..end))
    }

    /// The bytes of all files.
    pub fn size(&self) -> u64 {
        self.blocks.last().map_or(0, |(start, source)| start + source.len())
    }

    /// Makes the archive, which reads through `cache`.
    pub fn into_archive(self, cache: &Cache) -> Archive {
        let files = Arc::new(self);
        let writer = Err(NOT_WRITTEN.into());
        let opened = Opened::new(files.clone(), cache.attach(files), writer);
        Archive::new(ArchiveType::plain(&LOOSE), Source::of_bytes(&[]), opened)
    }
}

impl Reader for LooseFiles {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.entries.iter().cloned().try_for_each(visit)
    }

    fn is_encrypted(&self) -> bool {
        self.is_encrypted
    }

    fn hides_names(&self) -> bool {
        self.is_encrypted
    }
}

impl Blocks for LooseFiles {
    fn count(&self) -> usize {
        self.blocks.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        let (start, source) = &self.blocks[block];
        *start..start + source.len()
    }

    fn block(&self, block: usize) -> Result<Block> {
        let source = self.blocks[block].1.clone();
        let (graph, packed) = (Graph::single(Coder::Copy), 0..source.len());
        Ok(Block { graph, sizes: vec![source.len()], source, packed: vec![packed], digest: None })
    }

    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}
