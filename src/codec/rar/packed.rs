//! Reads one member's packed bytes, buffered and decrypted.

use std::io::{self, BufRead, Cursor, Read};

use crate::base::bytes::{at_most, fill};
use crate::base::error::{Error, Result};
use crate::codec::cipher::rar::Decryptor;
use crate::source::PackedReader;

/// How much is read at a time. It is whole blocks of any cipher.
const BUFFER_SIZE: usize = 64 << 10;

/// A member's packed bytes, as its compressor wrote them.
pub(super) struct PackedMember {
    stored: PackedReader,
    decryptor: Option<Decryptor>,
    buffer: Cursor<Vec<u8>>,
    /// Why a read has failed. A decoder does not hand its reader's error back as it was.
    pub failure: Option<Error>,
}

impl PackedMember {
    pub fn new(stored: PackedReader, decryptor: Option<Decryptor>) -> Self {
        Self { stored, decryptor, buffer: Cursor::default(), failure: None }
    }

    fn refill(&mut self) -> Result<()> {
        self.buffer.set_position(0);
        let buffer = self.buffer.get_mut();
        buffer.resize(at_most(BUFFER_SIZE, self.stored.len()), 0);
        fill(&mut self.stored, buffer).inspect_err(|_| buffer.clear())?;
        self.decryptor.as_mut().map_or(Ok(()), |decryptor| decryptor.decrypt(buffer))
    }
}

impl BufRead for PackedMember {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.buffer.fill_buf()?.is_empty() {
            self.refill().inspect_err(|error| self.failure = Some(error.clone()))?;
        }
        self.buffer.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.buffer.consume(count);
    }
}

impl Read for PackedMember {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.buffer.read(buffer)
    }
}
