//! Edits an LZMA or LZMA2 stream without searching it for matches again.
//!
//! Nearly all the time of compression goes to finding matches, and an edited stream already holds most of
//! its own. So the old stream is decoded to symbols, their distances are adjusted for the edits, and they
//! are range-coded again. Only new bytes and *orphans*, the matches that lost their source, are searched.
//! `docs/splicing.md` gives the rules and the limits.
//!
//! An LZMA2 stream is first divided into [`stretch`]es, and those that no edit reaches are copied. Each of the
//! others is one [`Splice`], as is all of an LZMA stream. Its three stages run side by side, with bounded queues
//! between them:
//!
//! 1. [`reader`] decodes the old stream to batches of symbols.
//! 2. [`remap`] carries them across the edits of the [`edit_map`], into a [`new_stream`]. That finds
//!    symbols for unmatched bytes, with [`run_parser`] or the encoder, and range-codes everything.
//! 3. [`check`] decodes the result.
//!
//! # Invariants
//!
//! - Kept ranges stay in their order, so one pass over the old stream serves any number of edits.
//! - A match is kept only if its whole source is kept, contiguous, and within the new dictionary.
//! - Symbols hold no bytes and hold real distances. Literals, the `state` and the reps are coded from the
//!   new stream alone, so nothing of a removed range reaches it.
//! - A packed LZMA2 chunk is copied only if the decoder reaches it with the same window and probabilities.
//! - Every byte that a [`Splice`] writes is also decoded, by a decoder that shares no code with the splicer.

mod check;
mod edit_map;
mod new_stream;
mod reader;
mod remap;
mod request;
mod run_parser;
mod sparse_index;
mod stretch;
#[cfg(test)]
mod tests;

use std::io::{Cursor, Read, Write};
use std::sync::mpsc::sync_channel;
use std::thread;

use super::chunk::{END_OF_STREAM, stored_chunks};
pub use super::symbols::resets::RESET_SPACING;
pub use super::symbols::writer::Framing;
use crate::base::error::{Error, Result};
use crate::base::memory::check_available;
use crate::codec::Input;
use check::Checker;
use edit_map::EditMap;
pub use edit_map::SplicePiece;
use new_stream::NewStream;
use reader::SymbolReader;
pub use request::Splice;
use sparse_index::SparseIndex;
pub use stretch::{Stretch, divide};

/// How many batches a stage may be ahead of the next.
const QUEUE_LEN: usize = 8;

impl Splice<'_> {
    /// The memory of the new window, the parser's index and the decoders. A search is checked when it starts.
    fn memory(&self, new_size: u64) -> u64 {
        let window = self.window_memory(new_size);
        // The check's decoder, the one that gives it the bytes to expect, and the reader's.
        let decoders = self.old.decoder_memory(new_size) + 2 * self.old.decoder_memory(self.old_size);
        2 * self.start() + window + SparseIndex::memory(self.old.useful_dictionary(new_size)) + decoders
    }

    /// Decodes the old stream, from the start of the window on, with a decoder that is not the splicer's.
    pub fn old_decoder(&self, packed: Input) -> Result<Input> {
        match self.framing {
            Framing::Lzma => super::decoder(&self.old, packed, self.old_size),
            Framing::Lzma2 => {
                let stream =
                    Cursor::new(stored_chunks(self.window)).chain(packed).chain(&[END_OF_STREAM][..]);
                super::lzma2::decoder(&self.old, Box::new(stream), self.old_size)
            }
        }
    }

    /// Writes the new stream to `output`, from the old one and the bytes of the `New` pieces. LZMA2 is left
    /// without its end byte.
    ///
    /// `check` is given all that an independent decoder makes of it, behind the window. The caller must
    /// compare that with its checksums: nothing else shows that the old stream held the right
    /// bytes. An error from `check` stops the splice.
    pub fn run(
        &self,
        packed: Input,
        new_bytes: &mut (dyn Read + Send),
        output: &mut dyn Write,
        check: &mut (dyn Write + Send),
    ) -> Result<()> {
        let edits = &EditMap::new(self.pieces, self.old_size)?;
        check_available("splicing an LZMA stream", self.memory(edits.new_size))?;
        let reader = SymbolReader::new(self, edits, packed)?;
        let new_stream = NewStream::new(self, edits.new_size);
        let mut checker = Checker::new(self, edits.new_size, check)?;
        if self.cores.count() == 1 {
            remap::splice(edits, reader, new_bytes, new_stream, &mut |packed| {
                output.write_all(&packed)?;
                checker.feed(&packed)
            })?;
            return checker.feed(&[]);
        }
        self.run_on_threads(edits, reader, new_bytes, new_stream, checker, output)
    }

    /// Runs the reader and the checker on threads of their own, and the remapper on this one.
    ///
    /// A stage holds a core only while it works, and lends it out while it waits on a queue. A stage that
    /// stops drops its ends of the queues, which stops the others.
    fn run_on_threads(
        &self,
        edits: &EditMap,
        mut reader: SymbolReader<'_>,
        new_bytes: &mut (dyn Read + Send),
        new_stream: NewStream,
        mut checker: Checker<'_>,
        output: &mut dyn Write,
    ) -> Result<()> {
        let (cores, stopped) = (self.cores, || Error::os(libc::EPIPE));
        let (to_remapper, batches) = sync_channel(QUEUE_LEN);
        let (to_checker, unchecked) = sync_channel::<Vec<u8>>(QUEUE_LEN);
        let read = move || {
            while let Some(batch) = cores.run(|| reader.next().transpose()).transpose() {
                let failed = batch.is_err();
                if to_remapper.send(batch).is_err() || failed {
                    break;
                }
            }
        };
        let check = move || unchecked.into_iter().try_for_each(|packed| cores.run(|| checker.feed(&packed)));
        let remap_symbols = move || {
            let batches = std::iter::from_fn(move || cores.lend(|| batches.recv().ok()));
            let send = |packed| cores.lend(|| to_checker.send(packed)).map_err(|_| stopped());
            remap::splice(edits, batches, new_bytes, new_stream, &mut |packed| {
                output.write_all(&packed)?;
                send(packed)
            })?;
            send(Vec::new())
        };
        cores.lend(|| {
            thread::scope(|scope| {
                thread::Builder::new().name("splice-read".into()).spawn_scoped(scope, read)?;
                let checking =
                    thread::Builder::new().name("splice-check".into()).spawn_scoped(scope, check)?;
                let remapped = cores.run(remap_symbols);
                checking.join().unwrap_or_else(|_| Err(stopped())).and(remapped)
            })
        })
    }
}
