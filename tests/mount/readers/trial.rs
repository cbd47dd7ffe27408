//! Takes one archive after another through its writer, rounds of edits, and its readers.

use std::fs;
use std::os::unix::fs::MetadataExt;

use fastrand::Rng;

use super::edit::{Data, Edit, MAX_SET_TIME};
use super::extract::{Program, Reader, readers_of};
use super::python::Python;
use super::snapshot::{Aspects, Mismatch, Snapshot};
use crate::support::{Mount, Node, Sandbox, setting};

const ROUNDS: usize = 3;
const MAX_EDITS_PER_ROUND: usize = 20;

/// An archive as another program writes it.
#[derive(Clone, Copy)]
pub struct Case<'a> {
    pub archive: &'a str,
    /// Packs the folder `model`, from which it may first remove what its dialect cannot hold.
    pub writer: Program<'a>,
    /// The names of the readers that cannot extract the original. All others must.
    pub unreadable_by: &'a str,
    /// What those need not get right, since the writer does not store it in a form that all know.
    pub lacks: Aspects,
}

/// A reader, and what it got right on the original.
type Grade = (&'static Reader, Aspects);

/// Runs cases, and fails when dropped if any did, so that one run shows them all.
pub struct Trial {
    python: Python,
    sandbox: Sandbox,
    /// What has been done in the current case, for the report.
    history: Vec<String>,
    failures: Vec<String>,
}

impl Trial {
    pub fn new() -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("pw", "pw");
        Self { python: Python::start(&sandbox), sandbox, history: Vec::new(), failures: Vec::new() }
    }

    /// Edits the archive that the case's writer makes.
    pub fn edit(&mut self, case: Case<'_>) {
        let grades = self.write_and_grade(case);
        let options = if case.archive.contains(".tar") { "" } else { "passfile=pw" };
        self.run_rounds(case.archive, options, &grades, ROUNDS);
    }

    /// Creates and edits an archive with `options`, for the readers of the one that the case's writer makes.
    pub fn create(&mut self, case: Case<'_>, options: &str) {
        let grades = self.write_and_grade(case);
        self.history.push(format!("created with {options}"));
        fs::remove_file(self.sandbox.path(case.archive)).unwrap();
        self.sandbox.edit(case.archive, &format!("create,{options}"), "cp -a model/* mnt");
        if self.check(case.archive, &Snapshot::of(&self.sandbox.path("model")), &grades) {
            self.run_rounds(case.archive, options, &grades, 1);
        }
    }

    /// Makes a tree with something of every aspect, so that no reader gets one right by default.
    fn make_model(&self, hard_links: bool) {
        self.sandbox.sh("rm -rf model a.* .cache");
        for (path, data) in [
            ("docs/text", Data::Text(6000)),
            ("docs/empty", Data::Text(0)),
            ("\u{fc}ber \u{65e5}.txt", Data::Text(300)),
            ("docs/deep/noise", Data::Noise(700)),
            (&format!("long{0}/{0}", "g".repeat(70)), Data::Text(40)),
            ("program.exe", Data::Program(20_000)),
            ("short", Data::Text(5)),
        ] {
            self.sandbox.write(format!("model/{path}"), data.bytes());
        }
        self.sandbox.sh(&format!(
            "cd model; mkdir hollow; ln -s docs/text link; if {hard_links}; then ln docs/text twin; fi
            chmod 600 short; chmod 775 program.exe; chmod 770 docs/deep
            find . -exec touch -h -d '2020-02-02 02:02:02' {{}} +"
        ));
    }

    fn write_and_grade(&mut self, case: Case<'_>) -> Vec<Grade> {
        self.history = vec![format!("{} by {:?}", case.archive, case.writer)];
        self.make_model(case.archive.contains(".tar"));
        self.run(case.writer, case.archive).unwrap_or_else(|error| panic!("{:?}: {error}", case.writer));
        let model = Snapshot::of(&self.sandbox.path("model"));
        let mut grades = Vec::new();
        for reader in readers_of(case.archive) {
            let mismatches = self.extract(reader, case.archive, &model);
            if !case.unreadable_by.split(' ').any(|name| name == reader.name) {
                self.require(reader, !(reader.ignores | case.lacks), &mismatches);
            }
            let wrong: Aspects = mismatches.iter().map(|mismatch| mismatch.aspects).collect();
            if !wrong.contains(Aspects::CONTENTS) {
                grades.push((reader, !wrong));
            }
        }
        assert!(!grades.is_empty(), "nothing reads {}", self.history[0]);
        grades
    }

    fn run_rounds(&mut self, archive: &str, options: &str, grades: &[Grade], rounds: usize) {
        let case = crc32fast::hash(self.history.concat().as_bytes());
        let mut random = Rng::with_seed(setting("PACKFS_SEED") << 32 | u64::from(case));
        // A reader has shown what it makes of a kind of link only if the original has one.
        let links = Snapshot::of(&self.sandbox.path("model")).links();
        for _ in 0..rounds {
            let mount = self.sandbox.mount(archive, options);
            let mut apply = |edit: Edit| {
                self.history.push(format!("{edit:?}"));
                assert_eq!(edit.apply(&mount.path("")), edit.apply(&self.sandbox.path("model")));
            };
            for _ in 0..random.usize(1..=MAX_EDITS_PER_ROUND) {
                for edit in Edit::random(&mut random, &self.sandbox.tree("model"), links) {
                    apply(edit);
                }
                if random.u8(..30) == 0 {
                    mount.save();
                }
            }
            // A folder whose time a reader loses gets the clock's, which would pass for that of an edit.
            for (path, entry) in Snapshot::of(&self.sandbox.path("model")).0 {
                if entry.node == Node::Folder && entry.time >= MAX_SET_TIME && random.bool() {
                    apply(Edit::Touch(path, MAX_SET_TIME - 1));
                }
            }
            let expected = self.expected(&mount);
            mount.unmount();
            self.history.push("unmount".into());
            if !self.check(archive, &expected, grades) {
                return;
            }
        }
    }

    /// The model, once the times that came from the clock are those that the mount shows.
    fn expected(&self, mount: &Mount<'_>) -> Snapshot {
        let mut model = Snapshot::of(&self.sandbox.path("model"));
        for (path, entry) in &mut model.0 {
            if entry.time >= MAX_SET_TIME {
                entry.time = fs::symlink_metadata(mount.path(path)).unwrap().mtime();
            }
        }
        model
    }

    /// Whether every reader keeps its grade.
    fn check(&mut self, archive: &str, expected: &Snapshot, grades: &[Grade]) -> bool {
        let before = self.failures.len();
        for (reader, aspects) in grades {
            let mismatches = self.extract(reader, archive, expected);
            self.require(reader, *aspects, &mismatches);
        }
        self.failures.len() == before
    }

    fn require(&mut self, reader: &Reader, aspects: Aspects, mismatches: &[Mismatch]) {
        if let Some(mismatch) = mismatches.iter().find(|mismatch| mismatch.aspects.intersects(aspects)) {
            let (name, wrong, history) =
                (reader.name, mismatch.aspects & aspects, self.history.join("\n    "));
            self.failures.push(format!("{name}, {wrong:?}: {}\n  after {history}", mismatch.detail.trim()));
        }
    }

    fn extract(&mut self, reader: &Reader, archive: &str, expected: &Snapshot) -> Vec<Mismatch> {
        let out = self.sandbox.path("out");
        fs::create_dir(&out).unwrap();
        let mismatches = match self.run(reader.program, archive) {
            Ok(()) => expected.mismatches(&Snapshot::of(&out)),
            Err(detail) => vec![Mismatch { aspects: Aspects::all(), detail }],
        };
        fs::remove_dir_all(&out).unwrap();
        mismatches
    }

    fn run(&mut self, program: Program<'_>, archive: &str) -> Result<(), String> {
        match program {
            Program::Python(call) => self.python.call(&call.replace("$A", archive)),
            Program::Shell(script) => {
                let ran = self.sandbox.try_sh(&format!("A={archive}; {script}"));
                let has_warning = ran.stdout.contains("WARNING");
                if ran.code == 0 && !has_warning { Ok(()) } else { Err(format!("{ran:?}")) }
            }
        }
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        let report = format!("PACKFS_SEED={}\n{}", setting("PACKFS_SEED"), self.failures.join("\n"));
        if std::thread::panicking() {
            eprintln!("{report}\nstopped after {}", self.history.join("\n    "));
        } else {
            assert!(self.failures.is_empty(), "{report}");
        }
    }
}
