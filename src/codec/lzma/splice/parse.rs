//! Finds symbols for short runs: orphans and small insertions.
//!
//! It takes the cheapest path through the matches that the index suggests, at the prices of the
//! writer's own model. So it knows what the stream has learnt, and which distances repeat.

use std::ops::Range;

use super::index::Index;
use crate::codec::lzma::symbols::model::{History, Lengths, MAX_MATCH, MIN_MATCH, Model, Symbol};
use crate::codec::lzma::symbols::price::Bill;
use crate::codec::lzma::symbols::window::{Window, common};
use crate::codec::lzma::symbols::writer::Writer;

/// The most bytes in one path.
const BLOCK: usize = 2048;

/// A match of this length is taken without a look at what starts inside it.
const NICE: usize = 96;

/// The cheapest known way to a position.
#[derive(Clone, Copy)]
struct Node {
    price: u32,
    last: Symbol,
    history: History,
}

pub struct Parser {
    index: Index,
    nodes: Vec<Node>,
    distances: Vec<u32>,
    /// The price of each length, for new distances and for repeats, and how many bytes ago that was.
    length_prices: [Vec<u32>; 2],
    prices_age: usize,
}

impl Parser {
    pub fn new(dictionary: u32) -> Self {
        let index = Index::new(dictionary);
        Self {
            index,
            nodes: Vec::new(),
            distances: Vec::new(),
            length_prices: Default::default(),
            prices_age: BLOCK,
        }
    }

    pub fn reset(&mut self) {
        self.index.reset();
    }

    /// Whether much of `run` seems to be copied from more than `near` bytes before it.
    pub fn repeats_from_afar(&mut self, window: &Window, run: Range<u64>, near: u64) -> bool {
        const SAMPLES: u64 = 32;
        let is_copy = |sample: &u64| {
            let first = run.start + sample * ((run.end - run.start) / SAMPLES);
            (first..first + Index::STRIDE as u64).any(|position| {
                self.distances.clear();
                self.index.suggest_before(window, run.start, position, &mut self.distances);
                let at = window.index(position);
                let is_long = |distance: &u32| common(&window.bytes, at, *distance, NICE) == NICE;
                let nearest = self.distances.iter().copied().find(is_long);
                nearest.is_some_and(|distance| u64::from(distance) > near)
            })
        };
        run.start > near && (0..SAMPLES).filter(is_copy).count() as u64 >= SAMPLES / 8
    }

    /// Writes the bytes from the writer's position to `end`.
    pub fn encode(&mut self, window: &Window, end: u64, writer: &mut Writer) {
        let mut symbols = Vec::new();
        while writer.position < end {
            let mut at = self.explore(window, writer.position..end, &mut writer.model);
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
    fn explore(&mut self, window: &Window, run: Range<u64>, model: &mut Model) -> usize {
        if self.prices_age >= BLOCK {
            self.length_prices = [&mut model.match_lengths, &mut model.repeat_lengths].map(length_prices);
            self.prices_age = 0;
        }
        let (bytes, base) = (&window.bytes[..window.index(run.end)], window.index(run.start));
        let unreached = Node { price: u32::MAX, last: Symbol::default(), history: model.history };
        self.nodes.clear();
        self.nodes.push(Node { price: 0, ..unreached });
        let count = BLOCK.min(bytes.len() - base);
        // Deep inside a match little is to be gained, and each look at the index misses the cache.
        let (mut matched_to, mut quiet) = (0, 0..0);
        for here in 0..count {
            let (at, room) = (base + here, (bytes.len() - base - here).min(MAX_MATCH as usize));
            self.nodes.resize(here + room + 1, unreached);
            let repeats = self.nodes[here].history.repeats;
            self.try_byte(model, bytes, base, here, 0);
            if common(bytes, at, repeats[0], 1) == 1 {
                self.try_byte(model, bytes, base, here, repeats[0]);
            }
            let mut longest = 0;
            for distance in repeats {
                let length = common(bytes, at, distance, room);
                self.try_match(model, base, here, distance, MIN_MATCH as usize..length + 1);
                longest = longest.max(length);
            }
            self.distances.clear();
            if !quiet.contains(&here) {
                self.index.suggest(window, run.start + here as u64, &mut self.distances);
            }
            self.distances.sort_unstable();
            self.distances.dedup();
            let mut earliest = 0;
            for index in 0..self.distances.len() {
                let distance = self.distances[index];
                let length = common(bytes, at, distance, room);
                // The index skips positions, so a match may have begun a little earlier.
                let behind =
                    here.min(Index::STRIDE - 1).min(at - distance as usize).min(MAX_MATCH as usize - length);
                let agrees = |back: &usize| bytes[at - back] == bytes[at - back - distance as usize];
                let back = if length == 0 { 0 } else { (1..=behind).take_while(agrees).count() };
                // A farther match is worth a look only for the bytes that nearer ones lack.
                if length > longest || back > earliest {
                    let shortest = if back > earliest { back + 1 } else { back + longest + 1 };
                    let lengths = shortest.max(MIN_MATCH as usize)..back + length + 1;
                    self.try_match(model, base, here - back, distance, lengths);
                    if length >= longest {
                        (longest, earliest) = (length, back);
                    }
                }
            }
            if longest >= NICE {
                return here + longest;
            }
            if here + longest > matched_to {
                matched_to = here + longest;
                quiet = here + Index::STRIDE..matched_to.saturating_sub(Index::STRIDE);
            }
        }
        count
    }

    fn try_byte(&mut self, model: &mut Model, bytes: &[u8], base: usize, from: usize, distance: u32) {
        let Node { price, mut history, .. } = self.nodes[from];
        let mut bill = Bill::from(price);
        model.code_byte(&mut bill, &mut history, bytes, base + from, distance);
        self.offer(
            from,
            Node { price: bill.total, last: Symbol { length: 1, distance, repeat: None }, history },
        );
    }

    fn try_match(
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
        let Node { price, mut history, .. } = self.nodes[from];
        let mut bill = Bill::from(price);
        let symbol = Symbol { length: 0, distance, repeat: history.find(distance) };
        let is_repeat = model.code_kind(&mut bill, &mut history, model.phase(base + from), symbol);
        let kind_price = bill.total;
        for length in lengths.clone() {
            // Only the four shortest lengths code their distances differently.
            if !is_repeat && (length == lengths.start || length < MIN_MATCH as usize + 4) {
                bill.total = kind_price;
                model.code_distance(&mut bill, distance, length as u32);
            }
            let price = bill.total + self.length_prices[usize::from(is_repeat)][length - MIN_MATCH as usize];
            self.offer(from, Node { price, last: Symbol { length: length as u32, ..symbol }, history });
        }
    }

    fn offer(&mut self, from: usize, node: Node) {
        let best = &mut self.nodes[from + node.last.length as usize];
        if node.price < best.price {
            *best = node;
        }
    }
}

/// Those of phase 0 stand in for all phases.
fn length_prices(lengths: &mut Lengths) -> Vec<u32> {
    (MIN_MATCH..=MAX_MATCH).map(|length| lengths.price(0, length)).collect()
}
