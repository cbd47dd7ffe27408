//! The shapes that archives come in, sound or not.

use super::raw::{Raw, archive, field, member};
use super::{contains, files, python, with_sources};
use crate::support::{Sandbox, errno, exit, noise};

#[test]
fn reads_and_edits_what_zip_streams_or_widens() {
    let sandbox = with_sources();
    for make in ["zip -r - . | cat > ../a.zip", "zip -r -fz ../a.zip .", "zip -r -fd -fz ../a.zip ."] {
        sandbox.sh(&format!("rm -f a.zip; cd src; {make}"));
        let mount = sandbox.mount("a.zip", "");
        sandbox.sh("diff -r src mnt; cd mnt; mv text longer-name; rm noise; echo more >> folder/small");
        let edited = sandbox.tree("mnt");
        mount.unmount();
        assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), edited, "{make}");
        sandbox.sh("unzip -tq a.zip");
    }
}

#[test]
fn a_member_from_a_pipe_is_a_file() {
    let sandbox = Sandbox::new();
    sandbox.sh("printf piped | zip a.zip -");
    assert_eq!(sandbox.mounted_tree("a.zip", ""), files(&[("-", "piped")]));
}

#[test]
fn data_before_and_behind_the_archive_is_skipped_and_kept() {
    let sandbox = with_sources();
    sandbox.write("stub", [&b"MZ"[..], &noise(1, 998)].concat());
    sandbox.write("padding", noise(2, 100_000));
    for (switch, adjust) in [("", "true"), ("", "zip -A a.zip"), ("-fz", "true")] {
        sandbox.sh(&format!(
            "rm -f b.zip; (cd src; zip -r {switch} ../b.zip .); cat stub b.zip > a.zip; {adjust}"
        ));
        sandbox.sh("cat padding >> a.zip");
        sandbox.edit("a.zip", "", "diff -r src mnt; rm mnt/text; echo new > mnt/new");
        let saved = sandbox.read("a.zip");
        assert!(saved.starts_with(&sandbox.read("stub")) && saved.ends_with(&sandbox.read("padding")));
        // Offsets that left the stub out still do.
        let start = if adjust == "true" { 1000 } else { 0 };
        sandbox.write("bare.zip", &saved[start..saved.len() - 100_000]);
        sandbox.sh("unzip -tq bare.zip; unzip -p bare.zip new | grep new");
    }
}

#[test]
fn reads_modes_links_and_folders() {
    let sandbox = Sandbox::new();
    let unix = |mode: u32, raw| Raw { host: 3, attributes: mode << 16, ..raw };
    let members = [
        Raw { attributes: 0x01, ..member("read-only", "x") },
        Raw { attributes: 0x11, ..member("dos-folder", "") },
        member("bare-folder/", ""),
        unix(0o640, member("no-type", "x")),
        unix(0o040_700, member("private/", "")),
        unix(0o120_777, member("link", "no-type")),
    ];
    sandbox.write("a.zip", archive(&members, b""));
    let mount = sandbox.mount("a.zip", "");
    let shown = sandbox.sh("cd mnt; stat -c %A read-only no-type private; readlink link; ls -d *-folder/");
    assert_eq!(shown, "-r--r--r--\n-rw-r-----\ndrwx------\nno-type\nbare-folder/\ndos-folder/\n");
    mount.unmount();
}

#[test]
fn reads_the_most_precise_time() {
    let sandbox = Sandbox::new();
    let extended = |seconds: i32| field(0x5455, &[&[3], &seconds.to_le_bytes()[..]].concat());
    let ticks = 116_444_736_000_000_000u64 + 30_005_000_000;
    let ntfs = field(0x000a, &[&[0, 0, 0, 0, 1, 0, 24, 0], &ticks.to_le_bytes()[..], &[0; 16]].concat());
    let members = [
        member("1", ""),
        Raw { extra: extended(-1000), ..member("2", "") },
        Raw { extra: field(0x5855, &[1, 0, 0, 0, 200, 0, 0, 0]), ..member("3", "") },
        Raw { extra: [extended(3000), ntfs].concat(), ..member("4", "") },
    ];
    sandbox.write("a.zip", archive(&members, b""));
    let shown = sandbox.sh("mkdir mnt; TZ=EET-2 packfs a.zip mnt; stat -c %.1Y mnt/*; packfs -u mnt");
    assert_eq!(shown, "981165906.0\n-1000.0\n200.0\n3000.5\n");
}

#[test]
fn unknown_and_damaged_members_fail_alone_and_survive_a_save() {
    let sandbox = Sandbox::new();
    let (unknown, damaged) = (Raw { method: 97, ..member("unknown", "sound") }, member("damaged", "intact"));
    let mut bytes = archive(&[unknown.clone(), damaged, member("good", "good")], b"");
    bytes[unknown.local().len() + 40] ^= 1;
    sandbox.write("a.zip", &bytes);
    let mount = sandbox.mount("a.zip", "");
    for name in ["unknown", "damaged"] {
        assert_eq!(errno(std::fs::read(mount.path(name))), libc::EIO);
    }
    sandbox.sh("echo more >> mnt/good");
    assert!(mount.unmount().contains("WavPack"));
    assert!(sandbox.read("a.zip").starts_with(&bytes[..unknown.local().len() + 43]));
    sandbox.edit("a.zip", "", "rm mnt/damaged");
    sandbox.edit("a.zip", "recompress,mm=BZip2", "true");
    assert!(contains(&sandbox.read("a.zip"), &unknown.local()));
}

#[test]
fn a_member_with_a_damaged_local_header_can_be_moved_or_replaced() {
    let sandbox = Sandbox::new();
    let mut bytes = archive(&[member("a", "x"), member("b", "y")], b"");
    bytes[0] ^= 1;
    sandbox.write("a.zip", &bytes);
    sandbox.edit("a.zip", "", "cat mnt/a && exit 1; mv mnt/a mnt/moved; echo >> mnt/b");
    assert!(sandbox.read("a.zip").starts_with(&bytes[..32]));
    sandbox.edit("a.zip", "", "echo new > mnt/moved");
    assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), files(&[("moved", "new\n"), ("b", "y\n")]));
}

#[test]
fn overlapping_members_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("a.zip", archive(&[member("a", "x"), Raw { offset: Some(0), ..member("b", "x") }], b""));
    sandbox.packfs(&["a.zip"]).fails(exit::UNREADABLE, "overlap");
}

#[test]
fn a_member_that_is_not_there_makes_the_archive_read_only() {
    let sandbox = Sandbox::new();
    sandbox.write("a.zip", archive(&[member("a", "x"), Raw { offset: Some(9999), ..member("b", "x") }], b""));
    let mount = sandbox.mount("a.zip", "");
    assert_eq!(sandbox.read("mnt/a"), b"x");
    assert_eq!(errno(std::fs::read(mount.path("b"))), libc::EIO);
    assert_eq!(errno(std::fs::write(mount.path("c"), "")), libc::EROFS);
    mount.unmount();
}

#[test]
fn split_archives_open_by_any_volume_and_name_a_missing_one() {
    let sandbox = with_sources();
    sandbox.sh(
        "cd src; zip -0 -r -s 100k ../a.zip .; 7zz a -mx0 -v100k ../b.zip .; 7zz a -mx0 -v100k ../c.7z .",
    );
    for volume in ["a.zip", "a.z02", "b.zip.001", "b.zip.003", "c.7z.002"] {
        let mount = sandbox.mount(volume, "");
        assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{volume}");
        assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
        mount.unmount();
    }
    for (named, missing) in
        [("a.zip", "a.z01"), ("a.z02", "a.zip"), ("b.zip.001", "b.zip.004"), ("c.7z.001", "c.7z.002")]
    {
        sandbox.sh(&format!("rm {missing}"));
        sandbox.packfs(&[named, "mnt"]).fails(exit::UNREADABLE, missing);
    }
}

#[test]
fn a_name_that_only_looks_like_a_volume_is_a_whole_archive() {
    let sandbox = Sandbox::new();
    sandbox.write("a.z01", "left over");
    for name in ["backup.2024", "a.zip"] {
        sandbox.write(name, archive(&[member("a", "x")], b""));
        sandbox.edit(name, "", "echo > mnt/new");
    }
}

#[test]
fn zip64_comes_with_the_65535th_entry() {
    let sandbox = Sandbox::new();
    let members: Vec<_> =
        (0..65_534).map(|number| member(format!("{}/{number}", number / 1000), "")).collect();
    sandbox.write("a.zip", archive(&members, b""));
    sandbox.edit("a.zip", "", "touch mnt/a mnt/b mnt/c");
    assert_eq!(python(&sandbox, "print(len(ZipFile('a.zip').namelist()))"), "65537");
    assert!(sandbox.sh("unzip -Zh a.zip").contains("number of entries: 65537"));
}
