//! The optimal parser (`a=1`): it takes the cheapest path through the matches, at the model's prices.
//!
//! This is a forward shortest-path search over a [`ParseGraph`]. Positions are visited in order. Each
//! offers its literal, short rep, rep matches and simple matches, at every length, to the positions where
//! they end. So by its turn a position has had every offer, and its cheapest arrival gives the `state` and
//! reps with which its own offers are priced.
//!
//! A path ends where no match spans a position, at a match of `fast_bytes`, at [`MAX_PATH_LEN`], or with
//! the batch. Its symbols are then written, which adapts the probabilities for the next path. Flags and
//! literals are priced from the model itself; lengths and distances from [`PriceTables`].

use std::ops::Range;

use super::matches::{MatchList, MatchSource};
use super::parse_graph::{Arrival, MAX_PATH_LEN, ParseGraph};
use super::parser_io::ParserIo;
use super::price_tables::PriceTables;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{
    LzState, MAX_MATCH_LEN, MIN_MATCH_LEN, Model, NUM_LEN_TO_POS_STATES, Symbol,
};
use crate::codec::lzma::symbols::price::PriceCounter;
use crate::codec::lzma::symbols::window::{has_match, match_len};

/// The shortest path that ends for lack of matches. Less is not worth a call of the writer.
const MIN_PATH_LEN: usize = 8;
/// The price tables are updated after this many matches.
const PRICE_UPDATE_INTERVAL: usize = 256;
const MIN_LEN: usize = MIN_MATCH_LEN as usize;

/// The optimal parser, with the buffers that it reuses from path to path.
pub struct OptimalParser {
    fast_bytes: usize,
    prices: PriceTables,
    matches_since_update: usize,
    graph: ParseGraph,
    symbols: Vec<Symbol>,
}

impl OptimalParser {
    pub fn new(lzma: &Lzma) -> Self {
        Self {
            fast_bytes: lzma.fast_bytes.into(),
            prices: PriceTables::new(lzma.fast_bytes.into()),
            matches_since_update: PRICE_UPDATE_INTERVAL,
            graph: ParseGraph::new(),
            symbols: Vec::new(),
        }
    }

    /// Encodes up to the end of `batch`, or beyond it where a long match runs on.
    pub fn parse(&mut self, io: &mut ParserIo<'_>, batch: Range<usize>, matches: &mut impl MatchSource) {
        while io.next_index() < batch.end {
            let (start, bytes, model) = (io.next_index(), io.bytes, io.model());
            if self.matches_since_update >= PRICE_UPDATE_INTERVAL {
                self.prices.update(model);
                self.matches_since_update = 0;
            }
            self.graph.restart(model.lz_state);
            let Self { fast_bytes, ref prices, ref mut graph, .. } = *self;
            let mut search = PathSearch { graph, prices, model, bytes, start, fast_bytes };
            let (end, long_match) = search.run(&batch, matches);
            self.symbols.clear();
            self.symbols.extend(long_match);
            self.graph.trace_back(end, &mut self.symbols);
            self.symbols.reverse();
            self.matches_since_update += self.symbols.iter().filter(|symbol| symbol.length > 1).count();
            io.write(&self.symbols);
        }
    }
}

/// The search for one path. Its positions, such as `here`, count from `start`.
struct PathSearch<'a> {
    graph: &'a mut ParseGraph,
    prices: &'a PriceTables,
    model: &'a mut Model,
    bytes: &'a [u8],
    /// The index of the path's first byte.
    start: usize,
    fast_bytes: usize,
}

impl PathSearch<'_> {
    /// Visits positions until the path ends. Returns that end, and the match of `fast_bytes` or more that
    /// follows, if one ended it.
    fn run(&mut self, batch: &Range<usize>, matches: &mut impl MatchSource) -> (usize, Option<Symbol>) {
        let (max_len, mut here) = (MAX_PATH_LEN.min(batch.end - self.start), 0);
        loop {
            let at = self.start + here;
            let long_match = self.visit(here, matches.at(self.bytes, at, at - batch.start, 1));
            if let Some(distance) = long_match {
                return (
                    here,
                    Some(Symbol::new(match_len(self.bytes, at, distance, MAX_MATCH_LEN as usize), distance)),
                );
            }
            here += 1;
            if here == max_len || here == self.graph.reach && here >= MIN_PATH_LEN {
                return (here, None);
            }
            self.graph.derive_lz_state(here);
        }
    }

    /// Makes the offers from `here`, unless there is a match of `fast_bytes`: then returns its distance.
    #[inline(always)]
    fn visit(&mut self, here: usize, found: &MatchList) -> Option<u32> {
        let (at, lz_state) = (self.start + here, self.graph.lz_state(here));
        let (counter, pos_state) =
            (PriceCounter::starting_at(self.graph.arrival(here).price()), self.model.pos_state(at));
        self.graph.extend(here + found.longest());
        self.offer_byte(here, counter, lz_state);

        let mut covered = 1;
        for (index, distance) in (0..).zip(lz_state.reps) {
            if !has_match(self.bytes, at, distance) {
                continue;
            }
            let length = match_len(self.bytes, at, distance, self.fast_bytes);
            if length == self.fast_bytes {
                return Some(distance);
            }
            let (mut after, lengths) = (lz_state, self.prices.lengths(pos_state, true));
            let price =
                counter.with(|counter| self.model.encode_rep_flags(counter, &mut after, pos_state, index));
            self.graph.extend(here + length);
            for (length, length_price) in (MIN_LEN..).zip(&lengths[MIN_LEN..length + 1]) {
                self.graph.offer(here + length, Arrival::new(price + length_price, length, distance));
            }
            self.offer_lit_rep0(here, length, distance, price + lengths[length], after);
            if index == 0 {
                covered = length;
            }
        }

        if found.longest() == self.fast_bytes {
            return found.iter().next_back().map(|(_, distance)| distance);
        }
        if found.longest() > covered {
            self.offer_matches(here, counter, lz_state, found, covered);
        }
        None
    }

    /// Offers the simple matches in `found`. Lengths up to `covered` are left out, as they are cheaper at
    /// `rep0`.
    #[inline(always)]
    fn offer_matches(
        &mut self,
        here: usize,
        counter: PriceCounter,
        lz_state: LzState,
        found: &MatchList,
        mut covered: usize,
    ) {
        let pos_state = self.model.pos_state(self.start + here);
        let flags_price =
            counter.with(|counter| self.model.encode_simple_match_flags(counter, &lz_state, pos_state));
        let lengths = self.prices.lengths(pos_state, false);
        for (longest, distance) in found.iter() {
            if longest <= covered {
                continue;
            }
            let distances = self.prices.distance(distance);
            let price = |length: usize| {
                flags_price + lengths[length] + distances[(length - MIN_LEN).min(NUM_LEN_TO_POS_STATES - 1)]
            };
            for length in covered + 1..longest + 1 {
                self.graph.offer(here + length, Arrival::new(price(length), length, distance));
            }
            let mut after = lz_state;
            after.update_match(distance);
            self.offer_lit_rep0(here, longest, distance, price(longest), after);
            covered = longest;
        }
    }

    /// Offers the byte as a literal, and as a short rep if it can be one.
    #[inline(always)]
    fn offer_byte(&mut self, here: usize, counter: PriceCounter, lz_state: LzState) {
        let (at, rep0) = (self.start + here, lz_state.reps[0]);
        let mut price = |distance| {
            counter
                .with(|counter| self.model.encode_byte(counter, &mut { lz_state }, self.bytes, at, distance))
        };
        let matches_rep0 = self.bytes.get(at.wrapping_sub(rep0 as usize)) == Some(&self.bytes[at]);
        if matches_rep0 {
            self.graph.offer(here + 1, Arrival::new(price(rep0), 1, rep0));
        }
        let literal = Arrival::new(price(0), 1, 0);
        self.graph.offer(here + 1, literal);
        if !matches_rep0 && self.graph.arrival(here + 1) != literal {
            self.offer_lit_rep0(here, 0, rep0, counter.total, lz_state);
        }
    }

    /// Offers "match, literal, rep0" as one step, if the match at `distance` goes on after one differing
    /// byte.
    ///
    /// `lead_len` is the length of the first match, or 0 for just "literal, rep0". `price` and `lz_state`
    /// are those after it.
    #[inline(always)]
    fn offer_lit_rep0(
        &mut self,
        here: usize,
        lead_len: usize,
        distance: u32,
        price: u32,
        mut lz_state: LzState,
    ) {
        let literal_at = self.start + here + lead_len;
        if !has_match(self.bytes, literal_at + 1, distance) || literal_at < distance as usize {
            return;
        }
        let (length, pos_state) = (
            match_len(self.bytes, literal_at + 1, distance, self.fast_bytes),
            self.model.pos_state(literal_at + 1),
        );
        let price =
            PriceCounter::starting_at(price + self.prices.lengths(pos_state, true)[length]).with(|counter| {
                self.model.encode_byte(counter, &mut lz_state, self.bytes, literal_at, 0);
                self.model.encode_rep_flags(counter, &mut lz_state, pos_state, 0);
            });
        self.graph.offer_lit_rep0(
            here + lead_len + 1 + length,
            lead_len,
            Arrival::new(price, length, distance),
        );
    }
}
