//! Files as sources, when there may be more of them than a process can have open.
//!
//! The first files are *pinned*: they stay open, and so outlive a rename or an unlink. The others share a
//! few descriptors, and are opened again when they have lost theirs.
//!
//! Once its archive has been opened, each file gets a [`Guard`]. Until then, a new size or time fails its reads.

use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::history::Stamp;
use super::watch::Watcher;
use super::{Guard, Sampling, Source, Storage, overwritten, pread};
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
    watcher: Arc<Watcher>,
}

/// One file of a pool.
struct PooledFile {
    pool: Arc<FilePool>,
    id: u64,
    pinned: Option<File>,
    reopen: Reopen,
    opened_as: Stamp,
    guard: OnceLock<Guard>,
}

impl FilePool {
    /// Makes a pool that keeps about `descriptors` open.
    pub fn new(descriptors: usize) -> Arc<Self> {
        let shared = NonZeroUsize::new(MAX_SHARED.min(descriptors / 2)).unwrap_or(NonZeroUsize::MIN);
        Arc::new(Self {
            pins: descriptors.saturating_sub(shared.get()).into(),
            shared: Mutex::new(LruCache::new(shared)),
            next_id: 0.into(),
            watcher: Arc::default(),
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
        Ok(PooledFile {
            pool: self.clone(),
            id: self.next_id.fetch_add(1, Relaxed),
            pinned: None,
            reopen,
            opened_as: Stamp::of(file)?,
            guard: OnceLock::new(),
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

    /// Runs `work` on the file's descriptor.
    fn with_file<T>(&self, work: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        match &self.pinned {
            Some(file) => work(file),
            None => work(&*self.shared()?),
        }
    }

    /// Fails unless `file` has the size and the modification time that it had at first.
    fn check_stamp(&self, file: &File) -> Result<()> {
        let now = Stamp::of(file)?;
        let is_same = now.len == self.opened_as.len && now.modified == self.opened_as.modified;
        if is_same { Ok(()) } else { Err(overwritten()) }
    }
}

impl Storage for PooledFile {
    fn len(&self) -> u64 {
        self.opened_as.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.with_file(|file| match self.guard.get() {
            Some(guard) => guard.read_at(file, buffer, offset),
            None => {
                let count = pread(file, buffer, offset)?;
                self.check_stamp(file).map(|()| count)
            }
        })
    }

    fn guard_files(&self, sampling: Sampling) -> Result<()> {
        // Reads with checksums go on after a write anyway.
        let watcher = (!sampling.has_checksums).then_some(&self.pool.watcher);
        self.with_file(|file| {
            let guard = Guard::new(file, sampling, None, watcher)?;
            self.check_stamp(file)?;
            self.guard.get_or_init(|| guard);
            Ok(())
        })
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
