//! The optimal parser's graph: the cheapest known arrival at each position, counted from the path's start.
//!
//! A position keeps one arrival, and so forgets the rep distances of all others. That would lose a match
//! that goes on after one differing byte, unless its first part happened to be cheapest too. So such a
//! sequence is offered as one step, called `lit_rep0` here: an optional leading match, a literal, and a
//! match at `rep0`.

use crate::codec::lzma::symbols::model::{LzState, Symbol};

/// The most positions to visit. That many of the dearest literals still fit an arrival's price.
pub const MAX_PATH_LEN: usize = 2048;
/// The size of the graph: a power of two, with room for a `lit_rep0` step from the last position.
const NUM_NODES: usize = 4096;

/// The total price of reaching a position, and the last step there, in one number so that the least is the
/// cheapest.
///
/// From the top: 22 bits of price, the `lit_rep0` flag, 9 bits of length and 32 of distance.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival(u64);

impl Arrival {
    /// The arrival at a position that has had no offer.
    const NONE: Self = Self(u64::MAX);

    /// An arrival by a match, or by a literal if `distance` is 0.
    #[inline(always)]
    pub fn new(price: u32, length: usize, distance: u32) -> Self {
        Self(u64::from(price) << 42 | (length as u64) << 32 | u64::from(distance))
    }

    /// Marks the match as the end of a `lit_rep0` step.
    #[inline(always)]
    fn with_lit_rep0(self) -> Self {
        Self(self.0 | 1 << 41)
    }

    #[inline(always)]
    pub fn price(self) -> u32 {
        (self.0 >> 42) as u32
    }

    #[inline(always)]
    fn is_lit_rep0(self) -> bool {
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

/// The nodes of the graph, one for each position of the path.
pub struct ParseGraph {
    arrivals: [Arrival; NUM_NODES],
    /// For an arrival by `lit_rep0`: the length of the match before the literal, or 0 for none.
    lead_lens: [u16; NUM_NODES],
    /// The state and reps at each position that has been visited.
    lz_states: [LzState; NUM_NODES],
    /// The last position that has an arrival.
    pub reach: usize,
}

impl ParseGraph {
    pub fn new() -> Self {
        Self { arrivals: [Arrival::NONE; _], lead_lens: [0; _], lz_states: [LzState::default(); _], reach: 0 }
    }

    /// Clears the graph for a path that starts in `lz_state`.
    pub fn restart(&mut self, lz_state: LzState) {
        self.arrivals[..=self.reach].fill(Arrival::NONE);
        (self.arrivals[0], self.lz_states[0], self.reach) = (Arrival(0), lz_state, 0);
    }

    #[inline(always)]
    pub fn arrival(&self, to: usize) -> Arrival {
        self.arrivals[to % NUM_NODES]
    }

    #[inline(always)]
    pub fn lz_state(&self, visited: usize) -> LzState {
        self.lz_states[visited % NUM_NODES]
    }

    /// Makes room for offers up to `to`.
    #[inline(always)]
    pub fn extend(&mut self, to: usize) {
        self.reach = self.reach.max(to);
    }

    /// Keeps `arrival` if it is the cheapest yet at `to`.
    #[inline(always)]
    pub fn offer(&mut self, to: usize, arrival: Arrival) {
        self.arrivals[to % NUM_NODES] = self.arrival(to).min(arrival);
    }

    /// Offers a `lit_rep0` step. `arrival` holds its last match; before that come a literal and a match of
    /// `lead_len` bytes, which may be 0.
    #[inline(always)]
    pub fn offer_lit_rep0(&mut self, to: usize, lead_len: usize, arrival: Arrival) {
        self.extend(to);
        if arrival.with_lit_rep0() < self.arrival(to) {
            (self.arrivals[to % NUM_NODES], self.lead_lens[to % NUM_NODES]) =
                (arrival.with_lit_rep0(), lead_len as u16);
        }
    }

    /// Works out the state and reps at a position that has had every offer.
    #[inline(always)]
    pub fn derive_lz_state(&mut self, here: usize) {
        let arrival = self.arrivals[here % NUM_NODES];
        let from = here - arrival.length();
        let mut lz_state;
        if arrival.is_lit_rep0() {
            let lead_len = usize::from(self.lead_lens[here % NUM_NODES]);
            lz_state = self.lz_states[(from - 1 - lead_len) % NUM_NODES];
            if lead_len > 0 {
                lz_state.update(lead_len, arrival.distance());
            }
            lz_state.update_literal();
        } else {
            lz_state = self.lz_states[from % NUM_NODES];
        }
        lz_state.update(arrival.length(), arrival.distance());
        self.lz_states[here % NUM_NODES] = lz_state;
    }

    /// Appends the symbols that lead to `here`, the last first.
    pub fn trace_back(&self, mut here: usize, symbols: &mut Vec<Symbol>) {
        while here > 0 {
            let (arrival, lead_len) = (self.arrivals[here], usize::from(self.lead_lens[here]));
            symbols.push(Symbol::new(arrival.length(), arrival.distance()));
            here -= arrival.length();
            if arrival.is_lit_rep0() {
                symbols.push(Symbol::literals(1));
                symbols.extend((lead_len > 0).then(|| Symbol::new(lead_len, arrival.distance())));
                here -= 1 + lead_len;
            }
        }
    }
}
