//! Pads a local header so that the members behind it keep their places within the disk's blocks.
//!
//! A filesystem such as XFS or btrfs can then share those blocks between the old archive and the new
//! one, instead of copying them. The padding is a growth hint (APPNOTE 4.6.10), which readers skip.

use super::extra;
use super::header::LocalFileHeader;
use super::members::MemberTable;
use super::plan::{MemberAction, PlannedMember};
use crate::base::bytes::Put;
use crate::format::Item;

/// The shortest copy that is worth avoiding. Padding for blocks of 4 KiB adds at most a thousandth to it.
const MIN_RUN_LEN: u64 = 4 << 20;
/// The signature that starts a growth hint.
const GROWTH_HINT_SIGNATURE: u16 = 0xa028;

/// Where long *runs* start: members that lie side by side in both archives, and are copied as one range.
pub struct Padding {
    block_size: u64,
    /// For each item, the old position of the long run that is to follow its member.
    following_run: Vec<Option<u64>>,
    /// For each item, whether its member's data starts a long run.
    starts_run: Vec<bool>,
}

impl Padding {
    /// Finds the runs among `in_file_order`, for a disk that shares blocks of `block_size`.
    pub fn new(
        block_size: u64,
        members: &MemberTable,
        items: &[Item],
        in_file_order: &[&PlannedMember],
    ) -> Self {
        let mut padding =
            Self { block_size, following_run: vec![None; items.len()], starts_run: vec![false; items.len()] };
        // The old positions of the run that follows the member at hand.
        let mut run = 0..0;
        for planned in in_file_order.iter().rev() {
            padding.following_run[planned.item] = (run.end - run.start >= MIN_RUN_LEN).then_some(run.start);
            let MemberAction::Copy(member) = planned.action else {
                run = 0..0;
                continue;
            };
            let span = &members.list[member].span;
            run = span.start..if span.end == run.start { run.end.max(span.end) } else { span.end };
            padding.starts_run[planned.item] = run.end - run.start >= MIN_RUN_LEN;
            // A header that is written anew ends the run of the members before it.
            if !items[planned.item].changes.is_empty() {
                run = 0..0;
            }
        }
        padding
    }

    /// The old position of the long run that follows the member of `item`, if one does.
    pub fn following_run(&self, item: usize) -> Option<u64> {
        self.following_run[item]
    }

    /// Whether the data of `item` starts a long run.
    pub fn starts_run(&self, item: usize) -> bool {
        self.starts_run[item]
    }

    /// Whether two positions have the same place within a block.
    pub fn is_in_place(&self, old: u64, new: u64) -> bool {
        old % self.block_size == new % self.block_size
    }

    /// Pads `header` for the sake of a run that was at `old`, and will be at `new` plus the header's length.
    ///
    /// A header with too little room stays as it is.
    pub fn pad(&self, header: &mut LocalFileHeader, old: u64, new: u64) {
        if self.is_in_place(old, new + header.len()) {
            return;
        }
        let (mut padded, mut hint) = (header.clone(), Vec::new());
        hint.put_u16(GROWTH_HINT_SIGNATURE).put_u16(0);
        padded.0.extra.set(extra::GROWTH_HINT, &hint);
        let len = (old % self.block_size + self.block_size - (new + padded.len()) % self.block_size)
            % self.block_size;
        if padded.len() + len <= u16::MAX.into() {
            hint.clear();
            hint.put_u16(GROWTH_HINT_SIGNATURE).put_u16(len as u16).put(&vec![0; len as usize]);
            padded.0.extra.set(extra::GROWTH_HINT, &hint);
            *header = padded;
        }
    }
}
