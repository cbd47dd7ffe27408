//! Carries out a plan: the blocks, and the headers, indexes and footers around them.

use std::io::{self, Read, Write};

use super::plan::XzPlan;
use super::records::{CheckType, IndexRecord, digest_bytes, encode_block_header, encode_index};
use crate::base::error::{Error, Result};
use crate::base::parallel::Cores;
use crate::base::progress::Metered;
use crate::cache::Blocks;
use crate::codec::cipher::Keyring;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::splice::Framing;
use crate::codec::{Coder, EncodeContext};
use crate::format::planner::{
    BlockPlan, EncodedBlock, PlannedBlock, ReadyBlock, SpliceCoders, Splicer, write_blocks,
};
use crate::format::stream::layout::read_parts;
use crate::format::stream::{Layout, Part};
use crate::format::{Job, Output, Scratch};
use crate::graph::{Graph, Hasher};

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
    /// The block's Check field (3.4).
    type Summary = Vec<u8>;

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

    fn splice(
        &self,
        new: &PlannedBlock<Layout>,
        wanted: &Graph,
        mut splicer: Splicer<'_>,
    ) -> Result<EncodedBlock<Vec<u8>>> {
        let graph = splicer.old_block.graph.clone();
        let ([Coder::Lzma2(old)], [Coder::Lzma2(search)], [packed]) =
            (graph.coders(), wanted.coders(), &splicer.old_block.packed[..])
        else {
            return Err(Error::unsupported("its coders have changed"));
        };
        let coders = SpliceCoders { framing: Framing::Lzma2, old: *old, search: *search };
        let packed = Box::new(self.xz.source.stream(packed.clone()));
        let parts = &new.content.parts;
        for part in parts {
            match part {
                Part::Old(kept) => splicer.keep(kept),
                _ => splicer.insert(part.len()),
            }
        }
        let mut inserted = read_parts(self.job, parts.iter().filter(|part| !matches!(part, Part::Old(_))));
        let mut scratch = self.job.scratch();
        let mut check = ComparingWriter { expected: self.read(&new.content), buffer: Vec::new() };
        splicer.run(coders, packed, &mut inserted, &mut scratch, &mut check)?;
        if check.expected.read(&mut [0])? != 0 {
            return Err(mismatch());
        }
        Ok(EncodedBlock { graph, packed: vec![scratch], summary: check.expected.check(), proven: true })
    }

    fn encode(
        &self,
        new: &PlannedBlock<Layout>,
        graph: &Graph,
        cores: &Cores,
    ) -> Result<EncodedBlock<Vec<u8>>> {
        let mut input = self.read(&new.content);
        let mut packed = vec![self.job.scratch()];
        graph.encode(
            &mut input,
            &mut packed,
            EncodeContext { size: new.size, cores, keys: &Keyring::default() },
        )?;
        Ok(EncodedBlock { graph: graph.clone(), packed, summary: input.check(), proven: false })
    }

    fn write_archive(&self, output: &mut Output<'_>, cores: &Cores) -> Result<()> {
        let mut writer = StreamWriter::default();
        write_blocks(self, cores, |new, ready| match ready {
            ReadyBlock::Old(block) => {
                let old = &self.xz.blocks[block];
                writer.begin_stream(old.check, output)?;
                writer.records.push(old.record);
                output.copy(old.extent())
            }
            ReadyBlock::Encoded(EncodedBlock { graph, packed, summary: check, proven }) => {
                let sizes = (packed.iter().map(Scratch::len).sum(), new.size);
                let write =
                    |output: &mut Output<'_>| packed.into_iter().try_for_each(|data| data.drain_into(output));
                writer.begin_stream(self.xz.check, output)?;
                writer.block(&graph, sizes, &check, output, |output| {
                    if proven { output.proven(write) } else { write(output) }
                })
            }
        })?;
        if self.blocks.is_empty() {
            writer.begin_stream(self.xz.check, output)?;
        }
        writer.end(output)?;
        output.copy(self.job.kept(self.xz.trailer()))
    }
}

impl XzPlan<'_> {
    /// Reads a new block's bytes, computing its check and advancing the progress.
    fn read<'a>(&'a self, layout: &'a Layout) -> HashingReader<impl Read + Send + 'a> {
        HashingReader::new(Metered(read_parts(self.job, &layout.parts), self.job.progress), self.xz.check)
    }
}

fn mismatch() -> Error {
    Error::damaged("it does not decode to what it should")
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

/// Compares what is written to it with what `expected` reads, and fails at the first difference.
struct ComparingWriter<R> {
    expected: R,
    buffer: Vec<u8>,
}

impl<R: Read> Write for ComparingWriter<R> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.buffer.resize(data.len(), 0);
        self.expected.read_exact(&mut self.buffer)?;
        if self.buffer == data { Ok(data.len()) } else { Err(mismatch().into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
