//! The durable log of edits and their bytes. `docs/durability.md` gives the format.
//!
//! A journal is two files. The *data file* has the bytes that were written, each at a *position*. The *log*
//! has a header that identifies the archive (the *base*), and then checksummed *frames*, most of which hold
//! one edit's *record*. Both are only appended to, and are synced only when that is asked for.
//!
//! Edits name files by path. So the edits made during a save apply to the new archive just as they do to
//! the old one, and a save only has to note in the log where the new archive takes over. Once that archive
//! is on disk, the log starts afresh with only the edits that it lacks ([`rewrite`]).
//!
//! One journal serves an archive and all the archives inside it, whose records name the members that lead to them.
//!
//! # Invariants
//!
//! - The data file is synced before a frame that vouches for it is written.
//! - A byte is reclaimed only once the edits that made it dead are on disk.
//! - After a sync has failed, none succeeds until the log is cleared.
//! - An encrypted data file never uses a position twice.

mod appended;
mod data;
mod edit;
mod frame;
mod frame_reader;
mod identity;
mod journal_dir;
mod matching;
mod notes;
mod recovery;
mod rescue;
mod rewrite;

use std::ops::Range;
use std::sync::Arc;

pub use appended::Restored;
pub use data::DataFile;
pub use edit::{Attributes, Edit, Encryption, InnerArchive, NewNode, Record};
pub use frame::{Base, NameMode};
pub use identity::{Identity, ends_vouch_for_middle};
pub use journal_dir::{JournalDir, Leftover, leftovers, logs_in};
pub use matching::FoundArchive;
pub use notes::SaveSettings;
pub use recovery::{RecoveryScan, WaitingJournal};
pub use rescue::{EditedFiles, Rescued};

use crate::base::disk::DiskFile;
use crate::base::error::{About, Cause, Error, Result};
use crate::base::secret::{CtrCipher, Password};
use crate::base::text::{counted, shown};
use frame::{Frame, Header, KeyParams};
use notes::Notes;

/// The space that is kept allocated behind the log, so that a full disk still allows a removal, a sync and
/// a save.
const LOG_RESERVE: u64 = 64 << 10;

/// The open journal of a writable mount.
pub struct Journal {
    journal_dir: JournalDir,
    /// The `N` of `N.log` and `N.data`, which tells them from other journals' files in the same directory.
    number: u32,
    /// The archive that a new log starts from.
    base: Base,
    /// How the key is derived, if the journal is encrypted.
    key_params: Option<KeyParams>,
    /// See [`Header::is_archive_plain`].
    is_archive_plain: bool,
    notes: Notes,
    cipher: CtrCipher,
    data: Arc<DataFile>,
    /// The position of the next bytes. It never goes back while a byte before it is in use.
    data_end: u64,
    /// The log, which does not exist until the first edit.
    log: Option<Log>,
    /// The error of a sync that failed. The kernel may have dropped pages then, so no later one can be
    /// believed.
    sync_failure: Option<Error>,
    /// How many edits the archive lacks.
    edits: u64,
}

/// The open log file.
struct Log {
    file: DiskFile,
    /// Where the next frame goes.
    end: u64,
    /// What `end` was after the last sync. While they are equal, there is nothing to sync.
    synced: u64,
    /// The offset up to which disk space is allocated.
    reserved: u64,
    /// The version that its header is known to have at least.
    version: u32,
}

/// A point in the journal: what a save includes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mark {
    /// The end of the log, if there was one.
    log: Option<u64>,
    /// The end of the data file.
    pub data: u64,
    edits: u64,
}

impl Journal {
    /// Begins a journal with no edits. With a password, no name or byte is stored in the clear.
    pub fn start(
        journal_dir: JournalDir,
        number: u32,
        base: Base,
        password: Option<&Password>,
    ) -> Result<Self> {
        let (key_params, cipher) = match password {
            Some(password) => {
                let (key_params, cipher) = KeyParams::new(password)?;
                (Some(key_params), cipher)
            }
            None => (None, CtrCipher::default()),
        };
        let file = journal_dir
            .dir()
            .create(journal_dir::data_name(number))
            .about(shown(journal_dir.dir().path()))?;
        let data = Arc::new(DataFile::new(file, cipher.clone()));
        Ok(Self {
            journal_dir,
            number,
            base,
            key_params,
            is_archive_plain: false,
            notes: Notes::default(),
            cipher,
            data,
            data_end: 0,
            log: None,
            sync_failure: None,
            edits: 0,
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.cipher.is_on()
    }

    pub fn data(&self) -> &Arc<DataFile> {
        &self.data
    }

    pub fn journal_dir(&self) -> &JournalDir {
        &self.journal_dir
    }

    /// How many edits the archive lacks.
    pub fn edits(&self) -> u64 {
        self.edits
    }

    /// The point that the journal has reached.
    pub fn mark(&self) -> Mark {
        Mark { log: self.log.as_ref().map(|log| log.end), data: self.data_end, edits: self.edits }
    }

    /// Appends `bytes` to the data file, and returns their position. A [`Record`] has to mention them to
    /// make them last.
    pub fn store(&mut self, bytes: &[u8]) -> Result<u64> {
        let log = self.open_log()?;
        if log.reserved < log.end + LOG_RESERVE / 2 {
            log.file.reserve(log.end, LOG_RESERVE)?;
            log.reserved = log.end + LOG_RESERVE;
        }
        let position = self.data_end;
        self.data_end += bytes.len() as u64;
        self.data.write(bytes, position).map(|()| position)
    }

    /// Logs an edit. Once this returns, it survives the death of the process.
    pub fn append(&mut self, record: &Record) -> Result<()> {
        self.append_in_one_frame(std::slice::from_ref(record))
    }

    /// Logs edits of which a crash leaves all or none. Their writes need no checksums.
    pub fn append_atomically(&mut self, records: &[Record]) -> Result<()> {
        self.check_no_sync_failed()?;
        self.sync_data()?;
        self.append_in_one_frame(records)
    }

    fn append_in_one_frame(&mut self, records: &[Record]) -> Result<()> {
        self.write_notes()?;
        self.upgrade_for(records)?;
        self.append_frame(&Frame::Edit(frame::encode_records(records, &self.cipher)?))?;
        self.edits += records.len() as u64;
        Ok(())
    }

    /// Raises the log's version as far as `records` need.
    fn upgrade_for(&mut self, records: &[Record]) -> Result<()> {
        records.iter().map(Record::version).max().map_or(Ok(()), |version| self.upgrade(version))
    }

    fn append_frame(&mut self, frame: &Frame) -> Result<()> {
        let log = self.open_log()?;
        let bytes = frame.encode(log.end)?;
        log.file.write_at(&bytes, log.end)?;
        log.end += bytes.len() as u64;
        Ok(())
    }

    /// The log, which is created if there is none.
    fn open_log(&mut self) -> Result<&mut Log> {
        let log = match self.log.take() {
            Some(log) => log,
            None => self.create_log()?,
        };
        Ok(self.log.insert(log))
    }

    /// Creates a log with no edits.
    ///
    /// It gets its name only once its header is on disk, so a bad header is never a torn one.
    fn create_log(&self) -> Result<Log> {
        let start = self.log_start(frame::FIRST_VERSION)?;
        let dir = self.journal_dir.dir();
        let file = dir.create(journal_dir::DRAFT_NAME)?;
        file.write_at(&start, 0)?;
        file.sync()?;
        dir.rename(journal_dir::DRAFT_NAME, journal_dir::log_name(self.number))?;
        self.journal_dir.sync()?;
        let encrypted = if self.cipher.is_on() { ", encrypted" } else { "" };
        log::debug!(
            "journal: began {}{encrypted}",
            shown(&dir.path().join(journal_dir::log_name(self.number)))
        );
        let end = start.len() as u64;
        Ok(Log::new(file, end, end))
    }

    fn header(&self) -> Header {
        Header {
            archive: self.journal_dir.archive().into(),
            base: self.base.clone(),
            key_params: self.key_params.clone(),
            is_archive_plain: self.is_archive_plain,
        }
    }

    /// Syncs the data file and then the log, so that every edit so far survives a power cut.
    pub fn sync(&mut self) -> Result<()> {
        self.check_no_sync_failed()?;
        if self.log.as_ref().is_none_or(|log| log.synced == log.end) {
            return Ok(());
        }
        self.sync_data()?;
        self.sync_log()?;
        // Without the note, replay checks these edits' bytes first; they are safe either way.
        if self.append_frame(&Frame::Synced).is_ok()
            && let Some(log) = &mut self.log
        {
            log.synced = log.end;
        }
        Ok(())
    }

    /// Fails with the error of an earlier sync, if there was one.
    fn check_no_sync_failed(&self) -> Result<()> {
        self.sync_failure.clone().map_or(Ok(()), Err)
    }

    fn sync_data(&mut self) -> Result<()> {
        let synced = self.data.sync();
        self.remember_failure(synced)
    }

    fn sync_log(&mut self) -> Result<()> {
        let synced = self.log.as_ref().map_or(Ok(()), |log| log.file.sync());
        self.remember_failure(synced)
    }

    /// Passes on the result of a sync, and keeps an error for all later ones.
    fn remember_failure(&mut self, synced: Result<()>) -> Result<()> {
        synced.inspect_err(|error| {
            log::debug!("journal: a sync failed, so none is trusted until the log is cleared: {error}");
            self.sync_failure = Some(error.clone().about("an earlier sync of the journal"))
        })
    }

    /// Reclaims the space of all bytes outside `live`, whose ranges are in order.
    pub fn reclaim(&mut self, live: &[Range<u64>]) -> Result<()> {
        // Until the edits that made these bytes dead are safe, a power cut can revive them.
        self.sync()?;
        // With no `Synced` frame, replay would take a punched write for a torn tail.
        if self.log.as_ref().is_some_and(|log| log.synced != log.end) {
            return Err(Error::os(libc::ENOSPC));
        }
        self.sync_log()?;
        if self.log.is_none() {
            self.journal_dir.dir().sync()?;
        }
        if live.is_empty() && self.log.is_none() {
            self.data.clear()?;
            // A position that is used twice would give two plaintexts one key stream.
            // Replay goes on from the end of the file, so that has to stay where it is too.
            if self.cipher.is_on() {
                let kept = self.data.file().resize(self.data_end).and_then(|()| self.data.sync());
                return self.remember_failure(kept);
            }
            self.data_end = 0;
            return Ok(());
        }
        self.data.punch_all_but(live, self.data_end)
    }

    /// Notes that an archive with everything up to `mark` is about to replace the old one.
    ///
    /// `carried` recreates what that archive cannot hold.
    pub fn prepare_save(&mut self, mark: Mark, base: &Base, carried: &[Record]) -> Result<()> {
        if self.sync_failure.is_some() {
            self.data.check_unsynced()?;
        }
        let needs_log = self.edits > mark.edits || !carried.is_empty();
        if !needs_log && self.log.is_none() {
            return Ok(());
        }
        let resume = mark.log.unwrap_or(self.header().encode().len() as u64);
        if needs_log {
            // The bytes of `carried` must be on disk before the frame that trusts them.
            self.check_no_sync_failed()?;
            self.sync_data()?;
            self.upgrade_for(carried)?;
        }
        let frame = Frame::Saving {
            base: base.clone(),
            resume,
            carried: frame::encode_records(carried, &self.cipher)?,
        };
        let noted = self.append_frame(&frame).and_then(|()| self.sync_log());
        // With every edit in the new archive, a broken journal must not stand in the way of it.
        if needs_log { noted } else { Ok(()) }
    }

    /// Makes `base` the archive that a new log starts from, once it has the old one's name.
    pub fn change_base(&mut self, base: Base) {
        self.base = base;
        self.notes.checksum = None;
        self.notes.is_checksum_claimed = false;
        self.notes.settings.recompress = false;
    }

    /// Drops the edits up to `mark`, once the new archive is on disk under its name.
    ///
    /// A failure is only logged, as the log fits that archive either way.
    pub fn finish_save(&mut self, mark: Mark, carried: &[Record]) {
        self.edits = self.edits - mark.edits + carried.len() as u64;
        let done = if self.edits == 0 {
            self.clear()
        } else {
            // The old log is longer, but as good.
            self.restart(mark, carried).or_else(|error| {
                log::debug!("journal: the old log goes on, as it cannot be restarted: {error}");
                self.append_frame(&Frame::Saved)
            })
        };
        if let Err(error) = done {
            log::warn!("{}: {error}", shown(self.journal_dir.dir().path()));
        }
    }

    /// Replaces the edits up to `mark` with `carried`, which is all they amount to. The archive must be on
    /// disk.
    ///
    /// Returns whether they could be dropped. If not, they are synced, as a part would not cancel out.
    pub fn settle(&mut self, mark: Mark, carried: &[Record]) -> Result<bool> {
        let left = self.edits - mark.edits + carried.len() as u64;
        if left == 0 {
            return self.clear().map(|()| true);
        }
        if let Err(error) = self.restart(mark, carried) {
            log::debug!("journal: edits that cancel out stay, as the log cannot be restarted: {error}");
            return self.sync().map(|()| false);
        }
        self.edits = left;
        Ok(true)
    }

    /// Drops every edit, by deleting the log.
    pub fn clear(&mut self) -> Result<()> {
        self.log = None;
        self.sync_failure = None;
        self.edits = 0;
        let dir = self.journal_dir.dir();
        let name = journal_dir::log_name(self.number);
        if dir.stat(&name)?.is_none() {
            return Ok(());
        }
        log::debug!("journal: clearing the log");
        // If part of the log came back, it would undo edits that cancelled out.
        let removed = dir.remove(&name).and_then(|()| dir.sync());
        self.remember_failure(removed)
    }

    /// Leaves the edits safely on disk, or nothing at all if there are none.
    pub fn close(&mut self) -> Result<()> {
        if self.edits > 0 {
            log::debug!("journal: keeping {} for the next mount", counted(self.edits, "edit"));
            return self.sync();
        }
        self.clear()?;
        self.journal_dir.remove(self.number)
    }
}

/// The error for a journal that cannot be used as it is.
fn unusable(reason: impl Into<String>) -> Error {
    Error::new(Cause::Conflict, reason)
}
