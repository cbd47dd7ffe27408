//! How far apart checkpoints lie, which bounds their size and the time that taking them adds.

use crate::cache::{CHUNK_SIZE, UNKNOWN_END};
use crate::codec::Restarts;
use crate::graph::Block;

/// The fewest decoded bytes between two checkpoints.
const MIN_DISTANCE: u64 = 4 << 20;
/// A decoder is slower for one dictionary behind a checkpoint, so they are this many apart...
const DICTIONARIES_APART: u64 = 3;
/// ...unless that is more than this. They are never less than one dictionary apart.
const MAX_ECONOMY_DISTANCE: u64 = 24 << 20;
/// A block gets at most about this many.
const MAX_COUNT: u64 = 4096;
/// Each byte of a checkpoint is paid for by this many packed ones before the next is taken.
const MIN_PACKED_PER_BYTE: u64 = 10;

/// The rules for one block.
pub struct Spacing {
    /// The fewest decoded bytes between a checkpoint and the restart point before it.
    distance: u64,
    packed_per_byte: u64,
    /// The most bytes that all its checkpoints may take.
    pub allowance: u64,
}

impl Spacing {
    /// The rules for a block of `size` bytes, in an archive whose checkpoints may take `capacity`.
    ///
    /// `None` unless it is an LZMA stream that has room for a checkpoint between its `restarts`.
    pub fn of(block: &Block, size: u64, restarts: &Restarts, capacity: u64) -> Option<Self> {
        if !Self::is_long(size) {
            return None;
        }
        let dictionary = block.checkpoint_dictionary()?;
        let distance = (DICTIONARIES_APART * dictionary).clamp(MIN_DISTANCE, MAX_ECONOMY_DISTANCE);
        // A dictionary that spans the block leaves room for one, in the middle.
        let distance = distance.max(dictionary.min(size / 2)).max(if size == UNKNOWN_END {
            0
        } else {
            size / MAX_COUNT
        });
        let offsets: Vec<u64> = [0]
            .into_iter()
            .chain(restarts.to_vec().iter().map(|restart| restart.decoded))
            .chain([size])
            .collect();
        if offsets.windows(2).all(|pair| pair[1].saturating_sub(pair[0]) < distance + distance / 2) {
            return None;
        }
        let packed: u64 = block.packed.iter().map(|range| range.end.saturating_sub(range.start)).sum();
        let archive = block.source.len().max(packed).max(1);
        let allowance = (u128::from(capacity) * u128::from(packed) / u128::from(archive)) as u64;
        Some(Self {
            distance,
            packed_per_byte: MIN_PACKED_PER_BYTE.max(archive / capacity.max(1)),
            allowance,
        })
    }

    /// Whether a block of `size` bytes can have room for a checkpoint at all.
    pub fn is_long(size: u64) -> bool {
        size >= MIN_DISTANCE + MIN_DISTANCE / 2
    }

    /// Whether a checkpoint is worth having this far behind one restart point, and before the next.
    pub fn is_far(&self, from_last: u64, to_next: u64) -> bool {
        // Checkpoints lie a little before chunk boundaries.
        from_last + CHUNK_SIZE / 2 >= self.distance && to_next >= self.distance / 2
    }

    /// Whether `packed` bytes have paid for a checkpoint of `len` bytes.
    pub fn is_paid_for(&self, len: u64, packed: u64) -> bool {
        packed / self.packed_per_byte >= len
    }
}
