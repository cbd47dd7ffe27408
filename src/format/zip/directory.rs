//! Reads the central directory through a window, so that it is never in memory as a whole.

use std::borrow::Cow;
use std::ops::Range;

use super::end::End;
use super::header::CentralHeader;
use crate::base::error::{Error, Result};
use crate::source::Source;

/// A digital signature (APPNOTE 4.3.13) may follow the last header.
const SIGNATURE_RECORD: [u8; 4] = *b"PK\x05\x05";

/// Bytes read at once when going forward, and after a jump.
const WINDOW: u64 = 256 << 10;
const SMALL_WINDOW: u64 = 1 << 10;

/// Offsets count from the start of the directory.
pub struct CentralDirectory<'a> {
    source: &'a Source,
    range: Range<u64>,
    window: Cow<'a, [u8]>,
    window_offset: u64,
    next: u64,
}

impl<'a> CentralDirectory<'a> {
    pub fn new(source: &'a Source, range: &Range<u64>) -> Self {
        Self { source, range: range.clone(), window: Cow::default(), window_offset: 0, next: 0 }
    }

    /// The one that `end` leads to, unless one was `rebuilt` in memory.
    pub fn of(source: &'a Source, end: &End, rebuilt: Option<&'a [u8]>) -> Self {
        match rebuilt {
            Some(bytes) => Self { window: bytes.into(), ..Self::new(source, &(0..bytes.len() as u64)) },
            None => Self::new(source, &end.directory),
        }
    }

    /// Where the header after the last one read starts.
    pub fn next_offset(&self) -> u64 {
        self.next
    }

    /// `None` behind the last header.
    pub fn next_header(&mut self) -> Result<Option<CentralHeader>> {
        if self.next == self.len() || self.bytes(self.next, 4)? == SIGNATURE_RECORD {
            return Ok(None);
        }
        self.header_at(self.next).map(Some)
    }

    pub fn header_at(&mut self, offset: u64) -> Result<CentralHeader> {
        let len = CentralHeader::len_of(self.bytes(offset, CentralHeader::FIXED)?)?;
        self.next = offset + len;
        CentralHeader::parse(self.bytes(offset, len)?)
    }

    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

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
