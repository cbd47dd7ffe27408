//! The files of a split archive, of which there may be more than a process can have open.

use std::ffi::OsString;
use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Stamp, Storage, overwritten, pread};
use crate::base::bytes::at_most;
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Result};
use crate::base::text::Escaped;

/// How many volumes stay open.
const MAX_OPEN: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// Volumes laid end to end, each as it was when the archive was opened.
pub(super) struct VolumeSet {
    dir: Dir,
    volumes: Vec<Volume>,
    /// The open files, by the number of their volume.
    open: Mutex<LruCache<usize, Arc<File>>>,
}

/// One file of the set.
struct Volume {
    name: OsString,
    stamp: Stamp,
    /// Its offsets in the whole.
    range: Range<u64>,
}

impl VolumeSet {
    /// Opens each volume once, to record its size and times.
    pub fn open(dir: &Dir, names: Vec<OsString>) -> Result<Self> {
        let (mut volumes, mut open, mut start) = (Vec::new(), LruCache::new(MAX_OPEN), 0u64);
        for name in names {
            let file = dir.open_to_read(&name).about(Escaped(name.as_bytes()))?;
            let stamp = Stamp::of(&file)?;
            let range = start..start.saturating_add(stamp.len);
            start = range.end;
            open.put(volumes.len(), Arc::new(file));
            volumes.push(Volume { name, stamp, range });
        }
        Ok(Self { dir: Dir::open(dir.path(), &Observer::default())?, volumes, open: Mutex::new(open) })
    }

    /// The open file of a volume, which is opened again if it has been evicted.
    fn file(&self, number: usize) -> Result<Arc<File>> {
        if let Some(file) = self.open.lock().get(&number) {
            return Ok(file.clone());
        }
        let name = &self.volumes[number].name;
        // The errno of a missing volume would be taken for one about the file that is being read.
        let file = self.dir.open_to_read(name).about(Escaped(name.as_bytes()));
        let file = Arc::new(file.map_err(|error| error.with_cause(Cause::Os(libc::EIO)))?);
        self.open.lock().put(number, file.clone());
        Ok(file)
    }
}

impl Storage for VolumeSet {
    fn len(&self) -> u64 {
        self.volumes.last().map_or(0, |last| last.range.end)
    }

    /// Reads from one volume, and fails if its size or time has changed.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let number = self.volumes.partition_point(|volume| volume.range.end <= offset);
        let (Volume { stamp, range, .. }, file) = (&self.volumes[number], self.file(number)?);
        let len = at_most(buffer.len(), range.end - offset);
        let count = pread(&file, &mut buffer[..len], offset - range.start)?;
        let now = Stamp::of(&file)?;
        if (stamp.len, stamp.modified) == (now.len, now.modified) { Ok(count) } else { Err(overwritten()) }
    }

    fn volume_start(&self, volume: usize) -> Option<u64> {
        self.volumes.get(volume).map(|volume| volume.range.start)
    }
}
