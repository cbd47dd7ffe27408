//! The specification's `StreamsInfo`: where the blocks ("folders") are, and the files in each.

mod read;

use std::ops::Range;
use std::sync::Arc;

use super::coders::Coders;
use super::wire::{id, put_digests, put_number};
use crate::base::bytes::{Put, checked_sum};
use crate::base::error::Result;
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::graph::{Block, Digest, Graph};
use crate::source::Source;

/// Flat lists with an index into each, as a 7z that is not solid has a block for every file.
#[derive(Default)]
pub struct Streams {
    /// Where the first packed stream is, counted from the end of the signature header.
    pub pack_position: u64,
    pub packs: Vec<Part>,
    pub folders: Vec<Folder>,
    /// The files that have data. Their ranges are addresses.
    pub files: Vec<Part>,
    /// Whether the files in each folder are counted. 7-Zip leaves that out if each has one; packfs
    /// writes it even then if nothing else would tell the next save that the archive is solid.
    pub has_counts: bool,
    /// Of each folder's coders, in the stored order.
    unpack_sizes: Vec<u64>,
}

/// One of several ranges that follow each other.
#[derive(Clone, Debug)]
pub struct Part {
    pub range: Range<u64>,
    pub crc: Option<u32>,
}

pub struct Folder {
    pub coders: Arc<Coders>,
    pub whole: Part,
    packs: u32,
    unpack_sizes: u32,
    files: Range<u32>,
}

/// A size with its checksum: a [`Part`] that has no place yet.
pub type Measure = (u64, Option<u32>);

impl Part {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn measure(&self) -> Measure {
        (self.len(), self.crc)
    }
}

fn append(parts: &mut Vec<Part>, start: u64, measures: impl IntoIterator<Item = Measure>) -> Result<()> {
    let mut end = start;
    for (len, crc) in measures {
        let range = end..checked_sum(end, len)?;
        end = range.end;
        parts.push(Part { range, crc });
    }
    Ok(())
}

impl Folder {
    pub fn files(&self) -> Range<usize> {
        self.files.start as usize..self.files.end as usize
    }
}

impl Streams {
    pub fn packs_of(&self, folder: &Folder) -> &[Part] {
        &self.packs[folder.packs as usize..][..folder.coders.packed_streams]
    }

    pub fn unpack_sizes_of(&self, folder: &Folder) -> &[u64] {
        &self.unpack_sizes[folder.unpack_sizes as usize..][..folder.coders.unpack_sizes]
    }

    /// The folder that holds a file, by its index in [`Self::files`].
    pub fn folder_of(&self, file: usize) -> usize {
        self.folders.partition_point(|folder| folder.files().end <= file)
    }

    /// Adds a folder behind the others. `unpack_sizes` are in the stored order.
    pub fn push(
        &mut self,
        coders: Arc<Coders>,
        packs: &[Measure],
        unpack_sizes: &[u64],
        crc: Option<u32>,
        files: &[Measure],
    ) -> Result<()> {
        let address = self.folders.last().map_or(0, |last| last.whole.range.end);
        let whole = Part { range: address..checked_sum(address, unpack_sizes[coders.main_size])?, crc };
        let (first_pack, first_file) = (self.packs.len() as u32, self.files.len() as u32);
        let pack_end = self.packs.last().map_or(self.pack_position, |last| last.range.end);
        append(&mut self.packs, pack_end, packs.iter().copied())?;
        append(&mut self.files, address, files.iter().copied())?;
        let files = first_file..self.files.len() as u32;
        self.folders.push(Folder {
            coders,
            whole,
            packs: first_pack,
            unpack_sizes: self.unpack_sizes.len() as u32,
            files,
        });
        self.unpack_sizes.extend(unpack_sizes);
        Ok(())
    }

    /// Whether any block has several files.
    pub fn has_shared_block(&self) -> bool {
        self.folders.iter().any(|folder| folder.files.len() > 1)
    }

    /// Whether the archive is meant to be solid. Only two blocks that could have been one show that it is not.
    pub fn is_solid(&self) -> bool {
        let is_filtered = |graph: &Graph| graph.coders().iter().any(Coder::is_filter);
        let filtered =
            self.folders.iter().filter(|folder| folder.coders.graph.as_ref().is_ok_and(is_filtered)).count();
        self.has_counts || filtered.max(self.folders.len() - filtered) < 2
    }

    /// An encoded header has no `SubStreamsInfo`.
    pub fn write(&self, out: &mut Vec<u8>, with_files: bool) {
        let put_all =
            |out: &mut Vec<u8>, numbers: &[u64]| numbers.iter().for_each(|number| put_number(out, *number));
        put_all(out, &[id::PACK_INFO, self.pack_position, self.packs.len() as u64, id::SIZE]);
        self.packs.iter().for_each(|pack| put_number(out, pack.len()));
        put_digests(out, &self.packs.iter().map(|pack| pack.crc).collect::<Vec<_>>());

        put_all(out, &[id::END, id::UNPACK_INFO, id::FOLDER, self.folders.len() as u64, 0]);
        self.folders.iter().for_each(|folder| _ = out.put(&folder.coders.record));
        put_number(out, id::UNPACK_SIZES);
        put_all(out, &self.unpack_sizes);
        put_digests(out, &self.folders.iter().map(|folder| folder.whole.crc).collect::<Vec<_>>());
        put_number(out, id::END);

        if with_files {
            put_number(out, id::SUBSTREAMS);
            let has_sizes = self.folders.iter().any(|folder| folder.files.len() != 1);
            if self.has_counts || has_sizes {
                put_number(out, id::STREAM_COUNTS);
                self.folders.iter().for_each(|folder| put_number(out, folder.files.len() as u64));
            }
            if has_sizes {
                put_number(out, id::SIZE);
                let all_but_last = |folder: &Folder| {
                    self.files[folder.files()].split_last().map_or(&[][..], |(_, others)| others)
                };
                self.folders.iter().flat_map(all_but_last).for_each(|file| put_number(out, file.len()));
            }
            let listed =
                self.folders.iter().filter(|folder| folder.files.len() != 1 || folder.whole.crc.is_none());
            put_digests(
                out,
                &listed
                    .flat_map(|folder| &self.files[folder.files()])
                    .map(|file| file.crc)
                    .collect::<Vec<_>>(),
            );
            put_number(out, id::END);
        }
        put_number(out, id::END);
    }
}

/// Streams with the archive that they are in.
pub struct Located {
    pub streams: Streams,
    pub source: Source,
    /// Where the signature header ends.
    pub base: u64,
    /// How the password is spelt for the archive's ciphers; see [`crate::codec::cipher::SevenZipAes`].
    pub literal_escapes: bool,
}

impl Located {
    /// `graph` with its ciphers keyed as this archive's are.
    pub fn keyed(&self, graph: Graph) -> Graph {
        graph.with_coders(|coder| {
            if let Coder::SevenZipAes(aes) = coder {
                aes.literal_escapes = self.literal_escapes;
            }
        })
    }

    pub fn packed_range(&self, part: &Part) -> Range<u64> {
        self.base + part.range.start..self.base + part.range.end
    }
}

impl Blocks for Located {
    fn count(&self) -> usize {
        self.streams.folders.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        self.streams.folders[block].whole.range.clone()
    }

    fn block(&self, block: usize) -> Result<Block> {
        let folder = &self.streams.folders[block];
        let files = &self.streams.files[folder.files()];
        Ok(Block {
            graph: self.keyed(folder.coders.graph.clone()?),
            source: self.source.clone(),
            packed: self.streams.packs_of(folder).iter().map(|pack| self.packed_range(pack)).collect(),
            sizes: self.streams.unpack_sizes_of(folder).iter().rev().copied().collect(),
            digest: folder
                .whole
                .crc
                .filter(|_| files.iter().any(|file| file.crc.is_none()))
                .map(Digest::Crc32),
        })
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        let packs = self.streams.packs_of(&self.streams.folders[block]);
        Some(self.packed_range(packs.first()?).start..self.packed_range(packs.last()?).end)
    }

    fn checks(&self, block: usize, range: Range<u64>) -> Vec<Check> {
        let files = &self.streams.files[self.streams.folders[block].files()];
        let overlapping = files[files.partition_point(|file| file.range.end <= range.start)..]
            .iter()
            .take_while(|file| file.range.start < range.end);
        overlapping
            .filter(|file| file.len() > 0)
            .filter_map(|file| Some(Check { range: file.range.clone(), crc: file.crc? }))
            .collect()
    }
}
