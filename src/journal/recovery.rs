//! Reads the journals that earlier mounts left, picks the one that fits, and replays it.
//!
//! **Matching.** A log can be replayed on the archive in its header, and on each that a `Saving` frame
//! names, since a crash during a save may leave either. Each is a [`ReplayStart`]. The latest whose
//! archive is the one [on disk](super::matching) says where replay begins. A journal with no edits from there is
//! obsolete. One that matches nothing is kept and reported, and never applied to another archive or
//! deleted.
//!
//! **Replay.** What was not synced may be lost in any order. So replay stops at the first frame that fails
//! its checksum, or at the first unsynced write whose bytes do, and cuts off this *torn tail*. The result
//! is always a prefix of the edits, with all that a sync acknowledged. A bad frame before a `Synced` one is
//! no crash's doing but damage, and such a journal is kept and not applied.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::frame::{self, Base, Frame, Header, NameMode};
use super::frame_reader::FrameReader;
use super::journal_dir::{self, JournalDir};
use super::matching::{FoundArchive, Match};
use super::notes::Notes;
use super::{DataFile, Edit, Identity, Journal, Log, Record, Restored, SaveSettings, unusable};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::{counted, shown};
use crate::codec::cipher::Keyring;

/// An upper bound on the length of a header, whose only long part is a path.
const MAX_HEADER_LEN: u64 = 64 << 10;
/// An upper bound on what the kernel sends in one write. A record that claims more is not read.
const MAX_WRITE_LEN: u64 = 64 << 20;

/// What the journals of one archive path amount to, for the archive that is there now.
#[derive(Default)]
pub struct RecoveryScan {
    /// The journal to replay, if one matches and has edits.
    pub waiting: Option<WaitingJournal>,
    /// One line for each journal that cannot be applied.
    pub kept: Vec<String>,
    /// A number that no journal has.
    pub free_number: u32,
    /// Journals whose edits the archive has already.
    obsolete: Vec<u32>,
}

/// A journal whose edits apply to the archive, and wait to be replayed.
pub struct WaitingJournal {
    /// How many there are. All that a save carried over count as one, as they may be encrypted.
    pub edits: u64,
    /// The archive that they apply to, if another program has appended to the file since.
    pub restored: Option<Restored>,
    number: u32,
    log: PathBuf,
    scan: LogScan,
    start: ReplayStart,
}

/// An archive on which the log can be replayed, and from where.
#[derive(Clone)]
pub(super) struct ReplayStart {
    pub base: Base,
    /// The offset of the first frame whose edit that archive lacks.
    pub resume: u64,
    /// The encoded records to apply first, which make what that archive could not hold.
    pub carried: Vec<u8>,
    /// The offset of its `Saving` frame, or 0 for the header. Edits from `resume` up to there had their
    /// bytes on disk.
    pub saving_offset: u64,
}

/// What a pass over a log's frames tells. It needs no password.
pub(super) struct LogScan {
    pub header: Header,
    /// The archives that it fits, the oldest first. The others come from saves that may or may not have
    /// finished.
    pub starts: Vec<ReplayStart>,
    /// Where each edit's frame is.
    pub edits: Vec<u64>,
    /// The offset before which frames are known to be on disk with their bytes.
    pub synced: u64,
    /// Where the whole frames end.
    pub end: u64,
    /// The latest settings, and the offset of their frame.
    settings: Option<(SaveSettings, u64)>,
    /// The archives whose CRC-64 it has.
    checksums: Vec<(Identity, u64)>,
}

impl RecoveryScan {
    /// Scans the journals in `directory`, and changes nothing.
    pub fn of(directory: &Path, found: &FoundArchive<'_>) -> Self {
        let numbers = journal_dir::numbers_in(directory);
        let mut recovery = Self {
            free_number: (1..).find(|number| !numbers.contains(number)).unwrap_or(0),
            ..Self::default()
        };
        for number in numbers.into_iter().rev() {
            let log = directory.join(journal_dir::log_name(number));
            match LogScan::of(&log).and_then(|scan| scan.match_archive(found, number, &log)) {
                Ok(None) => recovery.obsolete.push(number),
                Ok(Some(waiting)) if recovery.waiting.is_none() => recovery.waiting = Some(waiting),
                Ok(Some(_)) => recovery.kept.push(kept(&log, &unusable("a later journal takes precedence"))),
                Err(error) => recovery.kept.push(kept(&log, &error)),
            }
        }
        recovery
    }

    /// Whether any journal is going to be replayed or removed.
    pub fn has_matches(&self) -> bool {
        self.waiting.is_some() || !self.obsolete.is_empty()
    }

    /// Deletes the journals that have no edit which the archive lacks.
    pub fn remove_obsolete(&self, journal_dir: &JournalDir) -> Result<()> {
        self.obsolete.iter().try_for_each(|number| journal_dir.remove(*number))
    }
}

/// The line that tells the user why `log` is not applied.
fn kept(log: &Path, reason: &Error) -> String {
    format!("the journal {} is kept but not applied: {reason}", shown(log))
}

impl LogScan {
    /// Scans `log`, and fails if it is damaged. A torn tail is no damage.
    pub fn of(log: &Path) -> Result<Self> {
        match Self::up_to_damage(log)? {
            (scan, false) => Ok(scan),
            (Self { end, .. }, true) => Err(unusable(format!(
                "it is damaged at byte {end}; cut it there to get the edits before that"
            ))),
        }
    }

    /// Reads the sound frames, and also returns whether it is damage that ends them.
    pub fn up_to_damage(log: &Path) -> Result<(Self, bool)> {
        let mut file = File::open(log)?;
        let mut head = Vec::new();
        file.by_ref().take(MAX_HEADER_LEN).read_to_end(&mut head)?;
        let (header, end) = Header::decode(&head)?;
        let starts = vec![ReplayStart {
            base: header.base.clone(),
            resume: end,
            carried: Vec::new(),
            saving_offset: 0,
        }];
        let mut scan = Self {
            header,
            starts,
            edits: Vec::new(),
            synced: end,
            end,
            settings: None,
            checksums: Vec::new(),
        };
        let mut frames = FrameReader::new(file, end)?;
        while let Some((offset, frame)) = frames.next()? {
            match frame {
                Frame::Edit(_) => scan.edits.push(offset),
                Frame::Synced => scan.synced = offset,
                Frame::Saving { base, resume, carried } => {
                    scan.starts.push(ReplayStart { base, resume, carried, saving_offset: offset })
                }
                Frame::Saved => drop(scan.starts.drain(..scan.starts.len() - 1)),
                Frame::Settings(settings) => scan.settings = Some((settings, offset)),
                Frame::Checksum(identity, checksum) => scan.checksums.push((identity, checksum)),
            }
        }
        scan.end = frames.offset;
        Ok((scan, frames.is_followed_by_a_sync()?))
    }

    /// How many edits the archive of `start` lacks. The carried records count as one.
    fn edits_from(&self, start: &ReplayStart) -> u64 {
        let before = self.edits.partition_point(|offset| *offset < start.resume);
        (self.edits.len() - before) as u64 + u64::from(!start.carried.is_empty())
    }

    /// How many edits the oldest archive that it fits lacks.
    pub fn max_edits(&self) -> u64 {
        self.edits_from(&self.starts[0])
    }

    /// The CRC-64 of the whole archive with `identity`, if the log has it.
    pub fn checksum_of(&self, identity: &Identity) -> Option<u64> {
        self.checksums.iter().rfind(|(known, _)| known == identity).map(|(_, checksum)| *checksum)
    }

    /// The edits that the `found` archive lacks, or `None` if there are none. Fails if they are for another.
    fn match_archive(
        self,
        found: &FoundArchive<'_>,
        number: u32,
        log: &Path,
    ) -> Result<Option<WaitingJournal>> {
        let Some(Match { start, precision, restored }) = self.matching_start(found)? else {
            if self.max_edits() > 0 {
                log::debug!("journal: {} matches no version of the archive that it knows", shown(log));
                return Err(self.mismatch(&(found.identity)()?));
            }
            log::debug!("journal: {} is obsolete, as it has no edits", shown(log));
            return Ok(None);
        };
        let edits = self.edits_from(&start);
        let version = if start.saving_offset == 0 { "that it began on" } else { "that a save wrote" };
        log::debug!(
            "journal: {} matches the archive {version}, {precision}, and has {} for it",
            shown(log),
            counted(edits, "edit")
        );
        Ok((edits > 0).then(|| WaitingJournal {
            edits,
            restored,
            number,
            log: log.into(),
            scan: self,
            start,
        }))
    }
}

impl WaitingJournal {
    /// The identity of the archive that the edits apply to, with the time that it had then.
    pub fn identity(&self) -> &Identity {
        &self.start.base.identity
    }

    /// How the edits were going to be saved. `None` if with no option, or by a release that kept none.
    pub fn settings(&self) -> Option<SaveSettings> {
        let (settings, offset) = self.scan.settings.as_ref()?;
        let is_saved_since = self.start.saving_offset > *offset;
        Some(SaveSettings { recompress: settings.recompress && !is_saved_since, ..settings.clone() })
    }

    /// The code page that the archive must be opened with.
    pub fn charset(&self) -> Option<&str> {
        self.start.base.names.charset()
    }

    /// Whether the archive must be opened as a single file, even if it looks like a tar.
    pub fn is_of_single_file(&self) -> bool {
        self.start.base.names == NameMode::SingleFile
    }

    /// Whether its edits were made for an archive that is, or was going to be, encrypted.
    pub fn is_for_encrypted_archive(&self) -> bool {
        self.is_encrypted() && !self.scan.header.is_archive_plain
    }

    pub fn is_encrypted(&self) -> bool {
        self.scan.header.key_params.is_some()
    }

    /// Gives each edit to `apply`, drops a torn tail, and goes on with the journal from there.
    ///
    /// Also returns the synced writes whose bytes do not match. They were reclaimed, unless they are still
    /// in use.
    pub fn replay(
        self,
        journal_dir: JournalDir,
        keys: &Keyring,
        apply: impl FnMut(Record) -> Result<()>,
    ) -> Result<(Journal, Vec<Range<u64>>)> {
        let log = self.log.clone();
        self.try_replay(journal_dir, keys, apply).about(format_args!("the journal {}", shown(&log)))
    }

    fn try_replay(
        self,
        journal_dir: JournalDir,
        keys: &Keyring,
        mut apply: impl FnMut(Record) -> Result<()>,
    ) -> Result<(Journal, Vec<Range<u64>>)> {
        let Self { number, scan, start, .. } = self;
        let cipher = scan.header.cipher(keys)?;
        let data = Arc::new(DataFile::new(
            journal_dir.dir().open_to_write(journal_dir::data_name(number))?,
            cipher.clone(),
        ));
        let file = journal_dir.dir().open_to_write(journal_dir::log_name(number))?;

        let mut edits = 0;
        let mut mismatches = Vec::new();
        let mut data_end = data.file().len()?;
        // Returns false, and applies nothing, for a write whose bytes never reached the disk.
        let mut replay = |record: Record, is_synced: bool| -> Result<bool> {
            if let Edit::Write { position, len, crc, .. } = record.edit {
                let range = position..position + len;
                if let Some(crc) = crc
                    && !(len <= MAX_WRITE_LEN && data.holds(range.clone(), crc)?)
                {
                    if !is_synced {
                        return Ok(false);
                    }
                    mismatches.push(range.clone());
                }
                data_end = data_end.max(range.end);
            }
            edits += 1;
            apply(record).map(|()| true)
        };
        for record in frame::decode_records(start.carried.clone(), &cipher)? {
            replay(record, true)?;
        }
        let mut frames = FrameReader::new(file.file().try_clone()?, start.resume)?;
        let mut end = scan.end;
        'frames: while let Some((offset, frame)) = frames.next()? {
            let Frame::Edit(encoded) = frame else { continue };
            for record in frame::decode_records(encoded, &cipher)? {
                let advise = |error: Error| match error.cause {
                    Cause::Conflict => {
                        error.advise(format_args!("cut it at byte {offset} to get the edits before that"))
                    }
                    _ => error,
                };
                if !replay(record, offset < scan.synced.max(start.saving_offset)).map_err(advise)? {
                    log::debug!("journal: the write at byte {offset} of the log lost its data before a sync");
                    end = offset;
                    break 'frames;
                }
            }
        }

        log::debug!("journal: replayed {}", counted(edits, "edit"));
        if let Ok(len) = file.len()
            && len > end
        {
            log::debug!("journal: dropping a torn tail of {} at byte {end}", counted(len - end, "byte"));
        }
        file.resize(end)?;
        let log = Log::new(file, end, 0);
        // A torn tail may have taken the notes with it. So they are written again, along with the settings.
        let notes = Notes {
            checksum: scan.checksum_of(&start.base.identity),
            are_unwritten: true,
            ..Notes::default()
        };
        let mut journal = Journal {
            journal_dir,
            number,
            base: start.base,
            key_params: scan.header.key_params,
            is_archive_plain: scan.header.is_archive_plain,
            notes,
            cipher,
            data,
            data_end,
            log: Some(log),
            sync_failure: None,
            edits,
        };
        journal.sync()?;
        Ok((journal, mismatches))
    }
}
