//! A thread pool that starts threads on demand and ends them when they have been idle for a while.
//!
//! The pool does not decide what runs next: its [`Queue`] does. The queue and the thread counts
//! share one mutex, so adding work and waking a thread for it are one step, and no wake-up is lost.
//! That mutex is never held while a job runs. [`Fifo`] is the plain queue of closures.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::memory::has_room_for_thread;

/// A thread ends after this long without a job.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// The work that waits for a pool's threads, and the order in which they take it.
pub trait Queue: Default + Send + 'static {
    type Job;

    /// The job that a free thread is to run next. The pool is locked meanwhile.
    fn next_job(&mut self) -> Option<Self::Job>;

    /// Runs a job, with the pool unlocked. It must not panic.
    fn run(job: Self::Job, pool: &Pool<Self>);
}

/// How many threads a pool may start.
pub struct ThreadLimits {
    /// This many start even when memory is short. Each further one needs [`has_room_for_thread`].
    pub essential: usize,
    pub max: usize,
}

/// Threads that run the jobs of a queue. Dropping it cancels nothing.
pub struct Pool<Q>(Arc<Shared<Q>>);

struct Shared<Q> {
    thread_name: &'static str,
    limits: ThreadLimits,
    state: Mutex<State<Q>>,
    has_work: Condvar,
}

#[derive(Default)]
struct State<Q> {
    queue: Q,
    threads: usize,
    /// How many of the threads wait for a job.
    idle: usize,
}

/// A locked pool. It dereferences to the queue.
pub struct PoolGuard<'a, Q> {
    pool: &'a Pool<Q>,
    state: MutexGuard<'a, State<Q>>,
}

impl<Q: Queue> Pool<Q> {
    /// A pool with an empty queue and no threads yet.
    pub fn new(thread_name: &'static str, limits: ThreadLimits) -> Self {
        Self(Arc::new(Shared { thread_name, limits, state: Mutex::default(), has_work: Condvar::new() }))
    }

    /// Gives access to the queue. Whoever adds work must then call [`PoolGuard::wake`].
    pub fn lock(&self) -> PoolGuard<'_, Q> {
        PoolGuard { pool: self, state: self.0.state.lock() }
    }

    /// How many threads are running a job.
    pub fn busy_threads(&self) -> usize {
        let state = self.0.state.lock();
        state.threads - state.idle
    }

    /// The life of one thread.
    fn work(&self) {
        let mut state = self.0.state.lock();
        let mut timed_out = false;
        loop {
            if let Some(job) = state.queue.next_job() {
                MutexGuard::unlocked(&mut state, || Q::run(job, self));
                timed_out = false;
            } else if timed_out {
                state.threads -= 1;
                return;
            } else {
                state.idle += 1;
                timed_out = self.0.has_work.wait_for(&mut state, IDLE_TIMEOUT).timed_out();
                state.idle -= 1;
            }
        }
    }
}

impl<Q: Queue> PoolGuard<'_, Q> {
    /// Wakes an idle thread. If fewer are idle than `waiting_jobs`, also starts one, within the limits.
    pub fn wake(&mut self, waiting_jobs: usize) {
        let shared = &self.pool.0;
        if self.state.idle < waiting_jobs && self.may_grow() {
            let pool = Pool(shared.clone());
            let builder = std::thread::Builder::new().name(shared.thread_name.into());
            if builder.spawn(move || pool.work()).is_ok() {
                self.state.threads += 1;
            }
        }
        shared.has_work.notify_one();
    }

    fn may_grow(&self) -> bool {
        let limits = &self.pool.0.limits;
        self.state.threads < limits.essential || (self.state.threads < limits.max && has_room_for_thread())
    }
}

impl<Q> Deref for PoolGuard<'_, Q> {
    type Target = Q;

    fn deref(&self) -> &Q {
        &self.state.queue
    }
}

impl<Q> DerefMut for PoolGuard<'_, Q> {
    fn deref_mut(&mut self) -> &mut Q {
        &mut self.state.queue
    }
}

/// Closures that run in the order in which they were added.
pub type Fifo = VecDeque<Box<dyn FnOnce() + Send>>;

impl Queue for Fifo {
    type Job = Box<dyn FnOnce() + Send>;

    fn next_job(&mut self) -> Option<Self::Job> {
        self.pop_front()
    }

    fn run(job: Self::Job, _: &Pool<Self>) {
        job();
    }
}

impl Pool<Fifo> {
    /// Runs `job` on one of the pool's threads, or on this one if none can be started. It must not panic.
    pub fn execute(&self, job: impl FnOnce() + Send + 'static) {
        let mut queue = self.lock();
        queue.push_back(Box::new(job));
        let waiting_jobs = queue.len();
        queue.wake(waiting_jobs);
        if queue.state.threads == 0
            && let Some(job) = queue.pop_back()
        {
            drop(queue);
            job();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};
    use std::thread;

    use super::*;

    #[test]
    fn jobs_run_side_by_side_up_to_the_limit() {
        let pool = Pool::<Fifo>::new("test", ThreadLimits { essential: 2, max: 2 });
        let barrier = Arc::new(Barrier::new(3));
        for _ in 0..4 {
            let barrier = barrier.clone();
            pool.execute(move || {
                barrier.wait();
            });
        }
        assert_eq!(pool.busy_threads(), 2);
        barrier.wait();
        barrier.wait();
    }

    #[test]
    fn with_no_thread_to_be_had_the_caller_runs_the_job() {
        let pool = Pool::<Fifo>::new("test", ThreadLimits { essential: 0, max: 0 });
        let (sender, receiver) = mpsc::channel();
        pool.execute(move || sender.send(thread::current().id()).unwrap());
        assert_eq!(receiver.try_recv(), Ok(thread::current().id()));
    }
}
