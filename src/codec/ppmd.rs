//! PPMd: variant H as 7z has it, and variant I as zip has it (APPNOTE 5.10).

use std::fmt;
use std::io::{BufReader, BufWriter, Read, Write};

use ppmd_rust::{Ppmd7Decoder, Ppmd7Encoder, Ppmd8Decoder, Ppmd8Encoder, RestoreMethod};

use super::{Input, Output, finishing};
use crate::base::error::{Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::text::exact_size;

/// The parameters of a PPMd model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ppmd {
    /// The model order: how many preceding bytes the longest context has.
    pub order: u8,
    /// The model's size in bytes, which is the same for encoding and decoding.
    pub memory: u32,
}

impl Ppmd {
    /// Reads the two bytes that open a zip member: order, mebibytes and restore method.
    pub fn from_zip_header(header: [u8; 2]) -> Self {
        let header = u16::from_le_bytes(header);
        Self { order: (header & 15) as u8 + 1, memory: (u32::from(header >> 4 & 255) + 1) << 20 }
    }

    /// The model for a zip member of `size` bytes: whole mebibytes, and no more than it can use.
    ///
    /// Clearing a model far larger than its member would take longer than coding it.
    pub(super) fn fitted_to(self, size: u64) -> Self {
        let useful = (size.min(1 << 30) * 16).next_power_of_two();
        let mebibytes = (u64::from(self.memory).min(useful) >> 20) as u32;
        Self { memory: mebibytes.max(1) << 20, ..self }
    }
}

impl fmt::Display for Ppmd {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, ":o={}:mem={}", self.order, exact_size(self.memory.into()))
    }
}

/// Decodes variant H. The stream has no end marker, so the caller must stop at its size.
pub(super) fn decoder(ppmd: &Ppmd, input: Input) -> Result<Input> {
    let decoder = Ppmd7Decoder::new(BufReader::new(input), ppmd.order.into(), ppmd.memory);
    Ok(Box::new(decoder.map_err(convert_error)?))
}

/// Encodes variant H, with no end marker.
pub(super) fn encoder<'a>(ppmd: &Ppmd, output: Output<'a>) -> Result<Output<'a>> {
    let encoder = Ppmd7Encoder::new(BufWriter::new(output), ppmd.order.into(), ppmd.memory);
    Ok(finishing(encoder.map_err(convert_error)?, |encoder| finish(encoder.finish(false)?)))
}

/// Decodes variant I, with the parameters that its header gives.
pub(super) fn zip_decoder(mut input: Input, memory_limit: u64) -> Result<Input> {
    let mut header = [0; 2];
    input.read_exact(&mut header)?;
    let ppmd = Ppmd::from_zip_header(header);
    check_decoder_memory(ppmd.memory.into(), memory_limit)?;
    let restore = match header[1] >> 4 {
        0 => RestoreMethod::Restart,
        1 => RestoreMethod::CutOff,
        _ => return Err(Error::unsupported("packfs cannot decode PPMd with a frozen model")),
    };
    let decoder = Ppmd8Decoder::new(BufReader::new(input), ppmd.order.into(), ppmd.memory, restore);
    Ok(Box::new(decoder.map_err(convert_error)?))
}

/// Encodes about `size` bytes in variant I, with its header and an end marker.
pub(super) fn zip_encoder<'a>(ppmd: &Ppmd, mut output: Output<'a>, size: u64) -> Result<Output<'a>> {
    let mebibytes = ppmd.fitted_to(size).memory >> 20;
    output.write_all(&(u16::from(ppmd.order - 1) | (mebibytes as u16 - 1) << 4).to_le_bytes())?;
    let encoder =
        Ppmd8Encoder::new(BufWriter::new(output), ppmd.order.into(), mebibytes << 20, RestoreMethod::Restart);
    Ok(finishing(encoder.map_err(convert_error)?, |encoder| finish(encoder.finish(true)?)))
}

fn finish(output: BufWriter<Output<'_>>) -> Result<()> {
    output.into_inner().map_err(|failed| failed.into_error())?.finish()
}

fn convert_error(error: ppmd_rust::Error) -> Error {
    match error {
        ppmd_rust::Error::IoError(error) => error.into(),
        ppmd_rust::Error::MemoryAllocation => Error::os(libc::ENOMEM),
        _ => Error::damaged("PPMd data is damaged"),
    }
}
