//! The end of a mount: its last save, or the discarding of its edits.
//!
//! A discard takes two steps, as the unmount between them may find the mount busy. The client
//! announces it, unmounts, and confirms. While one is announced, the last save waits. Once it is
//! confirmed it is final: no save replaces the archive any more, even one that is under way, the
//! journal is deleted, and the process exits whoever still has the mount.
//!
//! After an unmount, the end waits for exports. A signal cancels them, so that the last save comes in time.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Daemon, Event, Running, lock, mounts, saving};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;
use crate::fuse::Unmount;
use crate::save::Outcome;

/// How long the last save waits for a client that has announced a discard.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the process waits for its clients to get their answers.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

/// Why an export fails when the daemon gets a signal.
const SIGNALLED: &str = "the mount was ended by a signal";

/// A mount that has only its last save left to do.
pub struct Ending {
    pub(super) running: Running,
    pub(super) event: Event,
}

impl Ending {
    /// Saves or discards, and closes the journal. Succeeds if every edit is in the archive, or was discarded.
    pub fn finish(self) -> Result<()> {
        let Self { running: Running { daemon, point, events, .. }, event } = self;
        let _closing = daemon.announce_closing();
        match event {
            Event::Signal => daemon.exports.cancel(SIGNALLED),
            _ => daemon.exports.close(),
        }
        if matches!(event, Event::Signal | Event::Discarded) {
            daemon.unmount_everywhere();
        }
        if let Some(fs) = daemon.contents.fs() {
            fs.stop_edits();
        }
        drop(daemon.announced_discards.try_write_for(DISCARD_TIMEOUT));
        let mut saved = None;
        if !daemon.is_discarded.load(SeqCst) {
            daemon.save_in_background();
            saved = events
                .iter()
                .find_map(|event| match event {
                    Event::Saved(result) => Some(Some(result)),
                    Event::Discarded => Some(None),
                    Event::Signal => {
                        daemon.exports.cancel(SIGNALLED);
                        None
                    }
                    Event::Released => None,
                })
                .flatten();
        }
        let result = match saved {
            Some(saved) if !daemon.is_discarded.load(SeqCst) => daemon.close_after(saved),
            _ => daemon.close_journal(true),
        };
        daemon.contents.cache.decoding().keys.wipe();
        drop(point);
        if let Some(file) = &daemon.archive_file {
            let _ = file.lock().unlock();
        }
        let result = daemon.result.get_or_init(|| result).clone();
        drop(daemon.clients.try_write_for(CLIENT_TIMEOUT));
        result
    }
}

impl Daemon {
    /// Takes the daemon's own mounts out of the tree, even if they are in use.
    ///
    /// One with another filesystem on top of it or inside it stays, as that is not ours to unmount.
    fn unmount_everywhere(&self) {
        for mount in self.own_mounts() {
            if mounts::unmount(&mount, Unmount::IfUnused).is_ok() {
                continue;
            }
            // Fetches what is written through `mmap`. A process must not wait on its own mount.
            let _ = Command::new("sync").arg("-f").arg(&mount.point).output();
            if mount.has_submounts() {
                log::error!(
                    "{}: it is left mounted, as another filesystem is mounted there",
                    shown(&mount.point)
                );
            } else if let Err(error) = mounts::unmount(&mount, Unmount::Detach) {
                log::error!("{error}");
            }
        }
    }

    /// Runs the last save on a thread of its own, so that a discard need not wait for it.
    fn save_in_background(self: &Arc<Self>) {
        let save = |daemon: &Self| {
            let saved = daemon.save_or_rescue();
            daemon.exports.wait_for_all();
            daemon.notify(Event::Saved(saved));
        };
        let daemon = self.clone();
        if std::thread::Builder::new().name("save".into()).spawn(move || save(&daemon)).is_err() {
            save(self);
        }
    }

    /// Closes the journal after the last save, and tells how the mount has ended.
    fn close_after(&self, saved: Result<Outcome>) -> Result<()> {
        // All that is left then is sockets, which are of no use without the mount.
        let is_complete = saved.as_ref().is_ok_and(|outcome| outcome.leftover.is_none());
        let closed = self.close_journal(is_complete);
        let result = saved.and_then(saving::verdict);
        match closed {
            Ok(()) if !is_complete => {
                result.map_err(|error| error.advise("the edits wait in the journal for the next mount"))
            }
            Err(failure) if !is_complete => result.map_err(|error| error.advise(failure)),
            _ => result,
        }
    }

    /// Closes the journal once. Fails if its edits were to be dropped, but have been kept already.
    fn close_journal(&self, drop_edits: bool) -> Result<()> {
        let (were_dropped, closed) =
            self.closed_journal.get_or_init(|| (drop_edits, self.contents.close(drop_edits)));
        if drop_edits && !were_dropped {
            let advice = format!("drop them with packfs -u --discard {}", shown(&self.contents.source));
            return Err(Error::new(Cause::Unsaved, "the mount has ended, and left its edits").advise(advice));
        }
        closed.clone()
    }

    /// Announces a discard. It lapses if the result is dropped.
    pub(super) fn expect_discard(&self) -> DiscardRequest<'_> {
        let saves = self.canceller.as_ref().map_or(0, |canceller| canceller.saves());
        DiscardRequest { daemon: self, saves, _announced: self.announced_discards.read_recursive() }
    }

    /// Has other mounts of the archive wait, not fail, for as long as the result is kept.
    pub(super) fn announce_closing(&self) -> Closing<'_> {
        let mut reasons = self.closing.lock();
        *reasons += 1;
        self.mark_archive(*reasons);
        Closing(self)
    }

    /// Marks the archive's current file as closing, if there are `reasons` to.
    pub(super) fn mark_archive(&self, reasons: usize) {
        if let Some(file) = &self.archive_file {
            lock::set_closing(&file.lock(), reasons > 0);
        }
    }
}

/// A discard that is announced, but not yet confirmed.
pub(super) struct DiscardRequest<'a> {
    daemon: &'a Daemon,
    /// How many saves had replaced the archive when it was announced.
    saves: u64,
    _announced: parking_lot::RwLockReadGuard<'a, ()>,
}

impl DiscardRequest<'_> {
    /// Drops every unsaved edit for good, and ends the mount. Fails if a save has got ahead of it.
    pub fn accept(self) -> Result<()> {
        let daemon = self.daemon;
        daemon.is_discarded.store(true, SeqCst);
        daemon.exports.cancel("the mount's edits have been discarded");
        let saves = daemon.canceller.as_ref().map_or(0, |canceller| canceller.cancel());
        let closed = daemon.close_journal(true);
        daemon.notify(Event::Discarded);
        if saves != self.saves {
            let error = Error::new(
                Cause::Busy,
                "a save ended just before the discard, so its edits are in the archive",
            );
            return Err(error.about(shown(&daemon.contents.source)));
        }
        closed
    }
}

/// One reason to think that the mount is about to end.
pub(super) struct Closing<'a>(&'a Daemon);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        let mut reasons = self.0.closing.lock();
        *reasons -= 1;
        self.0.mark_archive(*reasons);
    }
}
