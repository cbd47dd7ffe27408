//! A running decoder, which never passes off a failure of its source as damage.
//!
//! Damage is remembered for the life of the mount, whereas a failed read of the source may succeed
//! the next time. A codec cannot be trusted to keep the two apart: a library may report its reader's
//! error as corrupt data, take it for the end of the input, or decode on from zeros. So each decoder
//! reads through a [`WatchedSource`], and once that has seen a failure, nothing the codec says counts.
//!
//! A block with no checksum, such as a tar inside a zip, has nothing to tell wrong packed bytes by. Its watched
//! source gives only bytes that have passed the checksums of the archives around it.

use std::io::{self, Read};
use std::sync::{Arc, OnceLock};

use super::checkpoints::Checkpoints;
use super::open_block::OpenBlock;
use crate::base::error::{Error, Result};
use crate::codec::{Budget, Input, Restart};
use crate::graph::Block;
use crate::source::{Source, Storage};

/// Decodes one block from a restart point on.
pub struct Decoder {
    output: Input,
    budget: Budget,
    /// The checkpoints that it works with, which have to accept all that it gives.
    pub checkpoints: Option<Arc<Checkpoints>>,
    /// The first error of the source.
    source_failure: Arc<OnceLock<Error>>,
}

/// The outcome of running a decoder for up to a chunk.
pub struct Step {
    pub bytes: Vec<u8>,
    /// How the stream ended behind these bytes, if it did. An error here is always damage.
    pub ended: Option<Result<()>>,
}

impl Decoder {
    /// Starts decoding `open` at `from`. The restart points that it passes are added to `checkpoints`, or
    /// else to the block's own.
    pub fn start(open: &OpenBlock, from: &Restart, checkpoints: Option<&Arc<Checkpoints>>) -> Result<Self> {
        let OpenBlock { block, starts, context, .. } = open;
        let source_failure = Arc::new(OnceLock::new());
        let watched = WatchedSource {
            source: block.source.clone(),
            verifies: !open.has_checksum,
            failure: source_failure.clone(),
        };
        let block = Block { source: Source::new(watched), ..block.clone() };
        let (keys, checkpoints) = (&context.decoding.keys, checkpoints.cloned());
        let budget = Budget::new(context.decoding.memory_limit, &context.cache.promised);
        let started = match checkpoints.clone() {
            Some(checkpoints) => block.recording_decoder(from, checkpoints, keys, &budget),
            None => block.decoder_from(from, &starts.restarts, keys, &budget),
        };
        match started {
            Ok(output) => Ok(Self { output, budget, checkpoints, source_failure }),
            Err(error) => Err(source_failure.get().cloned().unwrap_or(error)),
        }
    }

    /// The bytes of memory that it holds.
    pub fn memory(&self) -> u64 {
        self.budget.used()
    }

    /// Decodes `len` bytes, or fewer if the stream ends or is damaged. Any other failure is an `Err`.
    ///
    /// `is_last` says that these bytes end the block.
    pub fn step(&mut self, len: u64, is_last: bool) -> Result<Step> {
        let mut bytes = vec![0; len as usize];
        let mut filled = 0;
        let mut fill = || -> io::Result<bool> {
            while filled < bytes.len() {
                match self.output.read(&mut bytes[filled..])? {
                    0 => return Ok(true),
                    count => filled += count,
                }
            }
            // The read after the last byte runs the checks that cover the whole stream.
            Ok(is_last && self.output.read(&mut [0])? == 0)
        };
        let has_ended = fill().map_err(Error::from);
        bytes.truncate(filled);
        self.budget.note_output(filled as u64);
        if let Some(failure) = self.source_failure.get() {
            return Err(failure.clone());
        }
        let ended = match has_ended {
            Ok(false) => None,
            Ok(true) => Some(Ok(())),
            Err(error) if error.is_damage() => Some(Err(error)),
            Err(error) => return Err(error),
        };
        Ok(Step { bytes, ended })
    }
}

/// Passes reads on to a source, and records the first that fails.
struct WatchedSource {
    source: Source,
    /// Whether each read waits for [`Source::verify`].
    verifies: bool,
    failure: Arc<OnceLock<Error>>,
}

impl Storage for WatchedSource {
    fn len(&self) -> u64 {
        self.source.len()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        // Reading as a stream moves the source's measure of progress.
        let mut stream = self.source.stream(offset..offset + buffer.len() as u64);
        let verified = |count: usize| {
            if self.verifies {
                self.source.verify(offset..offset + count as u64)?;
            }
            Ok(count)
        };
        match stream.read(buffer).map_err(Error::from).and_then(verified) {
            Ok(count) => Ok(count),
            // The only damage that a source reports is that its bytes end early.
            Err(error) if error.is_damage() => Ok(0),
            Err(error) => Err(self.failure.get_or_init(|| error).clone()),
        }
    }

    fn is_cheap(&self) -> bool {
        self.source.is_cheap()
    }
}
