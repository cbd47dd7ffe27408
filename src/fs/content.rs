//! A file's bytes, as extents that point into the archive or the journal. Gaps are zeros.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::{Data, Piece};

/// Where the first byte of an extent is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// An address in the archive's decoded bytes.
    Archive(u64),
    /// A position in the journal's data file.
    Journal(u64),
}

impl Origin {
    /// The origin of the byte `distance` further on.
    fn plus(self, distance: u64) -> Self {
        match self {
            Self::Archive(address) => Self::Archive(address + distance),
            Self::Journal(position) => Self::Journal(position + distance),
        }
    }
}

/// A run of a file's bytes. With no origin it is a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where it starts in the file.
    pub offset: u64,
    pub len: u64,
    pub origin: Option<Origin>,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    /// The part of it that lies within the file offsets `range`, which may be empty.
    fn clipped(self, range: &Range<u64>) -> Self {
        let offset = self.offset.max(range.start);
        let origin = self.origin.map(|origin| origin.plus(offset - self.offset));
        Self { offset, len: self.end().min(range.end).saturating_sub(offset), origin }
    }
}

/// The bytes of a regular file or a symbolic link, described by where they are stored.
#[derive(Clone, Debug)]
pub enum Content {
    /// One range of the archive's addresses. Nearly every file is one, so it needs no allocation.
    Whole { address: u64, len: u64 },
    /// A file that is sparse or has been edited.
    Mapped(Box<ExtentMap>),
    /// Bytes that are held in memory: a link's target.
    Inline(Box<[u8]>),
}

/// A file's extents by their offsets, with totals that are kept up as they change.
#[derive(Clone, Debug, Default)]
pub struct ExtentMap {
    size: u64,
    /// Length and origin by offset; disjoint, and within `size`.
    map: BTreeMap<u64, (u64, Origin)>,
    /// How many of the mapped bytes are in the journal.
    in_journal: u64,
    /// How many bytes are mapped: the size without holes.
    allocated: u64,
}

impl From<Data> for Content {
    fn from(data: Data) -> Self {
        match data {
            Data::Stored(range) => Self::Whole { address: range.start, len: range.end - range.start },
            Data::Inline(bytes) => Self::Inline(bytes.into()),
            Data::Sparse { size, spans } => {
                let mut extents = ExtentMap { size, ..ExtentMap::default() };
                for span in &spans {
                    extents.map_range(span.offset, span.len, Origin::Archive(span.address));
                }
                Self::Mapped(Box::new(extents))
            }
        }
    }
}

impl Content {
    pub const EMPTY: Self = Self::Whole { address: 0, len: 0 };

    pub fn size(&self) -> u64 {
        match self {
            Self::Whole { len, .. } => *len,
            Self::Mapped(extents) => extents.size,
            Self::Inline(bytes) => bytes.len() as u64,
        }
    }

    /// The size without holes.
    pub fn allocated(&self) -> u64 {
        if let Self::Mapped(extents) = self { extents.allocated } else { self.size() }
    }

    /// How many of its bytes are in the journal.
    pub fn in_journal(&self) -> u64 {
        if let Self::Mapped(extents) = self { extents.in_journal } else { 0 }
    }

    /// Whether any of the bytes come from the archive.
    pub fn uses_archive(&self) -> bool {
        self.all_extents().iter().any(|extent| matches!(extent.origin, Some(Origin::Archive(_))))
    }

    /// The ranges of the journal's data file that it uses.
    pub fn journal_ranges(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        self.all_extents().into_iter().filter_map(|extent| match extent.origin {
            Some(Origin::Journal(position)) => Some(position..position + extent.len),
            _ => None,
        })
    }

    /// The extents and holes that make up `range`, as far as the file goes. Inline bytes have none.
    pub fn extents(&self, range: Range<u64>) -> Vec<Extent> {
        let range = range.start..range.end.min(self.size());
        match self {
            _ if range.is_empty() => Vec::new(),
            &Self::Whole { address, len } => {
                vec![Extent { offset: 0, len, origin: Some(Origin::Archive(address)) }.clipped(&range)]
            }
            Self::Mapped(extents) => extents.covering(&range),
            Self::Inline(_) => Vec::new(),
        }
    }

    /// The offset at which the extent that has `offset` ends. `offset` must be in one.
    pub fn extent_end(&self, offset: u64) -> u64 {
        let Self::Mapped(extents) = self else { return self.size() };
        extents.overlapping(offset..offset + 1).next().map_or(offset, |extent| extent.end())
    }

    /// The extents and holes of the whole file.
    pub fn all_extents(&self) -> Vec<Extent> {
        self.extents(0..u64::MAX)
    }

    /// The ranges of offsets that are in no hole, from `offset` on and in order.
    pub fn data_from(&self, offset: u64) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        let rest = offset..self.size();
        match self {
            _ if rest.is_empty() => Box::new(std::iter::empty()),
            Self::Mapped(extents) => {
                Box::new(extents.overlapping(rest).map(move |extent| extent.offset.max(offset)..extent.end()))
            }
            _ => Box::new(std::iter::once(rest)),
        }
    }

    /// Describes the file to a save's planner: which runs are old, new or holes.
    pub fn pieces(&self) -> Vec<Piece> {
        if let Self::Inline(bytes) = self {
            return vec![Piece::New(bytes.len() as u64)];
        }
        let piece = |extent: Extent| match extent.origin {
            Some(Origin::Archive(address)) => Piece::Old(address..address + extent.len),
            Some(Origin::Journal(_)) => Piece::New(extent.len),
            None => Piece::Hole(extent.len),
        };
        self.all_extents().into_iter().map(piece).collect()
    }

    /// Points the `len` bytes at `offset` to `origin`. The file grows if need be.
    pub fn write(&mut self, offset: u64, len: u64, origin: Origin) {
        self.edit(|extents| extents.map_range(offset, len, origin));
    }

    /// Truncates the file, or extends it with a hole.
    pub fn resize(&mut self, size: u64) {
        self.edit(|extents| {
            extents.unmap_range(size..u64::MAX);
            extents.size = size;
        });
    }

    /// Makes `range` a hole. The size stays.
    pub fn punch(&mut self, range: Range<u64>) {
        self.edit(|extents| extents.unmap_range(range));
    }

    /// Runs `change` on the extent map, and first converts the content to one if need be.
    fn edit(&mut self, change: impl FnOnce(&mut ExtentMap)) {
        if let Self::Mapped(extents) = self {
            return change(extents);
        }
        let mut extents = ExtentMap::default();
        if let Self::Whole { address, len } = *self {
            extents.map_range(0, len, Origin::Archive(address));
        }
        change(&mut extents);
        *self = Self::Mapped(Box::new(extents));
    }

    /// This content with its older bytes pointing into `saved`, which holds what the file was at a
    /// snapshot.
    ///
    /// Bytes never move within a file. So whatever is in the old archive, or in the journal before the
    /// position `first_new`, is at the same offset of `saved`.
    pub fn rebased(&self, saved: &Self, first_new: u64) -> Self {
        let mut rebased = ExtentMap { size: self.size(), ..ExtentMap::default() };
        for extent in self.all_extents() {
            let old_len = match extent.origin {
                Some(Origin::Archive(_)) => extent.len,
                Some(Origin::Journal(position)) => first_new.saturating_sub(position).min(extent.len),
                None => continue,
            };
            let new_part = extent.clipped(&(extent.offset + old_len..extent.end()));
            for part in saved.extents(extent.offset..extent.offset + old_len).into_iter().chain([new_part]) {
                if let Some(origin) = part.origin {
                    rebased.map_range(part.offset, part.len, origin);
                }
            }
        }
        Self::Mapped(Box::new(rebased))
    }
}

impl ExtentMap {
    /// The extents that reach into `range`, whole and in order.
    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let first = self.map.range(..=range.start).next_back().map_or(range.start, |(offset, _)| *offset);
        let extents = self.map.range(first..range.end).map(|(&offset, &(len, origin))| Extent {
            offset,
            len,
            origin: Some(origin),
        });
        extents.filter(move |extent| extent.end() > range.start)
    }

    /// The extents within `range`, clipped to it, with the holes between them.
    fn covering(&self, range: &Range<u64>) -> Vec<Extent> {
        let (mut all, mut reached) = (Vec::new(), range.start);
        for extent in self.overlapping(range.clone()).map(|extent| extent.clipped(range)) {
            all.extend([Extent { offset: reached, len: extent.offset - reached, origin: None }, extent]);
            reached = extent.end();
        }
        all.push(Extent { offset: reached, len: range.end - reached, origin: None });
        all.retain(|extent| extent.len > 0);
        all
    }

    /// Makes `range` a hole, and keeps the parts of extents that stick out of it.
    fn unmap_range(&mut self, range: Range<u64>) {
        for extent in self.overlapping(range.clone()).collect::<Vec<_>>() {
            self.remove(extent.offset);
            self.insert(extent.clipped(&(0..range.start)));
            if range.end < extent.end() {
                self.insert(extent.clipped(&(range.end..u64::MAX)));
            }
        }
    }

    /// Maps the `len` bytes at `offset` to `origin`, in place of whatever was there.
    fn map_range(&mut self, offset: u64, len: u64, origin: Origin) {
        if len == 0 {
            return;
        }
        self.unmap_range(offset..offset + len);
        self.size = self.size.max(offset + len);
        // Joining keeps a file that is written from front to back at one extent.
        let extent = match self.map.range(..offset).next_back() {
            Some((&start, &(before, first))) if start + before == offset && first.plus(before) == origin => {
                self.remove(start);
                Extent { offset: start, len: before + len, origin: Some(first) }
            }
            _ => Extent { offset, len, origin: Some(origin) },
        };
        self.insert(extent);
    }

    /// Adds an extent that overlaps no other, unless it is empty or a hole.
    fn insert(&mut self, extent: Extent) {
        if let Some(origin) = extent.origin
            && extent.len > 0
        {
            self.map.insert(extent.offset, (extent.len, origin));
            self.allocated += extent.len;
            self.in_journal += if matches!(origin, Origin::Journal(_)) { extent.len } else { 0 };
        }
    }

    /// Removes the extent that starts at `offset`.
    fn remove(&mut self, offset: u64) {
        if let Some((len, origin)) = self.map.remove(&offset) {
            self.allocated -= len;
            self.in_journal -= if matches!(origin, Origin::Journal(_)) { len } else { 0 };
        }
    }
}
