//! Reads the bytes of an export's files, so that the source is decoded once and leaves no spill.
//!
//! A checksum of the source may cover far more than one read. So reads do not wait for those, and
//! [`ItemContents::verify`] collects them at the end. Each read leaves its own CRC, with which the new archive is
//! compared.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;

use parking_lot::Mutex;

use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::Escaped;
use crate::cache::{CHUNK_SIZE, Decoded, SinglePass};
use crate::format::{Contents, Item, Kind};
use crate::fs::{Content, Origin, TreeCopy};

/// The bytes of a list of items.
pub struct ItemContents<'a> {
    tree: &'a TreeCopy<'a>,
    items: &'a [Item],
    /// Where the bytes of each item are.
    backings: &'a [Content],
    progress: &'a Progress,
    pass: SinglePass<'a>,
    /// The CRC of each range that has been read to its end, with its item.
    checksums: Mutex<HashMap<(usize, Range<u64>), u32>>,
    first_failure: Mutex<Option<Error>>,
}

/// The addresses that `content` has in the archive.
fn addresses(content: &Content) -> impl Iterator<Item = Range<u64>> + use<> {
    content.all_extents().into_iter().filter_map(|extent| match extent.origin {
        Some(Origin::Archive(address)) => Some(address..address + extent.len),
        _ => None,
    })
}

impl<'a> ItemContents<'a> {
    pub fn new(
        tree: &'a TreeCopy<'a>,
        items: &'a [Item],
        backings: &'a [Content],
        progress: &'a Progress,
    ) -> Self {
        let pass = SinglePass::new(&tree.archive.decoded, backings.iter().flat_map(addresses).collect());
        let (checksums, first_failure) = Default::default();
        Self { tree, items, backings, progress, pass, checksums, first_failure }
    }

    /// Runs what is left of the source's checksums for the items that have been read.
    pub fn verify(&self) -> Result<()> {
        let mut read: Vec<usize> = self.checksums.lock().keys().map(|(index, _)| *index).collect();
        read.sort_unstable();
        read.dedup();
        for index in read {
            self.progress.check()?;
            for range in addresses(&self.backings[index]) {
                self.tree.archive.decoded.verify(range).about(Escaped(&self.items[index].path))?;
            }
        }
        Ok(())
    }

    /// Why a read has failed, if one has.
    pub fn first_failure(&self) -> Option<Error> {
        self.first_failure.lock().clone()
    }

    /// Appends the offsets `part` of the item at `index` to `out`. The reader goes on up to `end`.
    fn fetch(&self, index: usize, part: Range<u64>, end: u64, out: &mut Vec<u8>) -> Result<()> {
        match &self.backings[index] {
            Content::Inline(bytes) => out.extend(&bytes[part.start as usize..part.end as usize]),
            Content::Whole { address, .. } => self.pass.read_ahead(address + part.end..address + end),
            Content::Mapped(_) => {}
        }
        for extent in self.backings[index].extents(part) {
            self.tree.read(extent, out)?;
            if let Some(Origin::Archive(address)) = extent.origin {
                self.pass.note_read(address..address + extent.len);
            }
        }
        Ok(())
    }
}

impl Contents for ItemContents<'_> {
    fn read(&self, index: usize, range: Range<u64>) -> Box<dyn Read + Send + '_> {
        let range = range.start..range.end.min(self.items[index].size);
        Box::new(ItemReader {
            contents: self,
            index,
            position: range.start,
            range,
            buffer: io::Cursor::default(),
            crc: crc32fast::Hasher::new(),
        })
    }

    fn checksum(&self, index: usize, range: Range<u64>) -> Option<u32> {
        self.checksums.lock().get(&(index, range)).copied()
    }
}

/// Reads a range of one item, a chunk at a time.
struct ItemReader<'a> {
    contents: &'a ItemContents<'a>,
    index: usize,
    range: Range<u64>,
    /// The offset up to which `range` has been fetched.
    position: u64,
    buffer: io::Cursor<Vec<u8>>,
    /// The CRC of what has been fetched.
    crc: crc32fast::Hasher,
}

impl ItemReader<'_> {
    /// Replaces `buffer` with the next chunk.
    fn refill(&mut self) -> Result<()> {
        let Self { contents, index, range, .. } = self;
        contents.progress.check()?;
        let part = self.position..range.end.min(self.position + CHUNK_SIZE);
        self.buffer.set_position(0);
        self.buffer.get_mut().clear();
        if let Err(error) = contents.fetch(*index, part.clone(), range.end, self.buffer.get_mut()) {
            self.buffer.get_mut().clear();
            let error = error.about(Escaped(&contents.items[*index].path));
            contents.first_failure.lock().get_or_insert_with(|| error.clone());
            // Told of damage, a format would go looking for more, which `find_unreadable` does for all.
            return Err(error.with_cause(Cause::Unsaved));
        }
        self.position = part.end;
        self.crc.update(self.buffer.get_ref());
        if part.end == range.end {
            contents.checksums.lock().entry((*index, range.clone())).or_insert(self.crc.clone().finalize());
        }
        Ok(())
    }
}

impl Read for ItemReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.position() == self.buffer.get_ref().len() as u64 && self.position < self.range.end {
            self.refill()?;
        }
        self.buffer.read(out)
    }
}

/// Reads all that `tree` has from its archive, through `decoded`. Returns the paths that cannot be read, each with
/// the reason.
pub fn find_unreadable(
    tree: &TreeCopy<'_>,
    decoded: &Decoded,
    progress: &Progress,
) -> Result<Vec<(Vec<u8>, Error)>> {
    let files = tree.items();
    let wanted: Vec<_> = files.iter().flat_map(|(_, content)| addresses(content)).collect();
    progress
        .begin("reading", wanted.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add));
    let (pass, mut buffer) = (SinglePass::new(decoded, wanted), Vec::new());
    let mut read = |range: Range<u64>| {
        decoded.check_known_damage(&range)?;
        for start in range.clone().step_by(CHUNK_SIZE as usize) {
            progress.check()?;
            let part = start..range.end.min(start + CHUNK_SIZE);
            pass.read_ahead(part.end..u64::MAX);
            buffer.clear();
            decoded.read(part.clone(), &mut buffer)?;
            progress.advance(part.end - part.start);
            pass.note_read(part);
        }
        Ok(())
    };
    let results: Vec<Result<()>> =
        files.iter().map(|(_, content)| addresses(content).try_for_each(&mut read)).collect();

    // A checksum at the end of a block may have condemned files that had been read before it.
    let (mut unreadable, mut by_path) = (Vec::new(), HashMap::<&[u8], Error>::new());
    for ((item, content), result) in files.iter().zip(results) {
        progress.check()?;
        let error = match &item.kind {
            Kind::HardLink(target) => by_path.get(&target[..]).cloned(),
            _ => result.and_then(|()| addresses(content).try_for_each(|range| decoded.verify(range))).err(),
        };
        let Some(error) = error else { continue };
        // These say nothing of the file itself.
        if matches!(error.cause, Cause::Conflict | Cause::Os(libc::ENOMEM)) {
            return Err(error);
        }
        by_path.insert(&item.path, error.clone());
        unreadable.push((item.path.clone(), error));
    }
    Ok(unreadable)
}
