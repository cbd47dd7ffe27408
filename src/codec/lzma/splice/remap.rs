//! Carries the old symbols across the edits, and puts the new bytes between them.
//!
//! A match survives if its source is kept with no edit inside and is still within the dictionary; its
//! distance changes by the bytes added or removed in between. Otherwise it is an *orphan*, and its bytes
//! are matched again like new ones. A symbol that an edit cuts is trimmed to the part that is kept.
//!
//! Once the last edit is a whole dictionary behind, no match can cross it, so batches pass unexamined.

use std::io::Read;
use std::ops::Range;

use super::edit_map::{EditMap, Span};
use super::new_stream::NewStream;
use super::reader::{Body, SymbolBatch};
use crate::base::bytes::at_most;
use crate::base::error::{About, Error, Result};
use crate::codec::lzma::symbols::model::Symbol;

/// Literals beside an orphan are matched again with it, up to this many: a new match may cover them.
const MAX_REMATCHED_LITERALS: u32 = 32;

/// Builds the new stream in `new_stream`, and hands its packed bytes to `emit` as they come.
pub fn splice(
    edits: &EditMap,
    mut batches: impl Iterator<Item = Result<SymbolBatch>>,
    new_bytes: &mut dyn Read,
    new_stream: NewStream,
    emit: &mut dyn FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    let start = new_stream.position();
    let mut remapper = Remapper { edits, new_stream, pending: Vec::new(), emit };
    let mut current: Option<Cursor> = None;
    let mut written = 0;
    for span in &edits.spans {
        remapper.insert(new_bytes, span.new_start - written)?;
        let mut position = span.old.start.max(start);
        while position < span.old.end {
            match &mut current {
                Some(cursor) if position < cursor.batch.range.end => {
                    let end = span.old.end.min(cursor.batch.range.end);
                    remapper.keep(span, cursor, position..end)?;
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
    remapper.insert(new_bytes, edits.new_size - written)?;
    let had_end_marker = matches!(batches.next(), Some(Ok(SymbolBatch { body: Body::EndMarker, .. })));
    remapper.new_stream.finish(had_end_marker)?;
    remapper.emit_packed()
}

/// A batch, and its first symbol that later spans may need. It only moves forward, so any number of edits
/// take one pass.
struct Cursor {
    batch: SymbolBatch,
    index: usize,
    /// Where the symbol at `index` starts in the old stream.
    position: u64,
}

/// The middle stage of a splice, which feeds the new stream.
struct Remapper<'a> {
    edits: &'a EditMap,
    new_stream: NewStream,
    /// Remapped symbols that the new stream has not been given yet.
    pending: Vec<Symbol>,
    emit: &'a mut dyn FnMut(Vec<u8>) -> Result<()>,
}

impl Remapper<'_> {
    /// Emits the packed bytes that are final.
    fn emit_packed(&mut self) -> Result<()> {
        let packed = self.new_stream.take_packed();
        if packed.is_empty() { Ok(()) } else { (self.emit)(packed) }
    }

    /// Adds the next `count` bytes of `new_bytes` to the new stream.
    fn insert(&mut self, new_bytes: &mut dyn Read, mut count: u64) -> Result<()> {
        let mut buffer = vec![0; at_most(256 << 10, count)];
        while count > 0 {
            buffer.truncate(at_most(buffer.len(), count));
            new_bytes.read_exact(&mut buffer).about("the bytes to insert")?;
            self.new_stream.append(&buffer);
            self.new_stream.push_unmatched(buffer.len() as u64)?;
            self.emit_packed()?;
            count -= buffer.len() as u64;
        }
        Ok(())
    }

    /// Carries over `range`, which lies in both the span and the cursor's batch.
    fn keep(&mut self, span: &Span, cursor: &mut Cursor, range: Range<u64>) -> Result<()> {
        let Cursor { batch, index, position } = cursor;
        if batch.resets_dictionary && range.start == batch.range.start {
            self.new_stream.reset_dictionary()?;
        }
        let within = (range.start - batch.range.start) as usize..(range.end - batch.range.start) as usize;
        self.new_stream.append(&batch.plain[within]);
        if let Some(chunk) = batch.intact.take()
            && self.new_stream.try_copy(chunk, range.end - range.start)
        {
            return self.emit_packed();
        }
        match &batch.body {
            Body::EndMarker => {}
            Body::Stored => self.new_stream.store(range.end - range.start)?,
            Body::Symbols { symbols, lzma } => {
                self.new_stream.use_props(lzma)?;
                let is_clear_of_edits = range.start - span.old.start >= self.new_stream.dictionary().into();
                if range == batch.range && is_clear_of_edits {
                    self.new_stream.push_symbols(symbols)?;
                } else {
                    self.remap_symbols(span, symbols, (index, position), range)?;
                }
            }
        }
        self.emit_packed()
    }

    /// Remaps the symbols that overlap `range`, and advances the cursor past those that end in it.
    fn remap_symbols(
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
                self.remap_symbol(span, kept, symbol)?;
            }
            if end > range.end {
                break;
            }
            (*index, *position) = (*index + 1, end);
        }
        self.flush_symbols()
    }

    /// Remaps the `kept` part of one symbol, or hands its bytes on as unmatched. Literals have distance 0,
    /// and so always survive.
    fn remap_symbol(&mut self, span: &Span, kept: Range<u64>, symbol: Symbol) -> Result<()> {
        let length = (kept.end - kept.start) as u32;
        let source = kept.start - u64::from(symbol.distance);
        let distance = if source >= span.old.start {
            Some(symbol.distance)
        } else {
            let source = self.edits.locate(source..source + u64::from(length));
            let distance =
                source.and_then(|source| u32::try_from(span.new_position(kept.start) - source).ok());
            distance.filter(|&distance| distance <= self.new_stream.dictionary())
        };
        let Some(distance) = distance else {
            let before = self
                .pending
                .pop_if(|symbol| is_rematched_with_orphan(*symbol))
                .map_or(0, |symbol| symbol.length);
            self.flush_symbols()?;
            return self.new_stream.push_unmatched((before + length).into());
        };
        let symbol = Symbol { length, distance, ..symbol };
        if self.pending.is_empty() && self.new_stream.has_unmatched() && is_rematched_with_orphan(symbol) {
            return self.new_stream.push_unmatched(length.into());
        }
        self.pending.push(symbol);
        Ok(())
    }

    /// Gives the pending symbols to the new stream.
    fn flush_symbols(&mut self) -> Result<()> {
        if !self.pending.is_empty() {
            self.new_stream.push_symbols(&self.pending)?;
            self.pending.clear();
        }
        Ok(())
    }
}

/// Whether `symbol` is matched again if it lies beside unmatched bytes: a single byte, or a few literals.
fn is_rematched_with_orphan(symbol: Symbol) -> bool {
    symbol.length == 1 || symbol.is_literals() && symbol.length <= MAX_REMATCHED_LITERALS
}
