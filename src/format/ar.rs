//! ar archives, and so Debian packages, as ar(5) and deb(5) describe them. They are only read.
//!
//! The variants differ in where they keep a name of over 15 bytes. System V, GNU and Windows have a member
//! `//` that holds them all, into which `/OFFSET` points. BSD writes `#1/LENGTH`, and puts the name in front
//! of the data. Like `ar t`, the listing leaves out the tables of names and of symbols.

use super::stream::{EntryList, Scanner};
use super::{Data, Entry, Kind, Metadata, padding};
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_LISTING_SIZE, MAX_PATH_LENGTH};
use crate::base::memory::check_available;
use crate::base::text::grouped;
use crate::base::time::Timestamp;

const MAGIC: &[u8] = b"!<arch>\n";
/// The magic of GNU's thin archives, whose members are files beside them.
const THIN_MAGIC: &[u8] = b"!<thin>\n";

const HEADER_SIZE: u64 = 60;
/// From this length on, padding behind the last member is taken for a hole that damage has left.
const MAX_PADDING: u64 = 64 << 10;

/// The names of the table of long names.
const NAME_TABLES: &[&[u8]] = &[b"//", b"ARFILENAMES/"];
/// The names that BSD's table of symbols has, which is always the first member.
const BSD_SYMBOL_TABLES: &[&[u8]] =
    &[b"__.SYMDEF", b"__.SYMDEF SORTED", b"__.SYMDEF_64", b"__.SYMDEF_64 SORTED"];

/// Whether `head` starts with either magic.
pub fn probe(head: &[u8]) -> bool {
    head.starts_with(MAGIC) || head.starts_with(THIN_MAGIC)
}

/// Whether `head` starts an archive whose first member makes it a Debian package.
pub fn is_deb(head: &[u8]) -> bool {
    head.strip_prefix(MAGIC).is_some_and(|rest| rest.starts_with(b"debian-binary"))
}

/// Lists the members.
pub fn list(scanner: &mut Scanner<'_>, list: &mut EntryList) -> Result<()> {
    if scanner.read(MAGIC.len() as u64)? == THIN_MAGIC {
        return Err(Error::unsupported("it is a thin ar archive, which holds only the names of its files")
            .advise("`ar t` lists them"));
    }
    let mut long_names = Vec::new();
    loop {
        let position = scanner.position;
        let invalid = || Error::damaged(format!("the ar header at byte {} is invalid", grouped(position)));
        let bytes = scanner.read(HEADER_SIZE)?;
        // There is no end marker.
        if is_filler(&bytes) {
            let rest = scanner.read(MAX_PADDING)?;
            if !is_filler(&rest) {
                return Err(invalid());
            }
            // Filler that has room for a header, and rounds the file to no block, may have taken a member's place.
            let len = scanner.position - position;
            if len >= HEADER_SIZE && !padding::fills_block(len, scanner.position) {
                list.warn(padding::describe_excess(len, "at its end"));
            }
            return Ok(());
        }
        let Header { name, metadata, size } =
            Header::parse(bytes.first_chunk().ok_or_else(cut_short)?).ok_or_else(invalid)?;
        let end = scanner.position + size;
        let path = match Name::of(name) {
            Name::Short(name) => Some(name.to_vec()),
            Name::InTable(offset) => Some(long_name(&long_names, offset).ok_or_else(invalid)?),
            Name::BeforeData(len) if len > size.min(MAX_PATH_LENGTH as u64) => return Err(invalid()),
            Name::BeforeData(len) => {
                // Zeros behind it align the data.
                Some(read(scanner, len)?.into_iter().take_while(|byte| *byte != 0).collect())
            }
            Name::LongNames if size > MAX_LISTING_SIZE as u64 => return Err(invalid()),
            Name::LongNames => {
                check_available("the archive's long names", 2 * size)?;
                long_names = read(scanner, size)?;
                None
            }
            Name::SymbolTable => None,
        };
        let is_first = position == MAGIC.len() as u64;
        match path {
            Some(path) if !(is_first && BSD_SYMBOL_TABLES.contains(&&path[..])) => {
                list.push(&Entry {
                    path,
                    kind: Kind::File,
                    metadata,
                    data: Data::Stored(scanner.position..end),
                })?;
            }
            // Nothing else would notice a cut in a member that is not listed.
            _ if scanner.position < end => {
                scanner.position = end - 1;
                read(scanner, 1)?;
            }
            _ => {}
        }
        scanner.position = end.next_multiple_of(2);
    }
}

/// Whether `bytes` are what tapes, editors or DOS put behind a file.
fn is_filler(bytes: &[u8]) -> bool {
    (bytes.len() as u64) < MAX_PADDING && bytes.iter().all(|byte| matches!(byte, 0 | b'\n' | 0x1a))
}

/// A member's header.
struct Header<'a> {
    /// The name field, without its padding.
    name: &'a [u8],
    metadata: Metadata,
    size: u64,
}

impl<'a> Header<'a> {
    /// Reads a header. Only its end and its size must be valid, as writers leave the rest blank or let it overflow.
    fn parse(bytes: &'a [u8; HEADER_SIZE as usize]) -> Option<Self> {
        let small = |field: &[u8], radix| number(field, radix).map(|number| number as u32);
        let metadata = Metadata {
            modified: number(&bytes[16..28], 10).map(|seconds| Timestamp::new(seconds as i64, 0)),
            uid: small(&bytes[28..34], 10),
            gid: small(&bytes[34..40], 10),
            // Import libraries have a mode of 0.
            mode: small(&bytes[40..48], 8).map(|mode| mode & 0o7777).filter(|mode| *mode != 0),
            ..Metadata::default()
        };
        let name = bytes[..16].split(|byte| *byte == 0).next()?.trim_ascii_end();
        bytes.ends_with(b"`\n").then_some(Self { name, metadata, size: number(&bytes[48..58], 10)? })
    }
}

/// What a name field says.
enum Name<'a> {
    Short(&'a [u8]),
    /// The name is at this offset in the table of long names.
    InTable(u64),
    /// The name is this many bytes at the front of the data.
    BeforeData(u64),
    /// The table of long names.
    LongNames,
    /// `/`, `/SYM64/`, or one of Windows' such as `/<ECSYMBOLS>/`.
    SymbolTable,
}

impl<'a> Name<'a> {
    fn of(field: &'a [u8]) -> Self {
        let number_behind = |prefix: &[u8]| number(field.strip_prefix(prefix)?, 10);
        if NAME_TABLES.contains(&field) {
            Self::LongNames
        } else if matches!(field, b"/" | b"/SYM64/" | [b'/', b'<', .., b'>', b'/']) {
            Self::SymbolTable
        } else if let Some(offset) = number_behind(b"/") {
            Self::InTable(offset)
        } else if let Some(len) = number_behind(b"#1/") {
            Self::BeforeData(len)
        } else {
            Self::Short(field.strip_suffix(b"/").unwrap_or(field))
        }
    }
}

/// The name at `offset` in the table. Unix ends each with a slash and a newline, and Windows with a NUL.
fn long_name(table: &[u8], offset: u64) -> Option<Vec<u8>> {
    let rest = table.get(usize::try_from(offset).ok()?..).filter(|rest| !rest.is_empty())?;
    let len = rest.iter().take(MAX_PATH_LENGTH).take_while(|byte| !matches!(byte, b'\n' | 0)).count();
    let (name, is_from_windows) = (&rest[..len], rest.get(len) == Some(&0));
    let name = name.strip_suffix(b"/").unwrap_or(name).iter();
    Some(name.map(|&byte| if is_from_windows && byte == b'\\' { b'/' } else { byte }).collect())
}

/// The number in a field that has digits and then spaces.
fn number(field: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(field).ok()?.trim_matches([' ', '\0']), radix).ok()
}

/// Reads exactly the next `len` bytes.
fn read(scanner: &mut Scanner<'_>, len: u64) -> Result<Vec<u8>> {
    Some(scanner.read(len)?).filter(|bytes| bytes.len() as u64 == len).ok_or_else(cut_short)
}

fn cut_short() -> Error {
    Error::truncated("the ar archive is cut short")
}
