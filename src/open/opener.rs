//! Opens any number of archives on one cache, one spill file and one password.

use std::path::Path;
use std::sync::Arc;

use super::{Host, Options, OuterMount};
use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::base::text::shown;
use crate::base::time::Timestamp;
use crate::cache::Cache;
use crate::format::volumes::Volumes;
use crate::format::{Archive, OpenOptions};
use crate::fs::{EntryDefaults, Filesystem, Ino, Ownership, Settings};
use crate::graph::DecodeContext;

/// What all the archives of one mount are opened with. Any thread may use it, or a clone of it.
#[derive(Clone)]
pub struct Opener {
    /// The options that do not depend on the archive.
    open_options: Arc<OpenOptions>,
    ownership: Ownership,
}

impl Opener {
    /// Makes a cache with no archive. It gets the password now, if the options say where from.
    ///
    /// `outer` is the packfs mount that the archives lie in.
    pub fn new(options: &Options, host: &dyn Host, outer: Option<OuterMount>) -> Result<Self> {
        if options.has_password_source {
            options.keys.password()?;
        }
        Ok(Self::within(outer, options, host, host.index_directory().map(Arc::new)))
    }

    /// Makes the cache for archives that lie in the mount `outer`, or in none.
    pub(super) fn within(
        outer: Option<OuterMount>,
        options: &Options,
        host: &dyn Host,
        indexes: Option<Arc<Dir>>,
    ) -> Self {
        let temporary = host.temporary_directory().map(Arc::new);
        let is_confidential = outer.is_some_and(|outer| outer.is_confidential);
        let open_options = OpenOptions {
            file_name: Vec::new(),
            path: Default::default(),
            ignore_zeros: options.ignore_zeros,
            charset: options.charset.clone(),
            is_single_file: false,
            expects_tar: false,
            has_waiting_edits: false,
            cache: new_cache(options, temporary.as_deref(), is_confidential),
            progress: Arc::default(),
            // An index would outlive the outer mount, with names and bytes of a file in it.
            indexes: if options.index && outer.is_none() { indexes } else { None },
            temporary: if is_confidential { None } else { temporary },
            known_type: None,
            carried: None,
        };
        Self { open_options: Arc::new(open_options), ownership: options.ownership }
    }

    pub fn cache(&self) -> &Cache {
        &self.open_options.cache
    }

    pub(super) fn open_options(&self) -> &OpenOptions {
        &self.open_options
    }

    /// What the archive at `path` is opened with.
    pub(super) fn options_for(
        &self,
        volumes: &Volumes,
        path: &Path,
        progress: &Arc<Progress>,
    ) -> OpenOptions {
        OpenOptions {
            file_name: volumes.file_name.clone(),
            path: path.into(),
            progress: progress.clone(),
            ..self.open_options().clone()
        }
    }

    /// Has an archive that needs a password fail from now on, unless the mount has one. No request may prompt.
    pub fn stop_asking(&self) {
        self.cache().decoding().keys.stop_asking();
    }

    /// Opens the archive at `path`, whose file has the time `modified`, with no journal.
    pub fn open_read_only(
        &self,
        volumes: &Volumes,
        path: &Path,
        modified: Timestamp,
        progress: &Arc<Progress>,
    ) -> Result<Arc<Filesystem>> {
        let cache = self.cache().for_another_archive();
        let archive =
            open_archive(volumes, &OpenOptions { cache, ..self.options_for(volumes, path, progress) })?;
        crate::save::guard_files(&archive)?;
        let defaults = EntryDefaults::new(&volumes.file_name, modified);
        let settings =
            Settings { ownership: self.ownership, defaults, method: Default::default(), disks: Vec::new() };
        Filesystem::new(archive, settings, None)
    }

    /// Opens the archive in a `member` of `parent`, or returns the one that is open there.
    ///
    /// It may take long, but holds up nothing else. Dropping the result closes it, unless it has been edited.
    pub fn open_member(&self, parent: &Filesystem, member: Ino) -> Result<Arc<Filesystem>> {
        parent.open_inner(member, &self.open_options)
    }
}

/// Reads the directory of an archive that is a file, or scans it.
pub(super) fn open_archive(volumes: &Volumes, open_options: &OpenOptions) -> Result<Archive> {
    let opened = volumes.open_archive(open_options);
    open_options.progress.end();
    opened
}

/// Warns of what `fs` does not show of the archive at `path`, unless the mount has `said` it already.
pub(super) fn warn_of_omissions(path: &Path, fs: &Filesystem, said: Option<&str>) {
    for omission in fs.omissions() {
        if !said.is_some_and(|said| said.contains(omission.text())) {
            log::warn!("{}: {omission}", shown(path));
        }
    }
}

/// Makes the chunk cache, with its spill file in `temporary`.
fn new_cache(options: &Options, temporary: Option<&Dir>, is_confidential: bool) -> Cache {
    let spill = temporary.filter(|_| options.spill != Some(0)).and_then(|dir| {
        let limit = options.spill.map_or_else(|| dir.available_space().map(|free| free / 10), Ok);
        let spill = dir.create_unnamed().and_then(|file| Ok((file, limit?)));
        spill.inspect_err(|error| log::info!("no spill file in {}: {error}", shown(dir.path()))).ok()
    });
    let decoding = DecodeContext { keys: options.keys.clone(), memory_limit: options.memory_limit };
    let cache = Cache::new(options.cache, spill, decoding);
    if is_confidential {
        cache.encrypt_spill();
    }
    cache
}
