//! The first step of opening: the archive's file, its directory, and the writer's lock.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Host, Options};
use crate::base::disk::Dir;
use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::base::time::Timestamp;
use crate::journal::JournalDir;

/// An archive's file, open and, unless the mount is read-only, locked.
pub struct ArchiveFile {
    /// Absolute, with no link in it.
    pub path: PathBuf,
    pub dir: Arc<Dir>,
    pub name: OsString,
    pub file: File,
    pub modified: Timestamp,
    /// Where its journals are, if there is a state directory.
    pub journal_path: Option<PathBuf>,
    /// The claim on that directory, for as long as the mount is to be writable.
    pub journal_dir: Option<JournalDir>,
    /// Why no save could replace the file, though a writable mount was asked for. Later, why it is read-only.
    pub obstacle: Option<String>,
}

impl ArchiveFile {
    pub fn open(path: &Path, options: &Options, host: &dyn Host) -> Result<Self> {
        let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(Error::os(libc::EISDIR));
        };
        let dir = Arc::new(Dir::open(directory, &host.observer())?);
        let state = host.state_directory(path, options.state.as_deref());
        let obstacle = if options.read_only { None } else { host.obstacle(&dir, name) };
        let (file, journal_dir) = if options.read_only || obstacle.is_some() {
            (host.open_to_read(&dir, name)?, None)
        } else {
            let (file, journal_dir) = host.open_to_write(&dir, name, &state.clone()?)?;
            (file, Some(journal_dir))
        };
        Ok(Self {
            path: path.into(),
            dir,
            name: name.into(),
            modified: file.metadata()?.modified()?.into(),
            file,
            journal_path: state.ok().map(|state| JournalDir::path_for(&state, path)),
            journal_dir,
            obstacle,
        })
    }

    /// Gives up the writer's lock and says why, if the file has an obstacle or its archive this `defect`.
    pub fn fall_back_to_read_only(&mut self, defect: Option<&str>) {
        self.obstacle = self.obstacle.take().or(defect.map(String::from));
        if let Some(reason) = &self.obstacle {
            log::warn!("{}: mounting read-only, as {reason}", shown(&self.path));
            self.journal_dir = None;
            let _ = self.file.unlock();
        }
    }
}
