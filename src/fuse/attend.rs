//! Keeps one thread attending to a program that goes through many files.
//!
//! Such a program has one request out at a time, and waking a thread for each costs more than
//! answering it. The kernel would also wake the threads in turn, so that each comes with a cold
//! cache. Instead one thread stays awake between requests, and the others stand back until it
//! stalls or another program asks.

use std::os::fd::{AsFd, OwnedFd};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

use crate::base::parallel::available_cores;
use crate::fs::Filesystem;

/// A longer gap ends a run. It is also how often the threads that stand back look in.
const PAUSE: Duration = Duration::from_millis(2);
/// Fewer requests than this are no run.
const SHORTEST_RUN: u32 = 16;
/// How long the attendant stays awake: about what it costs to be woken twice.
const VIGIL: Duration = Duration::from_micros(60);

pub struct Attendance {
    device: OwnedFd,
    run: Mutex<Run>,
    cores: usize,
}

/// The latest requests, as far as they came from one caller with no pause.
struct Run {
    caller: u32,
    requests: u32,
    latest: Instant,
    attendant: ThreadId,
}

impl Run {
    fn new(caller: u32, now: Instant) -> Self {
        Self { caller, requests: 0, latest: now, attendant: thread::current().id() }
    }

    /// The caller is 0 if the kernel asks by itself, or for a process in another namespace.
    fn note(&mut self, caller: u32, now: Instant) {
        if caller != 0 {
            if caller != self.caller || now - self.latest >= PAUSE {
                *self = Self::new(caller, now);
            }
            (self.requests, self.latest) = (self.requests.saturating_add(1), now);
        }
    }

    /// `None` if no run is going on.
    fn attendant(&self, now: Instant) -> Option<ThreadId> {
        (self.requests >= SHORTEST_RUN && now - self.latest < PAUSE).then_some(self.attendant)
    }
}

impl Attendance {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, run: Mutex::new(Run::new(0, Instant::now())), cores: available_cores() }
    }

    /// Call it last in a request, as it may keep the thread from taking the next.
    pub fn linger(&self, fs: &Filesystem, caller: u32) {
        let (mut run, now) = (self.run.lock(), Instant::now());
        run.note(caller, now);
        let mut attendant = run.attendant(now);
        drop(run);
        if attendant != Some(thread::current().id()) {
            while attendant.is_some() {
                thread::sleep(PAUSE);
                attendant = self.run.lock().attendant(Instant::now());
            }
        } else if self.has_a_core_to_spare(fs) {
            while !self.has_request() && now.elapsed() < VIGIL {}
        }
    }

    /// Staying awake must not take a core from the caller or a decoder.
    fn has_a_core_to_spare(&self, fs: &Filesystem) -> bool {
        self.cores > 1 + fs.threads_reading_ahead()
    }

    fn has_request(&self) -> bool {
        poll(&mut [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_lasts_while_one_caller_keeps_asking() {
        let (now, this) = (Instant::now(), Some(thread::current().id()));
        let run_of = |caller, count| {
            let mut run = Run::new(0, now);
            (0..count).for_each(|_| run.note(caller, now));
            run
        };
        assert_eq!(run_of(7, SHORTEST_RUN - 1).attendant(now), None);
        assert_eq!(run_of(0, SHORTEST_RUN).attendant(now), None);

        let mut run = run_of(7, SHORTEST_RUN);
        run.note(0, now + PAUSE / 2);
        assert_eq!(run.attendant(now + PAUSE / 2), this);
        assert_eq!(run.attendant(now + PAUSE), None, "a stalled attendant holds up no other thread");
        run.note(8, now);
        assert_eq!(run.attendant(now), None);

        let mut run = run_of(7, SHORTEST_RUN);
        run.note(7, now + PAUSE);
        assert_eq!(run.attendant(now + PAUSE), None);
    }
}
