//! Random edits, picked to fit the tree so that nearly all of them succeed.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;

use super::snapshot::Aspects;
use crate::support::{Node, Tree, noise, text};

/// The times that are set on purpose lie before this one, and the clock's lie after it.
pub const MAX_SET_TIME: i64 = 1_600_000_000;
/// 1990, which DOS times can hold.
const MIN_SET_TIME: i64 = 631_152_000;

#[derive(Debug)]
pub enum Edit {
    /// Creates or overwrites a file.
    Put(PathBuf, Data),
    Patch(PathBuf, u64, Data),
    Append(PathBuf, Data),
    Truncate(PathBuf, u64),
    Remove(PathBuf),
    RemoveFolder(PathBuf),
    Mkdir(PathBuf),
    Rename(PathBuf, PathBuf),
    Symlink(PathBuf, String),
    Link(PathBuf, PathBuf),
    Chmod(PathBuf, u32),
    Touch(PathBuf, i64),
}

/// Bytes to write. Each kind takes another way through a save: compressed, stored, or behind a filter.
#[derive(Clone, Copy, Debug)]
pub enum Data {
    Text(usize),
    Noise(usize),
    Program(usize),
}

impl Data {
    fn random(random: &mut Rng) -> Self {
        match random.u8(..8) {
            0 => Self::Text(0),
            1 => Self::Noise(random.usize(1..2000)),
            2 => Self::Program(random.usize(2000..9000)),
            3 => Self::Text(random.usize(1..20)),
            _ => Self::Text(random.usize(20..4000)),
        }
    }

    pub fn bytes(self) -> Vec<u8> {
        match self {
            Self::Text(len) => text(len as u64, len),
            Self::Noise(len) => noise(len as u64, len),
            Self::Program(len) => fs::read("/bin/sh").unwrap()[..len].to_vec(),
        }
    }
}

/// A name from so few that they clash. The long ones pass the limits of a tar header's fields.
fn name(random: &mut Rng) -> String {
    match random.u8(..12) {
        0 => "n".repeat(random.usize(97..103)),
        1 => "\u{e9}".repeat(random.usize(30..80)),
        2 => "caf\u{e9} \u{65e5}\u{672c}".into(),
        3 => "\u{1f4e6}.txt".into(),
        n => ["a", "b", "c.txt", "d.exe", ".e", "f g", "H", "z"][usize::from(n - 4)].into(),
    }
}

impl Edit {
    /// One edit, or a few that belong together. Empty if the tree has nothing to apply them to.
    ///
    /// `links` has the kinds of link that may be made.
    pub fn random(random: &mut Rng, tree: &Tree, links: Aspects) -> Vec<Self> {
        let mut pick = |wanted: fn(&Node) -> bool| {
            let paths: Vec<_> = tree.iter().filter(|(_, node)| wanted(node)).map(|(path, _)| path).collect();
            random.choice(paths).cloned()
        };
        let (file, any) = (pick(|node| matches!(node, Node::File(_))), pick(|_| true));
        let (leaf, other_leaf) = (pick(|node| *node != Node::Folder), pick(|node| *node != Node::Folder));
        let (folder, parent) = (pick(|node| *node == Node::Folder), pick(|node| *node == Node::Folder));
        let new = parent.clone().filter(|_| random.bool()).unwrap_or_default().join(name(random));
        let is_free = !tree.contains_key(&new);
        let (data, time) = (Data::random(random), random.i64(MIN_SET_TIME..MAX_SET_TIME));
        match (random.u8(..24), file, folder, leaf.zip(other_leaf), any) {
            (0..3, ..) if is_free => vec![Self::Put(new, data)],
            (3, Some(file), ..) => vec![Self::Put(file, data)],
            (4, Some(file), ..) => vec![Self::Patch(file, random.u64(..3000), data)],
            (5, Some(file), ..) => vec![Self::Append(file, data)],
            (6, Some(file), ..) => vec![Self::Truncate(file, 0)],
            (7, Some(file), ..) => vec![Self::Truncate(file, random.u64(..3000))],
            (8, Some(file), ..) => vec![Self::Truncate(file.clone(), 0), Self::Append(file, data)],
            (9, Some(file), ..) => vec![Self::Chmod(file, 0o400 | random.u32(..0o400))],
            (10, Some(file), ..) => vec![Self::Touch(file, time)],
            (11 | 12, Some(file), ..) if links.contains(Aspects::HARD_LINKS) => vec![Self::Link(file, new)],
            // Some readers take an archive with no entries for an error.
            (13, _, _, Some((leaf, _)), _) if tree.len() > 1 => vec![Self::Remove(leaf)],
            (14, _, _, Some((from, to)), _) => vec![Self::Rename(from, to)],
            (15, _, Some(folder), ..) if tree.keys().any(|path| !path.starts_with(&folder)) => {
                vec![Self::RemoveFolder(folder)]
            }
            (16, _, Some(folder), ..) => vec![Self::Chmod(folder, 0o700 | random.u32(..0o100))],
            (17, _, Some(folder), ..) => vec![Self::Touch(folder, time)],
            (18, _, Some(folder), ..) => {
                vec![Self::Rename(folder, parent.filter(|_| random.bool()).unwrap_or(new))]
            }
            (19, ..) => vec![Self::Mkdir(new)],
            (20, ..) if links.contains(Aspects::SYMLINKS) => {
                vec![Self::Symlink(new, format!("nowhere/{}", name(random)))]
            }
            (21, .., Some(any)) if is_free => {
                vec![Self::Mkdir(new.clone()), Self::Rename(any, new.join(name(random)))]
            }
            (22 | 23, .., Some(any)) => vec![Self::Rename(any, new)],
            _ => Vec::new(),
        }
    }

    /// Applies it below `root`. The error is the errno.
    pub fn apply(&self, root: &Path) -> Result<(), Option<i32>> {
        self.run(|path| root.join(path)).map_err(|error| error.raw_os_error())
    }

    fn run(&self, at: impl Fn(&Path) -> PathBuf) -> io::Result<()> {
        let open = |path| File::options().write(true).open(at(path));
        match self {
            Self::Put(path, data) => fs::write(at(path), data.bytes()),
            Self::Patch(path, offset, data) => open(path)?.write_all_at(&data.bytes(), *offset),
            Self::Append(path, data) => File::options().append(true).open(at(path))?.write_all(&data.bytes()),
            Self::Truncate(path, size) => open(path)?.set_len(*size),
            Self::Remove(path) => fs::remove_file(at(path)),
            Self::RemoveFolder(path) => fs::remove_dir_all(at(path)),
            Self::Mkdir(path) => fs::create_dir(at(path)),
            Self::Rename(from, to) => fs::rename(at(from), at(to)),
            Self::Symlink(path, target) => symlink(target, at(path)),
            Self::Link(from, to) => fs::hard_link(at(from), at(to)),
            Self::Chmod(path, mode) => fs::set_permissions(at(path), Permissions::from_mode(*mode)),
            Self::Touch(path, time) => {
                File::open(at(path))?.set_modified(UNIX_EPOCH + Duration::from_secs(time.unsigned_abs()))
            }
        }
    }
}
