//! Moves the old symbols across the edits, and puts the new bytes between them.
//!
//! A match survives if its source is kept in one piece and is still within the dictionary.
//! Otherwise it is an orphan, and its bytes are matched again like new ones.

use std::io::Read;
use std::ops::Range;

use super::plan::{Plan, Span};
use super::reader::{Batch, Body};
use super::target::Target;
use crate::base::bytes::at_most;
use crate::base::error::{About, Error, Result};
use crate::codec::lzma::symbols::model::Symbol;

/// Literals beside an orphan are matched again with it, up to this many: a new match may cover them.
const LOOSE_LITERALS: u32 = 32;

/// Builds the new stream in `target`, and hands its packed bytes to `emit` as they come.
pub fn splice(
    plan: &Plan,
    mut batches: impl Iterator<Item = Result<Batch>>,
    fresh: &mut dyn Read,
    target: Target,
    emit: &mut dyn FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    let mut mover = Mover { plan, target, moved: Vec::new(), emit };
    let mut current: Option<Cursor> = None;
    let mut written = 0;
    for span in &plan.spans {
        mover.insert(fresh, span.new_start - written)?;
        let mut position = span.old.start;
        while position < span.old.end {
            match &mut current {
                Some(cursor) if position < cursor.batch.range.end => {
                    let end = span.old.end.min(cursor.batch.range.end);
                    mover.keep(span, cursor, position..end)?;
                    position = end;
                }
                _ => {
                    let batch = batches.next().ok_or_else(|| Error::os(libc::EIO))??;
                    current = Some(Cursor { index: 0, position: batch.range.start, batch });
                }
            }
        }
        written = span.new_end();
    }
    mover.insert(fresh, plan.new_size - written)?;
    let had_end_marker = matches!(batches.next(), Some(Ok(Batch { body: Body::EndMarker, .. })));
    mover.target.finish(had_end_marker)?;
    mover.flush()
}

/// A batch, and its first symbol that later spans may need. So many edits still take one pass.
struct Cursor {
    batch: Batch,
    index: usize,
    position: u64,
}

struct Mover<'a> {
    plan: &'a Plan,
    target: Target,
    /// Symbols on their way to the target.
    moved: Vec<Symbol>,
    emit: &'a mut dyn FnMut(Vec<u8>) -> Result<()>,
}

impl Mover<'_> {
    fn flush(&mut self) -> Result<()> {
        let packed = self.target.take_packed();
        if packed.is_empty() { Ok(()) } else { (self.emit)(packed) }
    }

    fn insert(&mut self, fresh: &mut dyn Read, mut count: u64) -> Result<()> {
        let mut buffer = vec![0; at_most(256 << 10, count)];
        while count > 0 {
            buffer.truncate(at_most(buffer.len(), count));
            fresh.read_exact(&mut buffer).about("the bytes to insert")?;
            self.target.append(&buffer);
            self.target.unmatched(buffer.len() as u64)?;
            self.flush()?;
            count -= buffer.len() as u64;
        }
        Ok(())
    }

    /// Carries over `range`, which lies in both the span and the cursor's batch.
    fn keep(&mut self, span: &Span, cursor: &mut Cursor, range: Range<u64>) -> Result<()> {
        let Cursor { batch, index, position } = cursor;
        if batch.resets_dictionary && range.start == batch.range.start {
            self.target.reset_dictionary()?;
        }
        let within = (range.start - batch.range.start) as usize..(range.end - batch.range.start) as usize;
        self.target.append(batch.plain.get(within).unwrap_or_default());
        match &mut batch.body {
            Body::Copied { packed, model } => self.target.copy(packed, range.end - range.start, model.take()),
            Body::EndMarker => {}
            Body::Stored => self.target.store(range.end - range.start)?,
            Body::Symbols { symbols, lzma } => {
                self.target.use_model(lzma)?;
                let is_clear_of_edits = range.start - span.old.start >= self.target.dictionary().into();
                if range == batch.range && is_clear_of_edits {
                    self.target.matched(symbols)?;
                } else {
                    self.move_symbols(span, symbols, (index, position), range)?;
                }
            }
        }
        self.flush()
    }

    fn move_symbols(
        &mut self,
        span: &Span,
        symbols: &[Symbol],
        (index, position): (&mut usize, &mut u64),
        range: Range<u64>,
    ) -> Result<()> {
        while *position < range.end {
            let symbol = symbols[*index];
            let end = *position + u64::from(symbol.length);
            let kept = range.start.max(*position)..range.end.min(end);
            if !kept.is_empty() {
                self.move_symbol(span, kept, symbol)?;
            }
            if end > range.end {
                break;
            }
            (*index, *position) = (*index + 1, end);
        }
        self.pass_on()
    }

    fn move_symbol(&mut self, span: &Span, kept: Range<u64>, symbol: Symbol) -> Result<()> {
        let length = (kept.end - kept.start) as u32;
        let source = kept.start - u64::from(symbol.distance);
        let distance = if source >= span.old.start {
            Some(symbol.distance)
        } else {
            let source = self.plan.locate(source..source + u64::from(length));
            let distance = source.and_then(|source| u32::try_from(span.moved(kept.start) - source).ok());
            distance.filter(|&distance| distance <= self.target.dictionary())
        };
        let Some(distance) = distance else {
            let before = self.moved.pop_if(|symbol| is_loose(*symbol)).map_or(0, |symbol| symbol.length);
            self.pass_on()?;
            return self.target.unmatched((before + length).into());
        };
        let symbol = Symbol { length, distance, ..symbol };
        if self.moved.is_empty() && self.target.has_unmatched() && is_loose(symbol) {
            return self.target.unmatched(length.into());
        }
        self.moved.push(symbol);
        Ok(())
    }

    fn pass_on(&mut self) -> Result<()> {
        if !self.moved.is_empty() {
            self.target.matched(&self.moved)?;
            self.moved.clear();
        }
        Ok(())
    }
}

fn is_loose(symbol: Symbol) -> bool {
    symbol.length == 1 || symbol.is_literals() && symbol.length <= LOOSE_LITERALS
}
