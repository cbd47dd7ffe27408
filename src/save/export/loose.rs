//! Exports files that lie in no one archive, by making a read-only filesystem of them first.

use super::{Export, Exporter, Secrecy};
use crate::base::error::{Cause, Result};
use crate::base::time::Timestamp;
use crate::cache::Cache;
use crate::format::LooseFiles;
use crate::fs::{EntryDefaults, Filesystem, Ownership, Settings};

/// The most that is kept of the files' bytes, besides what the mount's cache has. Each is read once.
const CACHE_SIZE: u64 = 16 << 20;

impl Exporter {
    /// Does what [`Self::export`] does, for the `files` of the mount that has `cache`.
    pub fn export_loose(
        files: LooseFiles,
        cache: &Cache,
        ownership: Ownership,
        export: Export,
    ) -> Result<Vec<String>> {
        let own_cache = Cache::new(CACHE_SIZE, None, cache.decoding().clone());
        let defaults = EntryDefaults::new(&export.file_name, Timestamp::now());
        let settings = Settings { ownership, defaults, method: Default::default(), disks: Vec::new() };
        let fs = Filesystem::new(files.into_archive(&own_cache), settings, None);
        let fs = fs.map_err(|error| error.with_cause(Cause::Unsaved))?;
        let secrecy = Secrecy { is_in_encrypted_mount: false, encrypts: false, switches: Default::default() };
        Self { cache: cache.clone(), secrecy, indexes: None }.export(&fs, export)
    }
}
