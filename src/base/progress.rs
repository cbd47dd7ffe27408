//! How far a scan or a save has come, shared between its workers and whoever shows it.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::{Cause, Error, Result};

/// The current step of a long operation, and how many of its bytes are done.
#[derive(Default)]
pub struct Progress {
    step: Mutex<&'static str>,
    done: AtomicU64,
    total: AtomicU64,
    is_cancelled: AtomicBool,
}

/// A copy of a [`Progress`] at one moment, which can be sent over the control socket.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct ProgressReport {
    pub step: String,
    pub done: u64,
    pub total: u64,
}

impl Progress {
    /// Starts a step of `total` bytes. `step` is the name that the user sees.
    pub fn begin(&self, step: &'static str, total: u64) {
        *self.step.lock() = step;
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
    }

    /// Notes that nothing is under way.
    pub fn end(&self) {
        self.begin("", 0);
    }

    /// Adds `bytes` of work that was not foreseen when the step began.
    pub fn add_to_total(&self, bytes: u64) {
        self.total.fetch_add(bytes, Relaxed);
    }

    /// Adds `bytes` to what is done.
    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    /// Raises what is done to `bytes`.
    pub fn reach(&self, bytes: u64) {
        self.done.fetch_max(bytes, Relaxed);
    }

    /// Asks the operation to stop. This cannot be undone.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    /// Fails once the operation has been cancelled. Its workers call this between small pieces of work.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled.load(Relaxed) { Err(Error::new(Cause::Unsaved, "cancelled")) } else { Ok(()) }
    }

    /// The state at this moment. `None` while nothing is under way.
    pub fn reading(&self) -> Option<ProgressReport> {
        let step = *self.step.lock();
        let total = self.total.load(Relaxed);
        let done = self.done.load(Relaxed).min(total);
        (!step.is_empty()).then(|| ProgressReport { step: step.into(), done, total })
    }
}

/// Counts what is read through it as progress, and fails once that is cancelled.
pub struct Metered<'a, R>(pub R, pub &'a Progress);

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check()?;
        self.0.read(buffer).inspect(|count| self.1.advance(*count as u64))
    }
}
