//! The compressors that are only read: lz4, lzip, `.lzma`, `.Z` and Brotli.

use crate::support::{Mount, Sandbox, errno, exit, noise, text};

/// Each compressor's suffix, name and command.
const TOOLS: [(&str, &str, &str); 5] = [
    ("lz4", "lz4", "lz4 -c"),
    ("lz", "lzip", "lzip -0"),
    ("lzma", "lzma", "xz -0 -F lzma"),
    ("Z", "compress", "compress -f"),
    ("br", "brotli", "brotli -q 2"),
];

#[test]
fn each_shows_a_tar_a_cpio_or_a_single_file_whatever_its_name() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    for (suffix, name, tool) in TOOLS {
        sandbox.sh(&format!(
            "tar -C src -c . | {tool} > a.tar.{suffix}; cp a.tar.{suffix} nameless; {tool} < src/a.c > a.{suffix}
            (cd src; find . | cpio -oH newc) | {tool} > a.cpio.{suffix}; cp a.{suffix} a.zip
            {tool} < /dev/null > empty.{suffix}"
        ));
        let mount = sandbox.mount(&format!("a.tar.{suffix}"), "");
        assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{name}");
        assert_eq!(sandbox.attributes("mnt"), sandbox.attributes("src"), "{name}");
        assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
        let log = mount.unmount();
        let reason = format!("mounting read-only, as packfs does not write .{suffix} files");
        assert!(log.contains(&reason) && log.matches("mounting read-only").count() == 1, "{log}");
        for archive in ["nameless".into(), format!("a.cpio.{suffix}")] {
            assert_eq!(sandbox.mounted_tree(&archive, ""), sandbox.tree("src"), "{name}: {archive}");
        }
        for archive in [format!("a.{suffix}"), "a.zip".into()] {
            sandbox.edit(&archive, "", "cmp src/a.c mnt/a; ! touch mnt/a");
        }
        sandbox.edit(&format!("empty.{suffix}"), "", "cmp /dev/null mnt/empty");
    }
}

#[test]
fn none_is_written_but_each_converts() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    for (suffix, _, tool) in TOOLS {
        let (tar, saying) =
            (format!("a.tar.{suffix}"), format!("packfs reads tar.{suffix}, but does not write it"));
        sandbox.packfs(&[&tar, "mnt", "-o", "create"]).fails(exit::USAGE, &saying);
        sandbox
            .packfs(&["new", "mnt", "-o", &format!("create,format={suffix}")])
            .fails(exit::USAGE, "does not write");
        sandbox.sh(&format!(
            "test ! -e {tar} -a ! -e new; tar -C src -c . | {tool} > {tar}; {tool} < src/a.c > a.{suffix}"
        ));
        let mount = sandbox.mount(&tar, "");
        sandbox.packfs(&["--save", "mnt", "--to", &format!("b.tar.{suffix}")]).fails(exit::USAGE, &saying);
        sandbox.sh("rm -f b.*; packfs --save mnt --to b.tar.gz; packfs --save mnt --to b.tar; packfs --save mnt --to b.zip
            tar -C src -df b.tar.gz; tar -C src -df b.tar");
        assert_eq!(sandbox.extracted_by_7zz("b.zip", ""), sandbox.tree("src"));
        mount.unmount();
        sandbox.edit(&format!("a.{suffix}"), "", "packfs --save mnt --to b.gz; zcat b.gz | cmp - src/a.c");
    }
    for name in ["a.tlz", "a.taz", "a.deb", "a.rpm"] {
        sandbox.packfs(&[name, "mnt", "-o", "create"]).fails(exit::USAGE, "does not write it");
    }
}

#[test]
fn brotli_is_told_by_its_name_even_if_it_starts_like_gzip_or_ends_with_a_zip() {
    let sandbox = Sandbox::new();
    // A last meta-block's length, less one, follows the window's size.
    sandbox.write("a", text(1, 0x088b + 1));
    sandbox.write("noise", noise(1, 50_000));
    sandbox.sh("brotli -w 24 < a > a.br; cp a.br a.dat; zip -q0 b noise; brotli -q 1 < b.zip > b.zip.br
        gzip < a > c.br; echo text > d.br; echo ';text' > e.br");
    assert!(sandbox.read("a.br").starts_with(b"\x1f\x8b\x08"));
    sandbox.edit("a.br", "", "cmp a mnt/a");
    sandbox.edit("a.dat", "", "cmp a mnt/a");
    sandbox.edit("b.zip.br", "", "cmp b.zip mnt/b.zip");
    sandbox.edit("c.br", "", "cmp a mnt/c; echo gzip is written >> mnt/c");
    for name in ["d.br", "e.br"] {
        sandbox.packfs(&[name, "mnt"]).fails(exit::UNREADABLE, name);
    }
}

#[test]
fn other_files_are_not_guessed_to_be_brotli_or_lzma() {
    let sandbox = Sandbox::new();
    let endless = [&b"\x01\0\0\x01\0"[..], &[0xff; 8], &vec![0; 2 << 20]].concat();
    let files = (0..40).map(|seed| if seed % 2 == 0 { noise(seed, 3000) } else { text(seed, 3000) });
    for bytes in files.chain([b";".into(), endless]) {
        sandbox.write("file", bytes);
        sandbox.packfs(&["file", "mnt"]).fails(exit::UNREADABLE, "not an archive that packfs knows");
    }
    sandbox.sh("truncate -s 4096 zeros.lzma");
    sandbox.packfs(&["zeros.lzma", "mnt"]).fails(exit::UNREADABLE, "zeros");
}

#[test]
fn lzma_may_have_any_properties_and_a_size() {
    let sandbox = Sandbox::new();
    sandbox.write("a", text(1, 300_000));
    sandbox.sh("xz -F lzma --lzma1=lc=0,lp=2,pb=0,dict=64k < a > a.lzma; cp a.lzma a.dat");
    // With a size as well as an end marker, and with a dictionary of 4 GiB that the size makes needless.
    let sized =
        [&sandbox.read("a.lzma")[..1], &[0xff; 4], &300_000_u64.to_le_bytes(), &sandbox.read("a.lzma")[13..]];
    sandbox.write("a.sized", sized.concat());
    sandbox.sh("7zz a -m0=LZMA:lc8:d=64k -mhc=off a.7z a");
    let packed: usize = sandbox.listed("a.7z", "", "Packed Size")[0].parse().unwrap();
    let header = [&[2 * 45 + 8, 0, 0, 1, 0][..], &300_000_u64.to_le_bytes()].concat();
    sandbox.write("a.lc8", [&header, &sandbox.read("a.7z")[32..][..packed]].concat());
    for archive in ["a.lzma", "a.dat", "a.sized", "a.lc8"] {
        sandbox.edit(archive, "", "cmp a mnt/a");
    }
}

#[test]
fn skippable_frames_of_any_size_may_come_before_lz4() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 1000 > a; lz4 -c a > frame; zstd -c a > other");
    for size in [0, 100_000_u32] {
        let skippable = [&b"\x5f\x2a\x4d\x18"[..], &size.to_le_bytes(), &vec![7; size as usize]].concat();
        for frame in ["frame", "other"] {
            sandbox.write("a.x", [&skippable[..], &skippable, &sandbox.read(frame)].concat());
            sandbox.edit("a.x", "ro", "cmp a mnt/a");
        }
    }
}

#[test]
fn data_behind_the_stream_is_announced_but_a_damaged_member_is_not_taken_for_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 1000 > a");
    for tool in ["lz4 -c", "lz4 -lc", "lzip", "xz -F lzma"] {
        sandbox.sh(&format!("({tool} < a; echo LZI is no magic) > a.x"));
        let log = sandbox.edit("a.x", "", "cmp a mnt/a");
        assert!(log.contains("it ends with 16 bytes of other data"), "{tool}: {log}");
    }
    for tool in ["lz4 -c", "lzip"] {
        sandbox.sh(&format!("{tool} < a > member; (cat member; printf X; tail -c +2 member) > a.x"));
        let log = sandbox.edit("a.x", "", "! cat mnt/a");
        assert!(log.contains("is damaged"), "{tool}: {log}");
    }
}

#[test]
fn a_cut_tar_shows_the_files_that_are_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("a", text(1, 100_000));
    sandbox.write("b", text(2, 600_000));
    for (suffix, name, tool) in TOOLS {
        sandbox.sh(&format!(
            "tar -c a b | {tool} > whole; head -c $(($(stat -c %s whole) * 3 / 4)) whole > cut.{suffix}"
        ));
        let log = sandbox.edit(&format!("cut.{suffix}"), "", "cmp a mnt/a; test $(ls mnt) = a");
        assert!(log.contains("it is cut short"), "{name}: {log}");
        let mount = sandbox.mount(&format!("cut.{suffix}"), "");
        let ran = sandbox.packfs(&["--save", "mnt", "--to", &format!("{suffix}.zip")]).succeeds();
        assert!(ran.stderr.contains("it has only what the mount shows"), "{name}: {ran:?}");
        mount.unmount();
    }
}

#[test]
fn parts_are_joined_even_with_no_magic_or_no_end_marker() {
    let sandbox = Sandbox::new();
    sandbox.write("a", text(1, 100_000));
    for (suffix, _, tool) in TOOLS {
        sandbox.sh(&format!("{tool} < a | split -b 10001 - a.{suffix}."));
        sandbox.edit(&format!("a.{suffix}.ab"), "", "cmp a mnt/a");
    }
}

#[test]
fn a_second_mount_starts_from_the_index_and_at_a_restart_point() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "large",
        [text(1, 100_000).repeat(25), noise(2, 400_000), text(3, 100_000).repeat(25)].concat(),
    );
    sandbox.sh("echo 1 > last; tar -cf a.tar large last");
    let decoded = |mount: &Mount| mount.cache()["decoded_bytes"].as_u64().unwrap();
    for (make, restarts) in [
        ("lz4 -B5 -c", true),
        ("lz4 -BX -B4 -c", true),
        ("split -b 1m --filter='lz4 -BD -B4 -c'", true),
        ("split -b 1m --filter='lzip -0'", true),
        ("compress", true),
        ("xz -0 -F lzma", false),
        ("brotli -q 1", false),
    ] {
        sandbox.sh(&format!("{make} < a.tar > a.x"));
        sandbox.edit("a.x", "", "true");
        let mount = sandbox.mount("a.x", "");
        assert_eq!(decoded(&mount), 0, "{make}");
        sandbox.sh("cmp last mnt/last");
        assert!(!restarts || decoded(&mount) < 4 << 20, "{make}");
        sandbox.sh("cmp large mnt/large");
        mount.unmount();
    }
}

#[test]
fn a_tar_that_was_compressed_twice_leaves_no_clear_copy_of_a_file_of_an_encrypted_archive() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo secret > a; tar -cz a | tee once | lz4 -c > a.tgz.lz4; echo pw > pw
        7zz a -ppw secret.7z a.tgz.lz4; 7zz a open.7z a.tgz.lz4");
    for (archive, check, is_refused) in
        [("secret.7z", "cmp once inner/a.tgz", true), ("open.7z", "cmp a inner/a", false)]
    {
        let outer = sandbox.mount(archive, "ro,passfile=pw");
        let inner = Mount::start(&sandbox, "mnt/a.tgz.lz4", "inner", "");
        sandbox.sh(check);
        let log = inner.unmount();
        assert_eq!(log.contains("it holds a compressed tar, which shows as one file"), is_refused, "{log}");
        outer.unmount();
    }
}

#[test]
fn a_legacy_name_that_passes_for_utf8_is_decoded_and_converts() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; cd src; name=$'\\xc9\\xbd.txt'; echo 1 > $name; ln -s $name link
        tar -cf - * | compress -f > ../a.tar.Z");
    let _mount = sandbox.mount("a.tar.Z", "charset=euc-jp");
    sandbox.sh("cmp mnt/表.txt mnt/link; packfs --save mnt --to b.tar
        mkdir out; tar -C out -xf b.tar; diff -r --no-dereference mnt out");
}
