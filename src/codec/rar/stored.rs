//! Keeps a stored member seekable though it is encrypted, or has a checksum that the cache cannot verify.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::Checksum;
use super::checksum::Verifier;
use crate::base::error::{Error, Result};
use crate::codec::cipher::Keyring;
use crate::codec::cipher::rar::{BLOCK_LEN, Cipher};
use crate::source::{Source, Storage};

/// The plain bytes of `packed`, padding included. The cipher must be seekable.
pub fn decrypted(packed: Source, cipher: Cipher, keys: &Keyring) -> Source {
    Source::new(Decrypted { packed, cipher, keys: keys.clone() })
}

/// The member of `size` bytes that `plain` starts with, verified unless that is left to the cache.
///
/// As with the cache's own checks, damage shows at the read that completes the member, in whatever order
/// its bytes were read. Every read from then on fails too.
pub fn verified(plain: Source, size: u64, checksum: Option<Checksum>, keys: &Keyring) -> Source {
    let Some(verifier) = Verifier::new(checksum, size, keys) else { return plain };
    let state = State { verifier, hashed: 0, waiting: BTreeMap::new(), damage: None };
    Source::new(Verified { len: size.min(plain.len()), plain, state: Mutex::new(state) })
}

/// The storage that [`decrypted`] makes.
struct Decrypted {
    packed: Source,
    cipher: Cipher,
    keys: Keyring,
}

impl Storage for Decrypted {
    fn len(&self) -> u64 {
        self.packed.len() / BLOCK_LEN as u64 * BLOCK_LEN as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let block_len = BLOCK_LEN as u64;
        // The block before comes out garbled, but leaves the IV of the first that is wanted.
        let start = (offset / block_len).saturating_sub(1) * block_len;
        let end = (offset + buffer.len() as u64).next_multiple_of(block_len);
        let mut blocks = self.packed.bytes(start, end - start)?;
        self.cipher.decryptor(&self.keys)?.decrypt(&mut blocks)?;
        buffer.copy_from_slice(&blocks[(offset - start) as usize..][..buffer.len()]);
        Ok(buffer.len())
    }

    fn verify(&self, range: Range<u64>) -> Result<()> {
        self.packed.verify(range)
    }

    fn is_cheap(&self) -> bool {
        self.packed.is_cheap()
    }
}

/// The storage that [`verified`] makes.
struct Verified {
    plain: Source,
    len: u64,
    state: Mutex<State>,
}

/// How far the verifying has come.
struct State {
    verifier: Verifier,
    /// How many bytes from the start it has taken in.
    hashed: u64,
    /// The end of each read beyond those, by its start. It is read again once the gap has closed.
    waiting: BTreeMap<u64, u64>,
    damage: Option<Error>,
}

impl State {
    /// Takes in what is new of `bytes`, which start at `offset` and leave no gap.
    fn hash(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        let Some(new @ [_, ..]) = bytes.get((self.hashed - offset) as usize..) else { return Ok(()) };
        self.hashed += new.len() as u64;
        self.verifier.update(new).inspect_err(|error| self.damage = Some(error.clone()))
    }
}

impl Storage for Verified {
    fn len(&self) -> u64 {
        self.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.plain.read_exact_at(buffer, offset)?;
        let mut state = self.state.lock();
        if let Some(damage) = &state.damage {
            return Err(damage.clone());
        }
        if offset > state.hashed {
            let end = state.waiting.entry(offset).or_default();
            *end = (*end).max(offset + buffer.len() as u64);
        } else {
            state.hash(buffer, offset)?;
        }
        while let Some((&start, &end)) = state.waiting.first_key_value()
            && start <= state.hashed
        {
            state.hash(&self.plain.bytes(start, end - start)?, start)?;
            state.waiting.pop_first();
        }
        Ok(buffer.len())
    }

    fn is_cheap(&self) -> bool {
        self.plain.is_cheap()
    }
}
