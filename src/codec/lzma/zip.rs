//! The two ways in which a zip member holds LZMA: behind a small header (APPNOTE 5.8), or as xz.

use std::io::{Read, Write};

use liblzma::stream::{Check, Filters, Stream};

use super::{Lzma, liblzma_stream};
use crate::base::error::{Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::codec::{EncodeContext, Input, Output};

/// The version of the LZMA SDK (9.20), then the length of the properties.
const HEADER: [u8; 4] = [9, 20, 5, 0];
/// The length of that and of the properties.
pub(super) const HEADER_SIZE: usize = 9;

/// Reads the header and properties of method 14, and opens a decoder of the stream behind them.
pub fn decoder(mut input: Input, size: u64, memory_limit: u64) -> Result<Input> {
    let mut header = [0; HEADER_SIZE];
    input.read_exact(&mut header)?;
    if header[2..4] != HEADER[2..] {
        return Err(Error::damaged("an LZMA header is damaged"));
    }
    let lzma = Lzma::from_properties(&header[4..])?;
    check_decoder_memory(lzma.decoder_memory(size), memory_limit)?;
    super::decoder(&lzma, input, size)
}

/// Opens an encoder of method 14. The stream ends with an end marker, which bit 1 of the member's flags
/// must announce.
pub fn encoder<'a>(lzma: &Lzma, mut output: Output<'a>, encoding: EncodeContext<'_>) -> Result<Output<'a>> {
    output.write_all(&HEADER)?;
    output.write_all(&lzma.properties())?;
    super::encoder(&Lzma { end_marker: true, ..*lzma }, output, encoding)
}

/// Opens an encoder of method 95: a whole xz stream, written by liblzma.
pub fn xz_encoder<'a>(lzma: &Lzma, output: Output<'a>, size: u64) -> Result<Output<'a>> {
    let stream =
        Stream::new_stream_encoder(Filters::new().lzma2(&liblzma_stream::options(lzma, size)), Check::Crc32);
    liblzma_stream::writer(stream, output)
}
