//! What a stream is taken for: a tar, a single file, or either with something more.

use super::TOOLS;
use crate::support::{Sandbox, exit, noise};

#[test]
fn compressed_zeros_are_a_tar_only_if_few_and_named_so() {
    let rows = [
        ("a.tar.xz", "head -c 10240 /dev/zero | xz", ""),
        ("b.tgz", "head -c 1024 /dev/zero | gzip", ""),
        ("c.gz", "head -c 10240 /dev/zero | gzip", "c 10240\n"),
        ("d.tar.gz", "head -c 10752 /dev/zero | gzip", "d.tar 10752\n"),
        ("e.tar.xz", "(head -c 8192 /dev/zero; echo data) | xz --block-size=2048", "e.tar 8197\n"),
        ("f.tar.zst", "(head -c 32768 /dev/zero; echo CD001) | zstd", "f.tar 32774\n"),
    ];
    let sandbox = Sandbox::new();
    for (archive, make, shown) in rows {
        sandbox.sh(&format!("{make} > {archive}"));
        sandbox.edit(archive, "", "find mnt -type f -printf '%P %s\\n' > shown");
        assert_eq!(sandbox.sh("cat shown"), shown, "{archive}");
    }
}

#[test]
fn format_and_a_journal_make_zeros_a_tar_whatever_the_name() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.gz", "create,format=tar.gz");
    sandbox.sh("echo 1 > mnt/one; sync mnt/one");
    mount.kill();
    sandbox.edit("a.gz", "", "true");
    assert_eq!(sandbox.sh("tar -tzf a.gz"), "one\n");
}

#[test]
fn a_tar_that_was_compressed_again_shows_its_entries_read_only() {
    let sandbox = Sandbox::new();
    sandbox.write("src/large", noise(1, 300_000));
    sandbox.write("src/dir/small", "small");
    let mixes =
        ["gzip | gzip", "xz -0 | bzip2", "bzip2 | zstd", "zstd | xz -0", "gzip | xz -0 | zstd | gzip"];
    for mix in mixes {
        sandbox.sh(&format!("tar -C src -c . | {mix} > a.tar.gz"));
        let log = sandbox.edit("a.tar.gz", "", "diff -r src mnt; ! touch mnt/new");
        let times = mix.split('|').count();
        assert!(
            log.contains(&format!("read-only, as it is a tar that was compressed {times} times")),
            "{log}"
        );
    }
}

#[test]
fn what_is_compressed_again_and_cannot_show_as_a_tar_is_a_single_file() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo text | gzip | tee text | gzip > a.gz.gz");
    sandbox.edit("a.gz.gz", "", "cmp text mnt/a.gz; echo new | gzip > mnt/a.gz");
    assert_eq!(sandbox.sh("zcat a.gz.gz | zcat"), "new\n");

    sandbox.sh("tar -cz text | gzip | gzip | gzip | tee deep | gzip > b.gz");
    sandbox.edit("b.gz", "", "cmp deep mnt/b");

    sandbox.sh("tar -cz text | tee once | gzip > c.gz");
    let ran = sandbox.try_sh("TMPDIR=$PWD/missing packfs c.gz mnt; cmp once mnt/c; packfs -u mnt").succeeds();
    assert!(ran.stderr.contains("it holds a compressed tar, which shows as one file"), "{ran:?}");
}

#[test]
fn data_behind_a_stream_that_a_save_would_break_makes_it_read_only() {
    let rows = [
        ("zip -q b.zip f; cat b.zip", "a zip archive"),
        ("printf '\\0\\0\\0'; echo f | cpio -o -H newc", "a cpio archive"),
        ("printf '\\5\\0\\0\\0'", "a record of its size"),
        ("echo '-----BEGIN PGP SIGNATURE-----'", "a signature"),
    ];
    for ((extension, tool), (trailer, what)) in TOOLS.into_iter().zip(rows) {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("echo text > f; ({tool} < f; {trailer}) > a.{extension}"));
        let log = sandbox.edit(&format!("a.{extension}"), "", "cmp f mnt/a; ! touch mnt/a");
        assert!(log.contains(&format!("read-only, as {what} (")), "{log}");
    }
}

#[test]
fn an_xz_index_is_refused_past_its_limit_or_past_the_memory() {
    let sandbox = Sandbox::new();
    let over = "the xz index takes 2,147,483,652 bytes, over the limit of 2 GiB (2,147,483,648 bytes)";
    for (size, message) in [((2u64 << 30) + 4, over), (2 << 30, "not enough memory for the xz index")] {
        sandbox.sh(&format!(
            r#"python3 -c "if 1:
            import lzma, struct, zlib
            file, footer = open('a.xz', 'wb'), struct.pack('<I', {size} // 4 - 1) + b'\0\4'
            file.write(lzma.compress(b'')[:12])
            file.seek(12 + {size})
            file.write(struct.pack('<I', zlib.crc32(footer)) + footer + b'YZ')""#
        ));
        sandbox.try_sh("mkdir -p mnt; ulimit -v 2097152; packfs a.xz mnt").fails(exit::UNREADABLE, message);
    }
}
