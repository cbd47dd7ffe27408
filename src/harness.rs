//! A filesystem and its saver with no mount, for tests and fuzzing.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::disk::{Dir, Observer};
use crate::base::error::{Error, Result};
use crate::fs::{Caller, Filesystem, Ino, Ownership, ROOT};
use crate::graph::DecodeContext;
use crate::journal::{JournalDir, NewNode};
use crate::open::{self, Host, OpenArchive};
use crate::save::Saver;

/// Each path with its mode and the size and checksum of its bytes.
#[cfg(test)]
pub type State = std::collections::BTreeMap<String, (u32, u64, u32)>;

/// An archive's path in a temporary directory, with a state directory beside it.
pub struct TestArchive {
    temp: tempfile::TempDir,
    pub name: &'static str,
    /// Whether indexes are used. They are kept beside the archive.
    pub uses_indexes: bool,
    /// To which depth members count as shown as directories, and so keep their recovered edits apart.
    pub depth: usize,
}

impl TestArchive {
    pub fn new(name: &'static str) -> Self {
        // Real syncs prove nothing here, and in memory they cost nothing.
        let temp = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let archive = Self { temp, name, uses_indexes: false, depth: 0 };
        std::fs::create_dir_all(archive.journals()).unwrap();
        archive
    }

    pub fn directory(&self) -> &Path {
        self.temp.path()
    }

    pub fn archive(&self) -> PathBuf {
        self.directory().join(self.name)
    }

    pub fn journals(&self) -> PathBuf {
        JournalDir::path_for(&self.directory().join("state"), &self.archive())
    }

    /// Runs a shell script in its directory, which must succeed.
    #[cfg(test)]
    pub fn sh(&self, script: &str) {
        let ran =
            std::process::Command::new("sh").args(["-ec", script]).current_dir(&self.temp).output().unwrap();
        assert!(ran.status.success(), "{script}: {ran:?}");
    }

    /// Opens a writable archive. With no observer, its journals are left out, and it shows as it is on disk.
    pub fn open(
        &self,
        observer: Option<&Observer>,
        decoding: DecodeContext,
    ) -> Result<(Arc<Filesystem>, Saver)> {
        let OpenArchive { fs, saver, .. } = self.open_any(observer, decoding)?;
        Ok((fs, saver.ok_or_else(|| Error::os(libc::EROFS))?))
    }

    /// Opens it for writing, with no password and no fault injected.
    #[cfg(test)]
    pub fn open_writable(&self) -> (Arc<Filesystem>, Saver) {
        self.open(Some(&Observer::default()), DecodeContext::default()).unwrap()
    }

    /// Like [`Self::open`], for an archive that may be read-only.
    pub fn open_any(&self, observer: Option<&Observer>, decoding: DecodeContext) -> Result<OpenArchive> {
        let depth = self.depth;
        let options = open::Options {
            keys: decoding.keys,
            cache: 1 << 20,
            memory_limit: decoding.memory_limit,
            ownership: Ownership { mounter: 0, uid: 0, gid: 0, umask: 0, stored: false },
            nested: (self.depth > 0).then(|| Arc::new(move |_: &[u8], level| level <= depth) as _),
            ..open::Options::new(self.archive())
        };
        let mut opened = open::open(&options, &TestHost { archive: self, observer }, &Arc::default())?;
        if let Some(saver) = &mut opened.saver {
            // One thread keeps the order of the disk's steps the same in every run.
            saver.method.options.threads = Some(1);
        }
        Ok(opened)
    }
}

/// A system with nothing in it but a test's own directory.
struct TestHost<'a> {
    archive: &'a TestArchive,
    observer: Option<&'a Observer>,
}

impl Host for TestHost<'_> {
    fn state_directory(&self, _: &Path, _: Option<&Path>) -> Result<PathBuf> {
        Ok(self.archive.directory().join(if self.observer.is_some() { "state" } else { "other-state" }))
    }

    fn open_to_write(&self, dir: &Dir, name: &OsStr, state: &Path) -> Result<(File, JournalDir)> {
        let journal_dir = JournalDir::claim(state, &self.archive.archive(), &self.observer())?;
        Ok((dir.open_to_read(name)?, journal_dir.ok_or_else(|| Error::os(libc::EBUSY))?))
    }

    fn index_directory(&self) -> Option<Dir> {
        self.archive.uses_indexes.then(|| Dir::open(self.archive.directory(), &self.observer()).ok())?
    }

    fn observer(&self) -> Observer {
        self.observer.cloned().unwrap_or_default()
    }
}

/// Whether tests take a member of this name for an archive.
#[cfg(test)]
pub fn is_archive(name: &str) -> bool {
    crate::format::ArchiveType::of_file_name(name.as_bytes()).is_some()
}

/// Opens the archive in `member`, with no password.
#[cfg(test)]
fn open_inner(fs: &Filesystem, member: Ino) -> Result<Arc<Filesystem>> {
    thread_local!(static OPTIONS: crate::format::OpenOptions = crate::format::OpenOptions::for_test(""));
    OPTIONS.with(|options| fs.open_inner(member, options))
}

/// Follows `path` into the archives that it leads through. Returns each level, and the path in the last.
#[cfg(test)]
pub fn enter<'a>(fs: &Arc<Filesystem>, path: &'a str) -> Result<(Vec<Arc<Filesystem>>, &'a str)> {
    let Some((slash, _)) = path.match_indices('/').find(|(slash, _)| is_archive(&path[..*slash])) else {
        return Ok((vec![fs.clone()], path));
    };
    let (mut levels, rest) = enter(&open_inner(fs, find(fs, &path[..slash])?)?, &path[slash + 1..])?;
    levels.insert(0, fs.clone());
    Ok((levels, rest))
}

/// What `fs` shows, with each inner archive as a directory.
#[cfg(test)]
pub fn state(fs: &Filesystem) -> State {
    let (mut found, mut directories) = (State::new(), vec![(String::new(), ROOT)]);
    while let Some((above, directory)) = directories.pop() {
        let mut names = Vec::new();
        let mut note = |name: &[u8], _, stat| {
            names.push((format!("{above}{}", String::from_utf8_lossy(name)), stat));
            true
        };
        fs.list(directory, 2, false, &mut note).unwrap();
        for (path, stat) in names {
            if is_archive(&path) {
                let inner = state(&open_inner(fs, stat.ino).unwrap());
                found.extend(inner.into_iter().map(|(below, file)| (format!("{path}/{below}"), file)));
                found.insert(path, (stat.mode, 0, 0));
                continue;
            }
            let bytes = fs.begin_read(stat.ino, 0, stat.size).map(|read| fs.finish_read(read).unwrap());
            if bytes.is_err() {
                directories.push((format!("{path}/"), stat.ino));
            }
            found.insert(path, (stat.mode, stat.size, crc32fast::hash(&bytes.unwrap_or_default())));
        }
    }
    found
}

/// Looks a path up without holding on to it.
pub fn find(fs: &Filesystem, path: &str) -> Result<Ino> {
    path.split('/').filter(|name| !name.is_empty()).try_fold(ROOT, |directory, name| {
        fs.lookup(directory, name.as_bytes()).map(|stat| stat.ino).inspect(|ino| fs.forget(*ino, 1))
    })
}

/// Makes an empty file or directory; `mode` includes its type.
pub fn create(fs: &Filesystem, path: &str, mode: u32) -> Result<()> {
    let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
    let stat = fs.create(
        find(fs, directory)?,
        name.as_bytes(),
        NewNode { mode, ..NewNode::default() },
        Caller { uid: 0, gid: 0 },
    )?;
    fs.forget(stat.ino, 1);
    Ok(())
}
