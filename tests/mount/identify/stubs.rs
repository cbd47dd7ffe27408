//! Archives behind a prefix.

use super::{assert_read_only, assert_writable, with_inner_archives};
use crate::support::noise;

/// Zeros with little-endian integers of four bytes at the given offsets.
fn with_fields(len: usize, fields: &[(usize, u32)]) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for (offset, value) in fields {
        bytes[*offset..][..4].copy_from_slice(&value.to_le_bytes());
    }
    bytes
}

/// The 512 bytes of a PE's headers, with one section behind them.
fn pe(section_size: u32, certificate_size: u32) -> Vec<u8> {
    let coff = [(0, 0x5a4d), (0x3c, 64), (64, 0x4550), (70, 1), (84, 224)];
    let optional = [(88, 0x10b), (180, 16), (220, certificate_size)];
    with_fields(512, &[&coff[..], &optional, &[(328, section_size), (332, 512)]].concat())
}

/// The 512 bytes of a Mach-O's headers, with one segment from the start of the file.
fn mach_o(segment_size: u32) -> Vec<u8> {
    with_fields(512, &[(0, 0xfeed_facf), (16, 1), (20, 72), (32, 0x19), (36, 72), (80, segment_size)])
}

#[test]
fn an_archive_behind_a_stub_is_writable() {
    let sandbox = with_inner_archives();
    for stub in [
        std::fs::read("/bin/true").unwrap(),
        [pe(100, 0), noise(1, 100), b";!@Install@!UTF-8!\n;!@InstallEnd@!".into()].concat(),
        [mach_o(612), noise(1, 100)].concat(),
        b"#!/bin/sh\n# Compare with sha256sum.\nexec java -jar \"$0\"\n".into(),
        b"@ECHO OFF\r\njava -jar %0\r\n".into(),
        b"Cr24\x03\0\0\0\x04\0\0\0head".into(),
        b"JM\x01\0".into(),
    ] {
        for inner in ["inner.zip", "inner.7z"] {
            sandbox.write("both", [&stub[..], &sandbox.read(inner)].concat());
            assert_writable(&sandbox, "both");
            assert!(sandbox.read("both").starts_with(&stub));
        }
    }
}

#[test]
fn unknown_data_is_a_stub_only_if_the_offsets_count_it() {
    let sandbox = with_inner_archives();
    for prefix in [noise(1, 1000), vec![0; 2048], b"Dear reader,\n".into(), sandbox.read("inner.zip")] {
        sandbox.write("both.zip", [prefix, sandbox.read("inner.zip")].concat());
        assert_read_only(&sandbox, "both.zip", "read-only");
    }
    sandbox.write("prefix", noise(1, 1000));
    sandbox.sh("cat prefix inner.7z > both.7z; cat prefix inner.zip > both.zip; zip -A both.zip");
    assert_read_only(&sandbox, "both.7z", "the data before the archive is no stub");
    assert_writable(&sandbox, "both.zip");
}

#[test]
fn an_archive_that_is_part_of_a_program_is_read_only() {
    let sandbox = with_inner_archives();
    for inner in ["inner.zip", "inner.7z"] {
        let (archive, elf) = (sandbox.read(inner), std::fs::read("/bin/true").unwrap());
        let len = archive.len() as u32;
        sandbox.sh(&format!("objcopy --add-section .assets={inner} /bin/true program"));
        for program in [
            sandbox.read("program"),
            [&pe(len, 0)[..], &archive].concat(),
            [&mach_o(512 + len)[..], &archive].concat(),
            [&elf[..], &archive, &u64::from(len).to_le_bytes()].concat(),
            [&elf[..], &noise(1, 300), &archive, &[0; 100]].concat(),
        ] {
            sandbox.write("program", program);
            assert_read_only(&sandbox, "program", "the archive lies in the middle of a program");
        }
        sandbox.write("program", [&pe(0, 64)[..], &archive, &noise(1, 64)].concat());
        assert_read_only(&sandbox, "program", "it is a signed program");
    }
}

#[test]
fn a_script_that_knows_too_much_of_its_payload_is_read_only() {
    let sandbox = with_inner_archives();
    let zip = sandbox.read("inner.zip");
    for (line, reason) in [
        (format!("tail -c{} \"$0\" > a.zip", zip.len()), "records its length"),
        (format!("filesizes=\"{}\"", zip.len()), "records its length"),
        ("tail -n +4 \"$0\" | sha256sum -c sums".into(), "verifies a checksum"),
    ] {
        sandbox.write("a.run", [format!("#!/bin/sh\n{line}\nexit\n").as_bytes(), &zip].concat());
        assert_read_only(&sandbox, "a.run", reason);
    }
    sandbox.sh("(echo '#!/bin/sh'; tar -H v7 -c inner.zip) > a.run");
    assert_read_only(&sandbox, "a.run", "the archive lies in the middle of a script's data");
}

#[test]
fn a_zip_that_is_cut_short_is_not_taken_for_the_zip_that_it_stores() {
    let sandbox = with_inner_archives();
    sandbox.sh("cp inner.zip src; cd src; zip -q0 ../outer.zip inner.txt inner.zip");
    let outer = sandbox.read("outer.zip");
    let directory = outer.len() - 22 - usize::from(outer[outer.len() - 10]);
    for stub in [Vec::new(), std::fs::read("/bin/true").unwrap(), b"#!/bin/sh\nexit\n".into()] {
        sandbox.write("cut", [&stub, &outer[..directory]].concat());
        assert_read_only(&sandbox, "cut", "read-only");
    }
}

#[test]
fn an_archive_behind_a_stub_may_store_one_of_the_other_kind() {
    let sandbox = with_inner_archives();
    for (outer, other) in [("inner.zip", "inner.7z"), ("inner.7z", "inner.zip")] {
        sandbox.sh(&format!("(cat /bin/true {outer}; echo trailer) > both; chmod +x both"));
        sandbox.edit("both", "mx=0", &format!("cp {other} mnt"));
        sandbox.edit("both", "", &format!("./both; cmp {other} mnt/{other}; rm mnt/*"));
        assert_writable(&sandbox, "both");
    }
}
