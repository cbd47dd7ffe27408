//! Keeps what precedes damage readable, in a stream that can be decoded only from its front.
//!
//! Where a block's files have no CRC, the cache keeps what lies before damage only up to the last verified
//! restart point. So a decoder that fails leaves such a point behind what its checksums have vouched for.
//! All that follows the point is lost, and no decoder can start there.

use std::io::{self, Read};

use super::blockwise::{self, BlockDecoder};
use super::{Input, Restart, Restarts};
use crate::base::error::{Error, Result};

/// Makes a reader of `decoder`, unless `from` is the point that an earlier one has left at its failure.
///
/// `sound_len` tells how many of the bytes that were given out stay sound if damage follows them.
pub(super) fn reader(
    decoder: impl BlockDecoder,
    sound_len: impl Fn(u64) -> u64 + Send + 'static,
    from: &Restart,
    restarts: &Restarts,
) -> Result<Input> {
    if from.decoded > 0 {
        return Err(Error::damaged("the data before it is damaged"));
    }
    Ok(Box::new(PrefixReader {
        decoded: blockwise::reader(decoder),
        given: 0,
        sound_len,
        restarts: restarts.clone(),
    }))
}

/// The reader that [`reader`] makes.
struct PrefixReader<F> {
    decoded: Input,
    /// How many bytes have been read.
    given: u64,
    sound_len: F,
    restarts: Restarts,
}

impl<F: Fn(u64) -> u64> Read for PrefixReader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoded.read(buffer).map_err(Error::from).inspect_err(|error| {
            let decoded = (self.sound_len)(self.given);
            if error.is_damage() && decoded > 0 {
                self.restarts.add(Restart { decoded, verified: true, ..Restart::default() });
            }
        })?;
        self.given += count as u64;
        Ok(count)
    }
}
