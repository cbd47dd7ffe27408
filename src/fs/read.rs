//! Reading files, and telling the cache what will be read next.
//!
//! A read has two steps. [`Filesystem::begin_read`] finds the bytes under the state's lock, and never
//! decodes. [`Filesystem::finish_read`] fetches them with no lock held. In between, the caller can
//! ask [`PendingRead::is_cheap`] and choose a thread for the second step.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::content::{Content, Extent, Origin};
use super::{Filesystem, Ino};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::text::Escaped;
use crate::cache::Decoded;
use crate::cache::pattern::SequentialDetector;
use crate::format::Archive;
use crate::journal::DataFile;

/// A read whose place in the archive is settled, so that it can be finished with no lock held.
pub struct PendingRead {
    ino: Ino,
    /// The archive that the addresses belong to. A save may replace the mount's meanwhile.
    archive: Arc<Archive>,
    fragments: Vec<Fragment>,
    /// The address at which the extent that is read ends, if that is only one. Most files have no other.
    file_end: Option<u64>,
}

/// Consecutive bytes of a read that come from one place.
enum Fragment {
    /// Bytes that were inline, in the journal or in a hole.
    Ready(Vec<u8>),
    /// Addresses that are yet to be read.
    InArchive(Range<u64>),
}

/// Appends the bytes of `extent` to `out`.
pub(super) fn read_extent(
    extent: Extent,
    archive: &Decoded,
    journal: Option<&DataFile>,
    out: &mut Vec<u8>,
) -> Result<()> {
    match (extent.origin, journal) {
        (Some(Origin::Archive(address)), _) => archive.read(address..address + extent.len, out),
        (Some(Origin::Journal(position)), Some(journal)) => {
            journal.read(position..position + extent.len, out)
        }
        (Some(Origin::Journal(_)), None) => Err(Error::os(libc::EIO)),
        (None, _) => {
            out.resize(out.len() + extent.len as usize, 0);
            Ok(())
        }
    }
}

impl PendingRead {
    /// The addresses that it has to read.
    fn archive_ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.fragments
            .iter()
            .filter_map(|fragment| if let Fragment::InArchive(range) = fragment { Some(range) } else { None })
    }

    /// Whether finishing it takes next to no time.
    pub fn is_cheap(&self) -> bool {
        self.archive_ranges().all(|range| self.archive.decoded.is_cheap_to_read(range.clone()))
    }
}

impl Filesystem {
    /// Locates up to `len` bytes of a file from `offset` on, and copies those that are not in the
    /// archive.
    pub fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<PendingRead> {
        let state = self.state.read();
        let content = state.tree.get(ino)?.content().ok_or_else(|| Error::os(libc::EISDIR))?;
        let archive = state.orphans.get(&ino).unwrap_or(&state.archive).clone();
        let mut fragments = Vec::new();
        if let Content::Inline(bytes) = content {
            fragments.push(Fragment::Ready(
                bytes.iter().copied().skip(offset as usize).take(len as usize).collect(),
            ));
        }
        for extent in content.extents(offset..offset.saturating_add(len)) {
            fragments.push(match extent.origin {
                Some(Origin::Archive(address)) => Fragment::InArchive(address..address + extent.len),
                // Once the lock is gone, the journal may give these bytes' space back.
                _ => {
                    let mut bytes = Vec::new();
                    read_extent(extent, &archive.decoded, self.journal_data(), &mut bytes)?;
                    Fragment::Ready(bytes)
                }
            });
        }
        let file_end = match &fragments[..] {
            [Fragment::InArchive(range)] => Some(range.start + (content.extent_end(offset) - offset)),
            _ => None,
        };
        Ok(PendingRead { ino, archive, fragments, file_end })
    }

    /// Returns the bytes of a read, and starts read-ahead for the next ones.
    ///
    /// It may decode for a long time. A failure is logged with the file's name.
    pub fn finish_read(&self, read: PendingRead) -> Result<Vec<u8>> {
        let ino = read.ino;
        for range in read.archive_ranges() {
            let prediction = self.read_history.detector.note_read(range, ino, read.file_end);
            read.archive.decoded.prepare_for(prediction);
        }
        read.finish().inspect_err(|error| {
            self.note_damage(ino, error);
            if self.read_history.note_failure(ino) {
                log::error!("{}: {error}", Escaped(&self.full_path(ino)));
            }
        })
    }

    /// Begins a read of a symbolic link's target, which an archive may store as its data.
    pub fn begin_read_link(&self, ino: Ino) -> Result<PendingRead> {
        let stat = self.stat(ino)?;
        match (stat.mode & libc::S_IFMT, stat.size) {
            (libc::S_IFLNK, size) if size > limits::MAX_LINK_LENGTH as u64 => {
                Err(Error::os(libc::ENAMETOOLONG))
            }
            (libc::S_IFLNK, size) => self.begin_read(ino, 0, size),
            _ => Err(Error::os(libc::EINVAL)),
        }
    }
}

impl PendingRead {
    fn finish(self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        for fragment in self.fragments {
            match fragment {
                Fragment::Ready(bytes) if out.is_empty() => out = bytes,
                Fragment::Ready(bytes) => out.extend_from_slice(&bytes),
                Fragment::InArchive(range) => self.archive.decoded.read(range, &mut out)?,
            }
        }
        Ok(out)
    }
}

/// What a filesystem remembers of earlier reads.
#[derive(Default)]
pub(super) struct ReadHistory {
    detector: SequentialDetector,
    /// The file whose read failed last.
    last_failure: Mutex<Ino>,
}

impl ReadHistory {
    /// Notes a failed read, and returns whether the failure before was of another file.
    ///
    /// The kernel retries a failed read page by page, and one line in the log is enough.
    fn note_failure(&self, ino: Ino) -> bool {
        std::mem::replace(&mut *self.last_failure.lock(), ino) != ino
    }
}
