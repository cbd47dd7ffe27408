//! Runs a match finder and a parser over a window, batch by batch.

use std::ops::Range;
use std::sync::mpsc::channel;

use super::chains::Chains;
use super::greedy::Greedy;
use super::heads::Heads;
use super::matches::{BATCH, Found, Matches};
use super::optimal::Optimal;
use super::pass::Pass;
use super::trees::Trees;
use crate::base::error::Result;
use crate::base::parallel::{Cores, Spare};
use crate::codec::lzma::symbols::model::MAX_MATCH;
use crate::codec::lzma::symbols::window::Window;
use crate::codec::lzma::symbols::writer::Writer;
use crate::codec::lzma::{Lzma, MatchFinder};

/// An archive may declare more, but no option asks for it.
const LARGEST_DICTIONARY: u32 = 1 << 30;
/// How many batches the trees may be ahead of the parser.
const LEAD: usize = 3;

pub struct Search {
    finder: Finder,
    parser: Parser,
    position: u64,
    cores: Cores,
}

enum Finder {
    Chains(Chains),
    Trees(Trees),
}

enum Parser {
    Greedy(Greedy),
    Optimal(Box<Optimal>),
}

impl Search {
    /// Matches reach back to `start`, which may lie before the first byte to encode.
    pub fn new(lzma: &Lzma, start: u64, cores: &Cores) -> Self {
        let lzma = &Lzma { dictionary: lzma.dictionary.min(LARGEST_DICTIONARY), ..*lzma };
        let finder = match lzma.match_finder {
            MatchFinder::Hc4 => Finder::Chains(Chains::new(lzma, Heads::new(lzma))),
            _ => Finder::Trees(Trees::new(lzma, Heads::new(lzma))),
        };
        let parser = match lzma.optimal {
            true => Parser::Optimal(Box::new(Optimal::new(lzma))),
            false => Parser::Greedy(Greedy::new(lzma)),
        };
        Self { finder, parser, position: start, cores: cores.clone() }
    }

    /// The first byte that has not been searched. The window must keep a dictionary before it.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Has `writer` code the bytes up to `end`. Unless they are the `last`, a few are left.
    pub fn encode(&mut self, window: &Window, end: u64, last: bool, writer: &mut Writer) -> Result<()> {
        let stop = if last { end } else { end.saturating_sub(MAX_MATCH.into()).max(self.position) };
        let range = window.index(self.position)..window.index(stop);
        let batches = range.clone().step_by(BATCH).map(|start| start..range.end.min(start + BATCH));
        let mut pass = Pass::new(window, end, writer);
        let (parser, bytes) = (&mut self.parser, pass.bytes);
        self.position = stop;
        match &mut self.finder {
            Finder::Chains(chains) => batches.for_each(|batch| {
                chains.insert(bytes, batch.clone());
                parser.parse(&mut pass, batch, chains);
            }),
            Finder::Trees(trees) => {
                let parse =
                    |batch: Range<usize>, mut found: &[Found]| parser.parse(&mut pass, batch, &mut found);
                let spare = (range.len() > BATCH).then(|| self.cores.spare()).flatten();
                match spare {
                    Some(spare) => side_by_side(spare, trees, bytes, batches, parse)?,
                    None => in_turns(trees, bytes, batches, parse),
                }
            }
        }
        Ok(())
    }
}

fn in_turns(
    trees: &mut Trees,
    bytes: &[u8],
    batches: impl Iterator<Item = Range<usize>>,
    mut parse: impl FnMut(Range<usize>, &[Found]),
) {
    let mut found = Vec::new();
    for batch in batches {
        trees.insert(bytes, batch.clone(), &mut found);
        parse(batch, &found);
    }
}

/// Lists of matches go round between the two threads, and either stops when the other does.
fn side_by_side(
    spare: Spare<'_>,
    trees: &mut Trees,
    bytes: &[u8],
    batches: impl Iterator<Item = Range<usize>> + Send,
    mut parse: impl FnMut(Range<usize>, &[Found]),
) -> Result<()> {
    let ((to_parser, searched), (to_trees, parsed)) = (channel(), channel());
    let search = move || {
        for (batch, mut found) in batches.zip(std::iter::repeat_n(Vec::new(), LEAD).chain(parsed)) {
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
    fn parse(&mut self, pass: &mut Pass<'_>, batch: Range<usize>, matches: &mut impl Matches) {
        match self {
            Self::Greedy(greedy) => greedy.parse(pass, batch, matches),
            Self::Optimal(optimal) => optimal.parse(pass, batch, matches),
        }
    }
}
