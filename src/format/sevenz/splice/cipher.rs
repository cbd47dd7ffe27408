//! The cipher around a spliced stream: decrypts the old one at any offset, and proves the new one.
//!
//! Both rest on CBC, in which a block's plain text depends only on it and the block before. So a decoder that
//! starts anywhere is right from its second block on.

use std::io::{self, Cursor, Read, Write};

use crate::base::bytes::{ByteCount, Checksum, Tee};
use crate::base::error::{Error, Result};
use crate::codec::cipher::Keyring;
use crate::codec::{Coder, EncodeContext, Input, sink};
use crate::graph::{Block, Port};
use crate::source::{PackedReader, Source, Storage};

/// AES's block size.
const BLOCK_LEN: u64 = 16;

/// Decrypts `input` without its first `skipped` bytes. Those must be a block or more, unless it starts the stream.
fn decrypt(cipher: &Coder, keys: &Keyring, input: Input, skipped: u64) -> Result<Input> {
    let mut plain = cipher.decoder(vec![input], u64::MAX, keys, u64::MAX)?;
    io::copy(&mut plain.by_ref().take(skipped), &mut io::sink())?;
    Ok(plain)
}

/// The packed stream of `coder` in `block`. Whatever lies behind that coder must be ciphers.
pub fn decrypted(block: &Block, coder: usize, keys: &Keyring) -> Result<PackedReader> {
    let missing = || Error::damaged("a block's streams do not match its coders");
    let Some(next) = block.graph.bound_to(Port { coder, stream: 0 }) else {
        return Ok(block.source.stream(block.packed.first().ok_or_else(missing)?.clone()));
    };
    let (cipher, len) = (block.graph.coders()[next].clone(), *block.sizes.get(next).ok_or_else(missing)?);
    let encrypted = decrypted(block, next, keys)?;
    Ok(Source::new(Decrypted { cipher, keys: keys.clone(), encrypted, len }).stream(0..len))
}

/// The plain text of an encrypted stream.
struct Decrypted {
    cipher: Coder,
    keys: Keyring,
    encrypted: PackedReader,
    len: u64,
}

impl Storage for Decrypted {
    fn len(&self) -> u64 {
        self.len
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let start = (offset - offset % BLOCK_LEN).saturating_sub(BLOCK_LEN);
        let end = (offset + buffer.len() as u64).next_multiple_of(BLOCK_LEN);
        let input = Box::new(self.encrypted.skipping(start).take(end - start));
        decrypt(&self.cipher, &self.keys, input, offset - start)?.read_exact(buffer)?;
        Ok(buffer.len())
    }
}

/// Encrypts what `write` writes into `stored`, and returns its length. Fails unless the result decrypts to it.
pub fn encrypt_and_verify(
    cipher: &Coder,
    encoding: EncodeContext<'_>,
    stored: &mut dyn Write,
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<u64> {
    let mut check = DecryptingCheck {
        cipher,
        keys: encoding.keys,
        pending: Vec::new(),
        done: 0,
        crc: Checksum::default(),
    };
    let mut given = Tee(ByteCount::default(), Checksum::default());
    let mut encoder = cipher.encoder(vec![sink(Tee(stored, &mut check))], encoding)?;
    write(&mut Tee(&mut encoder, &mut given))?;
    encoder.finish()?;
    let Tee(ByteCount(len), mut crc) = given;
    io::copy(&mut io::repeat(0).take(len.next_multiple_of(BLOCK_LEN) - len), &mut crc)?;
    if crc.value() != check.crc.value() {
        return Err(Error::damaged("what was encrypted does not decrypt to the same bytes"));
    }
    Ok(len)
}

/// Decrypts what is written to it, and takes the CRC of that.
struct DecryptingCheck<'a> {
    cipher: &'a Coder,
    keys: &'a Keyring,
    /// The last block that was decrypted, which is the first `done` bytes, and what has come since.
    pending: Vec<u8>,
    done: u64,
    crc: Checksum,
}

impl Write for DecryptingCheck<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(data);
        let whole = self.pending.len() as u64 / BLOCK_LEN * BLOCK_LEN;
        if whole > self.done {
            let rest = self.pending[(whole - BLOCK_LEN) as usize..].to_vec();
            let input = Cursor::new(std::mem::replace(&mut self.pending, rest)).take(whole);
            io::copy(&mut decrypt(self.cipher, self.keys, Box::new(input), self.done)?, &mut self.crc)?;
            self.done = BLOCK_LEN;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
