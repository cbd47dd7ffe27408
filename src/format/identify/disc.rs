//! Tells the image of an optical disc from an archive that holds the bytes of one.
//!
//! A disc's first 32 KiB are not its own. They are zeros, or a partition table and boot code, or a program.

use super::stub::Stub;
use super::{EmbeddedArchive, anchored_zip};
use crate::base::error::Result;
use crate::format::descriptor::Format;
use crate::format::iso::DESCRIPTORS_START;
use crate::format::table;
use crate::source::Source;

/// The format of the disc that `source` is, unless it is an archive first. `head` is its start.
pub fn format_of(source: &Source, head: &[u8]) -> Result<Option<&'static Format>> {
    let Some(format) = table::probe_disc(head) else { return Ok(None) };
    if table::probe(head).is_some() || anchored_zip(source, &(0..source.len()))?.is_some() {
        return Ok(None);
    }
    let is_in_member = Stub::of(source, head, DESCRIPTORS_START)?.is_some()
        && EmbeddedArchive::search(source)?
            .is_some_and(|found| found.location.range().contains(&DESCRIPTORS_START));
    Ok((!is_in_member).then_some(format))
}
