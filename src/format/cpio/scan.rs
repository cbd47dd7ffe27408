//! One pass over a stream of cpio archives, which lists their entries.

use super::header::{Dialect, Header, MAGIC_SIZE};
use super::links::Links;
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_LINK_LENGTH, MAX_PATH_LENGTH};
use crate::base::text::{Escaped, full_size, grouped};
use crate::format::stream::{Compressor, EntryList, Scanner};
use crate::format::{Data, Entry, Kind};

/// The pathname of the entry that ends an archive.
const TRAILER: &[u8] = b"TRAILER!!!";
/// The most zeros behind a trailer that are searched for another archive.
const MAX_PADDING: u64 = 64 << 20;
/// How much data or padding is read at once.
const READ_SIZE: u64 = 64 << 10;
/// How much of what follows the padding is enough to tell what it is.
const HEAD_SIZE: u64 = 512;
/// How many files with a wrong sum get a warning each.
const MAX_NAMED: u64 = 8;

/// Lists the entries of a stream of cpio archives.
pub fn list(scanner: &mut Scanner<'_>, list: &mut EntryList) -> Result<()> {
    let mut scan = Scan { scanner, list, failed: 0 };
    let result = scan.run();
    if scan.failed > MAX_NAMED {
        let failed = grouped(scan.failed);
        list.warn(format!("in all, {failed} files fail their checksums, and are not shown"));
    }
    result
}

/// A scan under way.
struct Scan<'a, 'b> {
    scanner: &'a mut Scanner<'b>,
    list: &'a mut EntryList,
    /// The number of files that fail their `c_check`.
    failed: u64,
}

impl Scan<'_, '_> {
    /// Lists archives for as long as one follows another, as in an initramfs.
    fn run(&mut self) -> Result<()> {
        loop {
            self.archive()?;
            if !self.find_next_archive()? {
                return Ok(());
            }
        }
    }

    /// Lists the entries up to a trailer. Inode numbers mean nothing from one archive to the next.
    fn archive(&mut self) -> Result<()> {
        let mut links = Links::default();
        loop {
            let (header, path) = self.header()?;
            if path == TRAILER {
                self.scanner.position += header.filesize;
                return links.finish(self.list);
            }
            self.entry(&header, path, &mut links)?;
        }
    }

    /// Reads a header and its pathname.
    fn header(&mut self) -> Result<(Header, Vec<u8>)> {
        let position = self.scanner.position;
        let invalid = || Error::damaged(format!("the cpio header at byte {} is invalid", grouped(position)));
        let magic = self.scanner.peek(MAGIC_SIZE as u64)?;
        if magic.len() < MAGIC_SIZE {
            return Err(cut_short());
        }
        let size = Dialect::of(&magic).ok_or_else(invalid)?.header_size() as u64;
        let header = Header::parse(&self.read(size)?).ok_or_else(invalid)?;
        let namesize = u64::from(header.namesize);
        // No program writes a path this long, so the field is damaged and the entries so far are good.
        limits::check_size("its path", namesize - 1, MAX_PATH_LENGTH as u64)
            .map_err(|error| Error::damaged(format!("{}: {error}", invalid())))?;
        let mut path = self.read(namesize)?;
        if path.last() != Some(&0) {
            return Err(invalid());
        }
        // More than one NUL aligns the data to a disk's blocks.
        path.truncate(path.iter().take_while(|byte| **byte != 0).count());
        self.scanner.position += header.dialect.padding(size + namesize);
        Ok((header, path))
    }

    /// Passes an entry's data, and lists the entry unless that fails its sum.
    fn entry(&mut self, header: &Header, path: Vec<u8>, links: &mut Links) -> Result<()> {
        let (kind, start, size) = (header.kind(), self.scanner.position, header.filesize);
        // GNU cpio sums only regular files, and gives the others a 0. So does a link without its data.
        let check = header.check.filter(|check| size > 0 && (kind == Kind::File || *check != 0));
        let needs_crc = Links::is_link(header) && header.dialect.repeats_data();
        let (mut sum, mut crc) = (0_u32, crc32fast::Hasher::new());
        let mut digest = |bytes: &[u8]| {
            sum = bytes.iter().fold(sum, |sum, byte| sum.wrapping_add((*byte).into()));
            crc.update(bytes);
        };
        let mut data = if size == 0 { Data::EMPTY } else { Data::Stored(start..start + size) };
        if kind == Kind::Symlink && size <= MAX_LINK_LENGTH as u64 {
            let mut target = self.read(size)?;
            digest(&target);
            // Some writers count a NUL behind it.
            target.truncate(target.iter().take_while(|byte| **byte != 0).count());
            data = Data::Inline(target);
        } else if check.is_some() || needs_crc {
            for offset in (0..size).step_by(READ_SIZE as usize) {
                digest(&self.read(READ_SIZE.min(size - offset))?);
            }
        } else {
            self.scanner.position += size;
        }
        self.scanner.position += header.dialect.padding(size);
        if check.is_some_and(|check| check != sum) {
            let others = if Links::is_link(header) { links.abandon(header) } else { Vec::new() };
            others.iter().chain([&path]).for_each(|path| self.note_failure(path));
            return Ok(());
        }
        let entry = Entry { path, kind, metadata: header.metadata(), data };
        links.add(header, needs_crc.then(|| crc.finalize()), entry, self.list)
    }

    fn note_failure(&mut self, path: &[u8]) {
        self.failed += 1;
        if self.failed <= MAX_NAMED {
            self.list.warn(format!("{} fails its checksum, and is not shown", Escaped(path)));
        }
    }

    /// Passes the zeros behind a trailer. Returns whether an archive follows, and warns of anything else.
    fn find_next_archive(&mut self) -> Result<bool> {
        let end = self.scanner.position;
        loop {
            let head = self.scanner.peek(HEAD_SIZE)?;
            let zeros = head.iter().take_while(|byte| **byte == 0).count();
            if head.is_empty() {
                return Ok(false);
            } else if Dialect::of(&head).is_some() {
                return Ok(true);
            } else if zeros == 0 {
                let what = match Compressor::probe(&head) {
                    Some(compressor) => format!("{} data", compressor.name),
                    None => "other data".into(),
                };
                // With no commas, so that it can be pasted into a command.
                let position = self.scanner.position;
                self.list.warn(format!("{what} follows the cpio at byte {position}, and is not shown"));
                return Ok(false);
            }
            self.scanner.position += zeros as u64;
            if self.scanner.position - end > MAX_PADDING {
                let limit = full_size(MAX_PADDING);
                self.list
                    .warn(format!("over {limit} of zeros follow the cpio; what is behind them is not shown"));
                return Ok(false);
            }
        }
    }

    /// Reads exactly the next `len` bytes.
    fn read(&mut self, len: u64) -> Result<Vec<u8>> {
        let bytes = self.scanner.read(len)?;
        if bytes.len() as u64 == len { Ok(bytes) } else { Err(cut_short()) }
    }
}

fn cut_short() -> Error {
    Error::truncated("the cpio is cut short")
}
