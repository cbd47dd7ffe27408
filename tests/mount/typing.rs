//! Options and mount points as people type them.

use crate::support::{Sandbox, exit, wait_for};

#[test]
fn switches_are_taken_as_on_7_zips_command_line() {
    let sandbox = Sandbox::new();
    let save = |archive: &str, switches: &str| {
        sandbox.sh(&format!(
            "packfs {archive} mnt {switches} -o create; seq 999 | tee mnt/a > mnt/b; packfs -u mnt"
        ));
        (sandbox.listed(archive, "", "Method"), sandbox.listed(archive, "", "Block"))
    };
    let (methods, blocks) = save("a.7z", "-mx=9 -ms=off -m0=PPMd:o=5");
    assert!(methods.iter().all(|method| method.starts_with("PPMD:o5")), "{methods:?}");
    assert_eq!(blocks, ["0", "1"]);
    // The later one wins, whichever way each is given.
    assert_eq!(save("b.7z", "-m0=PPMd -o m0=BZip2").0, ["BZip2"; 2]);
    assert_eq!(save("c.7z", "-o m0=BZip2 -m0=Deflate").0, ["Deflate"; 2]);

    sandbox.packfs(&["a.7z", "mnt", "-mx=10"]).fails(exit::USAGE, "mx=10");
    sandbox.packfs(&["--save", "mnt", "-mx=9"]).fails(exit::USAGE, "only with --to");
    sandbox.packfs(&["a.7z", "mnt", "-o", "volume=1m"]).fails(exit::USAGE, "goes with --save --to");
}

#[test]
fn sizes_take_fractions_and_long_units() {
    let sandbox = Sandbox::new();
    for (size, bytes) in [("20MB", 20_000_000), ("20MiB", 20 << 20), ("1.5m", 3 << 19)] {
        let mount = sandbox.mount("a.zip", &format!("create,cache={size}"));
        let status: serde_json::Value =
            serde_json::from_str(&sandbox.sh("packfs --status mnt --json")).unwrap();
        assert_eq!(status["mounts"][0]["cache"]["limit"], bytes, "{size}");
        mount.unmount();
    }
    sandbox.packfs(&["a.zip", "mnt", "-o", "cache=1.5"]).fails(exit::USAGE, "takes a size");
    sandbox.packfs(&["b.7z", "mnt", "-o", "create,md=1.5m"]).fails(exit::USAGE, "md=1.5m");
}

#[test]
fn autosave_takes_a_time_with_a_unit() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.zip", "create,autosave=0.02m");
    sandbox.sh("echo 1 > mnt/f");
    wait_for("the save", || sandbox.try_sh("unzip -l a.zip f").code == 0);
    mount.unmount();
    for bad in ["-5m", "1ms", "5x", "soon"] {
        sandbox.packfs(&["a.zip", "mnt", "-o", &format!("autosave={bad}")]).fails(exit::USAGE, "such as 5m");
    }
}

#[test]
fn a_missing_mount_point_is_made_and_removed() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > f; zip -q a.zip f; mkdir there; ln -s gone dangling");
    for point in ["new", "new/", "$PWD/there/new"] {
        let said =
            sandbox.sh(&format!("packfs a.zip {point}; cat {point}/f; packfs -u {point}; test ! -e {point}"));
        assert_eq!(said, "1\n");
    }
    sandbox.sh("packfs a.zip there; packfs -u there; test -d there");

    sandbox.packfs(&["f", "new"]).fails(exit::UNREADABLE, "not an archive");
    for point in ["new/deeper", "dangling"] {
        sandbox.packfs(&["a.zip", point]).fails(exit::USAGE, "No such file");
    }
    let by_helper = sandbox.try_sh("ln -s $(command -v packfs) mount.packfs; ./mount.packfs a.zip new");
    by_helper.fails(1, "the mount point new: No such file");
    sandbox.sh("test ! -e new");
}
