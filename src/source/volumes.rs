//! The files of a split archive, of which there may be more than a process can have open.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::{FilePool, Sampling, Source, Storage};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Result};
use crate::base::text::Escaped;

/// The size of the volumes' pool, which keeps half as many of them open.
const DESCRIPTORS: usize = 64;

/// Volumes laid end to end, each as it was when the archive was opened.
pub(super) struct VolumeSet {
    whole: Source,
    /// The offset of each volume in the whole.
    starts: Vec<u64>,
}

impl VolumeSet {
    /// Opens each volume once, to record its size and times.
    pub fn open(dir: &Dir, names: Vec<OsString>) -> Result<Self> {
        let dir = Arc::new(Dir::open(dir.path(), &Observer::default())?);
        let pool = FilePool::new(DESCRIPTORS);
        let mut volumes = Vec::new();
        let mut starts = Vec::new();
        let mut end: u64 = 0;
        for name in names {
            let dir = dir.clone();
            let open = move || dir.open_to_read(&name).about(Escaped(name.as_bytes()));
            let volume = pool.share(open()?, Box::new(open))?;
            starts.push(end);
            end = end.saturating_add(volume.len());
            volumes.push(volume.stream(0..volume.len()));
        }
        Ok(Self { whole: Source::of_parts(volumes), starts })
    }
}

impl Storage for VolumeSet {
    fn len(&self) -> u64 {
        self.whole.len()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.whole.read_at(buffer, offset)
    }

    fn volume_start(&self, volume: usize) -> Option<u64> {
        self.starts.get(volume).copied()
    }

    fn guard_files(&self, sampling: Sampling) -> Result<()> {
        self.whole.guard_files(sampling)
    }
}
