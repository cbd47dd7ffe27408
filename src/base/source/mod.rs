//! An archive's packed bytes: one open file, or its volumes laid end to end.

mod guard;
mod volumes;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub use guard::{Guard, Inspector, Integrity, Stamp, Tail, overwritten};

use super::bytes::at_most;
use super::disk::Dir;
use super::error::{Error, Result};
use super::memory::try_zeroed;
use volumes::VolumeSet;

/// The bytes of an archive as they were when it was opened. Cheap to clone.
///
/// The file stays open, so the bytes outlive a rename over it. If another program overwrites it in
/// place, reads fail once a [`Guard`] is set; a volume that has changed always fails them.
#[derive(Clone)]
pub struct Source(Arc<Shared>);

struct Shared {
    files: Files,
    /// The offset at which each file ends.
    ends: Vec<u64>,
    guard: OnceLock<Guard>,
    furthest_streamed: AtomicU64,
}

enum Files {
    One(File),
    Split(VolumeSet),
}

impl Source {
    /// Joins files that are open already.
    pub fn new(volumes: impl IntoIterator<Item = File>) -> Result<Self> {
        match <[File; 1]>::try_from(Vec::from_iter(volumes)) {
            Ok([file]) => Ok(Self::with(vec![file.metadata()?.len()], Files::One(file))),
            Err(files) => Ok(Self::split(VolumeSet::of_files(files)?)),
        }
    }

    /// Joins the files that have these names in `dir`. Only a few of them are open at a time.
    pub fn of_volumes(dir: &Dir, names: Vec<OsString>) -> Result<Self> {
        match &names[..] {
            [name] => Self::new([dir.open_to_read(name)?]),
            _ => Ok(Self::split(VolumeSet::of_names(dir, names)?)),
        }
    }

    fn split(volumes: VolumeSet) -> Self {
        Self::with(volumes.ends(), Files::Split(volumes))
    }

    fn with(ends: Vec<u64>, files: Files) -> Self {
        Self(Arc::new(Shared { files, ends, guard: OnceLock::new(), furthest_streamed: AtomicU64::new(0) }))
    }

    pub fn len(&self) -> u64 {
        self.0.ends.last().copied().unwrap_or(0)
    }

    /// The file, unless the archive is split.
    pub fn only_file(&self) -> Option<&File> {
        match &self.0.files {
            Files::One(file) => Some(file),
            Files::Split(_) => None,
        }
    }

    pub fn volume_start(&self, volume: usize) -> Option<u64> {
        self.0.ends.get(volume)?;
        Some(volume.checked_sub(1).map_or(0, |before| self.0.ends[before]))
    }

    /// Has every later read of an unsplit archive checked by `guard`.
    pub fn set_guard(&self, guard: Guard) {
        self.0.guard.get_or_init(|| guard);
    }

    /// What other programs have done to the file, as far as its guard can tell.
    pub fn integrity(&self) -> Result<Integrity> {
        match (self.0.guard.get(), self.only_file()) {
            (Some(guard), Some(file)) => guard.integrity(file),
            _ => Ok(Integrity::Unchanged),
        }
    }

    /// How far decoders have read: the measure of a scan's progress.
    pub fn furthest_streamed(&self) -> u64 {
        self.0.furthest_streamed.load(Relaxed)
    }

    pub fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result<()> {
        while !buffer.is_empty() {
            let count = self.read_at(buffer, offset)?;
            buffer = &mut buffer[count..];
            offset += count as u64;
        }
        Ok(())
    }

    /// Reads at least one byte into a buffer that has room for it.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let volume = self.0.ends.partition_point(|end| *end <= offset);
        let start = self.volume_start(volume).ok_or_else(cut_short)?;
        let len = at_most(buffer.len(), self.0.ends[volume] - offset);
        let buffer = &mut buffer[..len];
        let count = match (&self.0.files, self.0.guard.get()) {
            (Files::One(file), None) => pread(file, buffer, offset)?,
            (Files::One(file), Some(guard)) => guard.read_at(file, buffer, offset)?,
            (Files::Split(volumes), _) => volumes.read_at(volume, buffer, offset - start)?,
        };
        if count == 0 { Err(cut_short()) } else { Ok(count) }
    }

    /// Reads `len` bytes, and allocates them only if the archive really has them.
    pub fn bytes(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        if offset.checked_add(len).is_none_or(|end| end > self.len()) {
            return Err(cut_short());
        }
        let mut bytes = try_zeroed("a part of the archive", len)?;
        self.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Reads up to `len` bytes, fewer where the archive ends.
    pub fn bytes_up_to(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let offset = offset.min(self.len());
        self.bytes(offset, len.min(self.len() - offset))
    }

    pub fn stream(&self, range: Range<u64>) -> Packed {
        Packed { source: self.clone(), range }
    }
}

/// `pread(2)`, tried again if a signal interrupts it.
fn pread(file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
    loop {
        match file.read_at(buffer, offset) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return Ok(result?),
        }
    }
}

fn cut_short() -> Error {
    Error::truncated("the archive is cut short")
}

/// Reads one range of a [`Source`] from front to back.
#[derive(Clone)]
pub struct Packed {
    pub source: Source,
    /// What is still unread.
    pub range: Range<u64>,
}

impl Packed {
    pub fn len(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    /// The same stream without its first `count` bytes.
    pub fn skipping(&self, count: u64) -> Self {
        self.source.stream(self.range.start.saturating_add(count)..self.range.end)
    }
}

impl Read for Packed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = at_most(buffer.len(), self.len());
        if len == 0 {
            return Ok(0);
        }
        let count = self.source.read_at(&mut buffer[..len], self.range.start)?;
        self.range.start += count as u64;
        self.source.0.furthest_streamed.fetch_max(self.range.start, Relaxed);
        Ok(count)
    }
}

#[cfg(test)]
impl Source {
    pub fn of_bytes(bytes: &[u8]) -> Self {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(bytes, 0).unwrap();
        Self::new([file]).unwrap()
    }
}
