//! Each 7z method option, written through a mount and judged by `7zz`, and the reverse.

mod switches;
mod zip_zstd;

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::support::{Sandbox, exit, noise, setting, sevenz, text};

/// Text, and bytes full of the patterns that the branch filters convert.
fn sample(sandbox: &Sandbox) {
    sandbox.write("src/a.txt", text(1, 120_000));
    sandbox
        .write("src/b.dat", [&b"data"[..], &std::fs::read("/bin/true").unwrap(), &noise(2, 60_000)].concat());
}

/// Makes a.7z of `src`, and has `7zz` confirm its contents.
#[track_caller]
fn write(sandbox: &Sandbox, options: &str) {
    sandbox.sh("rm -f a.7z");
    sandbox.edit("a.7z", &format!("create,{options}"), "cp -a $(ls -d src/*) mnt");
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"), "{options}");
}

fn methods(sandbox: &Sandbox) -> Vec<String> {
    sandbox.listed("a.7z", "", "Method").into_iter().collect::<BTreeSet<_>>().into_iter().collect()
}

fn blocks(sandbox: &Sandbox) -> usize {
    sandbox.listed("a.7z", "", "Block").into_iter().collect::<BTreeSet<_>>().len()
}

#[track_caller]
fn both_ways(rows: &[(&str, &str)]) {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    for (options, expected) in rows {
        write(&sandbox, options);
        assert_eq!(methods(&sandbox), [*expected], "{options}");
        let switches: Vec<String> = options.split(',').map(|option| format!("-{option}")).collect();
        sandbox.sh(&format!("rm -f b.7z; cd src; 7zz a {} ../b.7z .", switches.join(" ")));
        assert_eq!(sandbox.mounted_tree("b.7z", ""), sandbox.tree("src"), "{options}");
    }
}

#[test]
fn levels() {
    both_ways(&[
        ("mx=0", "Copy"),
        ("mx1", "LZMA2:16"),
        ("mx=2", "LZMA2:16"),
        ("mx=3", "LZMA2:20"),
        ("mx=5", "LZMA2:24"),
        ("MX=7", "LZMA2:25"),
        ("mx", "LZMA2:26"),
    ]);
}

#[test]
fn lzma_and_lzma2() {
    both_ways(&[
        ("m0=LZMA", "LZMA:24"),
        ("m0=lzma:d=21:lc=4:pb0", "LZMA:21:lc4:pb0"),
        ("m0=LZMA:d64k:lc=8:lp=4:pb=4", "LZMA:16:lc8:lp4:pb4"),
        ("m0=LZMA:lc=7:mf=bt2", "LZMA:24:lc7"),
        ("m0=LZMA,md=3m,mlp=1", "LZMA:3m:lp1"),
        ("m0d=18,m0=LZMA2:lc=0:lp=4", "LZMA2:18"),
        ("m0=LZMA2:d=4k:c=16k", "LZMA2:12"),
        ("m1=LZMA:d=1g", "LZMA:30"),
    ]);
}

#[test]
fn other_compressors() {
    both_ways(&[
        ("m0=PPMd", "PPMD:o6:mem24"),
        ("m0=PPMd:o=32:mem=20", "PPMD:o32:mem20"),
        ("m0=PPMd,mmem=3m,mo=2", "PPMD:o2:mem3m"),
        ("m0=BZip2:d=100000b:pass=2", "BZip2"),
        ("m0=Deflate:fb=258:pass=3", "Deflate"),
        ("m0=Deflate64:fb=257", "Deflate64"),
        ("m0=Copy", "Copy"),
    ]);
}

#[test]
fn filters() {
    for filter in ["BCJ", "ARM", "ARMT", "ARM64", "IA64", "PPC", "SPARC", "RISCV", "Delta:4", "Delta:256"] {
        both_ways(&[(&format!("mx1,mf={filter}"), &format!("{filter} LZMA2:16"))]);
    }
}

#[test]
fn chains_and_bindings() {
    both_ways(&[
        ("m0=Delta", "Delta:1"),
        ("m0=Delta:2,m1=BCJ,m2=Deflate,m3=LZMA:d20", "Delta:2 BCJ Deflate LZMA:20"),
        ("m0=BCJ2,m1=LZMA:d23,m2=LZMA:d19,m3=LZMA:d19,mb0:1,mb0s1:2,mb0s2:3", "BCJ2 LZMA:23 LZMA:19 LZMA:19"),
        ("m0=BCJ2,m1=PPMd", "BCJ2 PPMD:o6:mem24"),
        ("mf=BCJ2", "BCJ2 LZMA2:24 LZMA:19:lc0:lp2 LZMA:19:lc0:lp2"),
    ]);
}

#[test]
fn parameters_that_leave_no_mark_change_the_output() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let families = [
        ("LZMA", &["fb=5", "fb=273", "mc=1", "mf=bt2", "mf=bt3", "mf=hc4", "a=0"][..]),
        ("LZMA:lc=6", &["mf=bt2", "mf=bt3", "mf=hc4", "a=0"]),
        ("LZMA2", &["fb=8", "mc=1", "mf=bt2", "a=0", "c=32k", "lc=1", "pb=0"]),
        ("Deflate", &["fb=5", "pass=4", "a=0"]),
        ("Deflate64", &["fb=5", "pass=4"]),
        ("BZip2", &["d=100000b", "pass=3"]),
    ];
    for (coder, parameters) in families {
        let mut outputs = BTreeSet::new();
        for parameter in parameters.iter().map(|parameter| format!(":{parameter}")).chain([String::new()]) {
            write(&sandbox, &format!("m0={coder}{parameter}"));
            let packed: usize = sandbox.listed("a.7z", "", "Packed Size")[0].parse().unwrap();
            assert!(outputs.insert(sandbox.read("a.7z")[32..][..packed].to_vec()), "{coder}{parameter}");
        }
    }
}

#[test]
fn threads_decide_whether_lzma2_is_cut_into_chunks() {
    let sandbox = Sandbox::new();
    sandbox.write("src/repeats", noise(1, 60_000).repeat(60));
    let size = |options: &str| {
        write(&sandbox, &format!("mx=1,{options}"));
        sandbox.read("a.7z").len() / 60_000
    };
    assert_eq!(["mmt=off", "mmt=1", "mmt2", "mmt=7", "mmt=off,mc=2m"].map(size), [1, 1, 4, 4, 2]);
}

#[test]
fn two_cores_share_a_lone_stream_at_no_cost_in_size() {
    let sandbox = Sandbox::new();
    let part = [text(1, 600_000), noise(2, 150_000)].concat();
    sandbox.write("src/data", [&part[..], &text(3, 100_001), &part, &part[777..]].concat());
    for method in ["LZMA2", "LZMA:d=256k", "LZMA:lc=6:lp=2", "LZMA2:d=1m:mf=hc4:pb=4", "PPMd"] {
        let [alone, shared] = [1, 2].map(|threads| {
            write(&sandbox, &format!("m0={method},mmt={threads}"));
            sandbox.read("a.7z").len()
        });
        assert!(shared < alone + alone / 200, "{method}: {shared} against {alone}");
    }
}

#[test]
fn solid_rules() {
    let sandbox = Sandbox::new();
    (0..12).for_each(|n| {
        sandbox.write(format!("src/{n:02}.{}", ["c", "h", "txt"][n % 3]), text(n as u64, 10 << 10))
    });
    let rows = [
        ("ms=on", 1),
        ("ms", 1),
        ("ms=off", 12),
        ("ms-", 12),
        ("ms=e", 3),
        ("ms=5f", 3),
        ("ms=20k", 6),
        ("ms=1b", 12),
        ("ms=100f30k", 4),
        ("ms=e3f", 6),
    ];
    for (options, expected) in rows {
        write(&sandbox, options);
        assert_eq!(blocks(&sandbox), expected, "{options}");
    }
    sandbox.sh("rm src/*; for n in 1 2 3; do truncate -s 7M src/$n; done");
    write(&sandbox, "mx=1");
    assert_eq!(blocks(&sandbox), 2, "level 1 has a limit of 16m");
}

#[test]
fn executables_get_blocks_of_their_own_behind_a_filter() {
    let sandbox = Sandbox::new();
    let with_header = |header: &[u8]| [header, &noise(3, 3000)].concat();
    sandbox.write("src/a.txt", text(1, 3000));
    sandbox.write("src/b.DLL", text(2, 3000));
    sandbox.write("src/c", with_header(b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x03\0\xb7\0"));
    sandbox.write("src/d", with_header(&[&b"MZ"[..], &[0; 58], b"\x40\0\0\0PE\0\0\x64\x86"].concat()));
    sandbox.write("src/e", with_header(b"\xfe\xed\xfa\xce\0\0\0\x12"));
    write(&sandbox, "mx=3");
    assert_eq!(methods(&sandbox), ["ARM64 LZMA2:20", "BCJ LZMA2:20", "LZMA2:20", "PPC LZMA2:20"]);
    assert_eq!(blocks(&sandbox), 4);
    write(&sandbox, "mx=9");
    assert!(methods(&sandbox)[1].starts_with("BCJ2 LZMA2:26"));
    write(&sandbox, "mf=off");
    assert_eq!((methods(&sandbox), blocks(&sandbox)), (vec!["LZMA2:24".into()], 1));
}

#[test]
fn header_and_time_switches() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let shows_names = || sandbox.read("a.7z").windows(8).any(|window| window == b".\0t\0x\0t\0");
    let times = || ["Created", "Accessed", "Modified"].map(|field| sandbox.listed("a.7z", "", field).len());
    write(&sandbox, "mx=1");
    assert_eq!((shows_names(), times()), (false, [0, 0, 2]));
    write(&sandbox, "mx=1,mhc=off,mtc,mta=on,mtm-");
    assert_eq!((shows_names(), times()), (true, [2, 2, 0]));
    sandbox.edit("a.7z", "", "echo new > mnt/new");
    assert_eq!((shows_names(), times()), (true, [3, 3, 0]), "silent options follow the archive");
}

#[test]
fn what_the_options_leave_unsaid_follows_the_archive() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let rows = [
        ("-m0=PPMd:o=9:mem=20", "", "PPMD:o9:mem20", 2),
        ("-m0=PPMd:o=9:mem=20", "mo=3", "PPMD:o3:mem20", 2),
        ("-m0=LZMA:d=16:lc=1 -ms=off", "", "LZMA:16:lc1", 4),
        ("-m0=LZMA:d=16:lc=1", "mx=7", "LZMA:25:lc1", 2),
        ("-m0=Delta:3 -m1=BZip2", "", "Delta:3 BZip2", 2),
        ("-mx0", "", "Copy", 4),
        ("-mx0", "mx=3", "LZMA2:20", 4),
    ];
    for (switches, options, method, count) in rows {
        sandbox.sh(&format!("rm -f a.7z; cd src; 7zz a {switches} ../a.7z ."));
        sandbox.edit("a.7z", options, "echo x | tee -a mnt/a.txt mnt/b.dat mnt/new1 mnt/new2");
        sandbox.sh("7zz t a.7z");
        assert_eq!(
            (methods(&sandbox), blocks(&sandbox)),
            (vec![method.into()], count),
            "{switches} then {options}"
        );
    }
}

#[test]
fn recompress_encodes_everything_once() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    sandbox.sh("cd src; 7zz a -mx0 ../a.7z .");
    let mount = sandbox.mount("a.7z", "recompress,m0=PPMd,ms=on");
    mount.save();
    assert_eq!((methods(&sandbox), blocks(&sandbox)), (vec!["PPMD:o6:mem24".into()], 1));
    assert_eq!(mount.unmount().matches("recompress is set").count(), 1);
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
}

#[test]
fn bad_options_fail_the_mount_with_the_valid_choices() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    sandbox.sh("mkdir mnt; cd src; 7zz a ../a.7z .; 7zz a -m0=PPMd ../p.7z .; zip -qr ../a.zip .");
    let rows = [
        ("a.7z", "m0=LZAM2", "did you mean LZMA2?"),
        ("a.7z", "mfb=274", "fb=5..273"),
        ("a.7z", "mem=AES256", "7z has no such option"),
        ("a.7z", "m0=BCJ2,m1=LZMA,mb0s4:1", "no stream 4"),
        ("p.7z", "md=64m", "PPMd has no parameter 'd'; it takes mem=64k..2g, o=2..32"),
        ("a.zip", "ms=on", "zip has no such option"),
        ("a.zip", "m0=LZMA2", "choose from LZMA, PPMd"),
        ("a.7z", "cahce=1m", "did you mean cache?"),
        ("a.7z", "cache=lots", "a size"),
        ("a.7z", "charset=klingon", "klingon"),
        ("a.7z", "\x1b[2J", r"\u{1b}[2J: unknown option"),
    ];
    for (archive, options, message) in rows {
        assert_eq!(
            sandbox
                .packfs(&[archive, "mnt", "-o", options])
                .fails(exit::USAGE, message)
                .stderr
                .lines()
                .count(),
            1
        );
    }
}

#[test]
fn random_valid_graphs_are_read_by_7zz() {
    const CODERS: [&str; 13] = [
        "Copy",
        "LZMA:d16:lc5",
        "LZMA2:d16:c=32k",
        "PPMd:mem20",
        "BZip2",
        "Deflate",
        "Deflate64",
        "Delta:3",
        "BCJ",
        "ARM64",
        "SPARC",
        "BCJ2",
        "BCJ2",
    ];
    let sandbox = Sandbox::new();
    sample(&sandbox);
    let mut random = Rng::with_seed(setting("PACKFS_SEED"));
    for _ in 0..25 {
        let mut numbers: Vec<usize> = (0..random.usize(1..7)).collect();
        random.shuffle(&mut numbers);
        let (mut options, mut free_outputs) = (vec!["mf=off".to_string()], Vec::new());
        for &number in &numbers {
            let coder = CODERS[random.usize(..CODERS.len())];
            options.push(format!("m{number}={coder}"));
            if !free_outputs.is_empty() {
                options.push(format!(
                    "mb{}:{number}",
                    free_outputs.swap_remove(random.usize(..free_outputs.len()))
                ));
            }
            free_outputs
                .extend((0..if coder == "BCJ2" { 4 } else { 1 }).map(|stream| format!("{number}s{stream}")));
        }
        write(&sandbox, &options.join(","));
        assert_eq!(methods(&sandbox)[0].split(' ').count(), numbers.len(), "{options:?}");
    }
}

#[test]
fn edge_values_that_7zz_takes_are_taken() {
    both_ways(&[
        ("m0=LZMA:d=10", "LZMA:12"),
        ("m0d=20", "LZMA2:20"),
        ("mx=0,mfb=32", "LZMA2:16"),
        ("m0=LZMA2:d=16:c=10,mmt=0", "LZMA2:16"),
        ("m0=LZMA2:d=16:c=63", "LZMA2:16"),
    ]);
    let sandbox = Sandbox::new();
    sample(&sandbox);
    for options in ["ms=0b,mf=off", "ms=0f,mf=off"] {
        write(&sandbox, options);
        assert_eq!(blocks(&sandbox), 2, "{options}");
    }
    for (options, method) in [("mx=0,mfb=32", "Store"), ("mm=BZip2,md=64k", "BZip2")] {
        sandbox.sh("rm -f a.zip");
        sandbox.edit("a.zip", &format!("create,{options}"), "cp src/a.txt mnt");
        assert_eq!(sandbox.listed("a.zip", "", "Method"), [method]);
    }
    sandbox.edit("a.tar.bz2", "create,md=16", "cp src/a.txt mnt");
    assert_eq!(sandbox.sh("tar xOf a.tar.bz2 | cmp - src/a.txt; head -c4 a.tar.bz2"), "BZh1");
}

#[test]
fn one_zstd_frame_stays_one_on_any_number_of_threads() {
    let sandbox = Sandbox::new();
    sandbox.write("f", text(1, 90_000).repeat(100));
    for threads in ["mmt=off", "mmt=3"] {
        sandbox.sh("tar cf - f | zstd -1 > a.tar.zst");
        sandbox.edit("a.tar.zst", &format!("mx=1,{threads}"), "chmod 600 mnt/f");
        assert_eq!(sandbox.sh("zstd -l a.tar.zst | awk 'NR == 2 { print $1 }'"), "1\n");
        sandbox.sh("tar xOf a.tar.zst | cmp - f");
    }
}

#[test]
fn brotli_and_lz4_are_read_and_give_way_to_the_default() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", text(1, 600_000));
    sandbox.sh("split -b 400000 src/f part; brotli -q 3 partaa partab; lz4 -qm -B4 -BD partaa partab
        brotli -q 3 src/f -o f.br; lz4 -q src/f f.lz4");
    let framed = |suffix: &str, rest: &[u8]| -> Vec<u8> {
        let frame = |part| {
            let packed = sandbox.read(format!("{part}.{suffix}"));
            let header = [0x184d_2a50, 4 + rest.len() as u32, packed.len() as u32].map(u32::to_le_bytes);
            [header.as_flattened(), rest, &packed].concat()
        };
        ["partaa", "partab"].map(frame).concat()
    };
    let rows = [
        (2, sandbox.read("f.br")),
        (2, framed("br", b"BR\x07\0")),
        (4, sandbox.read("f.lz4")),
        (4, framed("lz4", b"")),
    ];
    for (id, packed) in rows {
        let block = sevenz::Block { coders: &[1, 4, 4, 0xf7, 0x11, id], packed: &packed, size: 600_000 };
        sandbox.write("a.7z", sevenz::simple(&[], &[block], &sevenz::names(&["f"])));
        sandbox.edit("a.7z", "", "cmp src/f mnt/f; truncate -s 5000 mnt/f");
        assert_eq!(methods(&sandbox), ["LZMA2:24"]);
        sandbox.sh("7zz x -so a.7z | cmp - <(head -c 5000 src/f)");
    }
}

#[test]
fn the_brotli_of_py7zr_is_read_behind_a_filter_and_a_cipher() {
    let sandbox = Sandbox::new();
    sample(&sandbox);
    sandbox.write("pw", "secret");
    let (brotli, x86, aes) =
        ("dict(id=FILTER_BROTLI, level=3)", "dict(id=FILTER_X86)", "dict(id=FILTER_CRYPTO_AES256_SHA256)");
    for (filters, password) in [
        (brotli.into(), "None"),
        (format!("{x86}, {brotli}"), "None"),
        (format!("{x86}, {brotli}, {aes}"), "'secret'"),
    ] {
        let program = format!(
            "from py7zr import *\nwith SevenZipFile('a.7z', 'w', filters=[{filters}], password={password}) as archive:
    for name in 'a.txt', 'b.dat': archive.write('src/' + name, name)"
        );
        sandbox.write("make.py", program);
        sandbox.sh("python3 make.py");
        assert_eq!(sandbox.mounted_tree("a.7z", "passfile=pw"), sandbox.tree("src"), "{filters}");
    }
}
