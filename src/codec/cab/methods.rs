//! The four methods of a cabinet. Each keeps its window from one record to the next.

use compcol::{Decoder as _, lzx, quantum};

use super::records::{MAX_RECORD_SIZE, Record};
use crate::base::error::{Error, Result};
use crate::codec::budget::Charge;
use crate::codec::deflate::Inflater;

/// The base-2 logarithm of the largest window of LZX and Quantum.
const MAX_WINDOW_LOG2: u8 = 21;
/// Ends a frame for `compcol`'s Quantum decoder, which skips zeros up to a 0xff.
const QUANTUM_TRAILER: [u8; 3] = [0, 0, 0xff];
/// Room for the output of one LZX record, and of the one before, which may have waited for more bits.
const LZX_OUTPUT_SIZE: usize = 2 * MAX_RECORD_SIZE;

/// The decoder of one folder.
pub enum Decompressor {
    Store,
    /// Each record is `CK` and a whole Deflate stream, whose matches may reach into the records before (MS-MCI).
    MsZip(Inflater),
    Quantum(Box<quantum::Decoder>),
    Lzx(Box<lzx::Decoder>),
}

impl Decompressor {
    /// Makes the decoder for a folder of `size` bytes, whose `typeCompress` is `compression`.
    pub fn new(compression: u16, size: u64, charge: &mut Charge) -> Result<Self> {
        let (method, window_log2) = (compression & 0xf, (compression >> 8) as u8 & 0x1f);
        charge.raise_to(1 << window_log2.min(MAX_WINDOW_LOG2))?;
        Ok(match method {
            0 => Self::Store,
            1 => Self::MsZip(Inflater::new()?),
            2 => Self::Quantum(Box::new(
                quantum::Decoder::with_window_bits(window_log2.into()).map_err(damage)?,
            )),
            3 => {
                // `compcol` wants the window and the size in front of the stream.
                let size = u32::try_from(size).unwrap_or(u32::MAX).to_le_bytes();
                let mut decoder = Box::new(lzx::Decoder::new());
                decoder.decode(&[&[window_log2][..], &size].concat(), &mut []).map_err(damage)?;
                Self::Lzx(decoder)
            }
            _ => return Err(Error::unsupported(format!("packfs cannot decode cabinet method {method}"))),
        })
    }

    /// Decodes `record` into `out`, which is empty, and stays so if that fails.
    pub fn decode(&mut self, Record { mut packed, size }: Record, out: &mut Vec<u8>) -> Result<()> {
        let is_complete = match self {
            Self::Store => {
                *out = packed;
                Ok(out.len() == size)
            }
            Self::MsZip(inflater) => inflate(inflater, &packed, size, out),
            Self::Quantum(decoder) => {
                packed.extend(QUANTUM_TRAILER);
                out.resize(size, 0);
                decoder.decode(&packed, out).map(|(progress, _)| progress.written == size).map_err(damage)
            }
            Self::Lzx(decoder) => decode_lzx(decoder, &packed, out),
        };
        if matches!(is_complete, Ok(true)) {
            return Ok(());
        }
        out.clear();
        is_complete.and(Err(Error::damaged("a block of the cabinet has the wrong length")))
    }

    /// Puts into `out` the bytes of the last record, if they have waited for the next.
    pub fn flush(&mut self, out: &mut Vec<u8>) {
        if let Self::Lzx(decoder) = self {
            out.resize(MAX_RECORD_SIZE, 0);
            let written = decoder.finish(out).map_or(0, |(progress, _)| progress.written);
            out.truncate(written);
        }
    }
}

/// Decodes an MSZIP record. Returns whether it has `size` bytes.
fn inflate(inflater: &mut Inflater, packed: &[u8], size: usize, out: &mut Vec<u8>) -> Result<bool> {
    let stream =
        packed.strip_prefix(b"CK").ok_or_else(|| Error::damaged("an MSZIP block lacks its signature"))?;
    let window = inflater.window();
    inflater.reset()?;
    inflater.resume(&window, 0, 0)?;
    // One more byte shows a stream that is too long.
    out.resize(size + 1, 0);
    let step = inflater.run(stream, out, false);
    out.truncate(step.produced);
    step.ended.map(|_| step.produced == size)
}

/// Feeds a record to the LZX decoder. Returns whether it took all of it without giving too much.
fn decode_lzx(decoder: &mut lzx::Decoder, mut packed: &[u8], out: &mut Vec<u8>) -> Result<bool> {
    out.resize(LZX_OUTPUT_SIZE, 0);
    let mut written = 0;
    loop {
        let (progress, status) = decoder.decode(packed, &mut out[written..]).map_err(damage)?;
        packed = &packed[progress.consumed..];
        written += progress.written;
        if progress.consumed == 0 && progress.written == 0 {
            out.truncate(written);
            return Ok(packed.is_empty() || status == compcol::Status::StreamEnd);
        }
    }
}

fn damage(error: compcol::Error) -> Error {
    Error::damaged(format!("the cabinet's data is damaged: {error}"))
}
