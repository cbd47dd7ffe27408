//! Tells from a file's times, and from what the kernel reports of it, whether it may have been written to.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::watch::{Events, Watch};
use crate::base::error::Result;

/// How long to wait for the event of a change that `fstat` shows already. The kernel sends it afterwards.
const EVENT_DELAY: Duration = Duration::from_millis(20);

/// What `fstat` gives of a file. Every write changes it.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub len: u64,
    /// `st_mtime`, in seconds and nanoseconds.
    pub modified: (i64, i64),
    /// `st_ctime`, which no program can set back.
    changed: (i64, i64),
    /// The device and inode number.
    inode: (u64, u64),
    /// The count of links, the mode and the owners.
    attributes: (u64, u32, u32, u32),
    blocks: u64,
}

impl Stamp {
    pub fn of(file: &File) -> Result<Self> {
        let file = file.metadata()?;
        Ok(Self {
            len: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
            inode: (file.dev(), file.ino()),
            attributes: (file.nlink(), file.mode(), file.uid(), file.gid()),
            blocks: file.blocks(),
        })
    }

    /// Whether nothing has been done to the file since `earlier`.
    pub fn equals(&self, earlier: &Self) -> bool {
        self.has_size_and_times_of(earlier) && self.inode == earlier.inode
    }

    fn has_size_and_times_of(&self, other: &Self) -> bool {
        (self.len, self.modified, self.changed) == (other.len, other.modified, other.changed)
    }
}

/// What has been seen of one file since its bytes were last known to be the old ones.
pub(super) struct History {
    watch: Option<Watch>,
    /// The stamp at the last look.
    stamp: Stamp,
    may_be_written: bool,
}

impl History {
    pub fn new(stamp: Stamp, watch: Option<Watch>) -> Self {
        Self { watch, stamp, may_be_written: false }
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Whether there has been a change that no harmless call accounts for.
    pub fn may_be_written(&self) -> bool {
        self.may_be_written
    }

    /// Notes that the file's bytes have been found to be the old ones.
    pub fn clear(&mut self) {
        self.may_be_written = false;
    }

    /// Looks at `file`, and returns whether anything has happened to it since the last look.
    pub fn update(&mut self, file: &File) -> Result<bool> {
        // Events come first, so that none is used up before its change shows in the stamp.
        let mut events = self.take_events();
        let mut stamp = Stamp::of(file)?;
        // A long write is reported only when it ends, well after it changed the stamp.
        if events.is_empty() && stamp.equals(&self.stamp) {
            return Ok(false);
        }
        let is_conclusive = events.contains(Events::WRITTEN) || events == Events::ATTRIBUTES;
        if self.watch.is_some() && !is_conclusive && !self.may_be_written {
            std::thread::sleep(EVENT_DELAY);
            events |= self.take_events();
            stamp = Stamp::of(file)?;
        }
        self.may_be_written |= !self.is_harmless(&stamp, events);
        self.stamp = stamp;
        Ok(true)
    }

    fn take_events(&self) -> Events {
        self.watch.as_ref().map(Watch::take_events).unwrap_or_default()
    }

    /// Whether calls that leave the bytes alone account for the change from the last stamp to `now`.
    fn is_harmless(&self, now: &Stamp, events: Events) -> bool {
        let before = &self.stamp;
        if events.contains(Events::WRITTEN) || now.len != before.len {
            return false;
        }
        // The name leads to another file now, unless FAT has only given the same one a new number.
        if now.inode != before.inode {
            return now.has_size_and_times_of(before);
        }
        // Cutting a file and extending it again looks like `touch -m`, but frees blocks.
        if events.contains(Events::MODIFIED) {
            return now.blocks >= before.blocks;
        }
        if events.contains(Events::ATTRIBUTES) {
            return true;
        }
        // With no event, it was done through `mmap` or on another machine. A writer can set the modification
        // time back, so a new change time needs another explanation, if the watch would have reported one.
        let is_explained = now.attributes != before.attributes || self.watch.is_none();
        now.modified == before.modified && is_explained
    }
}
