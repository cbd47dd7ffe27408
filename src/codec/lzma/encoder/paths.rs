//! The cheapest known way to each position, counted from where the parser started.
//!
//! A position keeps one way, and forgets the distances of all others. So where a match goes on after
//! one odd byte, the whole *detour* is offered at once: the match, the literal and the repeat.

use crate::codec::lzma::symbols::model::{History, Symbol};

/// The most positions to visit. That many of the dearest literals still fit a way's price.
pub const LONGEST_PATH: usize = 2048;
/// A power of two, with room for a detour from the last position.
const NODES: usize = 4096;

/// A price and the last step to a position, in one number, so that the least is the cheapest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way(u64);

impl Way {
    const NONE: Self = Self(u64::MAX);

    /// A literal has no distance.
    #[inline(always)]
    pub fn new(price: u32, length: usize, distance: u32) -> Self {
        Self(u64::from(price) << 42 | (length as u64) << 32 | u64::from(distance))
    }

    #[inline(always)]
    fn after_detour(self) -> Self {
        Self(self.0 | 1 << 41)
    }

    #[inline(always)]
    pub fn price(self) -> u32 {
        (self.0 >> 42) as u32
    }

    #[inline(always)]
    fn follows_detour(self) -> bool {
        self.0 >> 41 & 1 != 0
    }

    #[inline(always)]
    fn length(self) -> usize {
        (self.0 >> 32 & 511) as usize
    }

    #[inline(always)]
    fn distance(self) -> u32 {
        self.0 as u32
    }
}

pub struct Paths {
    ways: [Way; NODES],
    /// For a way that follows a detour: the length of the match before the literal, or 0 for none.
    detours: [u16; NODES],
    /// For the positions that have been visited.
    histories: [History; NODES],
    /// The last position that has a way.
    pub reach: usize,
}

impl Paths {
    pub fn new() -> Self {
        Self { ways: [Way::NONE; _], detours: [0; _], histories: [History::default(); _], reach: 0 }
    }

    pub fn restart(&mut self, history: History) {
        self.ways[..=self.reach].fill(Way::NONE);
        (self.ways[0], self.histories[0], self.reach) = (Way(0), history, 0);
    }

    #[inline(always)]
    pub fn way(&self, to: usize) -> Way {
        self.ways[to % NODES]
    }

    #[inline(always)]
    pub fn history(&self, visited: usize) -> History {
        self.histories[visited % NODES]
    }

    /// Makes room for offers up to `to`.
    #[inline(always)]
    pub fn extend(&mut self, to: usize) {
        self.reach = self.reach.max(to);
    }

    #[inline(always)]
    pub fn offer(&mut self, to: usize, way: Way) {
        self.ways[to % NODES] = self.way(to).min(way);
    }

    /// `way` ends with the repeat. Before it come a literal and a match of `first` bytes, which may be 0.
    #[inline(always)]
    pub fn offer_detour(&mut self, to: usize, first: usize, way: Way) {
        self.extend(to);
        if way.after_detour() < self.way(to) {
            (self.ways[to % NODES], self.detours[to % NODES]) = (way.after_detour(), first as u16);
        }
    }

    /// Works out the history at a position that has heard every offer.
    #[inline(always)]
    pub fn settle(&mut self, here: usize) {
        let way = self.ways[here % NODES];
        let from = here - way.length();
        let mut history;
        if way.follows_detour() {
            let first = usize::from(self.detours[here % NODES]);
            history = self.histories[(from - 1 - first) % NODES];
            if first > 0 {
                history.note(first, way.distance());
            }
            history.note_literal();
        } else {
            history = self.histories[from % NODES];
        }
        history.note(way.length(), way.distance());
        self.histories[here % NODES] = history;
    }

    /// Appends the symbols that lead to `here`, the last first.
    pub fn trace_back(&self, mut here: usize, symbols: &mut Vec<Symbol>) {
        while here > 0 {
            let (way, first) = (self.ways[here], usize::from(self.detours[here]));
            symbols.push(Symbol::new(way.length(), way.distance()));
            here -= way.length();
            if way.follows_detour() {
                symbols.push(Symbol::literals(1));
                symbols.extend((first > 0).then(|| Symbol::new(first, way.distance())));
                here -= 1 + first;
            }
        }
    }
}
