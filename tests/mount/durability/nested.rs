//! The same promises for edits in archives that lie inside the mounted one.

use crate::support::{Sandbox, exit, noise};

/// The file two levels down, and a script that prints it from `app.war`.
const CONFIG: &str = "mnt/app.war/lib/core.jar/config";
const CONFIG_IN_WAR: &str = "unzip -qo app.war -d war; unzip -p war/lib/core.jar config";

/// Makes `app.tar.gz`, with a war of two stored jars.
fn sample() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old > config; seq 5000 > data; mkdir lib; zip -q lib/core.jar config data; cp lib/core.jar lib/other.jar
        touch -d 2020-01-01 lib/*; zip -qr -n .jar app.war lib data; tar -czf app.tar.gz app.war data; rm app.war");
    sandbox
}

fn config_in(sandbox: &Sandbox, archive: &str) -> String {
    sandbox.sh(&format!("bsdtar -xf {archive} app.war; {CONFIG_IN_WAR}"))
}

fn crash(sandbox: &Sandbox, archive: &str, options: &str, script: &str) {
    let mount = sandbox.mount(archive, options);
    sandbox.sh(script);
    mount.kill();
}

#[test]
fn a_save_touches_only_the_changed_levels_and_a_stored_jar_stays_stored() {
    let sandbox = sample();
    let cancelling = "touch mnt/app.war/lib/other.jar/swap; rm mnt/app.war/lib/other.jar/swap";
    sandbox.sh("ln app.tar.gz before");
    sandbox.edit("app.tar.gz", "nested", cancelling);
    sandbox.sh("test app.tar.gz -ef before");

    sandbox.edit("app.tar.gz", "nested,mx=1", &format!("sed -i s/old/new/ {CONFIG}; {cancelling}"));
    assert_eq!(config_in(&sandbox, "app.tar.gz"), "new\n");
    sandbox.sh("cmp lib/other.jar war/lib/other.jar");
    assert_eq!(sandbox.sh("find war/lib -type f -newermt 2021-01-01"), "war/lib/core.jar\n");
    assert_eq!(sandbox.listed("app.war", "-ir!*.jar", "Method"), ["Store", "Store"]);
}

#[test]
fn the_plan_of_a_save_has_every_changed_level() {
    let sandbox = sample();
    let mount = sandbox.mount("app.tar.gz", "nested");
    sandbox.sh(&format!("echo new > {CONFIG}"));
    let status = sandbox.packfs(&["--status", "mnt"]).succeeds().stdout;
    let encoded: Vec<_> = status.lines().filter(|line| line.contains("would      encode")).collect();
    let levels: Vec<_> = encoded.iter().map(|line| line.rsplit_once(", in ").map(|(_, path)| path)).collect();
    assert_eq!(levels, [Some("app.war/lib/core.jar"), Some("app.war"), None], "{status}");
    mount.unmount();
}

#[test]
fn a_mount_that_shows_the_member_as_a_file_shows_the_recovered_edits_in_it() {
    for (options, check) in [
        ("", format!("cp mnt/app.war .; {CONFIG_IN_WAR}")),
        ("nested=1", "unzip -p mnt/app.war/lib/core.jar config".into()),
        ("nested,nested_types=jar", format!("cp mnt/app.war .; {CONFIG_IN_WAR}")),
        ("nested", format!("cat {CONFIG}")),
    ] {
        let sandbox = sample();
        crash(&sandbox, "app.tar.gz", "nested", &format!("echo new >> {CONFIG}"));
        assert!(sandbox.packfs(&["--status"]).succeeds().stdout.contains("app.tar.gz"));
        crash(&sandbox, "app.tar.gz", options, "true");
        let mount = sandbox.mount("app.tar.gz", options);
        assert_eq!(sandbox.sh(&check), "old\nnew\n", "{options}");
        mount.unmount();
        assert_eq!(config_in(&sandbox, "app.tar.gz"), "old\nnew\n", "{options}");
    }
}

#[test]
fn an_encrypted_level_leaves_no_plaintext_and_a_plain_one_stays_plain() {
    for (inner, outer) in [("-ppw -mhe", ""), ("", "-ppw -mhe")] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "echo pw > pass; echo old > f; 7zz a -mx0 {inner} in.7z f; 7zz a -mx0 {outer} out.7z in.7z"
        ));
        crash(&sandbox, "out.7z", "nested,passfile=pass", "echo confidential > mnt/in.7z/classified");
        let no_plaintext =
            "test -s .state/*/*/1.data; if grep -rqE 'confidential|classified' .state; then false; fi";
        sandbox.sh(no_plaintext);
        sandbox.edit("out.7z", "passfile=pass", no_plaintext);

        assert_eq!(
            sandbox.sh(&format!("7zz x -y {outer} out.7z > /dev/null; 7zz e -so {inner} in.7z classified")),
            "confidential\n"
        );
        let needs_password = |name: &str| sandbox.try_sh(&format!("7zz t -pwrong {name}")).code != 0;
        assert_eq!(
            (needs_password("in.7z"), needs_password("out.7z")),
            (!inner.is_empty(), !outer.is_empty())
        );
    }
}

#[test]
fn an_encrypted_level_is_read_only_while_the_journal_is_plain() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo pw > pass; echo old > f; zip -qP pw in.zip f; tar -cf out.tar in.zip");
    crash(&sandbox, "out.tar", "", "echo plain > mnt/note");
    let mount = sandbox.mount("out.tar", "nested,passfile=pass");
    assert_eq!(sandbox.sh("cat mnt/in.zip/f"), "old\n");
    sandbox.try_sh("echo new > mnt/in.zip/f").fails(1, "Read-only");
    mount.unmount();
    sandbox.edit("out.tar", "nested,passfile=pass", "echo new > mnt/in.zip/f");
    assert_eq!(sandbox.sh("tar -xf out.tar; unzip -pP pw in.zip f"), "new\n");
}

#[test]
fn the_strays_of_an_inner_single_file_are_named_and_wait_in_the_journal() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old | gzip > log.gz; zip -q a.zip log.gz");
    let mount = sandbox.mount("a.zip", "nested,nested_types=gz");
    sandbox.sh("sed -i.bak s/old/new/ mnt/log.gz/log");
    sandbox
        .packfs(&["-u", "mnt"])
        .fails(exit::UNSAVED, "log.gz: it holds a single file, so it cannot take log.bak");
    mount.kill();
    assert_eq!(sandbox.sh("unzip -p a.zip | gzip -d"), "new\n");
    crash(&sandbox, "a.zip", "", "test $(gzip -d < mnt/log.gz) = new");
    sandbox.edit("a.zip", "nested,nested_types=gz", "mv mnt/log.gz/log.bak mnt");
    assert_eq!(sandbox.sh("unzip -p a.zip log.bak"), "old\n");
}

#[test]
fn an_export_and_a_conflict_copy_have_the_inner_edits() {
    let sandbox = sample();
    let mount = sandbox.mount("app.tar.gz", "nested");
    sandbox.sh(&format!(
        "echo new > {CONFIG}; packfs --save mnt --to copy.zip; packfs --save mnt --to copy.tar.gz"
    ));
    assert_eq!(
        ["copy.zip", "copy.tar.gz", "app.tar.gz"].map(|name| config_in(&sandbox, name)),
        ["new\n", "new\n", "old\n"]
    );
    sandbox.sh(&format!("echo more >> {CONFIG}; mv copy.tar.gz app.tar.gz"));
    sandbox.packfs(&["--save", "mnt"]).fails(exit::CONFLICT, "app.conflict-");
    assert_eq!(config_in(&sandbox, "app.conflict-*"), "new\nmore\n");
    mount.kill();
}

#[test]
fn a_rescue_has_the_files_that_were_edited_at_any_depth() {
    let sandbox = sample();
    let edits = format!("echo new > {CONFIG}; echo 0 >> mnt/app.war/data; mv mnt/app.war mnt/moved.war");
    crash(&sandbox, "app.tar.gz", "nested", &edits);
    sandbox.sh("rm app.tar.gz; packfs --rescue app.tar.gz");
    let found = sandbox.sh("cd app.rescued-*; find . -type f | sort; cat moved.war/lib/core.jar/config");
    assert_eq!(found, "./moved.war/data.partial\n./moved.war/lib/core.jar/config\nnew\n");
}

#[test]
fn a_level_that_does_not_fit_on_the_journals_disk_is_named_and_keeps_its_edits() {
    let sandbox = Sandbox::new();
    let Some(()) = sandbox.small_disk("small", "1m") else { return };
    sandbox.write("big", noise(1, 1_500_000));
    sandbox.sh("zip -q0 in.zip big; tar -cf out.tar in.zip; cp out.tar before");
    let mount = sandbox.mount("out.tar", "nested,state=small");
    sandbox.sh("echo new > mnt/in.zip/f");
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "out.tar: in.zip: the journal: No space left");
    sandbox.sh("cmp out.tar before; head -c 500000 big > mnt/room; rm mnt/room");
    mount.kill();

    let mount = sandbox.mount("out.tar", "state=small");
    assert!(mount.log().contains("cannot be opened in this mount"));
    sandbox.try_sh("mv mnt/in.zip .").fails(1, "busy");
    sandbox.sh("mount -o remount,size=4m small");
    mount.save();
    sandbox.try_sh("cat mnt/in.zip").fails(1, "busy");
    mount.unmount();
    assert_eq!(sandbox.sh("tar -xf out.tar; unzip -p in.zip f"), "new\n");
}

#[test]
fn readers_and_a_writer_two_levels_down_go_on_across_saves_with_a_tiny_cache() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 400000 > big; tar -czf c.tar.gz big; cp c.tar.gz d.tar.gz; zip -q1 b.zip ?.tar.gz; tar -cf a.tar b.zip");
    let script = "uncached() { dd if=$1 iflag=nocache count=0 status=none; cmp $1 big; }
        for name in c d d; do (for _ in 1 2 3; do uncached mnt/b.zip/$name.tar.gz/big; done) & readers+=($!); done
        for n in 1 2 3; do echo $n >> mnt/b.zip/c.tar.gz/count; packfs --save mnt; done
        for reader in ${readers[@]}; do wait $reader; done";
    sandbox.edit("a.tar", "nested,cache=1m,spill=0", script);
    assert_eq!(sandbox.sh("tar -xf a.tar; unzip -p b.zip c.tar.gz | tar -xzO count"), "1\n2\n3\n");
}

#[test]
fn a_level_that_was_saved_empty_keeps_its_encryption() {
    for (inner, switches, cipher) in
        [("in.7z", "", "7zAES"), ("in.zip", "", "ZipCrypto"), ("in.zip", "-mem=AES192", "AES-192")]
    {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "echo pw > pass; echo old > f; 7zz a -ppw {switches} {inner} f; tar -cf out.tar {inner}"
        ));
        let refill = |root: &str| format!("rm {root}/f; packfs --save mnt; echo confidential > {root}/f");
        let assert_encrypted = || {
            let methods = sandbox.listed(inner, "-ppw", "Method");
            assert!(methods.iter().any(|method| method.contains(cipher)), "{methods:?}");
            assert_eq!(sandbox.sh(&format!("7zz e -so -ppw {inner} f")), "confidential\n");
        };
        sandbox.edit(inner, "passfile=pass", &refill("mnt"));
        assert_encrypted();
        crash(&sandbox, "out.tar", "nested,passfile=pass", &refill(&format!("mnt/{inner}")));
        let log = sandbox.edit("out.tar", "passfile=pass", "true");
        assert!(!log.contains("is not used"), "{log}");
        sandbox.sh("tar -xf out.tar");
        assert_encrypted();
    }
}

#[test]
fn a_member_that_no_longer_shows_as_an_archive_is_not_read_without_its_recovered_edits() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo old > f; zip -q in.zip f; tar -cf out.tar in.zip");
    crash(&sandbox, "out.tar", "nested", "echo new > mnt/in.zip/f; echo no volume > mnt/in.z01");
    let mount = sandbox.mount("out.tar", "nested");
    sandbox.try_sh("mv mnt/in.zip/in.zip moved").fails(1, "busy");
    mount.unmount();
    assert_eq!(sandbox.sh("tar -xf out.tar in.zip; unzip -p in.zip f"), "new\n");
}
