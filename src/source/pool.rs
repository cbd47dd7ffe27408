//! Files as sources, when there may be more of them than a process can have open.
//!
//! The first files are *pinned*: they stay open, and so outlive a rename or an unlink. The others share a
//! few descriptors, and are opened again when they have lost theirs.
//!
//! Every read is followed by `fstat`. The kernel moves a file's times before it writes, so a read that
//! saw new bytes also sees new times, and fails.

use std::fs::{File, Metadata};
use std::num::NonZeroUsize;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;

use super::{Source, Storage, overwritten, pread};
use crate::base::error::{Cause, Result};

/// The most descriptors that the files which are not pinned share.
const MAX_SHARED: usize = 32;

/// Opens whatever is now where a file was.
pub type Reopen = Box<dyn Fn() -> Result<File> + Send + Sync>;

/// A budget of descriptors for any number of files.
pub struct FilePool {
    /// How many more files may be pinned.
    pins: AtomicUsize,
    /// The open files that are not pinned, by their id.
    shared: Mutex<LruCache<u64, Arc<File>>>,
    next_id: AtomicU64,
}

/// One file of a pool.
struct PooledFile {
    pool: Arc<FilePool>,
    id: u64,
    pinned: Option<File>,
    reopen: Reopen,
    len: u64,
    /// The last state in which it was known to have its first bytes.
    known: Mutex<Metadata>,
}

impl FilePool {
    /// Makes a pool that keeps about `descriptors` open.
    pub fn new(descriptors: usize) -> Arc<Self> {
        let shared = NonZeroUsize::new(MAX_SHARED.min(descriptors / 2)).unwrap_or(NonZeroUsize::MIN);
        Arc::new(Self {
            pins: descriptors.saturating_sub(shared.get()).into(),
            shared: Mutex::new(LruCache::new(shared)),
            next_id: 0.into(),
        })
    }

    /// Makes a source of `file`, and pins it if there is room.
    pub fn pin(self: &Arc<Self>, file: File, reopen: Reopen) -> Result<Source> {
        let mut pooled = self.describe(&file, reopen)?;
        if self.pins.fetch_update(Relaxed, Relaxed, |pins| pins.checked_sub(1)).is_ok() {
            pooled.pinned = Some(file);
        } else {
            self.shared.lock().put(pooled.id, Arc::new(file));
        }
        Ok(Source::new(pooled))
    }

    /// Makes a source of `file` that has no descriptor of its own, as suits one of many volumes.
    pub fn share(self: &Arc<Self>, file: File, reopen: Reopen) -> Result<Source> {
        let pooled = self.describe(&file, reopen)?;
        self.shared.lock().put(pooled.id, Arc::new(file));
        Ok(Source::new(pooled))
    }

    fn describe(self: &Arc<Self>, file: &File, reopen: Reopen) -> Result<PooledFile> {
        let (metadata, id) = (file.metadata()?, self.next_id.fetch_add(1, Relaxed));
        Ok(PooledFile {
            pool: self.clone(),
            id,
            pinned: None,
            reopen,
            len: metadata.len(),
            known: metadata.into(),
        })
    }
}

impl PooledFile {
    /// The descriptor of a file that is not pinned.
    fn shared(&self) -> Result<Arc<File>> {
        if let Some(file) = self.pool.shared.lock().get(&self.id) {
            return Ok(file.clone());
        }
        // Its errno would be taken for one about the file that is being read from the archive.
        let file = Arc::new((self.reopen)().map_err(|error| error.with_cause(Cause::Os(libc::EIO)))?);
        self.pool.shared.lock().put(self.id, file.clone());
        Ok(file)
    }

    /// Reads from `file`, and fails unless that still has the bytes that it had at first.
    fn read_checked(&self, file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let count = pread(file, buffer, offset)?;
        let mut known = self.known.lock();
        let now = file.metadata()?;
        let content = |of: &Metadata| (inode(of), of.len(), of.mtime(), of.mtime_nsec());
        if content(&now) != content(&known) {
            return Err(overwritten());
        }
        // A writer can set the modification time back, so a new change time needs another explanation.
        if (now.ctime(), now.ctime_nsec()) != (known.ctime(), known.ctime_nsec()) {
            let attributes = |of: &Metadata| (of.nlink(), of.mode(), of.uid(), of.gid());
            if attributes(&now) == attributes(&known) && self.is_in_place(&now) {
                return Err(overwritten());
            }
            *known = now;
        }
        Ok(count)
    }

    /// Whether the file's name still leads to it, so that it has not been renamed.
    fn is_in_place(&self, own: &Metadata) -> bool {
        (self.reopen)().is_ok_and(|file| file.metadata().is_ok_and(|there| inode(&there) == inode(own)))
    }
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

impl Storage for PooledFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        match &self.pinned {
            Some(file) => self.read_checked(file, buffer, offset),
            None => self.read_checked(&*self.shared()?, buffer, offset),
        }
    }

    fn file(&self) -> Option<&File> {
        self.pinned.as_ref()
    }
}

impl Drop for PooledFile {
    fn drop(&mut self) {
        if self.pinned.is_some() {
            self.pool.pins.fetch_add(1, Relaxed);
        } else {
            self.pool.shared.lock().pop(&self.id);
        }
    }
}
