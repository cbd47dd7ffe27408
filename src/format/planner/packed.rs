//! A packed stream that waits for its turn in the archive.

use std::io::{self, Write};
use std::ops::Range;

use crc32fast::Hasher;

use crate::base::bytes::at_most;
use crate::base::error::Result;
use crate::format::{Job, Output, Scratch};

/// New bytes, and between them ranges of the old archive. Those are only noted, for [`Output::copy`].
pub struct PackedStream {
    written: Scratch,
    /// The CRC of `written`.
    crc: Hasher,
    /// The ranges of the old archive's file, each with how many written bytes come before it.
    copies: Vec<(u64, Range<u64>)>,
}

impl PackedStream {
    pub fn new(job: &Job<'_>) -> Self {
        Self { written: job.scratch(), crc: Hasher::new(), copies: Vec::new() }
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
