//! Opens the decoder that takes checkpoints, for each coder that holds one LZMA or LZMA2 stream.
//!
//! It reads only the usual form of each. On anything else it fails, and leaves the verdict to the coder's own
//! decoder.

use std::sync::Arc;

use super::decoder::{Decoder, Ending};
use super::symbols::writer::Framing;
use super::{Lzma, zip};
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::codec::{Budget, Coder, Input, Recorder, Restart, lzip, lzma_alone};
use crate::source::PackedReader;

/// The size of what follows the stream in an lzip member: a CRC, and the decoded and packed sizes.
const LZIP_TRAILER_SIZE: u64 = 20;

/// What a coder's packed bytes hold.
pub struct Layout {
    framing: Framing,
    lzma: Lzma,
    /// The length of the header in front of the stream.
    start: u64,
    /// The decoded size, or `u64::MAX` if an end marker tells.
    size: u64,
    /// Set for a file that is one stream. Its coder knows nothing of the dictionary.
    ending: Option<Ending>,
    /// The CRC-32 of the decoded bytes, if the packed ones have it. The caller has to check it.
    pub crc: Option<u32>,
}

impl Layout {
    /// That of `coder`, if it can have checkpoints. `size` is the decoded one, where known, and `packed` is the
    /// coder's input, if that is stored as it is.
    pub fn of(coder: &Coder, size: Option<u64>, packed: Option<&PackedReader>) -> Option<Self> {
        match *coder {
            Coder::Lzma(lzma) => Some(Self::new(Framing::Lzma, lzma, 0, size?)),
            Coder::Lzma2(lzma) => Some(Self::new(Framing::Lzma2, lzma, 0, size?)),
            Coder::ZipLzma(lzma) => Some(Self::new(Framing::Lzma, lzma, zip::HEADER_SIZE, size?)),
            Coder::LzmaAlone => Self::of_lzma_file(packed?).ok(),
            Coder::Lzip => Self::of_lzip_file(packed?),
            _ => None,
        }
    }

    fn new(framing: Framing, lzma: Lzma, header_size: usize, size: u64) -> Self {
        Self { framing, lzma, start: header_size as u64, size, ending: None, crc: None }
    }

    fn of_lzma_file(packed: &PackedReader) -> Result<Self> {
        let header = packed.source.bytes(packed.range.start, lzma_alone::HEADER_SIZE as u64)?;
        let (lzma, size) = (Lzma::from_properties(&header)?, Bytes(&header[5..]).u64()?);
        let ending = Some(Ending { packed: packed.len(), decoded: None });
        Ok(Self { ending, ..Self::new(Framing::Lzma, lzma, header.len(), size) })
    }

    /// `None` unless the file is one member. The start of each member is a restart point anyway.
    fn of_lzip_file(packed: &PackedReader) -> Option<Self> {
        let end = packed.len().checked_sub(LZIP_TRAILER_SIZE)?;
        let header = packed.source.bytes(packed.range.start, lzip::HEADER_SIZE as u64).ok()?;
        let trailer = packed.source.bytes(packed.range.start + end, LZIP_TRAILER_SIZE).ok()?;
        let mut trailer = Bytes(&trailer);
        let (crc, decoded, member_size) = (trailer.u32().ok(), trailer.u64().ok(), trailer.u64().ok()?);
        let [1, coded_size] = *header.strip_prefix(lzip::MAGIC)? else { return None };
        let lzma = Lzma { dictionary: lzip::dictionary_size(coded_size).ok()?, ..Lzma::default() };
        let (layout, ending) =
            (Self::new(Framing::Lzma, lzma, header.len(), u64::MAX), Ending { packed: end, decoded });
        (member_size == packed.len()).then_some(Self { ending: Some(ending), crc, ..layout })
    }

    /// How far back matches reach.
    pub fn dictionary(&self) -> u64 {
        self.lzma.useful_dictionary(self.size).into()
    }

    /// Decodes from `from` on. `open` gives the packed bytes from an offset on.
    pub fn decoder(
        &self,
        open: impl FnOnce(u64) -> Result<Input>,
        from: &Restart,
        recorder: Arc<dyn Recorder>,
        budget: &Budget,
    ) -> Result<Input> {
        if self.ending.is_some() {
            budget.charge(self.lzma.decoder_memory(self.size), self.size)?;
        }
        let from = Restart { packed: from.packed.max(self.start), ..from.clone() };
        let decoder = Decoder::new(self.framing, &self.lzma, open(from.packed)?, self.size, &from)?;
        Ok(Box::new(decoder.ending_at(self.ending).recording(recorder, budget.clone())))
    }
}
