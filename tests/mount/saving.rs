//! When and how a mount is saved, and what the archive file keeps.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;

use crate::support::{Mount, Node, Sandbox, exit, noise, text, wait_for};

fn sample(sandbox: &Sandbox) {
    sandbox.sample_tree("src");
    sandbox.sh("cd src; 7zz a -snl ../a.7z .; zip -qry ../a.zip .; xz -c big.txt > ../big.xz");
}

#[test]
fn the_main_job() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    sandbox.sample_tree("new");
    sandbox.sh("mkdir mnt; packfs a.7z mnt -o m0=LZMA2,mx=7,ms=16m
        for d in mnt src; do sed -i s/e/new/ $d/a.c; mv $d/x $d/y; cp -r new $d/; done
        packfs -u mnt && 7zz t a.7z");
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    assert_eq!(sandbox.sh("find .state -mindepth 2; find . -name '.packfs*'"), "");
}

#[test]
fn every_way_of_ending_a_mount_saves() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mut ways =
        vec!["packfs -u mnt", "fusermount3 -u mnt", "kill -INT $pid", "kill -TERM $pid", "kill -HUP $pid"];
    ways.extend(nix::unistd::geteuid().is_root().then_some("umount mnt"));
    for (archive, way) in ways.into_iter().flat_map(|way| [("a.7z", way), ("a.zip", way)]) {
        let mut mount = sandbox.mount(archive, "");
        sandbox.write("mnt/way", way);
        sandbox.sh(&format!("pid={}; {way}", mount.pid()));
        assert_eq!(mount.wait(), Some(0), "{way}");
        assert_eq!(sandbox.sh(&format!("7zz e -so {archive} way; ls mnt")), way);
    }
}

#[test]
fn a_signal_saves_a_mount_that_is_in_use() {
    let sandbox = Sandbox::new();
    let mut mount = sandbox.mount("a.zip", "create");
    let mut open = File::create(mount.path("open")).unwrap();
    open.write_all(b"acknowledged").unwrap();
    sandbox.packfs(&["-u", "mnt"]).fails(exit::BUSY, "busy");
    open.write_all(b" and more").unwrap();
    mount.signal(Signal::SIGTERM);
    assert_eq!(mount.wait(), Some(0));
    assert!(open.write_all(b" too late").is_err());
    assert_eq!(sandbox.sh("unzip -p a.zip open; ls mnt"), "acknowledged and more");
}

#[test]
fn a_mount_with_no_change_leaves_the_archive_alone() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    for archive in ["a.7z", "a.zip", "big.xz"] {
        let state = || (sandbox.read(archive), sandbox.sh(&format!("stat -c '%i %y %z' {archive}")));
        let before = state();
        // What an editor does while only showing a file.
        let look = "f=$(find mnt -name 'big*'); cat $f > /dev/null; : >> $f; echo x > mnt/.swap; rm mnt/.swap; mv $f mnt/t; mv mnt/t $f";
        sandbox.edit(archive, "mx=9", look);
        assert!(state() == before, "{archive}");
    }
    assert_eq!(sandbox.sh("find .state -mindepth 2"), "");
}

#[test]
fn untouched_blocks_are_copied_packed() {
    let sandbox = Sandbox::new();
    (0..3).for_each(|n| sandbox.write(format!("src/{n}"), text(n, 100_000)));
    sandbox.sh("cd src; 7zz a -ms=off ../a.7z .");
    let sizes: Vec<usize> =
        sandbox.listed("a.7z", "", "Packed Size").iter().map(|size| size.parse().unwrap()).collect();
    let packed = sandbox.read("a.7z")[32..][..sizes.iter().sum()].to_vec();

    let log =
        sandbox.edit("a.7z", "m0=PPMd", "mkdir mnt/d; mv mnt/0 mnt/d/zero; chmod 600 mnt/1; touch mnt/2");
    assert!(log.contains("copy 3 blocks") && !log.contains("encode"), "{log}");
    assert!(sandbox.read("a.7z")[32..].starts_with(&packed));

    sandbox.edit("a.7z", "m0=PPMd", "echo more >> mnt/1");
    let now = sandbox.read("a.7z");
    assert!(
        now[32..].starts_with(&packed[..sizes[0]])
            && now.windows(sizes[2]).any(|window| packed.ends_with(window))
    );
    assert_eq!(sandbox.listed("a.7z", "", "Method"), ["LZMA2:17", "PPMD:o6:mem24", "LZMA2:17"]);
}

#[test]
fn create_follows_the_name_or_the_format_option() {
    let sandbox = Sandbox::new();
    for (archive, options, kind) in
        [("n.7z", "create", "7z"), ("n.ZIP", "create", "zip"), ("n.data", "create,format=7z", "7z")]
    {
        sandbox.edit(archive, options, "true");
        assert!(sandbox.sh(&format!("7zz t {archive}")).contains(&format!("Type = {kind}")));
        sandbox.edit(archive, "create", "echo first > mnt/f");
        sandbox.edit(archive, "create", "grep first mnt/f; rm mnt/f");
        assert!(sandbox.extracted_by_7zz(archive, "").is_empty());
    }
    sandbox.packfs(&["what.bin", "mnt", "-o", "create"]).fails(exit::USAGE, "format=");
    sandbox.packfs(&["bad.7z", "mnt", "-o", "create,mx=11"]).fails(exit::USAGE, "0..9");
    sandbox.packfs(&["bad.7z", "mnt", "-o", "create,encrypt"]).fails(exit::PASSWORD, "password");
    assert!(!sandbox.path("what.bin").exists() && !sandbox.path("bad.7z").exists());
}

#[test]
fn without_a_mount_point_one_is_made_and_removed() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    assert_eq!(sandbox.sh("packfs a.7z"), format!("{}\n", sandbox.path("a").display()));
    assert_eq!(sandbox.sh("packfs a.zip"), format!("{}\n", sandbox.path("a (2)").display()));
    sandbox.sh("diff -r a src; packfs -u a/; packfs -u 'a (2)'; test ! -e a -a ! -e 'a (2)'");
}

#[test]
fn the_new_file_keeps_mode_owner_and_attributes_and_links_lead_to_it() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    sandbox.sh("mkdir real; mv a.7z real; ln -s real/a.7z link.7z; ln real/a.7z hard.7z; chmod 640 real/a.7z; chown 12:34 real/a.7z || true");
    xattr::set(sandbox.path("real/a.7z"), "user.origin", b"kept").unwrap();
    let (before, old) = (fs::metadata(sandbox.path("real/a.7z")).unwrap(), sandbox.read("hard.7z"));
    assert!(sandbox.edit("link.7z", "", "echo new > mnt/new").contains("hard link"));
    let after = fs::metadata(sandbox.path("real/a.7z")).unwrap();
    assert_eq!((after.mode(), after.uid(), after.gid()), (before.mode(), before.uid(), before.gid()));
    assert_eq!(xattr::get(sandbox.path("real/a.7z"), "user.origin").unwrap().unwrap(), b"kept");
    assert!(sandbox.path("link.7z").is_symlink() && sandbox.read("hard.7z") == old);
    assert_eq!(sandbox.sh("7zz e -so real/a.7z new"), "new\n");
}

#[test]
fn a_mount_may_cover_its_own_archive_and_journal() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir home");
    let mount = Mount::start(&sandbox, "home/a.7z", "home", "create,state=home/state");
    sandbox.write("home/one", "1");
    mount.save();
    sandbox.write("home/two", "2");
    mount.unmount();
    assert_eq!(sandbox.sh("7zz e -so home/a.7z; ls home/state"), "12");
}

#[test]
fn autosave_saves_once_it_is_quiet() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.zip", "create,autosave=1");
    sandbox.write("mnt/f", "auto");
    mount.wait_for_autosave();
    assert_eq!(sandbox.sh("unzip -p a.zip f"), "auto");
    assert_eq!(mount.status()["unsaved_changes"], 0);
    mount.unmount();
}

#[test]
fn status_tells_what_a_save_would_do() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mount = sandbox.mount("a.7z", "m0=PPMd:o=8");
    sandbox.sh("echo x >> mnt/a.c");
    let status = mount.status();
    assert_eq!(
        (&status["unsaved_changes"], &status["method"], &status["format"]),
        (&1.into(), &"PPMd:o=8:mem=16m".into(), &"7z".into())
    );
    assert_eq!(status["archive"], sandbox.path("a.7z").to_str().unwrap());
    let shown = sandbox.sh("packfs --status mnt");
    assert!(
        shown.contains("1 change")
            && shown.contains("copy 1 block")
            && shown.contains("the options ask for PPMd"),
        "{shown}"
    );
    assert!(sandbox.sh("packfs --status").contains(sandbox.path("mnt").to_str().unwrap()));
    mount.unmount();
}

#[test]
fn discard_drops_a_mounts_edits_or_a_leftover_journal() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let before = sandbox.read("a.7z");
    let mut mount = sandbox.mount("a.7z", "");
    sandbox.sh("rm -r mnt/x");
    sandbox.packfs(&["-u", "--discard", "a.7z"]).fails(exit::BUSY, "mounted");
    sandbox.sh("packfs -u --discard mnt");
    assert_eq!(mount.wait(), Some(0));

    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("rm mnt/a.c");
    mount.kill();
    assert!(sandbox.sh("packfs --status").contains("a.7z: 1 unsaved change waiting"));
    sandbox.sh("packfs -u --discard a.7z; test -z \"$(find .state -mindepth 2)\"");
    sandbox.edit("a.7z", "", "diff -r src mnt");
    assert_eq!(sandbox.read("a.7z"), before);
}

#[test]
fn a_discard_that_finds_the_mount_busy_discards_nothing_later() {
    let sandbox = Sandbox::new();
    let mut mount = sandbox.mount("a.zip", "create");
    sandbox.sh("echo kept > mnt/f; (exec 3< mnt/f; ! packfs -u --discard mnt); fusermount3 -u mnt");
    assert_eq!(mount.wait(), Some(0));
    assert_eq!(sandbox.sh("unzip -p a.zip f"), "kept\n");
}

#[test]
fn reads_and_writes_go_on_through_a_save_and_a_client_may_leave() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mount = sandbox.mount("a.7z", "m0=PPMd,mmt=off");
    let slow = noise(1, 4 << 20);
    ["mnt", "src"].iter().for_each(|root| sandbox.write(format!("{root}/slow"), &slow));
    let mut client = sandbox.command("packfs").args(["-u", "mnt"]).spawn().unwrap();
    wait_for("the save to begin", || !mount.status()["saving"].is_null());
    sandbox.sh(&format!("kill -INT {}", client.id()));
    client.wait().unwrap();
    sandbox.sh("cmp mnt/big.txt src/big.txt; for d in mnt src; do echo late >> $d/slow; echo late | dd of=$d/big.txt conv=notrunc; mv $d/x $d/y; done");
    wait_for("the save to end", || mount.status()["last_save"]["ok"] == true);
    mount.kill();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", "")[std::path::Path::new("slow")], Node::File(slow));
    sandbox.edit("a.7z", "mx=0", "diff -r --no-dereference src mnt");
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
}

#[test]
fn a_save_shows_progress_on_a_terminal_only() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.7z", "create,m0=PPMd");
    sandbox.write("mnt/slow", noise(1, 4 << 20));
    let screen = sandbox.sh("TERM=xterm script -qec 'stty cols 100; packfs --save mnt' /dev/null");
    assert!(screen.contains("saving") && screen.contains("/s") && screen.contains("left"), "{screen:?}");
    sandbox.write("mnt/slower", noise(2, 2 << 20));
    assert_eq!(sandbox.sh("packfs --save mnt 2>&1"), "");
    mount.unmount();
}

#[test]
fn other_files_beside_a_single_file_wait_in_the_journal() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mut mount = sandbox.mount("big.xz", "");
    sandbox.sh("mv mnt/big mnt/big~; echo new > mnt/big; mkdir mnt/d; echo swap > mnt/d/.swp");
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "big~, d, d/.swp");
    sandbox.sh("echo more >> mnt/d/.swp; fusermount3 -u mnt");
    assert_eq!(mount.wait(), Some(exit::UNSAVED));
    assert_eq!(sandbox.sh("xz -dc big.xz"), "new\n");

    let mount = sandbox.mount("big.xz", "");
    assert_eq!(
        sandbox.sh("cmp mnt/big~ src/big.txt; cat mnt/big mnt/d/.swp; rm -r mnt/big mnt/d"),
        "new\nswap\nmore\n"
    );
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "big, which is gone");
    sandbox.sh("mv mnt/big~ mnt/big");
    mount.unmount();
    sandbox.sh("xz -dc big.xz | cmp - src/big.txt; test -z \"$(find .state -mindepth 2)\"");
}
