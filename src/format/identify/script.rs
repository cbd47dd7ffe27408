//! Tells a script from other text, and whether it verifies its payload.

/// How scripts start, in lower case: for Unix, cmd.exe and PHP.
const STARTS: &[&[u8]] = &[b"#!", b"@echo", b"@rem", b"<?php"];

/// How the documents start that may quote a script, and have no signature of their own.
const DOCUMENT_STARTS: &[&str] = &["<!doctype", "<html", "<?xml", "<svg", "http/", "from ", "mime-version:"];

/// How the lines of batch files and of launchers for several shells start.
const LINE_STARTS: &[&str] = &["#!", "@", ":", "rem ", "echo ", "exec ", "exit", "goto ", "java ", "import "];

/// How scripts refer to their own file, their arguments or their end.
const IDIOMS: &[&str] = &[
    "$0",
    "${0",
    "$@",
    "%0",
    "%~",
    "%*",
    "-jar ",
    "<?php",
    "__file__",
    "__end__",
    "__data__",
    "$myinvocation",
    "$pscommandpath",
    "wscript.",
];

/// Parts of the names of the commands and variables with which scripts verify a payload.
const CHECKSUM_WORDS: &[&str] =
    &["md5", "sha1", "sha224", "sha256", "sha384", "sha512", "shasum", "b2sum", "cksum", "crc32", "crcsum"];

const BOM: &[u8] = b"\xef\xbb\xbf";

/// Whether the first bytes of a file declare it a script, whatever follows.
pub fn is_declared(head: &[u8]) -> bool {
    let head = head.strip_prefix(BOM).unwrap_or(head);
    STARTS.iter().any(|start| head.get(..start.len()).is_some_and(|has| has.eq_ignore_ascii_case(start)))
}

/// Whether `text` has commands, and is no document. Batch files need no first line that says so.
pub fn has_commands(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text.strip_prefix(BOM).unwrap_or(text)).to_ascii_lowercase();
    let starts_with_any =
        |text: &str, starts: &[&str]| starts.iter().any(|it| text.trim_start().starts_with(it));
    !starts_with_any(&text, DOCUMENT_STARTS)
        && (text.lines().any(|line| starts_with_any(line, LINE_STARTS))
            || IDIOMS.iter().any(|idiom| text.contains(idiom)))
}

/// Whether a line of `script` that is no comment names a checksum.
pub fn verifies_checksum(script: &[u8]) -> bool {
    let script = String::from_utf8_lossy(script).to_ascii_lowercase();
    let mut code = script.lines().filter(|line| !line.trim_start().starts_with('#'));
    code.any(|line| CHECKSUM_WORDS.iter().any(|word| line.contains(word)))
}
