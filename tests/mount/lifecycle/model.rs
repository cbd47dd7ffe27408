//! Random sequences of edits, saves, unmounts, discards, kills and outside changes, against a model.
//!
//! Nothing that was acknowledged is lost, nothing that was discarded is saved, and exit 0 is true.
//! The archive is always judged by `bsdtar`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;

use nix::sys::signal::Signal;

use super::OtherNamespace;
use crate::support::{Mount, Sandbox, exit, setting};

/// Names with their contents.
type Files = BTreeMap<String, String>;

/// What another program has done to the archive since it was mounted.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Outside {
    Nothing,
    /// It has appended to it or replaced it, so that saves go to a conflict copy.
    Changed,
    Overwritten,
}

struct Model<'a> {
    sandbox: &'a Sandbox,
    random: fastrand::Rng,
    archive: &'static str,
    /// What the file at the archive's path holds.
    on_disk: Files,
    /// What the mount shows, or the next mount will.
    shown: Files,
    /// What the mount showed at its last save, and the files that have been rewritten since.
    saved: Files,
    rewritten: Vec<String>,
    outside: Outside,
    has_conflict_copy: bool,
    /// Every edit writes a new number, so no two states are alike by chance.
    counter: u32,
}

fn files_in(folder: &Path) -> Files {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read_to_string(entry.path()).unwrap())
    };
    fs::read_dir(folder).unwrap().map(Result::unwrap).map(read).collect()
}

impl<'a> Model<'a> {
    fn extracted(&self, archive: &str) -> Files {
        self.sandbox.sh(&format!("rm -rf out; mkdir out; bsdtar -xf {archive} -C out"));
        files_in(&self.sandbox.path("out"))
    }

    fn write_archive(&self, path: &str) {
        self.sandbox.sh("rm -rf src; mkdir src");
        for (name, text) in &self.on_disk {
            self.sandbox.write(format!("src/{name}"), text);
        }
        self.sandbox.sh(&format!("rm -f {path}; cd src; bsdtar -acf ../{path} *"));
    }

    fn edit(&mut self) {
        self.counter += 1;
        let (name, text) = (self.random.char('a'..='d').to_string(), format!("{}\n", self.counter));
        let path = self.sandbox.path("mnt").join(&name);
        self.rewritten.retain(|other| *other != name);
        match (self.random.u8(..4), self.shown.get_mut(&name)) {
            (0, Some(_)) => {
                fs::remove_file(path).unwrap();
                self.shown.remove(&name);
            }
            (1, Some(old)) if self.outside != Outside::Overwritten => {
                std::io::Write::write_all(
                    &mut File::options().append(true).open(path).unwrap(),
                    text.as_bytes(),
                )
                .unwrap();
                *old += &text;
            }
            _ => {
                fs::write(path, &text).unwrap();
                self.shown.insert(name.clone(), text);
                self.rewritten.push(name);
            }
        }
        // So that edits never cancel out, and every save has something to write.
        fs::write(self.sandbox.path("mnt/count"), self.counter.to_string()).unwrap();
        self.shown.insert("count".into(), self.counter.to_string());
    }

    fn change_from_outside(&mut self) {
        self.counter += 1;
        let (name, archive) = (format!("theirs{}", self.counter), self.archive);
        self.on_disk.insert(name.clone(), "theirs".into());
        self.outside = Outside::Changed;
        match (self.random.u8(..3), archive) {
            (0, "a.tar") => drop(self.sandbox.sh(&format!("printf theirs > {name}; tar -rf a.tar {name}"))),
            (0, "a.zip") => drop(self.sandbox.sh(&format!("printf theirs > {name}; zip -qg a.zip {name}"))),
            (1, _) => {
                self.on_disk = Files::from([("0".into(), name.repeat(999))]);
                self.write_archive(&format!("new.{archive}"));
                self.sandbox.sh(&format!("cat new.{archive} > {archive}"));
                self.outside = Outside::Overwritten;
            }
            _ => self.write_archive(archive),
        }
    }

    /// Checks a save's exit code, and notes where the edits have gone.
    fn note_save(&mut self, code: i32) {
        let has_edits = self.shown != self.saved;
        match self.outside {
            Outside::Nothing => self.on_disk = self.shown.clone(),
            Outside::Changed => self.has_conflict_copy |= has_edits,
            Outside::Overwritten => {
                assert_eq!(code, if has_edits { exit::CONFLICT } else { 0 });
                return;
            }
        }
        assert_eq!(code, if self.has_conflict_copy { exit::CONFLICT } else { 0 });
        (self.saved, self.rewritten) = (self.shown.clone(), Vec::new());
    }

    fn check_archives(&self) {
        assert_eq!(self.extracted(self.archive), self.on_disk);
        if self.has_conflict_copy {
            assert_eq!(self.extracted("a.conflict-*"), self.saved);
        }
    }

    /// Ends the mount in one of all the ways there are.
    fn end(&mut self, mut mount: Mount<'a>, has_other_namespace: bool) {
        let (sandbox, archive) = (self.sandbox, self.archive);
        let way = self
            .random
            .choice(["-u", "discard", "lazy", "lazy -u", "lazy discard", "signal", "kill"])
            .unwrap();
        println!("{way}");
        let mut open = None;
        if way.starts_with("lazy") {
            open = Some(File::open(mount.path("")).unwrap());
            sandbox.sh("fusermount3 -uz mnt");
        }
        let target = if open.is_some() { archive } else { "mnt" };
        let is_stuck = self.outside == Outside::Overwritten && self.shown != self.saved;
        match way {
            "-u" | "lazy -u" => {
                let code = sandbox.packfs(&["-u", target]).code;
                self.note_save(code);
                // What the exit code promises must hold at once.
                self.check_archives();
                if is_stuck {
                    mount.signal(Signal::SIGTERM);
                }
                mount.wait();
            }
            "discard" | "lazy discard" => {
                sandbox.packfs(&["-u", "--discard", target]).succeeds();
                (self.shown, self.rewritten) = (self.saved.clone(), Vec::new());
                assert_eq!(mount.wait(), Some(0));
            }
            "kill" => {
                mount.signal(Signal::SIGKILL);
                mount.wait();
            }
            _ => {
                drop(open.take());
                if way == "signal" || has_other_namespace {
                    mount.signal(
                        self.random.choice([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]).unwrap(),
                    );
                }
                self.note_save(mount.wait().unwrap());
            }
        }
    }

    /// Once the mount has ended, edits that no archive fits must be there for the taking.
    fn collect_stranded_edits(&mut self) {
        if self.shown != self.saved {
            self.sandbox.sh(&format!("rm -rf rescue; mkdir rescue; packfs --rescue {} rescue", self.archive));
            let rescued = files_in(&self.sandbox.path(self.sandbox.sh("echo -n rescue/*")));
            for name in self.rewritten.iter().map(String::as_str).chain(["count"]) {
                assert_eq!(rescued.get(name), self.shown.get(name), "{name}");
            }
            self.sandbox.sh(&format!("packfs -u --discard {}", self.archive));
        }
        self.sandbox.sh("rm -rf a.conflict-* a.rescued-*");
        (self.shown, self.saved, self.rewritten) = (self.on_disk.clone(), self.on_disk.clone(), Vec::new());
        (self.outside, self.has_conflict_copy) = (Outside::Nothing, false);
    }

    fn one_mount(&mut self) {
        let mount = self.sandbox.mount(self.archive, "");
        assert_eq!(files_in(&mount.path("")), self.shown);
        let mut other = None;
        for _ in 0..self.random.u8(..8) {
            let step = self
                .random
                .choice(["edit", "edit", "edit", "fsync", "save", "namespace", "outside"])
                .unwrap();
            println!("{step}");
            match step {
                "edit" => self.edit(),
                "fsync" => File::open(mount.path("")).unwrap().sync_all().unwrap(),
                "save" => {
                    self.note_save(self.sandbox.packfs(&["--save", "mnt"]).code);
                    self.check_archives();
                }
                "namespace" if nix::unistd::geteuid().is_root() => {
                    other = Some(OtherNamespace::keeping(self.sandbox, "mnt"))
                }
                "outside" if self.outside == Outside::Nothing => self.change_from_outside(),
                _ => {}
            }
        }
        self.end(mount, other.is_some());
        drop(other);
        self.check_archives();
        if self.outside != Outside::Nothing {
            self.collect_stranded_edits();
        }
    }
}

#[test]
fn no_way_of_ending_a_mount_loses_an_edit_or_saves_a_discarded_one() {
    for (number, archive) in ["a.tar", "a.zip", "a.7z", "a.tar.gz"].into_iter().enumerate() {
        let (sandbox, seed) = (Sandbox::new(), setting("PACKFS_SEED") * 4 + number as u64);
        let files = Files::from([("a".into(), "old\n".into()), ("kept".into(), "kept\n".into())]);
        let mut model = Model {
            sandbox: &sandbox,
            random: fastrand::Rng::with_seed(seed),
            archive,
            on_disk: files.clone(),
            shown: files.clone(),
            saved: files,
            rewritten: Vec::new(),
            outside: Outside::Nothing,
            has_conflict_copy: false,
            counter: 0,
        };
        model.write_archive(archive);
        for round in 0..25 {
            println!("{archive}, mount {round}");
            model.one_mount();
        }
    }
}
