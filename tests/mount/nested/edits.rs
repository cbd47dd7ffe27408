//! Renaming, removing and changing the folders of archives, and what may not be done in them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use super::{extract, logged, mount, paths, sandbox};
use crate::support::errno;

#[test]
fn a_renamed_folder_is_a_renamed_member_and_stays_a_folder() {
    let sandbox = sandbox();
    let mount = mount(&sandbox, "nested");
    let ino = |path: &str| fs::metadata(mount.path(path)).unwrap().ino();
    let before = (ino("a.zip"), ino("a.zip/sub/g"));
    sandbox.sh("cd mnt; echo early >> a.zip/f; mv a.zip dir/a.old; mv dir/b.tar.gz b; mv bad.zip worse.zip");
    mount.save();
    sandbox.sh("cd mnt; mv dir moved; echo late >> moved/a.old/f");
    let expected = "b/ b/f b/sub/ b/sub/g moved/ moved/a.old/ moved/a.old/f moved/a.old/sub/ moved/a.old/sub/g \
        plain worse.zip/ worse.zip/worse.zip";
    assert_eq!(paths(&sandbox, "mnt"), expected);
    assert_eq!((ino("moved/a.old"), ino("moved/a.old/sub/g")), before);
    extract(&sandbox, mount);
    assert_eq!(paths(&sandbox, "out"), "b moved/ moved/a.old plain worse.zip");
    assert_eq!(sandbox.sh("cmp out/b src/dir/b.tar.gz; unzip -p out/moved/a.old f"), "one\nearly\nlate\n");
}

#[test]
fn only_an_empty_folder_is_removed_or_replaced() {
    let sandbox = sandbox();
    let mount = mount(&sandbox, "nested");
    fs::create_dir(mount.path("hollow")).unwrap();
    for name in ["a.zip", "bad.zip"] {
        assert_eq!(errno(fs::rename(mount.path("hollow"), mount.path(name))), libc::ENOTEMPTY);
        assert_eq!(errno(fs::rename(mount.path("dir/b.tar.gz"), mount.path(name))), libc::ENOTEMPTY);
        assert_eq!(errno(fs::rename(mount.path(name), mount.path("dir"))), libc::ENOTEMPTY);
        assert_eq!(errno(fs::rename(mount.path("plain"), mount.path(name))), libc::EISDIR);
        assert_eq!(errno(fs::remove_dir(mount.path(name))), libc::ENOTEMPTY);
        assert_eq!(errno(fs::remove_file(mount.path(name))), libc::EISDIR);
    }
    assert_eq!(errno(fs::remove_dir(mount.path("dir/b.tar.gz"))), libc::ENOTEMPTY);
    fs::remove_dir(mount.path("hollow")).unwrap();
    extract(&sandbox, mount);
    assert_eq!(sandbox.tree("out"), sandbox.tree("src"));
}

#[test]
fn archives_and_real_folders_replace_each_other_when_empty() {
    let sandbox = sandbox();
    sandbox.sh("cd src; cp a.zip c.zip; cp a.zip d.zip; cp a.zip e.zip; mkdir hollow");
    let mount = mount(&sandbox, "nested");
    sandbox.sh("cd mnt; rm -r c.zip/* d.zip/*; mv -T a.zip hollow; mv -T dir c.zip; mv -T e.zip d.zip");
    let (real, archive) = (mount.path("plain"), mount.path("d.zip"));
    renameat2(AT_FDCWD, &real, AT_FDCWD, &archive, RenameFlags::RENAME_EXCHANGE).unwrap();
    assert_eq!(
        sandbox.sh("cd mnt; ls | xargs; cat hollow/f c.zip/b.tar.gz/f plain/f d.zip | xargs"),
        "bad.zip c.zip d.zip hollow plain\none one one plain\n"
    );
    extract(&sandbox, mount);
    assert_eq!(paths(&sandbox, "out"), "bad.zip c.zip/ c.zip/b.tar.gz d.zip hollow plain");
    sandbox.sh("cmp out/hollow src/a.zip; cmp out/plain src/a.zip; cmp out/d.zip src/plain");
}

#[test]
fn rm_r_removes_the_member() {
    let sandbox = sandbox();
    sandbox.sh("cd src; zip -q two.jar a.zip bad.zip; cp bad.zip emptied.zip");
    let mount = mount(&sandbox, "nested");
    let kept_open = sandbox.sh("cd mnt; exec 3< a.zip/f 4< bad.zip/bad.zip
        rm -r a.zip bad.zip dir two.jar emptied.zip/*; echo new > emptied.zip/new; echo file > a.zip; cat <&3; cat <&4");
    assert_eq!(kept_open, "one\njunk\n");
    let expected = "a.zip emptied.zip/ emptied.zip/new plain";
    assert_eq!(paths(&sandbox, "mnt"), expected);
    extract(&sandbox, mount);
    assert_eq!(paths(&sandbox, "out"), expected);
}

#[test]
fn the_mode_and_the_times_of_the_folder_are_the_members() {
    let sandbox = sandbox();
    sandbox.sh("touch -d @1000000000 src/a.zip src/dir/b.tar.gz");
    let mount = mount(&sandbox, "nested");
    assert_eq!(sandbox.sh("stat -c '%a %Y' mnt/a.zip"), "755 1000000000\n");
    let changed =
        sandbox.sh("chmod 750 mnt/a.zip; touch -d @1200000000 mnt/a.zip; stat -c '%a %Y' mnt/a.zip");
    assert_eq!((&*changed, logged(&mount, "opened as")), ("750 1200000000\n", 0));
    sandbox.sh("touch mnt/dir/b.tar.gz/new; test mnt/dir/b.tar.gz -nt mnt/a.zip");
    assert_eq!(
        sandbox.sh("touch -d @1300000000 mnt/dir/b.tar.gz; stat -c %Y mnt/dir/b.tar.gz"),
        "1300000000\n"
    );
    extract(&sandbox, mount);
    assert_eq!(sandbox.sh("cmp out/a.zip src/a.zip; stat -c '%a %Y' out/a.zip"), "640 1200000000\n");
    assert_eq!(sandbox.sh("stat -c %Y out/dir/b.tar.gz"), "1300000000\n");
}

#[test]
fn names_do_not_cross_archives_but_mv_copies() {
    let sandbox = sandbox();
    let mount = mount(&sandbox, "nested");
    for (from, to) in [("plain", "a.zip/x"), ("a.zip/f", "x"), ("a.zip/sub", "dir/b.tar.gz/x")] {
        assert_eq!(errno(fs::rename(mount.path(from), mount.path(to))), libc::EXDEV, "{from}");
    }
    assert_eq!(errno(fs::hard_link(mount.path("plain"), mount.path("dir/b.tar.gz/x"))), libc::EXDEV);
    sandbox.sh("cd mnt; mv plain a.zip/; ln dir/b.tar.gz/f dir/b.tar.gz/x");
    extract(&sandbox, mount);
    let found = sandbox
        .sh("cd out; test ! -e plain; unzip -p a.zip plain; tar -tvf dir/b.tar.gz | grep -c 'link to'");
    assert_eq!(found, "plain\n1\n");
}

#[test]
fn an_archive_that_is_copied_in_stays_a_file_until_the_next_mount() {
    let sandbox = sandbox();
    sandbox.sh("cp src/a.zip src/a.bin");
    let mount = mount(&sandbox, "nested");
    sandbox.sh("cd mnt; cp ../src/a.zip copied.zip; cp ../src/a.zip a.zip/inner.zip; ln a.bin linked.zip
        cp a.bin part; mv part dir/renamed.zip; rm a.bin");
    let names = "copied.zip a.zip/inner.zip linked.zip dir/renamed.zip";
    mount.save();
    // New names make the kernel ask for the listings again.
    sandbox.sh(&format!(
        "cd mnt; touch x dir/x a.zip/x; ls -lR > /dev/null; for name in {names}; do cmp $name ../src/a.zip; done"
    ));
    mount.unmount();
    sandbox.edit(
        "outer.tar",
        "nested",
        &format!("cd mnt; for name in {names}; do diff -r $name ../in; done"),
    );
}

#[test]
fn a_read_only_inner_archive_says_why_once() {
    for options in ["nested", "nested,default_permissions"] {
        let sandbox = sandbox();
        sandbox.sh("cd src; printf 'a.zip\\nplain\\n' | cpio --quiet -oH newc > c.cpio");
        let mount = mount(&sandbox, options);
        sandbox.sh("cat mnt/c.cpio/plain mnt/c.cpio/a.zip/f");
        assert_eq!(logged(&mount, "read-only"), 0);
        let inside = |name: &str| mount.path("c.cpio").join(name);
        assert_eq!(errno(fs::File::options().append(true).open(inside("plain"))), libc::EROFS);
        assert_eq!(errno(fs::create_dir(inside("new"))), libc::EROFS);
        assert_eq!(errno(fs::remove_file(inside("plain"))), libc::EROFS);
        assert_eq!(errno(fs::rename(inside("plain"), inside("new"))), libc::EROFS);
        assert_eq!(errno(fs::write(inside("a.zip/f"), "x")), libc::EROFS);
        assert_eq!(logged(&mount, "c.cpio: read-only, as packfs does not write"), 1);
        sandbox.sh("mv mnt/c.cpio mnt/d.cpio");
        extract(&sandbox, mount);
        sandbox.sh("cmp src/c.cpio out/d.cpio");
    }
}
