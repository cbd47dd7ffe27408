//! The daemon's side of `--save --to`: exports of the mount into files that clients have made.
//!
//! An export holds the one snapshot, so saves and other exports wait for it, and it waits for them. It
//! outlives an unmount. It is cancelled if its client goes away, or the daemon gets a signal.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use zeroize::Zeroizing;

use super::destination::{HIDDEN_PREFIX, indexed_path};
use super::mounts::{FilesystemType, filesystem_of};
use super::protocol::{EncryptionChoice, ExportRequest, Sizes};
use super::{Daemon, directories};
use crate::base::bytes::fill;
use crate::base::disk::{Dir, Observer};
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::base::progress::{Progress, ProgressReport};
use crate::base::secret::Password;
use crate::base::text::shown;
use crate::format::ArchiveType;
use crate::save::export::{Encryption, Export};

/// How often an export that waits for its turn looks whether it has been cancelled.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Room for any password that a client accepts, in bytes.
const PASSWORD_BUFFER_LEN: usize = 8192;

/// The exports that run or wait for their turn.
#[derive(Default)]
pub(super) struct Exports {
    state: Mutex<State>,
    one_has_ended: Condvar,
}

#[derive(Default)]
struct State {
    jobs: Vec<Arc<ExportJob>>,
    /// Whether the mount is ending, and so takes no more.
    is_closed: bool,
}

/// One export, as other threads see it.
pub(super) struct ExportJob {
    /// The new file, as its client names it.
    path: PathBuf,
    progress: Arc<Progress>,
    /// Why it has been cancelled.
    cancelled: OnceLock<&'static str>,
}

impl ExportJob {
    pub fn new(request: &ExportRequest) -> Arc<Self> {
        Arc::new(Self { path: request.path.clone(), progress: Arc::default(), cancelled: OnceLock::new() })
    }

    pub fn cancel(&self, reason: &'static str) {
        let _ = self.cancelled.set(reason);
        self.progress.cancel();
    }

    fn check_not_cancelled(&self) -> Result<()> {
        self.cancelled.get().map_or(Ok(()), |reason| Err(Error::new(Cause::Unsaved, *reason)))
    }
}

impl Exports {
    /// Lists `job` for as long as `work` runs.
    fn run<T>(&self, job: &Arc<ExportJob>, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(Error::new(Cause::Busy, "the mount is ending").advise("mount the archive again"));
        }
        state.jobs.push(job.clone());
        drop(state);
        let result = catch_panic(work);
        self.state.lock().jobs.retain(|other| !Arc::ptr_eq(other, job));
        self.one_has_ended.notify_all();
        result
    }

    /// Refuses new exports from now on.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }

    /// Cancels every export, and refuses new ones.
    pub fn cancel(&self, reason: &'static str) {
        let mut state = self.state.lock();
        state.is_closed = true;
        for job in &state.jobs {
            job.cancel(reason);
        }
    }

    pub fn wait_for_all(&self) {
        self.one_has_ended.wait_while(&mut self.state.lock(), |state| !state.jobs.is_empty());
    }

    /// The file of the oldest export, if there is any.
    pub fn current_file(&self) -> Option<PathBuf> {
        self.state.lock().jobs.first().map(|job| job.path.clone())
    }

    /// How far the running export has come.
    pub fn reading(&self) -> Option<ProgressReport> {
        self.state.lock().jobs.iter().find_map(|job| job.progress.reading())
    }
}

impl Daemon {
    /// Writes and verifies a new archive. Returns the sizes of the mounted one and of that, and the notices.
    ///
    /// `descriptors` are those that [`ExportRequest`] lists. They are closed before this returns, as they
    /// would keep the new file's filesystem busy.
    pub(super) fn export(
        &self,
        request: ExportRequest,
        descriptors: Vec<OwnedFd>,
        job: &Arc<ExportJob>,
    ) -> Result<(Sizes, Vec<String>)> {
        let mut descriptors = descriptors.into_iter().map(File::from);
        // The kernel drops those that the process has no room for.
        let mut next = || descriptors.next().ok_or_else(|| Error::os(libc::EMFILE));
        let (file, directory) = (next()?, next()?);
        let encryption = match request.encryption {
            EncryptionChoice::AsSource => Encryption::AsSource,
            EncryptionChoice::Off => Encryption::Off,
            EncryptionChoice::Same => Encryption::Same,
            EncryptionChoice::New => Encryption::With(read_password(next()?)?),
        };
        let kind = ArchiveType::named(request.format.as_bytes())
            .ok_or_else(|| Error::usage(format!("its daemon does not write {}", request.format)))?;
        let open_directory =
            || Dir::open(format!("/proc/self/fd/{}", directory.as_raw_fd()).as_ref(), &Observer::default());
        let export = Export {
            kind,
            file_name: request.path.file_name().unwrap_or_default().as_bytes().into(),
            indexed_path: indexed_path(&open_directory()?, request.path.file_name().unwrap_or_default()),
            method: request.method,
            charset: request.charset,
            recompress: request.recompress,
            skip_damaged: request.skip_damaged,
            encryption,
            file: file.try_clone()?,
            scratch: Arc::new(scratch_directory(open_directory()?)),
            progress: job.progress.clone(),
        };
        let result = self.exports.run(job, || {
            let _snapshot = loop {
                job.check_not_cancelled()?;
                if let Some(lock) = self.snapshot_lock.try_lock_for(POLL_INTERVAL) {
                    break lock;
                }
            };
            let exported = self.contents.export(export);
            let (before, notices) = exported.or_else(|error| job.check_not_cancelled().and(Err(error)))?;
            Ok((Sizes { before, after: file.metadata()?.len() }, notices))
        });
        match &result {
            Ok(_) => log::info!("wrote {}", shown(&job.path)),
            Err(error) => {
                log::info!("{} is not written: {error}", shown(&job.path));
                // A client that has been killed cannot remove its draft.
                let is_draft = |name: &String| name.starts_with(HIDDEN_PREFIX) && !name.contains('/');
                if let Some(name) = request.draft_name.filter(is_draft)
                    && job.cancelled.get().is_some()
                {
                    let _ = open_directory().and_then(|dir| dir.remove(name));
                }
            }
        }
        result
    }
}

/// Where an export keeps its scratch files: beside the new file, as a save does, where that can be done.
///
/// The daemon may lack its client's rights there, and a packfs mount would put them in its journal.
fn scratch_directory(beside: Dir) -> Dir {
    if filesystem_of(&beside) != FilesystemType::Packfs && beside.create_unnamed().is_ok() {
        return beside;
    }
    directories::temporary().unwrap_or(beside)
}

/// Reads all that is in a pipe as a password.
fn read_password(mut pipe: File) -> Result<Password> {
    let mut buffer = Zeroizing::new(vec![0; PASSWORD_BUFFER_LEN]);
    let len = fill(&mut pipe, &mut buffer)?;
    Ok(Password::new(buffer[..len].to_vec()))
}
