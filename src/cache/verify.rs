//! Runs the checksums that a read alone leaves open, because they cover more than it has asked for.

use std::ops::Range;

use super::{CHUNK_SIZE, Decoded, SinglePass, UNKNOWN_END};
use crate::base::error::Result;
use crate::base::progress::Progress;

impl Decoded {
    /// Whether the archive has checksums of its files, judging by its first block.
    pub fn has_checksums(&self) -> bool {
        let has_own = |block: usize| self.0.open_block(block).is_ok_and(|open| open.has_checksum);
        self.check_at(0).is_some() || self.block_at(0).is_some_and(has_own)
    }

    /// Runs every checksum that `range` depends on, though they may cover far more. The caller has read `range`.
    ///
    /// A save calls this, as it must not give damaged bytes a new checksum. So does an inner archive that has no
    /// checksums of its own.
    pub fn verify(&self, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.check_known_damage(&range)?;
        // The checks in between lie wholly in `range`, so reading it has run them.
        self.run_checksum_at(range.start)?;
        self.run_checksum_at(range.end - 1)?;
        self.check_known_damage(&range)
    }

    /// Decodes as much as the checksum that covers `address` still needs. A mismatch is recorded as damage.
    fn run_checksum_at(&self, address: u64) -> Result<()> {
        let Some(block) = self.block_at(address) else { return Ok(()) };
        let whole = self.0.blocks.range(block);
        let check = self.check_at(address);
        let covered = check.as_ref().map_or(&whole, |check| &check.range);
        // Reading has verified so small a block or file already.
        if covered.end - covered.start <= CHUNK_SIZE {
            return Ok(());
        }
        let open = self.0.open_block(block)?;
        if let Some(check) = check {
            return if open.findings.is_fully_checked(&check) { Ok(()) } else { self.decode(check.range) };
        }
        if open.starts.is_seekable {
            // No decoder runs through a stored block, so its checksum needs every chunk.
            if open.has_checksum && !open.findings.is_fully_read() {
                self.decode(whole)?;
                open.findings.note_fully_read();
            }
            return Ok(());
        }
        if whole.end == UNKNOWN_END || open.findings.has_ended() || open.block.is_verified_as_it_goes() {
            return Ok(());
        }
        self.decode(whole.end - 1..whole.end)
    }

    /// Has every chunk of `range` pass through the cache.
    fn decode(&self, range: Range<u64>) -> Result<()> {
        self.0.slices(range).try_for_each(|slice| self.0.chunk(&slice).map(drop))
    }

    /// Reads what `fresh`, a result of [`Self::afresh`], has found damaged, so that this reader records it too.
    ///
    /// What the cache still has the right bytes of stays readable.
    pub fn confirm_damage(&self, fresh: &Self) {
        for (range, _) in fresh.damage_within(&(0..u64::MAX)) {
            let _ = self.0.slices(range).try_for_each(|slice| self.read(slice.range, &mut Vec::new()));
        }
    }

    /// Fails unless the first `len` bytes of `block` decode to their checksums, from the source as it is now.
    ///
    /// Cached chunks and checkpoints play no part, as they may be older than damage on the disk. The damage that
    /// this finds is not recorded either: the cache may still have the right bytes.
    pub fn test_block(&self, block: usize, len: u64, progress: &Progress) -> Result<()> {
        let fresh = self.afresh();
        let open = fresh.0.open_block(block)?;
        let range = open.addresses.start..open.addresses.start + len;
        let pass = SinglePass::new(&fresh, vec![range.clone()]);
        for slice in fresh.0.slices(range.clone()) {
            progress.check()?;
            pass.read_ahead(slice.range.end..range.end);
            fresh.0.chunk(&slice)?;
            fresh.check_known_damage(&range)?;
            progress.advance(slice.range.end - slice.range.start);
            pass.note_read(slice.range);
        }
        fresh.verify(range)?;
        // A block can fail at its very end though all its checks have passed, and other programs stop there.
        open.findings.end_within(0..len + 1).unwrap_or(Ok(()))
    }
}
