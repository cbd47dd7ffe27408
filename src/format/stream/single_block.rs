//! Wrappers that make the whole file one block: every compressor but xz, and none at all.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::layout::{Layout, Part, read_parts};
use super::{Compressor, bgzf, zstd};
use crate::base::error::{Error, Result};
use crate::base::progress::Metered;
use crate::cache::{Blocks, Check, Decoded, UNKNOWN_END};
use crate::codec::bzip2::Bzip2;
use crate::codec::cipher::Keyring;
use crate::codec::deflate::gzip;
use crate::codec::{self, Coder, EncodeContext, sink};
use crate::format::{Action, Job, Output, Plan, Step};
use crate::graph::{Block, Graph};
use crate::method::InheritedMethod;
use crate::source::Source;

/// A file that is one block.
pub struct SingleBlock {
    source: Source,
    compressor: Option<&'static Compressor>,
    /// Its decoded size, if that was known before it was opened.
    size: Option<u64>,
}

/// The first member's header, if this is a gzip file, and its bytes.
pub fn gzip_header(source: &Source) -> Option<(gzip::Header, Vec<u8>)> {
    let parse = |len: usize| {
        let bytes = source.bytes_up_to(0, len as u64).ok()?;
        gzip::Header::parse(&bytes).ok().map(|header| (bytes[..header.len].to_vec(), header))
    };
    parse(4096).or_else(|| parse(gzip::Header::MAX_LEN)).map(|(bytes, header)| (header, bytes))
}

impl SingleBlock {
    /// Describes `source`. `size` is the decoded one, if an index has told it.
    pub fn new(source: Source, compressor: Option<&'static Compressor>, size: Option<u64>) -> Self {
        Self { source, compressor, size }
    }

    /// The coder that reads the file, with default parameters.
    fn coder(&self) -> Coder {
        self.compressor.map_or(Coder::Copy, |compressor| (compressor.coder)())
    }

    /// Fails if what follows the last member is one more, with a byte of its magic changed.
    pub fn check_trailer(&self, decoded: &Decoded) -> Result<()> {
        let (Some(trailer), Some(&Compressor { magic: magic @ [_, ..], .. })) =
            (decoded.restarts(0)?.trailer(), self.compressor)
        else {
            return Ok(());
        };
        let start = self.source.bytes_up_to(trailer, magic.len() as u64)?;
        if start.iter().zip(magic).filter(|(has, expected)| has == expected).count() + 1 >= magic.len() {
            return Err(Error::damaged(format!("the member at byte {trailer} is damaged")));
        }
        Ok(())
    }

    /// The bytes behind the last member.
    pub fn trailer(&self, decoded: &Decoded) -> Result<Range<u64>> {
        let end = self.source.len();
        Ok(decoded.restarts(0)?.trailer().map_or(end, |start| start.min(end))..end)
    }

    /// The file's coder, with bzip2's block size from its header. `size` is the decoded one.
    pub fn inherited_method(&self, size: u64) -> Option<InheritedMethod> {
        let coder = match (self.coder(), &self.source.bytes_up_to(3, 1).ok()?[..]) {
            (Coder::Bzip2(bzip2), [digit @ b'1'..=b'9']) => {
                Coder::Bzip2(Bzip2 { block: digit - b'0', ..bzip2 })
            }
            (coder, _) => coder,
        };
        Some(InheritedMethod { graph: Graph::single(coder), size })
    }
}

impl Blocks for SingleBlock {
    fn count(&self) -> usize {
        1
    }

    fn range(&self, _: usize) -> Range<u64> {
        0..self.size.unwrap_or(UNKNOWN_END)
    }

    fn block(&self, _: usize) -> Result<Block> {
        let (graph, packed) = (Graph::single(self.coder()), 0..self.source.len());
        Ok(Block {
            graph,
            source: self.source.clone(),
            packed: vec![packed],
            sizes: self.size.into_iter().collect(),
            digest: None,
        })
    }

    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}

/// How to write a new file that is one block: copy the old one if nothing has changed, or else encode all
/// of it. With no compressor, each unchanged range is copied.
pub struct SingleBlockPlan<'a> {
    single_block: &'a SingleBlock,
    job: &'a Job<'a>,
    layout: Layout,
    /// The coder of the new file. `None` if the old file will do as it is.
    coder: Option<Coder>,
}

impl<'a> SingleBlockPlan<'a> {
    pub fn new(
        single_block: &'a SingleBlock,
        old_size: u64,
        job: &'a Job<'a>,
        layout: Layout,
    ) -> Result<Self> {
        let coder = job.method.graph_for_new(None)?.compressor().cloned().unwrap_or(Coder::Copy);
        let coder = (job.recompress || !layout.is_just(0..old_size)).then_some(coder);
        Ok(Self { single_block, job, layout, coder })
    }

    /// Encodes the whole layout, framed as the old file was, and copies the old trailer behind it.
    fn encode(&self, coder: &Coder, output: &mut Output<'_>) -> Result<()> {
        let (job, size) = (self.job, self.layout.len);
        let encoding = EncodeContext {
            size,
            cores: &job.method.cores(coder.encoder_memory(size)),
            keys: &Keyring::default(),
        };
        coder.check_encoder_memory(encoding)?;
        let (source, level) = (&self.single_block.source, job.method.options.level);
        let trailer = self.trailer()?;
        let mut input = io::BufReader::with_capacity(
            256 << 10,
            Metered(read_parts(job, &self.layout.parts), job.progress),
        );
        match (coder, self.gzip_header()) {
            (Coder::Gzip(deflate), Some((header, _))) if bgzf::is_bgzf(source)? => {
                bgzf::encode(deflate, &header, &mut input, output, encoding)?;
            }
            (Coder::Gzip(deflate), Some((header, _))) => {
                let header = gzip::for_new_data(header, level);
                encode_all(&mut input, gzip::encoder(deflate, &header, sink(&mut *output), encoding)?)?;
            }
            (Coder::Zstd { level: wanted }, _) => {
                let framing = zstd::Framing::read(source, trailer.start)?;
                framing.encode(*wanted, level.is_none(), &mut input, output, encoding)?;
            }
            _ => encode_all(&mut input, coder.encoder(vec![sink(&mut *output)], encoding)?)?,
        }
        output.copy(job.kept(trailer))
    }

    /// The positions of the bytes behind the old file's last member.
    fn trailer(&self) -> Result<Range<u64>> {
        self.single_block.trailer(&self.job.repack_as.unwrap_or(self.job.old).decoded)
    }

    /// Whether the old addresses are positions in the old file, so that they can be copied from it.
    fn has_plain_source(&self) -> bool {
        self.job.old.kind.compressor.is_none()
    }

    /// Whether this is an export whose data comes from another kind of archive.
    fn is_new(&self) -> bool {
        self.job.is_export && self.job.items.iter().all(|item| item.origin.is_none())
    }

    /// A gzip's first header, with the single file's time if it has one, and the old header's length.
    fn gzip_header(&self) -> Option<(Vec<u8>, u64)> {
        let (header, bytes) = gzip_header(&self.single_block.source)?;
        let follows_file =
            (header.mtime.is_some() || self.is_new()) && self.job.old.kind.capabilities().single_file;
        let modified =
            if follows_file { self.job.items.first().and_then(|item| item.metadata.modified) } else { None };
        // Zero says that there is no time, which is truer than the old one.
        let seconds = modified.map(|time| u32::try_from(time.seconds()).unwrap_or(0));
        Some((gzip::with_time(bytes, seconds), header.len as u64))
    }
}

/// Feeds all of `input` to `encoder`, and finishes it.
fn encode_all(input: &mut impl Read, mut encoder: codec::Output<'_>) -> Result<()> {
    io::copy(input, &mut encoder)?;
    encoder.finish()
}

impl Plan for SingleBlockPlan<'_> {
    fn steps(&self) -> Vec<Step> {
        let encode = |coder: &Coder, bytes: u64, reason: &str| Step {
            action: Action::Encode,
            method: coder.to_string(),
            reason: reason.into(),
            blocks: 1,
            bytes,
        };
        match &self.coder {
            None => vec![Step::copy(1, self.single_block.source.len())],
            Some(Coder::Copy) if self.has_plain_source() => {
                let old =
                    self.layout.parts.iter().filter(|part| matches!(part, Part::Old(_))).map(Part::len).sum();
                vec![Step::copy(1, old), encode(&Coder::Copy, self.layout.len - old, "new data")]
            }
            Some(coder) if self.job.recompress => vec![encode(coder, self.layout.len, "recompress is set")],
            Some(coder) => {
                vec![encode(coder, self.layout.len, "it is one stream, and only LZMA can be spliced")]
            }
        }
    }

    fn write(&self, output: &mut Output<'_>) -> Result<()> {
        match &self.coder {
            None => {
                let (header, replaced) = self.gzip_header().unwrap_or_default();
                output.write_all(&header)?;
                let end =
                    if self.job.is_export { self.trailer()?.start } else { self.single_block.source.len() };
                output.copy(replaced..end)
            }
            Some(Coder::Copy) => {
                for part in &self.layout.parts {
                    if let Part::Old(range) = part
                        && self.has_plain_source()
                    {
                        output.copy(range.clone())?;
                    } else {
                        io::copy(&mut Metered(read_parts(self.job, [part]), self.job.progress), output)?;
                    }
                }
                Ok(())
            }
            Some(coder) => self.encode(coder, output),
        }
    }
}
