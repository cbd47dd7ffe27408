//! How a zstd file is framed, so that a save frames it alike. Section numbers are RFC 8878's.
//!
//! One frame stays one, as some readers stop after the first. Many stay many, as they are what lets
//! a reader seek, and a file in the seekable format gets a new seek table.

use std::io::{self, Read, Write};
use std::ops::Range;

use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::memory::try_reserve;
use crate::codec::zstd::{FrameOptions, frame_encoder};
use crate::codec::{EncodeContext, sink};
use crate::format::Output;
use crate::source::Source;

/// The `Magic_Number` of a frame with data (3.1.1).
const FRAME_MAGIC: u32 = 0xfd2f_b528;
/// The `Magic_Number` of a skippable frame (3.1.2). The low four bits are free.
const SKIPPABLE_MAGIC: u32 = 0x184d_2a50;
/// From "Zstandard Seekable Format": the seek table's frame, and its last four bytes.
const SEEK_TABLE_MAGIC: u32 = SKIPPABLE_MAGIC | 0xe;
const SEEKABLE_MAGIC: u32 = 0x8f92_eab1;
const MAX_SEEKABLE_FRAME_SIZE: u64 = 1 << 30;

/// Decoded bytes of a frame, where there are many and no seek table tells their size.
const FRAME_SIZE: u64 = 16 << 20;
/// The most frames in a seekable file. They grow rather than number more, as the seek table is held in
/// memory.
const MAX_FRAMES: u64 = 1 << 22;

/// What a frame's header says (3.1.1.1), as far as a new frame follows it.
#[derive(Clone, Copy)]
struct FrameHeader {
    /// The header's size, with the magic.
    len: u64,
    /// The logarithm of `Window_Size`, rounded down. `None` for a single segment, whose window is just its
    /// content.
    window_log: Option<u8>,
    has_checksum: bool,
}

impl FrameHeader {
    /// Parses `bytes`, which follow the magic.
    fn parse(bytes: &mut Bytes<'_>) -> Result<Self> {
        let descriptor = bytes.u8()?;
        let is_single_segment = descriptor & 0x20 != 0;
        let window_log = if is_single_segment { None } else { Some(10 + (bytes.u8()? >> 3)) };
        let dictionary_id_len = [0, 1, 2, 4][usize::from(descriptor & 3)];
        let content_size_len = [u64::from(is_single_segment), 2, 4, 8][usize::from(descriptor >> 6)];
        let len = 5 + u64::from(!is_single_segment) + dictionary_id_len + content_size_len;
        Ok(Self { len, window_log, has_checksum: descriptor & 4 != 0 })
    }

    /// Walks the blocks (3.1.1.2) of the frame at `start`, and returns where it ends.
    fn frame_end(&self, source: &Source, start: u64) -> Result<u64> {
        const RLE_BLOCK: u32 = 1;
        let mut offset = start + self.len;
        loop {
            let mut header = [0; 4];
            source.read_exact_at(&mut header[..3], offset)?;
            let header = u32::from_le_bytes(header);
            offset += 3 + if header >> 1 & 3 == RLE_BLOCK { 1 } else { u64::from(header >> 3) };
            if header & 1 != 0 {
                return Ok(offset + if self.has_checksum { 4 } else { 0 });
            }
        }
    }
}

/// The frames of an old file.
#[derive(Default)]
pub struct Framing {
    /// The header of the first frame with data.
    first: Option<FrameHeader>,
    /// Whether more than one frame has data.
    has_many: bool,
    /// The largest frame in the seek table, if there is one.
    seekable_frame_size: Option<u64>,
    /// Skippable frames to keep before the data, and behind it.
    leading: Vec<Range<u64>>,
    trailing: Vec<Range<u64>>,
}

impl Framing {
    /// Walks the frames, which a scan has found sound, up to `end`.
    pub fn read(source: &Source, end: u64) -> Result<Self> {
        let (mut framing, mut offset) = (Self::default(), 0);
        while offset < end {
            let head = source.bytes_up_to(offset, 8)?;
            let mut head = Bytes(&head);
            let magic = head.u32()?;
            if magic == FRAME_MAGIC {
                let header = FrameHeader::parse(&mut head)?;
                framing.has_many = framing.first.is_some();
                framing.first.get_or_insert(header);
                offset = header.frame_end(source, offset)?;
            } else {
                let frame = offset..offset + 8 + u64::from(head.u32()?);
                offset = frame.end;
                framing.add_skippable(source, magic, frame)?;
            }
        }
        if framing.has_many {
            // Among or behind many frames, what else would they hold but offsets?
            framing.trailing.clear();
        }
        Ok(framing)
    }

    /// Notes a skippable frame: as the seek table, as one to keep, or not at all if a save would make it
    /// wrong.
    fn add_skippable(&mut self, source: &Source, magic: u32, frame: Range<u64>) -> Result<()> {
        // pzstd puts each frame's packed size before it.
        let is_size_hint = magic == SKIPPABLE_MAGIC && frame.end - frame.start == 12;
        if magic == SEEK_TABLE_MAGIC && source.bytes(frame.end - 4, 4)? == SEEKABLE_MAGIC.to_le_bytes() {
            self.seekable_frame_size = Some(largest_frame(source, frame)?);
        } else if !is_size_hint || self.first.is_some() {
            let kept = if self.first.is_none() { &mut self.leading } else { &mut self.trailing };
            try_reserve("the skippable frames", kept, 1)?;
            kept.push(frame);
        }
        Ok(())
    }

    /// Encodes the `encoding.size` bytes of `input` in frames like the old ones. With `follows_window` they
    /// keep the old window size, whatever the level.
    pub fn encode(
        &self,
        level: u8,
        follows_window: bool,
        input: &mut impl Read,
        output: &mut Output<'_>,
        encoding: EncodeContext<'_>,
    ) -> Result<()> {
        let frame_size = match self.seekable_frame_size {
            Some(size) if self.has_many => {
                size.max(encoding.size / MAX_FRAMES).clamp(1, MAX_SEEKABLE_FRAME_SIZE)
            }
            Some(_) => MAX_SEEKABLE_FRAME_SIZE,
            None if self.has_many => FRAME_SIZE,
            None => u64::MAX,
        };
        let window_log = if follows_window { self.first.and_then(|first| first.window_log) } else { None };
        let checksum = self.first.is_none_or(|first| first.has_checksum);
        let mut table = SeekTable::default();
        for frame in &self.leading {
            output.copy(frame.clone())?;
            table.add(frame.end - frame.start, 0);
        }
        for index in 0..encoding.size.div_ceil(frame_size).max(1) {
            let (start, size) = (output.position(), frame_size.min(encoding.size - index * frame_size));
            let options = FrameOptions { level, window_log, checksum, content_size: Some(size) };
            let mut encoder = frame_encoder(options, sink(&mut *output), EncodeContext { size, ..encoding })?;
            io::copy(&mut input.take(size), &mut encoder)?;
            encoder.finish()?;
            table.add(output.position() - start, size);
        }
        if self.seekable_frame_size.is_some() {
            return Ok(output.write_all(&table.into_frame()?)?);
        }
        self.trailing.iter().try_for_each(|frame| output.copy(frame.clone()))
    }
}

/// The largest decoded size among the first entries of the seek table in `frame`.
fn largest_frame(source: &Source, frame: Range<u64>) -> Result<u64> {
    const FOOTER_SIZE: u64 = 9;
    let entries = frame.start + 8..frame.end.saturating_sub(FOOTER_SIZE).max(frame.start + 8);
    let has_checksums = source.bytes(frame.end - 5, 1)?[0] & 0x80 != 0;
    let entries = source.bytes(entries.start, (entries.end - entries.start).min(4096))?;
    let mut largest = 0;
    for entry in entries.chunks_exact(if has_checksums { 12 } else { 8 }) {
        largest = largest.max(Bytes(&entry[4..]).u32()?);
    }
    Ok(largest.into())
}

/// Each frame's packed and decoded size.
#[derive(Default)]
struct SeekTable(Vec<[u64; 2]>);

impl SeekTable {
    fn add(&mut self, packed: u64, decoded: u64) {
        self.0.push([packed, decoded]);
    }

    /// The table as a skippable frame. It has no checksums, which are optional.
    fn into_frame(self) -> Result<Vec<u8>> {
        let narrow =
            |size: u64| u32::try_from(size).map_err(|_| Error::unsupported("a seek table overflows"));
        let count = self.0.len() as u64;
        let mut frame = Vec::new();
        frame.put_u32(SEEK_TABLE_MAGIC).put_u32(narrow(8 * count + 9)?);
        for size in self.0.into_iter().flatten() {
            frame.put_u32(narrow(size)?);
        }
        frame.put_u32(narrow(count)?).put_u8(0).put_u32(SEEKABLE_MAGIC);
        Ok(frame)
    }
}
