//! The real system, as opening an archive sees it.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};

use super::client::{Client, Patience};
use super::{directories, lock, mounts, obstacle};
use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::journal::JournalDir;
use crate::open::{Host, OuterMount};

/// The process's environment, and the mounts and daemons beside it.
pub struct System;

impl Host for System {
    fn state_directory(&self, archive: &Path, chosen: Option<&Path>) -> Result<PathBuf> {
        directories::state_for(archive, chosen)
    }

    fn open_to_write(&self, dir: &Dir, name: &OsStr, state: &Path) -> Result<(File, JournalDir)> {
        lock::open_to_write(dir, name, state)
    }

    fn open_to_read(&self, dir: &Dir, name: &OsStr) -> Result<File> {
        lock::open_to_read(dir, name)
    }

    fn obstacle(&self, dir: &Dir, name: &OsStr) -> Option<String> {
        obstacle::obstacle(dir, name)
    }

    fn caveats(&self, dir: &Dir, archive: &File) -> Result<Vec<String>> {
        obstacle::caveats(dir, archive)
    }

    /// Its files count as confidential unless its daemon says that they are not.
    fn outer_mount(&self, dir: &Dir) -> Option<OuterMount> {
        let client = Client::connect(&mounts::mount_holding(dir)?, Patience::Brief);
        Some(OuterMount {
            is_confidential: !matches!(client, Ok(Some(client)) if !client.daemon.is_confidential),
        })
    }

    fn index_directory(&self) -> Option<Dir> {
        directories::indexes()
    }

    fn temporary_directory(&self) -> Option<Dir> {
        directories::temporary()
    }
}
