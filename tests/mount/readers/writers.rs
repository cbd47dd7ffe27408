//! Archives from other programs, in each of their dialects.

use super::extract::Program::{self, Python, Shell};
use super::snapshot::Aspects;
use super::trial::{Case, Trial};

/// A case in which every reader gets everything right on the original.
fn case<'a>(archive: &'a str, writer: Program<'a>) -> Case<'a> {
    Case { archive, writer, unreadable_by: "", lacks: Aspects::empty() }
}

impl<'a> Case<'a> {
    fn except(self, unreadable_by: &'a str) -> Self {
        Self { unreadable_by, ..self }
    }

    fn lacking(self, lacks: Aspects) -> Self {
        Self { lacks, ..self }
    }
}

fn edit_each(cases: &[Case<'_>]) {
    let mut trial = Trial::new();
    for case in cases {
        trial.edit(*case);
    }
}

#[test]
fn sevenz_by_7zz() {
    let by = |script| case("a.7z", Shell(script));
    edit_each(&[
        by("7zz a -snl $A ./model/*"),
        by("7zz a -snl -mx=0 $A ./model/*"),
        by("7zz a -snl -ms=off -mhc=off $A ./model/*"),
        by("7zz a -snl -ms=2f -mtc -mta -m0=LZMA $A ./model/*"),
        by("7zz a -snl -mf=BCJ2 $A ./model/*").except("py7zr"),
        by("7zz a -snl -mx=9 $A ./model/*").except("py7zr"),
        by("7zz a -snl -m0=PPMd -mf=off $A ./model/*"),
        by("7zz a -snl -m0=BZip2 -mf=off $A ./model/*"),
        by("7zz a -snl -m0=Deflate -mf=off $A ./model/*"),
        by("7zz a -snl -mtm=off $A ./model/*").lacking(Aspects::TIMES),
        by("7zz a -snl -ppw -mhe -mf=off $A ./model/*").except("bsdtar"),
    ]);
}

#[test]
fn sevenz_by_bsdtar() {
    let mut trial = Trial::new();
    for method in ["lzma1", "lzma2", "copy", "deflate", "bzip2", "ppmd"] {
        let script = format!("cd model; bsdtar --format 7zip --options compression={method} -cf ../$A *");
        trial.edit(case("a.7z", Shell(&script)));
    }
}

#[test]
fn sevenz_by_py7zr() {
    let by = |call| case("a.7z", Python(call));
    edit_each(&[
        by("write_7z()"),
        by("write_7z('LZMA')"),
        by("write_7z('COPY')"),
        by("write_7z('DELTA', 'LZMA2')"),
        by("write_7z('BZIP2')"),
        by("write_7z('ZSTD')").except("7zz bsdtar"),
        by("write_7z(password='pw')").except("bsdtar"),
    ]);
}

/// Where Info-ZIP does not flag a name as UTF-8, zipfile misreads it. So most cases start without one.
#[test]
fn zip_by_info_zip() {
    let by = |script| case("a.zip", Shell(script));
    edit_each(&[
        by("cd model; zip -qry ../$A .").except("zipfile"),
        by("cd model; rm *.txt; zip -qry -0 -X ../$A ."),
        by("cd model; rm -r *.txt hollow; zip -qry -D ../$A .")
            .lacking(Aspects::FOLDER_MODES | Aspects::FOLDER_TIMES),
        by("cd model; rm *.txt link; zip -qr - . | cat > ../$A").except("busybox"),
        by("cd model; rm *.txt; zip -qry -fz ../$A .").except("busybox"),
        by("cd model; rm *.txt; zip -qry -Z bzip2 ../$A ."),
        by("cd model; rm *.txt link; zip -qr -P pw ../$A .").except("busybox"),
    ]);
}

/// libarchive does not decrypt a link's target, so it takes part only where there is none.
#[test]
fn zip_by_7zz_and_bsdtar() {
    let by = |script| case("a.zip", Shell(script));
    edit_each(&[
        by("7zz a -snl $A ./model/*"),
        by("7zz a -snl -mm=LZMA $A ./model/*").except("unzip busybox"),
        by("7zz a -snl -ppw $A ./model/*").except("bsdtar busybox"),
        by("rm model/link; 7zz a -ppw -mem=AES256 $A ./model/*").except("unzip busybox zipfile"),
        by("cd model; bsdtar --format zip -cf ../$A *"),
        by("cd model; bsdtar --format zip --options zip64 -cf ../$A *").except("busybox"),
        by("cd model; bsdtar --format zip --options compression=store -cf ../$A *"),
        by("cd model; bsdtar --format zip --options experimental -cf ../$A *"),
        by("cd model; rm link; bsdtar --format zip --options encryption=aes128 --passphrase pw -cf ../$A *")
            .except("unzip busybox zipfile"),
    ]);
}

#[test]
fn zip_by_zipfile() {
    let by = |call| case("a.zip", Python(call));
    edit_each(&[
        by("write_zip('STORED')"),
        by("write_zip('DEFLATED')"),
        by("write_zip('DEFLATED', file=Pipe)"),
        by("write_zip('DEFLATED', zip64=True)").except("busybox"),
        by("write_zip('BZIP2')"),
        by("write_zip('LZMA')").except("unzip busybox"),
    ]);
}

#[test]
fn tar_by_gnu_tar() {
    edit_each(&[
        case("a.tar", Shell("tar -H gnu -C model -cf $A .")),
        case("a.tar", Shell("cd model; tar -H oldgnu -cf ../$A *")),
        case("a.tar", Shell("cd model; tar -H ustar -cf ../$A *")),
        case("a.tar", Shell("tar -H pax -C model -cf $A .")),
        case("a.tar", Shell("cd model; rm -r long*; tar -H v7 -cf ../$A *")).except("busybox"),
        case("a.tar.gz", Shell("tar -C model -czf $A .")),
        case("a.tar.bz2", Shell("cd model; tar -H ustar -cjf ../$A *")),
        case("a.tar.xz", Shell("tar -C model -c . | xz -1 -T2 --block-size=8k > $A")),
        case("a.tar.zst", Shell("tar -H pax -C model --zstd -cf $A .")).except("busybox tarfile"),
    ]);
}

#[test]
fn tar_by_bsdtar_and_7zz() {
    edit_each(&[
        case("a.tar", Shell("bsdtar -C model -cf $A .")),
        case("a.tar", Shell("cd model; bsdtar --format pax -cf ../$A *")),
        case("a.tar", Shell("cd model; rm -r long*; bsdtar --format v7 -cf ../$A *")).except("busybox"),
        case("a.tar.gz", Shell("cd model; bsdtar --format gnutar -czf ../$A *")),
        case("a.tar.xz", Shell("bsdtar --format ustar -C model -cJf $A .")),
        case("a.tar", Shell("rm model/twin; 7zz a -snl $A ./model/*")),
    ]);
}

#[test]
fn tar_by_tarfile() {
    edit_each(&[
        case("a.tar", Python("write_tar('$A', 'w', 'PAX')")),
        case("a.tar", Python("write_tar('$A', 'w', 'PAX', pax_headers={'comment': 'global'})")),
        case("a.tar.gz", Python("write_tar('$A', 'w|gz', 'GNU')")),
        case("a.tar.bz2", Python("write_tar('$A', 'w:bz2', 'USTAR')")),
        case("a.tar.xz", Python("write_tar('$A', 'w:xz', 'PAX', preset=1)")),
    ]);
}
