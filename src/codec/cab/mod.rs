//! Decodes a cabinet's folder: a series of `CFDATA` records, each of up to 32 KiB when decoded (MS-CAB 2.4).
//!
//! Each record has a checksum of its packed bytes, which is verified before they are decoded. So what comes
//! before a damaged record stays readable. zlib-rs decodes MSZIP, `compcol` Quantum, and [`lzx`] LZX.

mod lzx;
mod methods;
mod records;

use super::blockwise::BlockDecoder;
use super::budget::Charge;
use super::{Input, Restart, Restarts, sound_prefix};
use crate::base::error::Result;
use crate::source::Source;
use methods::Decompressor;
use records::Records;

/// A `CFFOLDER`, joined with those that continue it in later cabinets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Folder {
    /// `typeCompress`: the method in the low four bits, and the window's base-2 logarithm in the high byte.
    pub compression: u16,
    /// Where its last file ends.
    pub size: u64,
    pub extents: Vec<Extent>,
}

/// The records that a folder has in one cabinet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The offset of the first record in the source.
    pub start: u64,
    /// The offset that no record passes, such as that of the next cabinet.
    pub limit: u64,
    pub count: u16,
    /// `cbCFData`: the bytes that are reserved in each record.
    pub reserve_len: u8,
}

impl Folder {
    /// Decodes the folder from `source`. See [`sound_prefix`] for what becomes of `from` and `restarts`.
    pub(super) fn decoder(
        &self,
        source: &Source,
        from: &Restart,
        restarts: &Restarts,
        mut charge: Charge,
    ) -> Result<Input> {
        let decompressor = Decompressor::new(self.compression, &mut charge)?;
        let records = Records::new(source.clone(), &self.extents);
        sound_prefix::reader(FolderDecoder { records, decompressor }, |given| given, from, restarts)
    }
}

/// Gives a folder's bytes a record at a time.
struct FolderDecoder {
    records: Records,
    decompressor: Decompressor,
}

impl BlockDecoder for FolderDecoder {
    fn decode_block(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        // The records run out with an error too, which a reader of a whole folder never gets to.
        self.decompressor.decode(self.records.next_record()?, out).map(|()| false)
    }
}
