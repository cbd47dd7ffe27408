//! The threads of a daemon, as `/proc` shows them.

use std::fs;

/// A thread at one moment. See `proc_pid_status(5)`.
#[derive(Debug, PartialEq)]
pub struct Thread {
    pub id: i32,
    pub name: String,
    /// The letter that `ps` shows.
    pub state: char,
    /// How often it has gone to sleep.
    sleeps: u64,
}

/// The threads of the process `pid`.
pub fn threads_of(pid: u32) -> Vec<Thread> {
    let read = |entry: fs::DirEntry| {
        // The thread may have ended since it was listed.
        let status = fs::read_to_string(entry.path().join("status")).ok()?;
        let field = |label: &str| status.lines().find_map(|line| line.strip_prefix(label)).map(str::trim);
        Some(Thread {
            id: field("Pid:")?.parse().ok()?,
            name: field("Name:")?.into(),
            state: field("State:")?.chars().next()?,
            sleeps: field("voluntary_ctxt_switches:")?.parse().ok()?,
        })
    };
    fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().filter_map(read).collect()
}
