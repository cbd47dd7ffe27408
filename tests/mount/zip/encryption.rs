//! ZipCrypto and WinZip AES, both ways.

use super::{contains, listed, python, with_sources};
use crate::support::{Sandbox, errno, exit, noise};

const CIPHERS: [(&str, &str); 4] =
    [("ZipCrypto", "ZipCrypto"), ("AES128", "AES-128"), ("AES192", "AES-192"), ("AES256", "AES-256")];

fn with_passwords() -> Sandbox {
    let sandbox = with_sources();
    sandbox.write("right", "secret\n");
    sandbox.write("wrong", "guess\n");
    sandbox
}

#[test]
fn writes_every_cipher() {
    let sandbox = with_passwords();
    for (cipher, name) in CIPHERS {
        sandbox.sh("rm -f a.zip");
        sandbox.edit("a.zip", &format!("create,encrypt,passfile=right,mem={cipher}"), "cp -r src/. mnt");
        assert_eq!(sandbox.extracted_by_7zz("a.zip", "-psecret"), sandbox.tree("src"));
        assert_eq!(listed(&sandbox, "text", "Method"), format!("{name} Deflate"));
        assert_eq!(listed(&sandbox, "noise", "Method"), format!("{name} Store"));
        assert!(!contains(&sandbox.read("a.zip"), &sandbox.read("src/noise")[..16]));
    }
}

#[test]
fn the_default_cipher_is_the_one_that_unzip_knows() {
    let sandbox = with_passwords();
    sandbox.edit("a.zip", "create,encrypt,passfile=right", "cp -r src/. mnt");
    assert_eq!(listed(&sandbox, "text", "Method"), "ZipCrypto Deflate");
    sandbox.sh("unzip -P secret -d out a.zip; diff -r src out");
}

#[test]
fn reads_every_cipher_and_follows_it() {
    let sandbox = with_passwords();
    for (cipher, name) in CIPHERS {
        sandbox.sh(&format!("rm -f a.zip; mkdir -p mnt; cd src; 7zz a -psecret -mem={cipher} ../a.zip ."));
        sandbox.packfs(&["a.zip", "mnt", "-o", "passfile=wrong"]).fails(exit::PASSWORD, "password");
        sandbox.packfs(&["a.zip", "mnt"]).fails(exit::PASSWORD, "password");
        sandbox.edit(
            "a.zip",
            "passfile=right",
            "diff -r src mnt; cp src/text mnt/new; mv mnt/noise mnt/moved",
        );
        sandbox.sh("7zz t -psecret a.zip");
        assert_eq!(listed(&sandbox, "new", "Method"), format!("{name} Deflate"));
    }
}

#[test]
fn equal_files_are_encrypted_differently() {
    let sandbox = with_passwords();
    for cipher in ["ZipCrypto", "AES256"] {
        sandbox.sh("rm -f a.zip");
        let options = format!("create,encrypt,passfile=right,mem={cipher}");
        sandbox.edit("a.zip", &options, "cp src/noise mnt/1; cp src/noise mnt/2");
        let archive = sandbox.read("a.zip");
        assert!(!contains(&archive[2000..], &archive[1000..1016]), "{cipher}");
    }
}

#[test]
fn a_new_time_leaves_the_check_byte_valid() {
    let sandbox = with_passwords();
    sandbox.sh("touch -d '2020-01-01 03:00' src/text; zip -j -P secret a.zip src/text");
    sandbox.edit("a.zip", "passfile=right", "mv mnt/text mnt/moved; touch -d '2021-06-07 20:30' mnt/moved");
    sandbox.sh("unzip -P secret -p a.zip moved | cmp - src/text");
    assert_eq!(python(&sandbox, "print(len(ZipFile('a.zip').read('moved', b'secret')))"), "300000");
    assert_eq!(listed(&sandbox, "moved", "Modified"), "2021-06-07 20:30:00");
}

#[test]
fn members_with_another_password_fail_alone_and_survive() {
    let sandbox = with_passwords();
    sandbox.sh("cd src; 7zz a -pother -mem=AES256 ../a.zip noise; 7zz a -psecret -mem=AES256 ../a.zip text");
    let mount = sandbox.mount("a.zip", "passfile=right,recompress,mem=AES128");
    assert_eq!(errno(std::fs::read(mount.path("noise"))), libc::EIO);
    mount.unmount();
    sandbox.sh(
        "7zz x -so -pother a.zip noise | cmp - src/noise; 7zz x -so -psecret a.zip text | cmp - src/text",
    );
    assert_eq!(listed(&sandbox, "text", "Method"), "AES-128 Deflate");
}

#[test]
fn a_member_with_no_crc_fails_by_its_authentication_code() {
    let sandbox = with_passwords();
    for size in [5000, 600_000] {
        sandbox.write("data", noise(1, size));
        sandbox.sh("rm -f a.zip; 7zz a -psecret -mem=AES256 -mx0 a.zip data");
        let mut archive = sandbox.read("a.zip");
        archive[1000] ^= 1;
        sandbox.write("a.zip", archive);
        let mount = sandbox.mount("a.zip", "passfile=right");
        assert_eq!(errno(std::fs::read(mount.path("data"))), libc::EIO);
        mount.unmount();
    }
}

#[test]
fn a_password_is_tried_in_code_pages_and_new_members_follow() {
    let sandbox = with_sources();
    let aes = "bsdtar --format zip --options zip:encryption=aes256 --passphrase \"$p\" -cf ../a.zip noise";
    for (typed, stored, options, make) in [
        ("kůň".as_bytes(), r"k\xf9\xf2", ",charset=cp1250", "zip -P \"$p\" ../a.zip noise"),
        ("пароль".as_bytes(), r"\xaf\xa0\xe0\xae\xab\xec", "", "zip -P \"$p\" ../a.zip noise"),
        ("пароль".as_bytes(), r"\xef\xe0\xf0\xee\xeb\xfc", ",charset=cp866", aes),
        (b"k\xf9\xf2", r"k\xf9\xf2", "", aes),
    ] {
        sandbox.sh(&format!("rm -f a.zip; p=$'{stored}'; cd src; {make}"));
        sandbox.write("password", [typed, b"!"].concat());
        sandbox
            .packfs(&["a.zip", "-o", &format!("passfile=password{options}")])
            .fails(exit::PASSWORD, "password");
        sandbox.write("password", typed);
        let mount = sandbox.mount("a.zip", &format!("passfile=password{options}"));
        sandbox.sh("cmp mnt/noise src/noise; rm mnt/noise; cp src/folder/small mnt");
        mount.save();
        sandbox.sh("cp src/text mnt");
        mount.unmount();
        sandbox.sh(&format!(
            "bsdtar --passphrase $'{stored}' -xOf a.zip | cmp - <(cat src/folder/small src/text)"
        ));
    }
}
