//! The rules of `ms` and `mqs`: which files may share a block, and in which order.

use crate::base::text::{parse_number, parse_size};

/// The limits of a solid block. The default has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Solid {
    /// One block for each file extension.
    pub by_extension: bool,
    /// The maximum number of files in a block.
    pub max_files: Option<u64>,
    /// The maximum decoded size of a block. A file is never split, so one file alone may be larger.
    pub max_bytes: Option<u64>,
}

impl Solid {
    /// A block for each file.
    pub const OFF: Self = Self { by_extension: false, max_files: Some(1), max_bytes: None };

    /// The limits of `ms=on` or `ms=off`.
    pub(super) fn from_on_off(on: bool) -> Self {
        if on { Self::default() } else { Self::OFF }
    }

    /// Parses `[e][Nf][N{b,k,m,g}]`, in any order. A limit of 0 leaves each file alone.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut solid = Self::default();
        for term in text.to_ascii_lowercase().split_inclusive(|c: char| !c.is_ascii_digit()) {
            if term == "e" {
                solid.by_extension = true;
            } else if let Some(count) = term.strip_suffix('f') {
                solid.max_files = Some(parse_number(count)?.max(1));
            } else if parse_number(term).is_none() {
                solid.max_bytes = Some(parse_size(term)?);
            } else {
                return None;
            }
        }
        Some(solid)
    }

    /// Whether it limits nothing but the bytes of a block.
    pub(super) fn is_only_a_size(self) -> bool {
        !self.by_extension && self.max_files.is_none()
    }

    /// Whether so many files of so many bytes may be one block, extensions aside.
    pub fn allows(&self, files: u64, bytes: u64) -> bool {
        files <= 1
            || (self.max_files.is_none_or(|max| files <= max)
                && self.max_bytes.is_none_or(|max| bytes <= max))
    }
}

/// The order that `mqs` gives to the files of a 7z.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileOrder {
    /// By path.
    Name,
    /// By extension and then by file name, so that like files of different directories are neighbours.
    Type,
}

impl FileOrder {
    /// The key by which a file with this path is sorted.
    pub fn key(self, path: &[u8]) -> (Vec<u8>, &[u8], &[u8]) {
        match self {
            Self::Name => (Vec::new(), &[], path),
            Self::Type => (extension(path), file_name(path), path),
        }
    }
}

/// The last name of `path`.
fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or(path)
}

/// What follows the last dot of the last name, in lower case.
pub fn extension(path: &[u8]) -> Vec<u8> {
    let name = file_name(path);
    name.iter()
        .rposition(|byte| *byte == b'.')
        .map(|dot| name[dot + 1..].to_ascii_lowercase())
        .unwrap_or_default()
}
