//! Several archives in one mount.

use crate::support::{Sandbox, exit, noise};

/// Three archives of three formats, whose trees overlap in every way.
fn stack(sandbox: &Sandbox) {
    sandbox.sh(
        "mkdir -p a/{d/deep,only-a,then-file,cut} b/{d/deep,then-folder} c/{d,cut}
        for f in a/{same,d/a,d/same,d/deep/a,only-a/f,then-file/f,then-folder,cut/lost} \
            b/{same,d/b,d/same,d/deep/b,then-file,then-folder/f,cut} c/{d/same,cut/kept}; do echo $f > $f; done
        ln -s d/a c/link; ln c/d/same c/hard; chmod 750 b/d/deep
        (cd a; zip -qr ../a.zip .); (cd b; 7zz a ../b.7z .); tar -C c -czf c.tar.gz .
        mkdir all; cp -a a/. all; rm -r all/{then-file,then-folder,cut}; cp -a b/. all; rm all/cut; cp -a c/. all",
    );
}

#[test]
fn folders_merge_and_the_later_file_wins() {
    let sandbox = Sandbox::new();
    stack(&sandbox);
    sandbox.sh("packfs a.zip b.7z c.tar.gz mnt");
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("all"));
    let shape =
        |root: &str| sandbox.sh(&format!("cd {root}; find . -mindepth 1 -printf '%P %y %m\\n' | sort"));
    assert_eq!(shape("mnt"), shape("all"));
    sandbox.sh("test mnt/hard -ef mnt/d/same; test $(stat -c %h mnt/d) = 3; test $(find mnt -printf '%i\\n' | sort | uniq -d | wc -l) = 1");
    sandbox.try_sh("touch mnt/d/new").fails(1, "Read-only");
    sandbox.sh("packfs --save mnt; packfs -u mnt; test ! -e mnt");

    // An archive that is named twice has its later place.
    assert_eq!(
        sandbox.sh("packfs a.zip b.7z ./a.zip mnt; cat mnt/same mnt/then-file/f; packfs -u mnt"),
        "a/same\na/then-file/f\n"
    );
}

#[test]
fn nomerge_gives_each_a_folder_even_if_names_clash() {
    let sandbox = Sandbox::new();
    stack(&sandbox);
    sandbox.sh("mkdir x; tar -C a -czf x/c.tar.gz .; tar -C b -czf 'c (1).tar.gz' .
        packfs c.tar.gz x/c.tar.gz 'c (1).tar.gz' a.zip mnt -o nomerge");
    assert_eq!(sandbox.sh("ls mnt"), "a.zip\nc (1).tar.gz\nc (2).tar.gz\nc.tar.gz\n");
    for (folder, source) in [("c.tar.gz", "c"), ("c (1).tar.gz", "b"), ("c (2).tar.gz", "a"), ("a.zip", "a")]
    {
        assert_eq!(sandbox.tree(&format!("mnt/{folder}")), sandbox.tree(source), "{folder}");
    }
    // A glob may match just one.
    assert_eq!(sandbox.sh("packfs -u mnt; packfs *.zip mnt -o nomerge; ls mnt; packfs -u mnt"), "a.zip\n");
}

#[test]
fn the_volumes_of_a_set_count_once() {
    let sandbox = Sandbox::new();
    sandbox.write("big", noise(1, 200_000));
    sandbox.sh(
        "mkdir in; 7zz a -v50k in/a.7z big; zip -q -s 64k in/b.zip big; tar -cz big | (cd in; split -b 70k)
        zip -q in/c.zip big; packfs in/* mnt -o nomerge; for f in mnt/*/big; do cmp big $f; done",
    );
    assert_eq!(
        sandbox.sh("ls mnt | wc -l; ls -d mnt/*.*; packfs -u mnt"),
        "4\nmnt/a.7z\nmnt/b.zip\nmnt/c.zip\n"
    );
}

#[test]
fn one_password_serves_all_and_an_error_names_its_archive() {
    let sandbox = Sandbox::new();
    sandbox.sh("for f in a b c d; do echo $f > $f; done; 7zz a -pone -mhe a.7z a; zip -q -P one b.zip b; tar -cf c.tar c
        7zz a -ptwo -mhe d.7z d; echo one | packfs a.7z b.zip c.tar mnt");
    assert_eq!(sandbox.sh("cat mnt/*"), "a\nb\nc\n");
    sandbox.packfs(&["--save", "mnt", "--to", "clear.tar"]).fails(exit::USAGE, "noencrypt");
    sandbox.sh("packfs --save mnt --to all.7z; test $(7zz e -pone -so all.7z b) = b; packfs -u mnt");

    sandbox.try_sh("7zz t -pwrong all.7z").fails(2, "Wrong password");
    sandbox.try_sh("echo one | packfs a.7z d.7z b.zip mnt").fails(exit::PASSWORD, "packfs: d.7z: ");
    sandbox.packfs(&["c.tar", "a", "mnt"]).fails(exit::UNREADABLE, "packfs: a: not an archive");
    sandbox.packfs(&["c.tar", "gone.zip", "mnt"]).fails(exit::UNREADABLE, "packfs: gone.zip: No such file");
    sandbox.packfs(&["c.tar", ".", "mnt"]).fails(exit::USAGE, "a folder cannot be one of several");
    sandbox.packfs(&["c.tar", "b.zip"]).fails(exit::USAGE, "give a mount point after the archives");
    sandbox.sh("test ! -e mnt");
}

#[test]
fn options_with_no_meaning_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d; echo 1 > f; zip -q a.zip f; cp a.zip b.zip");
    for option in ["create", "format=zip", "recompress", "encrypt", "autosave=5", "mx=9"] {
        sandbox.packfs(&["a.zip", "b.zip", "mnt", "-o", option]).fails(exit::USAGE, "is read-only");
        sandbox.packfs(&["d", "mnt", "-o", option]).fails(exit::USAGE, "is read-only");
    }
    sandbox.packfs(&["d", "mnt", "-o", "nomerge"]).fails(exit::USAGE, "not with a folder");
    sandbox.packfs(&["a.zip", "mnt", "-o", "nested_types=zip"]).fails(exit::USAGE, "goes with nested");
    for option in ["nested=", "nested=-1", "nested=99", "nested=x", "nested_types=", "nested_types=a::b"] {
        sandbox.packfs(&["a.zip", "mnt", "-o", option]).fails(exit::USAGE, option);
    }
    // mount(8) passes it unasked.
    assert!(
        sandbox
            .packfs(&["a.zip", "b.zip", "mnt", "-o", "rw"])
            .succeeds()
            .stderr
            .contains("mounting read-only")
    );
}

#[test]
fn there_may_be_more_archives_than_descriptors_even_under_the_mount_point() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir in; for n in $(seq 100); do echo $n > $n; zip -qm in/$n.zip $n; done
        (ulimit -n 48; packfs in/*.zip in); test $(cat in/* | sort -u | wc -l) = 100
        packfs --save in --to all.tar; test $(tar -xOf all.tar | sort -u | wc -l) = 100; packfs -u in");
}

#[test]
fn a_rewritten_archive_gives_no_wrong_bytes_but_a_moved_one_still_reads() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "for f in a b c; do echo old > $f; tar -cf $f.tar $f; done; packfs a.tar b.tar c.tar mnt; sleep 0.05
        touch -r a.tar time; echo new | dd of=a.tar bs=512 seek=1 conv=notrunc; touch -r time a.tar
        mv b.tar moved; chmod 600 c.tar",
    );
    sandbox.try_sh("cat mnt/a").fails(1, "Input/output error");
    assert_eq!(sandbox.sh("cat mnt/b mnt/c"), "old\nold\n");
}

#[test]
fn status_export_and_unmount_know_a_merged_mount() {
    let sandbox = Sandbox::new();
    stack(&sandbox);
    sandbox.sh("packfs a.zip b.7z c.tar.gz mnt");
    let path = |name: &str| sandbox.path(name).display().to_string();
    assert_eq!(sandbox.sh("findmnt -no SOURCE mnt"), path("a.zip") + " and 2 more\n");
    let status: serde_json::Value = serde_json::from_str(&sandbox.sh("packfs --status --json b.7z")).unwrap();
    let mount = &status["mounts"][0];
    assert_eq!(mount["archives"], serde_json::json!(["a.zip", "b.7z", "c.tar.gz"].map(path)));
    assert_eq!((&mount["kind"], &mount["read_only"]), (&"merged".into(), &true.into()));
    assert!(sandbox.sh("packfs --status mnt").contains("(7z, tar.gz, zip, read-only"));

    sandbox.sh("packfs --save mnt --to new.tar.xz; mkdir out; tar -C out -xpf new.tar.xz; test out/hard -ef out/d/same
        packfs --save mnt --to new.7z");
    assert_eq!(sandbox.packfs(&["--save", "mnt", "--to", "new.tar"]).succeeds().stderr, "");
    assert_eq!(sandbox.tree("out"), sandbox.tree("all"));
    assert_eq!(sandbox.extracted_by_7zz("new.7z", ""), sandbox.tree("all"));

    // An archive's own mount comes first.
    sandbox.sh(
        "packfs b.7z own; packfs -u b.7z; test ! -e own; test -e mnt/same; packfs -u b.7z; test ! -e mnt",
    );
}

#[test]
fn nested_applies_to_what_is_merged() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d; for n in 1 2; do echo $n > f; rm -f d/*; zip -q d/same.zip f; tar -czf d/$n.tgz f; zip -qr $n.zip d; done
        packfs 1.zip 2.zip mnt -o nested");
    assert_eq!(sandbox.sh("cat mnt/d/{1.tgz,2.tgz,same.zip}/f"), "1\n2\n2\n");
}

#[test]
fn an_archive_that_is_cut_short_is_named_at_the_mount_and_at_an_export() {
    let sandbox = Sandbox::new();
    sandbox.write("lost", noise(1, 50_000));
    sandbox.sh("echo 1 > kept; tar -cf a.tar kept lost; truncate -s 9000 a.tar; zip -q b.zip kept");
    for command in [&["a.tar", "b.zip", "mnt"][..], &["--save", "mnt", "--to", "new.zip"]] {
        let said = sandbox.packfs(command).succeeds().stderr;
        assert!(said.contains("a.tar") && !said.contains("b.zip"), "{said}");
    }
}

#[test]
fn an_export_names_or_skips_a_damaged_file() {
    let sandbox = Sandbox::new();
    sandbox.write("bad", noise(1, 600_000));
    sandbox.sh("echo fine > good; zip -q0 a.zip bad; zip -q b.zip good
        printf XXXX | dd of=a.zip bs=1 seek=1000 conv=notrunc; packfs a.zip b.zip mnt");
    sandbox.packfs(&["--save", "mnt", "--to", "new.tar"]).fails(exit::UNSAVED, "1 file cannot be read: bad");
    assert_eq!(sandbox.sh("packfs --save mnt --to new.tar -o skip_damaged; tar -tf new.tar"), "good\n");
}
