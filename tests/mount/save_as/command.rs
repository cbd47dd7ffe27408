//! The command: its options, how its file appears, its volumes, and what may happen while it runs.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Mount, PACKFS, Sandbox, exit, noise, skip, text, wait_for};

/// Makes the folders `src` and `out`, and `a.zip` of the first.
fn small_zip() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/text", text(1, 20_000));
    sandbox.write("src/d/noise", noise(2, 50_000));
    sandbox.sh("mkdir out; cd src; zip -qrX ../a.zip .");
    sandbox
}

/// Like [`small_zip`], with a file of `len` bytes that PPMd takes long over.
fn slow_zip(len: usize) -> Sandbox {
    let sandbox = small_zip();
    sandbox.write("src/slow", noise(3, len));
    sandbox.sh("cd src; zip -q0X ../a.zip slow");
    sandbox
}

/// The names in a folder, hidden ones too.
fn names(sandbox: &Sandbox, folder: &str) -> String {
    sandbox.sh(&format!("ls -A '{folder}' | xargs")).trim().into()
}

/// A `--save --to` that runs in the background.
struct RunningExport(Child);

impl RunningExport {
    /// Starts one with PPMd, and waits until the daemon is at work on it.
    fn start(sandbox: &Sandbox, mount: &Mount<'_>, file: &str) -> Self {
        let mut command = Command::new("env");
        command.args(["--default-signal=HUP,INT", PACKFS, "--save", "mnt", "--to", file, "-o", "m0=PPMd"]);
        let mut export = Self(sandbox.prepare(&mut command).stderr(Stdio::piped()).spawn().unwrap());
        wait_for("the export to begin", || {
            assert!(export.0.try_wait().unwrap().is_none(), "it has ended: {:?}", export.wait());
            let status = mount.status();
            status["saving_as"] == sandbox.path(file).to_str().unwrap() && !status["saving"].is_null()
        });
        export
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    /// Its exit code, or the negated signal that ended it, and what it said.
    fn wait(&mut self) -> (i32, String) {
        wait_for("the export to end", || self.0.try_wait().unwrap().is_some());
        let status = self.0.wait().unwrap();
        let said = std::io::read_to_string(self.0.stderr.as_mut().unwrap()).unwrap();
        (status.code().unwrap_or_else(|| -status.signal().unwrap()), said)
    }
}

impl Drop for RunningExport {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn wrong_options_are_refused_with_a_suggestion_before_any_work() {
    let sandbox = small_zip();
    sandbox.write("pw", "secret\n");
    // Nothing is mounted, so each of these is found without a daemon.
    for (file, options, saying) in [
        ("b.7z", "skip_damage", "did you mean skip_damaged?"),
        ("b.7z", "zzzzzzzz", "--to takes the m... options, format"),
        ("b.7z", "cache=1g", "give it when mounting"),
        ("b.7z", "memlimit=1g", "give it when mounting"),
        ("b.7z", "recompress=yes", "takes no value"),
        ("b.7z", "volume", "as in volume=SIZE"),
        ("b.7z", "volume=0", "a size above 0"),
        ("b.7z", "volume=big", "a size above 0"),
        ("b.tar.xz", "volume=1m", "only 7z and zip"),
        ("b.7z", "mx=77", "mx"),
        ("b.7z", "format=docx7", "7z, zip"),
        ("b.unknown", "recompress", "add format="),
        ("b.cpio", "recompress", "does not write it"),
        ("b.7z/", "recompress", "names a folder"),
        ("b.7z", "charset=cp866", "takes no charset="),
        ("b.7z", "encrypt,noencrypt", "contradict"),
        ("b.7z", "noencrypt,passfile=pw", "contradict"),
        ("b.7z", "noencrypt,mhe=on", "contradict"),
        ("b.zip", "noencrypt,mem=AES256", "contradict"),
        ("b.7z", "passfile=pw,askpass=true", "contradict"),
        ("b.tar", "encrypt", "has no encryption"),
        ("b.7z", "password=hunter2", "would be public"),
    ] {
        let ran = sandbox.packfs(&["--save", "a.zip", "--to", &format!("out/{file}"), "-o", options]);
        let said = ran.fails(exit::USAGE, saying).stderr;
        assert!(said.lines().count() == 1 && !said.contains("hunter2"), "{said}");
    }
    sandbox.packfs(&["--save", "a.zip", "--to", "out/b.7z"]).fails(exit::USAGE, "not mounted");
    assert_eq!(names(&sandbox, "out"), "");
}

#[test]
fn a_read_only_mount_is_saved_by_its_archives_path_with_the_callers_umask() {
    let sandbox = small_zip();
    let mount = sandbox.mount("a.zip", "ro");
    assert_eq!(sandbox.sh("cd out; umask 027; packfs --save ../a.zip --to b -o format=7z,m0=PPMd 2>&1"), "");
    assert_eq!(sandbox.sh("cd out; stat -c '%n %a %h' $(ls -A)"), "b 640 1\n");
    assert_eq!(sandbox.extracted_by_7zz("out/b", "-t7z"), sandbox.tree("src"));
    assert!(sandbox.listed("out/b", "", "Method").iter().all(|method| method.starts_with("PPMD")));
    mount.unmount();
}

#[test]
fn nothing_is_replaced_not_even_what_appears_meanwhile() {
    let sandbox = slow_zip(400_000);
    let mount = sandbox.mount("a.zip", "");
    sandbox.sh("cd out; echo mine > file.7z; ln -s nowhere link.7z; mkdir folder.7z");
    for file in ["out/file.7z", "out/link.7z", "out/folder.7z", "a.zip"] {
        sandbox.packfs(&["--save", "mnt", "--to", file]).fails(exit::USAGE, "exists already");
    }
    sandbox.packfs(&["--save", "mnt", "--to", "missing/b.7z"]).fails(exit::UNSAVED, "No such file");

    // The second folder has no nameless files.
    let other = Mount::start(&sandbox, "other.zip", "other", "create");
    for file in ["out/late.7z", "other/late.7z"] {
        let mut export = RunningExport::start(&sandbox, &mount, file);
        export.signal(Signal::SIGSTOP);
        sandbox.sh(&format!("set -C; echo mine > {file}"));
        export.signal(Signal::SIGCONT);
        let (code, said) = export.wait();
        assert!(code == exit::USAGE && said.contains("exists already"), "{code} {said}");
    }
    assert_eq!(names(&sandbox, "out"), "file.7z folder.7z late.7z link.7z");
    assert_eq!(names(&sandbox, "other"), "late.7z");
    assert_eq!(sandbox.sh("cat out/{file,late}.7z other/late.7z"), "mine\nmine\nmine\n");
    other.unmount();
    mount.unmount();
}

#[test]
fn the_file_may_lie_in_another_mount_but_not_in_the_same() {
    let sandbox = small_zip();
    let mount = sandbox.mount("a.zip", "");
    sandbox.sh("ln -s mnt/d link");
    for file in ["mnt/b.7z", "link/b.7z"] {
        sandbox.packfs(&["--save", "mnt", "--to", file]).fails(exit::USAGE, "choose a place outside it");
    }
    assert_eq!(mount.status()["unsaved_changes"], 0);

    let other = Mount::start(&sandbox, "other.zip", "other", "create");
    sandbox.sh("packfs --save mnt --to other/b.7z; packfs --save mnt --to other/c.zip -o volume=40k");
    other.unmount();
    mount.unmount();
    sandbox.sh("unzip -qd out other.zip");
    assert_eq!(names(&sandbox, "out"), "b.7z c.zip.001 c.zip.002");
    assert_eq!(sandbox.extracted_by_7zz("out/b.7z", ""), sandbox.tree("src"));
    assert_eq!(sandbox.extracted_by_7zz("out/c.zip.001", ""), sandbox.tree("src"));
}

#[test]
fn a_new_password_comes_from_the_client_and_reaches_no_log() {
    let sandbox = small_zip();
    let mount = sandbox.mount("a.zip", "");
    sandbox.sh(r#"echo from-file > pw; printf '#!/bin/sh\necho from-program\n' > ask; chmod +x ask
        echo from-input | packfs --save mnt --to input.7z -o encrypt
        packfs --save mnt --to file.7z -o passfile=pw
        packfs --save mnt --to program.zip -o mem=AES256,askpass=./ask"#);
    sandbox
        .packfs(&["--save", "mnt", "--to", "out/b.7z", "-o", "encrypt"])
        .fails(exit::PASSWORD, "is needed");
    assert_eq!(names(&sandbox, "out"), "");
    assert!(!mount.unmount().contains("from-"));

    // An encrypted source asks for nothing.
    let mount = sandbox.mount("file.7z", "passfile=pw");
    sandbox.sh("packfs --save mnt --to same.7z -o encrypt,mhe=on");
    mount.unmount();
    for (archive, password) in
        [("input.7z", "input"), ("file.7z", "file"), ("program.zip", "program"), ("same.7z", "file")]
    {
        assert_eq!(sandbox.extracted_by_7zz(archive, &format!("-pfrom-{password}")), sandbox.tree("src"));
        assert_ne!(sandbox.try_sh(&format!("7zz t -pwrong {archive}")).code, 0, "{archive}");
    }
}

#[test]
fn an_interrupted_client_leaves_nothing_and_the_mount_goes_on() {
    let sandbox = slow_zip(2 << 20);
    let mount = sandbox.mount("a.zip", "");
    let other = Mount::start(&sandbox, "other.zip", "other", "create");
    sandbox.sh("echo edit | tee src/new > mnt/new");
    let signals = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGKILL];
    let cases = signals.map(|signal| ("other", signal)).into_iter().chain([("out", Signal::SIGINT)]);
    for (count, (folder, signal)) in cases.enumerate() {
        let mut export = RunningExport::start(&sandbox, &mount, &format!("{folder}/b.7z"));
        export.signal(signal);
        assert_eq!(export.wait().0, -(signal as i32));
        if signal != Signal::SIGKILL {
            assert_eq!(names(&sandbox, folder), "", "{signal}");
        }
        wait_for("the daemon to stop", || mount.log().matches("it was interrupted").count() > count);
        wait_for("the draft to go", || names(&sandbox, folder).is_empty());
    }
    other.unmount();
    sandbox.sh("packfs --save mnt --to out/b.7z -o mx=0");
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("out/b.7z", ""), sandbox.tree("src"));
    assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), sandbox.tree("src"));
}

#[test]
fn an_unmount_waits_for_the_export() {
    let sandbox = slow_zip(400_000);
    for (options, unmount) in [("rw", "packfs -u mnt"), ("ro", "packfs -u mnt"), ("ro", "fusermount3 -u mnt")]
    {
        let mut mount = sandbox.mount("a.zip", options);
        let mut export = RunningExport::start(&sandbox, &mount, "b.7z");
        sandbox.sh(unmount);
        assert_eq!(export.wait(), (0, String::new()));
        assert_eq!(mount.wait(), Some(0));
        assert_eq!(sandbox.extracted_by_7zz("b.7z", ""), sandbox.tree("src"));
        sandbox.sh("rm b.7z");
    }
}

#[test]
fn edits_during_an_export_are_autosaved_after_it() {
    let sandbox = slow_zip(400_000);
    let mount = sandbox.mount("a.zip", "autosave=1");
    let mut export = RunningExport::start(&sandbox, &mount, "b.7z");
    sandbox.sh("echo later > mnt/text; rm mnt/d/noise");
    assert_eq!(export.wait(), (0, String::new()));
    mount.wait_for_autosave();
    assert_eq!(sandbox.extracted_by_7zz("b.7z", ""), sandbox.tree("src"));
    assert_eq!(sandbox.sh("unzip -p a.zip text"), "later\n");
    mount.unmount();
}

#[test]
fn an_export_refuses_a_discard_and_gives_way_to_a_signal() {
    let sandbox = slow_zip(2 << 20);
    let mut mount = sandbox.mount("a.zip", "");
    sandbox.sh("echo edit | tee src/new > mnt/new");
    let mut export = RunningExport::start(&sandbox, &mount, "out/b.7z");
    let status = sandbox.sh("packfs --status -v mnt");
    assert!(status.contains("out/b.7z") && status.contains("added      new"), "{status}");
    sandbox.packfs(&["-u", "--discard", "mnt"]).fails(exit::BUSY, "is being saved as");
    mount.signal(Signal::SIGTERM);
    let (code, said) = export.wait();
    assert!(code == exit::UNSAVED && said.contains("ended by a signal"), "{code} {said}");
    assert_eq!(mount.wait(), Some(0));
    assert_eq!(names(&sandbox, "out"), "");
    assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), sandbox.tree("src"));
}

#[test]
fn volumes_are_cut_as_7zz_cuts_them_whatever_the_open_file_limit() {
    let sandbox = small_zip();
    let mount = sandbox.mount("a.zip", "ro");
    for format in ["7z", "zip"] {
        sandbox.sh(&format!(
            "rm -rf out cut; mkdir out cut; packfs --save mnt --to whole.{format}
            (ulimit -n 24; umask 077; packfs --save mnt --to out/b.{format} -o volume=1k)
            split -b 1k -a 3 --numeric-suffixes=1 whole.{format} cut/b.{format}.; diff -r cut out
            test $(ls out | wc -l) -gt 48; test $(stat -c %a out/* | sort -u) = 600"
        ));
        assert_eq!(sandbox.extracted_by_7zz(&format!("out/b.{format}.001"), ""), sandbox.tree("src"));
    }
    // No empty volume follows a full one.
    sandbox.sh("rm out/*; packfs --save mnt --to out/b.7z -o volume=$(stat -c %s whole.7z)
        packfs --save mnt --to out/c.7z -o volume=1.5GiB; cmp out/b.7z.001 whole.7z");
    assert_eq!(names(&sandbox, "out"), "b.7z.001 c.7z.001");
    mount.unmount();
}

#[test]
fn no_volume_appears_if_any_name_is_taken_or_a_stale_one_would_follow() {
    let sandbox = small_zip();
    let mount = sandbox.mount("a.zip", "ro");
    let len: u64 = sandbox.sh("packfs --save mnt --to b.7z; stat -c %s b.7z").trim().parse().unwrap();
    // Numbers past 999 are looked at only once the number of volumes is known.
    for (size, number) in
        [(30_000, 1), (30_000, 2), (30_000, len.div_ceil(30_000) + 1), (40, len.div_ceil(40) + 1)]
    {
        let stale = format!("b.7z.{number:03}");
        sandbox.sh(&format!("rm -f out/*; ln -s nowhere out/{stale}"));
        let ran = sandbox.packfs(&["--save", "mnt", "--to", "out/b.7z", "-o", &format!("volume={size}")]);
        ran.fails(exit::USAGE, &format!("{stale} exists already"));
        assert_eq!(names(&sandbox, "out"), stale);
    }
    mount.unmount();
}

#[test]
fn a_full_disk_at_any_step_leaves_no_file() {
    let sandbox = small_zip();
    let Some(()) = sandbox.small_disk("small", "4k") else { return };
    let mount = sandbox.mount("a.zip", "");
    sandbox.sh("echo edit | tee src/new > mnt/new");
    // Each grows until it is enough: the blocks run out in the data, the header or a volume, and the
    // inodes at the draft, a volume or the last link.
    for (file, options) in
        [("b.7z", "mx=1"), ("b.zip", "mx=1"), ("b.tar.xz", "mx=1"), ("b.7z", "mx=1,volume=17k")]
    {
        let sizes = (1..60).map(|pages| format!("size={}k,nr_inodes=99", 4 * pages)).collect::<Vec<_>>();
        let inodes = (1..20).map(|count| format!("size=1m,nr_inodes={count}")).collect();
        for limits in [sizes, inodes] {
            let failures = limits.iter().position(|limit| {
                sandbox.sh(&format!("mount -o remount,{limit} small"));
                let ran = sandbox.packfs(&["--save", "mnt", "--to", &format!("small/{file}"), "-o", options]);
                if ran.code == 0 {
                    return true;
                }
                ran.fails(exit::UNSAVED, "No space left");
                assert_eq!(
                    sandbox.sh("ls -A small; du -s small; df --output=used small | tail -1 | xargs"),
                    "0\tsmall\n0\n"
                );
                false
            });
            assert!(failures.is_some_and(|count| count > 0), "{file} {options}: {failures:?}");
            sandbox.sh(&format!(
                "7zz t small/{file}{}; rm small/*",
                if options.contains("volume") { ".001" } else { "" }
            ));
        }
    }
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), sandbox.tree("src"));
    sandbox.sh("umount small");
}

#[test]
fn volumes_need_little_more_disk_than_they_fill() {
    let sandbox = slow_zip(6 << 20);
    let Some(()) = sandbox.small_disk("small", "6400k") else { return };
    let mount = sandbox.mount("a.zip", "ro");
    sandbox.sh("packfs --save mnt --to small/b.zip -o volume=2.5m");
    assert_eq!(names(&sandbox, "small"), "b.zip.001 b.zip.002 b.zip.003");
    assert_eq!(sandbox.extracted_by_7zz("small/b.zip.001", ""), sandbox.tree("src"));
    mount.unmount();
    sandbox.sh("umount small");
}

#[test]
fn the_file_is_made_with_the_callers_rights_and_not_the_daemons() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can be two users");
    }
    let sandbox = small_zip();
    let script = r#"
        findmnt -rno TARGET -t fuse.packfs | while read -r point; do umount -ilc "$(printf %b "$point")" || true; done || true
        trap 'umount -ilc "$PWD"/home/mnt 2> /dev/null || true' EXIT
        chmod 755 .; mkdir dev bin; mkdir -m 700 private; install -d -o 65534 home home/mnt; install -d -o 65534 -m 300 dropbox
        mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        touch bin/packfs; mount --bind "$BINARY" bin/packfs; PATH=$PWD/bin:$PATH
        nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
        set -x
        nobody packfs a.zip home/mnt -o ro,state=home/state
        if nobody packfs --save home/mnt --to out/b.7z 2> said; then exit 1; fi; grep 'Permission denied' said
        nobody packfs --save home/mnt --to dropbox/b.7z
        (umask 077; packfs --save home/mnt --to private/b.7z -o mf=BCJ2)
        test "$(stat -c %u dropbox/b.7z; stat -c '%u %a' private/b.7z)" = $'65534\n0 600'
        nobody packfs -u home/mnt"#;
    sandbox.write("script", format!("BINARY='{PACKFS}'{script}"));
    sandbox.sh("unshare --mount --propagation private bash -euo pipefail script");
    assert_eq!(names(&sandbox, "out"), "");
    for archive in ["dropbox/b.7z", "private/b.7z"] {
        assert_eq!(sandbox.extracted_by_7zz(archive, ""), sandbox.tree("src"));
    }
}

#[test]
fn a_terminal_sees_an_exports_progress() {
    let sandbox = slow_zip(2 << 20);
    let mount = sandbox.mount("a.zip", "ro");
    let screen = sandbox
        .sh("TERM=xterm script -qec 'stty cols 100; packfs --save mnt --to b.7z -o m0=PPMd' /dev/null");
    assert!(screen.contains("/s") && screen.contains("left"), "{screen:?}");
    mount.unmount();
}
