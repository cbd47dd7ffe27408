//! Carries checkpoints from an archive to the one that a save has made of it.
//!
//! Packed bytes are only ever copied to where they decode as before. So a checkpoint stays good if they were
//! copied in one piece from its place on, for as far as matches use its window. It then holds only bytes that
//! those matches put into the new archive too, and a few beside them.
//!
//! What the save has coded brings its own [`Samples`]. Like a checkpoint that has moved within its block, these have
//! no CRCs of a first pass, so a block gets them only if the archive's own checks can stand in.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::archive::CachedArchive;
use super::checkpoints::{Checkpoints, Place};
use super::open_block::OpenBlock;
use crate::codec::lzma::Sample;
use crate::codec::lzma::lzma2::chunks;
use crate::codec::{Coder, Recorder, Restart};
use crate::graph::Block;

/// The most bytes of samples that a save holds until its end.
const MAX_SAMPLE_BYTES: usize = 64 << 20;

/// The checkpoints that a save has taken of the streams that it has coded.
#[derive(Default)]
pub struct Samples {
    /// By the offset of their stream in the new source.
    streams: HashMap<u64, Vec<Sample>>,
    bytes: usize,
}

impl Samples {
    /// Adds those of the stream at `offset`, if there is room.
    pub fn add(&mut self, offset: u64, samples: Vec<Sample>) {
        let bytes: usize = samples.iter().map(|sample| sample.state.len()).sum();
        if bytes > 0 && self.bytes + bytes <= MAX_SAMPLE_BYTES {
            self.bytes += bytes;
            self.streams.insert(offset, samples);
        }
    }
}

/// Packed bytes that a save has copied, by their offsets in the two sources.
pub struct CopiedRange {
    pub old: u64,
    pub new: u64,
    pub len: u64,
}

/// A block that has checkpoints, or may get some.
struct Stream {
    open: Arc<OpenBlock>,
    checkpoints: Arc<Checkpoints>,
    /// Where its packed bytes start and end in the source.
    start: u64,
    end: u64,
}

impl Stream {
    /// Whether the archive has checksums of its parts.
    fn has_checks(&self) -> bool {
        let first = self.open.addresses.start;
        !self.open.context.blocks.checks(self.open.id, first..first + 1).is_empty()
    }
}

/// Gives `new` the checkpoints of `old` that stay good, and the `samples` that there is room for.
pub fn carry(old: &CachedArchive, new: &CachedArchive, mut copies: Vec<CopiedRange>, samples: &Samples) {
    let targets = streams(new);
    if targets.is_empty() {
        return;
    }
    copies.sort_unstable_by_key(|copy| copy.old);
    for source in streams(old) {
        let moved_to = |place: &Place| {
            let (start, end) = (source.start + place.packed, source.start.checked_add(place.reach)?);
            let copy = copies[..copies.partition_point(|copy| copy.old <= start)].last()?;
            (start < end && end <= copy.old + copy.len).then(|| copy.new + (start - copy.old))
        };
        let places = source.checkpoints.places();
        let moves: Vec<_> = places.into_iter().filter_map(|place| Some((place, moved_to(&place)?))).collect();
        for target in &targets {
            let moves = moves.iter().filter(|(_, offset)| (target.start..target.end).contains(offset));
            let moves: Vec<_> = moves.map(|(place, offset)| (*place, offset - target.start)).collect();
            if !moves.is_empty() {
                move_points(&source, target, &moves, &copies);
            }
        }
    }
    for target in targets.iter().filter(|target| target.has_checks()) {
        if let Some(samples) = samples.streams.get(&target.start) {
            adopt_samples(target, samples);
        }
    }
}

/// Keeps those of a block's samples that its spacing allows.
fn adopt_samples(target: &Stream, samples: &[Sample]) {
    let chunks = lzma2_chunks(&target.open.block);
    let packed_at = |offset: u64| {
        chunks.binary_search_by_key(&offset, |(_, decoded)| *decoded).ok().map(|index| chunks[index].0)
    };
    for Sample { decoded: Range { start: decoded, end }, state } in samples.iter().cloned() {
        if let Some((packed, reach)) = packed_at(decoded).zip(packed_at(end))
            && let Some(room) = target.checkpoints.room_at(&Restart { decoded, packed, ..Restart::default() })
            && state.len() as u64 <= room
        {
            target.checkpoints.keep(Place { decoded, packed, reach }, state);
        }
    }
}

/// Opens the blocks of `archive` that are long LZMA streams.
fn streams(archive: &CachedArchive) -> Vec<Stream> {
    let stream = |index| {
        let open = archive.open_block(index).ok()?;
        let (checkpoints, packed) =
            (open.starts.checkpoints.get()?.clone(), open.block.packed.first()?.clone());
        Some(Stream { open, checkpoints, start: packed.start, end: packed.end })
    };
    archive.long_blocks().filter_map(stream).collect()
}

/// Moves checkpoints from one block to another. `moves` has each with its packed offset in `target`.
fn move_points(source: &Stream, target: &Stream, moves: &[(Place, u64)], copies: &[CopiedRange]) {
    let keep = |place: &Place, decoded: u64, packed: u64| {
        if let Some(point) = source.checkpoints.load(place.decoded) {
            let reach = packed + (place.reach - place.packed);
            target.checkpoints.keep(Place { decoded, packed, reach }, point.state);
        }
    };
    let holds_block = |copy: &CopiedRange| {
        copy.old <= source.start
            && source.end <= copy.old + copy.len
            && copy.new + (source.start - copy.old) == target.start
    };
    if source.end - source.start == target.end - target.start && copies.iter().any(holds_block) {
        target.checkpoints.inherit_evidence(&source.checkpoints);
        for (place, packed) in moves {
            keep(place, place.decoded, *packed);
        }
        return;
    }
    // The CRCs of the chunks are lost, so the archive's own checks have to stand in for them.
    if !target.has_checks() {
        return;
    }
    let (old_chunks, new_chunks) = (lzma2_chunks(&source.open.block), lzma2_chunks(&target.open.block));
    let around = |chunks: &[(u64, u64)], packed: u64| {
        chunks[..chunks.partition_point(|(start, _)| *start < packed)].last().copied()
    };
    for (place, packed) in moves {
        if let (Some(old), Some(new)) = (around(&old_chunks, place.packed), around(&new_chunks, *packed))
            && place.packed - old.0 == packed - new.0
            && let Some(decoded) = place.decoded.checked_sub(old.1).map(|within| new.1 + within)
            && decoded < target.open.size()
        {
            keep(place, decoded, *packed);
        }
    }
}

/// The packed and decoded offsets of each chunk, if the block is LZMA2 and nothing else.
fn lzma2_chunks(block: &Block) -> Vec<(u64, u64)> {
    match (block.graph.coders(), &block.packed[..]) {
        ([Coder::Lzma2(_)], [packed]) => chunks(block.source.stream(packed.clone()))
            .map(|(start, _)| (start.packed, start.decoded))
            .collect(),
        _ => Vec::new(),
    }
}
