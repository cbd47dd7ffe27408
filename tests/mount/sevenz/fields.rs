//! Each field that a save carries over: kept if the user did not change it, and never left stale.

use crate::support::sevenz::{Block, archive, column, names, position, property, simple, streams};
use crate::support::{Sandbox, noise};

/// Writes `a.7z` with two files, which `properties` describe.
fn two_files(sandbox: &Sandbox, properties: &[Vec<u8>]) {
    sandbox.write("a.7z", simple(&[], &[Block::stored(b"0"), Block::stored(b"1")], &properties.concat()));
}

#[track_caller]
fn assert_holds(sandbox: &Sandbox, part: &[u8]) {
    let saved = sandbox.read("a.7z");
    assert!(position(&saved, part).is_some(), "{part:02x?} is not in {saved:02x?}");
}

fn attributes(values: &[u32]) -> Vec<u8> {
    column(0x15, &values.iter().map(|value| value.to_le_bytes()).collect::<Vec<_>>())
}

#[test]
fn extreme_times_and_odd_attributes_survive_edits_of_other_fields() {
    let sandbox = Sandbox::new();
    let times = |id| column(id, &[[0; 8], [0xff; 8]]);
    let odd = attributes(&[0x0018_7ac6, 0x81a4_e0a7]);
    two_files(&sandbox, &[names(&["a", "b"]), times(0x12), times(0x13), times(0x14), odd.clone()]);
    sandbox.edit("a.7z", "", "mv mnt/a mnt/c; mv mnt/b mnt/d");
    [times(0x12), times(0x13), times(0x14), odd.clone()].iter().for_each(|kept| assert_holds(&sandbox, kept));
    sandbox.edit("a.7z", "", "echo x | tee -a mnt/c mnt/d");
    [times(0x12), times(0x13), odd].iter().for_each(|kept| assert_holds(&sandbox, kept));
    sandbox.edit("a.7z", "", "chmod 444 mnt/c; chmod 600 mnt/d");
    assert_holds(&sandbox, &attributes(&[0x8124_fac7, 0x8180_e0a7]));
}

#[test]
fn what_described_the_old_data_goes_with_it() {
    let sandbox = Sandbox::new();
    let start_positions = column(0x18, &[[5; 8], [6; 8]]);
    // A Windows reparse point, and a FIFO.
    two_files(&sandbox, &[names(&["a", "b"]), start_positions, attributes(&[0x420, 0x11a4_8020])]);
    sandbox.edit("a.7z", "", "echo x > mnt/a; chmod 600 mnt/b");
    assert_holds(&sandbox, &property(0x18, &[0, 0x40, 0, 6, 6, 6, 6, 6, 6, 6, 6]));
    assert_holds(&sandbox, &attributes(&[0x20, 0x1180_8020]));
    sandbox.edit("a.7z", "", "echo x > mnt/b");
    assert_holds(&sandbox, &attributes(&[0x20, 0x8180_8020]));
}

#[test]
fn the_read_only_attribute_of_a_folder_is_no_mode() {
    let sandbox = Sandbox::new();
    let header = [&[1, 5, 1][..], &property(0x0e, &[0x80]), &names(&["d"]), &attributes(&[0x11]), &[0, 0]];
    sandbox.write("a.7z", archive(&[], &header.concat()));
    sandbox.edit("a.7z", "", "[ $(stat -c %a mnt/d) = 755 ]; chmod 700 mnt/d");
    assert_holds(&sandbox, &attributes(&[0x41c0_8011]));
}

#[test]
fn unpaired_surrogates_stay_in_names() {
    let sandbox = Sandbox::new();
    // `#` and `%` stand for a high and a low surrogate.
    let stored = |paths: &[&str]| {
        let unit = |byte| match byte {
            b'#' => [0, 0xd8],
            b'%' => [0, 0xdc],
            _ => [byte, 0],
        };
        let units = paths.iter().flat_map(|path| path.bytes().chain([0])).flat_map(unit);
        property(0x11, &[0].into_iter().chain(units).collect::<Vec<_>>())
    };
    two_files(&sandbox, &[stored(&["d#\\a%", "b#"])]);
    sandbox.edit("a.7z", "", "cd mnt; chmod 600 d*/a*; mv b* d*; echo x > $(echo d*)/new");
    assert_holds(&sandbox, &stored(&["d#/a%", "d#/b#", "d#/new"]));
}

#[test]
fn an_unknown_file_property_stays_while_the_rows_do() {
    let sandbox = Sandbox::new();
    let (unknown, comment) = (property(0x42, b"one value a row"), property(0x16, b"a comment"));
    two_files(&sandbox, &[names(&["a", "b"]), unknown.clone(), comment.clone()]);
    sandbox.edit("a.7z", "", "mv mnt/a mnt/c");
    assert_holds(&sandbox, &unknown);
    assert!(sandbox.edit("a.7z", "", "rm mnt/c").contains("property 0x42 is dropped"));
    assert_holds(&sandbox, &comment);
    assert_eq!(position(&sandbox.read("a.7z"), &unknown), None);
}

#[test]
fn an_anti_item_stays_one_until_it_is_given_contents() {
    let sandbox = Sandbox::new();
    let flags = [property(0x0e, &[0xf0]), property(0x0f, &[0xc0]), property(0x10, &[0xf0])].concat();
    let header = [&[1, 5, 4][..], &flags, &names(&["f", "g", "d", "e"]), &[0, 0]];
    sandbox.write("a.7z", archive(&[], &header.concat()));
    sandbox.edit("a.7z", "", "echo x > mnt/g; echo x > mnt/e/new");
    assert_eq!(sandbox.listed("a.7z", "", "Path"), ["e", "f", "d", "g", "e/new"]);
    assert_eq!(sandbox.listed("a.7z", "", "Anti"), ["-", "+", "+", "-", "-"]);
}

#[test]
fn an_empty_file_stays_behind_its_namesake() {
    let sandbox = Sandbox::new();
    let blocks = [Block::stored(b"0"), Block::stored(b"1")];
    let rows = [property(0x0e, &[0x20]), property(0x0f, &[0x80]), names(&["twin", "twin", "twin"])].concat();
    sandbox
        .write("a.7z", archive(b"01", &[&[1, 4][..], &streams(&blocks), &[5, 3], &rows, &[0, 0]].concat()));
    sandbox.edit("a.7z", "", ": > 'mnt/twin (1)'; mkdir mnt/d");
    assert_eq!(sandbox.listed("a.7z", "", "Path"), ["d", "twin", "twin", "twin"]);
    assert_eq!(sandbox.listed("a.7z", "", "Size"), ["0", "1", "0", "0"]);
}

#[test]
fn plain_files_of_a_partly_encrypted_archive_stay_plain_until_they_change() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 999 | tee a b > secret; echo pw > pw; 7zz a a.7z a b; 7zz a -ppw a.7z secret");
    sandbox.edit("a.7z", "passfile=pw", "echo x | tee -a b >> mnt/b");
    assert_eq!(sandbox.listed("a.7z", "", "Path"), ["a", "secret", "b"]);
    assert_eq!(sandbox.listed("a.7z", "", "Encrypted"), ["-", "+", "+"]);
    sandbox.sh("7zz e -so -pwrong a.7z a | cmp - a; 7zz e -so -ppw a.7z b | cmp - b");
}

#[test]
fn no_save_makes_an_authenticode_signature_false() {
    for (magic, directories) in [(0x10b_u32, 0x58 + 96), (0x20b, 0x58 + 112)] {
        let sandbox = Sandbox::new();
        sandbox.sh("seq 99 > f; 7zz a a.7z f");
        let put =
            |bytes: &mut [u8], at: usize, value: u32| bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
        let mut stub = [&b"MZ"[..], &[0; 1022]].concat();
        for (at, value) in [(0x3c, 0x40), (0x40, 0x4550), (0x58, magic), (directories - 4, 16)] {
            put(&mut stub, at, value);
        }
        let mut signed = [&stub[..], &sandbox.read("a.7z")].concat();
        let table = signed.len().next_multiple_of(8);
        signed.resize(table, 0);
        signed.extend(noise(1, 400));
        for (at, value) in [(0x58 + 64, 0x1234), (directories + 32, table as u32), (directories + 36, 400)] {
            put(&mut signed, at, value);
        }
        sandbox.write("setup.exe", signed);
        let log = sandbox.edit("setup.exe", "", "cmp f mnt/f; ! touch mnt/f");
        assert!(log.contains("it is a signed program"), "{log}");
    }
}
