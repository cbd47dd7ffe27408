//! Archives that packfs creates, against what the readers make of `7zz a` with the same switches.

use super::extract::Program::Shell;
use super::snapshot::Aspects;
use super::trial::{Case, Trial};

/// Each choice is a set of mount options, and the readers that cannot extract what `7zz` makes of them.
fn compare_with_7zz(archive: &str, choices: &[(&str, &str)]) {
    let mut trial = Trial::new();
    for &(options, unreadable_by) in choices {
        let switch = |option| if option == "encrypt" { " -ppw".into() } else { format!(" -{option}") };
        let switches: String = options.split(',').map(switch).collect();
        let script = if archive.contains(".tar") {
            format!("tar -C model -cf inner.tar .; 7zz a {switches} $A inner.tar")
        } else if archive == "a.zip" && options.contains("encrypt") {
            // libarchive does not decrypt a link's target.
            format!("rm model/link; 7zz a {switches} $A ./model/*")
        } else {
            format!("7zz a -snl {switches} $A ./model/*")
        };
        let case = Case { archive, writer: Shell(&script), unreadable_by, lacks: Aspects::empty() };
        trial.create(case, &options.replace("encrypt", "encrypt,passfile=pw"));
    }
}

#[test]
fn sevenz_compressors() {
    compare_with_7zz(
        "a.7z",
        &[
            ("mx=0", ""),
            ("mx=5", ""),
            ("ms=off,mhc=off", ""),
            ("m0=LZMA", ""),
            ("m0=PPMd", "bsdtar"),
            ("m0=PPMd,mf=off", ""),
            ("m0=BZip2", ""),
            ("m0=Deflate", ""),
            ("m0=Deflate64", "bsdtar"),
        ],
    );
}

#[test]
fn sevenz_filters() {
    compare_with_7zz(
        "a.7z",
        &[
            ("mx=9", "py7zr"),
            ("mf=BCJ", ""),
            ("mf=ARM", ""),
            ("mf=ARMT", ""),
            ("mf=ARM64", "bsdtar py7zr"),
            ("mf=IA64", ""),
            ("mf=PPC", ""),
            ("mf=SPARC", ""),
            ("mf=RISCV", "bsdtar py7zr"),
            ("mf=Delta:4", ""),
            ("m0=BCJ,m1=Copy", ""),
            ("m0=Delta:4,m1=BCJ,m2=LZMA2", "bsdtar"),
            ("mf=BCJ2,m0=PPMd", "bsdtar py7zr"),
        ],
    );
}

#[test]
fn sevenz_ciphers() {
    compare_with_7zz("a.7z", &[("encrypt,mx=0", "bsdtar"), ("encrypt,mhe,mhc=off", "bsdtar")]);
}

#[test]
fn zip_compressors() {
    compare_with_7zz(
        "a.zip",
        &[
            ("mx=0", ""),
            ("mx=5", ""),
            ("mx=9,mtc,mcu", ""),
            ("mm=Deflate64", "bsdtar pipe busybox zipfile"),
            ("mm=BZip2", ""),
            ("mm=LZMA", "unzip busybox"),
            ("mm=PPMd", "unzip busybox zipfile"),
            ("mm=XZ", "unzip zipfile"),
        ],
    );
}

#[test]
fn zip_ciphers() {
    compare_with_7zz(
        "a.zip",
        &[
            ("encrypt,mem=ZipCrypto", "busybox"),
            ("encrypt,mem=ZipCrypto,mx=0", "busybox"),
            ("encrypt,mem=AES128", "unzip busybox zipfile"),
            ("encrypt,mem=AES192,mx=0", "unzip busybox zipfile"),
            ("encrypt,mem=AES256", "unzip busybox zipfile"),
        ],
    );
}

#[test]
fn gzip_bzip2_and_xz() {
    compare_with_7zz("a.tar.gz", &[("mx=1", ""), ("mx=7", "")]);
    compare_with_7zz("a.tar.bz2", &[("mx=1", ""), ("mx=7", "")]);
    compare_with_7zz(
        "a.tar.xz",
        &[("mx=5", ""), ("mx=1,ms=8k", ""), ("mf=BCJ", "busybox"), ("mf=Delta:4", "busybox")],
    );
}

/// 7-Zip does not write zstd.
#[test]
fn zstd() {
    let mut trial = Trial::new();
    for level in [3, 19] {
        let script = format!("tar -C model -c . | zstd -{level} > $A");
        let (writer, unreadable_by) = (Shell(&script), "busybox tarfile");
        let case = Case { archive: "a.tar.zst", writer, unreadable_by, lacks: Aspects::empty() };
        trial.create(case, &format!("mx={level}"));
    }
}
