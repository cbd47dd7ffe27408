//! Pushes a small file into the kernel's page cache (`FUSE_NOTIFY_STORE`), which saves a read request.
//!
//! A file is pushed at its first open. Two patterns of [`crate::cache::pattern`] let the work start
//! sooner, while the program is busy with something else: if files are opened in listing order, each
//! open pushes the next file, and if they are opened right after their lookup, the lookup reads them.
//!
//! A pushed page would overwrite a newer write and regrow a truncated file. So a file is pushed
//! only before anybody has had it open, and every other open and truncation waits for the push.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex};

use crate::base::error::{Result, catch_panic};
use crate::cache::pattern::{ListingOrderDetector, OpenAfterLookupDetector};
use crate::fs::{Filesystem, Ino};

/// Larger files are not pushed.
const MAX_FILE_SIZE: u64 = 128 << 10;

/// Pushes files, each at most once.
pub struct Pusher {
    /// Set once the session exists.
    notifier: Arc<OnceLock<Notifier>>,
    /// The files for which no push may start any more.
    states: Mutex<HashMap<Ino, PushState>>,
    push_finished: Condvar,
    listing_order: ListingOrderDetector,
    latest_lookup: Mutex<LatestLookup>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PushState {
    InFlight,
    /// It has been pushed, opened or truncated.
    Disabled,
}

/// The file last looked up.
#[derive(Default)]
struct LatestLookup {
    detector: OpenAfterLookupDetector,
    /// Its content, if its open is expected. That stays valid until pushing the file is disabled, or
    /// its number passes to a new and so empty file.
    bytes: Option<Vec<u8>>,
}

impl LatestLookup {
    /// Moves on to `ino`, and returns whether its open is expected.
    fn note_lookup(&mut self, ino: Ino) -> bool {
        self.bytes = None;
        self.detector.note_lookup(ino)
    }

    /// Notes an open of `ino`, and hands over its bytes if they are here.
    fn note_open(&mut self, ino: Ino) -> Option<Vec<u8>> {
        if self.detector.note_open(ino) { self.bytes.take() } else { None }
    }
}

impl Pusher {
    pub fn new(notifier: Arc<OnceLock<Notifier>>) -> Self {
        Self {
            notifier,
            states: Mutex::default(),
            push_finished: Condvar::new(),
            listing_order: ListingOrderDetector::default(),
            latest_lookup: Mutex::default(),
        }
    }

    /// Waits for a push of the file that is in flight, and rules out later ones.
    pub fn disable(&self, ino: Ino) {
        self.claim(ino, PushState::Disabled);
    }

    /// Waits for a push in flight. Then, if the file has no state yet, gives it `state` and returns true.
    fn claim(&self, ino: Ino, state: PushState) -> bool {
        let mut states = self.states.lock();
        self.push_finished.wait_while(&mut states, |states| states.get(&ino) == Some(&PushState::InFlight));
        let is_first = !states.contains_key(&ino);
        if is_first {
            states.insert(ino, state);
        }
        is_first
    }

    /// Pushes a file if it is small, cheap to read and not disabled. A failure is left for a read to report.
    pub fn push(&self, fs: &Filesystem, ino: Ino) {
        if self.claim(ino, PushState::InFlight) {
            let _ = catch_panic(|| self.store(fs, ino));
            self.states.lock().insert(ino, PushState::Disabled);
            self.push_finished.notify_all();
        }
    }

    /// If files are being opened as they are looked up, reads `ino` while its open is on the way.
    pub fn prepare(&self, fs: &Filesystem, ino: Ino) {
        let expects_open = self.latest_lookup.lock().note_lookup(ino);
        if expects_open && let Ok(bytes) = catch_panic(|| read_if_cheap(fs, ino)) {
            let mut latest = self.latest_lookup.lock();
            if latest.detector.is_latest_lookup(ino) {
                latest.bytes = bytes;
            }
        }
    }

    /// If files are being opened in listing order, pushes the next while `opened` is being read.
    pub fn push_next(&self, fs: &Filesystem, opened: Ino) {
        let _ = catch_panic(|| {
            let Some(next) = fs.look_up_next_file(opened) else { return Ok(()) };
            if self.listing_order.note_open(opened, next) {
                self.push(fs, next);
            }
            fs.forget(next, 1);
            Ok(())
        });
    }

    /// Hands the file's content to the kernel.
    fn store(&self, fs: &Filesystem, ino: Ino) -> Result<()> {
        let prepared = self.latest_lookup.lock().note_open(ino);
        let bytes = match prepared {
            Some(bytes) if bytes.len() as u64 == fs.stat(ino)?.size => Some(bytes),
            _ => read_if_cheap(fs, ino)?,
        };
        if let (Some(notifier), Some(bytes)) = (self.notifier.get(), bytes) {
            notifier.store(INodeNo(ino.into()), 0, &bytes)?;
        }
        Ok(())
    }
}

/// The whole of a file, if it is small and needs next to no decoding.
fn read_if_cheap(fs: &Filesystem, ino: Ino) -> Result<Option<Vec<u8>>> {
    let size = fs.stat(ino)?.size;
    if !(1..=MAX_FILE_SIZE).contains(&size) {
        return Ok(None);
    }
    let read = fs.begin_read(ino, 0, size)?;
    if read.is_cheap() { fs.finish_read(read).map(Some) } else { Ok(None) }
}
