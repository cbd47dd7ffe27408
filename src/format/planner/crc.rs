//! The CRC of edited data, from its old CRC and the bytes that changed.
//!
//! A CRC is the remainder of a polynomial. That of joined parts is the sum (XOR) of theirs, each multiplied by
//! x to the number of bits behind it, as in zlib's `crc32_combine`. So parts can be taken out of a CRC, and
//! others put in, without reading the rest.
//!
//! This cannot make damage pass. If the old bytes miss their CRC by some error, the new ones miss theirs by
//! that error times a power of x, which is never zero.

use std::io::Read;
use std::ops::Range;

use crate::base::bytes::fill;
use crate::base::error::Result;
use crate::cache::{CHUNK_SIZE, Decoded};
use crate::codec::lzma::splice::SplicePiece;
use crate::graph::{Digest, Hasher};

/// One of the two CRCs that 7z and xz use. Both are reflected: the highest bit stands for x⁰.
#[derive(Clone, Copy, Debug)]
pub enum CrcKind {
    Crc32,
    Crc64,
}

impl CrcKind {
    /// The kind and the value of `digest`, if it is a CRC.
    pub fn of(digest: &Digest) -> Option<(Self, u64)> {
        match *digest {
            Digest::Crc32(value) => Some((Self::Crc32, value.into())),
            Digest::Crc64(value) => Some((Self::Crc64, value)),
            Digest::Sha256(_) => None,
        }
    }

    pub fn digest(self, value: u64) -> Digest {
        match self {
            Self::Crc32 => Digest::Crc32(value as u32),
            Self::Crc64 => Digest::Crc64(value),
        }
    }

    /// The CRC of all that `input` has, which is about `len` bytes.
    pub fn hash(self, mut input: impl Read, len: u64) -> Result<u64> {
        let (mut hasher, mut buffer) = (self.digest(0).hasher(), vec![0; len.clamp(1, CHUNK_SIZE) as usize]);
        loop {
            match fill(&mut input, &mut buffer)? {
                0 => return Ok(value_of(&hasher)),
                count => hasher.update(&buffer[..count]),
            }
        }
    }

    /// What a part with the CRC `value` adds to that of a whole which goes on for `bytes` more. A negative
    /// number undoes that.
    pub fn shift(self, mut value: u64, bytes: i128) -> u64 {
        let (one, polynomial) = self.constants();
        // x, or its inverse.
        let mut power = if bytes >= 0 { one >> 1 } else { (one ^ polynomial) << 1 | 1 };
        let mut bits = 8 * bytes.unsigned_abs();
        while bits > 0 && value != 0 {
            if bits & 1 == 1 {
                value = self.multiply(value, power);
            }
            power = self.multiply(power, power);
            bits >>= 1;
        }
        value
    }

    /// The polynomial 1, and the CRC's own without its highest term.
    fn constants(self) -> (u64, u64) {
        match self {
            Self::Crc32 => (1 << 31, 0xedb8_8320),
            Self::Crc64 => (1 << 63, 0xc96c_5795_d787_0f42),
        }
    }

    /// The product of two remainders.
    fn multiply(self, left: u64, mut right: u64) -> u64 {
        let ((mut term, polynomial), mut product) = (self.constants(), 0);
        while term > 0 {
            if left & term != 0 {
                product ^= right;
            }
            right = right >> 1 ^ if right & 1 == 1 { polynomial } else { 0 };
            term >>= 1;
        }
        product
    }
}

fn value_of(hasher: &Hasher) -> u64 {
    CrcKind::of(&hasher.digest()).map_or(0, |(_, value)| value)
}

/// The CRC that the old archive records for some addresses.
pub struct OldCrc {
    pub kind: CrcKind,
    pub value: u64,
    pub addresses: Range<u64>,
}

impl OldCrc {
    /// The CRC of `pieces`, whose kept ranges are addresses of `old`.
    ///
    /// The largest kept piece is not read, and nor are those that move by as much. `read` opens any other,
    /// given its index and its offsets, and must verify old bytes.
    pub fn edited<R: Read>(
        &self,
        old: &Decoded,
        pieces: &[SplicePiece],
        read: impl Fn(usize, Range<u64>) -> R,
    ) -> Result<u64> {
        self.edited_with(pieces, read, |range| {
            let (mut hasher, mut bytes) = (self.kind.digest(0).hasher(), Vec::new());
            for start in range.clone().step_by(CHUNK_SIZE as usize) {
                bytes.clear();
                old.read(start..range.end.min(start + CHUNK_SIZE), &mut bytes)?;
                hasher.update(&bytes);
            }
            Ok(value_of(&hasher))
        })
    }

    /// [`Self::edited`], with a function that gives the CRC of old addresses.
    fn edited_with<R: Read>(
        &self,
        pieces: &[SplicePiece],
        read: impl Fn(usize, Range<u64>) -> R,
        old_crc: impl Fn(Range<u64>) -> Result<u64>,
    ) -> Result<u64> {
        let Self { kind, addresses, .. } = self;
        let mut size = 0;
        let offsets = |piece: &SplicePiece| {
            size += piece.len();
            size - piece.len()..size
        };
        let offsets: Vec<_> = pieces.iter().map(offsets).collect();
        // A piece that the old CRC covers, and by how much the bytes behind it have grown.
        let covered = |index: usize| match &pieces[index] {
            SplicePiece::Keep(kept) if addresses.start <= kept.start && kept.end <= addresses.end => {
                Some((kept, i128::from(size - offsets[index].end) - i128::from(addresses.end - kept.end)))
            }
            _ => None,
        };
        let largest = (0..pieces.len()).filter_map(covered).max_by_key(|(kept, _)| kept.end - kept.start);
        let growth = largest.map(|(_, growth)| growth);

        let part_of_old = |range: Range<u64>| {
            old_crc(range.clone()).map(|crc| kind.shift(crc, (addresses.end - range.end).into()))
        };
        let (mut unread, mut added, mut reached) = (self.value, 0, addresses.start);
        for (index, range) in offsets.iter().enumerate() {
            match covered(index) {
                Some((kept, own)) if Some(own) == growth => {
                    unread ^= part_of_old(reached..kept.start)?;
                    reached = kept.end;
                }
                _ => {
                    let crc = kind.hash(read(index, range.clone()), range.end - range.start)?;
                    added ^= kind.shift(crc, (size - range.end).into());
                }
            }
        }
        let Some(growth) = growth else { return Ok(added) };
        Ok(added ^ kind.shift(unread ^ part_of_old(reached..addresses.end)?, growth))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn an_edited_crc_is_right_exactly_if_the_old_one_was() {
        for seed in 0..400 {
            let (mut rng, kind) =
                (fastrand::Rng::with_seed(seed), [CrcKind::Crc32, CrcKind::Crc64][seed as usize % 2]);
            let hash = |bytes: &[u8]| kind.hash(bytes, bytes.len() as u64).unwrap();
            let mut old = vec![0; 3000];
            rng.fill(&mut old);
            let crc = OldCrc { kind, value: hash(&old[100..]), addresses: 100..3000 };
            let is_damaged = seed % 4 > 1;
            old[rng.usize(100..3000)] ^= u8::from(is_damaged);

            let (mut pieces, mut new, mut at) = (Vec::new(), Vec::new(), 100);
            for _ in 0..rng.u8(1..5) {
                let (fresh, kept) = (rng.usize(..3) * 50, rng.usize(1..600));
                at += rng.usize(..3) * 50;
                new.extend(std::iter::repeat_with(|| rng.u8(..)).take(fresh));
                new.extend(&old[at..at + kept]);
                pieces.extend([
                    SplicePiece::New(fresh as u64),
                    SplicePiece::Keep(at as u64..(at + kept) as u64),
                ]);
                at += kept;
            }
            let (slice, read) = (|range: Range<u64>| range.start as usize..range.end as usize, Cell::new(0));
            let of_old = |range: Range<u64>| {
                read.set(read.get() + range.end - range.start);
                Ok(hash(&old[slice(range)]))
            };
            let edited = crc.edited_with(&pieces, |_, range| &new[slice(range)], of_old).unwrap();
            assert_eq!(edited == hash(&new), !is_damaged, "seed {seed}");
            let largest = pieces.iter().skip(1).step_by(2).map(SplicePiece::len).max().unwrap();
            assert!(read.get() <= 2900 - largest, "seed {seed}");
        }
    }
}
