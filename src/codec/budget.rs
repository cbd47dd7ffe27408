//! Accounts for the memory of one block's decoders.
//!
//! What the coders' parameters tell is charged before the decoders are made. zstd, xz, Brotli and LZ4
//! learn their needs from the stream, so they charge as they meet each header, before they allocate.
//!
//! A window's pages are touched only as output fills it, and until then the kernel counts them as
//! free. [`Reservations`] keeps them from being granted a second time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::error::{Error, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::memory::{check_available, out_of_memory};

/// The most memory that any decoder touches for each byte of output. PPMd comes closest.
const MAX_TOUCHED_PER_BYTE: u64 = 64;

/// The smallest charge that is reserved, and compared with the free memory.
const MIN_RESERVATION: u64 = 4 << 20;

/// The bytes that a mount's decoders have been granted and have yet to touch. Clones share the count.
#[derive(Clone, Default)]
pub struct Reservations(Arc<AtomicU64>);

/// The memory that one block's decoders have taken, and their limit. Clones share the account.
#[derive(Clone)]
pub struct Budget(Arc<Account>);

/// What the clones of a [`Budget`] share.
struct Account {
    limit: u64,
    /// The most that will be read from its decoders.
    max_output: u64,
    used: AtomicU64,
    /// This account's share of the mount's reservations.
    untouched: AtomicU64,
    reservations: Reservations,
}

impl Budget {
    pub fn new(limit: u64, reservations: &Reservations) -> Self {
        let (used, untouched) = Default::default();
        Self(Arc::new(Account {
            limit,
            max_output: u64::MAX,
            used,
            untouched,
            reservations: reservations.clone(),
        }))
    }

    /// For a decoder that is dropped after `max_output` bytes, and so touches little of a large window.
    pub fn for_peek(limit: u64, max_output: u64) -> Self {
        let (used, untouched, reservations) = Default::default();
        Self(Arc::new(Account { limit, max_output, used, untouched, reservations }))
    }

    pub fn limit(&self) -> u64 {
        self.0.limit
    }

    pub fn used(&self) -> u64 {
        self.0.used.load(Relaxed)
    }

    /// Takes `bytes` for decoding `size` bytes, if the limit and the free memory allow.
    pub fn charge(&self, bytes: u64, size: u64) -> Result<()> {
        let account = &*self.0;
        check_decoder_memory(self.used().saturating_add(bytes), account.limit)?;
        let touched = bytes.min(size.min(account.max_output).saturating_mul(MAX_TOUCHED_PER_BYTE));
        if touched >= MIN_RESERVATION {
            account.untouched.fetch_add(touched, Relaxed);
            let others = account.reservations.0.fetch_add(touched, Relaxed);
            let what = if others == 0 { "a decoder" } else { "a decoder and those that are open" };
            check_available(what, others + touched).inspect_err(|_| account.release(touched))?;
        }
        account.used.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Notes that the decoders have made `bytes` of output, and so touched that much of their windows.
    pub fn note_output(&self, bytes: u64) {
        self.0.release(bytes);
    }

    /// The error for an allocation that failed though it was charged.
    pub fn out_of_memory_error(&self) -> Error {
        out_of_memory("a decoder", self.used())
    }
}

/// A budget with this limit, for a decoder that no cache keeps.
impl From<u64> for Budget {
    fn from(limit: u64) -> Self {
        Self::new(limit, &Reservations::default())
    }
}

impl Account {
    /// Ends the reservation of up to `bytes`, which have been touched or will never be.
    fn release(&self, bytes: u64) {
        let before = self.untouched.update(Relaxed, Relaxed, |left| left.saturating_sub(bytes));
        self.reservations.0.fetch_sub(before.min(bytes), Relaxed);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.release(u64::MAX);
    }
}

/// The share of a [`Budget`] of one decoder that learns its needs from the stream.
pub(super) struct Charge {
    pub budget: Budget,
    /// What the decoder will put out, or `u64::MAX`.
    size: u64,
    /// What has been charged so far.
    bytes: u64,
}

impl Charge {
    pub fn new(budget: Budget, size: u64) -> Self {
        Self { budget, size, bytes: 0 }
    }

    /// Raises the charge to `bytes`, if the budget allows. It never falls, since decoders keep their
    /// buffers from one frame to the next.
    pub fn raise_to(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.bytes {
            self.budget.charge(bytes - self.bytes, self.size)?;
            self.bytes = bytes;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coders_of_a_block_share_its_limit() {
        let budget = Budget::from(100);
        let mut charge = Charge::new(budget.clone(), 1);
        budget.charge(40, 1).unwrap();
        for bytes in [50, 60, 10] {
            charge.raise_to(bytes).unwrap();
        }
        assert!(charge.raise_to(61).unwrap_err().to_string().contains("of memory (101 bytes)"));
        assert_eq!(budget.used(), 100);
    }

    #[test]
    fn a_reservation_ends_with_output_a_refusal_or_the_decoder() {
        let reservations = Reservations::default();
        let budget = Budget::new(u64::MAX, &reservations);
        budget.charge(8 << 20, u64::MAX).unwrap();
        budget.note_output(1 << 20);
        assert_eq!(budget.charge(1 << 60, u64::MAX).unwrap_err().errno(), libc::ENOMEM);
        assert_eq!(reservations.0.load(Relaxed), 7 << 20);
        drop(budget);
        assert_eq!(reservations.0.load(Relaxed), 0);
    }
}
