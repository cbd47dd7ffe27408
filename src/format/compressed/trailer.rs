//! Bytes behind a compressed stream. A save copies them to another offset, behind other data.
//!
//! That does padding or a note no harm. Anything that may rely on its place or on the data before
//! it makes the file read-only.

use std::ops::Range;

use super::InnerFormat;
use crate::base::error::Result;
use crate::source::Source;

/// The longest trailer that can be harmless. A longer one is a payload, which may hold offsets of its
/// own.
const MAX_NOTE_SIZE: u64 = 64 << 10;

/// Signatures that tell what a trailer is, wherever they are in it.
const SIGNATURES: [(&[u8], &str); 13] = [
    (b"PK\x05\x06", "a zip archive"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive"),
    (b"Rar!\x1a\x07", "a RAR archive"),
    (b"070701", "a cpio archive"),
    (b"070702", "a cpio archive"),
    (b"070707", "a cpio archive"),
    (b"hsqs", "a squashfs image"),
    (b"\xd0\x0d\xfe\xed", "a device tree"),
    (b"\x7fELF", "a program"),
    (b"%PDF-", "a PDF document"),
    (b"-----BEGIN ", "a signature"),
    (b"~Module signature appended~", "a signature"),
    (b"AVBf", "a signature"),
];

/// Data that follows a stream, and is more than zeros.
pub struct Trailer {
    /// What it is, if a save would break it.
    pub fragile: Option<&'static str>,
    /// Whether a signature tells what it is, so that it is no damaged member of the stream.
    pub is_known: bool,
}

impl Trailer {
    /// Looks at `range` of `source`, which follows a stream that decodes to `size` bytes. `None` if it is
    /// all zeros.
    pub fn examine(source: &Source, range: Range<u64>, size: u64) -> Result<Option<Self>> {
        for offset in range.clone().step_by(MAX_NOTE_SIZE as usize) {
            let bytes = source.bytes_up_to(offset, MAX_NOTE_SIZE)?;
            let Some(first) = bytes.iter().position(|byte| *byte != 0) else { continue };
            let is_payload = range.end - range.start > MAX_NOTE_SIZE;
            let signature = SIGNATURES.iter().find(|(mark, _)| contains(&bytes, mark));
            let is_known = signature.is_some() || InnerFormat::probe(&bytes) != InnerFormat::Other;
            let fragile = if let Some((_, name)) = signature {
                Some(*name)
            } else if InnerFormat::probe(&bytes[first..]) != InnerFormat::Other {
                Some("another archive")
            } else if is_payload {
                Some("a payload")
            } else if mentions(&bytes, range.start) || mentions(&bytes, size) {
                Some("a record of its size")
            } else {
                None
            };
            return Ok(Some(Self { fragile, is_known }));
        }
        Ok(None)
    }
}

fn contains(bytes: &[u8], mark: &[u8]) -> bool {
    bytes.windows(mark.len()).any(|window| window == mark)
}

/// Whether the low 32 bits of `number` occur, in either byte order.
fn mentions(bytes: &[u8], number: u64) -> bool {
    let number = number as u32;
    number != 0 && (contains(bytes, &number.to_le_bytes()) || contains(bytes, &number.to_be_bytes()))
}
