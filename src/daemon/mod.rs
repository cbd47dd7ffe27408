//! A mount's life: it starts, serves, saves when asked or idle, and saves once more at its end.

mod client;
mod lock;
mod mounts;
mod open;
mod places;
mod point;
mod protocol;
mod server;
mod suit;

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub use client::{Client, dead, discard_journals, mount_of};
pub use mounts::{MountEntry, mount_at, packfs_mounts, unmount};
pub use places::state_folders;
pub use protocol::Status;

use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::shown;
use crate::cache::Cache;
use crate::codec::cipher::Keyring;
use crate::format::Type;
use crate::fs::{Filesystem, Ownership};
use crate::fuse::{Connection, MountOptions, Mounted, Unmount};
use crate::method::Method;
use crate::save::{Outcome, Saver};
use point::MountPoint;
use protocol::LastSave;

/// A mount's options, checked as far as they can be without the archive.
pub struct Config {
    pub archive: PathBuf,
    pub point: Option<PathBuf>,
    pub read_only: bool,
    pub create: bool,
    pub format: Option<Type>,
    /// The `m...` options, as typed.
    pub method: Vec<String>,
    pub recompress: bool,
    pub encrypt: bool,
    pub keys: Keyring,
    pub has_password_file: bool,
    pub cache: u64,
    pub spill: Option<u64>,
    pub memory_limit: u64,
    pub index: bool,
    pub ignore_zeros: bool,
    pub state: Option<PathBuf>,
    pub autosave: Option<Duration>,
    pub charset: Option<String>,
    pub ownership: Ownership,
    pub mount: MountOptions,
}

/// A mount that is usable.
pub struct Running {
    daemon: Arc<Daemon>,
    point: MountPoint,
    events: Receiver<Event>,
    autosave: Option<Duration>,
}

enum Event {
    Unmounted,
    Signal,
}

/// What the daemon's threads share.
struct Daemon {
    mount: MountEntry,
    connection: Connection,
    fs: Arc<Filesystem>,
    cache: Cache,
    method: Method,
    progress: Arc<Progress>,
    saver: Option<Mutex<Saver>>,
    /// The archive, which each save replaces, and how many reasons there are to think it is closing.
    archive: Option<Arc<Mutex<File>>>,
    closing: Mutex<usize>,
    last_save: Mutex<Option<LastSave>>,
    discarders: Mutex<Vec<UnixStream>>,
    /// Read-locked by each client, so that the process can wait for them to get their answers.
    clients: RwLock<()>,
    ending: OnceLock<Result<()>>,
}

pub fn start(config: &Config, progress: &Arc<Progress>) -> Result<Running> {
    share_one_heap();
    let given = config.point.as_deref().map(MountPoint::given).transpose()?;
    let open::Opened { path, fs, cache, saver, method } = open::open(config, progress)?;
    let fs = Arc::new(fs);
    let (sender, events) = mpsc::channel();
    let mount = || {
        let point = given.map_or_else(|| MountPoint::beside(&config.archive), Ok)?;
        let listener = protocol::listen(&path)?;
        forward_signals(sender.clone())?;
        let options = MountOptions { read_only: !fs.is_writable(), ..config.mount.clone() };
        let mounted = Mounted::new(&path, &point.path, &options)
            .about(format_args!("cannot mount at {}", shown(&point.path)))?;
        let entry = packfs_mounts().into_iter().rfind(|mount| mount.point == point.path);
        let serving =
            entry.ok_or_else(|| Error::os(libc::ENOENT).about("/proc/self/mountinfo")).and_then(|entry| {
                Ok((entry, mounted.serve(fs.clone(), move || drop(sender.send(Event::Unmounted)))?))
            });
        let (entry, connection) = serving.inspect_err(|_| drop(unmount(&point.path, Unmount::Detach)))?;
        Ok((point, listener, entry, connection))
    };
    let (point, listener, mount, connection) = mount().inspect_err(|_: &Error| drop(fs.close(false)))?;
    let daemon = Arc::new(Daemon {
        mount,
        connection,
        fs,
        cache,
        method,
        progress: progress.clone(),
        archive: saver.as_ref().map(|saver| saver.target.lock()),
        saver: saver.map(Mutex::new),
        closing: Mutex::new(0),
        last_save: Mutex::default(),
        discarders: Mutex::default(),
        clients: RwLock::default(),
        ending: OnceLock::new(),
    });
    server::serve(&daemon, listener)?;
    mounts::register_helper(&daemon.mount);
    log::info!("mounted {} at {}", shown(&path), shown(&point.path));
    Ok(Running { daemon, point, events, autosave: config.autosave })
}

/// glibc gives each thread a heap of its own. Chunks are decoded on any thread, so each heap
/// would grow to the size of the cache and stay there.
fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a limit inside the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

fn forward_signals(events: Sender<Event>) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, libc::SIGXFSZ])?;
    // Catching SIGXFSZ turns a file-size limit into an error of the write that meets it.
    let forward = move || {
        signals
            .forever()
            .filter(|signal| *signal != libc::SIGXFSZ)
            .for_each(|_| drop(events.send(Event::Signal)))
    };
    std::thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(())
}

impl Running {
    pub fn point(&self) -> &Path {
        &self.point.path
    }

    /// Serves until there is an unmount or a signal.
    pub fn wait(self) -> Ending {
        let event = self.daemon.wait_for(&self.events, self.autosave);
        Ending { daemon: self.daemon, point: self.point, event }
    }
}

/// A mount that has only its last save left to do.
pub struct Ending {
    daemon: Arc<Daemon>,
    point: MountPoint,
    event: Event,
}

impl Ending {
    /// Succeeds if every edit is in the archive.
    pub fn finish(self) -> Result<()> {
        let Self { daemon, point, event } = self;
        let _closing = daemon.announce_closing();
        if matches!(event, Event::Signal) {
            daemon.leave_the_tree();
        }
        let ending = daemon.end();
        daemon.cache.decoding().keys.wipe();
        drop(point);
        daemon.archive.iter().for_each(|archive| drop(archive.lock().unlock()));
        let ending = daemon.ending.get_or_init(|| ending).clone();
        drop(daemon.clients.try_write_for(Duration::from_secs(5)));
        ending
    }
}

impl Daemon {
    /// Saves meanwhile whenever there has been no edit for `autosave`.
    fn wait_for(&self, events: &Receiver<Event>, autosave: Option<Duration>) -> Event {
        let Some(quiet) = autosave.filter(|_| self.saver.is_some()) else {
            return events.recv().unwrap_or(Event::Signal);
        };
        // A save that failed is tried again only after another edit.
        let mut tried: Option<Instant> = None;
        loop {
            let last_edit = self.fs.unsaved().map(|(_, last)| last).filter(|last| Some(*last) != tried);
            let wait = last_edit.map_or(quiet, |last| quiet.saturating_sub(last.elapsed()));
            match events.recv_timeout(wait) {
                Err(RecvTimeoutError::Timeout) if wait.is_zero() => {
                    tried = last_edit;
                    drop(self.save());
                }
                Err(RecvTimeoutError::Timeout) => {}
                event => return event.unwrap_or(Event::Signal),
            }
        }
    }

    /// Unmounts on a signal, even if the mount is in use.
    fn leave_the_tree(&self) {
        for mount in packfs_mounts().iter().filter(|mount| mount.device == self.mount.device) {
            if mount_at(&mount.point).as_ref() == Some(mount)
                && unmount(&mount.point, Unmount::IfUnused).is_err()
            {
                // Fetches what is written through `mmap`. A process must not wait on its own mount.
                let _ = Command::new("sync").arg("-f").arg(&mount.point).output();
                unmount(&mount.point, Unmount::Detach).unwrap_or_else(|error| log::error!("{error}"));
            }
        }
    }

    fn end(&self) -> Result<()> {
        self.fs.stop_edits();
        if self.discarders.lock().iter().any(server::is_waiting) {
            let _no_save_under_way = self.saver.as_ref().map(Mutex::lock);
            return self.fs.close(true);
        }
        let saved = self.save();
        // All that is left then is sockets, which are of no use without the mount.
        let is_complete = saved.as_ref().is_ok_and(|outcome| outcome.leftover.is_none());
        let closed = self.fs.close(is_complete);
        let result = saved.and_then(verdict);
        match closed {
            Ok(()) if !is_complete => {
                result.map_err(|error| error.advise("the edits wait in the journal for the next mount"))
            }
            Err(failure) if !is_complete => result.map_err(|error| error.advise(failure)),
            _ => result,
        }
    }

    fn save(&self) -> Result<Outcome> {
        let Some(saver) = &self.saver else { return Ok(Outcome::default()) };
        let result = saver.lock().save(&self.fs);
        self.mark_archive(*self.closing.lock());
        let (ok, message) = match &result {
            Ok(Outcome { wrote: false, .. }) => return result,
            Ok(Outcome { diverted: Some(path), .. }) => (false, diverted(path).to_string()),
            Ok(_) => (true, format!("saved {}", shown(&self.mount.archive))),
            Err(error) => (false, error.to_string()),
        };
        log::log!(if ok { log::Level::Info } else { log::Level::Warn }, "{message}");
        let time = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
        *self.last_save.lock() = Some(LastSave { time, ok, message });
        result
    }

    /// Has other mounts of the archive wait, not fail, for as long as the result is kept.
    fn announce_closing(&self) -> Closing<'_> {
        let mut reasons = self.closing.lock();
        *reasons += 1;
        self.mark_archive(*reasons);
        Closing(self)
    }

    fn mark_archive(&self, reasons: usize) {
        self.archive.iter().for_each(|archive| lock::set_closing(&archive.lock(), reasons > 0));
    }

    fn status(&self) -> Status {
        let plan = self.saver.as_ref().and_then(|saver| saver.try_lock()?.preview(&self.fs).ok());
        Status {
            pid: std::process::id(),
            format: self.fs.archive().format.archive_type().to_string(),
            read_only: !self.fs.is_writable(),
            unsaved_changes: self.fs.unsaved().map_or(0, |(edits, _)| edits),
            method: self.method.graph_for_new(None).map(|graph| graph.to_string()).unwrap_or_default(),
            plan: plan.unwrap_or_default(),
            saving: self.progress.reading(),
            last_save: self.last_save.lock().clone(),
            cache: self.cache.figures(),
        }
    }
}

struct Closing<'a>(&'a Daemon);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        let mut reasons = self.0.closing.lock();
        *reasons -= 1;
        self.0.mark_archive(*reasons);
    }
}

/// Succeeds only if the archive itself has every edit.
fn verdict(outcome: Outcome) -> Result<()> {
    outcome.leftover.or(outcome.diverted.map(|path| diverted(&path))).map_or(Ok(()), Err)
}

fn diverted(path: &Path) -> Error {
    Error::new(
        Cause::Conflict,
        format!("conflict: another program changed the archive, so the edits are saved in {}", shown(path)),
    )
}
