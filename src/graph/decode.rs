//! Builds a block's decoder, which gives exactly the block's bytes or an error.
//!
//! Checks that cover a whole stream run on the read after its last byte, so a caller must read
//! until it gets 0 before it trusts them.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::digest::{Digest, verifying};
use super::{Destination, Graph};
use crate::base::bytes::at_most;
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::codec::cipher::Keyring;
use crate::codec::lzma::recording::Layout;
use crate::codec::{Budget, Coder, Input, Recorder, Restart, Restarts};
use crate::source::{PackedReader, Source};

/// The unread bytes of a coder's input at which they count as damage. It is more than any padding.
const MAX_LEFT_OVER: u64 = 1 << 20;

/// What decoders need from the mount.
#[derive(Clone)]
pub struct DecodeContext {
    pub keys: Keyring,
    /// The most memory that one block's decoders may take: `memlimit=`.
    pub memory_limit: u64,
}

impl Default for DecodeContext {
    fn default() -> Self {
        Self { keys: Keyring::default(), memory_limit: limits::DEFAULT_DECODER_MEMORY }
    }
}

/// The unit that is decoded as one stream: a coder graph over ranges of packed bytes.
#[derive(Clone)]
pub struct Block {
    pub graph: Graph,
    pub source: Source,
    /// One range for each stored stream of the graph.
    pub packed: Vec<Range<u64>>,
    /// What each coder decodes to. Empty for a lone coder whose size only decoding can tell.
    pub sizes: Vec<u64>,
    /// A checksum of all the decoded bytes. A block that has one has no restart points but checkpoints.
    pub digest: Option<Digest>,
}

impl Block {
    /// The block of one coder, which decodes `packed` to `size` bytes.
    pub fn single(coder: Coder, source: Source, packed: Range<u64>, size: u64) -> Self {
        Self { graph: Graph::single(coder), source, packed: vec![packed], sizes: vec![size], digest: None }
    }

    /// The decoded size, unless only decoding can tell.
    pub fn size(&self) -> Option<u64> {
        self.sizes.get(self.graph.root).copied()
    }

    /// What the coders' parameters tell of the decoders' memory. Their [`Budget`] has the full figure.
    pub fn decoder_memory(&self) -> u64 {
        let size = |coder: usize| self.sizes.get(coder).copied().unwrap_or(u64::MAX);
        self.graph.coders.iter().enumerate().map(|(index, coder)| coder.decoder_memory(size(index))).sum()
    }

    /// The block's only coder and its packed stream, if there is no digest. Only such a block can be
    /// decoded from the middle.
    fn lone_coder(&self) -> Option<(&Coder, PackedReader)> {
        match (&self.graph.coders[..], &self.packed[..], &self.digest) {
            ([coder], [packed], None) => Some((coder, self.source.stream(packed.clone()))),
            _ => None,
        }
    }

    /// Whether every byte is a restart point, with the same packed and decoded offset.
    pub fn is_seekable(&self) -> bool {
        matches!(self.lone_coder(), Some((Coder::Copy, _)))
    }

    /// Whether decoding all of it is certain to run a checksum over all of it.
    pub fn has_checksum(&self) -> bool {
        self.digest.is_some() || self.graph.coders.iter().any(Coder::has_checksum)
    }

    /// Whether its decoder verifies bytes before it gives them, so that its end has no more to say of them.
    pub fn is_verified_as_it_goes(&self) -> bool {
        matches!(self.graph.coders[..], [Coder::Cab(_)])
    }

    /// Adds the restart points that can be found without decoding.
    pub fn find_restarts(&self, restarts: &Restarts) {
        if let Some((coder, packed)) = self.lone_coder() {
            coder.find_restarts(&packed, restarts);
        }
    }

    /// Decodes the block from its start.
    pub fn decoder(&self, decoding: &DecodeContext) -> Result<Input> {
        let budget = decoding.memory_limit.into();
        self.decoder_from(&Restart::default(), &Restarts::default(), &decoding.keys, &budget)
    }

    /// Decodes the block from a restart point, and adds the points that it passes to `restarts`. `from`
    /// is the default point, or one that this block has put there.
    pub fn decoder_from(
        &self,
        from: &Restart,
        restarts: &Restarts,
        keys: &Keyring,
        budget: &Budget,
    ) -> Result<Input> {
        budget.charge(self.decoder_memory(), self.size().unwrap_or(u64::MAX))?;
        if let Some((coder, packed)) = self.lone_coder()
            && let Some(decoder) =
                coder.restartable_decoder(&packed, self.size(), from, restarts, budget.clone())
        {
            let decoder = decoder.map_err(|error| with_memory_needed(error, budget))?;
            return Ok(match self.size() {
                Some(size) => {
                    ExactReader::boxed(coder, decoder, size.saturating_sub(from.decoded), Vec::new())
                }
                None => decoder,
            });
        }
        let decoder =
            self.subtree(self.graph.root, keys, budget).map_err(|error| with_memory_needed(error, budget))?;
        Ok(match &self.digest {
            Some(expected) => verifying(decoder, expected),
            None => decoder,
        })
    }

    /// The LZMA stream that gives the block's bytes, by itself or through a branch filter, and its coder's index.
    fn lzma_stream(&self) -> Option<(Layout, usize)> {
        let is_branch = matches!(self.graph.coders[self.graph.root], Coder::Branch { .. });
        let coder = self.graph.main_chain().nth(is_branch.into())?;
        let (size, packed) = (self.sizes.get(coder).copied(), self.lone_coder().map(|(_, packed)| packed));
        Some((Layout::of(&self.graph.coders[coder], size, packed.as_ref())?, coder))
    }

    /// The size of the LZMA dictionary, if the block can have checkpoints.
    pub fn checkpoint_dictionary(&self) -> Option<u64> {
        self.lzma_stream().map(|(layout, _)| layout.dictionary())
    }

    /// The checksum of all its decoded bytes that [`Self::recording_decoder`] leaves to its caller.
    pub fn checkpoint_digest(&self) -> Option<Digest> {
        self.digest.clone().or_else(|| self.lzma_stream()?.0.crc.map(Digest::Crc32))
    }

    /// Decodes a block that can have checkpoints, and gives those that it passes to `recorder`. `from` is one of
    /// them, or one that [`Self::find_restarts`] has found.
    ///
    /// Behind a checkpoint, a branch filter may get its first few bytes wrong.
    pub fn recording_decoder(
        &self,
        from: &Restart,
        recorder: Arc<dyn Recorder>,
        keys: &Keyring,
        budget: &Budget,
    ) -> Result<Input> {
        budget.charge(self.decoder_memory(), self.size().unwrap_or(u64::MAX))?;
        let (layout, index) = self.lzma_stream().ok_or_else(mismatch)?;
        let (coder, size, mut feeders) =
            (&self.graph.coders[index], self.sizes.get(index).copied(), Vec::new());
        let open = |offset: u64| -> Result<Input> {
            match self.graph.destinations(index).next().ok_or_else(mismatch)? {
                Destination::Stored(stream) => Ok(Box::new(self.stored(stream)?.skipping(offset))),
                // A cipher, which is quick to run up to there.
                Destination::Coder(next) => {
                    let mut feeder = Feeder(Arc::new(Mutex::new(self.subtree(next, keys, budget)?)));
                    io::copy(&mut feeder.by_ref().take(offset), &mut io::sink())?;
                    feeders.push(feeder.clone());
                    Ok(Box::new(feeder))
                }
            }
        };
        let mut decoder = layout
            .decoder(open, from, recorder, budget)
            .map_err(|error| with_memory_needed(error, budget))?;
        if let Some(size) = size {
            decoder = ExactReader::boxed(coder, decoder, size.saturating_sub(from.decoded), feeders);
        }
        let filter @ &Coder::Branch { kind, start } = &self.graph.coders[self.graph.root] else {
            return Ok(decoder);
        };
        // It has to start where an instruction may.
        let (aligned, size) = (from.decoded.next_multiple_of(16), self.size().ok_or_else(mismatch)?);
        let mut unfiltered = vec![0; (aligned - from.decoded) as usize];
        decoder.read_exact(&mut unfiltered)?;
        let feeder = Feeder(Arc::new(Mutex::new(decoder)));
        let resumed = Coder::Branch { kind, start: start.wrapping_add(aligned as u32) };
        let filtered = resumed.decoder(vec![Box::new(feeder.clone())], size, keys, budget.clone())?;
        let decoder = Box::new(io::Cursor::new(unfiltered).chain(filtered));
        Ok(ExactReader::boxed(filter, decoder, size.saturating_sub(from.decoded), vec![feeder]))
    }

    /// The packed stream with this index.
    fn stored(&self, index: usize) -> Result<PackedReader> {
        Ok(self.source.stream(self.packed.get(index).ok_or_else(mismatch)?.clone()))
    }

    /// Decodes only as far up the graph as `coder`, which gives what entered that coder when encoding.
    pub fn decoder_of(&self, coder: usize, decoding: &DecodeContext) -> Result<Input> {
        self.subtree(coder, &decoding.keys, &decoding.memory_limit.into())
    }

    /// Builds the decoder of `coder` on top of the decoders of those that it is bound to.
    fn subtree(&self, coder: usize, keys: &Keyring, budget: &Budget) -> Result<Input> {
        let (mut inputs, mut feeders) = (Vec::<Input>::new(), Vec::new());
        for destination in self.graph.destinations(coder) {
            inputs.push(match destination {
                Destination::Stored(index) => Box::new(self.stored(index)?),
                Destination::Coder(next) => {
                    let feeder = Feeder(Arc::new(Mutex::new(self.subtree(next, keys, budget)?)));
                    feeders.push(feeder.clone());
                    Box::new(feeder)
                }
            });
        }
        let size = *self.sizes.get(coder).ok_or_else(mismatch)?;
        let coder = &self.graph.coders[coder];
        let decoder = coder.decoder(inputs, size, keys, budget.clone())?;
        Ok(ExactReader::boxed(coder, decoder, size, feeders))
    }
}

fn mismatch() -> Error {
    Error::damaged("a block's streams do not match its coders")
}

/// Adds to an `ENOMEM` how much was asked for, since a library only says that it is out of memory.
fn with_memory_needed(error: Error, budget: &Budget) -> Error {
    if error.errno() == libc::ENOMEM { budget.out_of_memory_error() } else { error }
}

/// A decoder that feeds another, still in reach so that its last checks can be made to run.
#[derive(Clone)]
struct Feeder(Arc<Mutex<Input>>);

impl Read for Feeder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.lock().read(buffer)
    }
}

/// Holds a decoder to the size that the archive records for it.
struct ExactReader {
    decoder: Input,
    /// The bytes that the decoder has yet to give.
    left: u64,
    /// Whether to read past the last byte; see [`Coder::marks_its_end`].
    check_end: bool,
    /// The decoders that this one reads from.
    feeders: Vec<Feeder>,
    /// The result of [`Self::finish`]. It is kept, since the coder that this one feeds may pass over an
    /// error and ask again.
    end_result: Option<Result<()>>,
}

impl ExactReader {
    fn boxed(coder: &Coder, decoder: Input, size: u64, feeders: Vec<Feeder>) -> Input {
        Box::new(Self { decoder, left: size, check_end: coder.marks_its_end(), feeders, end_result: None })
    }

    /// Checks that nothing follows the last byte, and reads the feeders to their ends so that their
    /// checks run.
    fn finish(&mut self) -> Result<()> {
        let too_long = || Err(Error::damaged("data is longer than its header says"));
        if self.check_end && self.decoder.read(&mut [0])? != 0 {
            return too_long();
        }
        for feeder in self.feeders.drain(..) {
            if io::copy(&mut feeder.take(MAX_LEFT_OVER), &mut io::sink())? == MAX_LEFT_OVER {
                return too_long();
            }
        }
        Ok(())
    }
}

impl Read for ExactReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == 0 {
            let end_result = self.end_result.take().unwrap_or_else(|| self.finish());
            self.end_result.insert(end_result).clone()?;
        }
        let len = at_most(buffer.len(), self.left);
        if len == 0 {
            return Ok(0);
        }
        match self.decoder.read(&mut buffer[..len])? {
            0 => Err(Error::damaged("data is shorter than its header says").into()),
            count => {
                self.left -= count as u64;
                Ok(count)
            }
        }
    }
}
