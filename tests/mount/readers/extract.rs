//! The readers of each format.

use super::snapshot::Aspects;

/// How to run a writer or a reader. `$A` stands for the archive's name.
#[derive(Clone, Copy, Debug)]
pub enum Program<'a> {
    Shell(&'a str),
    /// A call of a function in `python.py`.
    Python(&'a str),
}

/// A program that extracts an archive into `out`. The password, if any, is `pw`.
pub struct Reader {
    pub name: &'static str,
    pub program: Program<'static>,
    /// What it need not get right, even on an original.
    pub ignores: Aspects,
}

const fn shell(name: &'static str, script: &'static str, ignores: Aspects) -> Reader {
    Reader { name, program: Program::Shell(script), ignores }
}

const fn python(name: &'static str, call: &'static str, ignores: Aspects) -> Reader {
    Reader { name, program: Program::Python(call), ignores }
}

const NOTHING: Aspects = Aspects::empty();
const METADATA: Aspects = Aspects::SYMLINKS.union(Aspects::MODES).union(Aspects::TIMES);

const SEVEN_ZIP: Reader = shell("7zz", "umask 0; 7zz x -snld20 -ppw -oout $A", NOTHING);
const BSDTAR: Reader = shell("bsdtar", "bsdtar --passphrase pw -C out -xpf $A", NOTHING);
/// bsdtar may stop reading before the end, which is no fault of `cat`.
const PIPED: &str = "bsdtar --passphrase pw -C out -xpf - < <(cat $A)";

const OF_7Z: &[Reader] = &[SEVEN_ZIP, BSDTAR, python("py7zr", "extract_7z('$A')", NOTHING)];

const OF_ZIP: &[Reader] = &[
    SEVEN_ZIP,
    BSDTAR,
    // Modes and types are in the central directory, which it never sees.
    shell("pipe", PIPED, Aspects::SYMLINKS.union(Aspects::MODES)),
    shell("unzip", "unzip -q -P pw -d out $A", NOTHING),
    shell("busybox", "umask 0; busybox unzip -q -d out $A", Aspects::TIMES),
    python("zipfile", "extract_zip('$A')", METADATA),
];

const OF_TAR: &[Reader] = &[
    shell(
        "7zz",
        "umask 0; tar=$A; [[ $A = *.tar ]] || { tar=inner.tar; 7zz e -so $A > $tar; }; 7zz x -snld20 -oout $tar",
        NOTHING,
    ),
    BSDTAR,
    shell("pipe", PIPED, NOTHING),
    // New members go to the end, so a folder's time has to wait for them.
    shell("tar", "tar --delay-directory-restore -C out -xpf $A", NOTHING),
    shell(
        "busybox",
        "case $A in *.gz) z=z;; *.bz2) z=j;; *.xz) z=J;; *) z=;; esac; busybox tar -C out -x${z}f $A",
        Aspects::FOLDER_TIMES,
    ),
    python("tarfile", "extract_tar('$A')", NOTHING),
];

pub fn readers_of(archive: &str) -> &'static [Reader] {
    match archive {
        "a.7z" => OF_7Z,
        "a.zip" => OF_ZIP,
        _ => OF_TAR,
    }
}
