//! Damaged and hostile archives give the right bytes or an error.

mod disk;
mod model;
mod nested;
mod saving;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use crate::support::sevenz::{self, Block, names, number, simple, streams};
use crate::support::{Sandbox, errno, exit, noise, setting, text};

fn flip(sandbox: &Sandbox, archive: &str, at: usize) {
    let mut bytes = sandbox.read(archive);
    bytes[at] ^= 0x10;
    sandbox.write(archive, bytes);
}

#[test]
fn damage_is_eio_for_the_files_it_touches_and_is_carried_through_a_save() {
    let sandbox = Sandbox::new();
    (0..6).for_each(|n| sandbox.write(format!("src/{n}"), text(n, 250_000)));
    sandbox.sh("cd src; 7zz a -ms=3f ../a.7z .");
    let packed: usize = sandbox.listed("a.7z", "", "Packed Size")[0].parse().unwrap();
    flip(&sandbox, "a.7z", 32 + packed / 2);
    let damaged = sandbox.read("a.7z")[32..][..packed].to_vec();

    let mount = sandbox.mount("a.7z", "");
    ["1", "2"].iter().for_each(|name| assert_eq!(errno(fs::read(mount.path(name))), libc::EIO));
    assert!(sandbox.try_sh("echo x >> mnt/0").stderr.contains("Input/output error"));
    sandbox.sh("for n in 0 3 4 5; do cmp mnt/$n src/$n; done; echo x >> mnt/4; mv mnt/2 mnt/two");
    mount.save();
    assert!(sandbox.read("a.7z")[32..].starts_with(&damaged) && mount.log().contains("packfs: 1: "));
    mount.unmount();

    // A new mount has not met the damage, which lies beyond the one chunk that an edit decodes.
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("truncate -s 50000 mnt/0 src/0");
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "what cannot be read: 1, two");
    sandbox.sh("rm mnt/1 mnt/two");
    mount.unmount();
    sandbox.sh("7zz t a.7z; 7zz e -so a.7z 0 | cmp - src/0");
}

#[test]
fn a_large_file_fails_by_the_read_that_completes_it_and_is_never_given_a_new_checksum() {
    for make in ["7zz a -mx0 -t7z a large", "zip -0 - large > a.7z"] {
        let sandbox = Sandbox::new();
        sandbox.write("large", noise(1, 3 << 20));
        sandbox.sh(make);
        flip(&sandbox, "a.7z", 2 << 20);
        let mount = sandbox.mount("a.7z", "");
        let (file, mut piece) = (File::open(mount.path("large")).unwrap(), vec![0; 1 << 18]);
        assert!((0..12).rev().any(|n| file.read_exact_at(&mut piece, n << 18).is_err()));
        drop(file);
        mount.unmount();

        let _mount = sandbox.mount("a.7z", "");
        sandbox.sh("truncate -s 2500000 mnt/large");
        sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, "large: data fails its checksum");
    }
}

#[test]
fn flipped_bits_and_cut_ends_never_give_wrong_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 30_000));
    sandbox.write("src/b", [&text(2, 9000)[..], &noise(3, 3000)].concat());
    let sevenz = [
        "Copy",
        "LZMA",
        "LZMA:lc8",
        "LZMA2",
        "PPMd",
        "BZip2",
        "Deflate",
        "Deflate64",
        "LZMA2 -mf=BCJ2",
        "LZMA2 -mf=Delta:2",
        "LZMA2 -ppw",
        "Copy -ppw -mhe",
    ];
    let zip = [
        "Copy",
        "Deflate",
        "Deflate64",
        "BZip2",
        "LZMA",
        "PPMd",
        "XZ",
        "Deflate -ppw",
        "Copy -ppw -mem=AES256",
    ];
    let mut makers: Vec<String> =
        sevenz.iter().map(|method| format!("7zz a -t7z -m0={method} ../x.x .")).collect();
    makers.extend(zip.map(|method| format!("7zz a -tzip -mm={method} ../x.x .")));
    makers.extend(
        ["xz", "gzip -n", "bzip2", "zstd", "lz4", "lzip"]
            .iter()
            .flat_map(|tool| [format!("tar -c a b | {tool} > ../x.x"), format!("{tool} < a > ../x.x")]),
    );
    makers.extend(
        ["cat", "zstd"]
            .map(|tool| format!("(echo a | cpio -oH crc; echo b | cpio -oH crc | {tool}) > ../x.x")),
    );
    sandbox.write(
        "x.spec",
        "Name: x\nVersion: 1\nRelease: 1\nSummary: x\nLicense: MIT\n%description\n\
         %install\ncp %{_topdir}/src/* %{buildroot}\n%files\n/a\n/b\n",
    );
    makers.extend(["w.ufdio", "w1.gzdio", "w1.lzdio", "w1.zstdio"].map(|payload| {
        format!(
            "cd ..; rpmbuild --quiet -bb x.spec -D \"_topdir $PWD\" -D \"_dbpath $PWD/db\" -D '_rpmfilename ../x.x' \
            -D '__os_install_post %nil' -D '_binary_payload {payload}'"
        )
    }));
    let originals = [sandbox.read("src/a"), sandbox.read("src/b")];
    let mut random = Rng::with_seed(setting("PACKFS_SEED"));
    for maker in makers {
        sandbox.sh(&format!("mkdir -p mnt; rm -f x.x; cd src; {maker}"));
        assert_never_misread(&sandbox, &maker, &sandbox.read("x.x"), &originals, &mut random);
    }
}

/// Flips bits of `whole`, which `maker` describes, and cuts its end. Each file must read as one of `originals`, or fail.
pub fn assert_never_misread(
    sandbox: &Sandbox,
    maker: &str,
    whole: &[u8],
    originals: &[Vec<u8>],
    random: &mut Rng,
) {
    let mut noticed = 0;
    for round in 0..6 {
        let at =
            if round % 2 == 0 { random.usize(..whole.len()) } else { whole.len() - random.usize(1..200) };
        sandbox.write("x.x", if round < 4 { whole } else { &whole[..at] });
        (round < 4).then(|| flip(sandbox, "x.x", at));
        let context = format!("{maker}, round {round}, at {at}");
        let (read, said) = read_damaged(sandbox, &context);
        // A single stream that is cut short shows what is left of it, and says so.
        let is_cut = |bytes: &Vec<u8>| {
            said.contains("cut short") && !maker.contains("tar") && originals[0].starts_with(bytes)
        };
        assert!(read.iter().all(|bytes| originals.contains(bytes) || is_cut(bytes)), "{context}");
        noticed += usize::from(originals.iter().any(|original| !read.contains(original)));
    }
    assert!(noticed > 0, "{maker}");
}

/// The files of `x.x` that can be read, and what its mount said. It may be refused, but must not crash.
fn read_damaged(sandbox: &Sandbox, context: &str) -> (Vec<Vec<u8>>, String) {
    let ran = sandbox.try_sh("ulimit -v 4000000; packfs x.x mnt -o ro <<< pw");
    assert!(
        [0, exit::UNREADABLE, exit::PASSWORD].contains(&ran.code) && !ran.stderr.contains("internal error"),
        "{context}: {ran:?}"
    );
    let files = fs::read_dir(sandbox.path("mnt")).unwrap().map(|entry| fs::read(entry.unwrap().path()));
    let read = files.flatten().collect();
    (ran.code == 0).then(|| sandbox.sh("packfs -u mnt"));
    (read, ran.stderr)
}

#[test]
fn what_has_no_checksum_survives_flipped_bits_and_shows_only_whole_files_when_cut() {
    let sandbox = Sandbox::new();
    let first = text(1, 30_000);
    sandbox.write("a", &first);
    sandbox.write("b", text(2, 30_000));
    let tars =
        ["xz -F lzma", "compress", "brotli", "lz4 -l"].map(|tool| format!("tar -c a b | {tool} > x.x"));
    let mut random = Rng::with_seed(setting("PACKFS_SEED"));
    for maker in tars.iter().map(String::as_str).chain(["ar rc x.x a b"]) {
        sandbox.sh(&format!("mkdir -p mnt; rm -f x.x; {maker}"));
        let whole = sandbox.read("x.x");
        for at in [random.usize(..100), random.usize(..whole.len()), random.usize(..whole.len())] {
            sandbox.write("x.x", &whole);
            flip(&sandbox, "x.x", at);
            read_damaged(&sandbox, &format!("{maker}, at {at}"));
        }
        sandbox.write("x.x", &whole[..whole.len() * 3 / 4]);
        let (read, _) = read_damaged(&sandbox, maker);
        assert!(read.iter().all(|bytes| *bytes == first), "{maker}");
    }
}

#[test]
fn claims_past_the_limits_are_refused_in_little_memory_and_time() {
    let sandbox = Sandbox::new();
    let one =
        |coders: &[u8], size: u64| simple(&[], &[Block { coders, packed: &[0; 16], size }], &names(&["f"]));
    let huge_header = streams(&[Block { coders: &[1, 0x21, 0x21, 1, 0], packed: &[0; 16], size: 1 << 40 }]);
    let named = |path: &str| simple(&[], &[Block::stored(b"x")], &names(&[path]));
    let cases = [
        (
            sevenz::archive(&[0; 16], &[&[0x17][..], &huge_header].concat()),
            "over the limit of 2 GiB (2,147,483,648 bytes)",
        ),
        (
            sevenz::archive(&[], &[&[1, 5][..], &number(1 << 40), &[0, 0]].concat()),
            "counts more than it holds",
        ),
        (
            sevenz::archive(
                &[],
                &[&[1, 5][..], &number(24_000_000), &sevenz::property(0x0e, &vec![0xff; 3_000_000]), &[0, 0]]
                    .concat(),
            ),
            "at least 24,000,000 entries, over the limit of 20,000,000",
        ),
        (one(&[&[65][..], &[1, 0].repeat(65)].concat(), 16), "more than 64 coders"),
        (one(&[1, 0x24, 0x06, 0xf1, 0x07, 0x01, 1, 40], 16), "2^40 rounds"),
        (one(&[1, 1, 0], u64::MAX), "impossible size"),
        (named(&"d/".repeat(5000)), "is below 4,999 folders, over the limit of 4,096"),
        (named(&"n".repeat(70_000)), "has 70,000 bytes, over the limit of 65,535"),
    ];
    for (bytes, message) in cases {
        sandbox.write("a.7z", bytes);
        sandbox
            .try_sh("mkdir -p mnt; ulimit -v 600000 -t 10; echo pw | packfs a.7z mnt")
            .fails(exit::UNREADABLE, message);
    }
}

#[test]
fn decoder_memory_is_limited_and_the_limit_can_be_raised() {
    let sandbox = Sandbox::new();
    sandbox.write("f", text(1, 3 << 20));
    sandbox.sh("7zz a -mx1 -md=2m a.7z f");
    assert!(sandbox.edit("a.7z", "memlimit=1m", "! cat mnt/f").contains("raise it with memlimit="));
    sandbox.edit("a.7z", "memlimit=3m", "cmp f mnt/f");

    sandbox
        .packfs(&["a.7z", "mnt", "-o", "m0=PPMd,memlimit=4m"])
        .fails(exit::USAGE, "raise it with memlimit=");

    let greedy = Block { coders: &[1, 0x23, 3, 4, 1, 5, 6, 0, 0, 0, 0xf0], packed: &[0; 16], size: 9 };
    sandbox.write("b.7z", simple(&[], &[greedy], &names(&["f"])));
    assert!(sandbox.edit("b.7z", "", "! cat mnt/f").contains("needs 3.75 GiB of memory"));
}

#[test]
fn a_very_deep_tree_is_saved_with_no_recursion() {
    let sandbox = Sandbox::new();
    let path = format!("{}f", "d/".repeat(4000));
    sandbox.write("a.7z", simple(&[], &[Block::stored(b"deep")], &names(&[&path])));
    sandbox.edit("a.7z", "", "mv mnt/d mnt/e");
    sandbox.edit("a.7z", "", "test $(find mnt/e -name f -execdir cat {} +) = deep");
}

#[test]
fn no_move_takes_a_path_past_the_limit() {
    let sandbox = Sandbox::new();
    let path = format!("{}f", "d/".repeat(4095));
    sandbox.write("a.7z", simple(&[], &[Block::stored(b"deep")], &names(&[&path])));
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("mkdir -p mnt/x/y");
    assert_eq!(errno(fs::rename(mount.path("d"), mount.path("x/y/d"))), libc::ENAMETOOLONG);
    fs::rename(mount.path("d"), mount.path("x/d")).unwrap();
    mount.unmount();
}

#[test]
fn paths_that_imply_gigabytes_of_folder_names_are_refused() {
    let sandbox = Sandbox::new();
    let paths: Vec<String> = (0..10).map(|n| format!("{n}{}", "/fifteen-letters".repeat(4000))).collect();
    let paths: Vec<&str> = paths.iter().map(String::as_str).collect();
    sandbox.write("a.7z", simple(&[], &[(); 10].map(|()| Block::stored(b"x")), &names(&paths)));
    sandbox
        .try_sh("mkdir mnt; ulimit -v 600000; packfs a.7z mnt")
        .fails(exit::UNREADABLE, "paths of its folders");
}

#[test]
fn an_aes_member_with_no_crc_is_not_served_under_a_damaged_size() {
    for (method, size) in [("Deflate", 0u32), ("LZMA", 2048)] {
        let sandbox = Sandbox::new();
        sandbox.write("f", text(1, 4096));
        sandbox.sh(&format!("7zz a -mm={method} -mem=AES256 -ppw a.zip f; echo pw > pw"));
        let mut bytes = sandbox.read("a.zip");
        let header = bytes.windows(4).rposition(|bytes| bytes == b"PK\x01\x02").unwrap();
        bytes[header + 24..][..4].copy_from_slice(&size.to_le_bytes());
        sandbox.write("a.zip", bytes);
        let mount = sandbox.mount("a.zip", "passfile=pw");
        assert_eq!(errno(fs::read(mount.path("f"))), libc::EIO, "{method}");
    }
}
