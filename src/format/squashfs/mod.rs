//! squashfs 4, after David Oberhollenzer's "Squashfs Binary Format", and squashfs 3 ([`v3`]). Both are only read.
//!
//! Inodes and directories lie in tables of small compressed blocks ([`metadata`]), which are read at the
//! mount ([`tree`]). A file's data is a run of blocks of its own, and may end in a *fragment* block that
//! it shares with other files ([`blocks`]).

mod blocks;
mod inode;
mod metadata;
mod superblock;
mod tables;
mod tree;
mod v3;

use std::sync::Arc;

pub use superblock::probe;

use super::descriptor::Location;
use super::image::Listing;
use super::{OpenOptions, Opened};
use crate::base::error::Result;
use crate::source::Source;
use superblock::Superblock;
use tree::SquashTree;

/// Looks for an image behind a stub, as in an AppImage.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let locate = |found: Superblock| Location { start: found.start, end: found.end, counts_prefix: false };
    Ok(Superblock::search(source)?.map(locate))
}

/// Opens the image that starts `source`, or else the first one behind a stub.
pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let superblock = Superblock::find(source)?;
    let mut tree = SquashTree::new(source, &superblock);
    let listing = Listing::of(&mut tree, superblock.root_inode)?;
    listing.open(open_options.cache.attach(Arc::new(tree.into_blocks())), open_options)
}
