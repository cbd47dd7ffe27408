//! An item as a row of the file table: its origin's row, with only what has changed.

use super::files::{ARCHIVE, DIRECTORY, FileRow, FilesInfo, READ_ONLY, REPARSE_POINT, UNIX};
use super::names::{self, Surrogates};
use super::primitives::id;
use crate::base::time::Timestamp;
use crate::format::{Changes, Item, Job, Kind};

/// Whether one of the three times is stored.
#[derive(Clone, Copy)]
struct TimeColumn {
    /// `mtc`, `mta` or `mtm`.
    option: Option<bool>,
    /// What holds if the option is not given.
    default: bool,
}

impl TimeColumn {
    /// The value to store for a time that has changed.
    fn updated(self, time: Option<Timestamp>) -> Option<u64> {
        if self.option.unwrap_or(self.default) { time.map(Timestamp::to_filetime) } else { None }
    }

    /// The value to store for a time that has not changed, of a file that has. Only the option adds or
    /// removes it.
    fn kept(self, stored: Option<u64>, time: Option<Timestamp>) -> Option<u64> {
        match self.option {
            None => stored,
            Some(true) => stored.or(time.map(Timestamp::to_filetime)),
            Some(false) => None,
        }
    }
}

/// Makes rows in the manner of the old ones, unless the options say otherwise.
pub struct RowWriter {
    created: TimeColumn,
    accessed: TimeColumn,
    modified: TimeColumn,
    /// Whether the table has a column of attributes.
    has_attributes: bool,
    directory_names: Surrogates,
    /// In an export, untouched rows too follow `mtc`, `mta` and `mtm`, and get slashes for backslashes.
    is_export: bool,
}

impl RowWriter {
    pub fn new(job: &Job<'_>, old: &FilesInfo<'_>, old_rows: &[FileRow<'_>]) -> Self {
        let options = &job.method.options;
        let mut directory_names = Surrogates::default();
        for row in old_rows {
            directory_names.note(&row.name, row.is_from_windows(), row.is_directory);
        }
        let is_new = old_rows.is_empty();
        Self {
            created: TimeColumn { option: options.creation_times, default: old.has(id::CTIME) },
            accessed: TimeColumn { option: options.access_times, default: old.has(id::ATIME) },
            modified: TimeColumn {
                option: options.modification_times,
                default: is_new || old.has(id::MTIME),
            },
            has_attributes: is_new || old.has(id::WIN_ATTRIBUTES),
            directory_names,
            is_export: job.is_export,
        }
    }

    /// The row for `item`, whose old row is `origin`.
    pub fn row<'a>(&self, item: &Item, origin: Option<&FileRow<'a>>, has_stream: bool) -> FileRow<'a> {
        let mut file = FileRow {
            has_stream,
            is_directory: item.kind == Kind::Directory,
            ..origin.cloned().unwrap_or_default()
        };
        let was_from_windows = file.is_from_windows();
        if item.changes.contains(Changes::DATA) {
            file.is_anti = false;
            file.start_position = None;
        }
        self.update_times(&mut file, item);
        self.update_attributes(&mut file, item);
        if item.changes.contains(Changes::NAME) {
            let mut own = Surrogates::default();
            own.note(&file.name, was_from_windows, true);
            file.name = names::encode(&item.path, file.is_directory, &own, &self.directory_names).into();
        } else if was_from_windows && (self.is_export || !file.is_from_windows()) {
            file.name = names::with_slashes(&file.name).into();
        }
        file
    }

    fn update_times(&self, file: &mut FileRow<'_>, item: &Item) {
        let (times, has_new_data) = (&item.metadata, item.changes.contains(Changes::DATA));
        if self.is_export {
            file.created = self.created.kept(file.created, None);
            file.accessed = self.accessed.kept(file.accessed, None);
            file.modified = self.modified.kept(file.modified, None);
        }
        if item.origin.is_none() {
            file.created = self.created.updated(times.created);
        } else if has_new_data {
            file.created = self.created.kept(file.created, times.created);
        }
        if item.changes.contains(Changes::ACCESSED) {
            file.accessed = self.accessed.updated(times.accessed);
        } else if has_new_data {
            file.accessed = self.accessed.kept(file.accessed, times.accessed);
        }
        if item.changes.contains(Changes::MODIFIED) {
            // A file's time changes without its data only if it is set. That is an edit of its own,
            // which even an archive without times must keep.
            let was_set = !has_new_data && !file.is_directory;
            let column = TimeColumn { default: self.modified.default || was_set, ..self.modified };
            file.modified = column.updated(times.modified);
        }
    }

    /// Brings the Windows attributes, and the Unix mode in their upper half, in line with `item`.
    fn update_attributes(&self, file: &mut FileRow<'_>, item: &Item) {
        let (file_type, flag, usual_mode) = match item.kind {
            Kind::Directory => (libc::S_IFDIR, DIRECTORY, Some(0o755)),
            Kind::Symlink => (libc::S_IFLNK, ARCHIVE, None),
            _ => (libc::S_IFREG, ARCHIVE, Some(0o644)),
        };
        let (old_mode, has_new_data) = (file.unix_mode(), item.changes.contains(Changes::DATA));
        if has_new_data && let Some(attributes) = &mut file.attributes {
            // It may have been a Windows link, or a FIFO or an empty link that showed as a file.
            if item.kind != Kind::Symlink {
                *attributes &= !REPARSE_POINT;
            }
            if old_mode.is_some_and(|mode| mode & libc::S_IFMT != 0) {
                *attributes = *attributes & !(libc::S_IFMT << 16) | file_type << 16;
            }
        }

        let mode = item.metadata.mode.unwrap_or(0o644);
        let is_default_mode = !self.has_attributes && usual_mode == Some(mode);
        let needs_mode = item.changes.contains(Changes::MODE) && !is_default_mode;
        // Only in a row with a Unix mode is a backslash part of a name.
        let needs_unix =
            old_mode.is_none() && item.changes.contains(Changes::NAME) && item.path.contains(&b'\\');
        if !needs_mode && !needs_unix {
            return;
        }
        let mut windows = file.attributes.unwrap_or(flag) & (UNIX - 1);
        let was_writable = match old_mode {
            Some(old_mode) => old_mode & 0o222 != 0,
            None => file.is_directory || windows & READ_ONLY == 0,
        };
        match (was_writable, mode & 0o222 != 0) {
            (true, false) => windows |= READ_ONLY,
            (false, true) => windows &= !READ_ONLY,
            _ => {}
        }
        let old_type = file.unix_mode().map_or(0, |mode| mode & libc::S_IFMT);
        let file_type = if old_type == 0 { file_type } else { old_type };
        file.attributes = Some((file_type | mode) << 16 | UNIX | windows);
    }
}
