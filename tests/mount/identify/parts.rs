//! Archives that were cut up by split(1), and files whose names only suggest it.

use super::{assert_read_only, assert_refused, assert_writable};
use crate::support::{Sandbox, noise};

/// A sandbox with `src`, and archives of it of about 40 KB that are called `whole.*`.
fn with_archives() -> Sandbox {
    let sandbox = Sandbox::new();
    for seed in 0..4 {
        sandbox.write(format!("src/file{seed}"), noise(seed, 9728));
    }
    sandbox.sh("mkdir mnt; cd src; tar -cf ../whole.tar *; zip -q ../whole.zip *; 7zz a ../whole.7z *; cd ..
        for tool in gzip bzip2 xz zstd; do $tool -k whole.tar; done; cat /bin/true whole.7z > whole.exe");
    sandbox
}

/// Runs split(1) in a new folder `p`, and checks the mount by the first, a middle and the last part.
#[track_caller]
fn assert_joins(sandbox: &Sandbox, arguments: &str) {
    let listing = sandbox.sh(&format!("rm -rf p; mkdir p; cd p; split {arguments}; ls"));
    let names: Vec<&str> = listing.lines().collect();
    for index in [0, names.len() / 2, names.len() - 1] {
        assert_read_only(sandbox, &format!("p/{}", names[index]), "as it is split into volumes\n");
    }
}

#[test]
fn parts_are_joined_however_they_are_named() {
    let sandbox = with_archives();
    for naming in [
        "-b 1000",
        "-b 1000 - a.tar.gz.",
        "-b 9000 - data",
        "-b 9000 - a.tgz.part-",
        "-b 9000 -a1 - a_",
        "-b 1000 -a4 - a.",
        "-b 1000 -d - a.",
        "-b 1000 -d -a3 - a.",
        "-b 1000 --numeric-suffixes=1 - a",
        "-b 9000 --numeric-suffixes=17 - a.",
        "-b 1000 -x - a.",
        "-b 1000 --additional-suffix=.tar.gz - a-",
        "-b 9000 -d --additional-suffix=of5 - a",
        "-n 2",
        // These run past `yz`, `89` and `ef`, where the counter widens unless its width is given.
        "-b 59",
        "-b 59 -a2",
        "-b 400 -d",
        "-b 420 -d -a2",
        "-b 150 -x",
    ] {
        assert_joins(&sandbox, &format!("{naming} < ../whole.tar.gz"));
    }
}

#[test]
fn parts_of_every_format_are_joined() {
    let sandbox = with_archives();
    for suffix in ["tar", "tar.bz2", "tar.xz", "tar.zst", "zip", "7z", "exe"] {
        assert_joins(&sandbox, &format!("-b 15000 ../whole.{suffix}"));
    }
    // Every part then begins with a header, but for the last, which is all zeros.
    assert_joins(&sandbox, "-b 10240 ../whole.tar a.tar.");
    assert_joins(&sandbox, "-b 5120 ../whole.tar part");
}

#[test]
fn a_single_file_is_named_without_the_counter() {
    let sandbox = with_archives();
    sandbox.sh("gzip < src/file0 | split -b 4000 -a3 - log.gz.part-");
    sandbox.edit("log.gz.part-aab", "", "cmp mnt/log src/file0");
}

#[test]
fn a_missing_part_is_named() {
    let sandbox = with_archives();
    let without = |suffix: &str, lost: &str| {
        sandbox.sh(&format!("rm -f a.*; split -b 10240 whole.{suffix} a.{suffix}.; rm a.{suffix}.{lost}"));
    };
    for suffix in ["tar.gz", "zip", "7z"] {
        for (lost, named) in [("aa", "ab"), ("ab", "aa"), ("ab", "ad"), ("ac", "ab")] {
            without(suffix, lost);
            assert_refused(
                &sandbox,
                &format!("a.{suffix}.{named}"),
                &format!("a.{suffix}.{lost} is missing"),
            );
        }
    }
    for suffix in ["zip", "7z"] {
        without(suffix, "ad");
        assert_refused(&sandbox, &format!("a.{suffix}.aa"), &format!("a.{suffix}.ad is missing"));
    }
    // What there is of a tar can be read.
    for (suffix, lost, next) in [("tar.gz", "ad", "ad"), ("tar", "a[d-z]", "ad"), ("tar", "a[b-z]", "ab")] {
        without(suffix, lost);
        let log = sandbox.edit(&format!("a.{suffix}.aa"), "", "cmp {src,mnt}/file0; test ! -w mnt");
        assert!(log.contains(&format!("a.{suffix}.{next} is missing")), "{log}");
    }
}

#[test]
fn whole_archives_with_consecutive_names_stay_writable() {
    let sandbox = with_archives();
    sandbox.write("junk", noise(9, 3000));
    for (whole, names) in [
        ("tar", ["backup.2024", "backup.2025"]),
        ("tar", ["a.tar", "b.tar"]),
        ("tar", ["xaa", "xab"]),
        ("tar.gz", ["a.tar.gz", "a.tar.ha"]),
        ("tar.gz", ["log.1.gz", "log.2.gz"]),
        ("tar.xz", ["dump.00", "dump.01"]),
        ("zip", ["logs00.zip", "logs01.zip"]),
        ("7z", ["backup.001", "backup.002"]),
        ("exe", ["setup1", "setup2"]),
    ] {
        let [first, second] = names.map(|name| format!("p/{name}"));
        sandbox.sh(&format!("rm -rf p; mkdir p; cp whole.{whole} {first}; cp whole.{whole} {second}"));
        assert_writable(&sandbox, &first);
        assert_writable(&sandbox, &second);
        if !first.ends_with(".001") {
            sandbox.sh(&format!("cp junk {second}"));
            assert_writable(&sandbox, &first);
        }
    }
    // Neither does a neighbour that is cut short, nor its own parts, take an archive for a part.
    sandbox.sh("head -c 20000 whole.tar > a.tar; cp whole.tar b.tar; split -b 9000 whole.tar.gz whole.tar.");
    assert_writable(&sandbox, "b.tar");
    assert_writable(&sandbox, "whole.tar.gz");
}

#[test]
fn failed_backups_do_not_take_a_later_one_for_their_part() {
    let sandbox = with_archives();
    for suffix in ["tar", "tar.gz", "zip"] {
        for second in ["true", "echo failed"] {
            sandbox.sh(&format!(
                "rm -f day*; head -c 38400 whole.{suffix} > day01; {second} > day02; cp whole.{suffix} day03"
            ));
            assert_writable(&sandbox, "day03");
        }
    }
    sandbox.sh("rm day*; head -c 38400 whole.tar > day01; tar -C src -cf day02 file0");
    assert_writable(&sandbox, "day02");
}

#[test]
fn there_may_be_more_parts_than_files_can_be_open() {
    let sandbox = with_archives();
    sandbox.sh("split -b 100 whole.tar.gz; cd src; 7zz a -v100b ../v.7z *; cd ..
        ulimit -n 128
        for name in xab v.7z.001; do packfs $name mnt; diff -r src mnt; packfs -u mnt; done");
}

#[test]
fn only_regular_files_are_taken_for_parts() {
    let sandbox = with_archives();
    sandbox.sh("mkdir p; cd p; cp ../whole.tar e; echo 1 > a; echo 2 > b; mkdir c; mkfifo d
        cp e a.tar.aa; mkdir a.tar.ab");
    assert_writable(&sandbox, "p/e");
    assert_writable(&sandbox, "p/a.tar.aa");
}
