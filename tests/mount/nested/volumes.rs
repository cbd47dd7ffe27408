//! Split archives inside an archive.

use std::fs;

use super::{extract, logged, mount, paths};
use crate::support::{Sandbox, errno, noise};

/// A sandbox whose `src` has a 7z, a zip and a tar, each in three volumes, of the folder `in`.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in/noise", noise(1, 150_000));
    sandbox.sh(
        "mkdir -p src/dir; cd in; 7zz a -v64k ../src/a.7z noise > /dev/null; zip -qs 64k ../src/b.zip noise
        tar -cz noise | split -b 64k - ../src/c.tar.gz.",
    );
    sandbox
}

#[test]
fn volumes_are_one_folder_and_move_together() {
    let sandbox = sandbox();
    let mount = mount(&sandbox, "nested");
    assert_eq!(errno(fs::metadata(mount.path("a.7z.002"))), libc::ENOENT);
    assert_eq!(sandbox.sh("ls mnt | xargs"), "a.7z.001 b.zip c.tar.gz.aa dir\n");
    assert_eq!(sandbox.tree("mnt/b.zip"), sandbox.tree("in"));

    fs::write(mount.path("file"), "").unwrap();
    assert_eq!(errno(fs::rename(mount.path("file"), mount.path("a.7z.002"))), libc::EEXIST);
    assert_eq!(errno(fs::write(mount.path("b.z01"), "")), libc::EEXIST);
    assert_eq!(errno(fs::rename(mount.path("a.7z.001"), mount.path("other"))), libc::EPERM);
    assert_eq!(errno(fs::remove_dir_all(mount.path("b.zip"))), libc::EROFS);
    fs::rename(mount.path("file"), mount.path("taken.z02")).unwrap();
    assert_eq!(errno(fs::rename(mount.path("b.zip"), mount.path("taken.zip"))), libc::EEXIST);

    sandbox.sh("cd mnt; mv a.7z.001 dir/x.7z.001; mv b.zip y.zip; mv c.tar.gz.aa dir; rm taken.z02");
    let expected =
        "dir/ dir/c.tar.gz.aa/ dir/c.tar.gz.aa/noise dir/x.7z.001/ dir/x.7z.001/noise y.zip/ y.zip/noise";
    assert_eq!(paths(&sandbox, "mnt"), expected);
    assert_eq!(sandbox.tree("mnt/dir/x.7z.001"), sandbox.tree("in"));
    extract(&sandbox, mount);
    let expected = "dir/ dir/c.tar.gz.aa dir/c.tar.gz.ab dir/c.tar.gz.ac dir/x.7z.001 dir/x.7z.002 dir/x.7z.003 \
        y.z01 y.z02 y.zip";
    assert_eq!(paths(&sandbox, "out"), expected);
    sandbox.sh("7zz t out/dir/x.7z.001; 7zz t out/y.zip; cat out/dir/c.* | tar -tz");
}

#[test]
fn volumes_that_make_no_archive_are_all_within_reach() {
    let sandbox = sandbox();
    sandbox.sh("cd src; rm a.7z.002 b.zip c.tar.gz.aa; zip -qj b.zip ../in/noise");
    let mount = mount(&sandbox, "nested");
    let expected = "a.7z.001/ a.7z.001/a.7z.001 a.7z.001/a.7z.003 b.zip/ b.zip/b.z01 b.zip/b.z02 b.zip/b.zip \
        c.tar.gz.ab c.tar.gz.ac dir/";
    assert_eq!(paths(&sandbox, "mnt"), expected);
    assert_eq!((logged(&mount, "a.7z.002 is missing"), logged(&mount, "b.z02 is named like")), (1, 1));
    sandbox.sh("cmp mnt/a.7z.001/a.7z.003 src/a.7z.003");

    assert_eq!(errno(fs::remove_file(mount.path("b.zip/b.zip"))), libc::EBUSY);
    sandbox.sh("cd mnt; mv a.7z.001 dir/x.7z.001; rm -r dir b.zip/b.z0?");
    extract(&sandbox, mount);
    assert_eq!(paths(&sandbox, "out"), "b.zip c.tar.gz.ab c.tar.gz.ac");
}
