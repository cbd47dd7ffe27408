//! The parser of `a=1`: it takes the cheapest path through the matches, at the model's prices.
//!
//! Positions are visited in order. Each offers its literal and its matches to the positions where
//! they end, and so has heard every offer by its turn. A path ends where no match spans a position.

use std::ops::Range;

use super::matches::{Found, Matches};
use super::pass::Pass;
use super::paths::{LONGEST_PATH, Paths, Way};
use super::tariff::{CLASSES, Tariff};
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{History, MAX_MATCH, MIN_MATCH, Model, Symbol};
use crate::codec::lzma::symbols::price::Bill;
use crate::codec::lzma::symbols::window::{common, has_match};

/// Less is not worth a call of the writer.
const SHORTEST_PATH: usize = 8;
const MATCHES_PER_TARIFF: usize = 256;
const SHORTEST: usize = MIN_MATCH as usize;

pub struct Optimal {
    fast_bytes: usize,
    tariff: Tariff,
    tariff_age: usize,
    paths: Paths,
    symbols: Vec<Symbol>,
}

impl Optimal {
    pub fn new(lzma: &Lzma) -> Self {
        Self {
            fast_bytes: lzma.fast_bytes.into(),
            tariff: Tariff::new(lzma.fast_bytes.into()),
            tariff_age: MATCHES_PER_TARIFF,
            paths: Paths::new(),
            symbols: Vec::new(),
        }
    }

    pub fn parse(&mut self, pass: &mut Pass<'_>, batch: Range<usize>, matches: &mut impl Matches) {
        while pass.next() < batch.end {
            let (start, bytes, model) = (pass.next(), pass.bytes, pass.model());
            if self.tariff_age >= MATCHES_PER_TARIFF {
                self.tariff.update(model);
                self.tariff_age = 0;
            }
            self.paths.restart(model.history);
            let Self { fast_bytes, ref tariff, ref mut paths, .. } = *self;
            let mut explorer = Explorer { paths, tariff, model, bytes, start, fast_bytes };
            let (end, long_match) = explorer.explore(&batch, matches);
            self.symbols.clear();
            self.symbols.extend(long_match);
            self.paths.trace_back(end, &mut self.symbols);
            self.symbols.reverse();
            self.tariff_age += self.symbols.iter().filter(|symbol| symbol.length > 1).count();
            pass.write(&self.symbols);
        }
    }
}

struct Explorer<'a> {
    paths: &'a mut Paths,
    tariff: &'a Tariff,
    model: &'a mut Model,
    bytes: &'a [u8],
    /// The index of the path's first byte.
    start: usize,
    fast_bytes: usize,
}

impl Explorer<'_> {
    /// Returns where the path ends, and the match that follows if that is too long to question.
    fn explore(&mut self, batch: &Range<usize>, matches: &mut impl Matches) -> (usize, Option<Symbol>) {
        let (most, mut here) = (LONGEST_PATH.min(batch.end - self.start), 0);
        loop {
            let at = self.start + here;
            let long_match = self.visit(here, matches.at(self.bytes, at, at - batch.start, 1));
            if let Some(distance) = long_match {
                return (
                    here,
                    Some(Symbol::new(common(self.bytes, at, distance, MAX_MATCH as usize), distance)),
                );
            }
            here += 1;
            if here == most || here == self.paths.reach && here >= SHORTEST_PATH {
                return (here, None);
            }
            self.paths.settle(here);
        }
    }

    /// Makes the offers from `here`, unless there is a match of the fast bytes: then returns its distance.
    #[inline(always)]
    fn visit(&mut self, here: usize, found: &Found) -> Option<u32> {
        let (at, history) = (self.start + here, self.paths.history(here));
        let (bill, phase) = (Bill::from(self.paths.way(here).price()), self.model.phase(at));
        self.paths.extend(here + found.longest());
        self.offer_byte(here, bill, history);

        let mut covered = 1;
        for (index, distance) in (0..).zip(history.repeats) {
            if !has_match(self.bytes, at, distance) {
                continue;
            }
            let length = common(self.bytes, at, distance, self.fast_bytes);
            if length == self.fast_bytes {
                return Some(distance);
            }
            let (mut after, lengths) = (history, self.tariff.lengths(phase, true));
            let price = bill.with(|bill| self.model.code_repeat(bill, &mut after, phase, index));
            self.paths.extend(here + length);
            for (length, length_price) in (SHORTEST..).zip(&lengths[SHORTEST..length + 1]) {
                self.paths.offer(here + length, Way::new(price + length_price, length, distance));
            }
            self.offer_detour(here, length, distance, price + lengths[length], after);
            if index == 0 {
                covered = length;
            }
        }

        if found.longest() == self.fast_bytes {
            return found.iter().next_back().map(|(_, distance)| distance);
        }
        if found.longest() > covered {
            self.offer_matches(here, bill, history, found, covered);
        }
        None
    }

    /// Lengths up to `covered` are cheaper as a repeat of the latest distance.
    #[inline(always)]
    fn offer_matches(
        &mut self,
        here: usize,
        bill: Bill,
        history: History,
        found: &Found,
        mut covered: usize,
    ) {
        let phase = self.model.phase(self.start + here);
        let kind_price = bill.with(|bill| self.model.code_new_distance(bill, &history, phase));
        let lengths = self.tariff.lengths(phase, false);
        for (longest, distance) in found.iter() {
            if longest <= covered {
                continue;
            }
            let distances = self.tariff.distance(distance);
            let price = |length: usize| {
                kind_price + lengths[length] + distances[(length - SHORTEST).min(CLASSES - 1)]
            };
            for length in covered + 1..longest + 1 {
                self.paths.offer(here + length, Way::new(price(length), length, distance));
            }
            let mut after = history;
            after.note_match(distance);
            self.offer_detour(here, longest, distance, price(longest), after);
            covered = longest;
        }
    }

    /// Offers the byte as a literal, and as a repeat if it can be one.
    #[inline(always)]
    fn offer_byte(&mut self, here: usize, bill: Bill, history: History) {
        let (at, latest) = (self.start + here, history.repeats[0]);
        let mut price = |distance| {
            bill.with(|bill| self.model.code_byte(bill, &mut { history }, self.bytes, at, distance))
        };
        let repeats = self.bytes.get(at.wrapping_sub(latest as usize)) == Some(&self.bytes[at]);
        if repeats {
            self.paths.offer(here + 1, Way::new(price(latest), 1, latest));
        }
        let literal = Way::new(price(0), 1, 0);
        self.paths.offer(here + 1, literal);
        if !repeats && self.paths.way(here + 1) != literal {
            self.offer_detour(here, 0, latest, bill.total, history);
        }
    }

    /// `price` and `history` are those after the `first` bytes from `here`, which match at `distance`.
    #[inline(always)]
    fn offer_detour(&mut self, here: usize, first: usize, distance: u32, price: u32, mut history: History) {
        let odd = self.start + here + first;
        if !has_match(self.bytes, odd + 1, distance) || odd < distance as usize {
            return;
        }
        let (length, phase) =
            (common(self.bytes, odd + 1, distance, self.fast_bytes), self.model.phase(odd + 1));
        let price = Bill::from(price + self.tariff.lengths(phase, true)[length]).with(|bill| {
            self.model.code_byte(bill, &mut history, self.bytes, odd, 0);
            self.model.code_repeat(bill, &mut history, phase, 0);
        });
        self.paths.offer_detour(here + first + 1 + length, first, Way::new(price, length, distance));
    }
}
