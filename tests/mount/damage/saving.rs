//! A save that succeeds has put nothing behind damage, whenever that came.

use super::disk::Disk;
use super::flip;
use crate::support::{Mount, Sandbox, exit, noise, text};

const CHUNKED_7Z: &str = "7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=256k";

/// Writes the files `src/f0` to `src/f5`, of `len` bytes each.
fn six_files(sandbox: &Sandbox, len: usize) {
    (0..6).for_each(|n| sandbox.write(format!("src/f{n}"), text(n, len)));
    sandbox.sh("echo pw > password");
}

/// Saves, and returns how many bytes that has decoded.
fn decoded_by_save(mount: &Mount<'_>) -> u64 {
    let decoded = || mount.cache()["decoded_bytes"].as_u64().unwrap();
    let before = decoded();
    mount.save();
    decoded() - before
}

#[test]
fn an_edit_of_a_7z_is_not_saved_behind_damage_that_nobody_has_met() {
    for (switches, options) in [("", ""), ("-ppw", "passfile=password")] {
        for edit in ["seq 999 > $d/f5", "echo x >> $d/f5", "truncate -s 9 $d/f5"] {
            let sandbox = Sandbox::new();
            six_files(&sandbox, 600_000);
            sandbox.sh(&format!("cd src; {CHUNKED_7Z} {switches} ../a.7z ."));
            flip(&sandbox, "a.7z", sandbox.read("a.7z").len() * 5 / 12);
            let damaged = sandbox.read("a.7z");

            let mount = sandbox.mount("a.7z", options);
            sandbox.sh(&format!("for d in mnt src; do {edit}; done"));
            let said =
                sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, "what cannot be read: f2").stderr;
            assert!(sandbox.read("a.7z") == damaged);
            let unreadable = said.rsplit(": ").next().unwrap().replace(',', "");
            sandbox.sh(&format!("for name in {unreadable} do rm mnt/$name src/$name; done"));
            mount.unmount();
            assert_eq!(sandbox.extracted_by_7zz("a.7z", "-ppw"), sandbox.tree("src"), "{switches} {edit}");
        }
    }
}

#[test]
fn damage_in_the_copied_rest_of_a_patched_file_fails_the_save() {
    let makers =
        [("a.7z", format!("{CHUNKED_7Z} a.7z a")), ("a.xz", "xz -0 -T1 --block-size=300k < a > a.xz".into())];
    for (archive, make) in makers {
        let sandbox = Sandbox::new();
        // Noise is stored, so only a checksum shows a wrong byte in it.
        sandbox.write("a", noise(1, 2_000_000));
        sandbox.sh(&make);
        flip(&sandbox, archive, 1_500_000);
        let _mount = sandbox.mount(archive, "");
        sandbox.sh("printf patch | dd of=mnt/a bs=1 seek=10 conv=notrunc");
        sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, "what cannot be read: a\n");
    }
}

#[test]
fn a_small_edit_far_into_a_7z_gets_a_block_of_its_own_and_decodes_nothing_before_it() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 100_000).repeat(200));
    sandbox.write("src/b", text(2, 600_000));
    sandbox.write("src/c", text(3, 1000));
    sandbox.sh("cd src; 7zz a -mx1 -mmt=4 -m0=LZMA2:d=256k:c=1m ../a.7z .");
    flip(&sandbox, "a.7z", 100_000);

    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("for d in mnt src; do echo x >> $d/c; done");
    assert!(mount.status()["plan"].to_string().contains("unproved chunks lie in front"));
    assert!(decoded_by_save(&mount) < 2_000_000);
    mount.unmount();
    assert_eq!(sandbox.listed("a.7z", "", "Block"), ["0", "0", "1"]);
    sandbox.sh("7zz x -so a.7z c | cmp - src/c; ! 7zz t a.7z a");
}

#[test]
fn rot_after_the_index_was_made_fails_the_save_and_names_the_file() {
    let sandbox = Sandbox::new();
    let Some(disk) = Disk::new(&sandbox) else { return };
    six_files(&sandbox, 1_200_000);
    let kinds = [
        ("a.7z", "mx=1,mmt=2,m0=LZMA2:d=64k:c=256k"),
        ("a.tar.xz", "mx=1,ms=256k"),
        ("b.tar.xz", "mx=1,mmt=2,m0=LZMA2:d=64k:c=256k,ms=1g"),
        ("a.tar.gz", "mx=1"),
        ("a.tar.zst", "mx=1"),
    ];
    for (name, options) in kinds {
        let archive = format!("disk/{name}");
        sandbox.edit(&archive, &format!("create,{options}"), "cp src/f? mnt");
        sandbox.mounted_tree(&archive, "");
        disk.rot_at_percent(&archive, 25);
        let damaged = sandbox.read(&archive);

        let mount = sandbox.mount(&archive, "");
        sandbox.sh("seq 999 > mnt/f5");
        sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, "what cannot be read: f1");
        assert!(sandbox.read(&archive) == damaged, "{name}");
        sandbox
            .sh("packfs --save mnt --to rest.tar -o skip_damaged; tar -xOf rest.tar f5 | cmp - <(seq 999)");
        sandbox.sh("rm rest.tar; packfs -u --discard mnt");
        drop(mount);
    }
}

#[test]
fn rot_between_two_saves_is_mended_from_the_cache_or_fails_the_second() {
    let sandbox = Sandbox::new();
    let Some(disk) = Disk::new(&sandbox) else { return };
    six_files(&sandbox, 600_000);
    let makers = [
        ("disk/a.7z", format!("{CHUNKED_7Z} ../disk/a.7z ."), "7zz x -oout"),
        ("disk/b.7z", format!("{CHUNKED_7Z} -ppw ../disk/b.7z ."), "7zz x -ppw -oout"),
        (
            "disk/a.tar.xz",
            "tar -c f? | xz -0 -T1 --block-size=256k > ../disk/a.tar.xz".into(),
            "tar -C out -xf",
        ),
    ];
    for (archive, make, extract) in makers {
        sandbox.sh(&format!("cd src; {make}"));
        let mount = sandbox.mount(archive, if make.contains("-ppw") { "passfile=password" } else { "" });
        let edit_and_save = || {
            sandbox.sh("for d in mnt src; do echo x >> $d/f5; done");
            sandbox.packfs(&["--save", "mnt"])
        };
        edit_and_save().succeeds();
        sandbox.sh(
            "for n in 0 1 2 3 4 5; do dd if=mnt/f$n iflag=nocache count=0; cat mnt/f$n; done > /dev/null",
        );
        disk.rot_at_percent(archive, 25);
        edit_and_save().succeeds();
        sandbox.sh(&format!("rm -rf out; mkdir out; {extract} {archive}; diff -r out src"));
        mount.unmount();

        // With so small a cache, the right bytes are gone.
        let _mount = sandbox.mount(archive, "passfile=password,cache=256k,spill=0");
        edit_and_save().succeeds();
        disk.rot_at_percent(archive, 25);
        edit_and_save().fails(exit::UNSAVED, "what cannot be read: f1");
    }
}

#[test]
fn damage_to_the_check_the_padding_or_the_header_of_an_xz_block_is_not_copied() {
    let sandbox = Sandbox::new();
    let Some(disk) = Disk::new(&sandbox) else { return };
    six_files(&sandbox, 800_000);
    sandbox.sh("tar -C src -c f0 f1 f2 f3 f4 f5 | xz -0 -T1 --block-size=300k > sound.tar.xz");
    // Of each block: where it starts, its length with and without the padding, and the length of its header.
    let listed =
        sandbox.sh("xz --robot -lvv sound.tar.xz | awk '$1 == \"block\" { print $5, $7, $12, $14 }'");
    let numbers = |line: &str| line.split(' ').map(|number| number.parse().unwrap()).collect();
    let blocks: Vec<Vec<u64>> = listed.lines().map(numbers).collect();
    let padded = blocks[1..].iter().find(|block| !block[3].is_multiple_of(4)).unwrap();
    let end = padded[0] + padded[1];

    sandbox.sh("cp sound.tar.xz disk/a.tar.xz");
    sandbox.mounted_tree("disk/a.tar.xz", "");
    disk.rot("disk/a.tar.xz", end - 1);
    sandbox.edit("disk/a.tar.xz", "", "for d in mnt src; do echo x >> $d/f5; done");
    sandbox.sh("mkdir out; tar -C out -xf disk/a.tar.xz; diff -r out src");

    // The second block lies wholly in the data of the first file, so no tar header is lost with it.
    for offset in [end - 9, blocks[1][0] + 1] {
        sandbox.sh("cp sound.tar.xz b.tar.xz");
        flip(&sandbox, "b.tar.xz", offset as usize);
        let log = sandbox.edit("b.tar.xz", "", "if xz -t b.tar.xz || touch mnt/new; then false; fi");
        assert!(log.contains("mounting read-only") && log.contains("cannot be read"), "{log}");
    }
}

#[test]
fn what_was_proved_or_written_is_not_decoded_again_in_this_mount_or_the_next() {
    let makers = [
        ("a.7z", "7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=256k a.7z a"),
        ("a.xz", "xz -0 -T1 --block-size=256k < a > a.xz"),
    ];
    for (archive, make) in makers {
        let sandbox = Sandbox::new();
        sandbox.write("a", text(1, 7_000_000));
        sandbox.sh(make);
        let append_and_save = |mount: &Mount<'_>| {
            sandbox.sh("echo line | tee -a a >> mnt/a");
            decoded_by_save(mount)
        };
        let mount = sandbox.mount(archive, "");
        assert!(append_and_save(&mount) >= 6_000_000, "{archive}");
        assert!(append_and_save(&mount) < 600_000, "{archive}");
        mount.unmount();
        let mount = sandbox.mount(archive, "");
        assert!(append_and_save(&mount) < 600_000, "{archive}");
        mount.unmount();
        sandbox.sh(&format!("7zz x -so {archive} | cmp - a"));
    }
}

#[test]
fn damage_that_was_met_is_remembered_across_saves() {
    for make in [&format!("{CHUNKED_7Z} -t7z ../a.x ."), "zip ../a.x f?"] {
        let sandbox = Sandbox::new();
        six_files(&sandbox, 600_000);
        sandbox.sh(&format!("cd src; {make}"));
        flip(&sandbox, "a.x", sandbox.read("a.x").len() * 5 / 12);

        let mount = sandbox.mount("a.x", "");
        sandbox.sh("! cat mnt/f2 > /dev/null");
        for other in ["mv mnt/f2 mnt/moved", "echo new > mnt/new"] {
            sandbox.sh(other);
            mount.save();
            assert!(sandbox.try_sh("echo x >> mnt/moved").stderr.contains("Input/output error"), "{make}");
        }
        if make.contains("7z") {
            assert!(sandbox.try_sh("echo x >> mnt/f5").stderr.contains("Input/output error"));
        }
        sandbox.sh("cmp mnt/f0 src/f0; cmp mnt/f5 src/f5");
        mount.unmount();
    }
}

#[test]
fn an_export_does_not_copy_rot_that_the_cache_hides() {
    let sandbox = Sandbox::new();
    let Some(disk) = Disk::new(&sandbox) else { return };
    six_files(&sandbox, 600_000);
    sandbox.sh("cd src; zip ../disk/a.zip f?");
    let mount = sandbox.mount("disk/a.zip", "ro");
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"));
    disk.rot_at_percent("disk/a.zip", 25);
    sandbox.packfs(&["--save", "mnt", "--to", "b.zip"]).fails(exit::UNSAVED, "1 file cannot be read: f1 ");
    assert_eq!(mount.status()["damage"], serde_json::json!([]));
    mount.unmount();

    // Here the cache has other files, but not that one.
    let mount = sandbox.mount("disk/a.zip", "ro");
    sandbox.sh("cmp mnt/f5 src/f5");
    sandbox.packfs(&["--save", "mnt", "--to", "b.zip"]).fails(exit::UNSAVED, "1 file cannot be read: f1 ");
    assert_eq!(mount.status()["damage"][0]["path"], "f1");
}

#[test]
fn impossible_properties_in_a_block_are_not_taken_for_the_method_to_follow() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 9999 > f; 7zz a a.7z f");
    let mut archive = sandbox.read("a.7z");
    // The last byte of the first LZMA2 chunk's header now has lc = 4 and lp = 1.
    archive[32 + 5] = (2 * 5 + 1) * 9 + 4;
    sandbox.write("a.7z", archive);
    sandbox.edit("a.7z", "", "seq 99 > mnt/new; ! cat mnt/f");
    sandbox.sh("7zz x -so a.7z new | cmp - <(seq 99)");
}

#[test]
fn headers_that_rot_under_a_mount_fail_the_save_but_not_an_export() {
    let sandbox = Sandbox::new();
    let Some(disk) = Disk::new(&sandbox) else { return };
    six_files(&sandbox, 9728);
    sandbox.sh("cd src; 7zz a ../disk/a.7z .; tar -cf ../disk/a.tar f?; echo text > new");
    let in_header = sandbox.read("disk/a.7z").len() as u64 - 60;
    for (name, offset, named) in [("a.7z", in_header, "a.7z: "), ("a.tar", 3 * 10_240 + 1, " f3: ")] {
        let archive = format!("disk/{name}");
        let mount = sandbox.mount(&archive, "");
        sandbox.sh("cp src/new mnt");
        disk.rot(&archive, offset);
        sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, named).fails(exit::UNSAVED, "--to FILE");
        assert!(name == "a.tar" || mount.status()["damage"][0]["kind"] == "listing");
        sandbox.packfs(&["--save", "mnt", "--to", name]).succeeds();
        assert_eq!(sandbox.extracted_by_7zz(name, ""), sandbox.tree("src"), "{name}");
    }
}
