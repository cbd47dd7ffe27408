//! cpio archives, made by GNU cpio and bsdtar, and by hand where neither writes the case.

use std::path::Path;

use crate::support::{Node, Sandbox, errno, exit, noise, skip};

const DIALECTS: [&str; 4] = ["bin", "odc", "newc", "crc"];

/// Commands that archive the current folder to standard output.
const WRITERS: [&str; 9] = [
    "find . | sort | cpio -oH bin",
    "find . | sort | cpio -oH odc",
    "find . | sort | cpio -oH newc",
    "find . | sort | cpio -oH crc",
    "find . | sort | cpio -oH hpbin",
    "find . | sort | cpio -oH hpodc",
    "bsdtar --format bin -cf - .",
    "bsdtar --format odc -cf - .",
    "bsdtar --format newc -cf - .",
];

const FILE: u32 = 0o100_644;

/// One newc entry.
fn newc(name: &str, ino: u32, nlink: u32, data: &str) -> Vec<u8> {
    let fields = [ino, FILE, 0, 0, nlink, 0, data.len() as u32, 0, 0, 0, 0, name.len() as u32 + 1, 0];
    let mut bytes =
        format!("070701{}{name}\0", fields.map(|field| format!("{field:08x}")).concat()).into_bytes();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes.extend(data.bytes());
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// One old binary entry with the most significant byte first, and the time 0x12345678.
fn big_endian(name: &str, ino: u16, nlink: u16, data: &str) -> Vec<u8> {
    let (namesize, filesize) = (name.len() as u16 + 1, data.len() as u16);
    let words = [0o70707, 1, ino, FILE as u16, 0, 0, nlink, 0, 0x1234, 0x5678, namesize, 0, filesize];
    let mut bytes = words.map(u16::to_be_bytes).concat();
    for part in [&format!("{name}\0"), data] {
        bytes.extend(part.bytes());
        bytes.resize(bytes.len().next_multiple_of(2), 0);
    }
    bytes
}

/// One entry with the header of odc, or with either of afio's.
fn afio(magic: u32, name: &str, ino: u64, nlink: u32, data: &str) -> String {
    let (namesize, size) = (name.len() + 1, data.len());
    let fields = match magic {
        0o70727 => format!(
            "{:08X}{ino:016X}m{FILE:06o}{:016X}{nlink:08X}{:024X}n{namesize:04X}{:08X}s{size:016X}:",
            0, 0, 0, 0
        ),
        _ => {
            let width = if magic == 0o70717 { 11 } else { 6 };
            format!("000000{ino:0width$o}{FILE:06o}{:012o}{nlink:06o}{:017o}{namesize:06o}{size:011o}", 0, 0)
        }
    };
    format!("{magic:06o}{fields}{name}\0{data}")
}

/// Each file of a mount as `name:links:content`, and the log.
fn shown(sandbox: &Sandbox, archive: &str) -> (String, String) {
    let mount = sandbox.mount(archive, "");
    let files = sandbox.sh("cd mnt; for f in $(ls); do echo $f:$(stat -c %h $f):$(cat $f); done");
    (files.trim_end().replace('\n', " "), mount.unmount())
}

/// Asserts that an archive shows `files`, and that the log has `saying`.
#[track_caller]
fn assert_shows(sandbox: &Sandbox, archive: &str, files: &str, saying: &str) {
    let (shown, log) = shown(sandbox, archive);
    assert!(shown == files && log.contains(saying), "{archive} shows {shown}\n{log}");
}

#[test]
fn every_dialect_shows_the_files_that_went_in() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    sandbox.sh("cd src; ln a.c second; ln a.c x/third; ln empty x/empty; ln big.txt ../outside
        touch lone; ln lone ../lone; chmod 4755 tool");
    let links = "stat -c %h a.c empty big.txt lone; find . -samefile a.c | sort";
    for writer in WRITERS {
        sandbox.sh(&format!("cd src; {writer} > ../a.cpio"));
        let mount = sandbox.mount("a.cpio", "");
        assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{writer}");
        assert_eq!(sandbox.attributes("mnt"), sandbox.attributes("src"), "{writer}");
        assert_eq!(
            sandbox.sh(&format!("cd mnt; {links}")),
            "3\n2\n1\n1\n./a.c\n./second\n./x/third\n",
            "{writer}"
        );
        assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
        let log = mount.unmount();
        assert!(log.contains("packfs does not write its format") && !log.contains("not shown"), "{log}");
    }
}

#[test]
fn special_files_keep_their_types_numbers_and_owners() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can make devices");
    }
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; cd src; mknod char c 5 1; mknod block b 8 17; mkfifo fifo; ln fifo pipe
        chown 1234:4321 char");
    let describe = |folder| sandbox.sh(&format!("cd {folder}; stat -c '%n %F %t %T %u %g %a %h' *"));
    // bsdtar puts no FIFO in a binary archive.
    for writer in WRITERS.iter().filter(|writer| !writer.contains("--format bin")) {
        sandbox.sh(&format!("cd src; {writer} > ../a.cpio"));
        let mount = sandbox.mount("a.cpio", "owners");
        assert_eq!(describe("mnt"), describe("src"), "{writer}");
        mount.unmount();
    }
}

#[test]
fn every_compressor_can_hold_one() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    for (dialect, tool) in DIALECTS.into_iter().zip(["xz", "gzip", "bzip2", "zstd"]) {
        sandbox.sh(&format!("cd src; ln a.c {tool}; find . | cpio -oH {dialect} | {tool} > ../{tool}"));
        // The second mount may start from the index.
        for _ in 0..2 {
            assert_eq!(sandbox.mounted_tree(tool, ""), sandbox.tree("src"), "{tool}");
        }
    }
}

#[test]
fn big_endian_files_that_only_share_an_inode_number_stay_apart() {
    let sandbox = Sandbox::new();
    let entries = [("a", "one"), ("bb", "two"), ("c", "one"), ("d", "two"), ("TRAILER!!!", "")];
    sandbox.write("a.cpio", entries.map(|(name, data)| big_endian(name, 7, 2, data)).concat());
    assert_shows(&sandbox, "a.cpio", "a:2:one bb:2:two c:2:one d:2:two", "does not write");
    sandbox.edit("a.cpio", "", "test $(stat -c %Y mnt/a) = $((0x12345678))");
}

#[test]
fn newc_links_find_their_data_and_a_later_name_wins() {
    let sandbox = Sandbox::new();
    for (entries, files) in [
        (&[("a", 1, 2, "x"), ("b", 1, 2, "")][..], "a:2:x b:2:x"),
        (&[("a", 1, 9, ""), ("b", 2, 1, "y"), ("c", 1, 9, "x")], "a:2:x b:1:y c:2:x"),
        (&[("a", 1, 2, ""), ("a", 2, 1, "new"), ("b", 1, 2, "x")], "a:1:new b:1:x"),
        (&[("a", 1, 2, "x"), ("a", 2, 1, "new"), ("b", 1, 2, "x")], "a:1:new b:1:x"),
        (&[("a", 1, 2, ""), ("b", 1, 2, "x"), ("a", 1, 2, ""), ("b", 1, 2, "y")], "a:2:y b:2:y"),
        (&[("a", 1, 2, "x"), ("a", 1, 2, "y")], "a:1:y"),
        (&[("a", 1, 2, "x"), ("TRAILER!!!", 0, 1, ""), ("b", 1, 2, "y")], "a:1:x b:1:y"),
    ] {
        let entries = entries.iter().chain([&("TRAILER!!!", 0, 1, "")]);
        let bytes = entries.flat_map(|(name, ino, nlink, data)| newc(name, *ino, *nlink, data));
        sandbox.write("a.cpio", bytes.collect::<Vec<_>>());
        assert_shows(&sandbox, "a.cpio", files, "does not write");
    }
}

#[test]
fn afio_has_wider_headers_and_stores_the_data_of_links_once() {
    let sandbox = Sandbox::new();
    let entries = [
        afio(0o70727, "a", 1 << 40, 2, "x"),
        afio(0o70727, "b", 1 << 40, 2, ""),
        afio(0o70707, "c", 1, 2, "y"),
        afio(0o70717, "d", 1 << 20 | 1, 2, ""),
        afio(0o70707, "e", 1, 2, ""),
        afio(0o70707, "TRAILER!!!", 0, 1, ""),
    ];
    sandbox.write("a.afio", entries.concat());
    assert_shows(&sandbox, "a.afio", "a:2:x b:2:x c:2:y d:1: e:2:y", "does not write");
}

#[test]
fn a_file_with_a_wrong_sum_is_named_and_fails_to_read() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "echo 1 > a; echo precious > b; ln b c; echo 2 > d; head -c 5m /dev/zero > e
        ls | cpio -oH crc | sed s/precious/pernicio/ > .a; gzip -k .a; (echo a | cpio -o; cat .a.gz) > .both",
    );
    for archive in [".a", ".a.gz", ".a.gz", ".both", ".both"] {
        let mount = sandbox.mount(archive, "");
        sandbox.sh("cmp a mnt/a; cmp d mnt/d");
        for name in ["b", "c"] {
            assert_eq!(errno(std::fs::read(mount.path(name))), libc::EIO, "{archive}");
        }
        assert!(mount.unmount().contains(" fails its checksum, and cannot be read"));
    }
}

#[test]
fn an_initramfs_shows_all_its_parts_in_any_mix_of_compressors() {
    let sandbox = Sandbox::new();
    let tools =
        ["cat", "gzip", "xz", "bzip2", "zstd", "cat", "lz4 -l", "gzip", "xz -F lzma", "lzip", "lz4", "xz"];
    for number in 0..tools.len() {
        sandbox.write(format!("src/{number}"), noise(number as u64, 70_000 + number));
    }
    for (first, padding) in [(0, 0), (1, 3), (2, 512), (6, 0)] {
        sandbox.sh(": > initrd");
        for (number, tool) in tools.iter().enumerate().cycle().skip(first).take(tools.len()) {
            sandbox.sh(&format!(
                "echo {number} > src/last; printf '{number}\\nlast\\n' | cpio -D src -oH newc | {tool} >> initrd
                head -c {padding} /dev/zero >> initrd"
            ));
        }
        let log = sandbox.edit("initrd", "", "diff -r src mnt");
        assert!(log.contains("does not write its format") && !log.contains("not shown"), "{log}");
    }
}

#[test]
fn the_compressed_part_of_an_initramfs_gets_the_index_and_its_damage_spares_the_rest() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; echo 1 > src/a; seq 800000 > src/b; echo a | cpio -D src -oH newc > early
        (cat early; echo b | cpio -D src -oH newc | zstd -1) > initrd");
    sandbox.edit("initrd", "", "diff -r src mnt");
    let mount = sandbox.mount("initrd", "");
    assert_eq!(mount.cache()["decoded_bytes"], 0);
    sandbox.sh("diff -r src mnt");
    mount.unmount();
    sandbox.sh("head -c -50000 initrd > cut");
    assert_shows(&sandbox, "cut", "a:1:1", "ends too early");
    sandbox.sh("printf XXXX | dd of=initrd bs=1 seek=$(($(stat -c %s initrd) - 4)) conv=notrunc");
    sandbox.edit("initrd", "", "cmp src/a mnt/a; ! cat mnt/b");
}

#[test]
fn one_behind_a_stub_shows_but_not_one_that_has_lost_its_start() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > a; echo 2 > b; printf '#!/bin/sh\\nexit\\n' > script");
    for (stub, dialect) in [("script", "odc"), ("script", "bin"), ("/bin/true", "newc")] {
        sandbox.sh(&format!("(cat {stub}; echo a | cpio -oH {dialect}; echo b | cpio -o | gzip) > a.run"));
        assert_shows(&sandbox, "a.run", "a:1:1 b:1:2", "does not write");
    }
    sandbox.sh("ls a b | cpio -oH newc | tail -c +2 > headless");
    sandbox.packfs(&["headless", "mnt"]).fails(exit::UNREADABLE, "a cpio archive");
}

#[test]
fn joined_archives_all_show_and_anything_else_is_announced() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old > a; echo 2 > b; echo 3 > c; echo a | cpio -oH newc > first; echo new > a
        (cat first; head -c 70001 /dev/zero; echo b | cpio -oH odc; ls a c | cpio -oH bin) > joined
        gzip -k joined; (cat first; echo b | cpio -oH newc | zstd) > early; gzip -k early
        (cat first; echo text) > noted; (cat first; echo text | xz) > foreign; (gzip < first; echo text) > behind
        (head -c 116 first; echo b | cpio -oH newc | gzip) > endless
        cp first padded; truncate -s 65M padded");
    for archive in ["joined", "joined.gz"] {
        let (files, log) = shown(&sandbox, archive);
        assert!(files == "a:1:new b:1:2 c:1:3" && !log.contains("not shown"), "{files}\n{log}");
    }
    for archive in ["early.gz", "early.gz"] {
        assert_shows(
            &sandbox,
            archive,
            "a:1:old",
            "zstd data follows the cpio at byte 512, and is not shown",
        );
    }
    sandbox.sh("(cat first; head -c 1024 /dev/zero; echo text) > later");
    assert_shows(&sandbox, "later", "a:1:old", "at byte 1536,");
    assert_shows(&sandbox, "noted", "a:1:old", "other data follows the cpio at byte 512, and is not shown");
    assert_shows(&sandbox, "foreign", "a:1:old", "xz data follows the cpio at byte 512, and is not shown");
    assert_shows(&sandbox, "behind", "a:1:old", "other data follows the cpio at byte");
    assert_shows(&sandbox, "endless", "a:1:old b:1:2", "does not write");
    assert_shows(&sandbox, "padded", "a:1:old", "what is behind them is not shown");
    let ran = sandbox.try_sh("packfs noted mnt -o ro; packfs -u mnt").succeeds();
    assert!(ran.stderr.contains("is not shown"), "{ran:?}");
}

#[test]
fn a_cut_archive_shows_what_is_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("b", noise(1, 600_000));
    sandbox.sh("echo 1 > a; ln b c");
    for dialect in DIALECTS {
        sandbox.sh(&format!("ls a b c | cpio -oH {dialect} > whole; gzip -kf whole"));
        sandbox.sh("head -c 400000 whole > cut; head -c 400000 whole.gz > cut.gz");
        assert_shows(&sandbox, "cut", "a:1:1", "it is cut short");
        assert_shows(&sandbox, "cut.gz", "a:1:1", "it is cut short");
    }
    let (first, second) = (newc("a", 1, 1, "1"), newc("b", 2, 1, "22"));
    for len in [0, 3, 50, 111, 113] {
        sandbox.write("cut", [&first, &second[..len]].concat());
        assert_shows(&sandbox, "cut", "a:1:1", "it is cut short");
    }
    sandbox.write("cut", &first[..112]);
    sandbox.packfs(&["cut", "mnt"]).fails(exit::UNREADABLE, "the cpio is cut short");
}

#[test]
fn a_damaged_header_ends_the_listing() {
    let sandbox = Sandbox::new();
    let invalid = "the cpio header at byte 116 is invalid";
    for (offset, bytes, saying) in [
        (0, "1", invalid),
        (14, "+", invalid),
        (54, "ffffffff", "it is cut short"),
        (94, "ffffffff", "its path takes 4,294,967,294 bytes, over the limit"),
        (94, "00000000", invalid),
        (111, "b", invalid),
    ] {
        let mut second = newc("b", 2, 1, "2");
        second[offset..][..bytes.len()].copy_from_slice(bytes.as_bytes());
        sandbox.write("a.cpio", [newc("a", 1, 1, "1"), second, newc("TRAILER!!!", 0, 1, "")].concat());
        assert_shows(&sandbox, "a.cpio", "a:1:1", saying);
    }
}

#[test]
fn legacy_names_and_link_targets_are_decoded() {
    let sandbox = Sandbox::new();
    sandbox.sh(r"mkdir src; cd src; echo 1 > $'\xa4\xa0'; ln -s $'\xa4\xa0' link; ls | cpio -oH odc > ../a");
    let tree = sandbox.mounted_tree("a", "charset=cp866");
    assert_eq!(tree[Path::new("да")], Node::File(b"1\n".into()));
    assert_eq!(tree[Path::new("link")], Node::Symlink("да".into()));
}

#[test]
fn an_empty_one_mounts_but_none_is_created_or_guessed() {
    let sandbox = Sandbox::new();
    sandbox.sh("cpio -oH newc < /dev/null > empty; printf '070701%0200d' 1 | gzip > digits.gz");
    assert!(sandbox.mounted_tree("empty", "").is_empty());
    sandbox.edit("digits.gz", "", "zcat digits.gz | cmp - mnt/digits");
    sandbox.packfs(&["new.cpio", "mnt", "-o", "create"]).fails(exit::USAGE, "does not write it");
}

#[test]
fn a_compressed_file_can_be_saved_with_a_cpio_as_its_content() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > a; gzip -k a; echo a | cpio -oH newc > new");
    sandbox.edit("a.gz", "", "cp new mnt/a");
    sandbox.sh("zcat a.gz | cmp - new");
}

#[test]
fn headers_may_straddle_the_chunks_of_a_scan() {
    let sandbox = Sandbox::new();
    // Entries of an odd size, so that some header starts at every distance from a chunk's end.
    sandbox.sh(
        "mkdir src; cd src; seq 100000 109999 | split -l1 -a4 -d; ls | cpio -oH odc > ../a; gzip -k ../a",
    );
    for archive in ["a", "a.gz"] {
        sandbox.edit(archive, "", "diff -r src mnt");
    }
}

#[test]
fn parts_are_joined_even_if_each_starts_with_a_header() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("echo 1 > a; echo 2 > b; for f in a b; do echo $f | cpio -oH newc; done | split -b512 - c.cpio.");
    assert_shows(&sandbox, "c.cpio.aa", "a:1:1 b:1:2", "split into volumes");
}
