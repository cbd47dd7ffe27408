//! The calls of `docs/semantics.md`, with their errnos.

mod access;
mod depth;
mod mapped;
mod savable;
mod sparse;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use crate::support::{Mount, Node, Sandbox, errno, text};

fn mounted(sandbox: &Sandbox) -> Mount<'_> {
    sandbox.sample_tree("src");
    sandbox.sh("cd src; 7zz a -snl ../a.7z .");
    sandbox.mount("a.7z", "")
}

#[test]
fn calls_fail_with_the_errnos_of_posix() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    let at = |name: &str| mount.path(name);
    assert_eq!(errno(fs::create_dir(at("x"))), libc::EEXIST);
    assert_eq!(errno(File::create_new(at("a.c"))), libc::EEXIST);
    assert_eq!(errno(fs::remove_dir(at("x"))), libc::ENOTEMPTY);
    assert_eq!(errno(fs::remove_dir(at("a.c"))), libc::ENOTDIR);
    assert_eq!(errno(fs::remove_file(at("x"))), libc::EISDIR);
    assert_eq!(errno(fs::remove_file(at("nothing"))), libc::ENOENT);
    assert_eq!(errno(fs::rename(at("hollow"), at("x"))), libc::ENOTEMPTY);
    assert_eq!(errno(fs::rename(at("x"), at("x/deep/in"))), libc::EINVAL);
    assert_eq!(errno(fs::rename(at("a.c"), at("hollow"))), libc::EISDIR);
    assert_eq!(errno(fs::rename(at("x"), at("a.c"))), libc::ENOTDIR);
    assert_eq!(errno(File::create(at(&"n".repeat(256)))), libc::ENAMETOOLONG);
    assert_eq!(errno(fs::read_link(at("a.c"))), libc::EINVAL);

    assert_eq!(errno(fs::hard_link(at("a.c"), at("again"))), libc::EPERM);
    assert_eq!(nix::unistd::mkfifo(&at("pipe"), nix::sys::stat::Mode::S_IRWXU), Err(Errno::EPERM));
    assert_eq!(errno(xattr::set(at("a.c"), "user.note", b"x")), libc::ENOTSUP);
    assert_eq!(errno(xattr::get(at("a.c"), "user.note")), libc::ENOTSUP);
    assert_eq!(errno(File::create(mount.path(OsStr::from_bytes(b"bad\xff")))), libc::EILSEQ);

    let before = sandbox.read("a.7z");
    mount.unmount();
    assert_eq!(sandbox.read("a.7z"), before);
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    for root in [mount.path(""), sandbox.path("src")] {
        let rename = |from: &str, to: &str, flags| {
            renameat2(AT_FDCWD, &root.join(from), AT_FDCWD, &root.join(to), flags)
        };
        assert_eq!(rename("a.c", "big.txt", RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
        assert_eq!(rename("a.c", "nothing", RenameFlags::RENAME_EXCHANGE), Err(Errno::ENOENT));
        rename("a.c", "new.c", RenameFlags::RENAME_NOREPLACE).unwrap();
        rename("new.c", "big.txt", RenameFlags::RENAME_EXCHANGE).unwrap();
        rename("x/deep", "tool", RenameFlags::RENAME_EXCHANGE).unwrap();
        rename("x", "hollow", RenameFlags::empty()).unwrap();
    }
    assert_eq!(sandbox.sh("stat -c %h mnt mnt/hollow"), "4\n2\n");
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
}

#[test]
fn an_open_file_outlives_its_name_and_a_save() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    let unlinked = File::options().read(true).write(true).open(mount.path("big.txt")).unwrap();
    let mut replaced = File::open(mount.path("x/noise.bin")).unwrap();
    fs::remove_file(mount.path("big.txt")).unwrap();
    fs::rename(mount.path("a.c"), mount.path("x/noise.bin")).unwrap();
    unlinked.write_all_at(b"still here", 5).unwrap();
    mount.save();
    sandbox.write("mnt/later", "one more save");
    mount.save();

    let mut expected = sandbox.read("src/big.txt");
    expected[5..15].copy_from_slice(b"still here");
    let mut bytes = vec![0; expected.len()];
    unlinked.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == expected && unlinked.metadata().unwrap().nlink() == 0);
    nix::fcntl::posix_fadvise(&replaced, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    bytes.clear();
    replaced.read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, sandbox.read("src/x/noise.bin"));
    drop((unlinked, replaced));
    mount.unmount();
    assert!(!sandbox.extracted_by_7zz("a.7z", "").contains_key(std::path::Path::new("big.txt")));
}

#[test]
fn writes_through_mmap_are_saved() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    sandbox.write("map.py", "import mmap, sys\nwith open(sys.argv[1], 'r+b') as f, mmap.mmap(f.fileno(), 0) as m:\n    m[5000:5006] = b'mapped'\n    m[-3:] = m[:3]\n");
    sandbox.sh("python3 map.py mnt/big.txt; python3 map.py src/big.txt");
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
}

#[test]
fn holes_read_as_zeros_and_take_no_room() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    let file = File::create(mount.path("sparse")).unwrap();
    file.write_all_at(b"end", 3 << 20).unwrap();
    file.sync_all().unwrap();
    assert_eq!((file.metadata().unwrap().len(), file.metadata().unwrap().blocks()), ((3 << 20) + 3, 1));
    drop(file);
    mount.unmount();
    let expected = [vec![0; 3 << 20], b"end".to_vec()].concat();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", "")[std::path::Path::new("sparse")], Node::File(expected));
}

#[test]
fn inode_numbers_last_across_renames_and_saves() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    symlink("a.c", mount.path("new link")).unwrap();
    let numbers = || sandbox.sh("find mnt -printf '%i\\n' | sort -n");
    let (before, inode) = (numbers(), fs::metadata(mount.path("x/b.c")).unwrap().ino());
    fs::rename(mount.path("x"), mount.path("hollow/y")).unwrap();
    mount.save();
    assert_eq!((numbers(), fs::metadata(mount.path("hollow/y/b.c")).unwrap().ino()), (before, inode));
    mount.unmount();
}

#[test]
fn modes_owners_and_times_can_be_set() {
    let sandbox = Sandbox::new();
    let mount = mounted(&sandbox);
    sandbox.sh("for d in mnt src; do chmod 751 $d/a.c $d/x; chmod 444 $d/tool; touch -d '1965-05-05 05:05:05.1234567' $d/big.txt $d/hollow; done");
    sandbox.sh("chown 12:34 mnt/a.c");
    assert_eq!(sandbox.sh("stat -c %u:%g mnt/a.c"), "12:34\n");
    assert!(!mount.unmount().contains("encode"));
    sandbox.extracted_by_7zz("a.7z", "");
    assert_eq!(sandbox.attributes(".out"), sandbox.attributes("src"));
    assert!(sandbox.listed("a.7z", "", "Modified").contains(&"1965-05-05 05:05:05.1234567".into()));
}

#[test]
fn statfs_reports_the_room_for_edits() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("small", "8m") else { return };
    let mount = sandbox.mount("a.zip", "create,state=small");
    let stats = || nix::sys::statvfs::statvfs(&mount.path("")).unwrap();
    let free = || stats().blocks_available() * stats().fragment_size();
    assert_eq!((stats().name_max(), free()), (255, 8 << 20));
    sandbox.write("mnt/three", text(1, 3 << 20));
    assert!((4 << 20..5 << 20).contains(&free()));
    assert_eq!((stats().blocks() - stats().blocks_free()) * stats().fragment_size(), 3 << 20);
    mount.unmount();
}

#[test]
fn a_read_only_mount_refuses_every_edit() {
    let sandbox = Sandbox::new();
    mounted(&sandbox).unmount();
    let mount = sandbox.mount("a.7z", "ro");
    assert_eq!(errno(File::create(mount.path("new"))), libc::EROFS);
    assert_eq!(errno(File::options().append(true).open(mount.path("a.c"))), libc::EROFS);
    assert_eq!(errno(fs::remove_file(mount.path("a.c"))), libc::EROFS);
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"));
    mount.unmount();
}

#[test]
fn a_large_folder_can_be_changed_while_it_is_listed() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.7z", "create");
    (0..3000).for_each(|n| drop(File::create(mount.path(format!("file-{n}"))).unwrap()));
    let mut seen = 0;
    for entry in fs::read_dir(mount.path("")).unwrap().map(Result::unwrap) {
        seen += 1;
        if seen % 3 == 0 {
            fs::rename(entry.path(), entry.path().with_extension("kept"))
        } else {
            fs::remove_file(entry.path())
        }
        .unwrap();
    }
    assert_eq!((seen, fs::read_dir(mount.path("")).unwrap().count()), (3000, 1000));
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", "").len(), 1000);
}

#[test]
fn writes_and_truncations_win_against_read_ahead() {
    let sandbox = Sandbox::new();
    (0..1500).for_each(|n| sandbox.write(format!("src/{}/{n:04}", n / 100), text(n % 7, 9000)));
    sandbox.sh("cd src; 7zz a -mx1 ../a.7z .");
    let mount = sandbox.mount("a.7z", "");
    let edit = |root: &std::path::Path| {
        for n in 0..1500 {
            let path = root.join(format!("{}/{n:04}", n / 100));
            match n % 4 {
                0 => File::options().write(true).open(path).unwrap().write_all(&[b'!'; 5000]).unwrap(),
                1 => nix::unistd::truncate(&path, 10).unwrap(),
                2 => drop(fs::read(path).unwrap()),
                _ => {}
            }
        }
    };
    std::thread::scope(|scope| {
        (0..2).for_each(|_| {
            drop(scope.spawn(|| sandbox.sh("find mnt -type f | sort -V | xargs cat > /dev/null")))
        });
        edit(&mount.path(""));
    });
    edit(&sandbox.path("src"));
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"));
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
}
