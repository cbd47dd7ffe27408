//! Copies edited files out of a journal that no archive fits, into a new directory.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::stat::{Mode, mkdirat};

use crate::base::disk::Dir;
use crate::base::error::{About, Error, Result};
use crate::base::limits::MAX_NAME_LENGTH;
use crate::base::text::{counted, shown};
use crate::codec::cipher::Keyring;
use crate::format::split_suffix;
use crate::fs::Filesystem;
use crate::journal::{self, Rescued};

/// Rescues the files of a running mount whose archive has been overwritten.
pub struct Rescuer {
    archive: PathBuf,
    /// The directories of the archive and of its journals.
    directory: Arc<Dir>,
    journals: Arc<Dir>,
    /// Such files go to a disk in the clear only if the user asks for it.
    is_confidential: bool,
    /// The time of the last edit that has been rescued, and what the user was told.
    last: Option<(Instant, String)>,
}

impl Rescuer {
    pub fn new(archive: &Path, directory: Arc<Dir>, journals: Arc<Dir>, is_confidential: bool) -> Self {
        Self { archive: archive.into(), directory, journals, is_confidential, last: None }
    }

    /// Copies the files out, unless they have not changed since last time. Returns what to tell the user.
    pub fn rescue(&mut self, fs: &Filesystem) -> String {
        let by_hand =
            format!("unmount with fusermount3 -u, and run packfs --rescue {} FOLDER", shown(&self.archive));
        let Some((_, last_edit)) = fs.unsaved() else { return "no edit is waiting".into() };
        match &self.last {
            _ if self.is_confidential => {
                format!("to get the edited files in the clear, copy them out, or {by_hand}")
            }
            Some((rescued, said)) if *rescued == last_edit => said.clone(),
            _ => match self.copy_out(fs) {
                Ok(said) => self.last.insert((last_edit, said)).1.clone(),
                Err(error) => {
                    format!("copying the edited files out failed ({error}); to try elsewhere, {by_hand}")
                }
            },
        }
    }

    /// Rescues the files of the journal that this mount writes.
    fn copy_out(&self, fs: &Filesystem) -> Result<String> {
        fs.sync()?;
        // The journals that this mount has not written to belong to other versions of the archive.
        let logs = journal::logs_in(&by_descriptor(&self.journals));
        let log = logs.into_iter().max_by_key(|log| log.metadata().and_then(|log| log.modified()).ok());
        let log = log.ok_or_else(|| Error::os(libc::ENOENT))?;
        let is_whole = |path: &[u8]| fs.size_if_wholly_in_journal(path).is_some();
        into_new_directory(
            &log,
            &self.directory,
            self.archive.file_name().unwrap_or_default(),
            &Keyring::default(),
            &is_whole,
        )
    }
}

/// A path to `dir` that works even if a mount covers it.
fn by_descriptor(dir: &Dir) -> PathBuf {
    format!("/proc/self/fd/{}", dir.as_fd().as_raw_fd()).into()
}

/// Rescues the files of `log` into `NAME.rescued-TIME` in `parent`, and returns what to tell the user.
pub fn into_new_directory(
    log: &Path,
    parent: &Dir,
    archive_name: &OsStr,
    keys: &Keyring,
    is_whole: &dyn Fn(&[u8]) -> bool,
) -> Result<String> {
    let files = journal::EditedFiles::read(log, keys)?;
    if files.is_empty() {
        return Ok("the edits have written no file".into());
    }
    let name = make_directory(parent, split_suffix(archive_name.as_bytes()).0).about(shown(parent.path()))?;
    let directory = parent.path().join(&name);
    let Rescued { whole, partial, failures } =
        files.write_to(&by_descriptor(parent).join(&name), is_whole).about(shown(&directory))?;
    let mut said = format!(
        "{} in {}",
        if whole + partial == 1 { "the edited file is" } else { "the edited files are" },
        shown(&directory)
    );
    if partial > 0 {
        said += &format!(" ({} only in part, named *.partial)", counted(partial, "file"));
    }
    match failures.first() {
        Some(first) => {
            let missing = counted(failures.len() as u64, "path");
            Err(first.clone().about(format_args!("{said}, except for {missing}")))
        }
        None => Ok(said),
    }
}

/// Makes `STEM.rescued-TIME`, with a number if that is taken, and returns its name.
fn make_directory(parent: &Dir, stem: &[u8]) -> Result<OsString> {
    let time = jiff::ZonedDateTime::now().strftime("%Y%m%d-%H%M%S").to_string();
    for attempt in 1..1000 {
        let suffix =
            if attempt == 1 { format!(".rescued-{time}") } else { format!(".rescued-{time}-{attempt}") };
        let stem = &stem[..stem.len().min(MAX_NAME_LENGTH - suffix.len())];
        let name = OsString::from_vec([stem, suffix.as_bytes()].concat());
        match mkdirat(parent, name.as_os_str(), Mode::S_IRWXU) {
            Err(Errno::EEXIST) => {}
            made => return Ok(made.map(|()| name)?),
        }
    }
    Err(Error::os(libc::EEXIST))
}
