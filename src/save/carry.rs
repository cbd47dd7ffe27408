//! Tells a new archive what was known of the bytes that a save has copied into it: which are proved, and which
//! are damaged.

use std::ops::Range;

use crate::base::error::Result;
use crate::cache::{Proof, Proofs};
use crate::format::{Archive, Item, Job, Piece, Segment};
use crate::fs::{Content, Origin, View};

/// Gives `new`, which was written as `segments` and has been verified, the proofs of its packed bytes.
///
/// What was written is proved, but for the `unproved` ranges, which are in order. What was copied keeps its proofs.
pub fn carry_proofs(
    old: &Archive,
    new: &Archive,
    segments: &[Segment],
    unproved: &[Range<u64>],
) -> Result<()> {
    let candidates = Proofs::default();
    for segment in segments {
        match segment {
            Segment::Written { range, crc, .. } => {
                candidates.add([Proof { range: range.clone(), crc: crc.clone().finalize() }]);
            }
            Segment::Copied { range, from, .. } => {
                let copied = *from..from + (range.end - range.start);
                let moved = |proof: &Proof| proof.moved_to(range.start + (proof.range.start - from));
                candidates.add(old.decoded.proofs().within(&old.source, &copied)?.iter().map(moved));
            }
        }
    }
    let end = new.source.len();
    let mut start = 0;
    for gap in unproved.iter().chain([&(end..end)]) {
        if start < gap.start {
            new.decoded.proofs().add(candidates.within(&new.source, &(start..gap.start))?);
        }
        start = gap.end;
    }
    Ok(())
}

/// Marks the bytes of `new`, which shows as `view`, that were known to be damaged in the old archive.
///
/// Such bytes cannot be read, so if an item still has them, they were copied packed and are as damaged as before.
pub fn carry_damage(job: &Job<'_>, new: &Archive, view: &View) {
    if job.old.decoded.first_damage().is_none() {
        return;
    }
    let mut finder = view.finder();
    for item in job.items.iter().filter(|item| item.origin.is_some() && !item.is_hidden) {
        if let Ok(Some(content)) = finder.content_of(item) {
            carry_damage_of_item(job.old, item, new, content);
        }
    }
}

/// Marks the damaged bytes of `item`, which has `content` in the new archive.
fn carry_damage_of_item(old: &Archive, item: &Item, new: &Archive, content: &Content) {
    let mut offset = 0;
    for piece in &item.pieces {
        let piece_offset = offset;
        offset += piece.len();
        let Piece::Old(addresses) = piece else { continue };
        for (damaged, error) in old.decoded.damage_within(addresses) {
            let start = piece_offset + (damaged.start - addresses.start);
            for extent in content.extents(start..start + (damaged.end - damaged.start)) {
                if let Some(Origin::Archive(address)) = extent.origin {
                    new.decoded.mark_damaged(address..address + extent.len, error.clone());
                }
            }
        }
    }
}
