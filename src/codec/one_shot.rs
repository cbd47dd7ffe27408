//! Small blocks that are decoded in one call, as filesystem images have them. They are only read.
//!
//! LZO and LZ4 blocks can be decoded in no other way. For the rest it means that a block's checksum
//! has passed before any of it is served, though the block may span several chunks and hold many files.

use std::io::{Cursor, Read};

use liblzma::stream::{Action, Error as LzmaError, Status, Stream};

use super::Input;
use super::deflate::Inflater;
use crate::base::error::{Error, Result};

/// The most memory that an LZMA or xz header may ask for, which is above what any preset does.
const MAX_LZMA_MEMORY: u64 = 128 << 20;

/// How a block is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// Deflate with zlib's header and Adler-32 (RFC 1950).
    Zlib,
    /// LZMA behind the header of a `.lzma` file.
    Lzma,
    /// LZO1X, with no framing.
    Lzo,
    Xz,
    /// An LZ4 block, with no frame.
    Lz4,
    Zstd,
}

/// The coder of one such block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OneShot {
    pub algorithm: Algorithm,
    /// The most bytes that the block may decode to.
    pub capacity: u32,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Zlib => "zlib",
            Self::Lzma => "LZMA",
            Self::Lzo => "LZO",
            Self::Xz => "XZ",
            Self::Lz4 => "LZ4",
            Self::Zstd => "zstd",
        }
    }
}

impl OneShot {
    /// Decodes a whole block.
    pub fn decode(self, packed: &[u8]) -> Result<Vec<u8>> {
        // The spare byte lets a stream that fills the block go on to its end marker and checksum.
        let mut out = vec![0; self.capacity as usize + 1];
        let len = match self.algorithm {
            Algorithm::Zlib => inflate(packed, &mut out)?,
            Algorithm::Lzma => run_liblzma(Stream::new_lzma_decoder(MAX_LZMA_MEMORY), packed, &mut out)?,
            Algorithm::Xz => run_liblzma(Stream::new_stream_decoder(MAX_LZMA_MEMORY, 0), packed, &mut out)?,
            Algorithm::Lzo => lzokay::decompress::decompress(packed, &mut out).ok(),
            Algorithm::Lz4 => lz4_flex::block::decompress_into(packed, &mut out).ok(),
            Algorithm::Zstd => zstd::zstd_safe::decompress(&mut out[..], packed).ok(),
        };
        let len = len.filter(|len| *len < out.len());
        out.truncate(
            len.ok_or_else(|| Error::damaged(format!("{} data is damaged", self.algorithm.name())))?,
        );
        Ok(out)
    }

    /// The memory for the packed block, the decoded one, and a window.
    pub(super) fn decoder_memory(self) -> u64 {
        3 * u64::from(self.capacity)
    }

    /// Decodes all of `input` now, and makes a reader of the result.
    pub(super) fn decoder(self, input: Input) -> Result<Input> {
        // No algorithm comes near to doubling its input.
        let limit = 2 * u64::from(self.capacity) + 1024;
        let mut packed = Vec::with_capacity(self.capacity as usize);
        input.take(limit).read_to_end(&mut packed)?;
        Ok(Box::new(Cursor::new(self.decode(&packed)?)))
    }
}

/// Decodes a zlib stream, and returns the length. `None` if it is damaged.
fn inflate(packed: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
    let step = Inflater::for_zlib()?.run(packed, out, false);
    match step.ended {
        Err(error) if !error.is_damage() => Err(error),
        ended => Ok(matches!(ended, Ok(true)).then_some(step.produced)),
    }
}

/// Runs a new `stream` over all of `packed`, and returns the length. `None` if it is damaged.
fn run_liblzma(stream: Result<Stream, LzmaError>, packed: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
    match stream.and_then(|mut stream| Ok((stream.process(packed, out, Action::Finish)?, stream.total_out())))
    {
        Ok((Status::StreamEnd, len)) => Ok(Some(len as usize)),
        Err(LzmaError::Mem) => Err(Error::os(libc::ENOMEM)),
        _ => Ok(None),
    }
}
