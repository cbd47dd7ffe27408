//! Proves files whose packed bytes the new archive shares with the old one, without reading them.

use std::ops::Range;

use crate::cache::Decoded;
use crate::format::Segment;

/// Whether the addresses `new` are a block that lies where `segments` have put the block of the addresses
/// `old`, header and all, in a copy that shares disk blocks.
///
/// That is more than reading its header would show.
pub fn is_moved_block(
    segments: &[Segment],
    old: (&Decoded, &Range<u64>),
    new: (&Decoded, &Range<u64>),
) -> bool {
    let (Some(old), Some(new)) = (extent(old.0, old.1), extent(new.0, new.1)) else { return false };
    match segments.get(segments.partition_point(|segment| segment.range().end <= new.start)) {
        Some(Segment::Copied { range, from, shared, .. }) => {
            !shared.is_empty()
                && new.end <= range.end
                && old == (from + (new.start - range.start)..from + (new.end - range.start))
        }
        _ => false,
    }
}

/// The offsets of the block whose addresses are exactly `addresses`, if its format can tell without reading.
fn extent(decoded: &Decoded, addresses: &Range<u64>) -> Option<Range<u64>> {
    let block = decoded.block_at(addresses.start)?;
    if decoded.blocks().range(block) == *addresses { decoded.blocks().extent(block) } else { None }
}
