//! A mount that starts under `ulimit -v`, in a control group or on a full disk works or refuses cleanly.

use std::fs;

use super::assert_says;
use crate::support::{Sandbox, skip, text};

/// Mounts `archive` after running `confine`, reads `old`, adds `new` and unmounts.
///
/// Returns what packfs said. Whatever was written must be in the archive or the journal.
fn edit_confined(sandbox: &Sandbox, confine: &str, archive: &str, options: &str) -> String {
    let said = sandbox.sh(&format!(
        r#"mkdir -p mnt; rm -f written
        ({confine}; exec packfs -f {archive} mnt -o rw,{options}) 2> log & daemon=$!
        until mountpoint -q mnt || ! kill -0 $daemon 2> /dev/null; do sleep 0.02; done
        if mountpoint -q mnt; then
            cmp old mnt/old >> log 2>&1 || grep -q 'not enough memory' log
            cp new mnt/new; touch written; packfs -u mnt 2>&1 || kill $daemon
        fi
        code=0; wait $daemon || code=$?; cat log >&2; cat log; test $code -lt 100
        test -z "$(grep " $PWD/mnt " /proc/mounts)""#
    ));
    if sandbox.path("written").exists() {
        sandbox.edit(archive, "mx=1", "cmp old mnt/old; cmp new mnt/new");
    }
    said
}

#[test]
fn under_any_ulimit_a_mount_works_or_says_what_it_lacks() {
    let sandbox = Sandbox::new();
    sandbox.write("old", text(1, 140_000));
    sandbox.write("new", text(2, 140_000));
    // What the program takes before it mounts depends on how it was built.
    let probe = "packfs --version > /dev/null 2>&1";
    let floor =
        (8..).step_by(2).find(|mib| sandbox.try_sh(&format!("ulimit -v {}; {probe}", mib << 10)).code == 0);
    for archive in ["a.zip", "a.7z", "a.tar.gz", "a.tar.xz", "a.tar.zst"] {
        let outcomes = [12, 48, 56, 70, 200].map(|room| {
            sandbox.sh(&format!("rm -f {archive}; bsdtar -acf {archive} old"));
            let ulimit = format!("ulimit -v {}", (floor.unwrap() + room) << 10);
            edit_confined(&sandbox, &ulimit, archive, "mx=1")
        });
        assert_says(
            &outcomes[0],
            "for the threads of a mount: 42.00 MiB (44,044,288 bytes) are needed, and only",
        );
        assert!(!outcomes[4].contains("not enough memory"), "{archive}: {}", outcomes[4]);
    }
}

#[test]
fn zstd_is_refused_before_its_control_group_kills_it() {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
    let (parent, limit) = match groups.lines().find_map(|line| line.split_once(":memory:")) {
        Some((_, path)) => (format!("/sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes"),
        None => (format!("/sys/fs/cgroup{}", groups.trim().trim_start_matches("0::")), "memory.max"),
    };
    let group = tempfile::tempdir_in(parent).ok().filter(|group| group.path().join(limit).exists());
    let Some(group) = group.map(tempfile::TempDir::keep) else {
        return skip("no control group with a memory limit can be made");
    };
    fs::write(group.join(limit), "48M").unwrap();
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > old; seq 1000000 > new");
    let confine = format!("echo $BASHPID > {}/cgroup.procs", group.display());
    let outcomes = std::panic::catch_unwind(|| {
        ["mx=12", "mx=3"].map(|options| {
            sandbox.sh("tar --zstd -cf a.tar.zst old");
            edit_confined(&sandbox, &confine, "a.tar.zst", options)
        })
    });
    fs::remove_dir(group).unwrap();
    let [refused, saved] = outcomes.unwrap();
    assert_says(&refused, "not enough memory for the encoder of zstd: 46 MiB (48,234,496 bytes) are needed");
    assert!(!saved.contains("not enough memory"), "{saved}");
}

#[test]
fn a_hole_can_be_punched_when_the_log_has_no_room_for_a_copy() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("disk", "4m") else { return };
    sandbox.sh(r#"export XDG_STATE_HOME=$PWD/disk; mkdir mnt; seq 1000000 > f
        packfs -f a.tar mnt -o create & daemon=$!
        until mountpoint -q mnt; do sleep 0.02; done
        if dd if=f of=mnt/f bs=512; then exit 1; fi
        truncate -r mnt/f f
        fallocate -p -o 0 -l 3000000 mnt/f; fallocate -p -o 0 -l 3000000 f
        head -c 1000000 f | tee mnt/g > g
        kill -9 $daemon; wait $daemon || umount -il mnt
        test $(od -An -tu1 -j8 -N1 $(find disk -name 1.log)) = 2
        packfs a.tar mnt; cmp f mnt/f; cmp g mnt/g; packfs -u mnt"#);
}
