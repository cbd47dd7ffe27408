//! Keeps the tests, which are threads of one process, out of each other's way.

use std::cell::OnceCell;
use std::fs;
use std::path::PathBuf;

use nix::mount::{MntFlags, MsFlags, mount, umount2};

thread_local!(static ISOLATED: OnceCell<()> = const { OnceCell::new() });

/// Gives this thread, and whatever it starts, descriptors of its own. Root gets its own mounts and sockets too.
pub fn isolate_thread() {
    ISOLATED.with(|once| {
        once.get_or_init(|| {
            // A child has copies of all descriptors until its `exec`. A copy of another test's descriptor
            // would keep that test's mount busy, or make its new script fail with `ETXTBSY`.
            unshare(libc::CLONE_FILES);
            // `--status` finds daemons by their sockets. It would cost other tests' daemons descriptors,
            // threads and locks, and wait for those that are stopped.
            if unshare(libc::CLONE_NEWNS | libc::CLONE_NEWNET) {
                leave_other_mounts();
            }
        });
    });
}

/// Returns whether the kernel has allowed it.
fn unshare(flags: i32) -> bool {
    // SAFETY: the call takes no pointer, and no test hands a descriptor to a thread that it has not started.
    unsafe { libc::unshare(flags) == 0 }
}

/// Cuts a new mount namespace off from the old one, and drops its copies of packfs mounts, which would keep
/// their daemons alive.
fn leave_other_mounts() {
    let nothing: Option<&str> = None;
    // This fails in a chroot whose root is no mount point. Unmounting might then reach the real mounts.
    if mount(nothing, "/", nothing, MsFlags::MS_REC | MsFlags::MS_PRIVATE, nothing).is_err() {
        return;
    }
    let needed = [std::env::temp_dir(), super::PACKFS.into(), env!("CARGO_MANIFEST_DIR").into()];
    for (point, kind) in mounts() {
        if kind == "fuse.packfs" && !needed.iter().any(|path| path.starts_with(&point)) {
            let _ = umount2(&point, MntFlags::MNT_DETACH);
        }
    }
}

/// The mount points that this thread sees, the newest first, each with its type.
pub fn mounts() -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/thread-self/mounts").unwrap_or_default();
    let parse = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        Some((fields.next()?.replace("\\040", " ").into(), fields.next()?.into()))
    };
    String::from_utf8_lossy(&table).lines().rev().filter_map(parse).collect()
}
