//! Tells the image of an optical disc from an archive that holds the bytes of one.
//!
//! A disc's first 32 KiB are not its own. They are zeros, or a partition table and boot code, or a program.

use super::stub::Stub;
use super::{EmbeddedArchive, MAX_ZIP_END_SIZE};
use crate::base::error::Result;
use crate::format::descriptor::Format;
use crate::format::iso::DESCRIPTORS_START;
use crate::format::{table, zip};
use crate::source::Source;

/// The format of the disc that `source` is, unless it is an archive first. `head` is its start.
pub fn format_of(source: &Source, head: &[u8]) -> Result<Option<&'static Format>> {
    let Some(format) = table::probe_disc(head) else { return Ok(None) };
    if table::probe(head).is_some() || ends_with_anchored_zip(source)? {
        return Ok(None);
    }
    let is_in_member = Stub::of(source, head, DESCRIPTORS_START)?.is_some()
        && EmbeddedArchive::search(source)?
            .is_some_and(|found| found.location.range().contains(&DESCRIPTORS_START));
    Ok((!is_in_member).then_some(format))
}

/// Whether a zip ends the file whose offsets count the disc before it, and so was put there on purpose.
fn ends_with_anchored_zip(source: &Source) -> Result<bool> {
    // Where there is none, the search for a zip would read megabytes.
    let tail = source.bytes_up_to(source.len().saturating_sub(MAX_ZIP_END_SIZE), MAX_ZIP_END_SIZE)?;
    let has_end_record = tail.windows(4).any(|bytes| bytes == b"PK\x05\x06");
    Ok(has_end_record && zip::locate(source)?.is_some_and(|zip| zip.counts_prefix))
}
