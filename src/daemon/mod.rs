//! A mount's life: it starts, serves, saves when asked or idle, and saves once more at its end.

mod auto_unmount;
mod changes;
mod client;
mod contents;
mod destination;
mod directories;
mod ending;
mod exporting;
mod find;
mod host;
mod leftovers;
mod lock;
mod mount_point;
mod mounts;
mod obstacle;
mod probe;
mod process;
mod protocol;
mod rescue;
mod saving;
mod server;
mod signals;
mod status;
mod unresponsive;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub use auto_unmount::{WATCHER, watch};
pub use client::{Client, Patience, dead, is_unanswered};
pub use destination::{Destination, file_name};
pub use directories::state_directories;
pub use find::{Instance, detached_daemons, instances_of, mount_of, mounted_inside, side_by_side};
pub use leftovers::{discard_journals, rescue_journals, still_mounted};
pub use mount_point::clear_dead_mounts;
pub use mounts::{MountEntry, mount_at, packfs_mounts, unmount};
pub use probe::{PROBE, run_probe};
pub use protocol::{ChangeKind, ChangedPath, Description, EncryptionChoice, ExportRequest, Sizes};
pub use signals::allow_waiting_for_children;
pub use status::{Kind, Status};
pub use unresponsive::{check_reachable, check_released, clear, has_socket};

use crate::base::error::{About, Error, Result};
use crate::base::progress::{Progress, ProgressReport};
use crate::base::text::shown;
use crate::fuse::{Connection, MountOptions, Mounted, Unmount};
use crate::namespace::Nesting;
use crate::open;
use crate::save::{Canceller, Outcome, Saver};
use contents::{Contents, Writers};
use ending::Ending;
use exporting::Exports;
use mount_point::MountPoint;
use rescue::Rescuer;
use status::LastSave;

/// A mount's options, checked as far as they can be without the archive.
pub struct Config {
    pub kind: Kind,
    /// All that are to be mounted, as the user gave them.
    pub archives: Vec<PathBuf>,
    /// The options that concern an archive. Their path is the first of `archives`.
    pub open: open::Options,
    /// Whether several archives share one tree, rather than get a directory each.
    pub merge: bool,
    /// Whether `uid=` and `gid=` were given. A folder's files otherwise show their own.
    pub has_uid: bool,
    pub has_gid: bool,
    /// Which archives in it show as directories.
    pub nesting: Nesting,
    /// `None` has a mount point made.
    pub point: Option<PathBuf>,
    /// How long the mount must go without an edit before it is saved.
    pub autosave: Option<Duration>,
    pub auto_unmount: bool,
    pub mount: MountOptions,
}

/// A mount that is usable.
pub struct Running {
    daemon: Arc<Daemon>,
    point: MountPoint,
    events: Receiver<Event>,
}

/// What the main thread waits for.
enum Event {
    /// The kernel has dropped the mount, or a client has unmounted it and wants the daemon gone.
    Released,
    Signal,
    Discarded,
    /// The last save has ended.
    Saved(Result<Outcome>),
}

/// What the daemon's threads share.
struct Daemon {
    contents: Contents,
    /// See [`Description::merged`].
    merged: Vec<u64>,
    has_password: bool,
    mount: MountEntry,
    connection: Connection,
    progress: Arc<Progress>,
    events: Sender<Event>,
    /// Under `auto_unmount`, the process that waits for this one to end.
    _watcher: Option<Child>,

    /// Held by whatever takes a snapshot, as there may be only one. It is locked before `saver`.
    snapshot_lock: Mutex<()>,
    exports: Exports,

    /// These four are `None` on a read-only mount.
    saver: Option<Mutex<Saver>>,
    canceller: Option<Canceller>,
    rescuer: Option<Mutex<Rescuer>>,
    /// The file with the writer's lock on it, which each save replaces.
    archive_file: Option<Arc<Mutex<File>>>,

    /// How many reasons there are to think that the mount is about to end.
    closing: Mutex<usize>,
    last_save: Mutex<Option<LastSave>>,
    /// What saves have changed about the archive's file besides its contents. `-u` repeats them.
    notices: Mutex<Vec<String>>,
    /// Read-locked by each client that has announced a discard, until it confirms that or leaves.
    announced_discards: RwLock<()>,
    is_discarded: AtomicBool,
    /// Whether the journal's edits were dropped, and how closing it went.
    closed_journal: OnceLock<(bool, Result<()>)>,
    /// Read-locked by each client, so that the process can wait for them to get their answers.
    clients: RwLock<()>,
    /// How the mount has ended.
    result: OnceLock<Result<()>>,
}

/// Opens what is to be mounted, mounts it, and starts the threads that serve it.
pub fn start(config: &Config, progress: &Arc<Progress>) -> Result<Running> {
    share_one_heap();
    let existing = config.point.as_deref().map_or(Ok(None), MountPoint::existing)?;
    let (contents, Writers { saver, rescuer }) =
        Contents::open(config, existing.as_ref().map(|point| point.path.as_path()), progress)?;
    let (sender, events) = mpsc::channel();
    let notifier = |event: fn() -> Event| {
        let sender = sender.clone();
        move || drop(sender.send(event()))
    };
    let mount = || {
        let point = existing.map_or_else(|| MountPoint::make(config), Ok)?;
        let on_signal = notifier(|| Event::Signal);
        signals::on_termination(move |_| on_signal())?;
        let options = MountOptions { read_only: saver.is_none(), ..config.mount.clone() };
        let mounted = Mounted::new(&contents.source, &point.path, &options)
            .about(format_args!("cannot mount at {}", shown(&point.path)))?;
        let entry = packfs_mounts().into_iter().rfind(|mount| mount.point == point.path);
        let entry = entry.ok_or_else(|| Error::os(libc::ENOENT).about("/proc/self/mountinfo"))?;
        let serve = || {
            let listener = protocol::listen(&contents.source, &entry.device)?;
            let watcher = config.auto_unmount.then(|| auto_unmount::start(&entry)).transpose()?;
            Ok((listener, watcher, mounted.serve(contents.namespace.clone(), notifier(|| Event::Released))?))
        };
        let serving = serve().inspect_err(|_: &Error| drop(unmount(&entry, Unmount::Detach)))?;
        Ok((point, entry, serving))
    };
    let (point, mount, (listener, watcher, connection)) =
        mount().inspect_err(|_: &Error| drop(contents.close(false)))?;
    let daemon = Arc::new(Daemon {
        merged: contents.merged().map(protocol::path_hash).collect(),
        has_password: contents.cache.decoding().keys.known_password().is_some(),
        contents,
        mount,
        connection,
        progress: progress.clone(),
        events: sender,
        _watcher: watcher,
        snapshot_lock: Mutex::default(),
        exports: Exports::default(),
        archive_file: saver.as_ref().map(|saver| saver.target.lock()),
        canceller: saver.as_ref().map(|saver| saver.target.canceller()),
        saver: saver.map(Mutex::new),
        rescuer: rescuer.map(Mutex::new),
        closing: Mutex::new(0),
        last_save: Mutex::default(),
        notices: Mutex::default(),
        announced_discards: RwLock::default(),
        is_discarded: AtomicBool::new(false),
        closed_journal: OnceLock::new(),
        clients: RwLock::default(),
        result: OnceLock::new(),
    });
    server::serve(&daemon, listener)?;
    if let (Some(quiet), Some(_)) = (config.autosave, &daemon.saver) {
        let daemon = daemon.clone();
        thread::Builder::new().name("autosave".into()).spawn(move || daemon.autosave(quiet))?;
    }
    mounts::register_helper(&daemon.mount);
    log::info!("mounted {} at {}", shown(&daemon.contents.source), shown(&point.path));
    Ok(Running { daemon, point, events })
}

/// Makes all threads allocate from one heap.
///
/// glibc gives each thread its own. Chunks are decoded on any thread, so each heap would grow to the
/// size of the cache and stay there.
fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a limit inside the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

impl Running {
    pub fn point(&self) -> &Path {
        &self.point.path
    }

    /// Serves until there is an unmount, a discard or a signal.
    pub fn wait(self) -> Ending {
        let event = self.events.recv().unwrap_or(Event::Signal);
        Ending { running: self, event }
    }
}

impl Daemon {
    /// Wakes the main thread.
    fn notify(&self, event: Event) {
        let _ = self.events.send(event);
    }

    /// Where its files show in its own mount namespace: the mount, wherever that is now, and binds of it.
    fn own_mounts(&self) -> Vec<MountEntry> {
        let mut mounts = packfs_mounts();
        // Once a mount is gone, the kernel gives its device number to the next.
        mounts.retain(|mount| mount.device == self.mount.device && self.connection.is_alive());
        mounts
    }

    /// Says who this daemon is. It takes no lock, so that even one that is stuck on a disk can answer.
    fn describe(&self) -> Description {
        Description {
            archive: self.contents.source.clone(),
            directory: self.contents.directory,
            merged: self.merged.clone(),
            is_connected: self.connection.is_alive(),
            is_mounted: !self.own_mounts().is_empty(),
            is_confidential: self.contents.is_confidential,
            has_password: self.has_password,
            revision: protocol::REVISION,
            ..Description::of(&self.mount)
        }
    }

    /// How many edits are not saved, and when the last was made.
    fn unsaved(&self) -> Option<(u64, Instant)> {
        self.contents.fs()?.unsaved()
    }

    /// How far the save or the export that is under way has come.
    fn saving(&self) -> Option<ProgressReport> {
        self.progress.reading().or_else(|| self.exports.reading())
    }
}
