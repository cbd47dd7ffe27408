//! Saving a mount: replaces its archive with one that has every edit.
//!
//! A save takes a snapshot of the tree, writes that to a *draft* beside the archive and verifies it
//! ([`write`](mod@write)), renames the draft into place ([`target`]), and moves the tree onto the new archive.
//! The changed archives inside it are written before that, from the inside out ([`inner`]).
//! Until the rename, a failure leaves the archive, the journal and the tree as they were.

mod attributes;
mod cancel;
mod carry;
pub mod export;
mod inner;
mod overwrite;
pub mod settings;
mod target;
#[cfg(test)]
mod tests;
mod verify;
mod write;

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

pub use cancel::Canceller;
pub use inner::Repacker;
pub use overwrite::{guard, guard_appended, guard_files};
pub use target::Target;
pub use write::describe;

use crate::base::disk::Dir;
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::base::text::{Escaped, abbreviated_list, shown};
use crate::format::{self, Job, OpenOptions, Step};
use crate::fs::{Filesystem, LevelSnapshot, Saved, Snapshot};
use crate::journal::{Base, Identity};
use crate::method::Method;
use crate::source::{Source, overwritten};
use target::FileState;
use write::{Failure, ReadBack, Verified, write_and_verify, write_level};

/// The way out for a save that damage keeps from succeeding.
const EXPORT_ADVICE: &str = "packfs --save MOUNTPOINT --to FILE -o skip_damaged keeps all that can be read";

/// Saves one mount, again and again.
pub struct Saver {
    pub target: Target,
    /// What each new archive is opened with.
    pub open_options: OpenOptions,
    /// The directory of indexes, even with `noindex`: a save must not leave the old archive's there.
    pub indexes: Option<Arc<Dir>>,
    pub method: Method,
    /// Encode every block anew. The first save that succeeds clears it.
    pub recompress: bool,
    pub encrypt: bool,
}

/// How a save ended, when it did not fail.
#[derive(Default)]
pub struct Outcome {
    /// Whether there was anything to write.
    pub wrote: bool,
    /// Where the edits went, if another program has the archive's path.
    pub diverted: Option<PathBuf>,
    /// What the archive cannot hold, and so is still only in the journal.
    pub leftover: Option<Error>,
    /// What has changed about the archive's file besides its contents, such as its owner.
    pub notices: Vec<String>,
}

impl Saver {
    /// Puts every edit so far into the archive. Fails with [`Cause::Unsaved`] or [`Cause::Conflict`].
    pub fn save(&mut self, fs: &Filesystem) -> Result<Outcome> {
        let mut result = catch_panic(|| self.try_save(fs));
        // Another program wrote to the archive meanwhile. The second attempt knows that from its start.
        if result.as_ref().is_err_and(|error| error.cause == Cause::Busy) {
            log::debug!("the archive was written to during the save, which starts again");
            result = catch_panic(|| self.try_save(fs));
        }
        self.open_options.progress.end();
        if result.is_err() {
            self.target.remove_draft();
            self.finish_index(None);
        }
        result.map_err(|error| {
            // Damage in a file that somebody has written to is their doing.
            let is_theirs = || {
                !matches!(
                    self.target.state(&fs.archive().source),
                    Ok(FileState::Unchanged | FileState::Replaced)
                )
            };
            let error = if error.is_damage() && is_theirs() { overwritten() } else { error };
            // Damage in a file's data comes with its own advice.
            let is_in_records = error.is_damage() && fs.archive().decoded.first_damage().is_none();
            let error = if is_in_records { error.advise(EXPORT_ADVICE) } else { error };
            let cause = if error.cause == Cause::Conflict { Cause::Conflict } else { Cause::Unsaved };
            error.with_cause(cause).about(format_args!("cannot save {}", shown(&self.target.path())))
        })
    }

    /// What a save would do now.
    pub fn preview(&self, fs: &Filesystem) -> Result<Vec<Step>> {
        if fs.unsaved().is_none() && !self.recompress {
            return Ok(Vec::new());
        }
        catch_panic(|| {
            let steps = RefCell::new(Vec::new());
            let snapshot = fs.snapshot(&|inner| {
                steps.borrow_mut().extend(self.repacker().preview(inner)?);
                Ok(None)
            })?;
            if !self.has_work(&snapshot.level) {
                return Ok(Vec::new());
            }
            Ok([steps.take(), write::preview(&self.job(&snapshot.level))?].concat())
        })
    }

    /// What writes the archives inside this one.
    pub fn repacker(&self) -> Repacker<'_> {
        Repacker { scratch: &self.target.dir, progress: &self.open_options.progress }
    }

    fn has_work(&self, level: &LevelSnapshot) -> bool {
        level.missing.is_none() && (level.differs() || self.recompress)
    }

    fn job<'a>(&'a self, level: &'a LevelSnapshot) -> Job<'a> {
        Job {
            old: &level.archive,
            items: level.items(),
            contents: level,
            method: &self.method,
            recompress: self.recompress,
            encrypt: self.encrypt,
            memory_limit: self.open_options.cache.decoding().memory_limit,
            directory: &self.target.dir,
            encrypts_scratch: false,
            progress: &self.open_options.progress,
            is_export: false,
            repack_as: None,
        }
    }

    fn try_save(&mut self, fs: &Filesystem) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        if fs.unsaved().is_some() || self.recompress {
            let snapshot = fs.snapshot(&|inner| self.repacker().repack(inner).map(Some))?;
            let leftover = snapshot.level.levels().into_iter().find_map(leftover);
            outcome.leftover = leftover.map(|error| error.about(shown(&self.target.path())));
            outcome.wrote = self.has_work(&snapshot.level);
            if outcome.wrote {
                let notices = self.replace(snapshot)?;
                fs.note_archive();
                let path = self.target.path();
                outcome.notices =
                    notices.iter().map(|notice| format!("{}: {notice}", shown(&path))).collect();
            } else {
                log::debug!("the edits leave the archive as it is, so nothing is written");
                self.target.dir.sync()?;
                snapshot.settle()?;
            }
        }
        outcome.diverted = self.target.is_diverted().then(|| self.target.path());
        Ok(outcome)
    }

    /// Writes the snapshot and puts it in the archive's place. Returns the notices for the user.
    fn replace(&mut self, mut snapshot: Snapshot) -> Result<Vec<String>> {
        let state = self.target.state(&snapshot.level.archive.source)?;
        log::debug!("saving {} entries; the archive's file is {state:?}", snapshot.level.items().len());
        let (Verified { archive, view }, mut notices) = self.write_draft(&mut snapshot.level, state)?;
        guard(&archive, &self.open_options, true)?;
        let modified =
            archive.source.only_file().ok_or_else(|| Error::os(libc::EBADF))?.metadata()?.modified()?;
        let base = Base::of(Identity::of(&archive.source, modified.into())?, &archive);
        if !archive.reader.is_encrypted() && self.method.options.zip_cipher.is_none() {
            // A zip that has lost its last encrypted member has no cipher left for new ones to inherit.
            self.method.options.zip_cipher = snapshot.level.archive.reader.zip_ciphers().pop();
        }
        let saved = Saved { archive, view, base };

        let (old, identity) = (snapshot.level.archive.source.clone(), saved.base.identity.clone());
        let (new, mut unsynced) = (saved.archive.source.clone(), None);
        snapshot.commit(saved, || {
            self.target.replace_with(&new, identity, &old, state, &mut notices)?;
            // The rename has moved the change time. Looking now keeps later rot from passing for an overwrite.
            let _ = new.integrity();
            unsynced = self.target.dir.sync().err();
            self.finish_index((!self.target.is_diverted()).then_some(&new));
            Ok(unsynced.is_none())
        })?;
        self.recompress = false;
        unsynced.map_or(Ok(notices), |error| Err(error.about("its folder cannot be synced")))
    }

    /// Writes and verifies the draft. Returns it with the notices for the user.
    fn write_draft(&self, level: &mut LevelSnapshot, state: FileState) -> Result<(Verified, Vec<String>)> {
        let (open_options, decode_copies) = (&self.open_options, state == FileState::WrittenTo);
        write_level(level, |level| {
            let (draft, mut notices) = (self.target.create_draft().map_err(Failure::Write)?, Vec::new());
            let finish = || {
                self.target.set_apart(&draft)?;
                notices = attributes::copy(self.target.file(), draft.file())?;
                // Over a network a file gets its final time only now, and that is part of its identity.
                draft.sync()?;
                // A descriptor that is open for writing would keep a self-extracting archive from running.
                Source::of_file(self.target.open_draft()?)
            };
            let read_back = ReadBack { open_options, defaults: level.defaults(), decode_copies };
            let verified = write_and_verify(&self.job(level), &draft, finish, &read_back)?;
            Ok((verified, notices))
        })
    }

    /// Keeps or drops the draft's index. `saved` is the new archive, if it has replaced the old one.
    fn finish_index(&self, saved: Option<&Source>) {
        if let Some(directory) = &self.indexes {
            format::index::finish_save(directory, &self.open_options.path, saved);
        }
    }
}

/// The error that names what a single-file archive cannot hold, if there is any such thing.
fn leftover(level: &LevelSnapshot) -> Option<Error> {
    let strays = abbreviated_list(level.strays());
    let message = match (&level.missing, strays.is_empty()) {
        (None, true) => return None,
        (None, false) => format!("it holds a single file, so it cannot take {strays}; move or remove them"),
        (Some(only), true) => format!("its one file, {}, is gone; put it back", Escaped(only)),
        (Some(only), false) => {
            format!("it holds only {}, which is gone, and cannot take {strays}; rename one", Escaped(only))
        }
    };
    let (error, member) = (Error::new(Cause::Unsaved, message), level.path());
    Some(if member.is_empty() { error } else { error.about(Escaped(&member)) })
}
