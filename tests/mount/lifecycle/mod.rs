//! The life of a mount: unmounting, discarding, signals, conflicts, and mounts inside mounts.

mod conflicts;
mod half_dead;
mod killing;
mod model;
mod nested;
mod unmounting;

use std::process::Child;

use crate::support::{Sandbox, skip, wait_for};

/// Whether this is root. If not, says that the test is skipped.
fn is_root() -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        skip("only root can mount other filesystems and make namespaces");
    }
    is_root
}

/// A process in another mount namespace that has a copy of one mount, as a container would.
struct OtherNamespace(Child);

impl OtherNamespace {
    fn keeping(sandbox: &Sandbox, point: &str) -> Self {
        // Copies of other tests' mounts would keep their daemons alive.
        let script = r#"findmnt -rno TARGET -t fuse.packfs | while read -r point; do
                [ "$point" = "$0" ] || umount -ilc "$(printf %b "$point")" || true
            done; : > .unshared; read -r _"#;
        let _ = std::fs::remove_file(sandbox.path(".unshared"));
        let mut command = sandbox.command("unshare");
        command.args(["--mount", "--propagation", "private", "bash", "-c", script]).arg(sandbox.path(point));
        let child =
            command.stdin(std::process::Stdio::piped()).stderr(std::process::Stdio::null()).spawn().unwrap();
        wait_for("the namespace", || sandbox.path(".unshared").exists());
        Self(child)
    }
}

impl Drop for OtherNamespace {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}
