//! The specification's `StreamsInfo`: where the blocks ("folders") are, and the files in each.

mod read;

use std::ops::Range;
use std::sync::Arc;

use super::coders::FolderCoders;
use super::primitives::{id, put_digests, put_number};
use crate::base::bytes::{Put, checked_sum};
use crate::base::error::Result;
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::graph::{Block, Digest, Graph};
use crate::source::Source;

/// The packed streams, folders and substreams of an archive.
///
/// They are flat lists that each folder has indexes into, as a 7z that is not solid has a folder for every
/// file.
#[derive(Default)]
pub struct StreamsInfo {
    /// Where the first packed stream is, counted from the end of the signature header.
    pub pack_position: u64,
    /// The packed streams. Their ranges count from the end of the signature header.
    pub packs: Vec<StreamRange>,
    pub folders: Vec<Folder>,
    /// The substreams, one for each file that has data. Their ranges are addresses.
    pub files: Vec<StreamRange>,
    /// Whether the files in each folder are counted. 7-Zip leaves that out if each has one; packfs
    /// writes it even then if nothing else would tell the next save that the archive is solid.
    pub has_counts: bool,
    /// The sizes of the out streams of each folder's coders, in the stored order.
    unpack_sizes: Vec<u64>,
}

/// The place and CRC of a packed stream, an unpacked stream or a substream.
#[derive(Clone, Debug)]
pub struct StreamRange {
    pub range: Range<u64>,
    pub crc: Option<u32>,
}

/// One block: its coders, and where its streams are in the lists of [`StreamsInfo`].
pub struct Folder {
    pub coders: Arc<FolderCoders>,
    /// Its unpacked stream, as addresses.
    pub unpacked: StreamRange,
    /// The index of its first packed stream.
    packs: u32,
    /// The index of its first unpack size.
    unpack_sizes: u32,
    files: Range<u32>,
}

/// A size with its checksum: a [`StreamRange`] that has no place yet.
pub type SizeAndCrc = (u64, Option<u32>);

impl StreamRange {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn size_and_crc(&self) -> SizeAndCrc {
        (self.len(), self.crc)
    }
}

/// Adds ranges of these sizes, laid end to end from `start`.
fn append(
    ranges: &mut Vec<StreamRange>,
    start: u64,
    sizes_and_crcs: impl IntoIterator<Item = SizeAndCrc>,
) -> Result<()> {
    let mut end = start;
    for (len, crc) in sizes_and_crcs {
        let range = end..checked_sum(end, len)?;
        end = range.end;
        ranges.push(StreamRange { range, crc });
    }
    Ok(())
}

impl Folder {
    /// The indexes of its substreams in [`StreamsInfo::files`].
    pub fn files(&self) -> Range<usize> {
        self.files.start as usize..self.files.end as usize
    }
}

impl StreamsInfo {
    pub fn packs_of(&self, folder: &Folder) -> &[StreamRange] {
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
        coders: Arc<FolderCoders>,
        packs: &[SizeAndCrc],
        unpack_sizes: &[u64],
        crc: Option<u32>,
        files: &[SizeAndCrc],
    ) -> Result<()> {
        let address = self.folders.last().map_or(0, |last| last.unpacked.range.end);
        let unpacked =
            StreamRange { range: address..checked_sum(address, unpack_sizes[coders.main_size])?, crc };
        let (first_pack, first_file) = (self.packs.len() as u32, self.files.len() as u32);
        let pack_end = self.packs.last().map_or(self.pack_position, |last| last.range.end);
        append(&mut self.packs, pack_end, packs.iter().copied())?;
        append(&mut self.files, address, files.iter().copied())?;
        let files = first_file..self.files.len() as u32;
        self.folders.push(Folder {
            coders,
            unpacked,
            packs: first_pack,
            unpack_sizes: self.unpack_sizes.len() as u32,
            files,
        });
        self.unpack_sizes.extend(unpack_sizes);
        Ok(())
    }

    /// Whether any block has several files.
    pub fn has_solid_block(&self) -> bool {
        self.folders.iter().any(|folder| folder.files.len() > 1)
    }

    /// Whether the archive is meant to be solid. Only two blocks that could have been one show that it is not.
    pub fn is_solid(&self) -> bool {
        let is_filtered = |graph: &Graph| graph.coders().iter().any(Coder::is_filter);
        let filtered =
            self.folders.iter().filter(|folder| folder.coders.graph.as_ref().is_ok_and(is_filtered)).count();
        self.has_counts || filtered.max(self.folders.len() - filtered) < 2
    }

    /// Appends the record. `with_files` adds `SubStreamsInfo`, which an encoded header does not have.
    pub fn write(&self, out: &mut Vec<u8>, with_files: bool) {
        self.write_pack_info(out);
        self.write_coders_info(out);
        if with_files {
            self.write_substreams_info(out);
        }
        put_number(out, id::END);
    }

    fn write_pack_info(&self, out: &mut Vec<u8>) {
        put_numbers(out, &[id::PACK_INFO, self.pack_position, self.packs.len() as u64, id::SIZE]);
        for pack in &self.packs {
            put_number(out, pack.len());
        }
        put_digests(out, &self.packs.iter().map(|pack| pack.crc).collect::<Vec<_>>());
        put_number(out, id::END);
    }

    fn write_coders_info(&self, out: &mut Vec<u8>) {
        // The zero is `External`: the folders follow right here.
        put_numbers(out, &[id::UNPACK_INFO, id::FOLDER, self.folders.len() as u64, 0]);
        for folder in &self.folders {
            out.put(&folder.coders.record);
        }
        put_number(out, id::CODERS_UNPACK_SIZE);
        put_numbers(out, &self.unpack_sizes);
        put_digests(out, &self.folders.iter().map(|folder| folder.unpacked.crc).collect::<Vec<_>>());
        put_number(out, id::END);
    }

    fn write_substreams_info(&self, out: &mut Vec<u8>) {
        put_number(out, id::SUBSTREAMS_INFO);
        let has_sizes = self.folders.iter().any(|folder| folder.files.len() != 1);
        if self.has_counts || has_sizes {
            put_number(out, id::NUM_UNPACK_STREAM);
            for folder in &self.folders {
                put_number(out, folder.files.len() as u64);
            }
        }
        if has_sizes {
            put_number(out, id::SIZE);
            for folder in &self.folders {
                // The last file has what the others leave.
                let Some((_, all_but_last)) = self.files[folder.files()].split_last() else { continue };
                for file in all_but_last {
                    put_number(out, file.len());
                }
            }
        }
        let mut crcs = Vec::new();
        for folder in &self.folders {
            // A lone file's CRC is not repeated if its folder has one.
            if folder.files.len() != 1 || folder.unpacked.crc.is_none() {
                crcs.extend(self.files[folder.files()].iter().map(|file| file.crc));
            }
        }
        put_digests(out, &crcs);
        put_number(out, id::END);
    }
}

fn put_numbers(out: &mut Vec<u8>, numbers: &[u64]) {
    for number in numbers {
        put_number(out, *number);
    }
}

/// A [`StreamsInfo`] with the file that it describes, which together give the cache its blocks.
pub struct LocatedStreams {
    pub streams: StreamsInfo,
    pub source: Source,
    /// Where the signature header ends.
    pub base: u64,
    /// How the password is spelt for the archive's ciphers; see [`crate::codec::cipher::SevenZipAes`].
    pub literal_escapes: bool,
}

impl LocatedStreams {
    /// `graph` with its ciphers keyed as this archive's are.
    pub fn keyed(&self, graph: Graph) -> Graph {
        graph.with_coders(|coder| {
            if let Coder::SevenZipAes(aes) = coder {
                aes.literal_escapes = self.literal_escapes;
            }
        })
    }

    /// Where a packed stream is in the file.
    pub fn packed_range(&self, pack: &StreamRange) -> Range<u64> {
        self.base + pack.range.start..self.base + pack.range.end
    }
}

impl Blocks for LocatedStreams {
    fn count(&self) -> usize {
        self.streams.folders.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        self.streams.folders[block].unpacked.range.clone()
    }

    fn block(&self, block: usize) -> Result<Block> {
        let folder = &self.streams.folders[block];
        let files = &self.streams.files[folder.files()];
        let needs_folder_crc = files.iter().any(|file| file.crc.is_none());
        Ok(Block {
            graph: self.keyed(folder.coders.graph.clone()?),
            source: self.source.clone(),
            packed: self.streams.packs_of(folder).iter().map(|pack| self.packed_range(pack)).collect(),
            sizes: self.streams.unpack_sizes_of(folder).iter().rev().copied().collect(),
            digest: if needs_folder_crc { folder.unpacked.crc.map(Digest::Crc32) } else { None },
        })
    }

    fn extent(&self, block: usize) -> Option<Range<u64>> {
        let packs = self.streams.packs_of(&self.streams.folders[block]);
        Some(self.packed_range(packs.first()?).start..self.packed_range(packs.last()?).end)
    }

    fn has_shared_checksum(&self, block: usize) -> bool {
        let folder = &self.streams.folders[block];
        folder.unpacked.crc.is_some() && folder.files.len() > 1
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
