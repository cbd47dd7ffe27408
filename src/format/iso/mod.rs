//! ISO 9660 (ECMA-119), with Joliet, Rock Ridge and zisofs. It is only read.
//!
//! An image may have several trees of directories over the same data. The one that says most is shown.

mod record;
mod rock_ridge;
mod tree;
mod volume;

pub use volume::{DESCRIPTORS_START, HEAD_SIZE, Names, probe};

use super::image::{ListedDisc, Listing};
use super::{Omission, OpenOptions, Opened};
use crate::base::error::{Error, Result};
use crate::source::Source;
use tree::IsoTree;
use volume::Session;

pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    list(source)?.0.open(open_options)
}

/// Lists the last session's best tree that is not empty, and tells which kind of names that has.
pub fn list(source: &Source) -> Result<(ListedDisc, Names)> {
    let mut best = None;
    let Session { volumes, defect } = volume::last_session(source)?;
    let omission = defect.map(|defect| Omission::damage(format!("{defect}, so a tree of it may be missing")));
    for volume in volumes {
        let mut tree = IsoTree::new(source, &volume);
        let root = tree.directory_at(volume.root);
        let mut listing = Listing::of(&mut tree, root)?;
        listing.omissions.extend(omission.clone());
        let is_empty = listing.count == 0;
        if best.is_none() || !is_empty {
            best = Some((ListedDisc { listing, disc: tree.disc }, volume.names));
        }
        if !is_empty {
            break;
        }
    }
    best.ok_or_else(|| Error::damaged("it has no valid primary volume descriptor"))
}
