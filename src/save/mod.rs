//! A save: snapshot the tree, write a sibling file, sync it, read it back, rename it into place.
//!
//! Until the rename, a failure leaves the archive, the journal and the tree as they were.

mod attributes;
mod cancel;
mod inspect;
mod metadata;
mod target;
#[cfg(test)]
mod tests;
mod verify;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

pub use cancel::Canceller;
pub use inspect::guard;
pub use target::Target;

use crate::base::disk::{Dir, DiskFile};
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::base::text::{Escaped, counted, rounded_size, shown, some_of};
use crate::format::{self, Job, OpenOptions, Output, Step};
use crate::fs::{Filesystem, Saved, Snapshot, View};
use crate::journal::{Base, Identity};
use crate::method::Method;
use crate::source::{Source, overwritten};
use target::Standing;

pub struct Saver {
    pub target: Target,
    /// For reading back what is written.
    pub open_options: OpenOptions,
    /// The directory of indexes, even with `noindex`: a save must not leave the old archive's there.
    pub indexes: Option<Arc<Dir>>,
    pub method: Method,
    /// Cleared by the first save that succeeds.
    pub recompress: bool,
    pub encrypt: bool,
    /// Where a copy of each new archive's tail goes; see [`guard`].
    pub temporary: Option<Arc<Dir>>,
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
    /// Fails with [`Cause::Unsaved`] or [`Cause::Conflict`].
    pub fn save(&mut self, fs: &Filesystem) -> Result<Outcome> {
        let mut result = catch_panic(|| self.try_save(fs));
        // Another program wrote to the archive meanwhile. The second attempt knows that from its start.
        if result.as_ref().is_err_and(|error| error.cause == Cause::Busy) {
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
                !matches!(self.target.standing(&fs.archive().source), Ok(Standing::Ours | Standing::Replaced))
            };
            let error = if error.is_damage() && is_theirs() { overwritten() } else { error };
            let cause = if error.cause == Cause::Conflict { Cause::Conflict } else { Cause::Unsaved };
            error.with_cause(cause).about(format_args!("cannot save {}", shown(&self.target.path())))
        })
    }

    /// What a save would do now.
    pub fn preview(&self, fs: &Filesystem) -> Result<Vec<Step>> {
        if fs.unsaved().is_none() && !self.recompress {
            return Ok(Vec::new());
        }
        let snapshot = fs.snapshot()?;
        if !self.has_work(&snapshot) {
            return Ok(Vec::new());
        }
        let job = self.job(&snapshot);
        catch_panic(|| Ok(summed(snapshot.archive.writer()?.plan(&job)?.steps())))
    }

    fn has_work(&self, snapshot: &Snapshot<'_>) -> bool {
        snapshot.missing.is_none() && (snapshot.differs() || self.recompress)
    }

    fn job<'a>(&'a self, snapshot: &'a Snapshot<'_>) -> Job<'a> {
        Job {
            old: &snapshot.archive,
            items: snapshot.items(),
            contents: snapshot,
            method: &self.method,
            recompress: self.recompress,
            encrypt: self.encrypt,
            memory_limit: self.open_options.cache.decoding().memory_limit,
            directory: &self.target.dir,
            progress: &self.open_options.progress,
        }
    }

    fn try_save(&mut self, fs: &Filesystem) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        if fs.unsaved().is_some() || self.recompress {
            let snapshot = fs.snapshot()?;
            outcome.leftover = leftover(&snapshot).map(|error| error.about(shown(&self.target.path())));
            outcome.wrote = self.has_work(&snapshot);
            if outcome.wrote {
                let notices = self.replace(snapshot, fs)?;
                let path = self.target.path();
                outcome.notices =
                    notices.iter().map(|notice| format!("{}: {notice}", shown(&path))).collect();
            } else {
                self.target.dir.sync()?;
                snapshot.settle()?;
            }
        }
        outcome.diverted = self.target.is_diverted().then(|| self.target.path());
        Ok(outcome)
    }

    /// Writes the snapshot and puts it in the archive's place. Returns the notices for the user.
    fn replace(&mut self, mut snapshot: Snapshot<'_>, fs: &Filesystem) -> Result<Vec<String>> {
        let standing = self.target.standing(&snapshot.archive.source)?;
        let (saved, mut notices) = loop {
            let draft = self.target.create_draft()?;
            let segments = self.write(&snapshot, &draft)?;
            self.target.set_apart(&draft)?;
            let notices = attributes::copy(self.target.file(), draft.file())?;
            // Over a network a file gets its final time only now, and that is part of its identity.
            draft.sync()?;
            let (distrust, progress) = (standing == Standing::Touched, &self.open_options.progress);
            let (error, attempt) = match self.read_back(&snapshot, &draft, fs) {
                Ok(saved) => match verify::verify(&snapshot, &saved, &segments, distrust, progress) {
                    Ok(()) => break (saved, notices),
                    Err(error) => (error, Some(saved.view)),
                },
                Err(error) => (error, None),
            };
            // Entries of one name are told apart by their order, which the edits may have changed.
            if !error.is_damage() || !snapshot.rename_ambiguous(attempt.as_ref()) {
                return Err(error.about("the new archive does not read back right"));
            }
        };
        let (old, identity) = (snapshot.archive.source.clone(), saved.base.identity.clone());
        let (new, mut unsynced) = (saved.archive.source.clone(), None);
        snapshot.commit(saved, || {
            self.target.replace_with(&new, identity, &old, standing, &mut notices)?;
            unsynced = self.target.dir.sync().err();
            self.finish_index((!self.target.is_diverted()).then_some(&new));
            Ok(unsynced.is_none())
        })?;
        self.recompress = false;
        unsynced.map_or(Ok(notices), |error| Err(error.about("its folder cannot be synced")))
    }

    /// `saved` is the new archive, if it has replaced the old one.
    fn finish_index(&self, saved: Option<&Source>) {
        if let Some(directory) = &self.indexes {
            format::index::finish_save(directory, &self.open_options.path, saved);
        }
    }

    fn write(&self, snapshot: &Snapshot<'_>, draft: &DiskFile) -> Result<Vec<format::Segment>> {
        let job = self.job(snapshot);
        let plan = snapshot.archive.writer()?.plan(&job)?;
        let steps = summed(plan.steps());
        steps.iter().for_each(|step| log::info!("{}", describe(step)));
        job.progress.begin("saving", steps.iter().fold(0, |sum, step| sum.saturating_add(step.bytes)));
        let mut output = Output::new(draft, &snapshot.archive.source, job.progress);
        plan.write(&mut output)?;
        output.finish()
    }

    fn read_back(&self, snapshot: &Snapshot<'_>, draft: &DiskFile, fs: &Filesystem) -> Result<Saved> {
        let old = &snapshot.archive;
        let charset = old.reader.charset().or_else(|| self.open_options.charset.clone());
        let open_options = OpenOptions { charset, known_type: Some(old.kind), ..self.open_options.clone() };
        // A descriptor that is open for writing would keep a self-extracting archive from running.
        let source = Source::of_file(self.target.open_draft()?)?;
        let identity = Identity::of(&source, draft.file().metadata()?.modified()?.into())?;
        let archive = format::open(source, &open_options)?;
        if let Some(reason) = archive.read_only_reason() {
            return Err(Error::damaged(reason));
        }
        guard(&archive, &self.open_options, self.temporary.as_deref())?;
        let view = View::load(&archive, fs.defaults())?;
        let base = Base::of(identity, &archive);
        Ok(Saved { archive, view, base })
    }
}

fn leftover(snapshot: &Snapshot<'_>) -> Option<Error> {
    let strays = some_of(snapshot.strays());
    let message = match (&snapshot.missing, strays.is_empty()) {
        (None, true) => return None,
        (None, false) => format!("it holds a single file, so it cannot take {strays}; move or remove them"),
        (Some(only), true) => format!("its one file, {}, is gone; put it back", Escaped(only)),
        (Some(only), false) => {
            format!("it holds only {}, which is gone, and cannot take {strays}; rename one", Escaped(only))
        }
    };
    Some(Error::new(Cause::Unsaved, message))
}

/// Adds up the steps that differ only in their figures.
fn summed(steps: Vec<Step>) -> Vec<Step> {
    let (mut sums, mut known): (Vec<Step>, _) = (Vec::new(), HashMap::new());
    for step in steps.into_iter().filter(|step| step.blocks > 0 || step.bytes > 0) {
        let index =
            *known.entry((step.action as u8, step.method.clone(), step.reason.clone())).or_insert(sums.len());
        match sums.get_mut(index) {
            Some(sum) => {
                (sum.blocks, sum.bytes) = (sum.blocks + step.blocks, sum.bytes.saturating_add(step.bytes))
            }
            None => sums.push(step),
        }
    }
    sums
}

/// "splice 1 block (205 MiB) as LZMA2:d=16m: 1 file left it".
pub fn describe(step: &Step) -> String {
    let action = format!("{:?}", step.action).to_lowercase();
    let method = if step.method.is_empty() { String::new() } else { format!(" as {}", step.method) };
    format!(
        "{action} {} ({}){method}: {}",
        counted(step.blocks, "block"),
        rounded_size(step.bytes),
        step.reason
    )
}
