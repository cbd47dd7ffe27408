//! Deflate (RFC 1951), Deflate64 and gzip (RFC 1952).
//!
//! zlib-rs and the `deflate64` crate decode. The encoder is written here, because no crate offers fast
//! bytes and passes together, or encodes Deflate64 with them. `encode` drives its stages:
//!
//! - `match_finder` finds earlier copies of the bytes at each position.
//! - `parse` chooses among them, which gives tokens: literals and matches.
//! - `split` groups the tokens into blocks.
//! - `block` writes each block, with codes from `huffman`.

mod block;
mod decode;
mod encode;
pub mod gzip;
mod huffman;
mod inflater;
mod match_finder;
mod parse;
mod split;
mod symbols;
#[cfg(test)]
mod tests;
mod trailer;

pub(super) use decode::{decoder, decoder64};
pub(super) use encode::{encoder, encoder64};
pub(super) use inflater::Inflater;

/// The encoder's parameters, which are 7-Zip's `fb`, `pass` and `a`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deflate {
    /// The length of match that ends a search: 3..=258, or up to 257 for Deflate64.
    pub fast_bytes: u16,
    /// Rounds of parsing and block splitting: 1..=15.
    pub passes: u8,
    /// Whether to use optimal parsing rather than lazy matching.
    pub optimal: bool,
}

impl Default for Deflate {
    fn default() -> Self {
        Self { fast_bytes: 32, passes: 1, optimal: true }
    }
}
