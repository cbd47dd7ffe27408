//! The second step of opening: from the locked file to its entries, and the cache that they are read through.

use std::cell::LazyCell;
use std::sync::Arc;

use super::file::ArchiveFile;
use super::opener::open_archive;
use super::{Host, Opener, Options};
use crate::base::disk::Dir;
use crate::base::error::{Cause, Error, Result};
use crate::base::progress::Progress;
use crate::format::{self, Archive, ArchiveType, LeadingZeros, OpenOptions, volumes};
use crate::journal::{FoundArchive, Identity, RecoveryScan};
use crate::source::Source;

/// An archive that has been read, with what earlier mounts have left for it.
pub struct Contents {
    pub archive: Archive,
    /// `None` if the mount is read-only.
    pub identity: Option<Identity>,
    pub recovery: RecoveryScan,
    pub opener: Opener,
    /// What it was opened with, and a saved archive will be.
    pub open_options: OpenOptions,
    /// The directory of indexes, even if this mount uses none.
    pub indexes: Option<Arc<Dir>>,
    pub is_in_encrypted_mount: bool,
}

impl Contents {
    /// Reads the archive's directory, or scans it. Its journals come first, as they decide how names show.
    pub fn read(
        file: &ArchiveFile,
        options: &Options,
        host: &dyn Host,
        progress: &Arc<Progress>,
    ) -> Result<Self> {
        let mut volumes = volumes::open(&file.dir, &file.name, file.file.try_clone()?)?;
        let source = volumes.source.clone();
        // Only a journal needs the identity, so most read-only mounts never hash for it.
        let identity = LazyCell::new(|| Identity::of(&source, file.modified));
        let is_writable = file.journal_dir.is_some();
        let found = FoundArchive { source: &source, identity: &|| identity.clone(), is_writable };
        let recovery = match &file.journal_path {
            Some(journals) => RecoveryScan::of(journals, &found),
            None => RecoveryScan::default(),
        };
        let waiting = recovery.waiting.as_ref().filter(|_| is_writable);
        let restored = waiting.and_then(|waiting| waiting.restored.as_ref());
        if let Some(restored) = restored {
            volumes.source = restored.source.clone();
        }

        let outer = host.outer_mount(&file.dir);
        let is_in_encrypted_mount = outer.is_some_and(|outer| outer.is_confidential);
        let indexes = host.index_directory().map(Arc::new);
        if let Some(directory) = &indexes {
            format::index::prune(directory, &file.path);
        }
        let opener = Opener::within(outer, options, host, indexes.clone());
        let open_options = OpenOptions {
            // The waiting edits name files as they showed then.
            charset: waiting
                .and_then(|waiting| waiting.charset())
                .or(options.charset.as_deref())
                .map(String::from),
            is_single_file: waiting.is_some_and(|waiting| waiting.is_of_single_file()),
            expects_tar: options.format.is_some_and(ArchiveType::is_sequential),
            has_waiting_edits: waiting.is_some(),
            ..opener.options_for(&volumes, &file.path, progress)
        };
        let archive = open_archive(&volumes, &open_options);
        let archive = archive.map_err(|error| advise_on_refusal(error, &volumes.source))?;
        let identity = match waiting {
            _ if !is_writable || archive.read_only_reason().is_some() => None,
            Some(waiting) if restored.is_some() => Some(waiting.identity().clone()),
            _ => Some(identity.clone()?),
        };
        Ok(Self { archive, identity, recovery, opener, open_options, indexes, is_in_encrypted_mount })
    }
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
