//! Runs a match finder and a parser over a window, batch by batch.
//!
//! Hash chains are searched only where the parser asks, on its thread. Binary trees must visit every
//! position anyway, and what they find does not depend on the parser's choices. So with a spare core they
//! run on a second thread, up to [`MAX_BATCHES_AHEAD`] batches ahead: one channel carries filled match
//! lists to the parser, and another returns them for reuse. The lists are the same with one thread or two,
//! and so is the output.

use std::ops::Range;
use std::sync::mpsc::channel;

use super::binary_tree::BinaryTrees;
use super::hash_chain::HashChains;
use super::hash_tables::HashTables;
use super::lazy::LazyParser;
use super::matches::{BATCH_LEN, MatchList, MatchSource};
use super::optimal::OptimalParser;
use super::parser_io::ParserIo;
use crate::base::error::Result;
use crate::base::parallel::{Cores, SpareCore};
use crate::codec::lzma::symbols::model::MAX_MATCH_LEN;
use crate::codec::lzma::symbols::window::Window;
use crate::codec::lzma::symbols::writer::SymbolWriter;
use crate::codec::lzma::{Lzma, MatchFinder};

/// The farthest that the encoder searches. An archive may declare more, but no option asks for it.
const MAX_DICTIONARY: u32 = 1 << 30;
/// How many batches the trees may be ahead of the parser.
const MAX_BATCHES_AHEAD: usize = 3;

/// A match finder and a parser, which together turn bytes into symbols.
pub struct Search {
    finder: Finder,
    parser: Parser,
    position: u64,
    cores: Cores,
}

/// The match finder that [`Lzma::match_finder`] selects.
enum Finder {
    HashChains(HashChains),
    BinaryTrees(BinaryTrees),
}

/// The parser that [`Lzma::optimal`] selects.
enum Parser {
    Lazy(LazyParser),
    Optimal(Box<OptimalParser>),
}

impl Search {
    /// Creates a search whose matches reach back to `start`. That may lie before the first byte to encode:
    /// the bytes between prime the match finder.
    pub fn new(lzma: &Lzma, start: u64, cores: &Cores) -> Self {
        let lzma = &Lzma { dictionary: lzma.dictionary.min(MAX_DICTIONARY), ..*lzma };
        let finder = match lzma.match_finder {
            MatchFinder::Hc4 => Finder::HashChains(HashChains::new(lzma, HashTables::new(lzma))),
            _ => Finder::BinaryTrees(BinaryTrees::new(lzma, HashTables::new(lzma))),
        };
        let parser = match lzma.optimal {
            true => Parser::Optimal(Box::new(OptimalParser::new(lzma))),
            false => Parser::Lazy(LazyParser::new(lzma)),
        };
        Self { finder, parser, position: start, cores: cores.clone() }
    }

    /// The first byte that has not been searched. The window must keep a dictionary before it.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Has `writer` encode the bytes up to `end`. Unless they are the `last`, a longest match's worth is
    /// left for the next call, so that no match is cut short.
    pub fn encode(&mut self, window: &Window, end: u64, last: bool, writer: &mut SymbolWriter) -> Result<()> {
        let stop = if last { end } else { end.saturating_sub(MAX_MATCH_LEN.into()).max(self.position) };
        let range = window.index(self.position)..window.index(stop);
        let batches = range.clone().step_by(BATCH_LEN).map(|start| start..range.end.min(start + BATCH_LEN));
        let mut io = ParserIo::new(window, end, writer);
        let (parser, bytes) = (&mut self.parser, io.bytes);
        self.position = stop;
        match &mut self.finder {
            Finder::HashChains(chains) => {
                for batch in batches {
                    chains.insert(bytes, batch.clone());
                    parser.parse(&mut io, batch, chains);
                }
            }
            Finder::BinaryTrees(trees) => {
                let parse =
                    |batch: Range<usize>, mut found: &[MatchList]| parser.parse(&mut io, batch, &mut found);
                let spare = if range.len() > BATCH_LEN { self.cores.spare() } else { None };
                match spare {
                    Some(spare) => search_on_two_threads(spare, trees, bytes, batches, parse)?,
                    None => search_on_one_thread(trees, bytes, batches, parse),
                }
            }
        }
        Ok(())
    }
}

/// Searches and parses each batch in turn.
fn search_on_one_thread(
    trees: &mut BinaryTrees,
    bytes: &[u8],
    batches: impl Iterator<Item = Range<usize>>,
    mut parse: impl FnMut(Range<usize>, &[MatchList]),
) {
    let mut found = Vec::new();
    for batch in batches {
        trees.insert(bytes, batch.clone(), &mut found);
        parse(batch, &found);
    }
}

/// Searches on the `spare` core while this thread parses. Either thread stops when the other does.
fn search_on_two_threads(
    spare: SpareCore<'_>,
    trees: &mut BinaryTrees,
    bytes: &[u8],
    batches: impl Iterator<Item = Range<usize>> + Send,
    mut parse: impl FnMut(Range<usize>, &[MatchList]),
) -> Result<()> {
    let ((to_parser, searched), (to_trees, parsed)) = (channel(), channel());
    let search = move || {
        for (batch, mut found) in
            batches.zip(std::iter::repeat_n(Vec::new(), MAX_BATCHES_AHEAD).chain(parsed))
        {
            trees.insert(bytes, batch.clone(), &mut found);
            let _ = to_parser.send((batch, found));
        }
    };
    spare.beside(search, move || {
        for (batch, found) in searched {
            parse(batch, &found);
            let _ = to_trees.send(found);
        }
    })
}

impl Parser {
    /// Codes up to the end of `batch`, or beyond it where a match runs on.
    fn parse(&mut self, io: &mut ParserIo<'_>, batch: Range<usize>, matches: &mut impl MatchSource) {
        match self {
            Self::Lazy(lazy) => lazy.parse(io, batch, matches),
            Self::Optimal(optimal) => optimal.parse(io, batch, matches),
        }
    }
}
