//! A save frames a stream as it was framed, so that whatever read it still does.

use super::xz_blocks;
use crate::support::{Sandbox, noise, text};

/// The lines of `zstd --list` that tell the frames, the window and the kind of check.
fn zstd_framing(sandbox: &Sandbox) -> String {
    sandbox.sh("zstd -lv a.zst 2>&1 | grep -oE '(Zstandard|Skippable) Frames: .*|Window Size: [^(]*|Check: \\w+' | xargs")
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | usize::from(*byte))
}

#[test]
fn one_member_stays_one_whatever_the_threads() {
    let decoders = [
        ("gzip -1", "zlib.decompressobj(31)"),
        ("bzip2 -1", "bz2.BZ2Decompressor()"),
        ("xz -0 -C sha256", "lzma.LZMADecompressor()"),
    ];
    let sandbox = Sandbox::new();
    sandbox.write("data", text(1, 50_000).repeat(60));
    for (tool, decoder) in decoders {
        sandbox.sh(&format!("echo | {tool} > a.z"));
        sandbox.edit("a.z", "mx=1,mmt=4", "cat data > mnt/a");
        sandbox.sh(&format!(
            "python3 -c 'import bz2, lzma, zlib, sys; first = {decoder}
sys.stdout.buffer.write(first.decompress(sys.stdin.buffer.read()))
assert first.eof and not first.unused_data' < a.z | cmp - data"
        ));
    }
}

#[test]
fn one_zstd_frame_stays_one_with_its_window_and_check() {
    let sandbox = Sandbox::new();
    sandbox.write("data", text(1, 100_000).repeat(200));
    sandbox.sh("cat data <(echo more) > edited");
    for (switches, options) in [("", "mmt=off"), ("--no-check --zstd=wlog=17", "mmt=4"), ("--long=23", "")] {
        sandbox.sh(&format!("zstd {switches} < data > a.zst"));
        let before = zstd_framing(&sandbox);
        assert!(before.starts_with("Zstandard Frames: 1 Window"), "{before}");
        sandbox.edit("a.zst", options, "echo more >> mnt/a");
        assert_eq!(zstd_framing(&sandbox), before);
        sandbox.sh("zstd -dc a.zst | cmp - edited");
    }
}

#[test]
fn skippable_frames_stay_unless_they_hold_offsets() {
    let sandbox = Sandbox::new();
    let (hint, note) = (r"P*M\30\4\0\0\0size", r"Q*M\30\2\0\0\0hi");
    sandbox.sh(&format!("(printf '{note}{hint}'; echo a | zstd; printf '{note}') > a.zst"));
    sandbox.edit("a.zst", "", "echo b >> mnt/a");
    let saved = sandbox.read("a.zst");
    assert!(
        saved.starts_with(b"Q*M\x18\x02\0\0\0hi\x28\xb5\x2f\xfd") && saved.ends_with(b"Q*M\x18\x02\0\0\0hi")
    );
    assert_eq!(sandbox.sh("zstd -dc a.zst"), "a\nb\n");

    sandbox.sh(&format!("(echo a | zstd; echo b | zstd; printf '{note}') > a.zst"));
    sandbox.edit("a.zst", "", "truncate -s 17m mnt/a");
    assert!(zstd_framing(&sandbox).starts_with("Zstandard Frames: 2 Window"));
}

#[test]
fn a_seekable_zstd_gets_a_new_seek_table() {
    let sandbox = Sandbox::new();
    sandbox.write("part", text(1, 1000));
    sandbox.sh("zstd part");
    let frame = sandbox.read("part.zst");
    let entry = [(frame.len() as u32).to_le_bytes(), 1000u32.to_le_bytes()].concat();
    let table = [b"^*M\x18\x19\0\0\0", &entry[..], &entry, b"\x02\0\0\0\0\xb1\xea\x92\x8f"].concat();
    sandbox.write("a.zst", [&frame[..], &frame, &table].concat());
    sandbox.edit("a.zst", "", "seq 100 >> mnt/a; cp mnt/a edited");

    let (saved, edited) = (sandbox.read("a.zst"), sandbox.read("edited"));
    let (mut frames, table) = saved.split_at(saved.len() - (8 + 3 * 8 + 9));
    assert!(table.starts_with(b"^*M\x18\x21\0\0\0") && table.ends_with(b"\x03\0\0\0\0\xb1\xea\x92\x8f"));
    for (entry, expected) in table[8..].chunks(8).zip(edited.chunks(1000)) {
        sandbox.write("frame", frames.split_off(..number(&entry[..4])).unwrap());
        assert_eq!(number(&entry[4..]), expected.len());
        assert_eq!(sandbox.sh("zstd -dc frame").as_bytes(), expected);
    }
    assert!(frames.is_empty());
}

#[test]
fn bgzf_stays_bgzf() {
    let sandbox = Sandbox::new();
    sandbox.write("data", [noise(1, 150_000), text(1, 100_000)].concat());
    sandbox.sh("seq 9 | bgzip > a.gz");
    let old = sandbox.read("a.gz");
    sandbox.edit("a.gz", "", "cat data > mnt/a");
    assert!(sandbox.read("a.gz").ends_with(&old[old.len() - 28..]), "the end-of-file marker");
    sandbox
        .sh("gzip -dc a.gz | cmp - data; bgzip -r a.gz; bgzip -b 200000 a.gz | cmp - <(tail -c 50000 data)");
}

#[test]
fn a_gzip_header_loses_only_what_described_the_old_data() {
    let sandbox = Sandbox::new();
    let header = |fields: &[u8]| {
        sandbox.write("fields", fields);
        sandbox.sh("gzip < fields | tail -c 8 > crc");
        [fields, &sandbox.read("crc")[..2]].concat()
    };
    sandbox.write("a.gz", header(b"\x1f\x8b\x08\x1f\x01\0\0\0\x02\x0b\x06\0RA\x02\0..name\0comment\0"));
    sandbox.sh("seq 9 | gzip | tail -c +11 >> a.gz");
    sandbox.edit("a.gz", "mx=1", "echo 10 >> mnt/a; touch -d 2200-01-01 mnt/a");
    assert!(sandbox.read("a.gz").starts_with(&header(b"\x1f\x8b\x08\x1a\0\0\0\0\x04\x0bname\0comment\0")));
    sandbox.sh("gzip -d < a.gz | cmp - <(seq 10)");
}

#[test]
fn an_xz_keeps_its_dictionary_check_and_filters() {
    let sandbox = Sandbox::new();
    let rows = [
        ("crc32", "CRC32", "--lzma2=dict=1MiB"),
        ("none", "None", "--x86 --lzma2=dict=1MiB"),
        ("sha256", "SHA-256", "--delta=dist=2 --arm --lzma2=dict=768KiB"),
    ];
    for (switch, check, filters) in rows {
        sandbox.sh(&format!("seq 110000 | xz -T1 -C {switch} {filters} > a.xz"));
        let mount = sandbox.mount("a.xz", "");
        sandbox.sh("seq 2 9999 > mnt/a");
        mount.save();
        sandbox.sh("seq 9 >> mnt/a");
        mount.unmount();
        let blocks: Vec<_> =
            xz_blocks(&sandbox, "a.xz").into_iter().map(|block| (block.1, block.2)).collect();
        assert_eq!(blocks, vec![(check.to_string(), filters.to_string()); 2]);
    }
    sandbox.edit("a.xz", "md=2m", "seq 9 > mnt/a");
    assert!(xz_blocks(&sandbox, "a.xz")[0].2.ends_with("dict=2MiB"));
}
