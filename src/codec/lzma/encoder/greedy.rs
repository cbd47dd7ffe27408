//! The parser of `a=0`: it takes the best match as it comes, unless the next byte starts a better one.

use std::hint::select_unpredictable as select;
use std::ops::Range;

use super::matches::{Found, Matches};
use super::pass::Pass;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{History, MAX_MATCH, Symbol};
use crate::codec::lzma::symbols::window::{common, has_match};

// Rough prices, in quarters of a bit.
const BYTE: i32 = 18;
const REPEAT: i32 = 16;
const NEW_DISTANCE: i32 = 26;
const DISTANCE_BIT: i32 = 4;
/// What a match must gain over the one before it to be worth a literal.
const DELAY: i32 = 8;

pub struct Greedy {
    fast_bytes: usize,
    symbols: Vec<Symbol>,
}

/// A match and what it saves, or a literal.
#[derive(Clone, Copy)]
struct Choice {
    gain: i32,
    length: usize,
    distance: u32,
}

impl Greedy {
    pub fn new(lzma: &Lzma) -> Self {
        Self { fast_bytes: lzma.fast_bytes.into(), symbols: Vec::new() }
    }

    pub fn parse(&mut self, pass: &mut Pass<'_>, batch: Range<usize>, matches: &mut impl Matches) {
        let (bytes, mut at, mut history) = (pass.bytes, pass.next(), pass.model().history);
        let fast_bytes = self.fast_bytes;
        let mut best_at = |at: usize, history: &History, to_beat: usize| {
            choose(bytes, at, history, matches.at(bytes, at, at - batch.start, to_beat), fast_bytes)
        };
        self.symbols.clear();
        while at < batch.end {
            let mut best = best_at(at, &history, 1);
            while (2..fast_bytes).contains(&best.length) && at + 1 < batch.end {
                let next = best_at(at + 1, &history, best.length - 1);
                if next.gain <= best.gain + DELAY {
                    break;
                }
                self.symbols.push(Symbol::literals(1));
                (at, best) = (at + 1, next);
            }
            if best.length == fast_bytes {
                best.length = common(bytes, at, best.distance, MAX_MATCH as usize);
            }
            history.note(best.length, best.distance);
            self.symbols.push(Symbol::new(best.length, best.distance));
            at += best.length;
        }
        pass.write(&self.symbols);
    }
}

#[inline(always)]
fn choose(bytes: &[u8], at: usize, history: &History, found: &Found, fast_bytes: usize) -> Choice {
    let mut best = Choice { gain: 0, length: 1, distance: 0 };
    let mut consider = |length: usize, distance: u32, price: i32| {
        let choice = Choice { gain: BYTE * length as i32 - price, length, distance };
        best = select(choice.gain > best.gain, choice, best);
    };
    for (index, distance) in (0..).zip(history.repeats) {
        if has_match(bytes, at, distance) {
            consider(common(bytes, at, distance, fast_bytes), distance, REPEAT + DISTANCE_BIT * index);
        }
    }
    for (length, distance) in found.iter() {
        consider(length, distance, NEW_DISTANCE + DISTANCE_BIT * distance.ilog2() as i32);
    }
    best
}
