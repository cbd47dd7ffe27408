//! 7z's cipher: AES-256 in CBC mode, keyed by iterated SHA-256 of the password in UTF-16.

use std::io::{self, Write};
use std::ops::RangeInclusive;

use aes::Aes256;
use aes::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::Keyring;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_KEY_ROUNDS_LOG2;
use crate::base::secret::{Key, Password, random};
use crate::codec::pump::{BufferDecoder, StepResult, pump};
use crate::codec::{Input, Output, Sink};

/// AES's block size, and so the length of the IV.
const BLOCK_LEN: usize = 16;
/// The `NumCyclesPower` that 7-Zip writes, and packfs too.
const DEFAULT_NUM_CYCLES_POWER: u8 = 19;
/// The `NumCyclesPower` which says that the key is the salt and the password themselves.
const NO_HASHING: u8 = 0x3f;
/// 7-Zip on Unix adds this to a byte that is not UTF-8, which gives a private-use character.
const ESCAPE_BASE: u16 = 0xef00;
/// The characters that stand for such bytes.
const ESCAPES: RangeInclusive<char> = '\u{ef80}'..='\u{efff}';

/// The properties of a 7zAES coder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SevenZipAes {
    /// 7-Zip's `NumCyclesPower`: the base-2 logarithm of the rounds that derive the key.
    num_cycles_power: u8,
    salt: Vec<u8>,
    iv: [u8; BLOCK_LEN],
    /// Whether [`ESCAPES`] in the password stand for themselves, as on Windows and in py7zr. 7-Zip on
    /// Unix escapes their bytes in turn. The archive does not record which it was.
    pub literal_escapes: bool,
}

impl SevenZipAes {
    /// Parameters for one new stream. Never use them for a second.
    pub fn fresh(keys: &Keyring) -> Result<Self> {
        let salt = keys.salt()?.into();
        Ok(Self { num_cycles_power: DEFAULT_NUM_CYCLES_POWER, salt, iv: random()?, literal_escapes: false })
    }

    /// Whether the key that `password` gives depends on `literal_escapes`.
    pub fn is_ambiguous(password: &Password) -> bool {
        password.bytes().utf8_chunks().any(|chunk| chunk.valid().contains(|c| ESCAPES.contains(&c)))
    }

    /// Parses the coder's properties: `NumCyclesPower`, the lengths of the salt and the IV, and then
    /// both. A short IV is padded with zeros.
    pub fn from_properties(properties: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(properties);
        let first = bytes.u8()?;
        // Each length is split between a bit of the first byte and half of the second.
        let second = if first & 0xc0 == 0 { 0 } else { bytes.u8()? };
        let salt = bytes.take((first >> 7) + (second >> 4))?.to_vec();
        let stored_iv = bytes.take((first >> 6 & 1) + (second & 15))?;
        let mut iv = [0; BLOCK_LEN];
        iv[..stored_iv.len()].copy_from_slice(stored_iv);
        let num_cycles_power = first & 0x3f;
        if num_cycles_power > MAX_KEY_ROUNDS_LOG2 && num_cycles_power != NO_HASHING {
            return Err(Error::unsupported(format!(
                "the key takes 2^{num_cycles_power} rounds to derive, over the limit of 2^{MAX_KEY_ROUNDS_LOG2}"
            )));
        }
        Ok(Self { num_cycles_power, salt, iv, literal_escapes: false })
    }

    /// The properties as [`Self::from_properties`] reads them.
    pub fn properties(&self) -> Vec<u8> {
        let salt = self.salt.len() as u8;
        let mut properties =
            vec![self.num_cycles_power | salt.min(1) << 7 | 0x40, salt.saturating_sub(1) << 4 | 15];
        properties.put(&self.salt).put(&self.iv);
        properties
    }

    /// The key for these properties, which is derived only once for each mount.
    fn key(&self, keys: &Keyring) -> Result<Key> {
        let kdf_params = [&[self.num_cycles_power, self.literal_escapes.into()], &self.salt[..]].concat();
        keys.key(&kdf_params, |password| self.derive(password))
    }

    /// Appends the password in UTF-16LE, which takes at most two bytes for each of its own.
    fn put_password(&self, out: &mut Vec<u8>, password: &Password) {
        let escape = |byte: u8| (ESCAPE_BASE + u16::from(byte)).to_le_bytes();
        for chunk in password.bytes().utf8_chunks() {
            for character in chunk.valid().chars() {
                if ESCAPES.contains(&character) && !self.literal_escapes {
                    out.extend(character.encode_utf8(&mut [0; 4]).bytes().flat_map(escape));
                } else {
                    out.extend(
                        character.encode_utf16(&mut [0; 2]).iter().flat_map(|unit| unit.to_le_bytes()),
                    );
                }
            }
            out.extend(chunk.invalid().iter().copied().flat_map(escape));
        }
    }

    /// Derives the key: one SHA-256 over all rounds, each of which is the salt, the password and the
    /// round's number.
    fn derive(&self, password: &Password) -> Key {
        // Room for everything from the start, as growing would leave a copy behind.
        let mut round = Zeroizing::new(Vec::with_capacity(self.salt.len() + 2 * password.bytes().len() + 32));
        round.put(&self.salt);
        self.put_password(&mut round, password);
        let mut key = Key::default();
        if self.num_cycles_power == NO_HASHING {
            round.resize(32, 0);
            key.copy_from_slice(&round);
            return key;
        }
        let counter = round.len();
        round.put_u64(0);
        let mut hash = Sha256::new();
        for count in 0..1u64 << self.num_cycles_power {
            round[counter..].copy_from_slice(&count.to_le_bytes());
            hash.update(&*round);
        }
        hash.finalize_into((&mut *key).into());
        key
    }

    pub(in crate::codec) fn decoder(&self, input: Input, keys: &Keyring) -> Result<Input> {
        let cipher = cbc::Decryptor::new((&*self.key(keys)?).into(), (&self.iv).into());
        Ok(pump(input, Decrypter { cipher, buffer: Vec::new(), delivered: 0, plain: 0 }))
    }

    pub(in crate::codec) fn encoder<'a>(&self, output: Output<'a>, keys: &Keyring) -> Result<Output<'a>> {
        let cipher = cbc::Encryptor::new((&*self.key(keys)?).into(), (&self.iv).into());
        Ok(Box::new(Encrypter { cipher, pending: Vec::new(), output }))
    }
}

/// Decrypts whole AES blocks as they arrive.
struct Decrypter {
    cipher: cbc::Decryptor<Aes256>,
    /// Decrypted bytes up to `plain`, and behind that less than a block that is still encrypted.
    buffer: Vec<u8>,
    /// How much of `buffer` has been handed out.
    delivered: usize,
    plain: usize,
}

impl BufferDecoder for Decrypter {
    fn decode_step(&mut self, input: &[u8], output: &mut [u8]) -> StepResult {
        let mut consumed = 0;
        if self.delivered == self.plain {
            self.buffer.drain(..self.plain);
            self.buffer.extend_from_slice(input);
            let (blocks, _) = Array::slice_as_chunks_mut(&mut self.buffer);
            self.cipher.decrypt_blocks(blocks);
            consumed = input.len();
            self.delivered = 0;
            self.plain = blocks.len() * BLOCK_LEN;
        }
        let produced = output.len().min(self.plain - self.delivered);
        output[..produced].copy_from_slice(&self.buffer[self.delivered..][..produced]);
        self.delivered += produced;
        StepResult { consumed, produced, ended: Ok(input.is_empty() && self.buffer.is_empty()) }
    }
}

/// Encrypts whole AES blocks as they arrive, and pads the last with zeros.
struct Encrypter<'a> {
    cipher: cbc::Encryptor<Aes256>,
    /// Plain bytes that do not fill a block yet.
    pending: Vec<u8>,
    output: Output<'a>,
}

impl Write for Encrypter<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(data);
        let (blocks, _) = Array::slice_as_chunks_mut(&mut self.pending);
        self.cipher.encrypt_blocks(blocks);
        let whole = blocks.len() * BLOCK_LEN;
        self.output.write_all(&self.pending[..whole])?;
        self.pending.drain(..whole);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Encrypter<'_> {
    fn finish(mut self: Box<Self>) -> Result<()> {
        // The header records the true size, so the padding needs no mark.
        let padding = self.pending.len().next_multiple_of(BLOCK_LEN) - self.pending.len();
        self.write_all(&[0; BLOCK_LEN][..padding])?;
        self.output.finish()
    }
}
