//! Coders: compressors, filters and ciphers, all behind one interface.
//!
//! A coder has one plain side and one packed stream (BCJ2 has four). Decoders are pulled, as
//! [`Read`]; encoders are pushed, as [`Sink`]. Both stream, and neither panics on bad input.
//!
//! [`Coder`] lists them all and leads to each one's module. The rest is shared by several:
//!
//! - `pump` makes a reader of a decoder that works from buffer to buffer, and `blockwise` of one that makes
//!   whole blocks.
//! - `members` decodes concatenated gzip members, lzip members or zstd frames.
//! - `restart` records the points at which decoding can start in the middle of a stream.
//! - `sound_prefix` keeps what precedes damage readable in a stream that has no such points.
//! - `segments` encodes one stream on several threads.
//! - `budget` limits the decoders' memory.

mod bcj2;
mod blockwise;
pub mod brotli;
mod budget;
pub mod bzip2;
pub mod cab;
pub mod cipher;
mod coder;
pub mod deflate;
pub mod filter;
mod legacy;
pub mod lz4;
pub mod lzip;
pub mod lzma;
pub mod lzma_alone;
pub mod lzw;
mod members;
pub mod one_shot;
pub mod ppmd;
mod pump;
#[cfg(feature = "rar")]
pub mod rar;
mod restart;
mod segments;
mod sound_prefix;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod xz;
pub mod zstd;

use std::io::{self, Read, Write};

pub use budget::{Budget, Reservations};
pub use coder::Coder;
pub use restart::{Recorder, Restart, Restarts};

use crate::base::error::Result;
use crate::base::parallel::Cores;
use cipher::Keyring;

/// A decoder, or the packed bytes that one reads.
pub type Input = Box<dyn Read + Send>;
/// An encoder, or the place that one writes to.
pub type Output<'a> = Box<dyn Sink + 'a>;

/// An encoder's plain side, or the place where packed bytes end up.
pub trait Sink: Write {
    /// Writes what is held back, then finishes the sinks behind this one.
    fn finish(self: Box<Self>) -> Result<()>;
}

/// What an encoder needs besides its parameters.
#[derive(Clone, Copy)]
pub struct EncodeContext<'a> {
    /// About how many bytes will come. It sizes buffers and decides whether to use threads.
    pub size: u64,
    pub cores: &'a Cores,
    pub keys: &'a Keyring,
}

/// Ends a chain of encoders in any writer.
pub fn sink<'a>(writer: impl Write + 'a) -> Output<'a> {
    finishing(writer, |mut writer| Ok(writer.flush()?))
}

/// Makes a [`Sink`] of a writer and the function that ends its stream.
pub fn finishing<'a, W: Write + 'a>(writer: W, finish: impl FnOnce(W) -> Result<()> + 'a) -> Output<'a> {
    Box::new(Finishing { writer, finish })
}

/// The [`Sink`] that [`finishing`] makes.
struct Finishing<W, F> {
    writer: W,
    finish: F,
}

impl<W: Write, F> Write for Finishing<W, F> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.writer.write(data)
    }

    /// Flushing would change what some encoders write, so only `finish` empties them.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<W: Write, F: FnOnce(W) -> Result<()>> Sink for Finishing<W, F> {
    fn finish(self: Box<Self>) -> Result<()> {
        (self.finish)(self.writer)
    }
}
