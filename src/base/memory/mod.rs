//! Large allocations that fail with a message, where `Vec` would abort or the kernel would kill.
//!
//! The allocator alone is not enough: it grants memory that a control group will not back, and it
//! grants the last bytes of the address space, after which the next small allocation aborts. So a
//! large request is first compared with [`spare_memory`].

mod available;
mod hints;
mod threads;

use std::fmt::Display;

pub use available::{available_memory, total_memory};
pub use hints::{large_vec, prefer_huge_pages, prefetch, zeroed_table};
pub use threads::{THREAD_MEMORY, has_room_for_thread, map_large_allocations, threads_to_serve};

use super::error::{Cause, Error, Result};
use super::text::full_size;

/// The smallest request that is compared with the free memory. Less is not worth reading `/proc` for.
const MIN_CHECKED: u64 = 4 << 20;

/// What a large request must leave for stacks, buffers and other small allocations.
const HEADROOM: u64 = 16 << 20;

/// The most that one large request may take now.
pub fn spare_memory() -> u64 {
    available::available_with_swap().map_or(u64::MAX, |available| available.saturating_sub(HEADROOM))
}

/// Fails unless `bytes` more are free for `what`. It reserves nothing.
pub fn check_available(what: impl Display, bytes: u64) -> Result<()> {
    if fits(bytes) { Ok(()) } else { Err(out_of_memory(what, bytes)) }
}

/// Whether `bytes` more are free, if need be after trimming the heap.
fn fits(bytes: u64) -> bool {
    if bytes < MIN_CHECKED || bytes <= spare_memory() {
        return true;
    }
    trim_heap();
    bytes <= spare_memory()
}

/// Returns freed memory to the kernel, which counts it as used while the allocator keeps it.
fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this releases only pages that no allocation uses.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The `ENOMEM` for `bytes` that `what` needs and cannot have.
pub fn out_of_memory(what: impl Display, bytes: u64) -> Error {
    shortage(what, bytes, spare_memory())
}

/// Words the `ENOMEM` for `bytes` that `what` needs when `spare` are left.
fn shortage(what: impl Display, bytes: u64, spare: u64) -> Error {
    let left = match spare {
        spare if spare < bytes => format!("only {} are left", full_size(spare)),
        _ => "the system refuses them".into(),
    };
    let message = format!("not enough memory for {what}: {} are needed, and {left}", full_size(bytes));
    Error::new(Cause::Os(libc::ENOMEM), message)
}

/// A buffer of `len` zeros for `what`, such as "the 7z header".
pub fn try_zeroed(what: impl Display, len: u64) -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    let count = usize::try_from(len).map_err(|_| out_of_memory(&what, len))?;
    try_reserve(what, &mut buffer, count)?;
    buffer.resize(count, 0);
    Ok(buffer)
}

/// Makes room for `additional` more items. It is cheap enough to call before every push.
///
/// The capacity doubles while memory is plentiful, and grows by less when it is not.
#[inline]
pub fn try_reserve<T>(what: impl Display, items: &mut Vec<T>, additional: usize) -> Result<()> {
    if additional <= items.capacity() - items.len() { Ok(()) } else { grow(&what, items, additional) }
}

/// The slow path of [`try_reserve`]: doubles the capacity, or else adds a sixteenth.
#[cold]
fn grow<T>(what: &dyn Display, items: &mut Vec<T>, additional: usize) -> Result<()> {
    let bytes = |count: usize| (count as u64).saturating_mul(size_of::<T>() as u64);
    let modest = additional.max(items.len() / 16);
    for step in [additional.max(items.len()), modest] {
        if fits(bytes(step)) && items.try_reserve_exact(step).is_ok() {
            return Ok(());
        }
    }
    Err(match bytes(items.len()) {
        0 => out_of_memory(what, bytes(modest)),
        held => out_of_memory(format_args!("{what} to grow past {}", full_size(held)), bytes(modest)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_cannot_be_met_says_how_large_it_was() {
        let error = try_zeroed("the header", 1 << 60).unwrap_err();
        let start =
            "not enough memory for the header: 1 EiB (1,152,921,504,606,846,976 bytes) are needed, and only ";
        assert!(error.to_string().starts_with(start), "{error}");
        assert_eq!(error.errno(), libc::ENOMEM);
    }

    #[test]
    fn growing_doubles_and_a_failure_keeps_the_items() {
        let mut items = try_zeroed("the list", 100).unwrap();
        try_reserve("the list", &mut items, 1).unwrap();
        assert_eq!(items.capacity(), 200);
        let error = try_reserve("the list", &mut items, usize::MAX).unwrap_err();
        assert!(error.to_string().contains("the list to grow past 100 bytes"), "{error}");
        assert_eq!(items, [0; 100]);
    }
}
