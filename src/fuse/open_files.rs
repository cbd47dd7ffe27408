//! Which files are open for writing, and what that means for pages that are changed through `mmap`.
//!
//! The kernel says nothing when a mapped page is changed, and writes it back whenever it likes. That
//! write must not undo a modification time that was set in between. So once a time is set, a
//! write-back advances it only for a page that is known to have been clean since: one that the
//! kernel has read or written back meanwhile.
//!
//! Asking the kernel to write the pages back (`FUSE_NOTIFY_INVAL_INODE`) would be exact. But a daemon
//! that is killed in that call waits for itself for ever, and takes its mount with it.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::namespace::NodeId;

/// Past this many clean ranges of a file, no more are noted, and the time that was set stays.
const MAX_CLEAN_RANGES: usize = 256;

/// The files that are open for writing. A shared, writable mapping holds such an open.
#[derive(Default)]
pub struct OpenFiles {
    files: Mutex<HashMap<NodeId, OpenFile>>,
    released: Condvar,
}

/// A file that is open for writing.
#[derive(Default)]
struct OpenFile {
    /// How many opens for writing have not been released.
    opens: usize,
    /// The ranges that have been clean since its modification time was set. `None` unless that time
    /// still stands.
    clean_since_set: Option<Vec<Range<u64>>>,
}

fn is_for_writing(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

impl OpenFiles {
    /// Notes an open with these `open(2)` flags. One for reading only is ignored.
    pub fn opened(&self, node: NodeId, flags: i32) {
        if is_for_writing(flags) {
            self.files.lock().entry(node).or_default().opens += 1;
        }
    }

    /// Notes the release of an open that had these flags.
    pub fn released(&self, node: NodeId, flags: i32) {
        if !is_for_writing(flags) {
            return;
        }
        let mut files = self.files.lock();
        match files.get_mut(&node) {
            Some(OpenFile { opens: opens @ 2.., .. }) => *opens -= 1,
            _ => drop(files.remove(&node)),
        }
        self.released.notify_all();
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.files.lock().contains_key(&node)
    }

    /// Waits until no file is open for writing, and returns whether that came within `timeout`.
    pub fn wait_until_none(&self, timeout: Duration) -> bool {
        let mut files = self.files.lock();
        self.released.wait_while_for(&mut files, |files| !files.is_empty(), timeout);
        files.is_empty()
    }

    /// Notes that a file's modification time has been set, or else that a call has advanced it.
    pub fn note_time(&self, node: NodeId, is_set: bool) {
        if let Some(file) = self.files.lock().get_mut(&node) {
            file.clean_since_set = is_set.then(Vec::new);
        }
    }

    /// Notes that the kernel is reading `range` into its cache, and so has no dirty page there.
    pub fn note_page_read(&self, node: NodeId, range: Range<u64>) {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&node) else { return };
        if let Some(clean) = &mut file.clean_since_set {
            add_clean_range(clean, range);
        }
    }

    /// Notes a write-back of `range`. Returns whether it may be older than the time that was set.
    pub fn note_write_back(&self, node: NodeId, range: Range<u64>) -> bool {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&node) else { return false };
        let Some(clean) = &mut file.clean_since_set else { return false };
        if clean.iter().any(|clean| clean.start < range.end && range.start < clean.end) {
            file.clean_since_set = None;
            return false;
        }
        add_clean_range(clean, range);
        true
    }
}

/// Adds `range`, joined to the last one if it follows that.
fn add_clean_range(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    if let Some(last) = ranges.last_mut().filter(|last| last.end == range.start) {
        last.end = range.end;
    } else if ranges.len() < MAX_CLEAN_RANGES {
        ranges.push(range);
    }
}
