//! The header in front of each entry, in the four dialects of cpio(5).

use crate::base::time::Timestamp;
use crate::format::{Kind, Metadata};

/// The size of the longest `c_magic`.
pub const MAGIC_SIZE: usize = 6;

/// A layout of the header.
#[derive(Clone, Copy)]
pub enum Dialect {
    /// The old binary format: 16-bit words, in the byte order that this function reads.
    Binary(fn([u8; 2]) -> u16),
    /// The portable ASCII format: octal digits.
    Odc,
    /// The new ASCII format: hexadecimal digits.
    Newc,
    /// The new ASCII format, with a sum of the data in `c_check`.
    Crc,
}

impl Dialect {
    /// The dialect whose `c_magic` starts `bytes`.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0xc7, 0x71, ..] => Some(Self::Binary(u16::from_le_bytes)),
            [0x71, 0xc7, ..] => Some(Self::Binary(u16::from_be_bytes)),
            _ if bytes.starts_with(b"070707") => Some(Self::Odc),
            _ if bytes.starts_with(b"070701") => Some(Self::Newc),
            _ if bytes.starts_with(b"070702") => Some(Self::Crc),
            _ => None,
        }
    }

    /// The size of a header, without the pathname.
    pub fn header_size(self) -> usize {
        match self {
            Self::Binary(_) => 26,
            Self::Odc => 76,
            Self::Newc | Self::Crc => 110,
        }
    }

    /// The number of NULs that follow a header and its pathname, or a file's data, of `size` bytes.
    pub fn padding(self, size: u64) -> u64 {
        let alignment = match self {
            Self::Binary(_) => 2,
            Self::Odc => 1,
            Self::Newc | Self::Crc => 4,
        };
        size.next_multiple_of(alignment) - size
    }

    /// Whether each hard link to a file has a copy of its data. Otherwise only one has.
    pub fn repeats_data(self) -> bool {
        matches!(self, Self::Binary(_) | Self::Odc)
    }
}

/// A header's fields, named as in cpio(5) less the `c_`. A device is its major and minor number.
pub struct Header {
    pub dialect: Dialect,
    pub dev: (u32, u32),
    pub ino: u32,
    pub mode: u32,
    uid: u32,
    gid: u32,
    pub nlink: u32,
    rdev: (u32, u32),
    pub mtime: u64,
    /// The size of the pathname with its NUL, so never 0.
    pub namesize: u32,
    pub filesize: u64,
    /// The sum of the data's bytes, in the crc dialect.
    pub check: Option<u32>,
}

impl Header {
    /// Reads the header that starts `bytes`, if there is a whole and valid one.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let dialect = Dialect::of(bytes)?;
        let bytes = bytes.get(..dialect.header_size())?;
        let header = match dialect {
            Dialect::Binary(word) => {
                // The more significant word of two comes first in either byte order.
                let words = |field: &[u8]| {
                    let words = field.as_chunks().0.iter();
                    Some(words.fold(0, |number, pair| number << 16 | u64::from(word(*pair))))
                };
                Self::from_old(dialect, fields(&bytes[2..], [2, 2, 2, 2, 2, 2, 2, 4, 2, 4], words)?)
            }
            Dialect::Odc => {
                let widths = [6, 6, 6, 6, 6, 6, 6, 11, 6, 11];
                Self::from_old(dialect, fields(&bytes[MAGIC_SIZE..], widths, |field| digits(field, 8))?)
            }
            Dialect::Newc | Dialect::Crc => {
                Self::from_new(dialect, fields(&bytes[MAGIC_SIZE..], [8; 13], |field| digits(field, 16))?)
            }
        };
        (header.namesize > 0).then_some(header)
    }

    /// The fields of `header_old_cpio` or `cpio_odc_header`.
    fn from_old(dialect: Dialect, fields: [u64; 10]) -> Self {
        let [dev, ino, mode, uid, gid, nlink, rdev, _, namesize, _] = fields.map(|field| field as u32);
        let [.., mtime, _, filesize] = fields;
        let [dev, rdev] = [dev, rdev].map(|device| (device >> 8, device & 0xff));
        Self { dialect, dev, ino, mode, uid, gid, nlink, rdev, mtime, namesize, filesize, check: None }
    }

    /// The fields of `cpio_newc_header`.
    fn from_new(dialect: Dialect, fields: [u64; 13]) -> Self {
        let [ino, mode, uid, gid, nlink, mtime, filesize, rest @ ..] = fields.map(|field| field as u32);
        let [devmajor, devminor, rdevmajor, rdevminor, namesize, check] = rest;
        let (dev, rdev) = ((devmajor, devminor), (rdevmajor, rdevminor));
        let (mtime, filesize) = (mtime.into(), filesize.into());
        let check = matches!(dialect, Dialect::Crc).then_some(check);
        Self { dialect, dev, ino, mode, uid, gid, nlink, rdev, mtime, namesize, filesize, check }
    }

    /// The file type in `c_mode`. One that cpio(5) does not list is a regular file.
    pub fn kind(&self) -> Kind {
        let (major, minor) = self.rdev;
        match self.mode & 0o170_000 {
            0o140_000 => Kind::Socket,
            0o120_000 => Kind::Symlink,
            0o060_000 => Kind::BlockDevice { major, minor },
            0o040_000 => Kind::Directory,
            0o020_000 => Kind::CharDevice { major, minor },
            0o010_000 => Kind::Fifo,
            _ => Kind::File,
        }
    }

    pub fn metadata(&self) -> Metadata {
        Metadata {
            mode: Some(self.mode & 0o7777),
            uid: Some(self.uid),
            gid: Some(self.gid),
            modified: Some(Timestamp::new(self.mtime as i64, 0)),
            ..Metadata::default()
        }
    }
}

/// The numbers in consecutive fields of these widths.
fn fields<const N: usize>(
    mut bytes: &[u8],
    widths: [usize; N],
    number: impl Fn(&[u8]) -> Option<u64>,
) -> Option<[u64; N]> {
    let mut numbers = [0; N];
    for (slot, width) in numbers.iter_mut().zip(widths) {
        *slot = number(bytes.split_off(..width)?)?;
    }
    Some(numbers)
}

/// The number in a field that is all digits.
fn digits(field: &[u8], radix: u32) -> Option<u64> {
    field.iter().try_fold(0, |number, byte| {
        Some(number * u64::from(radix) + u64::from(char::from(*byte).to_digit(radix)?))
    })
}
