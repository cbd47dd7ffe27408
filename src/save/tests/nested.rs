//! The same failures and power cuts, with edits in archives that lie two levels down.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::{Act, FILE, cut_the_power_at_every_step, fail_every_step};
use crate::harness::{State, TestArchive, is_archive};

pub const ARCHIVE: &str = "outer.tar";

const SCRIPT: &[Act] = &[
    Act::Write("d/m.zip/i.7z/a", 100, 3000),
    Act::Create("d/m.zip/i.7z/b", FILE),
    Act::Write("d/m.zip/i.7z/b", 0, 9000),
    Act::Write("a", 1, 10),
    Act::Sync,
    // Edits go on at every level, in one that is being written and one that is not, and both move.
    Act::Save(&[
        Act::Write("d/m.zip/i.7z/b", 2000, 500),
        Act::Write("d/m.zip/s.gz/s", 7, 70),
        Act::Sync,
        Act::Rename("d/m.zip/i.7z", "d/m.zip/j.7z"),
        Act::Rename("d", "e"),
        Act::Truncate("e/m.zip/j.7z/a", 500),
        Act::Write("e/m.zip/a", 0, 10),
    ]),
    // A file that is gone, a stray and a draft are carried through saves.
    Act::Rename("e/m.zip/s.gz/s", "e/m.zip/s.gz/old"),
    Act::Create("e/m.zip/j.7z/.packfs-0123456789abcdef.tmp", FILE),
    Act::Write("e/m.zip/j.7z/.packfs-0123456789abcdef.tmp", 0, 90),
    Act::Sync,
    Act::Save(&[]),
    Act::Create("e/m.zip/s.gz/s", FILE),
    Act::Write("e/m.zip/s.gz/s", 0, 600),
    Act::Write("e/m.zip/j.7z/a", 0, 20),
    Act::Sync,
    // These pack the edits into the inner members, and then into the middle one, which is edited again after each.
    Act::Remount(1),
    Act::Write("e/m.zip/j.7z/a", 10, 30),
    Act::Remount(0),
    Act::Remove("e/m.zip/s.gz/old"),
    Act::Punch("e/m.zip/j.7z/b", 50, 100),
    Act::Sync,
    Act::Remount(2),
    Act::Save(&[]),
    // These cancel out.
    Act::Rename("e/m.zip/j.7z/a", "e/m.zip/j.7z/c"),
    Act::Sync,
    Act::Rename("e/m.zip/j.7z/c", "e/m.zip/j.7z/a"),
    Act::Save(&[]),
    // A member goes with its edits, while it is being written.
    Act::Write("e/m.zip/j.7z/a", 5, 5),
    Act::Save(&[Act::Remove("e/m.zip/j.7z")]),
    Act::Sync,
];

fn first_archive() -> Vec<u8> {
    let site = TestArchive::new(ARCHIVE);
    site.sh("seq 999 > a; seq 99 | gzip > s.gz; 7zz a -m0=Deflate i.7z a; mkdir d; zip -q d/m.zip a i.7z s.gz; tar -cf outer.tar a d");
    std::fs::read(site.archive()).unwrap()
}

/// Has other programs unpack every level of the archive, unless they have already. They must find `expected`.
pub fn judge(site: &TestArchive, expected: &State, context: &str) {
    static JUDGED: Mutex<BTreeSet<State>> = Mutex::new(BTreeSet::new());
    if !JUDGED.lock().insert(expected.clone()) {
        return;
    }
    let copy = TestArchive::new(ARCHIVE);
    std::fs::copy(site.archive(), copy.archive()).unwrap();
    copy.sh("tar -xf outer.tar; cd [de]; mv m.zip ../packed; unzip -q ../packed -d m.zip; cd m.zip
        mv s.gz ../../packed; mkdir s.gz; gzip -d < ../../packed > s.gz/s
        for name in $(ls | grep 7z); do mv $name ../../packed; 7zz x -o$name ../../packed; done");
    for (path, &(mode, size, crc)) in expected {
        if mode & libc::S_IFMT == libc::S_IFREG && !is_archive(path) {
            let bytes = std::fs::read(copy.directory().join(path)).expect(context);
            assert_eq!((bytes.len() as u64, crc32fast::hash(&bytes)), (size, crc), "{context}: {path}");
        }
    }
}

#[test]
fn a_power_cut_at_any_step_keeps_what_was_synced() {
    cut_the_power_at_every_step(ARCHIVE, &first_archive(), SCRIPT, &[0, 1, 2, 3, 4]);
}

#[test]
fn a_failure_of_any_step_loses_nothing_that_was_acknowledged() {
    fail_every_step(ARCHIVE, &first_archive(), SCRIPT, 7);
}
