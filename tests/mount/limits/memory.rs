//! What decoders are charged, and what happens when they, an encoder or the cache do not fit.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::{assert_says, python};
use crate::support::sevenz::{Block, names, simple};
use crate::support::{Mount, Sandbox, exit};

const MIB: u64 = 1 << 20;

/// Makes `93.zip` (zstd) and `95.zip` (xz), whose members `0`, `1`, ... are 16 MiB of zeros.
fn zips_with_window(sandbox: &Sandbox, window_log: u32, members: u32) {
    let program = format!(
        r#"
import lzma, struct, subprocess, zlib
data = bytes(16 << 20)
zstd = subprocess.run(["zstd", "-1", "--long={window_log}"], input=data, capture_output=True).stdout
xz = lzma.compress(data, filters=[dict(id=lzma.FILTER_LZMA2, preset=0, dict_size=1 << {window_log})])
for method, packed in (93, zstd), (95, xz):
    body = directory = b""
    for number in range({members}):
        name = b"%d" % number
        common = struct.pack("<5H3I2H", 63, 0, method, 0, 33, zlib.crc32(data), len(packed), len(data), len(name), 0)
        directory += b"PK\1\2\x3f\0" + common + bytes(10) + struct.pack("<I", len(body)) + name
        body += b"PK\3\4" + common + name + packed
    end = struct.pack("<4H2IH", 0, 0, {members}, {members}, len(directory), len(body), 0)
    open("%d.zip" % method, "wb").write(body + directory + b"PK\5\6" + end)
"#
    );
    python(sandbox, &program);
}

fn read_start(mount: &Mount, name: impl ToString) -> std::io::Result<()> {
    File::open(mount.path(name.to_string()))?.read_exact_at(&mut [0; 10], 0)
}

/// Leaves the daemon `room` more bytes of address space.
fn confine(sandbox: &Sandbox, mount: &Mount, room: u64) {
    mount.settle();
    let status = fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:")).unwrap();
    let kibibytes: u64 = size.trim().trim_end_matches(" kB").parse().unwrap();
    sandbox.sh(&format!("prlimit --pid {} --as={}:", mount.pid(), (kibibytes << 10) + room));
}

/// Checks that `file` is charged `window` and a little more, and is read with just that as the limit.
#[track_caller]
fn assert_charged(sandbox: &Sandbox, archive: &str, file: &str, window: u64) {
    let refused = |limit: u64| {
        let log = sandbox.edit(archive, &format!("ro,memlimit={limit}"), &format!("! cat mnt/{file} > out"));
        let figure = log.rsplit_once(" of memory (").expect(&log).1.split(' ').next().unwrap();
        figure.replace(',', "").parse::<u64>().unwrap()
    };
    let needed = refused(window - 1);
    assert!((window..window + 4 * MIB).contains(&needed), "{archive} needs {needed}");
    assert_eq!(refused(needed - 1), needed);
    sandbox.edit(archive, &format!("ro,memlimit={needed}"), &format!("cat mnt/{file} > out"));
}

#[test]
fn zstd_and_xz_members_are_charged_their_windows() {
    let sandbox = Sandbox::new();
    for window_log in [20, 25] {
        zips_with_window(&sandbox, window_log, 1);
        assert_charged(&sandbox, "93.zip", "0", 1 << window_log);
        assert_charged(&sandbox, "95.zip", "0", 1 << window_log);
    }
}

#[test]
fn the_coders_of_a_7z_are_charged_their_windows() {
    let sandbox = Sandbox::new();
    sandbox.sh("head -c 8m /dev/zero > f; brotli -q 1 -w 23 f; lz4 -q -B7 f f.lz4; zstd -q --long=23 f
        7zz a -mx1 -m0=LZMA:d=8m lzma.7z f; 7zz a -m0=PPMd:mem=8m:o=2 ppmd.7z f
        7zz a -mx1 -mf=BCJ2 -md=8m bcj2.7z f");
    for (id, suffix) in [(1, "zst"), (2, "br"), (4, "lz4")] {
        let packed = sandbox.read(format!("f.{suffix}"));
        let block = Block { coders: &[1, 4, 4, 0xf7, 0x11, id], packed: &packed, size: 8 * MIB };
        sandbox.write(format!("{suffix}.7z"), simple(&[], &[block], &names(&["f"])));
    }
    for coder in ["zst", "br", "lz4", "lzma", "ppmd", "bcj2"] {
        assert_charged(&sandbox, &format!("{coder}.7z"), "f", 8 * MIB);
    }
}

#[test]
fn parked_decoders_keep_within_their_count_and_their_memory() {
    let sandbox = Sandbox::new();
    for (window_log, members, parked) in [(20, 21, 20), (26, 6, 4), (28, 3, 2)] {
        zips_with_window(&sandbox, window_log, members);
        for archive in ["93.zip", "95.zip"] {
            let mount = sandbox.mount(archive, "ro,cache=1m,spill=0");
            (0..members).for_each(|member| read_start(&mount, member).unwrap());
            let count = || mount.cache()["parked_decoders"].as_u64().unwrap();
            crate::support::wait_for(&format!("{parked} parked decoders of {archive}"), || count() == parked);
            mount.unmount();
        }
    }
}

#[test]
fn a_decoder_that_does_not_fit_fails_its_read_and_parked_ones_give_way() {
    let sandbox = Sandbox::new();
    zips_with_window(&sandbox, 27, 3);
    for archive in ["93.zip", "95.zip"] {
        let mount = sandbox.mount(archive, "ro,cache=1m,spill=0");
        confine(&sandbox, &mount, 100 * MIB);
        assert!(read_start(&mount, 0).is_err());
        assert_says(&mount.log(), "0: not enough memory for a decoder: 128.");
        confine(&sandbox, &mount, 200 * MIB);
        (0..3).for_each(|member| read_start(&mount, member).unwrap());
        mount.unmount();
    }
}

#[test]
fn an_encoder_that_does_not_fit_fails_the_save_and_keeps_the_edits() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.7z", "create,mmt=off");
    sandbox.sh("truncate -s 16m f; cat f > mnt/f");
    confine(&sandbox, &mount, 100 * MIB);
    let expected = "not enough memory for the encoder of LZMA2:d=16m: 192 MiB (201,326,592 bytes) are needed";
    sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, expected);
    confine(&sandbox, &mount, 300 * MIB);
    mount.unmount();
    assert!(
        sandbox
            .extracted_by_7zz("a.7z", "")
            .into_values()
            .eq([crate::support::Node::File(sandbox.read("f"))])
    );
}

#[test]
fn the_cache_keeps_within_the_free_memory() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 160m f; zstd -q -1 f; mkdir mnt");
    let block = Block { coders: &[1, 4, 4, 0xf7, 0x11, 1], packed: &sandbox.read("f.zst"), size: 160 * MIB };
    sandbox.write("a.7z", simple(&[], &[block], &names(&["f"])));
    let mount = sandbox.mount("a.7z", "ro,cache=1g,spill=0");
    confine(&sandbox, &mount, 80 * MIB);
    sandbox.sh("cmp f mnt/f");
    assert_says(
        &mount.unmount(),
        "not enough memory for the cache to grow: 8 MiB (8,388,608 bytes) are needed",
    );

    let log = sandbox.sh("ulimit -v 320000; packfs -f a.7z mnt -o ro,cache=1g,spill=0 2>&1 &
        until mountpoint -q mnt; do sleep 0.05; done; cmp f mnt/f; packfs -u mnt; wait");
    assert_says(&log, "the cache is cut from 1 GiB (1,073,741,824 bytes) to ");
}

#[test]
fn a_splice_that_does_not_fit_fails_the_save_and_keeps_the_edits() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 1000000 > f; 7zz a -mx1 -md=8m a.7z f");
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("echo x | tee -a f >> mnt/f");
    confine(&sandbox, &mount, 50 * MIB);
    sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, "not enough memory");
    assert_says(&mount.log(), "not enough memory for splicing an LZMA stream");
    sandbox.sh("cmp f mnt/f; packfs -u --discard mnt");
}
