//! The new stream as it is built: its window, its writer, and symbols for bytes that have none.
//!
//! Bytes are appended first, and then accounted for in order, as symbols or as unmatched. Unmatched
//! bytes gather in a *run*. Its length decides who finds symbols for it. The encoder parses best, but must
//! first be *primed*: its match finder has to take in the bytes before the run. That pays only for a long
//! run, so a short one goes to the [`RunParser`].

use super::reader::IntactChunk;
use super::request::Splice;
use super::run_parser::RunParser;
use super::sparse_index::SparseIndex;
use crate::base::error::Result;
use crate::base::memory::check_available;
use crate::base::parallel::Cores;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::chunk::MAX_CHUNK_PACKED;
use crate::codec::lzma::encoder::Search;
use crate::codec::lzma::symbols::model::Symbol;
use crate::codec::lzma::symbols::resets::ResetSchedule;
use crate::codec::lzma::symbols::window::Window;
use crate::codec::lzma::symbols::writer::{Framing, SymbolWriter};

/// Runs from this length on go to the encoder.
pub const MIN_LONG_RUN: u64 = 64 << 10;

/// The encoder is primed with up to this many bytes for each byte of the run.
pub const PRIMING_RATIO: u64 = 4;

/// The stream that a splice writes.
pub struct NewStream {
    framing: Framing,
    window: Window,
    /// What the window may grow to.
    window_memory: u64,
    writer: SymbolWriter,
    /// The greatest distance in the new stream.
    dictionary: u32,
    /// The encoder's settings for long runs.
    lzma: Lzma,
    parser: RunParser,
    /// The end of the run of unmatched bytes, which starts at the writer's position.
    run_end: Option<u64>,
    /// The encoder at work on the open run, once that has grown too long to wait for its end.
    search: Option<Search>,
    /// Whether every chunk since the window, or since the dictionary was reset, has been copied.
    is_copying: bool,
    cores: Cores,
}

impl NewStream {
    pub fn new(splice: &Splice<'_>, new_size: u64) -> Self {
        let dictionary = splice.old.useful_dictionary(new_size);
        let initial = if splice.framing == Framing::Lzma { splice.old } else { splice.search.for_liblzma() };
        let resets = ResetSchedule::new(splice.reset_spacing, new_size - splice.start());
        let (mut window, mut writer) =
            (Window::default(), SymbolWriter::new(splice.framing, &initial, resets));
        window.bytes.extend_from_slice(splice.window);
        writer.position = splice.start();
        Self {
            framing: splice.framing,
            window,
            window_memory: splice.window_memory(new_size),
            writer,
            dictionary,
            lzma: Lzma { dictionary: splice.search.useful_dictionary(dictionary.into()), ..splice.search },
            parser: RunParser::new(dictionary),
            run_end: None,
            search: None,
            is_copying: true,
            cores: splice.cores.clone(),
        }
    }

    pub fn dictionary(&self) -> u32 {
        self.dictionary
    }

    /// The position of the first byte that is not coded yet.
    pub fn position(&self) -> u64 {
        self.writer.position
    }

    /// Whether a run of unmatched bytes is open.
    pub fn has_unmatched(&self) -> bool {
        self.run_end.is_some()
    }

    /// Takes the packed bytes that are final.
    pub fn take_packed(&mut self) -> Vec<u8> {
        self.writer.take_packed()
    }

    /// Adds decoded bytes to the window. The calls that follow say how they are coded.
    pub fn append(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let oldest = self.search.as_ref().map_or(self.writer.position, Search::position);
            self.window.slide(oldest, self.dictionary.max(MAX_CHUNK_PACKED as u32));
            self.window.bytes.extend_from_slice(bytes);
        }
    }

    /// Encodes the next bytes as `symbols`, after closing any open run.
    pub fn push_symbols(&mut self, symbols: &[Symbol]) -> Result<()> {
        self.end_run()?;
        self.writer.encode(&self.window, symbols);
        Ok(())
    }

    /// Adds the next `count` bytes to the run that needs symbols.
    pub fn push_unmatched(&mut self, count: u64) -> Result<()> {
        let end = self.run_end.unwrap_or(self.writer.position) + count;
        self.run_end = Some(end);
        let start = self.search.as_ref().map_or(self.writer.position, Search::position);
        // From this length on, the run gets all the priming there is, however it goes on.
        let min_len = if self.search.is_some() { 0 } else { u64::from(self.lzma.dictionary) / PRIMING_RATIO };
        if end - start < min_len.max(MIN_LONG_RUN) { Ok(()) } else { self.search_to(end, false) }
    }

    /// LZMA2 only: writes the next `count` bytes as stored chunks.
    pub fn store(&mut self, count: u64) -> Result<()> {
        self.end_run()?;
        self.writer.store(&self.window, count);
        Ok(())
    }

    /// LZMA2 only: copies a chunk of `count` bytes, and tells whether it did.
    ///
    /// Copying stops where the old stream lacks a state reset. It had to be decoded that far anyway, and the
    /// next splice need not.
    pub fn try_copy(&mut self, chunk: IntactChunk, count: u64) -> bool {
        self.is_copying = self.is_copying && !self.writer.is_reset_due();
        if self.is_copying {
            self.writer.copy_chunk(&chunk.packed, count, chunk.model);
        }
        self.is_copying
    }

    /// Follows the old stream's lc, lp and pb, for which its symbols were chosen.
    pub fn use_props(&mut self, lzma: &Lzma) -> Result<()> {
        if lzma.props_byte() != self.writer.model.lzma.props_byte() {
            self.end_run()?;
            self.writer.reset_state(&self.window, *lzma);
        }
        Ok(())
    }

    /// LZMA2 only: resets the dictionary, where the old stream did.
    pub fn reset_dictionary(&mut self) -> Result<()> {
        self.end_run()?;
        self.writer.reset_dictionary(&mut self.window);
        self.parser.reset();
        self.is_copying = true;
        Ok(())
    }

    /// Codes what is left. LZMA gets an end marker if the old stream had one, or the encoder's settings ask for
    /// it. LZMA2 gets none, as copied chunks may follow.
    pub fn finish(&mut self, had_end_marker: bool) -> Result<()> {
        self.end_run()?;
        match self.framing {
            Framing::Lzma => self.writer.finish(&self.window, had_end_marker || self.lzma.end_marker),
            Framing::Lzma2 => self.writer.close_chunk(&self.window),
        }
        Ok(())
    }

    /// Encodes the open run, if any. A long one goes to the encoder, unless it copies bytes that priming
    /// would not reach.
    fn end_run(&mut self) -> Result<()> {
        let Some(end) = self.run_end.take() else { return Ok(()) };
        let run = self.writer.position..end;
        let length = run.end - run.start;
        if self.search.is_some()
            || length >= MIN_LONG_RUN
                && !self.parser.is_distant_copy(&self.window, run, PRIMING_RATIO * length)
        {
            return self.search_to(end, true);
        }
        self.parser.encode(&self.window, end, &mut self.writer);
        Ok(())
    }

    /// Gives the encoder the run up to `end`, which may be the `last` of it.
    fn search_to(&mut self, end: u64, last: bool) -> Result<()> {
        let mut search = match self.search.take() {
            Some(search) => search,
            None => self.start_search(end, last)?,
        };
        search.encode(&self.window, end, last, &mut self.writer)?;
        if !last {
            self.search = Some(search);
        }
        Ok(())
    }

    /// Creates the encoder's search for the run up to `end`, primed with the bytes before it, if there is
    /// memory for it.
    fn start_search(&self, end: u64, last: bool) -> Result<Search> {
        let start = self.writer.position;
        let primed = (PRIMING_RATIO * (end - start)).min(self.lzma.dictionary.into()).min(start);
        let dictionary = self.lzma.useful_dictionary(if last { primed + (end - start) } else { u64::MAX });
        let lzma = Lzma { dictionary, ..self.lzma };
        let growth = self.window_memory.saturating_sub(self.window.bytes.capacity() as u64)
            + SparseIndex::memory(self.dictionary);
        check_available("the encoder of a splice", lzma.encoder_memory(dictionary.into()) + growth)?;
        Ok(Search::new(&lzma, start - primed, &self.cores))
    }
}
