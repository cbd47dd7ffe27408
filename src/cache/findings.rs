//! What decoding has found out about a block: which checks have passed, and where it ends or breaks.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checks::{CrcCombiner, PartialCrc};
use super::context::Context;
use super::starts::Starts;
use super::{Check, UNKNOWN_END};
use crate::base::error::{Cause, Error, Result};

/// The verdicts on one block. Damage goes into its archive's map.
pub struct Findings {
    context: Arc<Context>,
    block: usize,
    addresses: Range<u64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    crcs: CrcCombiner,
    /// Whether a decoder has run the checks at the end of the stream.
    ended: bool,
    /// Whether every chunk of a stored block has been read, which runs its checksum.
    is_fully_read: bool,
    /// Offsets that no decoder gets past, each with its damage. `None` means that a block of unknown
    /// size ends there.
    stops: Vec<(u64, Option<Error>)>,
}

impl Findings {
    pub fn new(context: Arc<Context>, block: usize, addresses: Range<u64>) -> Self {
        Self { context, block, addresses, state: Mutex::default() }
    }

    /// Whether all the chunks of a check that spans several have been decoded.
    pub fn is_fully_checked(&self, check: &Check) -> bool {
        self.state.lock().crcs.is_complete(check)
    }

    /// Whether the checks at the end of the stream have passed.
    pub fn has_ended(&self) -> bool {
        self.state.lock().ended
    }

    /// Whether [`Self::note_fully_read`] has been called.
    pub fn is_fully_read(&self) -> bool {
        self.state.lock().is_fully_read
    }

    /// Notes that every chunk of a stored block has been read without an error.
    pub fn note_fully_read(&self) {
        self.state.lock().is_fully_read = true;
    }

    /// How decoding ends, if it does at one of these offsets.
    pub fn end_within(&self, offsets: Range<u64>) -> Option<Result<()>> {
        let state = self.state.lock();
        let (_, damage) = state.stops.iter().find(|(offset, _)| offsets.contains(offset))?;
        Some(damage.clone().map_or(Ok(()), Err))
    }

    /// Hashes a new chunk, which starts at `offset`, for each check that overlaps it.
    pub fn hash(&self, chunk: &[u8], offset: u64) -> Vec<PartialCrc> {
        if chunk.is_empty() {
            return Vec::new();
        }
        let address = self.addresses.start + offset;
        let checks = self.context.blocks.checks(self.block, address..address + chunk.len() as u64);
        checks.into_iter().map(|check| PartialCrc::of(check, chunk, address)).collect()
    }

    /// Runs the checks that `partials` complete, and records those that fail.
    pub fn verify(&self, partials: Vec<PartialCrc>) {
        let mut state = self.state.lock();
        for partial in partials {
            if let Some(damaged) = state.crcs.add(partial) {
                self.record_damage(damaged, Error::damaged("data fails its checksum"));
            }
        }
    }

    /// Records how a decoder has ended at `offset`.
    pub fn note_end(&self, offset: u64, ended: Result<()>, starts: &Starts) {
        match ended {
            Ok(()) if self.addresses.start + offset < self.addresses.end => {
                self.state.lock().stops.push((offset, None));
            }
            Ok(()) => self.state.lock().ended = true,
            Err(error) => self.stop(offset, error, starts),
        }
    }

    /// Records that decoding breaks at `offset`, and marks as damaged what no checksum vouches for.
    fn stop(&self, offset: u64, error: Error, starts: &Starts) {
        let address = self.addresses.start + offset;
        let last = address.min(self.addresses.end - 1);
        let from = match self.context.blocks.checks(self.block, last..last + 1).first() {
            // The checks before speak for themselves, and so does one that is complete.
            Some(check) if address == check.range.end => address,
            Some(check) => check.range.start,
            None if self.addresses.end == UNKNOWN_END && error.cause == Cause::Truncated => address,
            None => self.addresses.start + starts.restarts.verified().min(offset),
        };
        // Behind a stored block's break there is nothing either.
        let to = if starts.is_seekable {
            self.addresses.end
        } else {
            self.addresses.start + starts.interval_end(offset)
        };
        self.record_damage(from..to, error.clone());
        self.state.lock().stops.push((offset, Some(error)));
    }

    fn record_damage(&self, addresses: Range<u64>, error: Error) {
        log::debug!("block {}: addresses {addresses:?} are recorded as damaged: {error}", self.block);
        self.context.damage.write().add(addresses, error);
        self.context.blocks.note_damage();
    }
}
