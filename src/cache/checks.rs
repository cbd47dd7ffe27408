//! Verifies checksums as chunks are decoded, in any order, and remembers what is damaged.
//!
//! A file that spans chunks gets a CRC for its bytes in each. Once all are in, they are combined, as
//! by zlib's `crc32_combine`, and compared with the archive's.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crc32fast::Hasher;

use crate::base::error::{Error, Result};

/// The CRC-32 that an archive records for a range of addresses inside one block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Check {
    pub range: Range<u64>,
    pub crc: u32,
}

/// The addresses that must not be served, with the reason for each. Ranges are disjoint.
#[derive(Default)]
pub struct DamageMap(
    /// The end and the reason of each range, by its start.
    BTreeMap<u64, (u64, Error)>,
);

impl DamageMap {
    /// Marks `range` as damaged. The ranges that it overlaps merge with it and take its reason.
    pub fn add(&mut self, mut range: Range<u64>, error: Error) {
        while let Some((start, end)) = self.overlapping(&range).map(|(start, (end, _))| (*start, *end)) {
            range = range.start.min(start)..range.end.max(end);
            self.0.remove(&start);
        }
        if !range.is_empty() {
            self.0.insert(range.start, (range.end, error));
        }
    }

    /// The last damaged range that overlaps `range`.
    fn overlapping(&self, range: &Range<u64>) -> Option<(&u64, &(u64, Error))> {
        self.0.range(..range.end).next_back().filter(|(_, (end, _))| *end > range.start && !range.is_empty())
    }

    /// Fails if any of `range` is damaged.
    pub fn check(&self, range: &Range<u64>) -> Result<()> {
        self.overlapping(range).map_or(Ok(()), |(_, (_, error))| Err(error.clone()))
    }

    /// The damaged parts of `range`, the last first, each with its reason.
    pub fn within(&self, range: &Range<u64>) -> Vec<(Range<u64>, Error)> {
        let overlapping = self.0.range(..range.end).rev().take_while(|(_, (end, _))| *end > range.start);
        overlapping
            .map(|(start, (end, error))| (range.start.max(*start)..range.end.min(*end), error.clone()))
            .collect()
    }

    /// The lowest damaged address, with its reason.
    pub fn first(&self) -> Option<(u64, Error)> {
        self.0.first_key_value().map(|(start, (_, error))| (*start, error.clone()))
    }
}

/// The CRC of as much of a check's range as lies in one chunk.
pub struct PartialCrc {
    check: Check,
    range: Range<u64>,
    crc: u32,
}

impl PartialCrc {
    /// Hashes the bytes of `chunk`, which starts at `address`, that `check` covers.
    pub fn of(check: Check, chunk: &[u8], address: u64) -> Self {
        let range = check.range.start.max(address)..check.range.end.min(address + chunk.len() as u64);
        let crc = crc32fast::hash(&chunk[(range.start - address) as usize..(range.end - address) as usize]);
        Self { check, range, crc }
    }

    /// How many bytes it covers.
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Whether it is of the whole check, and wrong.
    pub fn fails_by_itself(&self) -> bool {
        self.range == self.check.range && self.crc != self.check.crc
    }
}

/// Collects the partial CRCs of checks that span chunks, by the start of the check.
#[derive(Default)]
pub struct CrcCombiner(HashMap<u64, PartialCrcs>);

/// The partial CRCs seen so far of one check.
#[derive(Default)]
struct PartialCrcs {
    /// Length and CRC by address.
    seen: BTreeMap<u64, (u64, u32)>,
    /// The sum of their lengths.
    bytes: u64,
}

impl CrcCombiner {
    /// Takes in a partial CRC. Returns the check's range if that is now known to be damaged.
    pub fn add(&mut self, partial: PartialCrc) -> Option<Range<u64>> {
        let PartialCrc { check, range, crc } = partial;
        if range == check.range {
            return (crc != check.crc).then_some(check.range);
        }
        let partials = self.0.entry(check.range.start).or_default();
        let len = range.end - range.start;
        if let Some(earlier) = partials.seen.insert(range.start, (len, crc)) {
            // Decoding twice gave two results: somebody is writing to the archive.
            return (earlier != (len, crc)).then_some(check.range);
        }
        partials.bytes += len;
        if partials.bytes < check.range.end - check.range.start {
            return None;
        }
        let mut whole = Hasher::new();
        for &(len, crc) in partials.seen.values() {
            whole.combine(&Hasher::new_with_initial_len(crc, len));
        }
        (whole.finalize() != check.crc).then_some(check.range)
    }

    /// Whether every partial CRC of a check that spans chunks has been seen.
    pub fn is_complete(&self, check: &Check) -> bool {
        self.0
            .get(&check.range.start)
            .is_some_and(|partials| partials.bytes == check.range.end - check.range.start)
    }
}
