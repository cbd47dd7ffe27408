//! Decodes LZX, after Microsoft's "LZX Data Compression Format" and MS-PATCH, which corrects it.
//!
//! The output is divided twice, and the two divisions have nothing to do with each other. A *frame* is one record
//! of the cabinet: its bits start afresh, and no match crosses its end. A *block* has one set of Huffman codes,
//! or is stored, and may span any number of frames.

mod bits;

use std::ops::RangeInclusive;

use crate::base::error::{Error, Result};
use bits::{Bits, Code};

/// The base-2 logarithms that a window may have.
const WINDOW_LOG2: RangeInclusive<u8> = 15..=21;
const LITERALS: usize = 256;
/// The symbols of the length code, of the code of aligned offsets, and of the pretree, which codes codes.
const LENGTH_SYMBOLS: usize = 249;
const ALIGNED_SYMBOLS: usize = 8;
const PRETREE_SYMBOLS: usize = 20;
/// The main code has this many symbols for each position slot. The last says that a length symbol follows.
const LENGTH_HEADERS: usize = 8;
const MIN_MATCH_LEN: usize = 2;
/// The operands of x86 calls are translated in this many bytes of the output, but for the last of each frame.
const TRANSLATED_SIZE: u64 = 1 << 30;
const UNTRANSLATED_TAIL: usize = 10;
const CALL_OPCODE: u8 = 0xe8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockType {
    Verbatim,
    /// As `Verbatim`, with a code for the low three bits of offsets.
    AlignedOffset,
    Uncompressed,
}

/// The decoder of one folder.
pub struct Decoder {
    window_size: usize,
    /// The last output before calls are translated: at least a window of it, and at most two and a frame.
    history: Vec<u8>,
    /// How many bytes the frames so far have had.
    position: u64,
    /// The file size for which calls were translated, or 0 if they were not. `None` until the header is read.
    translation_size: Option<i32>,
    /// The first formatted offset of each position slot.
    slot_bases: Vec<usize>,
    /// `R0`, `R1` and `R2`.
    recent_offsets: [usize; 3],
    block_type: BlockType,
    /// The bytes that the block has yet to give.
    block_left: usize,
    /// Whether a byte of padding is due behind the block, as it is uncompressed and of odd size.
    has_padding: bool,
    /// Each block gives the lengths of these two codes as differences from those before.
    main_lengths: Vec<u8>,
    length_lengths: [u8; LENGTH_SYMBOLS],
    main_code: Code,
    length_code: Code,
    aligned_code: Code,
}

impl Decoder {
    pub fn new(window_log2: u8) -> Result<Self> {
        if !WINDOW_LOG2.contains(&window_log2) {
            return Err(damaged());
        }
        let window_size = 1 << window_log2;
        let (mut slot_bases, mut base) = (Vec::new(), 0);
        while base < window_size {
            slot_bases.push(base);
            base += 1 << footer_bits(slot_bases.len() - 1);
        }
        Ok(Self {
            window_size,
            history: Vec::new(),
            position: 0,
            translation_size: None,
            recent_offsets: [1; 3],
            block_type: BlockType::Verbatim,
            block_left: 0,
            has_padding: false,
            main_lengths: vec![0; LITERALS + LENGTH_HEADERS * slot_bases.len()],
            length_lengths: [0; _],
            main_code: Code::default(),
            length_code: Code::default(),
            aligned_code: Code::default(),
            slot_bases,
        })
    }

    /// Decodes the next frame, which has `size` bytes.
    pub fn decode(&mut self, packed: &[u8], size: usize) -> Result<Vec<u8>> {
        let bits = &mut Bits::new(packed);
        let translation_size = *self
            .translation_size
            .get_or_insert_with(|| if bits.take(1) == 0 { 0 } else { bits.take(32) as i32 });
        if self.history.len() + size > 2 * self.window_size {
            self.history.drain(..self.history.len() - self.window_size);
        }
        let (start, end) = (self.history.len(), self.history.len() + size);
        while self.history.len() < end {
            if self.block_left == 0 {
                self.read_block_header(bits)?;
            }
            let len = self.block_left.min(end - self.history.len());
            match self.block_type {
                BlockType::Uncompressed => self.history.extend(bits.bytes(len)?),
                _ => self.decode_symbols(bits, self.history.len() + len)?,
            }
            self.block_left -= len;
            // Where a block ends with its frame, the padding may be in either record.
            if bits.left().ok_or_else(damaged)? > 0 && self.block_left == 0 {
                self.skip_padding(bits)?;
            }
        }
        let mut frame = self.history[start..].to_vec();
        if translation_size != 0 && self.position < TRANSLATED_SIZE {
            translate_calls(&mut frame, self.position as i32, translation_size);
        }
        self.position += size as u64;
        Ok(frame)
    }

    fn skip_padding(&mut self, bits: &mut Bits<'_>) -> Result<()> {
        if std::mem::take(&mut self.has_padding) {
            bits.bytes(1)?;
        }
        Ok(())
    }

    fn read_block_header(&mut self, bits: &mut Bits<'_>) -> Result<()> {
        self.skip_padding(bits)?;
        self.block_type = match bits.take(3) {
            1 => BlockType::Verbatim,
            2 => BlockType::AlignedOffset,
            3 => BlockType::Uncompressed,
            _ => return Err(damaged()),
        };
        self.block_left = bits.take(24);
        if self.block_type == BlockType::Uncompressed {
            self.has_padding = self.block_left % 2 == 1;
            bits.align();
            for (offset, stored) in self.recent_offsets.iter_mut().zip(bits.bytes(12)?.as_chunks().0) {
                *offset = u32::from_le_bytes(*stored) as usize;
            }
            return Ok(());
        }
        if self.block_type == BlockType::AlignedOffset {
            self.aligned_code = Code::new(&[(); ALIGNED_SYMBOLS].map(|()| bits.take(3) as u8))?;
        }
        let (literals, matches) = self.main_lengths.split_at_mut(LITERALS);
        for lengths in [literals, matches, &mut self.length_lengths] {
            update_lengths(bits, lengths)?;
        }
        self.main_code = Code::new(&self.main_lengths)?;
        self.length_code = Code::new(&self.length_lengths)?;
        Ok(())
    }

    /// Decodes literals and matches until the history has `end` bytes.
    fn decode_symbols(&mut self, bits: &mut Bits<'_>, end: usize) -> Result<()> {
        while self.history.len() < end {
            let symbol = self.main_code.decode(bits)?;
            let Some(header) = symbol.checked_sub(LITERALS) else {
                self.history.push(symbol as u8);
                continue;
            };
            let mut len = MIN_MATCH_LEN + header % LENGTH_HEADERS;
            if header % LENGTH_HEADERS == LENGTH_HEADERS - 1 {
                len += self.length_code.decode(bits)?;
            }
            let (offset, filled) = (self.read_offset(bits, header / LENGTH_HEADERS)?, self.history.len());
            if !(1..=filled.min(self.window_size)).contains(&offset) || filled + len > end {
                return Err(damaged());
            }
            // A match that overlaps itself doubles with each round.
            let from = filled - offset;
            while len > 0 {
                let step = len.min(self.history.len() - from);
                self.history.extend_from_within(from..from + step);
                len -= step;
            }
        }
        Ok(())
    }

    /// Reads the offset of a match in position slot `slot`, and makes it the most recent.
    fn read_offset(&mut self, bits: &mut Bits<'_>, slot: usize) -> Result<usize> {
        if slot < self.recent_offsets.len() {
            self.recent_offsets.swap(0, slot);
            return Ok(self.recent_offsets[0]);
        }
        let footer = match footer_bits(slot) {
            len @ 3.. if self.block_type == BlockType::AlignedOffset => {
                bits.take(len - 3) << 3 | self.aligned_code.decode(bits)?
            }
            len => bits.take(len),
        };
        // Formatted offsets start with the three recent ones, and 3 stands for 1.
        let offset = self.slot_bases[slot] + footer - 2;
        self.recent_offsets = [offset, self.recent_offsets[0], self.recent_offsets[1]];
        Ok(offset)
    }
}

/// How many bits of an offset follow its position slot.
fn footer_bits(slot: usize) -> u32 {
    (slot as u32 / 2).saturating_sub(1).min(17)
}

/// Reads a pretree, and with it the changes to `lengths`.
fn update_lengths(bits: &mut Bits<'_>, mut lengths: &mut [u8]) -> Result<()> {
    const SHORT_ZEROS: usize = 17;
    const LONG_ZEROS: usize = 18;
    const REPEAT: usize = 19;
    let pretree = Code::new(&[(); PRETREE_SYMBOLS].map(|()| bits.take(4) as u8))?;
    while let Some(&old) = lengths.first() {
        let less = |difference: usize| (i32::from(old) - difference as i32).rem_euclid(17) as u8;
        let (count, new) = match pretree.decode(bits)? {
            SHORT_ZEROS => (4 + bits.take(4), 0),
            LONG_ZEROS => (20 + bits.take(5), 0),
            REPEAT => (4 + bits.take(1), less(pretree.decode(bits)?)),
            difference => (1, less(difference)),
        };
        let (run, rest) = lengths.split_at_mut(count.min(lengths.len()));
        run.fill(new);
        lengths = rest;
    }
    Ok(())
}

/// Makes the operands of x86 calls relative again, in a frame that starts at `position`.
fn translate_calls(frame: &mut [u8], position: i32, translation_size: i32) {
    let (mut index, end) = (0, frame.len().saturating_sub(UNTRANSLATED_TAIL));
    while index < end {
        if frame[index] == CALL_OPCODE
            && let Some(operand) = frame[index + 1..].first_chunk_mut()
        {
            let (absolute, here) = (i32::from_le_bytes(*operand), position + index as i32);
            if (-here..translation_size).contains(&absolute) {
                let relative =
                    if absolute < 0 { absolute.wrapping_add(translation_size) } else { absolute - here };
                *operand = relative.to_le_bytes();
            }
            index += operand.len();
        }
        index += 1;
    }
}

fn damaged() -> Error {
    Error::damaged("LZX data is damaged")
}
