//! Zeros, disk images and other containers, which may hold an archive or begin like one.

use super::{assert_read_only, assert_refused, assert_writable, with_inner_archives};
use crate::support::noise;

#[test]
fn zeros_are_a_tar_only_if_a_tar_program_could_have_written_them() {
    let sandbox = with_inner_archives();
    sandbox.sh("tar -cf gnu.tar -T /dev/null; cp gnu.tar unnamed; truncate -s 1024 short.tar");
    for name in ["gnu.tar", "unnamed", "short.tar"] {
        assert_writable(&sandbox, name);
    }
    sandbox.sh("truncate -s 512 block.tar; truncate -s 10752 long.tar; truncate -s 4M download.zip
        truncate -s 10240 blank.zip blank.tar.gz blank.img; truncate -s 10239 late.tar; echo >> late.tar");
    for name in ["block.tar", "long.tar", "blank.zip", "blank.tar.gz", "blank.img"] {
        assert_refused(&sandbox, name, "it holds only zeros");
    }
    for name in ["download.zip", "late.tar"] {
        assert_refused(&sandbox, name, "it begins with zeros");
    }
}

#[test]
fn a_container_that_stores_an_archive_is_refused_by_name() {
    let sandbox = with_inner_archives();
    for inner in ["src/inner.txt", "inner.zip", "inner.7z"] {
        for (make, name) in [
            ("truncate -s 2M outer; mkfs.ext4 -q -d held outer", "an ext2, ext3 or ext4 image"),
            ("mkfs.fat -C outer 256; cat held/* >> outer", "a FAT image"),
            ("truncate -s 256K outer; mkswap outer; cat held/* >> outer", "a swap area"),
            (
                "tar -cf outer held/*; printf MZ | dd of=outer conv=notrunc",
                "a tar whose first header is damaged",
            ),
            (
                "find held | cpio -oH newc > outer; printf _ | dd of=outer seek=9 bs=1 conv=notrunc",
                "a cpio archive whose first header is damaged",
            ),
            (
                "(cat /bin/true; printf 'Rar!\\x1a\\7\\1\\0'; cat held/*) > outer",
                "a RAR archive behind a stub",
            ),
        ] {
            sandbox.sh(&format!("rm -rf held outer; mkdir held; cp {inner} held; {make}"));
            assert_refused(&sandbox, "outer", &format!("it is {name}"));
        }
    }
}

#[test]
fn a_self_extracting_zip_that_is_cut_short_is_not_taken_for_an_archive_that_it_stores() {
    let sandbox = with_inner_archives();
    sandbox.sh("gcab -c inner.cab src/*; find src | cpio -oH newc > inner.cpio; tar -cf inner.tar src");
    for inner in ["inner.7z", "inner.cab", "inner.cpio", "inner.tar"] {
        sandbox.sh(&format!("rm -f a.zip; zip -0 a.zip {inner}; cat /bin/true a.zip | head -c -30 > a.exe"));
        sandbox.edit("a.exe", "", &format!("cmp {inner} mnt/{inner}"));
    }
}

#[test]
fn a_cpio_or_an_ar_that_stores_an_archive_mounts_as_itself() {
    let sandbox = with_inner_archives();
    sandbox.sh("mv inner.zip inner.7z src");
    for dialect in ["bin", "odc", "newc", "crc"] {
        sandbox.sh(&format!("ls src | cpio -D src -oH {dialect} > outer"));
        assert_read_only(&sandbox, "outer", "packfs does not write its format");
        sandbox.sh("cat /bin/true outer > a.run");
        assert_read_only(&sandbox, "a.run", "packfs does not write its format");
    }
    sandbox.sh("bsdtar --format ar -cf outer src/*");
    assert_read_only(&sandbox, "outer", "packfs does not write its format");
}

#[test]
fn signatures_far_from_the_start_claim_the_file() {
    let sandbox = with_inner_archives();
    let partition = [&b"\x80\0\0\0\x83\0\0\0\x01\0\0\0\x40\0\0\0"[..], &[0; 48], b"\x55\xaa"].concat();
    for (offset, magic, name) in [
        (65_600, &b"_BHRfS_M"[..], "a btrfs image"),
        (32_768, b"\0BEA01\x01", "a UDF image"),
        (512, b"EFI PART", "a disk image with a GPT"),
        (446, &partition, "a disk image with an MBR"),
    ] {
        let mut image = vec![0; 100_000];
        image[offset..][..magic.len()].copy_from_slice(magic);
        sandbox.write("image", [image, sandbox.read("inner.zip")].concat());
        assert_refused(&sandbox, "image", name);
    }
}

#[test]
fn an_image_that_begins_like_an_archive_is_never_writable() {
    let sandbox = with_inner_archives();
    sandbox.sh("tar -C src -cf inner.tar inner.txt; gzip -k inner.tar; bzip2 -k inner.tar");
    let hybrid = |inner: &str| {
        sandbox.sh(&format!(
            "bsdtar --format iso9660 -cf hybrid -C src .; dd if={inner} of=hybrid conv=notrunc"
        ));
    };
    for inner in ["inner.tar", "inner.zip", "inner.7z"] {
        hybrid(inner);
        assert_read_only(&sandbox, "hybrid", "it is also an ISO 9660 image");
    }
    hybrid("inner.tar.gz");
    assert_read_only(&sandbox, "hybrid", "packfs does not write its format");

    let footer = |magic: &[u8]| [magic, &vec![0; 512 - magic.len()]].concat();
    sandbox.write("a.dmg", [sandbox.read("inner.tar.bz2"), footer(b"koly\0\0\0\x04\0\0\x02\0")].concat());
    assert_refused(&sandbox, "a.dmg", "it is a DMG disk image");
    sandbox.write("a.vhd", [sandbox.read("inner.tar"), footer(b"conectix")].concat());
    assert_read_only(&sandbox, "a.vhd", "it is also a VHD disk image");
    sandbox.sh("cat inner.tar inner.zip > both; zip -A both");
    assert_read_only(&sandbox, "both", "it is also a zip");
}

#[test]
fn a_document_with_an_archive_behind_it_is_read_only() {
    let sandbox = with_inner_archives();
    for (magic, name) in [(&b"\xff\xd8\xff\xe0"[..], "a JPEG image"), (b"%PDF-1.7\n", "a PDF document")] {
        sandbox.write("document", [magic, &noise(1, 3000)].concat());
        assert_refused(&sandbox, "document", &format!("it is {name}"));
        for append in ["cat inner.7z >> both", "cat inner.zip >> both", "cat inner.zip >> both; zip -A both"]
        {
            sandbox.sh(&format!("cp document both; {append}"));
            assert_read_only(&sandbox, "both", &format!("it is also {name}"));
        }
    }
}

#[test]
fn signatures_within_members_and_names_claim_nothing() {
    let sandbox = with_inner_archives();
    sandbox.sh("bsdtar --format iso9660 -cf a.iso src");
    // Each member lacks as much of the image's start as the archive puts before it.
    for (name, make, skipped) in
        [("a.tar", "tar -cf", 512), ("a.zip", "zip -0X", 31), ("a.7z", "7zz a -mx0", 32)]
    {
        sandbox.write("m", &sandbox.read("a.iso")[skipped..]);
        sandbox.sh(&format!("{make} {name} m"));
        assert_eq!(&sandbox.read(name)[32_769..][..5], b"CD001");
        assert_writable(&sandbox, name);
    }
    for first in ["MZ", "%PDF-1.4", "BZh91AY", "XFSB", "my-lh5-", "#!x", "PK\x03\x04"] {
        sandbox.sh(&format!("cp inner.zip '{first}'; tar -cf named.tar '{first}'"));
        assert_eq!(
            sandbox.mounted_tree("named.tar", "").into_keys().collect::<Vec<_>>(),
            [first].map(std::path::PathBuf::from)
        );
        assert_writable(&sandbox, "named.tar");
    }
}
