//! The order in which a newly loaded directory lists its names.

use std::collections::HashMap;

use super::WORKING_BYTES;
use crate::base::error::Result;
use crate::base::memory::check_available;
use crate::fs::content::Content;
use crate::fs::tree::Tree;
use crate::fs::{Ino, ROOT};

/// Lists each directory where its data begins, so that `cp -r` reads the archive from front to back.
///
/// A 7z has all its directory entries first, which would put every directory before the files beside it.
pub fn list_in_reading_order(tree: &mut Tree) -> Result<()> {
    let mut starts: HashMap<Ino, u64> = HashMap::new();
    // A directory is made before those in it, so going backwards meets the innermost first.
    for ino in (ROOT..tree.end()).rev() {
        let Some(directory) = tree[ino].directory() else { continue };
        check_available("sorting a folder", (directory.len() * WORKING_BYTES) as u64)?;
        let start = |ino: Ino| match tree[ino].content() {
            Some(&Content::Whole { address, len: 1.. }) => Some(address),
            Some(_) => None,
            None => starts.get(&ino).copied(),
        };
        let child_starts: Vec<Option<u64>> = directory.iter_from(0).map(|dirent| start(dirent.ino)).collect();
        // A name with no data stays behind the one before it.
        let mut keys = Vec::with_capacity(child_starts.len());
        let mut previous = 0;
        for start in &child_starts {
            previous = start.unwrap_or(previous);
            keys.push(previous);
        }
        tree.sort(ino, &keys);
        if let Some(first) = child_starts.into_iter().flatten().min() {
            starts.insert(ino, first);
        }
    }
    Ok(())
}
