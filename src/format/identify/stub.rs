//! Recognises stubs: the programs, scripts and headers that may stand before a writable archive.
//!
//! A save keeps the bytes before and behind the archive, and changes its length. That suits a stub which
//! finds its archive by where it starts or by the end of the file. It breaks one that has data behind the
//! archive, or that knows its length or checksum.

use std::ops::Range;

use super::length::ArchiveLengths;
use super::magic::{self, ForeignFormat};
use super::program::Program;
use super::{is_zeros, script};
use crate::base::error::Result;
use crate::format::OpenOptions;
use crate::format::descriptor::Location;
use crate::source::Source;

/// How much is examined of a script, and of the data before and behind an archive.
const MAX_EXAMINED: u64 = 1 << 20;

/// How much is examined of a header before an archive, or of a footer that ends the file.
const MAX_RECORD_SIZE: u64 = 512;

/// Headers that say nothing of the zip's length: those of a Chrome extension and of a Java module.
const HEADERS: &[&[u8]] = &[b"Cr24", b"JM\x01\0"];

/// A prefix of a kind that is made to have an archive behind it.
pub enum Stub {
    Program(Program),
    /// A script, with its lines up to the first that has binary data.
    Script(Vec<u8>),
    /// One of [`HEADERS`], or a zip's spanning marker.
    Header,
}

impl Stub {
    /// Recognises the first `len` bytes of `source`, which starts with `head`.
    pub fn of(source: &Source, head: &[u8], len: u64) -> Result<Option<Self>> {
        // A zip that was meant to be split but fits one volume starts with a marker (APPNOTE 8.5.3, 8.5.4).
        let is_marker = len == 4 && (head.starts_with(b"PK00") || head.starts_with(b"PK\x07\x08"));
        if is_marker || HEADERS.iter().any(|header| head.starts_with(header)) {
            return Ok(Some(Self::Header));
        }
        if let Some(program) = Program::read(source, head)? {
            return Ok(Some(Self::Program(program)));
        }
        let mut text = source.bytes_up_to(0, len.min(MAX_EXAMINED))?;
        let binary = text.iter().position(|byte| is_binary(*byte));
        let is_script = script::is_declared(head) || (binary.is_none() && script::has_commands(&text));
        if let Some(binary) = binary {
            text.truncate(text[..binary].iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1));
        }
        Ok(is_script.then_some(Self::Script(text)))
    }

    /// What a message calls a file that has this stub and no archive.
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

    /// The container that lies between the stub and `end`, if there is one.
    pub fn payload(&self, source: &Source, end: u64) -> Result<Option<ForeignFormat>> {
        // The headers of ar are text, and so pass for a part of a script.
        if let Self::Script(_) = self
            && let Some(claim) = magic::search(source, 0..end)?
        {
            return Ok(Some(claim));
        }
        match magic::search(source, self.end()..end)? {
            None if self.end() > 0 => magic::container_at(source, self.end()..end),
            claim => Ok(claim),
        }
    }

    /// Why a save could break the file, whose archive lies at `location`.
    pub fn save_hazard(
        &self,
        source: &Source,
        location: Location,
        open_options: &OpenOptions,
    ) -> Result<Option<String>> {
        let archive = location.range();
        let gap_len = archive.start.saturating_sub(self.end());
        let gap = source.bytes_up_to(self.end(), gap_len.min(MAX_EXAMINED))?;
        let header_len = gap_len.min(MAX_RECORD_SIZE);
        let header = source.bytes_up_to(archive.start - header_len, header_len)?;
        let trailer = source.bytes_up_to(archive.end, MAX_EXAMINED)?;
        let has_data = |bytes: &[u8]| !is_zeros(bytes) && bytes.iter().any(|byte| is_binary(*byte));
        let is_amid_data = has_data(&gap) && !trailer.is_empty();
        // A script may have a stray control character, but no zero byte.
        let is_behind_data = has_data(&gap) && gap.contains(&0) && !location.counts_prefix;
        // When a save reads it back, the length is new, and equals a number in the stub only by chance.
        let is_old = open_options.known_type.is_none();
        let lengths = ArchiveLengths::of(&archive, source.len());
        let reason = match self {
            Self::Program(program) if program.is_signed => "it is a signed program",
            Self::Program(Program { end: Some(end), .. })
                if *end > archive.start || is_amid_data || has_data(&trailer) =>
            {
                "the archive lies in the middle of a program"
            }
            Self::Script(_) if is_amid_data => "the archive lies in the middle of a script's data",
            Self::Script(text) if is_old && lengths.are_in_text(text) => {
                "the script before the archive records its length"
            }
            Self::Script(text) if script::verifies_checksum(text) => {
                "the script before the archive verifies a checksum"
            }
            Self::Script(_) if is_behind_data && !open_options.has_waiting_edits => {
                "unknown data lies between the script and the archive"
            }
            _ if is_old && self.end() > 0 && lengths.are_in_record(&header) => {
                "the data before the archive records its length"
            }
            _ => return footer_hazard(source, &archive, open_options),
        };
        Ok(Some(reason.into()))
    }
}

/// Why a save could break the file, if what follows `archive` tells its prefix where to find it.
pub fn footer_hazard(
    source: &Source,
    archive: &Range<u64>,
    open_options: &OpenOptions,
) -> Result<Option<String>> {
    if open_options.known_type.is_some() {
        return Ok(None);
    }
    let lengths = ArchiveLengths::of(archive, source.len());
    let trailer = source.bytes_up_to(archive.end, MAX_EXAMINED)?;
    let footer =
        source.bytes_up_to(source.len().saturating_sub(MAX_RECORD_SIZE).max(archive.end), MAX_RECORD_SIZE)?;
    let is_text = !trailer.iter().any(|byte| is_binary(*byte));
    let is_recorded = (is_text && lengths.are_in_text(&trailer)) || lengths.are_in_record(&footer);
    let kind = if is_text { "text" } else { "data" };
    Ok(is_recorded.then(|| format!("the {kind} behind the archive records its length")))
}

/// Whether no text has this byte. The escape of terminals and DOS's end of file count as text.
fn is_binary(byte: u8) -> bool {
    byte < b' ' && !matches!(byte, b'\t'..=b'\r' | 0x1a | 0x1b)
}
