//! Keeps evicted chunks that would be costly to decode again, in an unlinked file.
//!
//! The file is an array of slots of one chunk each, reused in LRU order. It is read and written with
//! no lock held, so each read is checked against CRCs that stay in memory. The chunks of an encrypted
//! archive are encrypted here too, with a key that never leaves memory.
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

use super::chunk::{CHUNK_SIZE, Key};
use crate::base::secret::{CtrCipher, random};
use crate::codec::cipher::Keyring;

/// The unit in which a slot is read and checked, so that a small file does not cost a whole chunk.
const PAGE_SIZE: usize = 4 << 10;

/// The log tells of the first chunk that is spilled, and then of one in this many.
const SPILLS_PER_LOG_LINE: u64 = 256;

/// The spill file and its index.
pub struct Spill {
    file: File,
    /// Tells whether the mount has a password.
    keys: Keyring,
    /// Whether to encrypt even with no password.
    always_encrypts: AtomicBool,
    /// Made from a random key once there is a password. `None` inside if that failed.
    cipher: OnceLock<Option<CtrCipher>>,
    slots: Mutex<Slots>,
}

/// The index of the file.
struct Slots {
    occupied: LruCache<Key, Slot>,
    free: Vec<u64>,
    /// How many slots the file has.
    count: u64,
    /// How many it may have.
    limit: u64,
    /// How many writes there have been. It gives each its nonce.
    writes: u64,
}

/// Where a chunk is in the file, and how to read it back.
#[derive(Clone, Copy)]
struct Slot {
    index: u64,
    len: usize,
    /// The CRC of each page's plain bytes. They also expose a slot that was reused while being read.
    crcs: [u32; CHUNK_SIZE as usize / PAGE_SIZE],
    /// Set if the slot is encrypted.
    nonce: Option<u64>,
}

impl Spill {
    /// Spills into `file`, which may grow to `limit` bytes.
    pub fn new(file: File, limit: u64, keys: Keyring) -> Self {
        let slots = Slots {
            occupied: LruCache::unbounded(),
            free: Vec::new(),
            count: 0,
            limit: limit / CHUNK_SIZE,
            writes: 0,
        };
        Self {
            file,
            keys,
            always_encrypts: AtomicBool::new(false),
            cipher: OnceLock::new(),
            slots: Mutex::new(slots),
        }
    }

    /// Encrypts from now on, even with no password.
    pub fn encrypt(&self) {
        self.always_encrypts.store(true, Relaxed);
    }

    /// How many more bytes fit before a chunk has to be dropped.
    pub fn room(&self) -> u64 {
        let slots = self.slots.lock();
        slots.limit.saturating_sub(slots.occupied.len() as u64) * CHUNK_SIZE
    }

    /// The limit, and how much of it is in use.
    pub fn stats(&self) -> (u64, u64) {
        let slots = self.slots.lock();
        (slots.limit * CHUNK_SIZE, slots.occupied.len() as u64 * CHUNK_SIZE)
    }

    pub fn contains(&self, key: Key) -> bool {
        self.slots.lock().occupied.contains(&key)
    }

    fn cipher(&self) -> Option<&CtrCipher> {
        self.cipher.get_or_init(|| random().ok().map(|key| CtrCipher::new(key.into()))).as_ref()
    }

    /// Writes a chunk to a slot. If the disk is full, the file stops growing.
    pub fn put(&self, key: Key, chunk: &[u8]) {
        let Some((index, write)) = self.slots.lock().allocate() else { return };
        if write % SPILLS_PER_LOG_LINE == 1 {
            log::debug!("the cache is full, so chunks go to the spill file: {write} so far");
        }
        let nonce = (self.keys.is_in_use() || self.always_encrypts.load(Relaxed)).then_some(write);
        let mut bytes = Cow::Borrowed(chunk);
        if let Some(nonce) = nonce {
            let Some(cipher) = self.cipher() else { return };
            cipher.apply(nonce, 0, bytes.to_mut());
        }
        let crcs = std::array::from_fn(|page| chunk.chunks(PAGE_SIZE).nth(page).map_or(0, crc32fast::hash));
        let slot = Slot { index, len: chunk.len(), crcs, nonce };
        let written = self.file.write_all_at(&bytes, index * CHUNK_SIZE);
        let mut slots = self.slots.lock();
        match written {
            Ok(()) => {
                let replaced = slots.occupied.put(key, slot);
                slots.free.extend(replaced.map(|slot| slot.index));
            }
            Err(error) => {
                log::info!("the spill file cannot grow ({error}), so some data will be decoded again");
                slots.limit = slots.limit.min(slots.occupied.len() as u64);
            }
        }
    }

    /// Appends what the chunk has of `within` to `out`, and returns the chunk's length.
    pub fn read(&self, key: Key, within: Range<usize>, out: &mut Vec<u8>) -> Option<usize> {
        let slot = *self.slots.lock().occupied.get(&key)?;
        let within = within.start..within.end.min(slot.len);
        if within.is_empty() {
            return Some(slot.len);
        }
        let start = within.start / PAGE_SIZE * PAGE_SIZE;
        let mut bytes = vec![0; within.end.next_multiple_of(PAGE_SIZE).min(slot.len) - start];
        let read = self.file.read_exact_at(&mut bytes, slot.index * CHUNK_SIZE + start as u64);
        if let Some(nonce) = slot.nonce {
            self.cipher()?.apply(nonce, start as u64, &mut bytes);
        }
        if read.is_ok()
            && bytes
                .chunks(PAGE_SIZE)
                .zip(&slot.crcs[start / PAGE_SIZE..])
                .all(|(page, crc)| crc32fast::hash(page) == *crc)
        {
            out.extend_from_slice(&bytes[within.start - start..within.end - start]);
            return Some(slot.len);
        }
        log::debug!("the spilled chunk at address {} cannot be read back", key.address);
        self.slots.lock().release(key);
        None
    }

    /// Frees the slots of an archive. `keys` are all that it may have, if those are known.
    pub fn forget(&self, archive: u64, keys: Option<Vec<Key>>) {
        let mut slots = self.slots.lock();
        let keys = keys.unwrap_or_else(|| {
            slots.occupied.iter().map(|(key, _)| *key).filter(|key| key.archive == archive).collect()
        });
        for key in keys {
            slots.release(key);
        }
    }
}

impl Slots {
    /// Finds a slot to write to, evicting if need be. Returns its index and a number that no other
    /// write has had.
    fn allocate(&mut self) -> Option<(u64, u64)> {
        let index = match self.free.pop() {
            Some(index) => index,
            None if self.count < self.limit => {
                self.count += 1;
                self.count - 1
            }
            None => self.occupied.pop_lru()?.1.index,
        };
        self.writes += 1;
        Some((index, self.writes))
    }

    fn release(&mut self, key: Key) {
        let released = self.occupied.pop(&key);
        self.free.extend(released.map(|slot| slot.index));
    }
}
