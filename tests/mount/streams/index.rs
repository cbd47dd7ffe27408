//! The index of a scanned stream: when it is used, and when it goes.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use crate::support::{Sandbox, exit, noise, skip};

/// Everything in the folder of indexes.
fn indexes(sandbox: &Sandbox) -> Vec<PathBuf> {
    let entries = fs::read_dir(sandbox.path(".cache/packfs")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn is_indexed(sandbox: &Sandbox, name: &str) -> bool {
    let holds_name = |bytes: Vec<u8>| bytes.windows(name.len()).any(|window| window == name.as_bytes());
    indexes(sandbox).iter().any(|index| holds_name(fs::read(index).unwrap()))
}

/// Makes and mounts a tar.gz whose files `the-secret` and `the-rest` are each worth an index.
fn indexed_archive(sandbox: &Sandbox, archive: &str) {
    sandbox.sh(&format!("truncate -s 5m the-secret the-rest; tar -czf {archive} the-secret the-rest"));
    sandbox.edit(archive, "", "true");
    assert!(is_indexed(sandbox, "the-secret"));
}

/// Makes `1.xz` and `2.xz`, which have one size and time, and differ only in the middle of `src/conf`.
fn twins(sandbox: &Sandbox) {
    sandbox.write("src/a", noise(1, 50_000).repeat(50));
    sandbox.write("src/conf", noise(2, 400_000));
    sandbox.sh("cp src/a src/z
        for v in 1 2; do
            printf $v | dd of=src/conf bs=1 seek=200000 conv=notrunc
            tar -c --mtime=@1 -C src a conf z | xz -0 -T1 --block-size=1M > $v.xz; touch -d @1000000000 $v.xz
        done
        test $(stat -c %s 1.xz) = $(stat -c %s 2.xz)");
}

#[test]
fn the_index_spares_the_next_mount_its_scan() {
    for tool in ["gzip -1", "xz -0", "zstd"] {
        let sandbox = Sandbox::new();
        (0..5).for_each(|n| sandbox.write(format!("src/{n}"), noise(n, 10_000).repeat(100)));
        sandbox.sh(&format!("tar -C src -c . | {tool} > a"));
        let scans = |options: &str| {
            let mount = sandbox.mount("a", options);
            let decoded = mount.cache()["decoded_bytes"].as_u64().unwrap();
            sandbox.sh("cmp src/4 mnt/4; diff -r src mnt");
            mount.unmount();
            assert!(decoded % 5_000_000 < 100_000, "{tool}, {options}: {decoded}");
            decoded / 5_000_000
        };
        assert_eq!(["noindex", "cache=1m,spill=0", "rw", "noindex"].map(scans), [1, 1, 0, 1], "{tool}");
        for spoil in ["printf X | dd of=$(ls .cache/packfs/*.index) bs=1 seek=99 conv=notrunc", "touch a"] {
            sandbox.sh(spoil);
            assert_eq!(["rw", "rw"].map(scans), [1, 0], "{spoil}");
        }
        sandbox.edit("a", "mx=1", "echo x | tee -a src/2 >> mnt/2");
        assert_eq!(scans("rw"), 0, "a save leaves an index of the new archive");
    }
}

#[test]
fn a_save_takes_the_old_index_away() {
    let rows =
        [("mx=1", "rm mnt/the-secret", 1), ("mx=1", "rm mnt/*", 0), ("mx=1,noindex", "rm mnt/the-secret", 0)];
    for (options, edit, left) in rows {
        let sandbox = Sandbox::new();
        indexed_archive(&sandbox, "a.tgz");
        sandbox.edit("a.tgz", options, edit);
        assert!(!is_indexed(&sandbox, "the-secret"), "{options}: {edit}");
        assert_eq!(indexes(&sandbox).len(), left, "{options}: {edit}");
    }
}

#[test]
fn any_mount_removes_the_indexes_of_archives_that_are_gone_or_replaced() {
    for (change, left) in [("true", 1), ("rm d/a.tgz", 0), ("rm -r d", 0), ("echo | gzip > d/a.tgz", 0)] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir d; echo > f; zip other.zip f");
        indexed_archive(&sandbox, "d/a.tgz");
        sandbox.write(".cache/packfs/older.index", b"packfs\0I\x02 with no path");
        sandbox.sh(change);
        sandbox.edit("other.zip", "ro", "true");
        assert_eq!(indexes(&sandbox).len(), left, "{change}");
    }
}

#[test]
fn a_save_that_fails_at_the_rename_leaves_no_index_of_its_draft() {
    let sandbox = Sandbox::new();
    indexed_archive(&sandbox, "a.tgz");
    let mount = sandbox.mount("a.tgz", "mx=1");
    sandbox.sh("touch mnt/the-newcomer");
    if sandbox.try_sh("chattr +i a.tgz").code != 0 {
        return skip("files cannot be made immutable here");
    }
    let saved = sandbox.packfs(&["--save", "mnt"]);
    sandbox.sh("chattr -i a.tgz");
    saved.fails(exit::UNSAVED, "cannot save");
    assert!(!is_indexed(&sandbox, "the-newcomer"));
    mount.unmount();
    assert!(is_indexed(&sandbox, "the-newcomer"));
}

#[test]
fn an_archive_that_is_replaced_in_place_is_scanned_again() {
    let sandbox = Sandbox::new();
    twins(&sandbox);
    sandbox.sh("cp -p 1.xz a.tar.xz");
    sandbox.edit("a.tar.xz", "", "true");
    sandbox.sh("cp -p 2.xz a.tar.xz");
    sandbox.edit("a.tar.xz", "", "diff -r src mnt");
}

#[test]
fn without_a_true_change_time_the_whole_archive_is_compared() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can mount a filesystem that keeps whole seconds");
    }
    let sandbox = Sandbox::new();
    twins(&sandbox);
    sandbox.sh("truncate -s 16m image; mkfs.ext4 -q -I 128 image; mkdir disk; mount image disk");
    sandbox.sh("cp -p 1.xz disk/a.tar.xz");
    let scans = || {
        let mount = sandbox.mount("disk/a.tar.xz", "");
        let decoded = mount.cache()["decoded_bytes"].as_u64().unwrap();
        let conf = fs::read(mount.path("conf")).unwrap();
        mount.unmount();
        (decoded > 0, conf[200_000])
    };
    assert_eq!(scans(), (true, b'1'));
    // The change time moves, but has no say here.
    sandbox.sh("sleep 1; cp -p 1.xz disk/a.tar.xz");
    assert_eq!(scans(), (false, b'1'));
    sandbox.sh("cp -p 2.xz disk/a.tar.xz");
    assert_eq!(scans(), (true, b'2'));
    sandbox.sh("umount -l disk");
}

#[test]
fn an_index_that_passes_for_fresh_gives_no_wrong_bytes_and_is_not_used_twice() {
    let sandbox = Sandbox::new();
    twins(&sandbox);
    sandbox.sh("cp -p 1.xz a.tar.xz");
    sandbox.edit("a.tar.xz", "", "true");
    sandbox.sh("cp -p 2.xz a.tar.xz");
    // As if the disk had changed under the filesystem: the change time follows the index's magic.
    let archive = fs::metadata(sandbox.path("a.tar.xz")).unwrap();
    let changed = [archive.ctime().to_le_bytes(), archive.ctime_nsec().to_le_bytes()].concat();
    let scan = sandbox.path(sandbox.sh("ls .cache/packfs/*.index").trim_end());
    let index = fs::File::options().write(true).open(scan).unwrap();
    index.write_all_at(&changed, 9).unwrap();
    sandbox.edit("a.tar.xz", "", "cmp -n 1000000 src/a mnt/a; ! cat mnt/conf > /dev/null");
    sandbox.edit("a.tar.xz", "", "diff -r src mnt");
}
