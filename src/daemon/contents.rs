//! What a mount is made of: one archive, several, or a folder. Only the first can be written.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::host::System;
use super::rescue::Rescuer;
use super::status::Kind;
use super::{Config, directories, mounts};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::{Escaped, abbreviated_list, counted, shown};
use crate::cache::Cache;
use crate::format::Omission;
use crate::fs::{Filesystem, Ownership};
use crate::fuse::Access;
use crate::journal::leftovers;
use crate::method::Method;
use crate::namespace::{ArchiveTree, FolderOptions, FolderTree, MergedTree, Namespace, Nesting};
use crate::open::{self, Host, Listed, OpenArchive, Opener, Several};
use crate::save::Saver;
use crate::save::export::{Export, Exporter};
use crate::source::FilePool;

/// The descriptors that several archives leave to the rest of the daemon, besides half of all others.
const RESERVED_DESCRIPTORS: u64 = 24;
/// How many omissions get a notice each in an export. The log has them all.
const MAX_OMISSION_NOTICES: usize = 100;

/// All that a mount shows, open and ready to be served.
pub(super) struct Contents {
    /// What the mount table shows: the archive's or the folder's path, or a label for several archives.
    pub source: PathBuf,
    /// The device and inode number of the directory that `source` lies in.
    pub directory: (u64, u64),
    /// Whether the files may be those of an encrypted archive, at any depth.
    pub is_confidential: bool,
    pub namespace: Arc<Namespace>,
    pub cache: Cache,
    top: Top,
}

/// The top tree, as far as the daemon has to know it.
enum Top {
    Archive { fs: Arc<Filesystem>, method: Box<Method>, exporter: Box<Exporter> },
    Merged { archives: Vec<Listed>, ownership: Ownership },
    Folder { ownership: Ownership },
}

/// What saves a writable mount.
pub(super) struct Writers {
    pub saver: Option<Saver>,
    pub rescuer: Option<Rescuer>,
}

impl Contents {
    /// Opens what `config` names. `point` is the mount point, if that exists already.
    pub fn open(config: &Config, point: Option<&Path>, progress: &Arc<Progress>) -> Result<(Self, Writers)> {
        let contents = match config.kind {
            Kind::Archive => return Self::of_archive(config, progress),
            Kind::Merged => Self::of_several(config, point, progress)?,
            Kind::Folder => Self::of_folder(config).about(shown(&config.open.archive))?,
        };
        contents.cache.decoding().keys.stop_asking();
        contents.report_journals(config.open.state.as_deref());
        Ok((contents, Writers { saver: None, rescuer: None }))
    }

    fn of_archive(config: &Config, progress: &Arc<Progress>) -> Result<(Self, Writers)> {
        let OpenArchive { path, dir, is_confidential, fs, cache, method, saver, exporter, journals, opener } =
            open::open(&config.open, &System, progress)?;
        let directory = identity(&dir)?;
        let rescuer = journals.map(|journals| Rescuer::new(&path, dir, journals, is_confidential));
        let tree = Arc::new(ArchiveTree::new(fs.clone(), opener.clone()));
        let namespace = Namespace::new(tree, config.nesting.clone(), opener);
        let top = Top::Archive { fs, method: method.into(), exporter: exporter.into() };
        Ok((
            Self { source: path, directory, is_confidential, namespace, cache, top },
            Writers { saver, rescuer },
        ))
    }

    fn of_several(config: &Config, point: Option<&Path>, progress: &Arc<Progress>) -> Result<Self> {
        let outer = Several::outer_mount(&config.archives, &System);
        let opener = Opener::new(&config.open, &System, outer)?;
        let several = Several {
            opener: &opener,
            host: &System,
            progress,
            pool: FilePool::new((raise_descriptor_limit().saturating_sub(RESERVED_DESCRIPTORS) / 2) as usize),
            covered: point.map(|point| Dir::open(point, &Observer::default()).map(Arc::new)).transpose()?,
        };
        let archives = several.open(&config.archives)?;
        let tree = if config.merge {
            MergedTree::merged(archives.iter().map(|one| one.fs.clone()).collect(), &opener)?
        } else {
            MergedTree::side_by_side(
                archives.iter().map(|one| (one.name.clone(), one.fs.clone())).collect(),
                &opener,
            )?
        };
        let mut source = archives[0].path.clone();
        if archives.len() > 1 {
            source.as_mut_os_string().push(format!(" and {} more", archives.len() - 1));
        }
        let namespace = Namespace::new(Arc::new(tree), config.nesting.clone(), opener.clone());
        let top = Top::Merged { archives, ownership: config.open.ownership };
        Self::read_only(source, namespace, top, &opener, outer)
    }

    fn of_folder(config: &Config) -> Result<Self> {
        let unreadable = |error: Error| error.with_cause(Cause::Unsupported);
        let source = config.open.archive.canonicalize().map_err(|error| unreadable(error.into()))?;
        let dir = Dir::open(&source, &Observer::default()).map_err(unreadable)?;
        dir.reopen().map_err(unreadable)?;
        let outer = System.outer_mount(&dir);
        let opener = Opener::new(&config.open, &System, outer)?;
        // Each plain file that a program has open takes one.
        raise_descriptor_limit();
        let (ownership, is_shared) = (config.open.ownership, config.mount.access != Access::Owner);
        let options = FolderOptions {
            uid: config.has_uid.then_some(ownership.uid),
            gid: config.has_gid.then_some(ownership.gid),
            umask: ownership.umask,
            is_shared,
            is_barred: Box::new(move |device| mounts::is_barred_to_mirror(device, is_shared)),
        };
        // The folder's own archives are one level more.
        let nesting = Nesting { depth: config.nesting.depth + 1, ..config.nesting.clone() };
        let namespace = Namespace::new(
            Arc::new(FolderTree::new(&dir, options, opener.clone())?),
            nesting,
            opener.clone(),
        );
        Self::read_only(source, namespace, Top::Folder { ownership }, &opener, outer)
    }

    /// Nobody knows which of their archives will need the password, so having one makes them confidential.
    fn read_only(
        source: PathBuf,
        namespace: Arc<Namespace>,
        top: Top,
        opener: &Opener,
        outer: Option<open::OuterMount>,
    ) -> Result<Self> {
        let cache = opener.cache().clone();
        let is_confidential = outer.is_some_and(|outer| outer.is_confidential)
            || cache.decoding().keys.known_password().is_some();
        let directory = identity(&Dir::open(source.parent().unwrap_or(&source), &Observer::default())?)?;
        Ok(Self { source, directory, is_confidential, namespace, cache, top })
    }

    /// Warns of the edits that wait for any of the archives, which this mount does not show.
    fn report_journals(&self, state: Option<&Path>) {
        let journals = directories::state_directories(state).into_iter().flat_map(|state| leftovers(&state));
        for (archive, edits) in journals.filter_map(|journal| journal.contents.ok()) {
            if edits > 0 && (archive.starts_with(&self.source) || self.merged().any(|path| path == archive)) {
                open::report_waiting_edits(&archive, edits);
            }
        }
    }

    /// The filesystem of a mount of one archive.
    pub fn fs(&self) -> Option<&Arc<Filesystem>> {
        if let Top::Archive { fs, .. } = &self.top { Some(fs) } else { None }
    }

    /// The paths of the archives of a merged mount, the earliest first.
    pub fn merged(&self) -> impl Iterator<Item = &Path> {
        let archives = if let Top::Merged { archives, .. } = &self.top { &archives[..] } else { &[] };
        archives.iter().map(|one| one.path.as_path())
    }

    pub fn kind(&self) -> Kind {
        match self.top {
            Top::Archive { .. } => Kind::Archive,
            Top::Merged { .. } => Kind::Merged,
            Top::Folder { .. } => Kind::Folder,
        }
    }

    /// The formats that are mounted, each once.
    pub fn format(&self) -> String {
        match &self.top {
            Top::Archive { fs, .. } => fs.archive().kind.to_string(),
            Top::Merged { archives, .. } => {
                let names: BTreeSet<_> =
                    archives.iter().map(|one| one.fs.archive().kind.to_string()).collect();
                Vec::from_iter(names).join(", ")
            }
            Top::Folder { .. } => "folder".into(),
        }
    }

    /// How new data would be encoded.
    pub fn method(&self) -> String {
        let Top::Archive { method, .. } = &self.top else { return String::new() };
        method.graph_for_new(None).map(|graph| graph.to_string()).unwrap_or_default()
    }

    /// Closes the journal, if there is one; see [`Filesystem::close`].
    pub fn close(&self, drop_edits: bool) -> Result<()> {
        self.fs().map_or(Ok(()), |fs| fs.close(drop_edits))
    }

    /// All that the mount has warned that it does not show, each with its archive's path.
    ///
    /// The path of a mounted archive is absolute, and that of an inner one starts at the mount's root.
    pub fn omissions(&self) -> Vec<(Vec<u8>, Omission)> {
        let mounted: Vec<(&Path, &Filesystem)> = match &self.top {
            Top::Archive { fs, .. } => vec![(&self.source, fs)],
            Top::Merged { archives, .. } => archives.iter().map(|one| (&*one.path, &*one.fs)).collect(),
            Top::Folder { .. } => Vec::new(),
        };
        let mut all = Vec::new();
        for (path, fs) in mounted {
            let path = path.as_os_str().as_bytes();
            all.extend(fs.omissions().into_iter().map(|omission| (path.to_vec(), omission)));
        }
        all.extend(self.namespace.inner_omissions());
        all
    }

    /// Writes a new archive. Returns the size of what it was made from, and the notices.
    pub fn export(&self, export: Export) -> Result<(u64, Vec<String>)> {
        let (size, notices) = self.write(export)?;
        // Writing may have opened archives that nobody had looked into.
        Ok((size, [self.omission_notices(), notices].concat()))
    }

    /// Repeats the mount's warnings of what it does not show, for an export.
    fn omission_notices(&self) -> Vec<String> {
        let notice = |(path, omission): &(Vec<u8>, Omission)| {
            let is_inner = !path.starts_with(b"/");
            let path = Escaped(path);
            // The export of one archive has the archives in it as files, and not as the mount shows them.
            if is_inner && self.kind() == Kind::Archive {
                format!("the mount has warned of {path}: {omission}")
            } else {
                format!("it has only what the mount shows of {path}: {omission}")
            }
        };
        let omissions = self.omissions();
        let mut notices: Vec<_> = omissions.iter().take(MAX_OMISSION_NOTICES).map(notice).collect();
        if let Some(rest @ [_, ..]) = omissions.get(MAX_OMISSION_NOTICES..) {
            let count = counted(rest.len() as u64, "more such warning");
            let paths = abbreviated_list(rest.iter().map(|(path, _)| &path[..]));
            notices.push(format!("the mount's log has {count}, of {paths}"));
        }
        notices
    }

    /// Does the work of [`Self::export`], and returns the notices of that work.
    fn write(&self, export: Export) -> Result<(u64, Vec<String>)> {
        let ownership = match &self.top {
            Top::Archive { fs, exporter, .. } => {
                return Ok((fs.archive().source.len(), exporter.export(fs, export)?));
            }
            Top::Merged { ownership, .. } | Top::Folder { ownership } => ownership,
        };
        let found = self.namespace.flatten(ownership, &export.progress);
        let mut found = found.map_err(|error| error.with_cause(Cause::Unsaved))?;
        if let (Some(first), false) = (found.unlisted.first(), export.skip_damaged) {
            let count = counted(found.unlisted.len() as u64, "folder");
            return Err(Error::new(Cause::Unsaved, format!("{count} cannot be listed ({first})"))
                .advise("-o skip_damaged leaves out what is in them"));
        }
        let mut notices: Vec<_> =
            found.unlisted.iter().map(|error| format!("left out what is in {error}")).collect();
        found.files.is_encrypted = self.is_confidential;
        let size = found.files.size();
        notices.extend(Exporter::export_loose(found.files, &self.cache, *ownership, export)?);
        Ok((size, notices))
    }
}

fn identity(dir: &Dir) -> Result<(u64, u64)> {
    Ok(dir.stat(".")?.map_or((0, 0), |stat| (stat.st_dev, stat.st_ino)))
}

/// Raises the process's limit on descriptors as far as it may, and returns it.
fn raise_descriptor_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: each call reads or fills in the one `rlimit` that it is given.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
    }
    limit.rlim_cur
}
