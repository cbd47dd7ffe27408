//! What an exported archive holds, as other programs see it.

use crate::support::{Mount, Sandbox, Tree, exit, noise, text};

/// Runs `--save mnt --to`, which must succeed, and returns its notices.
#[track_caller]
fn export(sandbox: &Sandbox, arguments: &str) -> String {
    sandbox.try_sh(&format!("packfs --save mnt --to {arguments}")).succeeds().stderr
}

#[track_caller]
fn refused(sandbox: &Sandbox, arguments: &str, code: i32, saying: &str) {
    sandbox.try_sh(&format!("packfs --save mnt --to {arguments}")).fails(code, saying);
    assert!(!sandbox.path(arguments.split(' ').next().unwrap()).exists());
}

/// What `bsdtar` extracts, into `out`.
#[track_caller]
fn extracted_by_bsdtar(sandbox: &Sandbox, archive: &str) -> Tree {
    sandbox.sh(&format!("rm -rf out; mkdir out; bsdtar -C out -xpf {archive}"));
    sandbox.tree("out")
}

/// A sandbox with three small files in `src`.
fn with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 30_000));
    sandbox.write("src/d/b", noise(2, 20_000));
    sandbox.write("src/d/c", text(3, 9_000));
    sandbox
}

/// Whether `copy` has a run from the first half of `original`, which it can only have by copying.
fn shares_packed_bytes(sandbox: &Sandbox, original: &str, copy: &str) -> bool {
    let (original, copy) = (sandbox.read(original), sandbox.read(copy));
    copy.windows(256).any(|window| window == &original[1000..1256])
}

#[test]
fn edits_go_into_every_type_and_the_mount_keeps_them() {
    for (source, make) in [("s.zip", "zip -qry ../s.zip ."), ("s.tar.gz", "tar -czf ../s.tar.gz .")] {
        let sandbox = with_files();
        sandbox.sh(&format!(
            "cd src; ln -s a link; mkdir -m 750 hollow; chmod 600 a; touch -d @1000000000 a d/*; {make}"
        ));
        let (before, mount) = (sandbox.read(source), sandbox.mount(source, ""));
        sandbox.sh("cd mnt; echo more >> a; mv d/b moved; rm d/c; echo new > d/new; touch -d @1200000000 a d d/new hollow");
        let state =
            || sandbox.sh("find .state .cache -type f -exec sha256sum {} + 2>/dev/null | sort || true");
        let (shown, attributes, state_before) = (sandbox.tree("mnt"), sandbox.attributes("mnt"), state());
        for target in ["t.7z", "t.zip", "t.tar", "t.tar.gz", "t.tar.xz", "t.tar.bz2", "t.tar.zst"] {
            export(&sandbox, target);
            assert_eq!(extracted_by_bsdtar(&sandbox, target), shown, "{source} to {target}");
            assert_eq!(sandbox.attributes("out"), attributes, "{source} to {target}");
        }
        assert!(sandbox.read(source) == before);
        assert_eq!(state(), state_before);
        mount.unmount();
        assert_eq!(sandbox.mounted_tree(source, ""), shown);
    }
}

#[test]
fn blocks_are_copied_from_read_only_and_split_archives_unless_options_decide_coding() {
    for (source, make, suffix) in [
        ("s.7z", "7zz a -m0=BZip2 ../s.7z .", "7z"),
        ("s.7z.001", "7zz a -m0=BZip2 -v10k ../s.7z .", "7z"),
        ("s.zip", "7zz a -mm=BZip2 ../s.zip .", "zip"),
        ("s.tar.xz", "tar -c a d | xz -0 > ../s.tar.xz", "tar.xz"),
        ("s.tar.gz", "tar -b1 -c a d | gzip -1 > ../s.tar.gz", "tar.gz"),
    ] {
        let sandbox = with_files();
        sandbox.write("src/d/b", text(2, 60_000));
        sandbox.sh(&format!("cd src; {make}"));
        let mount = sandbox.mount(source, "ro");
        let coder = if suffix.starts_with("tar") { "mx=7" } else { "m0=LZMA" };
        for (stem, options, is_copied) in [("copy", "mmt=1", true), ("new", coder, false)] {
            let target = format!("{stem}.{suffix}");
            export(&sandbox, &format!("{target} -o {options}"));
            assert_eq!(shares_packed_bytes(&sandbox, source, &target), is_copied, "{source} to {target}");
            sandbox.sh(&format!("7zz t {target}"));
            assert_eq!(extracted_by_bsdtar(&sandbox, &target), sandbox.tree("src"));
        }
        mount.unmount();
    }
}

#[test]
fn the_volumes_of_a_zip_become_one_file() {
    let sandbox = with_files();
    sandbox.write("src/big", noise(4, 150_000));
    sandbox.sh("cd src; zip -qr -s 64k ../s.zip big a d");
    let mount = sandbox.mount("s.zip", "");
    export(&sandbox, "t.zip");
    sandbox.sh("unzip -tq t.zip");
    assert_eq!(sandbox.extracted_by_7zz("t.zip", ""), sandbox.tree("src"));
    mount.unmount();
}

#[test]
fn stubs_and_trailers_stay_behind() {
    for (suffix, make) in [
        ("7z", "7zz a ../p.7z .; cat /bin/true ../p.7z"),
        ("zip", "zip -qr ../p.zip .; cat /bin/true ../p.zip"),
        ("tar", "tar -c a d"),
        ("tar.gz", "tar -cz a d"),
        ("tar.xz", "tar -cJ a d"),
    ] {
        let sandbox = with_files();
        sandbox.sh(&format!("cd src; ({}; echo THE-TRAILER) > ../setup.exe", make.replace(" .;", " . >&2;")));
        let (mount, target) = (sandbox.mount("setup.exe", ""), format!("t.{suffix}"));
        export(&sandbox, &target);
        sandbox.sh(&format!("test $(grep -ac -e THE-TRAILER -e GLIBC {target}) = 0"));
        assert_eq!(extracted_by_bsdtar(&sandbox, &target), sandbox.tree("src"));
        sandbox.extracted_by_7zz(&target, "");
        mount.unmount();
    }
}

#[test]
fn a_tar_keeps_its_headers_in_another_compressor() {
    let sandbox = with_files();
    sandbox.sh("tar -C src --owner=ann:7 --group=staff:8 -czf s.tgz .");
    let mount = sandbox.mount("s.tgz", "");
    export(&sandbox, "t.tar.xz");
    export(&sandbox, "t.tar");
    sandbox.sh("cmp <(gzip -dc s.tgz) <(xz -dc t.tar.xz); gzip -dc s.tgz | cmp - t.tar");
    mount.unmount();
}

#[test]
fn entries_get_the_names_that_they_show_and_hidden_ones_are_dropped() {
    let sandbox = with_files();
    sandbox
        .sh("cd src; echo old > twice; ln a link; tar -cPf ../s.tar --transform 's,^a$,../a,' a link twice
        echo new > twice; tar -rf ../s.tar twice");
    let mount = sandbox.mount("s.tar", "");
    export(&sandbox, "t.tar");
    assert_eq!(sandbox.sh("tar -tPf t.tar"), "a\nlink\ntwice\n");
    sandbox.sh("mkdir out; tar -C out -xf t.tar; test out/a -ef out/link");
    assert_eq!(sandbox.tree("out"), sandbox.tree("mnt"));
    mount.unmount();
}

#[test]
fn what_the_target_cannot_hold_is_reported() {
    let sandbox = with_files();
    sandbox.sh("cd src; ln a hard; mkfifo pipe; echo x > $'bad\\xff'; tar -cf ../s.tar a hard pipe bad* -C / dev/null
        cd ..; printf '%s\\n' a hard pipe | (cd src; bsdtar --format newc -cf ../s.cpio -T -)");
    let mount = sandbox.mount("s.tar", "charset=utf-8");
    sandbox.sh("python3 -c \"import os; os.setxattr('mnt/a', 'user.k', b'v')\"");
    let notices = export(&sandbox, "t.7z");
    for notice in [
        "1 link copied: hard",
        "1 fifo left out: pipe",
        "1 device left out: dev/null",
        "no owners; 3 files",
        "no extended attributes; 2 files",
        "1 file renamed to: bad%FF",
    ] {
        assert!(notices.contains(notice), "{notice}: {notices}");
    }
    sandbox.extracted_by_7zz("t.7z", "");
    sandbox.sh("cmp .out/hard src/a; cmp .out/a src/a; cmp .out/bad%FF src/bad*; test -d .out/dev");
    mount.unmount();

    let mount = sandbox.mount("s.cpio", "");
    assert!(!export(&sandbox, "t.tar").contains("holds no"));
    sandbox.sh("mkdir out; tar -C out -xf t.tar; test out/a -ef out/hard; test -p out/pipe; cmp out/a src/a");
    mount.unmount();
}

#[test]
fn made_up_modes_times_and_directories_are_not_stored() {
    let sandbox = with_files();
    sandbox.sh("bzip2 -c src/a > a.bz2; cd src; zip -qk ../s.zip d/b d/c");
    let mount = sandbox.mount("a.bz2", "");
    export(&sandbox, "t.7z");
    assert_eq!(sandbox.listed("t.7z", "", "Modified"), [""; 0]);
    assert!(sandbox.listed("t.7z", "", "Attributes").iter().all(|attributes| !attributes.contains("rw")));
    mount.unmount();
    let mount = sandbox.mount("s.zip", "");
    export(&sandbox, "u.7z");
    assert_eq!(sandbox.listed("u.7z", "", "Path"), ["D/B", "D/C"]);
    mount.unmount();
}

#[test]
fn a_single_file_target_takes_exactly_one_file() {
    let sandbox = with_files();
    sandbox.sh("xz -c src/a > a.xz");
    let mount = sandbox.mount("a.xz", "");
    sandbox.sh("touch -d @1000000000 mnt/a");
    for (target, tool) in [("b.xz", "xz"), ("b.gz", "gzip"), ("b.bz2", "bzip2"), ("b.zst", "zstd")] {
        assert!(export(&sandbox, target).contains("a will show as b"));
        sandbox.sh(&format!("{tool} -dc {target} | cmp - src/a"));
    }
    assert_eq!(sandbox.read("b.gz")[4..8], 1_000_000_000u32.to_le_bytes());
    sandbox.sh("echo stray > mnt/stray");
    refused(&sandbox, "c.xz", exit::USAGE, "exactly one regular file, and the mount has a, stray");
    export(&sandbox, "c.zip");
    assert_eq!(sandbox.extracted_by_7zz("c.zip", ""), sandbox.tree("mnt"));
    sandbox.sh("rm mnt/stray");
    mount.unmount();
}

#[test]
fn unreadable_files_are_named_or_skipped_even_in_blocks_that_would_be_copied() {
    for (source, make) in [("s.zip", "zip -qr0 ../s.zip ."), ("s.7z", "7zz a -mx0 -ms=off ../s.7z .")] {
        for target in ["t.zip", "t.7z", "t.tar.gz"] {
            let sandbox = with_files();
            sandbox.write("src/d/b", noise(2, 600_000));
            sandbox.sh(&format!("cd src; {make}"));
            let mut bytes = sandbox.read(source);
            bytes[300_000] ^= 1;
            sandbox.write(source, bytes);
            let mount = sandbox.mount(source, "");
            if target == "t.zip" {
                refused(&sandbox, target, exit::UNSAVED, "1 file cannot be read: d/b");
            }
            assert!(export(&sandbox, &format!("{target} -o skip_damaged,mmt=1")).contains("left out d/b"));
            sandbox.sh(&format!("rm src/d/b; mkdir out; bsdtar -C out -xf {target}"));
            assert_eq!(sandbox.tree("out"), sandbox.tree("src"));
            mount.unmount();
        }
    }
}

#[test]
fn files_before_the_damage_in_a_solid_block_are_rescued() {
    for target in ["t.7z", "t.zip"] {
        let sandbox = Sandbox::new();
        for seed in 0..3 {
            sandbox.write(format!("src/{seed}"), text(seed, 300_000));
        }
        sandbox.sh("cd src; 7zz a -mx1 ../s.7z .");
        let mut bytes = sandbox.read("s.7z");
        let in_last_file = bytes.len() * 9 / 10;
        bytes[in_last_file..in_last_file + 8].fill(0xff);
        sandbox.write("s.7z", bytes);
        let mount = sandbox.mount("s.7z", "");
        assert!(export(&sandbox, &format!("{target} -o skip_damaged")).contains("left out 2"));
        sandbox.sh("rm src/2");
        assert_eq!(sandbox.extracted_by_7zz(target, ""), sandbox.tree("src"));
        mount.unmount();
    }
}

#[test]
fn what_is_whole_in_a_cut_download_is_rescued() {
    for (source, make) in [("s.tar.gz", "tar -cz a d/c d/b"), ("s.zip", "zip -q - a d/c d/b")] {
        let sandbox = with_files();
        sandbox.sh(&format!("cd src; {make} > ../whole; head -c -9000 ../whole > ../{source}"));
        let (mount, target) = (sandbox.mount(source, ""), source.replace("s.", "t."));
        let notices = export(&sandbox, &format!("{target} -o skip_damaged"));
        assert!(notices.contains("only what the mount shows"), "{notices}");
        sandbox.sh(&format!("rm src/d/b; mkdir out; bsdtar -C out -xf {target}"));
        assert_eq!(sandbox.tree("out"), sandbox.tree("src"));
        mount.unmount();
    }
}

#[test]
fn the_source_is_decoded_once_and_not_spilled() {
    let sandbox = Sandbox::new();
    for seed in 0..8 {
        sandbox.write(format!("src/{seed}"), text(seed, 4000).repeat(250));
    }
    sandbox.sh("cd src; zip -qr ../s.zip .");
    // Of two encoding threads, one may stall while the other fills the cache, and its chunks then rightly spill.
    for target in ["t.7z -mx=0 -mmt=off", "t.tar", "t.zip"] {
        let mount = sandbox.mount("s.zip", "cache=3m,spill=64m");
        export(&sandbox, target);
        let cache = &mount.cache();
        assert_eq!(cache["spilled"], 0, "{target}");
        assert!(
            (8_000_000..9_000_000).contains(&cache["decoded_bytes"].as_u64().unwrap()),
            "{target}: {cache}"
        );
        mount.unmount();
    }
}

#[test]
fn an_encrypted_source_stays_encrypted_unless_told_otherwise() {
    let sandbox = with_files();
    sandbox.sh("echo old > old; echo new > new; cd src; 7zz a -pold -mhe ../s.7z .");
    let mount = sandbox.mount("s.7z", "passfile=old");
    let opens =
        |target: &str, password: &str| sandbox.try_sh(&format!("7zz t -p{password} {target}")).code == 0;
    export(&sandbox, "same.7z");
    export(&sandbox, "other.7z -o passfile=new");
    assert!(shares_packed_bytes(&sandbox, "s.7z", "same.7z"));
    assert!(opens("same.7z", "old") && opens("other.7z", "new") && !opens("other.7z", "old"));
    sandbox.sh("if 7zz l -pwrong same.7z || 7zz l -pwrong other.7z; then exit 1; fi");

    assert!(export(&sandbox, "t.zip").contains("cannot encrypt names"));
    assert!(
        sandbox.listed("t.zip", "", "Method").iter().filter(|method| method.contains("AES-256")).count() == 3
    );
    assert_eq!(sandbox.extracted_by_7zz("t.zip", "-pold"), sandbox.tree("src"));

    refused(&sandbox, "t.tar", exit::USAGE, "noencrypt");
    for target in ["clear.7z", "clear.tar"] {
        export(&sandbox, &format!("{target} -o noencrypt"));
        assert_eq!(sandbox.extracted_by_7zz(target, "-pwrong"), sandbox.tree("src"));
    }
    mount.unmount();
}

#[test]
fn encrypt_leaves_no_member_in_the_clear() {
    let sandbox = with_files();
    sandbox.sh("echo old > old; cd src; zip -q ../s.zip a; zip -q -P old ../s.zip d/b d/c");
    let mount = sandbox.mount("s.zip", "passfile=old");
    export(&sandbox, "same.zip");
    assert_eq!(sandbox.listed("same.zip", "", "Encrypted"), ["-", "+", "+"]);
    for (target, options, cipher) in
        [("all.zip", "encrypt", "ZipCrypto"), ("aes.zip", "mem=AES128", "AES-128")]
    {
        export(&sandbox, &format!("{target} -o {options}"));
        assert!(sandbox.listed(target, "", "Method").iter().all(|method| method.contains(cipher)));
        assert_eq!(sandbox.extracted_by_7zz(target, "-pold"), sandbox.tree("src"));
    }
    mount.unmount();
}

#[test]
fn an_archive_inside_an_encrypted_mount_is_secret_too() {
    let sandbox = with_files();
    sandbox.sh("echo old > old; (cd src; zip -qr ../inner.zip .); 7zz a -pold outer.7z inner.zip");
    let outer = Mount::start(&sandbox, "outer.7z", "outer", "ro,passfile=old");
    let mount = sandbox.mount("outer/inner.zip", "ro");
    refused(&sandbox, "t.tar", exit::USAGE, "noencrypt");
    refused(&sandbox, "t.zip", exit::PASSWORD, "password");
    export(&sandbox, "t.zip -o passfile=old");
    assert_eq!(
        sandbox.listed("t.zip", "", "Method").iter().filter(|method| method.contains("AES-256")).count(),
        3
    );
    mount.unmount();
    outer.unmount();
}

#[test]
fn a_file_with_another_password_is_not_just_called_damaged() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 99 | tee a > b; echo one > password; 7zz a -pone a.7z a; 7zz a -ptwo a.7z b");
    let mount = sandbox.mount("a.7z", "passfile=password");
    refused(&sandbox, "new.7z", exit::UNSAVED, "another password");
    refused(&sandbox, "- -o format=7z", exit::USAGE, "standard output");
    mount.unmount();
}
