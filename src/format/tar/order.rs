//! Puts a save's items into an order that a one-pass extractor can follow.
//!
//! Items come in their old order, with new ones at the end. That is the cheapest order to write, so
//! it changes only where an edit has broken one of these rules:
//!
//! 1. The contents of a read-only directory follow it with nothing in between. GNU tar gives a directory its
//!    mode at the first member outside it, and can make nothing in it from then on.
//! 2. A directory comes before its contents; dpkg makes no directory unasked. It is the directory that moves,
//!    as it has no data.
//! 3. A hard link comes after its target. If it would not, the two swap roles.
//!
//! Items with the same path keep their order, since the last one wins.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::format::{Changes, Item, Kind};

/// An item at its place in the new archive.
pub struct PlacedItem<'a> {
    pub item: Cow<'a, Item>,
    /// The index of the job's item that has its bytes.
    pub index: usize,
    /// Whether it keeps its origin's place, relative to the other items that keep theirs.
    pub is_in_old_order: bool,
}

/// Orders `items` by the module's three rules.
pub fn arrange(items: &[Item]) -> Vec<PlacedItem<'_>> {
    let (mut order, mut is_hoisted) = (Vec::from_iter(0..items.len()), vec![false; items.len()]);
    if items.iter().any(|item| item.changes.intersects(Changes::NAME | Changes::MODE)) {
        let directories = Directories::new(items);
        let is_gathered = directories.gather_read_only(&mut order);
        order = directories.hoist(&order, &is_gathered, &mut is_hoisted);
    }
    let place = |index: &usize| PlacedItem {
        item: Cow::Borrowed(&items[*index]),
        index: *index,
        is_in_old_order: false,
    };
    let mut placed: Vec<_> = order.iter().map(place).collect();
    if !order.is_sorted() {
        put_data_first(items, &mut placed);
    }
    mark_old_order(&mut placed, &is_hoisted);
    placed
}

/// Whether an item is new or has another path than its origin.
fn is_moved(item: &Item) -> bool {
    item.changes.contains(Changes::NAME)
}

/// The directories that have an item. Each is known by the index of the last item with its path.
struct Directories<'a> {
    items: &'a [Item],
    /// For each directory's path, the items that have it: hidden ones, and then the directory.
    by_path: HashMap<&'a [u8], Vec<usize>>,
    /// For each item, the nearest directory above it.
    parents: Vec<Option<usize>>,
}

impl<'a> Directories<'a> {
    fn new(items: &'a [Item]) -> Self {
        let directories = items.iter().filter(|item| item.kind == Kind::Directory);
        let mut by_path: HashMap<_, _> = directories.map(|item| (&item.path[..], Vec::new())).collect();
        for (index, item) in items.iter().enumerate() {
            if let Some(indexes) = by_path.get_mut(&item.path[..]) {
                indexes.push(index);
            }
        }
        let parent = |item: &Item| {
            let mut path = &item.path[..];
            while !path.is_empty() {
                path = &path[..path.iter().rposition(|byte| *byte == b'/').unwrap_or(0)];
                if let Some(indexes) = by_path.get(path) {
                    return indexes.last().copied();
                }
            }
            None
        };
        Self { items, parents: items.iter().map(parent).collect(), by_path }
    }

    /// The directories above an item, innermost first.
    fn ancestors(&self, index: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.parents[index], |directory| self.parents[*directory])
    }

    /// The items with the path of this one, if that is a directory's.
    fn with_same_path(&self, index: usize) -> &[usize] {
        self.by_path.get(&self.items[index].path[..]).map_or(&[], Vec::as_slice)
    }

    /// Applies rule 1 to the directories that edits bear on, and returns for each item whether it is such
    /// a directory.
    fn gather_read_only(&self, order: &mut [usize]) -> Vec<bool> {
        let items = self.items;
        // The root holds everything, so nothing can come in between.
        let is_read_only = |directory: &usize| {
            !items[*directory].path.is_empty()
                && items[*directory].metadata.mode.is_some_and(|mode| mode & 0o300 != 0o300)
        };
        let (mut is_gathered, mut last_moved) = (vec![false; items.len()], None);
        for (index, item) in items.iter().enumerate() {
            if is_moved(item) {
                last_moved = Some(index);
            }
            for directory in self.ancestors(index).filter(is_read_only) {
                let is_interrupted = last_moved.is_some_and(|moved| moved > directory);
                let is_edited = items[directory].changes.intersects(Changes::NAME | Changes::MODE);
                is_gathered[directory] |= is_moved(item) || is_interrupted || is_edited;
            }
        }
        if is_gathered.contains(&true) {
            // An item sorts by the places of the gathered directories above it, and then by its own.
            order.sort_by_cached_key(|&index| {
                let mut key = match self.with_same_path(index).last() {
                    Some(&directory) if is_gathered[directory] => vec![None, Some(directory)],
                    _ => vec![Some(index)],
                };
                key.extend(self.ancestors(index).filter(|directory| is_gathered[*directory]).map(Some));
                key.reverse();
                key
            });
        }
        is_gathered
    }

    /// Applies rule 2 wherever the directory or the item in it has moved. Returns the new order, and
    /// marks in `is_hoisted` what it moved forward.
    fn hoist(&self, order: &[usize], is_gathered: &[bool], is_hoisted: &mut [bool]) -> Vec<usize> {
        let has_moved = |index: usize| is_moved(&self.items[index]) || is_gathered[index];
        let (mut hoisted, mut is_placed) = (Vec::with_capacity(order.len()), vec![false; order.len()]);
        for &index in order {
            if is_placed[index] {
                continue;
            }
            let missing: Vec<_> = self.ancestors(index).filter(|directory| !is_placed[*directory]).collect();
            if has_moved(index) || missing.iter().any(|directory| has_moved(*directory)) {
                for &same_path in missing.iter().rev().flat_map(|directory| self.with_same_path(*directory)) {
                    if !is_placed[same_path] {
                        is_placed[same_path] = true;
                        is_hoisted[same_path] = true;
                        hoisted.push(same_path);
                    }
                }
            }
            is_placed[index] = true;
            hoisted.push(index);
        }
        hoisted
    }
}

/// Applies rule 3: of the names of one file, the first gets the data.
fn put_data_first(items: &[Item], placed: &mut [PlacedItem<'_>]) {
    // For each item, the one that has its data in the job's order.
    let (mut holders, mut by_path) = (Vec::with_capacity(items.len()), HashMap::new());
    for (index, item) in items.iter().enumerate() {
        let holder = match &item.kind {
            Kind::HardLink(target) => by_path.get(&target[..]).copied().unwrap_or(index),
            _ => index,
        };
        by_path.insert(&item.path[..], holder);
        holders.push(holder);
    }
    let mut firsts = vec![None; items.len()];
    for PlacedItem { item, index, .. } in placed {
        let holder = holders[*index];
        let first = *firsts[holder].get_or_insert(*index);
        if first == holder {
            continue;
        }
        let path = items[first].path.clone();
        if first == *index {
            let changes = items[holder].changes | Changes::NAME;
            *item = Cow::Owned(Item { path, changes, ..items[holder].clone() });
            *index = holder;
        } else {
            let link = item.to_mut();
            link.kind = Kind::HardLink(path);
            link.changes |= Changes::DATA;
            link.size = 0;
            link.pieces.clear();
        }
    }
}

/// Finds the items that come where their origins were. A file that was moved over another does not.
fn mark_old_order(placed: &mut [PlacedItem<'_>], is_hoisted: &[bool]) {
    let origin = |placed: &PlacedItem<'_>| if is_hoisted[placed.index] { None } else { placed.item.origin };
    // For each item, the origin of the next one that has kept its name.
    let mut limits = vec![u32::MAX; placed.len()];
    for (at, next) in placed.iter().enumerate().skip(1).rev() {
        limits[at - 1] = if is_moved(&next.item) { limits[at] } else { origin(next).unwrap_or(limits[at]) };
    }
    let mut last = 0;
    for (placed, limit) in placed.iter_mut().zip(limits) {
        if let Some(origin) = origin(placed).filter(|origin| (last..=limit).contains(origin)) {
            last = origin;
            placed.is_in_old_order = true;
        }
    }
}
