//! The changed paths that `--status` lists: finding them beside saves, and sending any number of them.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::Daemon;
use super::protocol::{ChangeKind, ChangedPath, Channel, Response};
use crate::base::error::{Cause, Error, Result};
use crate::fs::Change;

/// How long the listing waits for the saver, which another `--status` may hold.
const SAVER_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long the listing may take, which is a pass over the whole tree.
const LISTING_TIMEOUT: Duration = Duration::from_secs(30);
/// How often the client is told meanwhile that the daemon is not stuck.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// The bytes of paths after which a message is full. As JSON they take four times as many.
const BATCH_SIZE: usize = 256 << 10;
/// What a change counts for besides its paths.
const CHANGE_OVERHEAD: usize = 16;

impl Daemon {
    /// Sends the changes in batches, and then `Done`.
    pub(super) fn send_changes(self: &Arc<Self>, channel: &Channel) -> Result<()> {
        let (daemon, (sender, listing)) = (self.clone(), mpsc::channel());
        thread::Builder::new().name("changes".into()).spawn(move || sender.send(daemon.changes()))?;
        let start = Instant::now();
        let changes = loop {
            match listing.recv_timeout(KEEPALIVE_INTERVAL) {
                Ok(Ok(changes)) => break changes,
                Ok(Err(error)) => return channel.send(&Response::Done(Err(error))),
                Err(RecvTimeoutError::Timeout) if start.elapsed() < LISTING_TIMEOUT => {
                    channel.send(&Response::Changes(Vec::new()))?
                }
                Err(_) => return channel.send(&Response::Done(Err(Error::os(libc::ETIMEDOUT)))),
            }
        };
        let (mut batch, mut size) = (Vec::new(), 0);
        for change in changes.into_iter().map(changed_path) {
            size += CHANGE_OVERHEAD + change.path.len() + change.from.as_ref().map_or(0, Vec::len);
            batch.push(change);
            if size >= BATCH_SIZE {
                channel.send(&Response::Changes(std::mem::take(&mut batch)))?;
                size = 0;
            }
        }
        channel.send(&Response::Changes(batch))?;
        channel.send(&Response::Done(Ok(())))
    }

    /// Compares the tree with the archive. It fails rather than wait for a save.
    fn changes(&self) -> Result<Vec<Change>> {
        let (Some(saver), Some(fs), Some(_)) = (&self.saver, self.contents.fs(), self.unsaved()) else {
            return Ok(Vec::new());
        };
        let start = Instant::now();
        loop {
            if let Some(_no_save) = saver.try_lock_for(POLL_INTERVAL) {
                return fs.changes();
            }
            if self.progress.reading().is_some() || start.elapsed() >= SAVER_TIMEOUT {
                return Err(Error::new(Cause::Busy, "a save is under way"));
            }
        }
    }
}

fn changed_path(change: Change) -> ChangedPath {
    let (kind, path, from) = match change {
        Change::Added(path) => (ChangeKind::Added, path, None),
        Change::Changed(path) => (ChangeKind::Changed, path, None),
        Change::Removed(path) => (ChangeKind::Removed, path, None),
        Change::Renamed { from, to } => (ChangeKind::Renamed, to, Some(from)),
    };
    ChangedPath { kind, path, from }
}
