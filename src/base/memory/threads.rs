//! How many threads fit under `ulimit -v` and `ulimit -d`.
//!
//! A thread that takes the last of the address space makes the next small allocation abort, on
//! whichever thread that is. So threads that only add speed start only while there is room to spare.

use super::available::available_address_space;
use super::{HEADROOM, shortage};
use crate::base::error::Result;

/// The size that the standard library gives a thread's stack.
const STACK_SIZE: u64 = 2 << 20;

/// A working thread's stack, and the allocations that are too small to be checked.
pub const THREAD_MEMORY: u64 = STACK_SIZE + super::MIN_CHECKED;

/// The stacks of a daemon's other threads: signals, the session, the control socket and autosave.
const DAEMON_STACKS: u64 = 4 * STACK_SIZE;

/// Whether a thread that the work can do without may start.
pub fn has_room_for_thread() -> bool {
    available_address_space().is_none_or(|room| room >= HEADROOM + THREAD_MEMORY)
}

/// How many of `wanted` request threads to start, if each maps a buffer of `buffer_size` bytes.
///
/// They get a quarter of the room. Fails unless one fits beside the rest of a daemon.
pub fn threads_to_serve(wanted: usize, buffer_size: u64) -> Result<usize> {
    let Some(room) = available_address_space() else { return Ok(wanted) };
    let per_thread = buffer_size + STACK_SIZE;
    let needed = per_thread + DAEMON_STACKS + HEADROOM;
    if room < needed {
        return Err(shortage("the threads of a mount", needed, room));
    }
    Ok((room / 4 / per_thread).clamp(1, wanted as u64) as usize)
}

/// Under a limit, keeps large allocations out of the heap, where each that grows leaves a hole.
///
/// glibc would otherwise raise its threshold to the size of the first request buffer that is freed.
pub fn map_large_allocations() {
    #[cfg(target_env = "gnu")]
    if available_address_space().is_some() {
        // SAFETY: this only sets a threshold inside the allocator.
        unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20) };
    }
}
