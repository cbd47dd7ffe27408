//! Carries a scan's results across a save, so that the new stream need not be decoded to be listed.
//!
//! The new stream is its [`Layout`]: copied bytes are compared with the old file, a splice is checked as it is
//! made, and the blocks that were encoded are decoded here. So the layout can be scanned in its place:
//!
//! - A chunk of old bytes keeps its checksums. Only the bytes around the edits are summed again.
//! - A member that lies whole in old bytes keeps its record. Every other header is parsed, at the place where
//!   the member before it ends, as a scan would. The save then compares that listing with its items.

use std::io::{self, Read};
use std::ops::Range;

use super::layout::read_parts;
use super::scan::LaidOut;
use super::sums::{ChunkSum, Summer};
use super::{Catalog, Layout, Lister, Part, Scanned, Scanner, Stream, Wrapper};
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::cache::Check;
use crate::format::Job;

/// A catalog that can make that of an edited stream.
pub trait Rescan: Sync {
    /// Lists what `scanner` reads. It may take over the members that [`Scanner::origin`] shows to be old ones.
    fn rescan(&self, scanner: &mut Scanner<'_>) -> Result<Box<dyn Catalog>>;
}

/// What a scan of a saved stream would find.
#[derive(Default)]
pub struct CarriedScan {
    sums: Vec<ChunkSum>,
    /// The indexes of the sums whose bytes no decoder has checked.
    unproven: Vec<Range<usize>>,
    /// The bytes of [`Catalog::encode`].
    catalog: Vec<u8>,
}

impl CarriedScan {
    /// Appends a block with these `sums`, which is `proven` unless it has to be decoded.
    pub fn add_block(&mut self, sums: Vec<ChunkSum>, proven: bool) {
        let (start, first) = (self.size(), self.sums.len());
        self.sums.extend(sums.iter().map(|sum| sum.moved_to(start + sum.range.start)));
        match self.unproven.last_mut() {
            _ if proven => {}
            Some(last) if last.end == first => last.end = self.sums.len(),
            _ => self.unproven.push(first..self.sums.len()),
        }
    }

    fn size(&self) -> u64 {
        self.sums.last().map_or(0, |last| last.range.end)
    }

    /// Leaves the saved `stream` as its scan would, and decodes only the blocks that are not proven.
    pub(super) fn apply(
        &self,
        stream: &mut Stream,
        lister: &dyn Lister,
        progress: &Progress,
    ) -> Result<Scanned> {
        if !matches!(&stream.wrapper, Wrapper::Xz(xz) if xz.size() == self.size()) {
            return Err(Error::damaged("its blocks have the wrong size"));
        }
        stream.size = self.size();
        let check = |sum: &ChunkSum| Check { range: sum.range.clone(), crc: sum.crc32 };
        let checks: Vec<_> = self.sums.iter().map(check).collect();
        stream.blocks.set(checks.clone());
        stream.blocks.set_crc64s(self.sums.iter().map(|sum| sum.crc64).collect());

        let runs = || self.unproven.iter().map(|run| &self.sums[run.clone()]);
        progress.begin("checking", runs().flatten().map(ChunkSum::len).sum());
        let mut bytes = Vec::new();
        for run in runs() {
            for sum in run {
                progress.check()?;
                stream.decoded.read_ahead(sum.range.end..run[run.len() - 1].range.end, u64::MAX);
                bytes.clear();
                stream.decoded.read(sum.range.clone(), &mut bytes)?;
                // The first chunks were decoded before the cache had their checks.
                if crc32fast::hash(&bytes) != sum.crc32 {
                    return Err(Error::damaged("its bytes differ"));
                }
                progress.advance(sum.len());
            }
        }
        let mut catalog = lister.parse(self.catalog.clone())?;
        catalog.keep_sound(stream)?;
        log::info!("the scan is carried over from the old archive");
        Ok(Scanned { checks, catalog: Some(catalog) })
    }
}

/// Makes a [`CarriedScan`] from what is known of the old stream.
pub struct Carrier<'a> {
    pub job: &'a Job<'a>,
    /// The old stream's sums. It has none unless it was scanned.
    pub sums: Vec<ChunkSum>,
    /// Its catalog, if that can be carried.
    pub catalog: Option<&'a dyn Rescan>,
}

impl Carrier<'_> {
    /// The old sums that lie wholly within `addresses`.
    pub fn old_sums(&self, addresses: &Range<u64>) -> &[ChunkSum] {
        let from_first = &self.sums[self.sums.partition_point(|sum| sum.range.start < addresses.start)..];
        &from_first[..from_first.partition_point(|sum| sum.range.end <= addresses.end)]
    }

    /// The sums of a new block that holds `layout`. There are none if the old stream has none.
    pub fn sums_of(&self, layout: &Layout) -> Result<Vec<ChunkSum>> {
        if self.sums.is_empty() {
            return Ok(Vec::new());
        }
        let mut summer = Summer::default();
        let sum = |part: &Part, summer: &mut Summer| io::copy(&mut read_parts(self.job, [part]), summer);
        for part in &layout.parts {
            if let Part::Old(old) = part
                && let whole = self.old_sums(old)
                && let Some((first, last)) = whole.first().zip(whole.last())
            {
                sum(&Part::Old(old.start..first.range.start), &mut summer)?;
                for known in whole {
                    summer.push(known);
                }
                sum(&Part::Old(last.range.end..old.end), &mut summer)?;
            } else {
                sum(part, &mut summer)?;
            }
        }
        Ok(summer.finish())
    }

    /// Adds to `scan` the catalog of the new stream, whose blocks hold `layouts`. `None` if that stream has to
    /// be scanned, or would be decoded whole anyway.
    pub fn complete<'l>(
        &self,
        mut scan: CarriedScan,
        layouts: impl Iterator<Item = &'l Layout>,
    ) -> Result<Option<CarriedScan>> {
        let unproven: usize = scan.unproven.iter().map(Range::len).sum();
        let Some(catalog) = self.catalog.filter(|_| !self.sums.is_empty() && unproven < scan.sums.len())
        else {
            return Ok(None);
        };
        let mut whole = Layout::default();
        for part in layouts.flat_map(|layout| &layout.parts) {
            whole.push(part.clone());
        }
        let mut end = 0;
        let ends = whole.parts.iter().map(|part| {
            end += part.len();
            end
        });
        let stream = LayoutReader { job: self.job, parts: &whole.parts, ends: ends.collect() };
        catalog.rescan(&mut Scanner::laid_out(&stream))?.encode(&mut scan.catalog);
        Ok(Some(scan))
    }
}

/// Reads a layout at any offset.
struct LayoutReader<'a> {
    job: &'a Job<'a>,
    parts: &'a [Part],
    /// The offset at which each part ends.
    ends: Vec<u64>,
}

impl LayoutReader<'_> {
    /// The part that holds `offset`, and how far into it that is.
    fn part_at(&self, offset: u64) -> Option<(&Part, u64)> {
        let index = self.ends.partition_point(|end| *end <= offset);
        self.parts.get(index).map(|part| (part, part.len() - (self.ends[index] - offset)))
    }
}

impl LaidOut for LayoutReader<'_> {
    fn bytes_up_to(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let Some((part, start)) = self.part_at(offset) else { return Ok(Vec::new()) };
        let end = part.len().min(start + len);
        let within = |range: &Range<u64>| range.start + start..range.start + end;
        let slice = match part {
            Part::Old(range) => Part::Old(within(range)),
            Part::Item(index, range) => Part::Item(*index, within(range)),
            Part::Bytes(bytes) => return Ok(bytes[start as usize..end as usize].to_vec()),
            Part::Zeros(_) => Part::Zeros(end - start),
        };
        let mut bytes = Vec::new();
        read_parts(self.job, [&slice]).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn origin(&self, offset: u64) -> Option<Range<u64>> {
        match self.part_at(offset)? {
            (Part::Old(range), within) => Some(range.start + within..range.end),
            _ => None,
        }
    }
}
