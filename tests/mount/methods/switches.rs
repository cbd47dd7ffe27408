//! `mqs`, `myx`, `mmemuse`, and `x` and `mt` on a coder.

use super::{blocks, both_ways, methods, write};
use crate::support::{Sandbox, noise, text};

/// The files of a.7z that have data, in the order in which they are packed.
fn order(sandbox: &Sandbox) -> String {
    let paths = sandbox.listed("a.7z", "", "Path");
    paths.into_iter().filter(|path| path.contains('.')).collect::<Vec<_>>().join(" ")
}

#[test]
fn qs_sorts_by_type_or_by_name() {
    let sandbox = Sandbox::new();
    for (seed, name) in ["a/y.h", "a/z.c", "b/x.H", "b/z.c", "c.txt"].into_iter().enumerate() {
        sandbox.write(format!("src/{name}"), text(seed as u64, 2000));
    }
    let (by_type, by_name) = ("a/z.c b/z.c b/x.H a/y.h c.txt", "a/y.h a/z.c b/x.H b/z.c c.txt");
    write(&sandbox, "mqs,ms=2f");
    assert_eq!((order(&sandbox), blocks(&sandbox)), (by_type.into(), 3));
    for (options, expected) in [("mx=1", by_type), ("mqs=off", by_name), ("mqs=on", by_type)] {
        sandbox.edit("a.7z", &format!("recompress,{options}"), "true");
        assert_eq!(order(&sandbox), expected, "{options}");
        assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    }
    sandbox.edit("a.7z", "mqs=off", "echo 1 > mnt/n.b; echo 2 > mnt/m.c; echo 3 > mnt/o.a");
    assert_eq!(order(&sandbox), format!("{by_type} m.c n.b o.a"), "a copied block keeps its order");
}

#[test]
fn qs_brings_like_files_within_one_dictionary() {
    let sandbox = Sandbox::new();
    for folder in ["a", "b"] {
        sandbox.write(format!("src/{folder}/f.x"), noise(1, 50_000));
        sandbox.write(format!("src/{folder}/f.y"), noise(2, 50_000));
    }
    let size = |options: &str| {
        write(&sandbox, options);
        sandbox.read("a.7z").len() / 50_000
    };
    assert_eq!(["mx=1,mqs-", "mx=1,mqs"].map(size), [4, 2]);
}

/// Each file of a.7z that is behind a filter, with that filter.
fn filtered(sandbox: &Sandbox) -> Vec<String> {
    let files = sandbox.listed("a.7z", "", "Path").into_iter().zip(sandbox.listed("a.7z", "", "Method"));
    let mut filtered: Vec<_> =
        files.filter_map(|(path, method)| Some(format!("{path} {}", method.split_once(' ')?.0))).collect();
    filtered.sort();
    filtered
}

#[test]
fn yx_analyses_the_files_that_7zz_does() {
    let sandbox = Sandbox::new();
    sandbox.write("src/text.wav", text(1, 3000));
    sandbox.write(
        "make.py",
        "import wave
for name, channels, width in ('a.wav', 2, 2), ('sound', 2, 3), ('sound.dat', 1, 2):
    with wave.open('src/' + name, 'wb') as file:
        file.setparams((channels, width, 8000, 0, 'NONE', ''))
        file.writeframes(bytes(range(240)) * 25)",
    );
    let program =
        [&b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x03\0\x3e\0\x01\0\0\0"[..], &noise(3, 9000)].concat();
    for name in ["run.me", "p.exe", "p.so.1", "p", "p.dat"] {
        sandbox.write(format!("src/{name}"), &program);
    }
    sandbox.sh("python3 make.py; chmod +x src/run.me");
    for (option, count) in [("myx=1", 2), ("myx=4", 2), ("myx5", 4), ("myx=7", 6), ("myx", 8)] {
        sandbox.sh(&format!("rm -f a.7z; cd src; 7zz a -mx1 -{option} ../a.7z ."));
        let expected = filtered(&sandbox);
        write(&sandbox, &format!("mx=1,{option}"));
        assert_eq!((filtered(&sandbox), expected.len()), (expected, count), "{option}");
    }
    write(&sandbox, "mx=1");
    assert_eq!(methods(&sandbox), ["BCJ LZMA2:16", "LZMA2:16"]);
    for options in ["mx=1,myx=9,mf=off", "mx=1,myx=0"] {
        write(&sandbox, options);
        assert_eq!(methods(&sandbox), ["LZMA2:16"], "{options}");
    }
    sandbox.edit("a.7z", "recompress,myx=9", "true");
    assert_eq!(filtered(&sandbox).len(), 8, "old data is analysed too");
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    sandbox.sh("mkdir out; bsdtar -xf a.7z -C out; diff -r src out");
}

#[test]
fn x_sets_the_level_of_one_coder() {
    both_ways(&[
        ("m0=LZMA2:x=9:mt=2", "LZMA2:26"),
        ("mx=9,m0=LZMA:x1:d=18", "LZMA:18"),
        ("mx=0,m0=PPMd:x=1", "PPMD:o4:mem20"),
        ("mx=1,m0=LZMA,m1x3", "LZMA:16 LZMA2:20"),
        ("m0=Delta:2:x=9,m1x3", "Delta:2 LZMA2:20"),
    ]);
}

#[test]
fn x_is_as_good_as_mx_where_there_is_one_coder() {
    let sandbox = Sandbox::new();
    sandbox.write("f", text(1, 120_000));
    for archive in ["a.zip", "a.tar.xz", "a.tar.gz", "a.tar.bz2", "a.tar.zst"] {
        let [own, general, other] = ["mx=7,m0x1", "mx=1", "mx=7"].map(|options| {
            sandbox.sh(&format!("rm -f {archive}"));
            sandbox.edit(archive, &format!("create,{options}"), "cp -p f mnt");
            sandbox.sh(&format!("bsdtar -xOf {archive} | cmp - f"));
            sandbox.read(archive)
        });
        assert!(own == general && own != other, "{archive}");
    }
}

/// Writes a.7z of 60 copies of some noise, and returns how many LZMA2 chunks it has: each holds the noise once.
fn chunks(sandbox: &Sandbox, options: &str) -> usize {
    sandbox.write("src/repeats", noise(1, 60_000).repeat(60));
    write(sandbox, &format!("mx=1,{options}"));
    sandbox.read("a.7z").len() / 60_000
}

#[test]
fn mt_sets_the_threads_of_one_coder() {
    let sandbox = Sandbox::new();
    let rows = [
        ("mmt=4,m0=LZMA2:mt=off", 1),
        ("mmt=off,m0mt2", 4),
        ("m0=LZMA2:mt=2,m1=Deflate:mt=1", 4),
        ("m0=LZMA2:mt=1,m1=Deflate:mt=2,mf=Delta:1", 1),
        ("mmt=1,m0=LZMA2,m1=Deflate:mt=2", 1),
    ];
    for (options, expected) in rows {
        assert_eq!(chunks(&sandbox, options), expected, "{options}");
    }
}

#[test]
fn memuse_lowers_the_threads_but_never_fails_a_save() {
    let sandbox = Sandbox::new();
    for (limit, expected) in [("100m", 4), ("30m", 1), ("p90", 4), ("0%", 1)] {
        assert_eq!(chunks(&sandbox, &format!("mmt=2,mmemuse={limit}")), expected, "{limit}");
    }
    for archive in ["b.7z", "b.zip", "b.tar.xz", "b.tar.gz", "b.tar.bz2", "b.tar.zst"] {
        let log = sandbox.edit(archive, "create,mmemuse=1k", "echo data > mnt/f");
        assert_eq!(
            log.matches("mmemuse allows 1.00 KiB, but one thread needs").count(),
            1,
            "{archive}: {log}"
        );
        assert_eq!(sandbox.sh(&format!("bsdtar -xOf {archive}")), "data\n");
    }
}
