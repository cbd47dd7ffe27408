//! Lets the writes to a new file bypass the kernel's page cache, which halves their cost.
//!
//! A file that is created for writing only is *direct* until its last writer has closed it. Every open in
//! that time gets `FOPEN_DIRECT_IO`, so only `mmap` can bring its pages into the cache.
//!
//! The kernel drops the pages of a direct write before it sends it. A mapping can fetch one again before the
//! write is applied, and that page would be stale for good. So for a file whose pages were ever fetched:
//!
//! - The pages are dropped once more between applying a write and answering it.
//! - Until then, a page that is written back leaves the bytes of that write as they are.
//!
//! A daemon that is killed while the kernel drops a page that it is fetching hangs until its connection is
//! aborted. That is why plain readers are direct too: only mappings take that path.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::base::error::Result;

/// What keeps a direct file's writes and mappings coherent.
#[derive(Default)]
pub struct DirectFile {
    /// Whether the kernel has read any of it into its cache.
    has_pages: AtomicBool,
    /// The offsets of the write that is being answered. The kernel sends one at a time for each file.
    unanswered: Mutex<Range<u64>>,
}

impl DirectFile {
    /// Notes a read into the page cache, before its bytes are fetched.
    pub fn note_page_read(&self) {
        self.has_pages.store(true, SeqCst);
    }

    /// Runs `apply`, a `write(2)` of `range`. Returns whether the kernel may have stale pages there, in which
    /// case the caller has them dropped and then calls [`Self::end_write`].
    pub fn write(&self, range: Range<u64>, apply: impl FnOnce() -> Result<()>) -> Result<bool> {
        let mut unanswered = self.unanswered.lock();
        apply()?;
        let has_pages = self.has_pages.load(SeqCst);
        if has_pages {
            *unanswered = range;
        }
        Ok(has_pages)
    }

    pub fn end_write(&self) {
        *self.unanswered.lock() = 0..0;
    }

    /// Has `apply` write back the parts of `pages` that no unanswered write covers, each with its offset.
    pub fn write_back(
        &self,
        offset: u64,
        pages: &[u8],
        apply: impl Fn(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let unanswered = self.unanswered.lock();
        let index = |at: u64| at.saturating_sub(offset).min(pages.len() as u64) as usize;
        let (start, end) = (index(unanswered.start), index(unanswered.end));
        apply(offset, &pages[..start])?;
        apply(offset + end as u64, &pages[end..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_back_spares_the_write_that_is_being_answered() {
        let file = DirectFile::default();
        let written_back = || {
            let bytes = Mutex::new(*b"........");
            let apply = |offset: u64, part: &[u8]| {
                bytes.lock()[offset as usize - 100..][..part.len()].copy_from_slice(part);
                Ok(())
            };
            file.write_back(100, b"abcdefgh", apply).unwrap();
            bytes.into_inner()
        };
        assert!(!file.write(102..105, || Ok(())).unwrap());
        assert_eq!(&written_back(), b"abcdefgh");
        file.note_page_read();
        for (range, expected) in [(102..105, b"ab...fgh"), (90..101, b".bcdefgh"), (108..200, b"abcdefgh")] {
            assert!(file.write(range, || Ok(())).unwrap());
            assert_eq!(&written_back(), expected);
            file.end_write();
        }
    }
}
