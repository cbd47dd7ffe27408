//! LZMA as a sequence of literals and matches, for the encoder and the splicer.

pub mod model;
pub mod price;
pub mod range;
mod spell;
pub mod window;
pub mod writer;
