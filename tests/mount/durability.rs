//! The promises of `docs/durability.md`, against kills, full disks and other programs.

mod nested;
mod options;
mod outside_changes;

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use crate::support::{Mount, Sandbox, errno, exit, noise, text};

fn sample(sandbox: &Sandbox) {
    sandbox.sample_tree("src");
    sandbox.sh("cd src; 7zz a -snl ../a.7z .");
}

fn journal_file(sandbox: &Sandbox, name: &str) -> PathBuf {
    sandbox.path(sandbox.sh(&format!("find .state -name {name}")).trim())
}

fn log_version(sandbox: &Sandbox) -> u8 {
    fs::read(journal_file(sandbox, "1.log")).unwrap()[8]
}

/// Leaves a journal in which `first` is synced and `second` is not.
fn crash(sandbox: &Sandbox) {
    sample(sandbox);
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("echo synced > mnt/first; sync mnt/first; echo acknowledged > mnt/second");
    mount.kill();
}

#[test]
fn edits_outlive_a_killed_daemon() {
    let sandbox = Sandbox::new();
    crash(&sandbox);
    let folder = journal_file(&sandbox, "1.log").parent().unwrap().display().to_string();
    assert_eq!(sandbox.sh(&format!("stat -c %a {folder} {folder}/*")), "700\n600\n600\n");

    let mount = sandbox.mount("a.7z", "ro");
    assert!(!mount.path("first").exists());
    assert!(mount.unmount().contains("4 unsaved edits waiting"));
    assert!(sandbox.edit("a.7z", "", "true").contains("recovered 4 unsaved edits"));
    assert_eq!(sandbox.sh("7zz e -so a.7z first second; find .state -mindepth 2"), "synced\nacknowledged\n");
}

#[test]
fn a_dead_mount_is_cleared_by_the_next_mount_or_by_an_unmount_that_says_so() {
    let sandbox = Sandbox::new();
    let kill = "kill -KILL $(packfs --status --json mnt | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p'); while stat -f mnt; do sleep 0.01; done";
    sandbox.sh(&format!("mkdir mnt; packfs a.zip mnt -o create; echo 1 > mnt/f; {kill}; packfs a.zip mnt; echo 2 >> mnt/f; {kill}"));
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "again to get any unsaved edits");
    assert_eq!(sandbox.sh("ls mnt; packfs a.zip mnt; packfs -u mnt; unzip -p a.zip f"), "1\n2\n");
}

#[test]
fn a_torn_tail_is_dropped() {
    for tear in [
        "truncate -s -3 $log",
        "truncate -s -3 $data",
        "truncate -s -3 $log; head -c 999 /dev/urandom >> $log",
    ] {
        let sandbox = Sandbox::new();
        crash(&sandbox);
        sandbox.sh(&format!("log=$(find .state -name 1.log); data=$(find .state -name 1.data); {tear}"));
        let mount = sandbox.mount("a.7z", "");
        assert_eq!(sandbox.sh("cat mnt/first mnt/second; echo later > mnt/third"), "synced\n", "{tear}");
        mount.kill();
        sandbox.edit("a.7z", "", "grep later mnt/third");
    }
}

#[test]
fn synced_bytes_that_rot_fail_their_file_only() {
    let sandbox = Sandbox::new();
    crash(&sandbox);
    sandbox.sh("printf X | dd of=$(find .state -name 1.data) conv=notrunc");
    let mount = sandbox.mount("a.7z", "");
    assert_eq!(errno(fs::read(mount.path("first"))), libc::EIO);
    sandbox
        .packfs(&["-u", "mnt"])
        .fails(exit::UNSAVED, "first: its bytes in the journal fail their checksum");
    sandbox.sh("rm mnt/first");
    mount.unmount();
    assert_eq!(sandbox.sh("7zz e -so a.7z second"), "acknowledged\n");
}

#[test]
fn a_journal_that_cannot_be_applied_is_kept_and_explained() {
    let cases = [
        ("echo other > f; 7zz a a.7z f", "does not match the archive"),
        (r"printf '\005' | dd of=$log bs=1 seek=8 conv=notrunc", "version 5, so it needs a newer packfs"),
        (
            "printf XX | dd of=$log bs=1 seek=$(grep -abo first $log | head -1 | cut -d: -f1) conv=notrunc",
            "damaged at byte",
        ),
    ];
    for (change, explanation) in cases {
        let sandbox = Sandbox::new();
        crash(&sandbox);
        sandbox.sh(&format!("log=$(find .state -name 1.log); cp a.7z old.7z; cp $log old.log; {change}"));
        let journal = || ["1.log", "1.data"].map(|name| fs::read(journal_file(&sandbox, name)).unwrap());
        let before = journal();
        let log = sandbox.edit("a.7z", "", "test ! -e mnt/first; echo new > mnt/new");
        assert!(log.contains("kept but not applied") && log.contains(explanation), "{log}");
        assert!(journal() == before && sandbox.sh("packfs --status").contains("1.log"));

        sandbox.sh("cp old.7z a.7z; cp old.log $(find .state -name 1.log)");
        sandbox.edit("a.7z", "", "grep synced mnt/first");
    }
}

#[test]
fn the_space_of_dead_bytes_is_given_back() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.zip", "create,mx=0");
    let used = || sandbox.sh("du -sm .state | cut -f1").trim().parse::<u64>().unwrap();
    sandbox.write("mnt/kept", text(0, 1 << 20));
    for round in 0..30 {
        sandbox.write("mnt/rewritten", noise(round, 4 << 20));
        mount.settle();
        assert!(used() <= 16);
    }
    sandbox.sh("rm mnt/rewritten");
    crate::support::wait_for("the space", || {
        sandbox.sh("sync mnt/kept");
        used() <= 2
    });
    mount.kill();
    let mount = sandbox.mount("a.zip", "");
    assert_eq!(sandbox.read("mnt/kept"), text(0, 1 << 20));
    mount.save();
    assert_eq!(sandbox.sh("find .state -type f -size +0"), "");
    mount.unmount();
}

#[test]
fn a_full_journal_disk_fails_the_write_and_nothing_else() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("small", "2m") else { return };
    let mount = sandbox.mount("a.7z", "create,state=small,mx=1");
    sandbox.write("mnt/early", text(1, 300_000));
    let fill = |name: &str| {
        let mut file = File::create(mount.path(name)).unwrap();
        let failure = std::iter::repeat_with(|| file.write_all(&[7; 4096])).find(Result::is_err).unwrap();
        assert_eq!(errno(failure), libc::ENOSPC);
        file.sync_all().unwrap();
        file.metadata().unwrap().len()
    };
    assert!(fill("first") > 1 << 20);
    fs::remove_file(mount.path("first")).unwrap();
    let written = fill("second");
    assert!(written > 1 << 20, "removing a file makes room");
    mount.unmount();
    sandbox.extracted_by_7zz("a.7z", "");
    assert!(
        sandbox.read(".out/early") == text(1, 300_000)
            && sandbox.read(".out/second") == vec![7; written as usize]
    );
}

#[test]
fn freed_space_counts_at_once_for_df_and_for_the_next_save() {
    for free in [
        "rm mnt/big",
        "truncate -s 0 mnt/big",
        "fallocate -p -l 9M mnt/big; rm mnt/big",
        "touch mnt/e; mv mnt/e mnt/big",
    ] {
        let sandbox = Sandbox::new();
        let Some(()) = sandbox.small_disk("small", "4m") else { return };
        sandbox.write("r", noise(1, 500_000));
        sandbox.sh("zip -q0 small/a.zip r");
        let mount = sandbox.mount("small/a.zip", "state=small/state");
        let fill_and_free =
            format!("if dd if=/dev/zero of=mnt/big bs=64k count=100; then exit 1; fi; {free}");
        let available =
            sandbox.sh(&format!("echo keep > mnt/keep; {fill_and_free}; df -k --output=avail mnt | tail -1"));
        assert!(available.trim().parse::<u64>().unwrap() > 3400, "{free}: {available}");
        sandbox.sh(&format!("{fill_and_free}; packfs --save mnt"));
        mount.unmount();
        assert_eq!(sandbox.sh("unzip -p small/a.zip keep"), "keep\n");
    }
}

#[test]
fn a_socket_is_no_unsaved_change_and_does_not_keep_the_log_growing() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.tar", "create");
    drop(std::os::unix::net::UnixListener::bind(mount.path("s")).unwrap());
    assert_eq!(mount.status()["unsaved_changes"], 0);
    let mut sizes = Vec::new();
    for edits in ["echo x >> mnt/l", "touch mnt/t; rm mnt/t", "echo x >> mnt/l"] {
        sandbox.sh(&format!("for n in $(seq 50); do {edits}; done"));
        mount.save();
        assert_eq!(mount.status()["unsaved_changes"], 0);
        sizes.push(fs::metadata(journal_file(&sandbox, "1.log")).unwrap().len());
    }
    assert!(sizes[0] < 400 && sizes == [sizes[0]; 3], "{sizes:?}");
    sandbox.sh("chmod 600 mnt/s; mv mnt/s mnt/moved");
    mount.kill();
    sandbox.edit("a.tar", "", "test -S mnt/moved");
    assert_eq!(sandbox.sh("tar -tf a.tar; tar -xOf a.tar | wc -l; find .state -mindepth 2"), "l\n100\n");
}

#[test]
fn the_temporary_file_of_an_inner_save_is_saved_only_once_it_is_renamed() {
    let sandbox = Sandbox::new();
    let draft = "mnt/.packfs-0123456789abcdef.tmp";
    let mount = sandbox.mount("a.zip", "create");
    sandbox.sh(&format!("echo old > mnt/inner; packfs --save mnt; echo new > {draft}"));
    assert_eq!(mount.status()["unsaved_changes"], 0);
    sandbox.sh(&format!("touch mnt/.packfs-notes.tmp; packfs --save mnt; echo er >> {draft}"));
    assert_eq!(sandbox.sh("unzip -Z1 a.zip"), "inner\n.packfs-notes.tmp\n");
    sandbox.sh(&format!("mv {draft} mnt/inner; echo abandoned > {draft}"));
    mount.kill();
    sandbox.edit("a.zip", "", "true");
    assert_eq!(
        sandbox.sh("unzip -Z1 a.zip; unzip -p a.zip inner; find .state -mindepth 2"),
        "inner\n.packfs-notes.tmp\nnew\ner\n"
    );
}

#[test]
fn a_failed_save_keeps_the_mount_and_then_the_journal() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("small", "1m") else { return };
    sample(&sandbox);
    sandbox.sh("cp a.7z small");
    let mut mount = sandbox.mount("small/a.7z", "");
    ["mnt", "src"].iter().for_each(|root| sandbox.write(format!("{root}/large"), noise(1, 1 << 20)));
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "No space left");
    assert_eq!(
        (sandbox.tree("mnt"), &mount.status()["last_save"]["ok"]),
        (sandbox.tree("src"), &false.into())
    );
    sandbox.sh("fusermount3 -u mnt");
    assert_eq!(mount.wait(), Some(exit::UNSAVED));
    assert_eq!(sandbox.sh("cmp a.7z small/a.7z; ls -A small"), "a.7z\n");

    let mount = sandbox.mount("small/a.7z", "");
    sandbox.sh("mount -o remount,ro,size=4m small");
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "Read-only file system");
    sandbox.sh("mount -o remount,rw small");
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("small/a.7z", ""), sandbox.tree("src"));

    sandbox.sh("mount -o remount,ro small");
    assert!(sandbox.edit("small/a.7z", "", "! touch mnt/new").contains("mounting read-only"));
}

#[test]
fn there_is_one_writer_for_each_archive() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("mkdir other; ln -s a.7z link.7z");
    for _ in 0..2 {
        for (archive, options) in [("a.7z", "rw"), ("link.7z", "state=elsewhere")] {
            sandbox
                .packfs(&[archive, "other", "-o", options])
                .fails(exit::BUSY, sandbox.path("mnt").to_str().unwrap());
        }
        Mount::start(&sandbox, "a.7z", "other", "ro").unmount();
        sandbox.sh("echo x >> mnt/a.c");
        mount.save();
    }
    mount.unmount();
}

#[test]
fn a_mount_waits_for_the_last_daemons_save() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    sandbox.sh("mkdir mnt; for n in $(seq 25); do packfs a.7z mnt -o m0=PPMd; echo $n >> mnt/a.c; echo $n >> src/a.c; fusermount3 -u mnt; done");
    assert_eq!(sandbox.mounted_tree("a.7z", ""), sandbox.tree("src"));
}

#[test]
fn an_archive_that_another_program_replaced_is_never_overwritten() {
    for change in ["echo theirs > f; 7zz a a.7z f", "mv a.7z moved.7z", "echo appended >> a.7z"] {
        let sandbox = Sandbox::new();
        sample(&sandbox);
        let mut mount = sandbox.mount("a.7z", "");
        sandbox.sh(&format!("echo ours | tee -a mnt/a.c >> src/a.c; {change}"));
        let theirs = fs::read(sandbox.path("a.7z")).ok();
        sandbox.packfs(&["--save", "mnt"]).fails(exit::CONFLICT, "a.conflict-");
        sandbox.sh("echo later | tee mnt/later > src/later");
        sandbox.packfs(&["-u", "mnt"]).fails(exit::CONFLICT, "a.conflict-");
        assert_eq!(mount.wait(), Some(exit::CONFLICT));
        assert_eq!(fs::read(sandbox.path("a.7z")).ok(), theirs, "{change}");
        assert_eq!(
            sandbox.extracted_by_7zz(sandbox.sh("ls a.conflict-*.7z").trim(), ""),
            sandbox.tree("src")
        );
    }
}

#[test]
fn if_the_old_bytes_are_gone_the_journal_is_kept() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mut mount = sandbox.mount("a.7z", "");
    sandbox
        .sh("cp a.7z old.7z; echo ours > mnt/ours; echo theirs > f; 7zz a theirs.7z f; cat theirs.7z > a.7z");
    assert_eq!(errno(fs::read(mount.path("big.txt"))), libc::EIO);
    sandbox.packfs(&["-u", "mnt"]).fails(exit::CONFLICT, "overwritten");
    sandbox.sh("grep ours mnt/ours; fusermount3 -u mnt");
    assert_eq!(mount.wait(), Some(exit::CONFLICT));
    sandbox.sh("cmp a.7z theirs.7z; cp old.7z a.7z");
    sandbox.edit("a.7z", "", "grep ours mnt/ours");
}

#[test]
fn a_mere_touch_is_no_conflict() {
    let sandbox = Sandbox::new();
    sandbox.write("large", noise(1, 3 << 20));
    sandbox.sh("zip -q large.zip large");
    sandbox.edit("small.zip", "create", "echo x > mnt/f; touch -d yesterday small.zip");
    sandbox.edit("large.zip", "", "echo x > mnt/f; touch -d yesterday large.zip");
    assert_eq!(sandbox.sh("unzip -p small.zip f; unzip -p large.zip f"), "x\nx\n");
}

#[test]
fn edits_replay_after_a_save_that_dropped_an_attribute_of_the_root() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.tar", "create");
    sandbox.sh("setfattr -n user.x -v 1 mnt; touch mnt/a; packfs --save mnt; setfattr -x user.x mnt; echo new > mnt/a");
    mount.kill();
    sandbox.edit("a.tar", "", "grep new mnt/a");
}

#[test]
fn edits_replay_after_a_save_that_made_a_single_file_a_tar() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("b.gz", "create");
    sandbox.sh("touch x y; tar -cf mnt/b x; packfs --save mnt; tar -rf mnt/b y");
    mount.kill();
    sandbox.edit("b.gz", "", "test -f mnt/b");
    assert_eq!(sandbox.sh("tar -tf b.gz"), "x\ny\n");
}
