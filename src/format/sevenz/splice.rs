//! Splices one block, and checks the result against each file's checksum.

use std::io::{self, Write};
use std::ops::Range;

use crc32fast::Hasher;

use super::plan::{PlannedFolder, SevenZPlan, Substream};
use super::streams::SizeAndCrc;
use super::write::{EncodedFolder, FolderSummary};
use crate::base::bytes::{Chain, Checksum, at_most};
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::codec::lzma::splice::Framing;
use crate::codec::{Coder, EncodeContext, sink};
use crate::format::Piece;
use crate::format::planner::{EncodedBlock, SpliceCoders, Splicer};
use crate::graph::Graph;

impl SevenZPlan<'_> {
    /// Makes `new` out of the old block in `splicer`. An encrypted block gets a fresh cipher.
    pub fn splice_folder(
        &self,
        new: &PlannedFolder,
        wanted: &Graph,
        mut splicer: Splicer<'_>,
    ) -> Result<EncodedFolder> {
        let root = splicer.old_block.graph.root();
        let coder = splicer.old_block.graph.coders()[root].clone();
        let (framing, old, search) = match (&coder, wanted.compressor()) {
            (Coder::Lzma(old), Some(Coder::Lzma(search))) => (Framing::Lzma, *old, *search),
            (Coder::Lzma2(old), Some(Coder::Lzma2(search))) => (Framing::Lzma2, *old, *search),
            _ => return Err(Error::unsupported("its coder has changed")),
        };

        let (mut files, mut inserted) = (Vec::new(), Vec::new());
        for substream in &new.content.substreams {
            let (mut offset, mut crc) = (0, Hasher::new());
            for piece in &self.item(*substream).pieces {
                let span = offset..offset + piece.len();
                offset = span.end;
                crc.combine(&self.checksum(*substream, piece, span.clone())?);
                if let Piece::Old(kept) = piece {
                    splicer.keep(kept);
                } else {
                    splicer.insert(piece.len());
                    inserted.push((substream.item, span));
                }
            }
            files.push((offset, Some(crc.finalize())));
        }

        let graph = self.with_cipher(&Graph::single(coder), new.content.encrypt)?;
        let mut scratch = self.job.scratch();
        let mut output = sink(&mut scratch);
        if let Some(cipher) = graph.coders().get(1) {
            let encoding =
                EncodeContext { size: new.size, cores: splicer.cores, keys: &self.archive.decoding.keys };
            output = cipher.encoder(vec![output], encoding)?;
        }
        let mut inserted =
            Chain::new(inserted.into_iter().map(|(item, span)| self.job.contents.read(item, span)));
        let mut counted = CountingWriter(&mut output, 0);
        let mut check =
            FileCheck { waiting: &files, seen: 0, crc: Hasher::new(), progress: self.job.progress };
        let packed = self.archive.packed_input(&splicer.old_block, root)?;
        splicer.run(
            SpliceCoders { framing, old, search },
            packed,
            &mut inserted,
            &mut counted,
            &mut check,
        )?;
        if check.waiting.iter().any(|(size, _)| *size > 0) {
            return Err(mismatch());
        }
        let sizes = [new.size, counted.1][..graph.coders().len()].to_vec();
        output.finish()?;
        // The check has seen the stream before its cipher, so with one the save decodes it again.
        let proven = !new.content.encrypt;
        Ok(EncodedBlock { graph, packed: vec![scratch], summary: FolderSummary { sizes, files }, proven })
    }

    /// The CRC of `span` of a substream, which is its `piece`. It comes from the header where it can, and
    /// so with no decoding.
    fn checksum(&self, substream: Substream, piece: &Piece, span: Range<u64>) -> Result<Hasher> {
        if let Piece::Old(kept) = piece
            && let Some(check) =
                self.job.old.decoded.check_at(kept.start).filter(|check| check.range == *kept)
        {
            return Ok(Hasher::new_with_initial_len(check.crc, piece.len()));
        }
        Ok(Checksum::of(self.job.contents.read(substream.item, span))?.0)
    }
}

fn mismatch() -> Error {
    Error::damaged("a file in it does not match its checksum")
}

/// Passes bytes on, and counts them.
struct CountingWriter<W>(W, u64);

impl<W: Write> Write for CountingWriter<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data).inspect(|count| self.1 += *count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Checks what is written to it against the sizes and CRCs of files, and fails at the first mismatch.
struct FileCheck<'a> {
    /// The files that are not complete yet.
    waiting: &'a [SizeAndCrc],
    /// How many bytes of the first of them have come.
    seen: u64,
    crc: Hasher,
    progress: &'a Progress,
}

impl Write for FileCheck<'_> {
    fn write(&mut self, mut data: &[u8]) -> io::Result<usize> {
        let total = data.len();
        while !data.is_empty() {
            let &(size, crc) = self.waiting.first().ok_or_else(mismatch)?;
            let (span, rest) = data.split_at(at_most(data.len(), size - self.seen));
            self.crc.update(span);
            self.seen += span.len() as u64;
            data = rest;
            if self.seen == size {
                if crc != Some(std::mem::take(&mut self.crc).finalize()) {
                    return Err(mismatch().into());
                }
                self.waiting = &self.waiting[1..];
                self.seen = 0;
            }
        }
        self.progress.advance(total as u64);
        Ok(total)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
