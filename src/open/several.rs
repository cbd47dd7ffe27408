//! Opens any number of archives read-only on one cache, for a mount that shows them together.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::opener::warn_of_omissions;
use super::{Host, Opener, OuterMount, path};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::shown;
use crate::format::volumes::{self, Siblings, VolumeName, Volumes};
use crate::fs::Filesystem;
use crate::source::{FilePool, Reopen, Source};

/// One of several archives.
pub struct Listed {
    /// Absolute, with no link in it. For a split archive, the first volume that was named.
    pub path: PathBuf,
    /// Its file name as the user gave it, or a split archive's without the counter.
    pub name: Vec<u8>,
    pub fs: Arc<Filesystem>,
}

/// What opening several archives needs.
pub struct Several<'a> {
    pub opener: &'a Opener,
    pub host: &'a dyn Host,
    pub progress: &'a Arc<Progress>,
    pub pool: Arc<FilePool>,
    /// The directory that the mount will cover. Files below it are opened again through this.
    pub covered: Option<Arc<Dir>>,
}

/// The files beside one of the archives.
struct Beside<'a> {
    several: &'a Several<'a>,
    dir: &'a Dir,
}

/// A name under which an archive may be met again.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Alias {
    File(PathBuf),
    /// A split archive, by the volume that the names of its volumes point to.
    FirstVolume(PathBuf),
    /// A split archive, by its name without a counter and the size of all volumes.
    Set(PathBuf, u64),
}

impl Several<'_> {
    /// The packfs mount that any of `archives` lies in, a confidential one before others.
    pub fn outer_mount(archives: &[PathBuf], host: &dyn Host) -> Option<OuterMount> {
        let mut devices = HashSet::new();
        let one_on_each =
            archives.iter().filter(|path| path.metadata().is_ok_and(|file| devices.insert(file.dev())));
        let directory_of =
            |archive: &PathBuf| Dir::open(archive.canonicalize().ok()?.parent()?, &Observer::default()).ok();
        let outer = one_on_each.filter_map(directory_of).filter_map(|dir| host.outer_mount(&dir));
        outer.max_by_key(|outer| outer.is_confidential)
    }

    /// Opens `archives`. One that is named again, or by several of its volumes, counts once, at its last place.
    pub fn open(&self, archives: &[PathBuf]) -> Result<Vec<Listed>> {
        let (mut opened, mut known) = (Vec::new(), HashMap::new());
        let mut last_places = HashMap::new();
        for (place, archive) in archives.iter().enumerate() {
            let index = self.open_once(archive, &mut opened, &mut known).about(shown(archive));
            let index = index.map_err(|error| match error.cause {
                Cause::Os(_) => error.with_cause(Cause::Unsupported),
                _ => error,
            })?;
            last_places.insert(index, place);
        }
        let mut opened: Vec<_> = opened.into_iter().enumerate().collect();
        opened.sort_by_key(|(index, _)| last_places.get(index).copied());
        Ok(opened.into_iter().map(|(_, listed)| listed).collect())
    }

    /// Adds `archive` to `opened` unless it is `known`, and returns its index there.
    fn open_once(
        &self,
        archive: &Path,
        opened: &mut Vec<Listed>,
        known: &mut HashMap<Alias, usize>,
    ) -> Result<usize> {
        let path = path::resolve(archive)?;
        let (Some(directory), Some(name), false) = (path.parent(), path.file_name(), path.is_dir()) else {
            return Err(
                Error::usage("a folder cannot be one of several archives").advise("mount it by itself")
            );
        };
        let sibling = |name: &[u8]| directory.join(OsStr::from_bytes(name));
        let first =
            VolumeName::parse(name.as_bytes()).map_or_else(|| path.clone(), |set| sibling(&set.first));
        let (as_file, as_volume) = (Alias::File(path.clone()), Alias::FirstVolume(first));
        let dir = Dir::open(directory, &Observer::default())?;
        let file = self.host.open_to_read(&dir, name)?;
        if let Some(index) = known.get(&as_file).or(known.get(&as_volume)) {
            return Ok(*index);
        }

        let modified = file.metadata()?.modified()?.into();
        let named = self.pool.pin(file, self.reopen(&path))?;
        let volumes = volumes::find(&Beside { several: self, dir: &dir }, name, named)?;
        let Volumes { source, file_name, is_split, .. } = &volumes;
        let as_set = Alias::Set(sibling(file_name), source.len());
        if let Some(index) = known.get(&as_set) {
            return Ok(*index);
        }

        let fs = self.opener.open_read_only(&volumes, &path, modified, self.progress)?;
        warn_of_omissions(&path, &fs, None);
        known.insert(as_file, opened.len());
        if *is_split {
            known.extend([(as_volume, opened.len()), (as_set, opened.len())]);
        }
        let name =
            if *is_split { file_name } else { archive.file_name().unwrap_or(name).as_bytes() }.to_vec();
        opened.push(Listed { path, name, fs });
        Ok(opened.len() - 1)
    }

    /// Opens the file at `path`, which has no link in it, without going through the mount.
    fn reopen(&self, path: &Path) -> Reopen {
        let (covered, path) = (self.covered.clone(), path.to_owned());
        Box::new(move || {
            match covered.as_ref().and_then(|dir| Some((dir, path.strip_prefix(dir.path()).ok()?))) {
                Some((dir, below)) => dir.open_to_read(below),
                None => Dir::open("/".as_ref(), &Observer::default())?.open_to_read(&path),
            }
        })
    }
}

impl Siblings for Beside<'_> {
    fn has(&self, name: &OsStr) -> bool {
        self.dir.has(name)
    }

    fn open(&self, name: &OsStr) -> Result<Source> {
        let file = self.dir.open_to_read(name)?;
        if !file.metadata()?.is_file() {
            return Err(Error::unsupported("not a regular file"));
        }
        let mut path = self.dir.path().join(name);
        if path.is_symlink() {
            path = path.canonicalize()?;
        }
        self.several.pool.share(file, self.several.reopen(&path))
    }

    fn names(&self) -> Vec<OsString> {
        self.dir.names()
    }
}
