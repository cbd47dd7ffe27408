//! Bounds-checked parsing of little-endian records, and building them.

use std::io::{self, Read, Write};

use super::error::{Error, Result};

/// The unread part of a record. Running out of it is an error, never a panic.
#[derive(Clone, Copy)]
pub struct Bytes<'a>(pub &'a [u8]);

impl<'a> Bytes<'a> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Consumes the next `len` bytes.
    pub fn take(&mut self, len: impl TryInto<usize>) -> Result<&'a [u8]> {
        let split = len.try_into().ok().and_then(|len| self.0.split_at_checked(len));
        let (taken, rest) = split.ok_or_else(|| Error::damaged("a header ends too early"))?;
        self.0 = rest;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Reads an unsigned LEB128 number: seven bits a byte, low bits first, with the top bit set on all
    /// bytes but the last.
    #[inline]
    pub fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Error::damaged("a number in a header is too long"))
    }

    /// Reads a varint length, then that many bytes.
    pub fn counted(&mut self) -> Result<&'a [u8]> {
        let len = self.varint()?;
        self.take(len)
    }
}

/// The writing side of [`Bytes`].
pub trait Put {
    fn put(&mut self, bytes: &[u8]) -> &mut Self;

    fn put_u8(&mut self, value: u8) -> &mut Self {
        self.put(&[value])
    }

    fn put_u16(&mut self, value: u16) -> &mut Self {
        self.put(&value.to_le_bytes())
    }

    fn put_u32(&mut self, value: u32) -> &mut Self {
        self.put(&value.to_le_bytes())
    }

    fn put_u64(&mut self, value: u64) -> &mut Self {
        self.put(&value.to_le_bytes())
    }

    fn put_varint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.put_u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.put_u8(value as u8)
    }

    /// Appends a varint length, then the bytes.
    fn put_counted(&mut self, bytes: &[u8]) -> &mut Self {
        self.put_varint(bytes.len() as u64).put(bytes)
    }
}

impl Put for Vec<u8> {
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }
}

/// Adds two sizes or offsets that an archive supplied.
pub fn checked_sum(a: u64, b: u64) -> Result<u64> {
    // Staying below 2^63 leaves room for later sums, and fits `off_t`.
    let sum = a.checked_add(b).filter(|sum| i64::try_from(*sum).is_ok());
    sum.ok_or_else(|| Error::damaged("a header claims an impossible size"))
}

/// Reads until `buffer` is full or `reader` ends, and returns how much was read.
pub fn fill(reader: &mut (impl Read + ?Sized), buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(filled)
}

/// How much of a buffer of `room` bytes to use when `left` bytes remain.
pub fn at_most(room: usize, left: u64) -> usize {
    usize::try_from(left).map_or(room, |left| left.min(room))
}

/// Reads readers one after the other, opening each only when its turn comes.
pub struct Chain<I: Iterator> {
    waiting: I,
    current: Option<I::Item>,
}

impl<I: Iterator> Chain<I> {
    pub fn new(waiting: I) -> Self {
        Self { waiting, current: None }
    }
}

impl<I: Iterator<Item: Read>> Read for Chain<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.current.as_mut().map_or(Ok(0), |reader| reader.read(buffer))?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            self.current = self.waiting.next();
            if self.current.is_none() {
                return Ok(0);
            }
        }
    }
}

/// The CRC-32 of what is written to it.
#[derive(Default)]
pub struct Checksum(pub crc32fast::Hasher);

impl Checksum {
    /// Computes the CRC of all that `input` has.
    pub fn of(mut input: impl Read) -> Result<Self> {
        let mut crc = Self::default();
        io::copy(&mut input, &mut crc)?;
        Ok(crc)
    }

    pub fn value(&self) -> u32 {
        self.0.clone().finalize()
    }
}

impl Write for Checksum {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.update(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// How many bytes are written to it.
#[derive(Default)]
pub struct ByteCount(pub u64);

impl Write for ByteCount {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0 += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A reader or writer that also writes all that passes through it to a second writer.
pub struct Tee<A, B>(pub A, pub B);

impl<A: Read, B: Write> Read for Tee<A, B> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.write_all(&buffer[..count]).map(|()| count)
    }
}

impl<A: Write, B: Write> Write for Tee<A, B> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = self.0.write(data)?;
        self.1.write_all(&data[..count]).map(|()| count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
