//! Mounting and reading: formats by content, decoding on demand, and the cache.

mod restarts;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::{Mount, Sandbox, exit, noise, text};

fn decoded(mount: &Mount) -> u64 {
    mount.cache()["decoded_bytes"].as_u64().unwrap()
}

/// 48 files of 256 KiB in one block.
fn solid_archive(sandbox: &Sandbox) -> u64 {
    (0..48).for_each(|n| sandbox.write(format!("src/{n:02}"), text(n, 256 << 10)));
    sandbox.sh("cd src; 7zz a -mx1 -mmt=off ../a.7z .");
    48 << 18
}

#[test]
fn shows_what_7zz_packed() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    for switches in ["", "-ms=off", "-mhc=off", "-mx0", "-m0=LZMA", "-mf=BCJ", "-ms=100k"] {
        sandbox.sh(&format!("rm -f a.7z; cd src; 7zz a -snl {switches} ../a.7z ."));
        let mount = sandbox.mount("a.7z", "");
        assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{switches}");
        assert_eq!(sandbox.attributes("mnt"), sandbox.attributes("src"), "{switches}");
        mount.unmount();
    }
}

#[test]
fn the_format_is_told_by_content() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    sandbox.sh("cd src; 7zz a -snl -t7z ../a.zip .; zip -qry ../z .; mv ../z.zip ../z.7z");
    assert_eq!(sandbox.mounted_tree("a.zip", ""), sandbox.tree("src"));
    assert_eq!(sandbox.mounted_tree("z.7z", ""), sandbox.tree("src"));
}

#[test]
fn what_is_no_archive_is_one_clear_line() {
    let sandbox = Sandbox::new();
    sandbox.write("notes.7z", text(1, 5000));
    sandbox.sh("mkdir mnt; : > empty.zip; mkfifo pipe");
    let cases = [
        ("notes.7z", "not an archive"),
        ("empty.zip", "-o create"),
        ("missing.7z", "No such file"),
        ("pipe", "not a regular file"),
    ];
    for (archive, cause) in cases {
        let ran = sandbox.packfs(&[archive, "mnt"]).fails(exit::UNREADABLE, cause);
        assert!(
            ran.stderr.starts_with(&format!("packfs: {archive}: ")) && ran.stderr.lines().count() == 1,
            "{ran:?}"
        );
    }
    assert_eq!(sandbox.sh("find .state -mindepth 2"), "");
}

#[test]
fn decodes_only_what_is_read_and_only_that_far() {
    let sandbox = Sandbox::new();
    solid_archive(&sandbox);
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("ls -lR mnt");
    assert_eq!(decoded(&mount), 0);
    assert_eq!(fs::read(mount.path("03")).unwrap(), sandbox.read("src/03"));
    assert_eq!(decoded(&mount), 4 << 18);
    fs::read(mount.path("20")).unwrap();
    assert_eq!(decoded(&mount), 21 << 18, "the parked decoder goes on");
    assert_eq!(mount.cache()["parked_decoders"], 1);
    mount.unmount();
}

#[test]
fn reading_in_order_decodes_ahead() {
    let sandbox = Sandbox::new();
    let size = solid_archive(&sandbox);
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("cat mnt/0[0-7] > /dev/null");
    crate::support::wait_for("read-ahead", || decoded(&mount) == size);
    mount.unmount();
}

#[test]
fn reading_many_files_in_no_order_decodes_the_rest_too() {
    let sandbox = Sandbox::new();
    (0..100).for_each(|n| sandbox.write(format!("src/{n:02}"), text(n % 3, 200_000)));
    sandbox.sh("cd src; 7zz a -mx1 -ms=2f ../a.7z .");
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("for n in $(seq -w 0 5 25); do cmp mnt/$n src/$n; done");
    assert!(decoded(&mount) <= 6 * 400_000, "a few files are no reason");
    sandbox.sh("for n in $(seq 30 5 60); do cmp mnt/$n src/$n; done");
    crate::support::wait_for("the rest", || decoded(&mount) == 100 * 200_000);
    mount.unmount();
}

#[test]
fn what_is_read_ahead_of_an_open_is_never_served_stale() {
    let sandbox = Sandbox::new();
    sandbox.sh("for n in 1 2 3 4 5 6; do echo old $n > $n; done; tar -cf a.tar 1 2 3 4 5 6");
    let mount = sandbox.mount("a.tar", "");
    // Once a lookup has led to an open, the next lookup reads its file.
    let shown = sandbox.sh("cd mnt
        cat 1; test -f 2; echo new 2 | dd of=2 conv=notrunc status=none; cat 2
        cat 3; test -f 4; truncate -s 3 4; cat 4; echo
        cat 5; test -f 6; rm 6; python3 -c 'import os; os.mknod(\"7\")'; cat 7; stat -c %s 7");
    assert_eq!(shown, "old 1\nnew 2\nold 3\nold\nold 5\n0\n");
    mount.unmount();
}

#[test]
fn a_small_cache_costs_one_decode_in_any_order_thanks_to_the_spill_file() {
    let sandbox = Sandbox::new();
    let size = solid_archive(&sandbox);
    for (options, decodes_once) in
        [("cache=1m", true), ("cache=1m,spill=0", false), ("cache=0,spill=1m", false)]
    {
        sandbox.sh("rm -rf .cache");
        let mount = sandbox.mount("a.7z", options);
        for name in (0..48).rev().step_by(4).map(|n| format!("{n:02}")) {
            assert_eq!(fs::read(mount.path(&name)).unwrap(), sandbox.read(format!("src/{name}")));
        }
        let cache = mount.cache();
        assert!(
            cache["used"].as_u64() <= cache["limit"].as_u64()
                && cache["spilled"].as_u64() <= cache["spill_limit"].as_u64()
        );
        assert_eq!(decoded(&mount) == size, decodes_once, "{options}: {cache}");
        mount.unmount();
    }
}

#[test]
fn a_full_or_missing_spill_disk_fails_no_read() {
    let sandbox = Sandbox::new();
    solid_archive(&sandbox);
    let _disk = sandbox.small_disk("tiny", "600k");
    for folder in ["tiny", "missing"] {
        sandbox.sh(&format!("mkdir -p mnt; TMPDIR=$PWD/{folder} packfs a.7z mnt -o cache=1m,spill=1g"));
        sandbox.sh("for n in 47 30 12 40 00; do cmp mnt/$n src/$n; done; packfs -u mnt");
    }
}

#[test]
fn sixteen_readers_share_their_decoders() {
    let sandbox = Sandbox::new();
    let size = solid_archive(&sandbox);
    sandbox.sh("cd src; 7zz a -mx1 -mmt=off -ms=3m ../b.7z .");
    for archive in ["a.7z", "b.7z"] {
        let mount = sandbox.mount(archive, "cache=2m");
        sandbox.sh("ls src | shuf --random-source=a.7z | xargs -P16 -I{} cmp src/{} mnt/{}");
        assert_eq!(decoded(&mount), size, "{archive}");
        mount.unmount();
    }
}

#[test]
fn shuffled_reading_of_many_short_intervals_decodes_each_once() {
    let sandbox = Sandbox::new();
    let (files, size) = (640, 200_000);
    (0..files).for_each(|n| sandbox.write(format!("src/{n:03}"), noise(n, 500).repeat(size / 500)));
    sandbox.sh("cd src; 7zz a -mx1 -m0=LZMA2:d=64k:c=1m -mmt=2 ../a.7z .");
    // Only half of it is prefetched, and far more decoders are left in the rest than can be parked.
    let mount = sandbox.mount("a.7z", "cache=1m,spill=140m");
    sandbox.sh("ls src | shuf --random-source=a.7z | (cd mnt; xargs cat) | wc -c");
    let times = decoded(&mount) as f64 / (files as usize * size) as f64;
    assert!(times < 1.015, "{times}");
    mount.unmount();
}

#[test]
fn restart_points_shorten_the_way() {
    let sandbox = Sandbox::new();
    let data = text(7, 12 << 20);
    sandbox.write("big", &data);
    sandbox.sh("7zz a -mx1 -m0=LZMA2:c=1m -mmt=2 a.7z big");
    let mount = sandbox.mount("a.7z", "");
    let mut bytes = [0; 4096];
    File::open(mount.path("big")).unwrap().read_exact_at(&mut bytes, 11 << 20).unwrap();
    assert_eq!(bytes, data[11 << 20..][..4096]);
    assert!(decoded(&mount) <= 2 << 20);
    assert_eq!(fs::read(mount.path("big")).unwrap(), data);
    mount.unmount();
}

#[test]
fn folders_list_in_the_order_of_their_data() {
    let sandbox = Sandbox::new();
    ["z", "m/2", "m/1", "a"].iter().for_each(|name| sandbox.write(format!("src/{name}"), noise(1, 100)));
    sandbox.sh("cd src; zip -q ../a.zip m z m/2 m/1 a");
    let mount = sandbox.mount("a.zip", "");
    assert_eq!(sandbox.sh("cd mnt; find -mindepth 1 -printf '%P '"), "z m m/2 m/1 a ");
    mount.unmount();
}

#[test]
fn owners_and_modes_follow_the_options() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo x > f; chmod 4777 f; tar --owner=1234 --group=5678 -cf a.tar f");
    let me = fs::metadata(sandbox.path("f")).unwrap();
    for (options, expected) in [
        ("", (me.uid(), me.gid(), 0o4777)),
        ("owners", (1234, 5678, 0o4777)),
        ("uid=7,gid=8,umask=027", (7, 8, 0o4750)),
    ] {
        let mount = sandbox.mount("a.tar", options);
        let shown = fs::metadata(mount.path("f")).unwrap();
        assert_eq!((shown.uid(), shown.gid(), shown.mode() & 0o7777), expected, "{options}");
        assert!(sandbox.sh("findmnt -no OPTIONS mnt").contains("nosuid,nodev"));
        mount.unmount();
    }
}
