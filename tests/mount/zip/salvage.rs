//! Archives whose directory is lost, repeats itself or has a slip.

use super::raw::{Raw, archive, member};
use super::{files, python, with_sources};
use crate::support::{Sandbox, Tree, errno, exit};

/// What a mount shows, which must be read-only for a `reason` that it logs.
#[track_caller]
fn read_only_tree(sandbox: &Sandbox, options: &str, reason: &str) -> Tree {
    let mount = sandbox.mount("a.zip", options);
    let tree = sandbox.tree("mnt");
    assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
    let log = mount.unmount();
    assert!(log.contains(reason), "{log}");
    tree
}

fn position(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

#[test]
fn a_zip_that_is_cut_short_shows_its_whole_members() {
    let sandbox = with_sources();
    sandbox.write("password", "secret");
    sandbox.sh("cp -r src whole; rm whole/text");
    for make in [
        "zip ../a.zip $all",
        "zip - $all | cat > ../a.zip",
        "zip -0 -fd ../a.zip $all",
        "zip -fd -fz ../a.zip $all",
        "zip -P secret ../a.zip $all",
        "bsdtar --format zip --options zip:zip64 -cf ../a.zip $all",
        "bsdtar --format zip --options zip:encryption=aes128 --passphrase secret -cf ../a.zip $all",
    ] {
        sandbox.sh(&format!("rm -f a.zip; cd src; all='empty folder/small noise text'; {make}"));
        sandbox.sh("truncate -s -20000 a.zip");
        let shown = read_only_tree(&sandbox, "passfile=password", "cut short within text");
        assert_eq!(shown, sandbox.tree("whole"), "{make}");
    }
}

#[test]
fn descriptors_are_found_with_and_without_a_signature() {
    let sandbox = Sandbox::new();
    let data = "PK\x07\x08\0\0\0\0\x05\0\0\0\0\0\0\0\0\0\0\0 PK\x03\x04";
    let mut bytes = Vec::new();
    for (name, signature, width) in [("a", "", 4), ("b", "", 8), ("c", "PK\x07\x08", 8), ("d", "", 4)] {
        let size = &(data.len() as u64).to_le_bytes()[..width];
        let gap =
            [signature.as_bytes(), &crc32fast::hash(data.as_bytes()).to_le_bytes(), size, size].concat();
        let mut local = Raw { flags: 8, gap, ..member(name, data) }.local();
        local[14..26].fill(0);
        bytes.extend(local);
    }
    sandbox.write("a.zip", bytes);
    let expected = files(&["a", "b", "c", "d"].map(|name| (name, data)));
    assert_eq!(read_only_tree(&sandbox, "", "central directory is missing"), expected);
}

#[test]
fn what_is_left_of_a_directory_gives_modes_and_links() {
    let sandbox = with_sources();
    sandbox
        .sh("cd src; ln -s text link; chmod 751 noise; zip -y ../a.zip link noise text empty folder/small");
    let whole = sandbox.read("a.zip");
    let mut damaged = whole.clone();
    damaged[whole.len() - 22 - 24 - "folder/small".len() - 46] ^= 1;
    for bytes in [&whole[..whole.len() - 40], &damaged] {
        sandbox.write("a.zip", bytes);
        assert_eq!(read_only_tree(&sandbox, "", "missing or damaged"), sandbox.tree("src"));
        sandbox.edit("a.zip", "", "test $(stat -c %a mnt/noise) = 751");
    }
}

#[test]
fn a_stored_zip_never_stands_in_for_the_one_that_is_cut() {
    let sandbox = Sandbox::new();
    let inner = archive(&[member("inner", "x")], b"");
    let outer = [member("a", "1"), Raw { data: inner.clone(), ..member("b.zip", "") }, member("c", "3")];
    let outer = archive(&outer, b"");
    let end = position(&outer, &inner) + inner.len();
    for (len, expected) in [(end - 1, "a\n"), (end, "a\nb.zip\n"), (end + 10, "a\nb.zip\n")] {
        sandbox.write("a.zip", &outer[..len]);
        let mount = sandbox.mount("a.zip", "");
        assert_eq!(sandbox.sh("ls mnt"), expected);
        assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
        mount.unmount();
    }
    sandbox.write("a.zip", &outer[..31]);
    sandbox.packfs(&["a.zip"]).fails(exit::UNREADABLE, "cut short");
}

#[test]
fn a_repeated_record_shows_and_is_saved_once() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        "with ZipFile('a.zip', 'w') as z:
            for name in 'a', 'folder/', 'b': z.writestr(name, name.upper() * (len(name) == 1))
            z.filelist[1:1] = z.filelist * 2",
    );
    sandbox.edit("a.zip", "", "test \"$(echo mnt/*)\" = 'mnt/a mnt/b mnt/folder'; mv mnt/a mnt/folder");
    assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), files(&[("folder/a", "A"), ("b", "B")]));
    assert_eq!(sandbox.sh("unzip -tqq a.zip; unzip -Z1 a.zip | sort"), "b\nfolder/\nfolder/a\n");
}

#[test]
fn an_overstated_size_is_no_bomb() {
    let sandbox = Sandbox::new();
    let expected = files(&[("a", &"a".repeat(999)), ("b", &"b".repeat(999)), ("c", &"c".repeat(999))]);
    for method in ["ZIP_STORED", "ZIP_DEFLATED"] {
        for (which, excess, local_too) in [(0, 1, 0), (0, 40, 0), (1, 40, 1), (2, 9, 1), (0, 99_999, 0)] {
            python(
                &sandbox,
                &format!(
                    "with ZipFile('a.zip', 'w', {method}) as z:
                        for name in 'abc': z.writestr(name, name * 999)
                        i = z.filelist[{which}]; i.compress_size += {excess}
                        if {local_too}: z.fp.seek(i.header_offset); z.fp.write(i.FileHeader())"
                ),
            );
            assert_eq!(sandbox.mounted_tree("a.zip", ""), expected, "{method} {which} {excess}");
        }
    }
}

#[test]
fn empty_members_may_point_anywhere() {
    let sandbox = Sandbox::new();
    let astray = |name, offset| Raw { offset: Some(offset), ..member(name, "") };
    let members = [member("folder/a", "x"), astray("folder/", 0), astray("b", 0), astray("c", 7)];
    sandbox.write("a.zip", archive(&members, b""));
    assert_eq!(read_only_tree(&sandbox, "", "not there"), files(&[("folder/a", "x"), ("b", ""), ("c", "")]));
}

#[test]
fn a_member_that_quotes_the_next_is_a_bomb() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        "import struct, zlib
def info(name, data, packed, offset):
    i = ZipInfo(name); i.compress_type, i.header_offset = ZIP_DEFLATED, offset
    i.CRC, i.file_size, i.compress_size = zlib.crc32(data), len(data), len(packed)
    return i
zeros = bytes(1 << 20); kernel = zlib.compress(zeros)[2:-4]
b = info('b', zeros, kernel, 36); quoted = b.FileHeader()
packed = struct.pack('<BHH', 0, len(quoted), len(quoted) ^ 0xffff) + quoted + kernel
a = info('a', quoted + zeros, packed, 0)
with ZipFile('a.zip', 'w') as z:
    z.fp.write(a.FileHeader() + packed); z.filelist += [a, b]; z.start_dir = z.fp.tell()",
    );
    assert_eq!(sandbox.sh("7zz x -so a.zip a | wc -c || true"), "1048607\n");
    sandbox.packfs(&["a.zip"]).fails(exit::UNREADABLE, "overlap");
}
