//! Where the other volumes of an archive are looked for: in its directory, or in the archive that holds it.

use std::cell::OnceCell;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;

use crate::base::disk::Dir;
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::source::{Sampling, Source, Storage};

/// The files that lie beside an archive. A name is one part of a path.
pub trait Siblings {
    /// Whether a regular file has this name. It is asked many times, so it should open nothing.
    fn has(&self, name: &OsStr) -> bool;

    /// Opens a file, or fails with `ENOENT`.
    fn open(&self, name: &OsStr) -> Result<Source>;

    /// All the names, or none if they cannot be listed. It is asked only when a volume is not found
    /// under its exact name.
    fn names(&self) -> Vec<OsString>;

    /// Whether files such as `1.tar` and `2.tar`, whose names do not say so, may be the pieces of one.
    fn may_be_cut_anywhere(&self) -> bool {
        true
    }

    /// Lays files end to end, as a source that knows where each starts.
    fn join(&self, names: Vec<OsString>) -> Result<Source> {
        let (mut volumes, mut starts, mut end) = (Vec::new(), Vec::new(), 0_u64);
        for name in names {
            let volume = self.open(&name).map_err(|error| error.about(Escaped(name.as_bytes())))?;
            starts.push(end);
            end = end.saturating_add(volume.len());
            volumes.push(volume.stream(0..volume.len()));
        }
        Ok(Source::new(Joined { whole: Source::of_parts(volumes), starts }))
    }
}

impl Siblings for Dir {
    fn has(&self, name: &OsStr) -> bool {
        self.has_regular_file(name)
    }

    fn open(&self, name: &OsStr) -> Result<Source> {
        let file = self.open_to_read(name)?;
        if !file.metadata()?.is_file() {
            return Err(Error::unsupported("not a regular file"));
        }
        Source::of_file(file)
    }

    fn names(&self) -> Vec<OsString> {
        // The directory's own path may lead into a mount that covers it.
        let entries = fs::read_dir(format!("/proc/self/fd/{}", self.as_fd().as_raw_fd()));
        entries.into_iter().flatten().flatten().map(|entry| entry.file_name()).collect()
    }

    /// Keeps only a few of the files open at a time.
    fn join(&self, names: Vec<OsString>) -> Result<Source> {
        Source::of_volumes(self, names)
    }
}

/// Looks names up as DOS and Windows do, from where a set may have come with its names in another case.
pub(super) struct AnyCase<'a> {
    pub siblings: &'a dyn Siblings,
    names: OnceCell<Vec<OsString>>,
}

impl<'a> AnyCase<'a> {
    pub fn new(siblings: &'a dyn Siblings) -> Self {
        Self { siblings, names: OnceCell::new() }
    }

    /// The name of the file that is called `name`, exactly or else but for case.
    pub fn find(&self, name: &[u8]) -> Option<OsString> {
        let name = OsStr::from_bytes(name);
        if self.siblings.has(name) {
            return Some(name.into());
        }
        let names = self.names.get_or_init(|| self.siblings.names()).iter();
        names.filter(|other| other.eq_ignore_ascii_case(name) && self.siblings.has(other)).min().cloned()
    }
}

/// Volumes that cost nothing to keep open.
struct Joined {
    whole: Source,
    starts: Vec<u64>,
}

impl Storage for Joined {
    fn len(&self) -> u64 {
        self.whole.len()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.whole.read_exact_at(buffer, offset).map(|()| buffer.len())
    }

    fn verify(&self, range: Range<u64>) -> Result<()> {
        self.whole.verify(range)
    }

    fn is_cheap(&self) -> bool {
        self.whole.is_cheap()
    }

    fn volume_start(&self, volume: usize) -> Option<u64> {
        self.starts.get(volume).copied()
    }

    fn guard_files(&self, sampling: Sampling) -> Result<()> {
        self.whole.guard_files(sampling)
    }
}
