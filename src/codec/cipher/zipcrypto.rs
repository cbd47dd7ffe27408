//! Zip's traditional cipher (APPNOTE 6.1). It is weak, and only one byte tells a wrong password.

use std::io::{self, Read, Write};

use zeroize::Zeroizing;

use super::Keyring;
use crate::base::error::Result;
use crate::base::secret::{Password, random, wrong_password};
use crate::codec::{Input, Output, finishing};

/// The length of the encryption header in front of the data: random bytes, and the check byte.
const HEADER_LEN: usize = 12;

/// The table of CRC-32, with which the keys are updated a byte at a time.
const CRC_TABLE: [u32; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut bit) = (byte as u32, 0);
        while bit < 8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
            bit += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

/// Traditional PKWARE encryption, for one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZipCrypto {
    /// The last byte of the header: the top byte of the member's CRC, or of its time.
    pub check: u8,
}

impl ZipCrypto {
    /// How much longer the packed stream is than the plain one.
    pub const OVERHEAD: u64 = HEADER_LEN as u64;

    /// Checks the password against the encryption header, and decrypts what follows.
    pub(in crate::codec) fn decoder(self, input: Input, keys: &Keyring) -> Result<Input> {
        let mut decrypter = CipherStream { keys: Keys::new(&keys.zip_password()?), stream: input };
        let mut header = [0; HEADER_LEN];
        decrypter.read_exact(&mut header)?;
        if header[HEADER_LEN - 1] != self.check {
            return Err(wrong_password());
        }
        Ok(Box::new(decrypter))
    }

    /// Writes a random encryption header, and encrypts what follows.
    pub(in crate::codec) fn encoder<'a>(self, output: Output<'a>, keys: &Keyring) -> Result<Output<'a>> {
        let mut encrypter = CipherStream { keys: Keys::new(&keys.zip_password()?), stream: output };
        let mut header = random::<HEADER_LEN>()?;
        header[HEADER_LEN - 1] = self.check;
        encrypter.write_all(&header)?;
        Ok(finishing(encrypter, |encrypter| encrypter.stream.finish()))
    }
}

/// The cipher's state: the APPNOTE's `Key(0)` to `Key(2)`.
struct Keys(Zeroizing<[u32; 3]>);

impl Keys {
    fn new(password: &Password) -> Self {
        let mut keys = Self(Zeroizing::new([0x1234_5678, 0x2345_6789, 0x3456_7890]));
        for &byte in password.bytes() {
            keys.update(byte);
        }
        keys
    }

    /// Mixes a plain byte into the keys: the APPNOTE's `update_keys`.
    fn update(&mut self, plain: u8) {
        let crc = |crc: u32, byte: u8| (crc >> 8) ^ CRC_TABLE[usize::from(crc as u8 ^ byte)];
        let [key0, key1, key2] = &mut *self.0;
        *key0 = crc(*key0, plain);
        *key1 = key1.wrapping_add(*key0 & 0xff).wrapping_mul(134_775_813).wrapping_add(1);
        *key2 = crc(*key2, (*key1 >> 24) as u8);
    }

    /// The next byte of the keystream: the APPNOTE's `decrypt_byte`.
    fn keystream_byte(&self) -> u8 {
        let low = self.0[2] as u16 | 2;
        (low.wrapping_mul(low ^ 1) >> 8) as u8
    }
}

/// Decrypts what is read through it, and encrypts what is written.
struct CipherStream<S> {
    keys: Keys,
    stream: S,
}

impl Read for CipherStream<Input> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        for byte in &mut buffer[..count] {
            *byte ^= self.keys.keystream_byte();
            self.keys.update(*byte);
        }
        Ok(count)
    }
}

impl Write for CipherStream<Output<'_>> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let encrypt = |plain: &u8| {
            let keystream_byte = self.keys.keystream_byte();
            self.keys.update(*plain);
            plain ^ keystream_byte
        };
        self.stream.write_all(&data.iter().map(encrypt).collect::<Vec<u8>>())?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
