//! The part of an index that holds LZMA checkpoints. It is a file of its own, which grows as they are taken.
//!
//! Behind its [`IndexHeader`] come records:
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 8 | The key of a block |
//! | 4, 4 | The lengths of the summary and of the state |
//! | 4 | The state's CRC-32 |
//! | 4 | The CRC-32 of those fields and of the summary |
//! | | The summary, and then the state |
//!
//! Nothing is synced: the records end at the first that is not whole, and the next is written over it. Any
//! number of mounts read the file, and the first that wants to add to it keeps it locked.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use parking_lot::Mutex;

use super::IndexFile;
use super::directory::{self, Kind, MAX_TOTAL_SIZE};
use super::header::IndexHeader;
use crate::base::bytes::{Bytes, Put};
use crate::base::disk::DiskFile;
use crate::base::error::{Error, Result};
use crate::base::memory::try_zeroed;
use crate::cache::{CheckpointStore, Locator};
use crate::source::Source;

/// The size of a record's fixed fields.
const HEAD_SIZE: usize = 24;

/// One archive's checkpoints on disk.
pub(super) struct CheckpointFile {
    index: Arc<IndexFile>,
    capacity: u64,
    archive: Source,
    /// The archive's [`link_state`] when it was opened.
    archive_state: Option<[i64; 3]>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` until there is a first record.
    file: Option<Arc<DiskFile>>,
    /// The records that an earlier mount has left, each with its key. `None` until they are first asked for.
    records: Option<Vec<(u64, Vec<u8>, Locator)>>,
    /// Where the next record goes.
    end: u64,
    /// Set once a record has failed or was discarded. Later ones would rely on its evidence.
    is_closed: bool,
}

/// What changes when a file is replaced or written to: its number of names, and its change time.
fn link_state(archive: &Source) -> Option<[i64; 3]> {
    let file = archive.only_file()?.metadata().ok()?;
    Some([file.nlink() as i64, file.ctime(), file.ctime_nsec()])
}

impl CheckpointFile {
    /// Opens the file if there is one that fits the archive. Any other is removed.
    ///
    /// It may take `share` percent of the archive's size.
    pub fn open(index: Arc<IndexFile>, share: u64, archive: &Source) -> Arc<Self> {
        let capacity = (archive.len() / 100 * share).min(MAX_TOTAL_SIZE / 2);
        let (archive_state, state) = (link_state(archive), Mutex::default());
        let this = Self { index, capacity, archive: archive.clone(), archive_state, state };
        let mut state = State { end: this.index.header.to_bytes().len() as u64, ..State::default() };
        if this.index.is_draft {
            // It has to exist to be renamed with the archive.
            state.file = this.create().ok();
            state.is_closed = state.file.is_none();
        } else if let Ok(file) = this.index.directory.open_to_write(this.name()) {
            if IndexHeader::read(file.file()).is_ok_and(|header| header == this.index.header) {
                // The least recently used are the first to go.
                let _ = file.file().set_modified(std::time::SystemTime::now());
                state.file = Some(Arc::new(file));
            } else {
                directory::remove(&this.index.directory, &this.name());
            }
        }
        Arc::new(Self { state: Mutex::new(state), ..this })
    }

    fn name(&self) -> String {
        self.index.name(Kind::Checkpoints)
    }

    /// Makes the file, unless the archive has been replaced: what a save has removed must not come back.
    fn create(&self) -> Result<Arc<DiskFile>> {
        let check = || match link_state(&self.archive) {
            now @ Some(_) if now == self.archive_state => Ok(()),
            _ => Err(Error::os(libc::ESTALE)),
        };
        check()?;
        let file = self.index.directory.create(self.name())?;
        // A save removes the file after its rename, so one of the two sees what the other has done.
        let written = file.write_at(&self.index.header.to_bytes(), 0).and_then(|()| check());
        written.inspect_err(|_| directory::remove(&self.index.directory, &self.name()))?;
        Ok(Arc::new(file))
    }

    fn write(&self, state: &mut State, key: u64, summary: &[u8], body: &[u8]) -> Result<Locator> {
        state.records();
        let (offset, len) = (state.end + (HEAD_SIZE + summary.len()) as u64, body.len() as u64);
        if state.is_closed || offset + len > self.capacity {
            return Err(Error::os(libc::EFBIG));
        }
        let file = match &state.file {
            Some(file) => file,
            None => state.file.insert(self.create()?),
        };
        file.file().try_lock().map_err(|_| Error::os(libc::EBUSY))?;
        directory::make_room(&self.index.directory, offset + len - state.end)?;
        let (locator, mut head) =
            (Locator { offset, len: len as u32, crc: crc32fast::hash(body) }, Vec::new());
        head.put_u64(key).put_u32(summary.len() as u32).put_u32(locator.len).put_u32(locator.crc);
        let crc = head_crc(&head, summary);
        file.resize(state.end)?;
        file.write_at(head.put_u32(crc).put(summary), state.end)?;
        file.write_at(body, offset)?;
        state.end = offset + len;
        Ok(locator)
    }
}

impl State {
    /// The records that the file had when they were first asked for.
    fn records(&mut self) -> &[(u64, Vec<u8>, Locator)] {
        self.records.get_or_insert_with(|| {
            let mut records = Vec::new();
            while let Some(file) = &self.file
                && let Ok(record @ (_, _, Locator { offset, len, .. })) = read_record(file.file(), self.end)
            {
                self.end = offset + u64::from(len);
                records.push(record);
            }
            records
        })
    }
}

/// Reads the record at `start`, but for its state.
fn read_record(file: &File, start: u64) -> Result<(u64, Vec<u8>, Locator)> {
    let mut head = [0; HEAD_SIZE];
    file.read_exact_at(&mut head, start)?;
    let mut fields = Bytes(&head);
    let (key, summary_len, len, crc) =
        (fields.u64()?, u64::from(fields.u32()?), fields.u32()?, fields.u32()?);
    let offset = start + HEAD_SIZE as u64 + summary_len;
    if offset + u64::from(len) > file.metadata()?.len().min(MAX_TOTAL_SIZE) {
        return Err(Error::truncated("it is cut short"));
    }
    let mut summary = try_zeroed("the index", summary_len)?;
    file.read_exact_at(&mut summary, start + HEAD_SIZE as u64)?;
    if head_crc(&head[..HEAD_SIZE - 4], &summary) != fields.u32()? {
        return Err(Error::damaged("it is damaged"));
    }
    Ok((key, summary, Locator { offset, len, crc }))
}

fn head_crc(fields: &[u8], summary: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(fields);
    crc.update(summary);
    crc.finalize()
}

impl CheckpointStore for CheckpointFile {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn list(&self, key: u64) -> Vec<(Vec<u8>, Locator)> {
        let mut state = self.state.lock();
        let records = state.records().iter().filter(|record| record.0 == key);
        records.map(|(_, summary, locator)| (summary.clone(), *locator)).collect()
    }

    fn append(&self, key: u64, summary: &[u8], body: &[u8]) -> Result<Locator> {
        let mut state = self.state.lock();
        let written = self.write(&mut state, key, summary, body);
        state.is_closed |= written.is_err();
        written
    }

    fn read(&self, Locator { offset, len, crc }: Locator) -> Result<Vec<u8>> {
        let file = self.state.lock().file.clone().ok_or_else(|| Error::os(libc::ENOENT))?;
        let mut body = try_zeroed("a restart point", len.into())?;
        file.file().read_exact_at(&mut body, offset)?;
        if crc32fast::hash(&body) != crc {
            return Err(Error::damaged("it fails its checksum"));
        }
        Ok(body)
    }

    /// The other blocks go on reading the file, which then has no name.
    fn discard(&self) {
        self.state.lock().is_closed = true;
        let name = directory::name(&self.index.header.path, Kind::Checkpoints, false);
        directory::remove(&self.index.directory, &name);
    }
}
