//! Every export repeats what its mount has warned that it does not show.

use super::overwrite;
use crate::support::Sandbox;

/// Archives that [`with_archives`] makes, each with words of its warning.
const WARNINGS: [(&str, &str); 8] = [
    ("cut.tar", "it is cut short"),
    ("joined.tar", "another tar follows its end"),
    ("noted.tar", "other data (5 bytes) follows its end"),
    ("noted.tar.gz", "it ends with 5 bytes of other data"),
    ("noted.cpio", "other data follows the cpio at byte 512"),
    ("link.tar", "they show as empty files: second"),
    ("bridge.iso", "as its UDF tree cannot be read"),
    ("unfinished.tar", "if they are no padding, it is damaged"),
];

/// A sandbox that has the archives of [`WARNINGS`] in `in/deep`.
fn with_archives() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p src in/deep; cd src; echo 1 > one; seq 9000 > two; ln one second; to=../in/deep
        tar -cf ../whole.tar one two; head -c 9000 ../whole.tar > $to/cut.tar
        cat ../whole.tar ../whole.tar > $to/joined.tar
        (cat ../whole.tar; echo note) > $to/noted.tar
        (gzip < ../whole.tar; echo note) > $to/noted.tar.gz
        (echo one | cpio --quiet -o -H odc; echo note) > $to/noted.cpio
        tar -c one second | tar --delete one > $to/link.tar
        head -c 1024 ../whole.tar > $to/unfinished.tar; truncate -r ../whole.tar $to/unfinished.tar
        genisoimage -quiet -udf -o $to/bridge.iso .");
    // The file set descriptor follows the anchor.
    overwrite(&sandbox, "in/deep/bridge.iso", 257 * 2048, &[0; 2048]);
    sandbox
}

/// Exports the mount twice, and checks that each time names every archive of `warnings` once, with its warning.
#[track_caller]
fn assert_repeated(sandbox: &Sandbox, directory: &str, warnings: &[(&str, &str)]) {
    for target in ["out.zip", "out.tar"] {
        let notices = sandbox.packfs(&["--save", "mnt", "--to", target]).succeeds().stderr;
        for (name, warning) in warnings {
            let is_notice = |line: &&str| {
                let paths = [':', ' '].map(|next| format!("{directory}{name}{next}"));
                paths.iter().any(|path| line.contains(path)) && line.contains(warning)
            };
            assert_eq!(notices.lines().filter(is_notice).count(), 1, "{name} to {target}: {notices}");
        }
        sandbox.sh(&format!("rm {target}"));
    }
}

#[test]
fn the_export_of_one_archive_repeats_its_warning_even_after_a_save() {
    let sandbox = with_archives();
    for (name, warning) in WARNINGS {
        let mount = sandbox.mount(&format!("in/deep/{name}"), "");
        assert_eq!(mount.log().matches(warning).count(), 1, "{name}: {}", mount.log());
        assert_repeated(&sandbox, "/in/deep/", &[(name, warning)]);
        if mount.status()["read_only"] == false {
            sandbox.sh("echo new > mnt/new");
            mount.save();
            assert_repeated(&sandbox, "/in/deep/", &[(name, warning)]);
        }
        mount.unmount();
    }
}

#[test]
fn the_export_of_several_archives_repeats_every_warning() {
    let sandbox = with_archives();
    for options in ["ro", "nomerge"] {
        let log = sandbox.try_sh(&format!("packfs in/deep/* mnt -o {options}")).succeeds().stderr;
        for (name, warning) in WARNINGS {
            assert_eq!(log.matches(warning).count(), 1, "{name}: {log}");
        }
        assert_repeated(&sandbox, "/in/deep/", &WARNINGS);
        sandbox.packfs(&["-u", "mnt"]).succeeds();
    }
}

#[test]
fn the_export_of_a_folder_repeats_the_warnings_of_archives_that_are_closed_by_then() {
    let sandbox = with_archives();
    // Only 64 archives stay open, so these close the others.
    sandbox.sh("tar -C in -cf outer.tar deep; mkdir -p folder/sub folder/zz; mv outer.tar folder/sub
        tar -cf one.tar src/one; for number in $(seq 80); do cp one.tar folder/zz/$number.tar; done");
    let mount = sandbox.mount("folder", "nested");
    sandbox.sh("ls -R mnt/sub mnt/zz > /dev/null");
    assert!(mount.log().contains("sub/outer.tar/deep/noted.tar: closed"), "{}", mount.log());
    assert_repeated(&sandbox, " sub/outer.tar/deep/", &WARNINGS);
}

#[test]
fn the_export_of_a_nested_mount_repeats_the_warnings_of_inner_archives_while_they_are_there() {
    let sandbox = with_archives();
    sandbox.sh("tar -C in -cf middle.tar deep; zip -q outer.zip middle.tar");
    let mount = sandbox.mount("outer.zip", "nested");
    sandbox.sh("ls -R mnt > /dev/null");
    assert_repeated(&sandbox, " middle.tar/deep/", &WARNINGS);
    sandbox.sh("mv mnt/middle.tar/deep mnt/middle.tar/moved; rm -r mnt/middle.tar/moved/noted.tar.gz");
    assert_repeated(&sandbox, " middle.tar/moved/", &WARNINGS[..3]);
    let notices = sandbox.packfs(&["--save", "mnt", "--to", "last.zip"]).succeeds().stderr;
    assert!(!notices.contains("noted.tar.gz"), "{notices}");
    mount.unmount();

    let _mount = sandbox.mount("outer.zip", "nested=1");
    sandbox.sh("ls mnt/middle.tar/moved/cut.tar");
    assert_repeated(&sandbox, " middle.tar/moved/", &[("cut.tar", "past the depth limit")]);
}

#[test]
fn a_sound_archive_is_exported_with_no_notice() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > one; tar -c one | lz4 > a.tar.lz4");
    let _mount = sandbox.mount("a.tar.lz4", "");
    let notices = sandbox.packfs(&["--save", "mnt", "--to", "b.tar"]).succeeds().stderr;
    assert!(!notices.contains("mount shows"), "{notices}");
}
