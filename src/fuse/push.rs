//! Puts a small file into the kernel's page cache when it is opened, which saves it asking.
//!
//! A pushed page would overwrite a newer write and regrow a truncated file. So a file is pushed
//! only before anybody has had it open, and every other open and truncation waits for the push.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex};

use crate::base::error::{Result, catch_panic};
use crate::fs::{Filesystem, Ino};

const LARGEST: u64 = 128 << 10;

pub struct Pusher {
    notifier: Arc<OnceLock<Notifier>>,
    /// The files that are not to be pushed any more, and whether a push of each is in flight.
    barred: Mutex<HashMap<Ino, bool>>,
    landed: Condvar,
    /// The file that follows the one last opened.
    expected: AtomicU32,
    looked_up: Mutex<LookedUp>,
}

/// The file last looked up.
#[derive(Default)]
struct LookedUp {
    ino: Ino,
    was_opened: bool,
    /// They hold until the file is barred, or its number passes to a new and so empty file.
    bytes: Option<Vec<u8>>,
}

impl LookedUp {
    /// Notes an open of `ino`, and hands over its bytes if they are here.
    fn open(&mut self, ino: Ino) -> Option<Vec<u8>> {
        if self.ino != ino {
            return None;
        }
        self.was_opened = true;
        self.bytes.take()
    }
}

impl Pusher {
    pub fn new(notifier: Arc<OnceLock<Notifier>>) -> Self {
        Self {
            notifier,
            barred: Mutex::default(),
            landed: Condvar::new(),
            expected: AtomicU32::default(),
            looked_up: Mutex::default(),
        }
    }

    /// Waits for a push in flight, and bars later ones.
    pub fn bar(&self, ino: Ino) {
        self.claim(ino, false);
    }

    /// Returns whether the file was not barred before.
    fn claim(&self, ino: Ino, in_flight: bool) -> bool {
        let mut barred = self.barred.lock();
        self.landed.wait_while(&mut barred, |barred| barred.get(&ino) == Some(&true));
        let is_first = !barred.contains_key(&ino);
        barred.insert(ino, is_first && in_flight);
        is_first
    }

    /// A failure is left for the read that follows to report.
    pub fn push(&self, fs: &Filesystem, ino: Ino) {
        if self.claim(ino, true) {
            let _ = catch_panic(|| self.store(fs, ino));
            self.barred.lock().insert(ino, false);
            self.landed.notify_all();
        }
    }

    /// If files are being opened as they are looked up, reads `ino` while its open is on the way.
    pub fn prepare(&self, fs: &Filesystem, ino: Ino) {
        let before = std::mem::replace(&mut *self.looked_up.lock(), LookedUp { ino, ..LookedUp::default() });
        if before.was_opened
            && let Ok(bytes) = catch_panic(|| read_if_quick(fs, ino))
        {
            let mut looked_up = self.looked_up.lock();
            if looked_up.ino == ino {
                looked_up.bytes = bytes;
            }
        }
    }

    /// If files are being opened in listing order, pushes the next while `opened` is being read.
    pub fn push_next(&self, fs: &Filesystem, opened: Ino) {
        let _ = catch_panic(|| {
            let Some(next) = fs.look_up_next_file(opened) else { return Ok(()) };
            if self.expected.swap(next, Relaxed) == opened {
                self.push(fs, next);
            }
            fs.forget(next, 1);
            Ok(())
        });
    }

    fn store(&self, fs: &Filesystem, ino: Ino) -> Result<()> {
        let prepared = self.looked_up.lock().open(ino);
        let bytes = match prepared {
            Some(bytes) if bytes.len() as u64 == fs.stat(ino)?.size => Some(bytes),
            _ => read_if_quick(fs, ino)?,
        };
        if let (Some(notifier), Some(bytes)) = (self.notifier.get(), bytes) {
            notifier.store(INodeNo(ino.into()), 0, &bytes)?;
        }
        Ok(())
    }
}

/// The whole of a small file that needs next to no decoding.
fn read_if_quick(fs: &Filesystem, ino: Ino) -> Result<Option<Vec<u8>>> {
    let size = fs.stat(ino)?.size;
    if !(1..=LARGEST).contains(&size) {
        return Ok(None);
    }
    let read = fs.begin_read(ino, 0, size)?;
    read.is_quick().then(|| fs.finish_read(read)).transpose()
}
