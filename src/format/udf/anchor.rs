//! Finds the Anchor Volume Descriptor Pointers (3/10.2), and with them the size of a sector.
//!
//! A session has an anchor 256 sectors from its start, and may have more at its end. An image has no
//! table of contents, so a later session can be told only from the end of the image.

use std::ops::Range;

use super::tag;
use crate::base::error::Result;
use crate::format::image::fields::u32_at;
use crate::source::Source;

/// The sizes that a sector may have, the likeliest first.
const SECTOR_SIZES: [u64; 7] = [2048, 512, 4096, 1024, 8192, 16_384, 32_768];
/// How far from the start or the end of its session an anchor is.
const DISTANCE: u64 = 256;
/// Where a disc that is not closed yet has its anchor instead (UDF 6.11.2).
const INTERMEDIATE: u64 = 512;
/// How many sectors before its partition a session's anchor is looked for.
const MAX_LEAD: u64 = 512;

/// Where a volume's descriptors are.
#[derive(PartialEq, Eq)]
pub struct Anchor {
    pub sector_size: u64,
    /// The sectors of the Main and the Reserve Volume Descriptor Sequence.
    pub sequences: [Range<u64>; 2],
}

/// The anchors to try, that of the last session first.
pub fn find(source: &Source) -> Result<Vec<Anchor>> {
    let mut anchors = Vec::new();
    for sector_size in SECTOR_SIZES {
        let last = (source.len() / sector_size).saturating_sub(1);
        for sector in [DISTANCE, INTERMEDIATE, last, last.saturating_sub(DISTANCE)] {
            anchors.extend(Anchor::at(source, sector_size, sector)?);
        }
        anchors.extend(before_last_partition(source, sector_size, last)?);
        if !anchors.is_empty() {
            break;
        }
    }
    anchors.sort_by_key(|anchor| std::cmp::Reverse(anchor.sequences[0].start));
    anchors.dedup();
    Ok(anchors)
}

/// The anchor of a last session that ends with its Virtual Allocation Table rather than with an anchor.
///
/// That table's File Entry knows its block in its partition, and so where the partition starts.
fn before_last_partition(source: &Source, sector_size: u64, last: u64) -> Result<Option<Anchor>> {
    let entry = source.bytes_up_to(last * sector_size, sector_size)?;
    if !matches!(tag::identifier(&entry), Some(tag::FILE_ENTRY | tag::EXTENDED_FILE_ENTRY)) {
        return Ok(None);
    }
    let start = last.saturating_sub(tag::location(&entry));
    for sector in (start.saturating_sub(MAX_LEAD)..start).rev() {
        if let Some(anchor) = Anchor::at(source, sector_size, sector)? {
            return Ok(Some(anchor));
        }
    }
    Ok(None)
}

impl Anchor {
    /// The anchor in `sector`, if there is one that belongs there.
    fn at(source: &Source, sector_size: u64, sector: u64) -> Result<Option<Self>> {
        let bytes = source.bytes_up_to(sector * sector_size, sector_size)?;
        let is_anchor = tag::identifier(&bytes) == Some(tag::ANCHOR) && tag::location(&bytes) == sector;
        let sequences = [16, 24].map(|offset| sectors(&bytes, offset, sector_size));
        Ok(is_anchor.then_some(Self { sector_size, sequences }))
    }
}

/// Parses the `extent_ad` at `offset` (3/7.1).
pub fn sectors(descriptor: &[u8], offset: usize, sector_size: u64) -> Range<u64> {
    let (len, start) = (u64::from(u32_at(descriptor, offset)), u64::from(u32_at(descriptor, offset + 4)));
    start..start + len.div_ceil(sector_size)
}
