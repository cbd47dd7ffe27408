//! Real programs at work in a mount. What they leave must be there after a save and a new mount.

use crate::support::{Sandbox, exit, wait_for};

/// Runs `work` in a mount of each format, and `check` in the next mount.
#[track_caller]
fn survives(work: &str, check: &str) {
    for archive in ["a.7z", "a.zip", "a.tar.gz"] {
        let sandbox = Sandbox::new();
        sandbox.sample_tree("src");
        let mount = sandbox.mount(archive, "create,mx=1");
        sandbox.sh(&format!("export HOME=$PWD; {work}"));
        let (tree, attributes) = (sandbox.tree("mnt"), sandbox.attributes("mnt"));
        mount.unmount();
        let mount = sandbox.mount(archive, "");
        assert_eq!((sandbox.tree("mnt"), sandbox.attributes("mnt")), (tree, attributes), "{archive}");
        sandbox.sh(&format!("export HOME=$PWD; {check}"));
        mount.unmount();
    }
}

#[test]
fn vim_writes_twice_across_a_save_with_no_warning() {
    let vim = "vim.tiny -u NONE -N -T dumb -c 'normal Aone' -c w -c 'silent !sleep 1.1; packfs --save mnt' -c checktime -c 'normal Atwo' -c wq mnt/f";
    survives(
        &format!(
            "echo start > mnt/f; packfs --save mnt; {vim} > screen 2>&1; test -z \"$(grep -aE 'WARNING|W1[0-9]|changed' screen)\""
        ),
        "test $(cat mnt/*) = startonetwo",
    );
}

#[test]
fn a_second_rsync_finds_nothing_to_do() {
    survives(
        "rsync -a src mnt; cp -a src mnt/copy",
        "test -z \"$(rsync -ai src mnt; rsync -ai src/ mnt/copy)\"",
    );
}

#[test]
fn git_clones_commits_and_packs() {
    let git = "git -c user.name=u -c user.email=u@example.org";
    let work = format!(
        "cd src; git init -q; git add .; {git} commit -qm one; cd ../mnt; git clone -q ../src repo; cd repo; sed -i 1d a.c; {git} commit -qam two; git gc -q"
    );
    survives(
        &work,
        "cd mnt/repo; git fsck --strict; test -z \"$(git status --porcelain)\" -a $(git rev-list --count HEAD) = 2",
    );
}

#[test]
fn sqlite_in_wal_mode_with_two_writers() {
    let work = "sqlite3 mnt/db 'pragma journal_mode=wal; create table t(n)'
        for _ in 1 2; do (echo .timeout 20000; seq -f 'insert into t values(%g);' 50) | sqlite3 mnt/db & done; wait";
    survives(
        work,
        "test \"$(sqlite3 mnt/db 'pragma integrity_check; select sum(n) from t' | xargs)\" = 'ok 2550'",
    );
}

#[test]
fn a_tarball_is_unpacked_built_and_run() {
    let work = "mkdir p; echo 'int main(void) { return 42; }' > p/main.c; echo 'main: main.o' > p/Makefile; tar -czf p.tgz p; cd mnt; tar -xf ../p.tgz; make -C p";
    survives(work, "make -q -C mnt/p; mnt/p/main || test $? = 42");
}

#[test]
fn gio_works_and_leaves_no_trash_folder() {
    let work = "export GIO_USE_VFS=local; gio copy src/a.c mnt/; echo saved | gio save mnt/a.c; gio copy src/big.txt mnt/
        gio info mnt/a.c | grep 'standard::size: 6'; gio trash mnt/big.txt || gio remove mnt/big.txt";
    survives(work, "test \"$(gio list -h mnt)\" = a.c -a $(cat mnt/a.c) = saved");
}

#[test]
fn df_du_and_getconf_tell_the_truth() {
    let check = "test $(getconf NAME_MAX mnt) = 255 -a $(du -sk mnt | cut -f1) = 684 -a $(df -k --output=used mnt | tail -1) = 684";
    survives("cp src/big.txt mnt", check);
}

#[test]
fn the_desktop_entry_asks_opens_and_notifies() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("mkdir bin; echo x > f; 7zz a -psecret 'my <a>.7z' f; echo x | xz > log.xz; echo no > bad.zip");
    sandbox.write("bin/xdg-open", "#!/bin/sh\necho \"$1\" > \"$HOME/opened\"");
    sandbox.write("bin/notify-send", "#!/bin/sh\necho \"$*\" >> \"$HOME/notified\"");
    sandbox.write("bin/ask", "#!/bin/sh\necho secret");
    let entry = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/packaging/packfs.desktop");
    let desktop = "chmod +x bin/*; export HOME=$PWD PATH=$PWD/bin:$PATH SSH_ASKPASS=ask;";
    let said = |file: &str, text: &str| {
        wait_for(text, || std::fs::read_to_string(sandbox.path(file)).is_ok_and(|said| said.contains(text)))
    };

    sandbox.sh(&format!("{desktop} desktop-file-validate {entry}; gio launch {entry} 'my <a>.7z'"));
    said("opened", sandbox.path("my <a>").to_str().unwrap());
    sandbox.sh("cmp f 'my <a>/f'; packfs -u 'my <a>'");
    sandbox
        .try_sh(&format!("{desktop} mv bad.zip '<b>.zip'; packfs --open '<b>.zip'"))
        .fails(exit::UNREADABLE, "not an archive");
    said("notified", "could not mount &lt;b&gt;.zip: not an archive");
    sandbox.sh(&format!("{desktop} packfs --open log.xz; touch log/stray; fusermount3 -u log"));
    said("notified", "could not save");
}

#[test]
fn install_places_every_file_and_uninstall_takes_them_away() {
    let sandbox = Sandbox::new();
    let install = concat!(
        "PACKFS=$(command -v packfs) DESTDIR=$PWD/root PREFIX=/usr ",
        env!("CARGO_MANIFEST_DIR"),
        "/scripts/install"
    );
    assert_eq!(
        sandbox.sh(&format!("{install}; find root ! -type d | wc -l; readlink root/sbin/umount.fuse.packfs")),
        "13\n/usr/bin/packfs\n"
    );
    sandbox.sh(
        "cd root/usr/share; packfs --completions bash | cmp - bash-completion/completions/packfs
        packfs --completions zsh | cmp - zsh/site-functions/_packfs; packfs --completions fish | cmp - fish/*/packfs.fish",
    );
    assert_eq!(sandbox.sh(&format!("{install} uninstall; find root ! -type d")), "");
}
