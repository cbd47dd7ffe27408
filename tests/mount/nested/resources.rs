//! Closing archives and opening them again, and opens that take long.

use std::fs;
use std::io::Read;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;

use super::{extract, logged, mount, sandbox};
use crate::support::{Mount, noise, wait_for};

#[test]
fn archives_are_closed_to_make_room_and_come_back_the_same() {
    let sandbox = sandbox();
    sandbox.sh("mkdir src/many; for n in $(seq 200); do cp src/a.zip src/many/$n.zip; done
        cd src; cp a.zip edited.zip; cp a.zip held.zip; zip -q two.jar a.zip");
    let mount = mount(&sandbox, "nested");
    let numbers = "stat -c %i mnt/{a.zip,two.jar/a.zip,edited.zip}/{,f,sub/g} mnt/bad.zip/bad.zip";
    let before = sandbox.sh(&format!("echo more >> mnt/edited.zip/f; {numbers}"));
    let mut held = fs::File::open(mount.path("held.zip/f")).unwrap();
    mount.save();

    assert_eq!(sandbox.sh("grep -r two mnt/many | wc -l"), "200\n");
    mount.settle();
    assert!(logged(&mount, ": closed") >= 200 - 64);
    let is_closed = |name: &&str| logged(&mount, &format!(" {name}: closed")) > 0;
    wait_for("archives to be closed", || ["a.zip", "two.jar", "bad.zip"].iter().all(is_closed));
    sandbox.sh("cat mnt/{a.zip,two.jar/a.zip,edited.zip,held.zip}/sub/g mnt/bad.zip/bad.zip");
    assert!(!["edited.zip", "held.zip"].iter().any(is_closed));
    assert_eq!(logged(&mount, "bad.zip: shown as"), 1);
    assert_eq!(sandbox.sh(&numbers.replace("stat", "stat --cached=never")), before);

    // The kernel knew this file before its archive was closed, so its number must not pass to a new one.
    let removed = sandbox.sh("cd mnt/a.zip; exec 3< f; rm f; echo other > new; cat - new <&3");
    assert_eq!(removed, "one\nother\n");
    let mut text = String::new();
    held.read_to_string(&mut text).unwrap();
    assert_eq!(text, "one\n");
    drop(held);
    extract(&sandbox, mount);
    assert_eq!(sandbox.sh("unzip -p out/a.zip new; unzip -p out/edited.zip f"), "other\none\nmore\n");
}

/// Whether a process sleeps, once it has become `stat`.
fn is_waiting(child: &Child) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/stat", child.id())).unwrap();
    status.contains("(stat) S") || status.contains("(stat) D")
}

#[test]
fn an_open_that_does_not_end_holds_up_no_other_archive() {
    let sandbox = sandbox();
    sandbox.write("in/noise", noise(1, 4 << 20));
    // The outer archive lies in another mount. While that is stopped, only its first chunk can be read.
    sandbox.sh("cd in; touch $(seq 12); tar -c . | gzip -1 > ../src/slow.tgz
        cd ../src; 7zz a -mx=1 -ms=on ../outer.7z a.zip plain slow.tgz > /dev/null; cd ..; tar -cf disk.tar outer.7z");
    let disk = Mount::start(&sandbox, "disk.tar", "disk", "ro");
    let mount = sandbox.mount("disk/outer.7z", "ro,nested");
    sandbox.sh("cat mnt/plain");
    disk.stop();

    let stat = |number| {
        Command::new("stat")
            .arg(mount.path(format!("slow.tgz/{number}")))
            .stdout(Stdio::null())
            .spawn()
            .unwrap()
    };
    let mut waiting: Vec<Child> = (1..=12).map(stat).collect();
    wait_for("the programs to wait", || waiting.iter().all(is_waiting));
    let other = sandbox.try_sh("ls -l mnt > /dev/null; cat mnt/a.zip/sub/g");
    let are_still_waiting = waiting.iter_mut().all(|child| child.try_wait().unwrap().is_none());
    disk.signal(Signal::SIGCONT);

    assert_eq!((&*other.succeeds().stdout, are_still_waiting), ("two\n", true));
    assert!(waiting.into_iter().all(|mut child| child.wait().unwrap().success()));
    assert_eq!(logged(&mount, "slow.tgz: opened as"), 1);
    mount.unmount();
    disk.unmount();
}
