//! Decodes RAR members: one alone, or a solid run of them.
//!
//! Each member is packed and encrypted by itself, but a solid one goes on with the window and the tables
//! of the one before. `unpack` takes a [`Run`] through the decoders of `rars`, a member at a time.
//!
//! Those cannot stop within a member. A run of small members is therefore decoded on the reader's thread,
//! each member into a buffer, and a run with a large one on a thread of its own (`worker`), which waits
//! whenever it is a little ahead.
//!
//! A plain CRC-32 is left to the cache. Any other checksum is verified here, before the member's last
//! bytes are given out (`checksum`). Stored members need no decoder, and are read in place (`stored`).

mod checksum;
mod packed;
mod stored;
mod streamed;
#[cfg(test)]
mod tests;
mod unpack;
mod worker;

use std::fmt;
use std::sync::Arc;

pub use checksum::{Checksum, Sum};
pub use stored::{decrypted, verified};

use super::budget::Charge;
use super::cipher::Keyring;
use super::cipher::rar::Cipher;
use super::{Input, Restart, Restarts, sound_prefix};
use crate::base::error::Result;
use crate::source::PackedReader;
use unpack::Unpacker;
use worker::Worker;

/// The largest member that is decoded into a buffer on the reader's thread.
const MAX_BUFFERED_SIZE: u64 = 4 << 20;

/// How a member is packed. The compressors are named after the RAR that brought them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Store,
    Rar15,
    Rar20,
    /// LZ77 or PPMd, with filters. RAR 3 and 4 use it too.
    Rar29,
    /// `version` is 1 for the longer distances of RAR 7, and otherwise 0.
    Rar50 {
        version: u8,
        dictionary: u64,
    },
    /// One with this version number, which packfs does not know.
    Unknown(u8),
}

/// What decoding needs to know of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub method: Method,
    pub packed_size: u64,
    pub size: u64,
    pub cipher: Option<Cipher>,
    pub checksum: Option<Checksum>,
}

/// Members of one method, each of which goes on from the one before. Their packed bytes lie end to end.
#[derive(Clone)]
pub struct Run {
    members: Arc<[Member]>,
    keys: Keyring,
}

impl Method {
    /// Whether a solid member of this method can go on from one of `earlier`.
    pub fn can_follow(self, earlier: Self) -> bool {
        std::mem::discriminant(&self) == std::mem::discriminant(&earlier)
    }
}

impl Run {
    pub fn new(members: impl IntoIterator<Item = Member>, keys: &Keyring) -> Self {
        Self { members: members.into_iter().collect(), keys: keys.clone() }
    }

    /// Decodes the run from `packed`. See [`sound_prefix`] for what becomes of `from` and `restarts`.
    pub(super) fn decoder(
        &self,
        packed: &PackedReader,
        from: &Restart,
        restarts: &Restarts,
        charge: Charge,
    ) -> Result<Input> {
        let unpacker = Unpacker::new(self.clone(), packed.clone(), charge);
        let run = self.clone();
        let sound_len = move |given| run.whole_members_within(given);
        if self.largest_size() <= MAX_BUFFERED_SIZE {
            sound_prefix::reader(unpacker, sound_len, from, restarts)
        } else {
            sound_prefix::reader(Worker::spawn(unpacker)?, sound_len, from, restarts)
        }
    }

    fn largest_size(&self) -> u64 {
        self.members.iter().map(|member| member.size).max().unwrap_or(0)
    }

    /// Where the last member ends that lies within the first `len` bytes.
    fn whole_members_within(&self, len: u64) -> u64 {
        let ends = self.members.iter().scan(0, |end, member| {
            *end += member.size;
            Some(*end)
        });
        ends.take_while(|end| *end <= len).last().unwrap_or(0)
    }
}

impl PartialEq for Run {
    fn eq(&self, other: &Self) -> bool {
        self.members == other.members
    }
}

impl Eq for Run {}

impl fmt::Debug for Run {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.members.fmt(out)
    }
}
