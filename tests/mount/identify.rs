//! Telling what a file is, and refusing to write to one that is only guessed at.

mod containers;
mod launchers;
mod parts;
mod stubs;

use crate::support::{Sandbox, errno, exit};

/// A sandbox with `src/inner.txt`, and a stored `inner.zip` and `inner.7z` of it.
fn with_inner_archives() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/inner.txt", "precious\n");
    sandbox.sh("mkdir mnt; cd src; zip -q0 ../inner.zip inner.txt; 7zz a -mx0 ../inner.7z inner.txt");
    sandbox
}

#[track_caller]
fn assert_refused(sandbox: &Sandbox, file: &str, saying: &str) {
    let ran = sandbox.packfs(&[file, "mnt"]).fails(exit::UNREADABLE, saying);
    assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
}

/// Checks that `file` shows what is in `src`, takes no edit, and gives `reason` for that.
#[track_caller]
fn assert_read_only(sandbox: &Sandbox, file: &str, reason: &str) {
    let mount = sandbox.mount(file, "");
    assert!(sandbox.tree("mnt") == sandbox.tree("src"), "{file} shows other files");
    assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS, "{file}");
    let log = mount.unmount();
    assert!(log.contains(reason), "{file}: {log}");
}

/// Checks that `file` keeps a new file and all that it had, and can be edited again after that.
#[track_caller]
fn assert_writable(sandbox: &Sandbox, file: &str) {
    let before = sandbox.mounted_tree(file, "");
    sandbox.edit(file, "", "echo added > mnt/new");
    sandbox.edit(file, "", "grep -x added mnt/new; rm mnt/new");
    assert!(sandbox.mounted_tree(file, "") == before, "{file} has changed");
}
