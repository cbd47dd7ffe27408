//! What a daemon tells `--status` of its mount.
//!
//! A daemon may outlive an upgrade, so a field that is added needs a default.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Daemon;
use crate::base::progress::ProgressReport;
use crate::cache::Stats;
use crate::format::Step;

/// How long `--status` waits for the plan of a save, which takes a pass over the whole tree.
const PLAN_TIMEOUT: Duration = Duration::from_secs(3);
/// The most problems of one kind that are listed, and about the most bytes that they take.
const MAX_PROBLEMS: usize = 100;
const MAX_PROBLEM_BYTES: usize = 256 << 10;

/// The state of a mount. Its fields are those of `--status --json`.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub pid: u32,
    #[serde(default)]
    pub kind: Kind,
    /// The archives of a merged mount, the earliest first.
    #[serde(default)]
    pub archives: Vec<String>,
    pub format: String,
    pub read_only: bool,
    pub unsaved_changes: u64,
    #[serde(default)]
    pub changed_archives: Vec<ChangedArchive>,
    /// How new data would be encoded.
    pub method: String,
    /// What a save would do now. Empty during a save.
    pub plan: Vec<Step>,
    pub saving: Option<ProgressReport>,
    /// The file that `--save --to` is writing.
    #[serde(default)]
    pub saving_as: Option<String>,
    pub last_save: Option<LastSave>,
    pub cache: Stats,
    /// The damage that the mount has met so far: archives whose listings it has cut short, and then files.
    #[serde(default)]
    pub damage: Vec<Problem>,
    /// How much more of it there is than `damage` lists.
    #[serde(default)]
    pub more_damage: u64,
    /// What archives do not show though they may be sound, such as data behind their ends.
    #[serde(default)]
    pub not_shown: Vec<Problem>,
    #[serde(default)]
    pub more_not_shown: u64,
}

/// An archive or a file, and what is wrong with it.
#[derive(Serialize, Deserialize)]
pub struct Problem {
    pub kind: ProblemKind,
    /// From the mount's root, but absolute for a mounted archive itself.
    pub path: String,
    pub reason: String,
}

/// What a [`Problem`] affects.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProblemKind {
    /// Which files an archive shows.
    Listing,
    /// The bytes of one file.
    File,
}

/// A list that counts the problems for which it has no room.
#[derive(Default)]
struct Problems {
    listed: Vec<Problem>,
    bytes: usize,
    more: u64,
}

impl Problems {
    fn add(&mut self, kind: ProblemKind, path: &[u8], reason: String) {
        if self.listed.len() == MAX_PROBLEMS || self.bytes >= MAX_PROBLEM_BYTES {
            self.more += 1;
            return;
        }
        self.bytes += path.len() + reason.len();
        self.listed.push(Problem { kind, path: String::from_utf8_lossy(path).into(), reason });
    }
}

/// What a mount is made of.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Archive,
    /// Several archives, also under `nomerge`.
    Merged,
    Folder,
}

/// An archive inside the mounted one that has unsaved edits, in it or in the archives in it.
#[derive(Serialize, Deserialize)]
pub struct ChangedArchive {
    pub path: String,
    pub unsaved_changes: u64,
}

/// How the latest save went.
#[derive(Clone, Serialize, Deserialize)]
pub struct LastSave {
    pub time: String,
    pub ok: bool,
    pub message: String,
}

impl Daemon {
    /// What a save would do now. `None` on a read-only mount, and while something else has the snapshot.
    fn plan(&self) -> Option<Vec<Step>> {
        let saver = self.saver.as_ref()?;
        let _snapshot = self.snapshot_lock.try_lock()?;
        saver.lock().preview(self.contents.fs()?).ok()
    }

    /// The damage that has been met, and the omissions that may have another cause.
    fn problems(&self) -> (Problems, Problems) {
        let mut damage = Problems::default();
        let mut not_shown = Problems::default();
        for (path, omission) in self.contents.omissions() {
            let list = if omission.is_damage { &mut damage } else { &mut not_shown };
            list.add(ProblemKind::Listing, &path, omission.to_string());
        }
        let files = self.contents.namespace.damaged_files();
        for (path, reason) in files.listed {
            damage.add(ProblemKind::File, &path, reason.to_string());
        }
        damage.more += files.more;
        (damage, not_shown)
    }

    /// Gathers what `--status` shows.
    pub(super) fn status(self: &Arc<Self>) -> Status {
        let (daemon, (sender, plan)) = (self.clone(), mpsc::channel());
        let _ = thread::Builder::new().name("plan".into()).spawn(move || sender.send(daemon.plan()));
        let fs = self.contents.fs();
        let changed = |(path, unsaved_changes): (Vec<u8>, u64)| ChangedArchive {
            path: String::from_utf8_lossy(&path).into(),
            unsaved_changes,
        };
        let (damage, not_shown) = self.problems();
        Status {
            plan: plan.recv_timeout(PLAN_TIMEOUT).ok().flatten().unwrap_or_default(),
            pid: std::process::id(),
            kind: self.contents.kind(),
            archives: self.contents.merged().map(|path| path.to_string_lossy().into()).collect(),
            format: self.contents.format(),
            read_only: self.saver.is_none(),
            unsaved_changes: self.unsaved().map_or(0, |(edits, _)| edits),
            changed_archives: fs.into_iter().flat_map(|fs| fs.changed_archives()).map(changed).collect(),
            method: self.contents.method(),
            saving: self.saving(),
            saving_as: self.exports.current_file().map(|path| path.to_string_lossy().into()),
            last_save: self.last_save.lock().clone(),
            cache: self.contents.cache.stats(),
            damage: damage.listed,
            more_damage: damage.more,
            not_shown: not_shown.listed,
            more_not_shown: not_shown.more,
        }
    }
}
