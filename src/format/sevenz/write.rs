//! Carries out a plan: the packed streams of each block, then the header, and last the signature header.

use std::io::{self, Read, Write};
use std::sync::Arc;

use super::coders::FolderCoders;
use super::header::{Header, SIGNATURE_HEADER_SIZE, SignatureHeader};
use super::plan::{FolderContent, PlannedFolder, SevenZPlan, Substream};
use super::primitives::{id, put_number};
use super::streams::{SizeAndCrc, StreamsInfo};
use super::table;
use crate::base::error::{Cause, Error, Result};
use crate::base::memory::large_vec;
use crate::base::parallel::Cores;
use crate::base::progress::Metered;
use crate::base::text::abbreviated_list;
use crate::cache::Blocks;
use crate::codec::cipher::SevenZipAes;
use crate::codec::lzma::Lzma;
use crate::codec::{Coder, EncodeContext};
use crate::format::planner::{BlockPlan, EncodedBlock, PackedStream, ReadyBlock, Splicer, write_blocks};
use crate::format::{Job, Output};
use crate::graph::Graph;

/// A block of a 7z that has been spliced or encoded.
pub type EncodedFolder = EncodedBlock<FolderSummary>;

/// What the header has to say of an encoded block, besides its coders and packed streams.
pub struct FolderSummary {
    /// How many bytes entered each coder, in the graph's order.
    pub sizes: Vec<u64>,
    /// The block's substreams.
    pub files: Vec<SizeAndCrc>,
}

/// Which of the format's three kinds of CRC new blocks get.
///
/// They follow the old blocks, as py7zr misreads a list of CRCs that has gaps.
#[derive(Clone, Copy)]
struct CrcKinds {
    packs: bool,
    folders: bool,
    files: bool,
}

impl CrcKinds {
    /// What 7-Zip gives an encoded header.
    const HEADER: Self = Self { packs: false, folders: true, files: false };

    /// The kinds that the `old` blocks have. Encrypted files always get a CRC, since nothing else shows a
    /// wrong password.
    fn following(old: &StreamsInfo, encrypt: bool) -> Self {
        let is_empty = old.files.is_empty();
        Self {
            packs: !is_empty && old.packs.iter().all(|pack| pack.crc.is_some()),
            folders: !is_empty && old.folders.iter().all(|folder| folder.unpacked.crc.is_some()),
            files: is_empty || encrypt || old.files.iter().any(|file| file.crc.is_some()),
        }
    }
}

/// The packed streams of a block that the header describes already, and that are still to be written.
#[derive(Default)]
struct Unwritten {
    packed: Vec<PackedStream>,
    proven: bool,
}

impl Unwritten {
    fn write(self, output: &mut Output<'_>) -> Result<()> {
        self.packed.into_iter().try_for_each(|packed| packed.drain_into(output, self.proven))
    }
}

/// The new header, as it is to be stored.
enum NewHeader {
    Plain(Vec<u8>),
    Encoded(EncodedFolder),
}

/// Adds a block's records to `streams`, and returns its packed streams.
fn add_folder(folder: EncodedFolder, crc_kinds: CrcKinds, streams: &mut StreamsInfo) -> Result<Unwritten> {
    let size_and_crc = |packed: &PackedStream| (packed.len(), packed.crc().filter(|_| crc_kinds.packs));
    let packs: Vec<SizeAndCrc> = folder.packed.iter().map(size_and_crc).collect();

    let FolderSummary { mut sizes, mut files } = folder.summary;
    let crc = if crc_kinds.folders { combined_crc(&files) } else { None };
    if !crc_kinds.files {
        for (_, crc) in &mut files {
            *crc = None;
        }
    }
    sizes.reverse();
    streams.push(Arc::new(FolderCoders::of(&folder.graph)?), &packs, &sizes, crc, &files)?;
    Ok(Unwritten { packed: folder.packed, proven: folder.proven })
}

/// Writes the block of an encoded header, and returns the `kEncodedHeader` record that points to it.
///
/// `base` is where the signature header ends.
fn write_header_block(folder: EncodedFolder, base: u64, output: &mut Output<'_>) -> Result<Vec<u8>> {
    let mut streams = StreamsInfo::default();
    streams.pack_position = output.position() - base;
    add_folder(folder, CrcKinds::HEADER, &mut streams)?.write(output)?;
    let mut record = Vec::new();
    put_number(&mut record, id::ENCODED_HEADER);
    streams.write(&mut record, false);
    Ok(record)
}

/// The CRC of `files` laid end to end.
fn combined_crc(files: &[SizeAndCrc]) -> Option<u32> {
    let mut unpacked = crc32fast::Hasher::new();
    for &(len, crc) in files {
        unpacked.combine(&crc32fast::Hasher::new_with_initial_len(crc?, len));
    }
    Some(unpacked.finalize())
}

impl BlockPlan for SevenZPlan<'_> {
    type Content = FolderContent;
    type Summary = FolderSummary;

    fn job(&self) -> &Job<'_> {
        self.job
    }

    fn blocks(&self) -> &[PlannedFolder] {
        &self.blocks
    }

    fn old_blocks(&self) -> &dyn Blocks {
        &*self.archive.blocks
    }

    fn packed_size(&self, old_block: usize) -> u64 {
        let streams = &self.archive.blocks.streams;
        streams.packs_of(&streams.folders[old_block]).iter().map(|pack| pack.len()).sum()
    }

    fn method_name(&self, content: &FolderContent, graph: &Graph) -> String {
        format!("{graph}{}", if content.encrypt { " 7zAES" } else { "" })
    }

    fn splice<'s>(
        &'s self,
        new: &'s PlannedFolder,
        wanted: &Graph,
        splicer: Splicer<'s>,
    ) -> Result<EncodedFolder> {
        self.splice_folder(new, wanted, splicer)
    }

    fn encode(&self, new: &PlannedFolder, graph: &Graph, cores: &Cores) -> Result<EncodedFolder> {
        let FolderContent { substreams, encrypt } = &new.content;
        let graph = self
            .with_cipher(graph, *encrypt)
            .map_err(|error| self.name_unreadable_files(error, substreams))?;
        let mut reader = SubstreamReader { plan: self, waiting: substreams, current: None, done: Vec::new() };
        let encoded = self.encode_bytes(graph, &mut Metered(&mut reader, self.job.progress), new.size, cores);
        // After an error it still has a file open, which is about to be read again.
        reader.current = None;
        let mut folder = encoded.map_err(|error| self.name_unreadable_files(error, substreams))?;
        folder.summary.files = reader.done;
        Ok(folder)
    }

    fn write_archive(&self, output: &mut Output<'_>, cores: &Cores) -> Result<()> {
        let old = &self.archive.signature;
        output.copy(self.job.kept(0..old.start))?;
        let start = output.reserve(SIGNATURE_HEADER_SIZE)?;
        let base = output.position();
        let (streams, last) = self.write_folders(output, cores)?;

        // Copying what is left of a large archive takes about as long as making its header.
        let mut header = NewHeader::Plain(Vec::new());
        cores.join(
            || last.write(output).and_then(|()| output.flush_pending()),
            || self.new_header(&streams, cores).map(|new| header = new),
        )?;
        let header = match header {
            NewHeader::Plain(bytes) => bytes,
            NewHeader::Encoded(folder) => write_header_block(folder, base, output)?,
        };
        let signature = SignatureHeader::encode(old.minor_version, output.position() - base, &header);
        output.write_all(&header)?;
        output.copy(self.job.kept(old.header.end..self.archive.blocks.source.len()))?;
        output.fill(start, &signature)
    }
}

impl SevenZPlan<'_> {
    /// Writes the packed streams of the blocks. Returns the header's description of them all, and those of the
    /// last block, which it leaves to the caller.
    fn write_folders(&self, output: &mut Output<'_>, cores: &Cores) -> Result<(StreamsInfo, Unwritten)> {
        let (mut streams, mut last) = (StreamsInfo::default(), Unwritten::default());
        let crc_kinds = CrcKinds::following(&self.archive.blocks.streams, self.job.encrypt);
        write_blocks(self, cores, |_, ready| match ready {
            ReadyBlock::Old(block) => self.copy(block, &mut streams, output),
            ReadyBlock::Encoded(folder) => {
                let unwritten = add_folder(folder, crc_kinds, &mut streams)?;
                if streams.folders.len() < self.blocks.len() {
                    return unwritten.write(output);
                }
                last = unwritten;
                Ok(())
            }
        })?;
        // py7zr fails on the CRC of a block of several files. That of a lone file lives on as the file's.
        if !self.archive.blocks.streams.has_solid_block() && streams.has_solid_block() {
            for folder in &mut streams.folders {
                folder.unpacked.crc = None;
            }
        }
        let stays_solid = self.archive.is_solid() && self.job.method.solid(true).max_files != Some(1);
        streams.has_counts = stays_solid && !streams.is_solid();
        Ok((streams, last))
    }

    /// Builds the header that describes `streams`, and splices or encodes it unless it is stored as it is.
    fn new_header(&self, streams: &StreamsInfo, cores: &Cores) -> Result<NewHeader> {
        let old = self.header.parse()?;
        let header = self.build_header(&old, streams)?;
        let graph = if header.is_empty() { None } else { self.header_graph(&old)? };
        let Some(graph) = graph else { return Ok(NewHeader::Plain(header)) };
        let size = header.len() as u64;
        let mut folder = match self.splice_header(&header, &graph, cores) {
            Some(spliced) => spliced,
            None => self.encode_bytes(graph, &mut &header[..], size, cores)?,
        };
        folder.summary.files.push((size, Some(crc32fast::hash(&header))));
        Ok(NewHeader::Encoded(folder))
    }

    /// Copies an old block's packed streams to `output`, and its records to `streams`.
    fn copy(&self, block: usize, streams: &mut StreamsInfo, output: &mut Output<'_>) -> Result<()> {
        let old = &self.archive.blocks;
        let folder = &old.streams.folders[block];
        let packs = old.streams.packs_of(folder);
        for pack in packs {
            output.copy(old.packed_range(pack))?;
        }
        let packs: Vec<SizeAndCrc> = packs.iter().map(|pack| pack.size_and_crc()).collect();
        let files: Vec<SizeAndCrc> =
            old.streams.files[folder.files()].iter().map(|file| file.size_and_crc()).collect();
        streams.push(
            folder.coders.clone(),
            &packs,
            old.streams.unpack_sizes_of(folder),
            folder.unpacked.crc,
            &files,
        )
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

    /// Encodes the `size` bytes of `input` as one block. The caller fills in the summary's substreams.
    fn encode_bytes(
        &self,
        graph: Graph,
        input: &mut dyn Read,
        size: u64,
        cores: &Cores,
    ) -> Result<EncodedFolder> {
        let mut packed: Vec<_> = graph.stored().iter().map(|_| PackedStream::new(self.job)).collect();
        let decoding = &self.archive.decoding;
        let encoding = EncodeContext { size, cores, keys: &decoding.keys };
        let proven = graph.should_verify_while_encoding(encoding);
        let sizes = if proven {
            graph.encode_and_verify(input, &mut packed[0], encoding, decoding)?
        } else {
            PackedStream::encode(&graph, input, &mut packed, encoding)?
        };
        Ok(EncodedBlock { graph, packed, summary: FolderSummary { sizes, files: Vec::new() }, proven })
    }

    /// Adds to a block's `error` the names of all its files that cannot be read, so that the user learns of
    /// them at once.
    fn name_unreadable_files(&self, error: Error, substreams: &[Substream]) -> Error {
        let is_damaged = |substream: &&Substream| {
            let has_old = self.item(**substream).old_len() > 0;
            has_old && io::copy(&mut self.job.read(substream.item), &mut io::sink()).is_err()
        };
        if !error.is_damage() && error.cause != Cause::Unsupported {
            return error;
        }
        let names = abbreviated_list(
            substreams.iter().filter(is_damaged).map(|substream| &self.item(*substream).path[..]),
        );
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

    /// The plain bytes of the new `Header`.
    fn build_header(&self, old: &Header<'_>, streams: &StreamsInfo) -> Result<Vec<u8>> {
        let items = self.job.items;
        let is_secret = self.job.method.options.encrypt_header.unwrap_or(self.header.is_encrypted);
        // Other programs know an empty archive best by its having no header at all.
        if items.is_empty() && old.properties.is_empty() && !is_secret {
            return Ok(Vec::new());
        }
        let mut header = large_vec(self.header.bytes.len() + self.header.bytes.len() / 16);
        put_number(&mut header, id::HEADER);
        header.extend(old.properties);
        if !streams.folders.is_empty() {
            put_number(&mut header, id::MAIN_STREAMS_INFO);
            streams.write(&mut header, true);
        }
        if !items.is_empty() {
            put_number(&mut header, id::FILES_INFO);
            let with_data = self
                .blocks
                .iter()
                .flat_map(|block| &block.content.substreams)
                .map(|substream| substream.item);
            table::write(&mut header, self.job, with_data, &old.files)?;
        }
        put_number(&mut header, id::END);
        Ok(header)
    }
}

/// Reads a block's substreams one after the other, and notes the size and CRC of each.
struct SubstreamReader<'a> {
    plan: &'a SevenZPlan<'a>,
    waiting: &'a [Substream],
    /// The one that is being read, with its CRC and size so far.
    current: Option<(Box<dyn Read + Send + 'a>, crc32fast::Hasher, u64)>,
    done: Vec<SizeAndCrc>,
}

impl Read for SubstreamReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let Some((reader, crc, size)) = &mut self.current else {
                let Some(substream) = self.waiting.split_off_first() else { break };
                self.current = Some((self.plan.job.read(substream.item), crc32fast::Hasher::new(), 0));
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
