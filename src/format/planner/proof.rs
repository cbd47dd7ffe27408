//! Proves the old packed bytes that a reader has to get through before it reaches new data.
//!
//! Other programs decode a block from its start, and stop at the first damage. So an edit that is saved behind
//! damage is lost to them, and to packfs too once the index is gone. Bytes are proved by their
//! [`Proofs`](crate::cache::Proofs) if they have any, and otherwise by decoding.

use std::ops::Range;

use super::splice::OldStream;
use crate::base::error::{Error, Result};
use crate::base::text::counted;
use crate::cache::Proof;
use crate::codec::lzma::lzma2;
use crate::codec::lzma::splice::Stretch;
use crate::format::Job;
use crate::graph::Block;

/// AES's block size. A change to any byte of such a block garbles all of it.
const CIPHER_BLOCK_LEN: u64 = 16;

/// The front of an old block, or all of it.
pub struct Prefix {
    block: usize,
    /// Its offsets in the old archive's source.
    packed: Range<u64>,
    /// How many bytes it decodes to.
    len: u64,
}

impl Prefix {
    /// All of an old block, with the header and the check that its format puts around it.
    pub fn whole(job: &Job<'_>, block: usize) -> Result<Self> {
        let blocks = job.old.decoded.blocks();
        let packed = blocks.extent(block).ok_or_else(|| Error::damaged("a block has no packed bytes"))?;
        let addresses = blocks.range(block);
        Ok(Self { block, packed, len: addresses.end - addresses.start })
    }

    /// The part of an old block that the first `needed` bytes of its splice come from.
    ///
    /// `None` if the splice proves them by itself, because it recodes and checks all of them in one go.
    pub(super) fn of_splice(
        job: &Job<'_>,
        block: usize,
        old: &OldStream,
        stretches: &[Stretch],
        needed: u64,
    ) -> Result<Option<Self>> {
        // A stretch that only removes bytes is empty, and may lie exactly at `needed`.
        let is_needed = |stretch: &&Stretch| stretch.new.start < needed || stretch.new.end == needed;
        let Some((index, last)) = stretches.iter().take_while(is_needed).enumerate().last() else {
            return Ok(None);
        };
        if needed == 0 || (index == 0 && last.edits.is_some()) {
            return Ok(None);
        }
        let (packed_len, len) = end_of_needed_chunks(old, last, needed);
        let whole = Self::whole(job, block)?;
        if len == whole.len {
            return Ok(Some(whole));
        }
        let packed = first_packed_bytes(&job.old.decoded.blocks().block(block)?, packed_len);
        Ok(Some(Self { block, packed, len }))
    }

    /// How many bytes [`Self::prove`] would decode.
    pub fn cost(&self, job: &Job<'_>) -> u64 {
        if job.old.decoded.proofs().gaps(&self.packed).is_empty() { 0 } else { self.len }
    }

    /// Fails unless these bytes are sound. The caller has [rechecked](crate::cache::Proofs::recheck) their proofs.
    pub fn prove(&self, job: &Job<'_>) -> Result<()> {
        let decoded = &job.old.decoded;
        let gaps = decoded.proofs().gaps(&self.packed);
        if gaps.is_empty() {
            return Ok(());
        }
        log::debug!("block {}: {} are decoded to prove them", self.block, counted(self.len, "byte"));
        let mut proofs = Vec::new();
        for gap in gaps {
            proofs.extend(Proof::take(&job.old.source, gap, job.progress)?);
        }
        job.progress.add_to_total(self.len);
        decoded.test_block(self.block, self.len, job.progress)?;
        decoded.proofs().add(proofs);
        Ok(())
    }
}

/// The packed and the decoded offset in the old stream up to which `stretch` has to be sound, so that the new
/// stream is sound up to `needed`.
fn end_of_needed_chunks(old: &OldStream, stretch: &Stretch, needed: u64) -> (u64, u64) {
    let end = (stretch.packed.end, stretch.old.end);
    if stretch.edits.is_some() || stretch.new.end <= needed {
        return end;
    }
    let mut starts = lzma2::chunks(old.packed(stretch)).map(|(start, _)| start);
    match starts.find(|start| stretch.new.start + start.decoded >= needed) {
        Some(start) => (stretch.packed.start + start.packed, stretch.old.start + start.decoded),
        None => end,
    }
}

/// The offsets in the source that hold the first `len` bytes of the LZMA stream of `block`.
fn first_packed_bytes(block: &Block, len: u64) -> Range<u64> {
    let stream = block.packed.first().cloned().unwrap_or_default();
    let len = if block.graph.is_encrypted() { len.next_multiple_of(CIPHER_BLOCK_LEN) } else { len };
    stream.start..stream.end.min(stream.start + len)
}

/// How many packed bytes of a spliced stream come from proved ones, counted from its start. `None` if all do.
///
/// `new_lens` has the packed length that each of `stretches` has in the new stream. A recoded stretch is only as
/// sound as the old one, as part of it may have been compared with that and with no checksum.
pub(super) fn proved_len(job: &Job<'_>, old: &Block, stretches: &[Stretch], new_lens: &[u64]) -> Option<u64> {
    // Each checksum lies wholly in an only stretch, so its splice has run them all.
    if matches!(stretches, [only] if only.edits.is_some()) {
        return None;
    }
    let stream = old.packed.first()?;
    let old_len = job.old.decoded.proofs().gaps(stream).first()?.start - stream.start;
    let mut new_len = 0;
    for (stretch, len) in stretches.iter().zip(new_lens) {
        if stretch.packed.end > old_len {
            let copied = if stretch.edits.is_none() { old_len - stretch.packed.start } else { 0 };
            return Some(new_len + copied);
        }
        new_len += len;
    }
    Some(new_len)
}
