//! Busy polling of `/dev/fuse` for a program that goes through many files.
//!
//! Such a program has one request out at a time, and waking a thread for each costs more than
//! answering it. The kernel would also wake the threads in turn, so that each comes with a cold
//! cache. So during a *burst* of requests from one caller, one thread spins for [`SPIN_TIME`] after
//! each reply, and the others sleep away from the device. They return when the polling thread stalls
//! or another program asks.

use std::os::fd::{AsFd, OwnedFd};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

use crate::base::parallel::available_cores;
use crate::namespace::Namespace;

/// A longer gap between requests ends a burst. It is also how often the sleeping threads check for
/// that.
const MAX_GAP: Duration = Duration::from_millis(2);
/// Fewer requests than this are no burst.
const MIN_BURST: u32 = 16;
/// How long to poll for the next request: about what it costs to be woken twice.
const SPIN_TIME: Duration = Duration::from_micros(60);

/// Decides after a request whether its thread spins, sleeps or goes back to the device.
pub struct BusyPoller {
    device: OwnedFd,
    burst: Mutex<Burst>,
    cores: usize,
}

/// The latest requests, as far as they came from one caller with no pause.
struct Burst {
    /// The thread id of the requests' sender.
    caller: u32,
    requests: u32,
    latest: Instant,
    /// The thread that answered the first request.
    polling_thread: ThreadId,
}

impl Burst {
    fn new(caller: u32, now: Instant) -> Self {
        Self { caller, requests: 0, latest: now, polling_thread: thread::current().id() }
    }

    /// Counts a request, or starts a new burst with it.
    ///
    /// A `caller` of 0 is ignored: the kernel asks by itself, or for a process in another namespace.
    fn note(&mut self, caller: u32, now: Instant) {
        if caller != 0 {
            if caller != self.caller || now - self.latest >= MAX_GAP {
                *self = Self::new(caller, now);
            }
            self.requests = self.requests.saturating_add(1);
            self.latest = now;
        }
    }

    /// The thread that is to poll, or `None` if no burst is going on.
    fn polling_thread(&self, now: Instant) -> Option<ThreadId> {
        (self.requests >= MIN_BURST && now - self.latest < MAX_GAP).then_some(self.polling_thread)
    }
}

impl BusyPoller {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, burst: Mutex::new(Burst::new(0, Instant::now())), cores: available_cores() }
    }

    /// Notes a request from `caller`. In a burst, then spins or sleeps, whichever is this thread's
    /// role.
    ///
    /// Call it after the reply, as it may keep the thread from taking the next request.
    pub fn busy_poll(&self, namespace: &Namespace, caller: u32) {
        let mut burst = self.burst.lock();
        let now = Instant::now();
        burst.note(caller, now);
        let mut polling_thread = burst.polling_thread(now);
        drop(burst);
        if polling_thread != Some(thread::current().id()) {
            while polling_thread.is_some() {
                thread::sleep(MAX_GAP);
                polling_thread = self.burst.lock().polling_thread(Instant::now());
            }
        } else if self.has_a_core_to_spare(namespace) {
            while !self.has_request() && now.elapsed() < SPIN_TIME {}
        }
    }

    /// Whether spinning would take no core from the caller or a decoder.
    fn has_a_core_to_spare(&self, namespace: &Namespace) -> bool {
        self.cores > 1 + namespace.threads_reading_ahead()
    }

    fn has_request(&self) -> bool {
        poll(&mut [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_lasts_while_one_caller_keeps_asking() {
        let (now, this) = (Instant::now(), Some(thread::current().id()));
        let burst_of = |caller, count| {
            let mut burst = Burst::new(0, now);
            for _ in 0..count {
                burst.note(caller, now);
            }
            burst
        };
        assert_eq!(burst_of(7, MIN_BURST - 1).polling_thread(now), None);
        assert_eq!(burst_of(0, MIN_BURST).polling_thread(now), None);

        let mut burst = burst_of(7, MIN_BURST);
        burst.note(0, now + MAX_GAP / 2);
        assert_eq!(burst.polling_thread(now + MAX_GAP / 2), this);
        assert_eq!(burst.polling_thread(now + MAX_GAP), None, "a stalled poller holds up no other thread");
        burst.note(8, now);
        assert_eq!(burst.polling_thread(now), None);

        let mut burst = burst_of(7, MIN_BURST);
        burst.note(7, now + MAX_GAP);
        assert_eq!(burst.polling_thread(now + MAX_GAP), None);
    }
}
