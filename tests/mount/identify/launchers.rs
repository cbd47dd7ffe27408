//! Scripts of every shell before an archive, and what else may depend on the archive's place or length.

use super::{assert_read_only, assert_refused, assert_writable, with_inner_archives};
use crate::support::noise;

const SCRIPT: &[u8] = b"#!/bin/sh\nexit\n";

#[test]
fn launchers_need_no_first_line_that_declares_them() {
    let sandbox = with_inner_archives();
    for launcher in [
        ":;exec java -jar \"$0\" \"$@\"\r\n@echo off\r\njava -jar \"%~f0\" %*\r\n",
        "@ 2>/dev/null # 2>nul & echo off & goto BOF\r\n:\nexec java -jar $0\n:BOF\r\n",
        "\u{feff}@echo off\r\n",
        "REM Starts it\r\nstart javaw -cp %0 Main\r\n",
    ] {
        sandbox.write("tool", [launcher.as_bytes(), &sandbox.read("inner.zip")].concat());
        assert_writable(&sandbox, "tool");
        assert!(sandbox.read("tool").starts_with(launcher.as_bytes()));
    }
    sandbox.write("page", [b"<html>\nexec java -jar $0\n</html>\n", &sandbox.read("inner.zip")[..]].concat());
    assert_read_only(&sandbox, "page", "no stub that packfs knows");
}

#[test]
fn a_footer_or_header_that_records_the_length_makes_it_read_only() {
    let sandbox = with_inner_archives();
    for inner in ["inner.zip", "inner.7z"] {
        let archive = sandbox.read(inner);
        let len = archive.len();
        for footer in [
            format!("{len:10}\n").into_bytes(),
            format!("{len:08x}").into(),
            format!("{len:010}{:010}", SCRIPT.len()).into(),
            (len as u32).to_be_bytes().into(),
            [&(len as u64).to_le_bytes()[..], b"MAGIC"].concat(),
        ] {
            sandbox.write("a.run", [SCRIPT, &archive, &footer].concat());
            assert_read_only(&sandbox, "a.run", "behind the archive records its length");
        }
        let program = std::fs::read("/bin/true").unwrap();
        sandbox.write("a.run", [&program[..], &(len as u64).to_le_bytes(), &archive].concat());
        assert_read_only(&sandbox, "a.run", "the data before the archive records its length");
        sandbox.write("a.run", [SCRIPT, &archive, b"The end\n"].concat());
        assert_writable(&sandbox, "a.run");
    }
}

#[test]
fn a_container_behind_a_stub_is_not_taken_for_its_last_member() {
    let sandbox = with_inner_archives();
    sandbox.write("script", SCRIPT);
    sandbox.sh("echo 2.0 > debian-binary");
    for stub in ["script", "/bin/true"] {
        for (make, name) in [
            ("bsdtar --format ar -cf held inner.zip", "an ar archive"),
            ("bsdtar --format ar -cf held debian-binary inner.zip", "a Debian package"),
            ("tar -cf held inner.zip", "a tar"),
            ("bsdtar --format iso9660 -cf held inner.zip", "an ISO 9660 image"),
        ] {
            sandbox.sh(&format!("{make}; cat {stub} held > a.run"));
            assert_refused(&sandbox, "a.run", &format!("it is {name} behind a stub"));
        }
    }
    sandbox.write("a.run", [SCRIPT, &noise(1, 3000), &sandbox.read("inner.zip")].concat());
    assert_read_only(&sandbox, "a.run", "unknown data lies between the script and the archive");
}

#[test]
fn a_zip_that_counts_the_archive_before_it_may_have_a_comment() {
    let sandbox = with_inner_archives();
    sandbox.sh("tar -C src -cf inner.tar inner.txt; gzip -k inner.tar; echo comment | zip -z inner.zip");
    for (first, options) in [("inner.tar", ""), ("inner.7z", ""), ("inner.tar.gz", "format=tar.gz")] {
        sandbox.sh(&format!("cat {first} inner.zip > both; zip -A both"));
        let log = sandbox.edit("both", options, "if touch mnt/new; then false; fi");
        assert!(log.contains("read-only, as") && log.contains("a zip"), "{log}");
    }
}
