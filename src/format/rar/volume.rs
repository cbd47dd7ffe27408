//! Walks through the headers of one volume, decrypts them if need be, and skips the data between them.

use std::ops::Range;

use jiff::tz::TimeZone;

use super::header::{FileHeader, Header, HeaderKind, MainHeader};
use super::{rar4, rar5};
use crate::base::bytes::{Bytes, checked_sum};
use crate::base::error::{Error, Result};
use crate::base::secret::wrong_password;
use crate::codec::cipher::Keyring;
use crate::codec::cipher::rar::{BLOCK_LEN, Cipher, Rar5Kdf};
use crate::format::padding;
use crate::source::Source;

/// What the signatures of both generations start with.
pub const MAGIC: &[u8] = b"Rar!\x1a\x07";
/// How much is read in the hope that it holds a whole header.
const FIRST_READ_SIZE: u64 = 256;
/// The most zeros that are taken for padding behind a volume with no end header.
const MAX_PADDING: u64 = 64 << 10;

/// Reads the headers of one volume in order.
pub struct VolumeReader<'a> {
    source: &'a Source,
    pub main: MainHeader,
    /// The offset of the next header. It is past `limit` if a member's data is cut short.
    pub position: u64,
    /// Where the volume's signature is.
    start: u64,
    /// Where the volume's file ends.
    limit: u64,
    /// What the end header says, once it has been read. Before RAR 3 there may be none.
    pub has_next_volume: Option<bool>,
    is_rar5: bool,
    /// Without them, the walk ends at the first encrypted header.
    keys: Option<&'a Keyring>,
    /// How RAR 5 headers are encrypted.
    kdf: Option<Rar5Kdf>,
    /// Whether a header that makes no sense shows a wrong password, rather than damage.
    doubts_password: bool,
    zone: TimeZone,
}

impl<'a> VolumeReader<'a> {
    /// Reads the signature and the main header of the volume at `range`.
    pub fn open(source: &'a Source, range: Range<u64>, keys: Option<&'a Keyring>) -> Result<Self> {
        let head = source.bytes_up_to(range.start, rar5::SIGNATURE.len() as u64)?;
        let signature = [rar4::SIGNATURE, rar5::SIGNATURE].into_iter().find(|known| head.starts_with(known));
        let signature = signature.ok_or_else(|| Error::damaged("it lacks the signature of a RAR"))?;
        let mut reader = Self {
            source,
            main: MainHeader::default(),
            position: range.start + signature.len() as u64,
            start: range.start,
            limit: range.end,
            has_next_volume: None,
            is_rar5: signature == rar5::SIGNATURE,
            keys,
            kdf: None,
            doubts_password: true,
            zone: TimeZone::system(),
        };
        let mut header = reader.next_header()?;
        if let HeaderKind::Encryption(kdf) = header.kind {
            reader.kdf = Some(kdf);
            reader.main.hides_names = true;
            reader.doubts_password = kdf.password_check.is_none();
            if keys.is_none() {
                return Ok(reader);
            }
            header = reader.next_header()?;
        }
        let HeaderKind::Main(main) = header.kind else {
            return Err(Error::damaged("it lacks its main header"));
        };
        reader.main = MainHeader { hides_names: main.hides_names || reader.kdf.is_some(), ..main };
        Ok(reader)
    }

    /// What can be told without a password of the volume at `start`. `None` if no sound one is there.
    pub fn main_header(source: &Source, start: u64) -> Result<Option<MainHeader>> {
        match VolumeReader::open(source, start..source.len(), None) {
            Ok(reader) => Ok(Some(reader.main)),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Reads the next file header, with as much of its data as the volume has. `None` at the volume's end.
    pub fn next_file(&mut self) -> Result<Option<FileHeader>> {
        while !self.is_at_end()? {
            let Header { kind, data_size } = self.next_header()?;
            match kind {
                HeaderKind::File(mut file) => {
                    let data = self.position - data_size..self.position.min(self.limit);
                    file.is_whole = self.position <= self.limit;
                    file.member.packed_size = data.end - data.start;
                    file.parts = vec![data];
                    return Ok(Some(*file));
                }
                HeaderKind::End { has_next_volume } => self.has_next_volume = Some(has_next_volume),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Whether no more headers can be read. Only RAR 5 must have an end header; others may end in padding.
    fn is_at_end(&self) -> Result<bool> {
        if self.has_next_volume.is_some() || (self.main.hides_names && self.keys.is_none()) {
            return Ok(true);
        }
        if self.is_rar5 || self.position > self.limit {
            return Ok(false);
        }
        // A salt may be zeros too, but not the block behind it.
        if !self.is_at_zeros(2 * BLOCK_LEN as u64)? {
            return Ok(false);
        }
        let rest = self.limit - self.position;
        let fills_block = rest < MAX_PADDING && padding::fills_block(rest, self.limit - self.start);
        let may_be_padding = rest < rar4::MIN_FILE_HEADER_LEN || fills_block;
        if may_be_padding && self.is_at_zeros(rest)? {
            return Ok(true);
        }
        Err(Error::damaged("there are zeros where a header should be"))
    }

    /// Whether the next `len` bytes are zeros, as far as the volume goes.
    fn is_at_zeros(&self, len: u64) -> Result<bool> {
        Ok(self.peek(len)?.iter().all(|byte| *byte == 0))
    }

    /// Reads up to `len` bytes from the position on.
    fn peek(&self, len: u64) -> Result<Vec<u8>> {
        self.source.bytes_up_to(self.position, len.min(self.limit.saturating_sub(self.position)))
    }

    /// Reads a header, and moves past its data.
    fn next_header(&mut self) -> Result<Header> {
        let first = self.peek(FIRST_READ_SIZE)?;
        let mut stored = Bytes(&first);
        // Each encrypted header follows its salt or its IV.
        let cipher = match self.kdf {
            _ if !self.main.hides_names => None,
            Some(kdf) => Some(Cipher::Rar5 { kdf, iv: stored.array().map_err(|_| cut_short())? }),
            None => Some(Cipher::Rar3 { salt: Some(stored.array().map_err(|_| cut_short())?) }),
        };
        if stored.len() < if cipher.is_some() { BLOCK_LEN } else { rar4::MIN_HEADER_LEN } {
            return Err(cut_short());
        }
        let start = self.position + (first.len() - stored.len()) as u64;
        let (header, end) = match self.read_header(start, stored.0, cipher) {
            Err(error) if error.is_damage() && cipher.is_some() && self.doubts_password => {
                Err(wrong_password())
            }
            read => read,
        }?;
        self.doubts_password &= cipher.is_none();
        self.position = checked_sum(end, header.data_size)?;
        Ok(header)
    }

    /// Parses the header at `start`, which begins with the bytes `first`. Also returns where it ends.
    fn read_header(&self, start: u64, first: &[u8], cipher: Option<Cipher>) -> Result<(Header, u64)> {
        let plain = |mut bytes: Vec<u8>| -> Result<Vec<u8>> {
            if let (Some(cipher), Some(keys)) = (cipher, self.keys) {
                cipher.decryptor(keys)?.decrypt(&mut bytes)?;
            }
            Ok(bytes)
        };
        let mut bytes = plain(first.into())?;
        let len = if self.is_rar5 { rar5::header_len(&bytes) } else { rar4::header_len(&bytes) }?;
        let stored_len = if cipher.is_some() { len.next_multiple_of(BLOCK_LEN) } else { len } as u64;
        if start + stored_len > self.limit {
            return Err(cut_short());
        }
        if len > bytes.len() {
            bytes = plain(self.source.bytes(start, stored_len)?)?;
        }
        let header =
            if self.is_rar5 { rar5::parse(&bytes[..len]) } else { rar4::parse(&bytes[..len], &self.zone) }?;
        Ok((header, start + stored_len))
    }
}

fn cut_short() -> Error {
    Error::truncated("the archive is cut short")
}
