//! Hears from the kernel what is done to a file, which can show that a new time comes from no write.
//!
//! inotify reports `touch`, `chmod` and a rename as what they are, but `touch -m` as a write. fanotify in
//! its original mode reports only what is done through an open file, and so leaves `touch -m` out. That mode
//! needs `CAP_SYS_ADMIN`. Neither reports a write through `mmap`, or one on another machine.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use parking_lot::Mutex;

bitflags::bitflags! {
    /// What has been done to a watched file.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub(super) struct Events: u8 {
        /// Its name, links, mode, owner or both its times were set.
        const ATTRIBUTES = 1;
        /// It was written to or truncated, or its modification time alone was set.
        const MODIFIED = 1 << 1;
        /// It was written to, as far as can be told.
        const WRITTEN = 1 << 2;
    }
}

/// Watches any number of files with at most two descriptors, which it opens when they are first needed.
#[derive(Default)]
pub struct Watcher(Mutex<Watches>);

#[derive(Default)]
struct Watches {
    inotify: Option<File>,
    fanotify: Option<File>,
    files: HashMap<u64, WatchedFile>,
    next_id: u64,
}

struct WatchedFile {
    /// inotify's watch descriptor. Two watches of one file have the same.
    descriptor: i32,
    /// The device and inode number, if fanotify reports the file's writes.
    marked_inode: Option<(u64, u64)>,
    events: Events,
}

/// The watch of one file.
pub(super) struct Watch {
    watcher: Arc<Watcher>,
    id: u64,
}

impl Watcher {
    /// Starts to watch `file`. With `tells_writes`, it tries to tell writes from `touch -m`.
    ///
    /// `None` if the user has no inotify instance or watch left.
    pub(super) fn watch(self: &Arc<Self>, file: &File, tells_writes: bool) -> Option<Watch> {
        let mut watches = self.0.lock();
        let descriptor = watches.add_to_inotify(file)?;
        let marked_inode = if tells_writes { watches.add_to_fanotify(file) } else { None };
        // What is queued happened before this watch, and belongs to the others.
        watches.collect();
        let id = watches.next_id;
        watches.next_id += 1;
        watches.files.insert(id, WatchedFile { descriptor, marked_inode, events: Events::empty() });
        Some(Watch { watcher: self.clone(), id })
    }
}

impl Watches {
    fn add_to_inotify(&mut self, file: &File) -> Option<i32> {
        if self.inotify.is_none() {
            // SAFETY: the call takes no pointer, and returns a new descriptor or -1.
            self.inotify = unsafe { own(libc::inotify_init1(libc::IN_NONBLOCK | libc::IN_CLOEXEC)) };
        }
        let inotify = self.inotify.as_ref()?.as_raw_fd();
        let path = CString::new(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
        let mask = libc::IN_MODIFY | libc::IN_ATTRIB | libc::IN_MOVE_SELF;
        // SAFETY: the path ends in a zero and outlives the call.
        let descriptor = unsafe { libc::inotify_add_watch(inotify, path.as_ptr(), mask) };
        (descriptor >= 0).then_some(descriptor)
    }

    fn add_to_fanotify(&mut self, file: &File) -> Option<(u64, u64)> {
        if self.fanotify.is_none() {
            let open_flags = (libc::O_RDONLY | libc::O_LARGEFILE | libc::O_CLOEXEC) as u32;
            // SAFETY: the call takes no pointer, and returns a new descriptor or -1.
            self.fanotify =
                unsafe { own(libc::fanotify_init(libc::FAN_NONBLOCK | libc::FAN_CLOEXEC, open_flags)) };
        }
        let fanotify = self.fanotify.as_ref()?.as_raw_fd();
        // SAFETY: with a null path, the call marks the descriptor's own file.
        let result = unsafe {
            libc::fanotify_mark(
                fanotify,
                libc::FAN_MARK_ADD,
                libc::FAN_MODIFY,
                file.as_raw_fd(),
                std::ptr::null(),
            )
        };
        if result == 0 { inode_of(file) } else { None }
    }

    /// Hands the kernel's queued events to the files that they are about.
    fn collect(&mut self) {
        self.collect_inotify();
        self.collect_fanotify();
    }

    fn collect_inotify(&mut self) {
        let Some(inotify) = &mut self.inotify else { return };
        let mut buffer = [0; 1024];
        while let Ok(len @ 1..) = inotify.read(&mut buffer) {
            // The events of a file have no name, so each is just a `struct inotify_event`.
            for event in buffer[..len].chunks_exact(size_of::<libc::inotify_event>()) {
                let descriptor = i32::from_ne_bytes([event[0], event[1], event[2], event[3]]);
                let mask = u32::from_ne_bytes([event[4], event[5], event[6], event[7]]);
                let has_lost_events = mask & libc::IN_Q_OVERFLOW != 0;
                for file in self.files.values_mut() {
                    if has_lost_events {
                        file.events |= Events::WRITTEN;
                    } else if file.descriptor == descriptor {
                        file.events |= file.meaning_of(mask);
                    }
                }
            }
        }
    }

    fn collect_fanotify(&mut self) {
        let Some(fanotify) = &mut self.fanotify else { return };
        // One event at a time, as each comes with an open descriptor of its file.
        let mut event = [0; size_of::<libc::fanotify_event_metadata>()];
        loop {
            let inode = match fanotify.read(&mut event) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(len) if len == event.len() => {
                    let at = std::mem::offset_of!(libc::fanotify_event_metadata, fd);
                    let descriptor =
                        i32::from_ne_bytes([event[at], event[at + 1], event[at + 2], event[at + 3]]);
                    // SAFETY: the kernel has just opened the descriptor for this event, or gives -1.
                    unsafe { own(descriptor) }.as_ref().and_then(inode_of)
                }
                _ => None,
            };
            // An event that names no file, such as that of a full queue, may be about any.
            for file in self.files.values_mut().filter(|file| inode.is_none() || file.marked_inode == inode) {
                file.events |= Events::WRITTEN;
            }
            if inode.is_none() {
                return;
            }
        }
    }
}

impl WatchedFile {
    /// What an inotify event with this `mask` tells.
    fn meaning_of(&self, mask: u32) -> Events {
        if mask & libc::IN_MODIFY == 0 {
            Events::ATTRIBUTES
        } else if self.marked_inode.is_some() {
            Events::MODIFIED
        } else {
            Events::MODIFIED | Events::WRITTEN
        }
    }
}

impl Watch {
    /// The events since the last call.
    pub fn take_events(&self) -> Events {
        let mut watches = self.watcher.0.lock();
        watches.collect();
        watches.files.get_mut(&self.id).map(|file| std::mem::take(&mut file.events)).unwrap_or_default()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut watches = self.watcher.0.lock();
        let Some(ended) = watches.files.remove(&self.id) else { return };
        let is_shared = watches.files.values().any(|file| file.descriptor == ended.descriptor);
        if let (Some(inotify), false) = (&watches.inotify, is_shared) {
            // SAFETY: the call takes no pointer.
            unsafe { libc::inotify_rm_watch(inotify.as_raw_fd(), ended.descriptor) };
        }
    }
}

/// Takes over `descriptor`, unless it is negative.
///
/// # Safety
///
/// Nothing else may own the descriptor.
unsafe fn own(descriptor: RawFd) -> Option<File> {
    // SAFETY: the caller vouches for it.
    (descriptor >= 0).then(|| unsafe { File::from_raw_fd(descriptor) })
}

fn inode_of(file: &File) -> Option<(u64, u64)> {
    file.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}
