//! Splices one block: copies the stretches that no edit reaches, and codes the others again, side by side.
//! `docs/splicing.md` has the method.
//!
//! A stretch that does not start at a dictionary reset needs the window in front of it. That is read through the
//! cache, which may have it already, or else decodes it from the nearest restart point.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::MAX_WAITING_BLOCKS;
use super::check::{NewCheck, Reference, StretchCheck};
use super::overhang::Overhang;
use super::packed::PackedStream;
use super::proof::{Prefix, proved_len};
use crate::base::bytes::{ByteCount, Chain, Tee};
use crate::base::error::{Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::memory::try_reserve;
use crate::base::parallel::Cores;
use crate::base::text::counted;
use crate::cache::{Blocks, CHUNK_SIZE};
use crate::codec::lzma::lzma2::END_OF_STREAM;
use crate::codec::lzma::splice::{Framing, RESET_SPACING, Splice, SplicePiece, Stretch, divide};
use crate::codec::lzma::{Lzma, Sample, Sampler};
use crate::format::{Job, Scratch};
use crate::graph::Block;
use crate::source::PackedReader;

/// The LZMA or LZMA2 stream of an old block.
pub struct OldStream {
    pub framing: Framing,
    /// Its properties, which the new one keeps.
    pub lzma: Lzma,
    pub packed: PackedReader,
}

impl OldStream {
    /// The packed bytes of `stretch`.
    pub(super) fn packed(&self, stretch: &Stretch) -> PackedReader {
        let start = self.packed.range.start;
        self.packed.source.stream(start + stretch.packed.start..start + stretch.packed.end)
    }
}

/// Where a spliced stream goes.
pub enum Destination<'a> {
    /// Into the archive as it is. The old stream must lie in the old archive's file as it is, too.
    Stream(&'a mut PackedStream),
    /// To a writer that has to see every byte, such as a cipher. What waits on disk on the way is encrypted.
    Bytes(&'a mut dyn Write),
}

impl Destination<'_> {
    pub fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Stream(stream) => *stream,
            Self::Bytes(writer) => *writer,
        }
    }

    fn add_samples(&mut self, samples: Vec<Sample>) {
        if let Self::Stream(stream) = self {
            stream.samples.extend(samples);
        }
    }
}

/// New bytes in a block.
struct Insertion<'a> {
    /// Their offset in the new block.
    offset: u64,
    open: Box<dyn Fn() -> Box<dyn Read + Send + 'a> + Sync + 'a>,
}

/// What recoding a stretch leaves besides its packed bytes. It is empty for a stretch that is copied.
struct Recoded {
    /// How many packed bytes it has written.
    len: u64,
    samples: Vec<Sample>,
}

/// Collects the edits to one old block, from front to back, and then splices them in.
pub struct Splicer<'a> {
    pub old_block: Block,
    /// The old block's index.
    block: usize,
    /// The old block's addresses.
    pub addresses: Range<u64>,
    pub cores: &'a Cores,
    /// How many stretches there is memory for at once.
    share: usize,
    job: &'a Job<'a>,
    pieces: Vec<SplicePiece>,
    insertions: Vec<Insertion<'a>>,
    /// The length of `pieces`.
    size: u64,
    /// How many of the new block's first bytes have to be proved.
    needed: u64,
}

impl<'a> Splicer<'a> {
    pub fn new(
        job: &'a Job<'a>,
        old: &dyn Blocks,
        block: usize,
        cores: &'a Cores,
        share: usize,
    ) -> Result<Self> {
        let (old_block, addresses) = (old.block(block)?, old.range(block));
        check_decoder_memory(old_block.decoder_memory(), job.memory_limit)?;
        Ok(Self {
            old_block,
            block,
            addresses,
            cores,
            share,
            job,
            pieces: Vec::new(),
            insertions: Vec::new(),
            size: 0,
            needed: 0,
        })
    }

    /// Appends old bytes, given by their addresses. They must be of this block, and behind those kept so far.
    pub fn keep(&mut self, addresses: &Range<u64>) -> Result<()> {
        let start = addresses.start.checked_sub(self.addresses.start);
        let start = start.ok_or_else(|| Error::unsupported("it takes bytes of another block"))?;
        let kept = start..addresses.end - self.addresses.start;
        self.size += kept.end - kept.start;
        match self.pieces.last_mut() {
            Some(SplicePiece::Keep(last)) if last.end == kept.start => last.end = kept.end,
            _ => self.pieces.push(SplicePiece::Keep(kept)),
        }
        Ok(())
    }

    /// Appends the `len` new bytes that `open` reads.
    pub fn insert(&mut self, len: u64, open: impl Fn() -> Box<dyn Read + Send + 'a> + Sync + 'a) {
        self.insertions.push(Insertion { offset: self.size, open: Box::new(open) });
        self.pieces.push(SplicePiece::New(len));
        self.size += len;
    }

    /// Asks that other programs can get through all that has been appended so far, as it holds what the user wrote.
    pub fn require_proof(&mut self) {
        self.needed = self.size;
    }

    /// How many bytes [`Self::run`] would decode only to prove them.
    pub fn cost_of_proof(&self, old: &OldStream) -> Result<u64> {
        let prefix = Prefix::of_splice(self.job, self.block, old, &self.stretches(old)?, self.needed)?;
        Ok(prefix.map_or(0, |prefix| prefix.cost(self.job)))
    }

    fn stretches(&self, old: &OldStream) -> Result<Vec<Stretch>> {
        divide(old.framing, &old.lzma, &old.packed, self.addresses.end - self.addresses.start, &self.pieces)
    }

    /// Writes the new stream. `search` has the parameters with which new bytes are searched for matches.
    ///
    /// What is coded again is decoded by an independent decoder, and must fit `checks`; see [`StretchCheck`].
    /// What is copied must not be known to be damaged, and is proved as far as [`Self::require_proof`] asks. The
    /// caller has rechecked the old block's proofs.
    ///
    /// Returns the new stream's [`PackedStream::proved_len`].
    pub fn run(
        &self,
        old: &OldStream,
        search: &Lzma,
        checks: &[NewCheck],
        mut output: Destination<'_>,
    ) -> Result<Option<u64>> {
        let stretches = self.stretches(old)?;
        if let Some(prefix) = Prefix::of_splice(self.job, self.block, old, &stretches, self.needed)? {
            prefix.prove(self.job)?;
        }
        let new_lens = self.write_stretches(old, search, checks, &stretches, &mut output)?;
        if old.framing == Framing::Lzma2 {
            output.writer().write_all(&[END_OF_STREAM])?;
        }
        for piece in &self.pieces {
            if let SplicePiece::Keep(kept) = piece {
                self.job.old.decoded.check_known_damage(&self.addresses_of(kept))?;
            }
        }
        let edited: Vec<_> = stretches.iter().filter(|stretch| stretch.edits.is_some()).collect();
        let recoded: u64 = edited.iter().map(|stretch| stretch.new.end - stretch.new.start).sum();
        let places = counted(edited.len() as u64, "place");
        log::info!("a splice recodes {recoded} bytes in {places}, and copies {}", self.size - recoded);
        Ok(proved_len(self.job, &self.old_block, &stretches, &new_lens))
    }

    /// Recodes or copies each of `stretches`. Returns the packed length that each has in the new stream.
    fn write_stretches(
        &self,
        old: &OldStream,
        search: &Lzma,
        checks: &[NewCheck],
        stretches: &[Stretch],
        output: &mut Destination<'_>,
    ) -> Result<Vec<u64>> {
        let takes_samples = old.framing == Framing::Lzma2 && matches!(output, Destination::Stream(_));
        let recode = |stretch: &Stretch, output: &mut dyn Write| -> Result<Recoded> {
            let sampler = match stretch.edits {
                Some(_) if takes_samples => Sampler::new(&old.lzma, stretch.new.clone(), self.size),
                _ => Sampler::default(),
            };
            let overhang = Overhang::of(stretch, stretches, checks, old);
            let mut len = ByteCount::default();
            self.recode(old, search, (stretch, overhang), checks, &sampler, &mut Tee(output, &mut len))?;
            Ok(Recoded { len: len.0, samples: sampler.finish() })
        };
        let mut new_lens = Vec::new();
        let mut finish = |stretch: &Stretch, recoded: Recoded, output: &mut Destination<'_>| {
            output.add_samples(recoded.samples);
            new_lens.push(recoded.len + self.copy_if_intact(old, stretch, output)?);
            Ok(())
        };
        let edited = stretches.iter().filter(|stretch| stretch.edits.is_some()).count();
        if edited.min(self.share) > 1 {
            let is_secret = self.job.encrypts_scratch || matches!(output, Destination::Bytes(_));
            let work = |stretch: &Stretch| {
                let mut scratch = Scratch::new(self.job.directory.clone(), is_secret);
                recode(stretch, &mut scratch).map(|recoded| (scratch, recoded))
            };
            let write = |stretch: &Stretch, (scratch, recoded): (Scratch, Recoded)| {
                scratch.drain_into(&mut output.writer())?;
                finish(stretch, recoded, output)
            };
            self.cores.at_most(self.share).map_in_order(stretches, MAX_WAITING_BLOCKS, work, write)?;
        } else {
            for stretch in stretches {
                let recoded = recode(stretch, output.writer())?;
                finish(stretch, recoded, output)?;
            }
        }
        Ok(new_lens)
    }

    /// The addresses of these offsets in the old block.
    fn addresses_of(&self, offsets: &Range<u64>) -> Range<u64> {
        self.addresses.start + offsets.start..self.addresses.start + offsets.end
    }

    /// Copies `stretch`, unless an edit reaches it. Returns how many packed bytes it has copied.
    fn copy_if_intact(
        &self,
        old: &OldStream,
        stretch: &Stretch,
        output: &mut Destination<'_>,
    ) -> Result<u64> {
        if stretch.edits.is_some() {
            return Ok(0);
        }
        let (mut packed, mut done) = (old.packed(stretch), stretch.new.end - stretch.new.start);
        match output {
            Destination::Stream(stream) => {
                // The packed bytes count when they are copied.
                done = done.saturating_sub(packed.len());
                stream.copy(packed.range);
            }
            Destination::Bytes(writer) => {
                io::copy(&mut io::BufReader::with_capacity(CHUNK_SIZE as usize, &mut packed), writer)?;
                if packed.len() > 0 {
                    return Err(Error::truncated("the archive is cut short"));
                }
            }
        }
        self.job.progress.advance(done);
        Ok(stretch.packed.end - stretch.packed.start)
    }

    /// Codes `stretch` again if it has edits, and checks the result, which `sampler` follows too.
    fn recode(
        &self,
        old: &OldStream,
        search: &Lzma,
        (stretch, overhang): (&Stretch, Overhang<'_>),
        checks: &[NewCheck],
        sampler: &Sampler,
        output: &mut dyn Write,
    ) -> Result<()> {
        let Some(edits) = &stretch.edits else { return Ok(()) };
        if stretch.new.is_empty() && old.framing == Framing::Lzma2 {
            return Ok(());
        }
        let splice = Splice {
            framing: old.framing,
            old: old.lzma,
            window: &self.read_window(self.addresses_of(&edits.window))?,
            old_size: stretch.old.end - edits.window.start,
            pieces: &edits.pieces,
            search: *search,
            reset_spacing: RESET_SPACING,
            cores: self.cores,
        };
        let before = |offset: u64| self.insertions.partition_point(|insertion| insertion.offset < offset);
        let insertions = &self.insertions[before(stretch.new.start)..before(stretch.new.end)];
        let inserted = || Chain::new(insertions.iter().map(|insertion| (insertion.open)()));
        let packed = || Box::new(old.packed(stretch));

        let beyond = SplicePiece::Keep(splice.old_size..splice.old_size + overhang.len);
        let pieces = [&edits.pieces[..], &[beyond]].concat();
        let reference = Reference::new(&pieces, splice.old_decoder(packed())?, inserted());
        let checked = stretch.new.start..stretch.new.end + overhang.len;
        let mut check = StretchCheck::new(checked, checks, reference, self.job.progress);
        splice.run(
            packed(),
            &mut inserted(),
            &mut Tee(output, sampler.packed()),
            &mut Tee(&mut check, sampler.plain()),
        )?;
        overhang.decode(old, &mut check)?;
        check.finish()
    }

    /// Reads the old bytes at `addresses`.
    fn read_window(&self, addresses: Range<u64>) -> Result<Vec<u8>> {
        let mut window = Vec::new();
        try_reserve("the window of a splice", &mut window, (addresses.end - addresses.start) as usize)?;
        self.job.old.decoded.read(addresses, &mut window)?;
        Ok(window)
    }
}
