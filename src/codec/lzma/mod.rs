//! LZMA and LZMA2: decoding, encoding, and editing a stream without compressing it again.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`params`] | The properties of a stream, and the encoder's settings |
//! | [`chunk`], [`lzma2`] | LZMA2's chunk headers; its coders and restart points |
//! | [`symbols`] | The format itself: probability model, range coder, symbol encoding |
//! | [`mod@encoder`] | Match finders and parsers, which choose the symbols |
//! | [`mod@decoder`], [`recording`] | A decoder that can stop and go on anywhere, and its use for each coder |
//! | [`splice`] | Carries the symbols of an existing stream across edits |
//! | [`liblzma_stream`] | liblzma behind packfs's coder interfaces |
//! | [`zip`] | LZMA and xz as zip methods |
//!
//! "The specification" in these modules is `lzma-specification.txt` of the LZMA SDK. Its sections have no
//! numbers, so they are cited by title.
//!
//! The encoder is our own, so liblzma decodes what a save writes, and all else that needs no restart points.
//! Only where lc + lp is over 4, which liblzma refuses, does our own decoder judge the encoder.

mod chunk;
mod decoder;
mod encoder;
mod liblzma_stream;
pub mod lzma2;
mod params;
pub mod recording;
pub mod splice;
mod symbols;
pub(super) mod zip;

use std::io::Read;

use liblzma::stream::{Filters, Stream};

use self::decoder::Decoder;
pub use self::decoder::{CHECKPOINT_GRID, Sample, Sampler};
pub use self::params::{Lzma, MIN_DICTIONARY, MatchFinder};
use self::symbols::writer::Framing;
use super::{EncodeContext, Input, Output, Restart};
use crate::base::error::Result;

/// Opens a decoder of a raw LZMA stream. It stops after `size` bytes, as the stream need not have an end
/// marker.
pub(super) fn decoder(lzma: &Lzma, input: Input, size: u64) -> Result<Input> {
    if lzma.fits_liblzma() {
        let stream = Stream::new_raw_decoder(Filters::new().lzma1(&liblzma_stream::options(lzma, size)));
        return Ok(Box::new(liblzma_stream::reader(stream, input)?.take(size)));
    }
    Ok(Box::new(Decoder::new(Framing::Lzma, lzma, input, size, &Restart::default())?))
}

/// Opens an encoder of a raw LZMA stream. The container stores the properties.
pub(super) fn encoder<'a>(
    lzma: &Lzma,
    output: Output<'a>,
    encoding: EncodeContext<'_>,
) -> Result<Output<'a>> {
    Ok(encoder::new(Framing::Lzma, lzma, output, encoding.size, encoding.cores))
}
