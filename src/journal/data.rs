//! The file that holds written bytes, each at a position of its own.

use std::borrow::Cow;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crc32fast::Hasher;
use parking_lot::{Mutex, RwLock};

use crate::base::bytes::at_most;
use crate::base::disk::DiskFile;
use crate::base::error::{About, Error, Result};
use crate::base::secret::CtrCipher;

/// The data file's nonce for the cipher. Records draw theirs at random, and never this one.
const NONCE: u64 = 0;
/// The unit in which holes can be punched.
const PAGE_SIZE: u64 = 4096;

/// A journal's `N.data`. Any thread may read it while the editor appends.
pub struct DataFile {
    file: DiskFile,
    cipher: CtrCipher,
    /// Writes that replay found not to match their checksums.
    damaged: RwLock<Vec<Range<u64>>>,
    /// What was written since the last sync, in runs, each with its checksum.
    unsynced: Mutex<Vec<(Range<u64>, Hasher)>>,
}

impl DataFile {
    pub(super) fn new(file: DiskFile, cipher: CtrCipher) -> Self {
        Self { file, cipher, damaged: RwLock::default(), unsynced: Mutex::default() }
    }

    pub(super) fn file(&self) -> &DiskFile {
        &self.file
    }

    /// Writes `bytes` at `position`, encrypted if the journal is.
    pub(super) fn write(&self, bytes: &[u8], position: u64) -> Result<()> {
        let mut bytes = Cow::Borrowed(bytes);
        if self.cipher.is_on() {
            self.cipher.apply(NONCE, position, bytes.to_mut());
        }
        self.file.write_at(&bytes, position)?;
        let mut runs = self.unsynced.lock();
        let (run, mut crc) =
            runs.pop_if(|(run, _)| run.end == position).unwrap_or((position..position, Hasher::new()));
        crc.update(&bytes);
        runs.push((run.start..run.end + bytes.len() as u64, crc));
        Ok(())
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.file.sync().inspect(|()| self.unsynced.lock().clear())
    }

    /// Fails unless what was written since the last sync still reads back.
    ///
    /// After a failed sync the kernel may drop pages, and show what the disk had before instead.
    pub(super) fn check_unsynced(&self) -> Result<()> {
        let mut buffer = vec![0; 256 << 10];
        for (run, expected) in self.unsynced.lock().iter() {
            let mut crc = Hasher::new();
            for position in run.clone().step_by(buffer.len()) {
                let len = at_most(buffer.len(), run.end - position);
                self.file.file().read_exact_at(&mut buffer[..len], position)?;
                crc.update(&buffer[..len]);
            }
            if crc.finalize() != expected.clone().finalize() {
                return Err(Error::damaged(
                    "its disk has lost written bytes; copy what you need out of the mount",
                ));
            }
        }
        Ok(())
    }

    /// Appends the bytes of `range` to `out`.
    pub fn read(&self, range: Range<u64>, out: &mut Vec<u8>) -> Result<()> {
        if self.damaged.read().iter().any(|damaged| damaged.start < range.end && range.start < damaged.end) {
            return Err(Error::damaged("its bytes in the journal fail their checksum"));
        }
        let start = out.len();
        out.resize(start + (range.end - range.start) as usize, 0);
        self.file.file().read_exact_at(&mut out[start..], range.start).about("the journal")?;
        self.cipher.apply(NONCE, range.start, &mut out[start..]);
        Ok(())
    }

    /// Whether the bytes of `range` are there and have this checksum.
    pub(super) fn holds(&self, range: Range<u64>, crc: u32) -> Result<bool> {
        if range.end > self.file.len()? {
            return Ok(false);
        }
        let mut bytes = Vec::new();
        self.read(range, &mut bytes)?;
        Ok(crc32fast::hash(&bytes) == crc)
    }

    /// Makes every read that touches `range` fail.
    pub fn mark_corrupt(&self, range: Range<u64>) {
        self.damaged.write().push(range);
    }

    /// Truncates the file to nothing.
    pub(super) fn clear(&self) -> Result<()> {
        self.file.resize(0)?;
        self.damaged.write().clear();
        self.unsynced.lock().clear();
        Ok(())
    }

    /// Punches out the whole pages before `end` that lie outside `live`, whose ranges are in order.
    pub(super) fn punch_all_but(&self, live: &[Range<u64>], end: u64) -> Result<()> {
        self.unsynced.lock().clear();
        let starts = std::iter::once(0).chain(live.iter().map(|range| range.end));
        let ends = live.iter().map(|range| range.start).chain([end]);
        for (start, end) in starts.zip(ends) {
            let (start, end) = (start.next_multiple_of(PAGE_SIZE), end / PAGE_SIZE * PAGE_SIZE);
            if start < end {
                self.file.punch(start, end - start)?;
            }
        }
        Ok(())
    }
}
