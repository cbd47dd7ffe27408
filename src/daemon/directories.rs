//! The directories that packfs keeps its own files in.

use std::env;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::unistd::{User, geteuid};

use crate::base::disk::{Dir, Observer};
use crate::base::error::{Error, Result};
use crate::journal::JournalDir;

const SYSTEM_STATE: &str = "/var/lib/packfs";
const STATE_IN_HOME: &str = ".local/state/packfs";

/// The path in an environment variable. The XDG specification has a relative one ignored.
fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// The home directory in the user's account, which `HOME` may differ from.
fn home_by_account() -> Option<PathBuf> {
    Some(User::from_uid(geteuid()).ok()??.dir)
}

/// Where journals may be: the directory for new ones first.
///
/// Root has two, as a mount at boot has no `HOME` and the same mount from a shell has one.
pub fn state_directories(chosen: Option<&Path>) -> Vec<PathBuf> {
    if let Some(directory) =
        chosen.map(PathBuf::from).or_else(|| Some(variable("XDG_STATE_HOME")?.join("packfs")))
    {
        return vec![directory];
    }
    let system = geteuid().is_root().then(|| PathBuf::from(SYSTEM_STATE));
    let in_home = |home: Option<PathBuf>| home.map(|home| home.join(STATE_IN_HOME));
    let mut directories: Vec<PathBuf> = Vec::new();
    for directory in [in_home(variable("HOME")), system, in_home(home_by_account())].into_iter().flatten() {
        if !directories.contains(&directory) {
            directories.push(directory);
        }
    }
    directories
}

/// The state directory that has this archive's journal, or else the one for new journals.
pub fn state_for(archive: &Path, chosen: Option<&Path>) -> Result<PathBuf> {
    let directories = state_directories(chosen);
    let in_use = directories.iter().find(|directory| JournalDir::path_for(directory, archive).exists());
    in_use
        .or(directories.first())
        .cloned()
        .ok_or_else(|| Error::usage("there is no home folder for the journal; choose one with state="))
}

/// The directory for indexes, which is made if need be.
pub fn indexes() -> Option<Dir> {
    let in_home = || variable("HOME").map(|home| home.join(".cache"));
    let system = || geteuid().is_root().then(|| "/var/cache".into());
    let directory = variable("XDG_CACHE_HOME").or_else(in_home).or_else(system)?.join("packfs");
    DirBuilder::new().recursive(true).mode(0o700).create(&directory).ok()?;
    Dir::open(&directory, &Observer::default()).ok()
}

/// Where a mount point can be made if not beside its archive, the best first.
pub fn runtime_directories() -> impl Iterator<Item = PathBuf> {
    [variable("XDG_RUNTIME_DIR"), variable("TMPDIR"), Some("/tmp".into())].into_iter().flatten()
}

/// The directory for nameless files. `/tmp` is often memory, which would defeat them.
pub fn temporary() -> Option<Dir> {
    let directory = variable("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
    Dir::open(&directory, &Observer::default())
        .inspect_err(|error| log::info!("no temporary files: {error}"))
        .ok()
}
