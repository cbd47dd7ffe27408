//! The log starts afresh after a save, whatever has to be carried over, and stays in version 1 if it can.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, OnceLock, Weak};

use super::{Act, DRAFT, FILE, edit, first_archive};
use crate::base::disk::{Observer, Step};
use crate::base::secret::Password;
use crate::codec::cipher::Keyring;
use crate::fs::Filesystem;
use crate::graph::DecodeContext;
use crate::harness::{TestArchive, state};

fn site(name: &'static str) -> TestArchive {
    let site = TestArchive::new(name);
    std::fs::write(site.archive(), first_archive(name)).unwrap();
    site
}

/// Has `act` happen during each save of the filesystem that is put in the cell.
fn during_saves(act: Act) -> (Observer, Arc<OnceLock<Weak<Filesystem>>>) {
    let cell = Arc::new(OnceLock::<Weak<Filesystem>>::new());
    let mounted = cell.clone();
    let watch = move |step: Step<'_>| match (step, mounted.get().and_then(Weak::upgrade)) {
        (Step::Create { name, .. }, Some(fs)) if name.to_string_lossy().ends_with(".tmp") => edit(&fs, act),
        _ => Ok(()),
    };
    (Observer(Some(Arc::new(watch))), cell)
}

fn with_password() -> DecodeContext {
    let keys = Keyring::new(|_| Ok(Password::new("secret".into())));
    keys.password().unwrap();
    DecodeContext { keys, ..DecodeContext::default() }
}

#[test]
fn the_journal_stays_small_under_constant_writing() {
    for (name, kept, decoding) in
        [("a.zip", DRAFT, with_password()), ("a.xz", "stray", DecodeContext::default())]
    {
        let site = site(name);
        let (observer, cell) = during_saves(Act::Write("a", 7, 100));
        let (fs, mut saver) = site.open(Some(&observer), decoding.clone()).unwrap();
        cell.set(Arc::downgrade(&fs)).unwrap();
        edit(&fs, Act::Create(kept, FILE)).unwrap();
        edit(&fs, Act::Write(kept, 0, 50)).unwrap();
        for round in 0..5 {
            (0..40).for_each(|_| edit(&fs, Act::Write("a", 0, 5000 + round)).unwrap());
            assert!(saver.save(&fs).unwrap().wrote);
            let [log, data] = ["1.log", "1.data"].map(|name| site.journals().join(name).metadata().unwrap());
            assert!(log.len() < 600 && data.blocks() * 512 <= 3 * 4096, "{name}: {log:?} {data:?}");
        }
        let expected = state(&fs);
        drop((fs, saver));
        assert_eq!(state(&site.open(Some(&Observer::default()), decoding).unwrap().0), expected);
    }
}

#[test]
fn only_a_log_with_a_punched_hole_has_version_2() {
    let site = site("a.zip");
    let (observer, cell) = during_saves(Act::Write("a", 7, 100));
    let (fs, mut saver) = site.open(Some(&observer), DecodeContext::default()).unwrap();
    cell.set(Arc::downgrade(&fs)).unwrap();
    let version = || std::fs::read(site.journals().join("1.log")).unwrap()[8];
    edit(&fs, Act::Write("a", 0, 10)).unwrap();
    assert_eq!(version(), 1);
    edit(&fs, Act::Punch("a", 5, 10)).unwrap();
    assert_eq!(version(), 2);
    saver.save(&fs).unwrap();
    assert_eq!(version(), 1);
}

#[test]
fn no_position_of_an_encrypted_journal_is_used_twice_across_a_save_and_a_crash() {
    let site = site("a.zip");
    let open = || site.open(Some(&Observer::default()), with_password()).unwrap();
    let (fs, mut saver) = open();
    edit(&fs, Act::Write("a", 0, 5000)).unwrap();
    saver.save(&fs).unwrap();
    edit(&fs, Act::Create("b", FILE)).unwrap();
    drop((fs, saver));
    edit(&open().0, Act::Write("b", 0, 10)).unwrap();
    let data = std::fs::read(site.journals().join("1.data")).unwrap();
    assert!(data.len() == 5010 && data[..5000] == [0; 5000]);
}
