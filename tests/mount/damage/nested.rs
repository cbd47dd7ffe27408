//! A checksum at any level protects every level inside it.

use std::fs;

use super::disk::Disk;
use super::flip;
use crate::support::sevenz::{self, names, number};
use crate::support::{Sandbox, errno, exit, noise};

/// Writes the files `src/f`, `src/g` and `src/h`. They are noise, which compressors store as it is.
fn three_files(sandbox: &Sandbox) {
    for (seed, name) in ["f", "g", "h"].iter().enumerate() {
        sandbox.write(format!("src/{name}"), noise(seed as u64, 900_000));
    }
}

/// The offset of the last `needle` in `archive`.
fn find(sandbox: &Sandbox, archive: &str, needle: &[u8]) -> usize {
    sandbox.read(archive).windows(needle.len()).rposition(|bytes| bytes == needle).unwrap()
}

/// Where `archive` has the middle of `src/f`.
fn middle_of_f(sandbox: &Sandbox, archive: &str) -> usize {
    let file = sandbox.read("src/f");
    find(sandbox, archive, &file[file.len() / 2..][..16])
}

fn damage_f(sandbox: &Sandbox, archive: &str) {
    flip(sandbox, archive, middle_of_f(sandbox, archive));
}

#[test]
fn a_file_with_no_checksum_is_served_only_once_the_one_around_it_has_passed() {
    let inners = [
        ("i.tar", "tar -C src -cf i.tar f g h"),
        ("i.iso", "genisoimage -quiet -R -o i.iso src"),
        ("i.cpio", "(cd src; ls | cpio -oH newc) > i.cpio"),
        ("i.ar", "ar rc i.ar src/?"),
        ("i.sqfs", "mksquashfs src i.sqfs -quiet -no-progress -comp lz4"),
        ("i.tar.zst", "tar -C src -c f g h | zstd --no-check > i.tar.zst"),
    ];
    // Each makes `o` of `$i`, and has the folder in which that then lies.
    let outers = [
        ("zip -0 - $i > o", ""),
        ("7zz a -t7z -mx1 o.7z $i; mv o.7z o", ""),
        ("7zz a -t7z -mx0 o.7z $i; mv o.7z o", ""),
        ("tar -cf mid.tar $i; zip -0 - mid.tar > o", "mid.tar/"),
    ];
    let sandbox = Sandbox::new();
    three_files(&sandbox);
    for (inner, make_inner) in inners {
        sandbox.sh(make_inner);
        for (make_outer, folder) in outers {
            sandbox.sh(&format!("i={inner}; {make_outer}"));
            let file = format!("mnt/{folder}{inner}/f");
            sandbox.edit("o", "ro,nested", &format!("cmp {file} src/f"));

            damage_f(&sandbox, "o");
            let mount = sandbox.mount("o", "ro,nested");
            // The damaged archive shows as a folder that holds just its own file.
            assert!(
                [libc::EIO, libc::ENOENT].contains(&errno(fs::read(sandbox.path(&file)))),
                "{make_outer}"
            );
            let log = mount.unmount();
            let member = file.split('/').nth(1).unwrap();
            let names_it = |line: &str| line.contains("fails its checksum") && line.contains(member);
            assert!(log.lines().any(names_it), "{inner}, {make_outer}: {log}");
        }
    }
}

#[test]
fn the_check_of_an_xz_block_protects_the_tar_in_it() {
    let sandbox = Sandbox::new();
    three_files(&sandbox);
    // As an image is not looked for inside a compressor, it shows as a member.
    sandbox.sh("genisoimage -quiet -R -o i.iso src; xz -0 -T1 --block-size=2m i.iso");
    sandbox.edit("i.iso.xz", "ro,nested", "cmp mnt/i.iso/f src/f");
    damage_f(&sandbox, "i.iso.xz");
    let mount = sandbox.mount("i.iso.xz", "ro,nested");
    assert!(fs::read(mount.path("i.iso/f")).is_err());
}

#[test]
fn a_file_with_its_own_checksum_stays_readable_beside_a_damaged_one() {
    for make in ["cd src; zip -0 ../i.zip f g h", "cd src; 7zz a -mx0 ../i.zip -t7z f g h"] {
        let sandbox = Sandbox::new();
        three_files(&sandbox);
        sandbox.sh(&format!("({make}); zip -0 o.zip i.zip"));
        damage_f(&sandbox, "o.zip");
        let mount = sandbox.mount("o.zip", "ro,nested");
        assert_eq!(errno(fs::read(mount.path("i.zip/f"))), libc::EIO);
        sandbox.sh("cmp mnt/i.zip/g src/g; cmp mnt/i.zip/h src/h");
        mount.unmount();

        // So small a member is verified before the archive in it is opened.
        sandbox.write("src/f", noise(1, 9000));
        sandbox.write("src/g", "short");
        sandbox.sh(&format!("rm i.zip o.zip; ({}); zip -0 o.zip i.zip", make.replace(" h", "")));
        damage_f(&sandbox, "o.zip");
        let log = sandbox.edit("o.zip", "ro,nested", "cmp mnt/i.zip/g src/g; ! cat mnt/i.zip/f > /dev/null");
        assert!(log.contains("i.zip: it is damaged in the archive around it"), "{log}");
    }
}

#[test]
fn a_file_waits_for_the_crc_that_it_shares_with_its_block() {
    let sandbox = Sandbox::new();
    let data = noise(1, 900_000);
    let archive = |crc: u32| {
        let len = number(data.len() as u64);
        let pack_info = [&[6, 0, 1, 9][..], &len, &[0]].concat();
        let coders_info =
            [&[7, 11, 1, 0, 1, 1, 0, 12][..], &len, &[10, 1], &crc.to_le_bytes(), &[0]].concat();
        let substreams_info = [&[8, 13, 2, 9][..], &number(1000), &[0]].concat();
        let files_info = [&[5, 2][..], &names(&["f", "g"]), &[0]].concat();
        let header = [&[1, 4][..], &pack_info, &coders_info, &substreams_info, &[0], &files_info, &[0]];
        sevenz::archive(&data, &header.concat())
    };
    sandbox.write("a.7z", archive(crc32fast::hash(&data)));
    sandbox.write("f", &data[..1000]);
    sandbox.edit("a.7z", "ro", "7zz t a.7z; cmp f mnt/f");
    flip(&sandbox, "a.7z", 500);
    let mount = sandbox.mount("a.7z", "ro");
    assert_eq!(errno(fs::read(mount.path("f"))), libc::EIO);
}

#[test]
fn an_export_of_a_folder_gives_no_wrong_bytes_a_new_checksum() {
    let sandbox = Sandbox::new();
    three_files(&sandbox);
    sandbox.sh("mkdir d; tar -C src -cf i.tar f g h; echo sound > other; zip -0 d/o.zip i.tar other");
    damage_f(&sandbox, "d/o.zip");
    let _mount = sandbox.mount("d", "nested");
    sandbox.packfs(&["--save", "mnt", "--to", "a.zip"]).fails(exit::UNSAVED, "o.zip/i.tar/");
    sandbox.packfs(&["--save", "mnt", "--to", "a.zip", "-o", "skip_damaged"]).succeeds();
    assert_eq!(sandbox.sh("unzip -Z1 a.zip | grep -v '/$'"), "o.zip/other\n");
}

#[test]
fn a_damaged_inner_archive_is_named_by_every_save_and_skip_damaged_gets_all_edits_out() {
    // How to make and extract the damaged archive, and which of its old files can be told to be sound.
    let kinds = [
        ("bad.zip", "(cd src; zip -0 ../bad.zip f g h)", "unzip -d bad", "g h "),
        ("bad.7z", "(cd src; 7zz a -mx0 ../bad.7z f g h)", "7zz x -obad", "g h "),
        ("bad.tar", "tar -C src -cf bad.tar f g h", "tar -C bad -xf", ""),
    ];
    for (bad, make, extract, sound) in kinds {
        for folder in ["", "mid.zip/"] {
            let sandbox = Sandbox::new();
            three_files(&sandbox);
            sandbox.sh(&format!("{make}; echo old > old; zip good.zip old; zip -0 mid.zip {bad} good.zip"));
            let Some(disk) = Disk::new(&sandbox) else { return };
            sandbox.sh(if folder.is_empty() { "mv mid.zip disk/o.zip" } else { "zip -0 disk/o.zip mid.zip" });
            let rot = || disk.rot("disk/o.zip", middle_of_f(&sandbox, "disk/o.zip") as u64);
            // A damaged tar does not open, so it has to go bad after its edit.
            let is_late = bad.ends_with(".tar");
            (!is_late).then(rot);

            let _mount = sandbox.mount("disk/o.zip", "nested,cache=256k,spill=0");
            sandbox.sh(&format!("cd mnt/{folder}; echo one > good.zip/new; echo two > {bad}/new"));
            is_late.then(rot);
            for _ in 0..2 {
                sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, &format!(" {folder}{bad}: "));
            }
            sandbox.packfs(&["--save", "mnt", "--to", "out.zip"]).fails(exit::UNSAVED, "skip_damaged");
            let said = sandbox.packfs(&["--save", "mnt", "--to", "out.zip", "-o", "skip_damaged"]).succeeds();
            assert!(said.stderr.contains(&format!("left out {folder}{bad}/f: ")), "{said:?}");
            sandbox.sh(&format!(
                "mkdir -p out/bad; cd out; unzip ../out.zip; [ -z '{folder}' ] || unzip mid.zip; {extract} {bad}
                test $(unzip -p good.zip new) = one; test $(cat bad/new) = two
                for name in {sound}; do cmp bad/$name ../src/$name; done"
            ));
            assert_eq!(sandbox.sh("ls out/bad | tr '\\n' ' '"), format!("{sound}new "), "{folder}{bad}");
        }
    }
}

#[test]
fn a_link_target_or_a_size_with_no_checksum_is_not_taken_from_a_damaged_member() {
    let sandbox = Sandbox::new();
    three_files(&sandbox);
    sandbox.sh("ln -s the-link-target src/link; genisoimage -quiet -R -o i.iso src; zip -0 o.zip i.iso");
    sandbox.edit("o.zip", "ro,nested", "test $(readlink mnt/i.iso/link) = the-link-target");
    flip(&sandbox, "o.zip", find(&sandbox, "o.zip", b"the-link-target"));
    let mount = sandbox.mount("o.zip", "ro,nested");
    assert_eq!(sandbox.sh("ls mnt/i.iso"), "i.iso\n");
    assert_eq!(mount.status()["damage"][0]["path"], "i.iso");
}

#[test]
fn an_export_warns_of_names_from_a_member_that_it_finds_damaged() {
    let sandbox = Sandbox::new();
    three_files(&sandbox);
    sandbox.sh("mkdir d; echo text > src/some-name; (cd src; zip -0 ../i.zip *); zip -0 d/o.zip i.zip");
    flip(&sandbox, "d/o.zip", find(&sandbox, "d/o.zip", b"some-name"));
    let _mount = sandbox.mount("d", "nested");
    let said = sandbox.packfs(&["--save", "mnt", "--to", "a.zip"]).succeeds().stderr;
    assert_eq!(said.matches("o.zip/i.zip: it is damaged in the archive around it").count(), 1, "{said}");
}
