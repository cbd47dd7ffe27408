//! LZMA's symbols, and the adaptive model that their decoder and encoder keep in step.
//!
//! Distances count from 1 here. Only the range-coded form counts them from 0.

use crate::codec::lzma::Lzma;

pub const MIN_MATCH: u32 = 2;
pub const MAX_MATCH: u32 = 273;

/// Distance slots from here on code their middle bits without probabilities.
pub const FIRST_DIRECT_SLOT: u32 = 14;
pub const ALIGN_BITS: u32 = 4;

/// The chance of a 0 bit, in 2048ths.
pub type Probability = u16;
const EVEN: Probability = 1024;

/// A match, or a run of literals. It holds no bytes, and a repeat holds its distance, so it can be moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Symbol {
    /// A match of one byte can only repeat the last distance. Otherwise it is coded as a literal.
    pub length: u32,
    /// 0 for literals.
    pub distance: u32,
    /// Which recent distance it repeated where it came from. An encoder may have several to pick
    /// from, or spell one out though it could repeat it, and the model learns its habits.
    pub repeat: Option<u8>,
}

impl Symbol {
    /// It is coded as a repeat wherever it can be.
    pub fn new(length: usize, distance: u32) -> Self {
        Self { length: length as u32, distance, repeat: Some(0) }
    }

    pub fn literals(length: u32) -> Self {
        Self { length, ..Self::default() }
    }

    pub fn is_literals(self) -> bool {
        self.distance == 0
    }
}

/// The slot of a distance that counts from 0, and how many low bits the slot leaves open.
#[inline(always)]
pub fn slot_of(value: u32) -> (u32, u32) {
    let count = (value | 2).ilog2() - 1;
    (2 * count + (value >> count), count)
}

/// What the last few symbols were.
#[derive(Clone, Copy)]
pub struct History {
    state: u8,
    /// The last four distances, the latest first.
    pub repeats: [u32; 4],
}

impl Default for History {
    fn default() -> Self {
        Self { state: 0, repeats: [1; 4] }
    }
}

impl History {
    /// The mask changes nothing, but spares every table a bounds check.
    pub fn state(&self) -> usize {
        usize::from(self.state & 15)
    }

    pub fn follows_match(&self) -> bool {
        self.state >= 7
    }

    pub fn note_literal(&mut self) {
        self.state = [0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 4, 5, 0, 0, 0, 0][self.state()];
    }

    pub fn note_match(&mut self, distance: u32) {
        self.state = if self.follows_match() { 10 } else { 7 };
        let [first, second, third, _] = self.repeats;
        self.repeats = [distance, first, second, third];
    }

    pub fn note_repeat(&mut self, index: u8) {
        self.state = if self.follows_match() { 11 } else { 8 };
        let [first, second, third, fourth] = self.repeats;
        self.repeats = match index {
            0 => [first, second, third, fourth],
            1 => [second, first, third, fourth],
            2 => [third, first, second, fourth],
            _ => [fourth, first, second, third],
        };
    }

    pub fn note_short_repeat(&mut self) {
        self.state = if self.follows_match() { 11 } else { 9 };
    }

    /// Follows a literal or a match, coded as a repeat if it can be.
    #[inline(always)]
    pub fn note(&mut self, length: usize, distance: u32) {
        if distance == 0 {
            self.note_literal();
        } else if length == 1 {
            self.note_short_repeat();
        } else if let Some(index) = self.find(distance) {
            self.note_repeat(index);
        } else {
            self.note_match(distance);
        }
    }

    pub fn find(&self, distance: u32) -> Option<u8> {
        (0..4).find(|&index| self.repeats[usize::from(index)] == distance)
    }

    /// The repeat that codes `symbol` here: its own, if that still holds.
    pub fn repeat_for(&self, symbol: Symbol) -> Option<u8> {
        let index = symbol.repeat?;
        if self.repeats[usize::from(index & 3)] == symbol.distance {
            Some(index)
        } else {
            self.find(symbol.distance)
        }
    }
}

#[derive(Clone)]
pub struct Lengths {
    pub choice: [Probability; 2],
    pub low: [[Probability; 8]; 16],
    pub middle: [[Probability; 8]; 16],
    pub high: [Probability; 256],
}

/// A plain tree, then those for while a literal agrees with the match byte and its bit is 0 or 1.
pub type LiteralTrees = [[Probability; 256]; 3];

#[derive(Clone)]
pub struct Model {
    /// Only lc, lp and pb count.
    pub lzma: Lzma,
    pub history: History,
    pub is_match: [[Probability; 16]; 16],
    pub is_repeat: [Probability; 16],
    /// For each state: whether the repeat is past the first, the second and the third.
    pub is_older: [[Probability; 3]; 16],
    pub is_long: [[Probability; 16]; 16],
    pub match_lengths: Lengths,
    pub repeat_lengths: Lengths,
    pub slots: [[Probability; 64]; 4],
    /// A tree of low distance bits for each slot below `FIRST_DIRECT_SLOT`, and one for the rest.
    pub low_bits: [[Probability; 32]; 16],
    literals: Vec<LiteralTrees>,
}

impl Model {
    pub fn new(lzma: &Lzma) -> Box<Self> {
        let lengths =
            Lengths { choice: [EVEN; 2], low: [[EVEN; 8]; 16], middle: [[EVEN; 8]; 16], high: [EVEN; 256] };
        Box::new(Self {
            lzma: *lzma,
            history: History::default(),
            is_match: [[EVEN; 16]; 16],
            is_repeat: [EVEN; 16],
            is_older: [[EVEN; 3]; 16],
            is_long: [[EVEN; 16]; 16],
            match_lengths: lengths.clone(),
            repeat_lengths: lengths,
            slots: [[EVEN; 64]; 4],
            low_bits: [[EVEN; 32]; 16],
            literals: vec![[[EVEN; 256]; 3]; 1 << (lzma.lc + lzma.lp)],
        })
    }

    /// The low bits of a position that pick probabilities.
    pub fn phase(&self, position: usize) -> usize {
        position & ((1 << self.lzma.pb) - 1) & 15
    }

    pub fn literal_trees(&mut self, position: usize, previous: u8) -> &mut LiteralTrees {
        let Lzma { lc, lp, .. } = self.lzma;
        &mut self.literals[((position & ((1 << lp) - 1)) << lc) + (usize::from(previous) >> (8 - lc))]
    }

    pub fn slot_tree(&mut self, length: u32) -> &mut [Probability; 64] {
        &mut self.slots[(length - MIN_MATCH).min(3) as usize]
    }

    pub fn low_bits_tree(&mut self, slot: u32) -> &mut [Probability; 32] {
        &mut self.low_bits[slot.min(FIRST_DIRECT_SLOT) as usize]
    }
}
