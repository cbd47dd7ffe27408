//! A daemon in the foreground, owned by the test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::threads::{Thread, threads_of};
use super::{PACKFS, Sandbox, wait_for};

pub struct Mount<'a> {
    sandbox: &'a Sandbox,
    point: String,
    log: PathBuf,
    daemon: Child,
    /// Dropping it calls off the thread that kills a hung daemon, which frees every blocked call.
    _watchdog: Sender<()>,
}

impl<'a> Mount<'a> {
    #[track_caller]
    pub fn start(sandbox: &'a Sandbox, archive: &str, point: &str, options: &str) -> Self {
        fs::create_dir_all(sandbox.path(point)).unwrap();
        let log = sandbox.path(format!(".{}.log", point.replace('/', "-")));
        // The daemon leaves an ignored signal ignored, and the tests may be run in the background or under `nohup`.
        let mut command = Command::new("env");
        command.args(["--default-signal=HUP,INT", PACKFS]);
        sandbox.prepare(&mut command).args(["-f", "-v", archive, point]).stderr(File::create(&log).unwrap());
        if !options.is_empty() {
            command.args(["-o", options]);
        }
        let daemon = command.spawn().unwrap();
        let (watchdog, ended) = mpsc::channel();
        let pid = Pid::from_raw(daemon.id() as i32);
        std::thread::spawn(move || {
            if ended.recv_timeout(Duration::from_secs(240 + super::setting("PACKFS_SECONDS")))
                == Err(RecvTimeoutError::Timeout)
            {
                let _ = kill(pid, Signal::SIGKILL);
            }
        });
        let mut mount = Self { sandbox, point: point.into(), log, daemon, _watchdog: watchdog };
        wait_for("the mount", || {
            assert!(mount.daemon.try_wait().unwrap().is_none(), "{archive} did not mount: {}", mount.log());
            // The mount answers earlier than this, while the daemon is still starting threads and closing files.
            mount.log().lines().any(|line| line.starts_with("packfs: mounted "))
        });
        mount
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.sandbox.path(&self.point).join(name)
    }

    /// What the daemon has logged, with `-v`.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.id()
    }

    pub fn threads(&self) -> Vec<Thread> {
        threads_of(self.pid())
    }

    /// Waits until the daemon has nothing to do. It has then handled the requests that programs do not wait
    /// for, such as `RELEASE` and `FORGET`, and has finished reading ahead.
    #[track_caller]
    pub fn settle(&self) {
        wait_for("the daemon to be idle", || {
            // Threads are read one by one, so only a second look shows that all were asleep at once.
            let threads = self.threads();
            threads.iter().all(|thread| matches!(thread.state, 'S' | 't')) && threads == self.threads()
        });
    }

    /// The daemon's descriptors with what they lead to.
    pub fn descriptors(&self) -> Vec<(i32, PathBuf)> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().flatten();
        let read = |entry: fs::DirEntry| {
            Some((entry.file_name().to_str()?.parse().ok()?, fs::read_link(entry.path()).ok()?))
        };
        entries.filter_map(read).collect()
    }

    /// How many files the daemon has open once it is idle. Sockets do not count, as any client may bring one.
    pub fn open_files(&self) -> usize {
        self.settle();
        self.descriptors()
            .iter()
            .filter(|(_, target)| !target.to_string_lossy().starts_with("socket:"))
            .count()
    }

    /// The cache's figures, with all that the reads so far have had decoded ahead.
    pub fn cache(&self) -> serde_json::Value {
        self.settle();
        self.status()["cache"].take()
    }

    /// Waits until autosave has saved every edit. It may have saved in the middle of them too.
    #[track_caller]
    pub fn wait_for_autosave(&self) {
        wait_for("the autosave", || {
            let status = self.status();
            status["last_save"]["ok"] == true && status["unsaved_changes"] == 0
        });
    }

    pub fn status(&self) -> serde_json::Value {
        let ran = self.sandbox.packfs(&["--status", "--json", &self.point]).succeeds();
        serde_json::from_str::<serde_json::Value>(&ran.stdout).unwrap()["mounts"][0].take()
    }

    #[track_caller]
    pub fn save(&self) {
        self.sandbox.packfs(&["--save", &self.point]).succeeds();
    }

    /// `packfs -u`, which must succeed. Returns the log.
    #[track_caller]
    pub fn unmount(mut self) -> String {
        self.sandbox.packfs(&["-u", &self.point]).succeeds();
        assert_eq!(self.wait(), Some(0), "{}", self.log());
        self.log()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until the last thread has stopped.
    #[track_caller]
    pub fn stop(&self) {
        self.signal(Signal::SIGSTOP);
        wait_for("every thread to stop", || self.threads().iter().all(|thread| thread.state == 'T'));
    }

    /// Waits for the daemon to end, and returns its exit code.
    pub fn wait(&mut self) -> Option<i32> {
        self.daemon.wait().unwrap().code()
    }

    /// SIGKILL, and then clears the dead mount.
    pub fn kill(self) {}
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        let _ = self.daemon.kill();
        if std::thread::panicking() {
            // A daemon that outlives SIGKILL must fail its test, and not hang it.
            let _ = self.sandbox.command("umount").arg("-icf").arg(self.sandbox.path(&self.point)).output();
        }
        if self.daemon.wait().is_ok_and(|status| status.code().is_none()) {
            let _ = self.sandbox.command("fusermount3").args(["-uz", &self.point]).output();
        }
    }
}
