//! 7z archives as other programs make them, and what a save keeps of them.

mod fields;
mod limits;
mod readers;

use std::fs;

use crate::support::sevenz::{Block, names, property, simple};
use crate::support::{Sandbox, errno, exit, noise, text};

fn listing(sandbox: &Sandbox) -> String {
    sandbox.sh("cd mnt; find . -type f -printf '%P=' -exec cat {} ';' -printf '\\n' | sort")
}

fn stored_as(sandbox: &Sandbox, paths: &[&str]) {
    let contents: Vec<String> = (0..paths.len()).map(|n| n.to_string()).collect();
    let blocks: Vec<Block> = contents.iter().map(|bytes| Block::stored(bytes.as_bytes())).collect();
    sandbox.write("a.7z", simple(&[], &blocks, &names(paths)));
}

#[test]
fn every_entry_is_reachable_inside_the_mount_and_keeps_its_stored_name() {
    let sandbox = Sandbox::new();
    let long = format!("{}.txt", "\u{e9}".repeat(200));
    let paths = [
        "/etc/passwd",
        "../../up",
        "a/../b/./c",
        "twin.c",
        "twin.c",
        "twin (1).c",
        "pet",
        "pet/cat",
        "",
        "win\\dows",
        &long,
    ];
    stored_as(&sandbox, &paths);
    let stored = sandbox.listed("a.7z", "", "Path");
    let mount = sandbox.mount("a.7z", "");
    let shown = listing(&sandbox);
    let expected = "a=8\nb/c=2\netc/passwd=0\npet (1)=6\npet/cat=7\ntwin (1).c=5\ntwin (2).c=4\ntwin.c=3\nup=1\nwin/dows=9\n";
    assert!(shown.starts_with(expected) && shown.ends_with(".txt=10\n"), "{shown}");
    sandbox.sh("echo -n x >> mnt/up; touch mnt/new");
    mount.unmount();
    assert_eq!(sandbox.listed("a.7z", "", "Path"), [vec!["new".into()], stored].concat());
    assert_eq!(sandbox.sh("ls"), "a.7z\nmnt\n");
}

#[test]
fn a_save_keeps_what_shows_when_names_stop_clashing() {
    let sandbox = Sandbox::new();
    stored_as(&sandbox, &["twin", "twin", "twin"]);
    sandbox.edit("a.7z", "", "rm mnt/twin");
    let _mount = sandbox.mount("a.7z", "");
    assert_eq!(listing(&sandbox), "twin (1)=1\ntwin (2)=2\n");
}

#[test]
fn implied_folders_get_an_entry_only_when_they_need_one() {
    let sandbox = Sandbox::new();
    stored_as(&sandbox, &["passed/through", "emptied/f", "chmod/f"]);
    sandbox.edit("a.7z", "", "echo x > mnt/passed/new; rm mnt/emptied/f; chmod 700 mnt/chmod");
    assert_eq!(
        sandbox.listed("a.7z", "", "Path"),
        ["emptied", "chmod", "passed/through", "chmod/f", "passed/new"]
    );
}

#[test]
fn nameless_entries_are_named_after_the_archive() {
    let sandbox = Sandbox::new();
    sandbox.write("dump.7z", simple(&[], &[Block::stored(b"0"), Block::stored(b"1")], &[]));
    sandbox.edit("dump.7z", "", "echo -n 2 > mnt/named");
    let _mount = sandbox.mount("dump.7z", "");
    assert_eq!(listing(&sandbox), "dump (1)=1\ndump=0\nnamed=2\n");
}

#[test]
fn a_backslash_is_part_of_a_name_made_on_unix() {
    let sandbox = Sandbox::new();
    stored_as(&sandbox, &["dir\\a", "dir\\b"]);
    sandbox.edit("a.7z", "", r"chmod 600 mnt/dir/a; mv mnt/dir/b 'mnt/b\c'; echo -n 2 > 'mnt/d\e'");
    let _mount = sandbox.mount("a.7z", "");
    assert_eq!(listing(&sandbox), "b\\c=1\nd\\e=2\ndir/a=0\n");
}

#[test]
fn an_unknown_coder_fails_by_name_and_survives_a_save_with_the_unknown_properties() {
    let sandbox = Sandbox::new();
    let lizard = Block { coders: &[1, 4, 0x04, 0xf7, 0x11, 0x06], packed: b"opaque packed bytes", size: 99 };
    let front = [&[2][..], &property(0x42, b"of the archive"), &[0]].concat();
    let properties = [names(&["foreign", "plain"]), property(0x16, b"a comment")].concat();
    sandbox.write("a.7z", simple(&front, &[lizard, Block::stored(b"plain")], &properties));
    let mount = sandbox.mount("a.7z", "recompress,mx=1");
    assert_eq!(
        (fs::metadata(mount.path("foreign")).unwrap().len(), errno(fs::read(mount.path("foreign")))),
        (99, libc::EIO)
    );
    sandbox.sh("mv mnt/foreign mnt/moved; echo more >> mnt/plain");
    assert!(mount.unmount().contains("foreign: packfs cannot decode Lizard (04F71106)"));
    sandbox.sh(
        "for kept in 'opaque packed bytes' 'of the archive' 'a comment'; do grep -a \"$kept\" a.7z; done",
    );
    assert_eq!(sandbox.listed("a.7z", "", "Method"), ["04F71106", "LZMA2:16"]);
}

#[test]
fn a_stub_and_trailing_data_are_kept() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    sandbox.write("stub", [&b"MZ decoy 7z\xbc\xaf\x27\x1c"[..], &noise(1, 70_000)].concat());
    sandbox.sh("cd src; 7zz a -snl ../a.7z .; cd ..; (cat stub a.7z; echo trailer) > setup.exe");
    sandbox.edit("setup.exe", "", "diff -r src mnt; for d in mnt src; do echo x >> $d/a.c; done");
    let saved = sandbox.read("setup.exe");
    assert!(saved.starts_with(&sandbox.read("stub")) && saved.ends_with(b"trailer\n"));
    sandbox.sh("7zz x -t7z -snl -oout setup.exe; diff -r out src");
}

#[test]
fn split_volumes_mount_read_only_by_any_name() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    sandbox.sh("cd src; 7zz a -snl -mx0 -v300k ../a.7z .");
    assert!(sandbox.edit("a.7z.002", "", "diff -r src mnt; ! touch mnt/new").contains("split into volumes"));
    for volume in ["a.7z.003", "a.7z.002"] {
        sandbox
            .try_sh(&format!("mv {volume} away; trap 'mv away {volume}' EXIT; packfs a.7z.001 mnt"))
            .fails(exit::UNREADABLE, volume);
    }
}

#[test]
fn untouched_entries_keep_their_rows_and_a_replaced_file_its_place() {
    let sandbox = Sandbox::new();
    ["c", "a", "d/e", "b"].iter().for_each(|name| sandbox.write(format!("src/{name}"), text(1, 3000)));
    sandbox.sh("cd src; 7zz a -mtc -mta -ms=off ../a.7z a d; 7zz a -mtc -mta -m0=PPMd ../a.7z b; 7zz a -mtc -mta -m0=BZip2 ../a.7z c");
    let rows = || sandbox.sh("7zz l -slt -ba a.7z").split("\n\n").map(String::from).collect::<Vec<_>>();
    let before = rows();
    sandbox.edit("a.7z", "", "sed -i 1d mnt/b");
    let (old, new): (Vec<_>, Vec<_>) = before.into_iter().zip(rows()).filter(|(old, new)| old != new).unzip();
    assert!(new.len() == 1 && new[0].contains("Path = b") && new[0].contains("PPMD"), "{new:?}");
    let created = |row: &str| row.lines().find(|line| line.starts_with("Created")).unwrap().to_string();
    assert_eq!(created(&old[0]), created(&new[0]));
}

#[test]
fn an_archive_that_grows_a_file_at_a_time_stays_solid() {
    let sandbox = Sandbox::new();
    for script in ["seq 10 > mnt/a", "seq 20 > mnt/b", "for n in c d e; do seq 30 > mnt/$n; done"] {
        sandbox.edit("a.7z", "create", script);
        sandbox.extracted_by_7zz("a.7z", "");
    }
    assert_eq!(sandbox.listed("a.7z", "", "Block"), ["0", "1", "2", "2", "2"]);
}

#[test]
fn filling_an_empty_file_moves_no_other_entry() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch e1 e2; seq 9 | tee a > b; 7zz a a.7z e1 e2 a b");
    sandbox.edit("a.7z", "", "echo x > mnt/e1");
    assert_eq!(sandbox.listed("a.7z", "", "Path"), ["e2", "a", "b", "e1"]);
}

#[test]
fn a_chain_of_filters_is_inherited_whole() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 3000 | tee a > b; 7zz a -m0=Delta:4 -m1=BCJ -m2=LZMA2 a.7z a b");
    sandbox.edit("a.7z", "", "echo x >> mnt/a");
    assert!(sandbox.listed("a.7z", "", "Method")[0].starts_with("Delta:4 BCJ LZMA2"));
}

#[test]
fn nothing_is_encrypted_under_a_password_that_could_not_be_checked() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 100000 > a; 7zz a -ppw -m0=PPMd a.7z a; echo wrong > pw");
    assert!(
        sandbox.edit("a.7z", "passfile=pw,memlimit=4m", "! touch mnt/new").contains("check the password")
    );
}

#[test]
fn a_new_archive_with_a_hidden_header_is_encrypted_even_while_empty() {
    let sandbox = Sandbox::new();
    sandbox.write("pw", "pw");
    sandbox.edit("a.7z", "create,mhe,passfile=pw", "true");
    sandbox.edit("a.7z", "passfile=pw", "echo secret > mnt/f");
    assert_eq!(sandbox.listed("a.7z", "-ppw", "Encrypted"), ["+"]);
}

#[test]
fn a_file_that_cannot_be_decoded_can_be_moved_aside_and_replaced() {
    let sandbox = Sandbox::new();
    let lizard = Block { coders: &[1, 4, 0x04, 0xf7, 0x11, 0x06], packed: b"opaque", size: 99 };
    sandbox.write("a.7z", simple(&[], &[lizard], &names(&["a"])));
    sandbox.edit("a.7z", "", "mv mnt/a mnt/old; echo new > mnt/a");
    assert_eq!(sandbox.listed("a.7z", "", "Size"), ["99", "4"]);
    assert_eq!(sandbox.sh("7zz e -so a.7z a"), "new\n");
}
