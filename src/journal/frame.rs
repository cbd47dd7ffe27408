//! The log's header and frames.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use sha2::Sha256;

use super::edit::{Field, Record};
use super::{Identity, unusable};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::secret::{CtrCipher, Key, Password, random, wrong_password};
use crate::format::Archive;

const MAGIC: &[u8; 8] = b"packfs\0J";
/// A log has this version until it needs a record of a later one, so that more releases can replay it.
pub const FIRST_VERSION: u32 = 1;
/// The latest version. It adds the record that punches a hole.
pub const VERSION: u32 = 2;
/// A header's magic, version and body length.
pub const HEADER_PREFIX: usize = 16;
/// A frame's length and checksum.
pub const PREFIX: usize = 8;
const KEY_ROUNDS: u32 = 1 << 18;

/// An archive that edits apply to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base {
    pub identity: Identity,
    pub names: Names,
}

/// How an archive's names were arrived at, which the edits' paths depend on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Names {
    Stored,
    /// Legacy ones were shown in this code page.
    Decoded(String),
    /// It showed as one file. A save may have made that file a tar since.
    SingleFile,
}

impl Base {
    pub fn of(identity: Identity, archive: &Archive) -> Self {
        let usual = if archive.kind.capabilities().single_file { Names::SingleFile } else { Names::Stored };
        Self { identity, names: archive.reader.charset().map_or(usual, Names::Decoded) }
    }
}

pub struct Header {
    pub archive: PathBuf,
    pub base: Base,
    pub key_params: Option<KeyParams>,
}

/// How an encrypted journal's key comes from the archive's password.
#[derive(Clone)]
pub struct KeyParams {
    salt: [u8; 16],
    /// Key stream, which tells whether a password is the right one.
    proof: [u8; 16],
}

pub enum Frame {
    /// One record, concealed.
    Edit(Vec<u8>),
    /// Every frame before this one is on disk, and so are their bytes.
    Synced,
    /// On the archive `base`, apply `carried` and then the frames from offset `resume` on.
    Saving { base: Base, resume: u64, carried: Vec<u8> },
    /// The last `Saving` has come true, and earlier archives no longer count.
    Saved,
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_counted(self.archive.as_os_str().as_bytes());
        self.base.encode(&mut body);
        self.key_params.encode(&mut body);
        let mut header = Vec::new();
        header.put(MAGIC).put_u32(FIRST_VERSION).put_u32(body.len() as u32).put(&body);
        let crc = crc32fast::hash(&header);
        header.put_u32(crc);
        header
    }

    /// The version of an encoded header.
    pub fn version(header: &[u8]) -> u32 {
        u32::from_le_bytes([header[8], header[9], header[10], header[11]])
    }

    /// The length of an encoded header, from its first [`HEADER_PREFIX`] bytes.
    pub fn len(prefix: &[u8]) -> u64 {
        let body = u32::from_le_bytes([prefix[12], prefix[13], prefix[14], prefix[15]]);
        HEADER_PREFIX as u64 + u64::from(body) + 4
    }

    /// Changes the version of an encoded header, and its checksum with it.
    pub fn set_version(header: &mut [u8], version: u32) {
        header[8..12].copy_from_slice(&version.to_le_bytes());
        let (checked, crc) = header.split_at_mut(header.len() - 4);
        crc.copy_from_slice(&crc32fast::hash(checked).to_le_bytes());
    }

    /// Returns the header at the start of `log`, and its length.
    pub fn decode(log: &[u8]) -> Result<(Self, u64)> {
        let damaged = |_| unusable("its header is damaged");
        let mut bytes = Bytes(log);
        if bytes.array().ok() != Some(*MAGIC) {
            return Err(unusable("it is not a packfs journal"));
        }
        let version = bytes.u32().map_err(damaged)?;
        if !(FIRST_VERSION..=VERSION).contains(&version) {
            return Err(unusable(format!("it has version {version}, so it needs a newer packfs")));
        }
        let mut parse = || {
            let len = bytes.u32()?;
            let mut body = Bytes(bytes.take(len)?);
            let checked = &log[..log.len() - bytes.len()];
            if bytes.u32()? != crc32fast::hash(checked) {
                return Err(Error::damaged("checksum"));
            }
            let archive = OsString::from_vec(Field::decode(&mut body)?).into();
            let header =
                Self { archive, base: Field::decode(&mut body)?, key_params: Field::decode(&mut body)? };
            Ok((header, checked.len() as u64 + 4))
        };
        parse().map_err(damaged)
    }
}

impl Field for Base {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.identity.size).put(&self.identity.digest);
        self.identity.modified.encode(out);
        match &self.names {
            Names::Stored => out.put_u8(0),
            Names::Decoded(charset) => out.put_u8(1).put_counted(charset.as_bytes()),
            Names::SingleFile => out.put_u8(2),
        };
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        let identity =
            Identity { size: bytes.varint()?, digest: bytes.array()?, modified: Field::decode(bytes)? };
        let names = match bytes.u8()? {
            0 => Names::Stored,
            1 => Names::Decoded(String::from_utf8_lossy(bytes.counted()?).into_owned()),
            2 => Names::SingleFile,
            other => return Err(Error::damaged(format!("names of type {other} are unknown"))),
        };
        Ok(Self { identity, names })
    }
}

impl Field for KeyParams {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put(&self.salt).put(&self.proof);
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self { salt: bytes.array()?, proof: bytes.array()? })
    }
}

impl KeyParams {
    pub fn new(password: &Password) -> Result<(Self, CtrCipher)> {
        Ok(Self::derive(random()?, password))
    }

    pub fn open(&self, password: &Password) -> Result<CtrCipher> {
        let (key_params, cipher) = Self::derive(self.salt, password);
        if key_params.proof == self.proof { Ok(cipher) } else { Err(wrong_password()) }
    }

    fn derive(salt: [u8; 16], password: &Password) -> (Self, CtrCipher) {
        let mut key = Key::default();
        pbkdf2::pbkdf2_hmac::<Sha256>(password.bytes(), &salt, KEY_ROUNDS, &mut *key);
        let (cipher, mut proof) = (CtrCipher::new(key), [0; 16]);
        cipher.apply(1, 0, &mut proof);
        (Self { salt, proof }, cipher)
    }
}

const EDIT: u8 = 1;
const SYNCED: u8 = 2;
const SAVING: u8 = 3;
const SAVED: u8 = 4;

/// It covers the frame's offset too, so that no leftover of an older frame passes for a new one.
fn checksum(offset: u64, body: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&offset.to_le_bytes());
    crc.update(body);
    crc.finalize()
}

impl Frame {
    pub fn encode(&self, offset: u64) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        match self {
            Self::Edit(record) => body.put_u8(EDIT).put(record),
            Self::Synced => body.put_u8(SYNCED),
            Self::Saving { base, resume, carried } => {
                base.encode(body.put_u8(SAVING));
                body.put_varint(*resume).put(carried)
            }
            Self::Saved => body.put_u8(SAVED),
        };
        let len = body.len().try_into().map_err(|_| Error::os(libc::EFBIG))?;
        let mut frame = Vec::with_capacity(PREFIX + body.len());
        frame.put_u32(len).put_u32(checksum(offset, &body)).put(&body);
        Ok(frame)
    }

    /// `None` if `body` is not what `prefix` promises: the frame is torn.
    pub fn decode(offset: u64, prefix: [u8; PREFIX], body: &[u8]) -> Option<Result<Self>> {
        let mut bytes = Bytes(body);
        let tag = bytes.u8().ok().filter(|_| prefix[4..] == checksum(offset, body).to_le_bytes())?;
        let mut saving = || {
            Ok(Self::Saving {
                base: Field::decode(&mut bytes)?,
                resume: bytes.varint()?,
                carried: bytes.0.into(),
            })
        };
        Some(match tag {
            EDIT => Ok(Self::Edit(body[1..].into())),
            SYNCED => Ok(Self::Synced),
            SAVING => saving(),
            SAVED => Ok(Self::Saved),
            _ => Err(Error::damaged(format!("frame type {tag} is unknown"))),
        })
    }

    /// Whether a `Synced` frame starts with `bytes`, which are at `offset`.
    pub fn is_synced_at(offset: u64, bytes: &[u8]) -> bool {
        matches!(bytes, [1, 0, 0, 0, a, b, c, d, SYNCED, ..] if [*a, *b, *c, *d] == checksum(offset, &[SYNCED]).to_le_bytes())
    }
}

/// Encodes records and, in an encrypted journal, encrypts them and appends their nonce.
pub fn conceal(records: &[Record], cipher: &CtrCipher) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    records.iter().for_each(|record| record.encode(&mut bytes));
    if cipher.is_on() && !bytes.is_empty() {
        // The small nonces belong to the data file and the seal.
        let nonce = u64::from_le_bytes(random()?) | 1 << 63;
        cipher.apply(nonce, 0, &mut bytes);
        bytes.put_u64(nonce);
    }
    Ok(bytes)
}

pub fn reveal(mut bytes: Vec<u8>, cipher: &CtrCipher) -> Result<Vec<Record>> {
    if cipher.is_on()
        && let Some(&nonce) = bytes.last_chunk()
    {
        bytes.truncate(bytes.len() - 8);
        cipher.apply(u64::from_le_bytes(nonce), 0, &mut bytes);
    }
    let mut rest = Bytes(&bytes);
    std::iter::from_fn(|| (!rest.is_empty()).then(|| Record::decode(&mut rest))).collect()
}
