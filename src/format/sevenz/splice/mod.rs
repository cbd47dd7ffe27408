//! Splices one block. Untouched files keep their CRCs, and those of changed ones follow from the old ones.

mod cipher;
mod header;

use std::ops::Range;

use super::plan::{PlannedFolder, SevenZPlan, Substream};
use super::write::{EncodedFolder, FolderSummary};
use crate::base::bytes::Checksum;
use crate::base::error::{Error, Result};
use crate::base::parallel::Cores;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::splice::{Framing, SplicePiece};
use crate::codec::{Coder, EncodeContext};
use crate::format::Piece;
use crate::format::planner::{
    BlockAction, CrcKind, Destination, EncodedBlock, NewCheck, OldCrc, OldStream, PackedStream, Splicer,
};
use crate::graph::{Block, Digest, Graph};

impl SevenZPlan<'_> {
    /// Makes `new` out of the old block in `splicer`. An encrypted block gets a fresh cipher.
    pub fn splice_folder<'s>(
        &'s self,
        new: &PlannedFolder,
        wanted: &Graph,
        mut splicer: Splicer<'s>,
    ) -> Result<EncodedFolder> {
        let (old, search) = self.old_stream(&splicer.old_block, wanted)?;
        self.lay_out(&new.content.substreams, &mut splicer)?;
        let mut files = Vec::new();
        let mut checks = Vec::new();
        let mut start = 0;
        for &substream in &new.content.substreams {
            let size = self.item(substream).size;
            let crc = self.crc_of(substream)?;
            files.push((size, Some(crc)));
            checks.push(NewCheck { range: start..start + size, digest: Digest::Crc32(crc) });
            start += size;
        }

        for packed in &splicer.old_block.packed {
            self.job.recheck_proofs(packed)?;
        }
        let has_pack_crc = self.verify_pack_crc(new)?;
        let is_encrypted = splicer.old_block.graph.coders().len() > 1;
        let mut proved_len = None;
        let mut folder = self.pack(&old, new.size, new.content.encrypt, splicer.cores, |mut output| {
            proved_len = if has_pack_crc || is_encrypted {
                splicer.run(&old, &search, &checks, Destination::Bytes(output.writer()))?
            } else {
                splicer.run(&old, &search, &checks, output)?
            };
            Ok(())
        })?;
        folder.packed[0].proved_len = proved_len;
        folder.summary.files = files;
        Ok(folder)
    }

    /// How many bytes would have to be decoded to prove a splice of the old `block` into one of `substreams`.
    pub fn cost_of_proof(&self, block: usize, substreams: &[Substream], wanted: &Graph) -> Result<u64> {
        let cores = Cores::new(1);
        let mut splicer = Splicer::new(self.job, &*self.archive.blocks, block, &cores, 1)?;
        let (old, _) = self.old_stream(&splicer.old_block, wanted)?;
        self.lay_out(substreams, &mut splicer)?;
        splicer.cost_of_proof(&old)
    }

    /// Tells `splicer` the bytes of `substreams`, and has it prove the block up to the end of the last changed one.
    fn lay_out<'s>(&'s self, substreams: &[Substream], splicer: &mut Splicer<'s>) -> Result<()> {
        for &substream in substreams {
            let mut offset = 0;
            for piece in &self.item(substream).pieces {
                let span = offset..offset + piece.len();
                offset = span.end;
                match piece {
                    Piece::Old(kept) => splicer.keep(kept)?,
                    _ => splicer
                        .insert(piece.len(), move || self.job.contents.read(substream.item, span.clone())),
                }
            }
            if substream.untouched.is_none() {
                splicer.require_proof();
            }
        }
        Ok(())
    }

    /// The stream of `block` as it is behind any ciphers, and the parameters that `wanted` has for its coder.
    fn old_stream(&self, block: &Block, wanted: &Graph) -> Result<(OldStream, Lzma)> {
        let root = block.graph.root();
        let (framing, lzma, search) = match (&block.graph.coders()[root], wanted.compressor()) {
            (Coder::Lzma(old), Some(Coder::Lzma(search))) => (Framing::Lzma, *old, *search),
            (Coder::Lzma2(old), Some(Coder::Lzma2(search))) => (Framing::Lzma2, *old, *search),
            _ => return Err(Error::unsupported("its coder has changed")),
        };
        let packed = cipher::decrypted(block, root, &self.archive.decoding.keys)?;
        Ok((OldStream { framing, lzma, packed }, search))
    }

    /// Makes a block of `size` bytes with the coder of `old`, whose stream `write` makes and checks. The caller
    /// fills in the summary's substreams.
    fn pack(
        &self,
        old: &OldStream,
        size: u64,
        encrypt: bool,
        cores: &Cores,
        write: impl FnOnce(Destination<'_>) -> Result<()>,
    ) -> Result<EncodedFolder> {
        let coder = if old.framing == Framing::Lzma { Coder::Lzma(old.lzma) } else { Coder::Lzma2(old.lzma) };
        let graph = self.with_cipher(&Graph::single(coder), encrypt)?;
        let (mut packed, mut sizes) = (PackedStream::new(self.job), vec![size]);
        match graph.coders().get(1) {
            Some(cipher) => {
                let encoding = EncodeContext { size, cores, keys: &self.archive.decoding.keys };
                let write = |plain: &mut dyn std::io::Write| write(Destination::Bytes(plain));
                sizes.push(cipher::encrypt_and_verify(cipher, encoding, &mut packed, write)?);
            }
            None => write(Destination::Stream(&mut packed))?,
        }
        let summary = FolderSummary { sizes, files: Vec::new() };
        Ok(EncodedBlock { graph, packed: vec![packed], summary, proven: true })
    }

    /// The CRC that a substream is to have.
    fn crc_of(&self, substream: Substream) -> Result<u32> {
        let old_files = &self.archive.blocks.streams.files;
        if let Some(crc) = substream.untouched.and_then(|file| old_files[file].crc) {
            return Ok(crc);
        }
        let (decoded, item) = (&self.job.old.decoded, self.item(substream));
        let check = item.pieces.iter().find_map(|piece| match piece {
            Piece::Old(kept) => decoded.check_at(kept.start),
            _ => None,
        });
        let Some(check) = check else { return Ok(Checksum::of(self.job.read(substream.item))?.value()) };
        let piece = |piece: &Piece| match piece {
            Piece::Old(kept) => SplicePiece::Keep(kept.clone()),
            _ => SplicePiece::New(piece.len()),
        };
        let pieces: Vec<_> = item.pieces.iter().map(piece).collect();
        let old = OldCrc { kind: CrcKind::Crc32, value: check.crc.into(), addresses: check.range };
        let read = |_, span: Range<u64>| self.job.contents.read(substream.item, span);
        Ok(old.edited(decoded, &pieces, read)? as u32)
    }

    /// Checks the CRC of the packed stream that `new` is spliced from, and tells whether it has one. The new stream
    /// then gets one too, which must not vouch for damage that is copied.
    fn verify_pack_crc(&self, new: &PlannedFolder) -> Result<bool> {
        let (BlockAction::Splice { block, .. }, old) = (&new.action, &self.archive.blocks) else {
            return Ok(false);
        };
        let packs = old.streams.packs_of(&old.streams.folders[*block]);
        let Some((pack, crc)) = packs.first().and_then(|pack| Some((pack, pack.crc?))) else {
            return Ok(false);
        };
        if Checksum::of(old.source.stream(old.packed_range(pack)))?.value() != crc {
            return Err(Error::damaged("its packed bytes do not match their checksum"));
        }
        Ok(true)
    }
}
