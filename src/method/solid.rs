//! The rules of `ms`: which files may share a block.

use crate::base::text::{parse_number, parse_size};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Solid {
    /// One block for each file extension.
    pub by_extension: bool,
    pub most_files: Option<u64>,
    /// A file is never split, so one file alone may be larger.
    pub most_bytes: Option<u64>,
}

impl Solid {
    pub const OFF: Self = Self { by_extension: false, most_files: Some(1), most_bytes: None };

    pub(super) fn switched(on: bool) -> Self {
        if on { Self::default() } else { Self::OFF }
    }

    /// Parses `[e][Nf][N{b,k,m,g}]`, in any order. A limit of 0 leaves each file alone.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut solid = Self::default();
        for part in text.to_ascii_lowercase().split_inclusive(|c: char| !c.is_ascii_digit()) {
            if part == "e" {
                solid.by_extension = true;
            } else if let Some(count) = part.strip_suffix('f') {
                solid.most_files = Some(parse_number(count)?.max(1));
            } else if parse_number(part).is_none() {
                solid.most_bytes = Some(parse_size(part)?);
            } else {
                return None;
            }
        }
        Some(solid)
    }

    pub(super) fn is_only_a_size(self) -> bool {
        !self.by_extension && self.most_files.is_none()
    }

    /// Whether so many files of so many bytes may be one block, extensions aside.
    pub fn allows(&self, files: u64, bytes: u64) -> bool {
        files <= 1
            || (self.most_files.is_none_or(|most| files <= most)
                && self.most_bytes.is_none_or(|most| bytes <= most))
    }
}

/// What follows the last dot of the last name, in lower case.
pub fn extension(path: &[u8]) -> Vec<u8> {
    let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or(path);
    name.iter()
        .rposition(|byte| *byte == b'.')
        .map(|dot| name[dot + 1..].to_ascii_lowercase())
        .unwrap_or_default()
}
