//! The tree that an archive's entries show as: each inside the mount, and each reachable.
//!
//! An archive is only a list of paths, which may repeat, lack parents or lead outside. So:
//!
//! - `.`, `..` and empty names are resolved within the root, and names that Linux refuses are mended.
//! - Missing parents become *implied* directories.
//! - Of two files with one path, the later *shadows* the earlier where the format says so, as tar does.
//!   Elsewhere they *clash*, and the later shows as `NAME (1)`. A directory always keeps its name.
//!
//! Journals name files by these paths, so the rules here are part of the journal's format.

mod builder;
mod finder;
mod names;
mod order;

use std::collections::HashMap;

use super::Ino;
use super::tree::Tree;
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::format::{Archive, EntryId, ListingHold};
use finder::Finder;
use names::{safe_name, split_extension};

/// The memory that sorting a directory or renaming clashes takes, for each name.
const WORKING_BYTES: usize = 192;

/// An archive's tree before any edit, with the entries that do not show as they are stored.
pub struct View {
    pub(super) tree: Tree,
    /// Entries that a later one of the same path hides.
    pub(super) shadowed: Vec<Displaced>,
    /// Entries whose name was taken, so that they show under another, each with the first that
    /// wanted the same name.
    pub(super) renamed: HashMap<EntryId, EntryId>,
    /// The paths of hard links to no entry, which show as empty files.
    pub(super) dangling: Vec<Vec<u8>>,
    /// Hard links, each with the entry that it names.
    pub(super) link_targets: HashMap<EntryId, EntryId>,
    /// Keeps the archive cheap to list, as a save goes over the entries of each view again.
    pub(super) listing: ListingHold,
}

/// An entry that did not get, or did not keep, `name` in `directory`.
pub struct Displaced {
    pub entry: EntryId,
    pub ino: Ino,
    pub directory: Ino,
    pub name: Vec<u8>,
}

/// What stands in for the things that an entry does not say.
#[derive(Clone)]
pub struct EntryDefaults {
    /// The name of a file that has none stored.
    pub nameless: Vec<u8>,
    /// The time of an entry that has none stored, and of implied directories.
    pub time: Timestamp,
}

impl EntryDefaults {
    /// Takes the name from the archive's own, without its extension.
    pub fn new(archive_name: &[u8], time: Timestamp) -> Self {
        let stem = split_extension(archive_name).0;
        Self {
            nameless: safe_name(if matches!(stem, b"" | b"." | b"..") { b"data" } else { stem }).into(),
            time,
        }
    }
}

impl View {
    /// Reads the archive's entries, and builds their tree.
    pub fn load(archive: &Archive, defaults: &EntryDefaults) -> Result<Self> {
        builder::build(archive, defaults)
    }

    /// The view of an archive with no entries.
    pub(super) fn empty(defaults: &EntryDefaults) -> Self {
        Self {
            tree: Tree::new(defaults.time),
            shadowed: Vec::new(),
            renamed: HashMap::new(),
            dangling: Vec::new(),
            link_targets: HashMap::new(),
            listing: None,
        }
    }

    /// How many names the tree has, without the root.
    pub fn name_count(&self) -> usize {
        let mut count = 0;
        self.tree.walk(|_, _| count += 1);
        count
    }

    /// What looks paths up in it.
    pub fn finder(&self) -> Finder<'_> {
        Finder::new(self)
    }
}
