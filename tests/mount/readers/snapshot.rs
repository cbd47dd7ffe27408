//! A folder with its metadata as a value, and the aspects in which two of them differ.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::support::{Node, tree};

bitflags::bitflags! {
    /// What an extraction can get right or wrong.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct Aspects: u8 {
        /// Paths, folders and bytes. A symbolic link may be a file that holds its target.
        const CONTENTS = 1;
        const SYMLINKS = 1 << 1;
        /// Which names are the same file.
        const HARD_LINKS = 1 << 2;
        const FILE_MODES = 1 << 3;
        const FOLDER_MODES = 1 << 4;
        const FILE_TIMES = 1 << 5;
        const FOLDER_TIMES = 1 << 6;
        const MODES = Self::FILE_MODES.bits() | Self::FOLDER_MODES.bits();
        const TIMES = Self::FILE_TIMES.bits() | Self::FOLDER_TIMES.bits();
    }
}

#[derive(Debug)]
pub struct Entry {
    pub node: Node,
    pub mode: u32,
    /// The modification time, in whole seconds.
    pub time: i64,
    /// The first path with the same inode.
    first_name: PathBuf,
}

impl Entry {
    fn bytes(&self) -> Option<&[u8]> {
        match &self.node {
            Node::File(bytes) => Some(bytes),
            Node::Symlink(target) => Some(target.as_os_str().as_bytes()),
            Node::Folder | Node::Special => None,
        }
    }

    fn differences(&self, actual: &Self) -> Aspects {
        if self.bytes() != actual.bytes() || actual.node == Node::Special {
            return Aspects::all();
        }
        let (mode, time) = match self.node {
            Node::File(_) => (Aspects::FILE_MODES, Aspects::FILE_TIMES),
            Node::Folder => (Aspects::FOLDER_MODES, Aspects::FOLDER_TIMES),
            Node::Symlink(_) | Node::Special => (Aspects::empty(), Aspects::empty()),
        };
        let mut wrong = Aspects::empty();
        wrong.set(Aspects::SYMLINKS, self.node != actual.node);
        wrong.set(Aspects::HARD_LINKS, self.first_name != actual.first_name);
        wrong.set(mode, self.mode != actual.mode);
        wrong.set(time, self.time != actual.time);
        wrong
    }
}

/// Everything below a folder, by relative path.
pub struct Snapshot(pub BTreeMap<PathBuf, Entry>);

/// Something that a reader got wrong.
pub struct Mismatch {
    pub aspects: Aspects,
    pub detail: String,
}

impl Snapshot {
    pub fn of(root: &Path) -> Self {
        let (mut entries, mut first_names) = (BTreeMap::new(), HashMap::new());
        for (path, node) in tree(root) {
            let metadata = fs::symlink_metadata(root.join(&path)).unwrap();
            let first_name = first_names.entry(metadata.ino()).or_insert_with(|| path.clone()).clone();
            entries.insert(path, Entry { node, mode: metadata.mode(), time: metadata.mtime(), first_name });
        }
        Self(entries)
    }

    /// The kinds of link that it has.
    pub fn links(&self) -> Aspects {
        let mut links = Aspects::empty();
        links.set(Aspects::SYMLINKS, self.0.values().any(|entry| matches!(entry.node, Node::Symlink(_))));
        links.set(Aspects::HARD_LINKS, self.0.iter().any(|(path, entry)| *path != entry.first_name));
        links
    }

    /// Where `actual` differs from this one.
    pub fn mismatches(&self, actual: &Self) -> Vec<Mismatch> {
        let mut mismatches = Vec::new();
        for (path, expected) in &self.0 {
            let found = actual.0.get(path);
            let aspects = found.map_or(Aspects::all(), |found| expected.differences(found));
            if !aspects.is_empty() {
                mismatches
                    .push(Mismatch { aspects, detail: format!("{path:?} is {found:?}, not {expected:?}") });
            }
        }
        for path in actual.0.keys().filter(|path| !self.0.contains_key(*path)) {
            mismatches
                .push(Mismatch { aspects: Aspects::all(), detail: format!("{path:?} should not exist") });
        }
        mismatches
    }
}
