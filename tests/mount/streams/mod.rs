//! xz, gzip, bzip2 and zstd, alone and around a tar.

mod content;
mod dialect;
mod index;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::{Sandbox, errno, exit, noise, text};

const TOOLS: [(&str, &str); 4] = [("xz", "xz"), ("gz", "gzip"), ("bz2", "bzip2"), ("zst", "zstd")];

/// The fields of each block line of `xz --list`: 7 is the size, 9 the check, the last the filters.
fn xz_blocks(sandbox: &Sandbox, archive: &str) -> Vec<(u64, String, String)> {
    let listing = sandbox.sh(&format!("xz -t {archive}; xz --robot -lvv {archive}"));
    let blocks = listing
        .lines()
        .filter(|line| line.starts_with("block"))
        .map(|line| line.split('\t').collect::<Vec<_>>());
    blocks
        .map(|fields| (fields[7].parse().unwrap(), fields[9].into(), fields[fields.len() - 1].into()))
        .collect()
}

#[test]
fn a_file_of_many_members_is_read_and_edited() {
    for (extension, tool) in TOOLS {
        let sandbox = Sandbox::new();
        sandbox.write("part", text(1, 400_000));
        sandbox.sh(&format!(
            "for n in 1 2 3; do {tool} -1 < part; done > log.{extension}; cat part part part > log"
        ));
        let edit = "cmp log mnt/log; for f in log mnt/log; do sed -i 5d $f; echo end >> $f; done";
        sandbox.edit(&format!("log.{extension}"), "mx=1", edit);
        sandbox.sh(&format!("{tool} -dc log.{extension} | cmp - log"));
        sandbox.edit(&format!("log.{extension}"), "", ": > mnt/log");
        assert_eq!(sandbox.sh(&format!("{tool} -dc log.{extension}")), "");
    }
}

#[test]
fn a_save_keeps_the_wrapper_and_create_makes_each() {
    for (extension, tool) in TOOLS {
        let sandbox = Sandbox::new();
        sandbox.sample_tree("src");
        let archive = format!("a.tar.{extension}");
        sandbox.edit(&archive, "create,mx=1", "cp -a src/. mnt");
        sandbox.edit(
            &archive,
            "",
            "diff -r src mnt; for d in src mnt; do mv $d/x $d/y; echo x >> $d/a.c; done",
        );
        sandbox.sh(&format!("mkdir out; {tool} -dc {archive} | tar -C out -x"));
        assert_eq!(sandbox.tree("out"), sandbox.tree("src"), "{archive}");
        sandbox.edit(&archive, "", "rm -r mnt/*");
        sandbox.sh(&format!("mv {archive} unnamed"));
        assert!(
            sandbox.mounted_tree("unnamed", "").is_empty()
                && sandbox.sh(&format!("{tool} -dc < unnamed | tar -t")).is_empty()
        );
        sandbox.edit(&format!("one.{extension}"), "create", "echo x > mnt/one");
        assert_eq!(sandbox.sh(&format!("{tool} -dc one.{extension}")), "x\n");
    }
}

#[test]
fn xz_streams_of_every_check_are_read_lazily_and_copied_on_an_append() {
    let sandbox = Sandbox::new();
    sandbox.write("part", text(1, 1 << 20));
    sandbox.sh("for check in sha256 none crc32 crc64; do xz -1 -C $check --block-size=512k < part; printf '\\0\\0\\0\\0'; cat part >> log; done > log.xz; printf trailer >> log.xz");
    let mount = sandbox.mount("log.xz", "");
    File::open(mount.path("log")).unwrap().read_exact_at(&mut [0; 100], 3 << 20).unwrap();
    assert_eq!(mount.cache()["decoded_bytes"], 512 << 10);
    sandbox.sh("cmp log mnt/log; echo more | tee -a log >> mnt/log");
    let log = mount.unmount();
    assert!(log.contains("copy 8 blocks") && log.contains("encode 1 block (5 B)"), "{log}");
    sandbox.sh("test $(tail -c 7 log.xz) = trailer; truncate -s -7 log.xz; xz -dc log.xz | cmp - log");
    let checks: Vec<String> =
        xz_blocks(&sandbox, "log.xz").into_iter().step_by(2).map(|block| block.1).collect();
    assert_eq!(checks, ["SHA-256", "None", "CRC32", "CRC64", "SHA-256"]);
}

#[test]
fn xz_options_set_filters_and_blocks() {
    let sandbox = Sandbox::new();
    sandbox.write("data", &[fs::read("/bin/true").unwrap(), text(1, 2 << 20)].concat()[..2 << 20]);
    let rows = [
        ("mx=1", 2, "--lzma2=dict=64KiB"),
        ("mx=1,mmt=off", 1, "--lzma2=dict=64KiB"),
        ("mx=1,ms=on", 1, "--lzma2=dict=64KiB"),
        ("mx=3,ms=512k,mf=Delta:4", 4, "--delta=dist=4 --lzma2=dict=1MiB"),
        ("mx=3,m0=SPARC,m1=ARM,m2=LZMA2:d=18:lc=1", 2, "--sparc --arm --lzma2=dict=256KiB"),
        ("mx=3,m0=PPC", 1, "--powerpc --lzma2=dict=1MiB"),
    ];
    for (options, count, filters) in rows {
        sandbox.sh("rm -f a.xz");
        sandbox.edit("a.xz", &format!("create,mmt=2,{options}"), "cp data mnt/a");
        let blocks = xz_blocks(&sandbox, "a.xz");
        assert_eq!((blocks.len(), &*blocks[0].2), (count, filters), "{options}");
        sandbox.sh(&format!("7zz e -so a.xz | cmp - data; xz {filters},preset=0 < data > b.xz"));
        sandbox.edit("b.xz", "", "cmp data mnt/b");
    }
    sandbox.edit("c.xz", "create,mx=1,mf=on", "cp data mnt/c");
    assert!(!xz_blocks(&sandbox, "c.xz")[0].2.starts_with("--lzma2"), "an executable gets its filter");
}

#[test]
fn gzip_bzip2_and_zstd_options_change_the_output() {
    let sandbox = Sandbox::new();
    sandbox.write("data", [text(1, 110_000), noise(1, 110_000)].concat());
    for (extension, tool, choices) in [
        ("gz", "gzip", ["mx=1", "mx=5", "mfb=5", "mpass=4"]),
        ("bz2", "bzip2", ["mx=1", "mx=5", "md=200000b", "mpass=3"]),
        ("zst", "zstd", ["mx=1", "mx=3", "mx=9", "mx=19"]),
    ] {
        let outputs = choices.map(|options| {
            sandbox.sh(&format!("rm -f a.{extension}"));
            sandbox.edit(&format!("a.{extension}"), &format!("create,{options}"), "cp data mnt/a");
            sandbox.sh(&format!("{tool} -dc a.{extension} | cmp - data"));
            sandbox.read(format!("a.{extension}"))
        });
        assert_eq!(std::collections::BTreeSet::from(outputs).len(), 4, "{tool}");
    }
}

#[test]
fn gzip_keeps_the_stored_name_and_follows_the_files_time() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo a > original; touch -d @1000000000 original; gzip -c original > log.gz; rm original");
    sandbox.edit(
        "log.gz",
        "",
        "test $(stat -c %Y mnt/log) = 1000000000; echo b >> mnt/log; touch -d @1100000000 mnt/log",
    );
    assert_eq!(sandbox.sh("gunzip -N log.gz; stat -c %Y original; cat original"), "1100000000\na\nb\n");
}

#[test]
fn a_tar_xz_is_spliced_and_its_untouched_blocks_are_copied() {
    for (switches, expected) in [("-T1", "splice 1 block"), ("--block-size=300k", "copy 2 blocks")] {
        let sandbox = Sandbox::new();
        (0..40).for_each(|n| sandbox.write(format!("src/{n:02}"), text(n % 7, 29_000)));
        sandbox.sh(&format!("tar -C src --sort=name -c . | xz {switches} > a.tar.xz"));
        let edits = "for d in src mnt; do echo x >> $d/01; sed -i 1d $d/03; rm $d/05; mv $d/38 $d/02; done";
        let log = sandbox.edit("a.tar.xz", "", edits);
        assert!(log.contains(expected) && log.contains("splice") && !log.contains("encode"), "{log}");
        sandbox.sh("mkdir out; tar -C out -xf a.tar.xz; diff -r out src");
        assert!(sandbox.edit("a.tar.xz", "mf=BCJ", "echo x >> mnt/20").contains("the options ask for BCJ"));
    }
}

fn three_files(sandbox: &Sandbox) {
    (0..3).for_each(|n| sandbox.write(format!("src/{n}"), noise(n, 400_000)));
}

#[test]
fn a_tar_that_is_cut_short_mounts_read_only_with_what_is_whole() {
    for tool in ["cat", "xz -1", "gzip", "bzip2 -1", "zstd"] {
        let sandbox = Sandbox::new();
        three_files(&sandbox);
        sandbox.sh(&format!("tar -C src -c 0 1 2 | {tool} > a; truncate -s 1100000 a; rm src/2"));
        assert!(
            sandbox
                .edit("a", "", "diff -r src mnt; ! touch mnt/new")
                .contains("read-only, as it is cut short"),
            "{tool}"
        );
    }
}

#[test]
fn nothing_is_served_from_the_part_that_fails_its_checksum() {
    let members = "split -b 401408 --filter='gzip' all.tar";
    for (pack, readable) in
        [("xz -1 --block-size=400896 < all.tar", "0"), (members, "0"), ("gzip < all.tar", "")]
    {
        let sandbox = Sandbox::new();
        three_files(&sandbox);
        sandbox.sh(&format!(
            "tar -C src -cf all.tar 0 1 2; {pack} > a; printf XXXX | dd of=a bs=1 seek=600000 conv=notrunc"
        ));
        let mount = sandbox.mount("a", "");
        assert_eq!(errno(File::open(mount.path("1")).unwrap().read_at(&mut [0; 10], 0)), libc::EIO, "{pack}");
        assert_eq!(fs::read(mount.path("0")).ok(), (readable == "0").then(|| noise(0, 400_000)), "{pack}");
        assert_eq!(
            fs::read(mount.path("2")).ok(),
            pack.starts_with("xz").then(|| noise(2, 400_000)),
            "{pack}"
        );
        assert!(mount.unmount().contains("part of it cannot be read"));
    }
}

#[test]
fn a_single_file_that_is_cut_short_does_not_pass_for_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("data", noise(1, 900_000));
    sandbox.sh("gzip < data > whole; head -c 800000 whole > log.gz; head -c 12 whole > stub.gz");
    sandbox.edit("log.gz", "", "cmp -n 500000 data mnt/log; ! cat mnt/log > /dev/null");
    sandbox.packfs(&["stub.gz", "mnt"]).fails(exit::UNREADABLE, "stub.gz");
}

#[test]
fn a_later_member_with_a_damaged_magic_is_not_taken_for_the_end() {
    for tool in ["gzip", "bzip2", "zstd", "xz"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "seq 200000 | tee first | {tool} > log.z; (printf X; seq 9 | {tool} | tail -c +2) >> log.z"
        ));
        let log = sandbox.edit("log.z", "", "cmp -n 500000 first mnt/log; ! cat mnt/log > /dev/null");
        assert!(log.contains("mounting read-only"), "{tool}: {log}");
    }
}

#[test]
fn bytes_behind_the_last_member_stay() {
    for tool in ["gzip -1", "bzip2 -1", "zstd", "xz -0"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("head -c 5m /dev/zero | {tool} > log.z; echo signature >> log.z"));
        // The second mount starts from the index.
        for _ in 0..2 {
            sandbox.edit("log.z", "mx=1", "echo x >> mnt/log");
            assert!(sandbox.read("log.z").ends_with(b"signature\n"), "{tool}");
        }
        assert_eq!(sandbox.sh(&format!("head -c -10 log.z | {tool} -d | tail -c 4")), "x\nx\n");
    }
}

#[test]
fn xz_blocks_stay_readable_when_the_index_or_the_padding_is_damaged() {
    let sandbox = Sandbox::new();
    three_files(&sandbox);
    sandbox.sh("tar -C src -c . | xz -0 --block-size=300k | tee a > b; printf '\\0\\0' >> b");
    sandbox.sh("printf XX | dd of=a bs=1 seek=$(($(stat -c %s a) - 20)) conv=notrunc");
    assert!(sandbox.edit("a", "", "diff -r src mnt").contains("the xz index is damaged"));
    sandbox.edit("b", "", "diff -r src mnt");
}

#[test]
fn an_xz_index_is_not_believed_when_no_block_could_hold_its_size() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"python3 -c "if 1:
        import lzma, struct, zlib
        crc = lambda data: struct.pack('<I', zlib.crc32(data))
        xz = lzma.compress(b'hello')
        index = xz[-20:-17] + b'\x80' * 8 + b'\x10'
        footer = struct.pack('<I', 3) + xz[-4:-2]
        open('a.xz', 'wb').write(xz[:-20] + index + crc(index) + crc(footer) + footer + b'YZ')""#);
    sandbox.edit("a.xz", "recompress", "packfs --status mnt; test $(stat -c %s mnt/a) -lt 9");
}

#[test]
fn gzip_takes_a_new_time_alone_and_drops_offsets_that_no_longer_hold() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        r"printf '\37\213\10\4\1\0\0\0\0\3\13\0BC\2\0..me\1\0!' > a.gz; seq 9 | gzip | tail -c +11 >> a.gz",
    );
    let old = sandbox.read("a.gz");
    sandbox.edit("a.gz", "", "touch -d @2 mnt/a");
    assert_eq!(sandbox.read("a.gz"), [&old[..4], &[2], &old[5..]].concat());
    sandbox.edit("a.gz", "", "echo 10 >> mnt/a");
    assert_eq!(&sandbox.read("a.gz")[10..17], b"\x05\0me\x01\0!");
    sandbox.sh("gzip -d < a.gz | cmp - <(seq 10)");
}
