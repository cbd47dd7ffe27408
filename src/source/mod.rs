//! Where an archive's packed bytes come from: a file, its volumes, or a member of another archive.
//!
//! [`Storage`] is the trait that each of these implements. [`Source`] wraps one for the layers above:
//! it checks bounds, applies the [`Guard`], and keeps a failure of the storage from passing for damage.

mod guard;
mod history;
mod parts;
mod pool;
mod sums;
mod volumes;
mod watch;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub use guard::{Appending, Guard, Integrity, Sampling, overwritten};
pub use pool::{FilePool, Reopen};

use crate::base::bytes::at_most;
use crate::base::disk::Dir;
use crate::base::error::{Cause, Error, Result};
use crate::base::memory::try_zeroed;
use volumes::VolumeSet;

/// Bytes that can be read at any offset. A [`Source`] is made from any of these.
pub trait Storage: Send + Sync {
    /// The length in bytes, which never changes.
    fn len(&self) -> u64;

    /// Fills the front of `buffer`, which does not reach past [`Self::len`], and returns how much.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize>;

    /// Fails unless `range`, which has been read, passes the checksums that an archive around these bytes has.
    ///
    /// A checksum may cover far more than `range`, so the first call can take long. A file has none.
    fn verify(&self, _range: Range<u64>) -> Result<()> {
        Ok(())
    }

    /// Whether a read takes about as long as one of a file, rather than having to decode.
    fn is_cheap(&self) -> bool {
        true
    }

    /// Whether a read of `range` would be cheap just now, as it is where that has been decoded already.
    fn is_cheap_to_read(&self, _range: Range<u64>) -> bool {
        self.is_cheap()
    }

    /// The file that has exactly these bytes, if there is one.
    fn file(&self) -> Option<&File> {
        None
    }

    /// The offset of a volume's first byte, counting from 0. Only a split archive has more than one.
    fn volume_start(&self, volume: usize) -> Option<u64> {
        (volume == 0).then_some(0)
    }

    /// Gives a [`Guard`] to each file of a [`FilePool`] that it reads from.
    fn guard_files(&self, _sampling: Sampling) -> Result<()> {
        Ok(())
    }
}

/// One open file, with the length that it had then.
struct OneFile {
    file: File,
    len: u64,
}

impl Storage for OneFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        pread(&self.file, buffer, offset)
    }

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }
}

/// The bytes of an archive as they were when it was opened. Cheap to clone.
///
/// A file stays open, so the bytes outlive a rename over it. If another program overwrites it in
/// place, reads fail once a [`Guard`] is set.
#[derive(Clone)]
pub struct Source(Arc<Shared>);

/// What the clones of a [`Source`] share.
struct Shared {
    storage: Box<dyn Storage>,
    guard: OnceLock<Guard>,
    furthest_streamed: AtomicU64,
}

impl Source {
    pub fn new(storage: impl Storage + 'static) -> Self {
        let storage = Box::new(storage);
        Self(Arc::new(Shared { storage, guard: OnceLock::new(), furthest_streamed: AtomicU64::new(0) }))
    }

    pub fn of_file(file: File) -> Result<Self> {
        Ok(Self::new(OneFile { len: file.metadata()?.len(), file }))
    }

    /// Joins the files that have these names in `dir`. Only a few of them are open at a time.
    pub fn of_volumes(dir: &Dir, names: Vec<OsString>) -> Result<Self> {
        match &names[..] {
            [name] => Self::of_file(dir.open_to_read(name)?),
            _ => Ok(Self::new(VolumeSet::open(dir, names)?)),
        }
    }

    pub fn len(&self) -> u64 {
        self.0.storage.len()
    }

    /// See [`Storage::verify`].
    pub fn verify(&self, range: Range<u64>) -> Result<()> {
        self.0.storage.verify(range).map_err(storage_failure)
    }

    /// See [`Storage::is_cheap`].
    pub fn is_cheap(&self) -> bool {
        self.0.storage.is_cheap()
    }

    /// See [`Storage::is_cheap_to_read`].
    pub fn is_cheap_to_read(&self, range: Range<u64>) -> bool {
        self.0.storage.is_cheap_to_read(range)
    }

    /// See [`Storage::file`].
    pub fn only_file(&self) -> Option<&File> {
        self.0.storage.file()
    }

    /// See [`Storage::volume_start`].
    pub fn volume_start(&self, volume: usize) -> Option<u64> {
        self.0.storage.volume_start(volume)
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
        let left = self.len().checked_sub(offset).filter(|left| *left > 0).ok_or_else(cut_short)?;
        let len = at_most(buffer.len(), left);
        let read = match (self.0.guard.get(), self.only_file()) {
            (Some(guard), Some(file)) => guard.read_at(file, &mut buffer[..len], offset),
            _ => self.0.storage.read_at(&mut buffer[..len], offset),
        };
        match read.map_err(storage_failure)? {
            0 => Err(cut_short()),
            count => Ok(count),
        }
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

    /// Makes a reader of `range`. A range that reaches past the end fails only when it is read there.
    pub fn stream(&self, range: Range<u64>) -> PackedReader {
        PackedReader { source: self.clone(), range }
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

/// Turns damage to the storage into `EIO`. It says nothing of the archive, and must not be remembered as damage to it.
fn storage_failure(error: Error) -> Error {
    if error.is_damage() { error.with_cause(Cause::Os(libc::EIO)) } else { error }
}

fn cut_short() -> Error {
    Error::truncated("the archive is cut short")
}

/// Reads one range of a [`Source`] from front to back.
#[derive(Clone)]
pub struct PackedReader {
    pub source: Source,
    /// What is still unread.
    pub range: Range<u64>,
}

impl PackedReader {
    /// How many bytes are still unread.
    pub fn len(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    /// The same stream without its first `count` bytes.
    pub fn skipping(&self, count: u64) -> Self {
        self.source.stream(self.range.start.saturating_add(count)..self.range.end)
    }
}

impl Read for PackedReader {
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

impl Storage for Vec<u8> {
    fn len(&self) -> u64 {
        self[..].len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        Ok((&self[offset as usize..]).read(buffer)?)
    }
}

impl Source {
    /// A source that is held in memory.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self::new(bytes.to_vec())
    }
}
