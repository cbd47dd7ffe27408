//! Replaces the log: with a short one after a save (a *restart*), or with one of a later version.
//!
//! Without restarts the log would grow for as long as a mount is never idle at a save. A restarted log has
//! the new archive as its base, the records that the save carried over, and the edits made since the
//! snapshot. It must not be written before that archive is on disk, as it no longer fits the old one.
//!
//! The new log is written under another name, synced, and renamed over the old one. Both mean the same for
//! the archive that is on disk, so a crash may leave either. The data file stays as it is, and records are
//! either copied as they are or encrypted under a new nonce, so no key stream is used for two plaintexts.
//!
//! A disk with no room for a copy gets the later version written in place, if the header lies in one sector
//! and so cannot be torn.

use std::os::unix::fs::FileExt;

use super::frame::{self, Frame, Header};
use super::frame_reader::FrameReader;
use super::{Journal, LOG_RESERVE, Log, Mark, Record, journal_dir};
use crate::base::disk::DiskFile;
use crate::base::error::{Error, Result};
use crate::base::text::counted;

/// A disk writes this many bytes whole or not at all.
const SECTOR_SIZE: usize = 512;

impl Journal {
    /// Starts a log on the current base, which must be on disk, with `carried` and the edits after `mark`.
    pub(super) fn restart(&mut self, mark: Mark, carried: &[Record]) -> Result<()> {
        // The new log vouches for the bytes of all its records.
        self.check_no_sync_failed()?;
        self.sync_data()?;

        let mut records = carried.to_vec();
        if let Some(log) = &self.log {
            let start = match mark.log {
                Some(offset) => offset,
                None => log.header_len()?,
            };
            for encoded in log.edits_from(start)? {
                records.extend(frame::decode_records(encoded, &self.cipher)?);
            }
        }
        let version = records.iter().map(Record::version).fold(frame::FIRST_VERSION, u32::max);
        let mut bytes = self.log_start(version)?;
        for record in &records {
            let frame = Frame::Edit(frame::encode_records(std::slice::from_ref(record), &self.cipher)?);
            bytes.extend(frame.encode(bytes.len() as u64)?);
        }
        bytes.extend(Frame::Synced.encode(bytes.len() as u64)?);
        let end = bytes.len() as u64;
        self.replace_log(end, end, |draft| draft.write_at(&bytes, 0))?;
        log::debug!(
            "journal: restarted the log with {} that the archive lacks",
            counted(records.len() as u64, "edit")
        );
        Ok(())
    }

    /// Raises the log's version to at least `version`. Every frame keeps its offset.
    pub(super) fn upgrade(&mut self, version: u32) -> Result<()> {
        let log = self.open_log()?;
        if log.version >= version {
            return Ok(());
        }
        let mut header = log.read(0, log.header_len()?)?;
        if Header::version(&header) >= version {
            log.version = Header::version(&header);
            return Ok(());
        }
        log::debug!("journal: raising the log to version {version}");
        Header::set_version(&mut header, version);
        // A hole may be punched because the disk is full, and the copy may then find no room.
        let can_patch = header.len() <= SECTOR_SIZE;
        if !can_patch {
            log.file.resize(log.end)?;
            log.reserved = 0;
        }
        let old = log.file.file().try_clone()?;
        let start = header.len() as u64;
        let Log { end, synced, .. } = *log;
        let header = &header;
        let copied = self.replace_log(end, synced, move |draft| {
            draft.write_at(header, 0)?;
            draft.copy_from(&old, start, start, end - start)
        });
        let is_full =
            copied.as_ref().is_err_and(|error| matches!(error.errno(), libc::ENOSPC | libc::EDQUOT));
        if !(is_full && can_patch && self.sync_failure.is_none()) {
            return copied;
        }
        self.open_log()?.file.write_at(header, 0)?;
        // No record of the new version may reach the disk before the header does.
        self.sync_log()
    }

    /// Puts a new log, which `write` fills up to `end`, in the old one's place. A failure before the rename
    /// leaves the old one in use.
    fn replace_log(
        &mut self,
        end: u64,
        synced: u64,
        write: impl FnOnce(&DiskFile) -> Result<()>,
    ) -> Result<()> {
        let dir = self.journal_dir.dir();
        let drafted = dir.create(journal_dir::DRAFT_NAME).and_then(|draft| {
            write(&draft)?;
            draft.sync()?;
            dir.rename(journal_dir::DRAFT_NAME, journal_dir::log_name(self.number))?;
            Ok(draft)
        });
        let file = drafted.inspect_err(|_| drop(dir.remove(journal_dir::DRAFT_NAME)))?;
        // The old log's space is free only once it is closed.
        let log = self.log.insert(Log::new(file, end, synced));
        if log.file.reserve(end, LOG_RESERVE).is_ok() {
            log.reserved = end + LOG_RESERVE;
        }
        // If the old log came back after a power cut, it would lack the edits that follow.
        let synced = self.journal_dir.sync();
        self.remember_failure(synced)
    }
}

impl Log {
    pub(super) fn new(file: DiskFile, end: u64, synced: u64) -> Self {
        Self { file, end, synced, reserved: 0, version: frame::FIRST_VERSION }
    }

    fn read(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.file.file().read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn header_len(&self) -> Result<u64> {
        Ok(Header::len(&self.read(0, frame::HEADER_PREFIX_LEN as u64)?).min(self.end))
    }

    /// The encoded records of the edit frames from `offset` on.
    fn edits_from(&self, offset: u64) -> Result<Vec<Vec<u8>>> {
        let mut frames = FrameReader::new(self.file.file().try_clone()?, offset)?;
        let mut edits = Vec::new();
        while frames.offset < self.end {
            match frames.next()? {
                Some((_, Frame::Edit(encoded))) => edits.push(encoded),
                Some(_) => {}
                None => return Err(Error::damaged("the log does not read back as it was written")),
            }
        }
        Ok(edits)
    }
}
