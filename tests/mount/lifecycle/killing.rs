//! SIGKILL ends the daemon at any moment, whatever programs are doing to its files.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Sandbox, wait_for};

/// Makes `mnt/new` through a descriptor that can only write. Then it has one process rewrite the file, and one
/// for each argument use its pages, until the daemon is gone. Each prints a line once it is at work.
const WORKERS: &str = r#"
import mmap, os, sys
SIZE = 256 << 10
writer = os.open('mnt/new', os.O_WRONLY | os.O_CREAT)
os.write(writer, b'x' * SIZE)
other, null = os.open('mnt/new', os.O_RDWR), os.open(os.devnull, os.O_WRONLY)

def write():
    os.pwrite(writer, b'x' * SIZE, 0)

def send():
    os.posix_fadvise(other, 0, 0, os.POSIX_FADV_DONTNEED)
    os.sendfile(null, other, 0, SIZE)

def store():
    os.posix_fadvise(other, 0, 0, os.POSIX_FADV_DONTNEED)
    with mmap.mmap(other, SIZE) as pages:
        pages[::4096] = b'x' * (SIZE // 4096)

for name in ['write'] + sys.argv[1:]:
    if os.fork() == 0:
        try:
            globals()[name]()
            os.write(1, b'at work\n')
            while True:
                globals()[name]()
                os.fstatvfs(writer)
        finally:
            os._exit(0)
for _ in sys.argv:
    os.wait()
"#;

#[test]
fn no_mix_of_write_mmap_and_sendfile_on_a_new_file_keeps_a_killed_daemon() {
    for others in [&["send", "send"][..], &["store"], &["send", "store"]] {
        let sandbox = Sandbox::new();
        let mut mount = sandbox.mount("a.tar", "create");
        let mut command = sandbox.command("python3");
        command.args(["-c", WORKERS]).args(others).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut workers = command.spawn().unwrap();
        let started = BufReader::new(workers.stdout.take().unwrap()).lines().take(1 + others.len());
        assert_eq!(started.count(), 1 + others.len());

        // A thread that waits for a page of its own mount cannot stop either. So each stop tries one moment.
        for _ in 0..250 {
            std::thread::sleep(Duration::from_millis(2));
            mount.stop();
            mount.signal(Signal::SIGCONT);
        }
        mount.signal(Signal::SIGKILL);
        wait_for("every thread to exit", || mount.threads().iter().all(|thread| thread.state == 'Z'));
        assert_eq!(mount.wait(), None);
        workers.wait().unwrap();
        drop(mount);

        sandbox.edit("a.tar", "", "true");
        assert!(sandbox.sh("tar -xOf a.tar new") == "x".repeat(256 << 10), "{others:?}");
    }
}
