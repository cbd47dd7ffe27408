//! XXH32 with a seed of 0, after the "xxHash fast digest algorithm" specification.
//!
//! Its state can be stored in a restart point, so that a resumed decoder still checks its frame.

use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;

const PRIME_1: u32 = 0x9e37_79b1;
const PRIME_2: u32 = 0x85eb_ca77;
const PRIME_3: u32 = 0xc2b2_ae3d;
const PRIME_4: u32 = 0x27d4_eb2f;
const PRIME_5: u32 = 0x1656_67b1;

/// The bytes that the four accumulators take in one round.
const STRIPE: usize = 16;

/// A hash under way.
pub struct Xxh32 {
    accumulators: [u32; 4],
    /// How many bytes it has been given.
    len: u64,
    /// Those of them that do not fill a stripe yet, at the front.
    pending: [u8; STRIPE],
}

impl Xxh32 {
    pub fn new() -> Self {
        let accumulators = [PRIME_1.wrapping_add(PRIME_2), PRIME_2, 0, PRIME_1.wrapping_neg()];
        Self { accumulators, len: 0, pending: [0; STRIPE] }
    }

    pub fn of(bytes: &[u8]) -> u32 {
        let mut hash = Self::new();
        hash.update(bytes);
        hash.finish()
    }

    pub fn update(&mut self, bytes: &[u8]) {
        let held = self.pending_len();
        self.len = self.len.wrapping_add(bytes.len() as u64);
        let (front, rest) = bytes.split_at(bytes.len().min(STRIPE - held));
        self.pending[held..][..front.len()].copy_from_slice(front);
        if held + front.len() == STRIPE {
            let (stripes, tail) = rest.as_chunks();
            self.accumulators = stripes.iter().fold(round(self.accumulators, &self.pending), round);
            self.pending[..tail.len()].copy_from_slice(tail);
        }
    }

    pub fn finish(&self) -> u32 {
        let rotated = self.accumulators.iter().zip([1, 7, 12, 18]).map(|(sum, bits)| sum.rotate_left(bits));
        let merged = if self.len < STRIPE as u64 { PRIME_5 } else { rotated.fold(0, u32::wrapping_add) };
        let mut hash = merged.wrapping_add(self.len as u32);
        let (lanes, bytes) = self.pending[..self.pending_len()].as_chunks();
        for lane in lanes {
            hash = hash.wrapping_add(u32::from_le_bytes(*lane).wrapping_mul(PRIME_3));
            hash = hash.rotate_left(17).wrapping_mul(PRIME_4);
        }
        for byte in bytes {
            hash = hash.wrapping_add(u32::from(*byte).wrapping_mul(PRIME_5));
            hash = hash.rotate_left(11).wrapping_mul(PRIME_1);
        }
        hash = (hash ^ hash >> 15).wrapping_mul(PRIME_2);
        hash = (hash ^ hash >> 13).wrapping_mul(PRIME_3);
        hash ^ hash >> 16
    }

    fn pending_len(&self) -> usize {
        self.len as usize % STRIPE
    }

    /// Appends the state.
    pub fn save(&self, out: &mut Vec<u8>) {
        for accumulator in self.accumulators {
            out.put_u32(accumulator);
        }
        out.put_u64(self.len).put(&self.pending);
    }

    /// Takes the state that [`Self::save`] wrote.
    pub fn restore(bytes: &mut Bytes<'_>) -> Result<Self> {
        let accumulators = [bytes.u32()?, bytes.u32()?, bytes.u32()?, bytes.u32()?];
        Ok(Self { accumulators, len: bytes.u64()?, pending: bytes.array()? })
    }
}

fn round(accumulators: [u32; 4], stripe: &[u8; STRIPE]) -> [u32; 4] {
    let lanes = stripe.as_chunks().0;
    std::array::from_fn(|index| {
        let lane = u32::from_le_bytes(lanes[index]);
        accumulators[index].wrapping_add(lane.wrapping_mul(PRIME_2)).rotate_left(13).wrapping_mul(PRIME_1)
    })
}
