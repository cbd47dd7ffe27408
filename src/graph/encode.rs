//! Runs data through a graph's encoders.

use std::cell::Cell;
use std::io::{self, Read, Write};

use super::{Destination, Graph};
use crate::base::bytes::{at_most, fill};
use crate::base::error::{Error, Result};
use crate::codec::{EncodeContext, Output, Sink, sink};

impl Graph {
    /// About how much memory one thread takes to encode `size` bytes.
    pub fn encoder_memory(&self, size: u64) -> u64 {
        self.coders.iter().map(|coder| coder.encoder_memory(size)).sum()
    }

    /// Encodes all of `input` into `stored`, which has a writer for each stored stream.
    ///
    /// Returns how many bytes entered each coder: the `sizes` of the new block.
    pub fn encode(
        &self,
        input: &mut dyn Read,
        stored: &mut [impl Write],
        encoding: EncodeContext<'_>,
    ) -> Result<Vec<u64>> {
        let sizes = vec![Cell::new(0); self.coders.len()];
        let mut stored: Vec<_> = stored.iter_mut().map(|writer| Some(sink(writer))).collect();
        let mut encoder = self.encoder_of(self.root, &mut stored, &sizes, encoding)?;
        let mut buffer = vec![0; at_most(256 << 10, encoding.size.max(4096))];
        loop {
            match fill(input, &mut buffer)? {
                0 => break,
                count => encoder.write_all(&buffer[..count])?,
            }
        }
        encoder.finish()?;
        Ok(sizes.iter().map(Cell::get).collect())
    }

    /// Builds the encoder of `coder` in front of the encoders that it is bound to. It takes the writers
    /// that it needs out of `stored`.
    fn encoder_of<'a>(
        &self,
        coder: usize,
        stored: &mut [Option<Output<'a>>],
        sizes: &'a [Cell<u64>],
        encoding: EncodeContext<'_>,
    ) -> Result<Output<'a>> {
        let outputs = self.destinations(coder).map(|destination| match destination {
            Destination::Coder(next) => self.encoder_of(next, stored, sizes, encoding),
            Destination::Stored(index) => {
                let output = stored.get_mut(index).and_then(Option::take);
                output.ok_or_else(|| Error::usage("a packed stream has nowhere to go"))
            }
        });
        let outputs = outputs.collect::<Result<_>>()?;
        let limit = self.thread_limits.iter().find(|limit| limit.0 == coder);
        let limited = limit.map(|&(_, threads)| encoding.cores.at_most(threads));
        let cores = limited.as_ref().unwrap_or(encoding.cores);
        let encoder = self.coders[coder].encoder(outputs, EncodeContext { cores, ..encoding })?;
        Ok(Box::new(CountingSink { encoder, count: &sizes[coder] }))
    }
}

/// Counts the bytes that enter an encoder.
struct CountingSink<'a> {
    encoder: Output<'a>,
    count: &'a Cell<u64>,
}

impl Write for CountingSink<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        // Filters change data as they pass it on, and cannot take back half of a write.
        self.encoder.write_all(data)?;
        self.count.set(self.count.get() + data.len() as u64);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for CountingSink<'_> {
    fn finish(self: Box<Self>) -> Result<()> {
        self.encoder.finish()
    }
}
