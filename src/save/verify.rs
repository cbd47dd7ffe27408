//! Reads a new archive back and compares it with the snapshot, before it replaces anything.
//!
//! Its bytes must be those that were written or copied; it must show the snapshot's names, modes,
//! owners, times and attributes; and whatever was encoded must decode to the snapshot's contents.

use std::collections::HashMap;
use std::ops::Range;

use crate::base::bytes::{at_most, fill};
use crate::base::error::{About, Error, Result};
use crate::base::progress::Progress;
use crate::base::text::Escaped;
use crate::cache::{CHUNK, Decoded};
use crate::format::{Contents, Segment};
use crate::fs::{Content, Origin, Saved, Snapshot};
use crate::source::Source;

const BUFFER: usize = 256 << 10;

/// A stretch of one item in the new archive, which has to be decoded.
struct Stretch {
    item: usize,
    offset: u64,
    addresses: Range<u64>,
    /// Whether the archive has the checksum that the old one had, so that decoding is proof enough.
    has_old_checksum: bool,
}

/// With `distrust_copies`, copied blocks are decoded too.
pub fn verify(
    snapshot: &Snapshot<'_>,
    saved: &Saved,
    segments: &[Segment],
    distrust_copies: bool,
    progress: &Progress,
) -> Result<()> {
    let new = &saved.archive;
    progress.begin("checking", new.source.len());
    if segments.last().map_or(0, |last| last.range().end) != new.source.len() {
        return Err(Error::damaged("it has the wrong size"));
    }
    segments
        .iter()
        .try_for_each(|segment| check_segment(segment, &snapshot.archive.source, &new.source, progress))?;
    if saved.view.name_count() != snapshot.name_count {
        return Err(Error::damaged(format!(
            "it has {} names, not {}",
            saved.view.name_count(),
            snapshot.name_count
        )));
    }

    let mut trust = Trust::new(segments, distrust_copies, &new.decoded);
    let mut stretches = Vec::new();
    for (index, item) in snapshot.items().iter().enumerate() {
        find_stretches(snapshot, saved, index, &mut trust, &mut stretches).about(Escaped(&item.path))?;
    }
    super::metadata::verify(snapshot, saved)?;
    stretches.sort_by_key(|stretch| stretch.addresses.start);
    progress.begin(
        "checking",
        stretches.iter().map(|stretch| stretch.addresses.end - stretch.addresses.start).sum(),
    );
    for run in
        stretches.chunk_by(|before, next| next.addresses.start.saturating_sub(before.addresses.end) < CHUNK)
    {
        let run_end = run[run.len() - 1].addresses.end;
        for stretch in run {
            check_stretch(snapshot, &new.decoded, stretch, run_end, progress)
                .about(Escaped(&snapshot.items()[stretch.item].path))?;
        }
    }
    Ok(())
}

fn differs() -> Error {
    Error::damaged("its bytes differ")
}

fn check_segment(segment: &Segment, old: &Source, new: &Source, progress: &Progress) -> Result<()> {
    let range = segment.range();
    let room = at_most(BUFFER, range.end - range.start);
    let (mut bytes, mut original, mut crc) = (vec![0; room], vec![0; room], crc32fast::Hasher::new());
    for offset in range.clone().step_by(BUFFER) {
        let len = at_most(BUFFER, range.end - offset);
        new.read_exact_at(&mut bytes[..len], offset)?;
        if let Segment::Copied { from, .. } = segment {
            old.read_exact_at(&mut original[..len], from + (offset - range.start))?;
            if bytes[..len] != original[..len] {
                return Err(differs());
            }
        } else {
            crc.update(&bytes[..len]);
        }
        progress.advance(len as u64);
    }
    match segment {
        Segment::Written { crc: written, .. } if written.clone().finalize() != crc.finalize() => {
            Err(differs())
        }
        _ => Ok(()),
    }
}

fn find_stretches(
    snapshot: &Snapshot<'_>,
    saved: &Saved,
    item: usize,
    trust: &mut Trust<'_>,
    stretches: &mut Vec<Stretch>,
) -> Result<()> {
    let Some(expected) = snapshot.visible_content(item) else { return Ok(()) };
    let Some(content) = saved.view.content_of(&snapshot.items()[item])? else { return Ok(()) };
    if content.size() != expected.size() {
        return Err(Error::damaged("its size differs"));
    }
    if let Content::Inline(bytes) = content {
        return expect(&mut snapshot.read(item, 0..content.size()), bytes);
    }
    let checksums =
        checksum(expected, &snapshot.archive.decoded).zip(checksum(content, &saved.archive.decoded));
    if checksums.is_some_and(|(old, new)| old != new) {
        return Err(differs());
    }
    for extent in content.all_extents() {
        let Some(Origin::Archive(address)) = extent.origin else {
            for filled in
                expected.extents(extent.offset..extent.end()).into_iter().filter(|part| part.origin.is_some())
            {
                let mut reader = snapshot.read(item, filled.offset..filled.end());
                (0..filled.len)
                    .step_by(BUFFER)
                    .try_for_each(|done| expect(&mut reader, &vec![0; at_most(BUFFER, filled.len - done)]))?;
            }
            continue;
        };
        for addresses in trust.unproven(address..address + extent.len)? {
            let offset = extent.offset + (addresses.start - address);
            stretches.push(Stretch { item, offset, addresses, has_old_checksum: checksums.is_some() });
        }
    }
    Ok(())
}

/// The CRC that the archive records for exactly this content.
fn checksum(content: &Content, decoded: &Decoded) -> Option<u32> {
    let &Content::Whole { address, len: len @ 1.. } = content else { return None };
    decoded.check_at(address).filter(|check| check.range == (address..address + len)).map(|check| check.crc)
}

fn expect(reader: &mut dyn std::io::Read, bytes: &[u8]) -> Result<()> {
    let mut expected = vec![0; bytes.len()];
    if fill(reader, &mut expected)? == bytes.len() && expected == bytes { Ok(()) } else { Err(differs()) }
}

fn check_stretch(
    snapshot: &Snapshot<'_>,
    new: &Decoded,
    stretch: &Stretch,
    run_end: u64,
    progress: &Progress,
) -> Result<()> {
    let Range { start, end } = stretch.addresses;
    let mut expected = snapshot.read(stretch.item, stretch.offset..stretch.offset + (end - start));
    let mut bytes = Vec::new();
    for address in (start..end).step_by(BUFFER) {
        let piece = address..end.min(address + BUFFER as u64);
        new.read_ahead(piece.end..run_end, u64::MAX);
        bytes.clear();
        new.read(piece, &mut bytes)?;
        if !stretch.has_old_checksum {
            expect(&mut expected, &bytes)?;
        }
        progress.advance(bytes.len() as u64);
    }
    new.verify(start..end)
}

/// Knows which packed bytes need no decoding: those that were copied, or checked as they were made.
struct Trust<'a> {
    proven: Vec<Range<u64>>,
    decoded: &'a Decoded,
    /// For each block met so far: whether it is proven, and where it is if it is stored as it is.
    blocks: HashMap<usize, (bool, Option<u64>)>,
}

impl<'a> Trust<'a> {
    fn new(segments: &[Segment], distrust_copies: bool, decoded: &'a Decoded) -> Self {
        let is_proven = |segment: &&Segment| match segment {
            Segment::Copied { .. } => !distrust_copies,
            Segment::Written { proven, .. } => *proven,
        };
        let mut proven: Vec<Range<u64>> = Vec::new();
        for range in segments.iter().filter(is_proven).map(Segment::range) {
            match proven.last_mut().filter(|last| last.end == range.start) {
                Some(last) => last.end = range.end,
                None => proven.push(range.clone()),
            }
        }
        Self { proven, decoded, blocks: HashMap::new() }
    }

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
                None => self.judge(id)?,
            };
            let stored = stored_at.map(|at| at + (part.start - whole.start)..at + (part.end - whole.start));
            if !is_proven && !stored.is_some_and(|stored| self.covers(&stored)) {
                unproven.push(part);
            }
        }
        Ok(unproven)
    }

    fn judge(&mut self, id: usize) -> Result<(bool, Option<u64>)> {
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
