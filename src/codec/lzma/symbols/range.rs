//! LZMA's range coder.
//!
//! Well-compressed bits cannot be predicted, so neither direction branches on a bit's value
//! unless the caller has to anyway.

use std::hint::select_unpredictable as select;

use super::model::Probability;

const TOP: u32 = 1 << 24;
const PROBABILITY_BITS: u32 = 11;

/// The bytes that open a stream, and that flushing adds to it.
pub const OVERHEAD: usize = 5;

/// More packed bytes than any one symbol takes.
pub const SYMBOL_BYTES: usize = 32;

/// Moves a 32nd of the way to the bit. Aiming at 31 rounds the step toward 0 as the format asks.
#[inline(always)]
fn adapt(probability: u32, bit: bool) -> Probability {
    let step = (select(bit, 31, 1 << PROBABILITY_BITS) - probability as i32) >> 5;
    (probability as i32 + step) as Probability
}

/// What a [`RangeDecoder`] carries from one buffer to the next.
#[derive(Clone, Copy)]
pub struct Interval {
    range: u32,
    code: u32,
}

impl Interval {
    pub fn open(bytes: [u8; OVERHEAD]) -> Option<Self> {
        let [first, code @ ..] = bytes;
        (first == 0).then_some(Self { range: u32::MAX, code: u32::from_be_bytes(code) })
    }

    /// Whether the stream may end here.
    pub fn is_closed(self) -> bool {
        self.code == 0
    }
}

/// Reads zeros past the end of its input, so the caller checks `consumed` afterwards.
#[derive(Clone, Copy)]
pub struct RangeDecoder<'a> {
    range: u32,
    code: u32,
    input: &'a [u8],
    pub consumed: usize,
}

impl<'a> RangeDecoder<'a> {
    pub fn new(Interval { range, code }: Interval, input: &'a [u8]) -> Self {
        Self { range, code, input, consumed: 0 }
    }

    pub fn interval(&self) -> Interval {
        Interval { range: self.range, code: self.code }
    }

    #[inline(always)]
    fn normalize(&mut self) {
        if self.range < TOP {
            self.range <<= 8;
            self.code = self.code << 8 | u32::from(self.input.get(self.consumed).copied().unwrap_or(0));
            self.consumed += 1;
        }
    }

    #[inline(always)]
    fn split(&mut self, probability: u32) -> bool {
        let bound = (self.range >> PROBABILITY_BITS) * probability;
        let bit = self.code >= bound;
        self.range = select(bit, self.range - bound, bound);
        self.code = select(bit, self.code.wrapping_sub(bound), self.code);
        bit
    }

    #[inline(always)]
    pub fn bit(&mut self, probability: &mut Probability) -> bool {
        let bit = self.split((*probability).into());
        *probability = adapt((*probability).into(), bit);
        self.normalize();
        bit
    }

    /// Reads `count` bits down a tree, the highest first.
    #[inline(always)]
    pub fn tree<const N: usize>(&mut self, tree: &mut [Probability; N], count: u32) -> u32 {
        let (mut node, mut probability) = (1, u32::from(tree[1]));
        for _ in 0..count {
            // Loading both children early takes the load off the path from bit to bit.
            let (left, right) = (u32::from(tree[2 * node % N]), u32::from(tree[(2 * node + 1) % N]));
            let bit = self.split(probability);
            tree[node % N] = adapt(probability, bit);
            probability = select(bit, right, left);
            node = 2 * node + usize::from(bit);
            self.normalize();
        }
        node as u32 - (1 << count)
    }

    /// Reads `count` bits that have no probabilities.
    #[inline(always)]
    pub fn direct(&mut self, count: u32) -> u32 {
        let mut value = 0;
        for _ in 0..count {
            self.range >>= 1;
            let bit = self.code >= self.range;
            self.code = select(bit, self.code.wrapping_sub(self.range), self.code);
            value = 2 * value + u32::from(bit);
            self.normalize();
        }
        value
    }
}

/// Where a symbol's bits go: into a stream, or onto a bill.
pub trait Bits {
    fn bit(&mut self, probability: &mut Probability, bit: bool);

    /// The low `count` bits of `value`, the highest first, with no probabilities.
    fn direct(&mut self, value: u32, count: u32);

    /// The low `count` bits of `value` down a tree, the highest first.
    #[inline(always)]
    fn tree<const N: usize>(&mut self, tree: &mut [Probability; N], value: u32, count: u32) {
        let path = (value | 1 << count) as usize;
        for shift in (0..count).rev() {
            self.bit(&mut tree[(path >> (shift + 1)) % N], path >> shift & 1 != 0);
        }
    }
}

const TERMS: usize = 2048;

/// The packed bytes are one long number, the sum of a term for each byte's place.
///
/// A [`Burst`] only notes the terms, which takes no branch. Carries are settled after it.
pub struct RangeEncoder {
    terms: Box<[u32; TERMS]>,
    range: u32,
    term: u32,
    low: u64,
    /// The last byte that a carry can still change, and how many bytes of 0xff follow it.
    held: (u8, usize),
    pub packed: Vec<u8>,
}

impl RangeEncoder {
    pub fn new() -> Self {
        Self {
            terms: Box::new([0; TERMS]),
            range: u32::MAX,
            term: 0,
            low: 0,
            held: (0, 0),
            packed: Vec::new(),
        }
    }

    /// How long `packed` would be after `finish`.
    pub fn len(&self) -> usize {
        self.packed.len() + self.held.1 + OVERHEAD
    }

    /// Lets `code` add at most `room` bytes. It stops when the burst is full.
    #[inline(always)]
    pub fn burst<T>(&mut self, room: usize, code: impl FnOnce(&mut Burst<'_>) -> T) -> T {
        let limit = room.min(TERMS).saturating_sub(SYMBOL_BYTES);
        let mut burst = Burst { terms: &mut self.terms, count: 0, limit, range: self.range, term: self.term };
        let result = code(&mut burst);
        let count = burst.count;
        (self.range, self.term) = (burst.range, burst.term);
        for index in 0..count {
            self.shift(self.terms[index]);
        }
        result
    }

    /// Completes `packed`, and gets ready for another stream.
    pub fn finish(&mut self) {
        for term in [self.term, 0, 0, 0, 0] {
            self.shift(term);
        }
        (self.range, self.term, self.low, self.held) = (u32::MAX, 0, 0, (0, 0));
    }

    #[inline(always)]
    fn shift(&mut self, term: u32) {
        let low = self.low + u64::from(term);
        if low >> 24 == 0xff {
            self.held.1 += 1;
        } else {
            let carry = (low >> 32) as u8;
            self.packed.push(self.held.0.wrapping_add(carry));
            for _ in 0..self.held.1 {
                self.packed.push(0xff_u8.wrapping_add(carry));
            }
            self.held = ((low >> 24) as u8, 0);
        }
        self.low = (low & 0xff_ffff) << 8;
    }
}

/// The part of a [`RangeEncoder`] that lives in registers.
pub struct Burst<'a> {
    terms: &'a mut [u32; TERMS],
    count: usize,
    limit: usize,
    range: u32,
    term: u32,
}

impl Burst<'_> {
    pub fn is_full(&self) -> bool {
        self.count >= self.limit
    }

    #[inline(always)]
    fn narrow(&mut self, offset: u32, range: u32) {
        let (term, spent) = (self.term + offset, range < TOP);
        self.terms[self.count % TERMS] = term;
        self.count += usize::from(spent);
        self.term = select(spent, 0, term);
        self.range = select(spent, range << 8, range);
    }
}

impl Bits for Burst<'_> {
    #[inline(always)]
    fn bit(&mut self, probability: &mut Probability, bit: bool) {
        let bound = (self.range >> PROBABILITY_BITS) * u32::from(*probability);
        *probability = adapt((*probability).into(), bit);
        self.narrow(select(bit, bound, 0), select(bit, self.range - bound, bound));
    }

    #[inline(always)]
    fn direct(&mut self, value: u32, count: u32) {
        for shift in (0..count).rev() {
            let half = self.range >> 1;
            self.narrow(select(value >> shift & 1 != 0, half, 0), half);
        }
    }
}
