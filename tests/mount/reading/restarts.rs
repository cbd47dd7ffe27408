//! Restart points inside LZMA streams: that they shorten the way, are checked, and go when they must.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::decoded;
use crate::support::{Sandbox, noise};

const FILES: u64 = 48;
const FILE_SIZE: u64 = 300_000;
const SIZE: u64 = FILES * FILE_SIZE;
/// What it takes at most to reach a byte from the restart point before it.
const NEAR: u64 = 6 << 20;

const ONE_STREAM: &str = "cd src; 7zz a -mx1 -m0=LZMA:d=64k ../a.7z .; mv ../a.7z ../a";

/// A sandbox with `src`, whose files decode quickly and depend on the window, and the archive `a` that `pack`
/// makes of it.
fn archive(pack: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    for file in 0..FILES {
        // With a call instruction now and then, for the branch filter.
        sandbox.write(
            format!("src/{file:02}"),
            [&noise(file, 24_995)[..], b"\xe8\x01\x02\0\0"].concat().repeat(12),
        );
    }
    sandbox.sh(pack);
    sandbox
}

/// The file of the restart points, if there is one.
fn points(sandbox: &Sandbox) -> Option<PathBuf> {
    let mut paths = fs::read_dir(sandbox.path(".cache/packfs")).unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.extension().is_some_and(|suffix| suffix == "points"))
}

/// Mounts `a`, compares one file, and returns how much was decoded for that.
#[track_caller]
fn cost_of(sandbox: &Sandbox, file: &str, options: &str) -> u64 {
    let mount = sandbox.mount("a", options);
    assert!(fs::read(mount.path(file)).unwrap() == sandbox.read(format!("src/{file}")));
    let cost = decoded(&mount);
    mount.unmount();
    cost
}

/// Reads the last page of the one file of the compressed file `a`. Returns that, and how much was decoded.
fn last_page(sandbox: &Sandbox) -> (std::io::Result<Vec<u8>>, u64) {
    let (mount, mut page) = (sandbox.mount("a", ""), vec![0; 4096]);
    let file = File::open(fs::read_dir(mount.path("")).unwrap().next().unwrap().unwrap().path()).unwrap();
    let read = file.read_exact_at(&mut page, SIZE - 4096).map(|()| page);
    drop(file);
    let cost = decoded(&mount);
    mount.unmount();
    (read, cost)
}

fn flip(path: PathBuf, offset: impl FnOnce(usize) -> usize) {
    let mut bytes = fs::read(&path).unwrap();
    let offset = offset(bytes.len());
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_later_mount_starts_near_what_it_reads() {
    let seven = |method: &str| ONE_STREAM.replace("-m0=LZMA:d=64k", method);
    let tar = |tool: &str| format!("tar -C src -c $(ls src) | {tool} > a");
    let packs = [
        seven("-m0=LZMA:d=64k"),
        seven("-m0=LZMA:d=64k:lc=5"),
        seven("-m0=LZMA2:d=64k -mmt=off"),
        seven("-m0=LZMA2:d=64k -mmt=off -mf=BCJ"),
        seven("-m0=LZMA:d=64k -mf=ARM"),
        tar("xz -0 -T1"),
        tar("xz -0 --format=lzma"),
        tar("lzip -0"),
    ];
    let sandbox = archive("true");
    for pack in packs {
        sandbox.sh(&format!("rm -rf a .cache; {pack}"));
        assert!(cost_of(&sandbox, "47", "") >= SIZE, "{pack}");
        for file in ["47", "30", "16"] {
            assert!(cost_of(&sandbox, file, "") < NEAR, "{pack}: {file}");
        }
        let log = sandbox.edit("a", "", "ls -r src | xargs -P3 -I{} cmp src/{} mnt/{}");
        assert!(!log.contains("without restart points"), "{pack}: {log}");
        sandbox.sh("test $(cat .cache/packfs/* | wc -c) -le $(($(stat -c %s a) * 15 / 100))");
    }
}

#[test]
fn one_large_file_gets_them_too() {
    let sandbox = archive("cat src/* > all");
    let expected = sandbox.read("all").split_off(SIZE as usize - 4096);
    for pack in ["xz -0 -T1 -Ccrc32", "xz -0 -T1 -Ccrc64", "xz -T1 -Csha256 --x86 --lzma2=preset=0", "zip"] {
        let zip = "7zz a -mx1 -mm=LZMA:d=64k a.zip all; mv a.zip a";
        sandbox.sh(&if pack == "zip" { zip.into() } else { format!("{pack} < all > a") });
        // The first mount stops halfway, so the second has to go on with the block's check.
        sandbox.edit("a", "", "dd if=$(echo mnt/*) of=/dev/null bs=4k skip=2400 count=1");
        for most in [7 << 20, NEAR] {
            let (page, cost) = last_page(&sandbox);
            assert!(page.unwrap() == expected && cost < most, "{pack}: {cost}");
        }
    }
}

#[test]
fn with_no_spill_file_they_serve_the_same_mount_even_where_none_may_be_on_disk() {
    let encrypted = ONE_STREAM.replace("-mx1", "-mx1 -ppw");
    for (pack, options, is_on_disk) in
        [(ONE_STREAM, "rw", true), (ONE_STREAM, "noindex", false), (&encrypted, "passfile=password", false)]
    {
        let sandbox = archive(&format!("echo pw > password; {pack}"));
        let mount = sandbox.mount("a", &format!("{options},cache=1m,spill=0"));
        sandbox.sh("cmp src/47 mnt/47; cmp src/30 mnt/30");
        assert!(decoded(&mount) < SIZE + (2 << 20), "{options}");
        sandbox.sh("echo x >> mnt/00");
        mount.unmount();
        assert_eq!(points(&sandbox).is_some(), is_on_disk, "{options}");
    }
}

#[test]
fn noindex_uses_none() {
    let sandbox = archive(ONE_STREAM);
    assert_eq!(
        ["rw", "noindex", "rw"].map(|options| cost_of(&sandbox, "47", options) < NEAR),
        [false, false, true]
    );
}

#[test]
fn a_corrupted_point_is_caught_and_an_earlier_one_serves() {
    let sandbox = archive(ONE_STREAM);
    cost_of(&sandbox, "47", "");
    let (path, sound) = (points(&sandbox).unwrap(), fs::read(points(&sandbox).unwrap()).unwrap());
    // The last point ends a little before the file does.
    flip(path.clone(), |len| len - 1000);
    let log = sandbox.edit("a", "", "cmp src/47 mnt/47");
    assert!(log.contains("a restart point is not used: it fails its checksum"), "{log}");
    assert!(cost_of(&sandbox, "47", "") < NEAR, "it has been taken again");
    for offset in (0..sound.len()).step_by(sound.len() / 5).chain([150, 200]) {
        fs::write(&path, &sound).unwrap();
        flip(path.clone(), |_| offset);
        sandbox.edit("a", "", "for n in 47 30 16; do cmp src/$n mnt/$n; done");
    }
    fs::write(&path, &sound[..sound.len() / 2]).unwrap();
    assert!((NEAR..SIZE).contains(&cost_of(&sandbox, "47", "")));
}

/// Replaces the state of the first point by that of the second, with all the CRCs that the file has for it.
fn forge(file: &[u8], archive: &str) -> Vec<u8> {
    let header =
        file.windows(archive.len()).position(|bytes| bytes == archive.as_bytes()).unwrap() + archive.len();
    let split = |start: usize| {
        let field = |at: usize| u32::from_le_bytes(*file[start + at..].first_chunk().unwrap()) as usize;
        let state = start + 24 + field(8);
        (&file[start + 24..state], state..state + field(12))
    };
    let (summary, first) = split(header);
    let state = &file[split(first.end).1];
    let fields = [
        &file[header..header + 12],
        &(state.len() as u32).to_le_bytes(),
        &crc32fast::hash(state).to_le_bytes(),
    ]
    .concat();
    let crc = crc32fast::hash(&[&fields, summary].concat()).to_le_bytes();
    [&file[..header], &fields, &crc, summary, state].concat()
}

#[test]
fn a_point_that_is_whole_but_wrong_gives_neither_an_error_nor_a_wrong_byte() {
    for pack in [ONE_STREAM, "tar -C src -c $(ls src) | xz -0 -T1 > a"] {
        let sandbox = archive(pack);
        cost_of(&sandbox, "47", "");
        let path = points(&sandbox).unwrap();
        fs::write(&path, forge(&fs::read(&path).unwrap(), sandbox.path("a").to_str().unwrap())).unwrap();
        let log = sandbox.edit("a", "", "cmp src/14 mnt/14; cmp src/16 mnt/16");
        assert!(log.contains("decoded again without restart points"), "{log}");
        assert!(points(&sandbox).is_none());
    }
}

#[test]
fn an_xz_blocks_check_covers_what_is_reached_through_a_point() {
    // LZMA2 stores the noise in front as it is, so only the check can tell that it has changed.
    let sandbox = archive("true");
    sandbox.write("src/00", noise(99, FILE_SIZE as usize));
    sandbox.sh("cat src/* | xz -0 -T1 > a");
    flip(sandbox.path("a"), |_| 1000);
    sandbox.edit("a", "", "dd if=$(echo mnt/*) of=/dev/null bs=4k skip=2400 count=1");
    assert!(points(&sandbox).is_some());
    assert_eq!(crate::support::errno(last_page(&sandbox).0), libc::EIO);
    assert!(points(&sandbox).is_none());
}

#[test]
fn a_save_carries_those_of_copied_data_and_no_others() {
    let sandbox = archive(ONE_STREAM);
    cost_of(&sandbox, "47", "");
    sandbox.edit("a", "", "echo new > mnt/new");
    assert!(cost_of(&sandbox, "47", "") < NEAR, "the block was copied");

    // The first point's window is in this file, and noise is kept as it is.
    let is_kept = |file: &str| {
        let (bytes, index) =
            (sandbox.read(format!("src/{file}")), points(&sandbox).map(|path| fs::read(path).unwrap()));
        index.is_some_and(|index| {
            bytes[..25_000].chunks(1000).any(|part| index.windows(32).any(|window| window == &part[..32]))
        })
    };
    assert!(is_kept("13"));
    sandbox.edit("a", "mx=1", "rm mnt/13");
    assert!(!is_kept("13"));
    cost_of(&sandbox, "47", "");
    assert!(cost_of(&sandbox, "47", "") < NEAR);
    sandbox.edit("a", "noindex", "echo newer > mnt/new");
    assert!(points(&sandbox).is_none());
}

/// A sandbox with `src`, which has so much noise in its second third that a stream of it resets its state there.
fn with_a_state_reset() -> Sandbox {
    let sandbox = archive("true");
    for file in 13..19 {
        sandbox.write(format!("src/{file:02}"), noise(file, FILE_SIZE as usize));
    }
    sandbox
}

#[test]
fn what_a_save_has_spliced_has_them_before_it_is_read() {
    let sandbox = with_a_state_reset();
    let seven = ONE_STREAM.replace("-m0=LZMA:d=64k", "-m0=LZMA2:d=64k -mmt=off");
    for pack in [&seven, "tar -C src -c $(ls src) | xz -0 -T1 > a"] {
        sandbox.sh(&format!("rm -rf a .cache; {pack}"));
        let log = sandbox.edit("a", "", "echo x | tee -a src/00 >> mnt/00");
        assert!(log.contains("a splice recodes"), "{log}");
        assert!(cost_of(&sandbox, "28", "") < NEAR, "{pack}");
        sandbox.edit("a", "", "echo x | tee -a src/28 >> mnt/28");
        sandbox.sh("rm -rf out; mkdir out; bsdtar -C out -xf a; diff -r src out");
    }
}

#[test]
fn what_an_export_has_encoded_has_them_unless_it_was_secret() {
    let sandbox = with_a_state_reset();
    sandbox.sh("echo pw > password; cd src; zip -q0 ../plain.zip *; zip -q0 -Ppw ../secret.zip *");
    // The header can only state a dictionary of 96 KiB.
    let method = "format=7z,mx=1,m0=LZMA2:d=80k,mmt=1,mf=off";
    let mount = sandbox.mount("secret.zip", "passfile=password");
    sandbox.packfs(&["--save", "mnt", "--to", "b", "-o", method, "-o", "noencrypt"]).succeeds();
    mount.unmount();
    assert_eq!(sandbox.sh("ls .cache/packfs"), "");
    let mount = sandbox.mount("plain.zip", "");
    sandbox.packfs(&["--save", "mnt", "--to", "a", "-o", method]).succeeds();
    mount.unmount();
    assert!(cost_of(&sandbox, "28", "") < NEAR);
}

#[test]
fn they_go_with_their_archive() {
    for change in ["rm a", "touch a"] {
        let sandbox = archive(ONE_STREAM);
        cost_of(&sandbox, "47", "");
        sandbox.sh(&format!("{change}; zip -q other.zip src/00"));
        sandbox.edit("other.zip", "ro", "true");
        assert!(points(&sandbox).is_none(), "{change}");
    }
}
