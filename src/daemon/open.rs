//! From a path and options to a filesystem that is ready to mount.
//!
//! Everything that can be found wrong is found here, and every directory that the daemon will need
//! is opened here, before a mount can cover it.

use std::cell::LazyCell;
use std::fs::File;
use std::io::Write;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use super::client::{Client, Patience};
use super::mounts::{self, MountEntry};
use super::rescue::Rescuer;
use super::{Config, directories, lock, obstacle, validate};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::{Escaped, counted, shown};
use crate::base::time::Timestamp;
use crate::cache::Cache;
use crate::format::{self, ArchiveType, LeadingZeros, OpenOptions, volumes};
use crate::fs::{EntryDefaults, Filesystem, Journaling, Settings};
use crate::graph::Decoding;
use crate::journal::{Base, Identity, JournalDir, RecoveryScan};
use crate::method::Method;
use crate::save::{self, Saver, Target};
use crate::source::Source;

pub struct Opened {
    /// Absolute, with no link in it.
    pub path: PathBuf,
    /// The device and inode number of its directory.
    pub directory: (u64, u64),
    /// Whether it is encrypted, or lies inside an archive that is.
    pub is_confidential: bool,
    pub fs: Filesystem,
    pub cache: Cache,
    /// Both are `None` on a read-only mount.
    pub saver: Option<Saver>,
    pub rescuer: Option<Rescuer>,
    pub method: Method,
}

/// The archive's path with every link resolved, even if the file is yet to be made.
pub fn resolve(archive: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(archive)?;
    // A link may lead to where the archive is to be made.
    for _ in 0..40 {
        match (path.canonicalize(), path.read_link(), path.parent(), path.file_name()) {
            (Ok(resolved), ..) => return Ok(resolved),
            (_, Ok(target), Some(directory), _) => path = directory.join(target),
            (_, _, Some(directory), Some(name)) => return Ok(directory.canonicalize()?.join(name)),
            (Err(error), ..) => return Err(error.into()),
        }
    }
    Err(Error::os(libc::ELOOP))
}

/// The same, even if its directory is gone, as that of a leftover journal may be.
pub fn resolve_loosely(archive: &Path) -> Result<PathBuf> {
    resolve(archive).or_else(|_| Ok(std::path::absolute(archive)?))
}

/// An error that has no more specific cause counts as an unreadable archive.
pub fn open(config: &Config, progress: &Arc<Progress>) -> Result<Opened> {
    let opened = resolve(&config.archive).and_then(|path| {
        let made = config.create && create(&path, config)?;
        // A mount that fails leaves nothing behind.
        open_existing(&path, config, progress).inspect_err(|error| {
            if made && error.cause != Cause::Busy {
                let _ = std::fs::remove_file(&path);
            }
        })
    });
    opened.about(shown(&config.archive)).map_err(|error| match error.cause {
        Cause::Os(libc::ENOENT) if !config.create && !config.archive.exists() => {
            error.with_cause(Cause::Unsupported).advise("to start a new archive, add -o create")
        }
        Cause::Os(_) => error.with_cause(Cause::Unsupported),
        _ => error,
    })
}

/// Makes an empty archive if there is no file or an empty one. Returns whether there was none.
fn create(path: &Path, config: &Config) -> Result<bool> {
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|file| file.len() > 0 || !file.is_file()) {
        return Ok(false);
    }
    let by_name = || ArchiveType::of_file_name(config.archive.file_name()?.as_bytes());
    let kind = config.format.or_else(by_name).ok_or_else(|| {
        Error::usage(format!(
            "its name does not tell its format; add format= with one of {}",
            ArchiveType::choices()
        ))
    })?;
    let bytes = kind.empty()?;
    kind.methods().map(|methods| Method::new(&config.method, methods, None)).transpose()?;
    let mut file = File::options().write(true).create_new(existing.is_none()).open(path)?;
    file.write_all(&bytes).and_then(|()| file.sync_all()).inspect_err(|_| drop(file.set_len(0)))?;
    Dir::open(path.parent().unwrap_or(path), &Observer::default())?.sync()?;
    Ok(existing.is_none())
}

fn open_existing(path: &Path, config: &Config, progress: &Arc<Progress>) -> Result<Opened> {
    let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(Error::os(libc::EISDIR));
    };
    let dir = Arc::new(Dir::open(directory, &Observer::default())?);
    let state = directories::state_for(path, config.state.as_deref());
    let mut read_only = if config.read_only { None } else { obstacle::obstacle(&dir, name) };
    let (file, mut journal_dir) = if config.read_only || read_only.is_some() {
        (lock::open_to_read(&dir, name)?, None)
    } else {
        lock::open_to_write(&dir, name, &state.clone()?)
            .map(|(file, journal_dir)| (file, Some(journal_dir)))?
    };

    let modified = file.metadata()?.modified()?.into();
    let volumes = volumes::open(&dir, name, file.try_clone()?)?;
    let identity = identity_in_background(volumes.source.clone(), modified)?;
    let journal_path = state.ok().map(|state| JournalDir::path_for(&state, path));
    let recovery = journal_path
        .as_ref()
        .map(|journal_dir| RecoveryScan::of(journal_dir, || identity.clone()))
        .unwrap_or_default();
    let waiting = recovery.waiting.as_ref().filter(|_| journal_dir.is_some());

    let decoding = Decoding { keys: config.keys.clone(), memory_limit: config.memory_limit };
    let temporary = directories::temporary().map(Arc::new);
    let cache = Cache::new(
        config.cache,
        temporary.as_ref().and_then(|dir| directories::spill(dir, config.spill)),
        decoding,
    );
    let outer = mounts::mount_holding(&dir);
    let is_in_encrypted = outer.as_ref().is_some_and(may_be_confidential);
    if is_in_encrypted {
        cache.encrypt_spill();
    }
    let indexes = directories::indexes().map(Arc::new);
    if let Some(directory) = &indexes {
        format::index::prune(directory, path);
    }
    let open_options = OpenOptions {
        file_name: volumes.file_name.clone(),
        path: path.into(),
        ignore_zeros: config.ignore_zeros,
        // The waiting edits name files as they showed then.
        charset: waiting
            .and_then(|waiting| waiting.charset())
            .map(String::from)
            .or_else(|| config.charset.clone()),
        is_single_file: waiting.is_some_and(|waiting| waiting.is_of_single_file()),
        expects_tar: config.format.is_some_and(ArchiveType::is_sequential),
        has_waiting_edits: waiting.is_some(),
        cache: cache.clone(),
        progress: progress.clone(),
        // An index would outlive the outer mount, with names and bytes of a file in it.
        indexes: if config.index && outer.is_none() { indexes.clone() } else { None },
        known_type: None,
    };
    let archive =
        volumes.open_archive(&open_options).map_err(|error| advise_on_refusal(error, &volumes.source));
    progress.end();
    let (archive, identity) = (archive?, identity.clone()?);
    if archive.reader.hides_joined_archives() {
        let name = Escaped(&open_options.file_name);
        log::warn!(
            "{name}: another tar follows its end, which is kept but not shown; -o ignore_zeros shows it"
        );
    }
    read_only = read_only.or(archive.read_only_reason().map(String::from));
    if let Some(reason) = read_only {
        log::warn!("{}: mounting read-only, as {reason}", shown(path));
        journal_dir = None;
        let _ = file.unlock();
    }

    let method = validate::method(config, &archive, journal_dir.is_some())?;
    let recompress = config.recompress || validate::lacks_its_header(config, &method, &archive)?;
    let encrypt = journal_dir.is_some()
        && validate::should_encrypt(
            config,
            &method,
            &archive,
            waiting.is_some_and(|waiting| waiting.is_encrypted()),
        )?;
    report_journals(path, &recovery, journal_dir.is_some());

    let is_confidential = is_in_encrypted || encrypt || archive.reader.is_encrypted();
    if is_in_encrypted && journal_dir.is_some() && config.keys.known_password().is_none() {
        log::warn!(
            "{}: it lies in an encrypted archive, but its journal is not encrypted; mount with ro, or with state= on an encrypted disk",
            shown(path)
        );
    }
    let temporary = temporary.filter(|_| journal_dir.is_some() && !is_in_encrypted);
    save::guard(&archive, &open_options, temporary.as_deref())?;

    let journals = journal_dir
        .as_ref()
        .map(|journal_dir| Dir::open(journal_dir.dir().path(), &Observer::default()).map(Arc::new))
        .transpose()?;
    let disks = journals.iter().flat_map(|journals| [journals.clone(), dir.clone()]).collect();
    let rescuer = journals.map(|journals| Rescuer::new(path, dir.clone(), journals, is_confidential));
    let directory = dir.stat(".")?.map_or((0, 0), |directory| (directory.st_dev, directory.st_ino));
    let defaults = EntryDefaults::new(&open_options.file_name, modified);
    let settings = Settings { ownership: config.ownership, defaults, method: method.options.clone(), disks };
    let base = Base::of(identity.clone(), &archive);
    if journal_dir.is_some() && recovery.has_matches() {
        // A save may have ended before its rename was on disk, and its edits are about to be dropped.
        dir.sync()?;
    }
    let journaling =
        journal_dir.map(|journal_dir| Journaling { journal_dir, recovery, base, keys: &config.keys });
    let fs = Filesystem::new(archive, settings, journaling)?;
    if let Some((edits, _)) = fs.unsaved() {
        log::warn!("{}: recovered {} from the journal", shown(path), counted(edits, "unsaved edit"));
    }

    let saver = journal_path.filter(|_| fs.is_writable()).map(|journal_path| -> Result<Saver> {
        for caveat in obstacle::caveats(&dir, &file)? {
            log::warn!("{}: {caveat}", shown(path));
        }
        let target = Target::new(dir, name, file, identity, &journal_path)?;
        Ok(Saver { target, open_options, indexes, method: method.clone(), recompress, encrypt, temporary })
    });
    Ok(Opened {
        path: path.into(),
        directory,
        is_confidential,
        saver: saver.transpose()?,
        rescuer,
        fs,
        cache,
        method,
    })
}

/// Adds the option with which a file that was not taken for an archive would open.
fn advise_on_refusal(error: Error, source: &Source) -> Error {
    if source.len() == 0 {
        return error.advise("to start an archive in it, add -o create");
    }
    match format::leading_zeros(source) {
        _ if error.cause != Cause::Unsupported => error,
        Ok(Some(LeadingZeros::Only(_))) => error.advise("if it is an empty tar, add -o format=tar"),
        Ok(Some(LeadingZeros::BeforeTar)) => error.advise("-o ignore_zeros shows it"),
        Ok(Some(LeadingZeros::BeforeOtherData)) => error.advise("if it is an emptied tar, add -o format=tar"),
        _ => error,
    }
}

/// Whether the files of `mount` are those of an encrypted archive. They may be, if its daemon does not say.
fn may_be_confidential(mount: &MountEntry) -> bool {
    !matches!(Client::connect(mount, Patience::Brief), Ok(Some(client)) if !client.daemon.is_confidential)
}

/// Hashing takes a tenth of a mount from an index, and mostly nothing needs it before the end.
fn identity_in_background(
    source: Source,
    modified: Timestamp,
) -> Result<impl Deref<Target = Result<Identity>>> {
    let hashing = thread::Builder::new().spawn(move || Identity::of(&source, modified))?;
    Ok(LazyCell::new(|| hashing.join().unwrap_or_else(|_| Err(Error::os(libc::EIO)))))
}

fn report_journals(path: &Path, recovery: &RecoveryScan, is_writable: bool) {
    recovery.kept.iter().for_each(|line| log::warn!("{}: {line}", shown(path)));
    if let Some(waiting) = recovery.waiting.as_ref().filter(|_| !is_writable) {
        let edits = counted(waiting.edits, "unsaved edit");
        log::warn!("{}: {edits} waiting in the journal; only a writable mount shows them", shown(path));
    }
}
