//! What opening an archive is given: the user's options, and the system around it.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::{getegid, geteuid};

use crate::base::disk::{Dir, Observer};
use crate::base::error::Result;
use crate::base::limits::DEFAULT_DECODER_MEMORY;
use crate::codec::cipher::Keyring;
use crate::format::ArchiveType;
use crate::fs::Ownership;
use crate::journal::JournalDir;

/// The default of `cache=`, in bytes.
pub const DEFAULT_CACHE_SIZE: u64 = 128 << 20;
/// The default of `umask=`.
pub const DEFAULT_UMASK: u32 = 0;

/// Tells by a member's name and depth whether the mount shows it as a directory. The mounted archive's have depth 1.
pub type ShowsAsFolder = Arc<dyn Fn(&[u8], usize) -> bool + Send + Sync>;

/// The mount options that concern the archive, checked as far as they can be without it.
pub struct Options {
    /// Its path, as the user gave it.
    pub archive: PathBuf,
    pub read_only: bool,
    /// Start a new archive if there is none.
    pub create: bool,
    pub format: Option<ArchiveType>,
    /// The `m...` options, as typed.
    pub method: Vec<String>,
    /// Encode every block anew at the next save.
    pub recompress: bool,
    pub encrypt: bool,
    pub keys: Keyring,
    pub has_password_file: bool,
    /// Whether `passfile=` or `askpass=` was given.
    pub has_password_source: bool,
    /// Which members are opened as archives of their own. `None` if none is.
    pub nested: Option<ShowsAsFolder>,
    /// The size of the chunk cache, in bytes.
    pub cache: u64,
    /// The size of the spill file. `None` leaves it to the free space.
    pub spill: Option<u64>,
    /// The memory that one block's decoders may take.
    pub memory_limit: u64,
    /// Whether to use and keep the index of a compressed stream.
    pub index: bool,
    pub ignore_zeros: bool,
    /// The directory for journals. `None` leaves it to the [`Host`].
    pub state: Option<PathBuf>,
    pub charset: Option<String>,
    pub ownership: Ownership,
}

impl Options {
    /// The defaults, for a mount by this process's user.
    pub fn new(archive: PathBuf) -> Self {
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        Self {
            archive,
            read_only: false,
            create: false,
            format: None,
            method: Vec::new(),
            recompress: false,
            encrypt: false,
            keys: Keyring::default(),
            has_password_file: false,
            has_password_source: false,
            nested: None,
            cache: DEFAULT_CACHE_SIZE,
            spill: None,
            memory_limit: DEFAULT_DECODER_MEMORY,
            index: true,
            ignore_zeros: false,
            state: None,
            charset: None,
            ownership: Ownership { mounter: uid, uid, gid, umask: DEFAULT_UMASK, stored: false },
        }
    }
}

/// The system that an archive is opened on: its directories, its locks and its other mounts.
///
/// The daemon's host is the real one. The defaults are those of a test, which has a directory to itself.
pub trait Host {
    /// The directory that has, or is to get, the journals of `archive`. `chosen` is that of `state=`.
    fn state_directory(&self, archive: &Path, chosen: Option<&Path>) -> Result<PathBuf>;

    /// Opens the archive as its only writer, and claims its journal directory in `state`.
    fn open_to_write(&self, dir: &Dir, name: &OsStr, state: &Path) -> Result<(File, JournalDir)>;

    /// Opens the archive, once no other mount is about to replace it.
    fn open_to_read(&self, dir: &Dir, name: &OsStr) -> Result<File> {
        dir.open_to_read(name)
    }

    /// Why a save could not replace the archive.
    fn obstacle(&self, _dir: &Dir, _name: &OsStr) -> Option<String> {
        None
    }

    /// What a save would change about the archive's file besides its contents.
    fn caveats(&self, _dir: &Dir, _archive: &File) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// The packfs mount that `dir` lies in.
    fn outer_mount(&self, _dir: &Dir) -> Option<OuterMount> {
        None
    }

    /// The directory for indexes. Without one, a compressed stream is scanned at every mount.
    fn index_directory(&self) -> Option<Dir> {
        None
    }

    /// The directory for nameless files, such as the spill file.
    fn temporary_directory(&self) -> Option<Dir> {
        None
    }

    /// What hears of each change to the archive's directory.
    fn observer(&self) -> Observer {
        Observer::default()
    }
}

/// A packfs mount in which another archive lies.
#[derive(Clone, Copy)]
pub struct OuterMount {
    /// Whether its files may be those of an encrypted archive.
    pub is_confidential: bool,
}
