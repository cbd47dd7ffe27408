//! LZX's bit stream, and the Huffman codes that are read from it.

use super::damaged;
use crate::base::error::Result;

/// The most bits of a code.
const MAX_CODE_LEN: u32 = 16;
/// Codes of up to this many bits are decoded with one look-up.
const TABLE_BITS: u32 = 10;

/// Reads the packed bytes of one frame: little-endian words of 16 bits, each from its highest bit down.
///
/// Zeros follow the end, so that a code can be looked at before its length is known.
pub struct Bits<'a> {
    packed: &'a [u8],
    /// The offset of the first byte that is not in `buffer`.
    position: usize,
    /// The next `count` bits, at the top.
    buffer: u64,
    count: u32,
}

impl<'a> Bits<'a> {
    pub fn new(packed: &'a [u8]) -> Self {
        Self { packed, position: 0, buffer: 0, count: 0 }
    }

    /// The next `len` bits, of which there may be up to 32.
    fn peek(&mut self, len: u32) -> usize {
        while self.count < len {
            let byte = |offset| self.packed.get(self.position + offset).copied().unwrap_or(0);
            self.buffer |= u64::from(u16::from_le_bytes([byte(0), byte(1)])) << (48 - self.count);
            self.position += 2;
            self.count += 16;
        }
        (self.buffer >> 32 >> (32 - len)) as usize
    }

    fn skip(&mut self, len: u32) {
        self.buffer <<= len;
        self.count -= len;
    }

    pub fn take(&mut self, len: u32) -> usize {
        let value = self.peek(len);
        self.skip(len);
        value
    }

    /// Skips 1 to 16 bits, to the start of a word. [`Self::bytes`] goes on from there.
    pub fn align(&mut self) {
        self.take(1);
        *self = Self { position: self.consumed(), ..Self::new(self.packed) };
    }

    /// Takes bytes as they are. No bits may have been taken since the start or [`Self::align`].
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        let bytes = self.packed.get(self.position..self.position + len).ok_or_else(damaged)?;
        self.position += len;
        Ok(bytes)
    }

    /// How many bytes are left behind the current word. `None` if more was taken than there is.
    pub fn left(&self) -> Option<usize> {
        self.packed.len().checked_sub(self.consumed())
    }

    fn consumed(&self) -> usize {
        self.position - 2 * (self.count / 16) as usize
    }
}

/// A canonical Huffman code. It may be incomplete or empty, which is damage only if a missing code is met.
#[derive(Default)]
pub struct Code {
    /// The symbol and the length of the code that each [`TABLE_BITS`] bits begin with, as far as those are short.
    table: Vec<(u16, u8)>,
    /// The longer codes in ascending order: the first 16 bits that come after each, its symbol and its length.
    long: Vec<(u32, u16, u8)>,
}

impl Code {
    /// Makes the code in which each symbol has one of `lengths`, or is left out if that is 0.
    pub fn new(lengths: &[u8]) -> Result<Self> {
        let mut used: Vec<(u8, u16)> = lengths.iter().copied().zip(0..).filter(|(len, _)| *len > 0).collect();
        used.sort_unstable();
        let (mut code, mut end) = (Self::default(), 0_u32);
        for (len, symbol) in used {
            end += 1 << (MAX_CODE_LEN - u32::from(len));
            if end > 1 << MAX_CODE_LEN {
                return Err(damaged());
            } else if u32::from(len) <= TABLE_BITS {
                code.table.resize((end >> (MAX_CODE_LEN - TABLE_BITS)) as usize, (symbol, len));
            } else {
                code.long.push((end, symbol, len));
            }
        }
        Ok(code)
    }

    /// Takes one symbol from `bits`.
    pub fn decode(&self, bits: &mut Bits<'_>) -> Result<usize> {
        let next = bits.peek(MAX_CODE_LEN);
        let (symbol, len) = match self.table.get(next >> (MAX_CODE_LEN - TABLE_BITS)) {
            Some(short) => *short,
            None => {
                let index = self.long.partition_point(|(end, ..)| *end as usize <= next);
                self.long.get(index).map(|&(_, symbol, len)| (symbol, len)).ok_or_else(damaged)?
            }
        };
        bits.skip(len.into());
        Ok(symbol.into())
    }
}
