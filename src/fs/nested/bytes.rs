//! A member's bytes as the storage of the archive in it.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::base::error::{About, Error, Result};
use crate::cache::{CHUNK_SIZE, Decoded};
use crate::format::Archive;
use crate::fs::content::{Content, Extent, Origin};
use crate::fs::editor::JournalBytes;
use crate::source::{Source, Storage};

/// A copy of a member's extents, which keeps what they point to alive.
///
/// Its bytes never change once they are read, but a save may move them.
pub(in crate::fs) struct MemberBytes {
    place: RwLock<Place>,
    journal: Option<Arc<JournalBytes>>,
}

/// Where the bytes are.
struct Place {
    content: Content,
    /// The archive that its addresses refer to, if it has any.
    archive: Option<Arc<Archive>>,
}

impl MemberBytes {
    /// No bytes yet, in a filesystem that has `journal`.
    pub fn new(journal: Option<Arc<JournalBytes>>) -> Arc<Self> {
        let place = RwLock::new(Place { content: Content::EMPTY, archive: None });
        Arc::new(Self { place, journal })
    }

    pub fn source(self: &Arc<Self>) -> Source {
        Source::new(self.clone())
    }

    pub fn content(&self) -> Content {
        self.place.read().content.clone()
    }

    pub fn journal_ranges(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        self.place.read().content.journal_ranges()
    }

    /// Reads `content` from now on, which the caller keeps from being reclaimed meanwhile.
    pub fn point_to(self: &Arc<Self>, content: Content, archive: &Arc<Archive>) {
        if content.in_journal() > 0 {
            self.borrow_journal();
        }
        let place = Place { archive: content.uses_archive().then(|| archive.clone()), content };
        // Closing the old archive need not hold up readers.
        let _old = std::mem::replace(&mut *self.place.write(), place);
    }

    /// Points the `len` bytes at `offset` to the journal, which must be pinned.
    pub fn write(self: &Arc<Self>, offset: u64, len: u64, position: u64) {
        self.borrow_journal();
        self.place.write().content.write(offset, len, Origin::Journal(position));
    }

    fn borrow_journal(self: &Arc<Self>) {
        if let Some(journal) = &self.journal {
            journal.lend(self);
        }
    }

    /// Reads all the bytes, and runs every checksum that the archive around them has of them.
    ///
    /// An inner archive is read only in parts, and a save must not give damaged bytes a new checksum.
    pub fn verify_all(&self) -> Result<()> {
        let mut buffer = Vec::new();
        self.for_each_in_archive(0..u64::MAX, |decoded, addresses| {
            for address in addresses.clone().step_by(CHUNK_SIZE as usize) {
                buffer.clear();
                decoded.read(address..addresses.end.min(address + CHUNK_SIZE), &mut buffer)?;
            }
            decoded.verify(addresses)
        })
    }

    /// Runs the checksums that the archive around these bytes has of those that have been read.
    pub fn verify_what_was_read(&self) -> Result<()> {
        self.for_each_in_archive(0..u64::MAX, Decoded::verify)
    }

    /// Fails if the archive around these bytes has found any of them to be damaged.
    pub fn check_known_damage(&self) -> Result<()> {
        self.for_each_in_archive(0..u64::MAX, |decoded, addresses| decoded.check_known_damage(&addresses))
    }

    /// Calls `visit` with the addresses of those bytes at `offsets` that lie in the archive. It holds no lock then.
    fn for_each_in_archive(
        &self,
        offsets: Range<u64>,
        mut visit: impl FnMut(&Decoded, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let place = self.place.read();
        let Some(archive) = place.archive.clone() else { return Ok(()) };
        let extents = place.content.extents(offsets);
        drop(place);
        for Extent { len, origin, .. } in extents {
            if let Some(Origin::Archive(address)) = origin {
                visit(&archive.decoded, address..address + len)?;
            }
        }
        Ok(())
    }
}

impl Storage for Arc<MemberBytes> {
    fn len(&self) -> u64 {
        self.place.read().content.size()
    }

    /// Reads from one extent, and no more than a chunk.
    ///
    /// The bytes are given even if the member fails its checksum. A file inside is judged by its own, so that damage
    /// to one leaves its neighbours readable. A file that has none goes through [`Self::verify`].
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let place = self.place.read();
        let wanted = offset..offset + CHUNK_SIZE.min(buffer.len() as u64);
        let Some(&Extent { len, origin, .. }) = place.content.extents(wanted).first() else { return Ok(0) };
        let mut bytes = Vec::new();
        match (origin, place.archive.clone(), &self.journal) {
            (Some(Origin::Archive(address)), Some(archive), _) => {
                drop(place);
                archive.decoded.read_unverified(address..address + len, &mut bytes)?;
            }
            // Once the lock is gone, the journal may give these bytes' space back.
            (Some(Origin::Journal(position)), _, Some(journal)) => {
                journal.data.read(position..position + len, &mut bytes)?;
            }
            (None, ..) => bytes.resize(len as usize, 0),
            _ => return Err(Error::os(libc::EIO)),
        }
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }

    fn verify(&self, range: Range<u64>) -> Result<()> {
        self.for_each_in_archive(range, Decoded::verify).about("in the archive around it")
    }

    fn is_cheap(&self) -> bool {
        false
    }

    fn is_cheap_to_read(&self, range: Range<u64>) -> bool {
        let place = self.place.read();
        place.content.extents(range).into_iter().all(|extent| match (extent.origin, &place.archive) {
            (Some(Origin::Archive(address)), Some(archive)) => {
                archive.decoded.is_cheap_to_read(address..address + extent.len)
            }
            _ => true,
        })
    }
}
