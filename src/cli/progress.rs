//! The progress bar, for work that takes a while, and the line that ends a save. Both show only on a terminal.

use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::base::progress::{Progress, ProgressReport};
use crate::base::text::rounded_size;
use crate::daemon::Sizes;

/// How long work runs before a bar appears.
const SHOW_DELAY: Duration = Duration::from_millis(300);
const REFRESH_INTERVAL: Duration = Duration::from_millis(100);
const TEMPLATE: &str = "{msg:8} {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";

/// The bar on the terminal, if any. It is global because messages and prompts share that terminal.
static VISIBLE_BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Hides the bar while `work` uses the terminal.
pub fn without_bar<T>(work: impl FnOnce() -> T) -> T {
    match &*VISIBLE_BAR.lock() {
        Some(bar) => bar.suspend(work),
        None => work(),
    }
}

/// A progress bar for one piece of work. Dropping it clears the bar.
#[derive(Default)]
pub struct Bar {
    /// When the first report came.
    since: Option<Instant>,
}

impl Bar {
    /// Draws `reading`, if standard error is a terminal and [`SHOW_DELAY`] has passed.
    pub fn show(&mut self, reading: ProgressReport) {
        if self.since.get_or_insert_with(Instant::now).elapsed() < SHOW_DELAY
            || !std::io::stderr().is_terminal()
        {
            return;
        }
        let mut shown = VISIBLE_BAR.lock();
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
        let mut visible = VISIBLE_BAR.lock();
        if let Some(bar) = visible.take() {
            bar.finish_and_clear();
        }
    }
}

/// Tells a terminal that `file` has been saved, with its sizes and the time since `start`.
pub fn summarize(file: impl Display, sizes: Sizes, start: Instant) {
    if std::io::stderr().is_terminal() {
        let (before, after) = (rounded_size(sizes.before), rounded_size(sizes.after));
        let line = format!("saved {file}: {before} -> {after} in {:.1} s\n", start.elapsed().as_secs_f64());
        let _ = without_bar(|| std::io::stderr().write_all(line.as_bytes()));
    }
}

/// Runs `work`, while another thread draws the `progress` that it makes.
pub fn with_bar<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work();
    }
    let (working, done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            let mut bar = Bar::default();
            while done.recv_timeout(REFRESH_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Some(reading) = progress.reading() {
                    bar.show(reading);
                }
            }
        });
        let result = work();
        drop(working);
        result
    })
}
