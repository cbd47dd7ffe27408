//! The volumes of `tar -M`, and tars that are or begin with only an end marker.

use crate::support::{Sandbox, errno, exit};

/// Checks that `file` shows just `names`, takes no edit, and gives `reason` for that.
#[track_caller]
fn assert_read_only(sandbox: &Sandbox, file: &str, options: &str, names: &str, reason: &str) {
    let mount = sandbox.mount(file, options);
    assert_eq!(sandbox.sh("ls mnt | xargs").trim(), names, "{file}");
    assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS, "{file}");
    let log = mount.unmount();
    assert!(log.contains(reason), "{file}: {log}");
}

#[test]
fn a_later_volume_is_read_only_and_hides_the_rest_of_a_file() {
    for switches in ["-H gnu", "-H gnu -V label", "-H posix"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "seq 9000 > big; echo 1 > small; tar {switches} -M -L 20 -cf one.tar -f two.tar -f three.tar big small"
        ));
        assert_read_only(&sandbox, "two.tar", "", "", "a later volume of a multi-volume tar");
        assert_read_only(&sandbox, "three.tar", "", "small", "a later volume of a multi-volume tar");
    }
}

#[test]
fn a_missing_end_marker_is_doubtful_only_after_whole_records() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 9728 a; touch b; tar -M -L 10 -cf first.tar -f second.tar a b");
    assert_read_only(&sandbox, "first.tar", "", "a", "it may be one volume of several");

    sandbox.sh("tar -cf short.tar b; truncate -s 512 short.tar; tar -H posix -V label -cf labelled.tar b");
    for name in ["short.tar", "labelled.tar"] {
        sandbox.edit(name, "", "touch mnt/new");
        assert_eq!(sandbox.sh(&format!("tar -tf {name} | tail -2")), "b\nnew\n");
    }
}

#[test]
fn what_follows_an_empty_tar_opens_on_request() {
    for blocking in [20, 2048] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "mkdir mnt; echo 1 > a; tar -b {blocking} -cf empty.tar -T /dev/null
            (cat empty.tar; tar -c a) > joined.tar; gzip -k joined.tar; (cat empty.tar; echo note) > noted.tar"
        ));
        let refusal = "a tar follows them; -o ignore_zeros shows it";
        sandbox.packfs(&["joined.tar", "mnt"]).fails(exit::UNREADABLE, refusal);
        sandbox.packfs(&["noted.tar", "mnt"]).fails(exit::UNREADABLE, "format=tar");
        for name in ["joined.tar", "joined.tar.gz"] {
            assert_read_only(&sandbox, name, "ignore_zeros", "a", "several joined tars");
        }
        for (name, options) in
            [("joined.tar", "format=tar"), ("noted.tar", "format=tar"), ("noted.tar", "ignore_zeros")]
        {
            assert_read_only(&sandbox, name, options, "", "it begins with a tar's end marker");
        }
    }
}

#[test]
fn an_index_does_not_hide_a_tar_behind_zeros() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 5M a; (tar -cT /dev/null; tar -c a) | gzip -1 > joined.tar.gz");
    sandbox.edit("joined.tar.gz", "", "test -f mnt/joined.tar");
    assert_read_only(&sandbox, "joined.tar.gz", "ignore_zeros", "a", "several joined tars");
    sandbox.edit("joined.tar.gz", "", "test -f mnt/joined.tar");
}

#[test]
fn an_empty_tar_with_large_records_needs_its_name_or_the_option() {
    for blocking in [64, 128, 2048] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "mkdir mnt; tar -b {blocking} -cf a.tar -T /dev/null; cp a.tar blank; gzip -k a.tar"
        ));
        sandbox.packfs(&["blank", "mnt"]).fails(exit::UNREADABLE, "if it is an empty tar, add -o format=tar");
        for (name, options) in [("a.tar", ""), ("a.tar.gz", ""), ("blank", "format=tar")] {
            sandbox.edit(name, options, "touch mnt/new");
            assert_eq!(sandbox.sh(&format!("tar -tf {name}")), "new\n");
        }
    }
}

#[test]
fn an_emptied_tar_opens_again_whatever_its_name() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; tar -cf layer.img a; tar -czf backup.gz a; cp layer.img plain.tgz");
    for name in ["layer.img", "backup.gz", "plain.tgz"] {
        sandbox.edit(name, "", "rm mnt/a");
        assert_eq!(sandbox.sh(&format!("bsdtar -tf {name}")), "./\n");
        sandbox.edit(name, "", "test -z \"$(ls mnt)\"; touch mnt/b");
        sandbox.edit(name, "", "rm mnt/b");
        assert!(sandbox.mounted_tree(name, "").is_empty());
    }
}
