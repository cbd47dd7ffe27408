//! Archives that outgrew their 16-bit and 32-bit fields, from writers with no Zip64.

use super::raw::{archive, member};
use super::{each, python};
use crate::support::{Sandbox, errno};

/// `add` writes a member: `data`, and `hole` zeros that take no room on the disk.
const WRITER: &str = "import struct, zlib
out, records = open('a.zip', 'wb'), []
def add(name, data, crc, size, method=0, hole=0):
    fields = struct.pack('<5H3I2H', 20, 0, method, 0, 33, crc, (len(data) + hole) % 2**32, size % 2**32, len(name), 0)
    records.append(b'PK\\1\\2\\x14\\0' + fields + struct.pack('<3H2I', 0, 0, 0, 0, out.tell() % 2**32) + name)
    out.write(b'PK\\3\\4' + fields + name + data); out.seek(hole, 1)
def small(name): add(name, name, zlib.crc32(name), len(name))
def end(saturate=False):
    directory, offset = b''.join(records), 2**32 - 1 if saturate else out.tell() % 2**32
    out.write(directory + struct.pack('<4s4H2IH', b'PK\\5\\6', 0, 0, len(records), len(records), len(directory), offset, 0))
    out.close()
";

#[test]
fn wrapped_offsets_and_packed_sizes_are_restored() {
    let sandbox = Sandbox::new();
    for ending in ["end()", "end(saturate=True)", "records.reverse(); end()"] {
        let members = "small(b'a'); add(b'big', b'head', 1, 2**32 + 9, hole=2**32 + 5); small(b'b')
add(b'exact', b'', 1, 2**33, hole=2**33); small(b'c')";
        python(&sandbox, &format!("{WRITER}{members}\n{ending}"));
        let mount = sandbox.mount("a.zip", "");
        let shown = sandbox.sh("cd mnt; cat a b c; head -c4 big; stat -c ' %s' big exact");
        assert_eq!(shown, "abchead 4294967305\n 8589934592\n", "{ending}");
        assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
        assert!(mount.unmount().contains("without Zip64"));
    }
}

#[test]
fn the_wrapped_size_of_deflated_data_is_measured() {
    let sandbox = Sandbox::new();
    // 4 GiB and 16 MiB of zeros, behind a start that does not shrink.
    let members = "import random
def piece(data): c = zlib.compressobj(9, 8, -15); return c.compress(data) + c.flush(zlib.Z_FULL_FLUSH)
noise, zeros = random.Random(1).randbytes(300_000), bytes(1 << 24)
crc = zlib.crc32(noise)
for _ in range(257): crc = zlib.crc32(zeros, crc)
add(b'big', piece(noise) + piece(zeros) * 257 + b'\\3\\0', crc, len(noise) + (257 << 24), 8); small(b'a'); end()";
    python(&sandbox, &format!("{WRITER}{members}"));
    let mount = sandbox.mount("a.zip", "");
    assert_eq!(sandbox.sh("stat -c %s mnt/big; cat mnt/a"), format!("{}\na", 300_000 + (257u64 << 24)));
    assert!(mount.unmount().contains("without Zip64"));
}

#[test]
fn a_wrapped_count_hides_no_entry_and_is_saved_right() {
    let sandbox = Sandbox::new();
    let members: Vec<_> =
        (0..65_538).map(|number| member(format!("{}/{number}", number / 1000), "")).collect();
    sandbox.write("a.zip", archive(&members, b""));
    sandbox.edit("a.zip", "", "rm mnt/65/65537");
    assert_eq!(each(&sandbox, "1").len(), 2 * 65_537 - 1);
    assert!(sandbox.sh("unzip -Zh a.zip").contains("number of entries: 65537"));
}
