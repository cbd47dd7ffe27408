//! The fast parser (`a=0`), which uses lazy matching.
//!
//! It takes the best match at a position, unless the next byte starts a clearly better one: then it writes
//! a literal and asks again. Matches are compared by fixed estimates of what they save, not by the model's
//! prices.

use std::hint::select_unpredictable as select;
use std::ops::Range;

use super::matches::{MatchList, MatchSource};
use super::parser_io::ParserIo;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{LzState, MAX_MATCH_LEN, Symbol};
use crate::codec::lzma::symbols::window::{has_match, match_len};

// Rough prices, in quarters of a bit.
const LITERAL_PRICE: i32 = 18;
const REP_PRICE: i32 = 16;
const SIMPLE_MATCH_PRICE: i32 = 26;
const DISTANCE_BIT_PRICE: i32 = 4;
/// What a match must gain over the one before it to be worth a literal.
const MIN_LAZY_GAIN: i32 = 8;

/// The lazy parser, with the buffer that it reuses from batch to batch.
pub struct LazyParser {
    fast_bytes: usize,
    symbols: Vec<Symbol>,
}

/// A match and what it saves, or a literal.
#[derive(Clone, Copy)]
struct Candidate {
    gain: i32,
    length: usize,
    distance: u32,
}

impl LazyParser {
    pub fn new(lzma: &Lzma) -> Self {
        Self { fast_bytes: lzma.fast_bytes.into(), symbols: Vec::new() }
    }

    /// Encodes up to the end of `batch`, or beyond it where a match runs on.
    pub fn parse(&mut self, io: &mut ParserIo<'_>, batch: Range<usize>, matches: &mut impl MatchSource) {
        let (bytes, mut at, mut lz_state) = (io.bytes, io.next_index(), io.model().lz_state);
        let fast_bytes = self.fast_bytes;
        let mut best_at = |at: usize, lz_state: &LzState, len_to_beat: usize| {
            best_candidate(
                bytes,
                at,
                lz_state,
                matches.at(bytes, at, at - batch.start, len_to_beat),
                fast_bytes,
            )
        };
        self.symbols.clear();
        while at < batch.end {
            let mut best = best_at(at, &lz_state, 1);
            while (2..fast_bytes).contains(&best.length) && at + 1 < batch.end {
                let next = best_at(at + 1, &lz_state, best.length - 1);
                if next.gain <= best.gain + MIN_LAZY_GAIN {
                    break;
                }
                self.symbols.push(Symbol::literals(1));
                (at, best) = (at + 1, next);
            }
            if best.length == fast_bytes {
                best.length = match_len(bytes, at, best.distance, MAX_MATCH_LEN as usize);
            }
            lz_state.update(best.length, best.distance);
            self.symbols.push(Symbol::new(best.length, best.distance));
            at += best.length;
        }
        io.write(&self.symbols);
    }
}

/// The rep match or match in `found` that saves the most at `at`, or a literal if none saves anything.
#[inline(always)]
fn best_candidate(
    bytes: &[u8],
    at: usize,
    lz_state: &LzState,
    found: &MatchList,
    fast_bytes: usize,
) -> Candidate {
    let mut best = Candidate { gain: 0, length: 1, distance: 0 };
    let mut consider = |length: usize, distance: u32, price: i32| {
        let candidate = Candidate { gain: LITERAL_PRICE * length as i32 - price, length, distance };
        best = select(candidate.gain > best.gain, candidate, best);
    };
    for (index, distance) in (0..).zip(lz_state.reps) {
        if has_match(bytes, at, distance) {
            consider(
                match_len(bytes, at, distance, fast_bytes),
                distance,
                REP_PRICE + DISTANCE_BIT_PRICE * index,
            );
        }
    }
    for (length, distance) in found.iter() {
        consider(length, distance, SIMPLE_MATCH_PRICE + DISTANCE_BIT_PRICE * distance.ilog2() as i32);
    }
    best
}
