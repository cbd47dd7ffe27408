//! UDF 1.02 to 2.60, after ECMA-167 (3rd edition) and OSTA's "Universal Disk Format Specification". It is only read.
//!
//! An anchor at a known sector leads to the volume's descriptors ([`anchor`], [`volume`]). They say how
//! logical blocks map to the image ([`partitions`]), and where the root directory is ([`tree`]). Every
//! descriptor has a CRC ([`tag`]); the data of files has none.
//!
//! Sections are cited as ECMA-167 does, by part and number, or else as "UDF".

mod anchor;
mod bridge;
mod file_entry;
mod partitions;
mod tag;
mod tree;
mod volume;

use super::iso::DESCRIPTORS_START;
use super::{OpenOptions, Opened};
use crate::base::error::Result;
use crate::source::Source;

/// The identifiers of the NSR descriptors, and of those that begin and end their area (2/9.2, 2/9.3).
const EXTENDED_AREA: [&[u8]; 4] = [b"BEA01\x01", b"NSR02\x01", b"NSR03\x01", b"TEA01\x01"];

/// Whether the Volume Recognition Sequence has an NSR descriptor (3/9.1). Those of ISO 9660 may precede it.
///
/// The descriptors around it count too. They are there for its sake, and tell of it where damage has taken it.
pub fn probe(head: &[u8]) -> bool {
    let descriptors = head.get(DESCRIPTORS_START as usize..).unwrap_or_default().chunks(2048);
    let mut identifiers = descriptors.filter_map(|descriptor| descriptor.get(1..7)).peekable();
    identifiers.peek().is_some_and(|first| matches!(*first, b"BEA01\x01" | b"CD001\x01"))
        && identifiers.skip(1).any(|identifier| EXTENDED_AREA.contains(&identifier))
}

pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    bridge::choose(source)?.open(open_options)
}
