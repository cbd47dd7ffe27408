//! `fallocate`, `SEEK_DATA` and `SEEK_HOLE`.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};

use crate::support::{Sandbox, text};

#[test]
fn fallocate_gives_the_bytes_of_a_local_disk_after_replay_and_saves() {
    for (archive, pack, unpack) in [
        ("a.7z", "7zz a a.7z f", "7zz e -so a.7z f"),
        ("a.zip", "zip a.zip f", "unzip -p a.zip f"),
        ("a.tar", "tar -cf a.tar f", "tar -xOf a.tar f"),
        ("f.xz", "xz -k f", "xz -dc f.xz"),
    ] {
        let sandbox = Sandbox::new();
        let mut expected = text(1, 100_000);
        sandbox.write("f", &expected);
        sandbox.sh(pack);
        let mount = sandbox.mount(archive, "");
        sandbox.sh(
            "fallocate -l 50000 mnt/f; fallocate -n -l 900000 mnt/f; fallocate -p -o 1000 -l 20000 mnt/f
            echo -n tail >> mnt/f; fallocate -p -o 100002 -l 9999 mnt/f; fallocate -z -n -o 50000 -l 7 mnt/f
            fallocate -z -o 110000 -l 10 mnt/f; fallocate -o 119999 -l 1 mnt/f",
        );
        expected[1000..21_000].fill(0);
        expected[50_000..50_007].fill(0);
        expected.extend(b"ta");
        expected.resize(120_000, 0);
        assert!(sandbox.read("mnt/f") == expected, "{archive}");
        mount.kill();
        let mount = sandbox.mount(archive, "");
        assert!(sandbox.read("mnt/f") == expected, "{archive}");
        mount.save();
        sandbox.sh("fallocate -p -o 0 -l 10 mnt/f");
        expected[..10].fill(0);
        mount.unmount();
        sandbox.sh(&format!("{unpack} > out"));
        assert!(sandbox.read("out") == expected, "{archive}");
    }
}

#[test]
fn fallocate_fails_without_the_room_and_changes_nothing() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("small", "2m") else { return };
    let mount = sandbox.mount("a.zip", "create,state=small");
    let file = File::create(mount.path("f")).unwrap();
    for mode in
        [FallocateFlags::empty(), FallocateFlags::FALLOC_FL_KEEP_SIZE, FallocateFlags::FALLOC_FL_ZERO_RANGE]
    {
        assert_eq!(fallocate(&file, mode, 0, 3 << 20), Err(Errno::ENOSPC));
    }
    assert_eq!(fallocate(&file, FallocateFlags::FALLOC_FL_COLLAPSE_RANGE, 0, 4096), Err(Errno::EOPNOTSUPP));
    assert_eq!(file.metadata().unwrap().len(), 0);
    fallocate(&file, FallocateFlags::empty(), 0, 1 << 20).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 1 << 20);
    drop(file);
    mount.unmount();
}

#[test]
fn seeking_finds_the_holes_of_sparse_members_and_of_edits() {
    let sandbox = Sandbox::new();
    let local = File::create(sandbox.path("f")).unwrap();
    local.write_all_at(&[1; 65_536], 1 << 29).unwrap();
    local.set_len(9 << 30).unwrap();
    sandbox.sh("echo dense > dense; tar -S -cf a.tar f dense");
    let mount = sandbox.mount("a.tar", "");
    let file = File::options().read(true).write(true).open(mount.path("f")).unwrap();
    let seek = |offset: i64| (lseek(&file, offset, Whence::SeekData), lseek(&file, offset, Whence::SeekHole));
    let (start, end, none) = (1 << 29, (1 << 29) + 65_536, Err(Errno::ENXIO));
    assert_eq!(seek(0), (Ok(start), Ok(0)));
    assert_eq!(seek(start + 5), (Ok(start + 5), Ok(end)));
    assert_eq!(seek(end), (none, Ok(end)));
    assert_eq!([seek(9 << 30), seek(-1)], [(none, none); 2]);

    // Only whole blocks count as holes.
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, punch, start + 100, 100).unwrap();
    fallocate(&file, punch, start + 5000, 12_000).unwrap();
    file.write_all_at(b"x", 5000).unwrap();
    assert_eq!([seek(0), seek(6000)], [(Ok(4096), Ok(0)), (Ok(6000), Ok(8192))]);
    assert_eq!(seek(start), (Ok(start), Ok(start + 8192)));
    assert_eq!(seek(start + 8192), (Ok(start + 16_384), Ok(start + 8192)));
    assert_eq!(lseek(File::open(mount.path("dense")).unwrap(), 0, Whence::SeekHole), Ok(6));
}
