//! Fetches the pages that a program has changed through `mmap`, for the requests that depend on them.
//!
//! The kernel says nothing when a mapped page is changed, and writes it back whenever it likes. That
//! write would undo a modification time that was set in between, and until it comes, the page may
//! seem to lie in a hole. Invalidating a file's cached pages makes the kernel write them back first.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::fs::Ino;
use crate::fuse::pool::Pool;

/// Knows which files may have dirty pages, and has the kernel write those back.
pub struct Writeback {
    notifier: Arc<OnceLock<Notifier>>,
    /// How often each file is open with `O_RDWR`. A shared, writable mapping holds such an open.
    mappable: Mutex<HashMap<Ino, usize>>,
    /// Request threads must stay free to answer the writes, and the pool for reads the reads.
    pool: Pool,
}

impl Writeback {
    pub fn new(notifier: Arc<OnceLock<Notifier>>) -> Self {
        Self { notifier, mappable: Mutex::default(), pool: Pool::default() }
    }

    pub fn opened(&self, ino: Ino, flags: i32) {
        if flags & libc::O_ACCMODE == libc::O_RDWR {
            *self.mappable.lock().entry(ino).or_default() += 1;
        }
    }

    pub fn released(&self, ino: Ino, flags: i32) {
        if flags & libc::O_ACCMODE == libc::O_RDWR {
            let mut mappable = self.mappable.lock();
            if let Some(opens @ 2..) = mappable.remove(&ino) {
                mappable.insert(ino, opens - 1);
            }
        }
    }

    /// Runs `job`, which must not panic, once the dirty pages in `range` have been written.
    ///
    /// Not for a truncation: the kernel holds write-back up until that is answered.
    pub fn after(&self, ino: Ino, range: Range<u64>, job: impl FnOnce() + Send + 'static) {
        if range.is_empty() || !self.mappable.lock().contains_key(&ino) {
            return job();
        }
        let notifier = self.notifier.clone();
        self.pool.run(move || {
            // A length of 0 reaches to the end of the file.
            let len = i64::try_from(range.end - range.start).unwrap_or(0);
            if let Some(notifier) = notifier.get()
                && let Err(error) = notifier.inval_inode(INodeNo(ino.into()), range.start as i64, len)
            {
                log::info!("mapped pages cannot be written back: {error}");
            }
            job();
        });
    }
}
