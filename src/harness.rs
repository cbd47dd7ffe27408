//! A filesystem and its saver with no mount, for tests and fuzzing.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::disk::{Dir, Observer};
use crate::base::error::Result;
use crate::cache::Cache;
use crate::format::{self, OpenOptions};
use crate::fs::{Caller, EntryDefaults, Filesystem, Ino, Journaling, Ownership, ROOT, Settings};
use crate::graph::Decoding;
use crate::journal::{Base, Identity, JournalDir, NewNode, RecoveryScan};
use crate::method::{Container, Method};
use crate::save::{self, Saver, Target};
use crate::source::Source;

/// Each path with its mode and the size and checksum of its bytes.
#[cfg(test)]
pub type State = std::collections::BTreeMap<String, (u32, u64, u32)>;

pub struct TestArchive {
    temp: tempfile::TempDir,
    pub name: &'static str,
    /// They are kept beside the archive.
    pub uses_indexes: bool,
}

impl TestArchive {
    pub fn new(name: &'static str) -> Self {
        // Real syncs prove nothing here, and in memory they cost nothing.
        let temp = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let site = Self { temp, name, uses_indexes: false };
        std::fs::create_dir_all(site.journals()).unwrap();
        site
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

    /// With no observer, the journal is left out.
    pub fn open(&self, observer: Option<&Observer>, decoding: Decoding) -> Result<(Filesystem, Saver)> {
        let dir = Arc::new(Dir::open(self.directory(), observer.unwrap_or(&Observer::default()))?);
        let file = dir.open_to_read(self.name)?;
        let (source, modified) = (Source::of_file(file.try_clone()?)?, Default::default());
        let identity = Identity::of(&source, modified)?;
        let keys = decoding.keys.clone();
        let cache = Cache::new(1 << 20, None, decoding);
        let open_options = OpenOptions {
            file_name: self.name.into(),
            path: self.archive(),
            ignore_zeros: false,
            charset: None,
            cache,
            progress: Arc::default(),
            indexes: self.uses_indexes.then(|| dir.clone()),
            is_single_file: false,
            expects_tar: false,
            has_waiting_edits: false,
            known_type: None,
        };
        let archive = format::open(source, &open_options)?;
        save::guard(&archive, &open_options, None)?;
        let container = archive.kind.methods().unwrap_or(Container::Tar);
        // One thread keeps the order of the disk's steps the same in every run.
        let options = Vec::from_iter((container != Container::Tar).then(|| "mmt=off".into()));
        let method = Method::new(&options, container, archive.reader.dominant_method())?;
        let journaling = observer.map(|observer| {
            let journal_dir = JournalDir::claim(&self.directory().join("state"), &self.archive(), observer)
                .unwrap()
                .unwrap();
            let recovery = RecoveryScan::of(&self.journals(), || Ok(identity.clone()));
            Journaling { journal_dir, recovery, base: Base::of(identity.clone(), &archive), keys: &keys }
        });
        let ownership = Ownership { mounter: 0, uid: 0, gid: 0, umask: 0, stored: false };
        let defaults = EntryDefaults::new(self.name.as_bytes(), modified);
        let settings = Settings { ownership, defaults, method: method.options.clone(), disks: Vec::new() };
        let fs = Filesystem::new(archive, settings, journaling)?;
        let target = Target::new(dir, self.name.as_ref(), file, identity, &self.journals())?;
        let indexes = open_options.indexes.clone();
        Ok((
            fs,
            Saver {
                target,
                open_options,
                indexes,
                method,
                recompress: false,
                encrypt: false,
                temporary: None,
            },
        ))
    }
}

#[cfg(test)]
pub fn state(fs: &Filesystem) -> State {
    let (mut state, mut directories) = (State::new(), vec![(String::new(), ROOT)]);
    while let Some((above, directory)) = directories.pop() {
        let mut names = Vec::new();
        let mut note = |name: &[u8], _, stat| {
            names.push((format!("{above}{}", String::from_utf8_lossy(name)), stat));
            true
        };
        fs.list(directory, 2, false, &mut note).unwrap();
        for (path, stat) in names {
            let bytes = fs.begin_read(stat.ino, 0, stat.size).map(|read| fs.finish_read(read).unwrap());
            if bytes.is_err() {
                directories.push((format!("{path}/"), stat.ino));
            }
            state.insert(path, (stat.mode, stat.size, crc32fast::hash(&bytes.unwrap_or_default())));
        }
    }
    state
}

/// Looks a path up without holding on to it.
pub fn find(fs: &Filesystem, path: &str) -> Result<Ino> {
    path.split('/').filter(|name| !name.is_empty()).try_fold(ROOT, |directory, name| {
        fs.lookup(directory, name.as_bytes()).map(|stat| stat.ino).inspect(|ino| fs.forget(*ino, 1))
    })
}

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
