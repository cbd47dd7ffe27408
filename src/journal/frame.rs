//! The log's header and frames, and the encryption of the records in them.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use sha2::Sha256;

use super::edit::{Field, Record};
use super::{Identity, SaveSettings, unusable};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::secret::{CtrCipher, Key, Password, random, wrong_password};
use crate::codec::cipher::Keyring;
use crate::format::Archive;

const MAGIC: &[u8; 8] = b"packfs\0J";
/// The version that a log has until it needs a record of a later one, so that more releases can replay it.
pub const FIRST_VERSION: u32 = 1;
/// The version that adds archives inside archives. The one before adds the record that punches a hole.
pub const NESTED_VERSION: u32 = 3;
/// The version that adds the frames for [notes](super::notes).
pub const NOTES_VERSION: u32 = 4;
const LATEST_VERSION: u32 = NOTES_VERSION;
/// The length of what precedes a header's body: its magic, version and body length.
pub const HEADER_PREFIX_LEN: usize = 16;
/// The length of what precedes a frame's body: its length and checksum.
pub const FRAME_PREFIX_LEN: usize = 8;
/// The iteration count of PBKDF2.
const PBKDF2_ITERATIONS: u32 = 1 << 18;

/// An archive that edits apply to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base {
    pub identity: Identity,
    pub names: NameMode,
}

/// How an archive's names were arrived at, which the edits' paths depend on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NameMode {
    /// They showed as they are stored.
    Stored,
    /// Legacy ones were shown in this code page.
    Decoded(String),
    /// It showed as one file. A save may have made that file a tar since.
    SingleFile,
}

impl Base {
    /// Describes `archive`, whose file has `identity`.
    pub fn of(identity: Identity, archive: &Archive) -> Self {
        Self { identity, names: NameMode::of(archive) }
    }
}

impl NameMode {
    pub fn of(archive: &Archive) -> Self {
        let usual = if archive.kind.capabilities().single_file { Self::SingleFile } else { Self::Stored };
        archive.reader.charset().map_or(usual, Self::Decoded)
    }

    /// The code page that the archive must be opened with to show the same names.
    pub fn charset(&self) -> Option<&str> {
        if let Self::Decoded(charset) = self { Some(charset) } else { None }
    }
}

/// The start of a log: which archive it is for, and how it is encrypted.
pub struct Header {
    /// The archive's absolute path.
    pub archive: PathBuf,
    pub base: Base,
    pub key_params: Option<KeyParams>,
    /// Whether the log is encrypted only for the sake of inner archives, so that the archive stays plain.
    pub is_archive_plain: bool,
}

/// How an encrypted journal's key comes from the archive's password.
#[derive(Clone)]
pub struct KeyParams {
    salt: [u8; 16],
    /// Some key stream, which tells whether a password is the right one.
    verifier: [u8; 16],
}

/// The unit in which the log is appended to and checksummed.
pub enum Frame {
    /// Records that are replayed all or not at all, as [`encode_records`] gives them. Nearly always one.
    Edit(Vec<u8>),
    /// Every frame before this one is on disk, and so are their bytes.
    Synced,
    /// A save is about to rename. On the archive `base`, apply `carried` and then the frames from offset
    /// `resume` on.
    Saving { base: Base, resume: u64, carried: Vec<u8> },
    /// The last `Saving` has come true, and earlier archives no longer count.
    Saved,
    /// How the edits are to be saved, whatever earlier such frames say.
    Settings(SaveSettings),
    /// The archive with this identity has this CRC-64.
    Checksum(Identity, u64),
}

impl Header {
    /// The log's cipher, which does nothing if the log is not encrypted. It may ask for the password.
    pub fn cipher(&self, keys: &Keyring) -> Result<CtrCipher> {
        match &self.key_params {
            Some(key_params) => key_params.open(&keys.password()?),
            None => Ok(CtrCipher::default()),
        }
    }

    /// The header's bytes, with the first version that has such a header.
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_counted(self.archive.as_os_str().as_bytes());
        self.base.encode(&mut body);
        self.key_params.encode(&mut body);
        let mut version = FIRST_VERSION;
        if self.is_archive_plain {
            body.put_u8(1);
            version = NESTED_VERSION;
        }
        let mut header = Vec::new();
        header.put(MAGIC).put_u32(version).put_u32(body.len() as u32).put(&body);
        let crc = crc32fast::hash(&header);
        header.put_u32(crc);
        header
    }

    /// The version of an encoded header.
    pub fn version(header: &[u8]) -> u32 {
        u32::from_le_bytes([header[8], header[9], header[10], header[11]])
    }

    /// The length of an encoded header, from its first [`HEADER_PREFIX_LEN`] bytes.
    pub fn len(prefix: &[u8]) -> u64 {
        let body = u32::from_le_bytes([prefix[12], prefix[13], prefix[14], prefix[15]]);
        HEADER_PREFIX_LEN as u64 + u64::from(body) + 4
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
        if !(FIRST_VERSION..=LATEST_VERSION).contains(&version) {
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
            let header = Self {
                archive,
                base: Field::decode(&mut body)?,
                key_params: Field::decode(&mut body)?,
                is_archive_plain: body.0.first() == Some(&1),
            };
            Ok((header, checked.len() as u64 + 4))
        };
        parse().map_err(damaged)
    }
}

impl Field for Base {
    fn encode(&self, out: &mut Vec<u8>) {
        self.identity.encode(out);
        self.names.encode(out);
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self { identity: Field::decode(bytes)?, names: Field::decode(bytes)? })
    }
}

impl Field for Identity {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.size).put(&self.digest);
        self.modified.encode(out);
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self { size: bytes.varint()?, digest: bytes.array()?, modified: Field::decode(bytes)? })
    }
}

impl Field for NameMode {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Stored => out.put_u8(0),
            Self::Decoded(charset) => out.put_u8(1).put_counted(charset.as_bytes()),
            Self::SingleFile => out.put_u8(2),
        };
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        match bytes.u8()? {
            0 => Ok(Self::Stored),
            1 => Ok(Self::Decoded(String::from_utf8_lossy(bytes.counted()?).into_owned())),
            2 => Ok(Self::SingleFile),
            other => Err(Error::damaged(format!("names of type {other} are unknown"))),
        }
    }
}

impl Field for KeyParams {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put(&self.salt).put(&self.verifier);
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self { salt: bytes.array()?, verifier: bytes.array()? })
    }
}

impl KeyParams {
    /// Draws a salt, and returns the parameters with their cipher.
    pub fn new(password: &Password) -> Result<(Self, CtrCipher)> {
        Ok(Self::derive(random()?, password))
    }

    /// The cipher for `password`, or an error if that is the wrong one.
    pub fn open(&self, password: &Password) -> Result<CtrCipher> {
        let (key_params, cipher) = Self::derive(self.salt, password);
        if key_params.verifier == self.verifier { Ok(cipher) } else { Err(wrong_password()) }
    }

    fn derive(salt: [u8; 16], password: &Password) -> (Self, CtrCipher) {
        let mut key = Key::default();
        pbkdf2::pbkdf2_hmac::<Sha256>(password.bytes(), &salt, PBKDF2_ITERATIONS, &mut *key);
        let cipher = CtrCipher::new(key);
        let mut verifier = [0; 16];
        cipher.apply(1, 0, &mut verifier);
        (Self { salt, verifier }, cipher)
    }
}

const EDIT: u8 = 1;
const SYNCED: u8 = 2;
const SAVING: u8 = 3;
const SAVED: u8 = 4;
const SETTINGS: u8 = 5;
const CHECKSUM: u8 = 6;

/// The CRC-32 of a frame. It covers the offset too, so that no leftover of an older frame passes for a new
/// one.
fn checksum(offset: u64, body: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&offset.to_le_bytes());
    crc.update(body);
    crc.finalize()
}

impl Frame {
    /// The frame's bytes, which are valid only at `offset` of a log.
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
            Self::Settings(settings) => {
                settings.encode(body.put_u8(SETTINGS));
                &mut body
            }
            Self::Checksum(identity, checksum) => {
                identity.encode(body.put_u8(CHECKSUM));
                body.put_u64(*checksum)
            }
        };
        let len = body.len().try_into().map_err(|_| Error::os(libc::EFBIG))?;
        let mut frame = Vec::with_capacity(FRAME_PREFIX_LEN + body.len());
        frame.put_u32(len).put_u32(checksum(offset, &body)).put(&body);
        Ok(frame)
    }

    /// Parses the frame at `offset`. `None` if `body` is not what `prefix` promises: the frame is torn.
    pub fn decode(offset: u64, prefix: [u8; FRAME_PREFIX_LEN], body: &[u8]) -> Option<Result<Self>> {
        let mut bytes = Bytes(body);
        let tag = bytes.u8().ok()?;
        if prefix[4..] != checksum(offset, body).to_le_bytes() {
            return None;
        }
        Some(Self::decode_fields(tag, bytes))
    }

    /// Parses what follows the `tag` in a frame's body.
    fn decode_fields(tag: u8, mut bytes: Bytes<'_>) -> Result<Self> {
        Ok(match tag {
            EDIT => Self::Edit(bytes.0.into()),
            SYNCED => Self::Synced,
            SAVING => Self::Saving {
                base: Field::decode(&mut bytes)?,
                resume: bytes.varint()?,
                carried: bytes.0.into(),
            },
            SAVED => Self::Saved,
            SETTINGS => Self::Settings(Field::decode(&mut bytes)?),
            CHECKSUM => Self::Checksum(Field::decode(&mut bytes)?, bytes.u64()?),
            _ => return Err(Error::damaged(format!("frame type {tag} is unknown"))),
        })
    }

    /// Whether a `Synced` frame starts with `bytes`, which are at `offset`.
    pub fn is_synced_at(offset: u64, bytes: &[u8]) -> bool {
        matches!(bytes, [1, 0, 0, 0, a, b, c, d, SYNCED, ..] if [*a, *b, *c, *d] == checksum(offset, &[SYNCED]).to_le_bytes())
    }
}

/// Encodes records and, in an encrypted journal, encrypts them and appends their nonce.
pub fn encode_records(records: &[Record], cipher: &CtrCipher) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for record in records {
        record.encode(&mut bytes);
    }
    if cipher.is_on() && !bytes.is_empty() {
        // The small nonces belong to the data file and the password verifier.
        let nonce = u64::from_le_bytes(random()?) | 1 << 63;
        cipher.apply(nonce, 0, &mut bytes);
        bytes.put_u64(nonce);
    }
    Ok(bytes)
}

/// The inverse of [`encode_records`].
pub fn decode_records(mut bytes: Vec<u8>, cipher: &CtrCipher) -> Result<Vec<Record>> {
    if cipher.is_on()
        && let Some(&nonce) = bytes.last_chunk()
    {
        bytes.truncate(bytes.len() - 8);
        cipher.apply(u64::from_le_bytes(nonce), 0, &mut bytes);
    }
    let mut rest = Bytes(&bytes);
    let mut records = Vec::new();
    while !rest.is_empty() {
        records.push(Record::decode(&mut rest)?);
    }
    Ok(records)
}
