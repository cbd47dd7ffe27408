//! Decides whether a file that begins with zeros is a tar. A tar with no members is only zeros, but so is
//! a blank disk, and only the name or the user can tell them apart.

use super::header::BLOCK_SIZE;
use super::{RECORD_SIZE, starts_with_end_marker, starts_with_header};
use crate::format::{ArchiveType, OpenOptions, split_suffix};

/// The longest run of zeros that is taken for an empty tar: one record of `tar -b 2048`.
const MAX_EMPTY_SIZE: u64 = 1 << 20;

/// Suffixes, besides those of [`ArchiveType`], under which a file of zeros was not meant to be a tar.
const OTHER_SUFFIXES: &[&str] = &[
    "apk", "cab", "cbr", "cbz", "cpio", "deb", "dmg", "docx", "epub", "exe", "img", "iso", "odp", "ods",
    "odt", "pdf", "pptx", "rar", "raw", "rpm", "war", "whl", "xlsx",
];

/// What a file holds that begins like a tar with no members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeadingZeros {
    /// This many zeros, in whole blocks, and nothing else.
    Only(u64),
    /// Another tar follows, as `cat` leaves it.
    BeforeTar,
    /// Something that is no tar follows.
    BeforeOtherData,
}

impl LeadingZeros {
    /// How much of a file's start [`Self::of`] needs.
    pub const HEAD_SIZE: u64 = MAX_EMPTY_SIZE + BLOCK_SIZE;

    /// Classifies a file by its `head`. `None` if that starts with too few or too many zeros for an empty
    /// tar.
    pub fn of(head: &[u8]) -> Option<Self> {
        let len = head.iter().position(|byte| *byte != 0).unwrap_or(head.len());
        let block_start = len - len % BLOCK_SIZE as usize;
        if !starts_with_end_marker(head) || block_start as u64 > MAX_EMPTY_SIZE {
            None
        } else if len == head.len() {
            (len == block_start).then_some(Self::Only(len as u64))
        } else if starts_with_header(&head[block_start..]) {
            Some(Self::BeforeTar)
        } else {
            Some(Self::BeforeOtherData)
        }
    }

    /// Whether the name, the options or a waiting journal say that the file is a tar.
    pub fn is_tar(self, open_options: &OpenOptions, is_compressed: bool) -> bool {
        match self {
            _ if open_options.expects_tar => true,
            Self::Only(len) => {
                (open_options.has_waiting_edits && !open_options.is_single_file)
                    || is_named_as_empty_tar(&open_options.file_name, len, is_compressed)
            }
            Self::BeforeTar => {
                open_options.ignore_zeros || (open_options.has_waiting_edits && !open_options.is_single_file)
            }
            // Compressed, it shows as a single file, which is of more use.
            Self::BeforeOtherData => open_options.ignore_zeros && !is_compressed,
        }
    }
}

/// Whether `len` zeros under this name open as a tar with no option.
pub(super) fn is_named_as_empty_tar(file_name: &[u8], len: u64, is_compressed: bool) -> bool {
    match ArchiveType::of_file_name(file_name) {
        Some(kind) => {
            let is_usual = len <= RECORD_SIZE || len.is_multiple_of(RECORD_SIZE) || len.is_power_of_two();
            is_usual && kind.format.name == "tar" && (is_compressed || kind.compressor.is_none())
        }
        // This is what a save leaves of a tar whose files are all removed.
        None if is_compressed => len == RECORD_SIZE,
        None => {
            let suffix = split_suffix(file_name).1.get(1..).unwrap_or_default();
            len <= RECORD_SIZE
                && !OTHER_SUFFIXES.iter().any(|other| suffix.eq_ignore_ascii_case(other.as_bytes()))
        }
    }
}
