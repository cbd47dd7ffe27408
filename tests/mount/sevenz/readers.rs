//! What bsdtar, py7zr and XZ for Java make of saved archives, against what they make of 7-Zip's.

use crate::support::sevenz::{Block, archive, names, position, simple, split, take_number};
use crate::support::{Sandbox, text};

/// Which of the readers extract exactly `src` from `archive`. The password, if any, is `pw`.
fn readers_of(sandbox: &Sandbox, archive: &str) -> Vec<&'static str> {
    let py7zr = "python3 -c 'import py7zr, sys; py7zr.SevenZipFile(sys.argv[1], password=\"pw\").extractall(\"out\")'";
    let readers = [("7zz", "7zz x -ppw -oout"), ("bsdtar", "bsdtar -C out -xf"), ("py7zr", py7zr)];
    let reads = |command| {
        sandbox.try_sh(&format!("rm -rf out; mkdir out; {command} {archive}; diff -r out src")).code == 0
    };
    readers.into_iter().filter(|(_, command)| reads(*command)).map(|(name, _)| name).collect()
}

const ALL: [&str; 3] = ["7zz", "bsdtar", "py7zr"];

/// Makes the same edit in the mount of `a.7z` and in `src`.
fn edit_both(sandbox: &Sandbox, options: &str, script: &str) {
    sandbox.edit("a.7z", options, &format!("for d in mnt src; do (cd $d; {script}); done"));
}

#[test]
fn bcj2_has_the_bindings_and_stream_order_that_7_zip_gives_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("cp /bin/true p.exe; echo pw > pw");
    // BCJ2 is the record's last coder, so these follow it, up to the id of the unpack sizes.
    let wiring = |archive: &str| {
        let bytes = sandbox.read(archive);
        let header = split(&bytes).1;
        let rest = &header[position(header, b"\x14\x03\x03\x01\x1b\x04\x01").unwrap() + 7..];
        rest[..position(rest, &[0x0c]).unwrap()].to_vec()
    };
    let three = "m0=BCJ2,m1=LZMA:d23,m2=LZMA:d19,m3=LZMA:d19";
    for options in [
        "mx=9",
        "m0=BCJ2",
        "m0=BCJ2,m1=LZMA",
        &format!("{three},mb0:1,mb0s1:2,mb0s2:3"),
        &format!("{three},mb0s2:3,mb0s1:2,mb0:1"),
        &format!("{three},mb0:3,mb0s1:2,mb0s2:1"),
    ] {
        for (ours, theirs) in [("", ""), (",encrypt,passfile=pw", "-ppw")] {
            let switches = options.replace(',', " -");
            sandbox.sh(&format!("rm -f a.7z b.7z; 7zz a -mhc=off -{switches} {theirs} a.7z p.exe"));
            sandbox.edit("b.7z", &format!("create,{options}{ours}"), "cp p.exe mnt");
            assert_eq!(wiring("b.7z"), wiring("a.7z"), "{options}{ours}");
            sandbox.sh("7zz e -so -ppw b.7z | cmp - p.exe");
        }
    }
}

#[test]
fn rows_without_data_come_first_after_every_kind_of_edit() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "mkdir src; cd src; for f in a b c; do seq 50 | sed s/^/$f/ > $f; done; touch e; 7zz a ../a.7z .",
    );
    for (script, order) in [
        ("echo 1 > f; mkdir d; echo 2 > d/g; touch d/h; echo 3 > d/i", "d e d/h a b c f d/g d/i"),
        (": > b", "d e d/h b a c f d/g d/i"),
        ("echo 4 > e", "d d/h b a c f d/g d/i e"),
        ("mv d/h x; mv b d/g; mkdir z; mv a z", "d z x d/g z/a c f d/i e"),
    ] {
        edit_both(&sandbox, "", script);
        assert_eq!(sandbox.listed("a.7z", "", "Path").join(" "), order);
        assert_eq!(readers_of(&sandbox, "a.7z"), ALL, "{script}");
    }
}

#[test]
fn a_folder_comes_before_the_folders_in_it() {
    let sandbox = Sandbox::new();
    // bsdtar lists the innermost first.
    sandbox.sh("mkdir -p src/a/b; cd src; echo 1 > a/f; bsdtar --format 7zip -cf ../a.7z a");
    edit_both(&sandbox, "", "mkdir new; mv a new; echo 2 > new/g; touch -d @1000000000 new new/a");
    assert_eq!(sandbox.listed("a.7z", "", "Path").join(" "), "new new/a new/a/b new/a/f new/g");
    let times = sandbox.sh("mkdir out; bsdtar -C out -xf a.7z; stat -c %Y out/new out/new/a");
    assert_eq!(times, "1000000000\n1000000000\n");
}

#[test]
fn a_new_program_gets_no_filter_that_the_archives_readers_lack() {
    let elf = |machine| [&b"\x7fELF\x02\x01\x01"[..], &[0; 9], &[2, 0, machine, 0], &text(1, 3000)].concat();
    let (arm, x86_64, arm64) = (40, 62, 183);
    for (switches, machine, options, expected) in [
        ("-m0=LZMA2", arm, "", "ARM LZMA2"),
        ("-m0=LZMA2", arm64, "", "LZMA2"),
        ("-m0=LZMA2", arm64, "mf=on", "ARM64 LZMA2"),
        ("-mf=ARM64", arm64, "", "ARM64 LZMA2"),
        ("-m0=PPMd", x86_64, "", "PPMD"),
        ("-m0=BZip2", x86_64, "", "BCJ BZip2"),
        ("-m0=BZip2", arm, "", "BZip2"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("program", elf(machine));
        sandbox.sh(&format!("seq 999 > old; 7zz a {switches} a.7z old"));
        sandbox.edit("a.7z", options, "cp program mnt");
        let methods = sandbox.listed("a.7z", "", "Method");
        assert_eq!(methods[1].split(':').next(), Some(expected), "{switches} {options}");
        if !expected.contains("ARM64") {
            sandbox.sh("bsdtar -xOf a.7z program | cmp - program");
        }
    }
}

#[test]
fn an_archive_from_py7zr_or_bsdtar_can_gain_a_block() {
    for make in ["py7zr c ../a.7z *", "bsdtar --format 7zip -cf ../a.7z *"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("mkdir -p src/d; cd src; echo 1 > a; echo 2 > d/b; echo 3 > e; {make}"));
        assert_eq!(readers_of(&sandbox, "a.7z"), ALL, "{make}");
        edit_both(&sandbox, "", "echo 4 > new; echo 5 >> a");
        assert_eq!(readers_of(&sandbox, "a.7z"), ALL, "{make}");
    }
}

#[test]
fn archives_with_no_data_are_read_by_all() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src");
    for script in ["touch e", "mkdir d; touch f", "echo 1 > e", ": > e", "rm -r *"] {
        edit_both(&sandbox, "create", script);
        assert_eq!(readers_of(&sandbox, "a.7z"), ALL, "{script}");
    }
    assert_eq!(sandbox.read("a.7z").len(), 32);
}

#[test]
fn an_archive_without_times_or_attributes_gains_only_those_that_are_set() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p src/d; echo 1 > src/a; echo 2 > src/d/b; 7zz a -mtm=off -mtr=off a.7z ./src/*");
    edit_both(&sandbox, "", "umask 22; echo 3 >> a; echo 4 > d/new; mkdir e");
    assert_eq!(sandbox.listed("a.7z", "", "Modified"), [""; 0]);
    assert_eq!(sandbox.listed("a.7z", "", "Attributes"), [""; 0]);
    edit_both(&sandbox, "", "touch -d 2001-02-03 a; chmod 755 d/b");
    assert_eq!(sandbox.listed("a.7z", "", "Modified"), ["2001-02-03 00:00:00.0000000"]);
    assert_eq!(sandbox.listed("a.7z", "", "Attributes"), ["D", "D", "A", "A -rwxr-xr-x", "A"]);
    assert_eq!(readers_of(&sandbox, "a.7z"), ALL);
}

#[test]
fn new_blocks_get_the_kinds_of_checksum_that_the_old_ones_have() {
    let crc = |bytes: &[u8]| crc32fast::hash(bytes).to_le_bytes();
    let digest = [&[10, 1][..], &crc(b"old")].concat();
    // As Commons Compress writes it: on the packed stream and on the block, but not on the file.
    let header = [
        &[1, 4, 6, 0, 1, 9, 3][..],
        &digest,
        &[0, 7, 11, 1, 0, 1, 1, 0, 12, 3],
        &digest,
        &[0, 8, 0, 0, 5, 1],
        &names(&["a"]),
        &[0, 0],
    ];
    let sandbox = Sandbox::new();
    sandbox.write("a.7z", archive(b"old", &header.concat()));
    sandbox.write("src/a", "old");
    let occurrences = |blocks: &[&[u8]]| {
        let list: Vec<u8> = [10, 1].into_iter().chain(blocks.iter().flat_map(|bytes| crc(bytes))).collect();
        sandbox.read("a.7z").windows(list.len()).filter(|window| *window == list).count()
    };
    edit_both(&sandbox, "mhc=off", "echo -n one > b");
    assert_eq!(occurrences(&[b"old", b"one"]), 2);
    assert_eq!(readers_of(&sandbox, "a.7z"), ALL);
    edit_both(&sandbox, "ms=on", "echo -n two > c; echo -n six > d");
    assert_eq!(occurrences(&[b"old", b"one", b"twosix"]), 1);
    assert_eq!(occurrences(&[b"old", b"one", b"two", b"six"]), 1);
    assert_eq!(readers_of(&sandbox, "a.7z"), ALL);

    sandbox.write("a.7z", simple(&[], &[Block::stored(b"old")], &names(&["a"])));
    sandbox.edit("a.7z", "", "cp src/[bcd] mnt");
    assert_eq!(sandbox.listed("a.7z", "", "CRC"), [""; 0]);
    assert_eq!(readers_of(&sandbox, "a.7z"), ALL);
}

/// Whether an LZMA stream has an end marker: with no size to go by, `xz` succeeds only then.
fn has_end_marker(sandbox: &Sandbox, packed: &[u8]) -> bool {
    sandbox.write("packed", packed);
    sandbox.try_sh("xz -d --format=raw --lzma1=dict=16MiB < packed > /dev/null").code == 0
}

#[test]
fn lzma_has_an_end_marker_only_where_7_zips_would() {
    let sandbox = Sandbox::new();
    sandbox.write("f", text(1, 50_000));
    let has_marker = || has_end_marker(&sandbox, split(&sandbox.read("a.7z")).0);
    for (method, expected) in [("LZMA", false), ("LZMA:eos", true)] {
        sandbox.sh(&format!("rm -f a.7z; 7zz a -m0={method} a.7z f"));
        for script in ["echo x >> mnt/f", "truncate -s 40000 mnt/f"] {
            assert!(sandbox.edit("a.7z", "", script).contains("splice"));
            assert_eq!(has_marker(), expected, "{method}: {script}");
        }
        sandbox.sh("7zz t a.7z; rm a.7z");
        sandbox.edit("a.7z", &format!("create,m0={method}"), "cp f mnt");
        assert_eq!(has_marker(), expected, "{method}");
    }
}

#[test]
fn xz_for_java_reads_a_packed_header_of_known_size() {
    let sandbox = Sandbox::new();
    sandbox.edit("a.7z", "create", "touch mnt/{a,b,c}");
    let saved = sandbox.read("a.7z");
    let (packed, header) = split(&saved);
    let coder = b"\x03\x01\x01\x05\x5d\0\0\x10\0\x0c";
    let size = take_number(&mut &header[position(header, coder).unwrap() + coder.len()..]);
    assert!(!has_end_marker(&sandbox, packed));
    let program = format!(
        "class Read {{ public static void main(String[] a) throws Exception {{
            var in = new org.tukaani.xz.LZMAInputStream(System.in, {size}, (byte) 0x5d, 1 << 20);
            System.out.print(in.readAllBytes().length);
        }} }}"
    );
    sandbox.write("Read.java", program);
    assert_eq!(sandbox.sh("java -cp /usr/share/java/xz.jar Read.java < packed"), size.to_string());
}
