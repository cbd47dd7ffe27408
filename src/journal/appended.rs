//! Puts an archive together again as it was before another program appended to it.
//!
//! `cat >>` leaves every old byte. `tar -r` overwrites only zeros, and `zip -g` only what it writes again
//! further on. So there are few guesses at the old archive, and the journal's [`Identity`] tells the right one.

use std::ops::Range;

use super::Identity;
use crate::base::error::Result;
use crate::format::zip;
use crate::source::{PackedReader, Source};

const TAR_BLOCK_SIZE: usize = 512;
/// Where a tar header has its checksum.
const TAR_CHECKSUM: Range<usize> = 148..156;
/// How many zeros an old tar may have ended with.
const MAX_TAR_PADDING: u64 = 1 << 20;
/// How many guesses are hashed. It covers a tar whose padding of 64 KiB was filled with empty files.
const MAX_GUESSES: usize = 132;

/// An archive as it was before an append.
pub struct Restored {
    pub source: Source,
    /// The file as it is now.
    pub file: Source,
    /// How many of its first bytes the two share.
    pub kept: u64,
}

impl Restored {
    /// The archive with the size and digest of `old`, if an append to it has made `file`.
    pub(super) fn find(file: &Source, old: &Identity) -> Result<Option<Self>> {
        let mut guesses = Vec::new();
        if file.len() > old.size {
            guesses.push(Self::new(file, old.size, []));
        }
        guesses.extend(Self::zips(file, old.size)?);
        guesses.extend(Self::tars(file, old.size)?);
        for guess in guesses.into_iter().take(MAX_GUESSES) {
            if old.has_ends_of(&guess.source)? {
                return Ok(Some(guess));
            }
        }
        Ok(None)
    }

    /// The first `kept` bytes of `file`, and then `rest`.
    fn new<const N: usize>(file: &Source, kept: u64, rest: [PackedReader; N]) -> Self {
        let source = Source::of_parts(std::iter::once(file.stream(0..kept)).chain(rest));
        Self { source, file: file.clone(), kept }
    }

    fn zips(file: &Source, old_len: u64) -> Result<Vec<Self>> {
        let earlier = match zip::before_append(file, old_len) {
            Err(error) if error.is_damage() => Vec::new(),
            earlier => earlier?,
        };
        let mut guesses = Vec::new();
        for zip in earlier.into_iter().filter(|zip| zip.kept <= file.len()).take(MAX_GUESSES) {
            // The next append would overwrite the directory in the file, so it is copied.
            let directory = &zip.central_directory;
            let mut end = file.bytes(directory.start, directory.end - directory.start)?;
            end.extend(zip.end_records);
            let end = Source::new(end);
            guesses.push(Self::new(file, zip.kept, [end.stream(0..end.len())]));
        }
        Ok(guesses)
    }

    /// The tars whose end marker lay where `file` has a header now, the one with the least padding first.
    fn tars(file: &Source, old_len: u64) -> Result<Vec<Self>> {
        let start = old_len.saturating_sub(MAX_TAR_PADDING).next_multiple_of(TAR_BLOCK_SIZE as u64);
        let bytes = file.bytes_up_to(start, old_len.saturating_sub(start))?;
        let zeros = Source::new(vec![0; MAX_TAR_PADDING as usize]);
        let blocks = bytes.chunks_exact(TAR_BLOCK_SIZE).enumerate().rev();
        let headers = blocks.filter(|(_, block)| is_tar_header(block));
        let offsets = headers.map(|(index, _)| start + (index * TAR_BLOCK_SIZE) as u64);
        Ok(offsets.map(|kept| Self::new(file, kept, [zeros.stream(0..old_len - kept)])).collect())
    }
}

/// Whether `block` states its own sum, as a tar header does.
fn is_tar_header(block: &[u8]) -> bool {
    let field = &block[TAR_CHECKSUM];
    let sum = |bytes: &[u8]| bytes.iter().map(|byte| u32::from(*byte)).sum::<u32>();
    let expected = sum(block) - sum(field) + sum(&[b' '; TAR_CHECKSUM.end - TAR_CHECKSUM.start]);
    let digits = String::from_utf8_lossy(field);
    u32::from_str_radix(digits.trim_matches([' ', '\0']), 8) == Ok(expected)
}
