//! What a parser reads, and where its symbols go.

use crate::codec::lzma::symbols::model::{Model, Symbol};
use crate::codec::lzma::symbols::window::Window;
use crate::codec::lzma::symbols::writer::SymbolWriter;

/// A parser's input and output, for one call of [`super::Search::encode`].
pub struct ParserIo<'a> {
    window: &'a Window,
    writer: &'a mut SymbolWriter,
    /// The window, as far as matches may run.
    pub bytes: &'a [u8],
}

impl<'a> ParserIo<'a> {
    pub fn new(window: &'a Window, end: u64, writer: &'a mut SymbolWriter) -> Self {
        Self { window, writer, bytes: &window.bytes[..window.index(end)] }
    }

    /// The index of the first byte that is not coded.
    pub fn next_index(&self) -> usize {
        self.window.index(self.writer.position)
    }

    /// The writer's model, for pricing. A write may take it back to an earlier state, if an LZMA2 chunk is
    /// better stored.
    pub fn model(&mut self) -> &mut Model {
        &mut self.writer.model
    }

    /// Encodes `symbols`, which start at [`Self::next_index`].
    pub fn write(&mut self, symbols: &[Symbol]) {
        self.writer.encode(self.window, symbols);
    }
}
