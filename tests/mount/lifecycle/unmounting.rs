//! Commands act on the right mount, and finish.

use nix::sys::signal::Signal;

use super::{OtherNamespace, is_root};
use crate::support::{Mount, Sandbox, exit, noise, wait_for};

fn sample() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("echo precious > r; zip -q a.zip r; cp a.zip original.zip; mkdir mnt");
    sandbox
}

fn assert_untouched(sandbox: &Sandbox) {
    assert_eq!(sandbox.sh("cmp a.zip original.zip; find .state -mindepth 2; find . -name '.packfs-*'"), "");
}

#[test]
fn a_discard_is_final_though_a_sandbox_has_the_mount() {
    let (true, sandbox) = (is_root(), sample()) else { return };
    let mut mount = sandbox.mount("a.zip", "");
    let other = OtherNamespace::keeping(&sandbox, "mnt");
    sandbox.sh("rm mnt/r; packfs -u --discard mnt");
    assert_eq!(mount.wait(), Some(0));
    drop(other);
    assert_untouched(&sandbox);
}

#[test]
fn a_discard_calls_off_the_save_that_is_under_way() {
    let sandbox = sample();
    let mut mount = sandbox.mount("a.zip", "mm=PPMd,mmt=off,autosave=1");
    // A draft's name is no change, so a pause in the writing starts no save of half the file.
    sandbox.write("mnt/.packfs-0123456789abcdef", noise(1, 16 << 20));
    sandbox.sh("mv mnt/.packfs-0123456789abcdef mnt/slow");
    wait_for("the save to begin", || !mount.status()["saving"].is_null());
    sandbox.sh("packfs -u --discard mnt");
    assert_eq!(mount.wait(), Some(0));
    assert_untouched(&sandbox);
}

#[test]
fn a_detached_daemon_is_reached_by_its_archive() {
    let sandbox = sample();
    for (action, expected) in [("-u --discard", "precious\n"), ("-u", "precious\nmore\n")] {
        let mut mount = sandbox.mount("a.zip", "");
        let _open = std::fs::File::open(mount.path("r")).unwrap();
        sandbox.sh("echo more >> mnt/r; fusermount3 -uz mnt");
        let status: serde_json::Value =
            serde_json::from_str(&sandbox.sh("packfs --status --json a.zip")).unwrap();
        let shown = &status["mounts"][0];
        assert_eq!(
            (&shown["detached"], &shown["unsaved_changes"], &shown["pid"]),
            (&true.into(), &1.into(), &mount.pid().into())
        );
        let line =
            format!("{} on {}, detached", sandbox.path("a.zip").display(), sandbox.path("mnt").display());
        assert!(sandbox.sh("packfs --status").contains(&line));
        sandbox.packfs(&["-u", "mnt"]).fails(exit::USAGE, "its last mount is detached");
        sandbox.sh(&format!("packfs {action} a.zip"));
        assert_eq!(mount.wait(), Some(0));
        assert_eq!(sandbox.sh("unzip -p a.zip r; find .state -mindepth 2"), expected);
    }
}

#[test]
fn a_daemon_is_found_after_its_archives_folder_was_renamed() {
    let sandbox = sample();
    sandbox.sh("mkdir d; mv a.zip d");
    let mut mount = sandbox.mount("d/a.zip", "");
    let _open = std::fs::File::open(mount.path("")).unwrap();
    sandbox.sh("rm mnt/r; fusermount3 -uz mnt; mv d e; packfs -u --discard e/a.zip; mv e/a.zip .");
    assert_eq!(mount.wait(), Some(0));
    assert_untouched(&sandbox);
}

#[test]
fn a_daemon_is_not_ended_under_a_program_that_writes_or_an_inner_mount() {
    let sandbox = sample();
    sandbox.sh("zip -q a.zip original.zip");
    let mut mount = sandbox.mount("a.zip", "");
    let mut file = std::fs::File::create(mount.path("r")).unwrap();
    let inner = Mount::start(&sandbox, "mnt/original.zip", "inner", "");
    sandbox.sh("fusermount3 -uz mnt");
    sandbox.packfs(&["-u", "a.zip"]).fails(exit::BUSY, "original.zip is mounted from it");
    inner.unmount();
    sandbox.packfs(&["-u", "a.zip"]).fails(exit::BUSY, "open for writing");
    std::io::Write::write_all(&mut file, b"late").unwrap();
    drop(file);
    assert_eq!(mount.wait(), Some(0));
    assert_eq!(sandbox.sh("unzip -p a.zip r"), "late");
}

#[test]
fn a_discard_that_cannot_find_a_dead_mounts_journal_says_so() {
    let sandbox = sample();
    for (options, again) in [("fsname=original.zip", ""), ("state=elsewhere", "-o state=elsewhere")] {
        let mut mount = sandbox.mount("a.zip", options);
        sandbox.sh("rm mnt/r");
        mount.signal(Signal::SIGKILL);
        mount.wait();
        sandbox.packfs(&["-u", "--discard", "mnt"]).fails(exit::UNSAVED, "its journal was not found");
        sandbox.sh(&format!("packfs -u --discard a.zip {again}"));
        assert_untouched(&sandbox);
    }
    let other = format!("fsname={}", sandbox.path("original.zip").display());
    sandbox.packfs(&["a.zip", "mnt", "-o", &other]).fails(exit::USAGE, "names another file");
}

#[test]
fn the_archives_path_stands_for_its_mount_point() {
    let sandbox = sample();
    let mut mount = sandbox.mount("a.zip", "");
    assert_eq!(sandbox.sh("echo 1 > mnt/r; packfs --save a.zip; unzip -p a.zip r"), "1\n");
    assert!(sandbox.sh("echo 2 >> mnt/r; packfs --status a.zip").contains("1 change"));
    assert_eq!(sandbox.sh("packfs -u a.zip; ls mnt; unzip -p a.zip r"), "1\n2\n");
    assert_eq!(mount.wait(), Some(0));
    sandbox.packfs(&["-u", "a.zip"]).fails(exit::USAGE, "it is not mounted");
}

#[test]
fn the_archives_disk_is_free_once_the_unmount_returns() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("disk", "8m") else { return };
    sandbox.sh("head -c 20000000 /dev/zero > z; zip -q1 z.zip z");
    for round in 0..6 {
        let options = ["state=disk/state", "ro"][round % 2];
        sandbox.sh(&format!("cp z.zip disk; packfs disk/z.zip -o {options}; cmp disk/z/z z"));
        let _other = (round >= 4).then(|| OtherNamespace::keeping(&sandbox, "disk/z"));
        sandbox.sh("packfs -u disk/z && umount disk; mount -t tmpfs tmpfs disk");
    }
}

#[test]
fn a_bind_of_the_mount_goes_on_working() {
    let (true, sandbox) = (is_root(), sample()) else { return };
    let mut mount = sandbox.mount("a.zip", "");
    let said = sandbox.sh("mkdir bound; mount --bind mnt bound; echo 1 > mnt/r; packfs -u mnt 2>&1");
    assert!(said.contains("is still mounted at") && said.contains("bound"), "{said}");
    assert_eq!(sandbox.sh("unzip -p a.zip r; echo 2 > bound/r; packfs -u bound; unzip -p a.zip r"), "1\n2\n");
    assert_eq!(mount.wait(), Some(0));
}

#[test]
fn another_filesystem_over_or_inside_the_mount_is_never_unmounted() {
    let (true, sandbox) = (is_root(), sample()) else { return };
    for (round, other) in ["top/mnt", "top/mnt/inside", "top"].into_iter().enumerate() {
        let mut mount = Mount::start(&sandbox, "a.zip", "top/mnt", "");
        sandbox.sh(&format!("echo {round} > top/mnt/r; mkdir -p {other}; mount -t tmpfs tmpfs {other}"));
        if other == "top" {
            sandbox.sh("mkdir top/mnt; mount -t tmpfs tmpfs top/mnt");
        }
        for flags in [&["-u"][..], &["-u", "--discard"]] {
            sandbox.packfs(&[flags, &["top/mnt"]].concat()).fails(exit::BUSY, "top/mnt");
        }
        mount.signal(Signal::SIGTERM);
        assert_eq!(mount.wait(), Some(0));
        let types =
            sandbox.sh(&format!("grep -F ' {}' /proc/mounts | cut -d' ' -f3", sandbox.path("top").display()));
        assert_eq!(
            types,
            if other == "top" { "fuse.packfs\ntmpfs\ntmpfs\n" } else { "fuse.packfs\ntmpfs\n" }
        );
        assert_eq!(sandbox.sh("unzip -p a.zip r"), format!("{round}\n"));
        sandbox.sh(&format!(
            "umount -icl {}; while umount -icl \"$PWD/top/mnt\"; do :; done",
            sandbox.path(if other == "top" { "top" } else { "top/mnt" }).display()
        ));
    }
}

#[test]
fn only_the_folder_that_packfs_made_is_removed() {
    let sandbox = sample();
    // One that has taken its name stays, and its own goes wherever it is by then.
    sandbox.sh("packfs a.zip; exec 3< a/r; fusermount3 -uz a; rmdir a; mkdir a; packfs -u a.zip; test -d a");
    sandbox.sh("mkdir d; cp a.zip d; packfs d/a.zip; mv d e; packfs -u e/a; test ! -e e/a");
}

#[test]
fn a_stopped_daemon_hangs_no_command() {
    let sandbox = sample();
    sandbox.sh("ln -s \"$(command -v packfs)\" umount.packfs");
    for (flag, code) in [("-l", 0), ("-f", 32)] {
        let mut mount = sandbox.mount("a.zip", "");
        sandbox.write("mnt/r", flag);
        mount.stop();
        assert!(sandbox.sh("packfs --status mnt").contains("is stopped"));
        sandbox.packfs(&["-u", "mnt"]).fails(exit::BUSY, "kill -CONT");
        sandbox.try_sh(&format!("./umount.packfs mnt {flag}")).fails(code, "unmounted");
        assert_eq!(sandbox.sh("ls mnt"), "");
        mount.signal(Signal::SIGCONT);
        assert_eq!(mount.wait(), Some(0));
        assert_eq!(sandbox.sh("unzip -p a.zip r"), flag);
    }
}

#[test]
fn a_daemon_that_is_stuck_on_its_disk_hangs_no_command() {
    let sandbox = sample();
    sandbox.sh("ln -s \"$(command -v packfs)\" umount.packfs; zip -q outer.zip a.zip");
    let outer = Mount::start(&sandbox, "outer.zip", "outer", "");
    let mut mount = sandbox.mount("outer/a.zip", "");
    sandbox.write("mnt/r", "edited");
    outer.stop();
    sandbox.try_sh("./umount.packfs mnt -l").fails(0, "does not answer");
    assert!(sandbox.sh("packfs --status").contains("mnt, detached"));
    outer.signal(Signal::SIGCONT);
    assert_eq!(mount.wait(), Some(0));
    assert_eq!(sandbox.sh("unzip -p outer/a.zip r"), "edited");
    outer.unmount();
}

#[test]
fn a_signal_that_was_ignored_stays_ignored() {
    let sandbox = sample();
    let said = sandbox.sh(r#"(trap '' HUP CHLD; packfs a.zip mnt)
        pid=$(packfs --status --json mnt | sed -n 's/.*"pid": \([0-9]*\).*/\1/p')
        ignored=$((16#$(sed -n 's/SigIgn:\t//p' /proc/$pid/status)))
        echo HUP $((ignored & 1)) PIPE $((ignored >> 12 & 1)) TERM $((ignored >> 14 & 1))
        kill -HUP $pid; kill -PIPE $pid; echo new > mnt/r; packfs -u mnt; unzip -p a.zip r"#);
    assert_eq!(said, "HUP 1 PIPE 1 TERM 0\nnew\n");
}

#[test]
fn the_generic_options_of_fuse_are_taken() {
    let sandbox = sample();
    let options = "nonempty,subtype=x,kernel_cache,max_write=4096,attr_timeout=1,max_read=65536,default_permissions,fsname=my\\,name";
    let mount = sandbox.mount("a.zip", options);
    let line = sandbox.sh("findmnt -rno SOURCE,FSTYPE,FS-OPTIONS mnt");
    assert!(
        line.starts_with("my,name fuse.packfs ") && line.ends_with(",default_permissions,max_read=65536\n"),
        "{line}"
    );
    assert_eq!(mount.status()["archive"], sandbox.path("a.zip").to_str().unwrap());
    sandbox.sh("mkdir second; echo new > mnt/r; packfs --save a.zip");
    sandbox.packfs(&["a.zip", "second"]).fails(exit::BUSY, "already mounted for writing");
    mount.unmount();
    assert_eq!(sandbox.sh("unzip -p a.zip r"), "new\n");
    sandbox.packfs(&["a.zip", "mnt", "-o", "modules=iconv"]).fails(exit::USAGE, "charset=");
}

#[test]
fn auto_unmount_takes_a_killed_daemons_mount_away() {
    let sandbox = sample();
    let mut mount = sandbox.mount("a.zip", "auto_unmount");
    sandbox.write("mnt/r", "edited");
    mount.signal(Signal::SIGKILL);
    mount.wait();
    wait_for("the unmount", || sandbox.try_sh("ls mnt").code == 0);
    sandbox.edit("a.zip", "auto_unmount", "grep edited mnt/r");
}
