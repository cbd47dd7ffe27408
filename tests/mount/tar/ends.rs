//! What lies behind the end marker: other tars, indexes and unknown data. And the limits of a scan.

use super::build;
use crate::support::{Sandbox, exit};

const WARNING: &str = "another tar follows its end, which is kept but not shown; -o ignore_zeros shows it";

#[test]
fn joined_tars_are_announced_shown_on_request_and_kept() {
    for program in ["cat", "gzip -1", "xz -0", "bzip2 -1", "zstd -1"] {
        let sandbox = Sandbox::new();
        // The first is large enough to get an index.
        sandbox.sh(&format!(
            "truncate -s 5M big; echo 1 | tee one > both; tar -c big one both | {program} > a.tar
            echo 2 | tee two > both; bsdtar -cf 2.tar two both; {program} < 2.tar >> a.tar
            echo 3 > three; tar -c three | {program} >> a.tar"
        ));
        for _ in ["scanned", "from the index"] {
            assert!(
                sandbox.edit("a.tar", "", "test \"$(ls mnt | xargs)\" = 'big both one'").contains(WARNING)
            );
        }
        let check = "test \"$(cd mnt; cat one both two three | xargs)\" = '1 2 2 3'; if touch mnt/new; then false; fi";
        let log = sandbox.edit("a.tar", "ignore_zeros", check);
        assert!(
            log.contains("ignore_zeros shows several joined tars as one") && !log.contains(WARNING),
            "{log}"
        );

        sandbox.edit("a.tar", "", "rm mnt/big; echo 4 > mnt/new");
        assert_eq!(
            sandbox.sh("tar -tf a.tar | xargs; tar -ixOf a.tar | xargs"),
            "one both new\n1 1 4 2 2 3\n"
        );
    }
}

#[test]
fn ignore_zeros_leaves_a_single_tar_writable() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; tar -cf a.tar a; seq 500 >> a.tar");
    assert!(!sandbox.edit("a.tar", "ignore_zeros", "touch mnt/b").contains(WARNING));
    assert_eq!(sandbox.sh("tar -tf a.tar"), "a\nb\n");
}

#[test]
fn a_cut_in_a_joined_tar_matters_only_if_that_is_shown() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "touch a b; seq 9000 > c; tar -cf a.tar a; tar -cf 2.tar b c; head -c 5000 2.tar | tee cut >> a.tar",
    );
    let log = sandbox.edit("a.tar", "ignore_zeros", "test \"$(ls mnt | xargs)\" = 'a b'");
    assert!(log.contains("cut short"), "{log}");
    sandbox.edit("a.tar", "", "touch mnt/new");
    assert!(sandbox.read("a.tar").ends_with(&sandbox.read("cut")));
}

#[test]
fn other_data_behind_the_end_survives_even_an_emptied_archive() {
    for zeros in [0, 1, 2 << 20] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("seq 9000 > a; tar -cf a.tar a; truncate -s +{zeros} a.tar; cat a >> a.tar"));
        let old = sandbox.read("a.tar");
        sandbox.edit("a.tar", "", "rm mnt/a");
        assert!(sandbox.read("a.tar")[512..] == old[512 + sandbox.read("a").len().next_multiple_of(512)..]);
        assert_eq!(sandbox.sh("tar -tf a.tar"), "./\n");
        assert!(sandbox.mounted_tree("a.tar", "").is_empty());
    }
}

#[test]
fn an_emptied_archive_is_one_record_whatever_its_blocking_was() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; tar -b 4096 -cf a.tar a");
    sandbox.edit("a.tar", "", "rm mnt/a");
    assert!(sandbox.read("a.tar") == [0; 10_240]);
}

#[test]
fn the_index_of_pixz_is_dropped() {
    for (behind, edit) in [("", "seq 2000 >> a"), ("", "mv b c"), ("", "rm a"), ("more", "touch c")] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "mkdir src; seq 5000 > src/a; seq 9000 > src/b; tar -C src -cf t.tar a b; printf '{behind}' >> t.tar
            pixz -0 t.tar a.tar.xz"
        ));
        sandbox.edit("a.tar.xz", "", &format!("for d in src mnt; do (cd $d; {edit}); done"));
        sandbox.sh("pixz -d < a.tar.xz > a.tar; xz -dc a.tar.xz | cmp - a.tar; mkdir out; tar -C out -xf a.tar; diff -r src out");
        assert!(sandbox.read("a.tar").ends_with(format!("\0\0\0\0\0\0\0\0\0\0{behind}").as_bytes()));
    }
}

#[test]
fn an_appended_md5_line_is_dropped() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; tar -cf a.tar a; md5sum a.tar >> a.tar");
    sandbox.edit("a.tar", "", "touch mnt/b");
    assert_eq!(sandbox.read("a.tar")[1024..], [0; 9216]);
}

#[test]
fn extended_headers_may_take_16_mib_and_no_more() {
    let sandbox = Sandbox::new();
    // The header's own block counts, and a record has 18 bytes besides this value.
    let member =
        |more: u32| format!("add('a', pax_headers={{'comment': 'x' * ((16 << 20) - 512 - 18 + {more})}})");
    build(&sandbox, "", &member(0));
    sandbox.edit("a.tar", "", "test -f mnt/a");
    build(&sandbox, "", &member(1));
    let message = "at byte 0 takes 16,777,217 bytes, over the limit of 16 MiB (16,777,216 bytes)";
    sandbox.packfs(&["a.tar", "mnt"]).fails(exit::UNREADABLE, message);
}

#[test]
fn a_listing_past_its_limit_is_refused_as_such_even_if_memory_runs_out_first() {
    let sandbox = Sandbox::new();
    build(&sandbox, "", "add('a', pax_headers={'SCHILY.xattr.user.a': 'x' * (15 << 20)})");
    sandbox.sh("head -c $(((15 << 20) + 1536)) a.tar | zstd -1 > one; for n in $(seq 70); do cat one; done > a.tar.zst");
    sandbox.try_sh("mkdir mnt; ulimit -v 1000000; packfs a.tar.zst mnt -o ro,cache=16m,spill=0").fails(
        exit::UNREADABLE,
        "the listing of the tar's first 69 entries takes 1,085,278,882 bytes, over the limit of 1 GiB",
    );
}
