//! The files of a split archive, of which there may be more than a process can have open.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Stamp, overwritten, pread};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::Escaped;

/// How many volumes stay open, if they can be opened again by name.
const MAX_OPEN: usize = 32;

/// Volumes in order, each as it was when the archive was opened.
pub(super) struct VolumeSet {
    stamps: Vec<Stamp>,
    /// The folder and each volume's name in it. Without them, no volume is ever closed.
    names: Option<(Dir, Vec<OsString>)>,
    open: Mutex<LruCache<usize, Arc<File>>>,
}

impl VolumeSet {
    pub fn of_files(files: Vec<File>) -> Result<Self> {
        let mut set = Self { stamps: Vec::new(), names: None, open: Mutex::new(LruCache::unbounded()) };
        for file in files {
            set.push(file)?;
        }
        Ok(set)
    }

    pub fn of_names(dir: &Dir, names: Vec<OsString>) -> Result<Self> {
        let mut set = Self::of_files(Vec::new())?;
        set.names = Some((Dir::open(dir.path(), &Observer::default())?, names.clone()));
        for name in names {
            dir.open_to_read(&name).and_then(|file| set.push(file)).about(Escaped(name.as_bytes()))?;
        }
        Ok(set)
    }

    fn push(&mut self, file: File) -> Result<()> {
        self.stamps.push(Stamp::of(&file)?);
        self.keep_open(self.stamps.len() - 1, Arc::new(file));
        Ok(())
    }

    fn keep_open(&self, volume: usize, file: Arc<File>) {
        let mut open = self.open.lock();
        open.put(volume, file);
        if self.names.is_some() && open.len() > MAX_OPEN {
            open.pop_lru();
        }
    }

    /// The offset at which each volume ends in the whole.
    pub fn ends(&self) -> Vec<u64> {
        let add = |end: &mut u64, stamp: &Stamp| {
            *end = end.saturating_add(stamp.len);
            Some(*end)
        };
        self.stamps.iter().scan(0, add).collect()
    }

    /// Reads from one volume, and fails if its size or time has changed.
    pub fn read_at(&self, volume: usize, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let file = self.file(volume)?;
        let count = pread(&file, buffer, offset)?;
        let (then, now) = (self.stamps[volume], Stamp::of(&file)?);
        if (then.len, then.modified) == (now.len, now.modified) { Ok(count) } else { Err(overwritten()) }
    }

    fn file(&self, volume: usize) -> Result<Arc<File>> {
        if let Some(file) = self.open.lock().get(&volume) {
            return Ok(file.clone());
        }
        let (dir, names) = self.names.as_ref().ok_or_else(|| Error::os(libc::EBADF))?;
        // The errno of a missing volume would be taken for one about the file that is being read.
        let file = dir.open_to_read(&names[volume]).map_err(|error| {
            error.about(Escaped(names[volume].as_bytes())).with_cause(Cause::Os(libc::EIO))
        })?;
        let file = Arc::new(file);
        self.keep_open(volume, file.clone());
        Ok(file)
    }
}
