//! The new stream as it is built: its window, its writer, and symbols for bytes that have none.
//!
//! Bytes are appended first, and then accounted for in order, as matched or unmatched. Unmatched
//! bytes gather in a run. Its length decides who finds symbols for it: the encoder parses best, but
//! has to read the bytes before the run first, which pays only for a long one.

use super::index::Index;
use super::parse::Parser;
use super::{Framing, Splice};
use crate::base::error::Result;
use crate::base::memory::check_available;
use crate::base::parallel::Cores;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::encoder::Search;
use crate::codec::lzma::symbols::model::{Model, Symbol};
use crate::codec::lzma::symbols::window::Window;
use crate::codec::lzma::symbols::writer::{CHUNK_PACKED, Writer};

/// Runs from this length on go to the encoder.
pub const LONG_RUN: u64 = 64 << 10;

/// The encoder is primed with up to this many bytes for each byte of the run.
pub const PRIMING: u64 = 4;

pub struct Target {
    window: Window,
    /// What the window may grow to.
    window_memory: u64,
    writer: Writer,
    dictionary: u32,
    lzma: Lzma,
    parser: Parser,
    /// The end of the run of unmatched bytes, which starts at the writer's position.
    run_end: Option<u64>,
    /// The search of a run that is too long to wait for.
    search: Option<Search>,
    cores: Cores,
}

impl Target {
    pub fn new(splice: &Splice<'_>, new_size: u64) -> Self {
        let dictionary = splice.old.useful_dictionary(new_size);
        let first = if splice.framing == Framing::Lzma { splice.old } else { splice.old.for_liblzma() };
        Self {
            window: Window::default(),
            window_memory: splice.window_memory(new_size),
            writer: Writer::new(splice.framing, &first),
            dictionary,
            lzma: Lzma { dictionary: splice.search.useful_dictionary(dictionary.into()), ..splice.search },
            parser: Parser::new(dictionary),
            run_end: None,
            search: None,
            cores: splice.cores.clone(),
        }
    }

    pub fn dictionary(&self) -> u32 {
        self.dictionary
    }

    pub fn has_unmatched(&self) -> bool {
        self.run_end.is_some()
    }

    pub fn take_packed(&mut self) -> Vec<u8> {
        self.writer.take_packed()
    }

    pub fn append(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let oldest = self.search.as_ref().map_or(self.writer.position, Search::position);
            self.window.slide(oldest, self.dictionary.max(CHUNK_PACKED as u32));
            self.window.bytes.extend_from_slice(bytes);
        }
    }

    pub fn matched(&mut self, symbols: &[Symbol]) -> Result<()> {
        self.end_run()?;
        self.writer.encode(&self.window, symbols);
        Ok(())
    }

    pub fn unmatched(&mut self, count: u64) -> Result<()> {
        let end = self.run_end.unwrap_or(self.writer.position) + count;
        self.run_end = Some(end);
        let start = self.search.as_ref().map_or(self.writer.position, Search::position);
        // From this length on, the run gets all the priming there is, however it goes on.
        let enough = if self.search.is_some() { 0 } else { u64::from(self.lzma.dictionary) / PRIMING };
        if end - start < enough.max(LONG_RUN) { Ok(()) } else { self.search_to(end, false) }
    }

    pub fn store(&mut self, count: u64) -> Result<()> {
        self.end_run()?;
        self.writer.store(&self.window, count);
        Ok(())
    }

    pub fn copy(&mut self, packed: &[u8], count: u64, model: Option<Box<Model>>) {
        self.writer.copy(packed, count, model);
    }

    /// Follows the old stream's lc, lp and pb, for which its symbols were chosen.
    pub fn use_model(&mut self, lzma: &Lzma) -> Result<()> {
        if lzma.model() != self.writer.model.lzma.model() {
            self.end_run()?;
            self.writer.reset_model(&self.window, *lzma);
        }
        Ok(())
    }

    pub fn reset_dictionary(&mut self) -> Result<()> {
        self.end_run()?;
        self.writer.reset_dictionary(&mut self.window);
        self.parser.reset();
        Ok(())
    }

    /// The stream gets an end marker if the old one had one, or the search parameters ask for it.
    pub fn finish(&mut self, had_end_marker: bool) -> Result<()> {
        self.end_run()?;
        self.writer.finish(&self.window, had_end_marker || self.lzma.end_marker);
        Ok(())
    }

    fn end_run(&mut self) -> Result<()> {
        let Some(end) = self.run_end.take() else { return Ok(()) };
        let run = self.writer.position..end;
        let length = run.end - run.start;
        if self.search.is_some()
            || length >= LONG_RUN && !self.parser.repeats_from_afar(&self.window, run, PRIMING * length)
        {
            return self.search_to(end, true);
        }
        self.parser.encode(&self.window, end, &mut self.writer);
        Ok(())
    }

    /// Gives the encoder the run up to `end`, which may be the `last` of it.
    fn search_to(&mut self, end: u64, last: bool) -> Result<()> {
        let mut search = self.search.take().map_or_else(|| self.start_search(end, last), Ok)?;
        search.encode(&self.window, end, last, &mut self.writer)?;
        self.search = (!last).then_some(search);
        Ok(())
    }

    fn start_search(&self, end: u64, last: bool) -> Result<Search> {
        let start = self.writer.position;
        let primed = (PRIMING * (end - start)).min(self.lzma.dictionary.into()).min(start);
        let dictionary = self.lzma.useful_dictionary(if last { primed + (end - start) } else { u64::MAX });
        let lzma = Lzma { dictionary, ..self.lzma };
        let growth = self.window_memory.saturating_sub(self.window.bytes.capacity() as u64)
            + Index::memory(self.dictionary);
        check_available("the encoder of a splice", lzma.encoder_memory(dictionary.into()) + growth)?;
        Ok(Search::new(&lzma, start - primed, &self.cores))
    }
}
