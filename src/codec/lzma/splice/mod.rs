//! Edits an LZMA or LZMA2 stream without searching it for matches again.
//!
//! Three stages run side by side: the `reader` decodes the old stream to symbols, the `mover`
//! carries them across the edits and has them coded again, and `check` decodes the result.
//! Queues between them are bounded. `docs/splicing.md` describes the method.

mod check;
mod decode;
mod index;
mod mover;
mod parse;
mod plan;
mod reader;
mod target;
#[cfg(test)]
mod tests;

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::mpsc::sync_channel;
use std::thread;

use super::Lzma;
pub use super::symbols::writer::Framing;
use crate::base::error::{Error, Result};
use crate::base::memory::check_available;
use crate::base::parallel::Cores;
use crate::codec::Input;
use check::Checker;
use index::Index;
use plan::Plan;
use reader::Reader;
use target::Target;

/// How many batches a stage may be ahead of the next.
const QUEUE: usize = 8;

/// The new stream's bytes, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    /// A range of the old decoded stream. These are ascending and disjoint.
    Keep(Range<u64>),
    /// This many new bytes.
    New(u64),
}

impl Piece {
    fn len(&self) -> u64 {
        match self {
            Self::Keep(range) => range.end.saturating_sub(range.start),
            Self::New(count) => *count,
        }
    }
}

pub struct Splice<'a> {
    pub framing: Framing,
    /// The old stream's properties. The new one keeps its dictionary size and, for LZMA, lc, lp and pb.
    /// Whether it has an end marker is read from the stream, and kept too.
    pub old: Lzma,
    pub old_size: u64,
    pub pieces: &'a [Piece],
    /// How long runs of new or orphaned bytes are searched, and whether to add an end marker.
    pub search: Lzma,
    /// The stages take turns on them. With only one, no thread is started.
    pub cores: &'a Cores,
}

impl Splice<'_> {
    /// What the window of a stream of `size` bytes may grow to.
    ///
    /// It slides at one and a half dictionaries, and its capacity doubles.
    fn window_memory(&self, size: u64) -> u64 {
        2 * size.min(u64::from(self.old.dictionary) * 3 / 2)
    }

    /// The memory of both windows, the parser's index and the check. A search is checked when it starts.
    fn memory(&self, new_size: u64) -> u64 {
        let windows = self.window_memory(self.old_size) + self.window_memory(new_size);
        // The check's decoder, and the one that gives it the bytes to expect.
        let decoders = self.old.decoder_memory(new_size) + self.old.decoder_memory(self.old_size);
        windows + Index::memory(self.old.useful_dictionary(new_size)) + decoders
    }

    /// Writes the new stream to `output`, from the old one and the bytes of the `New` pieces.
    ///
    /// `check` is given all that an independent decoder makes of the new stream. The caller must
    /// compare that with its checksums: nothing else shows that the old stream held the right
    /// bytes. An error from `check` stops the splice.
    pub fn run(
        &self,
        packed: Input,
        fresh: &mut (dyn Read + Send),
        output: &mut dyn Write,
        check: &mut (dyn Write + Send),
    ) -> Result<()> {
        let plan = &Plan::new(self.pieces, self.old_size)?;
        check_available("splicing an LZMA stream", self.memory(plan.new_size))?;
        let mut reader = Reader::new(self, plan, packed);
        let target = Target::new(self, plan.new_size);
        let mut checker = Checker::new(self, plan.new_size, check)?;
        if self.cores.count() == 1 {
            mover::splice(plan, reader, fresh, target, &mut |packed| {
                output.write_all(&packed)?;
                checker.feed(&packed)
            })?;
            return checker.feed(&[]);
        }
        // A stage that stops drops its ends of the queues, which stops the others.
        let (cores, stopped) = (self.cores, || Error::os(libc::EPIPE));
        let (to_mover, batches) = sync_channel(QUEUE);
        let (to_checker, unchecked) = sync_channel::<Vec<u8>>(QUEUE);
        let read = move || {
            while let Some(batch) = cores.run(|| reader.next().transpose()).transpose() {
                let failed = batch.is_err();
                if to_mover.send(batch).is_err() || failed {
                    break;
                }
            }
        };
        let check = move || unchecked.into_iter().try_for_each(|packed| cores.run(|| checker.feed(&packed)));
        let move_symbols = move || {
            let batches = std::iter::from_fn(move || cores.lend(|| batches.recv().ok()));
            let send = |packed| cores.lend(|| to_checker.send(packed)).map_err(|_| stopped());
            mover::splice(plan, batches, fresh, target, &mut |packed| {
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
                let moved = cores.run(move_symbols);
                checking.join().unwrap_or_else(|_| Err(stopped())).and(moved)
            })
        })
    }
}
