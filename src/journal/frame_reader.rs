//! Reads a log's frames in order, and tells a torn tail from damage.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use super::frame::{FRAME_PREFIX_LEN, Frame};
use crate::base::bytes::fill;
use crate::base::error::Result;

/// Reads frames until the log ends or one is torn.
pub(super) struct FrameReader {
    reader: BufReader<File>,
    /// Where the next frame starts.
    pub offset: u64,
}

impl FrameReader {
    pub fn new(mut file: File, offset: u64) -> Result<Self> {
        file.seek(SeekFrom::Start(offset))?;
        Ok(Self { reader: BufReader::new(file), offset })
    }

    /// The next frame and its offset, or `None` at the end or at a frame that is not whole.
    pub fn next(&mut self) -> Result<Option<(u64, Frame)>> {
        let mut prefix = [0; FRAME_PREFIX_LEN];
        if fill(&mut self.reader, &mut prefix)? < FRAME_PREFIX_LEN {
            return Ok(None);
        }
        let [a, b, c, d, ..] = prefix;
        let mut body = Vec::new();
        let len = u64::from(u32::from_le_bytes([a, b, c, d]));
        if (self.reader.by_ref().take(len).read_to_end(&mut body)? as u64) < len {
            return Ok(None);
        }
        let Some(frame) = Frame::decode(self.offset, prefix, &body) else { return Ok(None) };
        let offset = self.offset;
        self.offset += FRAME_PREFIX_LEN as u64 + len;
        Ok(Some((offset, frame?)))
    }

    /// Whether a `Synced` frame lies anywhere behind `offset`.
    ///
    /// If so, the frame at `offset` had reached the disk whole, and a crash is not what broke it.
    pub fn is_followed_by_a_sync(&mut self) -> Result<bool> {
        let mut rest = Vec::new();
        self.reader.seek(SeekFrom::Start(self.offset))?;
        self.reader.read_to_end(&mut rest)?;
        Ok((0..rest.len()).any(|skip| Frame::is_synced_at(self.offset + skip as u64, &rest[skip..])))
    }
}
