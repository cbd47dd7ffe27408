//! Tells the zeros that pad a file from the zeros that an unfinished download or a bad disk leaves.
//!
//! Both may follow a whole entry, so only their number can tell. Writers pad to a multiple of a block size,
//! or add a few whole blocks.

use crate::base::text::counted;

/// The block of tar, cpio and `dd`.
const BLOCK_SIZE: u64 = 512;
/// The usual records that are no power of two: those of `cpio -B`, of tar, and of `tar -b 126` on a tape.
const RECORD_SIZES: [u64; 3] = [10 * BLOCK_SIZE, 20 * BLOCK_SIZE, 126 * BLOCK_SIZE];
/// The largest power of two that a file is taken to be padded to.
const MAX_ALIGNMENT: u64 = 16 << 20;
/// The most zeros that are taken for added blocks.
const MAX_ADDED: u64 = 20 * BLOCK_SIZE;

/// Whether `zeros` that end at the offset `end` do no more than fill a block of a usual size.
pub fn fills_block(zeros: u64, end: u64) -> bool {
    let alignment = 1 << (end | MAX_ALIGNMENT).trailing_zeros();
    zeros < alignment || RECORD_SIZES.iter().any(|&size| zeros < size && end.is_multiple_of(size))
}

/// Whether `zeros` that end at the offset `end` are padding, behind data that has marked its own end.
pub fn is_padding(zeros: u64, end: u64) -> bool {
    let are_added_blocks = zeros.is_multiple_of(BLOCK_SIZE) && zeros <= MAX_ADDED;
    zeros < BLOCK_SIZE || are_added_blocks || fills_block(zeros, end)
}

/// The warning for a run of `zeros` that is no usual padding. `place` says where the run is.
pub fn describe_excess(zeros: u64, place: &str) -> String {
    let zeros = counted(zeros, "byte");
    format!("it has {zeros} of zeros {place}; if they are no padding, it is damaged or unfinished there")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_are_padding_only_up_to_the_block_that_they_fill() {
        assert!(fills_block(0, 12_345) && !fills_block(1, 12_345));
        assert!(fills_block(4095, 3 * 4096) && !fills_block(4096, 3 * 4096));
        assert!(fills_block(10_239, 30_720) && !fills_block(10_240, 30_720));
        assert!(!fills_block(MAX_ALIGNMENT, 1 << 40));
        assert!(is_padding(511, 12_345) && is_padding(1024, 12_345) && !is_padding(1025, 12_345));
    }
}
