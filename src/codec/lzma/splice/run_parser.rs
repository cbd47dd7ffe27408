//! An optimal parser for short runs of unmatched bytes: orphans and small insertions.
//!
//! Like the encoder's, it visits positions in order and keeps the cheapest arrival at each. But its matches
//! come from the [`SparseIndex`], which reaches the whole dictionary without priming. Its prices are those
//! of the writer's own model, so it knows what the stream has learnt, and its reps.

use std::ops::Range;

use super::sparse_index::SparseIndex;
use crate::codec::lzma::symbols::model::{LenCoder, LzState, MAX_MATCH_LEN, MIN_MATCH_LEN, Model, Symbol};
use crate::codec::lzma::symbols::price::PriceCounter;
use crate::codec::lzma::symbols::window::{Window, match_len};
use crate::codec::lzma::symbols::writer::SymbolWriter;

/// The most bytes in one path.
const MAX_PATH_LEN: usize = 2048;

/// A match of this length is taken without a look at what starts inside it.
const NICE_LEN: usize = 96;

/// The cheapest known arrival at a position: its total price, its last symbol, and the state and reps after
/// that.
#[derive(Clone, Copy)]
struct Node {
    price: u32,
    last: Symbol,
    lz_state: LzState,
}

/// The parser of short runs, with its index and the buffers that it reuses.
pub struct RunParser {
    index: SparseIndex,
    /// One for each position, counted from the start of the path.
    nodes: Vec<Node>,
    /// The index's suggestions for the current position.
    distances: Vec<u32>,
    /// The price of each length, for simple matches and for rep matches.
    length_prices: [Vec<u32>; 2],
    /// The bytes that have been parsed since those prices were computed.
    prices_age: usize,
}

impl RunParser {
    pub fn new(dictionary: u32) -> Self {
        let index = SparseIndex::new(dictionary);
        Self {
            index,
            nodes: Vec::new(),
            distances: Vec::new(),
            length_prices: Default::default(),
            prices_age: MAX_PATH_LEN,
        }
    }

    /// Follows a dictionary reset.
    pub fn reset(&mut self) {
        self.index.reset();
    }

    /// Whether much of `run` seems to be copied from more than `near` bytes before it.
    pub fn is_distant_copy(&mut self, window: &Window, run: Range<u64>, near: u64) -> bool {
        const SAMPLES: u64 = 32;
        let is_copy = |sample: &u64| {
            let first = run.start + sample * ((run.end - run.start) / SAMPLES);
            (first..first + SparseIndex::STRIDE as u64).any(|position| {
                self.distances.clear();
                self.index.suggest_before(window, run.start, position, &mut self.distances);
                let at = window.index(position);
                let is_long = |distance: &u32| match_len(&window.bytes, at, *distance, NICE_LEN) == NICE_LEN;
                let nearest = self.distances.iter().copied().find(is_long);
                nearest.is_some_and(|distance| u64::from(distance) > near)
            })
        };
        run.start > near && (0..SAMPLES).filter(is_copy).count() as u64 >= SAMPLES / 8
    }

    /// Writes the bytes from the writer's position to `end`.
    pub fn encode(&mut self, window: &Window, end: u64, writer: &mut SymbolWriter) {
        let mut symbols = Vec::new();
        while writer.position < end {
            let mut at = self.find_path(window, writer.position..end, &mut writer.model);
            self.prices_age += at;
            symbols.clear();
            while at > 0 {
                symbols.push(self.nodes[at].last);
                at -= self.nodes[at].last.length as usize;
            }
            symbols.reverse();
            writer.encode(window, &symbols);
        }
    }

    /// Fills `nodes` for the first bytes of `run`, and returns the node at which the path ends.
    fn find_path(&mut self, window: &Window, run: Range<u64>, model: &mut Model) -> usize {
        if self.prices_age >= MAX_PATH_LEN {
            self.length_prices = [&mut model.len_coder, &mut model.rep_len_coder].map(length_prices);
            self.prices_age = 0;
        }
        let (bytes, base) = (&window.bytes[..window.index(run.end)], window.index(run.start));
        let unreached = Node { price: u32::MAX, last: Symbol::default(), lz_state: model.lz_state };
        self.nodes.clear();
        self.nodes.push(Node { price: 0, ..unreached });
        let count = MAX_PATH_LEN.min(bytes.len() - base);
        // Deep inside a match little is to be gained, and each look at the index misses the cache.
        let (mut matched_to, mut skip_index) = (0, 0..0);
        for here in 0..count {
            let (at, room) = (base + here, (bytes.len() - base - here).min(MAX_MATCH_LEN as usize));
            self.nodes.resize(here + room + 1, unreached);
            let reps = self.nodes[here].lz_state.reps;
            self.offer_byte(model, bytes, base, here, 0);
            if match_len(bytes, at, reps[0], 1) == 1 {
                self.offer_byte(model, bytes, base, here, reps[0]);
            }
            let mut longest = 0;
            for distance in reps {
                let length = match_len(bytes, at, distance, room);
                self.offer_match(model, base, here, distance, MIN_MATCH_LEN as usize..length + 1);
                longest = longest.max(length);
            }
            self.distances.clear();
            if !skip_index.contains(&here) {
                self.index.suggest(window, run.start + here as u64, &mut self.distances);
            }
            self.distances.sort_unstable();
            self.distances.dedup();
            let mut best_back = 0;
            for index in 0..self.distances.len() {
                let distance = self.distances[index];
                let length = match_len(bytes, at, distance, room);
                // The index skips positions, so a match may have begun a little earlier.
                let max_back = here
                    .min(SparseIndex::STRIDE - 1)
                    .min(at - distance as usize)
                    .min(MAX_MATCH_LEN as usize - length);
                let agrees = |back: &usize| bytes[at - back] == bytes[at - back - distance as usize];
                let back = if length == 0 { 0 } else { (1..=max_back).take_while(agrees).count() };
                // A farther match is worth a look only for the bytes that nearer ones lack.
                if length > longest || back > best_back {
                    let shortest = if back > best_back { back + 1 } else { back + longest + 1 };
                    let lengths = shortest.max(MIN_MATCH_LEN as usize)..back + length + 1;
                    self.offer_match(model, base, here - back, distance, lengths);
                    if length >= longest {
                        (longest, best_back) = (length, back);
                    }
                }
            }
            if longest >= NICE_LEN {
                return here + longest;
            }
            if here + longest > matched_to {
                matched_to = here + longest;
                skip_index = here + SparseIndex::STRIDE..matched_to.saturating_sub(SparseIndex::STRIDE);
            }
        }
        count
    }

    /// Offers the byte at node `from` as a literal (`distance` 0) or a short rep. `base` is the index of
    /// node 0 in `bytes`.
    fn offer_byte(&mut self, model: &mut Model, bytes: &[u8], base: usize, from: usize, distance: u32) {
        let Node { price, mut lz_state, .. } = self.nodes[from];
        let mut counter = PriceCounter::starting_at(price);
        model.encode_byte(&mut counter, &mut lz_state, bytes, base + from, distance);
        self.offer(
            from,
            Node { price: counter.total, last: Symbol { length: 1, distance, rep: None }, lz_state },
        );
    }

    /// Offers a match at `distance` from node `from`, at each of `lengths`.
    fn offer_match(
        &mut self,
        model: &mut Model,
        base: usize,
        from: usize,
        distance: u32,
        lengths: Range<usize>,
    ) {
        if lengths.is_empty() {
            return;
        }
        let Node { price, mut lz_state, .. } = self.nodes[from];
        let mut counter = PriceCounter::starting_at(price);
        let symbol = Symbol { length: 0, distance, rep: lz_state.find_rep(distance) };
        let is_rep =
            model.encode_match_flags(&mut counter, &mut lz_state, model.pos_state(base + from), symbol);
        let flags_price = counter.total;
        for length in lengths.clone() {
            // Only the four shortest lengths code their distances differently.
            if !is_rep && (length == lengths.start || length < MIN_MATCH_LEN as usize + 4) {
                counter.total = flags_price;
                model.encode_distance(&mut counter, distance, length as u32);
            }
            let price =
                counter.total + self.length_prices[usize::from(is_rep)][length - MIN_MATCH_LEN as usize];
            self.offer(from, Node { price, last: Symbol { length: length as u32, ..symbol }, lz_state });
        }
    }

    /// Keeps `node` if it is the cheapest arrival yet where its symbol ends.
    fn offer(&mut self, from: usize, node: Node) {
        let best = &mut self.nodes[from + node.last.length as usize];
        if node.price < best.price {
            *best = node;
        }
    }
}

/// The price of each match length. Those of `pos_state` 0 stand in for all.
fn length_prices(lengths: &mut LenCoder) -> Vec<u32> {
    (MIN_MATCH_LEN..=MAX_MATCH_LEN).map(|length| lengths.price(0, length)).collect()
}
