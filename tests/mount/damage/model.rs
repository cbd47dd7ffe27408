//! Damages an archive at a random place and moment, and then edits and saves it, up to two archives deep.
//!
//! Either the edit or the save is refused with a file's name, or other programs extract all that was written.
//! No whole read gives wrong bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use super::disk::Disk;
use crate::support::{Sandbox, exit, noise, setting, text};

const ROUNDS: u64 = 45;

/// A kind of archive, with the commands that make `$a` of the current folder and extract it there.
struct Kind {
    suffix: &'static str,
    make: &'static str,
    extract: &'static str,
}

const fn sevenz(make: &'static str) -> Kind {
    Kind { suffix: "7z", make, extract: "7zz x -ppw $a" }
}

const fn zip(make: &'static str) -> Kind {
    Kind { suffix: "zip", make, extract: "unzip $a" }
}

const fn tar(suffix: &'static str, make: &'static str) -> Kind {
    Kind { suffix, make, extract: "tar -xf $a" }
}

/// The last has no checksum, and so is never the outermost.
const KINDS: [Kind; 12] = [
    sevenz("7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=128k $a *"),
    sevenz("7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=128k -ppw $a *"),
    sevenz("7zz a -mx1 -mmt=1 -ms=3f $a *"),
    sevenz("7zz a -mx0 $a *"),
    zip("zip -0 $a *"),
    zip("zip -1 $a *"),
    tar("tar.xz", "tar -c * | xz -0 -T1 --block-size=200k > $a"),
    tar("tar.xz", "tar -c * | xz -0 -T1 -C sha256 > $a"),
    tar("tar.gz", "tar -c * | gzip -1 > $a"),
    tar("tar.bz2", "tar -c * | bzip2 -1 > $a"),
    tar("tar.zst", "tar -c * | zstd -1 > $a"),
    tar("tar", "tar -cf $a *"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    BeforeTheFirstMount,
    AfterIndexing,
    BetweenTwoSaves,
}

/// How a round has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    MountRefused,
    EditRefused,
    SaveRefused,
    Saved,
}

struct Round<'a> {
    sandbox: &'a Sandbox,
    random: Rng,
    /// The outermost first.
    kinds: Vec<&'static Kind>,
    archive: String,
    /// The bytes of every file that is no archive, by its path in the mount.
    files: BTreeMap<String, Vec<u8>>,
    /// The paths that have been written since the damage.
    written: BTreeSet<String>,
}

impl<'a> Round<'a> {
    /// Makes an archive with `depth` others inside it.
    fn new(sandbox: &'a Sandbox, seed: u64, depth: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let kinds: Vec<_> =
            (0..=depth).map(|level| &KINDS[random.usize(..KINDS.len() - usize::from(level == 0))]).collect();
        let archive = format!("disk/{seed}.{}", kinds[0].suffix);
        let mut round =
            Self { sandbox, random, kinds, archive, files: BTreeMap::new(), written: BTreeSet::new() };
        sandbox.sh("rm -rf level? disk/*.*");
        for level in (0..=depth).rev() {
            round.pack_level(level);
        }
        round
    }

    /// The folder that shows the archive at `level`, with a slash unless it is the root.
    fn folder(&self, level: usize) -> String {
        self.kinds[1..=level].iter().map(|kind| format!("file2.{}/", kind.suffix)).collect()
    }

    /// Makes the archive at `level` of new files, and of the one inside it.
    fn pack_level(&mut self, level: usize) {
        for n in 0..5 {
            let max_len = if self.random.bool() { 400_000 } else { 30_000 };
            let len = self.random.usize(1..max_len);
            let seed = self.random.u64(..);
            let bytes = match n {
                // This makes the stream long enough to get an index.
                3 if level == 0 => text(seed, 2000).repeat(2200),
                _ if self.random.u8(..3) == 0 => noise(seed, len),
                _ => text(seed, len),
            };
            self.sandbox.write(format!("level{level}/file{n}"), &bytes);
            self.files.insert(format!("{}file{n}", self.folder(level)), bytes);
        }
        let target = match level.checked_sub(1) {
            Some(outer) => format!("level{outer}/file2.{}", self.kinds[level].suffix),
            None => self.archive.clone(),
        };
        self.sandbox.sh(&format!(
            "mkdir -p $(dirname {target}); a=../{target}; cd level{level}; {}",
            self.kinds[level].make
        ));
    }

    /// Mounts, and returns whether that has succeeded.
    fn mount(&self, archive: &str, options: &str) -> bool {
        // A password makes the journal derive a key, which would take most of the test's time.
        let is_encrypted = self.kinds.iter().any(|kind| kind.make.contains("-ppw"));
        let password = if is_encrypted { ",passfile=password" } else { "" };
        let ran = self.sandbox.packfs(&[archive, "mnt", "-o", &format!("nested,{options}{password}")]);
        assert!([0, exit::UNREADABLE, exit::PASSWORD].contains(&ran.code), "{ran:?}");
        ran.code == 0
    }

    /// Reads about one in `one_in` of the files, each of which must be right or fail.
    fn read_some(&mut self, one_in: u8) {
        for (path, expected) in &self.files {
            if self.random.u8(..one_in) == 0
                && let Ok(bytes) = fs::read(self.sandbox.path("mnt").join(path))
            {
                assert!(bytes == *expected, "{path} reads with wrong bytes");
            }
        }
    }

    /// Makes one edit, mostly in the innermost archive.
    fn edit(&mut self) -> io::Result<()> {
        let innermost = self.kinds.len() - 1;
        let level = self.random.usize(..=2 * innermost).min(innermost);
        let path = format!("{}file{}", self.folder(level), self.random.u8(..6));
        let in_mount = self.sandbox.path("mnt").join(&path);
        let new = text(self.random.u64(..), self.random.usize(1..3000));
        // After a refusal, part of the edit may have been made.
        let old = self.files.remove(&path);
        self.written.remove(&path);
        let bytes = match (old, self.random.u8(..5)) {
            (Some(_), 0) => return fs::remove_file(in_mount),
            (Some(old), 1) => {
                OpenOptions::new().append(true).open(in_mount)?.write_all(&new)?;
                [old, new].concat()
            }
            (Some(mut old), 2) => {
                let at = self.random.usize(..old.len());
                OpenOptions::new().write(true).open(in_mount)?.write_all_at(b"!", at as u64)?;
                old[at] = b'!';
                old
            }
            (Some(old), 3) => {
                let len = old.len().div_ceil(2);
                OpenOptions::new().write(true).open(in_mount)?.set_len(len as u64)?;
                old[..len].to_vec()
            }
            _ => fs::write(in_mount, &new).map(|()| new)?,
        };
        self.files.insert(path.clone(), bytes);
        self.written.insert(path);
        Ok(())
    }

    fn play(&mut self, disk: &Disk<'_>, moment: Moment) -> Outcome {
        let archive = self.archive.clone();
        let options = if self.random.bool() { "cache=256k,spill=0" } else { "rw" };
        if moment != Moment::BeforeTheFirstMount {
            assert!(self.mount(&archive, options));
            self.read_some(1);
        }
        match moment {
            Moment::BeforeTheFirstMount => {}
            Moment::AfterIndexing => drop(self.sandbox.sh("packfs -u mnt")),
            Moment::BetweenTwoSaves => {
                self.edit().unwrap();
                self.sandbox.sh("packfs --save mnt");
                self.written.clear();
                self.read_some(2);
            }
        }
        let offset = self.random.u64(..self.sandbox.path(&archive).metadata().unwrap().len());
        println!("the damage is at {offset}, with {options}");
        disk.rot(&archive, offset);
        if moment != Moment::BetweenTwoSaves && !self.mount(&archive, options) {
            return Outcome::MountRefused;
        }

        self.read_some(6);
        let refusals: Vec<_> = (0..self.random.u8(1..4)).filter_map(|_| self.edit().err()).collect();
        for refusal in &refusals {
            // A damaged inner archive may be read-only, or show none of its files.
            assert!(
                matches!(refusal.raw_os_error(), Some(libc::EIO | libc::EROFS | libc::ENOENT)),
                "{refusal}"
            );
        }
        let saved = self.sandbox.packfs(&["--save", "mnt"]);
        self.read_some(1);
        self.sandbox.sh("packfs -u --discard mnt");
        if saved.code != 0 && !self.written.is_empty() {
            saved.fails(exit::UNSAVED, "file");
            return Outcome::SaveRefused;
        }
        self.assert_written_files_can_be_extracted();
        if refusals.is_empty() { Outcome::Saved } else { Outcome::EditRefused }
    }

    /// Extracts a copy with other programs, and mounts it with no index.
    fn assert_written_files_can_be_extracted(&self) {
        let copy = format!("copy.{}", self.kinds[0].suffix);
        self.sandbox.sh(&format!("rm -rf out copy.*; cp {} {copy}", self.archive));
        for (level, kind) in self.kinds.iter().enumerate() {
            let folder = format!("out/{}", self.folder(level));
            let folder = folder.trim_end_matches('/');
            let packed = if level == 0 { &copy[..] } else { folder };
            // Other files may be damaged, so the programs may fail.
            self.sandbox.try_sh(&format!(
                "a=$PWD/packed.{}; cp {packed} $a; rm -f {folder}; mkdir {folder}; cd {folder}; {}",
                kind.suffix, kind.extract
            ));
        }
        if self.written.is_empty() {
            return;
        }
        assert!(self.mount(&copy, "ro,noindex"));
        for path in &self.written {
            for folder in ["out", "mnt"] {
                let bytes = fs::read(self.sandbox.path(folder).join(path));
                assert!(
                    bytes.is_ok_and(|bytes| bytes == self.files[path]),
                    "{path} is not right in {folder}"
                );
            }
        }
        self.sandbox.sh("packfs -u mnt");
    }
}

#[test]
fn what_is_saved_can_be_extracted_whenever_and_wherever_the_damage_came() {
    let sandbox = Sandbox::new();
    let Some(disk) = Disk::new(&sandbox) else { return };
    sandbox.sh("mkdir mnt; echo pw > password");
    let moments = [Moment::BeforeTheFirstMount, Moment::AfterIndexing, Moment::BetweenTwoSaves];
    let mut outcomes = BTreeMap::new();
    for number in 0..ROUNDS {
        let seed = setting("PACKFS_SEED") * ROUNDS + number;
        let moment = moments[number as usize % 3];
        let mut round = Round::new(&sandbox, seed, number as usize / 3 % 3);
        let makers: Vec<_> = round.kinds.iter().map(|kind| kind.make).collect();
        println!("round {seed}: {moment:?}, {makers:?}");
        *outcomes.entry(round.play(&disk, moment)).or_insert(0) += 1;
    }
    println!("{outcomes:?}");
    assert!(outcomes.contains_key(&Outcome::Saved) && outcomes.contains_key(&Outcome::SaveRefused));
}
