//! The LZMA and LZMA2 encoder.
//!
//! A match finder (`trees` or `chains`) lists the matches at each position, and a parser (`optimal`
//! or `greedy`) picks symbols from them. Trees are searched a batch ahead of the parser, on a spare
//! core when there is one. Neither that nor the sizes of writes changes the output.

mod chains;
mod greedy;
mod heads;
mod matches;
mod noise;
mod optimal;
mod pass;
mod paths;
mod search;
mod stretches;
mod tariff;
#[cfg(test)]
mod tests;
mod trees;

use std::io::{self, Write};

pub use search::Search;

use super::Lzma;
use super::symbols::window::Window;
use super::symbols::writer::{CHUNK_PACKED, Framing, Writer};
use crate::base::bytes::at_most;
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::codec::{Output, Sink};

/// So many bytes are gathered before they are searched.
const ROUND: u64 = 2 << 20;

/// `size` is about how many bytes will come.
pub fn new<'a>(framing: Framing, lzma: &Lzma, output: Output<'a>, size: u64, cores: &Cores) -> Output<'a> {
    let lzma = Lzma { dictionary: lzma.useful_dictionary(size), ..*lzma };
    let reach = lzma.dictionary.max(CHUNK_PACKED as u32);
    Box::new(Encoder {
        window: Window::with_capacity(size.min(u64::from(reach) * 3 / 2 + 2 * ROUND) as usize),
        reach,
        search: Search::new(&lzma, 0, cores),
        writer: Writer::new(framing, &lzma),
        end_marker: lzma.end_marker,
        output,
    })
}

struct Encoder<'a> {
    /// It ends with the bytes that are gathered for the next round.
    window: Window,
    reach: u32,
    search: Search,
    writer: Writer,
    end_marker: bool,
    output: Output<'a>,
}

impl Write for Encoder<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let room = ROUND - self.window.end() % ROUND;
        let taken = at_most(data.len(), room);
        self.window.bytes.extend_from_slice(&data[..taken]);
        if taken as u64 == room {
            self.search.encode(&self.window, self.window.end(), false, &mut self.writer)?;
            self.output.write_all(&self.writer.take_packed())?;
            self.window.slide(self.search.position(), self.reach);
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Encoder<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        self.search.encode(&self.window, self.window.end(), true, &mut self.writer)?;
        self.writer.finish(&self.window, self.end_marker);
        self.output.write_all(&self.writer.take_packed())?;
        self.output.finish()
    }
}
