//! A folder of the test's own, in which every command runs with a timeout.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use super::isolation::{isolate_thread, mounts};
use super::{Mount, PACKFS, Tree, noise, text, tree};

pub struct Sandbox {
    root: PathBuf,
    _temp: tempfile::TempDir,
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        Self::from(command.output().unwrap())
    }

    /// Waits for a child whose output is piped.
    pub fn at_exit_of(child: Child) -> Self {
        Self::from(child.wait_with_output().unwrap())
    }

    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert_eq!(self.code, 0, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn fails(self, code: i32, saying: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(saying),
            "expected {code} and '{saying}': {self:?}"
        );
        self
    }
}

impl Sandbox {
    pub fn new() -> Self {
        isolate_thread();
        let temp = tempfile::Builder::new().prefix("packfs-test-").tempdir().unwrap();
        Self { root: temp.path().canonicalize().unwrap(), _temp: temp }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// Makes the folders above it too.
    pub fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn tree(&self, name: &str) -> Tree {
        tree(&self.path(name))
    }

    /// Files of several sizes and modes, empty ones, folders and links.
    pub fn sample_tree(&self, name: &str) {
        let root = self.path(name);
        for (seed, (path, len)) in [
            ("a.c", 9000),
            ("x/b.c", 70_000),
            ("x/deep/\u{fc}ber \u{65e5}.txt", 300),
            ("big.txt", 700_000),
            ("empty", 0),
        ]
        .iter()
        .enumerate()
        {
            self.write(root.join(path), text(seed as u64, *len));
        }
        self.write(root.join("x/noise.bin"), noise(9, 40_000));
        self.sh(&format!(
            "cd '{name}'; mkdir hollow; ln -s x/b.c link; cp /bin/true tool; chmod 600 a.c; chmod 750 x/deep
            find . -exec touch -h -d '2020-02-02 02:02:02' {{}} +"
        ));
    }

    /// Type, mode and time of everything below a folder, links aside.
    pub fn attributes(&self, name: &str) -> String {
        self.sh(&format!("cd '{name}'; find . -mindepth 1 ! -type l -printf '%P %y %m %Ts\\n' | sort"))
    }

    /// Mounts a filesystem of `size` at `name`, if this is root.
    pub fn small_disk(&self, name: &str, size: &str) -> Option<()> {
        if !nix::unistd::geteuid().is_root() {
            crate::support::skip("only root can mount a small disk");
            return None;
        }
        self.sh(&format!("mkdir '{name}'; mount -t tmpfs -o size={size} tmpfs '{name}'"));
        Some(())
    }

    /// The value of `field` for each entry that has one, as `7zz l -slt` shows it.
    pub fn listed(&self, archive: &str, switches: &str, field: &str) -> Vec<String> {
        let listing = self.sh(&format!("7zz l -slt -ba {switches} '{archive}'"));
        let values = listing.lines().filter_map(|line| line.strip_prefix(field)?.strip_prefix(" = "));
        values.filter(|value| !value.is_empty()).map(String::from).collect()
    }

    /// Sets the folder and the environment, in which `packfs` is the binary under test.
    pub fn prepare<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let path = format!(
            "{}:{}:/usr/sbin:/sbin",
            Path::new(PACKFS).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        command.current_dir(&self.root).stdin(Stdio::null()).env_remove("RUST_LOG").env("PATH", path);
        command.env("XDG_STATE_HOME", self.path(".state")).env("XDG_CACHE_HOME", self.path(".cache"));
        command.env_remove("RUST_BACKTRACE").env("LC_ALL", "C.UTF-8").env("TZ", "UTC")
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("timeout");
        self.prepare(&mut command).args(["--kill-after=5", "180"]).arg(program);
        command
    }

    pub fn try_sh(&self, script: &str) -> Ran {
        Ran::of(self.command("bash").args(["-euo", "pipefail", "-c", script]))
    }

    /// Runs a bash script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).succeeds().stdout
    }

    pub fn packfs(&self, arguments: &[&str]) -> Ran {
        Ran::of(self.command(PACKFS).args(arguments))
    }

    /// Mounts `archive` at `mnt`. `options` may be empty.
    #[track_caller]
    pub fn mount(&self, archive: &str, options: &str) -> Mount<'_> {
        Mount::start(self, archive, "mnt", options)
    }

    /// Mounts, runs a script, and unmounts with a save. Returns the daemon's log.
    #[track_caller]
    pub fn edit(&self, archive: &str, options: &str, script: &str) -> String {
        let mount = self.mount(archive, options);
        self.sh(script);
        mount.unmount()
    }

    /// What a fresh mount shows.
    #[track_caller]
    pub fn mounted_tree(&self, archive: &str, options: &str) -> Tree {
        let mount = self.mount(archive, format!("ro,{options}").trim_end_matches(','));
        let tree = self.tree("mnt");
        mount.unmount();
        tree
    }

    /// What `7zz x` makes of the archive, which it must accept without a warning.
    #[track_caller]
    pub fn extracted_by_7zz(&self, archive: &str, switches: &str) -> Tree {
        let report = self.sh(&format!(
            "rm -rf .out; mkdir .out; umask 0; 7zz x -snl -snld20 -o.out {switches} '{archive}'"
        ));
        assert!(!report.to_lowercase().contains("warning"), "{report}");
        self.tree(".out")
    }
}

impl Drop for Sandbox {
    /// Unmounts what a failing test left, before the folder is removed.
    fn drop(&mut self) {
        for (point, _) in mounts().into_iter().filter(|(point, _)| point.starts_with(&self.root)) {
            let point = point.to_string_lossy();
            if self.packfs(&["-u", "--discard", &point]).code != 0 {
                let _ = self.command("fusermount3").args(["-uz", &point]).output();
            }
        }
    }
}
