//! Splices one block, and checks the result against each file's checksum.

use std::io::{self, Write};
use std::ops::Range;

use crc32fast::Hasher;

use super::plan::{Member, NewBlock, SevenZPlan};
use super::streams::Measure;
use super::write::Made;
use crate::base::bytes::{Chain, Checksum, at_most};
use crate::base::error::{Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::parallel::Cores;
use crate::base::progress::Progress;
use crate::cache::Blocks;
use crate::codec::lzma::splice::{self, Framing, Splice};
use crate::codec::{Coder, Encoding, sink};
use crate::format::Piece;
use crate::graph::Graph;

impl SevenZPlan<'_> {
    pub fn splice(&self, id: usize, wanted: &Graph, new: &NewBlock, cores: &Cores) -> Result<Made> {
        let members = &new.members;
        let (block, addresses) = (self.archive.blocks.block(id)?, self.archive.blocks.range(id));
        let coder = &block.graph.coders()[block.graph.root()];
        let (framing, old, search) = match (coder, wanted.compressor()) {
            (Coder::Lzma(old), Some(Coder::Lzma(search))) => (Framing::Lzma, *old, *search),
            (Coder::Lzma2(old), Some(Coder::Lzma2(search))) => (Framing::Lzma2, *old, *search),
            _ => return Err(Error::unsupported("its coder has changed")),
        };

        let (mut pieces, mut files) = (Vec::new(), Vec::new());
        let mut fresh = Vec::new();
        for member in members {
            let (mut offset, mut crc) = (0, Hasher::new());
            for piece in &self.item(*member).pieces {
                let part = offset..offset + piece.len();
                offset = part.end;
                crc.combine(&self.checksum(*member, piece, part.clone())?);
                match (piece, pieces.last_mut()) {
                    (Piece::Old(kept), Some(splice::Piece::Keep(last)))
                        if last.end == kept.start - addresses.start =>
                    {
                        last.end += piece.len()
                    }
                    (Piece::Old(kept), _) => pieces
                        .push(splice::Piece::Keep(kept.start - addresses.start..kept.end - addresses.start)),
                    _ => {
                        pieces.push(splice::Piece::New(piece.len()));
                        fresh.push((member.item, part));
                    }
                }
            }
            files.push((offset, Some(crc.finalize())));
        }

        let graph = self.with_cipher(&Graph::single(coder.clone()), new.encrypt)?;
        let size = self.size_of(members);
        let mut scratch = self.job.scratch();
        let mut output = sink(&mut scratch);
        if let Some(cipher) = graph.coders().get(1) {
            output =
                cipher.encoder(vec![output], Encoding { size, cores, keys: &self.archive.decoding.keys })?;
        }
        let mut fresh = Chain::new(fresh.into_iter().map(|(item, part)| self.job.contents.read(item, part)));
        let mut counted = Counted(&mut output, 0);
        let mut check =
            FileCheck { waiting: &files, seen: 0, crc: Hasher::new(), progress: self.job.progress };
        let splice = Splice {
            framing,
            old,
            old_size: addresses.end - addresses.start,
            pieces: &pieces,
            search,
            cores,
        };
        check_decoder_memory(block.decoder_memory(), self.job.memory_limit)?;
        splice.run(
            self.archive.packed_input(&block, block.graph.root())?,
            &mut fresh,
            &mut counted,
            &mut check,
        )?;
        if check.waiting.iter().any(|(size, _)| *size > 0) {
            return Err(mismatch());
        }
        let sizes = [size, counted.1][..graph.coders().len()].to_vec();
        output.finish()?;
        // The check has seen the stream before its cipher, so with one the save decodes it again.
        Ok(Made { proven: !new.encrypt, graph, packed: vec![scratch], sizes, files })
    }

    /// The checksum of `part` of a member: from the header where it can be, so with no decoding.
    fn checksum(&self, member: Member, piece: &Piece, part: Range<u64>) -> Result<Hasher> {
        if let Piece::Old(kept) = piece
            && let Some(check) =
                self.job.old.decoded.check_at(kept.start).filter(|check| check.range == *kept)
        {
            return Ok(Hasher::new_with_initial_len(check.crc, piece.len()));
        }
        Ok(Checksum::of(self.job.contents.read(member.item, part))?.0)
    }
}

fn mismatch() -> Error {
    Error::damaged("a file in it does not match its checksum")
}

struct Counted<W>(W, u64);

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data).inspect(|count| self.1 += *count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fails as soon as what is written to it is not the files that it waits for.
struct FileCheck<'a> {
    waiting: &'a [Measure],
    seen: u64,
    crc: Hasher,
    progress: &'a Progress,
}

impl Write for FileCheck<'_> {
    fn write(&mut self, mut data: &[u8]) -> io::Result<usize> {
        let total = data.len();
        while !data.is_empty() {
            let &(size, crc) = self.waiting.first().ok_or_else(mismatch)?;
            let (part, rest) = data.split_at(at_most(data.len(), size - self.seen));
            self.crc.update(part);
            (self.seen, data) = (self.seen + part.len() as u64, rest);
            if self.seen == size {
                if crc != Some(std::mem::take(&mut self.crc).finalize()) {
                    return Err(mismatch().into());
                }
                (self.waiting, self.seen) = (&self.waiting[1..], 0);
            }
        }
        self.progress.advance(total as u64);
        Ok(total)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
