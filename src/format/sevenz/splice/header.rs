//! Splices a large header out of the old one. With many entries, encoding it would take longer than all else.
//!
//! The header is built anew, so its edits are not known. They are found by comparing it with the old one: at
//! each difference, the nearest place is sought from which the two agree again.

use hashbrown::HashMap;

use crate::base::bytes::{Chain, Checksum};
use crate::base::error::{Error, Result};
use crate::base::parallel::Cores;
use crate::codec::Coder;
use crate::codec::lzma::splice::{RESET_SPACING, Splice, SplicePiece};
use crate::format::sevenz::plan::{SevenZPlan, is_plain_lzma};
use crate::format::sevenz::write::EncodedFolder;
use crate::graph::{Block, Graph};

/// Smaller headers are encoded in a moment.
const MIN_SPLICED_SIZE: usize = 1 << 20;
/// The packed bytes by which a splice may grow the header, besides a hundredth.
const MAX_GROWTH: u64 = 1024;
/// So many equal bytes show that the headers agree again. Fewer may be the directory that two names share.
const ANCHOR_LEN: usize = 1024;
/// Anchors are taken from the old header at every so many bytes.
const ANCHOR_STRIDE: usize = 16;

impl SevenZPlan<'_> {
    /// Makes the block of `header` by a splice, if that pays and works. `wanted` would encode it.
    pub fn splice_header(&self, header: &[u8], wanted: &Graph, cores: &Cores) -> Option<EncodedFolder> {
        let block = self.header.block.as_ref().filter(|block| is_plain_lzma(&block.graph))?;
        let is_lzma = |graph: &Graph| matches!(graph.compressor(), Some(Coder::Lzma(_)));
        if header.len() < MIN_SPLICED_SIZE
            || self.job.recompress
            || !is_lzma(&block.graph)
            || !is_lzma(wanted)
        {
            return None;
        }
        let pieces = differences(&self.header.bytes, header)?;
        let spliced = self
            .splice_pieces(block, header, &pieces, wanted, cores)
            .inspect_err(|error| log::warn!("splicing the header failed ({error}), so it is encoded anew"))
            .ok()?;
        // Names that are much alike can be paired wrongly, which shows in the size.
        let old_len = block.packed.first().map(|packed| packed.end - packed.start)?;
        if spliced.packed[0].len() > old_len + old_len / 100 + MAX_GROWTH {
            return None;
        }
        log::info!("the header is spliced");
        Some(spliced)
    }

    /// Splices `header`, which is these `pieces` of the old one in `block`.
    fn splice_pieces(
        &self,
        block: &Block,
        header: &[u8],
        pieces: &[SplicePiece],
        wanted: &Graph,
        cores: &Cores,
    ) -> Result<EncodedFolder> {
        let (old, search) = self.old_stream(block, wanted)?;
        let splice = Splice {
            framing: old.framing,
            old: old.lzma,
            window: &[],
            old_size: self.header.bytes.len() as u64,
            pieces,
            search,
            reset_spacing: RESET_SPACING,
            cores,
        };
        let mut rest = header;
        let mut inserted = Chain::new(pieces.iter().filter_map(|piece| {
            rest.split_off(..piece.len() as usize).filter(|_| matches!(piece, SplicePiece::New(_)))
        }));
        let (encrypt, mut crc) = (wanted.coders().iter().any(Coder::is_cipher), Checksum::default());
        let folder = self.pack(&old, header.len() as u64, encrypt, cores, |mut output| {
            splice.run(Box::new(old.packed.clone()), &mut inserted, output.writer(), &mut crc)
        })?;
        if crc.value() != crc32fast::hash(header) {
            return Err(Error::damaged("it does not decode to what it should"));
        }
        Ok(folder)
    }
}

/// `new` as pieces of `old`. `None` if they have less than half in common, or that is too costly to find.
fn differences(old: &[u8], new: &[u8]) -> Option<Vec<SplicePiece>> {
    let (mut pieces, mut in_old, mut in_new, mut kept, mut budget) = (Vec::new(), 0, 0, 0, new.len());
    while in_new < new.len() {
        let same = old[in_old..].iter().zip(&new[in_new..]).take_while(|(old, new)| old == new).count();
        pieces.push(SplicePiece::Keep(in_old as u64..(in_old + same) as u64));
        (in_old, in_new, kept) = (in_old + same, in_new + same, kept + same);
        let (removed, added) = next_agreement(&old[in_old..], &new[in_new..], &mut budget)?;
        pieces.push(SplicePiece::New(added as u64));
        (in_old, in_new) = (in_old + removed, in_new + added);
    }
    (kept >= old.len().max(new.len()) / 2).then_some(pieces)
}

/// The nearest offsets from which `old` and `new` agree, or their ends. The search widens by steps, and
/// fails once it has looked at `budget` bytes.
fn next_agreement(old: &[u8], new: &[u8], budget: &mut usize) -> Option<(usize, usize)> {
    let mut reach = 4 * ANCHOR_STRIDE;
    loop {
        *budget = budget.checked_sub(reach)?;
        let mut anchors = HashMap::new();
        for (offset, anchor) in old.windows(ANCHOR_LEN).enumerate().take(reach).step_by(ANCHOR_STRIDE) {
            anchors.entry(anchor).or_insert(offset);
        }
        let candidates = new.windows(ANCHOR_LEN).enumerate().take(reach);
        let agreements = candidates.filter_map(|(added, anchor)| Some((*anchors.get(anchor)?, added)));
        match agreements.min_by_key(|(removed, added)| removed + added) {
            Some(nearest) => return Some(nearest),
            None if reach >= old.len().max(new.len()) => return Some((old.len(), new.len())),
            None => reach *= 2,
        }
    }
}
