//! Sharing a fixed number of cores between blocks and the chunks inside them.
//!
//! A thread computes only while it holds a core, and lends the core out while it waits. So one
//! large block and many small ones both keep `mmt` threads busy, and never more.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex};

use super::error::{Error, Result, catch_panic};

/// How many threads this process can run at once.
pub fn available_cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// A counting semaphore of cores. Clones share it.
#[derive(Clone)]
pub struct Cores {
    /// How many cores there are in all.
    count: usize,
    /// The bytes that all jobs together have to encode.
    work: u64,
    /// The bytes that the encoders on all cores may take together.
    memory_budget: u64,
    free: Arc<(Mutex<Permits>, Condvar)>,
    /// The cores that these are a part of. A thread that holds one here holds one there too.
    parent: Option<Arc<Cores>>,
}

/// The semaphore's state.
struct Permits {
    /// The cores that no thread holds.
    cores: usize,
    /// The threads that wait for one.
    waiting: usize,
}

/// A core that was idle, held until this is dropped.
pub struct SpareCore<'a>(&'a Cores);

impl SpareCore<'_> {
    /// Runs `there` on this core while the caller runs `here`.
    pub fn beside(self, there: impl FnOnce() + Send, here: impl FnOnce()) -> Result<()> {
        thread::scope(|scope| {
            let other = thread::Builder::new().name("encode".into()).spawn_scoped(scope, || {
                catch_panic(|| {
                    there();
                    Ok(())
                })
            })?;
            here();
            other.join().unwrap_or_else(|_| Err(Error::os(libc::EIO)))
        })
    }
}

impl Drop for SpareCore<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}

impl Cores {
    /// The calling thread holds one of the `count` cores.
    pub fn new(count: usize) -> Self {
        let count = count.max(1);
        let free = Mutex::new(Permits { cores: count - 1, waiting: 0 });
        Self {
            count,
            work: u64::MAX,
            memory_budget: u64::MAX,
            free: Arc::new((free, Condvar::new())),
            parent: None,
        }
    }

    /// A part of these cores, of which at most `count` are busy at once. The calling thread holds one.
    pub fn at_most(&self, count: usize) -> Self {
        let part = Self::new(count.min(self.count));
        Self { count: part.count, free: part.free, parent: Some(Arc::new(self.clone())), ..*self }
    }

    /// Records how much memory the encoders may take together.
    pub fn with_memory_budget(self, memory_budget: u64) -> Self {
        Self { memory_budget, ..self }
    }

    /// The bytes that the encoders may take together, for one whose threads share their buffers.
    pub fn memory_budget(&self) -> u64 {
        self.memory_budget
    }

    /// Runs `job` on cores of its own: the caller's, and idle ones up to the share of the work that its
    /// `size` is. This is for a library whose threads know nothing of the semaphore.
    pub fn reserve_for<T>(&self, size: u64, job: impl FnOnce(&Self) -> T) -> T {
        let share = u128::from(size) * self.count as u128 / u128::from(self.work.max(size).max(1));
        let spares: Vec<_> = (1..share).map_while(|_| self.spare()).collect();
        let count = spares.len() + 1;
        job(&Self::new(count).with_memory_budget(self.memory_budget / self.count as u64 * count as u64))
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Records the sizes of the jobs that will share the cores, for [`Self::is_dominant_job`].
    pub fn for_jobs(self, sizes: impl Iterator<Item = u64>) -> Self {
        Self { work: sizes.fold(0, u64::saturating_add), ..self }
    }

    /// Whether a job of this size is so much of the work that other cores would idle. It should then
    /// use a second core, even inefficiently.
    pub fn is_dominant_job(&self, size: u64) -> bool {
        self.count > 1 && size > self.work / 4 * 3
    }

    /// Runs `first` here and `second` on another core. With only one, `second` waits for it.
    pub fn join(
        &self,
        first: impl FnOnce() -> Result<()>,
        second: impl FnOnce() -> Result<()> + Send,
    ) -> Result<()> {
        thread::scope(|scope| {
            let other =
                thread::Builder::new().name("encode".into()).spawn_scoped(scope, || self.run(second))?;
            let result = catch_panic(first);
            result.and(self.lend(|| other.join()).unwrap_or_else(|_| Err(Error::os(libc::EIO))))
        })
    }

    /// Takes a core without waiting, if there is one that no other thread holds or waits for.
    pub fn spare(&self) -> Option<SpareCore<'_>> {
        self.try_acquire().then(|| SpareCore(self))
    }

    /// Takes a core if one is idle, and returns whether it did.
    fn try_acquire(&self) -> bool {
        let mut free = self.free.0.lock();
        let is_taken = free.cores > free.waiting && self.parent.as_deref().is_none_or(Self::try_acquire);
        free.cores -= usize::from(is_taken);
        is_taken
    }

    /// Waits for a core, and takes it.
    fn acquire(&self) {
        let (free, freed) = &*self.free;
        let mut free = free.lock();
        free.waiting += 1;
        freed.wait_while(&mut free, |free| free.cores == 0);
        free.cores -= 1;
        free.waiting -= 1;
        drop(free);
        if let Some(parent) = &self.parent {
            parent.acquire();
        }
    }

    /// Gives a core back.
    fn release(&self) {
        if let Some(parent) = &self.parent {
            parent.release();
        }
        let (free, freed) = &*self.free;
        free.lock().cores += 1;
        freed.notify_one();
    }

    /// Waits for a core, and does `work` on it. The calling thread must hold none.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.acquire();
        let result = catch_panic(work);
        self.release();
        result
    }

    /// Lets other threads have the calling thread's core during `wait`.
    pub fn lend<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.release();
        let result = wait();
        self.acquire();
        result
    }

    /// Runs `work` for each job side by side, and hands the results to `consume` in order.
    ///
    /// Workers stay at most `lead` jobs ahead of `consume`. The first error stops the rest.
    pub fn map_in_order<J: Sync, T: Send>(
        &self,
        jobs: &[J],
        lead: usize,
        work: impl Fn(&J) -> Result<T> + Sync,
        mut consume: impl FnMut(&J, T) -> Result<()>,
    ) -> Result<()> {
        let queue = Mutex::new(JobQueue { started: 0, consumed: 0, finished: BTreeMap::new() });
        let changed = Condvar::new();
        let claim = || {
            let mut queue = queue.lock();
            changed.wait_while(&mut queue, |queue| {
                queue.started < jobs.len() && queue.started >= queue.consumed + lead.max(self.count)
            });
            queue.started += 1;
            (queue.started <= jobs.len()).then_some(queue.started - 1)
        };
        let worker = || {
            while let Some(index) = claim() {
                let result = self.run(|| work(&jobs[index]));
                let mut queue = queue.lock();
                if result.is_err() {
                    queue.started = queue.started.max(jobs.len());
                }
                queue.finished.insert(index, result);
                changed.notify_all();
            }
        };
        let mut consume_all = || {
            for (index, job) in jobs.iter().enumerate() {
                let mut queue = queue.lock();
                queue.consumed = index;
                changed.notify_all();
                let result = loop {
                    match queue.finished.remove(&index) {
                        Some(result) => break result,
                        None => changed.wait(&mut queue),
                    }
                };
                drop(queue);
                consume(job, result?)?;
            }
            Ok(())
        };
        self.lend(|| {
            thread::scope(|scope| {
                let result = catch_panic(|| {
                    for _ in 0..self.count.min(jobs.len()) {
                        thread::Builder::new().name("encode".into()).spawn_scoped(scope, worker)?;
                    }
                    consume_all()
                });
                queue.lock().started = jobs.len();
                changed.notify_all();
                result
            })
        })
    }
}

/// The state that the threads of [`Cores::map_in_order`] share.
struct JobQueue<T> {
    /// The index of the next job to start. It is moved past the last to stop the workers.
    started: usize,
    /// The index of the job that the consumer has reached.
    consumed: usize,
    /// The results that wait for the consumer, by the index of their job.
    finished: BTreeMap<usize, Result<T>>,
}

/// Runs jobs on threads as they are pushed, and returns their results in order. Dropping it cancels the
/// jobs and waits for them.
pub struct Pipeline<T> {
    cores: Cores,
    running: VecDeque<JoinHandle<Result<T>>>,
    cancel: CancelToken,
}

/// Tells a long job whether its result is still wanted.
#[derive(Clone, Default)]
pub struct CancelToken {
    is_cancelled: Arc<AtomicBool>,
}

impl CancelToken {
    /// Fails with `ECANCELED` once the pipeline has been dropped.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled.load(Relaxed) { Err(Error::os(libc::ECANCELED)) } else { Ok(()) }
    }
}

impl<T> Drop for Pipeline<T> {
    fn drop(&mut self) {
        self.cancel.is_cancelled.store(true, Relaxed);
        for job in self.running.drain(..) {
            let _ = self.cores.lend(|| job.join());
        }
    }
}

impl<T: Send + 'static> Pipeline<T> {
    pub fn new(cores: &Cores) -> Self {
        Self { cores: cores.clone(), running: VecDeque::new(), cancel: CancelToken::default() }
    }

    /// Starts `job` on the caller's core, and returns when another is free.
    ///
    /// Waiting here keeps the caller from gathering input that no core can take yet.
    pub fn push(&mut self, job: impl FnOnce(&CancelToken) -> Result<T> + Send + 'static) -> Result<()> {
        let (cores, cancel) = (self.cores.clone(), self.cancel.clone());
        self.running.push_back(thread::Builder::new().name("encode".into()).spawn(move || {
            let result = catch_panic(|| job(&cancel));
            cores.release();
            result
        })?);
        self.cores.acquire();
        Ok(())
    }

    /// The oldest result, if it is ready or too many wait behind it.
    pub fn pop_ready(&mut self) -> Result<Option<T>> {
        let ready = self.running.front().is_some_and(JoinHandle::is_finished);
        if ready || self.running.len() > 2 * self.cores.count { self.pop() } else { Ok(None) }
    }

    /// Waits for the oldest result.
    pub fn pop(&mut self) -> Result<Option<T>> {
        let Some(job) = self.running.pop_front() else { return Ok(None) };
        let joined = if job.is_finished() { job.join() } else { self.cores.lend(|| job.join()) };
        joined.unwrap_or_else(|_| Err(Error::os(libc::EIO))).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn nested_work_keeps_its_order_and_stays_within_the_cores() {
        let cores = Cores::new(3);
        let (busy, peak) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
        let mut seen = Vec::new();
        let block = |block: &usize| {
            let mut pipeline = Pipeline::new(&cores);
            for chunk in block * 5..block * 5 + 5 {
                let (busy, peak) = (busy.clone(), peak.clone());
                pipeline.push(move |_| {
                    peak.fetch_max(busy.fetch_add(1, SeqCst) + 1, SeqCst);
                    thread::sleep(std::time::Duration::from_millis(2));
                    busy.fetch_sub(1, SeqCst);
                    Ok(chunk)
                })?;
            }
            std::iter::from_fn(|| pipeline.pop().transpose()).collect::<Result<Vec<_>>>()
        };
        let gather = |_: &usize, chunks| {
            seen.extend(chunks);
            Ok(())
        };
        cores.map_in_order(&[0, 1, 2, 3], 4, block, gather).unwrap();
        assert_eq!(seen, (0..20).collect::<Vec<_>>());
        assert!(peak.load(SeqCst) <= 3);
    }

    #[test]
    fn a_dropped_pipeline_stops_its_jobs_and_waits_for_them() {
        let (cores, held) = (Cores::new(2), Arc::new(()));
        let (mut pipeline, holder) = (Pipeline::new(&cores), held.clone());
        let endless = move |cancel: &CancelToken| {
            while cancel.check().is_ok() {
                thread::yield_now();
            }
            Ok(holder)
        };
        pipeline.push(endless).unwrap();
        drop(pipeline);
        assert_eq!(Arc::strong_count(&held), 1);
        assert!(cores.spare().is_some());
    }

    #[test]
    fn only_an_unwanted_core_is_spare() {
        let cores = Cores::new(2);
        let spare = cores.spare();
        assert!(spare.is_some() && cores.spare().is_none());
        thread::scope(|scope| {
            let (finish, finished) = std::sync::mpsc::channel::<()>();
            scope.spawn(|| cores.run(move || Ok(finished.recv())));
            while cores.free.0.lock().waiting == 0 {
                thread::yield_now();
            }
            drop(spare);
            assert!(cores.spare().is_none());
            drop(finish);
        });
        assert!(cores.spare().is_some());
    }

    #[test]
    fn a_part_keeps_within_its_own_count_and_that_of_the_whole() {
        let cores = Cores::new(3);
        let part = cores.at_most(2);
        let in_part = part.spare();
        assert!(in_part.is_some() && part.spare().is_none());
        let last = cores.spare();
        assert!(last.is_some() && cores.spare().is_none());
        drop(in_part);
        let taken_back = cores.spare();
        assert!(taken_back.is_some() && part.spare().is_none());
    }

    #[test]
    fn a_job_reserves_idle_cores_by_its_share_of_the_work() {
        let cores = Cores::new(4).with_memory_budget(400).for_jobs([75, 25].into_iter());
        let reserved = |size| cores.reserve_for(size, |own| (own.count(), own.memory_budget()));
        assert_eq!([75, 25, 0].map(reserved), [(3, 300), (1, 100), (1, 100)]);
        assert_eq!(cores.reserve_for(75, |_| reserved(75)), (2, 200));
    }

    #[test]
    fn a_panicking_job_is_an_error() {
        let work = |job: &u32| if *job == 7 { panic!("boom") } else { Ok(()) };
        let jobs: Vec<u32> = (0..100).collect();
        let error = Cores::new(2).map_in_order(&jobs, 4, work, |_, ()| Ok(())).unwrap_err();
        assert_eq!(error.to_string(), "internal error: boom");
    }
}
