//! The progress bar. It shows only on a terminal, and only for work that takes a while.

use std::io::IsTerminal;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::base::progress::{Progress, ProgressReport};

const DELAY: Duration = Duration::from_millis(300);
const INTERVAL: Duration = Duration::from_millis(100);
const TEMPLATE: &str = "{msg:8} {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";

/// There is one terminal, which messages and prompts have to share with the bar.
static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

pub fn without_bar<T>(work: impl FnOnce() -> T) -> T {
    match &*SHOWN.lock() {
        Some(bar) => bar.suspend(work),
        None => work(),
    }
}

#[derive(Default)]
pub struct Bar {
    since: Option<Instant>,
}

impl Bar {
    pub fn show(&mut self, reading: ProgressReport) {
        if self.since.get_or_insert_with(Instant::now).elapsed() < DELAY || !std::io::stderr().is_terminal() {
            return;
        }
        let mut shown = SHOWN.lock();
        // Each step has a rate of its own.
        if let Some(bar) =
            shown.take_if(|bar| bar.message() != reading.step || bar.length() != Some(reading.total))
        {
            bar.finish_and_clear();
        }
        let style =
            || ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        let start = || {
            let bar = ProgressBar::new(reading.total)
                .with_style(style())
                .with_message(reading.step.clone())
                .with_position(reading.done);
            bar.reset_eta();
            bar
        };
        shown.get_or_insert_with(start).set_position(reading.done);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        SHOWN.lock().take().iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// Shows the progress that `work` makes in this process.
pub fn watching<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work();
    }
    let (working, done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            let mut bar = Bar::default();
            while done.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                progress.reading().into_iter().for_each(|reading| bar.show(reading));
            }
        });
        let result = work();
        drop(working);
        result
    })
}
