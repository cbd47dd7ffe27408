//! An archive's path: resolving it, and starting a new archive there.

use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Options;
use crate::base::disk::{Dir, Observer};
use crate::base::error::{Error, Result};
use crate::format::ArchiveType;
use crate::method::Method;

/// How many symbolic links Linux follows in one path.
const MAX_SYMLINKS: usize = 40;

/// The archive's absolute path with every link resolved, even if the file is yet to be made.
pub fn resolve(archive: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(archive)?;
    // A link may lead to where the archive is to be made.
    for _ in 0..MAX_SYMLINKS {
        match (path.canonicalize(), path.read_link(), path.parent(), path.file_name()) {
            (Ok(resolved), ..) => return Ok(resolved),
            (_, Ok(target), Some(directory), _) => path = directory.join(target),
            (_, _, Some(directory), Some(name)) => return Ok(directory.canonicalize()?.join(name)),
            (Err(error), ..) => return Err(error.into()),
        }
    }
    Err(Error::os(libc::ELOOP))
}

/// Like [`resolve`], but settles for the absolute path if its directory is gone, as a leftover journal's may be.
pub fn resolve_loosely(archive: &Path) -> Result<PathBuf> {
    resolve(archive).or_else(|_| Ok(std::path::absolute(archive)?))
}

/// Makes an empty archive if there is no file or an empty one. Returns whether there was none.
pub fn create(path: &Path, options: &Options) -> Result<bool> {
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|file| file.len() > 0 || !file.is_file()) {
        return Ok(false);
    }
    let by_name = || ArchiveType::of_file_name(options.archive.file_name()?.as_bytes());
    let Some(kind) = options.format.or_else(by_name) else {
        let choices = ArchiveType::choices();
        return Err(Error::usage(format!(
            "its name does not tell its format; add format= with one of {choices}"
        )));
    };
    let bytes = kind.empty()?;
    if let Some(methods) = kind.methods() {
        // Wrong method options must not leave a file behind.
        Method::new(&options.method, methods, None)?;
    }
    let mut file = File::options().write(true).create_new(existing.is_none()).open(path)?;
    file.write_all(&bytes).and_then(|()| file.sync_all()).inspect_err(|_| drop(file.set_len(0)))?;
    Dir::open(path.parent().unwrap_or(path), &Observer::default())?.sync()?;
    Ok(existing.is_none())
}
