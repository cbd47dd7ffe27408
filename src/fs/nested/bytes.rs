//! A member's bytes as the storage of the archive in it.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::base::error::{Error, Result};
use crate::cache::CHUNK_SIZE;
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
        Arc::new(Self { place: RwLock::new(Place { content: Content::EMPTY, archive: None }), journal })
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

    /// Runs every checksum that the archive around it has of these bytes.
    ///
    /// An inner archive is read only in parts, and a save must not give damaged bytes a new checksum.
    pub fn verify(&self) -> Result<()> {
        let place = self.place.read();
        let (extents, Some(archive)) = (place.content.all_extents(), place.archive.clone()) else {
            return Ok(());
        };
        drop(place);
        let mut buffer = Vec::new();
        for Extent { len, origin, .. } in extents {
            let Some(Origin::Archive(start)) = origin else { continue };
            let end = start + len;
            for address in (start..end).step_by(CHUNK_SIZE as usize) {
                buffer.clear();
                archive.decoded.read(address..end.min(address + CHUNK_SIZE), &mut buffer)?;
            }
            archive.decoded.verify(start..end)?;
        }
        Ok(())
    }
}

impl Storage for Arc<MemberBytes> {
    fn len(&self) -> u64 {
        self.place.read().content.size()
    }

    /// Reads from one extent, and no more than a chunk.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let place = self.place.read();
        let wanted = offset..offset + CHUNK_SIZE.min(buffer.len() as u64);
        let Some(&Extent { len, origin, .. }) = place.content.extents(wanted).first() else { return Ok(0) };
        let mut bytes = Vec::new();
        match (origin, place.archive.clone(), &self.journal) {
            (Some(Origin::Archive(address)), Some(archive), _) => {
                drop(place);
                archive.decoded.read(address..address + len, &mut bytes)?;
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
