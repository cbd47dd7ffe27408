//! Reads the journals that earlier mounts left, picks the one that fits, and replays it.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::frame::{self, Base, Frame, Header, Names, PREFIX};
use super::journal_dir::{self, JournalDir};
use super::{DataFile, Edit, Identity, Journal, Log, Record, unusable};
use crate::base::bytes::fill;
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::{counted, shown};
use crate::codec::cipher::Keyring;

/// More than any header, whose only long part is a path.
const HEADER_ROOM: u64 = 64 << 10;
/// More than the kernel sends in one write.
const LONGEST_WRITE: u64 = 64 << 20;

/// What the journals of one archive path amount to, for the archive that is there now.
#[derive(Default)]
pub struct RecoveryScan {
    pub waiting: Option<Waiting>,
    /// One line for each journal that cannot be applied.
    pub kept: Vec<String>,
    /// A number that no journal has.
    pub free_number: u32,
    /// Journals whose edits the archive has already.
    obsolete: Vec<u32>,
}

/// Edits that apply to the archive.
pub struct Waiting {
    pub edits: u64,
    number: u32,
    log: PathBuf,
    scan: LogScan,
    start: Start,
}

/// An archive on which the log can be replayed, and from where.
#[derive(Clone)]
pub(super) struct Start {
    pub base: Base,
    pub resume: u64,
    pub carried: Vec<u8>,
    /// Where the frame is that says so. Edits from `resume` up to there had their bytes on disk.
    pub noted: u64,
}

/// What a pass over a log's frames tells. It needs no password.
pub(super) struct LogScan {
    pub header: Header,
    /// The oldest first; the others come from saves that may or may not have finished.
    pub starts: Vec<Start>,
    /// Where each edit's frame is.
    pub edits: Vec<u64>,
    /// Frames before this are known to be on disk with their bytes.
    pub synced: u64,
    /// Where the whole frames end.
    pub end: u64,
}

impl RecoveryScan {
    /// `identity` is asked for only if there is a journal.
    pub fn of(directory: &Path, identity: impl Fn() -> Result<Identity>) -> Self {
        let numbers = journal_dir::numbers_in(directory);
        let mut recovery = Self {
            free_number: (1..).find(|number| !numbers.contains(number)).unwrap_or(0),
            ..Self::default()
        };
        for number in numbers.into_iter().rev() {
            let log = directory.join(journal_dir::log_name(number));
            match LogScan::of(&log).and_then(|scan| scan.applied_to(&identity()?, number, &log)) {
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

    pub fn remove_obsolete(&self, journal_dir: &JournalDir) -> Result<()> {
        self.obsolete.iter().try_for_each(|number| journal_dir.remove(*number))
    }
}

fn kept(log: &Path, reason: &Error) -> String {
    format!("the journal {} is kept but not applied: {reason}", shown(log))
}

impl LogScan {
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
        file.by_ref().take(HEADER_ROOM).read_to_end(&mut head)?;
        let (header, end) = Header::decode(&head)?;
        let starts = vec![Start { base: header.base.clone(), resume: end, carried: Vec::new(), noted: 0 }];
        let mut scan = Self { header, starts, edits: Vec::new(), synced: end, end };
        let mut frames = Frames::new(file, end)?;
        while let Some((offset, frame)) = frames.next()? {
            match frame {
                Frame::Edit(_) => scan.edits.push(offset),
                Frame::Synced => scan.synced = offset,
                Frame::Saving { base, resume, carried } => {
                    scan.starts.push(Start { base, resume, carried, noted: offset })
                }
                Frame::Saved => drop(scan.starts.drain(..scan.starts.len() - 1)),
            }
        }
        scan.end = frames.offset;
        Ok((scan, frames.is_followed_by_a_sync()?))
    }

    fn edits_from(&self, start: &Start) -> u64 {
        let before = self.edits.partition_point(|offset| *offset < start.resume);
        (self.edits.len() - before) as u64 + u64::from(!start.carried.is_empty())
    }

    pub fn most_edits(&self) -> u64 {
        self.edits_from(&self.starts[0])
    }

    /// `None` if there is nothing to apply.
    fn applied_to(self, identity: &Identity, number: u32, log: &Path) -> Result<Option<Waiting>> {
        let exact = self.starts.iter().rfind(|start| start.base.identity == *identity);
        let rounded = || self.starts.iter().rfind(|start| start.base.identity.is_same_file_as(identity));
        let Some(start) = exact.or_else(rounded).cloned() else {
            return if self.most_edits() == 0 { Ok(None) } else { Err(self.mismatch(identity)) };
        };
        let edits = self.edits_from(&start);
        Ok((edits > 0).then(|| Waiting { edits, number, log: log.into(), scan: self, start }))
    }

    fn mismatch(&self, identity: &Identity) -> Error {
        let (edits, old) = (counted(self.most_edits(), "edit"), &self.starts[0].base.identity);
        let advice = match old.modified.filter(|_| old.resembles(identity)) {
            Some(time) => format!(
                "if only its time has changed, restore it with touch -d @{}.{:09}",
                time.seconds(),
                time.nanos()
            ),
            None => "put that version back to get them".into(),
        };
        unusable(format!(
            "it does not match the archive, which has changed since its {edits}; {advice}, copy the edited files out with packfs --rescue ARCHIVE, or drop them with packfs -u --discard ARCHIVE"
        ))
    }
}

impl Waiting {
    /// The code page that the archive must be opened with.
    pub fn charset(&self) -> Option<&str> {
        if let Names::Decoded(charset) = &self.start.base.names { Some(charset) } else { None }
    }

    pub fn is_of_single_file(&self) -> bool {
        self.start.base.names == Names::SingleFile
    }

    pub fn is_encrypted(&self) -> bool {
        self.scan.header.key_params.is_some()
    }

    /// Gives each edit to `apply`, drops a torn tail, and goes on with the journal from there.
    ///
    /// Also returns the writes whose bytes do not match: swept ones, unless they are still in use.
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
        let key_params = scan.header.key_params;
        let cipher = key_params
            .as_ref()
            .map(|key_params| key_params.open(&keys.password()?))
            .transpose()?
            .unwrap_or_default();
        let data = Arc::new(DataFile::new(
            journal_dir.dir().open_to_write(journal_dir::data_name(number))?,
            cipher.clone(),
        ));
        let file = journal_dir.dir().open_to_write(journal_dir::log_name(number))?;

        let (mut edits, mut mismatches, mut data_end) = (0, Vec::new(), data.file().len()?);
        let mut replay = |record: Record, is_synced: bool| -> Result<bool> {
            if let Edit::Write { position, len, crc, .. } = record.edit {
                let range = position..position + len;
                if let Some(crc) = crc
                    && !(len <= LONGEST_WRITE && data.holds(range.clone(), crc)?)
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
        for record in frame::reveal(start.carried.clone(), &cipher)? {
            replay(record, true)?;
        }
        let mut frames = Frames::new(file.file().try_clone()?, start.resume)?;
        let mut end = scan.end;
        'frames: while let Some((offset, frame)) = frames.next()? {
            let Frame::Edit(concealed) = frame else { continue };
            for record in frame::reveal(concealed, &cipher)? {
                let advise = |error: Error| match error.cause {
                    Cause::Conflict => {
                        error.advise(format_args!("cut it at byte {offset} to get the edits before that"))
                    }
                    _ => error,
                };
                if !replay(record, offset < scan.synced.max(start.noted)).map_err(advise)? {
                    end = offset;
                    break 'frames;
                }
            }
        }

        file.resize(end)?;
        let log = Log { file, end, synced: 0, reserved: 0 };
        let mut journal = Journal {
            journal_dir,
            number,
            base: start.base,
            key_params,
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

/// Reads frames until the log ends or one is torn.
pub(super) struct Frames {
    reader: BufReader<File>,
    pub offset: u64,
}

impl Frames {
    pub fn new(mut file: File, offset: u64) -> Result<Self> {
        file.seek(SeekFrom::Start(offset))?;
        Ok(Self { reader: BufReader::new(file), offset })
    }

    pub fn next(&mut self) -> Result<Option<(u64, Frame)>> {
        let mut prefix = [0; PREFIX];
        if fill(&mut self.reader, &mut prefix)? < PREFIX {
            return Ok(None);
        }
        let [a, b, c, d, ..] = prefix;
        let mut body = Vec::new();
        let len = u64::from(u32::from_le_bytes([a, b, c, d]));
        if (self.reader.by_ref().take(len).read_to_end(&mut body)? as u64) < len {
            return Ok(None);
        }
        let Some(frame) = Frame::decode(self.offset, prefix, &body) else { return Ok(None) };
        let offset = self.offset;
        self.offset += PREFIX as u64 + len;
        Ok(Some((offset, frame?)))
    }

    /// If so, the frame at `offset` had reached the disk whole, and a crash is not what broke it.
    fn is_followed_by_a_sync(&mut self) -> Result<bool> {
        let mut rest = Vec::new();
        self.reader.seek(SeekFrom::Start(self.offset))?;
        self.reader.read_to_end(&mut rest)?;
        Ok((0..rest.len()).any(|skip| Frame::is_synced_at(self.offset + skip as u64, &rest[skip..])))
    }
}
