//! Puts directories in front of their contents, for formats that have no stricter rules of order.
//!
//! An extractor that meets a file first makes its directory on the spot. UnZip and busybox then skip the
//! directory's own entry, so a private directory comes out readable by all, and libarchive loses its time.

use hashbrown::HashMap;

use super::{Item, Kind};

/// Moves a directory in front of the first item below it for which `must_precede(directory, item)` holds.
///
/// `order` has indexes of `items`. The rest keep their order, and so do directories with the same path.
pub fn hoist_directories(order: &mut [usize], items: &[Item], must_precede: impl Fn(&Item, &Item) -> bool) {
    let mut directories = HashMap::new();
    for &index in order.iter().filter(|index| items[**index].kind == Kind::Directory) {
        directories.entry(&items[index].path[..]).or_insert(index);
    }
    let (mut hoisted, mut is_placed) = (Vec::with_capacity(order.len()), vec![false; items.len()]);
    let mut chain = Vec::new();
    for &index in order.iter() {
        if is_placed[index] {
            continue;
        }
        // The item, and the directories above it that are still to come, innermost first.
        chain.push(index);
        let mut path = &items[index].path[..];
        while let Some(slash) = path.iter().rposition(|byte| *byte == b'/') {
            path = &path[..slash];
            chain.extend(directories.get(path).filter(|directory| !is_placed[**directory]));
        }
        if !chain[1..].iter().any(|directory| must_precede(&items[*directory], &items[index])) {
            chain.truncate(1);
        }
        for link in chain.drain(..).rev() {
            is_placed[link] = true;
            hoisted.push(link);
        }
    }
    order.copy_from_slice(&hoisted);
}
