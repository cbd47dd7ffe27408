//! Hints that make large tables quicker to reach. None of them changes what a table holds.

const HUGE_PAGE: usize = 2 << 20;

/// Allocates `len` zeros, in huge pages if possible. The pages are not touched until they are used.
pub fn zeroed_table(len: usize) -> Vec<u32> {
    let mut table = vec![0; len];
    prefer_huge_pages(&mut table);
    table
}

/// An empty list with room for `capacity` items, in huge pages if possible. Filling it takes few page faults.
pub fn large_vec<T>(capacity: usize) -> Vec<T> {
    let mut items = Vec::with_capacity(capacity);
    prefer_huge_pages(&mut items);
    items
}

/// Asks for transparent huge pages behind `table`. With small pages, most random reads of a large table
/// miss the TLB as well as the cache.
pub fn prefer_huge_pages<T>(table: &mut Vec<T>) {
    let start = table.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let len = (table.capacity() * size_of::<T>()).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies in the allocation, and this advice leaves its contents alone.
        unsafe { libc::madvise(start.add(skipped).cast(), len, libc::MADV_HUGEPAGE) };
    }
}

/// Starts to fetch `table[index]` into the cache. The index may be out of bounds.
#[inline(always)]
pub fn prefetch<T>(table: &[T], index: usize) {
    let address = table.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0)
    };
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
