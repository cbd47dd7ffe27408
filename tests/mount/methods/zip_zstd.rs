//! zstd as a zip method, judged by `7zz` and `bsdtar`.

use crate::support::{Sandbox, text};

/// The name, method and version needed of each member of a.zip.
fn members(sandbox: &Sandbox) -> String {
    sandbox.sh("python3 -c \"import zipfile
for m in zipfile.ZipFile('a.zip').infolist(): print(m.filename, m.compress_type, m.extract_version, end=', ')\"")
}

/// Has both programs confirm that a.zip holds the files of `src`.
#[track_caller]
fn confirm(sandbox: &Sandbox) {
    sandbox.sh("rm -rf x y; mkdir y; 7zz x -ox a.zip; diff -r src x; bsdtar -xf a.zip -C y; diff -r src y");
}

#[test]
fn the_options_choose_it_and_its_level() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 200_000));
    sandbox.write("src/b", "x");
    sandbox.write("src/c", "");
    let [fast, usual, best] = ["mm=zstd,mx=1", "m0=ZSTD", "mx=19,mm=zstd"].map(|options| {
        sandbox.sh("rm -f a.zip");
        sandbox.edit("a.zip", &format!("create,{options}"), "cp src/* mnt");
        assert_eq!(members(&sandbox), "a 93 63, b 93 63, c 0 10, ");
        confirm(&sandbox);
        sandbox.read("a.zip").len()
    });
    assert!(fast != usual && best < usual.min(fast), "{fast}, {usual}, {best}");
}

#[test]
fn a_large_member_is_encoded_on_several_threads() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 90_000).repeat(70));
    let [alone, shared, capped] = ["mmt=1", "mmt=2", "mmt=2,mmemuse=30m"].map(|options| {
        sandbox.sh("rm -f a.zip");
        sandbox.edit("a.zip", &format!("create,mm=zstd,mx=1,{options}"), "cp -p src/a mnt");
        confirm(&sandbox);
        sandbox.read("a.zip")
    });
    assert!(alone != shared && alone == capped);
}

#[test]
fn changed_and_new_members_follow_both_of_its_numbers() {
    let sandbox = Sandbox::new();
    for (seed, name) in ["a", "b", "c", "d", "e"].into_iter().enumerate() {
        sandbox.write(format!("src/{name}"), text(seed as u64, 5000));
    }
    sandbox.write(
        "make.py",
        r#"
import struct, subprocess, zlib
body = directory = b""
for name, method in (b"a", 20), (b"b", 20), (b"c", 93), (b"d", 8), (b"e", 8):
    data = open(b"src/" + name, "rb").read()
    packed = zlib.compress(data)[2:-4] if method == 8 else subprocess.check_output("zstd", input=data)
    common = struct.pack("<5H3I2H", 20, 0, method, 0, 33, zlib.crc32(data), len(packed), len(data), 1, 0)
    directory += b"PK\1\2\x3f\0" + common + bytes(10) + struct.pack("<I", len(body)) + name
    body += b"PK\3\4" + common + name + packed
end = struct.pack("<4H2IH", 0, 0, 5, 5, len(directory), len(body), 0)
open("a.zip", "wb").write(body + directory + b"PK\5\6" + end)
"#,
    );
    sandbox.sh("python3 make.py");
    sandbox.edit("a.zip", "", "seq 500 | tee -a {mnt,src}/{a,b,c,d,new}");
    assert_eq!(members(&sandbox), "a 93 63, b 93 63, c 93 63, d 8 20, e 8 20, new 93 63, ");
    confirm(&sandbox);
}

#[test]
fn it_stays_behind_each_cipher() {
    let sandbox = Sandbox::new();
    sandbox.write("pw", "secret");
    for (cipher, listed, method) in [("ZipCrypto", "ZipCrypto zstd", 93), ("AES256", "AES-256 zstd", 99)] {
        sandbox.sh("rm -rf a.zip src x");
        sandbox.write("src/a", text(1, 300_000));
        sandbox.edit("a.zip", &format!("create,mm=zstd,mem={cipher},passfile=pw"), "cp src/a mnt");
        sandbox.edit("a.zip", "passfile=pw", "seq 500 | tee -a {mnt,src}/{a,new}");
        assert_eq!(members(&sandbox), format!("a {method} 63, new {method} 63, "));
        assert_eq!(sandbox.listed("a.zip", "", "Method"), [listed; 2]);
        sandbox.sh("7zz x -psecret -ox a.zip; diff -r src x");
    }
}
