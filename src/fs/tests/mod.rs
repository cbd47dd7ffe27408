//! Random operations on a [`Filesystem`] with no mount and on a reference model, which must agree on
//! every result, errno and byte, across saves and across reopening with a replay of the journal.
//!
//! `PACKFS_SEED` picks other sequences.

mod model;
mod nested;

use fastrand::Rng;

use super::{Allocation, Caller, Filesystem, Ino, Replace};
use crate::base::disk::Observer;
use crate::base::error::Result;
use crate::graph::DecodeContext;
use crate::harness::{TestArchive, create, enter, find, state};
use crate::journal::{Attributes, NewNode};
use model::Model;

const STEPS: u32 = 1500;

/// One call, with its files named by their paths.
#[derive(Debug)]
enum Operation {
    /// A regular file or a directory, as the mode says.
    Create(String, u32),
    Symlink(String),
    Write {
        path: String,
        offset: usize,
        len: usize,
    },
    Truncate {
        path: String,
        size: usize,
    },
    Punch {
        path: String,
        offset: usize,
        len: usize,
    },
    Chmod(String, u32),
    Link(String, String),
    Remove {
        path: String,
        is_directory: bool,
    },
    Rename(String, String, Replace),
}

const LINK_TARGET: &[u8] = b"no/where";

/// The bytes of a write. They differ from one write to the next, and along each.
fn pattern(offset: usize, len: usize) -> Vec<u8> {
    (0..len).map(|index| ((offset + len + index) % 251) as u8).collect()
}

/// Splits a path into its directory and its last name.
fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl Operation {
    fn random(random: &mut Rng) -> Self {
        // So few names make them clash.
        let mut random_path = || {
            let depth = [1, 1, 1, 2, 2, 3][random.usize(..6)];
            (0..depth).map(|_| ["a", "b", "c"][random.usize(..3)]).collect::<Vec<_>>().join("/")
        };
        let (path, other) = (random_path(), random_path());
        let scale = [20, 10_000][random.usize(..2)];
        let (offset, len) = (random.usize(..scale), random.usize(1..scale));
        match random.u8(..24) {
            0..4 => Self::Create(path, libc::S_IFREG | 0o644),
            4..6 => Self::Create(path, libc::S_IFDIR | 0o755),
            6 => Self::Symlink(path),
            7..12 => Self::Write { path, offset, len },
            12 => Self::Truncate { path, size: offset },
            13 => Self::Punch { path, offset, len },
            14 => Self::Chmod(path, 0o700 | random.u32(..0o100)),
            15..17 => Self::Link(path, other),
            17..20 => Self::Remove { path, is_directory: random.u8(..3) == 0 },
            20..22 => Self::Rename(path, other, Replace::IfThere),
            22 => Self::Rename(path, other, Replace::Never),
            _ => Self::Rename(path, other, Replace::Always),
        }
    }

    fn run(&self, fs: &Filesystem) -> Result<()> {
        fn parent<'a>(fs: &Filesystem, path: &'a str) -> Result<(Ino, &'a [u8])> {
            let (directory, name) = split(path);
            Ok((find(fs, directory)?, name.as_bytes()))
        }
        let set = |path, attributes| fs.set_attributes(find(fs, path)?, attributes).map(drop);
        match self {
            Self::Create(path, mode) => create(fs, path, *mode),
            Self::Symlink(path) => {
                let (directory, name) = parent(fs, path)?;
                let node =
                    NewNode { mode: libc::S_IFLNK | 0o777, target: LINK_TARGET.into(), ..NewNode::default() };
                fs.create(directory, name, node, Caller { uid: 0, gid: 0 }).map(|stat| fs.forget(stat.ino, 1))
            }
            Self::Write { path, offset, len } => {
                fs.write(find(fs, path)?, *offset as u64, &pattern(*offset, *len))
            }
            Self::Truncate { path, size } => {
                set(path, Attributes { size: Some(*size as u64), ..Attributes::default() })
            }
            Self::Punch { path, offset, len } => {
                fs.allocate(find(fs, path)?, *offset as u64..(offset + len) as u64, Allocation::Punch, true)
            }
            Self::Chmod(path, mode) => set(path, Attributes { mode: Some(*mode), ..Attributes::default() }),
            Self::Link(from, to) => {
                let file = find(fs, from)?;
                let (directory, name) = parent(fs, to)?;
                fs.link(file, directory, name).map(|stat| fs.forget(stat.ino, 1))
            }
            Self::Remove { path, is_directory } => {
                let (directory, name) = parent(fs, path)?;
                fs.remove(directory, name, *is_directory)
            }
            Self::Rename(from, to, replace) => fs.rename(parent(fs, from)?, parent(fs, to)?, *replace),
        }
    }
}

#[track_caller]
fn assert_same(fs: &Filesystem, model: &Model, context: &str) {
    let expected = model.state();
    assert_eq!(state(fs), expected, "{context}");
    for path in expected.keys() {
        let links = fs.stat(find(fs, path).unwrap()).unwrap().links;
        assert_eq!(links, model.links(path), "{context}: the links of {path}");
    }
}

/// `script` makes the archive `name`. The operations go to the empty archive that `within` leads to.
fn agrees_with_the_model(name: &'static str, script: &str, within: &str, has_hard_links: bool) {
    let seed = std::env::var("PACKFS_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    let mut archive = TestArchive::new(name);
    archive.sh(script);
    let open = |archive: &TestArchive, observer: Option<&Observer>| {
        let (outermost, saver) = archive.open(observer, DecodeContext::default()).unwrap();
        (enter(&outermost, within).unwrap().0, saver)
    };
    let (mut levels, mut saver) = open(&archive, Some(&Observer::default()));
    let mut model = Model::new(has_hard_links);
    for step in 0..STEPS {
        let operation = Operation::random(&mut random);
        let context = format!("seed {seed}, step {step}: {operation:?}");
        let fs = &levels[levels.len() - 1];
        assert_eq!(operation.run(fs).map_err(|error| error.errno()), model.run(&operation), "{context}");
        match random.u8(..100) {
            0..3 => {
                saver.save(&levels[0]).expect(&context);
                assert!(fs.unsaved().is_none(), "{context}");
                let (saved, _) = open(&archive, None);
                assert_same(&saved[saved.len() - 1], &model, &format!("{context}, in the saved archive"));
            }
            // As if the daemon were killed: nothing is synced or closed.
            3..6 => {
                archive.depth = step as usize % levels.len();
                drop((levels, saver));
                (levels, saver) = open(&archive, Some(&Observer::default()));
            }
            // `statfs` reclaims the journal's dead bytes.
            6..9 => drop(fs.space()),
            _ => {}
        }
        assert_same(&levels[levels.len() - 1], &model, &context);
    }
}

const EMPTY_TAR: &str = "head -c 10240 /dev/zero > a.tar";

#[test]
fn a_tar_agrees_with_the_model() {
    agrees_with_the_model("a.tar", EMPTY_TAR, "", true);
}

#[test]
fn a_zip_agrees_with_the_model() {
    agrees_with_the_model("a.zip", r"{ printf 'PK\005\006'; head -c 18 /dev/zero; } > a.zip", "", false);
}

#[test]
fn a_tar_two_levels_down_agrees_with_the_model() {
    let script = format!("{EMPTY_TAR}; zip -q1 b.zip a.tar; tar -cf c.tar b.zip");
    agrees_with_the_model("c.tar", &script, "b.zip/a.tar/", true);
}
