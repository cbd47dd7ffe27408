//! Packed bytes that wait for their turn in the archive: in memory if few, else in a nameless file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::base::bytes::at_most;
use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::secret::{CtrCipher, random};

/// How many bytes are held in memory before they move to the file.
const MAX_IN_MEMORY: usize = 1 << 20;

/// A buffer of any size, which is written once and then drained once.
pub struct Scratch {
    /// Where the file is made, once one is needed.
    directory: Arc<Dir>,
    file: Option<File>,
    /// Whether the file is to be encrypted, under a key that is never stored.
    is_secret: bool,
    cipher: CtrCipher,
    /// How many bytes the file holds.
    in_file: u64,
    /// What follows the bytes in the file.
    tail: Vec<u8>,
}

impl Scratch {
    pub fn new(directory: Arc<Dir>, is_secret: bool) -> Self {
        Self { directory, file: None, is_secret, cipher: CtrCipher::default(), in_file: 0, tail: Vec::new() }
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
                self.cipher.apply(0, offset, bytes);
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
            if self.is_secret && !self.cipher.is_on() {
                self.cipher = CtrCipher::new(random()?.into());
            }
            self.cipher.apply(0, self.in_file, &mut self.tail);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::disk::Observer;

    #[test]
    fn a_secret_file_has_no_plaintext() {
        let temp = tempfile::tempdir().unwrap();
        let mut scratch = Scratch::new(Arc::new(Dir::open(temp.path(), &Observer::default()).unwrap()), true);
        let plain = vec![7; MAX_IN_MEMORY + 10];
        plain.chunks(MAX_IN_MEMORY).for_each(|bytes| scratch.write_all(bytes).unwrap());
        let (mut on_disk, mut drained) = ([0; 16], Vec::new());
        scratch.file.as_ref().unwrap().read_exact_at(&mut on_disk, 0).unwrap();
        assert_ne!(on_disk, [7; 16]);
        scratch.drain_into(&mut drained).unwrap();
        assert!(drained == plain);
    }
}
