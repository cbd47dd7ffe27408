//! The list of coders, and the way from each to its decoder and encoder.

use std::fmt;

use super::budget::{Budget, Charge};
use super::bzip2::{self, Bzip2};
use super::cipher::{Keyring, SevenZipAes, WinZipAes, ZipCrypto};
use super::deflate::{self, Deflate, gzip};
use super::filter::{self, Branch};
use super::lzma::{self, Lzma};
use super::one_shot::OneShot;
use super::ppmd::{self, Ppmd};
use super::{
    EncodeContext, Input, Output, Restart, Restarts, bcj2, brotli, legacy, lz4, lzip, lzma_alone, lzw, xz,
    zstd,
};
use crate::base::error::{Error, Result};
use crate::base::memory::check_available;
use crate::source::PackedReader;

/// Covers the buffers and tables of a filter, a cipher, or a decoder with a window of up to 64 KiB.
const SMALL_DECODER_MEMORY: u64 = 256 << 10;

/// A compressor, filter or cipher with its parameters. Parameters that an archive does not record are
/// read back as defaults.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Coder {
    Copy,
    Lzma(Lzma),
    Lzma2(Lzma),
    /// LZMA as zip stores it, behind a header with its properties.
    ZipLzma(Lzma),
    /// A whole xz stream, as zip stores it.
    Xz(Lzma),
    /// PPMd variant H, as in 7z.
    Ppmd(Ppmd),
    /// PPMd variant I behind a header with its properties, as in zip.
    ZipPpmd(Ppmd),
    Deflate(Deflate),
    Deflate64(Deflate),
    /// One gzip member or many, with their headers and checksums.
    Gzip(Deflate),
    /// One bzip2 stream or many.
    Bzip2(Bzip2),
    /// One zstd frame or many.
    Zstd {
        level: u8,
    },
    /// zstd as zip stores it. Its frame states the size, so the encoder must be told that exactly.
    ZipZstd {
        level: u8,
    },
    /// One Brotli stream, or many behind skippable frames. Only read.
    Brotli,
    /// One LZ4 frame or many. Only read.
    Lz4,
    /// A block of a filesystem image, decoded in one call. Only read.
    OneShot(OneShot),
    /// One lzip member or many. Only read.
    Lzip,
    /// LZMA behind the header of a `.lzma` file. Only read.
    LzmaAlone,
    /// A `.Z` file of compress(1). Only read.
    Lzw,
    /// A RAR member or a solid run of them, with their ciphers. Only read, and only as a block's lone coder.
    #[cfg(feature = "rar")]
    Rar(super::rar::Run),
    /// A cabinet's folder, whose offsets are those of the source. Only read, and only as a block's lone coder.
    Cab(super::cab::Folder),
    /// Zip method 6, only read. The fields are bits 1 and 2 of the entry's flags.
    Implode {
        large_window: bool,
        literal_tree: bool,
    },
    /// Zip method 1, only read.
    Shrink,
    /// Zip methods 2 to 5, which are factors 1 to 4. Only read.
    Reduce {
        factor: u8,
    },

    /// Replaces each byte by its difference from the one `distance` before it.
    Delta {
        distance: u16,
    },
    /// A branch converter (BCJ). `start` is the address that the first byte is taken to have.
    Branch {
        kind: Branch,
        start: u32,
    },
    /// The x86 branch converter that writes four streams.
    Bcj2,

    SevenZipAes(SevenZipAes),
    ZipCrypto(ZipCrypto),
    WinZipAes(WinZipAes),

    /// A coder that packfs does not implement. It is listed and carried through a save, but never read.
    Unknown {
        name: String,
        streams: usize,
    },
}

impl Coder {
    /// How many packed streams the coder has.
    pub fn streams(&self) -> usize {
        match self {
            Self::Bcj2 => 4,
            Self::Unknown { streams, .. } => *streams,
            _ => 1,
        }
    }

    /// Whether the coder only transforms data so that a compressor does better on it.
    pub fn is_filter(&self) -> bool {
        matches!(self, Self::Delta { .. } | Self::Branch { .. } | Self::Bcj2)
    }

    pub fn is_cipher(&self) -> bool {
        matches!(self, Self::SevenZipAes(_) | Self::ZipCrypto(_) | Self::WinZipAes(_))
    }

    /// Whether every stream of this coder carries a checksum, which its decoder runs.
    pub fn has_checksum(&self) -> bool {
        matches!(self, Self::Gzip(_) | Self::Bzip2(_) | Self::Lzip | Self::WinZipAes(_))
    }

    /// Whether the packed stream marks its own end, so that reading past the last byte checks it.
    pub fn marks_its_end(&self) -> bool {
        #[cfg(feature = "rar")]
        if let Self::Rar(_) = self {
            return false;
        }
        !matches!(
            self,
            Self::Copy
                | Self::Lzma(_)
                | Self::ZipLzma(_)
                | Self::Ppmd(_)
                | Self::ZipPpmd(_)
                | Self::Brotli
                | Self::OneShot(_)
                | Self::Cab(_)
                | Self::Implode { .. }
                | Self::Shrink
                | Self::Reduce { .. }
                | Self::SevenZipAes(_)
                | Self::ZipCrypto(_)
        ) && !self.is_filter()
    }

    /// The memory that decoding `size` bytes takes, as far as the parameters tell.
    ///
    /// xz, zstd, Brotli, LZ4, lzip and `.lzma` charge their windows to the [`Budget`] on top of this.
    pub fn decoder_memory(&self, size: u64) -> u64 {
        match self {
            Self::Lzma(lzma) | Self::Lzma2(lzma) | Self::ZipLzma(lzma) => lzma.decoder_memory(size),
            Self::Ppmd(ppmd) | Self::ZipPpmd(ppmd) => ppmd.memory.into(),
            // More than one block is decoded by several threads.
            Self::Bzip2(_) if size > 1 << 20 => 32 << 20,
            Self::Bzip2(_) => 8 << 20,
            Self::OneShot(coder) => SMALL_DECODER_MEMORY + coder.decoder_memory(),
            // A buffer for each of its four streams.
            Self::Bcj2 => 4 * SMALL_DECODER_MEMORY,
            Self::Lzw => lzw::MEMORY,
            _ => SMALL_DECODER_MEMORY,
        }
    }

    /// About how much memory one thread takes to encode `size` bytes.
    pub fn encoder_memory(&self, size: u64) -> u64 {
        match self {
            Self::Lzma(lzma) | Self::ZipLzma(lzma) | Self::Xz(lzma) => lzma.encoder_memory(size),
            Self::Lzma2(lzma) => lzma.encoder_memory(size) + lzma.chunk_memory(size),
            Self::Ppmd(ppmd) => ppmd.memory.into(),
            Self::ZipPpmd(ppmd) => ppmd.fitted_to(size).memory.into(),
            Self::Deflate(_) | Self::Deflate64(_) | Self::Gzip(_) | Self::Bzip2(_) => {
                (size.min(1 << 20) * 32).max(1 << 20)
            }
            Self::Zstd { level } => zstd::FrameOptions::new(*level).encoder_memory(1),
            Self::ZipZstd { level } => zstd::FrameOptions::for_zip(*level, size).encoder_memory(1),
            _ => 1 << 20,
        }
    }

    /// Fails, rather than let an allocation abort, if not even one thread's encoder fits.
    pub fn check_encoder_memory(&self, encoding: EncodeContext<'_>) -> Result<()> {
        let needed = match self {
            Self::Lzma2(lzma) if !lzma.is_chunked(encoding) => lzma.encoder_memory(encoding.size),
            // It depends on the frame, so `frame_encoder` checks it.
            Self::Zstd { .. } | Self::ZipZstd { .. } => 0,
            _ => self.encoder_memory(encoding.size),
        };
        check_available(format_args!("the encoder of {self}"), needed)
    }

    /// Decodes `inputs`, one for each packed stream, to `size` bytes.
    ///
    /// Coders that learn their needs from the stream itself charge them to `budget`.
    pub fn decoder(
        &self,
        mut inputs: Vec<Input>,
        size: u64,
        keys: &Keyring,
        budget: impl Into<Budget>,
    ) -> Result<Input> {
        let charge = Charge::new(budget.into(), size);
        if *self == Self::Bcj2 {
            return bcj2::decoder(inputs, size);
        }
        let input = inputs.pop().ok_or_else(|| Error::damaged("a coder has no input"))?;
        match self {
            Self::Copy => Ok(input),
            Self::Lzma(lzma) => lzma::decoder(lzma, input, size),
            Self::Lzma2(lzma) => lzma::lzma2::decoder(lzma, input, size),
            Self::ZipLzma(_) => lzma::zip::decoder(input, size, charge.budget.limit()),
            Self::Xz(_) => xz::decoder(input, charge),
            Self::Ppmd(ppmd) => ppmd::decoder(ppmd, input),
            Self::ZipPpmd(_) => ppmd::zip_decoder(input, charge.budget.limit()),
            Self::Deflate(_) => deflate::decoder(input, &Restart::default(), None),
            Self::Deflate64(_) => Ok(deflate::decoder64(input)),
            Self::Gzip(_) => gzip::decoder(input, &Restart::default(), &Restarts::default()),
            Self::Bzip2(_) => bzip2::decoder(input, &Restart::default(), &Restarts::default()),
            Self::Zstd { .. } | Self::ZipZstd { .. } => {
                zstd::decoder(input, &Restart::default(), &Restarts::default(), charge)
            }
            Self::Brotli => brotli::decoder(input, size, charge),
            Self::OneShot(coder) => coder.decoder(input),
            Self::Lz4 => lz4::decoder(input, &Restart::default(), &Restarts::default(), charge),
            Self::Lzip => lzip::decoder(input, &Restart::default(), &Restarts::default(), charge),
            Self::LzmaAlone => lzma_alone::decoder(input, &Restarts::default(), charge),
            Self::Lzw => lzw::decoder(input, &Restart::default(), &Restarts::default()),
            Self::Implode { large_window, literal_tree } => {
                Ok(legacy::implode_decoder(*large_window, *literal_tree, input, size))
            }
            Self::Shrink => Ok(legacy::shrink_decoder(input, size)),
            Self::Reduce { factor } => legacy::reduce_decoder(*factor, input, size),
            Self::Delta { distance } => Ok(filter::delta_decoder(*distance, input)),
            Self::Branch { kind, start } => Ok(kind.decoder(*start, input)),
            Self::SevenZipAes(aes) => aes.decoder(input, keys),
            Self::ZipCrypto(cipher) => cipher.decoder(input, keys),
            Self::WinZipAes(aes) => aes.decoder(input, size, keys),
            _ => Err(Error::unsupported(format!("packfs cannot decode {self}"))),
        }
    }

    /// Decodes `packed` from a restart point on, and adds the points it passes to `restarts`.
    ///
    /// `size` is that of the whole stream, where known. `None` if the coder has no such points.
    pub fn restartable_decoder(
        &self,
        packed: &PackedReader,
        size: Option<u64>,
        from: &Restart,
        restarts: &Restarts,
        budget: impl Into<Budget>,
    ) -> Option<Result<Input>> {
        let charge = Charge::new(budget.into(), size.unwrap_or(u64::MAX));
        let rest = Box::new(packed.skipping(from.packed));
        match self {
            Self::Copy => Some(Ok(rest)),
            Self::Xz(_) => Some(xz::decoder(rest, charge)),
            Self::Lzma2(lzma) => Some(lzma::lzma2::decoder(lzma, rest, size.unwrap_or(u64::MAX))),
            Self::Deflate(_) => Some(deflate::decoder(rest, from, Some(restarts))),
            Self::Gzip(_) => Some(gzip::decoder(rest, from, restarts)),
            Self::Bzip2(_) => Some(bzip2::decoder(rest, from, restarts)),
            Self::Zstd { .. } | Self::ZipZstd { .. } => Some(zstd::decoder(rest, from, restarts, charge)),
            Self::Brotli => Some(brotli::decoder(rest, size.unwrap_or(u64::MAX), charge)),
            Self::Lz4 => Some(lz4::decoder(rest, from, restarts, charge)),
            Self::Lzip => Some(lzip::decoder(rest, from, restarts, charge)),
            Self::LzmaAlone => Some(lzma_alone::decoder(rest, restarts, charge)),
            Self::Lzw => Some(lzw::decoder(rest, from, restarts)),
            #[cfg(feature = "rar")]
            Self::Rar(run) => Some(run.decoder(packed, from, restarts, charge)),
            Self::Cab(folder) => Some(folder.decoder(&packed.source, from, restarts, charge)),
            _ => None,
        }
    }

    /// Adds the restart points that can be found without decoding.
    pub fn find_restarts(&self, packed: &PackedReader, restarts: &Restarts) {
        if let Self::Lzma2(_) = self {
            lzma::lzma2::find_restarts(packed, restarts);
        }
    }

    /// Encodes into `outputs`, one for each packed stream.
    pub fn encoder<'a>(
        &self,
        mut outputs: Vec<Output<'a>>,
        encoding: EncodeContext<'_>,
    ) -> Result<Output<'a>> {
        if *self == Self::Bcj2 {
            return bcj2::encoder(outputs);
        }
        self.check_encoder_memory(encoding)?;
        let output = outputs.pop().ok_or_else(|| Error::usage("a coder has no output"))?;
        match self {
            Self::Copy => Ok(output),
            Self::Lzma(lzma) => lzma::encoder(lzma, output, encoding),
            Self::Lzma2(lzma) => lzma::lzma2::encoder(lzma, output, encoding),
            Self::ZipLzma(lzma) => lzma::zip::encoder(lzma, output, encoding),
            Self::Xz(lzma) => lzma::zip::xz_encoder(lzma, output, encoding.size),
            Self::Ppmd(ppmd) => ppmd::encoder(ppmd, output),
            Self::ZipPpmd(ppmd) => ppmd::zip_encoder(ppmd, output, encoding.size),
            Self::Deflate(deflate) => Ok(deflate::encoder(deflate, output, encoding)),
            Self::Deflate64(deflate) => Ok(deflate::encoder64(deflate, output, encoding)),
            Self::Gzip(deflate) => gzip::encoder(deflate, &gzip::MINIMAL_HEADER, output, encoding),
            Self::Bzip2(bzip2) => Ok(bzip2::encoder(bzip2, output, encoding)),
            Self::Zstd { level } => zstd::frame_encoder(zstd::FrameOptions::new(*level), output, encoding),
            Self::ZipZstd { level } => {
                zstd::frame_encoder(zstd::FrameOptions::for_zip(*level, encoding.size), output, encoding)
            }
            Self::Delta { distance } => Ok(filter::delta_encoder(*distance, output)),
            Self::Branch { kind, start } => Ok(kind.encoder(*start, output)),
            Self::SevenZipAes(aes) => aes.encoder(output, encoding.keys),
            Self::ZipCrypto(cipher) => cipher.encoder(output, encoding.keys),
            Self::WinZipAes(aes) => aes.encoder(output, encoding.keys),
            _ => Err(Error::unsupported(format!("packfs cannot encode {self}"))),
        }
    }
}

/// The spelling of the mount options, with the parameters that an archive records.
impl fmt::Display for Coder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Copy => write!(out, "Copy"),
            Self::Lzma(lzma) | Self::ZipLzma(lzma) => write!(out, "LZMA{lzma}"),
            Self::Lzma2(lzma) => write!(out, "LZMA2{lzma}"),
            Self::Xz(lzma) => write!(out, "XZ{lzma}"),
            Self::Ppmd(ppmd) | Self::ZipPpmd(ppmd) => write!(out, "PPMd{ppmd}"),
            Self::Deflate(_) | Self::Gzip(_) => write!(out, "Deflate"),
            Self::Deflate64(_) => write!(out, "Deflate64"),
            Self::Bzip2(_) => write!(out, "BZip2"),
            Self::Zstd { .. } | Self::ZipZstd { .. } => write!(out, "zstd"),
            Self::Brotli => write!(out, "Brotli"),
            Self::Lz4 => write!(out, "LZ4"),
            Self::OneShot(coder) => write!(out, "{}", coder.algorithm.name()),
            Self::Lzip | Self::LzmaAlone => write!(out, "LZMA"),
            Self::Lzw => write!(out, "LZW"),
            #[cfg(feature = "rar")]
            Self::Rar(_) => write!(out, "RAR"),
            Self::Cab(_) => write!(out, "CAB"),
            Self::Implode { .. } => write!(out, "Implode"),
            Self::Shrink => write!(out, "Shrink"),
            Self::Reduce { .. } => write!(out, "Reduce"),
            Self::Delta { distance } => write!(out, "Delta:{distance}"),
            Self::Branch { kind, .. } => write!(out, "{}", kind.name()),
            Self::Bcj2 => write!(out, "BCJ2"),
            Self::SevenZipAes(_) => write!(out, "7zAES"),
            Self::ZipCrypto(_) => write!(out, "ZipCrypto"),
            Self::WinZipAes(aes) => write!(out, "AES{}", 8 * aes.key_len()),
            Self::Unknown { name, .. } => write!(out, "{name}"),
        }
    }
}
