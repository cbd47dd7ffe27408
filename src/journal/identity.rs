//! Tells one state of an archive from another by its contents, wherever the file has been since.

use sha2::{Digest, Sha256};

use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::format::zip;
use crate::source::Source;

/// How much of each end of an archive is hashed. Headers and indexes are there.
const HASHED_END_LEN: u64 = 1 << 20;
/// How much is read at once. Fresh memory for a whole end would cost a mount more than hashing it does.
const BUFFER_SIZE: u64 = 64 << 10;

const SEVENZ_SIGNATURE: &[u8] = b"7z\xbc\xaf\x27\x1c";

const SECOND: i128 = 1_000_000_000;
/// The steps in which filesystems store a time, in nanoseconds: from ext4, by way of NTFS and exFAT, to FAT.
const TIME_STEPS: [i128; 7] = [1, 100, 1_000, 1_000_000, 10_000_000, SECOND, 2 * SECOND];

/// A fingerprint of one version of an archive, which is cheap to take however large that is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub size: u64,
    /// The SHA-256 of its first and last [`HASHED_END_LEN`] bytes.
    pub digest: [u8; 32],
    /// Its modification time, which stands in for the middle if it is too large to hash whole.
    pub modified: Option<Timestamp>,
}

impl Identity {
    /// Hashes the ends of `archive`, whose file has the time `modified`.
    pub fn of(archive: &Source, modified: Timestamp) -> Result<Self> {
        let size = archive.len();
        let modified = (size > 2 * HASHED_END_LEN).then_some(modified);
        Ok(Self { size, digest: hash_ends(archive)?, modified })
    }

    /// Whether there are bytes between the ends that the digest covers.
    pub fn has_middle(&self) -> bool {
        self.size > 2 * HASHED_END_LEN
    }

    /// Whether `archive` has this size and these ends.
    pub(super) fn has_ends_of(&self, archive: &Source) -> Result<bool> {
        Ok(archive.len() == self.size && hash_ends(archive)? == self.digest)
    }

    /// Whether they differ at most in their time, as after `touch` or a plain `cp`.
    pub fn resembles(&self, other: &Self) -> bool {
        self.size == other.size && self.digest == other.digest
    }

    /// Whether `found` is this archive, with its time as it was or as a filesystem has rounded it.
    ///
    /// FAT and a packfs mount show a new file's time in full, and less of it once mounted again.
    pub fn is_same_file_as(&self, found: &Self) -> bool {
        let nanos = Timestamp::as_nanos;
        let is_rounded = |(exact, found): (i128, i128)| {
            TIME_STEPS.iter().any(|step| found % step == 0 && (found - exact).abs() < *step)
        };
        self.resembles(found)
            && self.modified.map(nanos).zip(found.modified.map(nanos)).is_none_or(is_rounded)
    }
}

fn hash_ends(archive: &Source) -> Result<[u8; 32]> {
    let size = archive.len();
    let head = size.min(HASHED_END_LEN);
    let tail = (size - head).min(HASHED_END_LEN);
    let mut digest = Sha256::new();
    for end in [0..head, size - tail..size] {
        for offset in end.clone().step_by(BUFFER_SIZE as usize) {
            digest.update(archive.bytes(offset, BUFFER_SIZE.min(end.end - offset))?);
        }
    }
    Ok(digest.finalize().into())
}

/// Whether the ends of `archive` hold a checksum of each of its files, so that another middle could only be
/// damage, which reading finds.
///
/// A 7z starts with the checksum of its header. A zip's central directory has to lie within its last end.
pub fn ends_vouch_for_middle(archive: &Source) -> Result<bool> {
    if archive.bytes_up_to(0, SEVENZ_SIGNATURE.len() as u64)? == SEVENZ_SIGNATURE {
        return Ok(true);
    }
    match zip::central_directory_start(archive) {
        Err(error) if error.is_damage() => Ok(false),
        start => Ok(start?.is_some_and(|start| archive.len() - start <= HASHED_END_LEN)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rounded_time_matches_and_another_does_not() {
        let at = |seconds, nanos| Identity {
            size: 3 << 20,
            digest: [1; 32],
            modified: Some(Timestamp::new(seconds, nanos)),
        };
        let saved = at(101, 234_567_891);
        for (seconds, nanos) in
            [(101, 234_567_891), (101, 234_567_800), (101, 230_000_000), (101, 0), (100, 0), (102, 0)]
        {
            assert!(saved.is_same_file_as(&at(seconds, nanos)), "{seconds}.{nanos}");
        }
        for (seconds, nanos) in [(101, 234_567_892), (101, 500_000_000), (99, 0), (103, 0), (104, 0)] {
            assert!(!saved.is_same_file_as(&at(seconds, nanos)), "{seconds}.{nanos}");
        }
        assert!(!saved.is_same_file_as(&Identity { digest: [2; 32], ..saved.clone() }));
    }
}
