//! Zeros or garbage where a header should be are damage, in every format. Padding is not.

use std::ops::Range;

use super::{find, overwrite};
use crate::support::{Sandbox, exit, noise};

/// Shell functions for [`Row::make`]. `first NAME BACK` prints the offset of the first NAME in `a`, less BACK.
const FUNCTIONS: &str = r#"
    offsets() { LC_ALL=C grep -boaP "$1" a | cut -d: -f1; }
    first() { echo $(($(offsets "$1" | sed -n 1p) - $2)); }
    last() { echo $(($(offsets "$1" | tail -1) - $2)); }
    number() { od -An -tu8 -j "$1" -N8 a; }
    members() { cat src/file-[01]* | $1 > a; stat -c %s a; cat src/file-[23]* | $1 >> a; cat src/file-[45]* | $1 >> a; }
    cpios() { (cd src; ls $1 | cpio --quiet -o -H $2); }
    package() {
        printf 'Name: a\nVersion: 1\nRelease: 1\nSummary: a\nLicense: MIT\n%%description\n' > a.spec
        printf '%%install\ncp -a %%{_topdir}/src %%{buildroot}/src\n%%files\n/src\n' >> a.spec
        rpmbuild --quiet -bb a.spec -D "_topdir $PWD" -D "_tmppath $PWD" -D "_dbpath $PWD/db" -D '_rpmfilename ../a' \
            -D '__os_install_post %nil' -D "_binary_payload $1" >&2
    }
"#;

/// One kind of archive, and one header in it.
struct Row {
    name: &'static str,
    /// A script that packs the files of `src` into `a`, and prints the header's offset.
    make: &'static str,
    header_len: usize,
    /// What `a` goes through once it is damaged.
    filter: &'static str,
}

const fn row(name: &'static str, header_len: usize, make: &'static str) -> Row {
    Row { name, make, header_len, filter: "cat" }
}

const TAR: &str = "tar -C src -cf a $(ls src); first file-30 0";

const ROWS: &[Row] = &[
    row("a.tar", 512, TAR),
    Row { filter: "gzip -1", ..row("a.tar.gz", 512, TAR) },
    Row { filter: "xz -0", ..row("a.tar.xz", 512, TAR) },
    row("pax.tar", 512, "tar -C src -H pax -cf a $(ls src); first 'PaxHeaders[^/]*/file-30' 2"),
    row("empty-files.tar", 512, "touch $(seq 100 190); tar -cf a $(seq 100 190); echo 15360"),
    row("newc.cpio", 110, "cpios '*' newc > a; first file-30 110"),
    row("odc.cpio", 76, "cpios '*' odc > a; first file-30 76"),
    row("joined.cpio", 110, "(cpios 'file-[012]*' newc; cpios 'file-[345]*' newc) > a; first file-30 110"),
    row("initrd", 10, "cpios 'file-[012]*' newc > a; stat -c %s a; cpios 'file-[345]*' newc | gzip >> a"),
    row("a.a", 60, "ar rc a src/*; offsets '/[0-9]+ {8}' | sed -n 21p"),
    row("a.rpm", 110, "package w0.ufdio; last ./src/file-30 110"),
    row("a.cab", 16, "(cd src; gcab -c ../a *); first file-30 16"),
    row(
        "joined.cab",
        36,
        "(cd src; gcab -c ../a file-[012]*; gcab -c ../b file-[345]*); stat -c %s a; cat b >> a",
    ),
    row("directory.zip", 46, "zip -qj0 a.zip src/*; mv a.zip a; last file-30 46"),
    row(
        "end.zip",
        22,
        "zip -qj 1.zip src/file-10*; zip -qj0 a.zip src/* 1.zip; mv a.zip a; last 'PK\\x05\\x06' 0",
    ),
    row("a.7z", 32, "7zz a -mhc=off a.7z ./src/* > /dev/null; mv a.7z a; echo $(($(number 12) + 32))"),
    row("a.iso", 33, "genisoimage -quiet -R -o a src; first FILE_30 33"),
    row("joliet.iso", 2048, "genisoimage -quiet -J -o a src; echo 34816"),
    row("root.iso", 34, "genisoimage -quiet -R -J -o a src; echo $(($(first FILE_10 0) / 2048 * 2048))"),
    row("a.udf", 38, "genisoimage -quiet -udf -o a src; first file-30 39"),
    row("bridge.iso", 38, "genisoimage -quiet -udf -R -hide 'file-5*' -o a src; first '\\x08file-30' 38"),
    row("inodes.sqfs", 2, "mksquashfs src a -quiet -no-progress; number 64"),
    row("names.sqfs", 8, "mksquashfs src a -quiet -no-progress -noI; first file-30 8"),
    row("a.gz", 10, "members gzip"),
    row("a.bz2", 4, "members bzip2"),
    row("a.xz", 12, "members 'xz -0'"),
    row("a.zst", 6, "members zstd"),
    row("a.lz4", 7, "members lz4"),
    row("a.lz", 6, "members 'lzip -0'"),
];

/// A sandbox with 50 files in `src`, whose names are too long for ISO 9660 and ar to hold them as they are.
fn with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    for number in 10..60 {
        sandbox.write(format!("src/file-{number}-with-a-long-name"), noise(number, 1500));
    }
    sandbox.sh("mkdir mnt");
    sandbox
}

/// The path and size of each file that shows.
fn listing(sandbox: &Sandbox) -> Vec<String> {
    sandbox.sh("find mnt ! -type d -printf '%P %s\\n'").lines().map(String::from).collect()
}

/// Mounts `name`, and returns its listing and the log.
fn shown(sandbox: &Sandbox, name: &str) -> (Vec<String>, String) {
    let mount = sandbox.mount(name, "");
    (listing(sandbox), mount.unmount())
}

/// Damages `volume` of the archive `name` in each way at `header`, and checks that no file goes in silence.
fn check_damage(sandbox: &Sandbox, name: &str, volume: &str, header: Range<usize>, filter: &str) {
    let sound = sandbox.read(volume);
    let install = |bytes: &[u8]| {
        if filter == "cat" {
            return sandbox.write(volume, bytes);
        }
        sandbox.write("unfiltered", bytes);
        sandbox.sh(&format!("{filter} < unfiltered > {volume}"));
    };
    install(&sound);
    let (all, log) = shown(sandbox, name);
    assert!(!log.contains("damage"), "{name} is sound: {log}");

    let sector = |size: usize| header.start / size * size..sound.len().min((header.start / size + 1) * size);
    let mut complaints = 0;
    for range in [header.clone(), sector(512), sector(2048), sector(4096), header.start..sound.len()] {
        for filling in [vec![0; range.len()], noise(1, range.len())] {
            let context = format!("{name} with {:?}... in {range:?}", &filling[..2]);
            install(&[&sound[..range.start], &filling, &sound[range.end..]].concat());
            let ran = sandbox.packfs(&[name, "mnt"]);
            if ran.code != 0 {
                assert_eq!(ran.code, exit::UNREADABLE, "{context}: {ran:?}");
                complaints += 1;
                continue;
            }
            let left = listing(sandbox);
            let is_loss = all.iter().any(|file| !left.contains(file));
            let names_damage = ran.stderr.contains("damage") || ran.stderr.contains("cut short");
            assert!(names_damage || !is_loss, "{context} shows {} files: {}", left.len(), ran.stderr);
            complaints += usize::from(names_damage);

            let is_edited =
                is_loss && sandbox.try_sh("for file in mnt/*; do :; done; echo >> $file").code == 0;
            sandbox.packfs(&["-u", "mnt"]).succeeds();
            if is_edited {
                sandbox
                    .sh(&format!("{filter} {} < {volume} > saved", if filter == "cat" { "" } else { "-d" }));
                let hidden = &sound[range.end..];
                assert!(sandbox.read("saved").ends_with(hidden), "{context}: the save has dropped something");
            }
        }
    }
    assert!(complaints > 0, "{name}: the damage has missed the header");
}

#[test]
fn no_file_goes_missing_in_silence() {
    for Row { name, make, header_len, filter } in ROWS {
        let sandbox = with_files();
        let printed = sandbox.sh(&format!("{FUNCTIONS}\n{make}\nmv a {name}"));
        let start: usize = printed.trim().parse().unwrap();
        check_damage(&sandbox, name, name, start..start + header_len, filter);
    }
}

#[cfg(feature = "rar")]
mod rar {
    use rars::ArchiveVersion::{self, Rar15, Rar29, Rar50};

    use super::*;

    /// Stores the files of `src` that have these numbers.
    fn builder(sandbox: &Sandbox, version: ArchiveVersion, numbers: Range<u64>) -> rars::Builder {
        let mut builder = rars::Builder::new(version).compression_level(None).store(true);
        for name in numbers.map(|number| format!("file-{number}-with-a-long-name")) {
            builder.add_bytes(name.clone().into(), sandbox.read(format!("src/{name}")), None, None).unwrap();
        }
        builder
    }

    #[test]
    fn no_member_goes_missing_in_silence() {
        for version in [Rar15, Rar29, Rar50] {
            let sandbox = with_files();
            sandbox.write("a.rar", builder(&sandbox, version, 10..60).to_bytes().unwrap());
            let start = find(&sandbox, "a.rar", &noise(29, 1500)) + 1500;
            let end = find(&sandbox, "a.rar", &noise(30, 1500));
            check_damage(&sandbox, "a.rar", "a.rar", start..end, "cat");
        }
    }

    #[test]
    fn no_volume_goes_missing_in_silence() {
        for (damaged, header) in [("a.part2.rar", 0..16), ("a.part3.rar", 16..40)] {
            let sandbox = with_files();
            let set = builder(&sandbox, Rar50, 10..60).volume_size(Some(20_000)).build_volumes(None).unwrap();
            for (index, volume) in set.iter().enumerate() {
                sandbox.write(format!("a.part{}.rar", index + 1), volume);
            }
            check_damage(&sandbox, "a.part1.rar", damaged, header, "cat");
        }
    }

    #[test]
    fn zeros_over_an_old_header_are_damage_but_padding_is_not() {
        let sandbox = with_files();
        let whole = builder(&sandbox, Rar29, 10..13).to_bytes().unwrap();
        sandbox.write("a.rar", &whole);
        let end_of = |number: u64| find(&sandbox, "a.rar", &noise(number, 1500)) + 1500;

        sandbox.write("padded.rar", &whole[..end_of(12)]);
        sandbox.sh("truncate -s %2048 padded.rar");
        let (files, log) = shown(&sandbox, "padded.rar");
        assert!(files.len() == 3 && !log.contains("damage"), "{log}");

        overwrite(&sandbox, "a.rar", end_of(10), &[0; 512]);
        let (files, log) = shown(&sandbox, "a.rar");
        assert_eq!(files, ["file-10-with-a-long-name 1500"]);
        let warning =
            "it is damaged, and part of it cannot be read: there are zeros where a header should be";
        assert_eq!(log.matches(warning).count(), 1, "{log}");
    }
}

#[test]
fn padding_is_not_taken_for_damage() {
    let sandbox = with_files();
    for make in [
        "tar -b 1 -cf a src",
        "tar -b 126 -cf a src",
        "tar -b 2048 -cf a src",
        "tar -cf a src; md5sum a | sed 's/$/.tar/' >> a",
        "tar -c src | pixz -0 > a",
        "tar -c src | gzip | dd of=a bs=10240 conv=sync iflag=fullblock status=none",
        "(tar -c src | bzip2; head -c 4096 /dev/zero) > a",
        "(tar -c src | xz -0; head -c 64 /dev/zero) > a",
        "find src | cpio --quiet -oB > a",
        "(find src | cpio --quiet -o -H newc; head -c 1024 /dev/zero; echo src | cpio --quiet -o | gzip) > a",
        "ar rc a src/*; truncate -s %512 a",
        "gcab -c a src/*; truncate -s %2048 a",
        // Old writers leave stray bytes, or the record before, in the rest of the last one.
        "tar -b 1 -cf a src; truncate -s -513 a; head -c 512 /dev/zero >> a; echo >> a",
        "tar -b 1 -cf a src; size=$(stat -c %s a)
        tail -c 10240 a > before; head -c $((10240 - size % 10240)) before >> a",
    ] {
        sandbox.sh(&format!("rm -f a; {make}"));
        let mount = sandbox.mount("a", "");
        assert_eq!(listing(&sandbox).len(), 50, "{make}");
        let status = mount.status();
        assert_eq!(format!("{} {}", status["damage"], status["not_shown"]), "[] []", "{make}");
        mount.unmount();
    }
}

#[test]
fn damage_is_named_whatever_else_makes_the_mount_read_only() {
    let sandbox = with_files();
    sandbox.sh("tar -C src -cf a.tar $(ls src); tar -cf b.tar src");
    overwrite(&sandbox, "a.tar", 2048, &[0; 512]);
    sandbox.sh("cat b.tar a.tar > joined.tar; chmod 444 a.tar; lz4 -q a.tar a.tar.lz4");
    let second_header = sandbox.read("b.tar").len() + 2048;
    for (name, options, offset) in [
        ("a.tar", "", 2048),
        ("a.tar", "ro", 2048),
        ("a.tar.lz4", "", 2048),
        ("joined.tar", "ignore_zeros", second_header),
    ] {
        let log = sandbox.mount(name, options).unmount();
        let warning = format!("it is damaged: the tar header at byte {offset} is zeros");
        assert_eq!(log.matches(&warning).count(), 1, "{name}: {log}");
    }
}

#[test]
fn zeros_at_the_end_of_an_iso_directory_are_damage_if_they_cut_a_record() {
    let sandbox = with_files();
    sandbox.sh("genisoimage -quiet -R -o a.iso src");
    let block = find(&sandbox, "a.iso", b"FILE_59") / 512 * 512;
    overwrite(&sandbox, "a.iso", block, &vec![0; 2048 - block % 2048]);
    let (files, log) = shown(&sandbox, "a.iso");
    assert!(files.len() < 50 && log.contains("zeros where directory records should be"), "{log}");
}

#[test]
fn a_later_session_does_not_go_missing_in_silence() {
    let sandbox = with_files();
    sandbox.sh("genisoimage -quiet -R -o a.iso src; cat a.iso a.iso > joined.iso; truncate -s %32K a.iso");
    assert!(!shown(&sandbox, "joined.iso").1.contains("damage"));
    let start = sandbox.read("a.iso").len();
    sandbox.sh(&format!(
        "echo 2 > later; genisoimage -quiet -R -C 0,{} -M a.iso -o next later; cat next >> a.iso",
        start / 2048
    ));
    assert_eq!(shown(&sandbox, "a.iso").0.len(), 51);

    let descriptor = start + 16 * 2048;
    let root = u32::from_le_bytes(*sandbox.read("a.iso")[descriptor + 158..].first_chunk().unwrap());
    for offset in [descriptor, root as usize * 2048] {
        sandbox.sh("cp a.iso b.iso");
        overwrite(&sandbox, "b.iso", offset, &[0; 2048]);
        let (files, log) = shown(&sandbox, "b.iso");
        assert!(files.len() == 50 && log.contains("a later session is damaged"), "{log}");
    }
}

#[test]
fn a_single_file_does_not_pass_for_whole_if_a_member_is_lost() {
    let sandbox = with_files();
    let offset = sandbox.sh(&format!("{FUNCTIONS}\nmembers gzip; mv a a.gz"));
    overwrite(&sandbox, "a.gz", offset.trim().parse().unwrap(), &[0; 512]);
    let log = sandbox.edit("a.gz", "", "if cat mnt/a > /dev/null; then false; fi");
    assert!(log.contains(&format!("the member at byte {} is damaged", offset.trim())), "{log}");
}
