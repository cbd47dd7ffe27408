//! squashfs images, made by mksquashfs, and patched where it does not write the case.

use std::fs;

use super::{assert_refused, assert_shows_sample, find, paths, with_sample};
use crate::support::{Sandbox, errno, noise, text};

/// Switches that leave all tables as they are, so that they can be patched.
const PLAIN: &str = "-noI -noId -noF -noX -nopad";

/// Makes `a.squashfs` of `src`, and returns its bytes.
fn make(sandbox: &Sandbox, switches: &str) -> Vec<u8> {
    sandbox.sh(&format!("mksquashfs src a.squashfs -noappend -processors 1 {switches}"));
    sandbox.read("a.squashfs")
}

#[test]
fn every_compressor_and_layout_shows_the_tree_that_went_in() {
    let sandbox = with_sample();
    // Enough for several metadata blocks, with duplicates, a tail of zeros and whole blocks.
    sandbox.sh("cd src; mkdir many; for n in {1..400}; do echo $((n % 300)) > many/file-number-$n; done
        cp big.txt x/copy; head -c 256K big.txt > whole; (cat whole; head -c 300000 /dev/zero) > padded");
    for switches in [
        "-comp gzip",
        "-comp xz -Xbcj x86,arm",
        "-comp lzma",
        "-comp lzo",
        "-comp lz4 -Xhc",
        "-comp zstd -Xcompression-level 3",
        "-b 1M -always-use-fragments",
        "-b 4k -no-fragments -no-duplicates -no-sparse",
        "-noI -noD -noF -noX -no-exports",
    ] {
        make(&sandbox, switches);
        assert_shows_sample(&sandbox, "a.squashfs", switches);
    }
}

#[test]
fn devices_owners_and_extended_attributes_are_kept() {
    let sandbox = Sandbox::new();
    // A long value that comes twice is stored once.
    sandbox.sh(
        "mkdir -p src/d; cd src; echo > f; echo > g; long=$(seq -s , 200)
        setfattr -n user.long -v $long f d; setfattr -n user.other -v $long g; setfattr -n user.short -v 1 f",
    );
    make(&sandbox, "-p 'disk b 640 12 34 8 300' -p 'null c 666 0 56 1 3' -p 'socket i 600 7 8 s'");
    let _mount = sandbox.mount("a.squashfs", "owners");
    let attributes = |folder| sandbox.sh(&format!("cd {folder}; getfattr -d d f g"));
    assert_eq!(attributes("mnt"), attributes("src"));
    assert_eq!(
        sandbox.sh("cd mnt; stat -c '%A %u:%g %t,%T' disk null socket"),
        "brw-r----- 12:34 8,12c\ncrw-rw-rw- 0:56 1,3\nsrw------- 7:8 0,0\n"
    );
}

#[test]
fn only_the_blocks_that_are_read_are_decoded_and_duplicates_once() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 2 << 20));
    sandbox.sh("cp src/a src/b; truncate -s 64M src/sparse; echo end >> src/sparse");
    make(&sandbox, "-comp lz4");
    let mount = sandbox.mount("a.squashfs", "");
    let decoded = || mount.cache()["decoded_bytes"].as_u64().unwrap();
    assert_eq!(decoded(), 0);
    sandbox.sh("cmp <(tail -c 4096 mnt/a) <(tail -c 4096 src/a); test $(du -k mnt/sparse | cut -f1) -lt 200");
    assert!(decoded() <= 128 << 10, "{}", decoded());
    sandbox.sh("diff -r src mnt");
    assert!(decoded() < 5 << 19, "{}", decoded());
}

#[test]
fn a_file_with_its_tail_in_a_fragment_is_read_ahead() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", "small");
    sandbox.write("src/b", text(1, (4 << 20) + 100));
    make(&sandbox, "-comp lz4 -always-use-fragments");
    let mount = sandbox.mount("a.squashfs", "");
    sandbox.sh("head -c 512K mnt/b > /dev/null");
    crate::support::wait_for("read-ahead", || mount.cache()["decoded_bytes"].as_u64().unwrap() > 2 << 20);
}

#[test]
fn an_image_behind_a_stub_mounts_whatever_it_stores() {
    let sandbox = Sandbox::new();
    sandbox.write("src/inner.txt", "precious");
    sandbox.sh("cd src; zip -q0 z.zip inner.txt; 7zz a -mx0 y.7z inner.txt; mksquashfs inner.txt x.squashfs");
    let image = make(&sandbox, PLAIN);
    // A runtime has the magic too.
    for stub in
        [[sandbox.read("/bin/true"), b"hsqs".into(), noise(1, 300_000)].concat(), b"#!/bin/sh\nexit\n".into()]
    {
        sandbox.write("a.AppImage", [&stub[..], &image].concat());
        assert_eq!(sandbox.mounted_tree("a.AppImage", ""), sandbox.tree("src"));
    }
}

#[test]
fn an_image_in_a_member_of_a_self_extractor_is_not_taken_for_the_file() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", noise(1, 9000));
    let image = make(&sandbox, "");
    for len in [image.len(), 200] {
        sandbox.write("m", &image[..len]);
        sandbox.sh("rm -f m.zip m.7z; zip -0 m.zip m; 7zz a -mx0 m.7z m");
        for inner in ["m.zip", "m.7z"] {
            sandbox.sh(&format!("cat /bin/true {inner} > a.run"));
            assert_eq!(paths(&sandbox, "a.run"), "m", "{inner}, {len}");
        }
    }
}

#[test]
fn no_file_of_a_damaged_block_is_served() {
    let sandbox = Sandbox::new();
    for number in 0..9 {
        sandbox.write(format!("src/{number}"), text(number, 100_000));
    }
    sandbox.write("src/large", text(9, 1 << 20));
    let mut image = make(&sandbox, "-b 1M");
    // The last byte before the inode table is of the checksum of the fragment block, which spans four chunks.
    let inode_table = u64::from_le_bytes(*image[64..].first_chunk().unwrap());
    image[inode_table as usize - 1] ^= 1;
    sandbox.write("a.squashfs", image);
    let mount = sandbox.mount("a.squashfs", "");
    assert_eq!(errno(fs::read(mount.path("0"))), libc::EIO);
    sandbox.sh("cmp src/large mnt/large");
}

#[test]
fn a_cut_image_shows_what_its_tables_still_describe() {
    let sandbox = Sandbox::new();
    sandbox.write("src/large", text(1, 200_000));
    sandbox.write("src/small", "in a fragment");
    let image = make(&sandbox, "-nopad");
    sandbox.write("a.squashfs", &image[..image.len() - 1]);
    assert!(sandbox.edit("a.squashfs", "", "diff -r src mnt").contains("cut short"));
    let fragment_table = u64::from_le_bytes(*image[80..].first_chunk().unwrap());
    sandbox.write("a.squashfs", &image[..fragment_table as usize]);
    assert_eq!(paths(&sandbox, "a.squashfs"), "large");
    for len in [image.len() / 2, 50] {
        sandbox.write("a.squashfs", &image[..len]);
        assert_refused(&sandbox, "a.squashfs", "cut short");
    }
}

#[test]
fn loops_other_versions_and_unknown_compressors_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("src/outer/inner/f", "x");
    let whole = make(&sandbox, PLAIN);
    // An entry has its inode's offset eight bytes before its name.
    let [outer, inner] = [b"outer", b"inner"].map(|name| find(&whole, name) - 8);
    for (at, bytes, saying) in [
        (inner, &whole[outer..][..2], "outer/inner is a loop of directories"),
        (28, &[2, 0], "it is squashfs 2, which packfs does not read"),
        (20, &[9, 0], "squashfs compressor 9"),
    ] {
        let mut image = whole.clone();
        image[at..][..2].copy_from_slice(bytes);
        sandbox.write("a.squashfs", image);
        assert_refused(&sandbox, "a.squashfs", saying);
    }
}
