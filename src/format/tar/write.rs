//! Lays out a new tar. Untouched members are old bytes; the others get their headers rewritten.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use super::dialect::Features;
use super::header::{last_component, padding};
use super::member::{CachedInput, MemberHeaders, TarMember};
use super::order::{self, PlacedItem};
use super::rewrite::HeaderRewriter;
use super::sparse::SparseMap;
use super::{Tar, trailer};
use crate::base::error::{About, Error, Result};
use crate::base::text::Escaped;
use crate::format::stream::{Layout, Part};
use crate::format::{Changes, Data, Item, Job, Kind};

/// A name as it is stored, and whether it is marked as binary.
type StoredName = (Vec<u8>, bool);

/// Builds the layout of a new tar, one member at a time.
struct LayoutBuilder<'a> {
    tar: &'a Tar,
    job: &'a Job<'a>,
    layout: Layout,
    /// What the archive puts before its names: `./` or nothing.
    prefix: &'static [u8],
    /// The stored name of each item so far, by its path, for hard links to refer to.
    names: HashMap<&'a [u8], StoredName>,
    /// The outermost directories whose names are stored in the legacy code page.
    legacy_directories: HashSet<&'a [u8]>,
    /// How many hard links name each stored path, and each item's path. Empty unless records count links.
    old_links: HashMap<&'a [u8], usize>,
    new_links: HashMap<&'a [u8], usize>,
}

/// Describes the new tar as a sequence of old ranges, new headers and items' data.
pub fn lay_out(tar: &Tar, job: &Job<'_>) -> Result<Layout> {
    let members = tar.catalog.members().collect::<Result<Vec<_>>>()?;
    let order = order::arrange(job.items);
    let origin_of =
        |placed: &PlacedItem<'_>| placed.item.origin.and_then(|origin| members.get(origin as usize));
    let is_dotted = members.first().is_some_and(|first| first.entry.path.starts_with(b"./"));
    let legacy = members.iter().filter(|member| member.has_legacy_name());
    let mut builder = LayoutBuilder {
        tar,
        job,
        layout: Layout::default(),
        prefix: if is_dotted { b"./" } else { b"" },
        names: HashMap::new(),
        legacy_directories: legacy
            .filter_map(|member| first_non_ascii_directory(&member.entry.path))
            .collect(),
        old_links: HashMap::new(),
        new_links: HashMap::new(),
    };
    if tar.catalog.dialect.has(Features::LINK_COUNTS) {
        builder.old_links = count_links(members.iter().map(|member| &member.entry.kind));
        builder.new_links = count_links(order.iter().map(|placed| &placed.item.kind));
    }

    // Global headers and labels lie between the members, and stay whatever becomes of those.
    let ends = std::iter::once(0).chain(members.iter().map(|member| member.extent.end));
    let starts = members.iter().map(|member| member.extent.start).chain([tar.catalog.end]);
    let mut gaps = ends.zip(starts).map(|(end, start)| end..start).filter(|gap| !gap.is_empty()).peekable();
    let mut old_places =
        order.iter().filter(|placed| placed.is_in_old_order).filter_map(origin_of).peekable();

    let has_links = job.items.iter().any(|item| matches!(item.kind, Kind::HardLink(_)));
    for placed in &order {
        let (item, origin) = (&*placed.item, origin_of(placed));
        let next_place = old_places.peek().map_or(u64::MAX, |member| member.extent.start);
        while let Some(gap) = gaps.next_if(|gap| gap.end <= next_place) {
            builder.layout.push(Part::Old(gap));
        }
        if placed.is_in_old_order {
            old_places.next();
        }
        match origin {
            Some(origin) if builder.can_copy(placed, origin) => {
                builder.layout.push(Part::Old(origin.extent.clone()))
            }
            _ => builder.add(placed, origin).about(Escaped(&item.path))?,
        }
        if has_links {
            builder.names.insert(&item.path, builder.name_of(item, origin));
        }
    }
    for gap in gaps {
        builder.layout.push(Part::Old(gap));
    }
    trailer::finish(tar, job, &mut builder.layout)?;
    Ok(builder.layout)
}

/// How many hard links there are to each path.
fn count_links<'a>(kinds: impl Iterator<Item = &'a Kind>) -> HashMap<&'a [u8], usize> {
    let mut counts = HashMap::new();
    for kind in kinds {
        if let Kind::HardLink(target) = kind {
            *counts.entry(&target[..]).or_default() += 1;
        }
    }
    counts
}

/// The prefix of `path` that ends with the first directory whose name is not ASCII.
fn first_non_ascii_directory(path: &[u8]) -> Option<&[u8]> {
    let foreign = path.iter().position(|byte| !byte.is_ascii())?;
    Some(&path[..foreign + path[foreign..].iter().position(|byte| *byte == b'/')?])
}

impl LayoutBuilder<'_> {
    /// Encodes `name` in the archive's code page, if it has to be stored that way.
    ///
    /// A new name below a legacy one has to be legacy too, or `tar` would make two directories of one. A
    /// file that only moved keeps the bytes of its own name, as the code page may be a wrong guess.
    fn as_legacy(&self, name: &[u8], origin: Option<&TarMember>) -> Option<Vec<u8>> {
        let encoded =
            self.tar.charset.as_ref()?.encode(name).filter(|bytes| str::from_utf8(bytes).is_err())?;
        let is_legacy = match first_non_ascii_directory(&encoded) {
            Some(directory) => self.legacy_directories.contains(directory),
            None => {
                origin.is_some_and(|origin| last_component(&origin.entry.path) == last_component(&encoded))
            }
        };
        is_legacy.then_some(encoded)
    }

    /// The name to store for `item`: its origin's bytes, unless it is new or renamed.
    fn name_of(&self, item: &Item, origin: Option<&TarMember>) -> StoredName {
        if let Some(origin) = origin
            && !item.changes.contains(Changes::NAME)
            && !self.would_be_misread(origin)
        {
            return (origin.entry.path.clone(), origin.is_binary);
        }
        let slash: &[u8] = if item.kind == Kind::Directory { b"/" } else { b"" };
        let name = [self.prefix, &item.path, slash].concat();
        if str::from_utf8(&item.path).is_err() {
            return (name, true);
        }
        (self.as_legacy(&name, origin).unwrap_or(name), false)
    }

    /// The link name to store, which is empty for a member that is no link.
    fn link_of(&self, placed: &PlacedItem<'_>, origin: Option<&TarMember>) -> Result<StoredName> {
        let item = &placed.item;
        let kept =
            origin.filter(|origin| !item.changes.contains(Changes::DATA) && !self.would_be_misread(origin));
        match (&item.kind, kept.map(|origin| (&origin.entry.data, origin.is_binary))) {
            (Kind::HardLink(target), _) => {
                self.names.get(&target[..]).cloned().ok_or_else(|| Error::damaged("its link has no target"))
            }
            (Kind::Symlink, Some((Data::Inline(target), is_binary))) => Ok((target.clone(), is_binary)),
            (Kind::Symlink, _) => {
                let mut target = Vec::new();
                self.job.read(placed.index).read_to_end(&mut target)?;
                let is_binary = str::from_utf8(&target).is_err();
                Ok((target, is_binary))
            }
            _ => Ok(StoredName::default()),
        }
    }

    /// Whether a file has gained or lost names, in an archive whose records count them.
    fn is_relinked(&self, item: &Item, origin: &TarMember) -> bool {
        let count = |links: &HashMap<&[u8], usize>, kind: &Kind, path: &[u8]| match kind {
            Kind::HardLink(target) => links.get(&target[..]).copied(),
            _ => links.get(path).copied(),
        };
        count(&self.old_links, &origin.entry.kind, &origin.entry.path)
            != count(&self.new_links, &item.kind, &item.path)
    }

    /// Whether the origin's bytes can be reused as they are. Out of order they would keep their xz block
    /// from being spliced.
    fn can_copy(&self, placed: &PlacedItem<'_>, origin: &TarMember) -> bool {
        placed.item.changes.is_empty()
            && placed.is_in_old_order
            && !self.is_relinked(&placed.item, origin)
            && !self.would_be_misread(origin)
    }

    /// Whether the new tar would take the origin's legacy name or link name for UTF-8.
    fn would_be_misread(&self, origin: &TarMember) -> bool {
        let link: &[u8] = match (&origin.entry.kind, &origin.entry.data) {
            (Kind::HardLink(target), _) | (_, Data::Inline(target)) => target,
            _ => b"",
        };
        !origin.is_binary && [&origin.entry.path, link].iter().any(|name| self.tar.only_looks_like_utf8(name))
    }

    /// The member's name and link as they are to be stored, and whether they are marked as binary.
    fn names_of(
        &self,
        placed: &PlacedItem<'_>,
        origin: Option<&TarMember>,
    ) -> Result<(Vec<u8>, Vec<u8>, bool)> {
        let (mut name, name_is_binary) = self.name_of(&placed.item, origin);
        let (mut link, link_is_binary) = self.link_of(placed, origin)?;
        // The mark covers both, so the other one can no longer be in a code page.
        match (name_is_binary, link_is_binary) {
            (true, false) => self.tar.decode_name(&mut link),
            (false, true) => self.tar.decode_name(&mut name),
            _ => {}
        }
        Ok((name, link, name_is_binary || link_is_binary))
    }

    /// Lays out a member with rewritten headers, then its data and padding.
    fn add(&mut self, placed: &PlacedItem<'_>, origin: Option<&TarMember>) -> Result<()> {
        let (item, dialect) = (&*placed.item, self.tar.catalog.dialect);
        let position = origin.map_or(0, |origin| origin.extent.start);
        let mut input = CachedInput { decoded: &self.tar.stream.decoded, position };
        let headers = if origin.is_some() { MemberHeaders::read(&mut input)? } else { None };
        let mut rewriter = HeaderRewriter::new(item, origin.zip(headers), dialect);
        if origin.is_some_and(|origin| self.is_relinked(item, origin)) {
            rewriter.drop_inode_records();
        }
        let (name, link, is_binary) = self.names_of(placed, origin)?;

        let sparse_origin = origin.filter(|origin| matches!(origin.entry.data, Data::Sparse { .. }));
        if let Some(origin) = sparse_origin
            && item.kind == Kind::File
            && !item.changes.contains(Changes::DATA)
        {
            // Its map stays in the form that it has, whether in the headers or behind them.
            rewriter.set_names(name, link, is_binary);
            self.layout.push(Part::Bytes(rewriter.finish()));
            self.layout.push(Part::Old(input.position..origin.extent.end));
            return Ok(());
        }

        let map = SparseMap::of(item, sparse_origin.is_some(), dialect);
        let whole = (item.kind == Kind::File).then_some(0..item.size);
        let regions = map.as_ref().map_or(whole.as_slice(), |map| &map.regions);
        let size = regions.iter().map(|region| region.end - region.start).sum();
        let map_blocks = rewriter.set_data(size, map.as_ref());
        rewriter.set_names(name, link, is_binary);
        self.layout.push(Part::Bytes([rewriter.finish(), map_blocks].concat()));
        if placed.is_in_old_order {
            self.layout.push_item(self.job, placed.index, regions);
        } else {
            // Old bytes that are out of order would keep the rest of their block from being spliced.
            for region in regions {
                self.layout.push(Part::Item(placed.index, region.clone()));
            }
        }
        self.layout.push(Part::Zeros(padding(size)));
        Ok(())
    }
}
