//! Parses `StreamsInfo`, straight into the lists that are kept.
//!
//! A byte of header can stand for dozens in memory, so every list is reserved fallibly.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Folder, StreamRange, StreamsInfo};
use crate::base::bytes::{Bytes, checked_sum};
use crate::base::error::Result;
use crate::base::limits::check_entries;
use crate::base::memory::{check_available, try_reserve};
use crate::format::sevenz::coders::FolderCoders;
use crate::format::sevenz::primitives::{
    BitVector, accept, count, expect, expect_inline, id, malformed, number,
};

/// How many different coder records are remembered for sharing. Encrypted blocks all differ.
const MAX_SHARED_RECORDS: usize = 1024;

/// How much memory parsed coders may take between two checks of free memory.
const CODER_MEMORY_STEP: u64 = 4 << 20;

impl StreamsInfo {
    /// Parses the record, whose three parts are all optional.
    pub fn read(bytes: &mut Bytes<'_>) -> Result<Self> {
        let mut streams = Self::default();
        if accept(bytes, id::PACK_INFO) {
            streams.read_pack_info(bytes)?;
        }
        if accept(bytes, id::UNPACK_INFO) {
            streams.read_coders_info(bytes)?;
        }
        if accept(bytes, id::SUBSTREAMS_INFO) {
            streams.read_substreams_info(bytes)?;
        } else {
            streams.read_substreams_info(&mut Bytes(&[id::END as u8]))?;
        }
        expect(bytes, id::END)?;
        Ok(streams)
    }

    /// Reads `PackInfo`: the sizes and CRCs of the packed streams.
    fn read_pack_info(&mut self, bytes: &mut Bytes<'_>) -> Result<()> {
        self.pack_position = checked_sum(number(bytes)?, 0)?;
        let total = count(bytes, bytes.len())?;
        if accept(bytes, id::SIZE) {
            try_reserve("the 7z's table of packed streams", &mut self.packs, total)?;
            let mut start = self.pack_position;
            for _ in 0..total {
                let end = checked_sum(start, number(bytes)?)?;
                self.packs.push(StreamRange { range: start..end, crc: None });
                start = end;
            }
        }
        read_digests(bytes, self.packs.len(), self.packs.iter_mut())?;
        expect(bytes, id::END)
    }

    /// Reads `CodersInfo`: the folders, with their unpack sizes and CRCs.
    fn read_coders_info(&mut self, bytes: &mut Bytes<'_>) -> Result<()> {
        expect(bytes, id::FOLDER)?;
        let total = count(bytes, bytes.len())?;
        expect_inline(bytes)?;
        try_reserve("the 7z's table of blocks", &mut self.folders, total)?;
        let mut records = FolderCodersCache::default();
        let (mut packs, mut unpack_sizes) = (0, 0);
        for _ in 0..total {
            let coders = records.read(bytes)?;
            let (first_pack, first_size) = (packs as u32, unpack_sizes as u32);
            packs += coders.packed_streams;
            unpack_sizes += coders.unpack_sizes;
            if packs > self.packs.len() {
                return Err(malformed("packed streams are missing"));
            } else if unpack_sizes > bytes.len() {
                return Err(malformed("it counts more than it holds"));
            }
            let unpacked = StreamRange { range: 0..0, crc: None };
            self.folders.push(Folder {
                coders,
                unpacked,
                packs: first_pack,
                unpack_sizes: first_size,
                files: 0..0,
            });
        }

        expect(bytes, id::CODERS_UNPACK_SIZE)?;
        try_reserve("the 7z's table of block sizes", &mut self.unpack_sizes, unpack_sizes)?;
        for _ in 0..unpack_sizes {
            self.unpack_sizes.push(number(bytes)?);
        }
        let mut address = 0;
        for folder in &mut self.folders {
            let size = self.unpack_sizes[folder.unpack_sizes as usize + folder.coders.main_size];
            folder.unpacked.range = address..checked_sum(address, size)?;
            address = folder.unpacked.range.end;
        }
        read_digests(bytes, total, self.folders.iter_mut().map(|folder| &mut folder.unpacked))?;
        expect(bytes, id::END)
    }

    /// Reads `SubStreamsInfo`: how each folder is divided into files.
    fn read_substreams_info(&mut self, bytes: &mut Bytes<'_>) -> Result<()> {
        self.has_counts = accept(bytes, id::NUM_UNPACK_STREAM);
        let mut total = 0;
        for folder in &mut self.folders {
            let first = total;
            // Every file but a block's last has a size, of at least a byte.
            total += if self.has_counts { count(bytes, bytes.len() + 1)? } else { 1 };
            check_entries(total as u64)?;
            folder.files = first as u32..total as u32;
        }
        if total > bytes.len() + self.folders.len() {
            return Err(malformed("it counts more files than it holds"));
        }

        try_reserve("the 7z's table of files", &mut self.files, total)?;
        let has_sizes = accept(bytes, id::SIZE);
        for folder in self.folders.iter().filter(|folder| !folder.files.is_empty()) {
            if folder.files.len() > 1 && !has_sizes {
                return Err(malformed("file sizes are missing"));
            }
            let mut rest = folder.unpacked.range.clone();
            for _ in 1..folder.files.len() {
                let size = number(bytes)?;
                if size > rest.end - rest.start {
                    return Err(malformed("files are larger than their block"));
                }
                self.files.push(StreamRange { range: rest.start..rest.start + size, crc: None });
                rest.start += size;
            }
            // The last file has what the others leave. If it is alone, the block's checksum is its own.
            let crc = if folder.files.len() == 1 { folder.unpacked.crc } else { None };
            self.files.push(StreamRange { range: rest, crc });
        }
        let unchecked = self.files.iter().filter(|file| file.crc.is_none()).count();
        read_digests(bytes, unchecked, self.files.iter_mut().filter(|file| file.crc.is_none()))?;
        expect(bytes, id::END)
    }
}

/// Reads the `Digests` of `count` streams into them, if any come next.
fn read_digests<'a>(
    bytes: &mut Bytes<'_>,
    count: usize,
    streams: impl Iterator<Item = &'a mut StreamRange>,
) -> Result<()> {
    if !accept(bytes, id::CRC) {
        return Ok(());
    }
    let defined = BitVector::read_defined(bytes, count)?;
    for (index, stream) in streams.enumerate() {
        if defined.get(index) {
            stream.crc = Some(bytes.u32()?);
        }
    }
    Ok(())
}

/// Reads `Folder` records, so that the thousands of blocks that have the same coders share one copy.
#[derive(Default)]
struct FolderCodersCache<'a> {
    shared: HashMap<&'a [u8], Arc<FolderCoders>>,
    /// At most this much has been allocated since free memory was looked at.
    allocated: u64,
}

impl<'a> FolderCodersCache<'a> {
    fn read(&mut self, bytes: &mut Bytes<'a>) -> Result<Arc<FolderCoders>> {
        let start = bytes.0;
        let coders = FolderCoders::read(bytes)?;
        let record = &start[..start.len() - bytes.len()];
        if let Some(known) = self.shared.get(record) {
            return Ok(known.clone());
        }
        // A coder, its binding and its ports take a few hundred bytes.
        self.allocated += (record.len() + 512 * (coders.unpack_sizes + coders.packed_streams)) as u64;
        if self.allocated >= CODER_MEMORY_STEP {
            check_available("the coders of the 7z's blocks", CODER_MEMORY_STEP)?;
            self.allocated = 0;
        }
        let coders = Arc::new(coders);
        if self.shared.len() < MAX_SHARED_RECORDS {
            self.shared.insert(record, coders.clone());
        }
        Ok(coders)
    }
}
