//! A packed stream that waits for its turn in the archive.

use std::io::{self, Read, Write};
use std::ops::Range;

use crc32fast::Hasher;

use crate::base::bytes::{Tee, at_most};
use crate::base::error::Result;
use crate::codec::lzma::{Sample, Sampler};
use crate::codec::{Coder, EncodeContext};
use crate::format::{Job, Output, Scratch};
use crate::graph::Graph;

/// New bytes, and between them ranges of the old archive. Those are only noted, for [`Output::copy`].
pub struct PackedStream {
    written: Scratch,
    /// The CRC of `written`.
    crc: Hasher,
    /// The ranges of the old archive's file, each with how many written bytes come before it.
    copies: Vec<(u64, Range<u64>)>,
    /// Checkpoints of what is written, for the new archive's index.
    pub(super) samples: Vec<Sample>,
    /// How many of its first bytes count as proved once the new archive is verified. `None` if all do.
    pub proved_len: Option<u64>,
}

impl PackedStream {
    pub fn new(job: &Job<'_>) -> Self {
        Self {
            written: job.scratch(),
            crc: Hasher::new(),
            copies: Vec::new(),
            samples: Vec::new(),
            proved_len: None,
        }
    }

    /// [`Graph::encode`], which also takes checkpoints of a long LZMA2 stream.
    pub fn encode(
        graph: &Graph,
        input: &mut dyn Read,
        stored: &mut [Self],
        encoding: EncodeContext<'_>,
    ) -> Result<Vec<u64>> {
        let ([Coder::Lzma2(lzma)], [stream]) = (graph.coders(), &mut *stored) else {
            return graph.encode(input, stored, encoding);
        };
        let sampler = Sampler::of_encoder(lzma, encoding);
        let sizes = graph.encode(
            &mut Tee(input, sampler.plain()),
            &mut [Tee(&mut *stream, sampler.packed())],
            encoding,
        )?;
        stream.samples = sampler.finish();
        Ok(sizes)
    }

    pub fn len(&self) -> u64 {
        self.written.len() + self.copies.iter().map(|(_, range)| range.end - range.start).sum::<u64>()
    }

    /// Its CRC, unless part of it is copied.
    pub fn crc(&self) -> Option<u32> {
        self.copies.is_empty().then(|| self.crc.clone().finalize())
    }

    /// Appends a range of the old archive's file.
    pub(super) fn copy(&mut self, old: Range<u64>) {
        self.copies.push((self.written.len(), old));
    }

    /// Appends it to the archive. For `proven`, see [`Output::proven`].
    pub fn drain_into(self, output: &mut Output<'_>, proven: bool) -> Result<()> {
        let start = output.position();
        output.carried.unproved.extend(self.proved_len.map(|len| start + len..start + self.len()));
        output.carried.samples.add(start, self.samples);
        let drain = |output: &mut Output<'_>| {
            let mut interleaver = Interleaver { output, copies: &self.copies, written: 0 };
            self.written.drain_into(&mut interleaver)?;
            interleaver.copy_due()
        };
        if proven { output.proven(drain) } else { drain(output) }
    }
}

impl Write for PackedStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.written.write(data).inspect(|&count| self.crc.update(&data[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Passes written bytes on, and makes the copies where they belong among them.
struct Interleaver<'a, 'o> {
    output: &'a mut Output<'o>,
    /// The copies that are still to be made.
    copies: &'a [(u64, Range<u64>)],
    written: u64,
}

impl Interleaver<'_, '_> {
    /// Makes the copies that come before the next written byte.
    fn copy_due(&mut self) -> Result<()> {
        while let [(at, old), later @ ..] = self.copies
            && *at == self.written
        {
            self.output.copy(old.clone())?;
            self.copies = later;
        }
        Ok(())
    }
}

impl Write for Interleaver<'_, '_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.copy_due()?;
        let len = self.copies.first().map_or(data.len(), |(at, _)| at_most(data.len(), at - self.written));
        self.output.write(&data[..len]).inspect(|&count| self.written += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
