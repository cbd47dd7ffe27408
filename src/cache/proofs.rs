//! The CRCs that an archive's packed bytes had when they were known to be sound.
//!
//! Packed bytes are *proved* once they have decoded to their checksums, or a save has written and verified
//! them. A disk can go bad after that without any change to the file's times. Comparing these CRCs shows that,
//! about a hundred times faster than decoding again.

use std::collections::BTreeMap;
use std::ops::Range;

use crc32fast::Hasher;
use parking_lot::RwLock;

use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::source::Source;

/// The most bytes that one [`Proof`] covers. Cutting one in two takes reading all of it.
pub const MAX_PROOF_LEN: u64 = 1 << 20;

/// How much is read at a time. It is small enough to be hashed while it is still in the processor's cache.
const READ_SIZE: usize = 128 << 10;

/// The CRC-32 of some offsets in an archive's source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    pub range: Range<u64>,
    pub crc: u32,
}

impl Proof {
    /// Hashes `range` as it is now, in pieces of [`MAX_PROOF_LEN`].
    ///
    /// Call this before the bytes are decoded, and keep the result only if they turn out sound. In the other
    /// order, damage that came in between would count as proved.
    pub fn take(source: &Source, range: Range<u64>, progress: &Progress) -> Result<Vec<Self>> {
        let take_piece = |start: u64| {
            progress.check()?;
            Self::of(source, start..range.end.min(start + MAX_PROOF_LEN))
        };
        range.clone().step_by(MAX_PROOF_LEN as usize).map(take_piece).collect()
    }

    fn of(source: &Source, range: Range<u64>) -> Result<Self> {
        let mut hasher = Hasher::new();
        let mut buffer = vec![0; READ_SIZE.min((range.end - range.start) as usize)];
        for offset in range.clone().step_by(READ_SIZE) {
            let part = &mut buffer[..READ_SIZE.min((range.end - offset) as usize)];
            source.read_exact_at(part, offset)?;
            hasher.update(part);
        }
        Ok(Self { range, crc: hasher.finalize() })
    }

    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The proof of the same bytes at another place.
    pub fn moved_to(&self, start: u64) -> Self {
        Self { range: start..start + self.len(), crc: self.crc }
    }

    /// Extends this proof over `next`, which starts where it ends.
    fn append(&mut self, next: &Self) {
        let mut hasher = Hasher::new_with_initial(self.crc);
        hasher.combine(&Hasher::new_with_initial_len(next.crc, next.len()));
        self.crc = hasher.finalize();
        self.range.end = next.range.end;
    }

    /// The proof of the part that lies within `range`. `None` if that takes reading, and the bytes have changed.
    fn cut_to(&self, source: &Source, range: &Range<u64>) -> Result<Option<Self>> {
        let inside = self.range.start.max(range.start)..self.range.end.min(range.end);
        if inside == self.range {
            return Ok(Some(self.clone()));
        }
        let mut whole = Self::of(source, self.range.start..inside.start)?;
        let part = Self::of(source, inside)?;
        whole.append(&part);
        whole.append(&Self::of(source, part.range.end..self.range.end)?);
        Ok((whole == *self).then_some(part))
    }
}

/// All the proofs of one archive. They never overlap.
#[derive(Default)]
pub struct Proofs(
    /// By the offset at which they end.
    RwLock<BTreeMap<u64, Proof>>,
);

impl Proofs {
    /// Adds proofs of bytes that have none. Short neighbours are joined, so that saves do not multiply them.
    pub fn add(&self, new: impl IntoIterator<Item = Proof>) {
        let mut proofs = self.0.write();
        for mut proof in new {
            let can_join = |before: &Proof| before.len() + proof.len() <= MAX_PROOF_LEN;
            if proofs.get(&proof.range.start).is_some_and(can_join)
                && let Some(mut before) = proofs.remove(&proof.range.start)
            {
                before.append(&proof);
                proof = before;
            }
            proofs.insert(proof.range.end, proof);
        }
    }

    /// The proofs that overlap `range`, in order.
    pub fn overlapping(&self, range: &Range<u64>) -> Vec<Proof> {
        let proofs = self.0.read();
        let from_first = proofs.range(range.start + 1..).map(|(_, proof)| proof);
        from_first.take_while(|proof| proof.range.start < range.end).cloned().collect()
    }

    /// The parts of `range` that no proof covers, in order.
    pub fn gaps(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        let mut reached = range.start;
        for proof in self.overlapping(range) {
            gaps.push(reached..proof.range.start);
            reached = proof.range.end;
        }
        gaps.push(reached..range.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// Reads the bytes of the proofs that overlap `range` again, and drops the proofs that they do not match.
    pub fn recheck(&self, source: &Source, range: &Range<u64>, progress: &Progress) -> Result<()> {
        for proof in self.overlapping(range) {
            progress.check()?;
            if Proof::of(source, proof.range.clone())? != proof {
                log::info!("the packed bytes {:?} have changed since they were proved", proof.range);
                self.0.write().remove(&proof.range.end);
            }
        }
        Ok(())
    }

    /// The proofs of the bytes within `range`. Only those that reach past its ends are read.
    pub fn within(&self, source: &Source, range: &Range<u64>) -> Result<Vec<Proof>> {
        let overlapping = self.overlapping(range);
        overlapping.iter().filter_map(|proof| proof.cut_to(source, range).transpose()).collect()
    }

    /// The CRC that `range` must have, if all of it is proved.
    pub fn crc_of(&self, source: &Source, range: &Range<u64>) -> Result<Option<u32>> {
        let mut whole = Proof { range: range.start..range.start, crc: 0 };
        for proof in self.within(source, range)? {
            if proof.range.start != whole.range.end {
                return Ok(None);
            }
            whole.append(&proof);
        }
        Ok((whole.range == *range).then_some(whole.crc))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = MAX_PROOF_LEN;

    #[test]
    fn any_proved_range_has_its_crc_until_a_byte_near_it_changes() {
        let mut bytes = vec![0; 4 * MIB as usize];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let sound = Source::of_bytes(&bytes);
        let progress = Progress::default();
        let proofs = Proofs::default();
        for range in [10..20, 20..MIB, MIB..3 * MIB + 5] {
            proofs.add(Proof::take(&sound, range, &progress).unwrap());
        }
        assert_eq!(proofs.overlapping(&(0..MIB)).len(), 1);
        assert_eq!(proofs.gaps(&(0..4 * MIB)), [0..10, 3 * MIB + 5..4 * MIB]);
        for range in [10..11, 15..2 * MIB + 7, MIB..3 * MIB + 5] {
            let crc = crc32fast::hash(&bytes[range.start as usize..range.end as usize]);
            assert_eq!(proofs.crc_of(&sound, &range).unwrap(), Some(crc));
        }
        assert_eq!(proofs.crc_of(&sound, &(9..20)).unwrap(), None);

        bytes[MIB as usize + 100] ^= 1;
        let damaged = Source::of_bytes(&bytes);
        assert_eq!(proofs.crc_of(&damaged, &(15..MIB + 50)).unwrap(), None);
        proofs.recheck(&damaged, &(0..4 * MIB), &progress).unwrap();
        assert_eq!(proofs.gaps(&(10..4 * MIB)), [MIB..2 * MIB, 3 * MIB + 5..4 * MIB]);
    }
}
