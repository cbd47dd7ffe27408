//! The decoder's packed bytes, in a buffer that is topped up before a symbol could run out of it.

use std::io::Read;

use super::range::Buffer;
use crate::base::error::Error;
use crate::codec::Input;

/// How much of the buffer is used. The range decoder may look at a few bytes more.
const BUFFER_SIZE: usize = 32 << 10;

/// A buffered reader that can hold several bytes ready, however few its source gives at a time.
pub struct Packed {
    input: Input,
    buffer: Box<Buffer>,
    /// The unread bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    /// Why there are no more bytes than those. It counts only once a decoder needs them.
    shortage: Option<Error>,
    /// How many bytes of the stream have been consumed.
    pub offset: u64,
}

impl Packed {
    /// Reads `input`, which begins at `offset` of its stream.
    pub fn new(input: Input, offset: u64) -> Self {
        Self { input, buffer: Box::new([0; _]), start: 0, end: 0, shortage: None, offset }
    }

    /// Goes on with another input. All of the last must have been consumed.
    pub fn switch_to(&mut self, input: Input) {
        self.input = input;
        self.shortage = None;
    }

    /// The unread bytes, which are at least `wanted` unless the input has ended or failed.
    pub fn peek(&mut self, wanted: usize) -> &[u8] {
        while self.end - self.start < wanted && self.shortage.is_none() {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= std::mem::take(&mut self.start);
            match self.input.read(&mut self.buffer[self.end..BUFFER_SIZE]) {
                Ok(0) => self.shortage = Some(truncated()),
                Ok(count) => self.end += count,
                Err(error) => self.shortage = Some(error.into()),
            }
        }
        &self.buffer[self.start..self.end]
    }

    /// The whole buffer, and the index of its first unread byte.
    pub fn buffer(&self) -> (&Buffer, usize) {
        (&self.buffer, self.start)
    }

    pub fn consume(&mut self, count: usize) {
        self.start += count;
        self.offset += count as u64;
    }

    /// The error for a decoder that needs more than [`Self::peek`] has given.
    pub fn shortage(&self) -> Error {
        self.shortage.clone().unwrap_or_else(truncated)
    }
}

/// The error for a stream that ends before its size.
pub fn truncated() -> Error {
    Error::truncated("compressed data ends too early")
}
