//! What may stand before a writable archive.
//!
//! A save keeps the bytes before and behind the archive, and changes its length. That suits a stub
//! which finds its archive by where it starts or by the end of the file. It breaks one that has
//! parts behind the archive, or that knows its length or checksum.

use std::ops::Range;

use super::is_zeros;
use super::program::Program;
use crate::base::error::Result;
use crate::base::source::Source;

/// How much is examined of a script, and of the data before and behind an archive.
const MAX_EXAMINED: u64 = 1 << 20;

/// How scripts start, in lower case: for Unix, cmd.exe and PHP.
const SCRIPTS: &[&[u8]] = &[b"#!", b"@echo", b"@rem", b"<?php"];

/// Headers that say nothing of the zip's length: those of a Chrome extension and of a Java module.
const HEADERS: &[&[u8]] = &[b"Cr24", b"JM\x01\0"];

/// Parts of the names of the commands and variables with which scripts verify a payload.
const CHECKSUM_WORDS: &[&str] =
    &["md5", "sha1", "sha224", "sha256", "sha384", "sha512", "shasum", "b2sum", "cksum", "crc32", "crcsum"];

/// A prefix of a kind that is made to have an archive behind it.
pub enum Stub {
    Program(Program),
    /// Holds the lines up to the first that has binary data.
    Script(Vec<u8>),
    Header,
}

impl Stub {
    /// Recognises the first `len` bytes of `source`, which starts with `head`.
    pub fn of(source: &Source, head: &[u8], len: u64) -> Result<Option<Self>> {
        let starts_like =
            |start: &&[u8]| head.get(..start.len()).is_some_and(|has| has.eq_ignore_ascii_case(start));
        // A zip that was meant to be split but fits one volume starts with a marker (APPNOTE 8.5.3, 8.5.4).
        let is_marker = len == 4 && (head.starts_with(b"PK00") || head.starts_with(b"PK\x07\x08"));
        if is_marker || HEADERS.iter().any(|header| head.starts_with(header)) {
            return Ok(Some(Self::Header));
        }
        if SCRIPTS.iter().any(starts_like) {
            let mut text = source.bytes_up_to(0, len.min(MAX_EXAMINED))?;
            if let Some(binary) = text.iter().position(|byte| is_binary(*byte)) {
                text.truncate(
                    text[..binary].iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1),
                );
            }
            return Ok(Some(Self::Script(text)));
        }
        Ok(Program::read(source, head)?.map(Self::Program))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Program(_) => "a program",
            Self::Script(_) => "a script",
            Self::Header => "a Chrome extension or Java module that lacks its zip",
        }
    }

    /// Where the stub is known to reach. Anything between there and the archive is not accounted for.
    pub fn end(&self) -> u64 {
        match self {
            Self::Program(program) => program.end.unwrap_or(0),
            Self::Script(text) => text.len() as u64,
            Self::Header => 0,
        }
    }

    /// Why a save could break the file, whose archive takes up `archive`.
    ///
    /// If `is_read_back`, the archive's length is new, and equals a number in the stub only by chance.
    pub fn doubt(&self, source: &Source, archive: &Range<u64>, is_read_back: bool) -> Result<Option<String>> {
        let gap_len = archive.start.saturating_sub(self.end());
        let gap = source.bytes_up_to(self.end(), gap_len.min(MAX_EXAMINED))?;
        let trailer = source.bytes_up_to(archive.end, MAX_EXAMINED)?;
        let has_data = |bytes: &[u8]| !is_zeros(bytes) && bytes.iter().any(|byte| is_binary(*byte));
        let is_amid_data = has_data(&gap) && !trailer.is_empty();
        let states_length = |text: &[u8]| !is_read_back && states_length(text, archive, source.len());
        let reason = match self {
            Self::Program(program) if program.is_signed => "it is a signed program",
            Self::Program(Program { end: Some(end), .. })
                if *end > archive.start || is_amid_data || has_data(&trailer) =>
            {
                "the archive lies in the middle of a program"
            }
            Self::Program(_) if !has_data(&trailer) && states_length(&trailer) => {
                "the text behind the archive records its length"
            }
            Self::Script(_) if is_amid_data => "the archive lies in the middle of a script's data",
            Self::Script(text) if states_length(text) => "the script before the archive records its length",
            Self::Script(text) if verifies_checksum(text) => {
                "the script before the archive verifies a checksum"
            }
            _ => return Ok(None),
        };
        Ok(Some(reason.into()))
    }
}

/// Whether no text has this byte. The escape of terminals and DOS's end of file count as text.
fn is_binary(byte: u8) -> bool {
    byte < b' ' && !matches!(byte, b'\t'..=b'\r' | 0x1a | 0x1b)
}

/// Whether `text` has a number, decimal or hexadecimal, that depends on the length of `archive`.
fn states_length(text: &[u8], archive: &Range<u64>, file_len: u64) -> bool {
    // `tail -c +N` counts from 1.
    let lengths = [
        archive.end - archive.start,
        archive.end,
        archive.end.saturating_add(1),
        file_len,
        file_len - archive.start,
    ];
    let text = String::from_utf8_lossy(text);
    text.split(|character: char| !character.is_ascii_alphanumeric()).any(|word| {
        let number = match word.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16),
            // The digits may stand right behind an option, as in `-c100`.
            None => word.trim_matches(char::is_alphabetic).parse(),
        };
        number.is_ok_and(|number| lengths.contains(&number))
    })
}

/// Whether a line of `script` that is no comment names a checksum.
fn verifies_checksum(script: &[u8]) -> bool {
    let script = String::from_utf8_lossy(script).to_ascii_lowercase();
    let mut code = script.lines().filter(|line| !line.trim_start().starts_with('#'));
    code.any(|line| CHECKSUM_WORDS.iter().any(|word| line.contains(word)))
}
