//! A row of the file table as an entry.

use super::files::{FileRow, READ_ONLY};
use super::names;
use crate::base::error::Result;
use crate::base::memory::check_available;
use crate::base::time::Timestamp;
use crate::format::{Data, Entry, Kind, Metadata};

/// Converts a row, whose substream is `data`.
pub fn entry(file: &FileRow<'_>, data: Data) -> Result<Entry> {
    // Two bytes become up to three, in a string that doubles as it grows.
    check_available("a name in the 7z header", 3 * file.name.len() as u64)?;
    let mode = file.unix_mode();
    let kind = match mode.map(|mode| mode & libc::S_IFMT) {
        _ if file.is_directory => Kind::Directory,
        Some(libc::S_IFLNK) if data.size() > 0 => Kind::Symlink,
        _ => Kind::File,
    };
    // On a directory this bit protects nothing: Windows marks customized directories with it.
    let read_only =
        !file.is_directory && file.attributes.is_some_and(|attributes| attributes & READ_ONLY != 0);
    let time = |ticks: Option<u64>| ticks.filter(|ticks| *ticks != 0).map(Timestamp::from_filetime);
    let metadata = Metadata {
        mode: mode.map(|mode| mode & 0o7777).or(read_only.then_some(0o444)),
        modified: time(file.modified),
        accessed: time(file.accessed),
        created: time(file.created),
        ..Metadata::default()
    };
    Ok(Entry { path: names::decode(&file.name, file.is_from_windows()), kind, metadata, data })
}
