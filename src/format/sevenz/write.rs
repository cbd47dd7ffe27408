//! Carries out a plan: the blocks, made on all cores, then the header.

use std::io::{self, Read, Write};
use std::sync::Arc;

use super::coders::Coders;
use super::entry::{Times, row};
use super::files::{self, File};
use super::header::{Header, SIGNATURE_SIZE, Signature};
use super::plan::{Making, Member, NewBlock, SevenZPlan};
use super::streams::{Measure, Streams};
use super::wire::{id, put_number};
use crate::base::error::{Cause, Error, Result};
use crate::base::parallel::Cores;
use crate::base::progress::Metered;
use crate::base::text::some_of;
use crate::codec::cipher::SevenZipAes;
use crate::codec::lzma::Lzma;
use crate::codec::{Coder, Encoding};
use crate::format::{Output, Piece, Scratch};
use crate::graph::Graph;

/// How many finished blocks may wait for a slower one before them.
const LEAD: usize = 32;

/// A block that is ready to go into the archive.
pub struct Made {
    pub graph: Graph,
    pub packed: Vec<Scratch>,
    /// What entered each coder.
    pub sizes: Vec<u64>,
    pub files: Vec<Measure>,
    /// Whether an independent decoder has checked it already.
    pub proven: bool,
}

impl Made {
    fn write(self, crc: Option<u32>, streams: &mut Streams, output: &mut Output<'_>) -> Result<()> {
        let packs: Vec<Measure> = self.packed.iter().map(|scratch| (scratch.len(), None)).collect();
        let sizes: Vec<u64> = self.sizes.into_iter().rev().collect();
        streams.push(Arc::new(Coders::of(&self.graph)?), &packs, &sizes, crc, &self.files)?;
        let write = |output: &mut Output<'_>| {
            self.packed.into_iter().try_for_each(|scratch| scratch.drain_into(output))
        };
        if self.proven { output.proven(write) } else { write(output) }
    }
}

impl SevenZPlan<'_> {
    pub fn write_archive(&self, output: &mut Output<'_>) -> Result<()> {
        let old = &self.archive.signature;
        output.copy(0..old.start)?;
        let start = output.reserve(SIGNATURE_SIZE)?;
        let base = output.position();

        let cores = self.job.method.cores_for(self.blocks.iter().filter_map(|block| {
            let (graph, old_size) = match &block.making {
                Making::Copy { .. } => return None,
                Making::Splice { block, graph } => {
                    let (size, _) = self.archive.blocks.streams.folders[*block].whole.measure();
                    (graph, size)
                }
                Making::Encode { graph } => (graph, 0),
            };
            let size = self.size_of(&block.members);
            Some((size, graph.encoder_memory(size.max(old_size))))
        }));
        let mut streams = Streams::default();
        streams.has_counts = self.archive.is_solid() && self.job.method.solid(true).most_files != Some(1);
        let make =
            |block: &NewBlock| self.make(block, &cores).map_err(|error| self.name_the_damaged(error, block));
        cores.map_in_order(&self.blocks, LEAD, make, |block, made| match (made, &block.making) {
            (Some(made), _) => made.write(None, &mut streams, output),
            (None, Making::Copy { block }) => self.copy(*block, &mut streams, output),
            (None, _) => Err(Error::os(libc::EIO)),
        })?;

        let old_header = self.header.parse()?;
        let mut header = self.build_header(&old_header, &streams)?;
        if let Some(graph) = self.header_graph(&old_header).filter(|_| !header.is_empty()) {
            let mut outer = Streams::default();
            outer.pack_position = output.position() - base;
            let size = header.len() as u64;
            let made = self.encode(&graph.0, graph.1, &mut &header[..], size, &cores)?;
            made.write(Some(crc32fast::hash(&header)), &mut outer, output)?;
            header.clear();
            put_number(&mut header, id::ENCODED_HEADER);
            outer.write(&mut header, false);
        }
        let signature = Signature::encode(output.position() - base, &header);
        output.write_all(&header)?;
        output.copy(old.header.end..self.archive.blocks.source.len())?;
        output.fill(start, &signature)
    }

    fn copy(&self, block: usize, streams: &mut Streams, output: &mut Output<'_>) -> Result<()> {
        let old = &self.archive.blocks;
        let folder = &old.streams.folders[block];
        let packs = old.streams.packs_of(folder);
        packs.iter().try_for_each(|pack| output.copy(old.packed_range(pack)))?;
        let packs: Vec<Measure> = packs.iter().map(|pack| pack.measure()).collect();
        let files: Vec<Measure> =
            old.streams.files[folder.files()].iter().map(|file| file.measure()).collect();
        streams.push(
            folder.coders.clone(),
            &packs,
            old.streams.unpack_sizes_of(folder),
            folder.whole.crc,
            &files,
        )
    }

    /// `None` for a block that is copied.
    fn make(&self, new: &NewBlock, cores: &Cores) -> Result<Option<Made>> {
        let graph = match &new.making {
            Making::Copy { .. } => return Ok(None),
            Making::Encode { graph } => graph,
            Making::Splice { block, graph } => match self.splice(*block, graph, &new.members, cores) {
                Ok(made) => return Ok(Some(made)),
                Err(error) => {
                    log::warn!("splicing a block failed ({error}), so it is encoded anew");
                    graph
                }
            },
        };
        let mut members = Members { plan: self, waiting: &new.members, current: None, done: Vec::new() };
        let made = self.encode(
            graph,
            self.job.encrypt,
            &mut Metered(&mut members, self.job.progress),
            self.size_of(&new.members),
            cores,
        )?;
        Ok(Some(Made { files: members.done, ..made }))
    }

    pub fn with_cipher(&self, graph: &Graph, encrypt: bool) -> Result<Graph> {
        let fresh = || SevenZipAes::fresh(&self.archive.decoding.keys).map(Coder::SevenZipAes);
        if encrypt { graph.followed_by(fresh) } else { Ok(graph.clone()) }
    }

    fn encode(
        &self,
        graph: &Graph,
        encrypt: bool,
        input: &mut dyn Read,
        size: u64,
        cores: &Cores,
    ) -> Result<Made> {
        let graph = self.with_cipher(graph, encrypt)?;
        let mut packed: Vec<Scratch> = graph.stored().iter().map(|_| self.job.scratch()).collect();
        let decoding = &self.archive.decoding;
        let encoding = Encoding { size, cores, keys: &decoding.keys };
        let proven = graph.is_quicker_proven(encoding);
        let sizes = if proven {
            graph.encode_and_prove(input, &mut packed[0], encoding, decoding)?
        } else {
            graph.encode(input, &mut packed, encoding)?
        };
        Ok(Made { graph, packed, sizes, files: Vec::new(), proven })
    }

    /// Tries the rest of the block, so that the user learns of every file in the way at once.
    fn name_the_damaged(&self, error: Error, block: &NewBlock) -> Error {
        let is_damaged = |member: &&Member| {
            let has_old = self.item(**member).pieces.iter().any(|piece| matches!(piece, Piece::Old(_)));
            has_old && io::copy(&mut self.job.read(member.item), &mut io::sink()).is_err()
        };
        if !error.is_damage() && error.cause != Cause::Unsupported {
            return error;
        }
        let names =
            some_of(block.members.iter().filter(is_damaged).map(|member| &self.item(*member).path[..]));
        if names.is_empty() {
            error
        } else {
            error.advise(format_args!(
                "their block has changed, so remove or replace what cannot be read: {names}"
            ))
        }
    }

    /// The graph of an encoded header, and whether to encrypt it.
    fn header_graph(&self, old: &Header<'_>) -> Option<(Graph, bool)> {
        let options = &self.job.method.options;
        // 7-Zip leaves the header of a single file plain, whatever it is told.
        let compress = options.compress_header.unwrap_or(self.header.is_compressed || old.files.count < 2);
        let encrypt = options.encrypt_header.unwrap_or(self.header.is_encrypted);
        let lzma = Lzma { dictionary: 1 << 20, fast_bytes: 64, cycles: 8, ..Lzma::default() };
        (compress || encrypt)
            .then(|| (Graph::single(if compress { Coder::Lzma(lzma) } else { Coder::Copy }), encrypt))
    }

    fn build_header(&self, old: &Header<'_>, streams: &Streams) -> Result<Vec<u8>> {
        let items = self.job.items;
        let is_secret = self.job.method.options.encrypt_header.unwrap_or(self.header.is_encrypted);
        // Other programs know an empty archive best by its having no header at all.
        if items.is_empty() && old.properties.is_empty() && !is_secret {
            return Ok(Vec::new());
        }
        let mut header = Vec::new();
        put_number(&mut header, id::HEADER);
        header.extend(old.properties);
        if !streams.folders.is_empty() {
            put_number(&mut header, id::MAIN_STREAMS);
            streams.write(&mut header, true);
        }
        let (old_rows, times) = (old.files.to_vec()?, Times::new(&self.job.method.options, &old.files));
        let rows = self.row_order(&old_rows).into_iter().map(|(index, has_stream)| {
            let origin = items[index].origin.and_then(|origin| old_rows.get(origin as usize));
            row(&items[index], origin, has_stream, times)
        });
        put_number(&mut header, id::FILES);
        files::write(&mut header, &rows.collect::<Vec<_>>(), &old.files);
        put_number(&mut header, id::END);
        Ok(header)
    }

    /// The items, and whether each has data. Those that have must be in the order of the blocks.
    fn row_order(&self, old_rows: &[File<'_>]) -> Vec<(usize, bool)> {
        let items = self.job.items;
        let mut with_data = self.blocks.iter().flat_map(|block| &block.members).map(|member| member.item);
        let mut has_data = vec![false; items.len()];
        with_data.clone().for_each(|item| has_data[item] = true);
        let mut order: Vec<usize> = (0..items.len()).collect();
        // A file that was empty has gone into a new block, so its row goes behind the old ones too.
        let stays = |index: usize, origin: u32| !has_data[index] || old_rows[origin as usize].has_stream;
        order.sort_by_key(|&index| {
            items[index].origin.filter(|origin| stays(index, *origin)).unwrap_or(u32::MAX)
        });
        order
            .into_iter()
            .filter_map(|index| {
                if has_data[index] { with_data.next().map(|item| (item, true)) } else { Some((index, false)) }
            })
            .collect()
    }
}

/// Reads a block's members one after the other, and takes the measure of each.
struct Members<'a> {
    plan: &'a SevenZPlan<'a>,
    waiting: &'a [Member],
    current: Option<(Box<dyn Read + Send + 'a>, crc32fast::Hasher, u64)>,
    done: Vec<Measure>,
}

impl Read for Members<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let Some((reader, crc, size)) = &mut self.current else {
                let Some(member) = self.waiting.split_off_first() else { break };
                self.current = Some((self.plan.job.read(member.item), crc32fast::Hasher::new(), 0));
                continue;
            };
            let count = reader.read(buffer)?;
            if count > 0 {
                crc.update(&buffer[..count]);
                *size += count as u64;
                return Ok(count);
            }
            self.done.push((*size, Some(crc.clone().finalize())));
            self.current = None;
        }
        Ok(0)
    }
}
