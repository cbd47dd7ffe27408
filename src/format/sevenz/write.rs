//! Carries out a plan: the blocks, made on all cores, then the header.

use std::io::{self, Read, Write};
use std::sync::Arc;

use super::coders::Coders;
use super::header::{Header, SIGNATURE_SIZE, Signature};
use super::plan::{Making, Member, NewBlock, SevenZPlan};
use super::streams::{Measure, Streams};
use super::table;
use super::wire::{id, put_number};
use crate::base::bytes::{Checksum, Tee};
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

/// Which of the format's three kinds of CRC new blocks get.
///
/// They follow the old blocks, as py7zr misreads a list of CRCs that has gaps.
#[derive(Clone, Copy)]
struct Checksums {
    packs: bool,
    folders: bool,
    files: bool,
}

impl Checksums {
    /// What 7-Zip gives an encoded header.
    const HEADER: Self = Self { packs: false, folders: true, files: false };

    /// Encrypted files always get one, since nothing else shows a wrong password.
    fn following(old: &Streams, encrypt: bool) -> Self {
        let is_empty = old.files.is_empty();
        Self {
            packs: !is_empty && old.packs.iter().all(|pack| pack.crc.is_some()),
            folders: !is_empty && old.folders.iter().all(|folder| folder.whole.crc.is_some()),
            files: is_empty || encrypt || old.files.iter().any(|file| file.crc.is_some()),
        }
    }
}

impl Made {
    fn write(mut self, checksums: Checksums, streams: &mut Streams, output: &mut Output<'_>) -> Result<()> {
        let mut packs: Vec<Measure> = Vec::new();
        let write = |output: &mut Output<'_>| {
            for scratch in self.packed {
                let (len, mut crc) = (scratch.len(), Checksum::default());
                scratch.drain_into(&mut Tee(&mut *output, &mut crc))?;
                packs.push((len, checksums.packs.then(|| crc.value())));
            }
            Ok(())
        };
        if self.proven { output.proven(write) } else { write(output) }?;

        let crc = if checksums.folders { combined_crc(&self.files) } else { None };
        if !checksums.files {
            self.files.iter_mut().for_each(|(_, crc)| *crc = None);
        }
        self.sizes.reverse();
        streams.push(Arc::new(Coders::of(&self.graph)?), &packs, &self.sizes, crc, &self.files)
    }
}

/// The CRC of `files` laid end to end.
fn combined_crc(files: &[Measure]) -> Option<u32> {
    let mut whole = crc32fast::Hasher::new();
    for &(len, crc) in files {
        whole.combine(&crc32fast::Hasher::new_with_initial_len(crc?, len));
    }
    Some(whole.finalize())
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
        let checksums = Checksums::following(&self.archive.blocks.streams, self.job.encrypt);
        let make =
            |block: &NewBlock| self.make(block, &cores).map_err(|error| self.name_the_damaged(error, block));
        cores.map_in_order(&self.blocks, LEAD, make, |block, made| match (made, &block.making) {
            (Some(made), _) => made.write(checksums, &mut streams, output),
            (None, Making::Copy { block }) => self.copy(*block, &mut streams, output),
            (None, _) => Err(Error::os(libc::EIO)),
        })?;
        // py7zr fails on the CRC of a block of several files. That of a lone file lives on as the file's.
        if !self.archive.blocks.streams.has_shared_block() && streams.has_shared_block() {
            streams.folders.iter_mut().for_each(|folder| folder.whole.crc = None);
        }
        let stays_solid = self.archive.is_solid() && self.job.method.solid(true).most_files != Some(1);
        streams.has_counts = stays_solid && !streams.is_solid();

        let old_header = self.header.parse()?;
        let mut header = self.build_header(&old_header, &streams)?;
        if !header.is_empty()
            && let Some(graph) = self.header_graph(&old_header)?
        {
            let mut outer = Streams::default();
            outer.pack_position = output.position() - base;
            let size = header.len() as u64;
            let mut made = self.encode(graph, &mut &header[..], size, &cores)?;
            made.files.push((size, Some(crc32fast::hash(&header))));
            made.write(Checksums::HEADER, &mut outer, output)?;
            header.clear();
            put_number(&mut header, id::ENCODED_HEADER);
            outer.write(&mut header, false);
        }
        let signature = Signature::encode(old.minor_version, output.position() - base, &header);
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
            Making::Splice { block, graph } => match self.splice(*block, graph, new, cores) {
                Ok(made) => return Ok(Some(made)),
                Err(error) => {
                    log::warn!("splicing a block failed ({error}), so it is encoded anew");
                    graph
                }
            },
        };
        let mut members = Members { plan: self, waiting: &new.members, current: None, done: Vec::new() };
        let made = self.encode(
            self.with_cipher(graph, new.encrypt)?,
            &mut Metered(&mut members, self.job.progress),
            self.size_of(&new.members),
            cores,
        )?;
        Ok(Some(Made { files: members.done, ..made }))
    }

    /// `graph` with a fresh cipher behind each packed stream, if it is to `encrypt`.
    pub fn with_cipher(&self, graph: &Graph, encrypt: bool) -> Result<Graph> {
        if !encrypt {
            return Ok(graph.clone());
        }
        Ok(self.archive.blocks.keyed(graph.followed_by(|| self.fresh_cipher())?))
    }

    fn fresh_cipher(&self) -> Result<Coder> {
        SevenZipAes::fresh(&self.archive.decoding.keys).map(Coder::SevenZipAes)
    }

    fn encode(&self, graph: Graph, input: &mut dyn Read, size: u64, cores: &Cores) -> Result<Made> {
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

    /// The graph that encodes the header, unless it is stored as it is.
    fn header_graph(&self, old: &Header<'_>) -> Result<Option<Graph>> {
        let options = &self.job.method.options;
        // 7-Zip leaves the header of a single file plain, so such a header says nothing of what is wanted.
        let usually = self.header.is_compressed || (old.files.count < 2 && self.job.items.len() >= 2);
        let encrypt = options.encrypt_header.unwrap_or(self.header.is_encrypted);
        Ok(if options.compress_header.unwrap_or(usually) {
            let lzma = Lzma { dictionary: 1 << 20, fast_bytes: 64, cycles: 8, ..Lzma::default() };
            Some(self.with_cipher(&Graph::single(Coder::Lzma(lzma)), encrypt)?)
        } else if encrypt {
            Some(self.archive.blocks.keyed(Graph::single(self.fresh_cipher()?)))
        } else {
            None
        })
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
        if !items.is_empty() {
            put_number(&mut header, id::FILES);
            let with_data = self.blocks.iter().flat_map(|block| &block.members).map(|member| member.item);
            table::write(&mut header, self.job, with_data, &old.files)?;
        }
        put_number(&mut header, id::END);
        Ok(header)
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
