//! LZMA and LZMA2. The encoder is our own, so what checks its output shares no code with it:
//! liblzma decodes, or lzma-rust2 where lc + lp is over 4, which liblzma refuses.

mod encoder;
mod engine;
pub mod lzma2;
pub mod splice;
mod symbols;
pub(super) mod zip;

use std::fmt;
use std::io::Read;

use liblzma::stream::{Filters, Stream};
use lzma_rust2::LzmaReader;

use self::symbols::writer::Framing;
use super::{Encoding, Input, Output};
use crate::base::error::{Error, Result};
use crate::base::text::exact_size;

pub const MIN_DICTIONARY: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MatchFinder {
    Bt2,
    Bt3,
    Bt4,
    Hc4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lzma {
    pub dictionary: u32,
    /// Bits of the previous byte that pick a literal's probabilities.
    pub lc: u8,
    /// Bits of the position that pick a literal's probabilities.
    pub lp: u8,
    /// Bits of the position that pick the probabilities of everything else.
    pub pb: u8,
    /// Whether to price every way through the matches, or take them as they come.
    pub optimal: bool,
    pub match_finder: MatchFinder,
    pub fast_bytes: u16,
    /// Candidates tried at each position; 0 derives it from `fast_bytes`.
    pub cycles: u32,
    /// LZMA2 only: the size of the chunks that are encoded on their own.
    pub chunk: Option<u64>,
    /// LZMA only: whether the encoder writes an end marker (7-Zip's `eos`). Decoders take either.
    pub end_marker: bool,
}

impl Default for Lzma {
    fn default() -> Self {
        Self {
            dictionary: 16 << 20,
            lc: 3,
            lp: 0,
            pb: 2,
            optimal: true,
            match_finder: MatchFinder::Bt4,
            fast_bytes: 32,
            cycles: 0,
            chunk: None,
            end_marker: false,
        }
    }
}

impl Lzma {
    /// Reads LZMA's five property bytes.
    pub fn from_properties(properties: &[u8]) -> Result<Self> {
        let [model, a, b, c, d, ..] = *properties else {
            return Err(Error::damaged("LZMA properties are too short"));
        };
        Self { dictionary: u32::from_le_bytes([a, b, c, d]), ..Self::default() }.with_model(model)
    }

    pub fn properties(&self) -> [u8; 5] {
        let [a, b, c, d] = self.dictionary.to_le_bytes();
        [self.model(), a, b, c, d]
    }

    /// Takes lc, lp and pb from the byte that holds them.
    pub fn with_model(self, model: u8) -> Result<Self> {
        if model >= 9 * 5 * 5 {
            return Err(Error::damaged("LZMA properties are out of range"));
        }
        Ok(Self { lc: model % 9, lp: model / 9 % 5, pb: model / 45, ..self })
    }

    pub fn model(&self) -> u8 {
        (self.pb * 5 + self.lp) * 9 + self.lc
    }

    /// The part of the dictionary that `size` bytes can use. Only this much is allocated.
    pub fn useful_dictionary(&self, size: u64) -> u32 {
        (size.min(self.dictionary.into()) as u32).max(MIN_DICTIONARY)
    }

    pub(super) fn decoder_memory(&self, size: u64) -> u64 {
        u64::from(self.useful_dictionary(size)) + (0x600 << (self.lc + self.lp)) + (64 << 10)
    }

    pub(super) fn encoder_memory(&self, size: u64) -> u64 {
        let per_byte = if self.match_finder == MatchFinder::Hc4 { 7 } else { 11 };
        u64::from(self.useful_dictionary(size)) * per_byte + size.saturating_mul(64).min(16 << 20)
    }

    fn search_depth(&self) -> u32 {
        match (self.cycles, self.match_finder) {
            (0, MatchFinder::Hc4) => 8 + u32::from(self.fast_bytes) / 4,
            (0, _) => 16 + u32::from(self.fast_bytes) / 2,
            (cycles, _) => cycles,
        }
    }

    fn suits_liblzma(&self) -> bool {
        self.lc + self.lp <= 4
    }

    /// The nearest parameters that liblzma takes.
    fn for_liblzma(&self) -> Self {
        Self { lc: self.lc.min(4 - self.lp), ..*self }
    }
}

impl fmt::Display for Lzma {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, ":d={}", exact_size(self.dictionary.into()))?;
        let usual = Self::default();
        let model = [("lc", self.lc, usual.lc), ("lp", self.lp, usual.lp), ("pb", self.pb, usual.pb)];
        model
            .iter()
            .filter(|(_, value, usual)| value != usual)
            .try_for_each(|(name, value, _)| write!(out, ":{name}={value}"))
    }
}

/// The stream need not have an end marker, so the decoder stops after `size` bytes.
pub(super) fn decoder(lzma: &Lzma, input: Input, size: u64) -> Result<Input> {
    if lzma.suits_liblzma() {
        let stream = Stream::new_raw_decoder(Filters::new().lzma1(&engine::options(lzma, size)));
        return Ok(Box::new(engine::reader(stream, input)?.take(size)));
    }
    let mut reader =
        LzmaReader::new_with_props(input, size, lzma.model(), lzma.useful_dictionary(size), None)?;
    reader.set_defer_errors(true);
    Ok(Box::new(reader))
}

pub(super) fn encoder<'a>(lzma: &Lzma, output: Output<'a>, encoding: Encoding<'_>) -> Result<Output<'a>> {
    Ok(encoder::new(Framing::Lzma, lzma, output, encoding.size, encoding.cores))
}
