//! Random operations on a [`Filesystem`] with no mount and on a reference model, which must agree on
//! every result, errno and byte, across saves and across reopening with a replay of the journal.
//!
//! `PACKFS_SEED` picks other sequences.

mod model;

use fastrand::Rng;

use super::{Allocation, Caller, Filesystem, Ino, Replace};
use crate::base::disk::Observer;
use crate::base::error::Result;
use crate::graph::DecodeContext;
use crate::harness::{TestArchive, create, find, state};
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

/// `empty` is an archive with no entries, in the format that `name` has.
fn agrees_with_the_model(name: &'static str, empty: &[u8], has_hard_links: bool) {
    let seed = std::env::var("PACKFS_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    let archive = TestArchive::new(name);
    std::fs::write(archive.archive(), empty).unwrap();
    let open = || archive.open(Some(&Observer::default()), DecodeContext::default()).unwrap();
    let (mut fs, mut saver) = open();
    let mut model = Model::new(has_hard_links);
    for step in 0..STEPS {
        let operation = Operation::random(&mut random);
        let context = format!("seed {seed}, step {step}: {operation:?}");
        assert_eq!(operation.run(&fs).map_err(|error| error.errno()), model.run(&operation), "{context}");
        match random.u8(..100) {
            0..3 => {
                saver.save(&fs).expect(&context);
                assert!(fs.unsaved().is_none(), "{context}");
                let (saved, _) = archive.open(None, DecodeContext::default()).unwrap();
                assert_same(&saved, &model, &format!("{context}, in the saved archive"));
            }
            // As if the daemon were killed: nothing is synced or closed.
            3..6 => {
                drop((fs, saver));
                (fs, saver) = open();
            }
            // `statfs` reclaims the journal's dead bytes.
            6..9 => drop(fs.space()),
            _ => {}
        }
        assert_same(&fs, &model, &context);
    }
}

#[test]
fn a_tar_agrees_with_the_model() {
    agrees_with_the_model("a.tar", &[0; 10240], true);
}

#[test]
fn a_zip_agrees_with_the_model() {
    let end_of_central_directory = [&b"PK\x05\x06"[..], &[0; 18]].concat();
    agrees_with_the_model("a.zip", &end_of_central_directory, false);
}
