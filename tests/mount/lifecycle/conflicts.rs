//! Other programs that change the archive under a mount, and archives that no save could replace.

use std::fs;

use super::is_root;
use crate::support::{Sandbox, errno, exit, noise};

/// Three members, of which only the first and the last are within the sampled ends of the file.
fn large_members(sandbox: &Sandbox) {
    for (seed, name) in ["a", "b", "c"].into_iter().enumerate() {
        sandbox.write(format!("src/{name}"), noise(seed as u64, 1_200_000));
    }
}

#[test]
fn the_old_ranges_of_an_overwritten_archive_are_eio() {
    for (archive, options, overwrite) in [
        ("a.tar", "", "tar -cf a.tar -C src b a c"),
        ("a.tar", "ro", "tar -cf a.tar -C src b a c"),
        (
            "a.tar",
            "ro",
            "cp -p a.tar copy; printf X | dd of=copy bs=1 seek=1800000 conv=notrunc; touch -r a.tar copy; cp -p copy a.tar",
        ),
        ("a.tar", "", "printf X | dd of=a.tar bs=1 seek=1800000 conv=notrunc"),
        (
            "a.tar",
            "",
            "printf X | dd of=src/b bs=1 seek=600000 conv=notrunc; touch -r src/a src/b; tar -cf a.tar -C src a b c a",
        ),
        ("a.tar", "", "tar --delete -f a.tar a"),
        ("a.zip", "", "(cd src; zip -q0 - c a b) > a.zip"),
        ("a.tar.001", "ro", "printf X | dd of=a.tar.002 bs=1 seek=800000 conv=notrunc"),
    ] {
        let sandbox = Sandbox::new();
        large_members(&sandbox);
        sandbox.sh("cd src; tar -cf ../a.tar a b c; zip -q0 ../a.zip a b c; split -b1000000 -a3 --numeric-suffixes=1 ../a.tar ../a.tar.");
        let mount = sandbox.mount(archive, options);
        sandbox.sh(overwrite);
        assert_eq!(errno(fs::read(mount.path("b"))), libc::EIO, "{overwrite}");
        assert!(mount.unmount().contains("another program has overwritten"));
    }
}

#[test]
fn an_archive_that_was_only_touched_moved_or_linked_stays_readable() {
    let sandbox = Sandbox::new();
    large_members(&sandbox);
    sandbox.sh("tar -cf a.tar -C src a b c");
    let mount = sandbox.mount("a.tar", "");
    sandbox.sh("touch a.tar; touch -m a.tar; cmp mnt/a src/a; chmod 600 a.tar; ln a.tar link; cmp mnt/b src/b; mv a.tar moved; cmp mnt/c src/c");
    mount.unmount();
}

#[test]
fn a_tar_that_is_too_large_to_hash_is_judged_by_how_it_was_changed() {
    let through_mmap = r#"python3 -c 'import mmap; f = open("a.tar", "r+b"); m = mmap.mmap(f.fileno(), 0); m[40 << 20] = 1; m.flush()'"#;
    let in_place = "printf X | dd of=a.tar bs=1M seek=40 conv=notrunc";
    for (change, is_intact) in
        [("touch a.tar", true), ("tar -rf a.tar small", true), (in_place, false), (through_mmap, false)]
    {
        let sandbox = Sandbox::new();
        sandbox.sh("echo small > small; truncate -s 70M large; tar -cf a.tar small large");
        let mount = sandbox.mount("a.tar", "ro");
        sandbox.sh(change);
        assert_eq!(fs::read(mount.path("small")).is_ok(), is_intact, "{change}");
        mount.unmount();
    }
}

#[test]
fn an_archive_that_was_appended_to_gets_a_conflict_copy() {
    let append_with_python =
        r#"python3 -c 'import zipfile; z = zipfile.ZipFile("a.zip", "a"); z.write("theirs"); z.close()'"#;
    for is_large in [false, true] {
        for (archive, append) in [
            ("a.tar", "tar -rf a.tar theirs"),
            ("a.zip", "zip -qg a.zip theirs"),
            ("a.zip", append_with_python),
        ] {
            let sandbox = Sandbox::new();
            sandbox.sh("mkdir src; echo theirs > theirs; for name in a b c; do echo $name > src/$name; done");
            if is_large {
                large_members(&sandbox);
            }
            sandbox.sh("cd src; tar -cf ../a.tar a b c; zip -q0 ../a.zip a b c");
            let mut mount = sandbox.mount(archive, "");
            // The second round shows that a saved archive is guarded as well as one that was mounted.
            sandbox.sh("echo first | tee mnt/first > src/first; packfs --save mnt; for d in mnt src; do echo ours >> $d/b; done");
            sandbox.sh(append);
            let theirs = sandbox.read(archive);
            sandbox.packfs(&["-u", "mnt"]).fails(exit::CONFLICT, "a.conflict-");
            assert_eq!(mount.wait(), Some(exit::CONFLICT));
            assert!(sandbox.read(archive) == theirs);
            sandbox.sh("mkdir out; bsdtar -xf a.conflict-* -C out; diff -r out src; test -z \"$(find .state -mindepth 2)\"");
        }
    }
}

const EDITS: &str =
    "mkdir mnt/d; echo new > mnt/d/new; ln -s new mnt/d/link; mv mnt/d mnt/dir; echo rewritten > mnt/a
    echo more >> mnt/b; echo gone > mnt/gone; rm mnt/gone; echo C | dd of=mnt/c conv=notrunc status=none";

fn rescued(sandbox: &Sandbox, folder: &str) -> String {
    sandbox
        .sh(&format!("cd {folder}; for f in $(find . ! -type d | sort); do echo $f $(tr '\\0' _ < $f); done"))
}

#[test]
fn the_edited_files_of_an_overwritten_archive_are_put_beside_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("for name in a b c untouched; do echo $name > $name; done; tar -cf a.tar a b c untouched");
    let mut mount = sandbox.mount("a.tar", "");
    sandbox.sh(&format!("{EDITS}; tar -cf a.tar c b"));
    for _ in 0..2 {
        let folder = sandbox.path("a.rescued-");
        sandbox
            .packfs(&["-u", "mnt"])
            .fails(exit::CONFLICT, &format!("the edited files are in {}", folder.display()));
    }
    sandbox.sh("fusermount3 -u mnt");
    assert_eq!(mount.wait(), Some(exit::CONFLICT));
    assert_eq!(
        rescued(&sandbox, "a.rescued-*"),
        "./a rewritten\n./b.partial __more\n./c C\n./dir/link new\n./dir/new new\n"
    );
}

#[test]
fn rescue_gets_the_files_out_of_a_journal_with_no_archive() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo pw > pw; mkdir gone out; for name in a b c; do echo $name > $name; done; 7zz a -ppw gone/a.7z a b c");
    let mount = sandbox.mount("gone/a.7z", "passfile=pw");
    sandbox.sh(&format!("{EDITS}; : > gone/a.7z"));
    sandbox.packfs(&["--save", "mnt"]).fails(exit::CONFLICT, "packfs --rescue");
    assert_eq!(sandbox.sh("ls gone"), "a.7z\n", "nothing is written in the clear unasked");
    sandbox.packfs(&["--rescue", "gone/a.7z", "-o", "passfile=pw"]).fails(exit::BUSY, "it is mounted");
    mount.kill();
    sandbox.sh("rm -r gone");
    sandbox.packfs(&["--rescue", "gone/a.7z", "out"]).fails(exit::PASSWORD, "password");
    assert!(sandbox.sh("packfs --rescue gone/a.7z out -o passfile=pw").contains("2 files only in part"));
    assert_eq!(
        rescued(&sandbox, "out/a.rescued-*"),
        "./a rewritten\n./b.partial __more\n./c.partial C\n./dir/link new\n./dir/new new\n"
    );
    assert_eq!(sandbox.sh("packfs -u --discard gone/a.7z; find .state -mindepth 2"), "");
}

#[test]
fn an_archive_that_cannot_be_renamed_over_mounts_read_only() {
    let (true, sandbox) = (is_root(), Sandbox::new()) else { return };
    let Some(()) = sandbox.small_disk("disk", "4m") else { return };
    sandbox.sh("mkdir mnt; head -c 9000 /dev/urandom > f; zip -q disk/a.zip f");
    for (before, after, reason) in [
        ("chattr +i disk/a.zip", "chattr -i disk/a.zip", "it cannot be written"),
        ("chattr +a disk/a.zip", "chattr -a disk/a.zip", "it is append-only"),
        ("chattr +a disk", "chattr -a disk", "its folder is append-only"),
        ("mount --bind disk/a.zip disk/a.zip", "umount disk/a.zip", "it is a mount point itself"),
        ("ulimit -f 4", "", "it is larger than"),
    ] {
        let said = sandbox
            .sh(&format!("{before}; packfs disk/a.zip mnt 2>&1; test ! -w mnt/f; packfs -u mnt; {after}"));
        assert!(said.contains(&format!("mounting read-only, as {reason}")), "{said}");
    }
}

#[test]
fn a_password_that_7zip_cannot_take_is_refused_for_an_aes_zip() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir mnt; printf 'a%.0s' {1..99} > 99; printf 'a%.0s' {1..100} > 100");
    sandbox
        .packfs(&["a.zip", "mnt", "-o", "create,mem=AES256,passfile=100"])
        .fails(exit::PASSWORD, "over 99");
    assert!(!sandbox.path("a.zip").exists());
    for (archive, options, password) in
        [("a.zip", "mem=AES128", "99"), ("b.zip", "encrypt", "100"), ("c.7z", "encrypt", "100")]
    {
        sandbox.edit(archive, &format!("create,{options},passfile={password}"), "echo hello > mnt/f");
        assert_eq!(sandbox.sh(&format!("7zz e -so -p$(cat {password}) {archive}")), "hello\n");
    }
}
