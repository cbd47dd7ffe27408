//! Encodes one member, on any thread, ahead of its turn in the archive.
//!
//! Its sizes and CRC are then known before its header is written, so it needs no data descriptor.

use std::io::{self, Read, Write};

use super::coding::Cipher;
use super::plan::EncodeSettings;
use crate::base::bytes::{Checksum, Tee};
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::base::progress::Metered;
use crate::codec::cipher::Keyring;
use crate::codec::{Coder, EncodeContext};
use crate::format::{Job, Scratch};
use crate::graph::Graph;

/// A member's compressed and encrypted data, waiting to be written.
pub struct EncodedMember {
    /// The coder that was used: the planned one, or Copy if that gained nothing.
    pub coder: Coder,
    pub crc: u32,
    pub compressed_size: u64,
    /// Holds the data. `None` where that is the item's own bytes, which are read again rather than kept.
    scratch: Option<Scratch>,
}

/// Encodes the items of one save. The threads share it.
pub struct MemberEncoder<'a> {
    pub job: &'a Job<'a>,
    pub cores: &'a Cores,
    pub keys: &'a Keyring,
}

impl MemberEncoder<'_> {
    /// Encodes the item with index `item`, and falls back on storing it if `settings` allows that and the
    /// coder gains nothing.
    pub fn encode(&self, item: usize, settings: &EncodeSettings) -> Result<EncodedMember> {
        // The traditional cipher starts with a byte of the CRC.
        let check = match settings.cipher {
            Some(Cipher::Traditional) => Checksum::of(self.job.read(item))?.value().to_be_bytes()[0],
            _ => 0,
        };
        let cipher = settings.cipher.map(|cipher| cipher.coder(check));
        let size = self.job.items[item].size;
        let encoded =
            self.run(Metered(self.job.read(item), self.job.progress), size, &settings.coder, &cipher)?;
        let if_stored = size + settings.cipher.map_or(0, Cipher::overhead);
        if settings.may_store && settings.coder != Coder::Copy && encoded.compressed_size >= if_stored {
            drop(encoded);
            return self.run(self.job.read(item), size, &Coder::Copy, &cipher);
        }
        Ok(encoded)
    }

    /// Passes `size` bytes of `data` through `coder` and then `cipher`.
    fn run(
        &self,
        data: impl Read,
        size: u64,
        coder: &Coder,
        cipher: &Option<Coder>,
    ) -> Result<EncodedMember> {
        let graph = Graph::chain([coder].into_iter().chain(cipher).cloned().collect())?;
        let coder = coder.clone();
        if graph.is_plain() {
            return Ok(EncodedMember {
                coder,
                crc: Checksum::of(data)?.value(),
                compressed_size: size,
                scratch: None,
            });
        }
        let (mut data, mut scratch) = (Tee(data, Checksum::default()), self.job.scratch());
        let mut encode = |cores: &Cores| {
            graph.encode(&mut data, &mut [&mut scratch], EncodeContext { size, cores, keys: self.keys })
        };
        match coder {
            // libzstd starts threads of its own, which would come on top of those of the other members.
            Coder::ZipZstd { .. } => self.cores.reserve_for(size, encode)?,
            _ => encode(self.cores)?,
        };
        Ok(EncodedMember {
            coder,
            crc: data.1.value(),
            compressed_size: scratch.len(),
            scratch: Some(scratch),
        })
    }

    /// Writes the packed bytes of what [`Self::encode`] made of `item`.
    pub fn write_data(&self, item: usize, encoded: EncodedMember, out: &mut impl Write) -> Result<()> {
        match encoded.scratch {
            Some(scratch) => scratch.drain_into(out),
            None => Ok(io::copy(&mut self.job.read(item), out).map(drop)?),
        }
    }
}
