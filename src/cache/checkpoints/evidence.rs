//! What earlier decoders of a block have given, against which later ones are checked.

use std::collections::BTreeMap;

use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::cache::CHUNK_SIZE;
use crate::graph::{Digest, Hasher};

/// The CRC of each chunk that has been decoded, and the progress of the block's own digest.
///
/// No one decoder need run through the block, so the digest is taken here, a chunk at a time and in order. A
/// chunk that it has taken in is vouched for by the digest if it comes with the same CRC again.
#[derive(Default)]
pub struct Evidence {
    /// By the chunk's offset.
    crcs: BTreeMap<u64, u32>,
    /// The offsets of the CRCs that [`Self::encode_news`] has not written.
    news: Vec<u64>,
    digest: Option<Progress>,
}

/// A digest that is under way.
#[derive(Clone)]
struct Progress {
    expected: Digest,
    hasher: Hasher,
    /// How many bytes it has taken in. It takes the last chunk only if it then comes out right.
    hashed: u64,
}

impl Evidence {
    pub fn new(digest: Option<&Digest>) -> Self {
        let digest =
            digest.map(|digest| Progress { expected: digest.clone(), hasher: digest.hasher(), hashed: 0 });
        Self { digest, ..Self::default() }
    }

    /// Takes in the chunk at `offset`. Returns whether it agrees with all that is known.
    ///
    /// With `has_checks`, other checksums cover all of the chunk, so that it does not depend on the digest.
    pub fn admit(&mut self, offset: u64, chunk: &[u8], is_last: bool, has_checks: bool) -> bool {
        let (crc, known) = (crc32fast::hash(chunk), self.crcs.get(&offset).copied());
        if known.is_some_and(|known| known != crc) {
            return false;
        }
        match &mut self.digest {
            Some(digest) if offset == digest.hashed => {
                digest.hasher.update(chunk);
                if is_last && digest.hasher.digest() != digest.expected {
                    return false;
                }
                digest.hashed += chunk.len() as u64;
            }
            Some(digest) if !has_checks && (offset > digest.hashed || known.is_none()) => return false,
            _ => {}
        }
        self.learn(offset, crc);
        true
    }

    fn learn(&mut self, offset: u64, crc: u32) {
        if self.crcs.insert(offset, crc).is_none() {
            self.news.push(offset);
        }
    }

    /// Takes over all that `old` knows of a block with the same bytes.
    pub fn inherit(&mut self, old: &Self) {
        for (&offset, &crc) in &old.crcs {
            self.learn(offset, crc);
        }
        if let (Some(digest), Some(old)) = (&mut self.digest, &old.digest)
            && digest.expected == old.expected
        {
            *digest = old.clone();
        }
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// Writes the CRCs that are new since the last call, and the digest's progress.
    pub fn encode_news(&mut self, bytes: &mut Vec<u8>) {
        bytes.put_varint(self.news.len() as u64);
        for offset in self.news.drain(..) {
            bytes.put_varint(offset / CHUNK_SIZE).put_u32(self.crcs[&offset]);
        }
        if let Some(digest) = &self.digest {
            bytes.put_varint(digest.hashed).put_counted(&digest.hasher.save());
        }
    }

    /// Adds what [`Self::encode_news`] has written. The order of such calls does not matter.
    pub fn merge(&mut self, bytes: &mut Bytes<'_>) -> Result<()> {
        for _ in 0..bytes.varint()? {
            self.crcs.insert(bytes.varint()?.saturating_mul(CHUNK_SIZE), bytes.u32()?);
        }
        if let Some(digest) = &mut self.digest {
            let (hashed, hasher) = (bytes.varint()?, digest.expected.resume(bytes.counted()?)?);
            if hashed > digest.hashed {
                digest.hashed = hashed;
                digest.hasher = hasher;
            }
        }
        Ok(())
    }
}
