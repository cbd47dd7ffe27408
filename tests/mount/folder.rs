//! A real folder, mirrored with its archives as folders.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use crate::support::{Sandbox, exit, noise, wait_for};
use crate::system::on_a_system;

/// Waits until `script` prints `expected`.
#[track_caller]
fn eventually(sandbox: &Sandbox, script: &str, expected: &str) {
    wait_for(script, || sandbox.try_sh(script).stdout == expected);
}

#[test]
fn plain_files_links_and_modes_pass_through() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("real");
    sandbox.sh("cd real; ln a.c x/hard; ln -s /etc outside; ln -s gone dangling; zip -q ../a.zip a.c; ln -s ../a.zip link.zip");
    let mount = sandbox.mount("real", "");
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("real"));
    assert_eq!(sandbox.attributes("mnt"), sandbox.attributes("real"));
    sandbox.sh(
        "test mnt/a.c -ef mnt/x/hard; test -L mnt/link.zip; mnt/tool; mkfifo real/pipe; test -p mnt/pipe",
    );
    sandbox.try_sh("echo 1 >> mnt/a.c").fails(1, "Read-only");
    assert_eq!(sandbox.sh("findmnt -no SOURCE mnt").trim_end(), sandbox.path("real").to_str().unwrap());
    let status = mount.status();
    assert_eq!((&status["kind"], &status["read_only"]), (&"folder".into(), &true.into()));
    mount.save();
    mount.unmount();
}

#[test]
fn archives_show_as_folders_and_a_split_one_as_one() {
    let sandbox = Sandbox::new();
    sandbox.write("big", noise(1, 200_000));
    sandbox.sh("mkdir -p real/sub; zip -q inner.zip big; tar -czf real/sub/a.tar.gz inner.zip; 7zz a -v50k real/b.7z big
        zip -q -s 64k real/c.zip big; cp inner.zip real/d.docx; echo no > real/e.zip; 7zz a -pword -mhe real/f.7z big; echo word > pass");
    let mount = sandbox.mount("real", "");
    assert_eq!(sandbox.sh("ls -F mnt"), "b.7z.001/\nc.zip/\nd.docx\ne.zip/\nf.7z/\nsub/\n");
    assert!(!mount.log().contains("opened as"));
    sandbox.sh("cmp big mnt/b.7z.001/big; cmp big mnt/c.zip/big; cmp inner.zip mnt/sub/a.tar.gz/inner.zip
        cmp real/e.zip mnt/e.zip/e.zip; cmp real/f.7z mnt/f.7z/f.7z");
    assert!(mount.unmount().contains("opened as"));

    let mount = sandbox.mount("real", "nested,passfile=pass");
    sandbox.sh("cmp big mnt/sub/a.tar.gz/inner.zip/big; cmp big mnt/f.7z/big");
    mount.unmount();
    let _mount = sandbox.mount("real", "nested_types=docx");
    sandbox.sh("cmp big mnt/d.docx/big; test -f mnt/c.zip");
}

#[test]
fn files_that_appear_change_or_go_are_noticed() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p real/d; for f in changes goes swaps d/f; do echo old > real/$f; done");
    let _mount = sandbox.mount("real", "");
    let mut held = File::open(sandbox.path("mnt/goes")).unwrap();
    let all = "cd mnt; grep -r . | sort";
    assert_eq!(sandbox.sh(all), "changes:old\nd/f:old\ngoes:old\nswaps:old\n");
    sandbox.sh(
        "test ! -e mnt/comes; cd real; echo new > comes; echo longer > changes; rm goes swaps; mv d swaps",
    );
    assert_eq!(
        sandbox.sh("cat mnt/changes; echo longest > real/changes; cat mnt/changes"),
        "longer\nlongest\n"
    );
    eventually(&sandbox, all, "changes:longest\ncomes:new\nswaps/f:old\n");
    let mut text = String::new();
    held.read_to_string(&mut text).unwrap();
    assert_eq!(text, "old\n");
}

#[test]
fn a_changed_archive_is_noticed_and_never_gives_wrong_bytes() {
    let sandbox = Sandbox::new();
    let (old, new) = (noise(1, 3_000_000), noise(2, 3_000_000));
    for (name, bytes) in [("new", &new), ("old", &old)] {
        sandbox.write("f", bytes);
        sandbox.sh(&format!("tar -cf {name}.tar f; mv f {name}"));
    }
    sandbox.sh(
        "mkdir real; cp old.tar real/replaced.tar; cp old.tar real/rewritten.tar; touch -r old.tar real/*",
    );
    let _mount = sandbox.mount("real", "");
    let [replaced, rewritten] =
        ["replaced", "rewritten"].map(|name| File::open(sandbox.path(format!("mnt/{name}.tar/f"))).unwrap());
    // The size and the time stay, and a tar has no checksum.
    sandbox.sh(
        "sleep 0.05; dd if=new.tar of=real/rewritten.tar conv=notrunc; touch -r old.tar real/rewritten.tar
        cp new.tar next; mv next real/replaced.tar",
    );
    let mut end = [0; 100];
    replaced.read_exact_at(&mut end, 2_999_900).unwrap();
    assert_eq!(end, old[2_999_900..]);
    assert!(rewritten.read_exact_at(&mut end, 2_999_900).is_err() || end == old[2_999_900..]);
    eventually(&sandbox, "cmp new mnt/replaced.tar/f && cmp new mnt/rewritten.tar/f && echo same", "same\n");
}

#[test]
fn a_download_shows_once_it_is_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("big", noise(1, 200_000));
    sandbox.sh(
        "mkdir real; 7zz a a.7z big; 7zz a -v80k b.7z big; head -c 90000 a.7z > real/a.7z; cp b.7z.001 real",
    );
    let _mount = sandbox.mount("real", "");
    assert_eq!(sandbox.sh("cd mnt; echo */*"), "a.7z/a.7z b.7z.001/b.7z.001\n");
    sandbox.sh("tail -c +90001 a.7z >> real/a.7z; cp b.7z.00[2-9] real");
    eventually(&sandbox, "cd mnt; echo */*", "a.7z/big b.7z.001/big\n");
    sandbox.sh("cmp big mnt/a.7z/big; cmp big mnt/b.7z.001/big");
}

#[test]
fn descriptors_stay_bounded_however_many_archives_are_read() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir real; echo needle > f; zip -q a.zip f; tar -cf a.tar f; cd real; tee {1..200}.zip < ../a.zip; tee {001..200}.tar < ../a.tar");
    let mount = sandbox.mount("real", "");
    let idle = mount.open_files();
    sandbox.sh("ls -l mnt");
    assert_eq!(mount.open_files(), idle);
    assert_eq!(sandbox.sh("grep -r needle mnt | wc -l"), "400\n");
    assert!(mount.open_files() < 150);
    wait_for("the archives to be closed", || mount.open_files() == idle);
    assert_eq!(sandbox.sh("cat mnt/1.zip/f"), "needle\n");
}

#[test]
fn a_mount_in_or_on_its_folder_does_not_recurse() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p real/sub; echo 1 > f; zip -q real/a.zip f; 7zz a -v60b real/b.7z f");
    let list = |root: &str| sandbox.sh(&format!("cd {root}; find . -mindepth 1 | sort | xargs"));
    sandbox.sh("packfs real real/sub/one; packfs real real/two");
    for root in ["real/sub/one", "real/two"] {
        assert_eq!(list(root), "./a.zip ./a.zip/f ./b.7z.001 ./b.7z.001/f ./sub ./sub/one ./two\n");
    }
    sandbox.sh("packfs -u real/two; packfs -u real/sub/one; packfs real real");
    assert_eq!(list("real"), "./a.zip ./a.zip/f ./b.7z.001 ./b.7z.001/f ./sub\n");
    sandbox.sh("packfs -u real; test -f real/a.zip");
}

#[test]
fn a_folder_gets_a_mount_point_and_is_found_by_its_own_path() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir my.files bin; echo 1 > my.files/f");
    let point = sandbox.path("my.files.packfs").display().to_string();
    assert_eq!(sandbox.sh("cd my.files; packfs ."), format!("{point}\n"));
    assert!(sandbox.sh("packfs --status my.files/").contains(&format!("{point} (folder, read-only")));
    sandbox.sh("cmp my.files/f my.files.packfs/f; packfs -u my.files; test ! -e my.files.packfs");

    sandbox.write("bin/xdg-open", "#!/bin/sh\necho \"$1\" > \"$HOME/opened\"");
    let entry = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/packaging/packfs-folder.desktop");
    sandbox.sh(&format!("chmod +x bin/*; desktop-file-validate {entry}; HOME=$PWD PATH=$PWD/bin:$PATH gio launch {entry} my.files"));
    eventually(&sandbox, "cat opened my.files.packfs/f", &format!("{point}\n1\n"));
}

#[test]
fn an_export_has_the_archives_as_folders() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("real");
    sandbox.sh("cd real; zip -qr a.zip x; 7zz a x/b.7z a.c; : > empty.txt");
    let _mount = sandbox.mount("real", "");
    sandbox.sh("packfs --save mnt --to real/all.zip; mv real/all.zip .; mkdir out; cd out; unzip -q ../all.zip; cmp a.c x/b.7z/a.c");
    assert_eq!(sandbox.tree("out"), sandbox.tree("mnt"));
    sandbox.packfs(&["--save", "mnt", "--to", "mnt/new.zip"]).fails(exit::USAGE, "it lies in the mount");
}

#[test]
fn it_mounts_from_fstab_and_a_bind_inside_it_does_not_recurse() {
    on_a_system(
        r#"mkdir -p real/{bound,disk}; cp a.7z real; mount -t tmpfs tmpfs real/disk; echo 1 > real/disk/f
        echo "$PWD/real $PWD/mnt packfs defaults,nested,nofail 0 0" > /etc/fstab
        for _ in 1 2; do env -i setsid -w /bin/mount -a; done
        test "$(findmnt -rno SOURCE mnt)" = "$PWD/real"; ls mnt/bound
        mount --bind mnt real/bound; ls mnt/bound || true; sleep 1.1
        test "$(cd mnt; find . | sort | xargs)" = '. ./a.7z ./a.7z/f ./bound ./disk ./disk/f'
        umount real/disk real/bound; umount "$PWD/mnt"; test ! -e mnt/a.7z"#,
    );
}

#[test]
fn allow_other_gives_away_nothing_that_the_real_modes_forbid() {
    on_a_system(
        r#"mkdir -p real/shut; echo secret | tee secret real/private real/acl > real/shut/f; chmod 700 real/shut; chmod 600 secret
        cp a.7z real/open.7z; cp a.7z real/private.7z; chmod 600 real/private*; install -o 4002 -m 600 f real/theirs
        ln -s ../secret real/link; ln -s private.7z real/link.7z
        7zz a -v700k real/split.7z slow > /dev/null; chmod 600 real/split.7z.002
        7zz a -v700k real/linked.7z slow > /dev/null; mv real/linked.7z.002 real/shut; ln -s shut/linked.7z.002 real
        setfacl -m u:4002:- real/acl
        packfs real mnt -o allow_other; at=$PWD/mnt
        as 4002 "grep old $at/open.7z/f $at/theirs"; grep secret mnt/private mnt/shut/f; grep old mnt/private.7z/f
        for path in private acl shut/f private.7z/f link link.7z/f split.7z.001/split.7z.002; do
            fails denied as 4002 "cat $at/$path"
        done
        fails denied as 4001 "cat $at/theirs"; test ! -e mnt/split.7z.001/slow; test ! -e mnt/linked.7z.001/slow
        packfs -u mnt"#,
    );
}
