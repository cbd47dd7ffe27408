//! Carries out a plan: the blocks, and the headers, indexes and footers around them.

use std::io::{self, Read, Write};

use super::plan::XzPlan;
use super::records::{CheckType, IndexRecord, digest_bytes, encode_block_header, encode_index};
use crate::base::bytes::Tee;
use crate::base::error::{Error, Result};
use crate::base::parallel::Cores;
use crate::base::progress::Metered;
use crate::cache::Blocks;
use crate::codec::cipher::Keyring;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::splice::{Framing, SplicePiece};
use crate::codec::{Coder, EncodeContext};
use crate::format::planner::{
    BlockPlan, CrcKind, Destination, EncodedBlock, NewCheck, OldCrc, OldStream, PackedStream, PlannedBlock,
    Prefix, ReadyBlock, Splicer, write_blocks,
};
use crate::format::stream::carry::CarriedScan;
use crate::format::stream::layout::read_parts;
use crate::format::stream::sums::{ChunkSum, Summer, combined};
use crate::format::stream::{Layout, Part};
use crate::format::{Job, Output};
use crate::graph::{Digest, Graph, Hasher};

/// What the records and the index need of a block that has been spliced or encoded.
pub struct BlockSummary {
    /// Its Check field (3.4).
    check: Vec<u8>,
    /// The checksums of its chunks, by their offsets in it. A splice has none if the old stream had none.
    sums: Vec<ChunkSum>,
}

/// Makes an xz file of a few bytes, with default parameters.
pub fn compress_small(mut content: &[u8]) -> Result<Vec<u8>> {
    let (mut file, mut writer) = (Vec::new(), StreamWriter::default());
    writer.begin_stream(CheckType::CRC64, &mut file)?;
    if !content.is_empty() {
        let (graph, mut packed, size) =
            (Graph::single(Coder::Lzma2(Lzma::default())), [Vec::new()], content.len() as u64);
        let mut input = HashingReader::new(&mut content, CheckType::CRC64);
        graph.encode(
            &mut input,
            &mut packed,
            EncodeContext { size, cores: &Cores::new(1), keys: &Keyring::default() },
        )?;
        writer.block(&graph, (packed[0].len() as u64, size), &input.check(), &mut file, |file| {
            Ok(file.write_all(&packed[0])?)
        })?;
    }
    writer.end(&mut file).map(|()| file)
}

/// Writes the records of Streams (2.1). A stream has one type of check, so a copied block with another
/// begins a new one.
#[derive(Default)]
struct StreamWriter {
    /// The open stream's type of check. `None` between streams.
    check: Option<CheckType>,
    /// The open stream's Index so far.
    records: Vec<IndexRecord>,
}

impl StreamWriter {
    /// Ends the open stream and begins another, unless it has this `check` already.
    fn begin_stream(&mut self, check: CheckType, output: &mut impl Write) -> Result<()> {
        if self.check != Some(check) {
            self.end(output)?;
            output.write_all(&check.stream_header())?;
            self.check = Some(check);
        }
        Ok(())
    }

    /// Writes one Block (3). `sizes` are the packed and the decoded one; `data` writes the packed bytes.
    fn block<W: Write>(
        &mut self,
        graph: &Graph,
        sizes: (u64, u64),
        check: &[u8],
        output: &mut W,
        data: impl FnOnce(&mut W) -> Result<()>,
    ) -> Result<()> {
        let (packed, decoded) = sizes;
        let header = encode_block_header(graph, packed, decoded)?;
        output.write_all(&header)?;
        data(output)?;
        output.write_all(&[&[0; 3][..(packed.next_multiple_of(4) - packed) as usize], check].concat())?;
        self.records
            .push(IndexRecord { unpadded_size: (header.len() + check.len()) as u64 + packed, decoded });
        Ok(())
    }

    /// Writes the open stream's Index and Stream Footer, if one is open.
    fn end(&mut self, output: &mut impl Write) -> Result<()> {
        let Some(check) = self.check.take() else { return Ok(()) };
        let index = encode_index(&std::mem::take(&mut self.records));
        output.write_all(&index)?;
        Ok(output.write_all(&check.stream_footer(index.len() as u64))?)
    }
}

impl BlockPlan for XzPlan<'_> {
    type Content = Layout;
    type Summary = BlockSummary;

    fn job(&self) -> &Job<'_> {
        self.job
    }

    fn blocks(&self) -> &[PlannedBlock<Layout>] {
        &self.blocks
    }

    fn old_blocks(&self) -> &dyn Blocks {
        self.xz
    }

    fn packed_size(&self, old_block: usize) -> u64 {
        self.xz.blocks[old_block].record.unpadded_size
    }

    /// Readers of an xz give up at its first damaged block, so every block has to be sound.
    fn prepare_copy(
        &self,
        new: &PlannedBlock<Layout>,
        old_block: usize,
        cores: &Cores,
    ) -> Result<ReadyBlock<BlockSummary>> {
        let proved = Prefix::whole(self.job, old_block)?.prove(self.job);
        match proved.and_then(|()| self.job.old.decoded.check_known_damage(&self.xz.range(old_block))) {
            Ok(()) => Ok(ReadyBlock::Old(old_block)),
            // The cache may still have the right bytes. If not, reading them finds the files that are hit.
            Err(error) if error.is_damage() => {
                log::warn!("a block is damaged ({error}), so it is encoded anew if it can be read");
                let graph = self.graph_for(self.xz.inherited_method(old_block).as_ref())?;
                self.encode(new, &graph, cores).map(ReadyBlock::Encoded)
            }
            Err(error) => Err(error),
        }
    }

    fn splice<'s>(
        &'s self,
        new: &'s PlannedBlock<Layout>,
        wanted: &Graph,
        mut splicer: Splicer<'s>,
    ) -> Result<EncodedBlock<BlockSummary>> {
        let graph = splicer.old_block.graph.clone();
        let ([Coder::Lzma2(lzma)], [Coder::Lzma2(search)], [packed]) =
            (graph.coders(), wanted.coders(), &splicer.old_block.packed[..])
        else {
            return Err(Error::unsupported("its coders have changed"));
        };
        let old =
            OldStream { framing: Framing::Lzma2, lzma: *lzma, packed: self.xz.source.stream(packed.clone()) };
        for part in &new.content.parts {
            match part {
                Part::Old(kept) => splicer.keep(kept)?,
                _ => splicer.insert(part.len(), move || Box::new(read_parts(self.job, [part]))),
            }
        }
        splicer.require_proof();
        let sums = self.carrier.sums_of(&new.content)?;
        let digest = self.spliced_digest(&new.content, &sums, &splicer)?;
        let of_chunk =
            |sum: &ChunkSum| NewCheck { range: sum.range.clone(), digest: Digest::Crc32(sum.crc32) };
        let of_block = digest.clone().map(|digest| NewCheck { range: 0..new.size, digest });
        let checks: Vec<_> = of_block.into_iter().chain(sums.iter().map(of_chunk)).collect();

        let mut packed = PackedStream::new(self.job);
        packed.proved_len = splicer.run(&old, search, &checks, Destination::Stream(&mut packed))?;
        let summary = BlockSummary { check: digest.map(digest_bytes).unwrap_or_default(), sums };
        Ok(EncodedBlock { graph, packed: vec![packed], summary, proven: true })
    }

    fn encode(
        &self,
        new: &PlannedBlock<Layout>,
        graph: &Graph,
        cores: &Cores,
    ) -> Result<EncodedBlock<BlockSummary>> {
        let content = Metered(read_parts(self.job, &new.content.parts), self.job.progress);
        let mut input = Tee(HashingReader::new(content, self.xz.check), Summer::default());
        let mut packed = vec![PackedStream::new(self.job)];
        PackedStream::encode(
            graph,
            &mut input,
            &mut packed,
            EncodeContext { size: new.size, cores, keys: &Keyring::default() },
        )?;
        let summary = BlockSummary { check: input.0.check(), sums: input.1.finish() };
        Ok(EncodedBlock { graph: graph.clone(), packed, summary, proven: false })
    }

    fn write_archive(&self, output: &mut Output<'_>, cores: &Cores) -> Result<()> {
        if !self.job.recompress {
            self.job.recheck_proofs(&(0..self.xz.source.len()))?;
        }
        let (mut writer, mut scan) = (StreamWriter::default(), CarriedScan::default());
        write_blocks(self, cores, |new, ready| match ready {
            ReadyBlock::Old(block) => {
                let old = &self.xz.blocks[block];
                scan.add_block(self.carrier.sums_of(&new.content)?, true);
                writer.begin_stream(old.check, output)?;
                writer.records.push(old.record);
                output.proven(|output| output.copy(old.extent()))
            }
            ReadyBlock::Encoded(EncodedBlock { graph, packed, summary, proven }) => {
                let sizes = (packed.iter().map(PackedStream::len).sum(), new.size);
                scan.add_block(summary.sums, proven);
                writer.begin_stream(self.xz.check, output)?;
                writer.block(&graph, sizes, &summary.check, output, |output| {
                    packed.into_iter().try_for_each(|data| data.drain_into(output, proven))
                })
            }
        })?;
        if self.blocks.is_empty() {
            writer.begin_stream(self.xz.check, output)?;
        }
        writer.end(output)?;
        output.carried.scan = self.carrier.complete(scan, self.blocks.iter().map(|new| &new.content))?;
        output.copy(self.job.kept(self.xz.trailer()))
    }
}

impl XzPlan<'_> {
    /// The check of a spliced block that holds `layout`, whose chunks have `sums`.
    ///
    /// A CRC follows from the old block's. Any other kind takes reading all bytes, which runs the old check.
    fn spliced_digest(
        &self,
        layout: &Layout,
        sums: &[ChunkSum],
        splicer: &Splicer<'_>,
    ) -> Result<Option<Digest>> {
        let (old, wanted) = (splicer.old_block.digest.as_ref(), self.xz.check.digest(&[0; 32]));
        let crc = old.and_then(CrcKind::of).filter(|(kind, _)| Some(kind.digest(0)) == wanted);
        let Some((kind, value)) = crc else {
            let mut input = HashingReader::new(read_parts(self.job, &layout.parts), self.xz.check);
            if old.is_some() || wanted.is_some() {
                io::copy(&mut input, &mut io::sink())?;
            }
            return Ok(input.hasher.map(|hasher| hasher.digest()));
        };
        if !sums.is_empty() && combined(kind, self.carrier.old_sums(&splicer.addresses)) == value {
            return Ok(Some(kind.digest(combined(kind, sums))));
        }
        let piece = |part: &Part| match part {
            Part::Old(kept) => SplicePiece::Keep(kept.clone()),
            _ => SplicePiece::New(part.len()),
        };
        let pieces: Vec<_> = layout.parts.iter().map(piece).collect();
        let old = OldCrc { kind, value, addresses: splicer.addresses.clone() };
        let read = |index: usize, _| read_parts(self.job, [&layout.parts[index]]);
        Ok(Some(kind.digest(old.edited(&self.job.old.decoded, &pieces, read)?)))
    }
}

/// Computes a block's check from what is read through it.
struct HashingReader<R> {
    reader: R,
    hasher: Option<Hasher>,
}

impl<R> HashingReader<R> {
    fn new(reader: R, check: CheckType) -> Self {
        Self { reader, hasher: check.digest(&[0; 32]).map(|kind| kind.hasher()) }
    }

    /// The Check field for what has been read so far.
    fn check(&self) -> Vec<u8> {
        self.hasher.as_ref().map(|hasher| digest_bytes(hasher.digest())).unwrap_or_default()
    }
}

impl<R: Read> Read for HashingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&buffer[..count]);
        }
        Ok(count)
    }
}
