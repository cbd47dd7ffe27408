//! Reads a new archive back and compares it with the items that it was written from.
//!
//! The checks go from cheap to costly:
//!
//! 1. The file's bytes are those that were written or copied.
//! 2. It shows exactly the items' names, each as the right kind of file and with the right [`metadata`].
//! 3. Whatever was encoded decodes to the items' contents. Packed bytes that were copied, or checked by an
//!    independent decoder as they were made, are *proven*. A block that has no others is not decoded.

mod metadata;
mod shared;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::thread;

use hashbrown::{HashMap, HashSet};

use crate::base::bytes::{at_most, fill};
use crate::base::error::{About, Error, Result, catch_panic};
use crate::base::progress::Progress;
use crate::base::text::Escaped;
use crate::cache::{CHUNK_SIZE, Decoded};
use crate::format::{Archive, Item, Job, Piece, Segment};
use crate::fs::{Content, Origin, View};
use crate::source::Source;

const BUFFER: usize = 256 << 10;

/// A range of one item in the new archive that is not proven, and so has to be decoded.
struct Unproven {
    item: usize,
    /// Where it starts in the item.
    offset: u64,
    addresses: Range<u64>,
    /// Whether the archive has the checksum that the old one had, so that decoding is proof enough.
    has_old_checksum: bool,
}

/// Checks that `new`, which shows as `view` and was written as `segments`, holds the items of `job`.
///
/// With `decode_copies`, copied blocks do not count as proven.
pub fn verify(
    job: &Job<'_>,
    new: &Archive,
    view: &View,
    segments: &[Segment],
    decode_copies: bool,
) -> Result<()> {
    job.progress.begin("checking", new.source.len());
    if segments.last().map_or(0, |last| last.range().end) != new.source.len() {
        return Err(Error::damaged("it has the wrong size"));
    }
    // With many entries, comparing those takes about as long as comparing the bytes.
    let check_entries = || {
        let unproven = check_items(job, view, Proven::new(segments, decode_copies, &new.decoded))?;
        metadata::verify(job, new, view).map(|()| unproven)
    };
    let mut unproven = thread::scope(|scope| {
        let entries = thread::Builder::new()
            .name("verify".into())
            .spawn_scoped(scope, || catch_panic(check_entries))?;
        let check = |segment| check_segment(segment, job.old, &new.source, job.progress);
        segments.iter().try_for_each(check).and(entries.join().unwrap_or_else(|_| Err(Error::os(libc::EIO))))
    })?;

    unproven.sort_by_key(|range| range.addresses.start);
    let bytes = unproven.iter().map(|range| range.addresses.end - range.addresses.start).sum();
    log::debug!(
        "the new archive has its names and metadata; {bytes} bytes are neither copied nor checked yet, and are decoded"
    );
    job.progress.begin("checking", bytes);
    // Read-ahead goes on across small gaps.
    for run in unproven
        .chunk_by(|before, next| next.addresses.start.saturating_sub(before.addresses.end) < CHUNK_SIZE)
    {
        let run_end = run[run.len() - 1].addresses.end;
        for range in run {
            decode_and_compare(job, &new.decoded, range, run_end)
                .about(Escaped(&job.items[range.item].path))?;
        }
    }
    Ok(())
}

/// Checks that `view` has the names of the items and no others. Returns what has to be decoded of them.
fn check_items(job: &Job<'_>, view: &View, mut proven: Proven<'_>) -> Result<Vec<Unproven>> {
    let (names, expected_names) = (view.name_count(), name_count(job.items));
    if names != expected_names {
        return Err(Error::damaged(format!("it has {names} names, not {expected_names}")));
    }
    let (mut finder, mut unproven) = (view.finder(), Vec::new());
    for (index, item) in job.items.iter().enumerate().filter(|(_, item)| !item.is_hidden) {
        if let Some(content) = finder.content_of(item).about(Escaped(&item.path))? {
            check_content(job, index, content, &mut proven, &mut unproven).about(Escaped(&item.path))?;
        }
    }
    Ok(unproven)
}

/// How many names `items` show as: their own, and those of the directories above them that have no item.
fn name_count(items: &[Item]) -> usize {
    let mut paths = HashSet::with_capacity(items.len());
    for item in items.iter().filter(|item| !item.is_hidden) {
        let mut path = &item.path[..];
        while !path.is_empty() && paths.insert(path) {
            path = &path[..path.iter().rposition(|byte| *byte == b'/').unwrap_or(0)];
        }
    }
    paths.len()
}

fn differs() -> Error {
    Error::damaged("its bytes differ")
}

/// Checks that `new` has the bytes of `segment`: by their CRC where that is known, and else against `old`.
fn check_segment(segment: &Segment, old: &Archive, new: &Source, progress: &Progress) -> Result<()> {
    let (range, from, shared, proven) = match segment {
        Segment::Written { range, crc, .. } => {
            return check_crc(new, range, crc.clone().finalize(), progress);
        }
        Segment::Copied { range, from, shared, proven } => (range, *from, shared, *proven),
    };
    let compare_part =
        |part: Range<u64>| compare(new, &part, &old.source, from + (part.start - range.start), progress);
    if !proven {
        progress.advance(shared.end - shared.start);
        compare_part(range.start..shared.start)?;
        return compare_part(shared.end..range.end);
    }
    // Shared blocks are read too. The old file's pages may have been sound in memory, but not on the disk.
    match old.decoded.proofs().crc_of(&old.source, &(from..from + (range.end - range.start)))? {
        Some(crc) => check_crc(new, range, crc, progress),
        None => compare_part(range.clone()),
    }
}

/// Fails unless the bytes of `new` at `range` have the CRC `expected`.
fn check_crc(new: &Source, range: &Range<u64>, expected: u32, progress: &Progress) -> Result<()> {
    let mut crc = crc32fast::Hasher::new();
    read_in_pieces(new, range, progress, |bytes, _| {
        crc.update(bytes);
        Ok(())
    })?;
    if crc.finalize() == expected { Ok(()) } else { Err(differs()) }
}

/// Fails unless the bytes of `new` at `range` are those of `old` at `from`.
fn compare(new: &Source, range: &Range<u64>, old: &Source, from: u64, progress: &Progress) -> Result<()> {
    let mut original = Vec::new();
    read_in_pieces(new, range, progress, |bytes, done| {
        original.resize(bytes.len(), 0);
        old.read_exact_at(&mut original, from + done)?;
        if original == bytes { Ok(()) } else { Err(differs()) }
    })
}

/// Passes each piece of `range` to `visit`, with how many bytes came before it.
fn read_in_pieces(
    source: &Source,
    range: &Range<u64>,
    progress: &Progress,
    mut visit: impl FnMut(&[u8], u64) -> Result<()>,
) -> Result<()> {
    let mut buffer = vec![0; at_most(BUFFER, range.end - range.start)];
    for offset in range.clone().step_by(BUFFER) {
        progress.check()?;
        let piece = &mut buffer[..at_most(BUFFER, range.end - offset)];
        source.read_exact_at(piece, offset)?;
        visit(piece, offset - range.start)?;
        progress.advance(piece.len() as u64);
    }
    Ok(())
}

/// Checks as much of the new `content` of an item as needs no decoding, and adds the rest to `unproven`.
fn check_content(
    job: &Job<'_>,
    index: usize,
    content: &Content,
    proven: &mut Proven<'_>,
    unproven: &mut Vec<Unproven>,
) -> Result<()> {
    let item = &job.items[index];
    if content.size() != item.size {
        return Err(Error::damaged("its size differs"));
    }
    if let Content::Inline(bytes) = content {
        return expect(&mut job.read(index), bytes);
    }
    let has_old_checksum = match (&item.pieces[..], content) {
        ([Piece::Old(old)], &Content::Whole { address, len }) => {
            let new = address..address + len;
            match (checksum(old.clone(), &job.old.decoded), checksum(new.clone(), proven.decoded)) {
                (Some(old), Some(new)) if old != new => return Err(differs()),
                _ if shared::is_moved_block(
                    proven.copies,
                    (&job.old.decoded, old),
                    (proven.decoded, &new),
                ) =>
                {
                    return Ok(());
                }
                (old, new) => old.is_some() && new.is_some(),
            }
        }
        _ => false,
    };
    let mut data = None;
    for extent in content.all_extents() {
        let Some(Origin::Archive(address)) = extent.origin else {
            let data = data.get_or_insert_with(|| data_ranges(item));
            check_hole(job, index, data, extent.offset..extent.end())?;
            continue;
        };
        for addresses in proven.unproven(address..address + extent.len)? {
            let offset = extent.offset + (addresses.start - address);
            unproven.push(Unproven { item: index, offset, addresses, has_old_checksum });
        }
    }
    Ok(())
}

/// The ranges of `item` that are not holes, in order.
fn data_ranges(item: &Item) -> Vec<Range<u64>> {
    let (mut ranges, mut offset) = (Vec::new(), 0);
    for piece in &item.pieces {
        if !matches!(piece, Piece::Hole(_)) {
            ranges.push(offset..offset + piece.len());
        }
        offset += piece.len();
    }
    ranges
}

/// Checks that the item at `index`, which has `data`, has only zeros where the new archive has `hole`.
fn check_hole(job: &Job<'_>, index: usize, data: &[Range<u64>], hole: Range<u64>) -> Result<()> {
    let from_first = &data[data.partition_point(|range| range.end <= hole.start)..];
    for range in from_first.iter().take_while(|range| range.start < hole.end) {
        let overlap = range.start.max(hole.start)..range.end.min(hole.end);
        let mut reader = job.contents.read(index, overlap.clone());
        for offset in overlap.clone().step_by(BUFFER) {
            expect(&mut reader, &vec![0; at_most(BUFFER, overlap.end - offset)])?;
        }
    }
    Ok(())
}

/// The CRC that an archive records for exactly these addresses.
fn checksum(addresses: Range<u64>, decoded: &Decoded) -> Option<u32> {
    let check = decoded.check_at(addresses.start)?;
    (check.range == addresses).then_some(check.crc)
}

/// Fails unless `bytes` are what `reader` has next.
fn expect(reader: &mut dyn std::io::Read, bytes: &[u8]) -> Result<()> {
    let mut expected = vec![0; bytes.len()];
    if fill(reader, &mut expected)? == bytes.len() && expected == bytes { Ok(()) } else { Err(differs()) }
}

/// Decodes `range`, reading ahead up to `run_end`, and compares it with its item or the CRC of that.
fn decode_and_compare(job: &Job<'_>, new: &Decoded, range: &Unproven, run_end: u64) -> Result<()> {
    let Range { start, end } = range.addresses;
    let offsets = range.offset..range.offset + (end - start);
    let known_crc = job.contents.checksum(range.item, offsets.clone());
    let mut expected = job.contents.read(range.item, offsets);
    let (mut bytes, mut crc) = (Vec::new(), crc32fast::Hasher::new());
    for address in (start..end).step_by(BUFFER) {
        job.progress.check()?;
        let piece = address..end.min(address + BUFFER as u64);
        new.read_ahead(piece.end..run_end, u64::MAX);
        bytes.clear();
        new.read(piece, &mut bytes)?;
        if known_crc.is_some() {
            crc.update(&bytes);
        } else if !range.has_old_checksum {
            expect(&mut expected, &bytes)?;
        }
        job.progress.advance(bytes.len() as u64);
    }
    if known_crc.is_some_and(|known| known != crc.finalize()) {
        return Err(differs());
    }
    new.verify(start..end)
}

/// Knows which packed bytes need no decoding: those that were copied, or checked as they were made.
struct Proven<'a> {
    proven: Vec<Range<u64>>,
    /// The archive's segments, or none if copies prove nothing.
    copies: &'a [Segment],
    decoded: &'a Decoded,
    /// For each block met so far: whether it is proven, and where it is if it is stored as it is.
    blocks: HashMap<usize, (bool, Option<u64>)>,
}

impl<'a> Proven<'a> {
    fn new(segments: &'a [Segment], decode_copies: bool, decoded: &'a Decoded) -> Self {
        let is_proven = |segment: &&Segment| match segment {
            Segment::Copied { .. } => !decode_copies,
            Segment::Written { proven, .. } => *proven,
        };
        let mut proven: Vec<Range<u64>> = Vec::new();
        for range in segments.iter().filter(is_proven).map(Segment::range) {
            match proven.last_mut().filter(|last| last.end == range.start) {
                Some(last) => last.end = range.end,
                None => proven.push(range.clone()),
            }
        }
        Self { proven, copies: if decode_copies { &[] } else { segments }, decoded, blocks: HashMap::new() }
    }

    /// Whether all of these packed bytes are proven.
    fn covers(&self, packed: &Range<u64>) -> bool {
        let around = self.proven.get(self.proven.partition_point(|range| range.end <= packed.start));
        packed.is_empty()
            || around.is_some_and(|range| range.start <= packed.start && packed.end <= range.end)
    }

    /// The parts of `addresses` that have to be decoded.
    fn unproven(&mut self, mut addresses: Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut unproven = Vec::new();
        while !addresses.is_empty() {
            let id = self.decoded.block_at(addresses.start).ok_or_else(differs)?;
            let whole = self.decoded.blocks().range(id);
            let part = addresses.start..addresses.end.min(whole.end);
            addresses.start = part.end;
            let (is_proven, stored_at) = match self.blocks.get(&id) {
                Some(known) => *known,
                None => self.examine_block(id)?,
            };
            let stored = stored_at.map(|at| at + (part.start - whole.start)..at + (part.end - whole.start));
            if !is_proven && !stored.is_some_and(|stored| self.covers(&stored)) {
                unproven.push(part);
            }
        }
        Ok(unproven)
    }

    /// Finds out, and remembers, whether a block is proven, and where it lies if it is stored as it is.
    fn examine_block(&mut self, id: usize) -> Result<(bool, Option<u64>)> {
        let verdict = match self.decoded.blocks().block(id) {
            Ok(block) => {
                let stored_at =
                    block.packed.first().filter(|_| block.is_seekable()).map(|packed| packed.start);
                (block.packed.iter().all(|packed| self.covers(packed)), stored_at)
            }
            // A damaged block header may have been copied as it was; only the format knows where.
            Err(error) => (
                self.decoded
                    .blocks()
                    .extent(id)
                    .is_some_and(|packed| self.covers(&packed))
                    .then_some(true)
                    .ok_or(error)?,
                None,
            ),
        };
        self.blocks.insert(id, verdict);
        Ok(verdict)
    }
}
