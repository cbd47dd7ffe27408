//! Edits, and their bytes in the log.

use super::frame::{FIRST_VERSION, NESTED_VERSION, NameMode};
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::format::Archive;
use crate::method::ZipCipher;

/// An edit as the log keeps it, with files named by their paths from the root of their archive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub time: Timestamp,
    /// The inner archives that lead to the edit, the outermost first. Empty for one of the mounted archive.
    pub within: Vec<InnerArchive>,
    pub edit: Edit<Vec<u8>>,
}

/// An archive inside another, with all that decides which paths it shows and how it is saved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InnerArchive {
    /// The path of its member, in the archive around it.
    pub member: Vec<u8>,
    /// The member's name when it was opened, from which a nameless entry has its own.
    pub file_name: Vec<u8>,
    pub names: NameMode,
    pub ignore_zeros: bool,
    pub encryption: Encryption,
}

/// How an archive was encrypted when it was opened. Once it has been saved empty, its bytes do not tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Encryption {
    pub is_on: bool,
    /// The strongest cipher of a zip.
    pub zip_cipher: Option<ZipCipher>,
}

impl Encryption {
    pub fn of(archive: &Archive) -> Self {
        Self { is_on: archive.reader.is_encrypted(), zip_cipher: archive.reader.zip_ciphers().pop() }
    }
}

impl Record {
    /// The first version of the journal that has this kind of record.
    pub(super) fn version(&self) -> u32 {
        match self.edit {
            _ if !self.within.is_empty() => NESTED_VERSION,
            Edit::Punch { .. } => 2,
            _ => FIRST_VERSION,
        }
    }
}

/// One change to the tree. `F` is how a file or directory is referred to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit<F> {
    /// Makes a file of any type.
    Create { directory: F, name: Vec<u8>, node: NewNode },
    /// Gives `file` another name.
    Link { file: F, directory: F, name: Vec<u8> },
    /// `unlink` or `rmdir`.
    Remove { directory: F, name: Vec<u8> },
    /// Moves a name, over any that is there; or with `exchange`, swaps the two.
    Rename { directory: F, name: Vec<u8>, new_directory: F, new_name: Vec<u8>, exchange: bool },
    /// The `len` bytes at `position` of the data file go to `offset` of the file.
    Write {
        file: F,
        offset: u64,
        position: u64,
        len: u64,
        /// The CRC-32 of the bytes. Records that a save carries over have none.
        crc: Option<u32>,
    },
    /// `setattr`.
    Set { file: F, attributes: Attributes },
    /// Sets an extended attribute or, with no value, removes it.
    Xattr { file: F, name: Vec<u8>, value: Option<Vec<u8>> },
    /// The `len` bytes at `offset` become a hole. The size stays.
    Punch { file: F, offset: u64, len: u64 },
}

/// What a new file starts with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NewNode {
    /// As `st_mode`: the type and the permissions.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// As `st_rdev`.
    pub device: u64,
    /// The target, if it is a symbolic link.
    pub target: Vec<u8>,
}

/// The attributes that `setattr` changes. One that is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

impl<F> Edit<F> {
    /// The file whose bytes it writes, punches or resizes. That ends the edits inside that file.
    pub fn overwritten_file(&self) -> Option<&F> {
        match self {
            Self::Write { file, .. } | Self::Punch { file, .. } => Some(file),
            Self::Set { file, attributes } if attributes.size.is_some() => Some(file),
            _ => None,
        }
    }

    /// The same edit with its files referred to in another way, if `refer` knows them all.
    pub fn map_files<G>(&self, refer: impl Fn(&F) -> Option<G>) -> Option<Edit<G>> {
        Some(match self {
            Self::Create { directory, name, node } => {
                Edit::Create { directory: refer(directory)?, name: name.clone(), node: node.clone() }
            }
            Self::Link { file, directory, name } => {
                Edit::Link { file: refer(file)?, directory: refer(directory)?, name: name.clone() }
            }
            Self::Remove { directory, name } => {
                Edit::Remove { directory: refer(directory)?, name: name.clone() }
            }
            Self::Rename { directory, name, new_directory, new_name, exchange } => Edit::Rename {
                directory: refer(directory)?,
                name: name.clone(),
                new_directory: refer(new_directory)?,
                new_name: new_name.clone(),
                exchange: *exchange,
            },
            &Self::Write { ref file, offset, position, len, crc } => {
                Edit::Write { file: refer(file)?, offset, position, len, crc }
            }
            Self::Set { file, attributes } => Edit::Set { file: refer(file)?, attributes: *attributes },
            Self::Xattr { file, name, value } => {
                Edit::Xattr { file: refer(file)?, name: name.clone(), value: value.clone() }
            }
            &Self::Punch { ref file, offset, len } => Edit::Punch { file: refer(file)?, offset, len },
        })
    }
}

const CREATE: u8 = 1;
const LINK: u8 = 2;
const REMOVE: u8 = 3;
const RENAME: u8 = 4;
const WRITE: u8 = 5;
const SET: u8 = 6;
const XATTR: u8 = 7;
const PUNCH: u8 = 8;
/// No edit, but a prefix of one for each archive that it lies inside.
const WITHIN: u8 = 9;

/// A value with an encoding in the log.
pub(super) trait Field: Sized {
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(bytes: &mut Bytes<'_>) -> Result<Self>;
}

/// Writes a tag, then each field in turn.
macro_rules! put {
    ($out:expr, $tag:expr $(, $field:expr)*) => {{
        $out.push($tag);
        $($field.encode($out);)*
    }};
}

/// Decodes the next field, as whichever type is wanted.
fn take<T: Field>(bytes: &mut Bytes<'_>) -> Result<T> {
    T::decode(bytes)
}

impl Field for Record {
    fn encode(&self, out: &mut Vec<u8>) {
        self.time.encode(out);
        for inner in &self.within {
            put!(
                out,
                WITHIN,
                inner.member,
                inner.file_name,
                inner.names,
                inner.ignore_zeros,
                inner.encryption
            );
        }
        match &self.edit {
            Edit::Create { directory, name, node } => {
                put!(out, CREATE, directory, name, node.mode, node.uid, node.gid, node.device, node.target)
            }
            Edit::Link { file, directory, name } => put!(out, LINK, file, directory, name),
            Edit::Remove { directory, name } => put!(out, REMOVE, directory, name),
            Edit::Rename { directory, name, new_directory, new_name, exchange } => {
                put!(out, RENAME, directory, name, new_directory, new_name, exchange)
            }
            Edit::Write { file, offset, position, len, crc } => {
                put!(out, WRITE, file, offset, position, len, crc)
            }
            Edit::Set { file, attributes: set } => {
                put!(out, SET, file, set.size, set.mode, set.uid, set.gid, set.accessed, set.modified)
            }
            Edit::Xattr { file, name, value } => put!(out, XATTR, file, name, value),
            Edit::Punch { file, offset, len } => put!(out, PUNCH, file, offset, len),
        }
    }

    fn decode(from: &mut Bytes<'_>) -> Result<Self> {
        let time = take(from)?;
        let (mut within, mut tag) = (Vec::new(), from.u8()?);
        while tag == WITHIN {
            within.push(InnerArchive {
                member: take(from)?,
                file_name: take(from)?,
                names: take(from)?,
                ignore_zeros: take(from)?,
                encryption: take(from)?,
            });
            tag = from.u8()?;
        }
        let edit = match tag {
            CREATE => Edit::Create {
                directory: take(from)?,
                name: take(from)?,
                node: NewNode {
                    mode: take(from)?,
                    uid: take(from)?,
                    gid: take(from)?,
                    device: take(from)?,
                    target: take(from)?,
                },
            },
            LINK => Edit::Link { file: take(from)?, directory: take(from)?, name: take(from)? },
            REMOVE => Edit::Remove { directory: take(from)?, name: take(from)? },
            RENAME => Edit::Rename {
                directory: take(from)?,
                name: take(from)?,
                new_directory: take(from)?,
                new_name: take(from)?,
                exchange: take(from)?,
            },
            WRITE => Edit::Write {
                file: take(from)?,
                offset: take(from)?,
                position: take(from)?,
                len: take(from)?,
                crc: take(from)?,
            },
            SET => Edit::Set {
                file: take(from)?,
                attributes: Attributes {
                    size: take(from)?,
                    mode: take(from)?,
                    uid: take(from)?,
                    gid: take(from)?,
                    accessed: take(from)?,
                    modified: take(from)?,
                },
            },
            XATTR => Edit::Xattr { file: take(from)?, name: take(from)?, value: take(from)? },
            PUNCH => Edit::Punch { file: take(from)?, offset: take(from)?, len: take(from)? },
            other => return Err(Error::damaged(format!("edit type {other} is unknown"))),
        };
        Ok(Self { time, within, edit })
    }
}

impl Field for Encryption {
    fn encode(&self, out: &mut Vec<u8>) {
        out.push(match self.zip_cipher {
            None => self.is_on.into(),
            Some(ZipCipher::ZipCrypto) => 2,
            Some(ZipCipher::Aes128) => 3,
            Some(ZipCipher::Aes192) => 4,
            Some(ZipCipher::Aes256) => 5,
        });
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        let code = bytes.u8()?;
        let zip_cipher = match code {
            0 | 1 => None,
            2 => Some(ZipCipher::ZipCrypto),
            3 => Some(ZipCipher::Aes128),
            4 => Some(ZipCipher::Aes192),
            5 => Some(ZipCipher::Aes256),
            _ => return Err(Error::damaged(format!("encryption {code} is unknown"))),
        };
        Ok(Self { is_on: code > 0, zip_cipher })
    }
}

impl Field for u64 {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(*self);
    }

    /// Stays below 2^63, so that two of them can be added.
    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        checked_sum(bytes.varint()?, 0)
    }
}

impl Field for u32 {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint((*self).into());
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        bytes.varint()?.try_into().map_err(|_| Error::damaged("a number is too large"))
    }
}

impl Field for bool {
    fn encode(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(bytes.u8()? != 0)
    }
}

impl Field for Vec<u8> {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_counted(self);
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        bytes.counted().map(<[u8]>::to_vec)
    }
}

impl Field for Timestamp {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.seconds() as u64).put_u32(self.nanos());
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self::new(bytes.u64()? as i64, bytes.u32()?))
    }
}

impl<T: Field> Field for Option<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.is_some().encode(out);
        if let Some(value) = self {
            value.encode(out);
        }
    }

    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        if bool::decode(bytes)? { T::decode(bytes).map(Some) } else { Ok(None) }
    }
}
