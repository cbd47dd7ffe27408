//! Holds packed bytes ahead of the reader, and has threads decode the blocks in them.
//!
//! Only decoding a block tells where the next starts, so threads work on a guess: from one block
//! magic to the next. A result counts only if the reader arrives at that very bit and the block
//! passed its CRC; in every other case the reader decodes the block itself.

use std::collections::VecDeque;
use std::io::Read;
use std::thread::{self, JoinHandle};

use super::bits::BitReader;
use super::block::{self, Block};
use super::{BLOCK_MAGIC, MAGIC_BITS};
use crate::base::error::{Cause, Error, Result};
use crate::base::memory::has_room_for_thread;
use crate::base::parallel::available_cores;
use crate::codec::Input;

/// The most blocks that are decoded ahead at once. Each takes about 6 MB while it runs.
const MAX_JOBS: usize = 4;

/// Packed bytes under which a block is not worth a thread.
const MIN_JOB_LEN: usize = 1024;

/// A filter that speeds up the search for block magics. For each byte, the bit offsets at which a magic
/// that starts in the byte before would hold it.
const OFFSETS_OF_SECOND_BYTE: [u8; 256] = {
    let (mut offsets, mut offset) = ([0; 256], 0);
    while offset < 8 {
        offsets[(BLOCK_MAGIC >> (32 + offset)) as u8 as usize] |= 1 << offset;
        offset += 1;
    }
    offsets
};

/// The buffered input, and the threads that decode blocks in it.
///
/// Positions are in bits from the start of the input, and callers never go back.
pub struct Prefetcher {
    input: Input,
    /// How the input ended, once it has. A failure waits until its bytes are missed.
    ended: Option<Result<()>>,
    buffer: Vec<u8>,
    /// Bytes of the input before the buffer.
    dropped: u64,
    /// How many blocks the reader has asked for.
    blocks_taken: u64,
    /// How far the search for magics has come.
    searched: u64,
    /// The last magic found, at which the next job starts.
    last_magic: Option<u64>,
    /// The running threads in order, each with the position of its block.
    jobs: VecDeque<(u64, JoinHandle<Result<Block>>)>,
    /// How many threads to use. It is worked out when the first is wanted.
    max_jobs: Option<usize>,
}

impl Prefetcher {
    pub fn new(input: Input) -> Self {
        Self {
            input,
            ended: None,
            buffer: Vec::new(),
            dropped: 0,
            blocks_taken: 0,
            searched: 0,
            last_magic: None,
            jobs: VecDeque::new(),
            max_jobs: None,
        }
    }

    /// `len` bytes from the one that holds `position`, or all that the input has.
    pub fn bytes(&mut self, position: u64, len: usize) -> &[u8] {
        let mut start = self.index_of(position);
        if start + len > self.buffer.len() && self.ended.is_none() {
            if start > self.buffer.len() / 2 {
                self.buffer.drain(..start);
                self.dropped += std::mem::take(&mut start) as u64;
            }
            let wanted = (start + len - self.buffer.len()).max(64 << 10);
            self.ended = match self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer) {
                Ok(count) => (count < wanted).then_some(Ok(())),
                Err(error) => Some(Err(error.into())),
            };
        }
        &self.buffer[start..self.buffer.len().min(start + len)]
    }

    /// The index in the buffer of the byte that holds `position`, or the buffer's length.
    fn index_of(&self, position: u64) -> usize {
        ((position / 8 - self.dropped) as usize).min(self.buffer.len())
    }

    /// Fails if the input did not come to a proper end.
    pub fn check_end(&self) -> Result<()> {
        self.ended.clone().unwrap_or(Ok(()))
    }

    /// The error for bytes that are missing: the input's own, if it failed.
    pub fn cut_short(&self) -> Error {
        self.check_end().err().unwrap_or_else(block::cut_short)
    }

    /// Returns the block whose magic is at `position`, from a thread or by decoding it here.
    pub fn block(&mut self, position: u64) -> Result<Block> {
        self.bytes(position, block::MAX_PACKED_LEN);
        while let Some((_, mistaken)) = self.jobs.pop_front_if(|(start, _)| *start < position) {
            let _ = mistaken.join();
        }
        // One block may be all there is, or all that a random read wants.
        if self.blocks_taken > 0 {
            self.start_jobs(position);
        }
        self.blocks_taken += 1;
        if let Some((_, job)) = self.jobs.pop_front_if(|(start, _)| *start == position)
            && let Ok(Ok(block)) = job.join()
        {
            return Ok(block);
        }
        let block = Block::decode(self.bytes(position, block::MAX_PACKED_LEN), (position % 8) as usize);
        block.map_err(|error| if error.cause == Cause::Truncated { self.cut_short() } else { error })
    }

    /// Starts a thread for each span between two magics from `position` on, up to the limit.
    fn start_jobs(&mut self, position: u64) {
        // One more than the cores, so that none idles while the reader takes a block's bytes.
        let max_jobs = *self.max_jobs.get_or_insert_with(|| match available_cores() {
            1 => 0,
            cores => MAX_JOBS.min(cores + 1),
        });
        self.searched = self.searched.max(position);
        self.last_magic = self.last_magic.filter(|&magic| magic >= position);
        while self.jobs.len() < max_jobs
            && let Some(end) = self.next_magic()
        {
            let Some(start) = self.last_magic.replace(end) else { continue };
            let packed = &self.buffer[self.index_of(start)..=self.index_of(end)];
            if packed.len() >= MIN_JOB_LEN && has_room_for_thread() {
                let packed = packed.to_vec();
                let decode = move || Block::decode(&packed, (start % 8) as usize);
                let job = thread::Builder::new().name("decode".into()).spawn(decode);
                if let Ok(job) = job {
                    self.jobs.push_back((start, job));
                }
            }
        }
    }

    /// Finds the next block magic in the buffer. It may be a chance pattern inside a block.
    fn next_magic(&mut self) -> Option<u64> {
        let first = self.index_of(self.searched);
        for (index, window) in (first..).zip(self.buffer[first..].windows(7)) {
            let offsets = OFFSETS_OF_SECOND_BYTE[usize::from(window[1])];
            if offsets == 0 {
                continue;
            }
            for offset in (0..8).filter(|offset| offsets >> offset & 1 == 1) {
                let position = 8 * (self.dropped + index as u64) + offset as u64;
                if (BitReader { bytes: window, position: offset }).peek(MAGIC_BITS) == BLOCK_MAGIC {
                    // The magic does not overlap itself by a byte or more.
                    self.searched = position + 8;
                    return Some(position);
                }
            }
        }
        self.searched = self.searched.max(8 * (self.dropped + self.buffer.len().saturating_sub(6) as u64));
        None
    }
}

impl Drop for Prefetcher {
    fn drop(&mut self) {
        for (_, job) in self.jobs.drain(..) {
            let _ = job.join();
        }
    }
}
