//! The four methods of a cabinet. Each keeps its window from one record to the next.

use compcol::{Decoder as _, quantum};

use super::lzx;
use super::records::Record;
use crate::base::error::{Error, Result};
use crate::codec::budget::Charge;
use crate::codec::deflate::Inflater;

/// The base-2 logarithm of the largest window of LZX and Quantum.
const MAX_WINDOW_LOG2: u8 = 21;
/// Ends a frame for `compcol`'s Quantum decoder, which skips zeros up to a 0xff.
const QUANTUM_TRAILER: [u8; 3] = [0, 0, 0xff];

/// The decoder of one folder.
pub enum Decompressor {
    Store,
    /// Each record is `CK` and a whole Deflate stream, whose matches may reach into the records before (MS-MCI).
    MsZip(Inflater),
    Quantum(Box<quantum::Decoder>),
    Lzx(Box<lzx::Decoder>),
}

impl Decompressor {
    /// Makes the decoder for a folder whose `typeCompress` is `compression`.
    pub fn new(compression: u16, charge: &mut Charge) -> Result<Self> {
        let (method, window_log2) = (compression & 0xf, (compression >> 8) as u8 & 0x1f);
        // LZX keeps up to two windows.
        charge.raise_to(2 << window_log2.min(MAX_WINDOW_LOG2))?;
        Ok(match method {
            0 => Self::Store,
            1 => Self::MsZip(Inflater::new()?),
            2 => Self::Quantum(Box::new(
                quantum::Decoder::with_window_bits(window_log2.into()).map_err(damage)?,
            )),
            3 => Self::Lzx(Box::new(lzx::Decoder::new(window_log2)?)),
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
            Self::Lzx(decoder) => {
                *out = decoder.decode(&packed, size)?;
                Ok(true)
            }
        };
        if matches!(is_complete, Ok(true)) {
            return Ok(());
        }
        out.clear();
        is_complete.and(Err(Error::damaged("a block of the cabinet has the wrong length")))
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

fn damage(error: compcol::Error) -> Error {
    Error::damaged(format!("the cabinet's data is damaged: {error}"))
}
