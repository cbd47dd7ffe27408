//! Packed bytes that wait for their turn in the archive: in memory if few, else in a nameless file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::base::bytes::at_most;
use crate::base::disk::Dir;
use crate::base::error::Result;

/// How many bytes are held in memory before they move to the file.
const MAX_IN_MEMORY: usize = 1 << 20;

/// A buffer of any size, which is written once and then drained once.
pub struct Scratch {
    /// Where the file is made, once one is needed.
    directory: Arc<Dir>,
    file: Option<File>,
    /// How many bytes the file holds.
    in_file: u64,
    /// What follows the bytes in the file.
    tail: Vec<u8>,
}

impl Scratch {
    pub fn new(directory: Arc<Dir>) -> Self {
        Self { directory, file: None, in_file: 0, tail: Vec::new() }
    }

    pub fn len(&self) -> u64 {
        self.in_file + self.tail.len() as u64
    }

    /// Writes everything to `out`, and gives the space back.
    pub fn drain_into(self, out: &mut impl Write) -> Result<()> {
        if let Some(file) = &self.file {
            let mut buffer = vec![0; MAX_IN_MEMORY];
            for offset in (0..self.in_file).step_by(MAX_IN_MEMORY) {
                let bytes = &mut buffer[..at_most(MAX_IN_MEMORY, self.in_file - offset)];
                file.read_exact_at(bytes, offset)?;
                out.write_all(bytes)?;
            }
        }
        Ok(out.write_all(&self.tail)?)
    }
}

impl Write for Scratch {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.tail.extend_from_slice(data);
        if self.tail.len() >= MAX_IN_MEMORY {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(self.directory.create_unnamed()?),
            };
            file.write_all_at(&self.tail, self.in_file)?;
            self.in_file += self.tail.len() as u64;
            self.tail.clear();
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
