//! RAR archives, written by `rars` and built by hand. `unar` vouches for those that it can read.

mod damage;
mod encryption;
mod raw;
mod volumes;

use std::fs;
use std::os::unix::fs::FileExt;

use rars::ArchiveVersion::{self, Rar15, Rar20, Rar29, Rar50, Rar70};
use rars::Builder;

use crate::support::{Mount, Node, Sandbox, Tree, errno, exit, noise, text};
use raw::File;

type Files = Vec<(&'static str, Vec<u8>)>;

/// Files of which one does not compress, so that a solid archive may store it between the others.
fn sample() -> Files {
    let (first, last) = (text(1, 30_000), text(1, 33_000));
    vec![("a.txt", first), ("empty", Vec::new()), ("noise", noise(2, 3001)), ("z.txt", last)]
}

fn tree_of(files: &Files) -> Tree {
    files.iter().map(|(name, bytes)| (name.into(), Node::File(bytes.clone()))).collect()
}

fn builder(version: ArchiveVersion, files: &Files) -> Builder {
    let mut builder = Builder::new(version).compression_level(Some(1));
    for (name, bytes) in files {
        builder.add_bytes(name.as_bytes().into(), bytes.clone(), None, None).unwrap();
    }
    builder
}

fn stored(builder: Builder) -> Builder {
    builder.compression_level(None).store(true)
}

/// Writes `a.rar`.
fn write(sandbox: &Sandbox, builder: Builder) {
    sandbox.write("a.rar", builder.to_bytes().unwrap());
}

fn decoded_bytes(mount: &Mount<'_>) -> u64 {
    mount.cache()["decoded_bytes"].as_u64().unwrap()
}

#[test]
fn every_version_reads_stored_plain_and_solid() {
    let (sandbox, files) = (Sandbox::new(), sample());
    for version in [Rar15, Rar20, Rar29, Rar50, Rar70] {
        let plain = || builder(version, &files);
        for builder in [stored(plain()), plain(), plain().solid(true)] {
            write(&sandbox, builder);
            assert_eq!(sandbox.mounted_tree("a.rar", ""), tree_of(&files), "{version:?}");
        }
    }
    let mount = sandbox.mount("a.rar", "");
    assert_eq!(errno(fs::write(mount.path("new"), "")), libc::EROFS);
    assert_eq!(mount.unmount().matches("mounting read-only, as packfs does not write").count(), 1);
}

#[test]
fn mounting_decodes_nothing_and_a_member_decodes_alone() {
    let (sandbox, files) = (Sandbox::new(), sample());
    write(&sandbox, builder(Rar50, &files));
    let mount = sandbox.mount("a.rar", "");
    assert_eq!(decoded_bytes(&mount), 0);
    assert!(sandbox.read("mnt/z.txt") == files[3].1);
    assert_eq!(decoded_bytes(&mount), 33_000);
}

#[test]
fn the_end_of_a_stored_member_is_read_in_place_even_if_it_is_encrypted() {
    let (sandbox, files) = (Sandbox::new(), vec![("large", noise(1, 3_000_005))]);
    sandbox.write("password", "pw");
    for (version, password) in [(Rar29, None), (Rar29, Some("pw")), (Rar50, None), (Rar50, Some("pw"))] {
        write(&sandbox, stored(builder(version, &files)).password(password.map(Vec::from)));
        let mount = sandbox.mount("a.rar", password.map_or("", |_| "passfile=password"));
        let mut end = [0; 4096];
        fs::File::open(mount.path("large")).unwrap().read_exact_at(&mut end, 3_000_005 - 4096).unwrap();
        assert!(files[0].1.ends_with(&end) && decoded_bytes(&mount) <= 512 << 10, "{version:?}");
        assert!(sandbox.read("mnt/large") == files[0].1);
        mount.unmount();
    }
}

#[test]
fn a_solid_run_is_decoded_once_in_any_order() {
    let sandbox = Sandbox::new();
    // The second is too large to be decoded in one piece.
    let files =
        vec![("a", text(1, 9000).repeat(90)), ("b", text(2, 9000).repeat(520)), ("c", text(1, 20_000))];
    for version in [Rar29, Rar50] {
        write(&sandbox, builder(version, &files).solid(true));
        let mount = sandbox.mount("a.rar", "cache=2m");
        for (name, bytes) in files.iter().rev() {
            assert!(fs::read(mount.path(name)).unwrap() == *bytes, "{name}");
        }
        assert_eq!(decoded_bytes(&mount), 610 * 9000 + 20_000);
        mount.unmount();
    }
}

#[test]
fn links_copies_versions_times_and_owners_show() {
    let sandbox = Sandbox::new();
    let time = [&[3, 0x13][..], &1_000_000_000_u32.to_le_bytes(), &123_456_789_u32.to_le_bytes()].concat();
    let files = [
        File::stored("d/file", b"old", &[&[4, 0, 1]]),
        File::stored("d/file", b"new", &[&time, b"\x06\x0d\x02me\x07\x08", b"\x63unknown"]),
        File::link("hard", 4, "d/file"),
        File::link("copy", 5, "d/file"),
        File::link("unix", 1, "a\\b"),
        File::link("windows", 2, "d\\file"),
    ];
    sandbox.write("a.rar", raw::archive(&files));
    assert_eq!(sandbox.sh("unar -q -o - -i a.rar 1"), "new");
    let _mount = sandbox.mount("a.rar", "owners");
    assert_eq!(
        sandbox.sh("cd mnt; stat -c '%h %a %u:%g %.9Y' hard; stat -c %h copy; readlink unix windows
            cat 'd/file;1' d/file copy"),
        "2 640 7:8 1000000000.123456789\n1\na\\b\nd/file\noldnewnew"
    );
}

#[test]
fn legacy_names_are_decoded_before_their_backslashes() {
    let sandbox = Sandbox::new();
    let mut builder = stored(Builder::new(Rar29));
    builder.add_bytes(b"\x95\x5c/\x95\x5c.txt".into(), b"x".into(), None, None).unwrap();
    write(&sandbox, builder);
    sandbox.edit("a.rar", "charset=shift_jis", "test $(cat mnt/表/表.txt) = x");
}

#[test]
fn the_outermost_archive_behind_a_stub_is_the_one_that_shows() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > one; zip -q inner.zip one");
    let files = vec![("inner.zip", sandbox.read("inner.zip"))];
    for version in [Rar29, Rar50] {
        write(&sandbox, stored(builder(version, &files)));
        sandbox.sh(
            "cat /bin/true a.rar > rar.exe; rm -f b.zip; zip -q0 b.zip a.rar; cat /bin/true b.zip > zip.exe",
        );
        assert_eq!(sandbox.mounted_tree("rar.exe", ""), tree_of(&files));
        assert_eq!(sandbox.mounted_tree("zip.exe", ""), tree_of(&vec![("a.rar", sandbox.read("a.rar"))]));
    }
}

#[test]
fn claims_are_limited_before_anything_is_allocated() {
    let sandbox = Sandbox::new();
    let claiming = |name, size, compression| File { size, compression, ..File::stored(name, &[1; 99], &[]) };
    let (normal, dictionary_of_4_gib) = (3 << 7, 15 << 10);
    let files = [claiming("huge", 1 << 50, normal | dictionary_of_4_gib), claiming("future", 9, normal | 9)];
    sandbox.write("a.rar", raw::archive(&files));
    let log = sandbox.edit("a.rar", "", "head -c1 mnt/huge mnt/future || true");
    assert!(log.contains("raise it with memlimit=") && log.contains("version 9 of RAR's method"), "{log}");

    sandbox.write("a.rar", raw::archive(&[claiming("a", u64::MAX, 0)]));
    sandbox.packfs(&["a.rar", "mnt"]).fails(exit::UNREADABLE, "impossible size");
}
