//! LZMA as a sequence of symbols (literals and matches), for the encoder and the splicer.
//!
//! [`model`] defines the symbols and their probabilities. [`encode`] turns a symbol into bits, which
//! [`range_coder`] packs or [`price`] prices. [`writer`] frames the packed bytes, [`resets`] spaces its state
//! resets, and [`window`] holds the bytes that the symbols stand for.

mod encode;
pub mod model;
pub mod price;
pub mod range_coder;
pub mod resets;
pub mod window;
pub mod writer;
