//! Decodes concatenated gzip members (RFC 1952, 2.2), lzip members or zstd frames (RFC 8878, 3.1) as one
//! stream. All are called members here: each stands alone, and has its own checksum.
//!
//! The stream ends at the first bytes that do not start a member. The start of a member is a restart
//! point with no state.

use super::pump::{BufferDecoder, StepResult};
use super::restart::RestartTracker;
use super::{Restart, Restarts};
use crate::base::error::{Error, Result};

/// The bytes that are read to tell whether another member follows.
const MAGIC_LEN: usize = 4;

/// Decodes one member at a time.
pub trait MemberDecoder: Send + 'static {
    /// The format's name, for messages.
    const FORMAT: &str;

    /// Whether a member can start with these one to four bytes.
    fn may_start(magic: &[u8]) -> bool;

    /// Gets ready for a member whose first four bytes have been read.
    fn begin(&mut self, magic: &[u8]) -> Result<()>;

    /// Decodes as [`BufferDecoder::decode_step`] does, up to the end of the member. `tracker` stands where the step
    /// starts.
    fn decode_step(&mut self, input: &[u8], output: &mut [u8], tracker: &mut RestartTracker) -> StepResult;
}

/// Runs a [`MemberDecoder`] over each member in turn, and records the restart points between them.
pub struct MultiMemberDecoder<M> {
    member: M,
    /// What has been read of the next member's magic. `None` inside a member.
    magic: Option<Vec<u8>>,
    tracker: RestartTracker,
}

impl<M: MemberDecoder> MultiMemberDecoder<M> {
    /// Starts at the point `from`. If that has a state, `member` must have resumed from it already.
    pub fn new(member: M, from: &Restart, restarts: &Restarts) -> Self {
        Self {
            member,
            magic: from.state.is_empty().then(Vec::new),
            tracker: RestartTracker::new(from, restarts),
        }
    }

    /// Adds to `magic` from `input`, and begins a member or ends the stream once that tells which.
    fn look_for_member(&mut self, mut magic: Vec<u8>, input: &[u8]) -> StepResult {
        let consumed = input.len().min(MAGIC_LEN - magic.len());
        magic.extend_from_slice(&input[..consumed]);
        let start = self.tracker.packed.saturating_add(consumed as u64) - magic.len() as u64;
        let is_first = start == 0;
        let ended = if magic.is_empty() {
            Ok(!is_first)
        } else if !M::may_start(&magic) && is_first {
            Err(Error::damaged(format!("this is not {} data", M::FORMAT)))
        } else if !M::may_start(&magic) {
            self.tracker.trailer_at(start);
            Ok(true)
        } else if magic.len() < MAGIC_LEN {
            self.magic = Some(magic);
            Ok(false)
        } else {
            self.tracker.keep_verified_if_far();
            self.member.begin(&magic).map(|()| false)
        };
        StepResult { consumed, produced: 0, ended }
    }
}

impl<M: MemberDecoder> BufferDecoder for MultiMemberDecoder<M> {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        let (mut step, inside) = match self.magic.take() {
            Some(magic) => (self.look_for_member(magic, input), false),
            None => (self.member.decode_step(input, output, &mut self.tracker), true),
        };
        self.tracker.advance(&step);
        match step.ended {
            Ok(true) if inside => {
                self.tracker.verified(&[]);
                self.magic = Some(Vec::new());
                if step.is_stuck() {
                    return self.decode_step(input, output);
                }
                step.ended = Ok(false);
            }
            Ok(false) if step.is_stuck() => self.tracker.keep_verified(),
            Err(_) => self.tracker.keep_verified(),
            Ok(_) => {}
        }
        step
    }
}
