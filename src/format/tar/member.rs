//! Reads one member: its extension headers, its own header, and its map if it is sparse.

use std::ops::Range;

use super::header::{self, BLOCK, Header, padding, until_zero};
use super::pax::{Pax, decimal};
use super::xattr;
use crate::base::bytes::checked_sum;
use crate::base::error::{Error, Result};
use crate::base::limits::{TAR_EXTENSION_SIZE, check_size};
use crate::base::time::Timestamp;
use crate::cache::Decoded;
use crate::format::{Data, Entry, Kind, Metadata, Span};

/// The bytes of a tar, from some place on.
pub trait Input {
    fn position(&self) -> u64;

    /// The next `len` bytes, or fewer at the end.
    fn read(&mut self, len: u64) -> Result<Vec<u8>>;

    fn read_all(&mut self, len: u64) -> Result<Vec<u8>> {
        Some(self.read(len)?)
            .filter(|bytes| bytes.len() as u64 == len)
            .ok_or_else(|| Error::truncated("the archive is cut short"))
    }
}

/// A decoded stream, from an address on.
pub struct Cursor<'a> {
    pub decoded: &'a Decoded,
    pub position: u64,
}

impl Input for Cursor<'_> {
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
pub struct Headers {
    pub header: Header,
    pub pax: Pax,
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
pub struct Member {
    /// From its first extension header to the end of its data's last block.
    pub extent: Range<u64>,
    pub entry: Entry,
    /// Whether its names are to be taken byte for byte, even if they are not UTF-8.
    pub is_binary: bool,
}

impl Member {
    pub fn has_legacy_name(&self) -> bool {
        !self.is_binary && str::from_utf8(&self.entry.path).is_err()
    }
}

fn damaged(what: &str, position: u64) -> Error {
    Error::damaged(format!("the tar {what} at byte {position} is damaged"))
}

impl Headers {
    /// A header with no extensions.
    pub fn new(header: Header) -> Self {
        Self {
            header,
            pax: Pax::default(),
            pax_typeflag: b'x',
            long_name: None,
            long_link: None,
            solaris_acl: None,
        }
    }

    /// `None` at the end of the archive, which need not be marked.
    pub fn read(input: &mut dyn Input) -> Result<Option<Self>> {
        let (start, mut headers) = (input.position(), Self::new(Header([0; BLOCK as usize])));
        loop {
            let position = input.position();
            let block = input.read(BLOCK)?;
            if position == start && block.iter().all(|byte| *byte == 0) {
                return Ok(None);
            } else if block.len() < BLOCK as usize {
                return Err(Error::truncated("the archive is cut short"));
            }
            let header = Header::parse(&block).ok_or_else(|| damaged("header", position))?;
            if !matches!(header.typeflag(), b'x' | b'X' | b'L' | b'K' | b'A') {
                return Ok(Some(Self { header, ..headers }));
            }
            let body = read_extension(input, &header, start)?;
            match header.typeflag() {
                b'L' => headers.long_name = Some(until_zero(&body).into()),
                b'K' => headers.long_link = Some(until_zero(&body).into()),
                b'A' => headers.solaris_acl = Some(body),
                typeflag => {
                    headers.pax_typeflag = typeflag;
                    headers.pax.extend_from(&body)?;
                }
            }
        }
    }

    /// Reads a sparse file's map too, but no data. `global` has the defaults from `g` headers.
    pub fn into_member(self, input: &mut dyn Input, start: u64, global: &Pax) -> Result<Member> {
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
        let small = |field| header.number(field).and_then(|number| u32::try_from(number).ok());
        let (major, minor) = (small(header::DEVMAJOR).unwrap_or(0), small(header::DEVMINOR).unwrap_or(0));
        let kind = match header.typeflag() {
            b'1' => Kind::HardLink(link.clone()),
            b'2' => Kind::Symlink,
            b'3' => Kind::CharDevice { major, minor },
            b'4' => Kind::BlockDevice { major, minor },
            b'5' | b'D' => Kind::Directory,
            b'6' => Kind::Fifo,
            // v7 has no type for directories. POSIX has every unknown type read as a file.
            _ if path.ends_with(b"/") => Kind::Directory,
            _ => Kind::File,
        };
        let stored = pax.number("size").or_else(|| header.number(header::SIZE)?.try_into().ok());
        let stored = match header.typeflag() {
            // Old programs give these a size but no data. Only pax lets a hard link have any.
            b'1' if pax.0.is_empty() => 0,
            b'2'..=b'6' => 0,
            _ => stored.ok_or_else(|| damaged("header", start))?,
        };
        let old_map = (header.typeflag() == b'S').then(|| read_gnu_map(input, &header, start)).transpose()?;
        let data_start = input.position();
        let data_end = checked_sum(data_start, stored)?;
        let data = match kind {
            Kind::File => {
                match old_map.map_or_else(|| read_pax_map(input, &pax, start), |map| Ok(Some(map)))? {
                    Some(map) => {
                        map.spans(input.position()..data_end).ok_or_else(|| damaged("sparse map", start))?
                    }
                    None => Data::Stored(data_start..data_end),
                }
            }
            Kind::Symlink => Data::Inline(link),
            _ => Data::EMPTY,
        };
        let id = |keyword, field| {
            pax.number(keyword).or(global.number(keyword)).map_or(small(field), |id| id.try_into().ok())
        };
        let seconds = header.number(header::MTIME).map(|seconds| Timestamp::new(seconds, 0));
        let metadata = Metadata {
            mode: small(header::MODE).map(|mode| mode & 0o7777),
            uid: id("uid", header::UID),
            gid: id("gid", header::GID),
            modified: pax.time("mtime").or(global.time("mtime")).or(seconds),
            accessed: pax.time("atime"),
            created: None,
            xattrs: xattr::read(&pax),
        };
        let is_binary = pax.get("hdrcharset") == Some(b"BINARY") || header.is_binary();
        let entry = Entry { path, kind, metadata, data };
        Ok(Member { extent: start..checked_sum(data_end, padding(stored))?, entry, is_binary })
    }
}

/// `start` is where the member's first header is: the limit is on all its extensions together.
pub fn read_extension(input: &mut dyn Input, header: &Header, start: u64) -> Result<Vec<u8>> {
    let size = header
        .number(header::SIZE)
        .and_then(|size| u64::try_from(size).ok())
        .ok_or_else(|| damaged("header", start))?;
    within_limit(input, start, size)?;
    let body = input.read_all(size)?;
    input.read_all(padding(size)).map(|_| body)
}

fn within_limit(input: &dyn Input, start: u64, more: u64) -> Result<()> {
    let size = (input.position() - start).saturating_add(more);
    check_size(format_args!("the extended tar header at byte {start}"), size, TAR_EXTENSION_SIZE)
}

struct SparseMap {
    size: u64,
    /// Offset and length in turn.
    numbers: Vec<u64>,
}

impl SparseMap {
    /// The regions' bytes follow each other in `stored`.
    fn spans(&self, stored: Range<u64>) -> Option<Data> {
        let (mut spans, mut address, mut reached) = (Vec::new(), stored.start, 0);
        for &[offset, len] in self.numbers.as_chunks().0.iter().filter(|[_, len]| *len > 0) {
            let end = offset.checked_add(len).filter(|end| offset >= reached && *end <= self.size)?;
            spans.push(Span { offset, address, len });
            (address, reached) = (address.checked_add(len)?, end);
        }
        (address <= stored.end && i64::try_from(self.size).is_ok())
            .then_some(Data::Sparse { size: self.size, spans })
    }
}

/// The map is in the header, and in further blocks for as long as the last byte of each part says so.
fn read_gnu_map(input: &mut dyn Input, header: &Header, start: u64) -> Result<SparseMap> {
    let number = |field: &[u8]| {
        header::number(field)
            .and_then(|number| u64::try_from(number).ok())
            .ok_or_else(|| damaged("sparse map", start))
    };
    let mut map = SparseMap { size: number(&header.0[header::REAL_SIZE])?, numbers: Vec::new() };
    let mut part = header.0[header::SPARSE_MAP].to_vec();
    loop {
        part.chunks_exact(12).try_for_each(|field| number(field).map(|number| map.numbers.push(number)))?;
        if part.last() == Some(&0) {
            return Ok(map);
        }
        within_limit(input, start, BLOCK)?;
        part = input.read_all(BLOCK)?[..21 * 24 + 1].into();
    }
}

/// GNU's pax forms: 0.0 has a record for each number, 0.1 one for all, and 1.0 has them before the data.
fn read_pax_map(input: &mut dyn Input, pax: &Pax, start: u64) -> Result<Option<SparseMap>> {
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
    Ok(Some(SparseMap { size, numbers: numbers.ok_or_else(|| damaged("sparse map", start))? }))
}

/// A line with the number of regions, then two lines for each, padded to whole blocks.
fn read_leading_map(input: &mut dyn Input, start: u64) -> Result<Option<Vec<u64>>> {
    let (mut numbers, mut line) = (Vec::new(), Vec::new());
    loop {
        within_limit(input, start, BLOCK)?;
        for byte in input.read_all(BLOCK)? {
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
