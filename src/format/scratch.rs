//! Packed bytes that wait for their turn in the archive: in memory if few, else in a nameless file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::base::bytes::at_most;
use crate::base::disk::Dir;
use crate::base::error::Result;

const IN_MEMORY: usize = 1 << 20;

pub struct Scratch {
    directory: Arc<Dir>,
    file: Option<File>,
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
            let mut buffer = vec![0; IN_MEMORY];
            for offset in (0..self.in_file).step_by(IN_MEMORY) {
                let piece = &mut buffer[..at_most(IN_MEMORY, self.in_file - offset)];
                file.read_exact_at(piece, offset)?;
                out.write_all(piece)?;
            }
        }
        Ok(out.write_all(&self.tail)?)
    }
}

impl Write for Scratch {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.tail.extend_from_slice(data);
        if self.tail.len() >= IN_MEMORY {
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
