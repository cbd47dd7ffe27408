//! The LZMA and LZMA2 encoder.
//!
//! Input gathers in a window, and is encoded a round ([`ROUND_LEN`]) at a time, in batches of positions:
//!
//! 1. [`hash_tables`] give each position the latest earlier one that starts alike.
//! 2. A match finder ([`binary_tree`] or [`hash_chain`]) follows that lead, and lists the
//!    [`mod@matches`]. [`long_match`] and [`incompressible`] spare the trees work that would find
//!    nothing new.
//! 3. A parser ([`optimal`] or [`lazy`]) picks symbols from the lists.
//! 4. A [`SymbolWriter`] range-codes them.
//!
//! [`search`] drives these steps, and runs the trees ahead of the parser on a spare core when there is one.
//! Rounds and batches start at fixed positions, so neither threads nor the sizes of writes change the
//! output.

mod binary_tree;
mod hash_chain;
mod hash_tables;
mod incompressible;
mod lazy;
mod long_match;
mod matches;
mod optimal;
mod parse_graph;
mod parser_io;
mod price_tables;
mod search;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

pub use search::Search;

use super::Lzma;
use super::chunk::MAX_CHUNK_PACKED;
use super::symbols::resets::{RESET_SPACING, ResetSchedule};
use super::symbols::window::Window;
use super::symbols::writer::{Framing, SymbolWriter};
use crate::base::bytes::at_most;
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::codec::{Output, Sink};

/// So many bytes are gathered before they are searched.
const ROUND_LEN: u64 = 2 << 20;

/// Opens an encoder that writes to `output`. `size` is about how many bytes will come.
pub fn new<'a>(framing: Framing, lzma: &Lzma, output: Output<'a>, size: u64, cores: &Cores) -> Output<'a> {
    let lzma = Lzma { dictionary: lzma.useful_dictionary(size), ..*lzma };
    let keep = lzma.dictionary.max(MAX_CHUNK_PACKED as u32);
    Box::new(Encoder {
        window: Window::with_capacity(size.min(u64::from(keep) * 3 / 2 + 2 * ROUND_LEN) as usize),
        keep,
        search: Search::new(&lzma, 0, cores),
        writer: SymbolWriter::new(framing, &lzma, ResetSchedule::new(RESET_SPACING, size)),
        end_marker: lzma.end_marker,
        output,
    })
}

/// Gathers input, and encodes it round by round.
struct Encoder<'a> {
    /// The dictionary, followed by the bytes that are gathered for the next round.
    window: Window,
    /// How far back the window must go: a dictionary, or a chunk that may yet be stored.
    keep: u32,
    search: Search,
    writer: SymbolWriter,
    end_marker: bool,
    output: Output<'a>,
}

impl Write for Encoder<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let room = ROUND_LEN - self.window.end() % ROUND_LEN;
        let taken = at_most(data.len(), room);
        self.window.bytes.extend_from_slice(&data[..taken]);
        if taken as u64 == room {
            self.search.encode(&self.window, self.window.end(), false, &mut self.writer)?;
            self.output.write_all(&self.writer.take_packed())?;
            self.window.slide(self.search.position(), self.keep);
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
