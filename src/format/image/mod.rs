//! What filesystem images have in common. Unlike archives, they store a tree of directories, not a list of paths.
//!
//! ISO 9660, UDF and squashfs each implement [`FileTree`], and [`Listing::of`] walks that. The first
//! two store their data as it is, and share [`Disc`].

mod blocks;
mod budget;
mod disc;
pub mod fields;
mod spans;
mod walk;
mod zisofs;

pub use budget::ReadBudget;
pub use disc::{Disc, ListedDisc};
pub use spans::{data_of, push_span};
pub use walk::{Children, FileTree, Listing, Node};
pub use zisofs::Zisofs;
