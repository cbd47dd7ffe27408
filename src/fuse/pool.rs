//! Threads for reads that have to wait for a decoder, so that nothing else has to.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::base::memory::has_room_for_thread;

/// It also bounds the decoders that are at work.
const MOST_THREADS: usize = 24;
const PATIENCE: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Pool(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

impl Pool {
    /// `job` must not panic.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.0.0.lock();
        state.jobs.push_back(Box::new(job));
        let may_grow = || state.threads == 0 || (state.threads < MOST_THREADS && has_room_for_thread());
        if state.idle < state.jobs.len() && may_grow() {
            let pool = Self(self.0.clone());
            let spawned = std::thread::Builder::new().name("read".into()).spawn(move || pool.work());
            state.threads += usize::from(spawned.is_ok());
        }
        // With no thread to be had, being slow is better than never answering.
        let own = if state.threads == 0 { state.jobs.pop_back() } else { None };
        drop(state);
        self.0.1.notify_one();
        own.into_iter().for_each(|job| job());
    }

    fn work(&self) {
        let mut state = self.0.0.lock();
        loop {
            if let Some(job) = state.jobs.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut state, job);
                continue;
            }
            state.idle += 1;
            let waited = self.0.1.wait_for(&mut state, PATIENCE);
            state.idle -= 1;
            if waited.timed_out() && state.jobs.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}
