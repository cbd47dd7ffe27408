//! `-u` and `--status` end with a message on a daemon that is half dead, and wait for one that is only slow.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::process::{Child, Stdio};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;

use crate::support::{Mount, Ran, Sandbox, exit, noise, wait_for};

/// What the links in `/proc/PID/fd` begin with.
const CONNECTION: &str = "/dev/fuse";
const SOCKETS: &str = "socket:";

/// Mounts `a.zip`, and changes its file `f` from `old` to `new`.
fn edited<'a>(sandbox: &'a Sandbox, options: &str) -> Mount<'a> {
    sandbox.sh("echo old > f; zip -q a.zip f");
    let mount = sandbox.mount("a.zip", options);
    sandbox.write("mnt/f", "new\n");
    mount
}

fn is_mounted(sandbox: &Sandbox) -> bool {
    sandbox.sh("cat /proc/mounts").contains(&format!(" {} ", sandbox.path("mnt").display()))
}

/// What `f` holds once another mount has saved whatever the journal has.
fn recovered(sandbox: &Sandbox) -> String {
    sandbox.edit("a.zip", "mm=Copy", "true");
    sandbox.sh("unzip -p a.zip f")
}

fn start(sandbox: &Sandbox, program: &str, arguments: &[&str]) -> Child {
    sandbox.command(program).args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// Checks that `--status` reports `problem` for the mount, however it is asked.
#[track_caller]
fn assert_status_says(sandbox: &Sandbox, problem: &str) {
    let forms: [&[&str]; 3] = [&["--status"], &["--status", "mnt"], &["--status", "--json", "a.zip"]];
    for client in forms.map(|arguments| start(sandbox, "packfs", arguments)) {
        let report = Ran::at_exit_of(client).succeeds().stdout;
        let mut lines = report.lines().filter(|line| line.contains(sandbox.path("mnt").to_str().unwrap()));
        assert!(lines.any(|line| line.contains(problem)), "{report}");
    }
}

/// Kills the daemon, and keeps open those of its descriptors that are of these `kinds`, as a thread would
/// that is stuck in the kernel. Its process stays a zombie.
fn kill_keeping(mount: &Mount<'_>, kinds: &[&str]) -> Vec<OwnedFd> {
    let own = |result: libc::c_long| {
        // SAFETY: the descriptor has just been opened, and nothing else knows of it.
        Errno::result(result).map(|number| unsafe { OwnedFd::from_raw_fd(number as RawFd) })
    };
    // SAFETY: the call takes no pointer.
    let daemon = own(unsafe { libc::syscall(libc::SYS_pidfd_open, mount.pid(), 0) }).unwrap();
    let mut kept = Vec::new();
    for (number, target) in mount.descriptors() {
        if kinds.iter().any(|kind| target.to_string_lossy().starts_with(kind)) {
            // SAFETY: the call takes no pointer.
            match own(unsafe { libc::syscall(libc::SYS_pidfd_getfd, daemon.as_raw_fd(), number, 0) }) {
                // It was the socket of a client that has just left.
                Err(Errno::EBADF) => {}
                copy => kept.push(copy.unwrap()),
            }
        }
    }
    mount.signal(Signal::SIGKILL);
    wait_for("the daemon to die", || mount.threads().iter().all(|thread| thread.state == 'Z'));
    kept
}

/// One thread of a daemon, held as by a debugger until this is dropped.
struct Frozen(i32);

impl Frozen {
    fn thread(mount: &Mount<'_>, name: &str) -> Self {
        // A thread that is caught at work might hold a lock that the others need.
        mount.settle();
        let id = mount.threads().iter().find(|thread| thread.name == name).unwrap().id;
        // SAFETY: these requests take no pointer, and `waitpid` accepts none for the status.
        unsafe {
            Errno::result(libc::ptrace(libc::PTRACE_SEIZE, id, 0_usize, 0_usize)).unwrap();
            Errno::result(libc::ptrace(libc::PTRACE_INTERRUPT, id, 0_usize, 0_usize)).unwrap();
            Errno::result(libc::waitpid(id, std::ptr::null_mut(), libc::__WALL)).unwrap();
        }
        Self(id)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        // SAFETY: the request takes no pointer.
        unsafe { libc::ptrace(libc::PTRACE_DETACH, self.0, 0_usize, 0_usize) };
    }
}

#[test]
fn a_dead_daemon_whose_socket_and_connection_stay_open_is_cleared() {
    let sandbox = Sandbox::new();
    let mount = edited(&sandbox, "");
    let _kept = kill_keeping(&mount, &[CONNECTION, SOCKETS]);
    let mut blocked = start(&sandbox, "stat", &["-f", "mnt"]);
    assert_status_says(&sandbox, "its daemon has died");
    sandbox.packfs(&["--status", "mnt/f"]).fails(exit::BUSY, "cannot reach mnt/f");
    assert!(blocked.try_wait().unwrap().is_none());

    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "unmounted, but not saved");
    assert!(!is_mounted(&sandbox));
    if super::is_root() {
        Ran::at_exit_of(blocked).fails(1, "connection abort");
    }
    assert_eq!(recovered(&sandbox), "new\n");
}

#[test]
fn the_edits_of_such_a_daemon_can_be_discarded() {
    let sandbox = Sandbox::new();
    let mount = edited(&sandbox, "");
    let _kept = kill_keeping(&mount, &[CONNECTION, SOCKETS]);
    sandbox.packfs(&["-u", "--discard", "mnt"]).succeeds();
    assert!(!is_mounted(&sandbox));
    assert_eq!(recovered(&sandbox), "old\n");
}

#[test]
fn a_connection_that_nobody_serves_is_unmounted_and_its_journal_kept() {
    for arguments in [&["-u", "mnt"][..], &["-u", "--discard", "mnt"]] {
        let sandbox = Sandbox::new();
        let mount = edited(&sandbox, "");
        let _kept = kill_keeping(&mount, &[CONNECTION]);
        assert_status_says(&sandbox, "its daemon does not answer");
        sandbox.packfs(arguments).fails(exit::BUSY, "its daemon does not answer; unmounted");
        assert!(!is_mounted(&sandbox));
        assert_eq!(recovered(&sandbox), "new\n");
    }
}

#[test]
fn a_living_daemon_whose_socket_is_mute_keeps_its_mount_and_its_edits() {
    let sandbox = Sandbox::new();
    let mount = edited(&sandbox, "");
    let frozen = Frozen::thread(&mount, "control");
    let problem = format!("its daemon (pid {}) does not answer", mount.pid());
    let forms: [&[&str]; 3] = [&["-u", "mnt"], &["-u", "--discard", "mnt"], &["-u", "a.zip"]];
    let clients = forms.map(|arguments| start(&sandbox, "packfs", arguments));
    assert_status_says(&sandbox, &problem);
    for client in clients {
        Ran::at_exit_of(client).fails(exit::BUSY, &problem);
    }
    drop(frozen);
    mount.unmount();
    assert_eq!(sandbox.sh("unzip -p a.zip f"), "new\n");
}

#[test]
fn an_unmount_whose_daemon_dies_in_the_save_clears_the_mount() {
    for kinds in [&[][..], &[CONNECTION, SOCKETS]] {
        let sandbox = Sandbox::new();
        let mount = edited(&sandbox, "mm=PPMd,mmt=off");
        sandbox.write("mnt/slow", noise(1, 16 << 20));
        let client = start(&sandbox, "packfs", &["-u", "mnt"]);
        wait_for("the save to begin", || !mount.status()["saving"].is_null());
        let _kept = kill_keeping(&mount, kinds);
        Ran::at_exit_of(client).fails(exit::UNSAVED, "unmounted, but not saved");
        assert!(!is_mounted(&sandbox));
        assert_eq!(recovered(&sandbox), "new\n");
    }
}

#[test]
fn an_unmount_waits_for_a_silent_daemon_for_as_long_as_that_answers_greetings() {
    for falls_mute in [false, true] {
        let sandbox = Sandbox::new();
        let mut mount = edited(&sandbox, "");
        // The main thread makes the last save, which so lasts for as long as the test likes.
        let main = Frozen::thread(&mount, "packfs");
        let mut client = start(&sandbox, "packfs", &["-u", "mnt"]);
        wait_for("the unmount", || !is_mounted(&sandbox));
        if falls_mute {
            let _control = Frozen::thread(&mount, "control");
            Ran::at_exit_of(client).fails(exit::BUSY, "does not answer");
            drop(main);
        } else {
            // This is longer than the client's timeouts for a stall and for a greeting together.
            std::thread::sleep(Duration::from_secs(9));
            assert!(client.try_wait().unwrap().is_none());
            drop(main);
            Ran::at_exit_of(client).succeeds();
        }
        assert_eq!(mount.wait(), Some(0));
        assert_eq!(sandbox.sh("unzip -p a.zip f"), "new\n");
    }
}

#[test]
fn a_stopped_mount_that_holds_the_archive_or_the_journals_is_named() {
    let sandbox = Sandbox::new();
    let outer = Mount::start(&sandbox, "outer.tar", "outer", "create");
    let mount = sandbox.mount("outer/a.zip", "create");
    sandbox.write("mnt/f", "new\n");
    outer.stop();
    let problem = format!("{}: its daemon (pid {}) is stopped", sandbox.path("outer").display(), outer.pid());
    let forms: [&[&str]; 4] = [
        &["-u", "mnt"],
        &["-u", "--discard", "outer/other.zip"],
        &["--status", "outer/a.zip"],
        &["--status", "-o", "state=outer/state"],
    ];
    for client in forms.map(|arguments| start(&sandbox, "packfs", arguments)) {
        Ran::at_exit_of(client).fails(exit::BUSY, &problem);
    }
    outer.signal(Signal::SIGCONT);
    mount.unmount();
    assert_eq!(sandbox.sh("unzip -p outer/a.zip f"), "new\n");
    outer.unmount();
}
