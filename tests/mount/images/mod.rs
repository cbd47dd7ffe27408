//! Filesystem images: ISO 9660, UDF and squashfs.

mod damage;
mod iso;
mod squashfs;
mod squashfs3;
mod udf;
mod udf_builder;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::{Sandbox, errno, exit};

/// The size of the file whose end is read in place.
const HUGE: u64 = 5_000_000_000;

/// A sandbox whose `src` is the sample tree, with a hard link, a FIFO, a long name and a deep folder.
fn with_sample() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    sandbox.sh("mkdir mnt; cd src; ln a.c x/second; mkfifo pipe; ln -s /etc/../tmp/. absolute; chmod 4755 tool
        echo long > $(printf 'n%.0s' {1..230}); mkdir -p 1/2/3/4/5/6/7/8/9/10; echo deep > 1/2/3/4/5/6/7/8/9/10/f
        find . -exec touch -h -d '2020-02-02 02:02:02' {} +");
    sandbox
}

/// Checks that `image` shows all that [`with_sample`] has put in `src`, read-only and with no complaint.
#[track_caller]
fn assert_shows_sample(sandbox: &Sandbox, image: &str, context: &str) {
    let mount = sandbox.mount(image, "");
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{context}");
    assert_eq!(sandbox.attributes("mnt"), sandbox.attributes("src"), "{context}");
    assert_eq!(sandbox.sh("cd mnt; find . -samefile a.c | sort"), "./a.c\n./x/second\n", "{context}");
    assert_eq!(errno(fs::write(mount.path("new"), "")), libc::EROFS);
    let log = mount.unmount();
    assert_eq!(log.matches("packfs does not write its format").count(), 1, "{context}: {log}");
}

/// The paths that `image` shows, sorted and with spaces between them.
#[track_caller]
fn paths(sandbox: &Sandbox, image: &str) -> String {
    let mount = sandbox.mount(image, "");
    let paths = sandbox.sh("find mnt -mindepth 1 -printf '%P\\n' | sort");
    mount.unmount();
    paths.trim_end().replace('\n', " ")
}

#[track_caller]
fn assert_refused(sandbox: &Sandbox, image: &str, saying: &str) {
    let script = format!("mkdir -p mnt; ulimit -v 1000000 -t 20; packfs {image} mnt");
    let ran = sandbox.try_sh(&script).fails(exit::UNREADABLE, saying);
    assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
}

/// Extends `image` with a hole, in which the file `name` of [`HUGE`] bytes ends at the offset `end`.
/// Checks that mounting and reading its last 4 KiB takes no work on the rest.
#[track_caller]
fn assert_end_is_read_in_place(sandbox: &Sandbox, image: &str, name: &str, end: u64) {
    let (tail, mut read) = (crate::support::noise(1, 4096), vec![0; 4096]);
    File::options().write(true).open(sandbox.path(image)).unwrap().write_all_at(&tail, end - 4096).unwrap();
    let mount = sandbox.mount(image, "");
    let file = File::open(mount.path(name)).unwrap();
    assert_eq!(file.metadata().unwrap().len(), HUGE);
    file.read_exact_at(&mut read, HUGE - 4096).unwrap();
    assert_eq!(read, tail);
    let read_by_daemon = sandbox.sh(&format!("sed -n 's/^rchar: //p' /proc/{}/io", mount.pid()));
    // Every mount hashes a MiB at each end of its archive, to tell it from others.
    assert!(read_by_daemon.trim().parse::<u64>().unwrap() < 6 << 20, "{read_by_daemon}");
}

/// The offset of the first `needle` in `bytes`.
#[track_caller]
fn find(bytes: &[u8], needle: &[u8]) -> usize {
    bytes.windows(needle.len()).position(|window| window == needle).unwrap()
}
