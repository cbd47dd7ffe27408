//! Cabinets, written by `gcab` and built by hand, with `cabextract` as the judge.

mod lzx;
mod raw;

use std::fs;

use crate::damage::assert_never_misread;
use crate::support::{Sandbox, Tree, errno, noise, setting, text};
use lzx::LZX;
use raw::{Cabinet, FROM_PREVIOUS, FROM_PREVIOUS_TO_NEXT, TO_NEXT};

fn extracted(sandbox: &Sandbox, archive: &str) -> Tree {
    sandbox.sh(&format!("rm -rf .out; cabextract -q -d .out {archive}"));
    sandbox.tree(".out")
}

/// Writes three cabinets, through all of which one folder goes, with a record split at each cut.
fn write_set(sandbox: &Sandbox) {
    let whole = lzx::literals(&text(1, 100_000));
    let head = |index: usize| (whole[index].0[..999].to_vec(), 0);
    let tail = |index: usize| (whole[index].0[999..].to_vec(), whole[index].1);
    let cabinets = [
        Cabinet {
            next: Some("Set-2.CAB"),
            folders: vec![(0, raw::stored(b"first")), (LZX, vec![whole[0].clone(), head(1)])],
            files: vec![
                (b"first", 5, 0, 0),
                (b"a", 20_000, 0, 1),
                (b"b", 70_000, 20_000, TO_NEXT),
                (b"c", 10_000, 90_000, TO_NEXT),
            ],
            ..Cabinet::default()
        },
        Cabinet {
            index: 1,
            previous: Some("set-1.cab"),
            next: Some("set-3.cab"),
            reserve: 3,
            folders: vec![(LZX, vec![tail(1), head(2)])],
            files: vec![
                (b"b", 70_000, 20_000, FROM_PREVIOUS_TO_NEXT),
                (b"c", 10_000, 90_000, FROM_PREVIOUS_TO_NEXT),
            ],
        },
        Cabinet {
            index: 2,
            previous: Some("set-2.cab"),
            folders: vec![(LZX, vec![tail(2), whole[3].clone()]), (0, raw::stored(b"last"))],
            files: vec![
                (b"b", 70_000, 20_000, FROM_PREVIOUS),
                (b"c", 10_000, 90_000, FROM_PREVIOUS),
                (b"last", 4, 0, 1),
            ],
            ..Cabinet::default()
        },
    ];
    for cabinet in cabinets {
        sandbox.write(format!("set-{}.cab", cabinet.index + 1), cabinet.bytes());
    }
}

#[test]
fn what_gcab_writes_shows_also_behind_a_stub() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    for switches in ["-c", "-cz"] {
        sandbox.sh(&format!(
            "cd src; find * -type f -exec gcab {switches} ../a.cab {{}} +; cat /bin/true ../a.cab /bin/true > ../a.exe"
        ));
        let expected = extracted(&sandbox, "a.cab");
        assert!(expected.len() > 5);
        assert_eq!(sandbox.mounted_tree("a.exe", ""), expected);
        let mount = sandbox.mount("a.cab", "");
        assert_eq!(sandbox.tree("mnt"), expected);
        assert_eq!(sandbox.sh("stat -c %y mnt/a.c"), sandbox.sh("stat -c %y src/a.c"));
        assert_eq!(errno(fs::write(mount.path("new"), "")), libc::EROFS);
        mount.unmount();
    }
}

#[test]
fn lzx_translates_calls_in_every_frame() {
    let sandbox = Sandbox::new();
    let calls = b"\xe8\0\0\0\0 \xe8\x10\x27\0\0\xe8\xf0\xff\xff\xff".repeat(5000);
    let files = vec![(&b"code"[..], calls.len(), 0, 0)];
    let cabinet =
        Cabinet { reserve: 5, folders: vec![(LZX, lzx::literals(&calls))], files, ..Cabinet::default() };
    sandbox.write("a.cab", cabinet.bytes());
    assert_eq!(sandbox.mounted_tree("a.cab", ""), extracted(&sandbox, "a.cab"));
    assert!(sandbox.read(".out/code") != calls);
}

#[test]
fn lzx_blocks_of_every_type_may_end_anywhere_in_a_frame() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(setting("PACKFS_SEED"));
    for window_log2 in [15, 18, 21] {
        let records = lzx::random(window_log2, 600_000, &mut random);
        let files = vec![(&b"a"[..], records.iter().map(|(_, size)| size).sum(), 0, 0)];
        let cabinet = Cabinet { folders: vec![(window_log2 << 8 | 3, records)], files, ..Cabinet::default() };
        sandbox.write("a.cab", cabinet.bytes());
        assert!(sandbox.mounted_tree("a.cab", "") == extracted(&sandbox, "a.cab"), "{window_log2}");
    }
}

#[test]
fn legacy_names_are_decoded_and_cabinets_in_a_row_all_show() {
    let sandbox = Sandbox::new();
    let one = |name| {
        Cabinet { folders: vec![(0, raw::stored(b"x"))], files: vec![(name, 1, 0, 0)], ..Cabinet::default() }
            .bytes()
    };
    sandbox
        .write("a.cab", [one(b"\x95\x5c\\\x95\x5c.txt"), b"MSCF junk".into(), one(b"..\\second")].concat());
    sandbox.edit(
        "a.cab",
        "charset=shift_jis",
        "test $(cat mnt/表/表.txt; find mnt -name second -exec cat {} +) = xx",
    );
}

#[test]
fn any_cabinet_opens_the_set_even_if_it_was_renamed() {
    let sandbox = Sandbox::new();
    write_set(&sandbox);
    let expected = extracted(&sandbox, "set-1.cab");
    assert_eq!(expected.len(), 5);
    for name in ["set-1.cab", "set-2.cab", "set-3.cab"] {
        assert_eq!(sandbox.mounted_tree(name, ""), expected);
    }
    sandbox.sh("for n in 1 2 3; do mv set-$n.cab disk0$n.cab; done");
    assert_eq!(sandbox.mounted_tree("disk02.cab", ""), expected);
}

#[test]
fn a_missing_cabinet_is_named_and_costs_only_the_files_that_need_it() {
    let sandbox = Sandbox::new();
    write_set(&sandbox);
    sandbox.sh("rm set-2.cab");
    for (cabinet, sound, missing) in [("set-1.cab", "a", "Set-2.CAB"), ("set-3.cab", "last", "set-2.cab")] {
        let mount = sandbox.mount(cabinet, "");
        assert_eq!(errno(fs::read(mount.path("b"))), libc::EIO);
        assert!([&text(1, 100_000)[..20_000], b"last"].contains(&&fs::read(mount.path(sound)).unwrap()[..]));
        assert!(mount.unmount().contains(&format!("the cabinet {missing} is missing")));
    }
}

#[test]
fn flipped_bits_and_cut_ends_never_give_wrong_bytes() {
    let sandbox = Sandbox::new();
    let originals = [text(1, 70_000), noise(2, 30_000)];
    sandbox.write("a", &originals[0]);
    sandbox.write("b", &originals[1]);
    let mut random = fastrand::Rng::with_seed(setting("PACKFS_SEED"));
    for switches in ["-c", "-cz"] {
        sandbox.sh(&format!("mkdir -p mnt; gcab {switches} a.cab a b"));
        let mut bytes = sandbox.read("a.cab");
        assert_never_misread(&sandbox, switches, &bytes, &originals, &mut random);

        *bytes.last_mut().unwrap() ^= 1;
        sandbox.write("a.cab", bytes);
        let mount = sandbox.mount("a.cab", "");
        assert_eq!(errno(fs::read(mount.path("b"))), libc::EIO);
        assert!(sandbox.read("mnt/a") == originals[0]);
        mount.unmount();
    }
}
