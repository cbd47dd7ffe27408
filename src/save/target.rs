//! The archive as a file in a directory: whether it is still ours, and putting a new one in its place.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Canceller;
use crate::base::disk::{Dir, DiskFile};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::limits::MAX_NAME_LENGTH;
use crate::base::text::{counted, hex, shown};
use crate::base::time::Timestamp;
use crate::format::split_suffix;
use crate::journal::{Identity, ends_vouch_for_middle};
use crate::source::{Integrity, Source, overwritten};

/// How far apart in seconds the times of two archives of one size must be: twice the step of FAT's.
const MIN_TIME_APART: u64 = 4;

/// The archive's file, and the draft that a save puts in its place.
pub struct Target {
    pub dir: Arc<Dir>,
    name: OsString,
    /// The name at mount time, which differs once there has been a conflict.
    first_name: OsString,
    draft_name: String,
    file: File,
    identity: Identity,
    /// Whether another program wrote to the file before the archive's guard could notice.
    is_foreign: bool,
    /// Another handle on the current file, for whoever manages the writer's lock on it.
    lock: Arc<Mutex<File>>,
    canceller: Canceller,
}

/// What has become of the archive since it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileState {
    Unchanged,
    /// Its path leads elsewhere now, but the open file is as it was.
    Replaced,
    /// It was written to, yet its members seem intact. Only their checksums can tell more.
    WrittenTo,
}

impl Target {
    /// Takes over `file`, which is the archive with the writer's lock on it.
    ///
    /// Once the archive has been replaced, a mount with another state directory can have the same path.
    /// No two have the same `journal_dir`, so that names the draft.
    pub fn new(
        dir: Arc<Dir>,
        name: &OsStr,
        file: File,
        identity: Identity,
        journal_dir: &Path,
    ) -> Result<Self> {
        let draft_name =
            format!(".packfs-{}.tmp", hex(&Sha256::digest(journal_dir.as_os_str().as_bytes())[..8]));
        let lock = Arc::new(Mutex::new(file.try_clone()?));
        let canceller = Canceller::new(dir.clone(), draft_name.clone());
        let target = Self {
            dir,
            name: name.into(),
            first_name: name.into(),
            draft_name,
            file,
            identity,
            is_foreign: false,
            lock,
            canceller,
        };
        // A daemon that was killed while saving has left one.
        target.remove_draft();
        Ok(target)
    }

    /// Has the next save go to a conflict copy, as the file is not the archive that the mount shows.
    pub fn mark_foreign(&mut self) {
        self.is_foreign = true;
    }

    pub fn path(&self) -> PathBuf {
        self.dir.path().join(&self.name)
    }

    /// The handle on the current file, which stays valid across saves.
    pub fn lock(&self) -> Arc<Mutex<File>> {
        self.lock.clone()
    }

    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// Whether saves go to a conflict copy.
    pub(super) fn is_diverted(&self) -> bool {
        self.name != self.first_name
    }

    pub(super) fn create_draft(&self) -> Result<DiskFile> {
        self.canceller.unless_cancelled(|_| self.dir.create(&self.draft_name).about(shown(self.dir.path())))
    }

    pub(super) fn open_draft(&self) -> Result<File> {
        self.dir.open_to_read(&self.draft_name)
    }

    pub(super) fn remove_draft(&self) {
        if let Err(error) = self.dir.remove(&self.draft_name) {
            log::warn!("{}: {error}", shown(&self.dir.path().join(&self.draft_name)));
        }
    }

    /// Tells what other programs have done to the archive, which `old` reads. Fails if its bytes are gone.
    pub(super) fn state(&self, old: &Source) -> Result<FileState> {
        let is_written_to = match old.integrity()? {
            Integrity::Unchanged => self.is_foreign,
            Integrity::IntactBefore(_) => true,
            Integrity::Overwritten => return Err(overwritten()),
        };
        Ok(if is_written_to {
            FileState::WrittenTo
        } else if !self.is_in_place()? {
            FileState::Replaced
        } else {
            FileState::Unchanged
        })
    }

    /// Whether the archive's name still leads to the open file.
    fn is_in_place(&self) -> Result<bool> {
        let open = self.file.metadata()?;
        let named = self.dir.stat(&self.name)?.map(|named| (named.st_dev, named.st_ino));
        Ok(named == Some((open.dev(), open.ino())))
    }

    /// Whether a file that may have been written to still has the files that `old` shows, and nothing more.
    ///
    /// Its ends are the old ones and have every file's checksum, which the draft has passed.
    fn has_same_contents(&self, old: &Source) -> Result<bool> {
        let has_same_ends = old.integrity()? == Integrity::IntactBefore(old.len());
        let has_same_size = self.file.metadata()?.len() == old.len();
        Ok(!self.is_foreign && has_same_ends && has_same_size && ends_vouch_for_middle(old)?)
    }

    /// Gives the draft a time that no filesystem can round to the archive's, if nothing else tells them apart.
    ///
    /// Otherwise a journal could not say after a crash which of the two is at the path.
    pub(super) fn set_apart(&self, draft: &DiskFile) -> Result<()> {
        let Some(old) = self.identity.modified else { return Ok(()) };
        let new = Timestamp::from(draft.file().metadata()?.modified()?);
        if new.seconds().abs_diff(old.seconds()) <= MIN_TIME_APART && draft.len()? == self.identity.size {
            let later = Timestamp::new(old.seconds().saturating_add_unsigned(MIN_TIME_APART + 1), 0);
            // Where times cannot be set, the two are as far apart as they can be.
            let _ = draft.file().set_modified(later.into());
        }
        Ok(())
    }

    /// Renames the draft over the archive or, if another program has changed that, beside it.
    ///
    /// `checked` is the draft as it was verified, and `checked_as` the state at that time.
    pub(super) fn replace_with(
        &mut self,
        checked: &Source,
        identity: Identity,
        old: &Source,
        checked_as: FileState,
        notices: &mut Vec<String>,
    ) -> Result<()> {
        let file = self.open_draft()?;
        let inode = |file: &File| file.metadata().map(|file| (file.dev(), file.ino()));
        if checked.only_file().map(inode).transpose()? != Some(inode(&file)?) {
            return Err(Error::new(
                Cause::Unsaved,
                "another program has replaced the temporary file; save again",
            ));
        }
        // Where locks do not work, the journal's own lock is all there is.
        let _ = file.try_lock();
        let handle = file.try_clone()?;
        let name = match self.state(old)? {
            FileState::Unchanged => self.name.clone(),
            FileState::WrittenTo if checked_as != FileState::WrittenTo => {
                return Err(Error::new(
                    Cause::Busy,
                    "another program wrote to it during the save; save again",
                ));
            }
            FileState::WrittenTo if self.is_in_place()? && self.has_same_contents(old)? => self.name.clone(),
            _ => self.conflict_name()?,
        };
        log::debug!("renaming the draft to {}", shown(Path::new(&name)));
        let other_links = self.file.metadata()?.nlink().saturating_sub(1);
        self.canceller
            .unless_cancelled(|saves| self.dir.rename(&self.draft_name, &name).map(|()| *saves += 1))?;
        if name == self.name && other_links > 0 {
            notices
                .push(format!("its {} still show the old contents", counted(other_links, "other hard link")));
        }
        let _ = self.file.unlock();
        *self.lock.lock() = handle;
        (self.name, self.file, self.identity) = (name, file, identity);
        self.is_foreign = false;
        Ok(())
    }

    /// A free name of the form `STEM.conflict-TIME.SUFFIX`.
    fn conflict_name(&self) -> Result<OsString> {
        let (stem, suffix) = split_suffix(self.first_name.as_bytes());
        let time = jiff::ZonedDateTime::now().strftime("%Y%m%d-%H%M%S").to_string();
        for attempt in 1.. {
            let middle = if attempt == 1 {
                format!(".conflict-{time}")
            } else {
                format!(".conflict-{time}-{attempt}")
            };
            let stem = &stem[..stem.len().min(MAX_NAME_LENGTH - middle.len() - suffix.len())];
            let name = OsString::from_vec([stem, middle.as_bytes(), suffix].concat());
            if self.dir.stat(&name)?.is_none() {
                return Ok(name);
            }
        }
        Err(Error::os(libc::EEXIST))
    }
}
