//! One pass over a stream of cpio archives, which lists their entries.

use super::FileTable;
use super::header::{Dialect, Header, MAGIC_SIZE, digits};
use super::links::Links;
use crate::base::bytes::checked_sum;
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_LINK_LENGTH, MAX_PATH_LENGTH};
use crate::base::text::{full_size, grouped};
use crate::format::stream::{Compressor, EntryList, Rest, Scanner};
use crate::format::{Data, Entry, Kind, padding};

/// The pathname of the entry that ends an archive.
const TRAILER: &[u8] = b"TRAILER!!!";
/// The magic of rpm's stripped header. The file's index follows in eight digits, and two bytes of padding.
const STRIPPED_MAGIC: &[u8] = b"07070X";
const STRIPPED_SIZE: u64 = 16;
/// The most zeros behind a trailer that are searched for another archive.
const MAX_PADDING: u64 = 64 << 20;
/// Writers pad an archive to a multiple of this size.
const BLOCK_SIZE: u64 = 512;
/// How much data or padding is read at once.
const READ_SIZE: u64 = 64 << 10;
/// How much of what follows the padding is enough to tell what it is.
const HEAD_SIZE: u64 = 512;

/// Lists cpio archives for as long as one follows another, with any zeros before each.
///
/// Inode numbers mean nothing from one archive to the next.
pub fn list(scanner: &mut Scanner<'_>, list: &mut EntryList) -> Result<()> {
    let mut scan = Scan { scanner, list, table: None };
    while scan.find_next_archive()? {
        scan.archive()?;
    }
    Ok(())
}

/// Lists the one archive that is a package's payload.
pub fn list_payload(
    scanner: &mut Scanner<'_>,
    list: &mut EntryList,
    table: &mut dyn FileTable,
) -> Result<()> {
    Scan { scanner, list, table: Some(table) }.archive()
}

/// A scan under way.
struct Scan<'a, 'b> {
    scanner: &'a mut Scanner<'b>,
    list: &'a mut EntryList,
    table: Option<&'a mut dyn FileTable>,
}

impl Scan<'_, '_> {
    /// Lists the entries up to the archive's end.
    fn archive(&mut self) -> Result<()> {
        let mut links = Links::default();
        while let Some((header, path)) = self.header()? {
            self.entry(&header, path, &mut links)?;
        }
        links.finish(self.list)
    }

    /// Reads a header and its pathname. `None` at the archive's end.
    fn header(&mut self) -> Result<Option<(Header, Vec<u8>)>> {
        let position = self.scanner.position;
        let invalid = || Error::damaged(format!("the cpio header at byte {} is invalid", grouped(position)));
        let magic = self.scanner.peek(MAGIC_SIZE as u64)?;
        if magic.len() < MAGIC_SIZE {
            return Err(cut_short());
        }
        let Some(dialect) = Dialect::of(&magic) else {
            return match &mut self.table {
                Some(table) if magic == STRIPPED_MAGIC => {
                    let index = digits(&read(self.scanner, STRIPPED_SIZE)?[MAGIC_SIZE..][..8], 16);
                    table.stripped(index.ok_or_else(invalid)?).map(Some)
                }
                // An initramfs needs no trailer before its next part.
                None if Compressor::probe(&self.scanner.peek(HEAD_SIZE)?).is_some() => Ok(None),
                _ => Err(invalid()),
            };
        };
        let size = dialect.header_size() as u64;
        let header = Header::parse(&read(self.scanner, size)?).ok_or_else(invalid)?;
        let namesize = u64::from(header.namesize);
        // No program writes a path this long, so the field is damaged and the entries so far are good.
        limits::check_size("its path", namesize - 1, MAX_PATH_LENGTH as u64)
            .map_err(|error| Error::damaged(format!("{}: {error}", invalid())))?;
        let mut path = read(self.scanner, namesize)?;
        if path.last() != Some(&0) {
            return Err(invalid());
        }
        // More than one NUL aligns the data to a disk's blocks.
        path.truncate(path.iter().take_while(|byte| **byte != 0).count());
        self.scanner.position += dialect.padding(size + namesize);
        if path == TRAILER {
            self.scanner.position = checked_sum(self.scanner.position, header.filesize)?;
            return Ok(None);
        }
        Ok(Some((header, path)))
    }

    /// Passes an entry's data, checks it if there is a sum or a digest, and lists the entry.
    fn entry(&mut self, header: &Header, path: Vec<u8>, links: &mut Links) -> Result<()> {
        let (kind, size) = (header.kind(), header.filesize);
        let addresses = self.scanner.position..checked_sum(self.scanner.position, size)?;
        // GNU cpio sums only regular files, and gives the others a 0. So does a link without its data.
        let check = header.check.filter(|check| size > 0 && (kind == Kind::File || *check != 0));
        let mut digest =
            if size > 0 { self.table.as_ref().and_then(|table| table.digest(&path)) } else { None };
        let mut crc = (Links::is_link(header) && header.dialect.repeats_data()).then(crc32fast::Hasher::new);
        let is_inline = kind == Kind::Symlink && size <= MAX_LINK_LENGTH as u64;
        let (mut sum, mut bytes) = (0_u32, Vec::new());
        if is_inline || check.is_some() || digest.is_some() || crc.is_some() {
            while self.scanner.position < addresses.end {
                bytes = read(self.scanner, READ_SIZE.min(addresses.end - self.scanner.position))?;
                if check.is_some() {
                    sum = bytes.iter().fold(sum, |sum, byte| sum.wrapping_add((*byte).into()));
                }
                if let Some(digest) = &mut digest {
                    digest.hasher.update(&bytes);
                }
                if let Some(crc) = &mut crc {
                    crc.update(&bytes);
                }
            }
        }
        self.scanner.position = addresses.end + header.dialect.padding(size);
        let data =
            if check.is_some_and(|check| check != sum) || digest.is_some_and(|digest| !digest.matches()) {
                self.list.mark_damaged(&path, addresses.clone())?;
                Data::Stored(addresses)
            } else if is_inline {
                // Some writers count a NUL behind the target.
                bytes.truncate(bytes.iter().take_while(|byte| **byte != 0).count());
                Data::Inline(bytes)
            } else if size == 0 {
                Data::EMPTY
            } else {
                Data::Stored(addresses)
            };
        let entry = Entry { path, kind, metadata: header.metadata(), data };
        links.add(header, crc.map(crc32fast::Hasher::finalize), entry, self.list)
    }

    /// Passes zeros. Returns whether an archive follows, and notes anything else as the list's rest.
    fn find_next_archive(&mut self) -> Result<bool> {
        let end = self.scanner.position;
        loop {
            let head = self.scanner.peek(HEAD_SIZE)?;
            let zeros = head.iter().take_while(|byte| **byte == 0).count();
            if head.is_empty() || Dialect::of(&head).is_some() {
                self.check_padding(end);
                return Ok(!head.is_empty());
            } else if zeros == 0 {
                let what = Compressor::probe(&head).map_or("other", |compressor| compressor.name);
                // With no commas, so that it can be pasted into a command.
                let address = self.scanner.position;
                let warning = format!(
                    "{what} data follows the cpio at byte {address}, and is not shown; it may be a damaged archive"
                );
                self.list.rest = Some(Rest { address, warning });
                return Ok(false);
            }
            self.scanner.position += zeros as u64;
            if self.scanner.position - end > MAX_PADDING {
                let limit = full_size(MAX_PADDING);
                self.list
                    .warn(format!("over {limit} of zeros follow the cpio, which may be damage; what is behind them is not shown"));
                return Ok(false);
            }
        }
    }

    /// Warns if the zeros from `start` up to the position are more than padding. A whole archive may be lost there.
    fn check_padding(&mut self, start: u64) {
        let end = self.scanner.position;
        let zeros = end - start;
        let behind_block = end.saturating_sub(start.next_multiple_of(BLOCK_SIZE));
        if !padding::is_padding(zeros, end) && !padding::is_padding(behind_block, end) {
            self.list.warn(padding::describe_excess(zeros, &format!("from byte {start} on")));
        }
    }
}

/// Reads exactly the next `len` bytes.
fn read(scanner: &mut Scanner<'_>, len: u64) -> Result<Vec<u8>> {
    let bytes = scanner.read(len)?;
    if bytes.len() as u64 == len { Ok(bytes) } else { Err(cut_short()) }
}

fn cut_short() -> Error {
    Error::truncated("the cpio is cut short")
}
