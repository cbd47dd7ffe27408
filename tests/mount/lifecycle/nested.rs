//! An archive that is mounted from inside another packfs mount.

use nix::sys::signal::Signal;

use crate::support::{Mount, Sandbox, exit, noise};

#[test]
fn an_automatic_mount_point_stays_out_of_the_outer_archive() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir run; echo 1 > r; zip -q in.zip r; zip -q out.zip in.zip; cp out.zip original.zip");
    let outer = sandbox.mount("out.zip", "");
    let point = sandbox.sh("XDG_RUNTIME_DIR=$PWD/run packfs mnt/in.zip");
    assert_eq!(point, format!("{}\n", sandbox.path("run/in").display()));
    outer.save();
    assert_eq!(sandbox.sh("cat run/in/r; ls -A mnt; packfs -u run/in; ls -A run"), "1\nin.zip\n");
    outer.unmount();
    sandbox.sh("cmp out.zip original.zip");
}

#[test]
fn a_journal_matches_its_archive_after_the_outer_one_has_rounded_its_time() {
    let sandbox = Sandbox::new();
    sandbox.write("r", noise(1, 2_200_000));
    sandbox.sh("zip -q0 in.zip r; zip -q0 out.zip in.zip");
    let mut outer = sandbox.mount("out.zip", "");
    let mut inner = Mount::start(&sandbox, "mnt/in.zip", "inner", "");
    sandbox.sh("echo 1 > inner/one; packfs --save inner; echo 2 > inner/two; sync inner/two");
    // As at a logout, which ends them in no particular order.
    outer.signal(Signal::SIGTERM);
    assert_eq!(outer.wait(), Some(0));
    inner.signal(Signal::SIGTERM);
    assert_eq!(inner.wait(), Some(exit::UNSAVED));

    let outer = sandbox.mount("out.zip", "");
    assert!(
        Mount::start(&sandbox, "mnt/in.zip", "inner", "").unmount().contains("recovered 2 unsaved edits")
    );
    assert_eq!(sandbox.sh("unzip -p mnt/in.zip one two"), "1\n2\n");
    outer.unmount();
}

#[test]
fn an_inner_archive_gets_no_index_and_warns_of_a_journal_in_the_clear() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 5M SECRETNAME; tar -czf in.tar.gz SECRETNAME; echo pw > pw
        7zz a -ppw -mhe secret.7z in.tar.gz; 7zz a open.7z in.tar.gz");
    for (archive, options, warns) in
        [("secret.7z", "", true), ("secret.7z", "ro", false), ("open.7z", "", false)]
    {
        let outer = sandbox.mount(archive, "passfile=pw");
        let log = Mount::start(&sandbox, "mnt/in.tar.gz", "inner", options).unmount();
        assert_eq!(log.contains("its journal is not encrypted"), warns, "{log}");
        outer.unmount();
        assert_eq!(sandbox.sh("mkdir -p .cache; find .cache -type f"), "");
    }
}
