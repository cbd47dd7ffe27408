//! Decides whether a file is stored with its holes left out, and writes the map of one that is.
//!
//! The forms are those of the appendix "Storing Sparse Files" in GNU tar's manual.

use std::ops::Range;

use super::dialect::{Dialect, Features};
use super::header::{self, BLOCK_SIZE, Header, padded};
use super::typeflag::GNUTYPE_SPARSE;
use crate::format::{Item, Piece};

/// How many bytes of holes are worth a map in an archive that has sparse members already.
const MIN_HOLES: u64 = 1 << 20;
/// The same for any other archive. Its readers may know no map, as dpkg and busybox do not.
const MIN_HOLES_FOR_FIRST_MAP: u64 = 1 << 30;

/// Regions in GNU's own header, and in each block that continues it.
const REGIONS_IN_HEADER: usize = 4;
const REGIONS_IN_BLOCK: usize = 21;

/// The sparse map of a file that is to be written.
pub struct SparseMap {
    /// The ranges of the file that are stored. They are in whole blocks, as GNU tar starts each region at
    /// a block and other programs do not. The last is empty, and gives the file its size.
    pub regions: Vec<Range<u64>>,
    /// The size of the file with its holes.
    pub size: u64,
}

impl SparseMap {
    /// Makes the map for `item`. `None` if the file is better stored whole.
    pub fn of(item: &Item, was_sparse: bool, dialect: Dialect) -> Option<Self> {
        let holes: u64 =
            item.pieces.iter().filter(|piece| matches!(piece, Piece::Hole(_))).map(Piece::len).sum();
        let min_holes = match (was_sparse, dialect.has(Features::SPARSE)) {
            (true, _) => 1,
            (false, true) => MIN_HOLES,
            (false, false) => MIN_HOLES_FOR_FIRST_MAP,
        };
        if holes < min_holes {
            return None;
        }
        let (mut regions, mut offset) = (Vec::<Range<u64>>::new(), 0);
        for piece in &item.pieces {
            let region = offset / BLOCK_SIZE * BLOCK_SIZE
                ..(offset + piece.len()).next_multiple_of(BLOCK_SIZE).min(item.size);
            offset += piece.len();
            match regions.last_mut() {
                _ if matches!(piece, Piece::Hole(_)) => {}
                Some(last) if last.end >= region.start => last.end = region.end,
                _ => regions.push(region),
            }
        }
        regions.push(item.size..item.size);
        Some(Self { regions, size: item.size })
    }

    /// The blocks that start the data in pax form 1.0.
    pub fn to_pax(&self) -> Vec<u8> {
        let line = |region: &Range<u64>| format!("{}\n{}\n", region.start, region.end - region.start);
        let lines: String = self.regions.iter().map(line).collect();
        padded(format!("{}\n{lines}", self.regions.len()).into_bytes())
    }

    /// Puts the map into a GNU header, and returns the blocks that continue it.
    pub fn to_gnu(&self, header: &mut Header) -> Vec<u8> {
        header.set_typeflag(GNUTYPE_SPARSE);
        header.set_wide_number(header::REAL_SIZE, self.size as i64);
        let (first, rest) = self.regions.split_at(self.regions.len().min(REGIONS_IN_HEADER));
        put_regions(header, header::SPARSE_MAP.start, first);
        header.0[header::SPARSE_MAP.end - 1] = (!rest.is_empty()).into();

        let (mut blocks, mut chunks) = (Vec::new(), rest.chunks(REGIONS_IN_BLOCK).peekable());
        while let Some(chunk) = chunks.next() {
            let mut block = Header([0; BLOCK_SIZE as usize]);
            put_regions(&mut block, 0, chunk);
            block.0[24 * REGIONS_IN_BLOCK] = chunks.peek().is_some().into();
            blocks.extend(block.0);
        }
        blocks
    }
}

/// Writes `regions` into `block` from `start` on, each as an offset and a length of twelve bytes.
fn put_regions(block: &mut Header, start: usize, regions: &[Range<u64>]) {
    for (region, at) in regions.iter().zip((start..).step_by(24)) {
        block.set_wide_number(at..at + 12, region.start as i64);
        block.set_wide_number(at + 12..at + 24, (region.end - region.start) as i64);
    }
}
