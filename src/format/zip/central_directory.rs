//! Reads the central directory through a window, so that it is never in memory as a whole.

use std::borrow::Cow;
use std::ops::Range;

use super::eocd::EndOfCentralDirectory;
use super::header::CentralDirectoryHeader;
use crate::base::error::{Error, Result};
use crate::source::Source;

/// Starts the digital signature (APPNOTE 4.3.13), which may follow the last header.
const DIGITAL_SIGNATURE: [u8; 4] = *b"PK\x05\x05";

/// Bytes read at once when going forward, and after a jump.
const WINDOW: u64 = 256 << 10;
const SMALL_WINDOW: u64 = 1 << 10;

/// A buffered reader of central directory headers. Its offsets count from the first header.
pub struct CentralDirectory<'a> {
    source: &'a Source,
    /// The central directory's positions in the source.
    range: Range<u64>,
    /// The buffered bytes, which start at `window_offset`.
    window: Cow<'a, [u8]>,
    window_offset: u64,
    /// The offset behind the last header read.
    next: u64,
}

impl<'a> CentralDirectory<'a> {
    pub fn new(source: &'a Source, range: &Range<u64>) -> Self {
        Self { source, range: range.clone(), window: Cow::default(), window_offset: 0, next: 0 }
    }

    /// Reads the central directory that `eocd` leads to, or the one `rebuilt` in memory if that is given.
    pub fn of(source: &'a Source, eocd: &EndOfCentralDirectory, rebuilt: Option<&'a [u8]>) -> Self {
        match rebuilt {
            Some(bytes) => Self { window: bytes.into(), ..Self::new(source, &(0..bytes.len() as u64)) },
            None => Self::new(source, &eocd.central_directory),
        }
    }

    /// Where the header after the last one read starts.
    pub fn next_offset(&self) -> u64 {
        self.next
    }

    /// Reads the header behind the last one read. `None` when there are no more.
    pub fn next_header(&mut self) -> Result<Option<CentralDirectoryHeader>> {
        if self.next == self.len() || self.bytes(self.next, 4)? == DIGITAL_SIGNATURE {
            return Ok(None);
        }
        self.header_at(self.next).map(Some)
    }

    /// Reads the header at `offset`, from which [`Self::next_header`] then goes on.
    pub fn header_at(&mut self, offset: u64) -> Result<CentralDirectoryHeader> {
        let len = CentralDirectoryHeader::len_of(self.bytes(offset, CentralDirectoryHeader::FIXED_LEN)?)?;
        self.next = offset + len;
        CentralDirectoryHeader::parse(self.bytes(offset, len)?)
    }

    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Returns `len` bytes at `offset`, and refills the window if it does not hold them.
    fn bytes(&mut self, offset: u64, len: u64) -> Result<&[u8]> {
        if offset + len > self.len() {
            return Err(Error::damaged("the central directory ends within a header"));
        }
        let held = self.window_offset..=self.window_offset + self.window.len() as u64;
        if !held.contains(&offset) || !held.contains(&(offset + len)) {
            let wanted = if held.contains(&offset) { WINDOW } else { SMALL_WINDOW };
            self.window = self
                .source
                .bytes(self.range.start + offset, wanted.max(len).min(self.len() - offset))?
                .into();
            self.window_offset = offset;
        }
        Ok(&self.window[(offset - self.window_offset) as usize..][..len as usize])
    }
}
