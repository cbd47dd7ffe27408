//! ISO 9660 images, made by xorriso, genisoimage and bsdtar, and patched where none writes the case.

use std::fs;

use super::{
    HUGE, assert_end_is_read_in_place, assert_refused, assert_shows_sample, find, paths, with_sample,
};
use crate::support::{Sandbox, errno, noise, skip, text};

const SECTOR: usize = 2048;
/// The offsets of a directory record's fields.
const EXTENT: usize = 2;
const SIZE: usize = 10;
const FLAGS: usize = 25;
const UNIT_SIZE: usize = 26;
const IDENTIFIER: usize = 33;

/// The offset of the directory record that has this identifier.
#[track_caller]
fn record(image: &[u8], identifier: &str) -> usize {
    // The volume sequence number and the length precede it.
    find(image, &[&[1, 0, 0, 1, identifier.len() as u8], identifier.as_bytes()].concat()) - 28
}

fn number(image: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*image[at..].first_chunk().unwrap())
}

/// Stores a number in both byte orders.
fn set(image: &mut [u8], at: usize, number: u32) {
    image[at..at + 8].copy_from_slice(&[number.to_le_bytes(), number.to_be_bytes()].concat());
}

/// A sandbox in which `script` has filled `src`, and the image that genisoimage makes of it with `switches`.
fn made(script: &str, switches: &str) -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!("mkdir src; (cd src; {script}); genisoimage -quiet -no-pad {switches} -o a.iso src"));
    let image = sandbox.read("a.iso");
    (sandbox, image)
}

#[test]
fn rock_ridge_shows_the_tree_that_went_in() {
    let sandbox = with_sample();
    for writer in [
        "xorriso -outdev a.iso -joliet on -map src /",
        "xorriso -outdev a.iso -hardlinks on -compliance deep_paths_off -rr_reloc_dir RR_MOVED -map src /",
        "xorriso -outdev a.iso -map src / -set_filter_r --zisofs /",
        "xorriso -outdev a.iso -zisofs version_2=on:block_size_v2=512k -map src / -set_filter_r --zisofs /",
        "TZ=Asia/Kolkata genisoimage -R -o a.iso src",
        "genisoimage -R -XA -hide-rr-moved -o a.iso src",
        "genisoimage -R -iso-level 4 -o a.iso src",
        "bsdtar --format iso9660 --options rockridge=strict -cf a.iso -C src .",
    ] {
        sandbox.sh(&format!("rm -f a.iso; {writer}"));
        assert_shows_sample(&sandbox, "a.iso", writer);
    }
}

#[test]
fn long_links_devices_and_owners_are_kept() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can make a device");
    }
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; cd src; mknod disk b 8 300; mknod null c 1 3; echo > owned; chown 12:34 owned");
    let describe = |folder| sandbox.sh(&format!("cd {folder}; stat -c '%N %F %t %T %u %g' *"));
    for writer in
        ["genisoimage -R -o a.iso src", "ln -s $(seq -s / 200) src/link; xorriso -outdev a.iso -map src /"]
    {
        sandbox.sh(&format!("rm -f a.iso; {writer}"));
        let _mount = sandbox.mount("a.iso", "owners");
        assert_eq!(describe("mnt"), describe("src"), "{writer}");
    }
}

#[test]
fn the_tree_with_the_best_names_is_shown() {
    for (switches, expected) in [
        ("", "A_LONG_N.TEX DIR DIR/BARE"),
        ("-input-charset utf-8 -J", "Dir Dir/bare a long name \u{65e5}.text"),
        ("-input-charset iso8859-1 -iso-level 4", "Dir Dir/bare a long name \u{65e5}.text"),
        ("-J -hide-joliet Dir -hide-joliet '*.text'", "A_LONG_N.TEX DIR DIR/BARE"),
    ] {
        let script = "mkdir Dir; echo 1 > Dir/bare; echo 2 > 'a long name \u{65e5}.text'";
        let (sandbox, _) = made(script, switches);
        assert_eq!(paths(&sandbox, "a.iso"), expected, "{switches}");
    }
}

#[test]
fn legacy_names_are_decoded() {
    let (sandbox, _) = made("echo > $'caf\\xe9'", "-R -input-charset iso8859-1");
    sandbox.edit("a.iso", "charset=windows-1252", "test -f mnt/caf\u{e9}");
}

#[test]
fn files_of_several_extents_and_interleaved_ones_are_joined() {
    let (sandbox, mut image) =
        made("seq 9000 > p1; truncate -s 4096 p1; seq 5000 > p2; seq 7000 > p3; seq 9 > p4", "");
    let [first, second, third] = ["P1.;1", "P2.;1", "P3.;1"].map(|name| record(&image, name));
    // Of the first two files' data, the later comes first.
    let extents = [first, second].map(|record| number(&image, record + EXTENT));
    set(&mut image, first + EXTENT, extents[1]);
    set(&mut image, second + EXTENT, extents[0]);
    set(&mut image, second + SIZE, 100);
    image[first + FLAGS] = 0x80;
    image[second + IDENTIFIER + 1] = b'1';
    set(&mut image, third + SIZE, 5000);
    image[third + UNIT_SIZE..][..2].copy_from_slice(&[2, 3]);
    sandbox.write("a.iso", &image);
    assert_eq!(paths(&sandbox, "a.iso"), "P1 P3 P4");
    let mount = sandbox.mount("a.iso", "");
    let [one, two, three] = ["src/p1", "src/p2", "src/p3"].map(|name| sandbox.read(name));
    assert_eq!(fs::read(mount.path("P1")).unwrap(), [&two[..4096], &one[..100]].concat());
    assert_eq!(
        fs::read(mount.path("P3")).unwrap(),
        [&three[..2 * SECTOR], &three[5 * SECTOR..][..904]].concat()
    );
}

#[test]
fn the_end_of_a_huge_file_is_read_in_place() {
    let (sandbox, mut image) = made("echo > p1; echo > p2", "");
    let ([first, second], first_size) = (["P1.;1", "P2.;1"].map(|name| record(&image, name)), 0xffff_f800);
    let start = number(&image, first + EXTENT);
    set(&mut image, first + SIZE, first_size);
    image[first + FLAGS] = 0x80;
    set(&mut image, second + EXTENT, start + first_size / SECTOR as u32);
    set(&mut image, second + SIZE, (HUGE - u64::from(first_size)) as u32);
    image[second + IDENTIFIER + 1] = b'1';
    sandbox.write("a.iso", image);
    assert_end_is_read_in_place(&sandbox, "a.iso", "P1", u64::from(start) * SECTOR as u64 + HUGE);
}

#[test]
fn a_link_to_a_name_that_comes_twice_keeps_its_own_bytes() {
    let (sandbox, mut image) = made("echo one > p1; echo two > p2; ln p2 p3", "");
    let second = record(&image, "P2.;1");
    image[second + IDENTIFIER + 1] = b'1';
    sandbox.write("a.iso", image);
    let _mount = sandbox.mount("a.iso", "");
    assert_eq!(sandbox.sh("cd mnt; cat P1 'P1 (1)' P3"), "one\ntwo\ntwo\n");
}

#[test]
fn a_hybrid_image_that_stores_archives_mounts_as_the_image() {
    let sandbox = Sandbox::new();
    sandbox.write("src/inner.txt", "precious");
    sandbox.write("boot", noise(1, 4096));
    sandbox.sh("cd src; zip -q0 z.zip inner.txt; 7zz a -mx0 y.7z inner.txt; mksquashfs inner.txt x.squashfs");
    for make in [
        "xorrisofs -R -no-pad -o a.iso src",
        "xorrisofs -R -G boot --protective-msdos-label -partition_offset 16 -o a.iso src",
        "xorrisofs -R -append_partition 2 0xef src/z.zip -appended_part_as_gpt -o a.iso src",
        "xorrisofs -R -no-pad -o a.iso src; printf MZ | dd of=a.iso conv=notrunc",
    ] {
        sandbox.sh(&format!("rm -f a.iso; {make}"));
        assert_eq!(sandbox.mounted_tree("a.iso", ""), sandbox.tree("src"), "{make}");
    }
}

#[test]
fn an_image_in_a_member_of_a_self_extractor_is_not_taken_for_the_file() {
    let (sandbox, image) = made("echo > file", "");
    let stub = "#!/bin/sh\nexit\n";
    sandbox.write("stub", stub);
    // The member lacks as much of the image's start as precedes it.
    sandbox.write("m", &image[stub.len() + 31..]);
    sandbox.sh("zip -0X m.zip m; cat stub m.zip > a.run");
    assert_eq!(&sandbox.read("a.run")[32_769..][..5], b"CD001");
    assert_eq!(paths(&sandbox, "a.run"), "m");
}

#[test]
fn a_zip_behind_an_image_is_shown_only_if_its_offsets_count_the_image() {
    let (sandbox, _) = made("echo > file", "-R");
    sandbox.sh("echo > member; zip m.zip member; cat m.zip >> a.iso");
    assert_eq!(paths(&sandbox, "a.iso"), "file");
    sandbox.sh("zip -A a.iso");
    assert!(sandbox.edit("a.iso", "", "test -f mnt/member").contains("it is also an ISO 9660 image"));
}

#[test]
fn the_last_session_is_shown_but_not_an_image_that_merely_follows() {
    let (sandbox, _) = made("echo 1 > first", "-R");
    sandbox.sh("mkdir more; echo 2 > more/second; cp a.iso one.iso; genisoimage -R -o other.iso more
        cat one.iso other.iso > joined.iso
        xorriso -outdev grown.iso -map src /; xorriso -dev grown.iso -map more/second /second
        for name in second third; do
            echo $name > more/$name; truncate -s %32K a.iso
            start=$(($(stat -c %s a.iso) / 2048))
            genisoimage -R -C ${last:-0},$start -M a.iso -o next.iso more; cat next.iso >> a.iso; last=$start
        done");
    assert_eq!(paths(&sandbox, "joined.iso"), "first");
    assert_eq!(paths(&sandbox, "grown.iso"), "first second");
    let _mount = sandbox.mount("a.iso", "");
    assert_eq!(sandbox.sh("cat mnt/*"), "1\nsecond\nthird\n");
}

#[test]
fn a_split_image_mounts_by_the_name_of_a_part() {
    let (sandbox, _) = made("seq 50000 > numbers", "-R");
    sandbox.sh("split -b 100k a.iso a.iso.; rm a.iso");
    assert_eq!(sandbox.mounted_tree("a.iso.aa", ""), sandbox.tree("src"));
}

#[test]
fn loops_and_shared_directories_are_refused() {
    let (sandbox, whole) = made("mkdir -p one/inner two; echo > one/inner/f", "");
    for (from, to, saying) in [
        ("INNER", "ONE", "ONE/INNER is a loop of directories"),
        ("TWO", "ONE", "TWO is a second name of another directory"),
    ] {
        let mut image = whole.clone();
        set(&mut image, record(&whole, from) + EXTENT, number(&whole, record(&whole, to) + EXTENT));
        sandbox.write("a.iso", image);
        assert_refused(&sandbox, "a.iso", saying);
    }
}

#[test]
fn directories_that_overlap_are_refused() {
    let (sandbox, mut image) = made("mkdir d{100..399}", "");
    // Each reaches over all the later ones, and over the zeros behind them.
    image.resize(1 << 20, 0);
    for index in 100..400 {
        let at = record(&image, &format!("D{index}"));
        let size = (1 << 20) - number(&image, at + EXTENT) * SECTOR as u32;
        set(&mut image, at + SIZE, size);
    }
    sandbox.write("a.iso", image);
    assert_refused(&sandbox, "a.iso", "its headers overlap");
}

#[test]
fn a_loop_of_continuation_areas_costs_only_its_file() {
    let (sandbox, mut image) = made("echo > $(printf 'n%.0s' {1..230}); echo > other", "-R");
    let start = record(&image, "NNNNNNNN.;1");
    let entry = start + find(&image[start..], b"CE\x1c\x01");
    for (field, value) in [entry / SECTOR, entry % SECTOR, 28].into_iter().enumerate() {
        set(&mut image, entry + 4 + 8 * field, value as u32);
    }
    sandbox.write("a.iso", image);
    assert!(sandbox.edit("a.iso", "", "test $(ls mnt) = other").contains("continuation area is invalid"));
}

#[test]
fn a_cut_image_serves_what_it_has() {
    let (sandbox, image) = made("seq 100 > a; seq 200000 > b; seq 100 200 > c", "-R");
    sandbox.write("a.iso", &image[..image.len() / 2]);
    let mount = sandbox.mount("a.iso", "");
    for name in ["b", "c"] {
        assert_eq!(errno(fs::read(mount.path(name))), libc::EIO);
    }
    sandbox.sh("cmp src/a mnt/a; dd if=mnt/b bs=4k count=100 | cmp -n 409600 - src/b");
    assert!(mount.unmount().contains("b: the image is cut short"));
    sandbox.write("a.iso", &image[..17 * SECTOR]);
    assert_refused(&sandbox, "a.iso", "cut short");
}

#[test]
fn a_zisofs_file_is_decoded_by_the_block_and_damage_costs_one() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", [text(1, 1 << 20), vec![0; 1 << 20], text(2, 1 << 20)].concat());
    sandbox.sh("mkzftree src packed; genisoimage -R -z -o a.iso packed");
    let mut image = sandbox.read("a.iso");
    let header = find(&image, b"\x37\xe4\x53\x96\xc9\xdb\xd6\x07");
    image[header + 1000] ^= 1;
    sandbox.write("a.iso", image);
    let mount = sandbox.mount("a.iso", "");
    sandbox.sh("cmp <(tail -c 4096 mnt/f) <(tail -c 4096 src/f)");
    assert!(mount.cache()["decoded_bytes"].as_u64().unwrap() <= 256 << 10);
    sandbox.sh("cmp -i 65536 mnt/f src/f");
    assert_eq!(errno(fs::read(mount.path("f"))), libc::EIO);
}
