//! Reads one member: its extension headers, its own header, and its map if it is sparse.

use std::ops::Range;

use super::header::{self, BLOCK_SIZE, Header, padding, until_nul};
use super::pax::{PaxRecords, decimal};
use super::typeflag::{
    BLKTYPE, CHRTYPE, DIRTYPE, FIFOTYPE, GNUTYPE_DUMPDIR, GNUTYPE_LONGLINK, GNUTYPE_LONGNAME, GNUTYPE_SPARSE,
    LNKTYPE, SOLARIS_ACLTYPE, SOLARIS_XHDTYPE, SYMTYPE, XHDTYPE,
};
use super::xattr;
use crate::base::bytes::checked_sum;
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_TAR_EXTENSION_SIZE, check_size};
use crate::base::time::Timestamp;
use crate::cache::Decoded;
use crate::format::{Data, Entry, Kind, Metadata, Span};

/// A sequential reader of a tar's bytes.
pub trait TarInput {
    /// The offset of the next byte in the tar.
    fn position(&self) -> u64;

    /// The next `len` bytes, or fewer at the end.
    fn read(&mut self, len: u64) -> Result<Vec<u8>>;

    /// The next `len` bytes. Fails if the tar ends before them.
    fn read_exact(&mut self, len: u64) -> Result<Vec<u8>> {
        let bytes = self.read(len)?;
        if bytes.len() as u64 != len {
            return Err(Error::truncated("the archive is cut short"));
        }
        Ok(bytes)
    }
}

/// A [`TarInput`] that reads through the cache, from any address on.
pub struct CachedInput<'a> {
    pub decoded: &'a Decoded,
    pub position: u64,
}

impl TarInput for CachedInput<'_> {
    fn position(&self) -> u64 {
        self.position
    }

    fn read(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.position += self.decoded.read_up_to(self.position..self.position + len, &mut bytes)?;
        Ok(bytes)
    }
}

/// A member's headers, as they are stored.
pub struct MemberHeaders {
    /// The member's own header, which follows the extension headers.
    pub header: Header,
    /// The records of its pax extended header; empty if it has none.
    pub pax: PaxRecords,
    /// The type of the header that holds `pax`: `x`, or Solaris's `X`.
    pub pax_typeflag: u8,
    /// The bodies of GNU's `L` and `K` headers.
    pub long_name: Option<Vec<u8>>,
    pub long_link: Option<Vec<u8>>,
    /// The body of Solaris's `A` header.
    pub solaris_acl: Option<Vec<u8>>,
}

/// What the catalog keeps of a member. Its names are not decoded yet.
#[derive(Clone)]
pub struct TarMember {
    /// From its first extension header to the end of its data's last block.
    pub extent: Range<u64>,
    pub entry: Entry,
    /// Whether its names are to be taken byte for byte, even if they are not UTF-8.
    pub is_binary: bool,
}

impl TarMember {
    /// Moves it to `start` in the tar.
    pub fn move_to(&mut self, start: u64) {
        let old_start = self.extent.start;
        // Addresses may come from an index, and empty data has none.
        let moved = |address: u64| address.saturating_sub(old_start).saturating_add(start);
        self.extent = start..moved(self.extent.end);
        match &mut self.entry.data {
            Data::Stored(range) if range.end > 0 => *range = moved(range.start)..moved(range.end),
            Data::Sparse { spans, .. } => {
                spans.iter_mut().for_each(|span| span.address = moved(span.address))
            }
            Data::Stored(_) | Data::Inline(_) => {}
        }
    }

    /// Whether its path needs a code page: it is neither UTF-8 nor marked as binary.
    pub fn has_legacy_name(&self) -> bool {
        !self.is_binary && str::from_utf8(&self.entry.path).is_err()
    }
}

fn damaged(what: &str, position: u64) -> Error {
    Error::damaged(format!("the tar {what} at byte {position} is damaged"))
}

impl MemberHeaders {
    /// A header with no extensions.
    pub fn new(header: Header) -> Self {
        Self {
            header,
            pax: PaxRecords::default(),
            pax_typeflag: XHDTYPE,
            long_name: None,
            long_link: None,
            solaris_acl: None,
        }
    }

    /// Reads any extension headers, and then the header that they describe. `None` at the end of the
    /// archive, which need not be marked.
    pub fn read(input: &mut dyn TarInput) -> Result<Option<Self>> {
        let (start, mut headers) = (input.position(), Self::new(Header([0; BLOCK_SIZE as usize])));
        loop {
            let position = input.position();
            let block = input.read(BLOCK_SIZE)?;
            if position == start && block.iter().all(|byte| *byte == 0) {
                return Ok(None);
            } else if block.len() < BLOCK_SIZE as usize {
                return Err(Error::truncated("the archive is cut short"));
            }
            let header = Header::parse(&block).ok_or_else(|| damaged("header", position))?;
            if !matches!(
                header.typeflag(),
                XHDTYPE | SOLARIS_XHDTYPE | GNUTYPE_LONGNAME | GNUTYPE_LONGLINK | SOLARIS_ACLTYPE
            ) {
                return Ok(Some(Self { header, ..headers }));
            }
            let body = read_extension(input, &header, start)?;
            match header.typeflag() {
                GNUTYPE_LONGNAME => headers.long_name = Some(until_nul(&body).into()),
                GNUTYPE_LONGLINK => headers.long_link = Some(until_nul(&body).into()),
                SOLARIS_ACLTYPE => headers.solaris_acl = Some(body),
                typeflag => {
                    headers.pax_typeflag = typeflag;
                    headers.pax.extend_from(&body)?;
                }
            }
        }
    }

    /// Interprets the headers of the member at `start`. It reads a sparse file's map from `input`, but no
    /// data. `global` has the defaults from `g` headers.
    pub fn into_member(self, input: &mut dyn TarInput, start: u64, global: &PaxRecords) -> Result<TarMember> {
        let Self { header, pax, long_name, long_link, .. } = self;
        let path = pax
            .get("GNU.sparse.name")
            .or(pax.get("path"))
            .map(Vec::from)
            .or(long_name)
            .unwrap_or_else(|| header.path());
        let link = pax
            .get("linkpath")
            .map(Vec::from)
            .or(long_link)
            .unwrap_or_else(|| header.text(header::LINKNAME).into());
        let kind = read_kind(&header, &path, &link);
        let stored = pax.number("size").or_else(|| header.number(header::SIZE)?.try_into().ok());
        let stored = match header.typeflag() {
            // Old programs give these a size but no data. Only pax lets a hard link have any.
            LNKTYPE if pax.0.is_empty() => 0,
            SYMTYPE | CHRTYPE | BLKTYPE | DIRTYPE | FIFOTYPE => 0,
            _ => stored.ok_or_else(|| damaged("header", start))?,
        };
        let old_map = if header.typeflag() == GNUTYPE_SPARSE {
            Some(read_gnu_map(input, &header, start)?)
        } else {
            None
        };
        let data_start = input.position();
        let data_end = checked_sum(data_start, stored)?;
        let data = match kind {
            Kind::File => {
                let map = if old_map.is_some() { old_map } else { read_pax_map(input, &pax, start)? };
                match map {
                    Some(map) => {
                        map.spans(input.position()..data_end).ok_or_else(|| damaged("sparse map", start))?
                    }
                    None => Data::Stored(data_start..data_end),
                }
            }
            Kind::Symlink => Data::Inline(link),
            _ => Data::EMPTY,
        };
        let metadata = read_metadata(&header, &pax, global);
        let is_binary = pax.get("hdrcharset") == Some(b"BINARY") || header.is_binary();
        let entry = Entry { path, kind, metadata, data };
        Ok(TarMember { extent: start..checked_sum(data_end, padding(stored))?, entry, is_binary })
    }
}

/// The kind of file that a member is, from its typeflag.
fn read_kind(header: &Header, path: &[u8], link: &[u8]) -> Kind {
    let major = header.u32(header::DEVMAJOR).unwrap_or(0);
    let minor = header.u32(header::DEVMINOR).unwrap_or(0);
    match header.typeflag() {
        LNKTYPE => Kind::HardLink(link.to_vec()),
        SYMTYPE => Kind::Symlink,
        CHRTYPE => Kind::CharDevice { major, minor },
        BLKTYPE => Kind::BlockDevice { major, minor },
        DIRTYPE | GNUTYPE_DUMPDIR => Kind::Directory,
        FIFOTYPE => Kind::Fifo,
        // v7 has no type for directories. POSIX has every unknown type read as a file.
        _ if path.ends_with(b"/") => Kind::Directory,
        _ => Kind::File,
    }
}

/// A member's metadata. Its own pax records outrank the `global` ones, and those outrank the header.
fn read_metadata(header: &Header, pax: &PaxRecords, global: &PaxRecords) -> Metadata {
    let id = |keyword, field| match pax.number(keyword).or(global.number(keyword)) {
        Some(id) => id.try_into().ok(),
        None => header.u32(field),
    };
    let seconds = header.number(header::MTIME).map(|seconds| Timestamp::new(seconds, 0));
    Metadata {
        mode: header.u32(header::MODE).map(|mode| mode & 0o7777),
        uid: id("uid", header::UID),
        gid: id("gid", header::GID),
        modified: pax.time("mtime").or(global.time("mtime")).or(seconds),
        accessed: pax.time("atime"),
        created: None,
        xattrs: xattr::read(pax),
    }
}

/// Reads the body of an extension header, and skips its padding. `start` is where the member's first
/// header is: the size limit is on all its extensions together.
pub fn read_extension(input: &mut dyn TarInput, header: &Header, start: u64) -> Result<Vec<u8>> {
    let size = header
        .number(header::SIZE)
        .and_then(|size| u64::try_from(size).ok())
        .ok_or_else(|| damaged("header", start))?;
    check_extension_size(input, start, size)?;
    let body = input.read_exact(size)?;
    input.read_exact(padding(size))?;
    Ok(body)
}

/// Fails if `more` bytes would take the headers that began at `start` past the size limit.
fn check_extension_size(input: &dyn TarInput, start: u64, more: u64) -> Result<()> {
    let size = (input.position() - start).saturating_add(more);
    check_size(format_args!("the extended tar header at byte {start}"), size, MAX_TAR_EXTENSION_SIZE)
}

/// A sparse file's map as it was read, not yet validated.
struct RawSparseMap {
    /// The size of the file with its holes.
    size: u64,
    /// Offset and length in turn.
    numbers: Vec<u64>,
}

impl RawSparseMap {
    /// Maps the regions onto `stored`, where their bytes follow each other. `None` if they are out of
    /// order, or reach past the file or past `stored`.
    fn spans(&self, stored: Range<u64>) -> Option<Data> {
        let (mut spans, mut address, mut reached) = (Vec::new(), stored.start, 0);
        for &[offset, len] in self.numbers.as_chunks().0.iter().filter(|[_, len]| *len > 0) {
            let end = offset.checked_add(len).filter(|end| offset >= reached && *end <= self.size)?;
            spans.push(Span { offset, address, len });
            address = address.checked_add(len)?;
            reached = end;
        }
        (address <= stored.end && i64::try_from(self.size).is_ok())
            .then_some(Data::Sparse { size: self.size, spans })
    }
}

/// Reads a sparse map in the old GNU format. It starts in the header, and goes on in further blocks for
/// as long as `isextended` is set.
fn read_gnu_map(input: &mut dyn TarInput, header: &Header, start: u64) -> Result<RawSparseMap> {
    let number = |field: &[u8]| {
        header::number(field)
            .and_then(|number| u64::try_from(number).ok())
            .ok_or_else(|| damaged("sparse map", start))
    };
    let mut map = RawSparseMap { size: number(&header.0[header::REAL_SIZE])?, numbers: Vec::new() };
    let mut chunk = header.0[header::SPARSE_MAP].to_vec();
    loop {
        for field in chunk.chunks_exact(12) {
            map.numbers.push(number(field)?);
        }
        if chunk.last() == Some(&0) {
            return Ok(map);
        }
        check_extension_size(input, start, BLOCK_SIZE)?;
        chunk = input.read_exact(BLOCK_SIZE)?[..21 * 24 + 1].into();
    }
}

/// Reads a sparse map in one of GNU's pax formats, if the member has one. Format 0.0 has a record for
/// each number, 0.1 one for all, and 1.0 has them before the data.
fn read_pax_map(input: &mut dyn TarInput, pax: &PaxRecords, start: u64) -> Result<Option<RawSparseMap>> {
    let Some(size) = pax.number("GNU.sparse.realsize").or(pax.number("GNU.sparse.size")) else {
        return Ok(None);
    };
    let numbers = if pax.number("GNU.sparse.major") == Some(1) {
        read_leading_map(input, start)?
    } else if let Some(list) = pax.get("GNU.sparse.map") {
        list.split(|byte| *byte == b',').map(decimal).collect()
    } else {
        let is_number = |keyword: &[u8]| matches!(keyword, b"GNU.sparse.offset" | b"GNU.sparse.numbytes");
        pax.0.iter().filter(|record| is_number(&record.0)).map(|record| decimal(&record.1)).collect()
    };
    Ok(Some(RawSparseMap { size, numbers: numbers.ok_or_else(|| damaged("sparse map", start))? }))
}

/// Reads the map of format 1.0: a line with the number of regions, then two lines for each, padded to
/// whole blocks. `None` if a line is no number.
fn read_leading_map(input: &mut dyn TarInput, start: u64) -> Result<Option<Vec<u64>>> {
    let (mut numbers, mut line) = (Vec::new(), Vec::new());
    loop {
        check_extension_size(input, start, BLOCK_SIZE)?;
        for byte in input.read_exact(BLOCK_SIZE)? {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            let Some(number) = decimal(&std::mem::take(&mut line)) else { return Ok(None) };
            numbers.push(number);
            if numbers.len() % 2 == 1 && numbers.len() as u64 / 2 == numbers[0] {
                return Ok(Some(numbers.split_off(1)));
            }
        }
    }
}
