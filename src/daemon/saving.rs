//! The saves of a running mount: when asked, when idle, and what becomes of one that meets a conflict.

use std::path::Path;
use std::time::{Duration, Instant};

use super::Daemon;
use super::status::LastSave;
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;
use crate::save::Outcome;

/// The mounted archive at one moment, by which a later one can tell what saves have done.
#[derive(Clone, Copy)]
pub(super) struct ArchiveVersion {
    pub saves: u64,
    pub size: u64,
}

impl Daemon {
    /// Saves whenever there has been no edit for `quiet`, until the mount has ended.
    pub(super) fn autosave(&self, quiet: Duration) {
        // A save that failed is tried again only after another edit.
        let mut tried: Option<Instant> = None;
        while self.result.get().is_none() {
            let last_edit = self.unsaved().map(|(_, last)| last).filter(|last| Some(*last) != tried);
            let wait = last_edit.map_or(quiet, |last| quiet.saturating_sub(last.elapsed()));
            if wait.is_zero() {
                tried = last_edit;
                drop(self.save());
            }
            std::thread::sleep(wait);
        }
    }

    /// Saves. If the archive has been overwritten, copies the edited files out and says where they are.
    pub(super) fn save_or_rescue(&self) -> Result<Outcome> {
        self.save().map_err(|error| match (&self.rescuer, self.contents.fs()) {
            (Some(rescuer), Some(fs)) if error.cause == Cause::Conflict => {
                error.advise(rescuer.lock().rescue(fs))
            }
            _ => error,
        })
    }

    /// How many saves have replaced the archive, and its size now. `None` on a read-only mount.
    pub(super) fn archive_version(&self) -> Option<ArchiveVersion> {
        let size = self.archive_file.as_ref()?.lock().metadata().ok()?.len();
        Some(ArchiveVersion { saves: self.canceller.as_ref()?.saves(), size })
    }

    /// Saves, and records the result for `--status` and the log.
    fn save(&self) -> Result<Outcome> {
        let (Some(saver), Some(fs)) = (&self.saver, self.contents.fs()) else {
            return Ok(Outcome::default());
        };
        let snapshot = self.snapshot_lock.lock();
        let result = saver.lock().save(fs);
        drop(snapshot);
        self.mark_archive(*self.closing.lock());
        let (ok, message) = match &result {
            Ok(Outcome { wrote: false, .. }) => return result,
            Ok(Outcome { diverted: Some(path), .. }) => (false, diverted(path).to_string()),
            Ok(_) => (true, format!("saved {}", shown(&self.contents.source))),
            Err(error) => (false, error.to_string()),
        };
        for notice in result.iter().flat_map(|outcome| &outcome.notices) {
            log::warn!("{notice}");
            let mut notices = self.notices.lock();
            if !notices.contains(notice) {
                notices.push(notice.clone());
            }
        }
        log::log!(if ok { log::Level::Info } else { log::Level::Warn }, "{message}");
        let time = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
        *self.last_save.lock() = Some(LastSave { time, ok, message });
        result
    }
}

/// Turns an outcome into an exit status: success only if the archive itself has every edit.
pub(super) fn verdict(outcome: Outcome) -> Result<()> {
    outcome.leftover.or(outcome.diverted.map(|path| diverted(&path))).map_or(Ok(()), Err)
}

/// The error that names a conflict copy.
fn diverted(path: &Path) -> Error {
    Error::new(
        Cause::Conflict,
        format!("conflict: another program changed the archive, so the edits are saved in {}", shown(path)),
    )
}
