//! Carries out a plan: the blocks, made on all cores, and the framing around them.

use std::io::{self, Read, Write};

use super::plan::{Making, NewBlock, XzPlan};
use super::records::{CheckKind, IndexRecord, digest_bytes, encode_block_header, encode_index};
use crate::base::error::{Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::parallel::Cores;
use crate::base::progress::Metered;
use crate::cache::Blocks;
use crate::codec::cipher::Keyring;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::splice::{Framing, Piece, Splice};
use crate::codec::{Coder, Encoding};
use crate::format::stream::Part;
use crate::format::stream::layout::read_parts;
use crate::format::{Output, Scratch};
use crate::graph::{Graph, Hasher};

/// How many finished blocks may wait for a slower one before them.
const LEAD: usize = 32;

/// An xz file for a few bytes.
pub fn small(mut content: &[u8]) -> Result<Vec<u8>> {
    let (mut file, mut framer) = (Vec::new(), Framer::default());
    framer.enter(CheckKind::CRC64, &mut file)?;
    if !content.is_empty() {
        let (graph, mut packed, size) =
            (Graph::single(Coder::Lzma2(Lzma::default())), [Vec::new()], content.len() as u64);
        let mut input = Hashing::new(&mut content, CheckKind::CRC64);
        graph.encode(
            &mut input,
            &mut packed,
            Encoding { size, cores: &Cores::new(1), keys: &Keyring::default() },
        )?;
        framer.block(&graph, (packed[0].len() as u64, size), &input.check(), &mut file, |file| {
            Ok(file.write_all(&packed[0])?)
        })?;
    }
    framer.end(&mut file).map(|()| file)
}

/// Writes streams. A stream has one kind of check, so a copied block with another begins a new one.
#[derive(Default)]
struct Framer {
    check: Option<CheckKind>,
    records: Vec<IndexRecord>,
}

impl Framer {
    fn enter(&mut self, check: CheckKind, output: &mut impl Write) -> Result<()> {
        if self.check != Some(check) {
            self.end(output)?;
            output.write_all(&check.stream_header())?;
            self.check = Some(check);
        }
        Ok(())
    }

    /// `sizes` are the packed and the decoded one; `data` writes the packed bytes.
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
        self.records.push(IndexRecord { unpadded: (header.len() + check.len()) as u64 + packed, decoded });
        Ok(())
    }

    fn end(&mut self, output: &mut impl Write) -> Result<()> {
        let Some(check) = self.check.take() else { return Ok(()) };
        let index = encode_index(&std::mem::take(&mut self.records));
        output.write_all(&index)?;
        Ok(output.write_all(&check.stream_footer(index.len() as u64))?)
    }
}

struct Made {
    graph: Graph,
    packed: Scratch,
    check: Vec<u8>,
    proven: bool,
}

impl XzPlan<'_> {
    pub(super) fn write_streams(&self, output: &mut Output<'_>) -> Result<()> {
        let cores = self.job.method.cores_for(self.blocks.iter().filter_map(|block| {
            let (graph, old_size) = match &block.making {
                Making::Copy { .. } => return None,
                Making::Splice { block, graph } => (graph, self.xz.blocks[*block].record.decoded),
                Making::Encode { graph } => (graph, 0),
            };
            Some((block.layout.len, graph.encoder_memory(block.layout.len.max(old_size))))
        }));
        let mut framer = Framer::default();
        let write = |new: &NewBlock, made: Option<Made>| match (made, &new.making) {
            (Some(Made { graph, packed, check, proven }), _) => {
                framer.enter(self.xz.check, output)?;
                framer.block(&graph, (packed.len(), new.layout.len), &check, output, |output| {
                    if proven {
                        output.proven(|output| packed.drain_into(output))
                    } else {
                        packed.drain_into(output)
                    }
                })
            }
            (None, Making::Copy { block }) => {
                let old = &self.xz.blocks[*block];
                framer.enter(old.check, output)?;
                framer.records.push(old.record);
                output.copy(old.extent())
            }
            (None, _) => Err(Error::os(libc::EIO)),
        };
        cores.map_in_order(&self.blocks, LEAD, |new| self.make(new, &cores), write)?;
        if self.blocks.is_empty() {
            framer.enter(self.xz.check, output)?;
        }
        framer.end(output)?;
        output.copy(self.xz.trailer())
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
        let (mut input, mut packed) = (self.read(new), [self.job.scratch()]);
        graph.encode(
            &mut input,
            &mut packed,
            Encoding { size: new.layout.len, cores, keys: &Keyring::default() },
        )?;
        let [packed] = packed;
        Ok(Some(Made { graph: graph.clone(), packed, check: input.check(), proven: false }))
    }

    fn read<'a>(&'a self, new: &'a NewBlock) -> Hashing<impl Read + Send + 'a> {
        Hashing::new(Metered(read_parts(self.job, &new.layout.parts), self.job.progress), self.xz.check)
    }

    fn splice(&self, id: usize, wanted: &Graph, new: &NewBlock, cores: &Cores) -> Result<Made> {
        let (block, addresses) = (self.xz.block(id)?, self.xz.range(id));
        let ([Coder::Lzma2(old)], [Coder::Lzma2(search)], [packed]) =
            (block.graph.coders(), wanted.coders(), &block.packed[..])
        else {
            return Err(Error::unsupported("its coders have changed"));
        };
        let piece = |part: &Part| match part {
            Part::Old(kept) => Piece::Keep(kept.start - addresses.start..kept.end - addresses.start),
            _ => Piece::New(part.len()),
        };
        let pieces: Vec<Piece> = new.layout.parts.iter().map(piece).collect();
        let splice = Splice {
            framing: Framing::Lzma2,
            old: *old,
            old_size: addresses.end - addresses.start,
            pieces: &pieces,
            search: *search,
            cores,
        };
        check_decoder_memory(block.decoder_memory(), self.job.memory_limit)?;
        let mut fresh =
            read_parts(self.job, new.layout.parts.iter().filter(|part| !matches!(part, Part::Old(_))));
        let (mut scratch, mut check) =
            (self.job.scratch(), Comparing { expected: self.read(new), buffer: Vec::new() });
        splice.run(Box::new(self.xz.source.stream(packed.clone())), &mut fresh, &mut scratch, &mut check)?;
        if check.expected.read(&mut [0])? != 0 {
            return Err(mismatch());
        }
        Ok(Made { graph: block.graph.clone(), packed: scratch, check: check.expected.check(), proven: true })
    }
}

fn mismatch() -> Error {
    Error::damaged("it does not decode to what it should")
}

/// Computes a block's check from what is read through it.
struct Hashing<R> {
    reader: R,
    hasher: Option<Hasher>,
}

impl<R> Hashing<R> {
    fn new(reader: R, check: CheckKind) -> Self {
        Self { reader, hasher: check.digest(&[0; 32]).map(|kind| kind.hasher()) }
    }

    fn check(&self) -> Vec<u8> {
        self.hasher.as_ref().map(|hasher| digest_bytes(hasher.digest())).unwrap_or_default()
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.hasher.iter_mut().for_each(|hasher| hasher.update(&buffer[..count]));
        Ok(count)
    }
}

/// Fails as soon as what is written to it is not what `expected` reads.
struct Comparing<R> {
    expected: R,
    buffer: Vec<u8>,
}

impl<R: Read> Write for Comparing<R> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.buffer.resize(data.len(), 0);
        self.expected.read_exact(&mut self.buffer)?;
        if self.buffer == data { Ok(data.len()) } else { Err(mismatch().into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
