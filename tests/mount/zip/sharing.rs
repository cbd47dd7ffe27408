//! Saves on filesystems that can share blocks between the old archive and the new one.

use std::fs;

use crate::support::{Sandbox, noise, skip, text};

/// Runs `check` with an empty XFS at `disk`. Any filesystem with `FICLONERANGE` takes the same path.
fn on_xfs(check: impl FnOnce(&Sandbox)) {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can mount a filesystem");
    }
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 320m image; mkfs.xfs -q -m reflink=1 -l size=64m image; mkdir disk");
    if sandbox.try_sh("mount image disk").code != 0 {
        return skip("the kernel has no XFS");
    }
    sandbox.write("src/a", text(1, 5000));
    (0..40).for_each(|n| sandbox.write(format!("src/b{n:02}"), noise(n, 800_000 + n as usize)));
    sandbox.sh("cd src; zip -q -n b00:b01 ../disk/old.zip *");
    check(&sandbox);
    sandbox.sh("umount -l disk");
}

/// The bytes of `disk/a.zip` that lie in blocks of its own.
fn unshared(sandbox: &Sandbox) -> u64 {
    let extents =
        sandbox.sh("filefrag -v -b1024 disk/a.zip | grep '^ *[0-9]*:' | grep -v shared | cut -d: -f4");
    extents.lines().map(|kilobytes| kilobytes.trim().parse::<u64>().unwrap() << 10).sum()
}

#[test]
fn whatever_moves_the_members_they_keep_their_blocks_and_are_not_read() {
    on_xfs(|sandbox| {
        for edit in ["echo more >> a", "rm a", "mv a a-longer-name", "echo 1 >> a; rm b20", "truncate -s 9 a"]
        {
            sandbox.sh(&format!(
                "cp --reflink disk/old.zip disk/a.zip; rm -rf new; cp -a src new; cd new; {edit}"
            ));
            let mount = sandbox.mount("disk/a.zip", "");
            sandbox.sh(&format!("cd mnt; {edit}"));
            mount.save();
            let io = fs::read_to_string(format!("/proc/{}/io", mount.pid())).unwrap();
            let read: u64 = io.lines().next().unwrap().strip_prefix("rchar: ").unwrap().parse().unwrap();
            sandbox.sh("diff -r new mnt");
            mount.unmount();

            // A few MiB at the ends of each archive are hashed, for the journal and to notice other writers.
            // The new archive's ends are compared once more after its rename.
            assert!(read < 12 << 20, "{edit}: {read} bytes were read");
            assert!(unshared(sandbox) < 64 << 10, "{edit}: {} bytes are new", unshared(sandbox));
            for extract in [
                "unzip -q ../disk/a.zip",
                "7zz x ../disk/a.zip",
                "bsdtar -x < ../disk/a.zip",
                "jar x < ../disk/a.zip",
                "python3 -m zipfile -e ../disk/a.zip .",
            ] {
                sandbox.sh(&format!("rm -rf out; mkdir out; cd out; {extract}; diff -r . ../new"));
            }
        }
    });
}

#[test]
fn padding_does_not_pile_up_and_is_left_out_where_nothing_is_shared() {
    on_xfs(|sandbox| {
        sandbox.sh("cp disk/old.zip disk/a.zip; cp disk/old.zip a.zip");
        let growth = |archive| sandbox.read(archive).len() - sandbox.read("disk/old.zip").len();
        for _ in 0..5 {
            sandbox.edit("disk/a.zip", "", "echo $RANDOM $RANDOM >> mnt/a");
        }
        assert!(growth("disk/a.zip") <= 4096 + 100, "{}", growth("disk/a.zip"));

        sandbox.small_disk("tmpfs", "64m");
        sandbox.sh("mv a.zip tmpfs");
        sandbox.edit("tmpfs/a.zip", "", "seq 20 >> mnt/a");
        assert!(growth("tmpfs/a.zip") < 200, "{}", growth("tmpfs/a.zip"));
        sandbox.sh("umount -l tmpfs");
    });
}
