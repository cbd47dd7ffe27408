//! The two promises of `docs/durability.md`, with a failure or a power cut at every step.

mod disk;
mod nested;
mod old_journals;
mod restart;
mod version1;

use std::sync::{Arc, Weak};

use fastrand::Rng;
use parking_lot::Mutex;

use crate::base::disk::{Observer, Step};
use crate::base::error::{Error, Result};
use crate::format::ArchiveType;
use crate::fs::{Allocation, Filesystem, Replace};
use crate::graph::DecodeContext;
use crate::harness::{State, TestArchive, create, enter, find, state};
use crate::journal::Attributes;
use disk::Disk;

const ARCHIVES: [&str; 3] = ["a.7z", "a.zip", "a.xz"];

#[derive(Clone, Copy, Debug)]
enum Act {
    Create(&'static str, u32),
    Write(&'static str, u64, usize),
    Truncate(&'static str, u64),
    Punch(&'static str, u64, u64),
    Rename(&'static str, &'static str),
    Remove(&'static str),
    Sync,
    /// With the acts that happen while it runs.
    Save(&'static [Act]),
    /// A kill, and a mount that shows inner archives to this depth.
    Remount(usize),
}

const FILE: u32 = libc::S_IFREG | 0o644;
/// No save writes it.
const DRAFT: &str = ".packfs-0123456789abcdef.tmp";

/// In the xz, everything but `a` has to be carried through the saves.
const SCRIPT: &[Act] = &[
    Act::Write("a", 100, 3000),
    Act::Create("d", libc::S_IFDIR | 0o755),
    Act::Create("d/b", FILE),
    Act::Write("d/b", 0, 300_000),
    Act::Sync,
    Act::Truncate("d/b", 5000),
    Act::Sync,
    Act::Write("d/b", 4000, 9000),
    Act::Save(&[Act::Write("a", 2000, 5000), Act::Sync, Act::Rename("d", "e"), Act::Write("e/b", 10, 10)]),
    Act::Rename("a", "old"),
    Act::Create("a", FILE),
    Act::Write("a", 0, 7000),
    Act::Sync,
    Act::Save(&[]),
    Act::Write("old", 1, 1),
    Act::Sync,
    Act::Remove("old"),
    Act::Rename("e/b", "a"),
    Act::Remove("e"),
    Act::Save(&[]),
    // These cancel out, so their save writes nothing.
    Act::Rename("a", "b"),
    Act::Sync,
    Act::Rename("b", "a"),
    Act::Save(&[]),
    Act::Write("a", 5, 600),
    Act::Sync,
    // The log becomes one of version 2, and the save has to carry a draft and a hole into the next.
    Act::Punch("a", 50, 100),
    Act::Create(DRAFT, FILE),
    Act::Write(DRAFT, 0, 900),
    Act::Save(&[Act::Punch("a", 3000, 2000), Act::Write(DRAFT, 800, 300)]),
    Act::Write("a", 3500, 10),
    Act::Sync,
    Act::Save(&[]),
    // With nothing to write, the log starts afresh too.
    Act::Rename("a", "b"),
    Act::Sync,
    Act::Rename("b", "a"),
    Act::Save(&[]),
    Act::Rename(DRAFT, "a"),
    Act::Sync,
];

/// What a run of the script has done and been promised, each with the disk's step at the time.
#[derive(Default)]
struct History {
    disk: Disk,
    /// Each state, from the step at which the edit that led to it began.
    states: Vec<(usize, State)>,
    /// From this step on, no state before that one may come back.
    promises: Vec<(usize, usize)>,
    /// The states at which saves began.
    snapshots: Vec<State>,
    during_save: &'static [Act],
    steps: usize,
    failing: Option<usize>,
}

fn edit(outermost: &Arc<Filesystem>, act: Act) -> Result<()> {
    let whole_path = match act {
        Act::Create(path, _) | Act::Write(path, ..) | Act::Truncate(path, _) | Act::Punch(path, ..) => path,
        Act::Rename(path, _) | Act::Remove(path) => path,
        Act::Sync => return outermost.sync(),
        Act::Save(_) | Act::Remount(_) => unreachable!(),
    };
    let (levels, path) = enter(outermost, whole_path)?;
    let fs = &levels[levels.len() - 1];
    let place = |path: &'static str| {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        find(fs, directory).map(|directory| (directory, name.as_bytes()))
    };
    match act {
        Act::Create(_, mode) => create(fs, path, mode),
        Act::Write(_, offset, len) => {
            fs.write(find(fs, path)?, offset, &(0..len).map(|n| (n % 251 + len) as u8).collect::<Vec<_>>())
        }
        Act::Truncate(_, size) => fs
            .set_attributes(find(fs, path)?, Attributes { size: Some(size), ..Attributes::default() })
            .map(drop),
        Act::Punch(_, offset, len) => {
            fs.allocate(find(fs, path)?, offset..offset + len, Allocation::Punch, true)
        }
        Act::Rename(_, to) => {
            fs.rename(place(path)?, place(&to[whole_path.len() - path.len()..])?, Replace::IfThere)
        }
        _ => {
            let (directory, name) = place(path)?;
            fs.remove(directory, name, name == b"e")
        }
    }
}

fn perform(fs: &Arc<Filesystem>, act: Act, history: &Mutex<History>) {
    let (began, before) = (history.lock().disk.len(), state(fs));
    let (result, after) = (edit(fs, act), state(fs));
    let mut history = history.lock();
    assert!(result.is_ok() || (history.failing.is_some() && after == before), "{act:?}: {result:?}");
    history.states.push((began, after));
    if matches!((act, result), (Act::Sync, Ok(()))) {
        let promise = (history.disk.len(), history.states.len() - 1);
        history.promises.push(promise);
    }
}

fn first_archive(name: &'static str) -> Vec<u8> {
    let site = TestArchive::new(name);
    std::fs::write(site.archive(), ArchiveType::of_file_name(name.as_bytes()).unwrap().empty().unwrap())
        .unwrap();
    let (fs, mut saver) = site.open(Some(&Observer::default()), DecodeContext::default()).unwrap();
    let _ = create(&fs, "a", FILE);
    edit(&fs, Act::Write("a", 0, 20_000)).unwrap();
    saver.save(&fs).unwrap();
    std::fs::read(site.archive()).unwrap()
}

/// Runs `script`, with the disk's step number `failing` refused.
fn run(site: &mut TestArchive, archive: &[u8], script: &[Act], failing: Option<usize>) -> History {
    std::fs::write(site.archive(), archive).unwrap();
    let history = Arc::new(Mutex::new(History { failing, ..History::default() }));
    history.lock().disk.adopt(&site.archive());
    let mounted: Arc<Mutex<Option<Weak<Filesystem>>>> = Arc::default();
    let (watched, editing) = (history.clone(), mounted.clone());
    let observer = Observer(Some(Arc::new(move |step| {
        let has_begun = editing.lock().is_some();
        let fs = editing.lock().as_ref().and_then(Weak::upgrade);
        if let (Step::Create { name, .. }, Some(fs)) = (&step, &fs)
            && name.to_string_lossy().ends_with(".tmp")
        {
            let acts = std::mem::take(&mut watched.lock().during_save);
            acts.iter().for_each(|act| perform(fs, *act, &watched));
        }
        let mut history = watched.lock();
        history.steps += usize::from(has_begun);
        if history.failing == Some(history.steps) {
            return Err(Error::os(libc::EIO));
        }
        history.disk.record(&step);
        Ok(())
    })));
    let (mut fs, mut saver) = site.open(Some(&observer), DecodeContext::default()).unwrap();
    *mounted.lock() = Some(Arc::downgrade(&fs));
    history.lock().states.push((0, state(&fs)));
    history.lock().snapshots.push(state(&fs));
    for &act in script {
        if let Act::Remount(depth) = act {
            drop((fs, saver));
            site.depth = depth;
            let open = || site.open(Some(&observer), DecodeContext::default());
            (fs, saver) =
                open().or_else(|error| if failing.is_some() { open() } else { Err(error) }).unwrap();
            *mounted.lock() = Some(Arc::downgrade(&fs));
            assert_eq!(state(&fs), history.lock().states.last().unwrap().1, "failing {failing:?}");
            continue;
        }
        let Act::Save(meanwhile) = act else {
            perform(&fs, act, &history);
            continue;
        };
        let saved = history.lock().states.len() - 1;
        let mut snapshot = state(&fs);
        snapshot.retain(|path, _| !path.ends_with(DRAFT));
        history.lock().snapshots.push(snapshot);
        history.lock().during_save = meanwhile;
        let result = saver.save(&fs);
        let now = state(&fs);
        let mut history = history.lock();
        assert_eq!(now, history.states.last().unwrap().1, "a save changes nothing that shows");
        assert!(std::fs::read_dir(site.directory()).unwrap().count() == 2, "no temporary file is left");
        match result {
            Ok(outcome) if outcome.leftover.is_none() => {
                let promise = (history.disk.len(), saved);
                history.promises.push(promise);
            }
            result => assert!(result.is_ok() || failing.is_some(), "{:?}", result.err()),
        }
    }
    drop((fs, saver));
    std::mem::take(&mut *history.lock())
}

/// The archive alone must be one that was saved whole. Returns what a mount shows with the journal.
fn recover(site: &TestArchive, history: &History, context: &str) -> State {
    let open =
        |observer: Option<&Observer>| state(&site.open(observer, DecodeContext::default()).expect(context).0);
    let alone = open(None);
    // What a single-file archive cannot hold is in no archive.
    let saveable = |state: &State| -> State {
        let fits = |path: &str| if site.name == "a.xz" { path == "a" } else { !path.contains(".gz/") };
        state.iter().filter(|(path, _)| fits(path)).map(|(path, file)| (path.clone(), *file)).collect()
    };
    let is_whole = |snapshot: &State| saveable(snapshot) == saveable(&alone);
    if site.name == nested::ARCHIVE {
        nested::judge(site, &alone, context);
    }
    assert!(history.snapshots.iter().any(is_whole), "{context}: the archive is {alone:?}");
    let recovered = open(Some(&Observer::default()));
    assert_eq!(open(Some(&Observer::default())), recovered, "{context}: recovering twice");
    recovered
}

fn check_power_cut(site: &TestArchive, history: &History, step: usize, luck: u8, random: &mut Rng) {
    let mut after = TestArchive::new(site.name);
    after.depth = step % 3;
    for (path, bytes) in history.disk.after_power_cut(step, luck, random) {
        let directory =
            if path.starts_with(site.journals()) { after.journals() } else { after.directory().into() };
        std::fs::write(directory.join(path.file_name().unwrap()), bytes).unwrap();
    }
    let context = format!("{}, failing {:?}, cut at {step} with luck {luck}", site.name, history.failing);
    let oldest =
        history.promises.iter().filter(|(from, _)| *from <= step).map(|(_, state)| *state).max().unwrap_or(0);
    let allowed: Vec<&State> =
        history.states[oldest..].iter().filter(|(began, _)| *began <= step).map(|(_, state)| state).collect();
    let recovered = recover(&after, history, &context);
    assert!(allowed.contains(&&recovered), "{context}: {recovered:?} is none of {allowed:#?}");
}

/// Cuts the power after each step of `script`, with each of `lucks`.
fn cut_the_power_at_every_step(name: &'static str, archive: &[u8], script: &[Act], lucks: &[u8]) {
    let (mut site, mut random) = (TestArchive::new(name), Rng::with_seed(1));
    let history = run(&mut site, archive, script, None);
    assert!(history.promises.len() >= 7 && history.steps > 60);
    for step in 4..=history.disk.len() {
        for luck in lucks {
            check_power_cut(&site, &history, step, *luck, &mut random);
        }
    }
}

/// Fails each step of `script` in a run of its own. Then it kills, and cuts the power at every `stride`th step soon after.
fn fail_every_step(name: &'static str, archive: &[u8], script: &[Act], stride: usize) {
    let mut random = Rng::with_seed(2);
    for failing in 1..=run(&mut TestArchive::new(name), archive, script, None).steps {
        let mut site = TestArchive::new(name);
        let history = run(&mut site, archive, script, Some(failing));
        let context = format!("{name}, failing {failing}, then killed");
        assert_eq!(recover(&site, &history, &context), history.states.last().unwrap().1, "{context}");
        let soon = (failing + 8..failing + 30).step_by(stride).filter(|step| *step < history.disk.len());
        for step in soon.chain([history.disk.len()]) {
            check_power_cut(&site, &history, step, random.u8(..4), &mut random);
        }
    }
}

#[test]
fn a_power_cut_at_any_step_keeps_what_was_synced() {
    for name in ARCHIVES {
        cut_the_power_at_every_step(name, &first_archive(name), SCRIPT, &[0, 1, 2, 2, 3, 3, 4]);
    }
}

#[test]
fn a_failure_of_any_step_loses_nothing_that_was_acknowledged() {
    for name in ARCHIVES {
        fail_every_step(name, &first_archive(name), SCRIPT, 3);
    }
}

#[test]
fn a_new_archive_that_reads_back_wrong_replaces_nothing() {
    for name in ARCHIVES {
        let (site, archive) = (TestArchive::new(name), first_archive(name));
        std::fs::write(site.archive(), &archive).unwrap();
        let draft = Mutex::new(None);
        let directory = site.directory().to_path_buf();
        // The disk cannot alter a write, so a byte that was never written is put behind the end.
        let observer = Observer(Some(Arc::new(move |step| {
            match step {
                Step::Create { dir, file, .. } if dir == directory && draft.lock().replace(()).is_none() => {
                    file.set_len(1 << 20)?
                }
                _ => {}
            }
            Ok(())
        })));
        let (fs, mut saver) = site.open(Some(&observer), DecodeContext::default()).unwrap();
        edit(&fs, Act::Write("a", 7, 7)).unwrap();
        assert!(saver.save(&fs).err().unwrap().to_string().contains("does not read back right"));
        assert_eq!(std::fs::read(site.archive()).unwrap(), archive);
        assert!(saver.save(&fs).unwrap().wrote);
        assert_eq!(state(&site.open(None, DecodeContext::default()).unwrap().0), state(&fs));
    }
}

#[test]
fn a_draft_that_was_swapped_after_its_check_replaces_nothing() {
    let (site, archive) = (TestArchive::new("a.zip"), first_archive("a.zip"));
    std::fs::write(site.archive(), &archive).unwrap();
    let draft = Mutex::new(None);
    // The first write to the journal after the draft is made notes the coming rename.
    let observer = Observer(Some(Arc::new(move |step| {
        match step {
            Step::Create { dir, name, .. } if name.to_string_lossy().ends_with(".tmp") => {
                *draft.lock() = Some(dir.join(name))
            }
            Step::Write { data: [_, _, _, _, _, _, _, _, 3, ..], offset: 1.., .. } => {
                if let Some(path) = draft.lock().take() {
                    std::fs::remove_file(&path).and_then(|()| std::fs::write(&path, "theirs"))?;
                }
            }
            _ => {}
        }
        Ok(())
    })));
    let (fs, mut saver) = site.open(Some(&observer), DecodeContext::default()).unwrap();
    edit(&fs, Act::Write("a", 7, 7)).unwrap();
    assert!(saver.save(&fs).err().unwrap().to_string().contains("replaced the temporary file"));
    assert_eq!(std::fs::read(site.archive()).unwrap(), archive);
}

#[test]
fn bytes_that_a_failed_sync_has_lost_are_not_saved() {
    let (site, archive) = (TestArchive::new("a.zip"), first_archive("a.zip"));
    std::fs::write(site.archive(), &archive).unwrap();
    let observer = Observer(Some(Arc::new(|step| match step {
        Step::Sync { file } if file.metadata()?.len() == 777 => {
            std::os::unix::fs::FileExt::write_all_at(file, &[0; 777], 0)?;
            Err(Error::os(libc::EIO))
        }
        _ => Ok(()),
    })));
    let (fs, mut saver) = site.open(Some(&observer), DecodeContext::default()).unwrap();
    edit(&fs, Act::Write("a", 0, 777)).unwrap();
    assert!(fs.sync().is_err());
    assert!(saver.save(&fs).err().unwrap().to_string().contains("has lost written bytes"));
    assert_eq!(std::fs::read(site.archive()).unwrap(), archive);
}
