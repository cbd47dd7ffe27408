//! LZMA's range encoder, and the constants that it shares with the decoder (specification, "Range Decoder").
//!
//! A stream is one long number. Each bit splits `range` at a `bound` in proportion to its probability, and
//! keeps the lower part for a 0 or the upper for a 1. When `range` falls below [`TOP_VALUE`] it is
//! normalized: shifted up by a byte, while one packed byte is read or written.
//!
//! Well-compressed bits cannot be predicted, so it does not branch on a bit's value.

use std::hint::select_unpredictable as select;

use super::model::Probability;

/// `range` is normalized when it falls below this (`kTopValue`).
pub const TOP_VALUE: u32 = 1 << 24;
/// The precision of a probability (`kNumBitModelTotalBits`).
pub const NUM_BIT_MODEL_TOTAL_BITS: u32 = 11;

/// The bytes that open a stream, and that flushing adds to it.
pub const INIT_BYTES: usize = 5;

/// More packed bytes than any one symbol takes.
pub const MAX_SYMBOL_BYTES: usize = 32;

/// Moves a probability a 32nd of the way to `bit` (`kNumMoveBits` is 5). Aiming at 31 instead of 0 rounds
/// the step toward zero, as the format asks.
#[inline(always)]
fn update_probability(probability: u32, bit: bool) -> Probability {
    let step = (select(bit, 31, 1 << NUM_BIT_MODEL_TOTAL_BITS) - probability as i32) >> 5;
    (probability as i32 + step) as Probability
}

/// Where a symbol's bits go: into a stream, or into the sum of their prices.
pub trait BitEncoder {
    /// Takes one bit, whose chance of being 0 is `probability`.
    fn encode_bit(&mut self, probability: &mut Probability, bit: bool);

    /// Takes the low `count` bits of `value`, the highest first, with no probabilities.
    fn encode_direct_bits(&mut self, value: u32, count: u32);

    /// Takes the low `count` bits of `value` down a bit tree, the highest first.
    #[inline(always)]
    fn encode_bit_tree<const N: usize>(&mut self, tree: &mut [Probability; N], value: u32, count: u32) {
        let path = (value | 1 << count) as usize;
        for shift in (0..count).rev() {
            self.encode_bit(&mut tree[(path >> (shift + 1)) % N], path >> shift & 1 != 0);
        }
    }
}

/// The most bytes that one [`DeferredCarryEncoder`] produces.
const MAX_ADDENDS: usize = 2048;

/// Encodes bits into `packed`, in two steps.
///
/// The usual encoder adds to `low` for each bit and propagates carries at each normalization, which is an
/// unpredictable branch. Here a [`DeferredCarryEncoder`] only records the *addend* of each byte: the sum of
/// what is added to `low` between two normalizations. [`Self::shift_low`] then adds those up and propagates
/// the carries. The bytes are the same.
pub struct RangeEncoder {
    addends: Box<[u32; MAX_ADDENDS]>,
    range: u32,
    /// What has been added since the last normalization.
    addend: u32,
    /// The start of the range, less the bytes that have been shifted out.
    low: u64,
    /// The last byte that a carry can still change (the usual `cache`), and how many bytes of 0xff follow
    /// it.
    cache: (u8, usize),
    /// The bytes that no carry can change any more.
    pub packed: Vec<u8>,
}

impl RangeEncoder {
    pub fn new() -> Self {
        Self {
            addends: Box::new([0; MAX_ADDENDS]),
            range: u32::MAX,
            addend: 0,
            low: 0,
            cache: (0, 0),
            packed: Vec::new(),
        }
    }

    /// How long `packed` would be after `finish`.
    pub fn len(&self) -> usize {
        self.packed.len() + self.cache.1 + INIT_BYTES
    }

    /// Lets `code` add at most `room` bytes, and then propagates the carries. `code` must stop once its
    /// encoder [is full](DeferredCarryEncoder::is_full).
    #[inline(always)]
    pub fn with_deferred_carries<T>(
        &mut self,
        room: usize,
        code: impl FnOnce(&mut DeferredCarryEncoder<'_>) -> T,
    ) -> T {
        let limit = room.min(MAX_ADDENDS).saturating_sub(MAX_SYMBOL_BYTES);
        let mut encoder = DeferredCarryEncoder {
            addends: &mut self.addends,
            count: 0,
            limit,
            range: self.range,
            addend: self.addend,
        };
        let result = code(&mut encoder);
        let count = encoder.count;
        (self.range, self.addend) = (encoder.range, encoder.addend);
        for index in 0..count {
            self.shift_low(self.addends[index]);
        }
        result
    }

    /// Completes `packed`, and gets ready for another stream.
    pub fn finish(&mut self) {
        for addend in [self.addend, 0, 0, 0, 0] {
            self.shift_low(addend);
        }
        (self.range, self.addend, self.low, self.cache) = (u32::MAX, 0, 0, (0, 0));
    }

    /// Adds `addend` to `low`, and shifts its top byte out. A byte of 0xff waits, as a carry would pass
    /// through it.
    #[inline(always)]
    fn shift_low(&mut self, addend: u32) {
        let low = self.low + u64::from(addend);
        if low >> 24 == 0xff {
            self.cache.1 += 1;
        } else {
            let carry = (low >> 32) as u8;
            self.packed.push(self.cache.0.wrapping_add(carry));
            for _ in 0..self.cache.1 {
                self.packed.push(0xff_u8.wrapping_add(carry));
            }
            self.cache = ((low >> 24) as u8, 0);
        }
        self.low = (low & 0xff_ffff) << 8;
    }
}

/// The part of a [`RangeEncoder`] that codes bits. It lives in registers, and takes no branch.
pub struct DeferredCarryEncoder<'a> {
    addends: &'a mut [u32; MAX_ADDENDS],
    /// How many addends are complete.
    count: usize,
    /// The `count` from which another symbol might not fit.
    limit: usize,
    range: u32,
    addend: u32,
}

impl DeferredCarryEncoder<'_> {
    pub fn is_full(&self) -> bool {
        self.count >= self.limit
    }

    /// Moves the start of the range up by `offset`, sets its size, and normalizes. The addend is always
    /// stored, but only counted if a byte is shifted out.
    #[inline(always)]
    fn narrow(&mut self, offset: u32, range: u32) {
        let (addend, normalizes) = (self.addend + offset, range < TOP_VALUE);
        self.addends[self.count % MAX_ADDENDS] = addend;
        self.count += usize::from(normalizes);
        self.addend = select(normalizes, 0, addend);
        self.range = select(normalizes, range << 8, range);
    }
}

impl BitEncoder for DeferredCarryEncoder<'_> {
    #[inline(always)]
    fn encode_bit(&mut self, probability: &mut Probability, bit: bool) {
        let bound = (self.range >> NUM_BIT_MODEL_TOTAL_BITS) * u32::from(*probability);
        *probability = update_probability((*probability).into(), bit);
        self.narrow(select(bit, bound, 0), select(bit, self.range - bound, bound));
    }

    #[inline(always)]
    fn encode_direct_bits(&mut self, value: u32, count: u32) {
        for shift in (0..count).rev() {
            let half = self.range >> 1;
            self.narrow(select(value >> shift & 1 != 0, half, 0), half);
        }
    }
}
