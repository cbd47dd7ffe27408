//! The header in front of each entry, in the four dialects of cpio(5) and the two of afio(1).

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
    /// afio's "extended ASCII": odc with longer inode numbers.
    AfioExtended,
    /// afio's "large ASCII", which it puts among odc headers where a number does not fit those.
    AfioLarge,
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
            _ if bytes.starts_with(b"070717") => Some(Self::AfioExtended),
            _ if bytes.starts_with(b"070727") => Some(Self::AfioLarge),
            _ => None,
        }
    }

    /// The size of a header, without the pathname.
    pub fn header_size(self) -> usize {
        match self {
            Self::Binary(_) => 26,
            Self::Odc => 76,
            Self::Newc | Self::Crc => 110,
            Self::AfioExtended => 81,
            Self::AfioLarge => 116,
        }
    }

    /// The number of NULs that follow a header and its pathname, or a file's data, of `size` bytes.
    pub fn padding(self, size: u64) -> u64 {
        let alignment = match self {
            Self::Binary(_) => 2,
            Self::Odc | Self::AfioExtended | Self::AfioLarge => 1,
            Self::Newc | Self::Crc => 4,
        };
        size.next_multiple_of(alignment) - size
    }

    /// Whether each hard link to a file may have a copy of its data. Otherwise only one has.
    pub fn repeats_data(self) -> bool {
        !matches!(self, Self::Newc | Self::Crc)
    }
}

/// A header's fields, named as in cpio(5) less the `c_`. A device is its major and minor number.
pub struct Header {
    pub dialect: Dialect,
    pub dev: (u32, u32),
    pub ino: u64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: (u32, u32),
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
            Dialect::Odc | Dialect::AfioExtended => {
                let ino = if matches!(dialect, Dialect::Odc) { 6 } else { 11 };
                let widths = [6, ino, 6, 6, 6, 6, 6, 11, 6, 11];
                Self::from_old(dialect, fields(&bytes[MAGIC_SIZE..], widths, |field| digits(field, 8))?)
            }
            Dialect::Newc | Dialect::Crc => {
                Self::from_new(dialect, fields(&bytes[MAGIC_SIZE..], [8; 13], |field| digits(field, 16))?)
            }
            Dialect::AfioLarge => Self::from_large(&bytes[MAGIC_SIZE..])?,
        };
        (header.namesize > 0).then_some(header)
    }

    /// The fields of `header_old_cpio` or `cpio_odc_header`.
    fn from_old(dialect: Dialect, fields: [u64; 10]) -> Self {
        let [_, _, mode, uid, gid, nlink, _, _, namesize, _] = fields.map(|field| field as u32);
        let [dev, ino, .., rdev, mtime, _, filesize] = fields;
        // HP-UX stores a device's number as its size, and 1 in its place.
        let is_hpux_device =
            matches!(mode & libc::S_IFMT, libc::S_IFCHR | libc::S_IFBLK) && rdev == 1 && filesize > 0;
        let (rdev, filesize) = if is_hpux_device { (filesize, 0) } else { (rdev, filesize) };
        let [dev, rdev] = [dev, rdev].map(split_device);
        Self { dialect, dev, ino, mode, uid, gid, nlink, rdev, mtime, namesize, filesize, check: None }
    }

    /// The fields of a large header. Letters set off groups of them, and all but the mode are hexadecimal.
    fn from_large(bytes: &[u8]) -> Option<Self> {
        let hex = |field: &[u8]| digits(field, 16);
        if [24, 79, 92, 109].map(|offset| bytes[offset]) != *b"mns:" {
            return None;
        }
        let ([dev, ino], mode) = (fields(bytes, [8, 16], hex)?, digits(&bytes[25..31], 8)? as u32);
        let [uid, gid, nlink, rdev, mtime] = fields(&bytes[31..], [8, 8, 8, 8, 16], hex)?;
        let ([namesize], [filesize]) = (fields(&bytes[80..], [4], hex)?, fields(&bytes[93..], [16], hex)?);
        let [uid, gid, nlink, namesize] = [uid, gid, nlink, namesize].map(|field| field as u32);
        let (dialect, [dev, rdev]) = (Dialect::AfioLarge, [dev, rdev].map(split_device));
        Some(Self { dialect, dev, ino, mode, uid, gid, nlink, rdev, mtime, namesize, filesize, check: None })
    }

    /// The fields of `cpio_newc_header`.
    fn from_new(dialect: Dialect, fields: [u64; 13]) -> Self {
        let [ino, mode, uid, gid, nlink, mtime, filesize, rest @ ..] = fields.map(|field| field as u32);
        let [devmajor, devminor, rdevmajor, rdevminor, namesize, check] = rest;
        let (dev, rdev) = ((devmajor, devminor), (rdevmajor, rdevminor));
        let (ino, mtime, filesize) = (ino.into(), mtime.into(), filesize.into());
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

/// The major and minor number in a `dev_t`, as Linux lays it out.
pub fn split_device(device: u64) -> (u32, u32) {
    (libc::major(device), libc::minor(device))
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
pub fn digits(field: &[u8], radix: u32) -> Option<u64> {
    field.iter().try_fold(0, |number, byte| {
        Some(number * u64::from(radix) + u64::from(char::from(*byte).to_digit(radix)?))
    })
}
