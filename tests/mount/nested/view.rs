//! What shows as a folder, and what is in it.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{logged, mount, paths, sandbox};
use crate::support::{Sandbox, errno, noise};

#[test]
fn archives_are_folders_that_open_at_the_first_look_inside() {
    let sandbox = sandbox();
    sandbox.sh(
        "cd src; cp a.zip UPPER.JAR; cp a.zip text.docx; gzip -k plain; ln -s a.zip link.zip; mkdir real.zip",
    );
    let mount = mount(&sandbox, "nested");
    let types = sandbox
        .sh("ls -l mnt mnt/dir > /dev/null; cd mnt; test -w a.zip; stat -c '%n %F' * | xargs -d '\\n'");
    let expected = "UPPER.JAR directory a.zip directory bad.zip directory dir directory link.zip symbolic link \
        plain regular file plain.gz regular file real.zip directory text.docx regular file\n";
    assert_eq!(types, expected);
    assert_eq!(logged(&mount, ".zip") + logged(&mount, "opened as"), 0);

    for archive in ["a.zip", "UPPER.JAR", "dir/b.tar.gz", "link.zip"] {
        assert_eq!(sandbox.tree(&format!("mnt/{archive}")), sandbox.tree("in"), "{archive}");
    }
    assert_eq!((logged(&mount, "opened as"), logged(&mount, "dir/b.tar.gz: opened as tar.gz")), (3, 1));
    let before = sandbox.read("outer.tar");
    mount.unmount();
    assert_eq!(sandbox.read("outer.tar"), before);
}

#[test]
fn the_options_choose_the_suffixes_and_the_depth() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir src; echo deep > f; zip -q c.zip f; zip -q b.docx c.zip; zip -q src/a.zip b.docx c.zip");
    for (options, expected) in [
        ("ro", "a.zip"),
        ("nested", "a.zip/ a.zip/b.docx a.zip/c.zip/ a.zip/c.zip/f"),
        ("nested=1", "a.zip/ a.zip/b.docx a.zip/c.zip"),
        ("nested,nested_types=docx", "a.zip"),
        (
            "nested=2,nested_types=DOCX:zip",
            "a.zip/ a.zip/b.docx/ a.zip/b.docx/c.zip a.zip/c.zip/ a.zip/c.zip/f",
        ),
    ] {
        let mount = mount(&sandbox, options);
        assert_eq!(paths(&sandbox, "mnt"), expected, "{options}");
        assert_eq!(logged(&mount, "depth limit"), usize::from(options.starts_with("nested=")), "{options}");
        mount.unmount();
    }
}

/// The inode numbers that a listing gives for `.` and `..`, which `read_dir` leaves out.
fn dots(folder: &Path) -> [u64; 2] {
    let (folder, mut words) = (fs::File::open(folder).unwrap(), [0_u64; 6]);
    // SAFETY: the kernel writes no more than the size that it is given.
    let len = unsafe {
        libc::syscall(libc::SYS_getdents64, folder.as_raw_fd(), &raw mut words, size_of_val(&words))
    };
    assert_eq!(len, 48, "each of the two records has three words");
    [words[0], words[3]]
}

#[test]
fn link_counts_and_dot_dot_do_not_mislead() {
    let sandbox = sandbox();
    let mount = mount(&sandbox, "nested");
    // A count of 2 would tell a program that trusts it to look for no folder there.
    assert_eq!(sandbox.sh("stat -c %h mnt/dir mnt/dir/b.tar.gz | xargs"), "1 1\n");
    let ino = |path: &str| fs::metadata(mount.path(path)).unwrap().ino();
    assert_eq!(dots(&mount.path("dir/b.tar.gz")), [ino("dir/b.tar.gz"), ino("dir")]);
    assert_eq!(dots(&mount.path("a.zip/sub")), [ino("a.zip/sub"), ino("a.zip")]);
    assert_eq!(sandbox.sh("find mnt -printf '%i\\n' | sort | uniq -d"), "");
    assert_eq!(sandbox.sh("cd mnt/dir/b.tar.gz/sub; cat ../../../a.zip/f"), "one\n");
    mount.unmount();
}

#[test]
fn what_cannot_be_opened_is_a_folder_that_holds_it() {
    let sandbox = sandbox();
    sandbox.write("in/noise", noise(1, 100_000));
    sandbox.sh("cd in; touch ../src/empty.zip; zip -qP secret ../src/locked.zip f
        7zz a -psecret -mhe ../src/locked.7z f > /dev/null
        zip -q ../whole.zip f noise; tar -czf ../whole.tgz f noise; printf 'f\\nnoise\\n' | cpio --quiet -oH newc > ../whole.cpio
        cd ..; for type in zip tgz cpio; do head -c 70000 whole.$type > src/cut.$type; done");
    let mount = mount(&sandbox, "nested");
    for name in ["bad.zip", "empty.zip", "locked.zip", "locked.7z", "cut.zip", "cut.tgz", "cut.cpio"] {
        assert_eq!(paths(&sandbox, &format!("mnt/{name}")), name);
        assert_eq!(sandbox.read(format!("mnt/{name}/{name}")), sandbox.read(format!("src/{name}")));
        assert_eq!(logged(&mount, &format!("{name}: shown as a folder that holds")), 1, "{name}");
    }
    assert_eq!(errno(fs::write(mount.path("bad.zip/bad.zip"), "x")), libc::EROFS);
    assert_eq!(errno(fs::write(mount.path("bad.zip/new"), "x")), libc::EROFS);
    mount.unmount();

    sandbox.write("password", "secret\n");
    let mount = sandbox.mount("outer.tar", "nested,passfile=password");
    assert_eq!(sandbox.sh("cat mnt/locked.zip/f mnt/locked.7z/f"), "one\none\n");
    mount.unmount();
}

#[test]
fn each_archive_has_extended_attributes_if_its_format_does() {
    let sandbox = sandbox();
    sandbox.sh("cd src; zip -qr ../outer.zip .");
    let mount = sandbox.mount("outer.zip", "nested");
    for path in ["plain", "a.zip/f", "dir/b.tar.gz"] {
        assert_eq!(errno(xattr::get(mount.path(path), "user.a")), libc::ENOTSUP, "{path}");
        assert_eq!(errno(xattr::set(mount.path(path), "user.a", b"1")), libc::ENOTSUP, "{path}");
    }
    xattr::set(mount.path("dir/b.tar.gz/f"), "user.a", b"1").unwrap();
    assert_eq!(xattr::get(mount.path("dir/b.tar.gz/f"), "user.a").unwrap().unwrap(), b"1");
    mount.unmount();
    sandbox.sh("unzip -p outer.zip dir/b.tar.gz | tar -tzvv --xattrs | grep user.a");
}

#[test]
fn each_name_of_a_hard_linked_archive_is_a_read_only_folder() {
    let sandbox = sandbox();
    sandbox.sh("ln src/a.zip src/dir/same.zip; ln src/a.zip src/same.bin");
    let mount = mount(&sandbox, "nested");
    for name in ["a.zip", "dir/same.zip"] {
        assert_eq!(sandbox.tree(&format!("mnt/{name}")), sandbox.tree("in"));
        assert_eq!(errno(fs::remove_file(mount.path(name).join("f"))), libc::EROFS);
    }
    assert_eq!(sandbox.read("mnt/same.bin"), sandbox.read("src/a.zip"));
    assert_eq!(logged(&mount, "several names"), 2);
    assert_eq!(errno(fs::write(mount.path("same.bin"), "x")), libc::EBUSY);
    mount.unmount();
}

#[test]
fn an_archive_that_contains_itself_many_times_ends_at_once() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; for n in 0 1 2 3 4 5 6 7 8 9; do echo $n > src/SELF$n.ISO; done
        genisoimage -quiet -o quine.iso src");
    // Each file's extent becomes the whole image. A directory record has both numbers in both byte orders.
    let mut image = sandbox.read("quine.iso");
    let size = image.len() as u32;
    for number in 0..10 {
        let name = format!("SELF{number}.ISO;1");
        let record = image.windows(name.len()).position(|bytes| bytes == name.as_bytes()).unwrap() - 33;
        let fields = [[0; 4], [0; 4], size.to_le_bytes(), size.to_be_bytes()].concat();
        image[record + 2..record + 18].copy_from_slice(&fields);
    }
    sandbox.write("quine.iso", &image);
    let mount = sandbox.mount("quine.iso", "nested");
    assert_eq!(sandbox.sh("find mnt -mindepth 1 | wc -l"), "20\n");
    assert_eq!(logged(&mount, "the archive contains itself"), 10);
    mount.unmount();
}

#[test]
fn joined_tars_do_not_pass_for_the_first_of_them() {
    let sandbox = sandbox();
    sandbox.sh("(tar -cC in f; tar -cC in sub) > src/both.tar; gzip -k src/both.tar");
    let mounted = mount(&sandbox, "nested");
    sandbox.sh("for name in both.tar both.tar.gz; do mv mnt/$name .; cmp $name/$name src/$name; done");
    assert_eq!(logged(&mounted, "-o ignore_zeros"), 2);
    mounted.unmount();
    let mounted = mount(&sandbox, "nested,ignore_zeros");
    assert_eq!(sandbox.tree("mnt/both.tar.gz"), sandbox.tree("in"));
    mounted.unmount();
}
