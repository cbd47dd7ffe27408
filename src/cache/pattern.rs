//! Recognises how programs read a mount, so that what they want next can be made ready.
//!
//! | Pattern | Evidence | Response |
//! | --- | --- | --- |
//! | Sequential | A chunk's worth of adjoining reads | Read ahead, to the end of the file |
//! | A run of files | [`MIN_FILES_IN_RUN`] files at adjoining addresses | Read ahead, past the file's end |
//! | Scattered | Small files that are near no other, and [`justifies_prefetch`] | Prefetch the archive |
//! | Listing order | The file opened follows the one opened before | Push the next into the page cache |
//! | Open after lookup | The file looked up before was then opened | Read a file at its lookup |
//!
//! This module only keeps the evidence and gives verdicts; its callers act on them. A wrong verdict
//! costs time, never correctness. The thresholds were tuned with `scripts/bench read`. Each detector
//! has state of its own, so reads and opens share no lock.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use super::CHUNK_SIZE;

/// An inode number. No file has 0.
type FileId = u32;

/// A read this near to the end of an earlier one continues its run: programs skip files, and the
/// kernel's read-ahead arrives out of order. Much more, and shuffled reads would pass for runs.
const MAX_GAP: u64 = 512 << 10;
/// How many runs are followed at a time.
const MAX_RUNS: usize = 16;
/// A shorter run is only a look at the start of a file.
const MIN_SEQUENTIAL_BYTES: u64 = CHUNK_SIZE;
/// After this many files in order, the reader is taken to want the next ones too.
const MIN_FILES_IN_RUN: u32 = 4;
/// Reading counts as scattered after more jumps than this, with no run of files between them.
const MAX_JUMPS: u32 = 4;
/// A scattered reader is taken to want everything once one part in this many has been decoded.
const PREFETCH_DIVISOR: u64 = 8;
/// The read-ahead window is this many times what has been read in order.
const WINDOW_FACTOR: u64 = 16;
const MIN_WINDOW: u64 = 2 << 20;

/// How many bytes to decode ahead of a reader that has read `run_length` in order, if memory allows.
pub(super) fn read_ahead_window(run_length: u64) -> u64 {
    run_length.saturating_mul(WINDOW_FACTOR).max(MIN_WINDOW)
}

/// Whether a scattered reader, for which `decoded` bytes have been decoded, likely wants all of `total`.
pub(super) fn justifies_prefetch(decoded: u64, total: u64) -> bool {
    decoded >= total / PREFETCH_DIVISOR
}

/// Tells sequential reads, runs of files and scattered reads apart by their addresses.
#[derive(Default)]
pub struct SequentialDetector {
    /// The most recently continued last.
    runs: Mutex<Vec<Run>>,
    /// Reads of small files that continued no run, since the last run of files.
    jumps: AtomicU32,
}

/// Reads that each began near the end of the one before.
#[derive(Default)]
struct Run {
    /// The address at which the latest read ended.
    end: u64,
    bytes: u64,
    latest_file: FileId,
    files: u32,
}

/// What a read suggests about those to come.
#[derive(Debug, PartialEq, Eq)]
pub struct Prediction {
    /// The addresses that are likely to be read next, in order.
    pub next: Option<Range<u64>>,
    /// How many bytes the reader has read in order.
    pub run_length: u64,
    /// Whether files are being read in no order, so that any of them may be next.
    pub is_scattered: bool,
}

impl SequentialDetector {
    /// Notes a read of the addresses `range`. `file_end` is where the file ends, if it is one range.
    pub fn note_read(&self, range: &Range<u64>, file: FileId, file_end: Option<u64>) -> Prediction {
        let mut runs = self.runs.lock();
        let continued = runs.iter().rposition(|run| run.end.abs_diff(range.start) <= MAX_GAP);
        let mut run = continued.map(|index| runs.remove(index)).unwrap_or_default();
        if run.latest_file != file {
            run.latest_file = file;
            run.files = run.files.saturating_add(1);
        }
        run.bytes += range.end - range.start;
        run.end = range.end;
        let likely_end = if run.files >= MIN_FILES_IN_RUN {
            self.jumps.store(0, Relaxed);
            Some(u64::MAX)
        } else if run.bytes >= MIN_SEQUENTIAL_BYTES {
            file_end
        } else {
            None
        };
        let run_length = run.bytes;
        if runs.len() == MAX_RUNS {
            runs.remove(0);
        }
        runs.push(run);
        drop(runs);

        let is_jump = continued.is_none() && file_end.is_some_and(|end| end - range.start <= CHUNK_SIZE);
        let is_scattered = is_jump && self.jumps.fetch_add(1, Relaxed) >= MAX_JUMPS;
        Prediction { next: likely_end.map(|end| range.end..end), run_length, is_scattered }
    }
}

/// Tells whether files are opened in the order in which their directory lists them.
#[derive(Default)]
pub struct ListingOrderDetector {
    /// The file that follows the one last opened.
    expected: AtomicU32,
}

impl ListingOrderDetector {
    /// Notes an open of a file that is listed before `next`. Returns whether `next` is likely to follow.
    pub fn note_open(&self, opened: FileId, next: FileId) -> bool {
        self.expected.swap(next, Relaxed) == opened
    }
}

/// Tells whether each file is opened right after its lookup, as by a program that has a list of paths.
#[derive(Default)]
pub struct OpenAfterLookupDetector {
    latest_lookup: FileId,
    was_opened: bool,
}

impl OpenAfterLookupDetector {
    /// Notes a lookup of `file`, and returns whether its open is likely to follow.
    pub fn note_lookup(&mut self, file: FileId) -> bool {
        self.latest_lookup = file;
        std::mem::take(&mut self.was_opened)
    }

    /// Notes an open of `file`, and returns whether it is the one last looked up.
    pub fn note_open(&mut self, file: FileId) -> bool {
        let is_latest = self.is_latest_lookup(file);
        self.was_opened |= is_latest;
        is_latest
    }

    pub fn is_latest_lookup(&self, file: FileId) -> bool {
        self.latest_lookup == file
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads the whole of a file of 100 bytes.
    fn read_small(detector: &SequentialDetector, file: FileId, address: u64) -> Prediction {
        detector.note_read(&(address..address + 100), file, Some(address + 100))
    }

    #[test]
    fn one_file_is_read_ahead_to_its_end_after_a_chunk() {
        let detector = SequentialDetector::default();
        assert_eq!(detector.note_read(&(0..4096), 2, Some(9 * CHUNK_SIZE)).next, None);
        assert_eq!(
            detector.note_read(&(4096..CHUNK_SIZE), 2, Some(9 * CHUNK_SIZE)).next,
            Some(CHUNK_SIZE..9 * CHUNK_SIZE)
        );
    }

    #[test]
    fn the_fourth_file_in_order_makes_a_run() {
        let detector = SequentialDetector::default();
        let next = [1, 2, 3, 4].map(|file| read_small(&detector, file, u64::from(file) * 100).next);
        assert_eq!(next, [None, None, None, Some(500..u64::MAX)]);
    }

    #[test]
    fn the_fifth_jump_makes_reading_scattered() {
        let detector = SequentialDetector::default();
        let jump = |file| read_small(&detector, file, u64::from(file) << 20).is_scattered;
        assert_eq!([5, 1, 4, 2, 3].map(jump), [false, false, false, false, true]);
    }

    #[test]
    fn an_open_is_expected_only_if_the_last_one_would_have_been() {
        let listing = ListingOrderDetector::default();
        assert_eq!([2, 3, 7].map(|file| listing.note_open(file, file + 1)), [false, true, false]);

        let mut lookups = OpenAfterLookupDetector::default();
        assert!(!lookups.note_lookup(2) && lookups.note_open(2));
        assert!(lookups.note_lookup(3) && !lookups.note_open(9));
        assert!(!lookups.note_lookup(4));
    }
}
