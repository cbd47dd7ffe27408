//! A sandbox for each test, mounts that always end, and sample data.

mod isolation;
mod mount;
mod sample;
mod sandbox;
pub mod sevenz;
mod threads;

pub use mount::Mount;
pub use sample::{Node, Tree, noise, text, tree};
pub use sandbox::{Ran, Sandbox};

pub const PACKFS: &str = env!("CARGO_BIN_EXE_packfs");

/// Exit codes, as the manual lists them.
pub mod exit {
    pub const USAGE: i32 = 2;
    pub const UNREADABLE: i32 = 3;
    pub const PASSWORD: i32 = 4;
    pub const BUSY: i32 = 5;
    pub const UNSAVED: i32 = 6;
    pub const CONFLICT: i32 = 7;
}

pub fn errno<T>(result: std::io::Result<T>) -> i32 {
    result.err().expect("the call should fail").raw_os_error().expect("an errno")
}

/// Polls until `done`, for at most a minute.
#[track_caller]
pub fn wait_for(what: &str, mut done: impl FnMut() -> bool) {
    for _ in 0..6000 {
        if done() {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    panic!("gave up waiting for {what}");
}

/// Says so past the test harness, which would hide it.
pub fn skip(reason: &str) {
    let test = std::thread::current();
    let line = format!("SKIPPED {}: {reason}\n", test.name().unwrap_or("a test"));
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

/// A number from the environment, or 0.
pub fn setting(name: &str) -> u64 {
    std::env::var(name).map_or(0, |value| value.parse().unwrap())
}
