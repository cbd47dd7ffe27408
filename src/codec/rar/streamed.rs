//! Decodes large RAR 2.9 members with `compcol`, as `rars` holds all of a member's packed bytes.
//!
//! Of the filters it has only x86 and Delta. At another it fails, and `rars` takes over.

use std::io::{BufRead, Write};

use compcol::{Decoder as _, Status, rar3};

use crate::base::error::{Error, Result};

/// What it holds besides a PPMd model: the window, as much output again, and some input.
pub(super) const MEMORY: u64 = 12 << 20;
const BUFFER_SIZE: usize = 256 << 10;

/// The decoder of one run.
pub(super) struct StreamedRar29 {
    decoder: Option<rar3::Decoder>,
    is_solid: bool,
    buffer: Vec<u8>,
}

impl StreamedRar29 {
    pub fn new(is_solid: bool) -> Self {
        Self { decoder: None, is_solid, buffer: vec![0; BUFFER_SIZE] }
    }

    /// Decodes the run's next member, which has `size` bytes.
    pub fn unpack(&mut self, input: &mut impl BufRead, size: u64, out: &mut impl Write) -> Result<()> {
        if let Some(decoder) = &mut self.decoder {
            decoder.begin_solid_member(size).map_err(error_of)?;
        }
        let decoder = self.decoder.get_or_insert_with(|| {
            let decoder = rar3::Decoder::with_unpack_size(size);
            if self.is_solid { decoder.with_solid() } else { decoder }
        });
        loop {
            let step = match input.fill_buf()? {
                [] => decoder.finish(&mut self.buffer),
                packed => decoder.decode(packed, &mut self.buffer),
            };
            let (progress, status) = step.map_err(error_of)?;
            input.consume(progress.consumed);
            out.write_all(&self.buffer[..progress.written])?;
            if status == Status::StreamEnd {
                return Ok(());
            } else if progress.consumed == 0 && progress.written == 0 {
                return Err(error_of(compcol::Error::UnexpectedEnd));
            }
        }
    }
}

fn error_of(error: compcol::Error) -> Error {
    match error {
        compcol::Error::Unsupported => Error::unsupported("the RAR data has a rare filter"),
        _ => Error::damaged(format!("RAR data is damaged: {error}")),
    }
}
