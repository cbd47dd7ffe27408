//! A file's bytes, as extents that point into the archive or the journal. Gaps are zeros.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::{Data, Piece};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A decoded address.
    Archive(u64),
    /// A position in the journal's data.
    Journal(u64),
}

impl Origin {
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
    pub offset: u64,
    pub len: u64,
    pub origin: Option<Origin>,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    fn clipped(self, range: &Range<u64>) -> Self {
        let offset = self.offset.max(range.start);
        let origin = self.origin.map(|origin| origin.plus(offset - self.offset));
        Self { offset, len: self.end().min(range.end).saturating_sub(offset), origin }
    }
}

#[derive(Clone, Debug)]
pub enum Content {
    /// An entry's data as it is: nearly every file, so it needs no allocation.
    Whole {
        address: u64,
        len: u64,
    },
    Pieced(Box<Extents>),
    /// A link's target.
    Inline(Box<[u8]>),
}

#[derive(Clone, Debug, Default)]
pub struct Extents {
    size: u64,
    /// Length and origin by offset; disjoint, and within `size`.
    map: BTreeMap<u64, (u64, Origin)>,
    in_journal: u64,
    filled: u64,
}

impl From<Data> for Content {
    fn from(data: Data) -> Self {
        match data {
            Data::Stored(range) => Self::Whole { address: range.start, len: range.end - range.start },
            Data::Inline(bytes) => Self::Inline(bytes.into()),
            Data::Sparse { size, spans } => {
                let mut extents = Extents { size, ..Extents::default() };
                spans
                    .iter()
                    .for_each(|span| extents.put(span.offset, span.len, Origin::Archive(span.address)));
                Self::Pieced(Box::new(extents))
            }
        }
    }
}

impl Content {
    pub const EMPTY: Self = Self::Whole { address: 0, len: 0 };

    pub fn size(&self) -> u64 {
        match self {
            Self::Whole { len, .. } => *len,
            Self::Pieced(extents) => extents.size,
            Self::Inline(bytes) => bytes.len() as u64,
        }
    }

    /// The size without holes.
    pub fn filled(&self) -> u64 {
        if let Self::Pieced(extents) = self { extents.filled } else { self.size() }
    }

    pub fn in_journal(&self) -> u64 {
        if let Self::Pieced(extents) = self { extents.in_journal } else { 0 }
    }

    /// The extents and holes that make up `range`, as far as the file goes. Inline bytes have none.
    pub fn extents(&self, range: Range<u64>) -> Vec<Extent> {
        let range = range.start..range.end.min(self.size());
        match self {
            _ if range.is_empty() => Vec::new(),
            &Self::Whole { address, len } => {
                vec![Extent { offset: 0, len, origin: Some(Origin::Archive(address)) }.clipped(&range)]
            }
            Self::Pieced(extents) => extents.covering(&range),
            Self::Inline(_) => Vec::new(),
        }
    }

    pub fn all_extents(&self) -> Vec<Extent> {
        self.extents(0..u64::MAX)
    }

    /// The offsets that are in no hole, from `offset` on and in order.
    pub fn data_from(&self, offset: u64) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        let rest = offset..self.size();
        match self {
            _ if rest.is_empty() => Box::new(std::iter::empty()),
            Self::Pieced(extents) => {
                Box::new(extents.overlapping(rest).map(move |extent| extent.offset.max(offset)..extent.end()))
            }
            _ => Box::new(std::iter::once(rest)),
        }
    }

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

    pub fn write(&mut self, offset: u64, len: u64, origin: Origin) {
        self.edit(|extents| extents.put(offset, len, origin));
    }

    pub fn resize(&mut self, size: u64) {
        self.edit(|extents| {
            extents.cut(size..u64::MAX);
            extents.size = size;
        });
    }

    pub fn punch(&mut self, range: Range<u64>) {
        self.edit(|extents| extents.cut(range));
    }

    fn edit(&mut self, change: impl FnOnce(&mut Extents)) {
        if let Self::Pieced(extents) = self {
            return change(extents);
        }
        let mut extents = Extents::default();
        if let Self::Whole { address, len } = *self {
            extents.put(0, len, Origin::Archive(address));
        }
        change(&mut extents);
        *self = Self::Pieced(Box::new(extents));
    }

    /// Moves onto `saved`, which holds what this file was at a snapshot.
    ///
    /// Bytes never move within a file, so whatever is older than `first_new`, a position in the
    /// journal, is at the same offset there.
    pub fn rebased(&self, saved: &Self, first_new: u64) -> Self {
        let mut rebased = Extents { size: self.size(), ..Extents::default() };
        for extent in self.all_extents() {
            let old_len = match extent.origin {
                Some(Origin::Archive(_)) => extent.len,
                Some(Origin::Journal(position)) => first_new.saturating_sub(position).min(extent.len),
                None => continue,
            };
            let new_part = extent.clipped(&(extent.offset + old_len..extent.end()));
            for part in saved.extents(extent.offset..extent.offset + old_len).into_iter().chain([new_part]) {
                part.origin.into_iter().for_each(|origin| rebased.put(part.offset, part.len, origin));
            }
        }
        Self::Pieced(Box::new(rebased))
    }
}

impl Extents {
    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let first = self.map.range(..=range.start).next_back().map_or(range.start, |(offset, _)| *offset);
        let extents = self.map.range(first..range.end).map(|(&offset, &(len, origin))| Extent {
            offset,
            len,
            origin: Some(origin),
        });
        extents.filter(move |extent| extent.end() > range.start)
    }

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

    fn cut(&mut self, range: Range<u64>) {
        for extent in self.overlapping(range.clone()).collect::<Vec<_>>() {
            self.remove(extent.offset);
            self.insert(extent.clipped(&(0..range.start)));
            if range.end < extent.end() {
                self.insert(extent.clipped(&(range.end..u64::MAX)));
            }
        }
    }

    fn put(&mut self, offset: u64, len: u64, origin: Origin) {
        if len == 0 {
            return;
        }
        self.cut(offset..offset + len);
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

    fn insert(&mut self, extent: Extent) {
        if let Some(origin) = extent.origin.filter(|_| extent.len > 0) {
            self.map.insert(extent.offset, (extent.len, origin));
            self.filled += extent.len;
            self.in_journal += if matches!(origin, Origin::Journal(_)) { extent.len } else { 0 };
        }
    }

    fn remove(&mut self, offset: u64) {
        if let Some((len, origin)) = self.map.remove(&offset) {
            self.filled -= len;
            self.in_journal -= if matches!(origin, Origin::Journal(_)) { len } else { 0 };
        }
    }
}
