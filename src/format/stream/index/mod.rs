//! Keeps what a scan found, so that the next mount needs none, the [`checkpoints`] of LZMA streams, and the
//! [`proofs`] of packed bytes.
//!
//! An index is only ever a shortcut: one that is missing, stale or damaged is passed over and
//! written anew. A scan's file is an [`IndexHeader`], the scan's results, and a CRC of those. Should data fail
//! to match it even so, it is removed, and the next mount tells a stale index from a damaged archive.

mod attach;
mod checkpoints;
mod directory;
mod header;
mod mounts;
mod proofs;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

pub use attach::{attach, attach_saved, attach_stream};
pub use directory::{finish_save, prune};

use super::{Scanned, Stream, Wrapper};
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::disk::Dir;
use crate::base::error::{Error, Result};
use crate::base::memory::{try_reserve, try_zeroed};
use crate::cache::{CHUNK_SIZE, Check};
use crate::codec::{Restart, Restarts};
use crate::format::OpenOptions;
use crate::source::Source;
use directory::{Kind, MAX_TOTAL_SIZE};
use header::{IndexHeader, Scope};

/// The decoded size from which a stream gets an index. Less is scanned in a moment.
const MIN_INDEXED_SIZE: u64 = 4 << 20;

/// The place of one archive's index, whether or not there is one.
pub struct IndexFile {
    directory: Arc<Dir>,
    /// The archive's state, taken before the scan, so that a write during the scan leaves an index that
    /// does not fit.
    header: IndexHeader,
    /// Whether the archive is what a save has written and not yet renamed.
    is_draft: bool,
}

impl IndexFile {
    /// The place of the index of `source`. `None` if indexes are not in use, or the archive cannot have
    /// one.
    pub fn of(source: &Source, open_options: &OpenOptions) -> Option<Self> {
        Self::new(source, open_options, Scope::Whole)
    }

    fn new(source: &Source, open_options: &OpenOptions, scope: Scope) -> Option<Self> {
        let directory = open_options.indexes.clone()?;
        Some(Self {
            directory,
            header: IndexHeader::of(source, open_options, scope)?,
            is_draft: open_options.known_type.is_some(),
        })
    }

    fn name(&self, kind: Kind) -> String {
        directory::name(&self.header.path, kind, self.is_draft)
    }

    /// Reads the index, if there is one that fits the archive. Any other is removed.
    ///
    /// `parse_content` gets the name of the format that the stream holds, and the bytes of its catalog.
    pub fn load<T>(&self, parse_content: impl FnOnce(&[u8], Vec<u8>) -> Result<T>) -> Option<(Index, T)> {
        // A save has to see for itself what it has written.
        if self.is_draft {
            return None;
        }
        let discard = |error: &Error| {
            log::info!("the index is not used: {error}");
            self.remove();
        };
        self.read(Kind::Scan)?
            .and_then(|body| Index::parse(body, parse_content))
            .inspect(|_| log::debug!("the index fits, so the stream is not scanned"))
            .inspect_err(discard)
            .ok()
    }

    /// Writes what a scan of `stream` has found, if that took long enough to be worth it.
    pub fn keep(&self, stream: &Stream, format_name: &str, scanned: &Scanned) {
        if stream.size < MIN_INDEXED_SIZE {
            return;
        }
        match Index::encode(stream, format_name, scanned).and_then(|body| self.write(Kind::Scan, body)) {
            Ok(()) => log::debug!("the scan is kept in an index"),
            Err(error) => log::info!("the index is not kept: {error}"),
        }
    }

    /// Reads the body that [`Self::write`] has written, if there is such a file. Fails if it is stale or damaged.
    fn read(&self, kind: Kind) -> Option<Result<Vec<u8>>> {
        let file = self.directory.open_to_read(self.name(kind)).ok()?;
        // The least recently used are the first to go.
        let _ = file.set_modified(std::time::SystemTime::now());
        Some(self.read_body(&file))
    }

    fn read_body(&self, file: &File) -> Result<Vec<u8>> {
        if IndexHeader::read(file)? != self.header {
            return Err(Error::damaged("the archive has changed"));
        }
        let start = self.header.to_bytes().len() as u64;
        let len = file.metadata()?.len().min(MAX_TOTAL_SIZE).saturating_sub(start);
        let mut bytes = try_zeroed("the index", len)?;
        file.read_exact_at(&mut bytes, start)?;
        match bytes.split_last_chunk() {
            Some((body, crc)) if crc32fast::hash(body).to_le_bytes() == *crc => bytes.truncate(body.len()),
            _ => return Err(Error::damaged("it is damaged")),
        }
        Ok(bytes)
    }

    /// Writes a file of the index, or its draft: the header, `body`, and the CRC of that. A file that is half
    /// written fails its CRC, so it needs no temporary name.
    fn write(&self, kind: Kind, mut body: Vec<u8>) -> Result<()> {
        let crc = crc32fast::hash(&body);
        body.put_u32(crc);
        let header = self.header.to_bytes();
        directory::make_room(&self.directory, (header.len() + body.len()) as u64)?;
        let file = self.directory.create(self.name(kind))?;
        file.write_at(&header, 0)?;
        file.write_at(&body, header.len() as u64)
    }

    /// Deletes the results of the archive's scan, if they were kept.
    pub fn remove(&self) {
        directory::remove(&self.directory, &directory::name(&self.header.path, Kind::Scan, false));
    }
}

/// Puts `body` and its CRC in the place of the archive's index, for fuzzing.
#[cfg(any(test, fuzzing))]
pub fn plant(source: &Source, open_options: &OpenOptions, body: &[u8]) -> Result<()> {
    let file = IndexFile::of(source, open_options).ok_or_else(|| Error::os(libc::EINVAL))?;
    file.write(Kind::Scan, body.into())
}

/// The results of a scan.
pub struct Index {
    /// The stream's decoded size.
    pub size: u64,
    /// A CRC for each chunk.
    checks: Vec<Check>,
    /// In an xz, a CRC64 for each too.
    crc64s: Vec<u64>,
    /// The points within a single block at which a decoder can start.
    restarts: Vec<Restart>,
    /// The offset in the file of other data behind the stream.
    trailer: Option<u64>,
}

impl Index {
    /// Parses what [`Self::encode`] wrote. For `parse_content`, see [`IndexFile::load`].
    fn parse<T>(
        mut file: Vec<u8>,
        parse_content: impl FnOnce(&[u8], Vec<u8>) -> Result<T>,
    ) -> Result<(Self, T)> {
        let damaged = || Error::damaged("it is damaged");
        let mut bytes = Bytes(&file);
        let trailer = Some(bytes.varint()?).filter(|trailer| *trailer > 0);
        let mut index =
            Self { size: 0, checks: Vec::new(), crc64s: Vec::new(), restarts: Vec::new(), trailer };
        for _ in 0..bytes.varint()? {
            let len =
                Some(bytes.varint()?).filter(|len| (1..=CHUNK_SIZE).contains(len)).ok_or_else(damaged)?;
            index.checks.push(Check { range: index.size..checked_sum(index.size, len)?, crc: bytes.u32()? });
            index.size += len;
        }
        for _ in 0..bytes.varint()? {
            index.crc64s.push(bytes.u64()?);
        }
        for _ in 0..bytes.varint()? {
            let (decoded, packed) = (checked_sum(bytes.varint()?, 0)?, checked_sum(bytes.varint()?, 0)?);
            index.restarts.push(Restart {
                decoded,
                packed,
                verified: bytes.u8()? != 0,
                state: bytes.counted()?.into(),
            });
        }
        let format_name = bytes.counted()?.to_vec();
        // The catalog is most of the file, so it takes over the memory.
        let catalog_start = file.len() - bytes.len();
        file.drain(..catalog_start);
        Ok((index, parse_content(&format_name, file)?))
    }

    /// Leaves `stream` as its scan would.
    pub fn apply(self, stream: &mut Stream) -> Result<()> {
        stream.size = self.size;
        stream.blocks.set(self.checks);
        stream.blocks.set_crc64s(self.crc64s);
        if let Wrapper::SingleBlock(_) = stream.wrapper {
            let restarts = stream.decoded.restarts(0)?;
            for point in self.restarts {
                restarts.add(point);
            }
            if let Some(trailer) = self.trailer {
                restarts.set_trailer(trailer);
            }
        }
        Ok(())
    }

    /// Makes the bytes behind the header: the trailer's offset, the checks, the restart points, the
    /// format's name and the catalog.
    fn encode(stream: &Stream, format_name: &str, scanned: &Scanned) -> Result<Vec<u8>> {
        let Scanned { checks, catalog } = scanned;
        let restarts = match stream.wrapper {
            Wrapper::SingleBlock(_) => stream.decoded.restarts(0)?,
            Wrapper::Xz(_) => Restarts::default(),
        };
        let mut bytes = Vec::new();
        bytes.put_varint(restarts.trailer().unwrap_or(0)).put_varint(checks.len() as u64);
        for check in checks {
            bytes.put_varint(check.range.end - check.range.start).put_u32(check.crc);
        }
        bytes.put_varint(stream.blocks.crc64s().len() as u64);
        for crc64 in stream.blocks.crc64s() {
            bytes.put_u64(*crc64);
        }
        let restarts = restarts.to_vec();
        bytes.put_varint(restarts.len() as u64);
        for point in restarts {
            try_reserve("the index", &mut bytes, point.state.len())?;
            bytes
                .put_varint(point.decoded)
                .put_varint(point.packed)
                .put_u8(point.verified.into())
                .put_counted(&point.state);
        }
        bytes.put_counted(format_name.as_bytes());
        if let Some(catalog) = catalog {
            catalog.encode(&mut bytes);
        }
        Ok(bytes)
    }
}
