//! The limits on headers and listings.
//!
//! These mounts get little address space. So a size at its limit shows that it has passed the check
//! by failing for want of memory, and no test fills gigabytes.

use super::{assert_says, python, refusal};
use crate::support::Sandbox;
use crate::support::sevenz::{archive, number};

const OVER_2_GIB: &str = "bytes, over the limit of 2 GiB (2,147,483,648 bytes)";
const LACKS_2_GIB: &str = "2 GiB (2,147,483,648 bytes) are needed, and only ";

#[test]
fn a_7z_header_takes_up_to_2_gib() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import struct, zlib
for name, size in ("at.7z", 2 << 30), ("past.7z", (2 << 30) + 1):
    with open(name, "wb") as file:
        pointer = struct.pack("<QQI", 0, size, 0)
        file.write(b"7z\xbc\xaf\x27\x1c\0\4" + struct.pack("<I", zlib.crc32(pointer)) + pointer)
        file.truncate(32 + size)
"#,
    );
    assert_says(&refusal(&sandbox, "at.7z"), &format!("not enough memory for the 7z header: {LACKS_2_GIB}"));
    assert_says(&refusal(&sandbox, "past.7z"), &format!("the 7z header takes 2,147,483,649 {OVER_2_GIB}"));
}

#[test]
fn an_xz_index_takes_up_to_2_gib() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import lzma, struct, zlib
for name, size in ("at.xz", 2 << 30), ("past.xz", (2 << 30) + 4):  # It is counted in fours.
    with open(name, "wb") as file:
        file.write(lzma.compress(b"")[:12])
        file.seek(12 + size)
        footer = struct.pack("<I", size // 4 - 1) + b"\0\4"
        file.write(struct.pack("<I", zlib.crc32(footer)) + footer + b"YZ")
"#,
    );
    assert_says(&refusal(&sandbox, "at.xz"), &format!("not enough memory for the xz index: {LACKS_2_GIB}"));
    assert_says(&refusal(&sandbox, "past.xz"), &format!("the xz index takes 2,147,483,652 {OVER_2_GIB}"));
}

#[test]
fn a_zip_directory_takes_up_to_2_gib() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import struct, zipfile
with zipfile.ZipFile("small.zip", "w") as small:
    small.writestr("f", "")
start = open("small.zip", "rb").read()[:-22]
for name, size in ("at.zip", 2 << 30), ("past.zip", (2 << 30) + 1):
    with open(name, "wb") as file:
        file.write(start)
        file.seek(31 + size)
        file.write(b"PK\5\6" + struct.pack("<4H2IH", 0, 0, 1, 1, size, 31, 0))
"#,
    );
    // It is parsed as it is read, so this one gets as far as its zeros, and the local headers are used.
    assert_says(&sandbox.edit("at.zip", "", "test -f mnt/f"), "directory is missing or damaged");
    assert_says(&refusal(&sandbox, "past.zip"), &format!("directory takes 2,147,483,649 {OVER_2_GIB}"));
}

#[test]
fn an_archive_has_up_to_20_million_entries() {
    let sandbox = Sandbox::new();
    for (name, count) in [("at.7z", 20_000_000u64), ("past.7z", 20_000_001)] {
        let all = vec![0xff; count.div_ceil(8) as usize];
        let no_data = [&[0x0e][..], &number(all.len() as u64), &all].concat();
        sandbox.write(name, archive(&[], &[&[1, 5][..], &number(count), &no_data, &[0, 0]].concat()));
    }
    assert_says(&refusal(&sandbox, "at.7z"), "not enough memory for ");
    assert_says(&refusal(&sandbox, "past.7z"), "at least 20,000,001 entries, over the limit of 20,000,000");
}

#[test]
fn a_tar_members_extension_headers_take_up_to_16_mib() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import tarfile
for name, size in ("at.tar", 16 << 20), ("past.tar", (16 << 20) + 1):
    info = tarfile.TarInfo("f")
    info.pax_headers = {"comment": "x" * (size - 512 - len(f"{size} comment=\n"))}
    open(name, "wb").write(info.tobuf(tarfile.PAX_FORMAT) + bytes(1024))
"#,
    );
    sandbox.edit("at.tar", "ro", "test -f mnt/f");
    let expected = "takes 16,777,217 bytes, over the limit of 16 MiB (16,777,216 bytes)";
    assert_says(&refusal(&sandbox, "past.tar"), expected);
}

#[test]
fn a_tars_listing_past_1_gib_is_named_even_if_memory_ends_first() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import subprocess, tarfile
info = tarfile.TarInfo("f")
info.pax_headers = {"SCHILY.xattr.user.a": "x" * (15 << 20)}
frame = subprocess.run(["zstd", "-1"], input=info.tobuf(tarfile.PAX_FORMAT), capture_output=True).stdout
open("a.tar.zst", "wb").write(frame * 69)
"#,
    );
    let ran = sandbox.try_sh("mkdir mnt; ulimit -v 409600; packfs a.tar.zst mnt -o ro,cache=8m,spill=0");
    ran.fails(crate::support::exit::UNREADABLE, "bytes, over the limit of 1 GiB (1,073,741,824 bytes)");
}

#[test]
fn the_paths_of_implied_folders_add_up_to_1_gib() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import tarfile
for name, extra in ("at.tar", 0), ("past.tar", 1):
    chains = [(letter * 15, 4095) for letter in "abcdefgh"] + [("i" * 15, 180)]
    chains += [(letter * 255, 1) for letter in "jklmn"] + [("o" * (223 + extra), 1)]
    assert sum((len(folder) + 1) * depth * (depth + 1) // 2 for folder, depth in chains) == (1 << 30) + extra
    with tarfile.open(name, "w") as tar:
        for folder, depth in chains:
            tar.addfile(tarfile.TarInfo((folder + "/") * depth + "f"))
"#,
    );
    sandbox.edit("at.tar", "ro", "test $(ls mnt | wc -l) = 15");
    let expected = "1,073,741,825 bytes, over the limit of 1 GiB (1,073,741,824 bytes)";
    assert_says(&refusal(&sandbox, "past.tar"), expected);
}
