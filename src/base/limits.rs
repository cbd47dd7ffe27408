//! The limits on what an archive may claim, which keep a hostile one from exhausting memory or time.
//! `docs/limits.md` lists them for users.

use std::fmt::Display;

use super::error::{Error, Result};
use super::text::{full_size, grouped, rounded_size};

/// The most decoded bytes of a 7z header, a zip central directory or an xz index.
pub const MAX_HEADER_SIZE: u64 = 2 << 30;

/// The most bytes that a tar's entries take in its catalog, and that the paths of implied directories add up to.
pub const MAX_LISTING_SIZE: usize = 1 << 30;

/// The most bytes of one tar entry's pax or GNU extension records.
pub const MAX_TAR_EXTENSION_SIZE: u64 = 16 << 20;

/// The most entries of an archive, and files and directories of a mount.
pub const MAX_ENTRIES: usize = 20_000_000;

/// The most bytes of an entry's path.
pub const MAX_PATH_LENGTH: usize = 65_535;

/// The most directories above an entry.
pub const MAX_PATH_DEPTH: usize = 4096;

/// The most bytes of one name in a directory.
pub const MAX_NAME_LENGTH: usize = 255;

/// The most bytes of a symbolic link's target: `PATH_MAX` less the terminator.
pub const MAX_LINK_LENGTH: usize = 4095;

/// The most archives that a mount opens at a depth of [`DEEP_NESTING`] or more.
pub const MAX_DEEP_ARCHIVES: u32 = 100_000;
pub const DEEP_NESTING: u32 = 3;

/// The most coders in one graph.
pub const MAX_CODERS: usize = 64;

/// The most memory for one block's decoders, unless `memlimit=` says otherwise.
pub const DEFAULT_DECODER_MEMORY: u64 = 2560 << 20;

/// The largest base-2 logarithm of the rounds that derive a 7z key. 7-Zip writes 19.
pub const MAX_KEY_ROUNDS_LOG2: u8 = 24;

/// Fails if `what`, such as "the 7z header", takes more than `limit` bytes.
pub fn check_size(what: impl Display, size: u64, limit: u64) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    let (size, limit) = (grouped(size), full_size(limit));
    Err(Error::unsupported(format!("{what} takes {size} bytes, over the limit of {limit}")))
}

/// Fails if an archive has more than [`MAX_ENTRIES`] entries. `count` may be those seen so far.
pub fn check_entries(count: u64) -> Result<()> {
    if count <= MAX_ENTRIES as u64 {
        return Ok(());
    }
    let (count, limit) = (grouped(count), grouped(MAX_ENTRIES as u64));
    Err(Error::unsupported(format!("the archive has at least {count} entries, over the limit of {limit}")))
}

/// Fails if a block's decoders need more than `limit`, which is `memlimit=`.
pub fn check_decoder_memory(needed: u64, limit: u64) -> Result<()> {
    if needed <= limit {
        return Ok(());
    }
    let (rounded, exact, limit) = (rounded_size(needed), grouped(needed), full_size(limit));
    Err(Error::unsupported(format!(
        "decoding needs {rounded} of memory ({exact} bytes), over the limit of {limit}; raise it with memlimit="
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_may_reach_its_limit_but_not_pass_it() {
        check_size("the 7z header", 2 << 30, MAX_HEADER_SIZE).unwrap();
        assert_eq!(
            check_size("the 7z header", (2 << 30) + 1, MAX_HEADER_SIZE).unwrap_err().to_string(),
            "the 7z header takes 2,147,483,649 bytes, over the limit of 2 GiB (2,147,483,648 bytes)"
        );
    }

    #[test]
    fn entries_may_reach_their_limit_but_not_pass_it() {
        check_entries(20_000_000).unwrap();
        assert_eq!(
            check_entries(20_000_001).unwrap_err().to_string(),
            "the archive has at least 20,000,001 entries, over the limit of 20,000,000"
        );
    }

    #[test]
    fn decoders_may_reach_their_limit_but_not_pass_it() {
        check_decoder_memory(2560 << 20, DEFAULT_DECODER_MEMORY).unwrap();
        assert_eq!(
            check_decoder_memory((2560 << 20) + 1, DEFAULT_DECODER_MEMORY).unwrap_err().to_string(),
            "decoding needs 2.50 GiB of memory (2,684,354,561 bytes), \
             over the limit of 2.50 GiB (2,684,354,560 bytes); raise it with memlimit="
        );
    }
}
