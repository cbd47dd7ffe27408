//! Evicted chunks that would be costly to decode again, in slots of an unlinked file.
//!
//! The file is only ever a shortcut: whatever goes wrong with it counts as a miss.

use std::borrow::Cow;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;

use super::CHUNK;
use super::store::Key;
use crate::base::secret::{CtrCipher, random};
use crate::codec::cipher::Keyring;

/// A small file is read back by this much, not by the chunk.
const PAGE: usize = 4 << 10;

pub struct Spill {
    file: File,
    keys: Keyring,
    /// Whether to encrypt even with no password.
    is_secret: AtomicBool,
    /// Made from a random key once there is a password. `None` inside if that failed.
    cipher: OnceLock<Option<CtrCipher>>,
    slots: Mutex<Slots>,
}

struct Slots {
    taken: LruCache<Key, Slot>,
    free: Vec<u64>,
    /// Slots that the file has had so far, and that it may have.
    count: u64,
    limit: u64,
    writes: u64,
}

#[derive(Clone, Copy)]
struct Slot {
    index: u64,
    len: usize,
    /// Of each page's plain bytes. They also expose a slot that was reused while being read.
    crcs: [u32; CHUNK as usize / PAGE],
    /// Set if the slot is encrypted.
    nonce: Option<u64>,
}

impl Spill {
    pub fn new(file: File, limit: u64, keys: Keyring) -> Self {
        let slots = Slots {
            taken: LruCache::unbounded(),
            free: Vec::new(),
            count: 0,
            limit: limit / CHUNK,
            writes: 0,
        };
        Self {
            file,
            keys,
            is_secret: AtomicBool::new(false),
            cipher: OnceLock::new(),
            slots: Mutex::new(slots),
        }
    }

    pub fn encrypt(&self) {
        self.is_secret.store(true, Relaxed);
    }

    pub fn room(&self) -> u64 {
        let slots = self.slots.lock();
        slots.limit.saturating_sub(slots.taken.len() as u64) * CHUNK
    }

    /// The limit, and how much of it is in use.
    pub fn stats(&self) -> (u64, u64) {
        let slots = self.slots.lock();
        (slots.limit * CHUNK, slots.taken.len() as u64 * CHUNK)
    }

    pub fn contains(&self, key: Key) -> bool {
        self.slots.lock().taken.contains(&key)
    }

    fn cipher(&self) -> Option<&CtrCipher> {
        self.cipher.get_or_init(|| random().ok().map(|key| CtrCipher::new(key.into()))).as_ref()
    }

    pub fn put(&self, key: Key, chunk: &[u8]) {
        let Some((index, write)) = self.slots.lock().claim() else { return };
        let nonce = (self.keys.is_in_use() || self.is_secret.load(Relaxed)).then_some(write);
        let mut bytes = Cow::Borrowed(chunk);
        if let Some(nonce) = nonce {
            let Some(cipher) = self.cipher() else { return };
            cipher.apply(nonce, 0, bytes.to_mut());
        }
        let crcs = std::array::from_fn(|page| chunk.chunks(PAGE).nth(page).map_or(0, crc32fast::hash));
        let slot = Slot { index, len: chunk.len(), crcs, nonce };
        let written = self.file.write_all_at(&bytes, index * CHUNK);
        let mut slots = self.slots.lock();
        match written {
            Ok(()) => {
                let replaced = slots.taken.put(key, slot);
                slots.free.extend(replaced.map(|slot| slot.index));
            }
            Err(error) => {
                log::info!("the spill file cannot grow ({error}), so some data will be decoded again");
                slots.limit = slots.limit.min(slots.taken.len() as u64);
            }
        }
    }

    /// Appends what the chunk has of `part` to `out`, and returns the chunk's length.
    pub fn read(&self, key: Key, part: Range<usize>, out: &mut Vec<u8>) -> Option<usize> {
        let slot = *self.slots.lock().taken.get(&key)?;
        let part = part.start..part.end.min(slot.len);
        if part.is_empty() {
            return Some(slot.len);
        }
        let start = part.start / PAGE * PAGE;
        let mut bytes = vec![0; part.end.next_multiple_of(PAGE).min(slot.len) - start];
        let read = self.file.read_exact_at(&mut bytes, slot.index * CHUNK + start as u64);
        if let Some(nonce) = slot.nonce {
            self.cipher()?.apply(nonce, start as u64, &mut bytes);
        }
        if read.is_ok()
            && bytes
                .chunks(PAGE)
                .zip(&slot.crcs[start / PAGE..])
                .all(|(page, crc)| crc32fast::hash(page) == *crc)
        {
            out.extend_from_slice(&bytes[part.start - start..part.end - start]);
            return Some(slot.len);
        }
        self.slots.lock().release(key);
        None
    }

    pub fn forget(&self, archive: u64) {
        let mut slots = self.slots.lock();
        let keys: Vec<Key> =
            slots.taken.iter().map(|(key, _)| *key).filter(|key| key.archive == archive).collect();
        keys.into_iter().for_each(|key| slots.release(key));
    }
}

impl Slots {
    /// A slot to write to, and a number that no other write has had.
    fn claim(&mut self) -> Option<(u64, u64)> {
        let index = match self.free.pop() {
            Some(index) => index,
            None if self.count < self.limit => {
                self.count += 1;
                self.count - 1
            }
            None => self.taken.pop_lru()?.1.index,
        };
        self.writes += 1;
        Some((index, self.writes))
    }

    fn release(&mut self, key: Key) {
        let released = self.taken.pop(&key);
        self.free.extend(released.map(|slot| slot.index));
    }
}
