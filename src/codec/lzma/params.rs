//! The parameters of LZMA and LZMA2, and the bytes in which LZMA stores them.

use std::fmt;

use crate::base::error::{Error, Result};
use crate::base::text::exact_size;

/// The smallest dictionary. A decoder rounds smaller ones up to this (`LZMA_DIC_MIN`).
pub const MIN_DICTIONARY: u32 = 4096;

/// How the encoder finds matches (7-Zip's `mf`): in binary trees (`Bt`) or hash chains (`Hc`). The digit is
/// the number of bytes that 7-Zip's finder of that name hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MatchFinder {
    Bt2,
    Bt3,
    Bt4,
    Hc4,
}

/// The properties of an LZMA or LZMA2 stream, and the settings of its encoder. A decoder needs only
/// `dictionary`, `lc`, `lp` and `pb`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lzma {
    /// The dictionary size in bytes: the greatest distance of a match.
    pub dictionary: u32,
    /// Literal context bits: how many high bits of the previous byte pick a literal's probabilities.
    pub lc: u8,
    /// Literal position bits: how many low bits of the position pick a literal's probabilities.
    pub lp: u8,
    /// Position bits: how many low bits of the position make up `pos_state`.
    pub pb: u8,
    /// Whether to use the optimal parser (7-Zip's `a=1`) or the lazy one (`a=0`).
    pub optimal: bool,
    pub match_finder: MatchFinder,
    /// The match length at which the search for a better match stops (7-Zip's `fb`, xz's `nice`).
    pub fast_bytes: u16,
    /// Candidates tried at each position (7-Zip's `mc`, xz's `depth`); 0 derives it from `fast_bytes`.
    pub cycles: u32,
    /// LZMA2 only: the bytes between dictionary resets (7-Zip's `c`). Each such *segment* is encoded on its
    /// own, and spans many of the format's chunks.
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
    /// Reads LZMA's five property bytes: lc, lp and pb in one, then the dictionary size (specification,
    /// "lzma file format").
    pub fn from_properties(properties: &[u8]) -> Result<Self> {
        let [props_byte, a, b, c, d, ..] = *properties else {
            return Err(Error::damaged("LZMA properties are too short"));
        };
        Self { dictionary: u32::from_le_bytes([a, b, c, d]), ..Self::default() }.with_props_byte(props_byte)
    }

    /// The five bytes that [`Self::from_properties`] reads.
    pub fn properties(&self) -> [u8; 5] {
        let [a, b, c, d] = self.dictionary.to_le_bytes();
        [self.props_byte(), a, b, c, d]
    }

    /// Takes lc, lp and pb from the properties byte.
    pub fn with_props_byte(self, props_byte: u8) -> Result<Self> {
        if props_byte >= 9 * 5 * 5 {
            return Err(Error::damaged("LZMA properties are out of range"));
        }
        Ok(Self { lc: props_byte % 9, lp: props_byte / 9 % 5, pb: props_byte / 45, ..self })
    }

    /// The properties byte, which holds lc, lp and pb.
    pub fn props_byte(&self) -> u8 {
        (self.pb * 5 + self.lp) * 9 + self.lc
    }

    /// The part of the dictionary that `size` bytes can use. Only this much is allocated.
    pub fn useful_dictionary(&self, size: u64) -> u32 {
        (size.min(self.dictionary.into()) as u32).max(MIN_DICTIONARY)
    }

    /// About how many bytes a decoder of `size` bytes allocates: its window, literal probabilities and
    /// buffer.
    pub(in crate::codec) fn decoder_memory(&self, size: u64) -> u64 {
        u64::from(self.useful_dictionary(size)) + (0x600 << (self.lc + self.lp)) + (64 << 10)
    }

    /// About how many bytes an encoder of `size` bytes allocates: its window, match finder and buffers.
    pub(in crate::codec) fn encoder_memory(&self, size: u64) -> u64 {
        let bytes_per_position = if self.match_finder == MatchFinder::Hc4 { 7 } else { 11 };
        u64::from(self.useful_dictionary(size)) * bytes_per_position + size.saturating_mul(64).min(16 << 20)
    }

    /// How many candidates the match finder tries at each position.
    pub(super) fn search_depth(&self) -> u32 {
        match (self.cycles, self.match_finder) {
            (0, MatchFinder::Hc4) => 8 + u32::from(self.fast_bytes) / 4,
            (0, _) => 16 + u32::from(self.fast_bytes) / 2,
            (cycles, _) => cycles,
        }
    }

    /// Whether liblzma takes these lc and lp. LZMA2 has the same limit.
    pub fn fits_liblzma(&self) -> bool {
        self.lc + self.lp <= 4
    }

    /// The nearest parameters that liblzma takes.
    pub(super) fn for_liblzma(&self) -> Self {
        Self { lc: self.lc.min(4 - self.lp), ..*self }
    }
}

impl fmt::Display for Lzma {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, ":d={}", exact_size(self.dictionary.into()))?;
        let default = Self::default();
        let fields = [("lc", self.lc, default.lc), ("lp", self.lp, default.lp), ("pb", self.pb, default.pb)];
        for (name, value, default) in fields {
            if value != default {
                write!(out, ":{name}={value}")?;
            }
        }
        Ok(())
    }
}
