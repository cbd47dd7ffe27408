//! Pushes a small file into the kernel's page cache (`FUSE_NOTIFY_STORE`), which saves a read request.
//!
//! A file is pushed at its first open. Two patterns of [`crate::cache::pattern`] let the work start
//! sooner, while the program is busy with something else: if files are opened in listing order, each
//! open pushes the next file, and if they are opened right after their lookup, the lookup reads them.
//!
//! A pushed page would overwrite a newer write and regrow a truncated file. So a file is pushed
//! only before anybody has had it open, and every other open and truncation waits for the push.
//! That also keeps the daemon killable: the kernel locks each page that it stores, and only an open file
//! can have a page that is locked until the daemon answers.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex};

use crate::base::error::{Result, catch_panic};
use crate::cache::pattern::{ListingOrderDetector, OpenAfterLookupDetector};
use crate::namespace::{Namespace, NodeId};

/// Larger files are not pushed.
const MAX_FILE_SIZE: u64 = 128 << 10;

/// Pushes files, each at most once.
pub struct Pusher {
    /// Set once the session exists.
    notifier: Arc<OnceLock<Notifier>>,
    claims: Mutex<Claims>,
    push_finished: Condvar,
    listing_order: ListingOrderDetector,
    latest_lookup: Mutex<LatestLookup>,
}

/// The files for which no push may start any more, as they have been pushed, opened or truncated.
#[derive(Default)]
struct Claims {
    /// A bit for each, in words of 64 consecutive numbers.
    bitmap: HashMap<u64, u64>,
    /// Those that are being pushed.
    in_flight: Vec<NodeId>,
}

impl Claims {
    /// Adds `file`, and returns whether it was not there yet.
    fn insert(&mut self, file: NodeId) -> bool {
        let (word, bit) = (self.bitmap.entry(file.0 / 64).or_default(), 1 << (file.0 % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }
}

/// The file last looked up.
#[derive(Default)]
struct LatestLookup {
    detector: OpenAfterLookupDetector,
    /// The file and its content, if its open is expected. That stays valid until pushing the file is
    /// disabled, or its number passes to a new and so empty file.
    prepared: Option<(NodeId, Vec<u8>)>,
}

impl LatestLookup {
    /// Moves on to `file`, and returns whether its open is expected.
    fn note_lookup(&mut self, file: NodeId) -> bool {
        self.prepared = None;
        self.detector.note_lookup(file.ino())
    }

    /// Notes an open of `file`, and hands over its bytes if they are here.
    fn note_open(&mut self, file: NodeId) -> Option<Vec<u8>> {
        self.detector.note_open(file.ino());
        self.prepared.take_if(|(prepared, _)| *prepared == file).map(|(_, bytes)| bytes)
    }
}

impl Pusher {
    pub fn new(notifier: Arc<OnceLock<Notifier>>) -> Self {
        Self {
            notifier,
            claims: Mutex::default(),
            push_finished: Condvar::new(),
            listing_order: ListingOrderDetector::default(),
            latest_lookup: Mutex::default(),
        }
    }

    /// Waits for a push of the file that is in flight, and rules out later ones.
    pub fn disable(&self, file: NodeId) {
        self.claim(file, false);
    }

    /// Waits for a push in flight. Then claims the file, and returns whether this was its first claim.
    fn claim(&self, file: NodeId, for_push: bool) -> bool {
        let mut claims = self.claims.lock();
        self.push_finished.wait_while(&mut claims, |claims| claims.in_flight.contains(&file));
        let is_first = claims.insert(file);
        if is_first && for_push {
            claims.in_flight.push(file);
        }
        is_first
    }

    /// Pushes a file if it is small, cheap to read and not disabled. A failure is left for a read to report.
    pub fn push(&self, namespace: &Namespace, file: NodeId) {
        if self.claim(file, true) {
            let _ = catch_panic(|| self.store(namespace, file));
            self.claims.lock().in_flight.retain(|other| *other != file);
            self.push_finished.notify_all();
        }
    }

    /// If files are being opened as they are looked up, reads `file` while its open is on the way.
    pub fn prepare(&self, namespace: &Namespace, file: NodeId) {
        let expects_open = self.latest_lookup.lock().note_lookup(file);
        if expects_open && let Ok(Some(bytes)) = catch_panic(|| read_if_cheap(namespace, file)) {
            let mut latest = self.latest_lookup.lock();
            if latest.detector.is_latest_lookup(file.ino()) {
                latest.prepared = Some((file, bytes));
            }
        }
    }

    /// If files are being opened in listing order, pushes the next while `opened` is being read.
    pub fn push_next(&self, namespace: &Namespace, opened: NodeId) {
        let _ = catch_panic(|| {
            let Some(next) = namespace.look_up_next_file(opened) else { return Ok(()) };
            if self.listing_order.note_open(opened.ino(), next.ino()) {
                self.push(namespace, next);
            }
            namespace.forget(next, 1);
            Ok(())
        });
    }

    /// Hands the file's content to the kernel.
    fn store(&self, namespace: &Namespace, file: NodeId) -> Result<()> {
        let prepared = self.latest_lookup.lock().note_open(file);
        let bytes = match prepared {
            Some(bytes) if bytes.len() as u64 == namespace.stat(file)?.size => Some(bytes),
            _ => read_if_cheap(namespace, file)?,
        };
        if let (Some(notifier), Some(bytes)) = (self.notifier.get(), bytes) {
            notifier.store(INodeNo(file.0), 0, &bytes)?;
        }
        Ok(())
    }
}

/// The whole of a file, if it is small and needs next to no decoding.
fn read_if_cheap(namespace: &Namespace, file: NodeId) -> Result<Option<Vec<u8>>> {
    let size = namespace.stat(file)?.size;
    if !(1..=MAX_FILE_SIZE).contains(&size) {
        return Ok(None);
    }
    let read = namespace.begin_read(file, 0, size)?;
    if read.is_cheap() { read.finish().map(Some) } else { Ok(None) }
}
