//! `--status` lists the damage that the mount has met.

use serde_json::{Value, json};

use super::{find, overwrite};
use crate::support::{Sandbox, noise};

const BAD_SUM: &str = "data fails its checksum";

/// A sandbox with `a.zip`, in which `dir/bad` fails its checksum and `good` is sound.
fn with_damaged_zip() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("dir/bad", noise(1, 3000));
    sandbox.write("good", noise(2, 3000));
    sandbox.sh("zip -q0 a.zip dir/bad good");
    overwrite(&sandbox, "a.zip", find(&sandbox, "a.zip", &noise(1, 3000)), b"damage");
    sandbox
}

fn status(sandbox: &Sandbox) -> Value {
    let ran = sandbox.packfs(&["--status", "--json", "mnt"]).succeeds();
    serde_json::from_str::<Value>(&ran.stdout).unwrap()["mounts"][0].take()
}

/// The field `damage`, if just the file at `path` has failed its checksum.
fn only_file(path: &str) -> Value {
    json!([{"kind": "file", "path": path, "reason": BAD_SUM}])
}

#[track_caller]
fn fail_to_read(sandbox: &Sandbox, path: &str) {
    sandbox.try_sh(&format!("cat mnt/{path} > /dev/null")).fails(1, "Input/output error");
}

#[test]
fn a_damaged_file_is_listed_from_its_first_read_until_it_is_replaced() {
    let sandbox = with_damaged_zip();
    let mount = sandbox.mount("a.zip", "");
    assert_eq!(mount.status()["damage"], json!([]));
    assert_eq!(mount.status()["cache"]["decoded_bytes"], 0);
    fail_to_read(&sandbox, "dir/bad");
    assert_eq!(mount.status()["damage"], only_file("dir/bad"));

    sandbox.sh("mv mnt/dir/bad mnt/$'new\\e[1m\\nline'");
    assert_eq!(mount.status()["damage"], only_file("new\x1b[1m\nline"));
    let text = sandbox.packfs(&["--status", "mnt"]).succeeds().stdout;
    assert!(text.contains(&format!("\n  damaged    new\\u{{1b}}[1m\\nline: {BAD_SUM}\n")), "{text}");

    sandbox.sh("echo sound > mnt/$'new\\e[1m\\nline'");
    assert_eq!(mount.status()["damage"], json!([]));
}

#[test]
fn a_member_with_no_local_header_is_listed() {
    let sandbox = with_damaged_zip();
    overwrite(&sandbox, "a.zip", find(&sandbox, "a.zip", b"good") - 30, &[0; 30]);
    let mount = sandbox.mount("a.zip", "");
    fail_to_read(&sandbox, "good");
    let damage = mount.status()["damage"].take();
    assert!(damage.as_array().unwrap().iter().any(|problem| problem["path"] == "good"), "{damage}");
}

#[test]
fn a_damaged_listing_is_told_from_data_that_is_only_not_shown() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 9000 | tee a > b; tar -cf a.tar a b; head -c 60000 a.tar > cut.tar; echo note >> a.tar
        packfs a.tar cut.tar mnt");
    let listing =
        |name: &str, reason: &str| json!([{"kind": "listing", "path": sandbox.path(name), "reason": reason}]);
    let status = status(&sandbox);
    assert_eq!(status["damage"], listing("cut.tar", "it is cut short, so only what is whole can be read"));
    let note = "other data (5 bytes) follows its end, and is kept but not shown; it may be a damaged part of the tar";
    assert_eq!(status["not_shown"], listing("a.tar", note));
}

#[test]
fn a_merged_mount_lists_the_damaged_files_that_show() {
    let sandbox = with_damaged_zip();
    sandbox.sh("zip -q sound.zip dir/bad; mkdir other; cp sound.zip other/a.zip");
    for (arguments, path) in
        [("sound.zip a.zip", "dir/bad"), ("other/a.zip a.zip -o nomerge", "a (1).zip/dir/bad")]
    {
        sandbox.sh(&format!("packfs {arguments} mnt"));
        fail_to_read(&sandbox, &format!("'{path}'"));
        assert_eq!(status(&sandbox)["damage"], only_file(path));
        sandbox.packfs(&["-u", "mnt"]).succeeds();
    }

    // The sums of a cpio are checked at the mount, so a file that a later archive hides is known to be damaged.
    sandbox.sh("echo dir/bad | cpio --quiet -o -H crc > a.cpio");
    overwrite(&sandbox, "a.cpio", 200, b"damage");
    for (arguments, expected) in [("sound.zip a.cpio", only_file("dir/bad")), ("a.cpio sound.zip", json!([]))]
    {
        sandbox.sh(&format!("packfs {arguments} mnt"));
        assert_eq!(status(&sandbox)["damage"], expected);
        sandbox.packfs(&["-u", "mnt"]).succeeds();
    }
}

#[test]
fn damage_in_an_inner_archive_is_remembered_when_that_is_closed_and_opened_again() {
    let sandbox = with_damaged_zip();
    // Only 64 archives stay open, so these close the others.
    sandbox
        .sh("mkdir -p top/many top/sub x; cp a.zip x; tar -cf top/sub/outer.tar x/a.zip; zip -q one.zip good
        for number in $(seq 140); do cp one.zip top/many/$number.zip; done; tar -C top -cf top.tar sub many");
    let path = "sub/outer.tar/x/a.zip/dir/bad";
    for source in ["top", "top.tar"] {
        let mount = sandbox.mount(source, "nested");
        fail_to_read(&sandbox, path);
        assert_eq!(mount.status()["damage"], only_file(path));

        sandbox.sh("ls -R mnt/many > /dev/null");
        assert!(mount.log().contains("sub/outer.tar: closed"), "{}", mount.log());
        let opens = || mount.log().matches("opened as").count();
        let opens_before = opens();
        assert_eq!(mount.status()["damage"], only_file(path));
        assert_eq!(opens(), opens_before);

        sandbox.sh("cmp good mnt/sub/outer.tar/x/a.zip/good");
        assert_eq!(opens(), opens_before + 2);
        assert_eq!(mount.status()["damage"], only_file(path));
        mount.unmount();
    }
}

#[test]
fn a_long_list_ends_with_a_count() {
    let sandbox = Sandbox::new();
    sandbox.sh("for name in $(seq 100 229); do echo sound > $name; done
        seq 100 229 | cpio --quiet -o -H crc | sed s/sound/wrong/ > a.cpio");
    let mount = sandbox.mount("a.cpio", "");
    let status = mount.status();
    assert_eq!(status["damage"].as_array().unwrap().len(), 100);
    assert_eq!(status["damage"][99], only_file("199")[0]);
    assert_eq!(status["more_damage"], 30);
    assert!(sandbox.packfs(&["--status", "mnt"]).succeeds().stdout.contains("  damaged    and 30 more\n"));
}
