//! Opens an archive: from a path and options to a filesystem that is ready to mount.
//!
//! [`open`] takes three steps: it locks the [`file`](mod@file), reads its [`contents`], and builds the
//! filesystem with its journal and its saver. Everything that can be found wrong is found here, and
//! every directory that will be needed later is opened here, before a mount can cover it.
//!
//! A mount's other archives, inside that one or beside it, come from its [`Opener`].

mod contents;
mod file;
mod opener;
mod options;
mod path;
mod several;
mod takeover;
mod validate;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use opener::Opener;
pub use options::{DEFAULT_CACHE_SIZE, DEFAULT_UMASK, Host, Options, OuterMount};
pub use path::resolve_loosely;
pub use several::{Listed, Several};

use crate::base::disk::{Dir, Observer};
use crate::base::error::{About, Cause, Result, catch_panic};
use crate::base::progress::Progress;
use crate::base::text::{counted, shown};
use crate::base::time::Timestamp;
use crate::cache::Cache;
use crate::fs::{EntryDefaults, Filesystem, InnerSnapshot, Journaling, Settings};
use crate::journal::{Base, RecoveryScan};
use crate::method::Method;
use crate::save::export::{Exporter, Secrecy};
use crate::save::{self, Saver, Target};
use contents::Contents;
use file::ArchiveFile;

/// An archive as a filesystem, with all that is needed to serve and save it.
pub struct OpenArchive {
    /// Absolute, with no link in it.
    pub path: PathBuf,
    /// The directory that it lies in.
    pub dir: Arc<Dir>,
    /// Whether it is encrypted, lies inside an archive that is, or may show what is inside one.
    pub is_confidential: bool,
    pub fs: Arc<Filesystem>,
    pub opener: Opener,
    pub cache: Cache,
    pub method: Method,
    /// `None` if it is read-only.
    pub saver: Option<Saver>,
    pub exporter: Exporter,
    /// The directory of its journals. `None` if it is read-only.
    pub journals: Option<Arc<Dir>>,
}

/// Opens the archive that `options` name, and replays the edits that wait for it.
///
/// An error that has no more specific cause counts as an unreadable archive.
pub fn open(options: &Options, host: &dyn Host, progress: &Arc<Progress>) -> Result<OpenArchive> {
    let opened = path::resolve(&options.archive).and_then(|path| {
        let is_new = options.create && path::create(&path, options)?;
        let opened = open_existing(&path, options, host, progress);
        // A mount that fails leaves nothing behind.
        if is_new && opened.as_ref().is_err_and(|error| error.cause != Cause::Busy) {
            let _ = std::fs::remove_file(&path);
        }
        opened
    });
    opened.about(shown(&options.archive)).map_err(|error| match error.cause {
        Cause::Os(libc::ENOENT) if !options.create && !options.archive.exists() => {
            error.with_cause(Cause::Unsupported).advise("to start a new archive, add -o create")
        }
        Cause::Os(_) => error.with_cause(Cause::Unsupported),
        _ => error,
    })
}

fn open_existing(
    path: &Path,
    options: &Options,
    host: &dyn Host,
    progress: &Arc<Progress>,
) -> Result<OpenArchive> {
    let mut file = ArchiveFile::open(path, options, host)?;
    let contents = Contents::read(&file, options, host, progress)?;
    file.fall_back_to_read_only(contents.archive.read_only_reason());
    let encoding = validate::encoding(options, &contents, file.journal_dir.is_some())?;
    if options.nested.is_some() && options.has_password_source {
        // No request can ask for it, and the journal has to be encrypted from its start.
        options.keys.password()?;
    }
    report_journals(path, &contents.recovery, file.journal_dir.is_some());
    if contents.is_in_encrypted_mount && file.journal_dir.is_some() && options.keys.known_password().is_none()
    {
        log::warn!(
            "{}: it lies in an encrypted archive, but its journal is not encrypted; mount with ro, or with state= on an encrypted disk",
            shown(path)
        );
    }
    assemble(file, contents, encoding, options, host)
}

/// The last step of opening: builds the filesystem, replays its journal, and makes its saver.
fn assemble(
    file: ArchiveFile,
    contents: Contents,
    encoding: validate::Encoding,
    options: &Options,
    host: &dyn Host,
) -> Result<OpenArchive> {
    let ArchiveFile { path, dir, name, file, modified, journal_dir, obstacle, .. } = file;
    let Contents { archive, identity, recovery, opener, open_options, indexes, is_in_encrypted_mount } =
        contents;
    let validate::Encoding { method, recompress, settings: save_settings } = encoding;
    let encrypt = save_settings.encryption.is_on;
    let restored = recovery.waiting.as_ref().and_then(|waiting| waiting.restored.as_ref());
    let restored = restored.filter(|_| open_options.has_waiting_edits);
    match restored {
        Some(restored) => save::guard_appended(&restored.file, restored.kept, &archive, &open_options)?,
        None => save::guard(&archive, &open_options, journal_dir.is_some())?,
    }
    // The guard knows nothing of a write that came while the archive was being read.
    let is_foreign = restored.is_some() || Timestamp::from(file.metadata()?.modified()?) != modified;

    let (mut journals, mut journaling, mut disks) = (None, None, Vec::new());
    if let (Some(journal_dir), Some(identity)) = (journal_dir, &identity) {
        if recovery.has_matches() {
            // A save may have ended before its rename was on disk, and its edits are about to be dropped.
            dir.sync()?;
        }
        let handle = Arc::new(Dir::open(journal_dir.dir().path(), &Observer::default())?);
        disks = vec![handle.clone(), dir.clone()];
        journals = Some(handle);
        let base = Base::of(identity.clone(), &archive);
        let open_options = opener.open_options().clone();
        journaling = Some(Journaling { journal_dir, recovery, base, open_options, save_settings });
    }
    let defaults = EntryDefaults::new(&open_options.file_name, modified);
    let settings = Settings { ownership: options.ownership, defaults, method: method.options.clone(), disks };
    let is_encrypted = encrypt || archive.reader.is_encrypted();
    let fs = Filesystem::new(archive, settings, journaling)?;
    opener::warn_of_omissions(&path, &fs, obstacle.as_deref());
    opener.stop_asking();
    let is_confidential = is_in_encrypted_mount || is_encrypted || options.keys.known_password().is_some();
    if let Some((edits, _)) = fs.unsaved() {
        log::warn!("{}: recovered {} from the journal", shown(&path), counted(edits, "unsaved edit"));
    }

    let cache = open_options.cache.clone();
    let secrecy = Secrecy { is_in_encrypted_mount, encrypts: encrypt, switches: method.options.clone() };
    let exporter = Exporter { cache: cache.clone(), secrecy, indexes: open_options.indexes.clone() };
    let mut saver = None;
    if let (Some(journals), Some(identity)) = (&journals, identity) {
        for caveat in host.caveats(&dir, &file)? {
            log::warn!("{}: {caveat}", shown(&path));
        }
        let mut target = Target::new(dir.clone(), &name, file, identity, journals.path())?;
        if is_foreign {
            target.mark_foreign();
        }
        saver = Some(Saver { target, open_options, indexes, method: method.clone(), recompress, encrypt });
    }
    if let Some(saver) = &saver {
        repack_unshown(&fs, saver, &opener, options);
    }
    Ok(OpenArchive { path, dir, is_confidential, fs, opener, cache, method, saver, exporter, journals })
}

/// Packs recovered edits into the members that this mount shows as files, so that reading those gives them.
fn repack_unshown(fs: &Filesystem, saver: &Saver, opener: &Opener, options: &Options) {
    let is_shown = |name: &[u8], depth| options.nested.as_ref().is_some_and(|shows| shows(name, depth));
    let repack = |inner: &mut InnerSnapshot| catch_panic(|| saver.repacker().repack(inner).map(Some));
    for error in fs.repack_unless(&is_shown, &repack, opener.open_options()) {
        let archive = saver.target.path();
        log::warn!(
            "{}: {error}; that file cannot be opened in this mount, but a save writes its edits",
            shown(&archive)
        );
    }
    saver.open_options.progress.end();
}

/// Warns of the journals whose edits this mount will not show, or cannot save in place.
fn report_journals(path: &Path, recovery: &RecoveryScan, is_writable: bool) {
    for line in &recovery.kept {
        log::warn!("{}: {line}", shown(path));
    }
    match &recovery.waiting {
        Some(waiting) if !is_writable => report_waiting_edits(path, waiting.edits),
        Some(waiting) if waiting.restored.is_some() => log::warn!(
            "{}: another program has appended to it since its unsaved edits; the mount shows it without that, and saves to a conflict copy",
            shown(path)
        ),
        _ => {}
    }
}

/// Warns that a read-only mount does not show the edits in the journal of `archive`.
pub fn report_waiting_edits(archive: &Path, edits: u64) {
    let edits = counted(edits, "unsaved edit");
    log::warn!("{}: {edits} waiting in the journal; only a writable mount shows them", shown(archive));
}
